//! Restore points: the list of a data folder's files at one moment, with where the cold store has each.
//!
//! ```text
//! header | token u64 | time, signed varint | file count varint | per file: path, bytes | blob
//! | blob of the other parts that it needs | kept count varint | per kept point: number varint | until, signed varint
//! | the checkpoint's path, bytes | its layers, unless that path is empty | checksum
//! ```
//!
//! Restore points are numbered, and each number can be created once. The folder that made the newest restore point owns
//! the cold store. Nothing else maps the cold store's objects, so each restore point has a copy, which is read if the
//! original cannot be.

use crate::io::framing::format::{self, FileKind, HEADER_BYTES};
use crate::io::objects::{Blob, ColdStore, Layers, Part};
use crate::io::{Result, StorageError};
use crate::model::DAY_MS;
use crate::model::varint::{self, Malformed, Reader};

const POINT: FileKind = FileKind { magic: *b"PTIERPNT", version: 2 };
pub const FOLDER: &str = "points";
/// Ends the name of a point's copy.
const COPY: &str = ".copy";
/// How long an older restore point is kept: time enough to notice a mistake or a loss, or to recover the last writes of
/// a lost node.
pub const KEPT_MS: i64 = 30 * DAY_MS;

/// A list of objects in the cold store that make up a whole data folder.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RestorePoint {
    pub number: u64,
    /// A random number, which the data folder that made the restore point has in its claim.
    pub token: u64,
    /// When the files were captured. The restore point holds every write that was acknowledged before this time.
    pub taken_ms: i64,
    /// The files by their paths in the data folder, without the datafiles that have stubs.
    pub files: Vec<(String, Blob)>,
    /// The checkpoint's path and layers. A checkpoint that is damaged, or from version 1, is among `files` instead.
    pub checkpoint: Option<(String, Layers)>,
    /// The parts of the datafiles that have stubs, and of those that snapshots have in the cold store alone.
    pub datafiles: Blob,
    /// The older restore points to keep: the last ones of former owners, and those from before a loss.
    pub kept: Vec<KeptPoint>,
}

/// An older restore point that is not deleted, nor are its parts, before `until_ms`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeptPoint {
    pub number: u64,
    pub until_ms: i64,
}

impl RestorePoint {
    pub fn name(number: u64) -> String {
        format!("{FOLDER}/{number:020}")
    }

    pub fn name_of_copy(number: u64) -> String {
        Self::name(number) + COPY
    }

    /// The numbers of all restore points in the cold store, rising.
    pub fn numbers(store: &ColdStore) -> Result<Vec<u64>> {
        let number = |(name, _): (String, u64)| {
            let name = name.strip_suffix(COPY).unwrap_or(&name);
            name.rsplit('/').next()?.parse().ok().filter(|&number| Self::name(number) == name)
        };
        let mut numbers = Vec::from_iter(store.list(FOLDER)?.into_iter().filter_map(number));
        numbers.sort_unstable();
        numbers.dedup();
        Ok(numbers)
    }

    pub fn newest(store: &ColdStore) -> Result<Option<Self>> {
        Self::numbers(store)?.pop().map(|number| Self::load(store, number)).transpose()
    }

    pub fn load(store: &ColdStore, number: u64) -> Result<Self> {
        let is_lost = |error: &StorageError| error.is_damage() || error.is_missing_object();
        let first = match Self::load_from(store, number, &Self::name(number)) {
            Err(error) if error.is_damage() || error.is_cold() => error,
            loaded => return loaded,
        };
        match Self::load_from(store, number, &Self::name_of_copy(number)) {
            // The point counts as lost only if neither object may yet be read.
            Err(second) if first.is_missing_object() || !is_lost(&second) => Err(second),
            Err(_) => Err(first),
            Ok(copy) if is_lost(&first) => {
                store.reporter.report(&first, "nothing is lost: its copy is sound");
                Ok(copy)
            }
            // The first error may be transient, and so is not reported as damage.
            Ok(copy) => {
                tracing::warn!("{first}; going by the copy of the restore point {number}");
                Ok(copy)
            }
        }
    }

    /// Deletes a restore point. The copy goes first, so that a copy without its original is a sign of damage.
    pub fn delete(store: &ColdStore, number: u64) -> Result<()> {
        store.delete(&Self::name_of_copy(number))?;
        store.delete(&Self::name(number))
    }

    pub fn load_from(store: &ColdStore, number: u64, name: &str) -> Result<Self> {
        let bytes = store.get(name)?;
        let path = store.path(name);
        let version = POINT.check(&path, &bytes)?;
        let body = format::verified(&bytes).and_then(|bytes| bytes.get(HEADER_BYTES..)).ok_or(Malformed);
        body.and_then(|body| Self::parse(number, version, &mut Reader(body)))
            .map_err(|Malformed| StorageError::Damaged { path, part: "restore point", offset: 0 })
    }

    fn parse(number: u64, version: u32, reader: &mut Reader<'_>) -> std::result::Result<Self, Malformed> {
        let mut point = Self { number, token: reader.u64()?, taken_ms: reader.signed()?, ..Self::default() };
        for _ in 0..reader.varint()? {
            point.files.push((checked_path(reader.bytes()?)?, Blob::read(reader)?));
        }
        point.datafiles = Blob::read(reader)?;
        for _ in 0..reader.varint()? {
            point.kept.push(KeptPoint { number: reader.varint()?, until_ms: reader.signed()? });
        }
        if version > 1
            && let path @ [_, ..] = reader.bytes()?
        {
            point.checkpoint = Some((checked_path(path)?, Layers::read(reader)?));
        }
        Ok(point)
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut out = POINT.header();
        out.extend_from_slice(&self.token.to_le_bytes());
        varint::put_signed(&mut out, self.taken_ms);
        varint::put(&mut out, self.files.len() as u64);
        for (path, blob) in &self.files {
            varint::put_bytes(&mut out, path.as_bytes());
            blob.put(&mut out);
        }
        self.datafiles.put(&mut out);
        varint::put(&mut out, self.kept.len() as u64);
        for &KeptPoint { number, until_ms } in &self.kept {
            varint::put(&mut out, number);
            varint::put_signed(&mut out, until_ms);
        }
        varint::put_bytes(&mut out, self.checkpoint.as_ref().map_or(&[], |(path, _)| path.as_bytes()));
        if let Some((_, layers)) = &self.checkpoint {
            layers.put(&mut out);
        }
        format::append_checksum(&mut out, 0);
        out
    }

    /// How many tiers the data folder had.
    pub fn tiers(&self) -> usize {
        self.files.iter().filter(|(path, _)| path.starts_with("tier") && path.ends_with("/manifest")).count()
    }

    /// The blobs that a restore downloads, each with the path of its file.
    pub fn downloads(&self) -> impl Iterator<Item = (&str, &Blob)> {
        let layers =
            self.checkpoint.iter().flat_map(|(path, layers)| layers.blobs().iter().map(move |blob| (path, blob)));
        self.files.iter().map(|(path, blob)| (path, blob)).chain(layers).map(|(path, blob)| (path.as_str(), blob))
    }

    /// All parts that the restore point refers to.
    pub fn parts(&self) -> impl Iterator<Item = Part> {
        self.downloads().map(|(_, blob)| blob).chain([&self.datafiles]).flat_map(|blob| &blob.0).copied()
    }
}

/// Fails unless a path is a folder and a name, and so stays inside the data folder.
fn checked_path(path: &[u8]) -> std::result::Result<String, Malformed> {
    let is_name = |name: &str| !["", ".", ".."].contains(&name) && !name.contains('/');
    let is_inside = |path: &&str| path.split_once('/').is_some_and(|(folder, name)| is_name(folder) && is_name(name));
    str::from_utf8(path).ok().filter(is_inside).map(String::from).ok_or(Malformed)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::io::CancelToken;
    use crate::io::objects::Uploader;
    use crate::io::objects::simulated::SimObjects;

    #[test]
    fn a_point_reads_back_unless_it_is_damaged_newer_or_leads_out_of_the_folder() {
        let objects = SimObjects::new(0, 4);
        let store = objects.connect(&Default::default());
        let blob = Uploader::new(store.clone()).upload_bytes(b"two parts", CancelToken::NEVER).unwrap();
        let files = vec![("wal/a".to_owned(), blob.clone())];
        let kept = vec![KeptPoint { number: 3, until_ms: 1 << 40 }];
        let mut layers = vec![1];
        blob.put(&mut layers);
        let layers = Layers::read(&mut Reader(&layers)).unwrap();
        let checkpoint = Some(("wal/b".to_owned(), layers.clone()));
        let point = RestorePoint { number: 7, token: 9, taken_ms: -5, files, checkpoint, datafiles: blob, kept };
        let load = |bytes: Vec<u8>| {
            objects.with_objects(|all| all.insert(RestorePoint::name(7), bytes.into()));
            RestorePoint::newest(&store)
        };
        assert_eq!(load(point.to_bytes()).unwrap(), Some(point.clone()));
        for at in 0..point.to_bytes().len() {
            let mut bytes = point.to_bytes();
            bytes[at] ^= 1;
            assert!(load(bytes).unwrap_err().is_damage());
        }
        assert!(matches!(
            load(FileKind { version: POINT.version + 1, ..POINT }.header()),
            Err(StorageError::NewerFormat { .. })
        ));
        for path in ["../a", "/a", "a", "wal/../../a", "wal/"] {
            let files = vec![(path.to_owned(), Blob::default())];
            let checkpoint = Some((path.to_owned(), layers.clone()));
            for point in [RestorePoint { files, ..point.clone() }, RestorePoint { checkpoint, ..point.clone() }] {
                assert!(load(point.to_bytes()).unwrap_err().is_damage(), "{path}");
            }
        }
    }
}
