//! Virtual buckets: those that a rollup tier leaves out, because readers can fold them from the raw tier.
//!
//! A bucket of few samples costs about as much as the samples, and is hardly quicker to read. So after its
//! [`View::virtual_after_ms`](super::tier::View) a tier may lack any bucket. The coarsest tier leaves nothing out.
//!
//! Two invariants make that safe:
//!
//! 1. A bucket that a tier does store is up to date. Only a bucket that has never been stored is left out.
//! 2. Before raw samples are freed, their virtual buckets are *materialized*: written to their tiers.

use super::retention::FilterSet;
use super::stored::Stored;
use crate::io::Result;
use crate::model::{Bucket, Samples, SeriesId, Step, TierId, TimeRange};

/// The most samples in a bucket that is left out. Such a bucket adds a quarter or more to the size of its samples.
const MAX_VIRTUAL_SAMPLES: u64 = 32;
/// Gaps with at most this many stored buckets between them are read together.
const MAX_BRIDGED_BUCKETS: usize = 64;

/// Raw samples that are about to be freed: those of one series up to a time.
#[derive(Clone, Copy)]
pub struct Expiring {
    pub series: SeriesId,
    /// The retention filters that select the series.
    pub filters: FilterSet,
    pub until_ms: i64,
}

/// The buckets of one series and tier that a write may leave out.
pub struct Omission {
    step: Step,
    after_ms: i64,
    /// The spans of the tier's pages, in which any bucket may be stored.
    stored_spans: Vec<TimeRange>,
}

impl Omission {
    /// For a write that changes buckets within `range`, and may leave out those after `after_ms`.
    pub fn new(stored: &mut Stored<'_>, tier: TierId, range: TimeRange, after_ms: i64) -> Result<Self> {
        let step = stored.steps.step(tier);
        let mut stored_spans = Vec::new();
        stored.page_ranges(tier, step.widen(range), |page| stored_spans.push(step.widen(page)))?;
        Ok(Self { step, after_ms, stored_spans })
    }

    /// Whether every bucket that overlaps `range` may be left out.
    pub fn covers(&self, range: TimeRange) -> bool {
        let spans = self.step.widen(range);
        spans.start_ms > self.after_ms && !self.stored_spans.iter().any(|stored| stored.overlaps(spans))
    }

    /// Removes the buckets that may be left out.
    pub fn apply(&self, buckets: &mut Vec<Bucket>) {
        buckets.retain(|bucket| !self.covers(TimeRange::at(bucket.end_ms())));
    }
}

/// Whether these sorted samples are so far apart, or so few, that their buckets should be virtual.
pub fn are_sparse(samples: &Samples, step: Step) -> bool {
    let times = &samples.times;
    let reach = MAX_VIRTUAL_SAMPLES as usize;
    if times.len() <= reach {
        return !times.is_empty();
    }
    // One of the three stretches may lie across an outage.
    let starts = [0, 1, 2].map(|nth| nth * (times.len() - 1 - reach) / 2);
    starts.into_iter().filter(|&at| times[at + reach].abs_diff(times[at]) >= step.ms() as u64).count() >= 2
}

/// Whether most of these buckets have so few samples that they should be virtual.
pub fn are_small(buckets: &[Bucket]) -> bool {
    2 * buckets.iter().filter(|bucket| bucket.measurements() <= MAX_VIRTUAL_SAMPLES).count() > buckets.len()
}

/// Stretches that cover all spans of `range` without one of the `stored` buckets. `range` is whole buckets.
pub fn gaps(step: Step, range: TimeRange, stored: &[Bucket]) -> Vec<TimeRange> {
    let mut gaps = Vec::<TimeRange>::new();
    let mut rest = range;
    let mut bridged = 0;
    let mut add = |gap: TimeRange, bridged: &mut usize| {
        match gaps.last_mut() {
            _ if gap.is_empty() => return,
            Some(last) if *bridged <= MAX_BRIDGED_BUCKETS => last.end_ms = gap.end_ms,
            _ => gaps.push(gap),
        }
        *bridged = 0;
    };
    for bucket in Bucket::ending_in(stored, range) {
        let span = step.span_at(bucket.end_ms());
        add(rest.before(span.start_ms), &mut bridged);
        rest = rest.after(span.end_ms);
        bridged += 1;
    }
    add(rest, &mut bridged);
    gaps
}

/// The buckets of the shown samples of a gap, except those that are `stored`.
pub fn fold(samples: &Samples, step: Step, stored: &[Bucket]) -> Vec<Bucket> {
    let stored = Bucket::ending_in(stored, step.widen(samples.range()));
    let is_virtual =
        |bucket: &Bucket| stored.is_empty() || Bucket::ending_in(stored, step.span_at(bucket.end_ms())).is_empty();
    Bucket::on_grid(samples, TimeRange::ALL, step).filter(is_virtual).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Sample;

    #[test]
    fn buckets_are_virtual_from_a_scrape_interval_of_ten_seconds() {
        let step = Step::from_ms(300_000).unwrap();
        let scrapes = |interval_ms: i64| Samples::from_iter((0..1000).map(|nth| Sample::new(nth * interval_ms, 1.0)));
        let intervals_ms = [1000, 5000, 10_000, 60_000];
        assert_eq!(intervals_ms.map(|ms| are_sparse(&scrapes(ms), step)), [false, false, true, true]);
        assert_eq!(intervals_ms.map(|ms| are_small(&fold(&scrapes(ms), step, &[]))), [false, false, true, true]);
    }

    #[test]
    fn gaps_cover_every_missing_bucket_and_skip_long_stored_stretches() {
        let step = Step::from_ms(10).unwrap();
        let stored = (3..=5).chain(7..=100).map(|index| Bucket::of_sample(Sample::new(10 * index - 2, 1.0)));
        let stored = Vec::from_iter(stored);
        assert_eq!(gaps(step, TimeRange::new(1, 1020), &stored), [TimeRange::new(1, 60), TimeRange::new(1001, 1020)]);
        assert_eq!(gaps(step, TimeRange::new(61, 1000), &stored), []);
    }
}
