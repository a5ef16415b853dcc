//! Formulas that need only a window's aggregate, whether it was made from raw samples or from rollups.

use super::RangeFn;
use crate::model::histogram::{FloatHistogram, HistogramRun, Incompatible};
use crate::model::{Bucket, TimeRange};
use crate::promql::annotations::{Annotation, SeriesAnnotations};
use crate::promql::column::{ABSENT, StepValue, is_present};
use crate::promql::histograms;
use crate::promql::syntax::RangeFnKind::{self, *};

/// A series is taken to have begun or ended within a window if its samples stay this many intervals away from the
/// window's edge.
const GAP_INTERVALS: f64 = 1.1;

/// A function's formula, for windows of floats.
pub struct Formula {
    function: RangeFnKind,
    /// The previous window's extrapolation. With regular scrapes the next window has the same, which saves most of the
    /// divisions.
    extrapolation: Option<Extrapolation>,
}

impl Formula {
    pub fn new(function: RangeFnKind) -> Self {
        Self { function, extrapolation: None }
    }

    /// The result, or [`ABSENT`]. Each function looks only at `count` and the fields that it needs.
    #[inline(always)]
    pub fn apply(&mut self, bucket: &Bucket, window: TimeRange) -> f64 {
        let &Bucket { count, first, last, .. } = bucket;
        let function = self.function;
        match function {
            _ if count == 0 => ABSENT,
            Rate | Increase | Delta => self.change(bucket, window),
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

    /// `apply` for `rate`, `increase` and `delta`.
    #[inline(always)]
    pub fn change(&mut self, bucket: &Bucket, window: TimeRange) -> f64 {
        let &Bucket { count, first, last, reset_loss, .. } = bucket;
        let is_counter = self.function != Delta;
        let change = last.value - first.value + if is_counter { reset_loss } else { 0.0 };
        if count < 2 || change == 0.0 {
            return if count < 2 { ABSENT } else { change };
        }
        let layout = SampleLayout::of(window, TimeRange::new(first.time_ms, last.time_ms), count);
        let extrapolation = match &mut self.extrapolation {
            Some(known) if known.layout == layout => known,
            other => other.insert(Extrapolation::new(self.function, layout)),
        };
        // A counter is not extrapolated back to below zero. Most are so far from zero that the test needs no division.
        let Extrapolation { sampled, before, factor, .. } = *extrapolation;
        if is_counter && change > 0.0 && first.value >= 0.0 && first.value * sampled < 2.0 * change * before {
            return change * extrapolation.factor_from(before.min(sampled * (first.value / change)));
        }
        change * factor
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
        _ => {
            Some(Formula::new(function).apply(bucket, window)).filter(|&value| is_present(value)).map(StepValue::Float)
        }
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
    let extrapolation = Extrapolation::new(function, SampleLayout::of(window, span, run.count));
    let Extrapolation { mut before, sampled, .. } = extrapolation;
    // As for floats, a counter is not extrapolated back to below zero.
    if function != Delta && change.count > 0.0 && run.first.value.count() >= 0.0 {
        before = before.min(sampled * (run.first.value.count() / change.count));
    }
    change.is_gauge = true;
    change.compact();
    change.multiply(extrapolation.factor_from(before));
    Some(change)
}

/// Where the samples lie in a window.
#[derive(Clone, Copy, PartialEq, Eq)]
struct SampleLayout {
    count: u64,
    before_ms: i64,
    sampled_ms: i64,
    after_ms: i64,
}

impl SampleLayout {
    #[inline(always)]
    fn of(window: TimeRange, span: TimeRange, count: u64) -> Self {
        let before_ms = span.start_ms - (window.start_ms - 1);
        let after_ms = window.end_ms - span.end_ms;
        Self { count, before_ms, sampled_ms: span.end_ms - span.start_ms, after_ms }
    }
}

/// How the change from a window's first sample to its last is extrapolated to the window's edges. Times are in seconds.
struct Extrapolation {
    layout: SampleLayout,
    before: f64,
    sampled: f64,
    after: f64,
    /// The window's length for `rate`, and else 1.
    divisor: f64,
    /// The factor that turns the change into the result.
    factor: f64,
}

impl Extrapolation {
    #[inline(always)]
    fn new(function: RangeFnKind, layout: SampleLayout) -> Self {
        let SampleLayout { count, before_ms, sampled_ms, after_ms } = layout;
        let [before, sampled, after, length] =
            [before_ms, sampled_ms, after_ms, before_ms + sampled_ms + after_ms].map(|ms| ms as f64 / 1000.0);
        let interval = sampled / (count - 1) as f64;
        let [before, after] =
            [before, after].map(|gap| if gap >= interval * GAP_INTERVALS { interval / 2.0 } else { gap });
        let divisor = if function == Rate { length } else { 1.0 };
        let unfinished = Self { layout, before, sampled, after, divisor, factor: 0.0 };
        Self { factor: unfinished.factor_from(before), ..unfinished }
    }

    /// The factor for extrapolating only `before` seconds back from the first sample.
    #[inline(always)]
    fn factor_from(&self, before: f64) -> f64 {
        (self.sampled + before + self.after) / self.sampled / self.divisor
    }
}
