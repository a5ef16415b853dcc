//! Fetching extents from the cold store in few requests.
//!
//! A query reads series by series and page by page, and a request for each would take minutes. So a miss on one extent
//! also fetches the extents that the series will need next, and those of the following series in the same selection.
//! The requests run in parallel, and neighbouring extents share a request.
//!
//! Fetched extents stay with the selection, still compressed, and enter the extent cache only when they are used. That
//! cache is designed to evict what has not been read yet.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::datafile::Caching;
use super::view::{PageRef, View};
use crate::engine::format::page::Points;
use crate::engine::format::stub::Stub;
use crate::io::Result;
use crate::model::{SeriesId, TierId, TimeRange};
use crate::runtime::cache::ExtentKey;
use crate::sync::{Mutex, rank};

/// One fetch ends at this many bytes of extents, this many extents, or this many series. Each takes about as long as a
/// request's latency, a few times over.
const BATCH_BYTES: u64 = 4 << 20;
const BATCH_EXTENTS: usize = 1024;
const BATCH_SERIES: usize = 4096;
/// Reading through a gap of this size takes no longer than another request.
const MAX_GAP_BYTES: u64 = 1 << 20;
/// The limit on all gaps in one fetch. The smallest gaps are read through first.
const BATCH_GAP_BYTES: u64 = 16 << 20;
/// The limit on the fetched bytes that a selection keeps: a batch for each of several threads.
const KEPT_BYTES: usize = 32 << 20;
/// A window has two edges, at which a finer tier is opened.
const EDGES: u8 = 2;

/// Series that are read in this order, and what has been fetched for them.
struct PrefetchGroup {
    series: Vec<SeriesId>,
    /// Oldest first. The lock is held during a fetch, so that other threads wait for the fetch instead of repeating it.
    batches: Mutex<VecDeque<FetchedExtents>, rank::Prefetch>,
}

/// The extents that one fetch brought, still compressed.
#[derive(Default)]
struct FetchedExtents {
    extents: BTreeMap<ExtentKey, Bytes>,
    size: usize,
}

/// A series' group and its position there. A hint is no part of a series' identity, so all hints compare equal.
#[derive(Clone, Default)]
pub struct PrefetchHint(Option<(Arc<PrefetchGroup>, usize)>);

impl PrefetchHint {
    /// A hint for each of these series, which will be read in this order.
    pub fn all_of(series: Vec<SeriesId>) -> impl Iterator<Item = Self> {
        let group = Arc::new(PrefetchGroup { series, batches: Mutex::default() });
        (0..group.series.len()).map(move |at| Self(Some((group.clone(), at))))
    }
}

impl PartialEq for PrefetchHint {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Eq for PrefetchHint {}

impl std::fmt::Debug for PrefetchHint {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str("Place")
    }
}

/// What the reader of one series expects to need.
pub struct ReadAhead {
    hint: PrefetchHint,
    range: TimeRange,
    coarsest_tier_read: TierId,
    edge_fetches: u8,
}

impl Default for ReadAhead {
    /// Expects nothing beyond the times that each read asks for.
    fn default() -> Self {
        Self::new(PrefetchHint::default(), TimeRange::EMPTY)
    }
}

impl ReadAhead {
    pub fn new(hint: PrefetchHint, range: TimeRange) -> Self {
        Self { hint, range, coarsest_tier_read: TierId::RAW, edge_fetches: 0 }
    }

    /// Reads a page of `view`, for a caller that wants the times `asked` now.
    #[inline]
    pub fn read(&mut self, view: &View, page: PageRef<'_>, asked: TimeRange, caching: Caching) -> Result<Arc<Points>> {
        self.coarsest_tier_read = self.coarsest_tier_read.max(page.file.context.tier);
        page.read(caching, &mut || self.fetch(view, page, asked))
    }

    /// The page's extent, from an earlier fetch or a new one. `None` if the page's file has become local meanwhile.
    fn fetch(&mut self, view: &View, page: PageRef<'_>, asked: TimeRange) -> Result<Option<Bytes>> {
        let alone = || (Arc::new(PrefetchGroup { series: vec![page.series], batches: Mutex::default() }), 0);
        let (group, at) = self.hint.0.get_or_insert_with(alone).clone();
        let batches = &mut *group.batches.lock();
        let find =
            |batches: &VecDeque<FetchedExtents>, key| batches.iter().find_map(|batch| batch.extents.get(&key).cloned());
        if let Some(bytes) = find(batches, page.extent_key()) {
            return Ok(Some(bytes));
        }
        let is_edge = page.file.context.tier < self.coarsest_tier_read && self.edge_fetches < EDGES;
        self.edge_fetches += u8::from(is_edge);
        let range = if is_edge { asked } else { self.range.hull(asked) };

        let mut plan = FetchPlan::default();
        plan.add(page);
        for (position, &series) in group.series[at..].iter().take(BATCH_SERIES).enumerate() {
            let is_own = position == 0;
            view.pages(series, if is_own { range.since(asked.start_ms) } else { range }, &mut Vec::new(), |page| {
                let is_needed = page.file.is_cold() && !page.is_tombstone() && !plan.is_full() && !page.is_cached();
                if is_needed && find(batches, page.extent_key()).is_none() {
                    plan.add(page);
                }
            })?;
            if plan.is_full() {
                break;
            }
        }
        let reads = plan.reads();
        let requests = Vec::from_iter(reads.iter().map(|read| (&read.stub.datafile, read.range.clone())));
        let responses = page.file.context.cold_store()?.read(&requests)?;
        let mut batch = FetchedExtents::default();
        let mut extents = plan.extents.iter();
        for (RangeRead { range, extent_count, .. }, bytes) in reads.iter().zip(responses) {
            for (&key, &ColdExtent { len, .. }) in extents.by_ref().take(*extent_count) {
                // A truncated extent fails its checksum later. Copying lets the response, with its gaps, be freed.
                let own = bytes.get((u64::from(key.1) - range.start) as usize..).unwrap_or_default();
                batch.extents.insert(key, Bytes::copy_from_slice(&own[..own.len().min(len as usize)]));
                batch.size += len as usize;
            }
        }
        batches.push_back(batch);
        let bytes = find(batches, page.extent_key());
        while batches.iter().map(|batch| batch.size.max(KEPT_BYTES / 64)).sum::<usize>() > KEPT_BYTES {
            batches.pop_front();
        }
        Ok(bytes)
    }
}

/// The extents that one fetch is to bring.
#[derive(Default)]
struct FetchPlan {
    extents: BTreeMap<ExtentKey, ColdExtent>,
    size: u64,
}

/// An extent to fetch. Its [`ExtentKey`] has the offset.
struct ColdExtent {
    stub: Arc<Stub>,
    len: u32,
}

/// One request for a byte range of a cold datafile, which holds neighbouring extents and the gaps between them.
struct RangeRead<'a> {
    stub: &'a Stub,
    range: Range<u64>,
    extent_count: usize,
}

impl FetchPlan {
    fn add(&mut self, page: PageRef<'_>) {
        if let Some(stub) = page.file.cold_stub()
            && self.extents.insert(page.extent_key(), ColdExtent { stub, len: page.span.len }).is_none()
        {
            self.size += u64::from(page.span.len);
        }
    }

    fn is_full(&self) -> bool {
        self.size >= BATCH_BYTES || self.extents.len() >= BATCH_EXTENTS
    }

    /// The requests that cover the extents, in the extents' order.
    fn reads(&self) -> Vec<RangeRead<'_>> {
        let all = Vec::from_iter(self.extents.iter().map(|(&(file, offset), extent)| {
            let range = u64::from(offset)..u64::from(offset) + u64::from(extent.len);
            (file, RangeRead { stub: &extent.stub, range, extent_count: 1 })
        }));
        let gap = |at: usize| {
            let (previous_file, previous) = &all[at - 1];
            let (file, read) = &all[at];
            (previous_file == file).then(|| read.range.start.saturating_sub(previous.range.end))
        };
        let mut gaps = Vec::from_iter((1..all.len()).filter_map(|at| Some((gap(at)?, at))));
        gaps.sort_unstable();
        let mut joins = vec![false; all.len()];
        let mut gap_bytes = 0;
        for (gap, at) in gaps {
            gap_bytes += gap;
            joins[at] = gap <= MAX_GAP_BYTES && gap_bytes <= BATCH_GAP_BYTES;
        }
        let mut reads = Vec::<RangeRead<'_>>::new();
        for ((_, read), joins) in all.into_iter().zip(joins) {
            match reads.last_mut() {
                Some(last) if joins => {
                    last.range.end = last.range.end.max(read.range.end);
                    last.extent_count += 1;
                }
                _ => reads.push(read),
            }
        }
        reads
    }
}

#[cfg(test)]
mod tests {
    use super::super::datafile::{DataFile, IndexState, TierContext};
    use super::super::{CompactionState, FileEntry};
    use super::*;
    use crate::engine::format::extent::{self, Compressor};
    use crate::engine::format::index::OpenIndex;
    use crate::engine::format::journal::DatafileSummary;
    use crate::engine::format::page::Page;
    use crate::io::objects::Uploader;
    use crate::io::objects::simulated::SimObjects;
    use crate::io::sim_disk::SimDisk;
    use crate::runtime::cache::Caches;

    const MIB: u32 = 1 << 20;

    /// How many requests each of `reads` takes, in a selection of all series from 0 on. The cold datafile has one
    /// extent for each of `extents`, which are a series, the gap before the extent and the extent's length.
    fn requests(extents: impl IntoIterator<Item = (u64, u32, u32)>, reads: impl IntoIterator<Item = u64>) -> Vec<u64> {
        let range = TimeRange::at(0);
        let mut index = OpenIndex::default();
        let mut size = 0;
        let mut highest = 0;
        let page = [(SeriesId(0), Page::new(range, &[0], &[0]))];
        let mut directory = extent::put(&mut Vec::new(), 0, &page, &mut Compressor::default());
        for (series, gap, len) in extents {
            directory.pages[0].series = SeriesId(series);
            directory.extent_len = len;
            index.add(size + u64::from(gap), &directory);
            size += u64::from(gap + len);
            highest = series;
        }
        let objects = SimObjects::new(0, u32::MAX);
        let summary = DatafileSummary { size, range, highest_series: SeriesId(highest) };
        let folder = SimDisk::new(0).folder();
        let caches = Arc::new(Caches::new(0, 1024));
        let cold = objects.connect(&Default::default());
        let datafile =
            Uploader::new(cold.clone()).upload_bytes(&vec![0; size as usize], crate::io::CancelToken::NEVER).unwrap();
        let context = TierContext {
            folder,
            tier: TierId::RAW,
            step: None,
            caches,
            cold: Some(cold),
            stubs: Mutex::default(),
            pages_read: Default::default(),
            index_entries_read: 0.into(),
        };
        let file = DataFile::new(&Arc::new(context), 1, IndexState::Open(index), 0);
        file.set_stub(Some(Stub { step_ms: 0, summary, datafile, journals: Default::default() }));
        file.set_cold(true);
        let view = View { files: vec![FileEntry::new(file, summary, CompactionState::NEW)], ..View::default() };

        let hints = Vec::from_iter(PrefetchHint::all_of((0..=highest).map(SeriesId).collect()));
        let read = |series: u64| {
            let mut ahead = ReadAhead::new(hints[series as usize].clone(), range);
            objects.take_reads();
            let mut pages = Vec::new();
            view.pages(SeriesId(series), range, &mut Vec::new(), |page| pages.push(page)).unwrap();
            for page in pages {
                assert_eq!(ahead.fetch(&view, page, range).unwrap().unwrap().len(), page.span.len as usize);
            }
            objects.take_reads()
        };
        reads.into_iter().map(read).collect()
    }

    #[test]
    fn a_fetch_ends_at_1024_extents_at_4_mib_and_at_4096_series() {
        assert_eq!(requests((0..=1024).map(|series| (series, 0, 1)), [0, 1023, 1024]), [1, 0, 1]);
        let after = |len| requests([(0, 0, 2 * MIB), (1, 0, len), (2, 0, MIB), (3, 0, 1)], 0..4);
        assert_eq!([after(2 * MIB - 1), after(2 * MIB)], [[1, 0, 0, 1], [1, 0, 1, 0]]);
        assert_eq!(requests([0, 4095, 4096].map(|series| (series, 0, 1)), [0, 4095, 4096]), [1, 0, 1]);
    }

    #[test]
    fn a_fetch_reads_through_gaps_of_1_mib_and_through_16_mib_of_them() {
        let across =
            |gaps: &[u32]| requests((0..).zip([0].iter().chain(gaps)).map(|(series, &gap)| (series, gap, 1)), [0])[0];
        assert_eq!([across(&[MIB]), across(&[MIB + 1])], [1, 2]);
        assert_eq!([across(&[MIB; 16]), across(&[&[MIB; 16][..], &[1]].concat())], [1, 2]);
    }

    #[test]
    fn a_selection_holds_32_mib_from_64_fetches() {
        let large = |more| (0..8).map(move |series| (series, 0, 4 * MIB + if series == 7 { more } else { 0 }));
        assert_eq!([0, 1].map(|more| requests(large(more), (0..8).chain([1, 0])).split_off(8)), [[0, 0], [0, 1]]);
        // Backwards, each series takes a fetch of its own.
        let again = |last| requests((0..=last).map(|series| (series, 0, 1)), (0..=last).rev().chain([last])).pop();
        assert_eq!([again(63), again(64)], [Some(0), Some(1)]);
    }
}
