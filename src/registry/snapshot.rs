//! The registry's part of a snapshot. The recents are frozen first, so it needs only files that never change.

use super::{Registry, log, segment};
use crate::system::{Capture, Folder, Result};

impl Registry {
    /// Captures every entry that was made before the call.
    pub fn snapshot(&self, to: &Folder, capture: &mut Capture) -> Result<()> {
        let _merging = self.merging.lock();
        self.freeze(|_| true)?;
        let _freezing = self.freezing.lock();
        let mut names = self.folder.finished()?;
        names.retain(|name| !log::is_file_name(name));
        names.iter().try_for_each(|name| capture.share(&self.folder, name, to))
    }

    /// Whether one of the folder's files is a segment whose entries, as the disk has them now, fail their checksums.
    pub fn is_rotten(&self, name: &str) -> Result<bool> {
        let number = segment::numbers(&self.folder)?.into_iter().find(|&number| segment::file_name(number) == name);
        match number.map(|number| segment::Segment::open(&self.folder, number, 0)).transpose() {
            Err(error) if error.is_not_found() => Ok(false),
            opened => Ok(opened?.is_some_and(|segment| segment.body().is_err())),
        }
    }
}
