//! Backpressure: when the maintenance falls behind the writers, writers first wake the maintenance and then wait for
//! it.

use std::sync::Arc;
use std::time::Duration;

use super::head::Heads;
use super::wal::Wal;
use crate::runtime::Wakeup;
use crate::runtime::memory::MemoryPool;
use crate::sync::{Condvar, Mutex, rank};

/// The backlog at which writers wait is the larger of a fixed size and about one page for each active series.
const MIN_BACKLOG_LIMIT: usize = 64 << 20;
const BACKLOG_LIMIT_PER_SERIES: usize = 1536;
/// Dirty pages are flushed at this fraction of the limit, and on all cores from half of the limit.
const FLUSH_AT_FRACTION: usize = 8;
/// A checkpoint is written when the WAL's segments reach this size, which replays in under a second, or twice the size
/// of the last checkpoint, so that checkpoints are at most a third of what the WAL writes.
const MIN_SEGMENT_BYTES: u64 = 64 << 20;
/// Writers wait when the segments are this many times the size that calls for a checkpoint.
const SEGMENT_LIMIT_FACTOR: u64 = 4;
/// The backlog, and the segments that call for a checkpoint, may each be the memory limit divided by this number. A start
/// replays the segments into memory, so writers wait when those have twice that size.
const MEMORY_SHARE: u64 = 16;
/// How long a write waits for flushes to catch up: well within the 30 s after which Prometheus gives up.
pub const MAX_STALL: Duration = Duration::from_secs(10);

/// How far the maintenance is behind the writers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Pressure {
    None,
    /// A flush or a checkpoint is due.
    Due,
    /// Flushes get every core.
    High,
    /// Writers wait.
    Critical,
}

/// Measures the pressure, and lets writers and the maintenance wake each other.
pub struct Backpressure {
    heads: Arc<Heads>,
    wal: Arc<Wal>,
    memory: Arc<MemoryPool>,
    /// Brings the next maintenance tick forward.
    pub wakeup: Wakeup,
    /// Held while a writer measures the pressure, so that no notification falls between the measurement and the
    /// writer's wait.
    stall: Mutex<(), rank::WriteStall>,
    relieved: Condvar,
}

impl Backpressure {
    pub(super) fn new(heads: Arc<Heads>, wal: Arc<Wal>, memory: Arc<MemoryPool>) -> Self {
        Self { heads, wal, memory, wakeup: Wakeup::default(), stall: Mutex::default(), relieved: Condvar::default() }
    }

    pub(super) fn flush_pressure(&self) -> Pressure {
        let limit = MIN_BACKLOG_LIMIT.max(BACKLOG_LIMIT_PER_SERIES * self.heads.series());
        let limit = limit.min(self.memory.share(MEMORY_SHARE));
        match self.heads.backlog() {
            backlog if backlog >= limit => Pressure::Critical,
            backlog if backlog >= limit / 2 => Pressure::High,
            backlog if backlog >= limit / FLUSH_AT_FRACTION => Pressure::Due,
            _ => Pressure::None,
        }
    }

    pub(super) fn wal_pressure(&self) -> Pressure {
        let size = self.wal.size();
        let share_bytes = self.memory.share(MEMORY_SHARE) as u64;
        let due_bytes = MIN_SEGMENT_BYTES.max(2 * size.checkpoint_bytes).min(share_bytes);
        match size.segment_bytes {
            bytes if bytes >= (SEGMENT_LIMIT_FACTOR * due_bytes).min(2 * share_bytes) => Pressure::Critical,
            bytes if bytes >= due_bytes => Pressure::Due,
            _ => Pressure::None,
        }
    }

    pub fn pressure(&self) -> Pressure {
        self.flush_pressure().max(self.wal_pressure())
    }

    /// Whether a write would wait for room. Wakes the maintenance if so.
    pub fn is_stalled(&self) -> bool {
        let is_stalled = self.pressure() == Pressure::Critical;
        if is_stalled {
            self.wakeup.wake();
        }
        is_stalled
    }

    /// Waits until the engine has room for a write. Returns false if the wait has timed out.
    pub fn wait_for_room(&self) -> bool {
        let pressure = self.pressure();
        if pressure > Pressure::None || self.memory.is_short() {
            self.wakeup.wake();
        }
        if pressure < Pressure::Critical {
            return true;
        }
        metrics::counter!("promtier_write_stalls_total").increment(1);
        // Without a scheduled task, no maintenance runs that the writer could wait for.
        let timeout = if self.wakeup.is_attached() { MAX_STALL } else { Duration::ZERO };
        let is_full = |(): &mut ()| self.pressure() == Pressure::Critical;
        !self.relieved.wait_while_for(&mut self.stall.lock(), is_full, timeout)
    }

    /// Wakes the waiting writers, which then measure the pressure again.
    pub(super) fn notify_writers(&self) {
        let _stall = self.stall.lock();
        self.relieved.notify_all();
    }
}
