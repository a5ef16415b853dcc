//! The engine's response to a shortage of memory: flushing the largest heads early, and sealing datafiles whose indexes
//! have grown large.
//!
//! Both cost disk space until compaction has merged the short pages and the small files.

use std::cell::Cell;

use super::{Completion, Maintenance};
use crate::engine::head::FlushScope;
use crate::io::Result;

/// The index of a tier's open datafile may take the memory limit divided by this number.
const OPEN_INDEX_SHARE: u64 = 32;
/// The heads keep this share unless a write waits. Flushing below it writes a page for every few samples.
const KEPT_HEADS_SHARE: u64 = 10;
/// One flush takes heads of up to this share, and the next goes by what is left.
const ROUND_SHARE: u64 = 32;
/// The most flushes in a tick, so that writers who refill the heads cannot keep the other steps from running.
const MAX_ROUNDS: usize = 16;

impl Maintenance {
    /// Frees what the memory pool asks for, if anything.
    pub fn relieve_memory(&mut self) -> Result<Completion> {
        let memory = self.resources.memory.clone();
        for tier in self.tiers.iter().filter(|tier| tier.view().open_index_size() > memory.share(OPEN_INDEX_SHARE)) {
            tier.seal_now()?;
        }
        let kept_bytes = if memory.has_waiting_writes() { 0 } else { memory.share(KEPT_HEADS_SHARE) };
        let round_bytes = memory.share(ROUND_SHARE);
        let excess_bytes = memory.excess_bytes() as usize;
        let (held_bytes, _) = self.head_bytes_and_count();
        if excess_bytes == 0 || held_bytes <= kept_bytes + round_bytes {
            return Ok(Completion::Done);
        }
        metrics::counter!("promtier_memory_flushes_total").increment(1);
        // One round more than needed, so that the next tick need not flush again.
        let target_bytes = held_bytes.saturating_sub(excess_bytes + round_bytes).max(kept_bytes);
        let mut flushed = self.flush(1)?;
        for _ in 0..MAX_ROUNDS {
            let (held_bytes, count) = self.head_bytes_and_count();
            if held_bytes <= target_bytes || !flushed.is_done() {
                break;
            }
            self.queue_largest(round_bytes.min(held_bytes - target_bytes), held_bytes / count.max(1));
            flushed = self.flush(1)?;
        }
        // Otherwise a replay of the WAL would bring all that was flushed back into memory.
        if flushed.is_done() {
            self.checkpoint()?;
        }
        Ok(flushed)
    }

    fn head_bytes_and_count(&self) -> (usize, usize) {
        let usage = self.heads.usage();
        (usage.hot_bytes + usage.dirty_bytes, usage.series)
    }

    /// Queues about `bytes` of the heads whose pages are at least of average size, to leave memory.
    fn queue_largest(&self, bytes: usize, mean_head_bytes: usize) {
        let mut page_bytes = 0;
        let mut count = 0;
        self.heads.for_each(|head| {
            page_bytes += head.page_bytes();
            count += 1;
        });
        let mean_page_bytes = page_bytes / count.max(1);
        let fixed_bytes = mean_head_bytes.saturating_sub(mean_page_bytes);
        let left_bytes = Cell::new(bytes);
        self.heads.queue_for_flush(|head| {
            if left_bytes.get() == 0 || head.page_bytes() < mean_page_bytes {
                return FlushScope::Nothing;
            }
            left_bytes.update(|left| left.saturating_sub(fixed_bytes + head.page_bytes()));
            FlushScope::Everything
        });
    }
}
