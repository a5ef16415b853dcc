//! Extents: up to 64 pages, compressed together. An extent is the unit of reading, of caching and of damage.
//! `docs/format.md` has the layout, under "Datafile".
//!
//! An extent is a directory and a body. The directory is all that an index needs, so the journal holds a copy of each
//! directory, and can be rebuilt from the datafile. An extent of tombstones has no body, so tombstones never have to be
//! read.

use std::borrow::Cow;
use std::cell::RefCell;
use std::ops::Range;

use zstd::zstd_safe::{CCtx, DCtx};

use super::page::{Page, PageMaker, Points};
use crate::engine::codec::{self, Linker, MAX_CHAIN};
use crate::io::framing::format::checksum;
use crate::io::framing::records;
use crate::model::varint::{self, Malformed, Reader};
use crate::model::{SeriesId, Step, TimeRange};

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

/// Compresses extent bodies. The default, for flushes, uses LZ4. `thorough`, for compactions, links value columns to
/// their neighbours, and uses zstd where that is clearly smaller.
#[derive(Default)]
pub struct Compressor(Option<(CCtx<'static>, Linker)>);

impl Compressor {
    pub fn thorough() -> Self {
        Self(Some((CCtx::create(), Linker::default())))
    }

    /// The value column to store for each page of an extent.
    fn value_columns<'a>(&mut self, pages: &'a [(SeriesId, Page)], entries: &[DirectoryEntry]) -> Vec<Cow<'a, [u8]>> {
        let mut linker = self.0.as_mut().map(|(_, linker)| linker);
        linker.iter_mut().for_each(|linker| linker.begin_extent());
        let columns = pages.iter().zip(entries).map(|((_, page), entry)| {
            let linked =
                linker.as_mut().and_then(|linker| linker.link(entry.column.into(), page.times(), page.values()));
            linked.map_or(Cow::Borrowed(page.values()), Cow::Owned)
        });
        columns.collect()
    }

    fn compress(&mut self, body: Vec<u8>) -> (u8, Vec<u8>) {
        let quick = lz4_flex::block::compress(&body);
        if let Some((context, _)) = &mut self.0 {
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
    let values = compressor.value_columns(pages, &entries);
    let parts = columns.iter().map(|page| page.times()).chain(values.iter().map(|values| &**values));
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

    /// Decodes the page of this series that covers exactly this range. `step` is the tier's.
    pub fn points(&self, step: Option<Step>, series: SeriesId, range: TimeRange) -> Result<Points, Malformed> {
        let mut at = self.position(series, range)?;
        let column = self.directory.pages[at].column;
        let (times, mut base) = self.columns(at)?;
        let mut links = Vec::new();
        while let Some(distance) = codec::distance_to_base(base) {
            at = at.checked_sub(distance).ok_or(Malformed)?;
            if links.len() == MAX_CHAIN || self.directory.pages[at].column != column {
                return Err(Malformed);
            }
            links.insert(0, base);
            base = self.columns(at)?.1;
        }
        Points::decode_chain(step, times, base, &links)
    }

    /// The same page, coded so that it can go into another extent.
    pub fn page(&self, step: Option<Step>, series: SeriesId, range: TimeRange) -> Result<Page, Malformed> {
        let (times, values) = self.columns(self.position(series, range)?)?;
        if codec::distance_to_base(values).is_none() {
            return Ok(Page::new(range, times, values));
        }
        let points = self.points(step, series, range)?;
        let samples = if step.is_some() { points.kept } else { points.samples };
        Ok(Page::new(range, times, PageMaker::default().raw(&samples, 0..samples.len()).values()))
    }

    fn position(&self, series: SeriesId, range: TimeRange) -> Result<usize, Malformed> {
        let Directory { columns, pages, .. } = &self.directory;
        let is_wanted = |page: &DirectoryEntry| page.series == series && columns[usize::from(page.column)] == range;
        pages.iter().position(is_wanted).ok_or(Malformed)
    }

    /// The time and value columns, as they are stored, of the page at a position of the directory.
    pub fn columns(&self, at: usize) -> Result<(&[u8], &[u8]), Malformed> {
        let Directory { columns, pages, .. } = &self.directory;
        let part =
            |number: usize| self.parts.get(number).map(|part| &self.body[part.start as usize..part.end as usize]);
        part(pages[at].column.into()).zip(part(columns.len() + at)).ok_or(Malformed)
    }

    pub fn size(&self) -> usize {
        size_of::<Self>() + self.body.capacity() + 24 * self.parts.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Sample, Samples};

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
            assert_eq!(extent.page(None, *series, page.range).as_ref(), Ok(page));
        }
        assert_eq!(extent.page(None, pages[64].0, pages[64].1.range), Err(Malformed));
    }

    /// Series that count the same events, but for a few of their own. Every third one counts down.
    fn related_series(seed: u64) -> Vec<Samples> {
        let mut dice = fastrand::Rng::with_seed(seed);
        let len = dice.usize(200..600);
        let unit = dice.choice([1.0, 0.001, 0.1, 4096.0]).unwrap();
        let mut counts = Vec::from_iter((0..len).map(|_| dice.i64(0..100_000)));
        let odd = [f64::NAN, f64::INFINITY, -0.0, Sample::stale(0).value, 1e300];
        let series = (0..20).map(|nth| {
            counts.iter_mut().for_each(|count| *count += dice.i64(0..2));
            let mut total = 0;
            let samples = counts.iter().zip(0..).map(|(count, at)| {
                total += if nth % 3 == 2 { -count } else { *count };
                let value = if dice.u16(..300) == 0 { dice.choice(odd).unwrap() } else { total as f64 * unit };
                Sample::new(60_000 * at + i64::from(nth % 7 == 6), value)
            });
            Samples::from_iter(samples)
        });
        series.collect()
    }

    #[test]
    fn series_that_move_together_are_linked_and_come_back_bit_for_bit() {
        for seed in 0..20 {
            let step = Step::from_ms(300_000).filter(|_| seed % 2 == 0);
            let make = if step.is_some() { PageMaker::kept } else { PageMaker::raw };
            let all = related_series(seed);
            let page = |samples: &Samples| make(&mut PageMaker::default(), samples, 0..samples.len());
            let pages = Vec::from_iter((0..).map(SeriesId).zip(all.iter().map(page)));
            let mut bytes = Vec::new();
            super::put(&mut bytes, 0, &pages, &mut Compressor::thorough());
            let alone: usize = pages.iter().map(|(_, page)| page.values().len()).sum();
            assert!(3 * bytes.len() < 2 * alone, "seed {seed}: {} of {alone} bytes", bytes.len());
            let extent = Extent::parse(&bytes, 0).unwrap();
            for ((series, page), samples) in pages.iter().zip(&all) {
                let points = extent.points(step, *series, page.range).unwrap();
                assert!(if step.is_some() { points.kept } else { points.samples }.iter().eq(samples.iter()));
                assert_eq!(extent.page(step, *series, page.range).as_ref(), Ok(page));
            }
        }
    }

    #[test]
    fn a_link_that_leads_nowhere_or_too_far_is_malformed() {
        let samples = Samples::from_iter((0..2).map(|at| Sample::new(at, 1.0)));
        let base = PageMaker::default().raw(&samples, 0..2);
        let read_last = |distances: &[u8]| {
            let links =
                distances.iter().map(|&distance| Page::new(base.range, base.times(), &[7 << 5, distance, 2, 0]));
            let pages = Vec::from_iter((0..).map(SeriesId).zip([base.clone()].into_iter().chain(links)));
            let mut bytes = Vec::new();
            put(&mut bytes, 0, &pages);
            let points = Extent::parse(&bytes, 0)?.points(None, SeriesId(distances.len() as u64), base.range)?;
            Ok(points.samples.values)
        };
        assert_eq!(read_last(&[1, 1, 1]), Ok(vec![4.0, 4.0]));
        for distances in [&[0][..], &[2], &[1, 1, 1, 1]] {
            assert_eq!(read_last(distances), Err(Malformed), "{distances:?}");
        }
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
