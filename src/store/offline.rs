//! Opening a data folder only to look at it. It may be a snapshot, a backup or a read-only mount: nothing in it changes.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::{Error, Options, Store, compatibility};
use crate::engine;
use crate::model::TimeRange;
use crate::system::{Disk, Folder, OsDisk, Overlay, SystemClock};

impl Store {
    /// Opens a stopped store with the tiers that it has, and shows all that its files still hold, whatever the retention.
    /// Of the options, only `skip_damaged` and the way to the cold store count.
    pub(crate) fn open_read_only(path: &Path, given: &Options) -> Result<Self, Error> {
        Self::open_read_only_on(Arc::new(OsDisk), path, given)
    }

    /// The times at which raw samples may be missing that the rollups still stand for.
    pub(crate) fn rollups_only(&self) -> TimeRange {
        self.core.engine.rollups_only()
    }

    pub(super) fn open_read_only_on(disk: Arc<dyn Disk>, path: &Path, given: &Options) -> Result<Self, Error> {
        let root = data_folder(disk.clone(), path)?;
        drop(lock(&root)?);
        let tiers = engine::stored_steps(&root)?.iter().map(|step| Duration::from_millis(step.ms() as u64)).collect();
        let options = Options {
            tiers,
            retention: vec![None],
            skip_damaged: given.skip_damaged,
            cold_store: given.cold_store.clone(),
            cold_endpoint: given.cold_endpoint.clone(),
            cold_asks_for_role: given.cold_asks_for_role,
            cold_read_only: true,
            #[cfg(test)]
            simulated_cold_store: given.simulated_cold_store.clone(),
            ..Options::default()
        };
        Self::recover(Arc::new(Overlay::new(disk)), Arc::new(SystemClock), path, &options, Duration::ZERO)
    }
}

/// The folder at `path`, on which no call has any effect, if it looks like a data folder that this release can read.
pub(super) fn data_folder(disk: Arc<dyn Disk>, path: &Path) -> Result<Folder, Error> {
    let root = Folder::new(Arc::new(Overlay::new(disk)), path)?;
    compatibility::refuse_newer(&root)?;
    if root.list()?.iter().any(|name| ["tier0", "index"].contains(&name.as_str())) {
        Ok(root)
    } else {
        Err(Error::invalid(format!("{}: is no data folder: found neither tier0/ nor index/ there", path.display())))
    }
}

/// Keeps a server from starting on the folder while the guard lives.
pub(super) fn lock(root: &Folder) -> Result<impl Sized + use<>, Error> {
    root.lock().map_err(|error| Error::unavailable(format!("{error}; stop the server, or use a snapshot")))
}
