//! Keeps this release out of a folder that a newer one has written to.
//!
//! Each reader checks its own file's version too. But by then a start has mended or removed other files, and some files
//! are read only under certain settings. So this check comes first, and reads only the headers of files, whether their
//! kinds are known or not.

use super::{CLAIM_FOLDER, OTHER_FOLDERS, inventory};
use crate::engine::DELETION_NOTE;
use crate::io::framing::format;
use crate::io::{Folder, Result};
use crate::store::tenancy::ROSTER_FILE;

/// Fails if any file is from a newer release. An unreadable file is skipped, and left for its own reader to report.
pub fn reject_newer(root: &Folder) -> Result<()> {
    let check = |folder: &Folder, name: &str| match folder.open(name) {
        Ok(file) => format::reject_newer(&file),
        Err(_) => Ok(()),
    };
    // Only known names are opened at the top, where an operator may keep anything, even a pipe that blocks its reader.
    [DELETION_NOTE, inventory::NAME, ROSTER_FILE].iter().try_for_each(|name| check(root, name))?;
    let tiers = root.numbered("tier", "").unwrap_or_default().into_iter().map(|number| format!("tier{number}"));
    for folder in
        tiers.chain(OTHER_FOLDERS.map(String::from)).chain([CLAIM_FOLDER.into()]).map(|name| root.existing(&name))
    {
        folder.list().unwrap_or_default().iter().try_for_each(|name| check(&folder, name))?;
    }
    Ok(())
}
