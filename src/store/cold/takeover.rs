//! Making a data folder the owner of a cold store: a new one that is restored from it, or one that is adopted as it is.
//!
//! The former owner is not asked, as it may be lost. It finds a point that is not its own, and never writes again. All
//! that it had left to the store is kept for a while, so that it can still be read if it comes back.

use std::path::Path;
use std::sync::Arc;

use super::claim::Claim;
use super::point::{KEPT_MS, Point};
use crate::engine;
use crate::model::Step;
use crate::store::{Error, Options, compatibility, offline};
use crate::system::cold::{ColdStore, Uploader};
use crate::system::{Clock, Disk, Folder, OsDisk, StorageError, SystemClock};

/// How often a restore beside a live owner begins. One that is overtaken each time takes longer than the interval.
const TRIES: usize = 3;
/// An empty file, while the folder is not whole.
const UNFINISHED: &str = "restoring";
/// What a folder may hold and still count as empty.
const HARMLESS: [&str; 2] = ["lock", UNFINISHED];

#[derive(Debug)]
pub struct Restored {
    pub point: u64,
    /// Every write that was acknowledged before is there.
    pub taken_ms: i64,
    pub files: usize,
    pub bytes: u64,
    /// Of the rollup tiers.
    pub steps: Vec<Step>,
    /// What was passed over with `skip_damaged`.
    pub damage: Vec<String>,
}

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

    pub(in crate::store) fn on(
        disk: Arc<dyn Disk>,
        now_ms: i64,
        path: &'a Path,
        options: &'a Options,
    ) -> Result<Self, Error> {
        let store = options.connect_cold()?.ok_or_else(|| Error::invalid("name the cold store with --cold-store"))?;
        Ok(Self { disk, now_ms, path, options, store })
    }

    /// Fills an empty folder from a point, by default the newest. With `cold_read_only`, the owner stays as it is.
    ///
    /// Datafiles that have stubs are left to the server, which fetches those that should be local.
    pub fn restore(&self, number: Option<u64>) -> Result<Restored, Error> {
        for _ in 0..if self.options.cold_read_only { TRIES } else { 1 } {
            let (store, numbers) = (&*self.store, Point::numbers(&self.store)?);
            let newest = *numbers.last().ok_or_else(|| store.refusal("holds no restore point"))?;
            let number = number.unwrap_or(newest);
            if !numbers.contains(&number) {
                return Err(store.refusal(format!("has no restore point {number}, but only {numbers:?}")).into());
            }
            match self.restore_point(number, &numbers) {
                Err(_) if self.is_replaced(number) => {}
                outcome => return outcome,
            }
        }
        if !self.options.cold_read_only {
            return Err(self.owner_is_alive().into());
        }
        let reason = format!(
            "got a new restore point during each of {TRIES} tries; raise its owner's --cold-sync-interval, or stop the owner"
        );
        Err(self.store.refusal(reason).into())
    }

    /// Whether the owner has deleted a point in favour of a newer one, and may have deleted its parts.
    fn is_replaced(&self, number: u64) -> bool {
        Point::numbers(&self.store).is_ok_and(|numbers| !numbers.contains(&number) && numbers.last() > Some(&number))
    }

    fn owner_is_alive(&self) -> StorageError {
        self.store.refusal("has just got a new restore point, so its owner is alive")
    }

    fn restore_point(&self, number: u64, numbers: &[u64]) -> Result<Restored, Error> {
        let (store, newest) = (&*self.store, numbers.last().copied().unwrap_or(number));
        let point = Point::load(store, number)?;
        if point.files.is_empty() {
            return Err(store
                .refusal(format!("has no files in its restore point {number}; it has {numbers:?}"))
                .into());
        }
        let root = Folder::new(self.disk.clone(), self.path)?;
        let _lock = root.lock()?;
        let (names, mut damage) = (root.list()?, Vec::new());
        let others = Vec::from_iter(names.iter().filter(|name| !HARMLESS.contains(&name.as_str())));
        if !others.is_empty() && !names.iter().any(|name| name == UNFINISHED) {
            return Err(root.refusal("is not empty; restore into a new folder").into());
        }
        root.create(UNFINISHED)?;
        root.sync()?;
        others.into_iter().try_for_each(|name| root.remove_tree(name))?;
        let mut excuse = |path: &str, error: StorageError| match error.is_damage() || error.is_missing_object() {
            true if self.options.skip_damaged && !self.is_replaced(number) => {
                damage.push(format!("{path}: {error}"));
                Ok(())
            }
            true => Err(Error::from(store.refusal(format!("{path}: {error}; --skip-damaged restores the rest")))),
            false => Err(error.into()),
        };
        for (path, blob) in &point.files {
            let (folder, name) = path.split_once('/').expect("a point's paths have been checked");
            let copied = root.child(folder)?.replace_with(name, |file| store.copy(blob, file, &|| true));
            copied.flatten().or_else(|error| excuse(path, error))?;
        }
        compatibility::refuse_newer(&root)?;
        self.find_datafiles(&root)?.or_else(|error| excuse("a cold datafile", error))?;

        let (files, bytes) = (point.files.len(), point.files.iter().map(|(_, blob)| blob.size()).sum());
        let (taken_ms, steps) = (point.taken_ms, engine::stored_steps(&root)?);
        if !self.options.cold_read_only {
            self.succeed(&root, newest, point)?;
        }
        root.sync_tree()?;
        root.remove(UNFINISHED)?;
        root.sync()?;
        Ok(Restored { point: number, taken_ms, files, bytes, steps, damage })
    }

    /// Makes a stopped folder the owner. Returns the point that is kept for the former one, if there is any.
    pub fn adopt(&self) -> Result<Option<u64>, Error> {
        if self.options.cold_read_only {
            return Err(Error::invalid("adopting changes the cold store, which --cold-read-only forbids"));
        }
        offline::data_folder(self.disk.clone(), self.path)?;
        let root = Folder::new(self.disk.clone(), self.path)?;
        let _lock = root.lock()?;
        refuse_unfinished(&root)?;
        let newest = Point::numbers(&self.store)?.pop();
        self.find_datafiles(&root)?.or_else(|error| if self.options.skip_damaged { Ok(()) } else { Err(error) })?;
        let Some(newest) = newest else {
            Claim::default().found(&root, &self.store, &|| true)?;
            return Ok(None);
        };
        self.succeed(&root, newest, self.readable(newest)?.unwrap_or_default())?;
        Ok(Some(newest))
    }

    /// The inner error says that the store lacks some of the folder's cold datafiles.
    fn find_datafiles(&self, root: &Folder) -> Result<Result<(), StorageError>, StorageError> {
        let mut stock = Uploader::new(self.store.clone());
        stock.take_stock(std::iter::empty())?;
        Ok(match engine::cold_datafiles(root)?.iter().filter(|blob| !stock.has(blob)).count() {
            0 => Ok(()),
            count => {
                let cause = format!("it lacks parts of {count} of the folder's cold datafiles");
                Err(self.store.failure("read", std::io::Error::new(std::io::ErrorKind::NotFound, cause)))
            }
        })
    }

    fn readable(&self, number: u64) -> Result<Option<Point>, StorageError> {
        Point::load(&self.store, number)
            .map(Some)
            .or_else(|error| if error.is_damage() { Ok(None) } else { Err(error) })
    }

    /// Adds a copy of `point` after the newest. That fails if the former owner has added one meanwhile.
    fn succeed(&self, root: &Folder, newest: u64, point: Point) -> Result<(), StorageError> {
        let until_ms = self.now_ms.saturating_add(KEPT_MS);
        let kept = match self.readable(newest)? {
            Some(former) => [former.kept, vec![(newest, until_ms)]].concat(),
            // Nobody can tell which points it kept, so all stay.
            None => Vec::from_iter(Point::numbers(&self.store)?.into_iter().map(|number| (number, until_ms))),
        };
        let point = Point { number: newest.saturating_add(1), kept, ..point };
        let claim = Claim::default().following(&self.store, None)?;
        claim.publish(root, &self.store, point, &|| true).map(drop).map_err(|error| match error {
            StorageError::Refused { .. } => self.owner_is_alive(),
            error => error,
        })
    }
}

/// Fails on a folder whose restore was cut short.
pub fn refuse_unfinished(root: &Folder) -> Result<(), StorageError> {
    match root.open(UNFINISHED) {
        Err(error) if error.is_not_found() => Ok(()),
        Err(error) => Err(error),
        Ok(_) => Err(root.refusal("is restored only in part; run promtier restore again")),
    }
}
