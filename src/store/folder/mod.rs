//! The data folder as a whole: which subfolders it must have, and whether this release may open it.

pub mod compatibility;
pub mod inventory;

use std::any::Any;

use crate::error::Error;
use crate::io::Folder;

/// The folders beside the tiers. Their files are logs, except for the index's segments and manifest.
pub const OTHER_FOLDERS: [&str; 3] = ["index", "wal", "ledgers"];
/// The folder with the claim on a cold store.
pub const CLAIM_FOLDER: &str = "cold";

/// Keeps other processes out of a store's folder until the guard is dropped. The folder of a newer release is refused,
/// and does not even get a lock file.
pub fn lock_folder(root: &Folder) -> Result<Box<dyn Any + Send + Sync>, Error> {
    compatibility::reject_newer(root)?;
    Ok(root.lock()?)
}

/// Whether the folder holds a store, or what is left of one.
pub fn is_data_folder(root: &Folder) -> Result<bool, Error> {
    Ok(root.list()?.iter().any(|name| ["tier0", "index", inventory::NAME].contains(&name.as_str())))
}

/// Fails unless the folder looks like a data folder that this release can read.
pub fn require_data_folder(root: &Folder) -> Result<(), Error> {
    compatibility::reject_newer(root)?;
    if is_data_folder(root)? {
        return Ok(());
    }
    let path = root.path().display();
    Err(Error::invalid(format!("{path}: is no data folder: found neither tier0/ nor index/ there")))
}
