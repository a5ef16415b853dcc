//! The index's write-ahead log, which makes the memtable's entries durable until a segment holds them. One record is
//! one group commit.
//!
//! Logs and segments are numbered from one sequence: segment `n` holds everything in the logs up to `n`.

use super::SeriesEntry;
use super::hours::Hours;
use crate::io::framing::format::FileKind;
use crate::io::framing::records;
use crate::io::{File, Folder, Result};
use crate::model::varint::{self, Malformed, Reader};
use crate::model::{SeriesId, labels};

pub const KIND: FileKind = FileKind { magic: *b"PTIXLOG\0", version: 1 };
const PREFIX: &str = "recent-";
const SUFFIX: &str = ".log";

pub fn file_name(number: u64) -> String {
    format!("{PREFIX}{number:010}{SUFFIX}")
}

pub fn numbers(folder: &Folder) -> Result<Vec<u64>> {
    folder.numbered(PREFIX, SUFFIX)
}

/// Appends an entry to the payload of a record.
pub fn put_entry(out: &mut Vec<u8>, canonical: &[u8], entry: SeriesEntry) {
    varint::put(out, entry.id.0);
    varint::put_signed(out, entry.hours.first.into());
    varint::put(out, entry.hours.length().into());
    varint::put_bytes(out, canonical);
}

fn read_entry(reader: &mut Reader<'_>, canonical: &mut Vec<u8>) -> std::result::Result<SeriesEntry, Malformed> {
    let id = SeriesId(reader.varint()?);
    let first = i32::try_from(reader.signed()?).map_err(|_| Malformed)?;
    let last = first.checked_add_unsigned(reader.narrow()?).ok_or(Malformed)?;
    labels::canonicalize(reader.bytes()?, canonical).map_err(|_| Malformed)?;
    Ok(SeriesEntry { id, hours: Hours { first, last } })
}

/// Calls `visit` for each intact entry of a log file, and reports damage.
pub fn replay(file: &File, mut visit: impl FnMut(&[u8], SeriesEntry)) -> Result<()> {
    let mut canonical = Vec::new();
    let mut malformed = None;
    let scan = records::scan(file, KIND, |offset, payload| {
        let mut reader = Reader(payload);
        while !reader.is_empty() {
            let Ok(entry) = read_entry(&mut reader, &mut canonical) else {
                malformed.get_or_insert(offset);
                break;
            };
            visit(&canonical, entry);
        }
        Ok(())
    })?;
    if let Some(offset) = scan.hole.or(malformed) {
        file.report_damage(
            "index log record",
            offset,
            "the series registered in it lose their samples so far, and the other records are kept",
        );
    } else if scan.torn_tail {
        tracing::warn!("{}: ignoring an unfinished write at byte {}", file.path().display(), scan.end);
    }
    Ok(())
}

/// The writer of the log files.
pub struct IndexLog {
    folder: Folder,
    /// The file being written, or to be created by the next commit.
    number: u64,
    /// The file and its size, once a commit to it has succeeded.
    open: Option<(File, u64)>,
}

impl IndexLog {
    pub fn new(folder: Folder, number: u64) -> Self {
        Self { folder, number, open: None }
    }

    /// Makes entries durable. After a failure the file's end cannot be trusted, so the next commit starts a new one.
    pub fn commit(&mut self, payload: &[u8]) -> Result<()> {
        let Some((file, size)) = &mut self.open else { return self.start_file(payload) };
        let mut bytes = Vec::new();
        records::put(&mut bytes, *size, payload);
        let result = file.write_at(*size, &bytes).and_then(|()| file.sync());
        *size += bytes.len() as u64;
        if result.is_err() {
            self.seal();
        }
        result
    }

    /// Creates the log file with its first record. A failure leaves `number` unchanged: nothing in the file was
    /// acknowledged, so the next attempt may truncate it.
    fn start_file(&mut self, payload: &[u8]) -> Result<()> {
        let mut bytes = KIND.header();
        records::put(&mut bytes, 0, payload);
        let file = self.folder.create(&file_name(self.number))?;
        file.write_at(0, &bytes)?;
        file.sync()?;
        self.folder.sync()?;
        self.open = Some((file, bytes.len() as u64));
        Ok(())
    }

    /// Ends the current file, and returns its number.
    pub fn seal(&mut self) -> u64 {
        self.open = None;
        self.number += 1;
        self.number - 1
    }
}
