//! The synthetic samples of one kind in a bucket: floats or histograms. Their values are computed at first use.

use std::cell::OnceCell;
use std::ops::Range;
use std::sync::Arc;

use super::SeriesKind;
use super::facts::FloatFacts;
use super::floats::{self, SyntheticFloats};
use super::histograms::{HistogramFacts, SyntheticHistograms};
use super::times::SyntheticTimes;
use crate::model::{Bucket, Sample, Samples, TimeRange};

/// The most floats that a bucket gives: a day of samples at ten a second, and 16 MiB.
const MAX_FLOATS: usize = 1 << 20;
/// The most histograms that a bucket gives: a day of scrapes at 15 seconds fits almost three times.
const MAX_HISTOGRAMS: usize = 1 << 14;
/// The ratios of mean gap to least gap that indicate missed scrapes. A lower ratio is jitter. A higher one is no
/// evidence, since the least gap is that of a whole page.
const MISSED_SCRAPES: Range<f64> = 1.02..8.0;

/// The times and values of one kind of sample in a bucket, by position from 0.
pub struct SyntheticColumn {
    times: SyntheticTimes,
    /// Whether the last sample is a real one. If not, a finer tier has the samples that follow.
    has_real_end: bool,
    values: ColumnValues,
}

/// A column's constraints, and the values that are lazily computed from them.
enum ColumnValues {
    Floats(FloatFacts, SeriesKind, OnceCell<SyntheticFloats>),
    Histograms(HistogramFacts, OnceCell<SyntheticHistograms>),
}

impl SyntheticColumn {
    /// The floats of `bucket` that `tail` lacks, if any. They lie no later than `border_ms`.
    pub(super) fn of_floats(bucket: &Bucket, tail: &Bucket, border_ms: i64, kind: SeriesKind) -> Option<Self> {
        let next_ms = (tail.count > 0).then_some(tail.first.time_ms);
        let missing = bucket.count.checked_sub(tail.count)?.min(MAX_FLOATS as u64) as usize;
        let mut times = times(TimeRange::new(bucket.first.time_ms, bucket.last.time_ms), missing, next_ms, border_ms)?;
        let facts = FloatFacts::new(bucket, tail).cut_down_to(times.count() + usize::from(next_ms.is_some()));
        // Missed scrapes move a counter's sum as a changing rate would. Uneven times then keep the rate steady.
        let stretch = times.mean_gap_ms() as f64 / f64::from(bucket.min_gap_ms);
        let mut values = OnceCell::new();
        if MISSED_SCRAPES.contains(&stretch)
            && next_ms.is_none()
            && kind != SeriesKind::Gauge
            && floats::single_jump(&facts, kind).is_none()
            && let Some(ramp) = floats::rise(&facts).and_then(|ramp| ramp.no_flatter_than(1.0 / stretch))
            && let Some((knee_at, share)) = ramp.knee()
        {
            times = times.bent(knee_at, share, bucket.min_gap_ms.into());
            values = SyntheticFloats::along(ramp, &facts, kind).into();
        }
        Some(Self { times, has_real_end: next_ms.is_none(), values: ColumnValues::Floats(facts, kind, values) })
    }

    /// As `of_floats`.
    pub(super) fn of_histograms(bucket: &Bucket, tail: &Bucket, border_ms: i64) -> Option<Self> {
        let whole = bucket.histograms.as_ref()?;
        let tail = tail.histograms.as_ref();
        let next_ms = tail.map(|tail| tail.first.time_ms);
        let missing = whole.count.checked_sub(tail.map_or(0, |tail| tail.count))?.min(MAX_HISTOGRAMS as u64) as usize;
        let times = times(TimeRange::new(whole.first.time_ms, whole.last.time_ms), missing, next_ms, border_ms)?;
        let facts = HistogramFacts::new(whole, tail, times.count() + usize::from(next_ms.is_some()));
        Some(Self { times, has_real_end: next_ms.is_none(), values: ColumnValues::Histograms(facts, OnceCell::new()) })
    }

    pub fn times(&self) -> &SyntheticTimes {
        &self.times
    }

    /// The positions of the real samples.
    pub(super) fn real_positions(&self) -> impl Iterator<Item = usize> {
        let last = self.times.count() - 1;
        std::iter::once(0).chain((self.has_real_end && last > 0).then_some(last))
    }

    /// The float at a position, or a histogram's sum.
    #[inline]
    fn value(&self, at: usize) -> f64 {
        match &self.values {
            ColumnValues::Floats(facts, ..) if at == 0 => facts.first,
            ColumnValues::Floats(facts, ..) if at + 1 == facts.count => facts.last,
            ColumnValues::Floats(facts, kind, values) => {
                values.get_or_init(|| SyntheticFloats::new(facts, *kind)).value(at)
            }
            ColumnValues::Histograms(facts, values) => {
                values.get_or_init(|| SyntheticHistograms::new(facts)).value(at).sum()
            }
        }
    }

    /// Appends the sample at a position.
    #[inline]
    pub fn put(&self, at: usize, out: &mut Samples) {
        self.put_at(at, self.times.time_ms(at), out);
    }

    /// Appends the samples at these positions.
    pub fn put_all(&self, positions: Range<usize>, out: &mut Samples) {
        let ColumnValues::Floats(facts, kind, values) = &self.values else {
            return positions.for_each(|at| self.put(at, out));
        };
        if positions.len() <= 2 || !out.histograms.is_empty() {
            return positions.for_each(|at| self.put(at, out));
        }
        let start = out.len();
        self.times.put(positions.clone(), &mut out.times);
        values.get_or_init(|| SyntheticFloats::new(facts, *kind)).put(positions.clone(), &mut out.values);
        out.values[start] = self.value(positions.start);
        out.values[start + positions.len() - 1] = self.value(positions.end - 1);
    }

    /// As `put`, with another time.
    #[inline]
    pub(super) fn put_at(&self, at: usize, time_ms: i64, out: &mut Samples) {
        match &self.values {
            ColumnValues::Floats(..) => out.push(Sample::new(time_ms, self.value(at))),
            ColumnValues::Histograms(facts, _) if at == 0 => out.push_histogram(time_ms, facts.first.clone()),
            ColumnValues::Histograms(facts, _) if at + 1 == facts.count => {
                out.push_histogram(time_ms, facts.last.clone())
            }
            ColumnValues::Histograms(facts, values) => {
                out.push_histogram(time_ms, values.get_or_init(|| SyntheticHistograms::new(facts)).value(at));
            }
        }
    }

    /// The aggregate of the samples at these positions.
    pub(super) fn aggregate(&self, positions: Range<usize>) -> Bucket {
        let time_ms = |at| self.times.time_ms(at);
        match &self.values {
            _ if positions.is_empty() => Bucket::EMPTY,
            ColumnValues::Floats(..) if positions.len() == 1 => {
                Bucket::of_sample(Sample::new(time_ms(positions.start), self.value(positions.start)))
            }
            ColumnValues::Floats(facts, kind, values) => {
                values.get_or_init(|| SyntheticFloats::new(facts, *kind)).aggregate(positions, time_ms)
            }
            ColumnValues::Histograms(facts, values) => {
                let run = values.get_or_init(|| SyntheticHistograms::new(facts)).aggregate(positions, time_ms);
                Bucket { histograms: run.map(Arc::new), min_gap_ms: 0, ..Bucket::EMPTY }
            }
        }
    }
}

/// The times of `count` samples from the start of `span` on. They fill the span, unless a real sample at `next_ms`
/// follows them: then they stop one gap short of that sample, and at `border_ms` at the latest.
fn times(span: TimeRange, count: usize, next_ms: Option<i64>, border_ms: i64) -> Option<SyntheticTimes> {
    let span = match next_ms {
        Some(next_ms) if count > 0 && span.after(span.start_ms).contains(next_ms) => {
            let with_next = SyntheticTimes::new(span.until(next_ms), count + 1);
            span.until(with_next.time_ms(with_next.count() - 2).min(border_ms))
        }
        Some(_) => return None,
        None => span,
    };
    (count > 0 && !span.is_empty()).then(|| SyntheticTimes::new(span, count))
}
