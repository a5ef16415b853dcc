//! `rate`, `increase` and `delta`: the change from a window's first sample to its last, extrapolated to the window's
//! edges.

use std::ops::Range;

use super::WindowBatch;
use crate::model::simd::{accelerated, append};
use crate::model::{Bucket, TimeRange};
use crate::promql::column::ABSENT;
use crate::promql::syntax::RangeFnKind::{self, Delta, Rate};

/// A series is taken to have begun or ended within a window if its samples stay this many intervals away from the
/// window's edge.
const GAP_INTERVALS: f64 = 1.1;
/// A window is extrapolated by less than [`GAP_INTERVALS`] times the span of its samples. So a counter whose first
/// value is at least this many times its change cannot be extrapolated back to zero.
const NEAR_ZERO_CHANGES: f64 = 2.0;
/// How many windows are gathered, and then computed several at a time.
const CHUNK: usize = 64;

/// Where the samples lie in a window.
#[derive(Clone, Copy)]
pub struct SampleLayout {
    count: f64,
    /// From the window's start to the first sample, and from there to the last.
    before_ms: f64,
    sampled_ms: f64,
    length_ms: f64,
}

impl SampleLayout {
    /// The layout of `count` samples that fill `span`.
    #[inline(always)]
    pub fn of(window: TimeRange, span: TimeRange, count: u64) -> Self {
        Self {
            count: count as i64 as f64,
            before_ms: span.start_ms.wrapping_sub(window.start_ms - 1) as f64,
            sampled_ms: span.end_ms.wrapping_sub(span.start_ms) as f64,
            length_ms: (window.end_ms - (window.start_ms - 1)) as f64,
        }
    }

    /// The factor that turns a change from the value `first` into the result. It has no branches, so that it
    /// vectorises.
    #[inline(always)]
    pub fn factor(self, function: RangeFnKind, first: f64, change: f64) -> f64 {
        let sampled = self.sampled_ms / 1000.0;
        let interval = sampled / (self.count - 1.0);
        let reach =
            |gap_ms: f64| if gap_ms / 1000.0 >= interval * GAP_INTERVALS { interval / 2.0 } else { gap_ms / 1000.0 };
        let (before, after) = (reach(self.before_ms), reach(self.length_ms - self.before_ms - self.sampled_ms));
        // A counter is not extrapolated back to below zero.
        let to_zero = sampled * (first / change);
        let reaches_zero = (function != Delta) & (change > 0.0) & (first >= 0.0) & (to_zero < before);
        let before = if reaches_zero { to_zero } else { before };
        (sampled + before + after) / sampled / if function == Rate { self.length_ms / 1000.0 } else { 1.0 }
    }

    /// The result for floats, or [`ABSENT`].
    #[inline(always)]
    fn result(self, function: RangeFnKind, first: f64, change: f64) -> f64 {
        let result = change * self.factor(function, first, change);
        if self.count < 2.0 { ABSENT } else { result }
    }
}

/// The result for a window's aggregate of floats, or [`ABSENT`].
#[inline]
pub fn of_bucket(function: RangeFnKind, bucket: &Bucket, window: TimeRange) -> f64 {
    let &Bucket { count, first, last, reset_loss, .. } = bucket;
    let change = last.value - first.value + if function == Delta { 0.0 } else { reset_loss };
    if count > 1 && change == 0.0 {
        return change;
    }
    SampleLayout::of(window, TimeRange::new(first.time_ms, last.time_ms), count).result(function, first.value, change)
}

/// Appends the result for each window. `reset_losses` has what resets took away in each, or is empty if there were
/// none.
pub fn of_samples(function: RangeFnKind, batch: WindowBatch<'_>, reset_losses: &[f64], out: &mut Vec<f64>) {
    let values = &batch.samples.values[..];
    let start = out.len();
    let Some(last_at) = values.len().checked_sub(1) else { return out.resize(start + batch.bounds.len(), ABSENT) };
    let plan = batch.layout.rates[usize::from(function == Rate)].get_or_init(|| RatePlan::new(function, batch));
    let first_and_change = |window: &RateWindow, loss: f64| {
        let [first, last] = window.ends.map(|at| values[last_at.min(at as usize)]);
        (first, last - first + loss)
    };
    let is_near_zero = |first: f64, change: f64| first < NEAR_ZERO_CHANGES * change;
    // This loop has no branches, and so the rare cases are mended after it.
    let mut has_near_zero = false;
    let mut result = |window: &RateWindow, loss: f64| {
        let (first, change) = first_and_change(window, loss);
        has_near_zero |= is_near_zero(first, change);
        change * window.factor
    };
    if reset_losses.is_empty() {
        append(out, plan.windows.iter().map(|window| result(window, 0.0)));
    } else {
        append(out, plan.windows.iter().zip(reset_losses).map(|(window, &loss)| result(window, loss)));
    }
    for (at, window) in plan.windows.iter().enumerate().take_while(|_| has_near_zero && function != Delta) {
        let (first, change) = first_and_change(window, reset_losses.get(at).copied().unwrap_or(0.0));
        if is_near_zero(first, change) && batch.bounds[at].len() >= 2 {
            out[start + at] = layout_of(batch, at).result(function, first, change);
        }
    }
    plan.too_short.iter().for_each(|&at| out[start + at] = ABSENT);
}

/// The layout of a window that has samples.
#[inline(always)]
fn layout_of(batch: WindowBatch<'_>, at: usize) -> SampleLayout {
    let Range { start, end } = batch.bounds[at];
    let span = TimeRange::new(batch.samples.times[start], batch.samples.times[end - 1]);
    SampleLayout::of(batch.window(at), span, (end - start) as u64)
}

/// All of a batch's results that follows from the samples' times.
pub struct RatePlan {
    windows: Vec<RateWindow>,
    /// The windows that have under two samples, and whose entries therefore mean nothing.
    too_short: Vec<usize>,
}

struct RateWindow {
    /// The positions of the first and the last sample. Samples beyond the range of these numbers would take 64 GiB.
    ends: [u32; 2],
    /// For a series that is not near zero.
    factor: f64,
}

impl RatePlan {
    fn new(function: RangeFnKind, batch: WindowBatch<'_>) -> Self {
        let length_ms = batch.windows.range_ms as f64;
        let mut plan = Self { windows: Vec::with_capacity(batch.bounds.len()), too_short: Vec::new() };
        let [mut counts, mut befores_ms, mut spans_ms, mut factors] = [[0.0; CHUNK]; 4];
        for (start, bounds) in (0..).step_by(CHUNK).zip(batch.bounds.chunks(CHUNK)) {
            for (at, window) in (0..CHUNK).zip(bounds) {
                if window.len() < 2 {
                    plan.too_short.push(start + at);
                    continue;
                }
                let layout = layout_of(batch, start + at);
                (counts[at], befores_ms[at], spans_ms[at]) = (layout.count, layout.before_ms, layout.sampled_ms);
            }
            accelerated(
                #[inline(always)]
                || {
                    for at in 0..bounds.len().next_multiple_of(4).min(CHUNK) {
                        let layout = SampleLayout {
                            count: counts[at],
                            before_ms: befores_ms[at],
                            sampled_ms: spans_ms[at],
                            length_ms,
                        };
                        factors[at] = layout.factor(function, 0.0, 0.0);
                    }
                },
            );
            let ends = |window: &Range<usize>| [window.start, window.end.saturating_sub(1)].map(|at| at as u32);
            plan.windows
                .extend(bounds.iter().zip(&factors).map(|(window, &factor)| RateWindow { ends: ends(window), factor }));
        }
        plan
    }
}
