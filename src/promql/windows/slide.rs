//! Summarises overlapping windows, in time proportional to the number of samples and not to the windows' length.
//!
//! A window is cut at a pivot. The part before the pivot comes from a stack of summaries that was built backwards from
//! there, and the part after it grows as the window moves. When the stack runs out, the pivot moves to the window's
//! end. So each sample is summarised at most twice, and nothing is ever subtracted.

use std::ops::Range;

/// Calls `emit` with the number and the summary of each window, in order.
///
/// `summarise` must take an empty range, and `join` two summaries that follow each other. A window leaves out its
/// first `skip` positions: 1 for summaries of each sample together with the one before it.
#[inline(always)]
pub fn slide<S>(
    bounds: &[Range<usize>],
    skip: usize,
    summarise: impl Fn(Range<usize>) -> S,
    join: impl Fn(&S, &S) -> S,
    mut emit: impl FnMut(usize, &S),
) {
    let start_of = |window: &Range<usize>| (window.start + skip).min(window.end);
    let mut stack = Vec::<S>::new();
    let mut at = 0;
    while let Some(first) = bounds.get(at) {
        let pivot = first.end;
        let count = 1 + bounds[at + 1..].iter().take_while(|window| start_of(window) < pivot).count();
        let mut until = pivot;
        for window in bounds[at..at + count].iter().rev() {
            let part = summarise(start_of(window)..until);
            stack.push(if let Some(rest) = stack.last() { join(&part, rest) } else { part });
            until = start_of(window);
        }
        let mut after = None;
        let mut until = pivot;
        while let Some(before) = stack.pop() {
            if bounds[at].end > until {
                let part = summarise(until..bounds[at].end);
                after = Some(if let Some(after) = &after { join(after, &part) } else { part });
                until = bounds[at].end;
            }
            emit(at, &if let Some(after) = &after { join(&before, after) } else { before });
            at += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn each_window_is_summarised_from_its_positions_in_order(
            moves in prop::collection::vec((0..4usize, 0..5usize), 0..40),
            skip in 0..2usize,
        ) {
            let bounds = Vec::from_iter(moves.into_iter().scan(0..0, |window, (start, end)| {
                *window = (window.start + start).min(window.end + end)..window.end + end;
                Some(window.clone())
            }));
            let mut got = Vec::new();
            let summarised = std::cell::Cell::new(0);
            let summarise = |range: Range<usize>| {
                summarised.set(summarised.get() + range.len());
                Vec::from_iter(range)
            };
            slide(&bounds, skip, summarise, |a, b| [&a[..], b].concat(), |at, all| got.push((at, all.clone())));
            let wanted = bounds.iter().map(|window| Vec::from_iter(window.clone().skip(skip))).enumerate();
            prop_assert_eq!(got, Vec::from_iter(wanted));
            prop_assert!(summarised.get() <= 2 * bounds.last().map_or(0, |last| last.end));
        }
    }
}
