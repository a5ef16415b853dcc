//! Evaluates every range function on raw floats. Each gathers only what its formula needs, in one loop over a batch.

use std::ops::Range;

use super::slide::slide;
use super::{RangeFn, WindowBatch, order, rates, summary, trend};
use crate::model::{Bucket, ValueShape};
use crate::promql::Result;
use crate::promql::column::{ABSENT, is_present};
use crate::promql::context::Context;
use crate::promql::math::{Moments, Total, greatest, least};
use crate::promql::syntax::RangeFnKind::{self, *};

/// Windows of up to this many samples are quicker to go through one by one than to share their work.
const MAX_SHORT_WINDOW: usize = 12;

/// Appends a value for each window.
pub fn evaluate(context: &Context<'_>, range_fn: &RangeFn, batch: WindowBatch<'_>, out: &mut Vec<f64>) -> Result<()> {
    let times = &batch.samples.times[..];
    let values = &batch.samples.values[..];
    let bounds = batch.bounds;
    let (function, parameters, steps) = match range_fn {
        RangeFn::Latest => {
            of_last(bounds, 1, out, |last| values[last]);
            return Ok(());
        }
        RangeFn::LatestTime => {
            let time = |last: usize| if is_present(values[last]) { times[last] as f64 / 1000.0 } else { ABSENT };
            of_last(bounds, 1, out, time);
            return Ok(());
        }
        RangeFn::Function { function, parameters, steps } => (*function, parameters, *steps),
        RangeFn::Extended(_) => unreachable!("`extended` evaluates these"),
    };
    let parameter = |number: usize| &parameters[number][batch.first_step..];
    let mut put = |at: usize, value: f64| out.push(if bounds[at].is_empty() { ABSENT } else { value });
    let never_falls = || ValueShape::of(&values[batch.positions()]) <= ValueShape::Rising;
    match function {
        Delta => rates::of_samples(function, batch, &[], out),
        Rate | Increase if batch.shape <= ValueShape::Rising || never_falls() => {
            rates::of_samples(function, batch, &[], out);
        }
        Rate | Increase => {
            let loss =
                |range| pairs(values, range).filter(|(before, now)| now < before).map(|(before, _)| before).sum();
            let mut reset_losses = Vec::with_capacity(bounds.len());
            slide(bounds, 1, loss, |a: &f64, b| a + b, |_, &loss| reset_losses.push(loss));
            rates::of_samples(function, batch, &reset_losses, out);
        }
        Count | First | Last | Present | TimeOfFirst | TimeOfLast => {
            out.extend((0..bounds.len()).map(|at| summary::of_floats(function, &ends(batch, at), batch.window(at))));
        }
        Resets => count_pairs(batch, put, |before, now| now < before),
        Changes => count_pairs(batch, put, is_change),
        Min => extreme(batch, put, least, |kept, value| value < kept),
        Max => extreme(batch, put, greatest, |kept, value| value > kept),
        Sum | Avg => slide(
            bounds,
            0,
            |range| Total::of(&values[range]),
            |a, b| a.join(*b),
            |at, total| {
                put(at, if function == Sum { total.sum() } else { total.mean() });
            },
        ),
        Stddev | Stdvar => {
            slide(
                bounds,
                0,
                |range| Moments::of(values[range].iter().copied()),
                |a, b| a.join(*b),
                |at, spread| {
                    put(at, if function == Stdvar { spread.variance() } else { spread.variance().sqrt() });
                },
            );
        }
        TimeOfMin | TimeOfMax => {
            let sign = if function == TimeOfMax { 1.0 } else { -1.0 };
            let better =
                |a: usize, b: usize| if sign * values[b] >= sign * values[a] || values[a].is_nan() { b } else { a };
            let join = |a: &Option<usize>, b: &Option<usize>| a.iter().chain(b).copied().reduce(better);
            slide(
                bounds,
                0,
                |range| range.reduce(better),
                join,
                |at, best| {
                    put(at, best.map_or(ABSENT, |best| times[best] as f64 / 1000.0));
                },
            );
        }
        Irate | Idelta => of_last(bounds, 2, out, |last| {
            last_change(function, values[last - 1], values[last], times[last] - times[last - 1])
        }),
        Deriv => trend::lines(batch, out, |_, line| line.slope()),
        PredictLinear => {
            trend::lines(batch, out, |at, line| line.predict(steps.time_ms(batch.first_step + at), parameter(0)[at]));
        }
        Smoothing => trend::smooth(context, batch, parameter(0), parameter(1), out)?,
        Quantile => order::quantiles(context, batch, parameter(0), out)?,
        Mad => order::deviations(context, batch, out)?,
    }
    Ok(())
}

#[inline]
pub fn is_change(before: f64, now: f64) -> bool {
    now != before && !(now.is_nan() && before.is_nan())
}

/// `irate` or `idelta` of two floats.
#[inline]
pub fn last_change(function: RangeFnKind, before: f64, now: f64, gap_ms: i64) -> f64 {
    match function {
        Irate => (if now < before { now } else { now - before }) / (gap_ms as f64 / 1000.0),
        _ => now - before,
    }
}

/// Appends a result from the position of each window's last sample, for windows with at least `least_count` samples.
#[inline(always)]
fn of_last(bounds: &[Range<usize>], least_count: usize, out: &mut Vec<f64>, result: impl Fn(usize) -> f64) {
    out.extend(bounds.iter().map(|window| if window.len() < least_count { ABSENT } else { result(window.end - 1) }));
}

/// The aggregate of a window, with only its count and its first and last sample filled in.
#[inline(always)]
fn ends(batch: WindowBatch<'_>, at: usize) -> Bucket {
    let Range { start, end } = batch.bounds[at];
    if start == end {
        return Bucket::EMPTY;
    }
    Bucket {
        count: (end - start) as u64,
        first: batch.samples.get(start),
        last: batch.samples.get(end - 1),
        ..Bucket::EMPTY
    }
}

/// The value at each of these positions, paired with its predecessor as `(before, now)`.
#[inline(always)]
fn pairs(values: &[f64], range: Range<usize>) -> impl Iterator<Item = (f64, f64)> {
    values[range.start.saturating_sub(1)..range.end].windows(2).map(|pair| (pair[0], pair[1]))
}

fn count_pairs(batch: WindowBatch<'_>, mut put: impl FnMut(usize, f64), counts: impl Fn(f64, f64) -> bool) {
    let count = |range| pairs(&batch.samples.values, range).filter(|&(before, now)| counts(before, now)).count();
    slide(batch.bounds, 1, count, |a, b| a + b, |at, &count| put(at, count as f64));
}

/// `choose` takes any floats, and `is_beaten` only numbers.
fn extreme(
    batch: WindowBatch<'_>,
    mut put: impl FnMut(usize, f64),
    choose: impl Fn(f64, f64) -> f64,
    is_beaten: impl Fn(f64, f64) -> bool,
) {
    if batch.shape <= ValueShape::Numbers && batch.bounds.iter().all(|window| window.len() <= MAX_SHORT_WINDOW) {
        // With a step below the scrape interval, neighbouring windows have the same samples.
        let mut last = (0..0, f64::NAN);
        for (at, window) in batch.bounds.iter().enumerate() {
            if *window != last.0 {
                let values = batch.samples.values[window.clone()].iter().copied();
                let best = values.reduce(|kept, value| if is_beaten(kept, value) { value } else { kept });
                last = (window.clone(), best.unwrap_or(f64::NAN));
            }
            put(at, last.1);
        }
        return;
    }
    let of = |range: Range<usize>| {
        let values = &batch.samples.values[range];
        if batch.shape <= ValueShape::Numbers
            && let Some(&(mut lanes)) = values.first_chunk::<4>()
        {
            let pick = |kept, value| if is_beaten(kept, value) { value } else { kept };
            // Lanes do not wait for each other. The last four values may be seen twice, which does no harm.
            for four in values.as_chunks::<4>().0.iter().chain(values.last_chunk()) {
                lanes = std::array::from_fn(|lane| pick(lanes[lane], four[lane]));
            }
            let best = pick(pick(lanes[0], lanes[1]), pick(lanes[2], lanes[3]));
            // Of 0 and -0, the earlier one counts.
            return if best == 0.0 { values.iter().copied().find(|&value| value == 0.0).unwrap_or(best) } else { best };
        }
        values.iter().fold(f64::NAN, |kept, &value| choose(kept, value))
    };
    slide(batch.bounds, 0, of, |&a, &b| choose(a, b), |at, &value| put(at, value));
}
