//! A block's `tombstones`: the times of each series that have been deleted, but are still in the chunks.
//!
//! ```text
//! magic 0x0130BA30 | version 1 | entries | checksum of the entries
//! entry:  series id (varint) | first time | last time (signed varints)
//! ```

use super::file_reader::{FileReader, checked};
use super::store::Fault;
use crate::model::TimeRange;
use crate::model::varint::{Malformed, Reader};

const HEADER: [u8; 5] = [0x01, 0x30, 0xba, 0x30, 1];
/// The limit on the file: some ten million entries.
const MAX_FILE_BYTES: u64 = 256 << 20;

/// One deleted range of one series.
pub struct Tombstone {
    series_id: u64,
    pub range: TimeRange,
}

/// A block's tombstones, sorted by series.
#[derive(Default)]
pub struct Tombstones(Vec<Tombstone>);

impl Tombstones {
    pub fn read(file: &FileReader<'_>) -> Result<Self, Fault> {
        if file.size_bytes() > MAX_FILE_BYTES {
            return Err(file.damage(format_args!("it is over {} MiB", MAX_FILE_BYTES >> 20)));
        }
        let bytes = file.read_unbuffered(0..file.size_bytes())?;
        let entries = bytes.strip_prefix(&HEADER).and_then(checked).ok_or(Malformed);
        entries.and_then(Self::parse).map_err(|_| file.damage("it is damaged, so what has been deleted is unknown"))
    }

    fn parse(entries: &[u8]) -> Result<Self, Malformed> {
        let mut reader = Reader(entries);
        let mut all = Vec::new();
        while !reader.is_empty() {
            all.push(Tombstone {
                series_id: reader.varint()?,
                range: TimeRange::new(reader.signed()?, reader.signed()?),
            });
        }
        all.sort_unstable_by_key(|tombstone| tombstone.series_id);
        Ok(Self(all))
    }

    pub fn of_series(&self, id: u64) -> &[Tombstone] {
        let rest = &self.0[self.0.partition_point(|tombstone| tombstone.series_id < id)..];
        &rest[..rest.partition_point(|tombstone| tombstone.series_id == id)]
    }
}
