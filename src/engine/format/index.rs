//! A datafile's index, which locates its pages: in memory while the file is open, and in a mapped index journal once it
//! is sealed. `docs/format.md` has the layout, under "Index journal".
//!
//! A span is one time column of one extent. A page is a series and a span, so pages that share their times cost the
//! index only a few bytes each.

use std::collections::BTreeMap;

use super::extent::{Directory, DirectoryEntry};
use crate::io::Mapped;
use crate::io::framing::format::{self, FileKind, HEADER_BYTES};
use crate::io::framing::packed::{self, Packed, Signposts};
use crate::model::varint::{self, Malformed, Reader};
use crate::model::{SeriesId, TimeRange};

pub const INDEX_JOURNAL: FileKind = FileKind { magic: *b"PTIERJV2", version: 1 };

/// The open index keeps the pages of this many neighbouring ids together, which makes its tree small enough for the
/// processor's cache.
const BLOCK_SERIES: u32 = 8;

/// One time column of one extent: the extent's offset and length in its datafile, and the column's time range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ExtentSpan {
    pub offset: u32,
    /// 0 for tombstones, of which there is nothing to read.
    pub len: u32,
    pub range: TimeRange,
}

/// The lookups that the open and the sealed form of a datafile's index both offer.
pub trait DatafileIndex {
    /// The spans of a series' pages, in the order of writing.
    fn spans(&self, series: SeriesId, visit: &mut dyn FnMut(ExtentSpan));
    /// Hints that the spans of these series are about to be asked for.
    fn prefetch(&self, _all: &[SeriesId]) {}
    /// Every span of the file, each once.
    fn all_spans(&self, visit: &mut dyn FnMut(ExtentSpan));
    /// The lowest id from `series` on that has a page.
    fn next_series(&self, series: SeriesId) -> Option<SeriesId>;
    /// The offset of bytes so damaged that the series of their pages are unknown.
    fn unindexed_damage(&self) -> Option<u64>;
}

/// The index of an unsealed datafile, in memory.
#[derive(Default)]
pub struct OpenIndex {
    spans: Vec<ExtentSpan>,
    /// The pages, keyed by series id / `BLOCK_SERIES`. Each is coded as span number * `BLOCK_SERIES` + the id's
    /// remainder, and each list is sorted.
    blocks: BTreeMap<u64, Vec<u32>>,
    pages: usize,
    pub unindexed_damage: Option<u64>,
}

impl OpenIndex {
    pub fn add(&mut self, offset: u64, directory: &Directory) {
        let first_span = self.spans.len() as u32;
        let len = if directory.holds_tombstones() { 0 } else { directory.extent_len };
        let span = |&range| ExtentSpan { offset: offset as u32, len, range };
        self.spans.extend(directory.columns.iter().map(span));
        for &DirectoryEntry { series, column } in &directory.pages {
            let (number, remainder) = split(series);
            let block = self.blocks.entry(number).or_default();
            let page = (first_span + u32::from(column)) * BLOCK_SERIES + remainder;
            let at = block.iter().rposition(|&earlier| earlier <= page).map_or(0, |at| at + 1);
            block.insert(at, page);
        }
        self.pages += directory.pages.len();
    }

    pub fn pages(&self) -> usize {
        self.pages
    }

    pub fn size(&self) -> usize {
        // The nodes of a B-tree are about two thirds full, and so are growing vectors.
        let used_bytes = size_of::<(u64, Vec<u32>)>() * self.blocks.len() + size_of::<u32>() * self.pages;
        size_of::<ExtentSpan>() * self.spans.capacity() + 3 * used_bytes / 2
    }

    /// The index journal of a datafile of this size.
    pub fn to_journal(&self, datafile_size: u64) -> Vec<u8> {
        let mut out = INDEX_JOURNAL.header();
        varint::put(&mut out, datafile_size);
        varint::put(&mut out, self.unindexed_damage.unwrap_or(0));
        packed::put(&mut out, self.spans.iter().map(|span| span.offset.into()));
        packed::put(&mut out, self.spans.iter().map(|span| span.len.into()));
        packed::put(&mut out, self.spans.iter().map(|span| packed::from_signed(span.range.start_ms)));
        packed::put(&mut out, self.spans.iter().map(|span| packed::from_signed(span.range.end_ms)));
        let mut pages = Vec::with_capacity(self.pages);
        for (&number, block) in &self.blocks {
            let start = pages.len();
            pages.extend(block.iter().map(|&page| (series_of(number, page), page / BLOCK_SERIES)));
            pages[start..].sort_unstable();
        }
        packed::put(&mut out, pages.iter().map(|&(series, _)| series.0));
        packed::put(&mut out, pages.iter().map(|&(_, span)| span.into()));
        format::append_checksum(&mut out, 0);
        out
    }
}

/// A series' block, and its position in the block.
fn split(series: SeriesId) -> (u64, u32) {
    (series.0 / u64::from(BLOCK_SERIES), series.0 as u32 % BLOCK_SERIES)
}

fn series_of(block: u64, page: u32) -> SeriesId {
    SeriesId(block * u64::from(BLOCK_SERIES) + u64::from(page % BLOCK_SERIES))
}

impl DatafileIndex for OpenIndex {
    fn spans(&self, series: SeriesId, visit: &mut dyn FnMut(ExtentSpan)) {
        let (number, remainder) = split(series);
        let own = self.blocks.get(&number).into_iter().flatten().filter(|&page| page % BLOCK_SERIES == remainder);
        own.for_each(|page| visit(self.spans[(page / BLOCK_SERIES) as usize]));
    }

    fn all_spans(&self, visit: &mut dyn FnMut(ExtentSpan)) {
        self.spans.iter().copied().for_each(visit);
    }

    fn next_series(&self, series: SeriesId) -> Option<SeriesId> {
        self.blocks.range(split(series).0..).find_map(|(&number, block)| {
            block.iter().map(|&page| series_of(number, page)).filter(|&own| own >= series).min()
        })
    }

    fn unindexed_damage(&self) -> Option<u64> {
        self.unindexed_damage
    }
}

/// The index of a sealed datafile, searched directly in the file's bytes.
pub struct IndexJournal {
    map: Mapped,
    unindexed_damage: Option<u64>,
    offsets: Packed,
    lens: Packed,
    starts: Packed,
    ends: Packed,
    series: Packed,
    spans: Packed,
    series_signposts: Signposts,
}

impl IndexJournal {
    /// Reads the journal of a datafile of this size. `verify` checks every byte, which touches them all.
    pub fn parse(map: Mapped, datafile_size: u64, verify: bool) -> Result<Self, Malformed> {
        let bytes = (*map).as_ref();
        if verify {
            format::verified(bytes).filter(|body| body.starts_with(&INDEX_JOURNAL.magic)).ok_or(Malformed)?;
        }
        let mut reader = Reader(bytes.get(HEADER_BYTES..).ok_or(Malformed)?);
        let size = reader.varint()?;
        let unindexed_damage = Some(reader.varint()?).filter(|&offset| offset > 0);
        let mut array = || Packed::locate(bytes, &mut reader);
        let offsets = array()?;
        let lens = array()?;
        let starts = array()?;
        let ends = array()?;
        let series = array()?;
        let spans = array()?;
        if size != datafile_size || series.len() as u64 > datafile_size {
            return Err(Malformed);
        }
        let series_signposts = Signposts::new(&series, bytes);
        Ok(Self { map, unindexed_damage, offsets, lens, starts, ends, series, spans, series_signposts })
    }

    fn bytes(&self) -> &[u8] {
        (*self.map).as_ref()
    }

    pub fn size(&self) -> usize {
        self.bytes().len()
    }

    #[inline]
    fn span(&self, number: usize) -> ExtentSpan {
        let bytes = self.bytes();
        let field = |array: &Packed| array.get(bytes, number);
        let range = TimeRange::new(packed::to_signed(field(&self.starts)), packed::to_signed(field(&self.ends)));
        ExtentSpan { offset: field(&self.offsets) as u32, len: field(&self.lens) as u32, range }
    }

    /// The positions of the pages from this series' first on.
    fn pages_from(&self, series: SeriesId) -> std::ops::Range<usize> {
        self.series_signposts.lower_bound(&self.series, self.bytes(), series.0)..self.series.len()
    }
}

impl DatafileIndex for IndexJournal {
    fn prefetch(&self, all: &[SeriesId]) {
        for series in all {
            let (_, position) = self.series_signposts.estimate(&self.series, series.0);
            self.series.prefetch(self.bytes(), position);
            self.spans.prefetch(self.bytes(), position);
        }
    }

    fn spans(&self, series: SeriesId, visit: &mut dyn FnMut(ExtentSpan)) {
        let bytes = self.bytes();
        for page in self.pages_from(series).take_while(|&page| self.series.get(bytes, page) == series.0) {
            visit(self.span(self.spans.get(bytes, page) as usize));
        }
    }

    fn all_spans(&self, visit: &mut dyn FnMut(ExtentSpan)) {
        (0..self.offsets.len()).for_each(|number| visit(self.span(number)));
    }

    fn next_series(&self, series: SeriesId) -> Option<SeriesId> {
        self.pages_from(series).next().map(|page| SeriesId(self.series.get(self.bytes(), page)))
    }

    fn unindexed_damage(&self) -> Option<u64> {
        self.unindexed_damage
    }
}

#[cfg(test)]
mod tests {
    use super::super::extent::{self, Compressor};
    use super::*;
    use crate::engine::format::page::Page;

    #[test]
    fn open_and_sealed_indexes_match_a_plain_list_in_any_lookup_order() {
        let mut dice = fastrand::Rng::with_seed(1);
        let ids = Vec::from_iter((0..40).chain(1000..1010).chain(u64::MAX - 9..=u64::MAX).map(SeriesId));
        let mut open = OpenIndex::default();
        let mut list = Vec::new();
        for offset in 1..=12 {
            let chosen = dice.choose_multiple(ids.iter().filter(|id| id.0 % 7 != 3), 20);
            let page = |&series| (series, Page::new(TimeRange::at(dice.i64(0..3)), &[1], &[2]));
            let pages = Vec::from_iter(chosen.into_iter().map(page));
            open.add(offset, &extent::put(&mut Vec::new(), offset, &pages, &mut Compressor::default()));
            list.extend(pages.iter().map(|(series, page)| (*series, offset as u32, page.range)));
        }
        let sealed = IndexJournal::parse(Box::new(open.to_journal(9999)), 9999, true).unwrap();
        let shuffled = Vec::from_iter((0..500).map(|_| &ids[dice.usize(..ids.len())]));
        for &series in ids.iter().chain(ids.iter().rev()).chain(shuffled) {
            for index in [&open as &dyn DatafileIndex, &sealed] {
                let mut found = Vec::new();
                index.spans(series, &mut |span| found.push((series, span.offset, span.range)));
                assert_eq!(found, Vec::from_iter(list.iter().copied().filter(|page| page.0 == series)));
                assert_eq!(index.next_series(series), list.iter().map(|page| page.0).filter(|&id| id >= series).min());
            }
        }
    }
}
