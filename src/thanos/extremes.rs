//! Answers a request for minima or maxima from a rollup tier.
//!
//! A Querier names the aggregate that it would read, but not its function, its window or its steps. The same request
//! for maxima stands for `max_over_time(x[1h])` and for `max(x)`. So each bucket gives two points: its extreme at the
//! time of its first sample, and then its last sample. Both queries then have the raw samples' answer, provided that
//! their windows end and start on the buckets' borders.
//!
//! No other aggregate can be served so. Thanos counts the buckets in place of adding their counts, adds a sum once for
//! each step of a subquery, and takes `irate` from the same points as `rate`.

use super::proto::{Aggregate, SeriesRequest};
use crate::error::Error;
use crate::model::{Sample, Samples, Step, TimeRange};
use crate::remote_read::Read;
use crate::runtime::TierPoints;
use crate::store::ScopedSeries;

/// A Querier that downsamples by itself accepts buckets of its step divided by this number.
const BUCKETS_PER_STEP: i64 = 5;
/// The most buckets of one series: over a year of the default first tier, in 4 MiB.
const MAX_BUCKETS: i64 = 1 << 17;

/// The buckets in which a request can be answered.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Extremes {
    pub is_max: bool,
    step: Step,
    range: TimeRange,
    buckets: i64,
}

impl Extremes {
    /// Picks the coarsest tier that the request accepts, and on whose borders its range and its steps fall.
    pub fn plan(request: &SeriesRequest, steps: &[Step]) -> Option<Self> {
        let is_max = request.aggregates == [Aggregate::Max as i32];
        if !is_max && request.aggregates != [Aggregate::Min as i32] {
            return None;
        }
        // A window leaves out its start, so the range begins a millisecond after a border.
        let length_ms = request.end_ms.checked_sub(request.start_ms.checked_sub(1)?)?;
        let borders_ms = [request.end_ms, length_ms, request.max_resolution_ms.checked_mul(BUCKETS_PER_STEP)?];
        let fits = |step: &&Step| {
            step.ms() <= request.max_resolution_ms && borders_ms.iter().all(|time_ms| time_ms % step.ms() == 0)
        };
        let step = *steps.iter().rfind(fits)?;
        let (range, buckets) = (TimeRange::new(request.start_ms, request.end_ms), length_ms / step.ms());
        (1..=MAX_BUCKETS).contains(&buckets).then_some(Self { is_max, step, range, buckets })
    }

    /// Replaces `out` with the points of a series. False if the series needs its samples: it has histograms, its buckets
    /// are gone or damaged, or its samples are no more than the points would be.
    pub fn read(&self, read: &Read<'_>, series: &ScopedSeries, out: &mut Samples) -> Result<bool, Error> {
        // Two points for each bucket, in vectors that may double.
        let _points = read.budget.scratch(4 * size_of::<Sample>() * self.buckets as usize)?;
        let mut planner = read.scope.querier_of(series).planner(&series.stored, self.range, None);
        let whole = planner.aggregate(self.range)?;
        let mut is_served = whole.bucket.histograms.is_none() && whole.bucket.count > 2 * self.buckets as u64;
        let first = self.step.index(self.range.start_ms);
        let mut indexes = first..first + self.buckets;
        out.clear();
        while is_served && let Some(index) = indexes.next() {
            let aggregate = planner.aggregate(self.step.span(index))?;
            let bucket = &aggregate.bucket;
            is_served = aggregate.is_exact;
            if bucket.count > 1 {
                out.push(Sample::new(bucket.first.time_ms, if self.is_max { bucket.max } else { bucket.min }));
            }
            out.extend((bucket.count > 0).then_some(bucket.last).into_iter().chain(bucket.stale_ms.map(Sample::stale)));
        }
        read.budget.spend_points(planner.points_read(), &mut TierPoints::default())?;
        Ok(is_served && planner.take_damage().is_empty())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{HOUR_MS, MINUTE_MS};

    #[test]
    fn a_tier_is_used_only_if_the_range_and_the_steps_fall_on_its_borders() {
        let steps = [5 * MINUTE_MS, HOUR_MS].map(|ms| Step::from_ms(ms).unwrap());
        let minutes = |aggregate: Aggregate, start_ms, end_ms, max_resolution_ms| {
            let aggregates = vec![aggregate as i32];
            let request = SeriesRequest { start_ms, end_ms, max_resolution_ms, aggregates, ..Default::default() };
            Extremes::plan(&request, &steps).map(|plan| plan.step.ms() / MINUTE_MS)
        };
        assert_eq!(minutes(Aggregate::Max, 1, 9 * HOUR_MS, HOUR_MS), Some(60));
        assert_eq!(minutes(Aggregate::Min, 1, 9 * HOUR_MS, 12 * MINUTE_MS), Some(5));
        assert_eq!(minutes(Aggregate::Max, 1 - 5 * MINUTE_MS, 9 * HOUR_MS, HOUR_MS), Some(5));
        for (start_ms, end_ms, resolution_ms) in [
            (0, 9 * HOUR_MS, HOUR_MS),
            (2, 9 * HOUR_MS + 1, HOUR_MS),
            (1, 9 * HOUR_MS, 4 * MINUTE_MS),
            (1, 9 * HOUR_MS, 6 * MINUTE_MS + 200),
            (1, -HOUR_MS, HOUR_MS),
            (1, HOUR_MS << 20, HOUR_MS),
            (i64::MIN, i64::MAX, i64::MAX),
        ] {
            assert_eq!(minutes(Aggregate::Max, start_ms, end_ms, resolution_ms), None, "{start_ms} {end_ms}");
        }
        assert_eq!(minutes(Aggregate::Sum, 1, 9 * HOUR_MS, HOUR_MS), None);
    }
}
