//! Copies history from TSDB blocks, as Prometheus, Thanos, Mimir and Cortex write them, in a folder or a bucket.
//!
//! A block is read once from front to back, series by series, and never changed. Memory holds the symbols of the blocks
//! that are being merged, and one chunk of each. A WAL is not read.

mod aggregates;
mod catalog;
mod chunks;
mod cursor;
mod downsampled;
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
use super::{Checkpoint, LabelEdits, Selection};
use crate::model::{Sample, TimeRange};
use crate::store::SeriesRollups;

/// Takes what is read from blocks. Labels are in wire form. An error ends the import.
pub trait Sink {
    /// Takes a line for the operator.
    fn note(&mut self, line: &str);
    /// Takes the first damage of a block. The message names the file.
    fn damaged_block(&mut self, message: &str);
    /// Takes a selected series that is left out as it has no metric name, once for each step and block that has it.
    fn nameless_series(&mut self, labels: &[u8]);
    /// Takes the range of all steps, before the first.
    fn begin_blocks(&mut self, range: TimeRange) -> Result<(), String>;
    /// Takes an estimate of how far the import has come.
    fn move_to(&mut self, time_ms: i64);
    fn push(&mut self, labels: &[u8], sample: WireSample<'_>) -> Result<(), String>;
    /// `samples` are in the order of time.
    fn push_floats(&mut self, labels: &[u8], samples: &[Sample]) -> Result<(), String>;
    /// `raw_floor_ms` is as in [`RollupMessage`](crate::store::RollupMessage).
    fn push_rollups(&mut self, series: SeriesRollups, raw_floor_ms: i64) -> Result<(), String>;
    /// Ends a step, after which no block has samples left up to `done`.
    fn end_block_step(&mut self, done: Checkpoint) -> Result<(), String>;
}

/// What an import has passed over, other than damage, in phrases for its summary.
#[derive(Debug, Default)]
pub struct Omissions {
    /// History that only the source has, and that a second run would not copy either. It fails the import.
    pub history: Vec<String>,
    /// What is no finished block.
    pub remarks: Vec<String>,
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
    /// Where an earlier run stopped.
    pub resumed: Option<Checkpoint>,
}

impl BlockSource<'_> {
    /// Copies the selected samples. The omissions are those of the whole selection, also in a resumed run.
    pub fn copy(&self, sink: &mut impl Sink) -> Result<Omissions, String> {
        let files = Files { store: self.store, retrier: &self.retrier };
        let mut omissions = Omissions::default();
        let blocks = catalog::find_blocks(files, sink, &mut omissions)?;
        let downsampled = downsampled::find_needed(files, &blocks, self.selection, sink);
        let is_wanted =
            |block: &&Block| block.meta.resolution_ms == 0 && block.meta.range.overlaps(self.selection.range);
        let raw = Vec::from_iter(blocks.iter().filter(is_wanted));
        let range = self.remaining_range(&raw, sink);

        let whole = raw.iter().fold(TimeRange::EMPTY, |whole, block| whole.hull(block.meta.range)).intersect(range);
        let with_rollups = downsampled.iter().fold(whole, |whole, (_, range)| whole.hull(*range));
        if !with_rollups.is_empty() {
            sink.begin_blocks(with_rollups)?;
        }
        let mut plan = Plan::new(&raw, range, self.label_edits, self.window_ms);
        let mut merger = Merger::new(files, self.selection, range);
        while let Some(step) = plan.next_step() {
            let done =
                checkpoint(&raw, plan.next_start_ms().map_or(whole.end_ms, |start_ms| start_ms.saturating_sub(1)));
            merger.copy(step, sink).and_then(|()| sink.end_block_step(done)).map_err(with_advice)?;
        }
        // These come last, so that the receiver's exact buckets stay wherever it has got raw samples too.
        for (block, range) in downsampled {
            downsampled::copy(files, block, range, self.selection, sink).map_err(with_advice)?;
        }
        Ok(omissions)
    }

    /// The selected time that no earlier run has copied. A block that has arrived since may have samples of any time.
    fn remaining_range(&self, raw: &[&Block], sink: &mut impl Sink) -> TimeRange {
        match self.resumed {
            Some(done) if done == checkpoint(raw, done.done_ms) => return self.selection.range.after(done.done_ms),
            Some(_) => sink.note("note: the blocks before that time have changed, so the import starts over"),
            None => {}
        }
        self.selection.range
    }
}

fn checkpoint(raw: &[&Block], done_ms: i64) -> Checkpoint {
    let begun = raw.iter().filter(|block| block.meta.range.start_ms <= done_ms);
    let hashes = begun.map(|block| xxhash_rust::xxh3::xxh3_64(block.folder.as_bytes()));
    Checkpoint { done_ms, blocks_hash: Some(hashes.fold(0, u64::wrapping_add)) }
}
