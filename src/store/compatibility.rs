//! Keeps this release out of a folder that a newer one has written to.
//!
//! Each reader checks its own file's version too. But by then a start has mended or removed other files, and some files
//! are read only under certain settings. So this comes first, and looks at headers alone, of kinds known and unknown.

use super::cold::CLAIM_FOLDER;
use crate::engine::DELETION_NOTE;
use crate::system::{Folder, Result, format};

/// The folders beside the tiers, whose files are logs but for the index's segments and manifest.
pub(super) const OTHER_FOLDERS: [&str; 3] = ["index", "wal", "ledgers"];

/// Fails if any file is from a newer release. What cannot be read is left to whoever needs it.
pub(super) fn refuse_newer(root: &Folder) -> Result<()> {
    let check = |folder: &Folder, name: &str| match folder.open(name) {
        Ok(file) => format::refuse_newer(&file),
        Err(_) => Ok(()),
    };
    check(root, DELETION_NOTE)?;
    let tiers = root.numbered("tier", "").unwrap_or_default().into_iter().map(|number| format!("tier{number}"));
    for folder in
        tiers.chain(OTHER_FOLDERS.map(String::from)).chain([CLAIM_FOLDER.into()]).map(|name| root.existing(&name))
    {
        folder.list().unwrap_or_default().iter().try_for_each(|name| check(&folder, name))?;
    }
    Ok(())
}
