//! The aggregate of a run of samples, which is one point of a rollup tier.
//!
//! Joining the aggregates of two neighbouring runs gives the aggregate of the whole run, which is what makes the tiers
//! exact. Stale markers never count as numbers. NaN and the infinities act as in PromQL's `_over_time` functions.
//! Histograms are not numbers either: they have an aggregate of their own, beside that of the floats.

use std::ops::Range;
use std::sync::Arc;

use super::histogram::{HistogramRun, HistogramSample};
use super::{Sample, Samples, Step, TimeRange};

/// The aggregate of a run of samples: all that `sum`, `count`, `min`, `max`, `first`, `last`, `rate`, `delta` and
/// `resets` need.
///
/// With a `count` of 0 the run holds no floats, and the fields up to `reset_loss` are as in [`Bucket::EMPTY`].
#[derive(Clone, Debug)]
pub struct Bucket {
    /// How many samples are numbers.
    pub count: u64,
    pub sum: f64,
    /// NaN only if every number is.
    pub min: f64,
    /// NaN only if every number is.
    pub max: f64,
    pub first: Sample,
    pub last: Sample,
    /// How often a number is below the one before it.
    pub resets: u64,
    /// The sum of the numbers just before those drops: what a counter lost to its resets.
    pub reset_loss: f64,
    /// The time of the last sample, if that is a stale marker.
    pub stale_ms: Option<i64>,
    /// No two numbers or histograms are closer than this. A lower bound, as a page keeps one for all its buckets.
    /// 0 marks [estimated times](Self::has_estimated_times).
    pub min_gap_ms: u32,
    /// The samples that are histograms. Where a run has floats too, only its samples show how the two kinds alternate.
    pub histograms: Option<Arc<HistogramRun>>,
}

impl Bucket {
    /// The aggregate of no samples.
    pub const EMPTY: Self = Self {
        count: 0,
        sum: 0.0,
        min: 0.0,
        max: 0.0,
        first: Sample::new(0, 0.0),
        last: Sample::new(0, 0.0),
        resets: 0,
        reset_loss: 0.0,
        stale_ms: None,
        min_gap_ms: u32::MAX,
        histograms: None,
    };

    /// The aggregate of one sample.
    #[inline]
    pub fn of_sample(sample: Sample) -> Self {
        if sample.is_stale() {
            return Self { stale_ms: Some(sample.time_ms), ..Self::EMPTY };
        }
        let value = sample.value;
        Self { count: 1, sum: value, min: value, max: value, first: sample, last: sample, ..Self::EMPTY }
    }

    /// The aggregate of one histogram.
    pub fn of_histogram(sample: HistogramSample) -> Self {
        if sample.value.is_stale() {
            return Self::of_sample(Sample::stale(sample.time_ms));
        }
        Self { histograms: Some(Arc::new(HistogramRun::of_sample(sample))), ..Self::EMPTY }
    }

    /// The aggregate of floats with rising times.
    pub fn of_columns(times: &[i64], values: &[f64]) -> Self {
        if let Some(bucket) = Self::of_constant(times, values) {
            return bucket;
        }
        let samples = times.iter().zip(values).map(|(&time_ms, &value)| Sample::new(time_ms, value));
        let stale_ms = samples.clone().next_back().filter(|last| last.is_stale()).map(|last| last.time_ms);
        let mut numbers = samples.filter(|sample| !sample.is_stale());
        let mut bucket = Self { stale_ms, ..numbers.next().map_or(Self::EMPTY, Self::of_sample) };
        let mut sum_error = 0.0;
        let mut loss_error = 0.0;
        for sample in numbers {
            bucket.count += 1;
            add_compensated(&mut bucket.sum, &mut sum_error, sample.value);
            bucket.update_extremes(sample.value, sample.value);
            if sample.value < bucket.last.value {
                bucket.resets += 1;
                add_compensated(&mut bucket.reset_loss, &mut loss_error, bucket.last.value);
            }
            bucket.update_min_gap(bucket.last.time_ms, sample.time_ms);
            bucket.last = sample;
        }
        // Past an infinity the error term is NaN and means nothing.
        for (sum, error) in [(&mut bucket.sum, sum_error), (&mut bucket.reset_loss, loss_error)] {
            if error.is_finite() && error != 0.0 {
                *sum += error;
            }
        }
        bucket
    }

    /// The fast path of `of_columns`, for floats that all equal one finite number, as they do in most series.
    #[inline]
    fn of_constant(times: &[i64], values: &[f64]) -> Option<Self> {
        let &value = values.first()?;
        let last = Sample::new(*times.last()?, *values.last()?);
        let changes = |values: &[f64]| values.iter().fold(0, |all, other| all | other.to_bits() ^ value.to_bits());
        if !value.is_finite() || changes(&[last.value]) != 0 || changes(values) != 0 {
            return None;
        }
        let min_gap_ms = times.iter().zip(&times[1..]).map(|(&before, next)| next.abs_diff(before)).min();
        Some(Self {
            count: values.len() as u64,
            sum: value * values.len() as f64,
            last,
            min_gap_ms: min_gap_ms.and_then(|gap_ms| gap_ms.try_into().ok()).unwrap_or(u32::MAX),
            ..Self::of_sample(Sample::new(times[0], value))
        })
    }

    /// The aggregate of the samples in `range`.
    pub fn of_range(samples: &Samples, range: TimeRange) -> Self {
        Self::of_positions(samples, samples.positions(range))
    }

    /// The aggregate of the samples at these positions.
    pub fn of_positions(samples: &Samples, positions: Range<usize>) -> Self {
        let floats = |at: Range<usize>| Self::of_columns(&samples.times[at.clone()], &samples.values[at]);
        if samples.histograms.is_empty() {
            return floats(positions);
        }
        let mut whole = Self::EMPTY;
        let mut start = positions.start;
        for stretch in samples.histograms[positions].chunk_by(|a, b| a.is_none() && b.is_none()) {
            whole.append(&match &stretch[0] {
                Some(value) => {
                    Self::of_histogram(HistogramSample { time_ms: samples.times[start], value: value.clone() })
                }
                None => floats(start..start + stretch.len()),
            });
            start += stretch.len();
        }
        whole
    }

    /// One aggregate for each bucket of the grid that holds a sample in `range`, in order.
    pub fn on_grid(samples: &Samples, range: TimeRange, step: Step) -> impl Iterator<Item = Self> + '_ {
        let mut rest = samples.positions(range);
        std::iter::from_fn(move || {
            let start = rest.start;
            let times = &samples.times[rest.clone()];
            let end_ms = step.span_at(*times.first()?).end_ms;
            rest.start += times.iter().take_while(|&&time| time <= end_ms).count();
            Some(Self::of_positions(samples, start..rest.start))
        })
    }

    /// The aggregate of runs that follow each other.
    pub fn joined<'a>(runs: impl IntoIterator<Item = &'a Self>) -> Self {
        let mut whole = Self::EMPTY;
        runs.into_iter().for_each(|run| whole.append(run));
        whole
    }

    /// Adds a run whose numbers and histograms all come after this one's.
    #[inline(always)]
    pub fn append(&mut self, later: &Self) {
        if later.count == 0 || self.stale_ms.is_some() || self.histograms.is_some() || later.histograms.is_some() {
            return self.append_any(later);
        }
        if self.count > 0 {
            self.update_min_gap(self.last.time_ms, later.first.time_ms);
        }
        self.min_gap_ms = self.min_gap_ms.min(later.min_gap_ms);
        self.stale_ms = later.stale_ms;
        self.append_numbers(later);
    }

    /// `append` with stale markers and histograms, which a query's inner loops seldom meet.
    fn append_any(&mut self, later: &Self) {
        let before = self.measured();
        let after = later.measured();
        if !before.is_empty() && !after.is_empty() {
            self.update_min_gap(before.end_ms, after.start_ms);
        }
        if !after.is_empty() {
            self.min_gap_ms = self.min_gap_ms.min(later.min_gap_ms);
        }
        self.append_numbers(later);
        match (&mut self.histograms, &later.histograms) {
            (_, None) => {}
            (Some(own), Some(later)) => Arc::make_mut(own).append(later),
            (own @ None, later) => own.clone_from(later),
        }
        let measured = before.hull(after);
        self.stale_ms = self.stale_ms.max(later.stale_ms).filter(|&time| measured.is_empty() || time > measured.end_ms);
    }

    #[inline(always)]
    fn append_numbers(&mut self, later: &Self) {
        if self.count == 0 {
            self.count = later.count;
            self.first = later.first;
            self.last = later.last;
            self.sum = later.sum;
            self.min = later.min;
            self.max = later.max;
            self.resets = later.resets;
            self.reset_loss = later.reset_loss;
        } else if later.count > 0 {
            self.count = self.count.saturating_add(later.count);
            self.sum += later.sum;
            self.update_extremes(later.min, later.max);
            if later.first.value < self.last.value {
                self.resets = self.resets.saturating_add(1);
                self.reset_loss += self.last.value;
            }
            self.resets = self.resets.saturating_add(later.resets);
            self.reset_loss += later.reset_loss;
            self.last = later.last;
        }
    }

    #[inline]
    fn update_extremes(&mut self, min: f64, max: f64) {
        if min < self.min || self.min.is_nan() {
            self.min = min;
        }
        if max > self.max || self.max.is_nan() {
            self.max = max;
        }
    }

    #[inline]
    fn update_min_gap(&mut self, last_ms: i64, next_ms: i64) {
        let gap = u32::try_from(next_ms.abs_diff(last_ms)).unwrap_or(u32::MAX);
        self.min_gap_ms = self.min_gap_ms.min(gap);
    }

    pub fn is_empty(&self) -> bool {
        self.measurements() == 0 && self.stale_ms.is_none()
    }

    /// How many samples are numbers or histograms.
    #[inline]
    pub fn measurements(&self) -> u64 {
        self.histograms.as_ref().map_or(self.count, |run| run.count.saturating_add(self.count))
    }

    /// Whether the samples may lie anywhere in the span up to the last time, as in a window of Thanos's.
    pub fn has_estimated_times(&self) -> bool {
        self.min_gap_ms == 0 && self.measurements() > 0
    }

    /// From the first number or histogram to the last.
    #[inline]
    pub fn measured(&self) -> TimeRange {
        let floats =
            if self.count == 0 { TimeRange::EMPTY } else { TimeRange::new(self.first.time_ms, self.last.time_ms) };
        self.histograms.as_ref().map_or(floats, |run| floats.hull(TimeRange::new(run.first.time_ms, run.last.time_ms)))
    }

    /// The last histogram, unless a number comes after it.
    pub fn closing_histogram(&self) -> Option<&HistogramSample> {
        self.histograms.as_ref().map(|run| &run.last).filter(|last| self.count == 0 || last.time_ms > self.last.time_ms)
    }

    /// The time of the last sample, of whatever kind. It identifies the bucket that the run lies in.
    #[inline]
    pub fn end_ms(&self) -> i64 {
        self.stale_ms.unwrap_or_else(|| self.closing_histogram().map_or(self.last.time_ms, |last| last.time_ms))
    }

    /// From the first sample that the aggregate records to the last.
    #[inline]
    pub fn range(&self) -> TimeRange {
        match self.measurements() {
            0 => self.stale_ms.map_or(TimeRange::EMPTY, TimeRange::at),
            _ => TimeRange::new(self.measured().start_ms, self.end_ms()),
        }
    }

    /// Whether this run can replace another of the same bucket: judging by counts and end times, it lacks none of the
    /// other's samples.
    pub fn covers(&self, other: &Self) -> bool {
        let starts_in_time = other.measurements() == 0 || self.measured().start_ms <= other.measured().start_ms;
        let has_enough = self.measurements() >= other.measurements();
        other.is_empty() || (has_enough && starts_in_time && self.range().end_ms >= other.end_ms())
    }

    /// The memory that the histograms of each bucket in a list take.
    pub fn histogram_sizes(buckets: &[Self]) -> impl Iterator<Item = usize> + '_ {
        let mut previous = None;
        buckets.iter().map(move |bucket| {
            let Some(run) = bucket.histograms.as_deref() else { return 0 };
            run.size_after(previous.replace(run))
        })
    }

    /// The buckets of a finer grid, joined into those of a coarser one.
    pub fn regrouped(buckets: &[Self], step: Step) -> impl Iterator<Item = Self> + '_ {
        buckets.chunk_by(move |a, b| step.index(a.end_ms()) == step.index(b.end_ms())).map(Self::joined)
    }

    /// The part of a list of buckets, in order, that ends within `range`.
    pub fn ending_in(buckets: &[Self], range: TimeRange) -> &[Self] {
        let rest = &buckets[buckets.partition_point(|bucket| bucket.end_ms() < range.start_ms)..];
        &rest[..rest.partition_point(|bucket| bucket.end_ms() <= range.end_ms)]
    }

    /// The part of a list of buckets, in order, whose samples reach into `range`.
    pub fn overlapping(buckets: &[Self], range: TimeRange) -> &[Self] {
        let rest = Self::ending_in(buckets, TimeRange::ALL.since(range.start_ms));
        &rest[..rest.partition_point(|bucket| bucket.range().start_ms <= range.end_ms)]
    }

    /// The bucket in a list, in order, that lies in this span of their grid. Empty if there is none.
    pub fn in_span(buckets: &[Self], span: TimeRange) -> Self {
        Self::ending_in(buckets, span).first().cloned().unwrap_or(Self::EMPTY)
    }

    /// Sorts buckets by time and keeps the last-written version of each. They must be in the order of writing.
    pub fn sort_and_dedup(buckets: &mut Vec<Self>, step: Step) {
        let index = |bucket: &Self| step.index(bucket.end_ms());
        buckets.sort_by_key(index);
        buckets.dedup_by(|later, kept| {
            let same_bucket = index(later) == index(kept);
            if same_bucket {
                std::mem::swap(kept, later);
            }
            same_bucket
        });
    }

    /// Lays buckets over a list of older ones. Both lists are in order, and the first stays so.
    pub fn overlay(buckets: &mut Vec<Self>, newer: &[Self], step: Step) {
        let Some(first) = newer.first() else { return };
        let start_ms = step.span_at(first.end_ms()).start_ms;
        let mut tail = buckets.split_off(buckets.partition_point(|bucket| bucket.end_ms() < start_ms));
        if tail.is_empty() {
            return buckets.extend_from_slice(newer);
        }
        tail.extend_from_slice(newer);
        Self::sort_and_dedup(&mut tail, step);
        buckets.append(&mut tail);
    }

    /// Whether both aggregates are equal, bit for bit. `min_gap_ms` is only a bound, and is left out.
    pub fn same_as(&self, other: &Self) -> bool {
        let key = |b: &Self| {
            (b.count, b.resets, b.first, b.last, b.stale_ms, [b.sum, b.min, b.max, b.reset_loss].map(f64::to_bits))
        };
        key(self) == key(other) && self.histograms == other.histograms
    }
}

/// Adds `value` to `sum`, and the rounding error of that addition to `error` (Knuth's two-sum).
fn add_compensated(sum: &mut f64, error: &mut f64, value: f64) {
    let total = *sum + value;
    let taken = total - *sum;
    *error += (*sum - (total - taken)) + (value - taken);
    *sum = total;
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const STALE: f64 = Sample::stale(0).value;

    fn of(values: &[f64]) -> Bucket {
        Bucket::of_columns(&Vec::from_iter((0..values.len() as i64).map(|i| 10 * i)), values)
    }

    #[test]
    fn a_bucket_records_a_reset_and_a_closing_stale_marker() {
        let bucket = of(&[5.0, 9.0, STALE, 2.0, 4.0, STALE]);
        assert_eq!((bucket.count, bucket.sum, bucket.min, bucket.max), (4, 20.0, 2.0, 9.0));
        assert_eq!((bucket.first, bucket.last), (Sample::new(0, 5.0), Sample::new(40, 4.0)));
        assert_eq!((bucket.resets, bucket.reset_loss, bucket.stale_ms, bucket.min_gap_ms), (1, 9.0, Some(50), 10));
    }

    #[test]
    fn nan_spoils_the_sum_but_not_the_extremes() {
        let bucket = of(&[f64::NAN, 3.0, f64::NAN, f64::INFINITY]);
        assert!(bucket.sum.is_nan());
        assert_eq!((bucket.min, bucket.max), (3.0, f64::INFINITY));
        assert_eq!(of(&[1.0, f64::INFINITY, 1.0]).sum, f64::INFINITY);
    }

    #[test]
    fn the_fast_path_for_constants_agrees_with_the_general_path() {
        for values in [[0.1; 3], [-0.0; 3], [f64::MAX; 3], [1.0, 2.0, 1.0]] {
            let quick = of(&values);
            let general = of(&[&values[..], &[STALE]].concat());
            assert_eq!(format!("{quick:?}"), format!("{:?}", Bucket { stale_ms: None, ..general }));
        }
    }

    #[test]
    fn a_buckets_sum_keeps_small_terms_beside_large_ones() {
        assert_eq!(of(&[1e100, 1.0, -1e100]).sum, 1.0);
    }

    proptest! {
        #[test]
        fn joining_two_runs_gives_the_whole(
            values in prop::collection::vec(prop_oneof![4 => (-9..9).prop_map(f64::from), 1 => Just(STALE)], 0..12),
            cut in 0..12usize,
        ) {
            let times = Vec::from_iter((0..values.len() as i64).map(|i| i * i));
            let cut = cut.min(values.len());
            let parts = [0..cut, cut..values.len()].map(|part| Bucket::of_columns(&times[part.clone()], &values[part]));
            let joined = Bucket::joined(&parts);
            let whole = Bucket::of_columns(&times, &values);
            prop_assert!(joined.same_as(&whole) && joined.min_gap_ms == whole.min_gap_ms, "{joined:?} {whole:?}");
        }
    }
}
