//! The size thresholds for freezing the memtable and for merging segments.

use super::memtable::Memtable;
use crate::runtime::memory::MemoryPool;

/// A series with usual labels takes about half of this in the log.
const LOG_BYTES_PER_ENTRY: usize = 512;

/// The index's size thresholds. They are fields so that tests can lower them.
#[derive(Clone, Copy)]
pub struct IndexLimits {
    /// `maintain` freezes a memtable with this many entries.
    pub freeze_entries: usize,
    /// A writer that finds this many entries in the memtable freezes it without waiting for `maintain`.
    pub max_memtable_entries: usize,
    /// The highest total `weight` of the segments in one merge.
    pub max_merge_weight: u64,
}

impl IndexLimits {
    pub const DEFAULT: Self = Self {
        // Scanned in some tens of microseconds.
        freeze_entries: 4096,
        // A few megabytes of heap, and replayed in some tens of milliseconds.
        max_memtable_entries: 32 * 1024,
        // About a million series of eight labels.
        max_merge_weight: 128 << 20,
    };

    /// These thresholds, lowered where they would take too much of a memory limit. A memtable is in memory about four
    /// times while it is logged and frozen.
    pub fn within(self, memory: &MemoryPool) -> Self {
        let max_memtable_entries = self.max_memtable_entries.min(memory.share(64) / LOG_BYTES_PER_ENTRY);
        Self {
            freeze_entries: self.freeze_entries.min(max_memtable_entries),
            max_memtable_entries,
            max_merge_weight: self.max_merge_weight.min(memory.share(16) as u64),
        }
    }

    pub fn must_freeze(&self, memtable: &Memtable) -> bool {
        holds_at_least(memtable, self.max_memtable_entries)
    }
}

/// Whether the memtable has this many entries, or has logged as many bytes as they may take.
pub fn holds_at_least(memtable: &Memtable, entries: usize) -> bool {
    memtable.entries.len() >= entries || memtable.logged_bytes >= entries * LOG_BYTES_PER_ENTRY
}
