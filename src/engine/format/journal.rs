//! Journals: one transaction for each extent of a datafile, so that the datafile can be indexed without being read.
//! `docs/format.md` has the layout, under "Journal".
//!
//! A transaction is written only after its extent is fsynced. Whatever the journal lacks is read from the datafile.

use std::collections::BTreeMap;

use super::datafile::{FIRST_EXTENT, FileNames};
use super::extent::{Directory, Extent};
use super::index::OpenIndex;
use crate::io::framing::format::FileKind;
use crate::io::framing::records::{self, LogReader};
use crate::io::{File, Folder, Result};
use crate::model::varint::{self, Reader};
use crate::model::{SeriesId, TimeRange};

pub const JOURNAL: FileKind = FileKind { magic: *b"PTIERJV1", version: 1 };

/// Appends a transaction to `out`, whose first byte will lie at `out_offset` in the journal.
pub fn put(out: &mut Vec<u8>, out_offset: u64, extent_offset: u64, directory: &Directory) {
    let mut transaction = Vec::new();
    varint::put(&mut transaction, extent_offset);
    directory.put(&mut transaction);
    records::put(out, out_offset, &transaction);
}

/// A datafile's size and bounds, which the manifest and the stub record so that the file need not be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DatafileSummary {
    /// Where the last extent ends.
    pub size: u64,
    /// From the oldest sample to the newest.
    pub range: TimeRange,
    pub highest_series: SeriesId,
}

impl DatafileSummary {
    pub const EMPTY: Self = Self { size: FIRST_EXTENT, range: TimeRange::EMPTY, highest_series: SeriesId(0) };

    /// Adds an extent that starts at `size`.
    pub fn add(&mut self, directory: &Directory) {
        self.size += u64::from(directory.extent_len);
        self.range = self.range.hull(directory.range());
        self.highest_series = directory.pages.iter().map(|page| page.series).fold(self.highest_series, Ord::max);
    }
}

/// The result of scanning a datafile and its journal.
pub struct DatafileScan {
    pub index: OpenIndex,
    pub summary: DatafileSummary,
    /// The journal as it should be.
    pub journal: Vec<u8>,
    /// Whether the journal on disk has every transaction.
    pub journal_is_whole: bool,
    /// The end of the extents that are known to have been fsynced.
    pub synced_size: u64,
}

/// Scans a datafile. Bad bytes below the size in `known` are damage. Above that size they are a torn write, which ends
/// the file. Without `known`, bad bytes are damage if a sound extent follows.
pub fn scan(folder: &Folder, names: &FileNames, known: Option<DatafileSummary>) -> Result<DatafileScan> {
    scan_datafile(folder, names, &folder.open(&names.datafile)?, known)
}

/// Like `scan`, for a datafile that the caller has opened, and that need not be in the folder.
pub fn scan_datafile(
    folder: &Folder,
    names: &FileNames,
    file: &File,
    known: Option<DatafileSummary>,
) -> Result<DatafileScan> {
    scan_with(read_transactions(folder, names)?, file, known)
}

/// Like `scan_datafile`, for a sealed file. A journal that does not fit the file belongs to another version of the
/// file, and is ignored.
pub fn scan_sealed(folder: &Folder, names: &FileNames, file: &File, summary: DatafileSummary) -> Result<DatafileScan> {
    let fits = |scan: &DatafileScan| scan.summary.size == summary.size && scan.index.unindexed_damage.is_none();
    let scan = scan_datafile(folder, names, file, Some(summary))?;
    if fits(&scan) {
        return Ok(scan);
    }
    Ok(Some(scan_with(BTreeMap::new(), file, Some(summary))?).filter(fits).unwrap_or(scan))
}

fn scan_with(
    mut transactions: BTreeMap<u64, Directory>,
    file: &File,
    known: Option<DatafileSummary>,
) -> Result<DatafileScan> {
    let mut window = LogReader::new(file)?;
    let known_size = known.map_or(0, |known| known.size);
    let mut index = OpenIndex::default();
    let mut summary = DatafileSummary::EMPTY;
    let mut journal = JOURNAL.header();
    let mut journal_is_whole = true;
    let mut synced_size = known_size.max(FIRST_EXTENT);
    loop {
        let offset = summary.size;
        let directory = match transactions.remove(&offset) {
            Some(directory) => {
                synced_size = synced_size.max(offset + u64::from(directory.extent_len));
                directory
            }
            None => {
                let found = next_directory(&mut window, offset)?;
                let next_listed = transactions.range(offset..).next().map(|(&offset, _)| offset);
                let next = found.iter().map(|found| found.0).chain(next_listed).min();
                let is_synced = offset < known_size || next_listed.is_some() || (known.is_none() && next.is_some());
                match found.filter(|found| found.0 == offset) {
                    Some((_, directory)) if is_synced || is_sound(&mut window, offset, &directory)? => {
                        journal_is_whole = false;
                        directory
                    }
                    None if is_synced => {
                        index.unindexed_damage.get_or_insert(offset);
                        summary.size = next.unwrap_or(known_size);
                        continue;
                    }
                    _ => break,
                }
            }
        };
        index.add(offset, &directory);
        put(&mut journal, 0, offset, &directory);
        summary.add(&directory);
    }
    if let Some(known) = known {
        summary.range = summary.range.hull(known.range);
        summary.highest_series = summary.highest_series.max(known.highest_series);
    }
    Ok(DatafileScan { index, summary, journal, journal_is_whole, synced_size })
}

fn read_transactions(folder: &Folder, names: &FileNames) -> Result<BTreeMap<u64, Directory>> {
    let mut transactions = BTreeMap::new();
    let file = match folder.open(&names.journal) {
        Err(error) if error.is_not_found() => return Ok(transactions),
        result => result?,
    };
    let scan = records::scan(&file, JOURNAL, |_, transaction| {
        let mut reader = Reader(transaction);
        transactions.extend(reader.varint().and_then(|offset| Ok((offset, Directory::parse(reader.0)?))));
        Ok(())
    })?;
    if let Some(offset) = scan.hole {
        file.report_damage("journal transaction", offset, "rebuilding the journal from its datafile");
    }
    Ok(transactions)
}

/// The first extent at or after `offset` whose directory is sound.
fn next_directory(window: &mut LogReader<'_>, mut offset: u64) -> Result<Option<(u64, Directory)>> {
    while let Some((found, bytes)) = window.next_record(offset)? {
        if let Ok(directory) = Directory::parse(bytes) {
            return Ok(Some((found, directory)));
        }
        offset = found + 1;
    }
    Ok(None)
}

fn is_sound(window: &mut LogReader<'_>, offset: u64, directory: &Directory) -> Result<bool> {
    Ok(window.get(offset, directory.extent_len as usize)?.is_some_and(|bytes| Extent::parse(bytes, offset).is_ok()))
}
