//! A tier's part of a snapshot: links to its sealed files, and a copy of the open one. Cold ones stay where they are.

use std::sync::atomic::Ordering::Relaxed;

use super::datafile::Names;
use super::recovery::folder_name;
use super::{Tier, manifest};
use crate::engine::Engine;
use crate::system::{Capture, Content, Folder, Result};

impl Engine {
    /// Captures the tiers in `root`. Nothing else may change their files meanwhile.
    pub fn snapshot(&self, root: &Folder, capture: &mut Capture) -> Result<()> {
        self.finish_deletion()?;
        self.tiers.iter().try_for_each(|tier| tier.snapshot(&root.child(&folder_name(tier.home.tier as u64))?, capture))
    }
}

impl Tier {
    fn snapshot(&self, to: &Folder, capture: &mut Capture) -> Result<()> {
        let (state, from) = (&mut *self.state.lock(), &self.home.folder);
        self.save(state)?;
        capture.share(from, manifest::NAME, to)?;
        for member in &state.files {
            let names = Names::of(member.file.number);
            if state.writer.as_ref().is_some_and(|writer| writer.file.number == member.file.number) {
                // Later bytes may be cut back, but these are synced and stay.
                capture.copy(from, &names.datafile, member.summary.size, to)?;
                capture.copy(from, &names.journal, member.file.journal_bytes.load(Relaxed), to)?;
                continue;
            }
            if let Some(stub) = member.file.stub().filter(|_| capture.is_for_upload()) {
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
            if !member.file.is_cold() {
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
