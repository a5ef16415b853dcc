//! The exemplar store: the exemplars that arrived last, up to a size, each under the labels of its series.
//!
//! It keeps those labels itself and never asks the registry, so a series needs no samples to have exemplars. An
//! exemplar is its series, time, value and labels together: one that is sent again changes nothing.

use std::collections::VecDeque;
use std::hash::BuildHasher;
use std::sync::Arc;

use hashbrown::{DefaultHashBuilder, HashMap, HashTable};

use super::{Budget, Error, QUOTED_BYTES, Store, WriteBatch};
use crate::model::varint::{self, Malformed, Reader};
use crate::model::{Exemplar, LabelError, Labels, Matcher, Sample, TimeRange, labels};
use crate::system::format::FileKind;
use crate::system::ledger::{Contents, Dump, Ledger};

/// What an exemplar takes in memory besides labels, if it is the only one of its series.
const ENTRY_BYTES: usize = 192;

pub struct Exemplars {
    capacity_bytes: usize,
    size_bytes: usize,
    /// Oldest first, and numbered from `first_number`.
    arrivals: VecDeque<Entry>,
    first_number: u64,
    /// The numbers of all entries, by the hash of the whole entry.
    known: HashTable<u64>,
    hasher: DefaultHashBuilder,
    /// Each series' numbers, rising. No list is empty.
    by_series: HashMap<Arc<Labels>, VecDeque<u64>>,
}

#[derive(PartialEq, Eq)]
struct Entry {
    series: Arc<Labels>,
    exemplar: Exemplar,
}

impl Entry {
    /// Checks and sorts labels in wire form. An error says whether the series' labels or the exemplar's are at fault.
    fn new(
        series: &[u8],
        own: &[u8],
        sample: Sample,
        scratch: &mut Vec<u8>,
    ) -> Result<Self, (&'static str, LabelError)> {
        labels::canonicalize(series, scratch).map_err(|error| ("", error))?;
        let series = Arc::new(Labels::from_canonical(&scratch[..]));
        labels::canonicalize_nameless(own, scratch).map_err(|error| ("its exemplar is bad, as ", error))?;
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
    pub fn new(capacity_bytes: usize) -> Self {
        Self {
            capacity_bytes,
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

    fn get(&self, number: u64) -> &Entry {
        &self.arrivals[(number - self.first_number) as usize]
    }

    /// Adds an entry in place of the oldest, unless it is known or larger than the whole store.
    fn add(&mut self, mut entry: Entry) -> Option<&Entry> {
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
    const FILE_NAME: &str = "exemplars.log";
    const KIND: FileKind = FileKind { magic: *b"PTEXEMPL", version: 1 };
    const RECORD_NAME: &str = "exemplar record";

    fn replay(&mut self, entry: &mut Reader<'_>) -> Result<(), Malformed> {
        let sample = Sample::new(entry.signed()?, f64::from_bits(entry.u64()?));
        self.add(Entry::new(entry.bytes()?, entry.bytes()?, sample, &mut Vec::new()).map_err(|_| Malformed)?);
        Ok(())
    }

    fn dump(&self, dump: &mut Dump) {
        self.arrivals.iter().for_each(|entry| entry.put(dump.entry()));
    }
}

impl Ledger<Exemplars> {
    /// Takes a batch's exemplars into memory. They are durable after a commit. Returns how many were sound, resent ones
    /// included, and the first refusal.
    pub(super) fn keep(&self, batch: &WriteBatch<'_>) -> (u64, Option<String>) {
        let (mut entries, mut refusal, mut scratch) = (Vec::new(), None, Vec::new());
        for (place, own, sample) in batch.exemplars() {
            let series = &batch.labels(place);
            match Entry::new(series, own, sample, &mut scratch) {
                Ok(entry) => entries.push(entry),
                Err((whose, error)) => {
                    metrics::counter!("promtier_exemplars_refused_total").increment(1);
                    let describe = || format!("refused {}: {whose}{error}", labels::describe(series, QUOTED_BYTES));
                    refusal.get_or_insert_with(describe);
                }
            }
        }
        let sound = entries.len() as u64;
        self.change(|exemplars, log| {
            for entry in entries {
                exemplars.add(entry).inspect(|added| added.put(log));
            }
        });
        (sound, refusal)
    }
}

/// Whether a series meets all the matchers of any selector.
fn is_selected(series: &Labels, selectors: &[Vec<Matcher>]) -> bool {
    let meets = |matcher: &Matcher| matcher.matches(series.get(matcher.name()).unwrap_or_default().as_bytes());
    selectors.iter().any(|matchers| matchers.iter().all(meets))
}

impl Store {
    /// The exemplars in `range` of the series that any selector matches: series by labels, exemplars by time.
    pub(crate) fn exemplars(
        &self,
        selectors: &[Vec<Matcher>],
        range: TimeRange,
        budget: &Budget,
    ) -> Result<Vec<(Labels, Vec<Exemplar>)>, Error> {
        // Matching may be slow, and writers must not wait for it.
        let mut selected = Vec::from_iter(self.core.exemplars.read().by_series.keys().cloned());
        selected.retain(|series| budget.check().is_ok() && is_selected(series, selectors));
        budget.check()?;
        selected.sort_unstable();
        let in_range = |series: Arc<Labels>| {
            let stored = self.core.exemplars.read();
            let all = stored.by_series.get(&series)?.iter().map(|&number| &stored.get(number).exemplar);
            let mut found = Vec::from_iter(all.filter(|exemplar| range.contains(exemplar.sample.time_ms)).cloned());
            found.sort_by_key(|exemplar| exemplar.sample.time_ms);
            (!found.is_empty()).then(|| (Labels::clone(&series), found))
        };
        Ok(selected.into_iter().filter_map(in_range).collect())
    }

    /// Removes what [`Store::exemplars`] would return, from memory and from the file.
    pub(crate) fn delete_exemplars(&self, selectors: &[Vec<Matcher>], range: TimeRange) -> Result<(), Error> {
        self.core.exemplars.change(|exemplars, _| {
            let before = std::mem::replace(exemplars, Exemplars::new(exemplars.capacity_bytes));
            for entry in before.arrivals {
                if !(range.contains(entry.exemplar.sample.time_ms) && is_selected(&entry.series, selectors)) {
                    exemplars.add(entry);
                }
            }
        });
        Ok(self.core.exemplars.rewrite()?)
    }
}
