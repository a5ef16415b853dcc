//! The estimator: synthetic samples for a bucket whose finer data is gone. PromQL, remote read and the data API all
//! take their estimates from here.
//!
//! Invariant: the synthetic samples fold back into the bucket. They have its count, sum, extremes, first and last
//! sample, resets and increase. They depend on the bucket and the kind of series alone, never on the query, so every
//! API sees the same samples at any step.

mod arrange;
mod column;
mod facts;
mod floats;
mod gauge;
mod histograms;
mod ramp;
mod sawtooth;
mod spread;
#[cfg(test)]
mod tests;
mod times;

use column::SyntheticColumn;

use crate::model::{Bucket, Sample, Samples, SeriesKind, TimeRange};

/// The samples that stand for a bucket, or for the start of a bucket whose end a finer tier still has.
pub struct Estimate {
    floats: Option<SyntheticColumn>,
    histograms: Option<SyntheticColumn>,
    stale_ms: Option<i64>,
    border_ms: i64,
}

impl Estimate {
    /// Estimates the samples up to `border_ms`. `tail` is the aggregate of the bucket's samples after `border_ms`,
    /// which get no synthetic ones.
    pub fn new(bucket: &Bucket, tail: &Bucket, border_ms: i64, kind: SeriesKind) -> Self {
        Self {
            floats: SyntheticColumn::of_floats(bucket, tail, border_ms, kind),
            histograms: SyntheticColumn::of_histograms(bucket, tail, border_ms),
            stale_ms: bucket.stale_ms,
            border_ms,
        }
    }

    /// The time after which a finer tier has the bucket's samples.
    pub fn border_ms(&self) -> i64 {
        self.border_ms
    }

    /// Whether no sample is synthetic, as in a bucket of one or two samples.
    pub fn is_exact(&self) -> bool {
        self.floats
            .iter()
            .chain(&self.histograms)
            .all(|column| column.real_positions().count() == column.times().count())
    }

    /// The only column, unless the bucket has both floats and histograms, or neither.
    fn sole_column(&self) -> Option<&SyntheticColumn> {
        self.floats.as_ref().xor(self.histograms.as_ref())
    }

    /// The stale marker that closes the bucket, if it lies in `range`.
    fn stale_marker(&self, range: TimeRange) -> Option<Sample> {
        self.stale_ms.filter(|&time_ms| range.until(self.border_ms).contains(time_ms)).map(Sample::stale)
    }

    /// Appends the samples in `range`, in order.
    pub fn put_samples(&self, range: TimeRange, out: &mut Samples) {
        let range = range.until(self.border_ms);
        if let Some(column) = self.sole_column() {
            column.put_all(column.times().positions(range), out);
        } else if let (Some(floats), Some(histograms)) = (&self.floats, &self.histograms) {
            out.extend_from(&interleaved(floats, histograms), range);
        }
        out.extend(self.stale_marker(range));
    }

    /// Appends those samples in `range` that are real, in order.
    pub fn put_real_samples(&self, range: TimeRange, out: &mut Samples) {
        let mut real = Samples::default();
        for column in self.floats.iter().chain(&self.histograms) {
            column.real_positions().for_each(|at| column.put(at, &mut real));
        }
        real.sort_and_dedup();
        out.extend_from(&real, range.until(self.border_ms));
        out.extend(self.stale_marker(range));
    }

    /// The aggregate of some run of samples that ends with the last sample in `range`. Stale markers are skipped unless
    /// `markers_count` is set.
    pub fn last_sample(&self, range: TimeRange, markers_count: bool) -> Bucket {
        if let Some(marker) = self.stale_marker(range).filter(|_| markers_count) {
            return Bucket::of_sample(marker);
        }
        let Some(column) = self.sole_column() else { return Bucket { stale_ms: None, ..self.aggregate(range) } };
        let positions = column.times().positions(range.until(self.border_ms));
        column.aggregate(positions.start.max(positions.end.saturating_sub(1))..positions.end)
    }

    /// The aggregate of the samples in `range`.
    pub fn aggregate(&self, range: TimeRange) -> Bucket {
        let Some(column) = self.sole_column() else {
            let mut samples = Samples::default();
            self.put_samples(range, &mut samples);
            return Bucket::of_range(&samples, range);
        };
        let numbers = column.aggregate(column.times().positions(range.until(self.border_ms)));
        Bucket { stale_ms: self.stale_marker(range).map(|marker| marker.time_ms), ..numbers }
    }
}

/// The samples of both columns. Where two share a time, a synthetic one moves on by a millisecond.
fn interleaved(floats: &SyntheticColumn, histograms: &SyntheticColumn) -> Samples {
    let mut samples = Samples::default();
    for (column, other) in [(floats, histograms), (histograms, floats)] {
        for at in 0..column.times().count() {
            let time_ms = column.times().time_ms(at);
            let is_real = |column: &SyntheticColumn, at: usize| column.real_positions().any(|real| real == at);
            let must_move =
                |other_at: usize| !is_real(column, at) && (is_real(other, other_at) || std::ptr::eq(column, floats));
            let moves = other.times().positions(TimeRange::at(time_ms)).any(must_move);
            column.put_at(at, time_ms + i64::from(moves), &mut samples);
        }
    }
    samples.sort_and_dedup();
    samples
}
