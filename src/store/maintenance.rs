//! The store's main loop. Each tick ends grace periods, flushes, writes checkpoints, backfills and rotates, as each is
//! due.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use super::disk_space::DiskSpace;
use super::grace::{Countdown, Grace};
use super::side::ExemplarStore;
use super::write::WriteGate;
use crate::engine::{Completion, Engine, Maintenance};
use crate::index::SeriesIndex;
use crate::io::{Clock, Result, StorageError};
use crate::runtime::Resources;
use crate::runtime::memory::{MemoryLease, Part};
use crate::sync::{Mutex, rank};

/// Drives the engine's [`Maintenance`], and keeps the grace period, the index and read-only mode in step with it.
pub struct Maintainer {
    engine: Arc<Engine>,
    index: Arc<SeriesIndex>,
    exemplars: Arc<ExemplarStore>,
    grace: Arc<Grace>,
    disk_space: Arc<DiskSpace>,
    gate: Arc<WriteGate>,
    clock: Arc<dyn Clock>,
    last_tick_ms: AtomicI64,
    /// The leases for the engine's heads and for its open datafiles' indexes.
    leases: Mutex<[MemoryLease; 2], rank::StoreLeases>,
}

impl Maintainer {
    pub fn new(
        engine: &Arc<Engine>,
        index: &Arc<SeriesIndex>,
        exemplars: &Arc<ExemplarStore>,
        grace: &Arc<Grace>,
        disk_space: &Arc<DiskSpace>,
        gate: &Arc<WriteGate>,
        resources: &Resources,
    ) -> Self {
        let clock = &resources.clock;
        Self {
            leases: Mutex::new([Part::Heads, Part::Index].map(|part| resources.memory.lease(part))),
            engine: engine.clone(),
            index: index.clone(),
            exemplars: exemplars.clone(),
            grace: grace.clone(),
            disk_space: disk_space.clone(),
            gate: gate.clone(),
            clock: clock.clone(),
            last_tick_ms: clock.now_ms().into(),
        }
    }

    /// One tick. Fails with the disk's error if there was one, and else with the cold store's.
    pub fn tick(&self) -> Result<()> {
        let maintenance = &mut *self.engine.maintenance();
        let shortage = self.disk_space.shortage();
        let was_full = self.disk_space.was_full();
        let now_ms = self.clock.now_ms();
        let passed_ms = now_ms.saturating_sub(self.last_tick_ms.swap(now_ms, Relaxed));
        if shortage.is_some() {
            // Retention counts from the newest sample. In read-only mode none arrive, so nothing would expire and the
            // disk would stay full. So the present advances by the elapsed time, but not by a jump of the clock.
            self.engine.retention().advance_present(passed_ms.clamp(0, Countdown::MAX_TICK_MS));
        }
        // Grace periods end first, so that this tick's rotation frees what they kept.
        self.grace.advance(self.clock.now_ms(), shortage.as_deref());
        maintenance.adopt_limits(&self.grace.in_force().policy);

        let maintained = self.run_due_steps(maintenance);
        let recorded = self.record_grace(maintenance);
        let outcome = maintained.and_then(|completion| {
            self.shrink_wal(maintenance, shortage.is_some())?;
            recorded?;
            if was_full {
                self.disk_space.probe()?;
            }
            Ok(completion)
        });
        if let Some(error) = outcome.as_ref().err().filter(|error| error.is_disk_full()) {
            self.disk_space.note_full(error);
            if maintenance.emergency_drop()? {
                tracing::info!("dropped a datafile that was due, to make room on the full disk");
            }
        }
        // Logs a change of mode at once.
        self.disk_space.shortage();
        outcome?.require_done()
    }

    /// Runs the steps that are due. A step that fails does not keep the others from being tried.
    pub fn run_due_steps(&self, maintenance: &mut Maintenance) -> Result<Completion> {
        self.engine.tick_caches();
        if maintenance.sweep_if_due() {
            self.expire_series();
        }
        let flushed = maintenance.flush_if_due();
        maintenance.pack_heads();
        self.report_memory();
        let relieved = maintenance.relieve_memory();
        maintenance.pack_heads();
        self.report_memory();
        let checkpointed = maintenance.checkpoint_if_due().map(|()| Completion::Done);
        let backfilled = maintenance.backfill();
        let sealed = maintenance.seal_due_files().map(|()| Completion::Done);
        self.hold_backfills(maintenance);
        let rotated = maintenance.rotate(&backfilled);
        // A full disk in rotation calls for an emergency drop, so a failure to seal must not hide that error.
        let is_disk_full = rotated.as_ref().is_err_and(StorageError::is_disk_full);
        let rotated = if is_disk_full { rotated } else { Completion::all([sealed, rotated]) };
        Completion::all([flushed, relieved, checkpointed, backfilled, rotated])
    }

    /// Lets the index purge the series that no tier has samples of.
    pub fn expire_series(&self) {
        // No write may be between the index and the engine: its samples could be older than any seen here.
        let _no_writes = self.gate.pause();
        self.index.expire(self.engine.retention().oldest_ms().min(self.clock.now_ms()));
    }

    /// Tells the memory pool what the engine and the index hold.
    pub fn report_memory(&self) {
        let used = self.engine.memory_use();
        self.index.report_memory(used.heads);
        let [heads, open_indexes] = &mut *self.leases.lock();
        heads.set(used.head_bytes);
        open_indexes.set(used.open_index_bytes);
    }

    /// Exempts the raw files of a recent backfill from expiry. To be called before each rotation and compaction.
    pub fn hold_backfills(&self, maintenance: &mut Maintenance) {
        self.grace.hold_backfills(maintenance, self.clock.now_ms());
    }

    /// Puts a stricter dedup interval or retention filter in force once its grace period is over. Only the compactor
    /// calls this, since a compaction must have the same settings from its start to its end.
    pub fn adopt_rewrites(&self) {
        let policy = self.grace.in_force().policy;
        if self.engine.retention().needs_rewrites(&policy) {
            self.engine.maintenance().adopt_rewrites(&policy);
        }
    }

    /// Saves the state of the grace period. The writes come after rotation, which may have to make room for them.
    fn record_grace(&self, maintenance: &mut Maintenance) -> Result<()> {
        maintenance.hide_over_quota();
        let has_shrunk = self.exemplars.resize(self.grace.in_force().exemplar_capacity_bytes as usize);
        let rewritten = if has_shrunk { self.exemplars.ledger.rewrite() } else { Ok(()) };
        self.grace.save().and(rewritten)
    }

    /// Writes a checkpoint early when space is scarce.
    fn shrink_wal(&self, maintenance: &mut Maintenance, is_read_only: bool) -> Result<()> {
        let is_due = if is_read_only {
            self.engine.wal().size().segment_bytes > 0 || maintenance.has_flushed_since_checkpoint()
        } else {
            self.disk_space.needs_early_checkpoint()
        };
        if is_due { maintenance.checkpoint() } else { Ok(()) }
    }
}
