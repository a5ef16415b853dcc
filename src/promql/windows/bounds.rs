//! Finds the samples of each window.

use std::ops::Range;

use super::Windows;
use crate::model::count_before;

/// The positions in `times` of the windows of these steps, clamped to `within`.
pub fn bounds(times: &[i64], within: &Range<usize>, windows: Windows, steps: Range<usize>) -> Vec<Range<usize>> {
    let times = &times[..within.end];
    let step_ms = windows.ends.step_ms;
    let first = windows.at(steps.start);
    let edge = |time_ms| Edge::new(times, within.start, time_ms, step_ms);
    let (mut start, mut end) = (edge(first.start_ms - 1), edge(first.end_ms));
    if within.len() < 2 * steps.len() {
        steps.map(move |_| start.next_by_walking()..end.next_by_walking()).collect()
    } else {
        steps.map(move |_| start.next_by_stride()..end.next_by_stride()).collect()
    }
}

/// One edge of a window, which moves on step by step. Its position is that after the last time that is not later.
struct Edge<'a> {
    times: &'a [i64],
    /// The time of the next step.
    time_ms: i64,
    step_ms: i64,
    at: usize,
    /// How far the last step moved the position.
    stride: usize,
}

impl<'a> Edge<'a> {
    fn new(times: &'a [i64], least: usize, time_ms: i64, step_ms: i64) -> Self {
        let skipped = count_before(&times[least..], time_ms + 1);
        Self { times, time_ms, step_ms, at: least + skipped, stride: 0 }
    }

    /// The next step's position, for steps that pass few samples.
    #[inline(always)]
    fn next_by_walking(&mut self) -> usize {
        while self.times.get(self.at).is_some_and(|&time| time <= self.time_ms) {
            self.at += 1;
        }
        self.time_ms = self.time_ms.saturating_add(self.step_ms);
        self.at
    }

    /// The next step's position. Scrapes are regular, so an edge mostly moves as far as it did the time before.
    #[inline(always)]
    fn next_by_stride(&mut self) -> usize {
        let Self { times, time_ms, at, .. } = *self;
        let mut next = at + self.stride;
        if !matches!(times.get(next.wrapping_sub(1)..next + 1), Some(&[last, first]) if last <= time_ms && time_ms < first)
        {
            next = next.min(times.len());
            while next > at && times[next - 1] > time_ms {
                next -= 1;
            }
            while next < times.len() && times[next] <= time_ms {
                next += 1;
            }
            self.stride = next - at;
        }
        self.at = next;
        self.time_ms = time_ms.saturating_add(self.step_ms);
        next
    }
}
