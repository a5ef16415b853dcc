//! Maintenance: everything that changes the engine's files. That is flushes, checkpoints, backfills, materialization,
//! rotation, deletes, merges of buckets and the commit of a compaction.
//!
//! All of them are methods of one [`Maintenance`] value, which the engine lends out under a lock. So the compiler
//! checks that they run one at a time.

mod backfill;
mod completion;
mod deletion;
mod flush;
mod materialization;
mod merge;
mod policy;
mod relief;
mod resends;
mod rotation;

use std::sync::Arc;

use backfill::BackfillStage;
pub use completion::Completion;
pub use deletion::{DELETION_NOTE, Deletion};
use materialization::Pass;
pub use merge::{MergeCounts, Offer};
use resends::PresumedResends;

use super::backpressure::{Backpressure, Pressure};
use super::compaction::Rewritten;
use super::head::{FlushScope, Heads, SWEEP_INTERVAL_MS};
use super::retention::Retention;
use super::tier::Tiers;
use super::wal::Wal;
use crate::io::{Anchors, Capture, Folder, Result, cores, has_passed};
use crate::model::{MINUTE_MS, SeriesId};
use crate::runtime::Resources;

/// Without pressure, dirty pages wait this long, a scrape interval or more, for the rest of their targets' pages.
const DIRTY_WAIT_MS: i64 = MINUTE_MS;
/// The least time from a checkpoint to one that only shortens the next start. A burst of writes thus gets none of those.
const CHECKPOINT_REST_MS: i64 = MINUTE_MS;
/// How often the logs of hot pages are packed too. That visits every series, so it must not follow the rate of writes.
const LOG_PACKING_INTERVAL_MS: i64 = MINUTE_MS;

/// The owner of all changes to the engine's files, with the state that this work keeps between ticks.
pub struct Maintenance {
    tiers: Arc<Tiers>,
    heads: Arc<Heads>,
    wal: Arc<Wal>,
    retention: Arc<Retention>,
    backpressure: Arc<Backpressure>,
    resources: Arc<Resources>,
    /// Of the store's folders. `None` until the start has created them all.
    anchors: Option<Arc<Anchors>>,
    /// Whether memory holds samples that were replayed from WAL segments. Their fsync may have failed before the
    /// restart, so only a checkpoint makes them durable.
    has_replayed: bool,
    /// When the last checkpoint ended, or else the start.
    checkpoint_ms: i64,
    logs_packed_ms: i64,
    last_sweep_ms: i64,
    /// Whether a sweep has queued series since the last flush.
    has_swept: bool,
    /// When a tick last ended with no dirty page waiting.
    clean_ms: i64,
    /// The oldest sample that was flushed since the last checkpoint, and so is still in the WAL.
    flushed_from_ms: Option<i64>,
    /// Whether a flush has stored pages since the last checkpoint, whose image may thus have outdated hot pages.
    has_stored_pages: bool,
    backfill_stage: BackfillStage,
    /// The materialization that rotation is waiting for.
    pass: Option<Pass>,
    /// The newest time of the raw samples for which a materialization has begun.
    expiring_until_ms: Option<i64>,
    /// The delete that is under way.
    deletion: Option<Deletion>,
    finished_deletions: u64,
    presumed_resends: PresumedResends,
}

impl Maintenance {
    pub(super) fn new(
        tiers: &Arc<Tiers>,
        heads: &Arc<Heads>,
        wal: &Arc<Wal>,
        retention: &Arc<Retention>,
        backpressure: &Arc<Backpressure>,
        resources: &Arc<Resources>,
        has_replayed: bool,
    ) -> Result<Self> {
        let now_ms = resources.clock.now_ms();
        Ok(Self {
            tiers: tiers.clone(),
            heads: heads.clone(),
            wal: wal.clone(),
            retention: retention.clone(),
            backpressure: backpressure.clone(),
            resources: resources.clone(),
            anchors: None,
            has_replayed,
            checkpoint_ms: now_ms,
            logs_packed_ms: now_ms,
            last_sweep_ms: now_ms,
            has_swept: false,
            clean_ms: now_ms,
            flushed_from_ms: None,
            has_stored_pages: false,
            backfill_stage: BackfillStage::NotBegun,
            pass: None,
            expiring_until_ms: None,
            deletion: Deletion::load(tiers.root())?,
            finished_deletions: 0,
            presumed_resends: PresumedResends::default(),
        })
    }

    /// Makes every later checkpoint fail while one of these folders is removed or replaced.
    pub fn set_anchors(&mut self, anchors: Arc<Anchors>) {
        self.anchors = Some(anchors);
    }

    fn now_ms(&self) -> i64 {
        self.resources.clock.now_ms()
    }

    /// Queues the series that have stopped for the next flush, if a sweep for them is due. Returns whether a sweep ran.
    pub fn sweep_if_due(&mut self) -> bool {
        let now_ms = self.now_ms();
        let is_due = has_passed(self.last_sweep_ms, now_ms, SWEEP_INTERVAL_MS);
        if is_due {
            self.last_sweep_ms = now_ms;
            self.has_swept = true;
            self.heads.queue_idle();
        }
        is_due
    }

    /// Finishes an interrupted delete, and flushes the queued pages if there are many or they have waited long enough.
    pub fn flush_if_due(&mut self) -> Result<Completion> {
        let deleted = self.finish_deletion()?;
        let now_ms = self.now_ms();
        let pressure = self.backpressure.flush_pressure();
        let has_swept = std::mem::take(&mut self.has_swept);
        if has_swept || pressure > Pressure::None || has_passed(self.clean_ms, now_ms, DIRTY_WAIT_MS) {
            let flushed = self.flush(if pressure >= Pressure::High { cores() } else { 1 })?;
            // Also after a deferral: the series that wait for the cold store must not make all others flush at every
            // tick.
            self.clean_ms = now_ms;
            return Ok(deleted.and(flushed));
        }
        if self.heads.backlog() == 0 {
            self.clean_ms = now_ms;
        }
        Ok(deleted)
    }

    /// Frees the memory that the heads no longer use.
    pub fn pack_heads(&mut self) {
        let now_ms = self.now_ms();
        let with_logs = has_passed(self.logs_packed_ms, now_ms, LOG_PACKING_INTERVAL_MS);
        if with_logs {
            self.logs_packed_ms = now_ms;
        }
        self.heads.pack_if_due(with_logs);
    }

    /// Flushes every page in memory on all cores, and then writes a checkpoint, which leaves the WAL empty.
    pub fn flush_all(&mut self) -> Result<()> {
        self.heads.queue_for_flush(|_| FlushScope::Everything);
        self.flush_and_checkpoint(cores())?.require_done()
    }

    /// Flushes the queued pages, and then writes a checkpoint, so that WAL replay will not apply them again. After a
    /// deferral no checkpoint is written.
    fn flush_and_checkpoint(&mut self, workers: usize) -> Result<Completion> {
        let flushed = self.flush(workers)?;
        if flushed.is_done() {
            self.checkpoint()?;
        }
        Ok(flushed)
    }

    /// Writes a checkpoint if the WAL calls for one, or if one would shorten the next start and the last is not recent.
    pub fn checkpoint_if_due(&mut self) -> Result<()> {
        let has_rested = has_passed(self.checkpoint_ms, self.now_ms(), CHECKPOINT_REST_MS);
        let is_due = self.has_replayed
            || self.wal.needs_checkpoint()
            || self.backpressure.wal_pressure() > Pressure::None
            || (has_rested && self.wal.size().has_slow_replay());
        if is_due { self.checkpoint() } else { Ok(()) }
    }

    /// Writes a checkpoint, unless the WAL has nothing but the last one.
    pub fn checkpoint_if_changed(&mut self) -> Result<()> {
        self.wal.commit_all()?;
        if self.has_replayed || self.wal.size().segment_bytes > 0 { self.checkpoint() } else { Ok(()) }
    }

    /// Writes an image of the pages in memory, and deletes the WAL segments that the image replaces.
    pub fn checkpoint(&mut self) -> Result<()> {
        // Pages that went to a removed tier folder have no other copy than the segments that this would delete.
        self.anchors.as_deref().map_or(Ok(()), Anchors::check)?;
        self.wal.checkpoint(|put| {
            // Everything that is not in the image must be durable in the files.
            self.tiers.save_manifests()?;
            self.heads.dump(put)
        })?;
        self.flushed_from_ms = None;
        self.has_stored_pages = false;
        self.has_replayed = false;
        self.checkpoint_ms = self.now_ms();
        self.backpressure.notify_writers();
        Ok(())
    }

    pub fn has_flushed_since_checkpoint(&self) -> bool {
        self.flushed_from_ms.is_some()
    }

    /// Writes a checkpoint, and captures that checkpoint and the tiers for a snapshot in the folder `to`.
    pub fn snapshot(&mut self, to: &Folder, capture: &mut Capture) -> Result<()> {
        self.checkpoint()?;
        self.wal.snapshot(&to.child("wal")?, capture)?;
        self.finish_deletion()?.require_done()?;
        self.tiers.snapshot(to, capture)
    }

    /// Seals the open datafiles, and retries those whose compaction met damage, so that compaction reaches everything.
    pub fn open_all_to_compaction(&mut self) -> Result<()> {
        self.finish_deletion()?.require_done()?;
        self.tiers.iter().try_for_each(|tier| {
            tier.picker().retry_stuck();
            tier.seal_now()
        })
    }

    /// Writes some of the virtual buckets whose raw samples a compaction removes. Returns whether all are written.
    /// Calling this before the commit keeps each hold of the maintenance lock short.
    pub fn prepare_commit(&mut self, rewritten: &mut Rewritten<'_>) -> Result<bool> {
        self.materialize_slice(&mut rewritten.expiring).map(|()| rewritten.expiring.is_empty())
    }

    /// Swaps a compaction's output in for its inputs. Returns the series that may now have no samples at all.
    pub fn commit_compaction(&mut self, mut rewritten: Rewritten<'_>) -> Result<Vec<SeriesId>> {
        while !self.prepare_commit(&mut rewritten)? {}
        // As in rotation, whatever the rollups need from the dropped samples must be durable first.
        if let Some(filtered) = rewritten.filtered() {
            self.queue_overlapping(filtered);
            self.flush_and_checkpoint(1)?.require_done()?;
        }
        rewritten.swap()
    }
}
