//! Detects that a folder is removed, moved or replaced under a running store.
//!
//! An open file still accepts writes and fsyncs after its name is gone, although no later start will find the file. So
//! a successful fsync proves nothing unless the path still leads to the same folder.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::{File, Folder, Result};

/// A folder, and the identity that it had when the store opened it.
pub struct Anchor {
    folder: Folder,
    identity: u64,
    /// Keeps the file system from giving the identity to a new folder.
    _handle: Option<File>,
}

impl Anchor {
    pub fn new(folder: Folder) -> Result<Self> {
        Ok(Self { _handle: folder.open_handle().ok(), identity: folder.identity()?, folder })
    }

    /// Fails unless the folder's path still leads to the same folder. Costs one `stat`.
    pub fn check(&self) -> Result<()> {
        if self.folder.has_identity(self.identity)? {
            return Ok(());
        }
        Err(self.folder.unwritable(
            "the folder has been removed or replaced while promtier was running; move it back, or restart promtier",
        ))
    }
}

/// The anchors of a folder and of some subfolders. While one of them is removed or replaced, a store rejects writes and
/// pauses its background work, so nothing is acknowledged that no start will find.
pub struct Anchors {
    root: Anchor,
    subfolders: Vec<Anchor>,
    has_failed_last_check: AtomicBool,
}

impl Anchors {
    /// The subfolders must exist.
    pub fn new(root: &Folder, subfolders: impl IntoIterator<Item = String>) -> Result<Self> {
        let subfolders = subfolders.into_iter().map(|name| Anchor::new(root.existing(&name))).collect::<Result<_>>()?;
        Ok(Self { root: Anchor::new(root.clone())?, subfolders, has_failed_last_check: false.into() })
    }

    /// Fails with the name of the first folder that has been removed or replaced.
    pub fn check(&self) -> Result<()> {
        let outcome = self.root.check().and_then(|()| self.subfolders.iter().try_for_each(Anchor::check));
        self.has_failed_last_check.store(outcome.is_err(), Relaxed);
        outcome
    }

    /// A check that costs one `stat` while all is well. The background tasks check the subfolders every second, and the
    /// WAL checks its own segment at every commit.
    pub fn check_before_write(&self) -> Result<()> {
        if self.has_failed_last_check.load(Relaxed) { self.check() } else { self.root.check() }
    }
}
