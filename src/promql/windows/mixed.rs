//! Evaluates every range function on a series that holds histograms, and perhaps floats among them.

use std::ops::Range;
use std::sync::Arc;

use super::marks::Marks;
use super::slide::slide;
use super::{Layout, RangeFn, WindowBatch, floats, summary};
use crate::model::histogram::{FloatHistogram, Histogram, Incompatible};
use crate::model::{Bucket, Samples};
use crate::promql::Result;
use crate::promql::annotations::{Annotation, Arithmetic, SeriesAnnotations};
use crate::promql::column::{Column, StepValue, is_present};
use crate::promql::context::Context;
use crate::promql::histograms::{self, HistogramTotal};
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
                put(out, &mut || {
                    let mut point = summary::of_any(range_fn, &only, batch.window(at), annotations);
                    if let Some(StepValue::Histogram(histogram)) = &mut point
                        && context.minds_resets
                        && start > window.start
                    {
                        Arc::make_mut(histogram).follows_reset = follows_reset(samples, start);
                    }
                    point
                });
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
                    put(out, &mut || match &bucket.histograms {
                        Some(run) if bucket.count == 0 && summary::needs_samples(function, run) => {
                            let gain = gain_across_bounds(samples.histograms_at(bounds[at].clone()), annotations);
                            summary::extrapolated(function, gain, run, batch.window(at), annotations).map(Into::into)
                        }
                        _ => summary::of_any(range_fn, bucket, batch.window(at), annotations),
                    });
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
            if context.minds_resets {
                let resets = Marks::of_pairs(batch.positions(), |at| follows_reset(samples, at) == Some(true));
                if bounds.iter().any(|window| !resets.between(window.clone()).is_empty()) {
                    annotations.add(Annotation::ConflictingResets(Arithmetic::Aggregation));
                }
            }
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
                    put(out, &mut || total.finish(function == Avg, float, Annotation::MixedKinds, annotations));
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
    let layout = &Layout::new(bounds);
    floats::evaluate(
        context,
        range_fn,
        WindowBatch { samples: &samples, bounds: &layout.bounds, layout, ..batch },
        out,
    )?;
    Ok(layout.bounds.iter().map(Range::len).collect())
}

/// Whether a counter's histogram follows a reset. `None` for a gauge, or unless the sample before is a histogram too.
fn follows_reset(samples: &Samples, at: usize) -> Option<bool> {
    let now = samples.histogram(at).filter(|now| !now.is_gauge())?;
    Some(now.falls_after(samples.histogram(at - 1).filter(|before| !before.is_stale())?))
}

/// What a counter gained over at least two histograms whose custom bounds differ, under the bounds that matter to all.
fn gain_across_bounds(
    window: &[Option<Arc<Histogram>>],
    annotations: &mut SeriesAnnotations,
) -> std::result::Result<FloatHistogram, Incompatible> {
    let window = Vec::from_iter(window.iter().flatten());
    let mut gain = window[window.len() - 1].to_float();
    // A first histogram that a reset follows plays no part, so its bounds do not matter.
    if !window[1].falls_after(window[0]) {
        histograms::subtract(&mut gain, &window[0].to_float(), annotations)?;
    } else {
        let FloatHistogram { schema, custom_bounds, .. } = window[1].to_float();
        histograms::subtract(&mut gain, &FloatHistogram { schema, custom_bounds, ..Default::default() }, annotations)?;
    }
    for pair in window[1..].windows(2).filter(|pair| pair[1].falls_after(pair[0])) {
        histograms::add(&mut gain, &pair[0].to_float(), annotations)?;
    }
    Ok(gain)
}

/// Whether the sample at this position counts as a reset, or as a change. A switch between float and histogram is both.
pub fn differs(function: RangeFnKind, samples: &Samples, at: usize) -> bool {
    let before = samples.values[at - 1];
    let now = samples.values[at];
    match (samples.histogram(at - 1), samples.histogram(at)) {
        (None, None) if function == Resets => now < before,
        (None, None) => floats::is_change(before, now),
        (Some(before), Some(now)) if function == Resets => now.falls_after(before),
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
    let subtracts = function == Idelta || !now.falls_after(before);
    if subtracts && histograms::subtract(&mut change, &before.to_float(), annotations).is_err() {
        annotations.add(Annotation::MixedSchemas);
        return None;
    }
    change.is_gauge = true;
    change.compact();
    if function == Irate {
        change.divide(gap_ms as f64 / 1000.0);
    }
    Some(change.into())
}
