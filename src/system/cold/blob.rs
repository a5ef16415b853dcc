//! A file in the cold store: a list of parts, each an object that never changes.
//!
//! ```text
//! blob: part count varint | per part: shelf u8 | batch u64 | XXH3-128 of its bytes u128 | size varint
//! ```
//!
//! A file that has only grown shares all parts but the last with its earlier form, and no upload is ever left half done.

use std::collections::BTreeSet;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_128;

use super::ColdStore;
use crate::model::varint::{self, Malformed, Reader};
use crate::system::disk::DiskFile;
use crate::system::{File, Result, StorageError};

/// The folder of a part, by which a storage class or a lifecycle rule can tell how long it will live.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Shelf {
    /// Checkpoints, the index, open datafiles and all else that is soon replaced.
    Current = 0,
    /// Sealed datafiles and their journals.
    Sealed = 1,
}

impl Shelf {
    pub(super) const ALL: [Self; 2] = [Self::Current, Self::Sealed];

    pub(super) fn folder(self) -> &'static str {
        match self {
            Self::Current => "current",
            Self::Sealed => "sealed",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Part {
    pub(super) shelf: Shelf,
    /// Tells it from earlier uploads of the same bytes, whose deletion may still be on its way.
    pub(super) batch: u64,
    pub(super) hash: u128,
    pub size: u32,
}

impl Part {
    pub fn name(self) -> String {
        format!("{}/{:016x}-{:032x}", self.shelf.folder(), self.batch, self.hash)
    }

    /// `None` for an object that is not promtier's.
    fn listed(shelf: Shelf, name: &str, size: u64) -> Option<Self> {
        let (batch, hash) = name.rsplit('/').next()?.split_once('-')?;
        let (batch, hash) = (u64::from_str_radix(batch, 16).ok()?, u128::from_str_radix(hash, 16).ok()?);
        Some(Self { shelf, batch, hash, size: size.try_into().ok()? }).filter(|part| part.name() == name)
    }

    fn matches(self, bytes: &[u8]) -> bool {
        xxh3_128(bytes) == self.hash
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Blob(pub Vec<Part>);

impl Blob {
    pub fn size(&self) -> u64 {
        self.0.iter().map(|part| u64::from(part.size)).sum()
    }

    pub fn put(&self, out: &mut Vec<u8>) {
        varint::put(out, self.0.len() as u64);
        for part in &self.0 {
            out.push(part.shelf as u8);
            out.extend_from_slice(&part.batch.to_le_bytes());
            out.extend_from_slice(&part.hash.to_le_bytes());
            varint::put(out, part.size.into());
        }
    }

    pub fn read(reader: &mut Reader<'_>) -> std::result::Result<Self, Malformed> {
        let count = reader.varint()?;
        let mut part = || {
            let [shelf] = reader.array()?;
            let shelf = *Shelf::ALL.get(usize::from(shelf)).ok_or(Malformed)?;
            Ok(Part { shelf, batch: reader.u64()?, hash: u128::from_le_bytes(reader.array()?), size: reader.narrow()? })
        };
        (0..count).map(|_| part()).collect::<std::result::Result<_, _>>().map(Self)
    }

    /// The parts that a range of the file lies in, each with its share of that range.
    fn pieces(&self, range: Range<u64>) -> impl Iterator<Item = (Part, Range<u64>)> {
        let mut end = 0;
        self.0.iter().filter_map(move |&part| {
            let start = end;
            end += u64::from(part.size);
            let share = range.start.max(start) - start..range.end.min(end).saturating_sub(start);
            (!share.is_empty()).then_some((part, share))
        })
    }
}

impl ColdStore {
    /// All that it has.
    pub fn parts(&self) -> Result<BTreeSet<Part>> {
        let mut parts = BTreeSet::new();
        for shelf in Shelf::ALL {
            parts.extend(self.list(shelf.folder())?.iter().filter_map(|(name, size)| Part::listed(shelf, name, *size)));
        }
        Ok(parts)
    }

    /// Reads ranges of blobs side by side. One that reaches past the end comes back short.
    pub fn read(&self, ranges: &[(&Blob, Range<u64>)]) -> Result<Vec<Bytes>> {
        let pieces = Vec::from_iter(ranges.iter().map(|(blob, range)| Vec::from_iter(blob.pieces(range.clone()))));
        let requests = pieces.iter().flatten().map(|(part, share)| (part.name(), Some(share.clone())));
        let mut answers = self.get_unless_down(requests.collect())?.into_iter();
        let join = |pieces: &Vec<_>| match pieces.len() {
            1 => answers.next().unwrap_or_default(),
            count => Vec::from_iter(answers.by_ref().take(count)).concat().into(),
        };
        Ok(pieces.iter().map(join).collect())
    }

    /// A whole part. The inner error is damage, and comes with the bytes as they are.
    pub fn download(&self, part: Part) -> Result<(Bytes, Result<()>)> {
        let name = part.name();
        // A second try tells a damaged object from bytes that were spoilt on their way.
        let first = self.get(&name)?;
        if part.matches(&first) {
            return Ok((first, Ok(())));
        }
        let second = self.get(&name)?;
        let damage = StorageError::Damaged { path: self.path(&name), part: "object", offset: 0 };
        let verdict = if part.matches(&second) { Ok(()) } else { Err(damage) };
        Ok((second, verdict))
    }

    /// Reads a part, and fails unless it is sound.
    pub fn verify(&self, part: Part) -> Result<()> {
        self.download(part)?.1
    }

    /// Writes a blob to an empty file. The inner error is damage, which has been copied with the rest.
    pub fn copy(&self, blob: &Blob, to: &File, goes_on: &dyn Fn() -> bool) -> Result<Result<()>> {
        let (mut offset, mut verdict) = (0, Ok(()));
        for &part in &blob.0 {
            self.check(goes_on)?;
            let (bytes, own) = self.download(part)?;
            to.write_at(offset, &bytes[..bytes.len().min(part.size as usize)])?;
            // So that no sync of the log queues behind a whole file.
            to.sync()?;
            to.uncache(offset, 0);
            (offset, verdict) = (offset + u64::from(part.size), verdict.and(own));
        }
        Ok(verdict)
    }

    /// Fails if `goes_on` says no.
    pub fn check(&self, goes_on: &dyn Fn() -> bool) -> Result<()> {
        if goes_on() { Ok(()) } else { Err(self.failure("finish", io::Error::other("promtier is stopping"))) }
    }

    /// A blob as a file to be read from front to back. Errors call it `name`.
    pub fn file(self: &Arc<Self>, blob: Blob, name: std::path::PathBuf) -> File {
        File::new(Box::new(BlobFile { store: self.clone(), blob, last: Mutex::default() }), name)
    }
}

struct BlobFile {
    store: Arc<ColdStore>,
    blob: Blob,
    /// The part that was read last.
    last: Mutex<Option<(Part, Bytes)>>,
}

impl DiskFile for BlobFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.blob.size())
    }

    fn read_at(&self, offset: u64, mut buffer: &mut [u8]) -> io::Result<()> {
        let last = &mut *self.last.lock();
        for (part, share) in self.blob.pieces(offset..offset + buffer.len() as u64) {
            let bytes = match last.take().filter(|(own, _)| *own == part) {
                Some((_, bytes)) => bytes,
                None => {
                    let answers = self.store.get_unless_down(vec![(part.name(), None)]);
                    answers.map_err(io::Error::other)?.pop().unwrap_or_default()
                }
            };
            let bytes = &last.insert((part, bytes)).1;
            let wanted = bytes.get(share.start as usize..share.end as usize).ok_or(io::ErrorKind::UnexpectedEof)?;
            io::Write::write_all(&mut buffer, wanted)?;
        }
        if buffer.is_empty() { Ok(()) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
    }

    fn write_at(&self, _offset: u64, _bytes: &[u8]) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn truncate(&self, _size: u64) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn uncache(&self, _offset: u64, _len: u64) {}
}

#[cfg(test)]
mod tests {
    use super::super::Uploader;
    use super::super::simulated::SimObjects;
    use crate::system::sim_disk::SimDisk;

    #[test]
    fn any_range_of_a_blob_comes_back_whatever_parts_it_crosses() {
        let store = SimObjects::new(0, 7).connect();
        let bytes = Vec::from_iter(0..30u8);
        let blob = Uploader::new(store.clone()).upload_bytes(&bytes, &|| true).unwrap();
        let file = store.file(blob.clone(), "f".into());
        for (start, end) in (0..=32).flat_map(|end| (0..=end).map(move |start| (start, end))) {
            let wanted = &bytes[start.min(30)..end.min(30)];
            let range = start as u64..end as u64;
            assert_eq!(store.read(&[(&blob, range), (&blob, 5..9)]).unwrap(), [wanted, &bytes[5..9]]);
            assert_eq!(file.read_up_to(start as u64, end - start).unwrap(), wanted);
        }
        assert!(file.read_at(29, &mut [0; 2]).unwrap_err().is_damage());
    }

    #[test]
    fn bytes_that_are_spoilt_on_their_way_once_are_no_damage() {
        for (spoilt_reads, is_sound) in [(1, true), (2, false)] {
            let objects = SimObjects::new(0, 9);
            let (store, own) = (objects.connect(), objects.clone());
            let part = Uploader::new(store.clone()).upload_bytes(b"sound", &|| true).unwrap().0[0];
            let reads = parking_lot::Mutex::new(0..);
            objects.before_read(move |name| {
                let bytes = if reads.lock().next() < Some(spoilt_reads) { "wrong" } else { "sound" };
                own.with_objects(|all| all.insert(name.into(), bytes.into()));
                Ok(())
            });
            let (bytes, verdict) = store.download(part).unwrap();
            assert_eq!((bytes == "sound", verdict.is_ok()), (is_sound, is_sound));
        }
    }

    #[test]
    fn a_part_of_the_wrong_size_is_damage_and_moves_no_other() {
        for (wrong, copied) in [("a", "a\0\0def"), ("abcXXXXX", "abcdef")] {
            let (objects, file) = (SimObjects::new(0, 3), SimDisk::new(0).folder().create("f").unwrap());
            let store = objects.connect();
            let blob = Uploader::new(store.clone()).upload_bytes(b"abcdef", &|| true).unwrap();
            objects.with_objects(|all| all.insert(blob.0[0].name(), wrong.into()));
            assert!(store.copy(&blob, &file, &|| false).unwrap_err().to_string().ends_with("promtier is stopping"));
            assert!(store.copy(&blob, &file, &|| true).unwrap().unwrap_err().is_damage());
            assert_eq!(file.read_up_to(0, 99).unwrap(), copied.as_bytes());
            let read = store.file(blob, "f".into()).read_at(0, &mut [0; 6]);
            assert_eq!(read.is_err_and(|error| error.is_damage()), wrong.len() < 3);
        }
    }
}
