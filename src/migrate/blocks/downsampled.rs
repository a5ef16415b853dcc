//! Finds out whether raw blocks have the history of each of Thanos's downsampled blocks, which cannot be imported.

use std::collections::HashSet;

use super::Sink;
use super::catalog::Block;
use super::cursor::BlockCursor;
use super::store::{Fault, Files};
use crate::migrate::Selection;
use crate::model::{TimeRange, duration};

/// Names each selected downsampled block. Returns how many have selected history that no raw block has.
pub fn count_irreplaceable(
    files: Files<'_>,
    blocks: &[Block],
    selection: &Selection,
    sink: &mut impl Sink,
) -> Result<usize, String> {
    let (mut raw, downsampled): (Vec<_>, Vec<_>) = blocks.iter().partition(|block| block.meta.resolution_ms == 0);
    raw.sort_by_key(|block| block.meta.range.start_ms);
    let raw_sources = HashSet::<_>::from_iter(raw.iter().flat_map(|block| &block.meta.sources));
    let mut count = 0;
    for block in downsampled.into_iter().filter(|block| block.meta.range.overlaps(selection.range)) {
        let selected = block.meta.range.intersect(selection.range);
        let mut lacking = uncovered(block, selected, &raw);
        // A raw block of the same time may have other series, as after a backfill. Sources have no times, so they
        // decide only if no gap explains that some are missing.
        if uncovered(block, block.meta.range, &raw).is_empty()
            && !block.meta.sources.iter().all(|source| raw_sources.contains(source))
        {
            lacking = selected;
        }
        let (location, step) = (files.store.locate(&block.folder), duration::print(block.meta.resolution_ms));
        if lacking.is_empty() {
            sink.note(&format!(
                "note: {location} is skipped, as it is downsampled to {step} and raw blocks have its time"
            ));
        } else if may_have_selected_series(files, block, selection)? {
            count += 1;
            sink.note(&format!(
                "warning: {location} is skipped, as it is downsampled to {step} and only raw blocks can be imported. \
                 Raw blocks lack its history within {lacking}, so keep this block"
            ));
        }
    }
    Ok(count)
}

/// The range from the first to the last time in `range` that no raw block with the same external labels has. `raw` is
/// sorted by start.
fn uncovered(block: &Block, range: TimeRange, raw: &[&Block]) -> TimeRange {
    let (mut gaps, mut rest) = (TimeRange::EMPTY, range);
    let mut add_gap = |gap: TimeRange| gaps = if gap.is_empty() { gaps } else { gaps.hull(gap) };
    for other in raw.iter().filter(|other| other.meta.external_labels == block.meta.external_labels) {
        add_gap(rest.before(other.meta.range.start_ms));
        rest = rest.after(other.meta.range.end_ms);
    }
    add_gap(rest);
    gaps
}

/// Reads the index up to the first selected series. An index with damage may have any.
fn may_have_selected_series(files: Files<'_>, block: &Block, selection: &Selection) -> Result<bool, String> {
    if selection.has_all_series() {
        return Ok(true);
    }
    match BlockCursor::open(files, block, selection.range) {
        Ok(mut cursor) => Ok(cursor.next_series(&selection.selectors)? || cursor.take_damage().is_some()),
        Err(Fault::Outage(message)) => Err(message),
        Err(_) => Ok(true),
    }
}
