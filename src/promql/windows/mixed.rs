//! Evaluates every range function on a series that holds histograms, and perhaps floats among them.

use std::ops::Range;

use super::slide::slide;
use super::{RangeFn, WindowBatch, floats, summary};
use crate::model::histogram::Histogram;
use crate::model::{Bucket, Samples};
use crate::promql::Result;
use crate::promql::annotations::{Annotation, SeriesAnnotations};
use crate::promql::column::{Column, StepValue, is_present};
use crate::promql::context::Context;
use crate::promql::math::HistogramTotal;
use crate::promql::syntax::RangeFnKind::{self, *};

/// Appends a point for each window.
pub fn evaluate(
    context: &Context<'_>,
    range_fn: &RangeFn,
    batch: WindowBatch<'_>,
    out: &mut Column,
    annotations: &mut SeriesAnnotations,
) -> Result<()> {
    let WindowBatch { samples, bounds, .. } = batch;
    let function = if let RangeFn::Function { function, .. } = range_fn { *function } else { Last };
    // Histograms are large, so the column's memory is counted as it grows. After an error, the remaining windows are
    // left empty.
    let mut lease = context.memory.lease(0)?;
    let mut outcome = Ok(());
    let mut put = |out: &mut Column, point: &mut dyn FnMut() -> Option<StepValue>| {
        let point = outcome.is_ok().then(point).flatten();
        if let Some(StepValue::Histogram(histogram)) = &point {
            outcome = lease.grow(histogram.size()).and_then(|()| context.budget.check());
        }
        out.push(point);
    };
    match function {
        First | TimeOfFirst | Last | Present | TimeOfLast => {
            for (at, window) in bounds.iter().enumerate() {
                let one = window.len().min(1);
                let start = if matches!(function, First | TimeOfFirst) { window.start } else { window.end - one };
                let only = Bucket::of_positions(samples, start..start + one);
                put(out, &mut || summary::of_any(range_fn, &only, batch.window(at), annotations));
            }
        }
        _ if summary::covers_histograms(range_fn) => {
            let join = |a: &Bucket, b: &Bucket| Bucket::joined([a, b]);
            slide(
                bounds,
                0,
                |range| Bucket::of_positions(samples, range),
                join,
                |at, bucket| {
                    put(out, &mut || summary::of_any(range_fn, bucket, batch.window(at), annotations));
                },
            );
        }
        Resets | Changes => {
            let count = |range: Range<usize>| range.filter(|&at| differs(function, samples, at)).count();
            slide(
                bounds,
                1,
                count,
                |a, b| a + b,
                |at, &count| {
                    out.push((!bounds[at].is_empty()).then_some(StepValue::Float(count as f64)));
                },
            );
        }
        Irate | Idelta => bounds.iter().for_each(|window| {
            put(out, &mut || {
                (window.len() > 1).then(|| last_change(function, samples, window.end - 1, annotations))?
            });
        }),
        Sum | Avg => {
            let mut of_floats = Vec::new();
            evaluate_floats(context, range_fn, batch, &mut of_floats)?;
            let total = |range| {
                let histograms = samples.histograms_at(range).iter().flatten();
                histograms.fold(HistogramTotal::default(), |mut total, histogram| {
                    total.add(&histogram.to_float());
                    total
                })
            };
            slide(
                bounds,
                0,
                total,
                |a, b| a.clone().joined(b),
                |at, total| {
                    let float = Some(of_floats[at]).filter(|&value| is_present(value));
                    put(out, &mut || total.clone().finish(function == Avg, float, Annotation::MixedKinds, annotations));
                },
            );
        }
        _ => {
            let counts = evaluate_floats(context, range_fn, batch, &mut out.floats)?;
            if counts.iter().zip(bounds).any(|(&floats, window)| 0 < floats && floats < window.len()) {
                annotations.add(Annotation::HistogramsInRange);
            }
        }
    }
    outcome
}

/// Appends the results that the floats alone give, and returns how many floats each window has.
fn evaluate_floats(
    context: &Context<'_>,
    range_fn: &RangeFn,
    batch: WindowBatch<'_>,
    out: &mut Vec<f64>,
) -> Result<Vec<usize>> {
    let all = batch.samples;
    let samples = Samples::from_iter(batch.positions().filter(|&at| all.histogram(at).is_none()).map(|at| all.get(at)));
    let bounds = super::bounds(
        &samples.times,
        &(0..samples.len()),
        batch.windows,
        batch.first_step..batch.first_step + batch.bounds.len(),
    );
    floats::evaluate(context, range_fn, WindowBatch { samples: &samples, bounds: &bounds, ..batch }, out)?;
    Ok(bounds.iter().map(Range::len).collect())
}

/// Whether the sample at this position counts as a reset, or as a change. A switch between float and histogram is both.
pub fn differs(function: RangeFnKind, samples: &Samples, at: usize) -> bool {
    let before = samples.values[at - 1];
    let now = samples.values[at];
    match (samples.histogram(at - 1), samples.histogram(at)) {
        (None, None) if function == Resets => now < before,
        (None, None) => floats::is_change(before, now),
        (Some(before), Some(now)) if function == Resets => now.is_reset_after(before),
        (Some(before), Some(now)) => !now.to_float().equals(&before.to_float()),
        _ => true,
    }
}

/// `irate` or `idelta` of the sample at this position and the one before it.
fn last_change(
    function: RangeFnKind,
    samples: &Samples,
    at: usize,
    annotations: &mut SeriesAnnotations,
) -> Option<StepValue> {
    let gap_ms = samples.times[at] - samples.times[at - 1];
    let (before, now): (&Histogram, &Histogram) = match (samples.histogram(at - 1), samples.histogram(at)) {
        (None, None) => {
            return Some(StepValue::Float(floats::last_change(
                function,
                samples.values[at - 1],
                samples.values[at],
                gap_ms,
            )));
        }
        (Some(before), Some(now)) => (before, now),
        _ => {
            annotations.add(Annotation::MixedKinds);
            return None;
        }
    };
    if [before, now].iter().any(|histogram| histogram.is_gauge() == (function == Irate)) {
        annotations.add(if function == Irate { Annotation::NotCounter } else { Annotation::NotGauge });
    }
    let mut change = now.to_float();
    let subtracts = function == Idelta || !now.is_reset_after(before);
    if subtracts && let Err(clash) = change.subtract(&before.to_float()) {
        annotations.add(Annotation::Layouts(clash));
        return None;
    }
    change.is_gauge = true;
    change.compact();
    if function == Irate {
        change.divide(gap_ms as f64 / 1000.0);
    }
    Some(change.into())
}
