//! Moves sealed datafiles to the cold store and back.
//!
//! A file is *uploaded*, which puts a stub beside it. When old enough it is *evicted*, which leaves only the stub and
//! the journals. It is *fetched* again if compaction needs it, or if changed settings make it too young to be cold.
//! None of this changes the datafile's bytes or the manifest. Transfers run without the tier's lock, and take effect
//! only if the file is still the same afterwards.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::{Arc, Weak};

use super::view::FileEntry;
use super::{CompactionJob, FileSet, Tier, Tiers};
use crate::engine::format::datafile::FileNames;
use crate::engine::format::stub::Stub;
use crate::io::objects::{ColdStore, Part, PartKind, Uploader};
use crate::io::{CancelToken, File, Result};
use crate::model::{TierId, TimeRange};

/// The name of a download in progress. Start-up removes files that end in `.tmp`.
const FETCHED: &str = "fetched.tmp";
/// Fetching leaves this fraction of the room for datafiles free for writes. The room counts both free space and local
/// datafiles.
const RESERVE_FRACTION: u64 = 5;

/// A local datafile that is old enough to be evicted.
pub struct Evictable<'a> {
    tier: &'a Tier,
    entry: FileEntry,
    stub: Option<Arc<Stub>>,
}

impl Evictable<'_> {
    /// The datafile's objects in the cold store, or `None` until it is uploaded.
    pub fn parts(&self) -> Option<&[Part]> {
        self.stub.as_ref().map(|stub| &stub.datafile.0[..])
    }

    /// Removes the local datafile. The caller has verified the parts in the cold store.
    pub fn evict(&self) -> Result<()> {
        let state = self.tier.state.lock();
        let file = &self.entry.file;
        if self.stub.is_none() || !state.is_stable(&self.entry) || state.compacting.contains(&file.number) {
            return Ok(());
        }
        file.set_cold(true);
        self.tier.context.folder.remove(&FileNames::of(file.number).datafile)
    }
}

impl FileSet {
    /// Whether a sealed file is still in the tier, and no unfinished swap may have put other bytes under its name.
    fn is_stable(&self, entry: &FileEntry) -> bool {
        self.sealed().iter().any(|own| Arc::ptr_eq(&own.file, &entry.file) && !own.compaction.replacing)
    }
}

impl Tiers {
    /// Uploads the sealed datafiles and journals that the cold store lacks. Only one caller may run at a time. Returns
    /// how many cold datafiles are incomplete there, and have no local copy to upload.
    ///
    /// A datafile that the disk cannot read whole gets no stub, and so stays local. The files in `damaged` are skipped.
    pub fn upload_sealed(
        &self,
        uploader: &mut Uploader,
        damaged: &BTreeSet<PathBuf>,
        cancel: CancelToken<'_>,
    ) -> Result<usize> {
        let mut lost = 0;
        for tier in self.iter() {
            // A stub is valid only for a file that the manifest lists as sealed.
            tier.save_manifest().or_else(|error| if error.is_disk_full() { Ok(()) } else { Err(error) })?;
            for entry in tier.offloader().sealed() {
                if !damaged.contains(&tier.context.folder.path().join(FileNames::of(entry.file.number).datafile)) {
                    tier.offloader().upload(&entry, uploader, cancel)?;
                }
                if entry.file.cold_stub().is_some_and(|stub| !uploader.has(&stub.datafile)) {
                    let stub = tier.context.folder.path().join(FileNames::of(entry.file.number).stub);
                    tracing::error!("{}: the cold store lacks some of this datafile", stub.display());
                    lost += 1;
                }
            }
        }
        Ok(lost)
    }

    /// The local datafiles that are due for eviction. Files that await compaction are left out, unless `spare_bytes` is
    /// too little to compact them.
    pub fn evictable(&self, spare_bytes: u64, now_ms: i64) -> Vec<Evictable<'_>> {
        let mut all = Vec::new();
        for tier in self.iter() {
            let state = tier.state.lock();
            let is_due = |entry: &&FileEntry| {
                let is_idle = entry.compaction.is_compacted || entry.stuck || entry.disk_bytes() > spare_bytes;
                let is_taken = entry.compaction.replacing || state.compacting.contains(&entry.file.number);
                !entry.file.is_cold() && tier.offloader().is_old(entry, now_ms) && is_idle && !is_taken
            };
            let evictable = |entry: &FileEntry| Evictable { tier, entry: entry.clone(), stub: entry.file.stub() };
            all.extend(state.sealed().iter().filter(is_due).map(evictable));
        }
        all
    }

    /// Fetches the newest cold datafile of some tier that should be local, if there is room. Returns whether there was
    /// one.
    ///
    /// The files in `failed`, by tier and number, are skipped. A file whose fetch fails is added.
    pub fn fetch_next(
        &self,
        spare_bytes: u64,
        now_ms: i64,
        failed: &mut BTreeSet<(TierId, u64)>,
        cancel: CancelToken<'_>,
    ) -> Result<bool> {
        let local_bytes = |tier: &Tier| -> u64 {
            tier.view().files.iter().filter(|entry| !entry.file.is_cold()).map(|entry| entry.summary.size).sum()
        };
        let reserve_bytes = self.iter().map(local_bytes).fold(spare_bytes, u64::saturating_add) / RESERVE_FRACTION;
        for tier in self.iter() {
            let key = |entry: &FileEntry| (tier.context.tier, entry.file.number);
            let is_due = |entry: &FileEntry| {
                let is_possible = entry.summary.size + reserve_bytes <= spare_bytes && !failed.contains(&key(entry));
                entry.file.is_cold()
                    && !tier.offloader().is_old(entry, now_ms)
                    && !entry.compaction.replacing
                    && is_possible
            };
            if let Some(entry) = tier.offloader().sealed().into_iter().rfind(is_due) {
                if let Err(error) = tier.offloader().fetch(&entry, cancel) {
                    failed.insert(key(&entry));
                    return Err(error);
                }
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The parts of every datafile that is in a tier, or that a reader still holds.
    pub fn parts_in_use(&self) -> BTreeSet<Part> {
        let stubs =
            self.iter().flat_map(|tier| Vec::from_iter(tier.context.stubs.lock().iter().filter_map(Weak::upgrade)));
        stubs.flat_map(|stub| stub.datafile.0.clone()).collect()
    }

    pub fn has_cold_files(&self) -> bool {
        self.iter().any(|tier| tier.view().cold_bytes() > 0)
    }

    /// Whether a cold datafile has points for these times.
    pub fn is_cold_in(&self, range: TimeRange) -> bool {
        self.iter().any(|tier| tier.view().is_cold_in(range))
    }
}

/// Moves a tier's sealed files to the cold store and back.
#[derive(Clone, Copy)]
pub struct Offloader<'a> {
    pub(super) tier: &'a Tier,
}

impl<'a> Offloader<'a> {
    fn sealed(self) -> Vec<FileEntry> {
        self.tier.state.lock().sealed().to_vec()
    }

    fn is_old(self, entry: &FileEntry, now_ms: i64) -> bool {
        self.tier
            .options
            .cold_after_ms
            .is_some_and(|age_ms| entry.summary.range.end_ms <= now_ms.saturating_sub(age_ms))
    }

    fn upload(self, entry: &FileEntry, uploader: &mut Uploader, cancel: CancelToken<'_>) -> Result<()> {
        let file = &entry.file;
        let folder = &self.tier.context.folder;
        let names = FileNames::of(entry.file.number);
        let (datafile, journals) = {
            let state = self.tier.state.lock();
            let is_whole = |stub: Arc<Stub>| stub.blobs().skip(file.is_cold().into()).all(|blob| uploader.has(blob));
            if !state.is_stable(entry) || file.stub().is_some_and(is_whole) {
                return Ok(());
            }
            let open = |name| folder.open(name).map(Some).or_else(|e| if e.is_not_found() { Ok(None) } else { Err(e) });
            let datafile = if file.is_cold() { None } else { Some(folder.open(&names.datafile)?) };
            (datafile, [open(&names.journal)?, open(&names.index_journal)?])
        };
        let mut upload = |file: &Option<File>| {
            file.as_ref().map(|file| uploader.upload(file, file.size()?, PartKind::Sealed, cancel)).transpose()
        };
        let datafile = match upload(&datafile)? {
            Some((_, false)) => return Ok(()),
            Some((blob, true)) => blob,
            None => file.stub().map(|stub| stub.datafile.clone()).unwrap_or_default(),
        };
        let stub = Stub {
            step_ms: self.tier.options.step.map_or(0, |step| step.ms()),
            summary: entry.summary,
            datafile,
            // A journal with a hole is rebuilt.
            journals: [upload(&journals[0])?.unwrap_or_default().0, upload(&journals[1])?.unwrap_or_default().0],
        };
        let state = self.tier.state.lock();
        if state.is_stable(entry) {
            if !file.is_cold() {
                // After a failure the disk may have the old stub or the new one, so neither may be relied on.
                file.set_stub(None);
            }
            folder.replace(&names.stub, &stub.to_bytes())?;
            file.set_stub(Some(stub));
        }
        Ok(())
    }

    pub(super) fn fetch(self, entry: &FileEntry, cancel: CancelToken<'_>) -> Result<()> {
        let _one_at_a_time = self.tier.fetching.lock();
        let file = &entry.file;
        let folder = &self.tier.context.folder;
        let Some(stub) = file.cold_stub() else { return Ok(()) };
        let cold: &ColdStore = self.tier.context.cold_store()?;
        // After a rename that failed halfway the name may still lead to a datafile, which must not be emptied.
        folder.remove(FETCHED)?;
        let result = folder.create(FETCHED).and_then(|to| cold.copy(&stub.datafile, &to, cancel)).and_then(|damage| {
            if let Some(damage) = damage {
                folder.reporter().report(&damage, "its datafile is fetched as it is");
            }
            let state = self.tier.state.lock();
            if state.is_stable(entry) {
                folder.rename(FETCHED, &FileNames::of(file.number).datafile)?;
                file.set_cold(false);
            }
            Ok(())
        });
        result.and(folder.remove(FETCHED))
    }

    /// Makes a job's files local, and keeps them so until the guard is dropped.
    pub fn fetch_inputs(self, job: &CompactionJob, cancel: CancelToken<'_>) -> Result<impl Sized + use<'a>> {
        struct Guard<'a>(&'a Tier);
        impl Drop for Guard<'_> {
            fn drop(&mut self) {
                self.0.state.lock().compacting.clear();
            }
        }
        self.tier.state.lock().compacting = job.inputs.files.iter().map(|entry| entry.file.number).collect();
        let guard = Guard(self.tier);
        let mut cold = job.inputs.files.iter().filter(|entry| entry.file.is_cold());
        cold.try_for_each(|entry| self.fetch(entry, cancel)).map(|()| guard)
    }
}
