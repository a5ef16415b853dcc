//! Extents: up to 64 pages, compressed together. An extent is the unit of reading, of caching and of damage.
//! `docs/format.md` has the layout, under "Datafile".
//!
//! An extent is a directory and a body. The directory is all that an index needs, so the journal holds a copy of each
//! directory, and can be rebuilt from the datafile. An extent of tombstones has no body, so tombstones never have to be
//! read.

use std::cell::RefCell;
use std::ops::Range;

use zstd::zstd_safe::{CCtx, DCtx};

use super::page::Page;
use crate::io::framing::format::checksum;
use crate::io::framing::records;
use crate::model::varint::{self, Malformed, Reader};
use crate::model::{SeriesId, TimeRange};

/// Keeps a directory, and so a journal transaction, within 4 KiB.
pub const MAX_PAGES: usize = 64;
/// An extent is closed early at this size, so that reading one page of noise does not inflate megabytes.
const FULL_BODY_BYTES: usize = 256 << 10;
/// An upper bound on any body that is written: a full body and one more page.
const MAX_BODY_BYTES: usize = 4 << 20;
pub const MAX_EXTENT_BYTES: usize = MAX_BODY_BYTES + 4096;

const PLAIN: u8 = 0;
const LZ4: u8 = 1;
const ZSTD: u8 = 2;
/// Higher levels gain under 1% on coded pages, at several times the work.
const ZSTD_LEVEL: i32 = 7;

thread_local! {
    /// A reused zstd context, since setting one up takes longer than inflating an extent.
    static INFLATER: RefCell<DCtx<'static>> = RefCell::new(DCtx::create());
}

/// Compresses extent bodies. The default, for flushes, uses LZ4. `thorough`, for compactions, uses zstd where that is
/// clearly smaller.
#[derive(Default)]
pub struct Compressor(Option<CCtx<'static>>);

impl Compressor {
    pub fn thorough() -> Self {
        Self(Some(CCtx::create()))
    }

    fn compress(&mut self, body: Vec<u8>) -> (u8, Vec<u8>) {
        let quick = lz4_flex::block::compress(&body);
        if let Some(context) = &mut self.0 {
            let mut small = Vec::with_capacity(body.len());
            let to_beat = quick.len().min(body.len());
            // zstd is slower to read, so it must save a 32nd. The call fails if zstd saves nothing.
            if context.compress(&mut small, &body, ZSTD_LEVEL).is_ok_and(|len| len < to_beat - to_beat / 32) {
                return (ZSTD, small);
            }
        }
        if quick.len() < body.len() { (LZ4, quick) } else { (PLAIN, body) }
    }
}

/// An extent's table of contents: its pages' series and time ranges, without their points.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Directory {
    compression: u8,
    stored_len: u32,
    inflated_len: u32,
    body_checksum: u32,
    /// The range of each time column.
    pub columns: Vec<TimeRange>,
    pub pages: Vec<DirectoryEntry>,
    /// The bytes of the whole extent.
    pub extent_len: u32,
}

/// One page of an extent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DirectoryEntry {
    pub series: SeriesId,
    /// The position of the page's time column in `Directory::columns`.
    pub column: u8,
}

impl Directory {
    pub fn put(&self, out: &mut Vec<u8>) {
        out.push(self.compression);
        varint::put(out, self.stored_len.into());
        varint::put(out, self.inflated_len.into());
        out.extend_from_slice(&self.body_checksum.to_le_bytes());
        out.push(self.columns.len() as u8);
        let mut last_start_ms = 0;
        for range in &self.columns {
            range.put(out, last_start_ms);
            last_start_ms = range.start_ms;
        }
        out.push(self.pages.len() as u8);
        let mut last_series = 0;
        for &DirectoryEntry { series, column } in &self.pages {
            varint::put_signed(out, series.0.wrapping_sub(last_series) as i64);
            out.push(column);
            last_series = series.0;
        }
    }

    /// Reads exactly what `put` wrote.
    pub fn parse(bytes: &[u8]) -> Result<Self, Malformed> {
        let mut reader = Reader(bytes);
        let compression = reader.byte()?;
        let stored_len = reader.narrow::<u32>()?;
        let inflated_len = reader.narrow::<u32>()?;
        let body_checksum = reader.u32()?;
        let mut columns = Vec::<TimeRange>::new();
        let mut pages = Vec::<DirectoryEntry>::with_capacity(MAX_PAGES);
        for _ in 0..reader.byte()? {
            columns.push(TimeRange::read(&mut reader, columns.last().map_or(0, |last| last.start_ms))?);
        }
        for _ in 0..reader.byte()? {
            let series = pages.last().map_or(0, |last| last.series.0).wrapping_add(reader.signed()? as u64);
            pages.push(DirectoryEntry { series: SeriesId(series), column: reader.byte()? });
        }
        let is_sound = reader.is_empty()
            && stored_len.max(inflated_len) as usize <= MAX_BODY_BYTES
            && columns.iter().all(|range| !range.is_empty())
            && pages.iter().all(|page| usize::from(page.column) < columns.len());
        let extent_len = stored_len.wrapping_add((records::FRAME_BYTES + bytes.len()) as u32);
        let directory = Self { compression, stored_len, inflated_len, body_checksum, columns, pages, extent_len };
        is_sound.then_some(directory).ok_or(Malformed)
    }

    pub fn range(&self) -> TimeRange {
        self.columns.iter().copied().fold(TimeRange::EMPTY, TimeRange::hull)
    }

    pub fn holds_tombstones(&self) -> bool {
        self.inflated_len == 0
    }

    pub fn inflated_len(&self) -> u32 {
        self.inflated_len
    }
}

/// Appends an extent with the first of `pages`, as many as fit, to `out`, whose first byte will lie at `out_offset`.
pub fn put(out: &mut Vec<u8>, out_offset: u64, pages: &[(SeriesId, Page)], compressor: &mut Compressor) -> Directory {
    let mut columns = Vec::<&Page>::new();
    let mut entries = Vec::new();
    let mut size = 0;
    for (series, page) in pages.iter().take(MAX_PAGES) {
        if size >= FULL_BODY_BYTES || page.is_tombstone() != pages[0].1.is_tombstone() {
            break;
        }
        let shared = columns.iter().rposition(|other| other.range == page.range && other.times() == page.times());
        size += shared.map_or(page.size(), |_| page.values().len());
        entries.push(DirectoryEntry { series: *series, column: shared.unwrap_or(columns.len()) as u8 });
        if shared.is_none() {
            columns.push(page);
        }
    }
    let parts =
        columns.iter().map(|page| page.times()).chain(pages[..entries.len()].iter().map(|(_, page)| page.values()));
    let mut body = Vec::with_capacity(size + 4 * MAX_PAGES);
    if size > 0 {
        parts.clone().for_each(|part| varint::put(&mut body, part.len() as u64));
        parts.for_each(|part| body.extend_from_slice(part));
    }

    let inflated_len = body.len() as u32;
    let (compression, stored) = compressor.compress(body);
    let mut directory = Directory {
        compression,
        stored_len: stored.len() as u32,
        inflated_len,
        body_checksum: checksum(&stored),
        columns: columns.iter().map(|page| page.range).collect(),
        pages: entries,
        extent_len: 0,
    };
    let start = out.len();
    let mut directory_bytes = Vec::new();
    directory.put(&mut directory_bytes);
    records::put(out, out_offset, &directory_bytes);
    out.extend_from_slice(&stored);
    directory.extent_len = (out.len() - start) as u32;
    directory
}

/// An extent that has been checked and inflated.
pub struct Extent {
    directory: Directory,
    body: Vec<u8>,
    /// Where each time column lies in the body, then each page's values.
    parts: Vec<Range<u32>>,
}

impl Extent {
    /// Takes the bytes of one whole extent, which lay at `offset` in their file.
    pub fn parse(bytes: &[u8], offset: u64) -> Result<Self, Malformed> {
        let directory_bytes = records::parse(bytes, offset).ok_or(Malformed)?;
        let directory = Directory::parse(directory_bytes)?;
        let stored = &bytes[records::FRAME_BYTES + directory_bytes.len()..];
        if stored.len() != directory.stored_len as usize || checksum(stored) != directory.body_checksum {
            return Err(Malformed);
        }
        let body = match directory.compression {
            PLAIN => stored.to_vec(),
            LZ4 => lz4_flex::block::decompress(stored, directory.inflated_len as usize).map_err(|_| Malformed)?,
            ZSTD => {
                let mut body = Vec::with_capacity(directory.inflated_len as usize);
                INFLATER.with_borrow_mut(|context| context.decompress(&mut body, stored)).map_err(|_| Malformed)?;
                body
            }
            _ => return Err(Malformed),
        };
        let mut reader = Reader(&body);
        let count = if directory.holds_tombstones() { 0 } else { directory.columns.len() + directory.pages.len() };
        let lens = (0..count).map(|_| reader.narrow::<u32>()).collect::<Result<Vec<_>, _>>()?;
        let mut parts = Vec::with_capacity(count);
        for len in lens {
            let start = (body.len() - reader.0.len()) as u32;
            reader.take(len as usize)?;
            parts.push(start..start + len);
        }
        Ok(Self { directory, body, parts })
    }

    /// The time and value columns of the page of this series that covers exactly this range.
    pub fn page(&self, series: SeriesId, range: TimeRange) -> Option<(&[u8], &[u8])> {
        let Directory { columns, pages, .. } = &self.directory;
        let at = pages.iter().position(|page| page.series == series && columns[usize::from(page.column)] == range)?;
        let part =
            |number: usize| self.parts.get(number).map(|part| &self.body[part.start as usize..part.end as usize]);
        Some((part(pages[at].column.into())?, part(columns.len() + at)?))
    }

    pub fn size(&self) -> usize {
        size_of::<Self>() + self.body.capacity() + 24 * self.parts.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn put(out: &mut Vec<u8>, offset: u64, pages: &[(SeriesId, Page)]) -> Directory {
        super::put(out, offset, pages, &mut Compressor::default())
    }

    fn pages(count: u64, values_len: usize) -> Vec<(SeriesId, Page)> {
        let page =
            |i: u64| Page::new(TimeRange::new(-5, (i % 2) as i64), &[i as u8 % 2; 50], &vec![i as u8; values_len]);
        (0..count).map(|i| (SeriesId(1000 - i), page(i))).collect()
    }

    #[test]
    fn pages_come_back_and_share_their_time_columns() {
        let pages = pages(70, 30);
        let mut bytes = Vec::new();
        let directory = put(&mut bytes, 99, &pages);
        assert_eq!((directory.pages.len(), directory.columns.len(), directory.compression), (64, 2, LZ4));
        let extent = Extent::parse(&bytes, 99).unwrap();
        assert_eq!(extent.directory, directory);
        for (series, page) in &pages[..64] {
            assert_eq!(extent.page(*series, page.range), Some((page.times(), page.values())));
        }
        assert_eq!(extent.page(pages[64].0, pages[64].1.range), None);
    }

    #[test]
    fn large_pages_close_an_extent_early() {
        assert_eq!(put(&mut Vec::new(), 0, &pages(64, 32 << 10)).pages.len(), 8);
    }

    #[test]
    fn an_extent_with_a_wrong_byte_or_at_a_wrong_offset_is_rejected() {
        let mut bytes = Vec::new();
        put(&mut bytes, 99, &pages(3, 30));
        assert!(Extent::parse(&bytes, 100).is_err());
        for at in 0..bytes.len() {
            bytes[at] ^= 0x10;
            assert!(Extent::parse(&bytes, 99).is_err() && Extent::parse(&bytes[..at], 99).is_err());
            bytes[at] ^= 0x10;
        }
    }

    #[test]
    fn the_largest_directory_fits_a_journal_transaction() {
        let far = |i: i64| if i % 2 == 0 { i64::MIN + i } else { i };
        let page = |i| (SeriesId(far(i) as u64), Page::new(TimeRange::new(far(i), i64::MAX), &[], &[]));
        let mut bytes = Vec::new();
        put(&mut bytes, 0, &Vec::from_iter((0..64).map(page)));
        assert!(bytes.len() + 10 <= 4096, "{}", bytes.len());
    }
}
