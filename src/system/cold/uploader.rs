//! Puts files into the cold store, and deletes the parts that nothing needs.
//!
//! Each part is read back before it counts, and bytes that are there already are not sent again. A name that has once
//! been judged needless is never used again, so a deletion that arrives late can hit nothing of value.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_128;

use super::{Blob, ColdStore, Part, Shelf};
use crate::system::{File, Result};

/// The least that a bad sector makes unreadable: a page of the system's cache.
const BLOCK_BYTES: usize = 4096;
/// More of those in one file mean that the disk is gone, and each may take it seconds to give up on.
const MAX_BAD_BLOCKS: usize = 256;

pub struct Uploader {
    store: Arc<ColdStore>,
    /// Drawn at the first upload after a start or a sweep.
    batch: Option<u64>,
    /// What the last listing showed, and what has been uploaded since.
    present: BTreeSet<Part>,
    /// Those that were found damaged since the last sweep.
    damaged: BTreeSet<Part>,
    /// The parts that may be used again, by their shelves and hashes.
    reusable: BTreeMap<(Shelf, u128), Part>,
}

impl Uploader {
    pub fn new(store: Arc<ColdStore>) -> Self {
        Self { store, batch: None, present: BTreeSet::new(), damaged: BTreeSet::new(), reusable: BTreeMap::new() }
    }

    /// Looks at which parts the store has. Of those, it will reuse its own uploads and those that are `needed`.
    pub fn take_stock(&mut self, needed: impl Iterator<Item = Part>) -> Result<()> {
        self.present = self.store.parts()?;
        let candidates = std::mem::take(&mut self.reusable).into_values().chain(needed);
        self.reusable =
            candidates.filter(|&part| self.has_part(part)).map(|part| ((part.shelf, part.hash), part)).collect();
        Ok(())
    }

    fn has_part(&self, part: Part) -> bool {
        self.present.contains(&part) && !self.distrusts(part)
    }

    /// Whether the store has all of a blob, as far as is known.
    pub fn has(&self, blob: &Blob) -> bool {
        blob.0.iter().all(|&part| self.has_part(part))
    }

    pub fn distrusts(&self, part: Part) -> bool {
        self.damaged.contains(&part)
    }

    /// Has whatever relies on this part uploaded again.
    pub fn distrust(&mut self, part: Part) {
        self.damaged.insert(part);
        self.batch = None;
    }

    /// Uploads the first `size` bytes of a file, and says whether the disk could read them all. Zeros stand for the rest.
    pub fn upload(&mut self, file: &File, size: u64, shelf: Shelf, goes_on: &dyn Fn() -> bool) -> Result<(Blob, bool)> {
        let (part_bytes, mut bad_blocks) = (self.store.part_bytes, 0);
        let upload = |offset: u64| {
            let mut bytes = vec![0; (size - offset).min(part_bytes.into()) as usize];
            match file.read_at(offset, &mut bytes) {
                Err(error) if error.is_medium_failure() => {
                    for (offset, block) in (offset..).step_by(BLOCK_BYTES).zip(bytes.chunks_mut(BLOCK_BYTES)) {
                        self.store.check(goes_on)?;
                        match file.read_at(offset, block) {
                            Err(error) if error.is_medium_failure() && bad_blocks < MAX_BAD_BLOCKS => {
                                file.damage("block", offset).report("the disk cannot read it, so zeros are uploaded");
                                block.fill(0);
                                bad_blocks += 1;
                            }
                            read => read?,
                        }
                    }
                }
                read => read?,
            }
            file.uncache(offset, bytes.len() as u64);
            self.upload_part(bytes, shelf, goes_on)
        };
        let parts = (0..size).step_by(part_bytes as usize).map(upload).collect::<Result<_>>()?;
        Ok((Blob(parts), bad_blocks == 0))
    }

    pub fn upload_bytes(&mut self, bytes: &[u8], goes_on: &dyn Fn() -> bool) -> Result<Blob> {
        let parts = bytes.chunks(self.store.part_bytes as usize);
        parts.map(|bytes| self.upload_part(bytes.into(), Shelf::Current, goes_on)).collect::<Result<_>>().map(Blob)
    }

    fn upload_part(&mut self, bytes: Vec<u8>, shelf: Shelf, goes_on: &dyn Fn() -> bool) -> Result<Part> {
        self.store.check(goes_on)?;
        let hash = xxh3_128(&bytes);
        if let Some(&part) = self.reusable.get(&(shelf, hash)) {
            return Ok(part);
        }
        let batch = self.batch.map_or_else(|| self.store.nonce(), Ok)?;
        self.batch = Some(batch);
        let (part, bytes) = (Part { shelf, batch, hash, size: bytes.len() as u32 }, bytes::Bytes::from(bytes));
        self.store.put(&part.name(), bytes.clone(), false, goes_on)?;
        if self.store.get(&part.name())? != bytes {
            let cause = io::Error::other(format!("{} does not read back as it was written", part.name()));
            return Err(self.store.failure("write", cause));
        }
        self.present.insert(part);
        self.reusable.insert((shelf, hash), part);
        Ok(part)
    }

    /// Deletes the known parts that are not `needed`, and returns the bytes of the others.
    pub fn sweep(&mut self, needed: &BTreeSet<Part>, goes_on: &dyn Fn() -> bool) -> Result<u64> {
        (self.batch, self.reusable) = (None, BTreeMap::new());
        self.damaged.retain(|part| needed.contains(part));
        // By name: an object of the wrong size is damaged, but what is left of it is still needed.
        let names = BTreeSet::from_iter(needed.iter().map(|part| (part.shelf, part.batch, part.hash)));
        let mut kept_bytes = 0;
        for part in std::mem::take(&mut self.present) {
            if names.contains(&(part.shelf, part.batch, part.hash)) {
                kept_bytes += u64::from(part.size);
            } else {
                self.store.check(goes_on)?;
                self.store.delete(&part.name())?;
            }
        }
        Ok(kept_bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::super::simulated::{Mishap, SimObjects};
    use super::*;
    use crate::system::cold::Credentials;
    use crate::system::sim_disk::SimDisk;

    #[test]
    fn a_late_deletion_spares_a_new_upload_of_the_same_bytes() {
        let objects = SimObjects::new(0, 99);
        let (store, goes_on) = (objects.connect(), &|| true);
        let mut uploader = Uploader::new(store.clone());
        uploader.upload_bytes(b"same", goes_on).unwrap();
        objects.fail_after(0, Mishap::Delayed);
        assert!(uploader.sweep(&BTreeSet::new(), goes_on).is_err());
        let again = uploader.upload_bytes(b"same", goes_on).unwrap();
        (0..100).for_each(|_| store.verify(again.0[0]).unwrap());
        assert_eq!(store.parts().unwrap().len(), 1);
    }

    #[test]
    fn a_file_goes_on_in_another_part_after_8_mib() {
        let (folder, file) = (tempfile::tempdir().unwrap(), SimDisk::new(0).folder().create("f").unwrap());
        let store =
            ColdStore::open(&format!("file://{}", folder.path().display()), None, Credentials::Variables).unwrap();
        file.write_at(0, &vec![7; (8 << 20) + 1]).unwrap();
        let mut uploader = Uploader::new(store);
        let mut sizes = |size| {
            let (blob, _) = uploader.upload(&file, size, Shelf::Sealed, &|| true).unwrap();
            Vec::from_iter(blob.0.iter().map(|part| part.size))
        };
        assert_eq!([sizes(8 << 20), sizes((8 << 20) + 1)], [vec![8 << 20], vec![8 << 20, 1]]);
    }
}
