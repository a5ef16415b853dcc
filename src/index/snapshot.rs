//! The index's part of a snapshot. The memtable is frozen first, so the snapshot needs only files that never change.

use std::sync::atomic::Ordering::SeqCst;

use super::{SeriesIndex, manifest, segment};
use crate::io::{Capture, Folder, Result};

impl SeriesIndex {
    /// Captures every entry that was made before the call.
    pub fn snapshot(&self, to: &Folder, capture: &mut Capture) -> Result<()> {
        let _merging = self.merging.lock();
        self.freeze(|_| true)?;
        let _freezing = self.freezing.lock();
        self.rewrite_missing_segments()?;
        capture.share_if_there(&self.folder, manifest::NAME, to)?;
        let mut names = segment::numbers(&self.folder)?.into_iter().map(segment::file_name);
        names.try_for_each(|name| capture.share(&self.folder, &name, to))
    }

    /// Rewrites the segment files that have disappeared from the folder. Their mappings are still valid, and may be the
    /// only copy.
    fn rewrite_missing_segments(&self) -> Result<()> {
        let segments = self.state.read().segments.clone();
        let on_disk = segment::numbers(&self.folder)?;
        for missing in
            segments.iter().filter(|segment| !segment.is_retired.load(SeqCst) && !on_disk.contains(&segment.number))
        {
            let name = segment::file_name(missing.number);
            self.folder.replace(&name, missing.bytes())?;
            self.folder.existing(&name).report_fault("was removed", "nothing is lost: it has been written again");
        }
        Ok(())
    }

    /// Whether the file `name` is a segment whose summary or body, as read from the disk now, fails its checksum.
    pub fn is_corrupt(&self, name: &str) -> Result<bool> {
        let number = segment::numbers(&self.folder)?.into_iter().find(|&number| segment::file_name(number) == name);
        match number.map(|number| segment::Segment::open(&self.folder, number, 0)).transpose() {
            Err(error) if error.is_not_found() => Ok(false),
            opened => Ok(opened?.is_some_and(|segment| segment.body().is_err())),
        }
    }
}
