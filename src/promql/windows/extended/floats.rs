//! The formulas of `anchored` and `smoothed` for floats.

use std::ops::Range;

use super::Extended;
use crate::model::{Bucket, Sample, Samples, TimeRange};
use crate::promql::column::ABSENT;
use crate::promql::syntax::Extension;
use crate::promql::syntax::RangeFnKind::*;
use crate::promql::windows::slide::slide;

/// The last sample in the margin before a window, and the first in the margin after it.
#[derive(Clone, Copy)]
pub struct Neighbours {
    pub before: Option<Sample>,
    pub after: Option<Sample>,
}

impl Extended {
    fn is_of_counter(self) -> bool {
        matches!(self.function, Rate | Increase)
    }

    /// The result for a window whose samples have the aggregate `inside`, or [`ABSENT`].
    pub(super) fn of_floats(self, inside: &Bucket, neighbours: Neighbours, window: TimeRange) -> f64 {
        if self.function == Last {
            return neighbours.before.map_or(ABSENT, |before| self.value_at(window.end_ms, before, neighbours.after));
        }
        let Some((left, right)) = self.edges(inside, neighbours, window) else { return ABSENT };
        let loss = |before: f64, now: f64| if now < before { before } else { 0.0 };
        let loss = match self.function {
            Resets => return inside.resets as f64 + f64::from(inside.first.value < left),
            Delta => return right - left,
            _ if inside.count == 0 => loss(left, right),
            _ => loss(left, inside.first.value) + inside.reset_loss + loss(inside.last.value, right),
        };
        let seconds = if self.function == Rate { (window.end_ms - window.start_ms + 1) as f64 / 1000.0 } else { 1.0 };
        (right - left + loss) / seconds
    }

    /// The values at the start and the end of a window. An empty window has them only if it has both neighbours.
    pub(super) fn edges(self, inside: &Bucket, neighbours: Neighbours, window: TimeRange) -> Option<(f64, f64)> {
        let Neighbours { before, after } = neighbours;
        let (first, last) = if inside.count == 0 { (after?, before?) } else { (inside.first, inside.last) };
        let left = before.map_or(first.value, |before| self.value_at(window.start_ms - 1, before, Some(first)));
        Some((left, self.value_at(window.end_ms, last, after)))
    }

    /// The value at a time from `before` on, and earlier than `after`. A counter that fell is taken to have started
    /// again from 0 at `before`.
    fn value_at(self, time_ms: i64, before: Sample, after: Option<Sample>) -> f64 {
        let Some(after) = after.filter(|_| self.extension == Extension::Smoothed && before.time_ms < time_ms) else {
            return before.value;
        };
        let from = if self.is_of_counter() && after.value < before.value { 0.0 } else { before.value };
        from + (after.value - from) * (time_ms - before.time_ms) as f64 / (after.time_ms - before.time_ms) as f64
    }
}

/// The aggregate of the samples at these positions, with only its count and its first and last sample filled in.
pub fn ends(samples: &Samples, positions: Range<usize>) -> Bucket {
    if positions.is_empty() {
        return Bucket::EMPTY;
    }
    let (first, last) = (samples.get(positions.start), samples.get(positions.end - 1));
    Bucket { count: positions.len() as u64, first, last, ..Bucket::EMPTY }
}

/// Calls `emit` with the number of each window, and its [`ends`] with the reset loss.
pub fn aggregates(samples: &Samples, bounds: &[Range<usize>], mut emit: impl FnMut(usize, &Bucket)) {
    let loss = |range: Range<usize>| {
        let pairs = samples.values[range.start.saturating_sub(1)..range.end].windows(2);
        pairs.filter(|pair| pair[1] < pair[0]).map(|pair| pair[0]).sum()
    };
    let emit = |at: usize, &reset_loss: &f64| emit(at, &Bucket { reset_loss, ..ends(samples, bounds[at].clone()) });
    slide(bounds, 1, loss, |a, b| a + b, emit);
}
