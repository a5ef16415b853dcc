//! A segment: entries in a mapped file that never changes, with a hash table and an inverted index.
//!
//! Opening one reads its summary alone. The hash table and the body each have a checksum that is verified at first use,
//! so looking for a series that is not there reads three bytes a series, and a select outside its hours reads nothing.
//!
//! A series' place in a segment is its row. Rows are grouped into classes of like duration and sorted by start within
//! each, so the series that overlap a time range lie in one run of rows for each class.

mod body;
mod dictionary;
mod encode;
mod lookups;
mod select;
mod summary;
mod table;

use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;

use self::body::{Body, Layout};
pub use self::encode::encode;
use self::summary::Summary;
pub use self::summary::Tally;
use self::table::Table;
use super::Entry;
use super::hash::Key;
use crate::model::SeriesId;
use crate::model::varint::Malformed;
use crate::system::format::{self, FileKind};
use crate::system::{Folder, Mapped, Result, StorageError};

pub const KIND: FileKind = FileKind { magic: *b"PTIXSEG\0", version: 1 };
const PREFIX: &str = "segment-";
const SUFFIX: &str = ".idx";

pub fn file_name(number: u64) -> String {
    format!("{PREFIX}{number:010}{SUFFIX}")
}

pub fn numbers(folder: &Folder) -> Result<Vec<u64>> {
    folder.numbered(PREFIX, SUFFIX)
}

pub struct Segment {
    pub number: u64,
    pub summary: Summary,
    pub opened_ms: i64,
    /// Set before its file is removed, which takes it off the manifest.
    pub is_retired: AtomicBool,
    folder: Folder,
    file: Mapped,
    /// With its bytes, if it had to be rebuilt.
    table: OnceLock<Option<(Table, Option<Vec<u8>>)>>,
    layout: OnceLock<Result<Layout>>,
    /// The first damage found in the summary or the body. It takes the whole segment out of use.
    damage: OnceLock<StorageError>,
}

impl Segment {
    /// Writes what `encode` made, durably, in place of any segment with this number.
    pub fn create(folder: &Folder, number: u64, bytes: &[u8], now_ms: i64) -> Result<Self> {
        folder.replace(&file_name(number), bytes)?;
        Self::open(folder, number, now_ms)
    }

    /// A damaged file opens too, as a segment that spans all time and fails every select.
    pub fn open(folder: &Folder, number: u64, opened_ms: i64) -> Result<Self> {
        let name = file_name(number);
        let file = folder.map(&name)?;
        let bytes = (*file).as_ref();
        let summary = match KIND.check(&folder.path().join(&name), bytes) {
            Err(error) if !error.is_damage() => return Err(error),
            // The summary has a checksum of its own, but a file of an unknown version must not be guessed at.
            header => header.ok().and_then(|()| Summary::read(bytes).ok()),
        };
        let segment = Self {
            number,
            summary: summary.unwrap_or(Summary::UNKNOWN),
            opened_ms,
            is_retired: false.into(),
            folder: folder.clone(),
            file,
            table: OnceLock::new(),
            layout: OnceLock::new(),
            damage: OnceLock::new(),
        };
        if summary.is_none() {
            segment.condemn("index segment header", 0);
        }
        Ok(segment)
    }

    pub fn bytes(&self) -> &[u8] {
        (*self.file).as_ref()
    }

    pub fn size_bytes(&self) -> u64 {
        self.bytes().len() as u64
    }

    /// Whether damage has been found so far.
    pub fn is_damaged(&self) -> bool {
        self.damage.get().is_some()
    }

    fn condemn(&self, part: &'static str, offset: usize) -> StorageError {
        let report = || {
            let error = self.folder.damage(&file_name(self.number), part, offset as u64);
            error.report("queries over its time range fail until the file is restored or moved away, and writes go on");
            error
        };
        self.damage.get_or_init(report).clone()
    }

    /// Finds a part that lies between two offsets and ends in its checksum.
    fn locate<T>(
        &self,
        (start, end): (usize, usize),
        locate: fn(&[u8], usize, usize) -> std::result::Result<T, Malformed>,
    ) -> std::result::Result<T, Malformed> {
        let len = self.bytes().get(start..end).and_then(format::verified).ok_or(Malformed)?.len();
        locate(&self.bytes()[..start + len], start, self.summary.series)
    }

    /// The hash table and the bytes that it lies in. `None` if the segment is out of use.
    fn table(&self) -> Option<(&Table, &[u8])> {
        if self.is_damaged() {
            return None;
        }
        let in_file = || self.locate((summary::END, self.summary.body_offset), Table::locate).ok();
        let find = || in_file().map(|table| (table, None)).or_else(|| self.rebuild_table());
        let (table, rebuilt) = self.table.get_or_init(find).as_ref()?;
        Some((table, rebuilt.as_deref().unwrap_or(self.bytes())))
    }

    fn rebuild_table(&self) -> Option<(Table, Option<Vec<u8>>)> {
        let (body, mut value, mut wire, mut bytes) = (self.body().ok()?, Vec::new(), Vec::new(), Vec::new());
        let damage = self.folder.damage(&file_name(self.number), "index hash table", summary::END as u64);
        damage.report("nothing is lost: it is rebuilt in memory until the file is next merged");
        let keys = Vec::from_iter((0..body.len()).map(|row| {
            body.read_labels(row, &mut value, &mut wire);
            Key::of(&wire)
        }));
        table::put(&mut bytes, &keys);
        Some((Table::locate(&bytes, 0, keys.len()).ok()?, Some(bytes)))
    }

    pub fn body(&self) -> Result<Body<'_>> {
        if let Some(error) = self.damage.get() {
            return Err(error.clone());
        }
        let start = self.summary.body_offset;
        let find = || self.locate((start, self.bytes().len()), Layout::locate);
        let layout = self.layout.get_or_init(|| find().map_err(|_| self.condemn("index segment body", start)));
        Ok(Body { file: self.bytes(), layout: layout.as_ref().map_err(Clone::clone)? })
    }

    /// The rows that may have this key, each with the body. A damaged segment has none.
    fn candidates(&self, key: Key) -> impl Iterator<Item = (Body<'_>, u32)> {
        let rows = self.table().into_iter().flat_map(move |(table, bytes)| table.rows(bytes, key));
        rows.filter_map(|row| self.body().ok().filter(|body| row < body.len()).map(|body| (body, row)))
    }

    /// The entry for exactly these labels; the later one, should they have two ids.
    pub fn find(&self, key: Key, canonical: &[u8]) -> Option<Entry> {
        let equal = self.candidates(key).filter(|(body, row)| body.equals(*row, canonical));
        equal.map(|(body, row)| body.entry(row)).max_by_key(|entry| entry.id)
    }

    pub fn has_id(&self, key: Key, id: SeriesId) -> bool {
        self.candidates(key).any(|(body, row)| body.entry(row).id == id)
    }
}
