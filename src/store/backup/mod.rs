//! The backup job: decides when a backup [`cycle`] is due and when datafiles [move](moves), and backs off after a failure.

mod audit;
mod checkpoint;
mod claim;
mod cycle;
mod emptying;
mod fencing;
mod loss;
mod moves;
mod owner;
mod point;
mod takeover;

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;

pub use audit::check as audit;
use checkpoint::LayersOrigin;
pub use emptying::empty_cold_store;
use fencing::CHECK_INTERVAL_MS;
pub use loss::note as note_loss;
pub use owner::{BackupStats, ColdStoreOwner};
pub(super) use point::RestorePoint;
pub use takeover::{Restored, Takeover, reject_unfinished};

use super::disk_space::DiskSpace;
use super::snapshot::Snapshots;
use crate::engine::Engine;
use crate::index::SeriesIndex;
use crate::io::objects::Uploader;
use crate::io::{Result, StorageError, has_passed};
use crate::model::{MINUTE_MS, TierId};
use crate::runtime::Shutdown;
use crate::sync::{Mutex, rank};

/// A datafile that waits to be evicted brings the next backup cycle forward, but such cycles take at most a tenth of
/// the time.
const REST_FACTOR: i64 = 10;
const MIN_REST_MS: i64 = 5000;
/// The backoff after a failure doubles between these bounds. An outage does not lengthen the backoff: a cold store that
/// is down is probed at every tick.
const MIN_RETRY_MS: i64 = 2000;
const MAX_RETRY_MS: i64 = 5 * MINUTE_MS;

/// Keeps a store's cold store up to date, and moves datafiles between the cold store and the disk.
pub struct Backup {
    pub(super) owner: ColdStoreOwner,
    engine: Arc<Engine>,
    index: Arc<SeriesIndex>,
    snapshots: Arc<Snapshots>,
    disk_space: Arc<DiskSpace>,
    shutdown: Arc<Shutdown>,
    state: Mutex<BackupState, rank::Backup>,
}

/// What one tick of the backup job leaves for the next.
struct BackupState {
    uploader: Uploader,
    /// The newest restore point, if this folder made it.
    own_point: Option<RestorePoint>,
    /// Of the checkpoint in a restore point that this process has made.
    layers_origin: Option<LayersOrigin>,
    /// When the ownership of the cold store was last checked.
    checked_ms: Option<i64>,
    last_cycle: Option<LastCycle>,
    /// Whether a cycle has begun since `last_cycle`, and may have added its restore point and left the sweep undone.
    is_unfinished: bool,
    failure: Option<FailedTick>,
    /// Whether the start found something missing or damaged, and no restore point has been made since.
    has_loss: bool,
    /// The local files that were found damaged when the last restore point was made.
    damaged: BTreeSet<PathBuf>,
    /// The datafiles that could not be fetched, by tier and number.
    unfetched: BTreeSet<(TierId, u64)>,
    /// When a fetch last failed.
    unfetched_ms: i64,
}

#[derive(Clone, Copy)]
struct LastCycle {
    ended_ms: i64,
    /// How long the cycle took, counted from its capture of the files.
    took_ms: i64,
}

/// The last tick's failure, which later ticks return until the backoff has passed.
struct FailedTick {
    failed_ms: i64,
    /// How long the next try waits.
    wait_ms: i64,
    error: StorageError,
}

impl Backup {
    pub fn new(
        mut owner: ColdStoreOwner,
        engine: &Arc<Engine>,
        index: &Arc<SeriesIndex>,
        snapshots: &Arc<Snapshots>,
        disk_space: &Arc<DiskSpace>,
        shutdown: &Arc<Shutdown>,
    ) -> Self {
        let state = BackupState {
            uploader: Uploader::new(owner.store.clone()),
            own_point: owner.point_at_start.take(),
            layers_origin: None,
            checked_ms: None,
            last_cycle: None,
            is_unfinished: false,
            failure: None,
            has_loss: owner.has_loss_at_start,
            damaged: BTreeSet::new(),
            unfetched: BTreeSet::new(),
            unfetched_ms: 0,
        };
        Self {
            owner,
            engine: engine.clone(),
            index: index.clone(),
            snapshots: snapshots.clone(),
            disk_space: disk_space.clone(),
            shutdown: shutdown.clone(),
            state: Mutex::new(state),
        }
    }

    pub fn stats(&self) -> BackupStats {
        let stats = *self.owner.stats.lock();
        BackupStats { is_up: !self.owner.store.is_down(), ..stats }
    }

    /// Has the next backup cycle keep the newest restore point for 30 days, as after any loss.
    pub fn keep_last_restore_point(&self) {
        self.state.lock().has_loss = true;
    }

    /// Runs a backup cycle now, and moves every datafile that is due.
    pub fn sync(&self) -> Result<()> {
        let state = &mut *self.state.lock();
        if self.owner.store.is_down() {
            self.owner.probe()?;
        }
        if !self.owner.is_read_only {
            self.run_cycle(state)?;
            self.evict(state)?;
        }
        state.unfetched.clear();
        while self.fetch_next(state)? {}
        state.failure = None;
        Ok(())
    }

    /// One tick in the background.
    pub fn tick(&self) -> Result<()> {
        let state = &mut *self.state.lock();
        if self.owner.store.is_down() {
            self.owner.probe()?;
        }
        let now_ms = self.owner.clock.now_ms();
        let mut retry_ms = MIN_RETRY_MS;
        if let Some(FailedTick { failed_ms, wait_ms, error }) = &state.failure {
            if !has_passed(*failed_ms, now_ms, *wait_ms) {
                return Err(error.clone());
            }
            retry_ms = (2 * wait_ms).min(MAX_RETRY_MS);
        }
        let backed_up = if self.owner.is_read_only { Ok(()) } else { self.back_up_if_due(state) };
        let fetched = self.fetch_next(state);
        let result = backed_up
            .and(fetched.map(drop))
            .or_else(|error| if self.shutdown.is_requested() { Ok(()) } else { Err(error) });
        state.failure = result.clone().err().map(|error| FailedTick {
            failed_ms: self.owner.clock.now_ms(),
            wait_ms: retry_ms,
            error,
        });
        result
    }

    fn back_up_if_due(&self, state: &mut BackupState) -> Result<()> {
        let now_ms = self.owner.clock.now_ms();
        if state.checked_ms.is_none_or(|checked_ms| has_passed(checked_ms, now_ms, CHECK_INTERVAL_MS)) {
            self.owner.check_ownership(&mut state.own_point)?;
            state.checked_ms = Some(now_ms);
        }
        // Evict before the backup cycle, which would fail on a full disk.
        let evicted = self.evict(state);
        // A datafile that cannot be read would gain nothing from an early cycle.
        let awaits_cycle = matches!(evicted, Ok(true)) && state.damaged.is_empty();
        let is_stale = state
            .own_point
            .as_ref()
            .is_none_or(|own_point| has_passed(own_point.taken_ms, now_ms, self.owner.interval_ms));
        let has_rested = state.last_cycle.is_none_or(|LastCycle { ended_ms, took_ms }| {
            has_passed(ended_ms, now_ms, MIN_REST_MS.max(REST_FACTOR * took_ms))
        });
        if is_stale || state.is_unfinished || (awaits_cycle && has_rested) {
            self.run_cycle(state)?;
            return self.evict(state).map(drop);
        }
        evicted.map(drop)
    }
}
