//! A sealed datafile's way to the cold store and back.
//!
//! It is *uploaded*, which puts a stub beside it. When it is old enough it is *evicted*, which removes all but the stub
//! and the journals. It is *fetched* again if compaction needs it, or the settings no longer call it old. None of this
//! changes a byte of it, or the manifest. The transfers run without the tier's lock, and count only if the file is
//! still the same afterwards.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::{Arc, Weak};

use super::datafile::Names;
use super::stub::Stub;
use super::view::Member;
use super::{Job, State, Tier};
use crate::engine::Engine;
use crate::system::cold::{ColdStore, Part, Shelf, Uploader};
use crate::system::{File, Result};

/// Its ending makes a start remove it.
const FETCHED: &str = "fetched.tmp";
/// Fetching leaves one part in so many of the room for datafiles to writes, however much of it is taken already.
const RESERVE_FRACTION: u64 = 5;

/// A local datafile that is old enough to go.
pub struct Evictable<'a> {
    tier: &'a Tier,
    member: Member,
    stub: Option<Arc<Stub>>,
}

impl Evictable<'_> {
    /// `None` until it is uploaded.
    pub fn parts(&self) -> Option<&[Part]> {
        self.stub.as_ref().map(|stub| &stub.datafile.0[..])
    }

    /// Removes the local datafile. The caller has made sure of its parts.
    pub fn evict(&self) -> Result<()> {
        let (state, file) = (self.tier.state.lock(), &self.member.file);
        if self.stub.is_none() || !state.has_settled(&self.member) || state.compacting.contains(&file.number) {
            return Ok(());
        }
        file.set_cold(true);
        self.tier.home.folder.remove(&Names::of(file.number).datafile)
    }
}

impl State {
    /// Whether a sealed file is still in the tier, and its name certainly leads to its bytes.
    fn has_settled(&self, member: &Member) -> bool {
        self.sealed().iter().any(|own| Arc::ptr_eq(&own.file, &member.file) && !own.condition.replacing)
    }
}

impl Engine {
    /// Uploads the sealed datafiles and journals that the store lacks, for one caller at a time. Returns how many
    /// datafiles it lacks even so, as they were nowhere else.
    ///
    /// One that the disk cannot read whole gets no stub, and so stays. Those known to be `damaged` are not tried.
    pub fn upload_sealed(
        &self,
        uploader: &mut Uploader,
        damaged: &BTreeSet<PathBuf>,
        goes_on: &dyn Fn() -> bool,
    ) -> Result<usize> {
        let mut lost = 0;
        for tier in &self.tiers {
            // A stub counts only for a file that the manifest knows to be sealed.
            tier.save_manifest().or_else(|error| if error.is_disk_full() { Ok(()) } else { Err(error) })?;
            for member in tier.sealed() {
                if !damaged.contains(&tier.home.folder.path().join(Names::of(member.file.number).datafile)) {
                    tier.upload(&member, uploader, goes_on)?;
                }
                if member.file.cold_stub().is_some_and(|stub| !uploader.has(&stub.datafile)) {
                    let stub = tier.home.folder.path().join(Names::of(member.file.number).stub);
                    tracing::error!("{}: the cold store lacks some of this datafile", stub.display());
                    lost += 1;
                }
            }
        }
        Ok(lost)
    }

    /// Those that compaction is about to read are left out, unless the disk has too few `spare_bytes` for that.
    pub fn evictable(&self, spare_bytes: u64) -> Vec<Evictable<'_>> {
        let (now_ms, mut all) = (self.clock.now_ms(), Vec::new());
        for tier in &self.tiers {
            let state = tier.state.lock();
            let is_due = |member: &&Member| {
                let is_idle = member.condition.tidy || member.stuck || member.disk_bytes() > spare_bytes;
                let is_taken = member.condition.replacing || state.compacting.contains(&member.file.number);
                !member.file.is_cold() && tier.is_old(member, now_ms) && is_idle && !is_taken
            };
            let evictable = |member: &Member| Evictable { tier, member: member.clone(), stub: member.file.stub() };
            all.extend(state.sealed().iter().filter(is_due).map(evictable));
        }
        all
    }

    /// Fetches the newest cold datafile of some tier that should be local, if there is room. Says whether there was one.
    ///
    /// Those in `failed`, by tier and number, are passed over, and one that fails joins them.
    pub fn fetch_next(
        &self,
        spare_bytes: u64,
        failed: &mut BTreeSet<(usize, u64)>,
        goes_on: &dyn Fn() -> bool,
    ) -> Result<bool> {
        let local_bytes = |tier: &Tier| -> u64 {
            tier.view().files.iter().filter(|member| !member.file.is_cold()).map(|member| member.summary.size).sum()
        };
        let reserve_bytes =
            self.tiers.iter().map(local_bytes).fold(spare_bytes, u64::saturating_add) / RESERVE_FRACTION;
        let now_ms = self.clock.now_ms();
        for tier in &self.tiers {
            let key = |member: &Member| (tier.home.tier, member.file.number);
            let is_due = |member: &Member| {
                let can = member.summary.size + reserve_bytes <= spare_bytes && !failed.contains(&key(member));
                member.file.is_cold() && !tier.is_old(member, now_ms) && !member.condition.replacing && can
            };
            if let Some(member) = tier.sealed().into_iter().rfind(is_due) {
                return tier.fetch(&member, goes_on).map(|()| true).inspect_err(|_| _ = failed.insert(key(&member)));
            }
        }
        Ok(false)
    }

    /// The parts of every datafile that is in a tier, or that a reader still holds.
    pub fn parts_in_use(&self) -> BTreeSet<Part> {
        let stubs =
            self.tiers.iter().flat_map(|tier| Vec::from_iter(tier.home.stubs.lock().iter().filter_map(Weak::upgrade)));
        stubs.flat_map(|stub| stub.datafile.0.clone()).collect()
    }

    /// Whether the start missed a tier's manifest, or a datafile that it lists. A new tier looks the same.
    pub fn has_missed_files(&self) -> bool {
        self.tiers.iter().any(|tier| tier.has_missed_files)
    }

    pub fn has_cold_files(&self) -> bool {
        self.tiers.iter().any(|tier| tier.view().cold_bytes() > 0)
    }

    /// Whether a cold datafile has points for these times.
    pub(in crate::engine) fn is_cold_in(&self, range: crate::model::TimeRange) -> bool {
        let is_cold_there = |member: &Member| member.file.is_cold() && member.summary.range.overlaps(range);
        self.tiers.iter().any(|tier| tier.view().files.iter().any(is_cold_there))
    }
}

impl Tier {
    fn sealed(&self) -> Vec<Member> {
        self.state.lock().sealed().to_vec()
    }

    fn is_old(&self, member: &Member, now_ms: i64) -> bool {
        self.options.cold_after_ms.is_some_and(|age_ms| member.summary.range.end_ms <= now_ms.saturating_sub(age_ms))
    }

    fn upload(&self, member: &Member, uploader: &mut Uploader, goes_on: &dyn Fn() -> bool) -> Result<()> {
        let (file, folder, names) = (&member.file, &self.home.folder, Names::of(member.file.number));
        let (datafile, journals) = {
            let state = self.state.lock();
            let is_whole = |stub: Arc<Stub>| stub.blobs().skip(file.is_cold().into()).all(|blob| uploader.has(blob));
            if !state.has_settled(member) || file.stub().is_some_and(is_whole) {
                return Ok(());
            }
            let open = |name| folder.open(name).map(Some).or_else(|e| if e.is_not_found() { Ok(None) } else { Err(e) });
            let datafile = if file.is_cold() { None } else { Some(folder.open(&names.datafile)?) };
            (datafile, [open(&names.journal)?, open(&names.index_journal)?])
        };
        let mut upload = |file: &Option<File>| {
            file.as_ref().map(|file| uploader.upload(file, file.size()?, Shelf::Sealed, goes_on)).transpose()
        };
        let datafile = match upload(&datafile)? {
            Some((_, false)) => return Ok(()),
            Some((blob, true)) => blob,
            None => file.stub().map(|stub| stub.datafile.clone()).unwrap_or_default(),
        };
        let stub = Stub {
            step_ms: self.options.step.map_or(0, |step| step.ms()),
            summary: member.summary,
            datafile,
            // A journal with a hole is rebuilt.
            journals: [upload(&journals[0])?.unwrap_or_default().0, upload(&journals[1])?.unwrap_or_default().0],
        };
        let state = self.state.lock();
        if state.has_settled(member) {
            if !file.is_cold() {
                // After a failure the disk has either stub, so neither may be relied on.
                file.set_stub(None);
            }
            folder.replace(&names.stub, &stub.to_bytes())?;
            file.set_stub(Some(stub));
        }
        Ok(())
    }

    fn fetch(&self, member: &Member, goes_on: &dyn Fn() -> bool) -> Result<()> {
        let (_one_at_a_time, file, folder) = (self.fetching.lock(), &member.file, &self.home.folder);
        let Some(stub) = file.cold_stub() else { return Ok(()) };
        let cold: &ColdStore = self.home.cold_store()?;
        // After a rename that failed halfway the name may still lead to a datafile, which must not be emptied.
        folder.remove(FETCHED)?;
        let result =
            folder.create(FETCHED).and_then(|to| cold.copy(&stub.datafile, &to, goes_on)).and_then(|verdict| {
                verdict.unwrap_or_else(|damage| damage.report("its datafile is fetched as it is"));
                let state = self.state.lock();
                if state.has_settled(member) {
                    folder.rename(FETCHED, &Names::of(file.number).datafile)?;
                    file.set_cold(false);
                }
                Ok(())
            });
        result.and(folder.remove(FETCHED))
    }

    /// Makes a job's files local, and keeps them so until the guard is dropped.
    pub fn fetch_inputs(&self, job: &Job, goes_on: &dyn Fn() -> bool) -> Result<impl Sized + use<'_>> {
        struct Guard<'a>(&'a Tier);
        impl Drop for Guard<'_> {
            fn drop(&mut self) {
                self.0.state.lock().compacting.clear();
            }
        }
        self.state.lock().compacting = job.inputs.files.iter().map(|member| member.file.number).collect();
        let guard = Guard(self);
        let mut cold = job.inputs.files.iter().filter(|member| member.file.is_cold());
        cold.try_for_each(|member| self.fetch(member, goes_on)).map(|()| guard)
    }
}
