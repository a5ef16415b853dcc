//! The registry's part of a snapshot. The recents are frozen first, so it needs only files that never change.

use std::sync::atomic::Ordering::SeqCst;

use super::{Registry, manifest, segment};
use crate::system::{Capture, Folder, Result};

impl Registry {
    /// Captures every entry that was made before the call.
    pub fn snapshot(&self, to: &Folder, capture: &mut Capture) -> Result<()> {
        let _merging = self.merging.lock();
        self.freeze(|_| true)?;
        let _freezing = self.freezing.lock();
        self.put_back_segments()?;
        capture.share_if_there(&self.folder, manifest::NAME, to)?;
        let mut names = segment::numbers(&self.folder)?.into_iter().map(segment::file_name);
        names.try_for_each(|name| capture.share(&self.folder, &name, to))
    }

    /// Writes the segments again whose files have been removed. They are still mapped, and may be the only copy.
    fn put_back_segments(&self) -> Result<()> {
        let (segments, found) = (self.state.read().segments.clone(), segment::numbers(&self.folder)?);
        for gone in segments.iter().filter(|own| !own.is_retired.load(SeqCst) && !found.contains(&own.number)) {
            let name = segment::file_name(gone.number);
            self.folder.replace(&name, gone.bytes())?;
            self.folder.existing(&name).refusal("was removed").report("nothing is lost: it has been written again");
        }
        Ok(())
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
