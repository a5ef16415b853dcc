//! Formulas that need only a window's aggregate, whether it was made from raw samples or from rollups.

use super::RangeFn;
use super::rates::{self, SampleLayout};
use crate::model::histogram::{FloatHistogram, HistogramRun, Incompatible};
use crate::model::{Bucket, TimeRange};
use crate::promql::annotations::{Annotation, SeriesAnnotations};
use crate::promql::column::{ABSENT, StepValue, is_present};
use crate::promql::histograms;
use crate::promql::syntax::RangeFnKind::{self, *};

/// The result for a window of floats, or [`ABSENT`]. Each function looks only at `count` and the fields that it needs.
#[inline(always)]
pub fn of_floats(function: RangeFnKind, bucket: &Bucket, window: TimeRange) -> f64 {
    let &Bucket { count, first, last, .. } = bucket;
    match function {
        _ if count == 0 => ABSENT,
        Rate | Increase | Delta => rates::of_bucket(function, bucket, window),
        Resets => bucket.resets as f64,
        Min => bucket.min,
        Max => bucket.max,
        Sum => bucket.sum,
        Avg => bucket.sum / count as f64,
        Count => count as f64,
        First => first.value,
        Last => last.value,
        Present => 1.0,
        TimeOfFirst => first.time_ms as f64 / 1000.0,
        TimeOfLast => last.time_ms as f64 / 1000.0,
        _ => unreachable!("{function:?} needs more than an aggregate"),
    }
}

/// Whether [`of_any`] can answer for windows that hold histograms.
pub fn covers_histograms(range_fn: &RangeFn) -> bool {
    match range_fn {
        RangeFn::Latest | RangeFn::LatestTime => true,
        RangeFn::Function { function, .. } => {
            matches!(function, Rate | Increase | Delta | Count | First | Last | Present | TimeOfFirst | TimeOfLast)
        }
        RangeFn::Extended(_) => false,
    }
}

/// The result for a window of floats, or for any window if `range_fn` [`covers_histograms`].
pub fn of_any(
    range_fn: &RangeFn,
    bucket: &Bucket,
    window: TimeRange,
    annotations: &mut SeriesAnnotations,
) -> Option<StepValue> {
    let function = match range_fn {
        RangeFn::Function { function, .. } => *function,
        RangeFn::Extended(extended) => extended.function,
        _ if bucket.stale_ms.is_some() => return None,
        RangeFn::Latest => Last,
        RangeFn::LatestTime => TimeOfLast,
    };
    match (function, &bucket.histograms) {
        (Rate | Increase | Delta, Some(_)) if bucket.count > 0 => {
            annotations.add(Annotation::MixedKinds);
            None
        }
        (Rate | Increase | Delta, Some(run)) => {
            change_of_histograms(function, run, window, annotations).map(StepValue::from)
        }
        (Count, Some(_)) => Some(StepValue::Float(bucket.measurements() as f64)),
        (Present, Some(_)) => Some(StepValue::Float(1.0)),
        (TimeOfFirst, Some(_)) => Some(StepValue::Float(bucket.measured().start_ms as f64 / 1000.0)),
        (First, Some(run)) if run.first.time_ms == bucket.measured().start_ms => {
            Some(run.first.value.to_float().into())
        }
        (TimeOfLast, Some(_)) => Some(StepValue::Float(bucket.measured().end_ms as f64 / 1000.0)),
        (Last, _) if let Some(last) = bucket.closing_histogram() => Some(last.value.to_float().into()),
        _ => Some(of_floats(function, bucket, window)).filter(|&value| is_present(value)).map(StepValue::Float),
    }
}

/// Whether `function` needs more of a window's histograms than their aggregate, as their custom bounds differ.
pub fn needs_samples(function: RangeFnKind, run: &HistogramRun) -> bool {
    match function {
        Rate | Increase => run.changes_bounds(),
        Resets => run.changes_bounds() || run.traits.clash.is_some(),
        _ => false,
    }
}

fn change_of_histograms(
    function: RangeFnKind,
    run: &HistogramRun,
    window: TimeRange,
    annotations: &mut SeriesAnnotations,
) -> Option<FloatHistogram> {
    if run.count < 2 {
        return None;
    }
    let change = if function == Delta {
        let mut change = run.last.value.to_float();
        change.reduce_schema(run.first.value.layout().schema);
        histograms::subtract(&mut change, &run.first.value.to_float(), annotations).map(|()| change)
    } else {
        run.increase()
    };
    extrapolated(function, change, run, window, annotations)
}

/// The result of `rate`, `increase` or `delta`, from the change between the first and the last histogram of `run`.
pub fn extrapolated(
    function: RangeFnKind,
    change: Result<FloatHistogram, Incompatible>,
    run: &HistogramRun,
    window: TimeRange,
    annotations: &mut SeriesAnnotations,
) -> Option<FloatHistogram> {
    if function != Delta && run.traits.has_gauge {
        annotations.add(Annotation::NotCounter);
    }
    let mut change = change.map_err(|_| annotations.add(Annotation::MixedSchemas)).ok()?;
    if function == Delta && !(run.first.value.is_gauge() && run.last.value.is_gauge()) {
        annotations.add(Annotation::NotGauge);
    }
    let span = TimeRange::new(run.first.time_ms, run.last.time_ms);
    let factor = SampleLayout::of(window, span, run.count).factor(function, run.first.value.count(), change.count);
    change.is_gauge = true;
    change.compact();
    change.multiply(factor);
    Some(change)
}
