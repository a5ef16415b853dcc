//! Puts files into the cold store, and deletes the parts that nothing needs.
//!
//! Each part is read back before its upload counts as done, and bytes that the store already has are not sent again.
//! The name of a part that was once found unneeded is never reused, so a delayed deletion cannot remove live data.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_128;

use super::{Blob, ColdStore, Part, PartKind};
use crate::io::{CancelToken, File, Result};

/// The smallest unit that a bad sector makes unreadable: a page of the system's cache.
const BLOCK_BYTES: usize = 4096;
/// More bad blocks in one file mean that the disk has failed, and each read of one may take seconds.
const MAX_BAD_BLOCKS: usize = 256;
/// A grown file's last part is kept if it has this fraction of a full part's size: 64 KiB. A smaller one is sent again
/// with the new bytes, which bounds the number of parts.
const KEPT_PART_FRACTION: u32 = 128;

/// Uploads files as blobs, and tracks which parts the cold store has.
pub struct Uploader {
    store: Arc<ColdStore>,
    /// The nonce in the names of new parts. Drawn at the first upload after a start, a sweep or a damaged part.
    batch: Option<u64>,
    /// The parts in the last listing, and those uploaded since.
    present: BTreeSet<Part>,
    /// The parts that were found damaged since the last sweep.
    damaged: BTreeSet<Part>,
    /// The parts that may be used again, by kind and hash.
    reusable: BTreeMap<(PartKind, u128), Part>,
}

impl Uploader {
    pub fn new(store: Arc<ColdStore>) -> Self {
        Self { store, batch: None, present: BTreeSet::new(), damaged: BTreeSet::new(), reusable: BTreeMap::new() }
    }

    pub(super) fn store(&self) -> Arc<ColdStore> {
        self.store.clone()
    }

    /// Lists the store's parts. Of those, the uploader's own uploads and the `needed` parts become reusable.
    pub fn refresh_listing(&mut self, needed: impl Iterator<Item = Part>) -> Result<()> {
        self.present = self.store.parts()?;
        let candidates = std::mem::take(&mut self.reusable).into_values().chain(needed);
        self.reusable =
            candidates.filter(|&part| self.has_part(part)).map(|part| ((part.kind, part.hash), part)).collect();
        Ok(())
    }

    fn has_part(&self, part: Part) -> bool {
        self.present.contains(&part) && !self.is_damaged(part)
    }

    /// Whether the store has all of a blob, as far as is known.
    pub fn has(&self, blob: &Blob) -> bool {
        blob.0.iter().all(|&part| self.has_part(part))
    }

    /// Whether the part has been marked as damaged.
    pub fn is_damaged(&self, part: Part) -> bool {
        self.damaged.contains(&part)
    }

    /// Marks a part as damaged, so that the files which use the part are uploaded again.
    pub fn mark_damaged(&mut self, part: Part) {
        self.damaged.insert(part);
        self.reusable.retain(|_, reusable| *reusable != part);
        self.batch = None;
    }

    /// Uploads the first `size` bytes of a file. Also returns whether the disk could read them all. Unreadable blocks
    /// are uploaded as zeros.
    pub fn upload(&mut self, file: &File, size: u64, kind: PartKind, cancel: CancelToken<'_>) -> Result<(Blob, bool)> {
        self.upload_grown(file, size, kind, &Blob::default(), cancel)
    }

    /// Like `upload`, for a file that may only have grown since it was uploaded as `earlier`. The file is cut where
    /// `earlier` was for as long as their bytes are the same, so that only the new bytes are sent.
    pub fn upload_grown(
        &mut self,
        file: &File,
        size: u64,
        kind: PartKind,
        earlier: &Blob,
        cancel: CancelToken<'_>,
    ) -> Result<(Blob, bool)> {
        let part_bytes = self.store.part_bytes;
        let mut earlier = &earlier.0[..];
        let mut bad_blocks = 0;
        let mut blob = Blob::default();
        let mut offset = 0;
        while offset < size {
            let expected = earlier.split_off_first().filter(|part| part.size > part_bytes / KEPT_PART_FRACTION);
            let len = expected.map_or(part_bytes, |part| part.size.min(part_bytes));
            let mut bytes = vec![0; (size - offset).min(len.into()) as usize];
            match file.read_at(offset, &mut bytes) {
                Err(error) if error.is_medium_failure() => {
                    for (offset, block) in (offset..).step_by(BLOCK_BYTES).zip(bytes.chunks_mut(BLOCK_BYTES)) {
                        self.store.check_cancelled(cancel)?;
                        match file.read_at(offset, block) {
                            Err(error) if error.is_medium_failure() && bad_blocks < MAX_BAD_BLOCKS => {
                                file.report_damage("block", offset, "the disk cannot read it, so zeros are uploaded");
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
            let part = self.upload_part(bytes, kind, cancel)?;
            if expected.is_none_or(|expected| expected.hash != part.hash) {
                earlier = &[];
            }
            offset += u64::from(part.size);
            blob.0.push(part);
        }
        Ok((blob, bad_blocks == 0))
    }

    pub fn upload_bytes(&mut self, bytes: &[u8], cancel: CancelToken<'_>) -> Result<Blob> {
        let parts = bytes.chunks(self.store.part_bytes as usize);
        parts.map(|bytes| self.upload_part(bytes.into(), PartKind::Current, cancel)).collect::<Result<_>>().map(Blob)
    }

    fn upload_part(&mut self, bytes: Vec<u8>, kind: PartKind, cancel: CancelToken<'_>) -> Result<Part> {
        self.store.check_cancelled(cancel)?;
        let hash = xxh3_128(&bytes);
        if let Some(&part) = self.reusable.get(&(kind, hash)) {
            return Ok(part);
        }
        let batch = self.batch.map_or_else(|| self.store.nonce(), Ok)?;
        self.batch = Some(batch);
        let part = Part { kind, batch, hash, size: bytes.len() as u32 };
        let bytes = bytes::Bytes::from(bytes);
        self.store.put(&part.name(), bytes.clone(), false, cancel)?;
        if self.store.get(&part.name())? != bytes {
            let cause = io::Error::other(format!("{} does not read back as it was written", part.name()));
            return Err(self.store.failure("write", cause));
        }
        self.present.insert(part);
        self.reusable.insert((kind, hash), part);
        Ok(part)
    }

    /// Deletes the known parts that are not `needed`, and returns the total size of the others.
    pub fn sweep(&mut self, needed: &BTreeSet<Part>, cancel: CancelToken<'_>) -> Result<u64> {
        self.batch = None;
        self.reusable = BTreeMap::new();
        self.damaged.retain(|part| needed.contains(part));
        // Parts are compared by name, without their size: an object of the wrong size is damaged, but what is left of
        // it is still needed.
        let names = BTreeSet::from_iter(needed.iter().map(|part| (part.kind, part.batch, part.hash)));
        let mut kept_bytes = 0;
        for part in std::mem::take(&mut self.present) {
            if names.contains(&(part.kind, part.batch, part.hash)) {
                kept_bytes += u64::from(part.size);
            } else {
                self.store.check_cancelled(cancel)?;
                self.store.delete(&part.name())?;
            }
        }
        Ok(kept_bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::super::simulated::{ObjectFault, SimObjects};
    use super::*;
    use crate::io::objects::Credentials;
    use crate::io::sim_disk::SimDisk;

    #[test]
    fn a_late_deletion_spares_a_new_upload_of_the_same_bytes() {
        let objects = SimObjects::new(0, 99);
        let store = objects.connect(&Default::default());
        let cancel = CancelToken::NEVER;
        let mut uploader = Uploader::new(store.clone());
        uploader.upload_bytes(b"same", cancel).unwrap();
        objects.fail_after(0, ObjectFault::Delayed);
        assert!(uploader.sweep(&BTreeSet::new(), cancel).is_err());
        let again = uploader.upload_bytes(b"same", cancel).unwrap();
        (0..100).for_each(|_| store.verify(again.0[0]).unwrap());
        assert_eq!(store.parts().unwrap().len(), 1);
    }

    #[test]
    fn of_a_grown_file_only_the_new_bytes_and_a_tiny_last_part_are_sent() {
        let objects = SimObjects::new(0, 10 * KEPT_PART_FRACTION);
        let store = objects.connect(&Default::default());
        let mut uploader = Uploader::new(store.clone());
        let file = SimDisk::new(0).folder().create("f").unwrap();
        let mut dice = fastrand::Rng::with_seed(1);
        let mut blob = Blob::default();
        // The last write replaces the start of the file.
        for (offset, len, sent) in [(0, 500, 500), (500, 7, 7), (507, 20, 27), (527, 2000, 2000), (0, 1, 2527)] {
            file.write_at(offset, &Vec::from_iter((0..len).map(|_| dice.u8(..)))).unwrap();
            let size = file.size().unwrap();
            blob = uploader.upload_grown(&file, size, PartKind::Current, &blob, CancelToken::NEVER).unwrap().0;
            assert_eq!(objects.take_written_bytes(), sent);
            assert_eq!(store.read(&[(&blob, 0..size)]).unwrap()[0], file.read_up_to(0, usize::MAX).unwrap());
        }
    }

    #[test]
    fn a_file_continues_in_another_part_after_8_mib() {
        let folder = tempfile::tempdir().unwrap();
        let file = SimDisk::new(0).folder().create("f").unwrap();
        let store = ColdStore::open(
            &Default::default(),
            &format!("file://{}", folder.path().display()),
            None,
            Credentials::Variables,
            &Default::default(),
        )
        .unwrap();
        file.write_at(0, &vec![7; (8 << 20) + 1]).unwrap();
        let mut uploader = Uploader::new(store);
        let mut sizes = |size| {
            let (blob, _) = uploader.upload(&file, size, PartKind::Sealed, CancelToken::NEVER).unwrap();
            Vec::from_iter(blob.0.iter().map(|part| part.size))
        };
        assert_eq!([sizes(8 << 20), sizes((8 << 20) + 1)], [vec![8 << 20], vec![8 << 20, 1]]);
    }
}
