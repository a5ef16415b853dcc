//! A *backup cycle*: it uploads the sealed datafiles, then the rest of what a snapshot would hold, adds the restore point
//! that lists it all, and deletes the objects that are not needed any more.
//!
//! An object is deleted only by the folder that has just added a point, and only if the object was there before that
//! point and nothing needs it: no point, no snapshot and no reader. So no crash and no failed request does harm.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::PathBuf;

use super::checkpoint::{self, LayersOrigin};
use super::claim::Claim;
use super::fencing::FencingCheck;
use super::point::{self, KEPT_MS, KeptPoint, RestorePoint};
use super::{Backup, BackupState, LastCycle, REST_FACTOR, loss};
use crate::engine::Wal;
use crate::io::objects::{Blob, PartKind};
use crate::io::{CancelToken, Content, Result};
use crate::model::TimeRange;

impl Backup {
    /// One backup cycle.
    pub(super) fn run_cycle(&self, state: &mut BackupState) -> Result<()> {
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
