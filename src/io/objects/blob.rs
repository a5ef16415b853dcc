//! A file in the cold store: a list of parts, each an object that never changes.
//!
//! ```text
//! blob: part count varint | per part: kind u8 | batch u64 | XXH3-128 of its bytes u128 | size varint
//! ```
//!
//! A file that has only grown shares its parts with its earlier upload, unless the last of those is tiny, and no upload
//! is ever left half done.

use std::collections::BTreeSet;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use xxhash_rust::xxh3::xxh3_128;

use super::{ColdStore, GetRequest};
use crate::io::disk::DiskFile;
use crate::io::{CancelToken, File, Result, StorageError};
use crate::model::varint::{self, Malformed, Reader};
use crate::sync::{Mutex, rank};

/// The kind of data in a part. Each kind has its own folder, so that storage classes and lifecycle rules can treat
/// short-lived and long-lived parts differently.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum PartKind {
    /// Checkpoints, the index, open datafiles and all else that is soon replaced.
    Current = 0,
    /// Sealed datafiles and their journals.
    Sealed = 1,
}

impl PartKind {
    pub(super) const ALL: [Self; 2] = [Self::Current, Self::Sealed];

    pub(super) fn folder(self) -> &'static str {
        match self {
            Self::Current => "current",
            Self::Sealed => "sealed",
        }
    }
}

/// One immutable object in the cold store, which holds a piece of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Part {
    pub(super) kind: PartKind,
    /// Distinguishes the part from earlier uploads of the same bytes, whose deletion may still be in flight.
    pub(super) batch: u64,
    pub(super) hash: u128,
    pub size: u32,
}

impl Part {
    pub fn name(self) -> String {
        format!("{}/{:016x}-{:032x}", self.kind.folder(), self.batch, self.hash)
    }

    /// Parses an entry of a listing. Returns `None` for an object that is not promtier's.
    fn listed(kind: PartKind, name: &str, size: u64) -> Option<Self> {
        let (batch, hash) = name.rsplit('/').next()?.split_once('-')?;
        let batch = u64::from_str_radix(batch, 16).ok()?;
        let hash = u128::from_str_radix(hash, 16).ok()?;
        Some(Self { kind, batch, hash, size: size.try_into().ok()? }).filter(|part| part.name() == name)
    }

    fn matches(self, bytes: &[u8]) -> bool {
        xxh3_128(bytes) == self.hash
    }
}

/// A file in the cold store: its parts in order.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Blob(pub Vec<Part>);

impl Blob {
    pub fn size(&self) -> u64 {
        self.0.iter().map(|part| u64::from(part.size)).sum()
    }

    pub fn put(&self, out: &mut Vec<u8>) {
        varint::put(out, self.0.len() as u64);
        for part in &self.0 {
            out.push(part.kind as u8);
            out.extend_from_slice(&part.batch.to_le_bytes());
            out.extend_from_slice(&part.hash.to_le_bytes());
            varint::put(out, part.size.into());
        }
    }

    pub fn read(reader: &mut Reader<'_>) -> std::result::Result<Self, Malformed> {
        let count = reader.varint()?;
        let mut part = || {
            let [kind] = reader.array()?;
            let kind = *PartKind::ALL.get(usize::from(kind)).ok_or(Malformed)?;
            Ok(Part { kind, batch: reader.u64()?, hash: u128::from_le_bytes(reader.array()?), size: reader.narrow()? })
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

/// A whole part as the cold store has it.
pub(super) struct Download {
    pub bytes: Bytes,
    /// Set if the bytes do not match the part's hash.
    pub damage: Option<StorageError>,
}

impl ColdStore {
    /// Lists all parts in the store.
    pub fn parts(&self) -> Result<BTreeSet<Part>> {
        let mut parts = BTreeSet::new();
        for kind in PartKind::ALL {
            parts.extend(self.list(kind.folder())?.iter().filter_map(|(name, size)| Part::listed(kind, name, *size)));
        }
        Ok(parts)
    }

    /// Reads ranges of blobs concurrently. A range that reaches past its blob's end gives fewer bytes.
    pub fn read(&self, ranges: &[(&Blob, Range<u64>)]) -> Result<Vec<Bytes>> {
        let pieces = Vec::from_iter(ranges.iter().map(|(blob, range)| Vec::from_iter(blob.pieces(range.clone()))));
        let requests =
            pieces.iter().flatten().map(|(part, share)| GetRequest { name: part.name(), range: Some(share.clone()) });
        let mut bodies = self.get_unless_down(requests.collect())?.into_iter();
        let join = |pieces: &Vec<_>| match pieces.len() {
            1 => bodies.next().unwrap_or_default(),
            count => Vec::from_iter(bodies.by_ref().take(count)).concat().into(),
        };
        Ok(pieces.iter().map(join).collect())
    }

    /// Downloads a whole part and checks its hash. The bytes are returned even if they are damaged.
    pub(super) fn download(&self, part: Part) -> Result<Download> {
        let name = part.name();
        // A second download distinguishes a damaged object from bytes that were corrupted in transit.
        let first = self.get(&name)?;
        if part.matches(&first) {
            return Ok(Download { bytes: first, damage: None });
        }
        let second = self.get(&name)?;
        let damage = StorageError::Damaged { path: self.path(&name), part: "object", offset: 0 };
        Ok(Download { damage: (!part.matches(&second)).then_some(damage), bytes: second })
    }

    /// Reads a part, and fails unless it is sound.
    pub fn verify(&self, part: Part) -> Result<()> {
        self.download(part)?.damage.map_or(Ok(()), Err)
    }

    /// Writes a blob to an empty file. Damaged parts are copied as they are, and the first damage is returned.
    pub fn copy(&self, blob: &Blob, to: &File, cancel: CancelToken<'_>) -> Result<Option<StorageError>> {
        let mut offset = 0;
        let mut first_damage = None;
        for &part in &blob.0 {
            self.check_cancelled(cancel)?;
            let Download { bytes, damage } = self.download(part)?;
            to.write_at(offset, &bytes[..bytes.len().min(part.size as usize)])?;
            // Each part is fsynced at once, so that no fsync of the WAL queues behind a whole file.
            to.sync()?;
            to.uncache(offset, 0);
            offset += u64::from(part.size);
            first_damage = first_damage.or(damage);
        }
        Ok(first_damage)
    }

    /// Fails if `cancel` is cancelled.
    pub fn check_cancelled(&self, cancel: CancelToken<'_>) -> Result<()> {
        if cancel.is_cancelled() {
            return Err(self.failure("finish", io::Error::other("promtier is stopping")));
        }
        Ok(())
    }

    /// Opens a blob as a read-only file, for reading from front to back. Errors call the file `name`.
    pub fn file(self: &Arc<Self>, blob: Blob, name: std::path::PathBuf) -> File {
        File::new(Box::new(BlobFile { store: self.clone(), blob, last: Mutex::default() }), name, self.reporter.clone())
    }
}

/// A read-only file over a blob, which caches one part.
struct BlobFile {
    store: Arc<ColdStore>,
    blob: Blob,
    /// The part that was read last.
    last: Mutex<Option<(Part, Bytes)>, rank::BlobCache>,
}

impl DiskFile for BlobFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.blob.size())
    }

    fn read_at(&self, offset: u64, mut buffer: &mut [u8]) -> io::Result<()> {
        let last = &mut *self.last.lock();
        for (part, share) in self.blob.pieces(offset..offset + buffer.len() as u64) {
            let bytes = match last.take().filter(|(cached, _)| *cached == part) {
                Some((_, bytes)) => bytes,
                None => {
                    let bodies = self.store.get_unless_down(vec![GetRequest::whole(part.name())]);
                    bodies.map_err(io::Error::other)?.pop().unwrap_or_default()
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
    use crate::io::CancelToken;
    use crate::io::sim_disk::SimDisk;

    #[test]
    fn any_range_of_a_blob_comes_back_whatever_parts_it_crosses() {
        let store = SimObjects::new(0, 7).connect(&Default::default());
        let bytes = Vec::from_iter(0..30u8);
        let blob = Uploader::new(store.clone()).upload_bytes(&bytes, CancelToken::NEVER).unwrap();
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
            let store = objects.connect(&Default::default());
            let hooked = objects.clone();
            let part = Uploader::new(store.clone()).upload_bytes(b"sound", CancelToken::NEVER).unwrap().0[0];
            let reads = parking_lot::Mutex::new(0..);
            objects.before_read(move |name| {
                let bytes = if reads.lock().next() < Some(spoilt_reads) { "wrong" } else { "sound" };
                hooked.with_objects(|all| all.insert(name.into(), bytes.into()));
                Ok(())
            });
            let super::Download { bytes, damage } = store.download(part).unwrap();
            assert_eq!((bytes == "sound", damage.is_none()), (is_sound, is_sound));
        }
    }

    #[test]
    fn a_part_of_the_wrong_size_is_damage_and_moves_no_other() {
        for (wrong, copied) in [("a", "a\0\0def"), ("abcXXXXX", "abcdef")] {
            let objects = SimObjects::new(0, 3);
            let file = SimDisk::new(0).folder().create("f").unwrap();
            let store = objects.connect(&Default::default());
            let blob = Uploader::new(store.clone()).upload_bytes(b"abcdef", CancelToken::NEVER).unwrap();
            objects.with_objects(|all| all.insert(blob.0[0].name(), wrong.into()));
            assert!(
                store
                    .copy(&blob, &file, CancelToken::new(&|| true))
                    .unwrap_err()
                    .to_string()
                    .ends_with("promtier is stopping")
            );
            assert!(store.copy(&blob, &file, CancelToken::NEVER).unwrap().unwrap().is_damage());
            assert_eq!(file.read_up_to(0, 99).unwrap(), copied.as_bytes());
            let read = store.file(blob, "f".into()).read_at(0, &mut [0; 6]);
            assert_eq!(read.is_err_and(|error| error.is_damage()), wrong.len() < 3);
        }
    }
}
