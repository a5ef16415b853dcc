//! Copies history from TSDB blocks, as Prometheus, Thanos, Mimir and Cortex write them, in a folder or a bucket.
//!
//! A block is read once from front to back, series by series, and never changed. Memory holds the symbols of the blocks
//! that are being merged, and one chunk of each. A WAL is not read, and neither are Thanos's downsampled blocks.

mod catalog;
mod chunks;
mod cursor;
mod file_reader;
mod index;
mod merge;
mod meta;
mod plan;
mod store;
#[cfg(test)]
mod tests;
mod tombstones;

pub use store::BlockStore;

use self::catalog::Block;
use self::merge::Merger;
use self::plan::Plan;
use self::store::Files;
use super::client::WireSample;
use super::retry::Retrier;
use super::transfer::with_advice;
use super::{LabelEdits, Selection};
use crate::model::{Sample, TimeRange, duration};
use crate::store::SeriesRollups;

/// Takes what is read from blocks. Labels are in wire form. An error ends the import.
pub trait Sink {
    /// Takes a line for the operator.
    fn note(&mut self, line: &str);
    /// Takes the first damage of a block. The message names the file.
    fn damaged_block(&mut self, message: &str);
    /// Takes the range of all steps, before the first.
    fn begin_blocks(&mut self, range: TimeRange) -> Result<(), String>;
    /// Takes an estimate of how far the import has come.
    fn move_to(&mut self, time_ms: i64);
    fn push(&mut self, labels: &[u8], sample: WireSample<'_>) -> Result<(), String>;
    /// `samples` are in the order of time.
    fn push_floats(&mut self, labels: &[u8], samples: &[Sample]) -> Result<(), String>;
    /// `raw_floor_ms` is as in [`RollupMessage`](crate::store::RollupMessage).
    fn push_rollups(&mut self, series: SeriesRollups, raw_floor_ms: i64) -> Result<(), String>;
    /// Ends a step, after which no block has samples left up to `done_ms`.
    fn end_block_step(&mut self, done_ms: i64) -> Result<(), String>;
}

/// The parameters of reading blocks.
pub struct BlockSource<'a> {
    pub store: &'a BlockStore,
    pub selection: &'a Selection,
    /// The edits that the sink will make, which decide whether two blocks have the same series.
    pub label_edits: &'a LabelEdits,
    /// The most time that one step covers.
    pub window_ms: Option<i64>,
    pub retrier: Retrier,
}

impl BlockSource<'_> {
    /// Copies the selected samples. Returns a remark for the summary, if some history exists only in downsampled blocks.
    pub fn copy(&self, sink: &mut impl Sink) -> Result<Option<String>, String> {
        let files = Files { store: self.store, retrier: &self.retrier };
        let range = self.selection.range;
        let blocks = catalog::find_blocks(files, sink)?;
        let selected = blocks.iter().filter(|block| block.meta.range.overlaps(range));
        let (mut raw, downsampled): (Vec<_>, Vec<_>) = selected.partition(|block| block.meta.resolution_ms == 0);
        raw.sort_by_key(|block| block.meta.range.start_ms);
        let lost = downsampled.iter().filter(|block| !self.skip_downsampled(block, &raw, sink)).count();

        let whole = raw.iter().fold(TimeRange::EMPTY, |whole, block| whole.hull(block.meta.range)).intersect(range);
        if !whole.is_empty() {
            sink.begin_blocks(whole)?;
        }
        let mut plan = Plan::new(&raw, range, self.label_edits, self.window_ms);
        let mut merger = Merger::new(files, self.selection);
        while let Some(step) = plan.next_step() {
            let done_ms = plan.next_start_ms().map_or(whole.end_ms, |start_ms| start_ms.saturating_sub(1));
            merger.copy(step, sink).and_then(|()| sink.end_block_step(done_ms)).map_err(with_advice)?;
        }
        Ok((lost > 0).then(|| format!("left out {lost} downsampled block(s) of times that no raw block has")))
    }

    /// Names a downsampled block. Returns whether the `raw` blocks, sorted by their start, cover its selected time.
    fn skip_downsampled(&self, block: &Block, raw: &[&Block], sink: &mut impl Sink) -> bool {
        let mut uncovered = block.meta.range.intersect(self.selection.range);
        for other in raw.iter().filter(|other| other.meta.external_labels == block.meta.external_labels) {
            if other.meta.range.start_ms <= uncovered.start_ms {
                uncovered = uncovered.after(other.meta.range.end_ms);
            }
        }
        let (location, step) = (self.store.locate(&block.folder), duration::print(block.meta.resolution_ms));
        sink.note(&if uncovered.is_empty() {
            format!("note: {location} is skipped, as it is downsampled to {step} and raw blocks have its time")
        } else {
            format!(
                "warning: {location} is skipped, as it is downsampled to {step} and only raw blocks can be imported. \
                 Raw blocks do not cover {uncovered}, so keep this block"
            )
        });
        uncovered.is_empty()
    }
}
