//! Samples, alone and in columns, and the rule for two that share a time.

use std::ops::Range;
use std::sync::Arc;

use super::histogram::Histogram;
use super::{TimeRange, count_before, rise};

/// The NaN with which Prometheus marks the end of a series.
const STALE_BITS: u64 = 0x7ff0_0000_0000_0002;

/// One value at one time. Two samples are equal if their times and bits are, so a NaN equals itself.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sample {
    /// Milliseconds since the Unix epoch.
    pub time_ms: i64,
    /// Stored bit for bit.
    pub value: f64,
}

impl Sample {
    /// A sample from its two parts.
    pub const fn new(time_ms: i64, value: f64) -> Self {
        Self { time_ms, value }
    }

    /// The stale marker, which records that a series ended at this time.
    pub const fn stale(time_ms: i64) -> Self {
        Self::new(time_ms, f64::from_bits(STALE_BITS))
    }

    /// Whether this is the marker that ends a series, and not a measurement.
    pub fn is_stale(self) -> bool {
        self.value.to_bits() == STALE_BITS
    }

    /// The range from the oldest of these samples to the newest, in whatever order they are.
    #[inline]
    pub(crate) fn hull(samples: &[Self]) -> TimeRange {
        if let [sole] = samples {
            return TimeRange::at(sole.time_ms);
        }
        samples.iter().fold(TimeRange::EMPTY, |range, sample| range.hull(TimeRange::at(sample.time_ms)))
    }

    /// Whether this sample replaces one written earlier for the same time. The later write wins, but a stale marker
    /// never replaces a number: one of two redundant senders may lose sight of a target.
    pub(crate) fn replaces(self, earlier: Self) -> bool {
        !self.is_stale() || earlier.is_stale()
    }
}

impl PartialEq for Sample {
    fn eq(&self, other: &Self) -> bool {
        self.time_ms == other.time_ms && self.value.to_bits() == other.value.to_bits()
    }
}

impl Eq for Sample {}

/// Samples of one series as columns of equal length. Times rise strictly, except between `push` and `sort_and_dedup`.
#[derive(Clone, Debug, Default)]
pub struct Samples {
    pub times: Vec<i64>,
    /// A histogram's value is its sum, so a stale marker looks the same in both kinds of sample.
    pub values: Vec<f64>,
    /// Which samples are histograms. May be empty instead if none is, so that floats do not pay for it.
    pub histograms: Vec<Option<Arc<Histogram>>>,
}

impl Samples {
    pub fn len(&self) -> usize {
        self.times.len()
    }

    pub fn is_empty(&self) -> bool {
        self.times.is_empty()
    }

    pub fn clear(&mut self) {
        self.truncate(0);
    }

    pub fn truncate(&mut self, len: usize) {
        self.times.truncate(len);
        self.values.truncate(len);
        self.histograms.truncate(len);
    }

    #[inline]
    pub fn push(&mut self, sample: Sample) {
        self.times.push(sample.time_ms);
        self.values.push(sample.value);
        if !self.histograms.is_empty() {
            self.histograms.push(None);
        }
    }

    pub fn push_histogram(&mut self, time_ms: i64, histogram: Arc<Histogram>) {
        self.histograms.resize(self.len(), None);
        self.times.push(time_ms);
        self.values.push(histogram.sum());
        self.histograms.push(Some(histogram));
    }

    /// The sample at this position, if it is a histogram. It may be a stale one.
    pub fn histogram(&self, at: usize) -> Option<&Arc<Histogram>> {
        self.histograms.get(at)?.as_ref()
    }

    /// The part of the histogram column at these positions, which is empty if that column is.
    pub fn histograms_at(&self, positions: Range<usize>) -> &[Option<Arc<Histogram>>] {
        self.histograms.get(positions).unwrap_or_default()
    }

    pub fn has_histograms(&self) -> bool {
        self.histograms.iter().any(Option::is_some)
    }

    /// The memory that each entry of `histograms_at` takes.
    pub fn histogram_sizes(&self, positions: Range<usize>) -> impl Iterator<Item = usize> + '_ {
        let mut previous = None;
        let histograms = self.histograms_at(positions).iter().map(Option::as_deref);
        histograms.map(move |next| {
            let Some(next) = next else { return 0 };
            next.size_after(previous.replace(next))
        })
    }

    /// The memory that the columns and the histograms take.
    pub fn heap_bytes(&self) -> usize {
        let columns = 8 * (self.times.capacity() + self.values.capacity() + self.histograms.capacity());
        columns + self.histogram_sizes(0..self.len()).sum::<usize>()
    }

    pub fn get(&self, at: usize) -> Sample {
        Sample::new(self.times[at], self.values[at])
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Sample> + ExactSizeIterator + '_ {
        self.times.iter().zip(&self.values).map(|(&time_ms, &value)| Sample::new(time_ms, value))
    }

    /// From the first sample to the last.
    pub fn range(&self) -> TimeRange {
        match (self.times.first(), self.times.last()) {
            (Some(&first), Some(&last)) => TimeRange::new(first, last),
            _ => TimeRange::EMPTY,
        }
    }

    /// The positions of the samples in `range`.
    pub fn positions(&self, range: TimeRange) -> Range<usize> {
        let start = count_before(&self.times, range.start_ms);
        start..range.end_ms.checked_add(1).map_or(self.len(), |after_ms| count_before(&self.times, after_ms)).max(start)
    }

    /// Whether both lists have the same times and float values in `range`, bit for bit.
    pub fn same_in(&self, other: &Self, range: TimeRange) -> bool {
        self.positions(range).map(|at| self.get(at)).eq(other.positions(range).map(|at| other.get(at)))
    }

    /// Appends the samples of `other` that lie in `range`.
    pub fn extend_from(&mut self, other: &Self, range: TimeRange) {
        let positions = other.positions(range);
        if !(self.histograms.is_empty() && other.histograms.is_empty()) {
            self.histograms.resize(self.len(), None);
            self.histograms.extend_from_slice(other.histograms_at(positions.clone()));
            self.histograms.resize(self.len() + positions.len(), None);
        }
        self.times.extend_from_slice(&other.times[positions.clone()]);
        self.values.extend_from_slice(&other.values[positions]);
    }

    /// A copy of the samples that lie in `range`.
    pub fn within(&self, range: TimeRange) -> Self {
        let mut part = Self::default();
        part.extend_from(self, range);
        part
    }

    /// Removes the samples before this time.
    pub fn drop_before(&mut self, time_ms: i64) {
        let count = count_before(&self.times, time_ms);
        self.times.drain(..count);
        self.values.drain(..count);
        self.histograms.drain(..count.min(self.histograms.len()));
    }

    /// Of the samples from position `start` on, keeps those whose time passes the test.
    pub fn retain_from(&mut self, start: usize, mut should_keep: impl FnMut(i64) -> bool) {
        let mut len = start;
        for at in start..self.len() {
            self.times[len] = self.times[at];
            self.values[len] = self.values[at];
            if !self.histograms.is_empty() {
                self.histograms.swap(len, at);
            }
            len += usize::from(should_keep(self.times[at]));
        }
        self.truncate(len);
    }

    /// Removes the samples at these rising times.
    pub fn remove(&mut self, times_ms: &[i64]) {
        if !times_ms.is_empty() {
            self.retain_from(0, |time_ms| times_ms.binary_search(&time_ms).is_err());
        }
    }

    /// Whether any sample is a [`Histogram::withdrawal`].
    pub fn has_withdrawals(&self) -> bool {
        self.histograms.iter().flatten().any(|histogram| histogram.is_withdrawal())
    }

    /// The times of the withdrawals.
    pub fn withdrawal_times(&self) -> Vec<i64> {
        let is_withdrawal = |&at: &usize| self.histogram(at).is_some_and(|histogram| histogram.is_withdrawal());
        (0..self.histograms.len()).filter(is_withdrawal).map(|at| self.times[at]).collect()
    }

    /// Removes the withdrawals. Call it after `sort_and_dedup`, which lets each withdrawal replace its stale marker.
    pub fn remove_withdrawals(&mut self) {
        self.remove(&self.withdrawal_times());
    }

    /// Sorts samples by time and keeps one for each time, as `Sample::replaces` decides. They must be in the order of
    /// writing.
    pub fn sort_and_dedup(&mut self) {
        if rise(&self.times) {
            return;
        }
        if self.histograms.is_empty() {
            let rows = sorted_and_deduped(self.iter().collect(), |&sample| sample, |_| false);
            self.clear();
            return self.extend(rows);
        }
        let histograms = std::mem::take(&mut self.histograms);
        let is_withdrawal = |row: &(_, Option<Arc<Histogram>>)| row.1.as_ref().is_some_and(|one| one.is_withdrawal());
        let rows = sorted_and_deduped(self.iter().zip(histograms).collect(), |row| row.0, is_withdrawal);
        self.clear();
        for (sample, histogram) in rows {
            match histogram {
                Some(histogram) => self.push_histogram(sample.time_ms, histogram),
                None => self.push(sample),
            }
        }
    }
}

/// Sorts rows by time and keeps one for each time. A withdrawal also wins over a marker that is written after it, as
/// two concurrent requests may enter the WAL in either order.
fn sorted_and_deduped<T>(
    mut rows: Vec<T>,
    sample: impl Fn(&T) -> Sample,
    is_withdrawal: impl Fn(&T) -> bool,
) -> Vec<T> {
    rows.sort_by_key(|row| sample(row).time_ms);
    rows.dedup_by(|later, kept| {
        let same_time = sample(later).time_ms == sample(kept).time_ms;
        if same_time && sample(later).replaces(sample(kept)) && !(sample(later).is_stale() && is_withdrawal(kept)) {
            std::mem::swap(kept, later);
        }
        same_time
    });
    rows
}

impl Extend<Sample> for Samples {
    fn extend<I: IntoIterator<Item = Sample>>(&mut self, samples: I) {
        samples.into_iter().for_each(|sample| self.push(sample));
    }
}

impl FromIterator<Sample> for Samples {
    fn from_iter<I: IntoIterator<Item = Sample>>(samples: I) -> Self {
        let mut all = Self::default();
        all.extend(samples);
        all
    }
}

impl PartialEq for Samples {
    fn eq(&self, other: &Self) -> bool {
        self.iter().eq(other.iter()) && (0..self.len()).all(|at| self.histogram(at) == other.histogram(at))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_later_write_wins_unless_it_is_a_stale_marker() {
        let number = Sample::new;
        let written =
            [number(3, 1.0), Sample::stale(1), number(2, 1.0), number(3, 2.0), Sample::stale(2), number(1, 5.0)];
        let mut samples = Samples::from_iter(written);
        samples.sort_and_dedup();
        assert_eq!(samples, Samples::from_iter([number(1, 5.0), number(2, 1.0), number(3, 2.0)]));
    }
}
