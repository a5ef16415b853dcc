//! A tier's part of a snapshot: links to its sealed files, and a copy of the open file. Cold files stay in the cold
//! store.

use std::sync::atomic::Ordering::Relaxed;

use super::{Tier, Tiers};
use crate::engine::format::datafile::{FileNames, folder_name};
use crate::engine::format::manifest;
use crate::io::{Capture, Content, Folder, Result};

impl Tiers {
    /// Captures the tiers in `root`. Nothing else may change their files meanwhile.
    pub fn snapshot(&self, root: &Folder, capture: &mut Capture) -> Result<()> {
        self.iter().try_for_each(|tier| tier.snapshot(&root.child(&folder_name(tier.context.tier.0 as u64))?, capture))
    }
}

impl Tier {
    fn snapshot(&self, to: &Folder, capture: &mut Capture) -> Result<()> {
        let state = &mut *self.state.lock();
        let from = &self.context.folder;
        self.save(state)?;
        capture.share(from, manifest::NAME, to)?;
        for entry in &state.files {
            let names = FileNames::of(entry.file.number);
            if state.writer.as_ref().is_some_and(|writer| writer.file.number == entry.file.number) {
                // Later bytes may be truncated, but these are fsynced and stay.
                capture.copy(from, &names.datafile, entry.summary.size, to)?;
                capture.copy(from, &names.journal, entry.file.journal_bytes.load(Relaxed), to)?;
                continue;
            }
            if let Some(stub) = entry.file.stub().filter(|_| capture.is_for_upload()) {
                capture.add(to, &names.stub, Content::Bytes(stub.to_bytes()));
                capture.add(to, &names.datafile, Content::Stubbed(stub.datafile.clone()));
                for (name, blob) in [&names.journal, &names.index_journal].into_iter().zip(&stub.journals) {
                    if blob.size() > 0 {
                        capture.add(to, name, Content::Uploaded(blob.clone()));
                    }
                }
                continue;
            }
            // A cold file that compaction was replacing may have a datafile, and then it may lack its stub.
            if !entry.file.is_cold() {
                capture.share(from, &names.datafile, to)?;
            } else if capture.share_if_there(from, &names.datafile, to)? {
                capture.share_if_there(from, &names.stub, to)?;
            } else {
                capture.share(from, &names.stub, to)?;
            }
            // A journal that is missing is rebuilt.
            capture.share_if_there(from, &names.journal, to)?;
            capture.share_if_there(from, &names.index_journal, to)?;
        }
        Ok(())
    }
}
