//! Merges the blocks of a step, so that the receiver gets each series once, with its samples in the order of time.
//!
//! Of samples with the same time, that of the block which was written last is sent. A stale marker yields to a number,
//! as it does in the store.

use std::cmp::Reverse;
use std::collections::HashSet;

use super::Sink;
use super::catalog::Block;
use super::cursor::BlockCursor;
use super::plan::{MAX_MERGED_BLOCKS, Step};
use super::store::{Fault, Files};
use crate::migrate::Selection;
use crate::model::TimeRange;

/// Copies steps, and names each damaged block once.
pub struct Merger<'a> {
    files: Files<'a>,
    selection: &'a Selection,
    /// The times to copy.
    range: TimeRange,
    /// The folders of the blocks that have been named.
    damaged: HashSet<&'a str>,
}

impl<'a> Merger<'a> {
    pub fn new(files: Files<'a>, selection: &'a Selection, range: TimeRange) -> Self {
        Self { files, selection, range, damaged: HashSet::new() }
    }

    pub fn copy(&mut self, mut step: Step<'a>, sink: &mut impl Sink) -> Result<(), String> {
        step.blocks.sort_by_key(|block| &block.folder);
        for blocks in step.blocks.chunks(MAX_MERGED_BLOCKS) {
            let mut cursors = Vec::new();
            for block in blocks {
                match BlockCursor::open(self.files, block, step.range_in(block).intersect(self.range)) {
                    Ok(cursor) => cursors.push(cursor),
                    Err(Fault::Outage(message)) => return Err(message),
                    Err(fault) => self.report(block, Some(fault.into_message()), sink),
                }
            }
            self.merge(cursors, step.range, sink)?;
        }
        Ok(())
    }

    fn report(&mut self, block: &'a Block, damage: Option<String>, sink: &mut impl Sink) {
        if let Some(message) = damage.filter(|_| self.damaged.insert(&block.folder)) {
            sink.damaged_block(&message);
        }
    }

    /// `cursors` are in the order in which their blocks were written.
    fn merge(
        &mut self,
        mut cursors: Vec<BlockCursor<'a>>,
        range: TimeRange,
        sink: &mut impl Sink,
    ) -> Result<(), String> {
        // The places in `cursors` of those that are at the series which is being copied.
        let mut current = Vec::from_iter(0..cursors.len());
        let mut labels = Vec::new();
        loop {
            for &place in current.iter().rev() {
                let cursor = &mut cursors[place];
                let has_series = cursor.next_series(self.selection, sink)?;
                self.report(cursor.block, cursor.take_damage(), sink);
                if !has_series {
                    cursors.remove(place);
                }
            }
            let Some(first) = cursors.iter().min_by(|a, b| a.compare_series(b)) else { return Ok(()) };
            let is_current =
                |cursor: &BlockCursor<'a>| std::ptr::eq(cursor, first) || cursor.compare_series(first).is_eq();
            current.clear();
            current.extend((0..cursors.len()).filter(|&place| is_current(&cursors[place])));
            first.labels().clone_into(&mut labels);
            let elapsed_ms = first.fraction_read() * range.end_ms.abs_diff(range.start_ms) as f64;
            sink.move_to(range.start_ms.saturating_add(elapsed_ms as i64));
            merge_samples(&mut cursors, &current, &labels, sink)?;
        }
    }
}

/// Sends the samples of the series at which the `current` cursors are.
fn merge_samples(
    cursors: &mut [BlockCursor<'_>],
    current: &[usize],
    labels: &[u8],
    sink: &mut impl Sink,
) -> Result<(), String> {
    let mut heads = Vec::with_capacity(current.len());
    loop {
        heads.clear();
        for &place in current {
            heads.extend(cursors[place].peek()?.map(|sample| (sample.time_ms, sample.is_stale(), Reverse(place))));
        }
        let Some(&(time_ms, _, Reverse(winner))) = heads.iter().min() else { return Ok(()) };
        let others = heads.iter().filter(|(.., Reverse(place))| *place != winner);
        for &(.., Reverse(place)) in others.clone().filter(|head| head.0 == time_ms) {
            cursors[place].skip();
        }
        cursors[winner].send_run(labels, others.map(|head| head.0).min(), sink)?;
    }
}
