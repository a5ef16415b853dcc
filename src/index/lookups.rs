//! Lookups that need less than every matching series: the first few, label names, a label's values, and counts.
//!
//! An entry's hours only bound the times at which a series may have samples. So a lookup counts a series only once a
//! [`SeriesFilter`] has confirmed a sample in the range. For a name or a value, one series that passes is enough, and
//! the rest are never checked.

use std::collections::BTreeSet;
use std::sync::Arc;

use hashbrown::{HashMap, HashSet};

use super::hours::Hours;
use super::segment::Segment;
use super::selected::SelectedSeries;
use super::{SeriesEntry, SeriesIndex};
use crate::io::StorageError;
use crate::model::{Labels, Matcher, Meter, SeriesId, TimeRange, labels};

/// The bytes that a string or a pair takes in a collection, besides its content.
const ITEM_BYTES: usize = 64;
/// The bytes that an id takes in a hash set that is half full.
const ID_BYTES: usize = 18;

/// The caller's part in a lookup: it checks series for samples, and limits the lookup's memory.
pub trait SeriesFilter {
    type Error: From<StorageError>;

    /// Whether the series has a sample in `range`. `labels` decodes the series' labels on demand, since decoding takes
    /// longer than most checks do.
    fn has_samples(
        &mut self,
        series: SeriesId,
        labels: impl FnOnce() -> Labels,
        range: TimeRange,
    ) -> Result<bool, Self::Error>;

    /// Called with the memory that the lookup's result takes, as the result grows. An error ends the lookup.
    fn allow(&mut self, size_bytes: usize) -> Result<(), Self::Error>;
}

/// The series that a lookup is about.
pub struct LookupScope<'a, F> {
    /// A series is selected if it meets all the matchers of any one selector.
    pub selectors: &'a [Vec<Matcher>],
    pub range: TimeRange,
    pub filter: F,
    /// The lookup's result is incomplete if this meter stops.
    pub meter: &'a Meter<'a>,
}

impl<F: SeriesFilter> LookupScope<'_, F> {
    /// Runs the filter on a series. The range is narrowed to the entry's hours, so that the filter skips the files of
    /// other times.
    pub(super) fn passes(&mut self, entry: SeriesEntry, labels: impl FnOnce() -> Labels) -> Result<bool, F::Error> {
        self.filter.has_samples(entry.id, labels, entry.hours.range().intersect(self.range))
    }
}

/// What a label lookup lists: all label names, or the values of one label.
#[derive(Clone, Copy, Debug)]
pub enum LabelQuery<'a> {
    Names,
    ValuesOf(&'a str),
}

/// A set that keeps only the `count` lowest of the strings that are added.
pub(super) struct LowestStrings {
    texts: BTreeSet<Box<[u8]>>,
    count: usize,
    pub size_bytes: usize,
}

impl LowestStrings {
    /// Whether the set is full, so that neither this string nor a higher one can enter.
    pub fn is_closed_from(&self, text: &[u8]) -> bool {
        self.texts.len() >= self.count && self.texts.last().is_none_or(|last| **last <= *text)
    }

    /// Whether adding this string would change the set.
    pub fn wants(&self, text: &[u8]) -> bool {
        !self.is_closed_from(text) && !self.texts.contains(text)
    }

    /// Adds a string for which `wants` is true.
    pub fn add(&mut self, text: &[u8]) {
        self.texts.insert(text.into());
        self.size_bytes += ITEM_BYTES + text.len();
        if self.texts.len() > self.count {
            self.size_bytes -= self.texts.pop_last().map_or(0, |last| ITEM_BYTES + last.len());
        }
    }
}

/// How many series there are, and how many have each label pair.
#[derive(Default)]
pub struct CardinalityStats {
    ids: HashSet<SeriesId>,
    /// The series of other stores that have been added.
    added_series: u64,
    /// The number of series with each pair, keyed by the pair in wire form.
    pairs: HashMap<Box<[u8]>, u64>,
    pair_bytes: usize,
}

impl CardinalityStats {
    pub fn series(&self) -> u64 {
        self.ids.len() as u64 + self.added_series
    }

    /// Adds the series of another store, with the names, values and counts of their pairs.
    pub fn add_store<'a>(&mut self, series: u64, pairs: impl Iterator<Item = (impl AsRef<[u8]>, &'a [u8], u64)>) {
        self.added_series += series;
        let mut wire = Vec::new();
        for (name, value, count) in pairs.filter(|&(.., count)| count > 0) {
            wire.clear();
            labels::put_label(&mut wire, name.as_ref(), value);
            self.count_pair(&wire, count);
        }
    }

    /// Names, values and counts, in no order.
    pub fn pairs(&self) -> impl Iterator<Item = (&[u8], &[u8], u64)> {
        self.pairs.iter().filter_map(|(wire, &count)| labels::pairs(wire).next().map(|pair| (pair.0, pair.1, count)))
    }

    /// Counts a series if it is new and passes the filter. On `true`, the caller must count the series' pairs.
    pub(super) fn admit<E>(&mut self, series: SeriesId, passes: impl FnOnce() -> Result<bool, E>) -> Result<bool, E> {
        Ok(!self.ids.contains(&series) && passes()? && self.ids.insert(series))
    }

    pub(super) fn count_pair(&mut self, wire: &[u8], series: u64) {
        if let Some(count) = self.pairs.get_mut(wire) {
            *count += series;
        } else {
            self.pairs.insert(wire.into(), series);
            self.pair_bytes += ITEM_BYTES + wire.len();
        }
    }

    pub(super) fn size_bytes(&self) -> usize {
        self.ids.len() * ID_BYTES + self.pair_bytes
    }
}

/// The entries and segments in which one selector may match series.
struct LookupSources {
    /// The memtables' matching entries. They are copied, so that the memtables are released before the filter runs.
    in_memory: Vec<(Labels, SeriesEntry)>,
    /// Newest first: those series are the likeliest to pass.
    segments: Vec<Arc<Segment>>,
    hours: Hours,
}

impl SeriesIndex {
    fn sources<F: SeriesFilter>(
        &self,
        matchers: &[Matcher],
        scope: &mut LookupScope<'_, F>,
    ) -> Result<LookupSources, F::Error> {
        scope.filter.allow(0)?;
        if scope.range.is_empty() {
            return Ok(LookupSources { in_memory: Vec::new(), segments: Vec::new(), hours: Hours::NONE });
        }
        let hours = Hours::of(scope.range);
        let (memtables, segments) = self.state.read().view();
        let segments = segments.iter().rev().filter(|segment| segment.summary.hours.overlaps(hours));
        Ok(LookupSources {
            in_memory: memtables.iter().flat_map(|memtable| memtable.matching(matchers, hours, scope.meter)).collect(),
            segments: segments.cloned().collect(),
            hours,
        })
    }

    /// Up to `count` of the series in scope, sorted by labels. If there are more, those of the newest files are taken.
    pub fn series_up_to<F: SeriesFilter>(
        &self,
        mut scope: LookupScope<'_, F>,
        count: usize,
    ) -> Result<Vec<Labels>, F::Error> {
        let mut selected = SelectedSeries::new(usize::MAX);
        for matchers in scope.selectors {
            let LookupSources { in_memory, segments, hours } = self.sources(matchers, &mut scope)?;
            for (labels, entry) in in_memory {
                let is_wanted = selected.len() < count && !selected.has(entry.id);
                if is_wanted && scope.passes(entry, || labels.clone())? && selected.admit(entry.id, scope.meter) {
                    selected.push(labels, entry.id, scope.meter);
                }
            }
            for segment in segments {
                if selected.len() < count {
                    segment.body()?.series_up_to(matchers, hours, &mut scope, count, &mut selected)?;
                }
            }
        }
        Ok(selected.finish().unwrap_or_default().into_iter().map(|(labels, _)| labels).collect())
    }

    /// The first `count` label names, or values of a label, among the series in scope. Sorted.
    pub fn texts<F: SeriesFilter>(
        &self,
        mut scope: LookupScope<'_, F>,
        query: LabelQuery<'_>,
        count: usize,
    ) -> Result<Vec<String>, F::Error> {
        let mut lowest = LowestStrings { texts: BTreeSet::new(), count, size_bytes: 0 };
        for matchers in scope.selectors {
            let LookupSources { in_memory, segments, hours } = self.sources(matchers, &mut scope)?;
            for (labels, entry) in in_memory {
                for (name, value) in labels::pairs(labels.wire()) {
                    let text = match query {
                        LabelQuery::Names => name,
                        LabelQuery::ValuesOf(wanted) if wanted.as_bytes() == name => value,
                        LabelQuery::ValuesOf(_) => continue,
                    };
                    if lowest.wants(text) && scope.passes(entry, || labels.clone())? {
                        lowest.add(text);
                    }
                }
            }
            scope.filter.allow(lowest.size_bytes)?;
            for segment in segments {
                segment.body()?.label_strings(matchers, hours, &mut scope, query, &mut lowest)?;
            }
        }
        Ok(lowest.texts.into_iter().map(|text| String::from_utf8_lossy(&text).into_owned()).collect())
    }

    /// Counts the series in scope, and their pairs: all, or those with the name `only`.
    pub fn cardinality<F: SeriesFilter>(
        &self,
        mut scope: LookupScope<'_, F>,
        only: Option<&str>,
    ) -> Result<CardinalityStats, F::Error> {
        let mut cardinality = CardinalityStats::default();
        let mut wire = Vec::new();
        for matchers in scope.selectors {
            let LookupSources { in_memory, segments, hours } = self.sources(matchers, &mut scope)?;
            for (labels, entry) in in_memory {
                if cardinality.admit(entry.id, || scope.passes(entry, || labels.clone()))? {
                    for (name, value) in labels.iter().filter(|&(name, _)| only.is_none_or(|only| only == name)) {
                        wire.clear();
                        labels::put_label(&mut wire, name.as_bytes(), value.as_bytes());
                        cardinality.count_pair(&wire, 1);
                    }
                }
            }
            scope.filter.allow(cardinality.size_bytes())?;
            for segment in segments {
                segment.body()?.cardinality(matchers, hours, &mut scope, only, &mut cardinality)?;
            }
        }
        Ok(cardinality)
    }
}
