//! Rollups between two promtiers: the clients of both routes, and the part of an import that only rollups are left of.

mod reader;
mod writer;

pub use reader::{NodeStatus, Pages, RollupReader};
pub use writer::RollupWriter;

use super::blocks::Sink;
use super::endpoint::Endpoint;
use super::reader::RemoteReader;
use super::transfer::{Transfer, with_advice};
use super::windows::copy_window;
use super::{Checkpoint, Selection};
use crate::model::{DAY_MS, Step, TimeRange};

/// How much time one step covers by default: about as many buckets as two hours have samples at a usual interval.
pub const DEFAULT_WINDOW_MS: i64 = 7 * DAY_MS;

/// The start of `range`, in whole buckets of `grid`.
pub fn first_window(range: TimeRange, window_ms: i64, grid: Step) -> TimeRange {
    grid.widen(range.until(range.start_ms.saturating_add(window_ms - 1)))
}

/// Copies what a promtier has of the times at which its raw samples have expired: the buckets of all tiers, and any raw
/// samples that are left. Returns the range that is still to be copied.
pub fn copy_expired(
    from: &Endpoint,
    selection: &Selection,
    window_ms: Option<i64>,
    transfer: &mut Transfer<'_>,
) -> Result<TimeRange, String> {
    let source = RollupReader::new(from, &transfer.retrier)?;
    let status = source.status()?;
    let Some(&grid) = status.steps.last().filter(|_| status.raw_floor_ms > i64::MIN) else {
        return Ok(selection.range);
    };
    let end_ms = grid.span_at(status.raw_floor_ms).end_ms;
    let whole = grid.widen(status.held.intersect(selection.range).until(end_ms));
    if !whole.is_empty() {
        transfer.begin(whole.hull(status.held.intersect(selection.range)), |_| Ok(true))?;
    }
    let mut raw = RemoteReader::new(from.duplicate()?, &selection.selectors);
    let mut copy = |window: TimeRange| {
        // The buckets go first, since they count the raw samples too.
        let mut pages = Pages::new(&selection.selectors, window, false);
        while let Some(message) = pages.next(&source)? {
            for mut series in message.series {
                series.runs.iter_mut().for_each(|run| run.buckets.retain(|own| selection.range.contains(own.end_ms())));
                transfer.push_rollups(series, message.raw_floor_ms)?;
            }
        }
        transfer.flush_rollups()?;
        copy_window(&mut raw, window.intersect(selection.range), transfer)?;
        transfer.end_step(Checkpoint { done_ms: window.end_ms, blocks_hash: None })
    };
    let mut rest = whole;
    while !rest.is_empty() {
        let window = first_window(rest, window_ms.unwrap_or(DEFAULT_WINDOW_MS), grid);
        copy(window).map_err(with_advice)?;
        rest = rest.after(window.end_ms);
    }
    Ok(selection.range.after(end_ms))
}
