//! The result of a select, gathered from the memtables and the segments, which may each hold the same series.

use hashbrown::HashSet;

use crate::model::{Labels, Meter, SeriesId};

/// What a selected series takes besides its labels: here, and in the lists and tables that a query makes of it.
const SERIES_BYTES: usize = 256;
/// How often a query may hold a series' labels: as selected, as the query has changed them, and as a group's key.
const LABEL_COPIES: usize = 3;

/// Room is made beforehand for at most this many series, since their memory has not been granted yet.
const MAX_EXPECTED: usize = 4096;

/// Matching series, deduplicated by id and counted against a limit.
pub struct SelectedSeries {
    limit: usize,
    ids: HashSet<SeriesId>,
    series: Vec<(Labels, SeriesId)>,
    /// How many of the first series were pushed as one sorted run.
    sorted: usize,
}

impl SelectedSeries {
    pub fn new(limit: usize) -> Self {
        Self { limit, ids: HashSet::new(), series: Vec::new(), sorted: 0 }
    }

    /// Makes room for admitting up to `count` series.
    pub fn reserve(&mut self, count: usize) {
        self.ids.reserve(count.min(MAX_EXPECTED));
    }

    /// Announces that the next `count` series are pushed in the order of their labels.
    pub fn begin_sorted_run(&mut self, count: usize) {
        self.series.reserve(count);
        if self.series.is_empty() {
            self.sorted = count;
        }
    }

    pub fn len(&self) -> usize {
        self.ids.len()
    }

    pub fn has(&self, id: SeriesId) -> bool {
        self.ids.contains(&id)
    }

    pub fn is_past_limit(&self) -> bool {
        self.ids.len() > self.limit
    }

    /// Counts a matching series. Returns true if it is new and within the limit, and `meter` has memory for it; the
    /// caller then passes its labels to `push`.
    pub fn admit(&mut self, id: SeriesId, meter: &Meter<'_>) -> bool {
        !self.is_past_limit()
            && !meter.has_stopped()
            && self.ids.insert(id)
            && !self.is_past_limit()
            && meter.reserve(SERIES_BYTES)
    }

    /// Adds a series that was admitted. Returns false if `meter` has no memory for its labels.
    pub fn push(&mut self, labels: Labels, id: SeriesId, meter: &Meter<'_>) -> bool {
        let fits = meter.reserve(LABEL_COPIES * labels.wire().len());
        self.series.extend(fits.then_some((labels, id)));
        fits
    }

    /// The series in order of their labels, or `None` past the limit.
    pub fn finish(mut self) -> Option<Vec<(Labels, SeriesId)>> {
        if self.is_past_limit() {
            return None;
        } else if self.series.len() <= self.sorted && self.series.windows(2).all(|pair| pair[0].0 != pair[1].0) {
            return Some(self.series);
        }
        // Each segment's part is sorted already, and a stable sort only merges such runs.
        self.series.sort_by(|a, b| a.0.cmp(&b.0).then(b.1.cmp(&a.1)));
        // Labels that expired and came back have a new id, and a crash can leave the old one in a file.
        self.series.dedup_by(|older, newer| older.0 == newer.0);
        Some(self.series)
    }
}
