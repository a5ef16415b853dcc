//! When pages are flushed, checkpoints written and files dropped, and when writers must wait for that.

use super::Core;
use crate::engine::SWEEP_INTERVAL_MS;
use crate::model::MINUTE_MS;
use crate::system::{Result, StorageError, cores, has_passed};

/// The backlog at which writers wait: this much, or this much for each active series, which is a page apiece.
const MIN_BACKLOG_LIMIT: usize = 64 << 20;
const BACKLOG_LIMIT_PER_SERIES: usize = 1536;
/// Dirty pages are flushed at this fraction of the limit, and on all cores from half of it.
const FLUSH_AT_FRACTION: usize = 8;
/// Otherwise they wait this long, a scrape interval or more, for the rest of their targets' pages to join them.
const DIRTY_WAIT_MS: i64 = MINUTE_MS;
/// A checkpoint is written when the segments reach this size, which replays in under a second, or twice the size of
/// the last checkpoint, so that checkpoints are at most a third of what the log writes.
const MIN_SEGMENT_BYTES: u64 = 64 << 20;
/// Writers wait when the segments are this many times as large as is due.
const SEGMENT_LIMIT_FACTOR: u64 = 4;

/// What the engine's upkeep remembers between turns. Holding it is the right to flush, checkpoint and rotate.
pub struct Maintenance {
    /// Whether memory holds samples that were read back from segments. Their sync may have failed before the restart,
    /// so only a checkpoint makes sure of them.
    replayed: bool,
    last_sweep_ms: i64,
    /// When the last turn ended with no dirty page waiting.
    clean_ms: i64,
    backfill: Backfill,
}

/// How far the flush has come that must precede a backfill.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Backfill {
    NotBegun,
    /// Every series is queued, and stays so until it is flushed. Queuing them at each try would cut every page short.
    Queued,
    Flushed,
}

impl Maintenance {
    pub fn new(now_ms: i64, replayed: bool) -> Self {
        Self { replayed, last_sweep_ms: now_ms, clean_ms: now_ms, backfill: Backfill::NotBegun }
    }
}

/// How far the upkeep is behind the writers.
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

/// The first error, but one of the cold store only if there is no other: it says nothing about the disk.
fn gravest(outcomes: impl IntoIterator<Item = Result<()>>) -> Result<()> {
    outcomes.into_iter().filter_map(Result::err).min_by_key(StorageError::is_cold).map_or(Ok(()), Err)
}

impl Core {
    fn flush_pressure(&self) -> Pressure {
        let limit = MIN_BACKLOG_LIMIT.max(BACKLOG_LIMIT_PER_SERIES * self.engine.active_series());
        match self.engine.backlog() {
            backlog if backlog >= limit => Pressure::Critical,
            backlog if backlog >= limit / 2 => Pressure::High,
            backlog if backlog >= limit / FLUSH_AT_FRACTION => Pressure::Due,
            _ => Pressure::None,
        }
    }

    fn log_pressure(&self) -> Pressure {
        let size = self.wal.size();
        match size.segment_bytes / MIN_SEGMENT_BYTES.max(2 * size.checkpoint_bytes) {
            0 => Pressure::None,
            1..SEGMENT_LIMIT_FACTOR => Pressure::Due,
            _ => Pressure::Critical,
        }
    }

    pub(super) fn pressure(&self) -> Pressure {
        self.flush_pressure().max(self.log_pressure())
    }

    /// One turn. A step that fails does not keep the others from being tried.
    pub(super) fn maintain(&self) -> Result<()> {
        let state = &mut *self.maintenance.lock();
        self.engine.tend_caches();
        let flushed = match self.engine.finish_deletion() {
            Err(error) if !error.is_cold() => Err(error),
            deleted => gravest([deleted, self.flush_if_due(state)]),
        };
        let saved =
            if state.replayed || self.log_pressure() > Pressure::None { self.checkpoint(state) } else { Ok(()) };
        let backfilled = self.backfill(state);
        let rotated = self.engine.rotate(|| self.secure(state));
        gravest([flushed, saved, backfilled, rotated])
    }

    /// Flushes what is queued, and makes sure that no replay brings it back.
    pub(super) fn secure(&self, state: &mut Maintenance) -> Result<()> {
        self.flush_queued(state, 1)?;
        self.checkpoint(state)
    }

    /// The same, but a series that waits for the cold store does not keep the checkpoint from being written.
    pub(super) fn secure_what_it_can(&self, state: &mut Maintenance) -> Result<()> {
        match self.flush_queued(state, 1) {
            Err(error) if !error.is_cold() => Err(error),
            flushed => self.checkpoint(state).and(flushed),
        }
    }

    fn flush_if_due(&self, state: &mut Maintenance) -> Result<()> {
        let (now_ms, pressure) = (self.clock.now_ms(), self.flush_pressure());
        let sweeps = has_passed(state.last_sweep_ms, now_ms, SWEEP_INTERVAL_MS);
        if sweeps {
            state.last_sweep_ms = now_ms;
            self.engine.release_idle();
            // No write may be between the registry and the engine: its samples could be older than any seen here.
            let _no_writes = self.accepting.write();
            self.registry.expire(self.engine.oldest_ms().min(now_ms));
        }
        if sweeps || pressure > Pressure::None || has_passed(state.clean_ms, now_ms, DIRTY_WAIT_MS) {
            let flushed = self.flush_queued(state, if pressure >= Pressure::High { cores() } else { 1 });
            // The series that wait for the cold store must not make all others flush at every turn.
            if flushed.as_ref().err().is_none_or(StorageError::is_cold) {
                state.clean_ms = now_ms;
            }
            flushed?;
        } else if self.engine.backlog() == 0 {
            state.clean_ms = now_ms;
        }
        Ok(())
    }

    fn flush_queued(&self, state: &mut Maintenance, workers: usize) -> Result<()> {
        // Datafiles never exist without a checkpoint, so that a start can tell when the log has been deleted.
        if state.replayed || self.wal.size().checkpoint_bytes == 0 {
            self.checkpoint(state)?;
        }
        let result = self.engine.flush(workers, &|| {
            self.signals.made_room();
            self.wal.commit_all()
        });
        self.signals.made_room();
        result
    }

    pub(super) fn checkpoint(&self, state: &mut Maintenance) -> Result<()> {
        self.wal.checkpoint(|put| self.engine.dump(put))?;
        self.engine.checkpointed();
        state.replayed = false;
        self.signals.made_room();
        Ok(())
    }

    fn backfill(&self, state: &mut Maintenance) -> Result<()> {
        if self.engine.backfill_from().is_none() {
            return Ok(());
        }
        match state.backfill {
            Backfill::NotBegun => {
                tracing::info!("backfilling the rollup tiers from the finer ones");
                self.engine.release_all();
                state.backfill = Backfill::Queued;
            }
            // The series that wait for the cold store must not make all others flush at every turn.
            Backfill::Queued => self.cold.as_ref().map_or(Ok(()), |cold| cold.store.require_up())?,
            Backfill::Flushed => {}
        }
        if state.backfill == Backfill::Queued {
            self.flush_queued(state, cores())?;
            self.checkpoint(state)?;
            state.backfill = Backfill::Flushed;
        }
        self.engine.backfill()?;
        match self.engine.backfill_from() {
            Some(_) => self.signals.hurry(),
            None => tracing::info!("the backfill is done"),
        }
        Ok(())
    }

    pub(super) fn flush_all(&self) -> Result<()> {
        let state = &mut *self.maintenance.lock();
        self.engine.release_all();
        self.flush_queued(state, cores())?;
        self.checkpoint(state)
    }

    /// Writes a checkpoint, unless the last one is all there is.
    pub(super) fn save(&self) -> Result<()> {
        let state = &mut *self.maintenance.lock();
        self.wal.commit_all()?;
        if state.replayed || self.wal.size().segment_bytes > 0 { self.checkpoint(state) } else { Ok(()) }
    }
}
