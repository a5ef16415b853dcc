//! A segment: entries in a mapped file that never changes, with a hash table and an inverted index.
//!
//! Opening a segment reads only its summary. The hash table and the body each have a checksum that is verified at first
//! use, so looking for a series that is not there reads three bytes a series, and a select outside its hours reads
//! nothing.
//!
//! A series' position in a segment is its row. Rows are grouped into classes of like duration and sorted by start
//! within each, so the series that overlap a time range lie in one run of rows for each class.

mod body;
mod bounds;
mod dictionary;
mod encode;
mod lookups;
mod select;
mod summary;
mod table;

use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;

use self::body::{BodyLayout, SegmentBody};
pub use self::encode::encode;
use self::summary::SegmentSummary;
pub use self::summary::SeriesCounters;
use self::table::KeyTable;
use super::SeriesEntry;
use super::hash::LabelSetKey;
use crate::io::framing::format::{self, FileKind};
use crate::io::{Folder, MappedFile, Result, StorageError};
use crate::model::SeriesId;
use crate::model::varint::Malformed;

pub const KIND: FileKind = FileKind { magic: *b"PTIXSEG\0", version: 1 };
const PREFIX: &str = "segment-";
const SUFFIX: &str = ".idx";

pub fn file_name(number: u64) -> String {
    format!("{PREFIX}{number:010}{SUFFIX}")
}

pub fn numbers(folder: &Folder) -> Result<Vec<u64>> {
    folder.numbered(PREFIX, SUFFIX)
}

/// An open segment file. Its hash table and body are verified and located lazily.
pub struct Segment {
    pub number: u64,
    pub summary: SegmentSummary,
    pub opened_ms: i64,
    /// Set before the file is removed. A retired segment is left out of the manifest.
    pub is_retired: AtomicBool,
    folder: Folder,
    file: MappedFile,
    /// `None` inside if both the table and the body are damaged.
    table: OnceLock<Option<LoadedTable>>,
    layout: OnceLock<Result<BodyLayout>>,
    /// The first damage found in the summary or the body. It takes the whole segment out of use.
    damage: OnceLock<StorageError>,
}

/// A segment's hash table, ready for lookups.
struct LoadedTable {
    table: KeyTable,
    /// The table's bytes, if the copy in the file is damaged.
    rebuilt: Option<Vec<u8>>,
}

impl Segment {
    /// Durably writes the output of `encode`, replacing any segment with this number, and opens it.
    pub fn create(folder: &Folder, number: u64, bytes: &[u8], now_ms: i64) -> Result<Self> {
        folder.replace(&file_name(number), bytes)?;
        Self::open(folder, number, now_ms)
    }

    /// Opens a segment. A damaged file opens too, as a segment that spans all time and fails every select.
    pub fn open(folder: &Folder, number: u64, opened_ms: i64) -> Result<Self> {
        let name = file_name(number);
        let file = MappedFile::open(folder, &name)?;
        let bytes = file.checked(0..summary::END.min(file.size_bytes())).unwrap_or_default();
        let summary = match KIND.check(&folder.path().join(&name), bytes) {
            Err(error) if !error.is_damage() => return Err(error),
            // The summary has a checksum of its own, but a file of an unknown version must not be guessed at.
            header => header.ok().and_then(|_| SegmentSummary::read(bytes).ok()),
        };
        let segment = Self {
            number,
            summary: summary.unwrap_or(SegmentSummary::UNKNOWN),
            opened_ms,
            is_retired: false.into(),
            folder: folder.clone(),
            file,
            table: OnceLock::new(),
            layout: OnceLock::new(),
            damage: OnceLock::new(),
        };
        if summary.is_none() {
            segment.mark_damaged("index segment header", 0);
        }
        Ok(segment)
    }

    pub fn bytes(&self) -> &[u8] {
        self.file.as_ref()
    }

    pub fn size_bytes(&self) -> u64 {
        self.bytes().len() as u64
    }

    /// Whether damage has been found so far.
    pub fn is_damaged(&self) -> bool {
        self.damage.get().is_some()
    }

    /// Takes the segment out of use, reports the damage once, and returns the error.
    fn mark_damaged(&self, part: &'static str, offset: usize) -> StorageError {
        let report = || {
            let error = self.folder.damage(&file_name(self.number), part, offset as u64);
            self.folder.reporter().report(
                &error,
                "queries over its time range fail until the file is restored or moved away, and writes go on",
            );
            error
        };
        self.damage.get_or_init(report).clone()
    }

    /// Verifies and parses the part between two offsets, which ends in its checksum. A part that the disk cannot read
    /// counts as malformed.
    fn locate<T>(
        &self,
        (start, end): (usize, usize),
        locate: fn(&[u8], usize, usize) -> std::result::Result<T, Malformed>,
    ) -> std::result::Result<T, Malformed> {
        let len = self.file.checked(start..end).and_then(format::verified).ok_or(Malformed)?.len();
        locate(&self.bytes()[..start + len], start, self.summary.series)
    }

    /// The hash table and the bytes that it lies in. `None` if the segment is out of use.
    fn table(&self) -> Option<(&KeyTable, &[u8])> {
        if self.is_damaged() {
            return None;
        }
        let in_file = || self.locate((summary::END, self.summary.body_offset), KeyTable::locate).ok();
        let find = || in_file().map(|table| LoadedTable { table, rebuilt: None }).or_else(|| self.rebuild_table());
        let LoadedTable { table, rebuilt } = self.table.get_or_init(find).as_ref()?;
        Some((table, rebuilt.as_deref().unwrap_or(self.bytes())))
    }

    fn rebuild_table(&self) -> Option<LoadedTable> {
        let body = self.body().ok()?;
        let mut value = Vec::new();
        let mut wire = Vec::new();
        let mut bytes = Vec::new();
        let damage = self.folder.damage(&file_name(self.number), "index hash table", summary::END as u64);
        self.folder
            .reporter()
            .report(&damage, "nothing is lost: it is rebuilt in memory until the file is next merged");
        let keys = Vec::from_iter((0..body.len()).map(|row| {
            body.read_labels(row, &mut value, &mut wire);
            LabelSetKey::of(&wire)
        }));
        table::put(&mut bytes, &keys);
        Some(LoadedTable { table: KeyTable::locate(&bytes, 0, keys.len()).ok()?, rebuilt: Some(bytes) })
    }

    /// The verified body, or the error for the segment's damage.
    pub fn body(&self) -> Result<SegmentBody<'_>> {
        if let Some(error) = self.damage.get() {
            return Err(error.clone());
        }
        let start = self.summary.body_offset;
        let find = || self.locate((start, self.bytes().len()), BodyLayout::locate);
        let layout = self.layout.get_or_init(|| find().map_err(|_| self.mark_damaged("index segment body", start)));
        Ok(SegmentBody { file: self.bytes(), layout: layout.as_ref().map_err(Clone::clone)? })
    }

    /// The rows that may have this key, each with the body. A damaged segment has none.
    fn candidates(&self, key: LabelSetKey) -> impl Iterator<Item = (SegmentBody<'_>, u32)> {
        let rows = self.table().into_iter().flat_map(move |(table, bytes)| table.rows(bytes, key));
        rows.filter_map(|row| self.body().ok().filter(|body| row < body.len()).map(|body| (body, row)))
    }

    /// The entry for exactly these labels; the later one, should they have two ids.
    pub fn find(&self, key: LabelSetKey, canonical: &[u8]) -> Option<SeriesEntry> {
        let equal = self.candidates(key).filter(|(body, row)| body.equals(*row, canonical));
        equal.map(|(body, row)| body.entry(row)).max_by_key(|entry| entry.id)
    }

    pub fn has_id(&self, key: LabelSetKey, id: SeriesId) -> bool {
        self.candidates(key).any(|(body, row)| body.entry(row).id == id)
    }
}
