//! Evaluates the range functions that need only each window's aggregate, which the planner takes from the rollups.

use super::summary::{self, Formula};
use super::{Extended, RangeFn, Windows};
use crate::model::{Bucket, TierId, TierSteps, TimeRange};
use crate::promql::Result;
use crate::promql::annotations::{Annotation, SeriesAnnotations};
use crate::promql::column::{ABSENT, Column, StepValue};
use crate::promql::scan::SeriesScan;
use crate::promql::syntax::RangeFnKind::{self, *};
use crate::store::Planner;

/// A window whose edges cut buckets costs about as much as the raw samples of this many of the finest buckets.
const RAGGED_COST_BUCKETS: i64 = 6;
/// A page in memory holds the samples of about this many of the finest buckets. Its rollups have to be computed from
/// all those samples.
const UNFLUSHED_BUCKETS: i64 = 72;
/// The budget is charged after this many windows: some tens of microseconds, unless they have to be read from disk.
const WINDOWS_PER_CHARGE: usize = 256;

/// The function whose formula computes `range_fn` from an aggregate, if there is one.
fn function_of(range_fn: &RangeFn) -> Option<RangeFnKind> {
    match *range_fn {
        RangeFn::Latest => Some(Last),
        RangeFn::LatestTime => Some(TimeOfLast),
        RangeFn::Function { function, .. } | RangeFn::Extended(Extended { function, .. }) => {
            let follows = matches!(function, Rate | Increase | Delta | Resets | Min | Max | Sum | Count | Avg)
                || matches!(function, First | TimeOfFirst);
            (follows || needs_only_last(function)).then_some(function)
        }
    }
}

fn needs_only_last(function: RangeFnKind) -> bool {
    matches!(function, Last | Present | TimeOfLast)
}

/// The coarsest tier in which every window ends where a bucket does.
fn aligned_tier(steps: &TierSteps, windows: Windows) -> TierId {
    steps.coarsest_while(|step| windows.ends.start_ms % step.ms() == 0 && windows.ends.step_ms % step.ms() == 0)
}

/// Whether to evaluate `range_fn` from aggregates. They must suffice for the function, and either be quicker than the
/// raw samples or be all that is left of some samples.
pub fn are_better(planner: &mut Planner<'_>, range_fn: &RangeFn, windows: Windows) -> Result<bool> {
    let Some(function) = function_of(range_fn) else { return Ok(false) };
    let Some(finest) = planner.steps().first() else { return Ok(false) };
    if !planner.has_all_samples() {
        return Ok(true);
    }
    let steps = planner.steps();
    let hull = windows.hull();
    let length_ms = hull.end_ms - hull.start_ms + 1;
    let count = if windows.ends.step_ms == 0 { 1 } else { windows.ends.len as i64 };
    let is_quicker = |tier: TierId| {
        let step_ms = steps.step(tier).ms();
        let window_cost = if aligned_tier(steps, windows) < tier { RAGGED_COST_BUCKETS } else { 1 };
        length_ms / step_ms >= (count * window_cost - 1).max(1)
            && (windows.range_ms >= step_ms || needs_only_last(function))
    };
    // The last condition takes a lookup, which the others spare short queries.
    Ok(is_quicker(TierId::RAW.coarser())
        && (length_ms / finest.ms() > UNFLUSHED_BUCKETS || !planner.has_unflushed())
        && is_quicker(planner.first_stored_tier().map_err(crate::error::Error::from)?))
}

/// Applies `range_fn` to each window's aggregate. `None` if some aggregate is not enough, and the samples must be read.
pub fn evaluate(
    scan: &mut SeriesScan<'_>,
    range_fn: &RangeFn,
    windows: Windows,
    annotations: &mut SeriesAnnotations,
) -> Result<Option<Column>> {
    let Some(function) = function_of(range_fn) else { return Ok(None) };
    if let RangeFn::Extended(extended) = range_fn {
        return extended.of_buckets(scan, windows);
    }
    let tier = aligned_tier(scan.planner.steps(), windows);
    let heeds_stale_markers = !matches!(range_fn, RangeFn::Function { .. });
    let mut out = Column::from(Vec::with_capacity(windows.ends.len));
    let mut lease = scan.context.memory.lease(0)?;
    let mut formula = Formula::new(function);
    for step in 0..windows.ends.len {
        if step > 0 && windows.ends.step_ms == 0 {
            out.push(out.get(0));
            continue;
        }
        let window = windows.at(step);
        let aggregate = if needs_only_last(function) {
            scan.planner.latest(window, tier, heeds_stale_markers)
        } else {
            scan.planner.aggregate(window)
        };
        // The aggregate is borrowed in place, since moving it would cost as much as computing it.
        let Ok(aggregate) = &aggregate else { return aggregate.map(|_| None) };
        let bucket = &aggregate.bucket;
        scan.is_exact &= aggregate.is_exact;
        if matches!(function, Sum | Avg) && (bucket.histograms.is_some() || has_overflowed(bucket)) {
            return Ok(None);
        } else if heeds_stale_markers && bucket.stale_ms.is_some() {
            out.floats.push(ABSENT);
        } else if let Some(run) = &bucket.histograms {
            let is_approximate = matches!(function, Rate | Increase) && !run.increase_is_exact();
            let needs_samples = (function == Resets && bucket.count > 0) || summary::needs_samples(function, run);
            if needs_samples || (is_approximate && scan.planner.has_all_samples()) {
                return Ok(None);
            }
            scan.is_exact &= !is_approximate;
            out.push(with_histograms(range_fn, function, bucket, window, annotations));
            lease.grow(out.histogram(step).map_or(0, |histogram| histogram.size()))?;
        } else {
            out.floats.push(formula.apply(bucket, window));
        }
        if (step + 1) % WINDOWS_PER_CHARGE == 0 {
            scan.charge()?;
        }
    }
    Ok(Some(out))
}

/// Whether a sum of finite numbers may have overflowed on the way, though the mean or even the sum fits a float.
fn has_overflowed(bucket: &Bucket) -> bool {
    let largest = bucket.max.max(-bucket.min);
    !bucket.sum.is_finite() && largest.is_finite() && (largest * bucket.count as f64).is_infinite()
}

/// The result for a window that holds histograms.
fn with_histograms(
    range_fn: &RangeFn,
    function: RangeFnKind,
    bucket: &Bucket,
    window: TimeRange,
    annotations: &mut SeriesAnnotations,
) -> Option<StepValue> {
    match function {
        Resets => bucket.histograms.as_ref().map(|run| StepValue::Float(run.resets as f64)),
        Min | Max if bucket.count > 0 => {
            annotations.add(Annotation::HistogramsInRange);
            Some(StepValue::Float(Formula::new(function).apply(bucket, window)))
        }
        Min | Max => None,
        _ => summary::of_any(range_fn, bucket, window, annotations),
    }
}
