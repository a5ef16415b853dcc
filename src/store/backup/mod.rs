//! The backup job: uploads restore points to the cold store, evicts old datafiles from the disk, and deletes unneeded
//! objects.
//!
//! A *backup cycle* uploads the sealed datafiles, then the rest of what a snapshot would hold, and adds the restore
//! point that lists it all. Two rules make any crash and any failed request harmless:
//!
//! - A datafile leaves the disk only if the newest point needs it, and it has just been read back.
//! - An object is deleted only by the folder that has just added a point, and only if it was there before that point
//!   and nothing needs it: no point, no snapshot and no reader.

mod audit;
mod checkpoint;
mod claim;
mod emptying;
mod fencing;
mod loss;
mod owner;
mod point;
mod takeover;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

pub use audit::check as audit;
use checkpoint::LayersOrigin;
use claim::Claim;
pub use emptying::empty_cold_store;
use fencing::{CHECK_INTERVAL_MS, FencingCheck};
pub use loss::note as note_loss;
pub use owner::{BackupStats, ColdStoreOwner};
pub(super) use point::RestorePoint;
use point::{KEPT_MS, KeptPoint};
pub use takeover::{Restored, Takeover, reject_unfinished};

use super::disk_space::DiskSpace;
use super::snapshot::Snapshots;
use crate::engine::{Engine, Wal};
use crate::index::SeriesIndex;
use crate::io::objects::{Blob, Part, PartKind, Uploader};
use crate::io::{CancelToken, Content, Result, StorageError, has_passed};
use crate::model::{HOUR_MS, MINUTE_MS, TierId, TimeRange};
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
/// How long a datafile that could not be fetched is passed over: each try may download most of it.
const REFETCH_MS: i64 = HOUR_MS;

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

    /// Fetches a datafile that should be local, or skips it if its objects cannot be read. Returns whether there was
    /// such a datafile.
    fn fetch_next(&self, state: &mut BackupState) -> Result<bool> {
        let BackupState { unfetched: failed, unfetched_ms: failed_ms, .. } = state;
        if has_passed(*failed_ms, self.owner.clock.now_ms(), REFETCH_MS) {
            failed.clear();
        }
        match self.engine.tiers().fetch_next(
            self.disk_space.spare_bytes(),
            self.owner.clock.now_ms(),
            failed,
            CancelToken::new(&|| self.shutdown.is_requested()),
        ) {
            Err(error) if !self.shutdown.is_requested() && self.owner.is_object_error(&error) => {
                tracing::error!("{error}; its datafile stays in the cold store for now");
                *failed_ms = self.owner.clock.now_ms();
                Ok(true)
            }
            fetched => fetched.inspect_err(|_| failed.clear()),
        }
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

    /// Evicts the datafiles that are due and safely uploaded. Returns whether some datafile waits for a backup cycle.
    fn evict(&self, state: &mut BackupState) -> Result<bool> {
        let due = self.engine.tiers().evictable(self.disk_space.spare_bytes(), self.owner.clock.now_ms());
        let mut awaits_cycle = false;
        if due.is_empty() {
            return Ok(false);
        }
        let listed = BTreeSet::from_iter(state.own_point.iter().flat_map(|own_point| &own_point.datafiles.0).copied());
        for file in due {
            let Some(parts) = file.parts().filter(|parts| parts.iter().all(|part| listed.contains(part))) else {
                awaits_cycle = true;
                continue;
            };
            if !self.verify_parts(state, parts)? {
                awaits_cycle = true;
                continue;
            }
            self.owner.check_ownership(&mut state.own_point)?;
            if state.own_point.is_none() {
                return Ok(true);
            }
            file.evict()?;
        }
        Ok(awaits_cycle)
    }

    /// Reads these parts back, and returns whether the cold store has all of them undamaged. The next backup cycle
    /// replaces a part that is missing or damaged.
    fn verify_parts(&self, state: &mut BackupState, parts: &[Part]) -> Result<bool> {
        if parts.iter().any(|&part| state.uploader.is_damaged(part)) {
            return Ok(false);
        }
        for &part in parts {
            self.owner.store.check_cancelled(CancelToken::new(&|| self.shutdown.is_requested()))?;
            match self.owner.store.verify(part) {
                Err(error) if self.owner.is_object_error(&error) => {
                    self.owner
                        .root
                        .reporter()
                        .report(&error, "nothing is lost: its datafile stays on the disk, and is uploaded again");
                    state.uploader.mark_damaged(part);
                    return Ok(false);
                }
                result => result?,
            }
        }
        Ok(true)
    }

    /// One backup cycle.
    fn run_cycle(&self, state: &mut BackupState) -> Result<()> {
        let store = &*self.owner.store;
        let is_stopping = || self.shutdown.is_requested();
        let cancel = CancelToken::new(&is_stopping);
        let mut numbers = self.owner.check_ownership(&mut state.own_point)?;
        let mut claim = Claim::load(&self.owner.root)?;
        if state.own_point.is_none() && (claim.has_point() || self.engine.tiers().has_cold_files()) {
            let cause = "it has no restore point, though this data folder has used a cold store; check --cold-store, \
                         or run promtier adopt";
            return Err(store.failure("write", io::Error::other(cause)));
        }
        // Sweep before the uploads, which may need the space.
        store.sweep_staging_files(point::FOLDER);
        store.probe_conditional_writes(cancel);
        if state.own_point.is_none() {
            // An empty first restore point gives the cold store an owner during the first upload, which may take days.
            let first = claim.publish_first(&self.owner.root, store, cancel)?;
            numbers.push(first.number);
            state.own_point = Some(first);
            claim = Claim::load(&self.owner.root)?;
        }
        state.is_unfinished = true;
        let fencing = FencingCheck::new(&self.owner, numbers.last().copied());
        let must_stop = || is_stopping() || fencing.is_fenced();
        let cancel = CancelToken::new(&must_stop);
        let outcome = self.add_point(state, claim, &numbers, cancel);
        let outcome = outcome.and_then(|()| self.delete_unneeded(state, &numbers, cancel));
        outcome.map_err(|error| fencing.into_rejection().unwrap_or(error))?;
        let now_ms = self.owner.clock.now_ms();
        let took_ms = state.own_point.as_ref().map_or(0, |own_point| now_ms.saturating_sub(own_point.taken_ms));
        state.is_unfinished = false;
        state.last_cycle =
            Some(LastCycle { ended_ms: now_ms, took_ms: took_ms.clamp(0, self.owner.interval_ms / REST_FACTOR) });
        Ok(())
    }

    /// Uploads what the cold store lacks, and adds the restore point that follows `numbers`.
    fn add_point(&self, state: &mut BackupState, claim: Claim, numbers: &[u64], cancel: CancelToken<'_>) -> Result<()> {
        let store = &*self.owner.store;
        state.uploader.refresh_listing(state.own_point.iter().flat_map(RestorePoint::parts))?;
        let lost = self.engine.tiers().upload_sealed(&mut state.uploader, &state.damaged, cancel)?;
        self.owner.stats.lock().lost_datafiles = Some(lost);

        // Taken before the capture, so that a delete which the capture misses is noticed next time.
        let present = LayersOrigin::now(&self.engine, &*self.owner.clock);
        let may_add_layer = state.layers_origin.is_some_and(|origin| origin.allows_layer_at(present));
        let (mut point, damaged) = self.upload_other_files(state, may_add_layer, cancel)?;
        point.number = numbers.last().map_or(1, |newest| newest.saturating_add(1));
        let stays = |kept: &KeptPoint| kept.until_ms > point.taken_ms && numbers.contains(&kept.number);
        point.kept =
            state.own_point.iter().flat_map(|own_point| own_point.kept.iter().copied()).filter(stays).collect();
        let has_loss = state.has_loss || loss::is_marked(&self.owner.root)? || !damaged.is_subset(&state.damaged);
        if let Some(own_point) = state.own_point.as_ref().filter(|own_point| has_loss && !own_point.files.is_empty()) {
            tracing::warn!(
                "files are missing or damaged, so the restore point {} is kept for 30 days",
                own_point.number
            );
            point.kept.push(KeptPoint { number: own_point.number, until_ms: point.taken_ms.saturating_add(KEPT_MS) });
        } else if let Some(own_point) = state.own_point.as_ref().filter(|own_point| own_point.tiers() > point.tiers()) {
            // A tier that replaces another has no manifest at first, which counts as a loss.
            let until_ms = point.taken_ms.saturating_add(self.owner.grace_period_ms);
            tracing::warn!(
                "a tier has been given up, and its cold datafiles are deleted after the --grace-period, at {}. Until then \
                 the restore point {} has them. To undo that, move the tier's folder back and list it in --tiers",
                TimeRange::print_time(until_ms),
                own_point.number
            );
            if until_ms > point.taken_ms {
                point.kept.push(KeptPoint { number: own_point.number, until_ms });
            }
        }
        let point =
            claim.following(store, state.own_point.as_ref())?.publish(&self.owner.root, store, point, cancel)?;
        self.owner.stats.lock().point_taken_ms = Some(point.taken_ms);
        if point.checkpoint.as_ref().is_none_or(|(_, layers)| layers.blobs().len() == 1) {
            state.layers_origin = Some(present);
        }
        state.own_point = Some(point);
        state.has_loss = false;
        state.damaged = damaged;
        loss::unmark(&self.owner.root)
    }

    /// Deletes the restore points among `older` that the new one does not keep, and then the parts that nothing needs.
    fn delete_unneeded(&self, state: &mut BackupState, older: &[u64], cancel: CancelToken<'_>) -> Result<()> {
        let store = &*self.owner.store;
        let point = state.own_point.as_ref().expect("it has just been added");
        let mut needed = self.engine.tiers().parts_in_use();
        let mut knows_all = true;
        needed.extend(point.parts());
        for &number in older {
            if point.kept.iter().all(|kept| kept.number != number) {
                RestorePoint::delete(store, number)?;
                continue;
            }
            match RestorePoint::load(store, number) {
                Err(error) if self.owner.is_object_error(&error) => {
                    self.owner.root.reporter().report(
                        &error,
                        "nobody can tell what it needs, so no part is deleted until it expires or is removed",
                    );
                    knows_all = false;
                }
                kept => needed.extend(kept?.parts()),
            }
        }
        if knows_all {
            let stored_bytes = state.uploader.sweep(&needed, cancel)?;
            self.owner.stats.lock().stored_bytes = Some(stored_bytes);
        }
        Ok(())
    }

    /// Captures the folder as a snapshot does, but as open files, and uploads what has no stub. Also returns the files
    /// that turn out to be damaged.
    fn upload_other_files(
        &self,
        state: &mut BackupState,
        may_add_layer: bool,
        cancel: CancelToken<'_>,
    ) -> Result<(RestorePoint, BTreeSet<PathBuf>)> {
        let uploader = &mut state.uploader;
        let mut damaged = BTreeSet::new();
        let before = BTreeMap::from_iter(
            state.own_point.iter().flat_map(|own_point| &own_point.files).map(|(path, blob)| (path, blob)),
        );
        let mut point = RestorePoint { taken_ms: self.owner.clock.now_ms(), ..RestorePoint::default() };
        let (capture, of_snapshots) = self.snapshots.capture_for_upload()?;
        let mut datafiles = BTreeSet::from_iter(of_snapshots.into_iter().flat_map(|blob| blob.0));
        for (path, content) in capture.into_contents(&self.owner.root) {
            let blob = match content {
                Content::File(file, size) => {
                    if path.strip_prefix("wal/").is_some_and(Wal::is_checkpoint) {
                        let earlier = state.own_point.as_ref().and_then(|own_point| own_point.checkpoint.as_ref());
                        let earlier = earlier.filter(|_| may_add_layer).map(|(_, layers)| layers);
                        if let Some(layers) = checkpoint::upload(&self.owner, uploader, &file, earlier, cancel)? {
                            point.checkpoint = Some((path, layers));
                            continue;
                        }
                    }
                    let earlier = before.get(&path).copied().cloned().unwrap_or_default();
                    let (blob, is_whole) = uploader.upload_grown(&file, size, PartKind::Current, &earlier, cancel)?;
                    let changed = path.strip_prefix("index/").filter(|_| before.get(&path) != Some(&&blob));
                    if !is_whole || changed.map_or(Ok(false), |name| self.index.is_corrupt(name))? {
                        damaged.insert(file.path().to_owned());
                    }
                    blob
                }
                Content::Bytes(bytes) => uploader.upload_bytes(&bytes, cancel)?,
                Content::Uploaded(blob) => blob,
                Content::Stubbed(blob) => {
                    datafiles.extend(blob.0);
                    continue;
                }
            };
            point.files.push((path, blob));
        }
        Ok((RestorePoint { datafiles: Blob(datafiles.into_iter().collect()), ..point }, damaged))
    }
}
