//! `rate`, `increase` and `delta`: the change from a window's first sample to its last, extrapolated to the window's
//! edges.

use std::ops::Range;

use super::WindowBatch;
use crate::model::simd::accelerated;
use crate::model::{Bucket, TimeRange};
use crate::promql::column::ABSENT;
use crate::promql::syntax::RangeFnKind::{self, Delta, Rate};

/// A series is taken to have begun or ended within a window if its samples stay this many intervals away from the
/// window's edge.
const GAP_INTERVALS: f64 = 1.1;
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
    let (times, values) = (&batch.samples.times[..], &batch.samples.values[..]);
    let length_ms = batch.windows.range_ms as f64;
    let [mut counts, mut befores_ms, mut spans_ms, mut firsts, mut changes] = [[0.0; CHUNK]; 5];
    for (start, bounds) in (0..).step_by(CHUNK).zip(batch.bounds.chunks(CHUNK)) {
        for (at, &Range { start: first, end }) in (0..CHUNK).zip(bounds) {
            counts[at] = 0.0;
            if first < end {
                let span = TimeRange::new(times[first], times[end - 1]);
                let layout = SampleLayout::of(batch.window(start + at), span, (end - first) as u64);
                (counts[at], befores_ms[at], spans_ms[at]) = (layout.count, layout.before_ms, layout.sampled_ms);
                firsts[at] = values[first];
                changes[at] = values[end - 1] - values[first] + reset_losses.get(start + at).unwrap_or(&0.0);
            }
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
                    changes[at] = layout.result(function, firsts[at], changes[at]);
                }
            },
        );
        out.extend_from_slice(&changes[..bounds.len()]);
    }
}
