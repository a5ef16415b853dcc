//! Copies Thanos's downsampled blocks as rollups, for the times at which no raw block has their history.

use std::collections::HashSet;

use super::Sink;
use super::catalog::Block;
use super::cursor::BlockCursor;
use super::store::{Fault, Files};
use crate::migrate::Selection;
use crate::model::{Step, TimeRange, duration};
use crate::store::{BucketRun, SeriesRollups};

const NOTICE: &str = "note: downsampled blocks come in as rollups. Counts, sums, extremes and counters' increases are \
                      Thanos's; the times within a window, and a gauge's first and last values, are estimates";

/// Names each selected downsampled block that finer blocks stand for. Returns the others, the finest first, each with the
/// times at which it alone has history.
pub fn find_needed<'a>(
    files: Files<'_>,
    blocks: &'a [Block],
    selection: &Selection,
    sink: &mut impl Sink,
) -> Vec<(&'a Block, TimeRange)> {
    let mut needed = Vec::new();
    for block in
        blocks.iter().filter(|block| block.meta.resolution_ms > 0 && block.meta.range.overlaps(selection.range))
    {
        let is_finer = |other: &&Block| {
            other.meta.resolution_ms < block.meta.resolution_ms && other.meta.range.overlaps(block.meta.range)
        };
        let mut finer = Vec::from_iter(blocks.iter().filter(is_finer));
        finer.sort_by_key(|block| block.meta.range.start_ms);
        let finer_sources = HashSet::<_>::from_iter(finer.iter().flat_map(|block| &block.meta.sources));
        let selected = block.meta.range.intersect(selection.range);
        let mut lacking = uncovered(block, selected, &finer);
        // A finer block of the same time may have other series, as after a backfill. Sources have no times, so they
        // decide only if no gap explains that some are missing.
        if uncovered(block, block.meta.range, &finer).is_empty()
            && !block.meta.sources.iter().all(|source| finer_sources.contains(source))
        {
            lacking = selected;
        }
        let (location, step) = (files.store.locate(&block.folder), duration::print(block.meta.resolution_ms));
        if lacking.is_empty() {
            sink.note(&format!(
                "note: {location} is skipped, as it is downsampled to {step} and finer blocks have its time"
            ));
        } else {
            needed.push((block, lacking));
        }
    }
    needed.sort_by_key(|(block, _)| (block.meta.resolution_ms, block.meta.range.start_ms));
    if !needed.is_empty() {
        sink.note(NOTICE);
    }
    needed
}

/// The range from the first to the last time in `range` that no finer block with the same external labels has. `finer` is
/// sorted by start.
fn uncovered(block: &Block, range: TimeRange, finer: &[&Block]) -> TimeRange {
    let (mut gaps, mut rest) = (TimeRange::EMPTY, range);
    let mut add_gap = |gap: TimeRange| gaps = if gap.is_empty() { gaps } else { gaps.hull(gap) };
    for other in finer.iter().filter(|other| other.meta.external_labels == block.meta.external_labels) {
        add_gap(rest.before(other.meta.range.start_ms));
        rest = rest.after(other.meta.range.end_ms);
    }
    add_gap(rest);
    gaps
}

/// Sends the buckets that a downsampled block has in `range`.
pub fn copy(
    files: Files<'_>,
    block: &Block,
    range: TimeRange,
    selection: &Selection,
    sink: &mut impl Sink,
) -> Result<(), String> {
    let Some(step) = Step::from_ms(block.meta.resolution_ms) else { return Ok(()) };
    let damage = match BlockCursor::open(files, block, range) {
        Ok(mut cursor) => {
            while cursor.next_series(selection, sink)? {
                while let Some(buckets) = Some(cursor.next_buckets(step)?).filter(|buckets| !buckets.is_empty()) {
                    let series =
                        SeriesRollups { labels: cursor.labels().into(), runs: vec![BucketRun::new(step, buckets)] };
                    sink.push_rollups(series, range.end_ms)?;
                }
            }
            cursor.take_damage()
        }
        Err(Fault::Outage(message)) => return Err(message),
        Err(fault) => Some(fault.into_message()),
    };
    damage.inspect(|message| sink.damaged_block(message));
    Ok(())
}
