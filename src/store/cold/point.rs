//! Restore points: the list of a data folder's files at one moment, with where the cold store has each.
//!
//! ```text
//! header | token u64 | time, signed varint | file count varint | per file: path, bytes | blob
//! | blob of the other parts that it needs | kept count varint | per kept point: number varint | until, signed varint
//! | checksum
//! ```
//!
//! Points are numbered, and each number can be created once. Whoever made the newest owns the store. Nothing else maps
//! the store's objects, so each point has a copy, which stands in if the point cannot be read.

use crate::model::DAY_MS;
use crate::model::varint::{self, Malformed, Reader};
use crate::system::cold::{Blob, ColdStore, Part};
use crate::system::format::{self, FileKind, HEADER_BYTES};
use crate::system::{Result, StorageError};

const POINT: FileKind = FileKind { magic: *b"PTIERPNT", version: 1 };
const FOLDER: &str = "points";
/// Ends the name of a point's copy.
const COPY: &str = ".copy";
/// How long a point is kept for: time enough to notice a mistake or a loss, or to get at what a lost node took in last.
pub const KEPT_MS: i64 = 30 * DAY_MS;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Point {
    pub number: u64,
    /// Random. The data folder that made the point has it in its claim.
    pub token: u64,
    /// It holds every write that was acknowledged before.
    pub taken_ms: i64,
    /// By path in the data folder, without the datafiles that have stubs.
    pub files: Vec<(String, Blob)>,
    /// The parts of those datafiles, and of those that snapshots have left to the store.
    pub datafiles: Blob,
    /// Older points that stay, with all that they need, until the time given: the last ones of former owners, and
    /// from before a loss.
    pub kept: Vec<(u64, i64)>,
}

impl Point {
    pub fn name(number: u64) -> String {
        format!("{FOLDER}/{number:020}")
    }

    pub fn name_of_copy(number: u64) -> String {
        Self::name(number) + COPY
    }

    /// Rising.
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
                first.report("nothing is lost: its copy is sound");
                Ok(copy)
            }
            // That may pass, and so is no damage.
            Ok(copy) => {
                tracing::warn!("{first}; going by the copy of the restore point {number}");
                Ok(copy)
            }
        }
    }

    /// The copy goes first, so that one without its point is a sign of damage.
    pub fn delete(store: &ColdStore, number: u64) -> Result<()> {
        store.delete(&Self::name_of_copy(number))?;
        store.delete(&Self::name(number))
    }

    pub fn load_from(store: &ColdStore, number: u64, name: &str) -> Result<Self> {
        let (bytes, path) = (store.get(name)?, store.path(name));
        POINT.check(&path, &bytes)?;
        let body = format::verified(&bytes).and_then(|bytes| bytes.get(HEADER_BYTES..)).ok_or(Malformed);
        body.and_then(|body| Self::parse(number, &mut Reader(body))).map_err(|Malformed| StorageError::Damaged {
            path,
            part: "restore point",
            offset: 0,
        })
    }

    fn parse(number: u64, reader: &mut Reader<'_>) -> std::result::Result<Self, Malformed> {
        let mut point = Self { number, token: reader.u64()?, taken_ms: reader.signed()?, ..Self::default() };
        for _ in 0..reader.varint()? {
            let path = str::from_utf8(reader.bytes()?).ok().filter(|path| is_plain(path)).ok_or(Malformed)?;
            point.files.push((path.into(), Blob::read(reader)?));
        }
        point.datafiles = Blob::read(reader)?;
        for _ in 0..reader.varint()? {
            point.kept.push((reader.varint()?, reader.signed()?));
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
        for &(number, until_ms) in &self.kept {
            varint::put(&mut out, number);
            varint::put_signed(&mut out, until_ms);
        }
        format::append_checksum(&mut out, 0);
        out
    }

    /// All that it needs.
    pub fn parts(&self) -> impl Iterator<Item = Part> {
        self.files.iter().map(|(_, blob)| blob).chain([&self.datafiles]).flat_map(|blob| &blob.0).copied()
    }
}

/// Whether a path is a folder and a name, and so stays inside the data folder.
fn is_plain(path: &str) -> bool {
    let is_name = |name: &str| !["", ".", ".."].contains(&name) && !name.contains('/');
    path.split_once('/').is_some_and(|(folder, name)| is_name(folder) && is_name(name))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::system::cold::Uploader;
    use crate::system::cold::simulated::SimObjects;

    #[test]
    fn a_point_reads_back_unless_it_is_damaged_newer_or_leads_out_of_the_folder() {
        let objects = SimObjects::new(0, 4);
        let store = objects.connect();
        let blob = Uploader::new(store.clone()).upload_bytes(b"two parts", &|| true).unwrap();
        let files = vec![("wal/a".to_owned(), blob.clone())];
        let point = Point { number: 7, token: 9, taken_ms: -5, files, datafiles: blob, kept: vec![(3, 1 << 40)] };
        let load = |bytes: Vec<u8>| {
            objects.with_objects(|all| all.insert(Point::name(7), bytes.into()));
            Point::newest(&store)
        };
        assert_eq!(load(point.to_bytes()).unwrap(), Some(point.clone()));
        for at in 0..point.to_bytes().len() {
            let mut bytes = point.to_bytes();
            bytes[at] ^= 1;
            assert!(load(bytes).unwrap_err().is_damage());
        }
        assert!(matches!(load(FileKind { version: 2, ..POINT }.header()), Err(StorageError::NewerFormat { .. })));
        for path in ["../a", "/a", "a", "wal/../../a", "wal/"] {
            let files = vec![(path.to_owned(), Blob::default())];
            assert!(load(Point { files, ..point.clone() }.to_bytes()).unwrap_err().is_damage(), "{path}");
        }
    }
}
