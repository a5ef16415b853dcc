//! Shortcuts for windows whose samples all have one value, as those of most series do.

use std::ops::Range;

use super::{RangeFn, Windows};
use crate::model::{Bucket, max_gap_ms};
use crate::promql::syntax::RangeFnKind::*;

/// The result for a window of two or more samples that all equal the finite `value`, unless their times or their number
/// matter.
pub fn result(range_fn: &RangeFn, value: f64) -> Option<f64> {
    match range_fn {
        RangeFn::Latest | RangeFn::Function { function: Min | Max | Avg | First | Last, .. } => Some(value),
        RangeFn::Function { function: Present, .. } => Some(1.0),
        RangeFn::Function {
            function: Rate | Increase | Delta | Irate | Idelta | Resets | Changes | Deriv | Stddev | Stdvar | Mad,
            ..
        } => Some(0.0),
        _ => None,
    }
}

/// Whether the aggregate is that of two or more floats that all equal one finite number.
pub fn is_constant(bucket: &Bucket) -> bool {
    bucket.count > 1 && bucket.min == bucket.max && bucket.sum.is_finite() && bucket.histograms.is_none()
}

/// A stretch of `steps` whose windows each hold at least two of `times`. Finding it takes no search for any window.
/// `known_gap_ms`, if known, is no less than any gap between the times.
pub fn filled_steps(times: &[i64], known_gap_ms: Option<u64>, windows: Windows, steps: Range<usize>) -> Range<usize> {
    let none = steps.start..steps.start;
    let (&[_, second_ms, ..], &[.., last_but_one_ms, _]) = (times, times) else { return none };
    let is_narrow = |gap_ms: u64| gap_ms <= windows.range_ms as u64 / 2;
    if !known_gap_ms.is_some_and(is_narrow) && !is_narrow(max_gap_ms(times)) {
        return none;
    }
    let start = windows.ended_by(second_ms - 1).clamp(steps.start, steps.end);
    start..windows.ended_by(last_but_one_ms + windows.range_ms - 1).clamp(start, steps.end)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::promql::Grid;

    proptest! {
        #[test]
        fn each_filled_window_holds_two_samples_and_regular_scrapes_leave_out_no_other(
            gaps_ms in prop::collection::vec(3..7i64, 0..12),
            (start_ms, step_ms, range_ms) in (-20..40i64, 0..9i64, 1..30i64),
        ) {
            let times = Vec::from_iter(gaps_ms.iter().scan(0, |time_ms, gap_ms| Some(std::mem::replace(time_ms, *time_ms + gap_ms))));
            let windows = Windows { ends: Grid { start_ms, step_ms, len: 20 }, range_ms };
            let filled = filled_steps(&times, None, windows, 2..18);
            for step in 2..18 {
                let has_two = times.iter().filter(|&&time_ms| windows.at(step).contains(time_ms)).count() >= 2;
                prop_assert!(filled.contains(&step) == has_two || (has_two && range_ms < 12), "{step} {filled:?}");
            }
        }
    }
}
