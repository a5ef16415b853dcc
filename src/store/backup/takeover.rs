//! Making a data folder the owner of a cold store: a new one that is restored from it, or one that is adopted as it is.
//!
//! The former owner is not asked, as it may be lost. It is fenced when it finds another folder's restore point, and
//! never writes again. Its objects are kept for a while, so that its folder can still be read if it comes back.

use std::path::Path;
use std::sync::Arc;

use super::claim::Claim;
use super::point::{KEPT_MS, KeptPoint, RestorePoint};
use crate::engine;
use crate::error::Error;
use crate::io::objects::{ColdStore, ObjectClients, Uploader};
use crate::io::{CancelToken, Clock, Disk, File, Folder, OsDisk, OverlayDisk, Reporter, StorageError, SystemClock};
use crate::model::{Step, TenantId};
use crate::store::folder::{self, compatibility};
use crate::store::options::Options;
use crate::store::tenancy::TENANTS_FOLDER;

/// How many tries a restore beside a live owner gets. A restore that is overtaken each time takes longer than the
/// owner's sync interval.
const TRIES: usize = 3;
/// An empty file that marks a folder whose restore has not finished.
const UNFINISHED: &str = "restoring";
/// What a folder may hold and still count as empty.
const HARMLESS: [&str; 2] = ["lock", UNFINISHED];

/// The outcome of a restore.
#[derive(Debug)]
pub struct Restored {
    /// The number of the restore point.
    pub point: u64,
    /// When the restore point was taken. Every write that was acknowledged before this time is restored.
    pub taken_ms: i64,
    pub files: usize,
    pub bytes: u64,
    /// The steps of the rollup tiers.
    pub steps: Vec<Step>,
    /// What was passed over with `skip_damaged`.
    pub damage: Vec<String>,
}

/// Further work that belongs to a restore.
type Finish<'a> = &'a mut dyn FnMut() -> Result<(), Error>;

/// Restores or adopts one data folder.
pub struct Takeover<'a> {
    disk: Arc<dyn Disk>,
    now_ms: i64,
    path: &'a Path,
    options: &'a Options,
    store: Arc<ColdStore>,
}

impl<'a> Takeover<'a> {
    pub fn new(path: &'a Path, options: &'a Options) -> Result<Self, Error> {
        Self::on(Arc::new(OsDisk), SystemClock.now_ms(), path, options)
    }

    pub(crate) fn on(disk: Arc<dyn Disk>, now_ms: i64, path: &'a Path, options: &'a Options) -> Result<Self, Error> {
        let store = options
            .connect_cold(&ObjectClients::default(), &Reporter::default())?
            .ok_or_else(|| Error::invalid("name the cold store with --cold-store"))?;
        Ok(Self { disk, now_ms, path, options, store })
    }

    /// Fills an empty folder from a restore point, by default the newest. With `cold_read_only`, the owner stays as it
    /// is.
    ///
    /// Datafiles that have stubs are left to the server, which fetches those that should be local.
    pub fn restore(&self, number: Option<u64>) -> Result<Restored, Error> {
        self.restore_with(number, &mut || Ok(()))
    }

    /// As `restore`. The folder counts as restored only once `finish` has succeeded too.
    pub fn restore_with(&self, number: Option<u64>, finish: Finish<'_>) -> Result<Restored, Error> {
        for _ in 0..if self.options.cold_read_only { TRIES } else { 1 } {
            let store = &*self.store;
            let numbers = RestorePoint::numbers(&self.store)?;
            let newest = *numbers.last().ok_or_else(|| store.unusable("holds no restore point"))?;
            let number = number.unwrap_or(newest);
            if !numbers.contains(&number) {
                return Err(store.unusable(format!("has no restore point {number}, but only {numbers:?}")).into());
            }
            match self.restore_point(number, &numbers, finish) {
                Err(_) if self.is_replaced(number) => {}
                outcome => return outcome,
            }
        }
        if !self.options.cold_read_only {
            return Err(self.live_owner_error().into());
        }
        let reason = format!(
            "got a new restore point during each of {TRIES} tries; raise its owner's --cold-sync-interval, or stop the owner"
        );
        Err(self.store.unusable(reason).into())
    }

    /// The tenants that have a folder in this cold store.
    pub fn tenants(&self) -> Result<Vec<TenantId>, Error> {
        let names = self.store.folders(TENANTS_FOLDER)?;
        Ok(names.iter().filter_map(|name| TenantId::parse(name).ok()).filter(|id| !id.is_anonymous()).collect())
    }

    /// Whether the cold store has a restore point at all, and whether the newest has files. The first restore point has
    /// none, and stays the newest until the first upload has ended.
    pub fn has_point_and_files(&self) -> Result<[bool; 2], Error> {
        let Some(newest) = RestorePoint::numbers(&self.store)?.pop() else { return Ok([false; 2]) };
        Ok([true, self.load_unless_damaged(newest)?.is_none_or(|point| !point.files.is_empty())])
    }

    /// Whether the owner has deleted a restore point in favour of a newer one, and may have deleted its parts.
    fn is_replaced(&self, number: u64) -> bool {
        RestorePoint::numbers(&self.store)
            .is_ok_and(|numbers| !numbers.contains(&number) && numbers.last() > Some(&number))
    }

    fn live_owner_error(&self) -> StorageError {
        self.store.unusable("has just got a new restore point, so its owner is alive")
    }

    fn restore_point(&self, number: u64, numbers: &[u64], finish: Finish<'_>) -> Result<Restored, Error> {
        let store = &*self.store;
        let newest = numbers.last().copied().unwrap_or(number);
        let point = RestorePoint::load(store, number)?;
        if point.files.is_empty() {
            return Err(store
                .unusable(format!("has no files in its restore point {number}; it has {numbers:?}"))
                .into());
        }
        let root = Folder::new(self.disk.clone(), self.path)?;
        let _lock = root.lock()?;
        let names = root.list()?;
        let mut damage = Vec::new();
        let others = Vec::from_iter(names.iter().filter(|name| !HARMLESS.contains(&name.as_str())));
        if !others.is_empty() && !names.iter().any(|name| name == UNFINISHED) {
            return Err(root.unusable("is not empty; restore into a new folder").into());
        }
        root.create(UNFINISHED)?;
        root.sync()?;
        others.into_iter().try_for_each(|name| root.remove_tree(name))?;
        let mut skip_if_allowed = |path: &str, error: StorageError| match error.is_damage() || error.is_missing_object()
        {
            true if self.options.skip_damaged && !self.is_replaced(number) => {
                damage.push(format!("{path}: {error}"));
                Ok(())
            }
            true => Err(Error::from(store.unusable(format!("{path}: {error}; --skip-damaged restores the rest")))),
            false => Err(error.into()),
        };
        let mut restore_file = |path: &str, copy: &dyn Fn(&File) -> Result<Option<StorageError>, StorageError>| {
            let (folder, name) = path.split_once('/').expect("a point's paths have been checked");
            let copied = root.child(folder)?.replace_with(name, copy);
            copied.and_then(|damage| damage.map_or(Ok(()), Err)).or_else(|error| skip_if_allowed(path, error))
        };
        for (path, blob) in &point.files {
            restore_file(path, &|file| store.copy(blob, file, CancelToken::NEVER))?;
        }
        if let Some((path, layers)) = &point.checkpoint {
            restore_file(path, &|file| layers.copy(store, file, CancelToken::NEVER))?;
        }
        compatibility::reject_newer(&root)?;
        if let Some(error) = self.missing_datafiles(&root)? {
            skip_if_allowed("a cold datafile", error)?;
        }

        let files = point.files.len() + point.checkpoint.iter().len();
        let bytes = point.downloads().map(|(_, blob)| blob.size()).sum();
        let taken_ms = point.taken_ms;
        let steps = engine::stored_steps(&root)?;
        if !self.options.cold_read_only {
            self.publish_successor(&root, newest, point)?;
        }
        finish()?;
        root.sync_tree()?;
        root.remove(UNFINISHED)?;
        root.sync()?;
        Ok(Restored { point: number, taken_ms, files, bytes, steps, damage })
    }

    /// Makes a stopped folder the owner. Returns the number of the restore point that is kept for the former owner, if
    /// there is any.
    pub fn adopt(&self) -> Result<Option<u64>, Error> {
        if self.options.cold_read_only {
            return Err(Error::invalid("adopting changes the cold store, which --cold-read-only forbids"));
        }
        folder::require_data_folder(&Folder::new(Arc::new(OverlayDisk::new(self.disk.clone())), self.path)?)?;
        self.claim()
    }

    /// As `adopt`, for a folder that may be new.
    pub fn claim(&self) -> Result<Option<u64>, Error> {
        let root = Folder::new(self.disk.clone(), self.path)?;
        let _lock = root.lock()?;
        reject_unfinished(&root)?;
        let newest = RestorePoint::numbers(&self.store)?.pop();
        if let Some(error) = self.missing_datafiles(&root)?
            && !self.options.skip_damaged
        {
            return Err(error.into());
        }
        let Some(newest) = newest else {
            Claim::default().publish_first(&root, &self.store, CancelToken::NEVER)?;
            return Ok(None);
        };
        self.publish_successor(&root, newest, self.load_unless_damaged(newest)?.unwrap_or_default())?;
        Ok(Some(newest))
    }

    /// Returns the error to report if the cold store lacks some of the folder's cold datafiles.
    fn missing_datafiles(&self, root: &Folder) -> Result<Option<StorageError>, StorageError> {
        let mut uploader = Uploader::new(self.store.clone());
        uploader.refresh_listing(std::iter::empty())?;
        Ok(match engine::cold_datafiles(root)?.iter().filter(|blob| !uploader.has(blob)).count() {
            0 => None,
            count => {
                let cause = format!("it lacks parts of {count} of the folder's cold datafiles");
                Some(self.store.failure("read", std::io::Error::new(std::io::ErrorKind::NotFound, cause)))
            }
        })
    }

    fn load_unless_damaged(&self, number: u64) -> Result<Option<RestorePoint>, StorageError> {
        RestorePoint::load(&self.store, number)
            .map(Some)
            .or_else(|error| if error.is_damage() { Ok(None) } else { Err(error) })
    }

    /// Adds a copy of `point` after the newest. That fails if the former owner has added one meanwhile.
    fn publish_successor(&self, root: &Folder, newest: u64, point: RestorePoint) -> Result<(), StorageError> {
        let until_ms = self.now_ms.saturating_add(KEPT_MS);
        let keep = |number| KeptPoint { number, until_ms };
        let kept = match self.load_unless_damaged(newest)? {
            Some(former) => [former.kept, vec![keep(newest)]].concat(),
            // The damaged restore point's list of kept points is unknown, so all are kept.
            None => Vec::from_iter(RestorePoint::numbers(&self.store)?.into_iter().map(keep)),
        };
        let point = RestorePoint { number: newest.saturating_add(1), kept, ..point };
        let claim = Claim::default().following(&self.store, None)?;
        claim.publish(root, &self.store, point, CancelToken::NEVER).map(drop).map_err(|error| match error {
            StorageError::Unusable { .. } => self.live_owner_error(),
            error => error,
        })
    }
}

/// Fails on a folder whose restore was cut short.
pub fn reject_unfinished(root: &Folder) -> Result<(), StorageError> {
    match root.open(UNFINISHED) {
        Err(error) if error.is_not_found() => Ok(()),
        Err(error) => Err(error),
        Ok(_) => Err(root.unusable("is restored only in part; run promtier restore again")),
    }
}
