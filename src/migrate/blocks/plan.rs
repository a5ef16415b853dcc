//! Cuts blocks into the steps of an import, oldest first.
//!
//! Blocks whose series end up with the same external labels form a stream. A step is a range of time in one stream, with
//! all the blocks that reach into that range. Usually that is one whole block.

use std::collections::BTreeMap;

use super::catalog::Block;
use crate::migrate::LabelEdits;
use crate::migrate::windows::first_window;
use crate::model::TimeRange;

/// How many blocks are merged together. Each has its symbols and two buffers in memory.
pub const MAX_MERGED_BLOCKS: usize = 32;

/// The blocks that may have samples of the same series in one range of time.
pub struct Step<'a> {
    pub range: TimeRange,
    /// Over `MAX_MERGED_BLOCKS` only if that many overlap at the step's first millisecond.
    pub blocks: Vec<&'a Block>,
}

impl Step<'_> {
    /// The times that this step takes from a block. A block's first and last steps are open-ended, as a chunk may reach
    /// beyond what `meta.json` says.
    pub fn range_in(&self, block: &Block) -> TimeRange {
        let start_ms = if self.range.contains(block.meta.range.start_ms) { i64::MIN } else { self.range.start_ms };
        let end_ms = if self.range.contains(block.meta.range.end_ms) { i64::MAX } else { self.range.end_ms };
        TimeRange::new(start_ms, end_ms)
    }
}

struct Stream<'a> {
    /// The blocks that reach into `rest`, sorted by their start.
    blocks: Vec<&'a Block>,
    /// The time that no step has covered yet.
    rest: TimeRange,
}

impl<'a> Stream<'a> {
    fn next_start_ms(&self) -> Option<i64> {
        self.blocks.first().map(|block| block.meta.range.start_ms.max(self.rest.start_ms))
    }

    fn started_by(&self, time_ms: i64) -> &[&'a Block] {
        &self.blocks[..self.blocks.partition_point(|block| block.meta.range.start_ms <= time_ms)]
    }

    /// A step lasts as long as the longest block that has its first millisecond, so that few blocks are read twice.
    fn take_step(&mut self, window_ms: Option<i64>) -> Option<Step<'a>> {
        let start_ms = self.next_start_ms()?;
        let end_ms = self.started_by(start_ms).iter().map(|block| block.meta.range.end_ms).max()?;
        let mut range = self.rest.intersect(TimeRange::new(start_ms, end_ms));
        if let Some(window_ms) = window_ms {
            range = first_window(range, window_ms);
        }
        if let Some(one_too_many) =
            self.blocks.get(MAX_MERGED_BLOCKS).filter(|block| block.meta.range.start_ms > start_ms)
        {
            range = range.before(one_too_many.meta.range.start_ms);
        }
        let blocks = self.started_by(range.end_ms).to_vec();
        self.rest = self.rest.after(range.end_ms);
        let unfinished = blocks.iter().copied().filter(|block| block.meta.range.overlaps(self.rest));
        self.blocks.splice(..blocks.len(), unfinished);
        Some(Step { range, blocks })
    }
}

/// The steps that are still to be taken.
pub struct Plan<'a> {
    streams: Vec<Stream<'a>>,
    window_ms: Option<i64>,
}

impl<'a> Plan<'a> {
    /// Plans the part of the blocks that lies in `range`. With a window, no step crosses the border between two.
    pub fn new(blocks: &[&'a Block], range: TimeRange, edits: &LabelEdits, window_ms: Option<i64>) -> Self {
        let mut by_labels = BTreeMap::<_, Vec<_>>::new();
        for &block in blocks.iter().filter(|block| block.meta.range.overlaps(range)) {
            let kept = block.meta.external_labels.iter().filter(|(name, _)| !edits.removes(name.as_bytes()));
            by_labels.entry(Vec::from_iter(kept)).or_default().push(block);
        }
        let stream = |mut blocks: Vec<&'a Block>| {
            blocks.sort_by_key(|block| block.meta.range.start_ms);
            Stream { blocks, rest: range }
        };
        Self { streams: by_labels.into_values().map(stream).collect(), window_ms }
    }

    /// The start of the next step. No later step starts before it.
    pub fn next_start_ms(&self) -> Option<i64> {
        self.streams.iter().filter_map(Stream::next_start_ms).min()
    }

    pub fn next_step(&mut self) -> Option<Step<'a>> {
        let start_ms = self.next_start_ms()?;
        self.streams.iter_mut().find(|stream| stream.next_start_ms() == Some(start_ms))?.take_step(self.window_ms)
    }
}
