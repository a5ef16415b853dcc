//! Evaluates the range functions that need only each window's aggregate, which the planner takes from the rollups.

use super::{Extended, RangeFn, Windows, constant, floats, samples, summary};
use crate::model::{Bucket, TierId, TimeRange};
use crate::promql::Result;
use crate::promql::annotations::{Annotation, SeriesAnnotations};
use crate::promql::column::{ABSENT, Column, StepValue};
use crate::promql::scan::SeriesScan;
use crate::promql::syntax::RangeFnKind::{self, *};
use crate::store::SampleSpan;

/// The budget is charged after this many windows: some tens of microseconds, unless they have to be read from disk.
const WINDOWS_PER_CHARGE: usize = 256;

/// What a function needs of a window, where buckets can give that.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Need {
    Aggregate,
    Last,
    LastTwo,
    /// All samples, unless the aggregate shows that they are equal.
    Constants,
}

impl Need {
    pub fn of(range_fn: &RangeFn) -> Option<Self> {
        let is_plain = !matches!(range_fn, RangeFn::Extended(_));
        match function_of(range_fn) {
            Rate | Increase | Delta | Resets | Min | Max | Sum | Count | Avg | First | TimeOfFirst => {
                Some(Self::Aggregate)
            }
            Last | Present | TimeOfLast => Some(Self::Last),
            Irate | Idelta if is_plain => Some(Self::LastTwo),
            Changes | Deriv | Stddev | Stdvar | Mad if is_plain => Some(Self::Constants),
            _ => None,
        }
    }

    /// Whether only the end of a window matters.
    pub fn is_of_end(self) -> bool {
        matches!(self, Self::Last | Self::LastTwo)
    }
}

/// The function whose formula computes `range_fn`.
fn function_of(range_fn: &RangeFn) -> RangeFnKind {
    match *range_fn {
        RangeFn::Latest => Last,
        RangeFn::LatestTime => TimeOfLast,
        RangeFn::Function { function, .. } | RangeFn::Extended(Extended { function, .. }) => function,
    }
}

/// Applies `range_fn` to each window's aggregate. `None` if some aggregate is not enough, and the samples must be read.
pub fn evaluate(
    scan: &mut SeriesScan<'_>,
    range_fn: &RangeFn,
    windows: Windows,
    annotations: &mut SeriesAnnotations,
) -> Result<Option<Column>> {
    match (range_fn, Need::of(range_fn)) {
        (_, None) => Ok(None),
        (RangeFn::Extended(extended), _) => extended.of_buckets(scan, windows),
        (_, Some(Need::LastTwo)) => of_last_two(scan, function_of(range_fn), windows),
        (_, Some(Need::Constants)) => of_constants(scan, range_fn, windows, annotations).map(Some),
        (_, Some(need)) => of_aggregates(scan, range_fn, need, windows, annotations),
    }
}

/// `irate` and `idelta`. `None` if a window ends with histograms.
fn of_last_two(scan: &mut SeriesScan<'_>, function: RangeFnKind, windows: Windows) -> Result<Option<Column>> {
    let tier = windows.aligned_tier(scan.planner.steps());
    // The extremes do not tell 0 from -0, and a step from the one to the other is -0.
    let is_minus_zero = |value: f64| value == 0.0 && value.is_sign_negative();
    let mut out = Vec::with_capacity(windows.ends.len);
    for step in 0..windows.distinct() {
        let window = windows.at(step);
        let mut latest = |range, tier| {
            let found = scan.planner.latest(range, tier, false);
            found.map(|found| {
                scan.note_window(window, found.is_exact);
                found.bucket
            })
        };
        let run = latest(window, tier)?;
        if run.histograms.is_some() {
            return Ok(None);
        } else if run.count == 0 {
            out.push(ABSENT);
        } else if constant::is_constant(&run) && window.contains(run.first.time_ms) && !is_minus_zero(run.last.value) {
            out.push(0.0);
        } else {
            let earlier = latest(window.before(run.last.time_ms), TierId::RAW)?;
            if earlier.histograms.is_some() {
                return Ok(None);
            }
            let (before, now) = (earlier.last, run.last);
            let change = || floats::last_change(function, before.value, now.value, now.time_ms - before.time_ms);
            out.push(if earlier.count == 0 { ABSENT } else { change() });
        }
        if (step + 1) % WINDOWS_PER_CHARGE == 0 {
            scan.charge()?;
        }
    }
    out.resize(windows.ends.len, out[0]);
    Ok(Some(out.into()))
}

/// A function without parameters that needs all samples. Those are read only for the windows that are not constant.
fn of_constants(
    scan: &mut SeriesScan<'_>,
    range_fn: &RangeFn,
    windows: Windows,
    annotations: &mut SeriesAnnotations,
) -> Result<Column> {
    let mut out = Vec::with_capacity(windows.ends.len);
    // Several runs of windows may lie in one piece, which is read and charged once.
    let mut last_piece: Option<SampleSpan> = None;
    let mut add_from_samples = |scan: &mut SeriesScan<'_>, out: &mut Vec<f64>, end: usize| -> Result<()> {
        if out.len() == end {
            return Ok(());
        }
        let context = scan.context;
        let mut read = |range: TimeRange| {
            let mut piece = match last_piece.take().filter(|piece| piece.range.contains(range.start_ms)) {
                Some(piece) => piece,
                None => scan.samples(range)?,
            };
            piece.range = piece.range.since(range.start_ms);
            Ok(last_piece.insert(piece).clone())
        };
        out.extend(samples::evaluate(context, range_fn, windows.part(out.len()..end), &mut read, annotations)?.floats);
        Ok(())
    };
    for step in 0..windows.distinct() {
        let aggregate = scan.planner.aggregate(windows.at(step))?;
        let known = match &aggregate.bucket {
            bucket if bucket.measurements() == 0 => Some(ABSENT),
            bucket => constant::result(range_fn, bucket.min).filter(|_| constant::is_constant(bucket)),
        };
        if let Some(result) = known {
            scan.note_window(windows.at(step), aggregate.is_exact);
            add_from_samples(scan, &mut out, step)?;
            out.push(result);
        }
        if (step + 1) % WINDOWS_PER_CHARGE == 0 {
            scan.charge()?;
        }
    }
    add_from_samples(scan, &mut out, windows.distinct())?;
    out.resize(windows.ends.len, out[0]);
    Ok(out.into())
}

fn of_aggregates(
    scan: &mut SeriesScan<'_>,
    range_fn: &RangeFn,
    need: Need,
    windows: Windows,
    annotations: &mut SeriesAnnotations,
) -> Result<Option<Column>> {
    let function = function_of(range_fn);
    let tier = windows.aligned_tier(scan.planner.steps());
    let heeds_stale_markers = !matches!(range_fn, RangeFn::Function { .. });
    let mut out = Column::from(Vec::with_capacity(windows.ends.len));
    let mut lease = scan.context.memory.lease(0)?;
    for step in 0..windows.ends.len {
        if step > 0 && windows.ends.step_ms == 0 {
            out.push(out.get(0));
            continue;
        }
        let window = windows.at(step);
        let aggregate = if need == Need::Last {
            scan.planner.latest(window, tier, heeds_stale_markers)
        } else {
            scan.planner.aggregate(window)
        };
        // The aggregate is borrowed in place, since moving it would cost as much as computing it.
        let Ok(aggregate) = &aggregate else { return aggregate.map(|_| None) };
        let bucket = &aggregate.bucket;
        scan.note_window(window, aggregate.is_exact);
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
            scan.note_window(window, !is_approximate);
            out.push(with_histograms(range_fn, function, bucket, window, annotations));
            lease.grow(out.histogram(step).map_or(0, |histogram| histogram.size()))?;
        } else {
            out.floats.push(summary::of_floats(function, bucket, window));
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
            Some(StepValue::Float(summary::of_floats(function, bucket, window)))
        }
        Min | Max => None,
        _ => summary::of_any(range_fn, bucket, window, annotations),
    }
}
