//! Opening a data folder only to look at it. The folder may be a snapshot, a backup or a read-only mount: nothing in it
//! changes.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use crate::engine;
use crate::error::Error;
use crate::io::{Disk, Findings, Folder, OsDisk, OverlayDisk, Reporter, SystemClock};
use crate::runtime::Resources;
use crate::store::facade::Store;
use crate::store::folder::{self, inventory::Inventory};
use crate::store::options::Options;
use crate::store::recovery::Recovery;

/// Opens a stopped store with the tiers that it has, and shows all that its files still hold, whatever the retention.
/// Of the options, only `skip_damaged` and the settings for reaching the cold store apply.
///
/// The damage that the start finds is returned and not logged, also if the start fails.
pub fn open_read_only(path: &Path, given: &Options) -> (Result<Store, Error>, Findings) {
    let reporter = Reporter::silent();
    let opened = open_read_only_on(Arc::new(OsDisk), path, given, &reporter);
    reporter.start_logging();
    match opened {
        Ok((store, recovery)) => (Ok(store), recovery.findings),
        Err(error) => (Err(error), reporter.findings()),
    }
}

pub fn open_read_only_on(
    disk: Arc<dyn Disk>,
    path: &Path,
    given: &Options,
    reporter: &Reporter,
) -> Result<(Store, Recovery), Error> {
    let root = data_folder(disk.clone(), path, reporter)?;
    drop(lock_for_reading(&root)?);
    let tiers = engine::stored_steps(&root)?.iter().map(|step| Duration::from_millis(step.ms() as u64)).collect();
    let options = Options {
        tiers,
        retention: vec![None],
        grace_period: Duration::ZERO,
        skip_damaged: given.skip_damaged,
        cold_store: given.cold_store.clone(),
        cold_endpoint: given.cold_endpoint.clone(),
        cold_asks_for_role: given.cold_asks_for_role,
        cold_read_only: true,
        tenancy: given.tenancy.clone(),
        #[cfg(test)]
        simulated_cold_store: given.simulated_cold_store.clone(),
        ..Options::default()
    };
    let overlay = Arc::new(OverlayDisk::new(disk));
    // Here no `--tiers` shows which tiers are given up, so every lost folder counts.
    let overlaid_root = Folder::new(overlay.clone(), path)?.reporting_to(reporter);
    for loss in Inventory::take(&root)?.losses {
        if !given.skip_damaged {
            return Err(loss.read_error(&root).into());
        }
        loss.accept(&overlaid_root)?;
    }
    let resources = Resources::on(overlay, Arc::new(SystemClock), options.page_cache_bytes);
    Store::open(overlaid_root, &options, &resources)
}

/// Opens the folder at `path` behind an overlay, so that no call changes it. Fails unless it looks like a data folder
/// that this release can read.
pub(super) fn data_folder(disk: Arc<dyn Disk>, path: &Path, reporter: &Reporter) -> Result<Folder, Error> {
    let root = Folder::new(Arc::new(OverlayDisk::new(disk)), path)?.reporting_to(reporter);
    folder::require_data_folder(&root)?;
    Ok(root)
}

/// Keeps a server from starting on the folder while the guard lives.
pub fn lock_for_reading(root: &Folder) -> Result<impl Sized + use<>, Error> {
    root.lock().map_err(|error| Error::unavailable(format!("{error}; stop the server, or use a snapshot")))
}
