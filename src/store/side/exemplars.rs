//! The exemplar store: the exemplars that arrived last, up to a size, each under the labels of its series.
//!
//! The exemplar store keeps those labels itself and never asks the index, so a series needs no samples to have
//! exemplars. An exemplar is identified by its series, time, value and labels together, so resending one changes
//! nothing.

use std::collections::VecDeque;
use std::hash::BuildHasher;
use std::sync::Arc;

use hashbrown::{DefaultHashBuilder, HashMap, HashTable};

use crate::error::Error;
use crate::io::framing::format::FileKind;
use crate::io::framing::ledger::{Contents, Dump, Ledger};
use crate::io::{self, Folder};
use crate::model::varint::{self, Malformed, Reader};
use crate::model::{Exemplar, LabelError, Labels, Matcher, Meter, Sample, TimeRange, labels};
use crate::runtime::Budget;
use crate::store::batch::WriteBatch;
use crate::sync::rank;

/// What an exemplar takes in memory besides labels, if it is the only one of its series.
const ENTRY_BYTES: usize = 192;

/// The contents of the exemplars' ledger: a queue in the order of arrival, indexed by series.
pub struct Exemplars {
    capacity_bytes: usize,
    /// Queries see the newest entries that fit into this size, which is below the capacity during a grace period.
    visible_bytes: usize,
    size_bytes: usize,
    /// The entries, oldest first, and numbered from `first_number`.
    arrivals: VecDeque<StoredExemplar>,
    first_number: u64,
    /// The numbers of all entries, by the hash of the whole entry.
    known: HashTable<u64>,
    hasher: DefaultHashBuilder,
    /// Each series' numbers, rising. No list is empty.
    by_series: HashMap<Arc<Labels>, VecDeque<u64>>,
}

/// An exemplar with the labels of its series.
#[derive(PartialEq, Eq)]
struct StoredExemplar {
    series: Arc<Labels>,
    exemplar: Exemplar,
}

impl StoredExemplar {
    /// Checks and sorts labels in wire form. An error comes with a prefix for the message, which shows whether the
    /// series' labels or the exemplar's are at fault.
    fn new(
        series: &[u8],
        exemplar_labels: &[u8],
        sample: Sample,
        scratch: &mut Vec<u8>,
    ) -> Result<Self, (&'static str, LabelError)> {
        labels::canonicalize(series, scratch).map_err(|error| ("", error))?;
        let series = Arc::new(Labels::from_canonical(&scratch[..]));
        labels::canonicalize_nameless(exemplar_labels, scratch).map_err(|error| ("its exemplar is bad, as ", error))?;
        Ok(Self { series, exemplar: Exemplar { labels: Labels::from_canonical(&scratch[..]), sample } })
    }

    /// A series' labels count with each of its exemplars, as in the file. One figure thus bounds memory and disk.
    fn size_bytes(&self) -> usize {
        ENTRY_BYTES + self.series.wire().len() + self.exemplar.labels.wire().len()
    }

    fn hash(&self, hasher: &DefaultHashBuilder) -> u64 {
        let Exemplar { labels, sample } = &self.exemplar;
        hasher.hash_one((&self.series, labels, sample.time_ms, sample.value.to_bits()))
    }

    fn put(&self, out: &mut Vec<u8>) {
        let Exemplar { labels, sample } = &self.exemplar;
        varint::put_signed(out, sample.time_ms);
        out.extend_from_slice(&sample.value.to_le_bytes());
        varint::put_bytes(out, self.series.wire());
        varint::put_bytes(out, labels.wire());
    }
}

impl Exemplars {
    pub fn new(capacity_bytes: usize, visible_bytes: usize) -> Self {
        Self {
            capacity_bytes,
            visible_bytes,
            size_bytes: 0,
            arrivals: VecDeque::new(),
            first_number: 0,
            known: HashTable::new(),
            hasher: DefaultHashBuilder::default(),
            by_series: HashMap::new(),
        }
    }

    pub fn len(&self) -> usize {
        self.arrivals.len()
    }

    pub fn size_bytes(&self) -> usize {
        self.size_bytes
    }

    fn get(&self, number: u64) -> &StoredExemplar {
        &self.arrivals[(number - self.first_number) as usize]
    }

    /// The number of the oldest entry that queries see.
    fn first_visible(&self) -> u64 {
        let mut number = self.first_number;
        let mut size_bytes = self.size_bytes;
        while size_bytes > self.visible_bytes {
            size_bytes -= self.get(number).size_bytes();
            number += 1;
        }
        number
    }

    /// Adds an entry, and evicts the oldest entries to make room. Returns `None` if the entry is known or larger than
    /// the whole store.
    fn add(&mut self, mut entry: StoredExemplar) -> Option<&StoredExemplar> {
        let hash = entry.hash(&self.hasher);
        let room_bytes = self.capacity_bytes.checked_sub(entry.size_bytes())?;
        if self.known.find(hash, |&number| *self.get(number) == entry).is_some() {
            return None;
        }
        while self.size_bytes > room_bytes {
            self.evict_oldest();
        }
        let number = self.first_number + self.arrivals.len() as u64;
        let series = self.by_series.entry(entry.series);
        entry.series = series.key().clone();
        series.or_insert_with(|| VecDeque::with_capacity(1)).push_back(number);
        self.size_bytes += entry.size_bytes();
        self.arrivals.push_back(entry);
        let Self { known, arrivals, first_number, hasher, .. } = self;
        known.insert_unique(hash, number, |&number| arrivals[(number - *first_number) as usize].hash(hasher));
        self.arrivals.back()
    }

    fn evict_oldest(&mut self) {
        let oldest = self.arrivals.pop_front().expect("a store without entries has no size");
        let known = self.known.find_entry(oldest.hash(&self.hasher), |&number| number == self.first_number);
        known.expect("every entry is known").remove();
        let numbers = self.by_series.get_mut(&oldest.series).expect("every entry is in its series' list");
        numbers.pop_front();
        if numbers.is_empty() {
            self.by_series.remove(&oldest.series);
        } else if numbers.len() < numbers.capacity() / 4 {
            numbers.shrink_to_fit();
        }
        self.size_bytes -= oldest.size_bytes();
        self.first_number += 1;
    }
}

impl Contents for Exemplars {
    type Rank = rank::Ledger;
    const FILE_NAME: &str = "exemplars.log";
    const KIND: FileKind = FileKind { magic: *b"PTEXEMPL", version: 1 };
    const RECORD_NAME: &str = "exemplar record";

    fn replay(&mut self, entry: &mut Reader<'_>) -> Result<(), Malformed> {
        let sample = Sample::new(entry.signed()?, f64::from_bits(entry.u64()?));
        self.add(StoredExemplar::new(entry.bytes()?, entry.bytes()?, sample, &mut Vec::new()).map_err(|_| Malformed)?);
        Ok(())
    }

    fn dump(&self, dump: &mut Dump) {
        self.arrivals.iter().for_each(|entry| entry.put(dump.entry()));
    }
}

/// The exemplars of a store, bounded in bytes.
pub struct ExemplarStore {
    pub ledger: Ledger<Exemplars>,
}

impl ExemplarStore {
    /// Creates the ledger's file if there is none. That counts as damage if the file `is_expected`.
    pub fn create_if_missing(folder: &Folder, is_expected: bool) -> io::Result<()> {
        Ledger::<Exemplars>::create_if_missing(folder, is_expected)
    }

    /// Loads up to `capacity_bytes` of exemplars, of which queries see the newest `visible_bytes`.
    pub fn open(folder: &Folder, capacity_bytes: u64, visible_bytes: u64) -> io::Result<Self> {
        let exemplars = Exemplars::new(capacity_bytes as usize, visible_bytes as usize);
        Ok(Self { ledger: Ledger::open(folder.clone(), exemplars)? })
    }

    pub fn count_and_bytes(&self) -> (usize, usize) {
        let exemplars = self.ledger.read();
        (exemplars.len(), exemplars.size_bytes())
    }

    /// Changes the capacity, and returns whether that evicted any exemplars. The file keeps them until it is rewritten.
    pub fn resize(&self, capacity_bytes: usize) -> bool {
        if self.ledger.read().capacity_bytes == capacity_bytes {
            return false;
        }
        let evicted = self.ledger.change(|exemplars, _| {
            let count_before = exemplars.len();
            exemplars.capacity_bytes = capacity_bytes;
            while exemplars.size_bytes > capacity_bytes {
                exemplars.evict_oldest();
            }
            count_before - exemplars.len()
        });
        if evicted > 0 {
            tracing::info!("dropped the oldest {evicted} exemplars for --exemplar-store-size");
        }
        evicted > 0
    }

    /// Takes a batch's exemplars into memory. They are durable after a commit. Returns how many were valid, resent ones
    /// included, and the message for the first that was rejected.
    pub fn add_batch(&self, batch: &WriteBatch<'_>) -> (u64, Option<String>) {
        let mut entries = Vec::new();
        let mut rejection = None;
        let mut scratch = Vec::new();
        for (position, exemplar_labels, sample) in batch.exemplars() {
            let series = &batch.labels(position);
            match StoredExemplar::new(series, exemplar_labels, sample, &mut scratch) {
                Ok(entry) => entries.push(entry),
                Err((prefix, error)) => {
                    metrics::counter!("promtier_exemplars_refused_total").increment(1);
                    let describe =
                        || format!("refused {}: {prefix}{error}", labels::describe(series, labels::QUOTED_BYTES));
                    rejection.get_or_insert_with(describe);
                }
            }
        }
        let valid_count = entries.len() as u64;
        self.ledger.change(|exemplars, log| {
            for entry in entries {
                if let Some(added) = exemplars.add(entry) {
                    added.put(log);
                }
            }
        });
        (valid_count, rejection)
    }

    /// The series with exemplars that any selector matches, sorted.
    fn select_series(&self, selectors: &[Vec<Matcher>], budget: &Budget) -> Result<Vec<Arc<Labels>>, Error> {
        // Matching may be slow, and writers must not wait for it.
        let mut selected = Vec::from_iter(self.ledger.read().by_series.keys().cloned());
        budget
            .metered(|meter| selected.retain(|series| !meter.has_stopped() && is_selected(series, selectors, meter)))?;
        budget.check()?;
        selected.sort_unstable();
        Ok(selected)
    }

    /// The exemplars in `range` of the series that any selector matches: series by labels, exemplars by time.
    pub fn select(
        &self,
        selectors: &[Vec<Matcher>],
        range: TimeRange,
        budget: &Budget,
    ) -> Result<Vec<(Labels, Vec<Exemplar>)>, Error> {
        let selected = self.select_series(selectors, budget)?;
        let first_visible = self.ledger.read().first_visible();
        let in_range = |series: Arc<Labels>| {
            let stored = self.ledger.read();
            let visible = stored.by_series.get(&series)?.iter().filter(|&&number| number >= first_visible);
            let all = visible.map(|&number| &stored.get(number).exemplar);
            let mut found = Vec::from_iter(all.filter(|exemplar| range.contains(exemplar.sample.time_ms)).cloned());
            found.sort_by_key(|exemplar| exemplar.sample.time_ms);
            (!found.is_empty()).then(|| (Labels::clone(&series), found))
        };
        let charged = |(series, found): (Labels, Vec<Exemplar>)| {
            let label_bytes = found.iter().map(|exemplar| exemplar.labels.wire().len()).sum::<usize>();
            budget.reserve(series.wire().len() + label_bytes + size_of_val(&found[..])).map(|()| (series, found))
        };
        selected.into_iter().filter_map(in_range).map(charged).collect()
    }

    /// Removes the exemplars in `range` of the series that any selector matches, from memory and from the file.
    pub fn delete(&self, selectors: &[Vec<Matcher>], range: TimeRange, budget: &Budget) -> Result<(), Error> {
        let series = self.select_series(selectors, budget)?;
        self.ledger.change(|exemplars, _| {
            let empty = Exemplars::new(exemplars.capacity_bytes, exemplars.visible_bytes);
            let before = std::mem::replace(exemplars, empty);
            for entry in before.arrivals {
                if !(range.contains(entry.exemplar.sample.time_ms) && series.binary_search(&entry.series).is_ok()) {
                    exemplars.add(entry);
                }
            }
        });
        Ok(self.ledger.rewrite()?)
    }
}

/// Whether a series meets all the matchers of any selector.
fn is_selected(series: &Labels, selectors: &[Vec<Matcher>], meter: &Meter<'_>) -> bool {
    let meets =
        |matcher: &Matcher| matcher.matches_within(series.get(matcher.name()).unwrap_or_default().as_bytes(), meter);
    selectors.iter().any(|matchers| matchers.iter().all(meets))
}
