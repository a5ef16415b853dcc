//! Snapshots: data folders of their own under `snapshots/`, taken while writes go on.
//!
//! A snapshot is what a crash right after a checkpoint would leave: the tiers, the checkpoint, the registry and the
//! ledgers. It shares with the live folder only files that neither will ever write to again. It gets its name last, so
//! one that has a name is whole and durable.

use super::{Core, Error, Store};
use crate::engine;
use crate::system::cold::Blob;
use crate::system::{Capture, Folder, Result};

const FOLDER: &str = "snapshots";
/// Ends the name of a snapshot in the making.
const PARTIAL: &str = ".partial";

impl Store {
    /// Takes a snapshot, and returns the name of its folder in the data folder's `snapshots/`.
    ///
    /// It holds every write that returned before this call, and opens as a data folder, in place or copied elsewhere.
    /// Sealed files are shared by hard links, so it takes little room until the store drops them. Remove the folder to
    /// delete it. Cold datafiles stay in the cold store, which keeps them for as long as the folder is there.
    pub fn snapshot(&self) -> std::result::Result<String, Error> {
        let core = &*self.core;
        let _one_at_a_time = core.snapshotting.lock();
        remove_partial(&core.root)?;
        let snapshots = core.root.child(FOLDER)?;
        let name = unused_name(&snapshots.list()?, core.clock.now_ms());
        let partial = format!("{name}{PARTIAL}");
        let result = snapshots.child(&partial).and_then(|to| core.capture(&to));
        if let Err(error) = result.and_then(|()| snapshots.rename(&partial, &name)) {
            // Gives the space back. If this fails too, the next snapshot or start does it.
            let _ = remove_partial(&core.root);
            return Err(error.into());
        }
        tracing::info!("took the snapshot {}", snapshots.path().join(&name).display());
        Ok(name)
    }
}

impl Core {
    fn capture(&self, to: &Folder) -> Result<()> {
        let mut capture = Capture::default();
        self.gather(to, &mut capture)?;
        capture.finish()?;
        to.sync_tree()
    }

    /// Hands every file to `capture`, as they are at one moment.
    pub(super) fn gather(&self, to: &Folder, capture: &mut Capture) -> Result<()> {
        let state = &mut *self.maintenance.lock();
        self.checkpoint(state)?;
        self.wal.snapshot(&to.child("wal")?, capture)?;
        self.engine.snapshot(to, capture)?;
        // After the checkpoint, so that every id in that has its labels.
        self.registry.snapshot(&to.child("index")?, capture)?;
        self.metadata.put_back()?;
        self.exemplars.put_back()?;
        let (ledgers, their_copies) = (self.root.existing("ledgers"), to.child("ledgers")?);
        ledgers.finished()?.iter().try_for_each(|name| capture.copy(&ledgers, name, u64::MAX, &their_copies))
    }

    /// What the snapshots have in the cold store alone.
    pub(super) fn cold_datafiles_of_snapshots(&self) -> Result<Vec<Blob>> {
        let (snapshots, mut blobs) = (self.root.existing(FOLDER), Vec::new());
        for name in names(&snapshots)?.iter().filter(|name| !name.ends_with(PARTIAL)) {
            blobs.extend(engine::cold_datafiles(&snapshots.existing(name))?);
        }
        Ok(blobs)
    }
}

/// Removes what an interrupted snapshot has left, as its links keep dropped files on disk.
pub(super) fn remove_partial(root: &Folder) -> Result<()> {
    let snapshots = root.existing(FOLDER);
    names(&snapshots)?.iter().filter(|name| name.ends_with(PARTIAL)).try_for_each(|name| snapshots.remove_tree(name))
}

fn names(snapshots: &Folder) -> Result<Vec<String>> {
    snapshots.list().or_else(|error| if error.is_not_found() { Ok(Vec::new()) } else { Err(error) })
}

/// The time in UTC and a count, so that names sort by age.
fn unused_name(taken: &[String], now_ms: i64) -> String {
    let time = jiff::Timestamp::from_millisecond(now_ms).unwrap_or_default().strftime("%Y%m%dT%H%M%SZ").to_string();
    let counts = taken.iter().filter_map(|name| name.strip_prefix(&time)?.strip_prefix('-')?.parse::<u32>().ok());
    format!("{time}-{:04}", u64::from(counts.max().unwrap_or(0)) + 1)
}
