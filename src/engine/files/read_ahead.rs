//! Fetching extents from the cold store in few requests.
//!
//! A query reads series by series and page by page, and a request for each would take minutes. So the first extent that
//! is missing brings those that the series will need next, and those of the series after it in the same selection.
//! They are fetched side by side, and neighbours in one request.
//!
//! They wait, still compressed, with the selection, and enter the extent cache when they are used: that cache is made
//! to drop what has not been read yet.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::stub::Stub;
use super::view::{PageRef, View};
use crate::engine::cache::ExtentKey;
use crate::engine::page::Points;
use crate::model::{SeriesId, TimeRange};
use crate::system::Result;

/// One fetch ends at this many bytes of extents, this many extents, or this many series. Each takes about as long as a
/// request's latency, a few times over.
const BATCH_BYTES: u64 = 4 << 20;
const BATCH_EXTENTS: usize = 1024;
const BATCH_SERIES: usize = 4096;
/// Reading through a gap of this size takes no longer than another request.
const MAX_GAP_BYTES: u64 = 1 << 20;
/// Of all gaps in one fetch. The smallest are read through first.
const BATCH_GAP_BYTES: u64 = 16 << 20;
/// What a selection holds on to: a batch for each of several threads.
const KEPT_BYTES: usize = 32 << 20;
/// A window has two edges, at which a finer tier is opened.
const EDGES: u8 = 2;

/// Series that are read in this order, and what has been fetched for them.
struct Company {
    series: Vec<SeriesId>,
    /// The oldest first. Held during a fetch, so that other threads wait for it instead of repeating it.
    batches: Mutex<VecDeque<Batch>>,
}

#[derive(Default)]
struct Batch {
    extents: BTreeMap<ExtentKey, Bytes>,
    size: usize,
}

/// A series' place among those that are read with it. It says nothing about the series, so all places are equal.
#[derive(Clone, Default)]
pub struct Place(Option<(Arc<Company>, usize)>);

impl Place {
    /// One for each of these series.
    pub fn all_of(series: Vec<SeriesId>) -> impl Iterator<Item = Self> {
        let company = Arc::new(Company { series, batches: Mutex::default() });
        (0..company.series.len()).map(move |at| Self(Some((company.clone(), at))))
    }
}

impl PartialEq for Place {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Eq for Place {}

impl std::fmt::Debug for Place {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str("Place")
    }
}

/// What the reader of one series expects to need.
pub struct ReadAhead {
    place: Place,
    range: TimeRange,
    coarsest_tier_read: usize,
    edge_fetches: u8,
}

impl Default for ReadAhead {
    /// Nothing but what it asks for.
    fn default() -> Self {
        Self::new(Place::default(), TimeRange::EMPTY)
    }
}

impl ReadAhead {
    pub fn new(place: Place, range: TimeRange) -> Self {
        Self { place, range, coarsest_tier_read: 0, edge_fetches: 0 }
    }

    /// Reads a page of `view`, for a caller that wants the times `asked` now. With `once`, it skips the main cache.
    #[inline]
    pub fn read(&mut self, view: &View, page: PageRef<'_>, asked: TimeRange, once: bool) -> Result<Arc<Points>> {
        self.coarsest_tier_read = self.coarsest_tier_read.max(page.file.home.tier);
        page.read(once, &mut || self.fetch(view, page, asked))
    }

    /// `None` if the page is not cold any more.
    fn fetch(&mut self, view: &View, page: PageRef<'_>, asked: TimeRange) -> Result<Option<Bytes>> {
        let alone = || (Arc::new(Company { series: vec![page.series], batches: Mutex::default() }), 0);
        let (company, at) = self.place.0.get_or_insert_with(alone).clone();
        let batches = &mut *company.batches.lock();
        let find = |batches: &VecDeque<Batch>, key| batches.iter().find_map(|batch| batch.extents.get(&key).cloned());
        if let Some(bytes) = find(batches, page.extent_key()) {
            return Ok(Some(bytes));
        }
        let is_edge = page.file.home.tier < self.coarsest_tier_read && self.edge_fetches < EDGES;
        self.edge_fetches += u8::from(is_edge);
        let range = if is_edge { asked } else { self.range.hull(asked) };

        let mut wanted = Wanted::default();
        wanted.add(page);
        for (&series, is_own) in
            company.series[at..].iter().take(BATCH_SERIES).zip([true].into_iter().chain(std::iter::repeat(false)))
        {
            view.pages(series, if is_own { range.since(asked.start_ms) } else { range }, &mut Vec::new(), |page| {
                let is_needed = page.file.is_cold() && !page.is_tombstone() && !wanted.is_full() && !page.is_cached();
                if is_needed && find(batches, page.extent_key()).is_none() {
                    wanted.add(page);
                }
            })?;
            if wanted.is_full() {
                break;
            }
        }
        let ranges = wanted.ranges();
        let requests = Vec::from_iter(ranges.iter().map(|(stub, range, _)| (&stub.datafile, range.clone())));
        let (answers, mut batch) = (page.file.home.cold_store()?.read(&requests)?, Batch::default());
        let mut extents = wanted.extents.iter();
        for ((_, range, count), bytes) in ranges.iter().zip(answers) {
            for (&key, &(_, len)) in extents.by_ref().take(*count) {
                // What is cut short fails its checksum later. A copy lets the gaps go.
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

/// The extents of one fetch.
#[derive(Default)]
struct Wanted {
    /// Each with its length.
    extents: BTreeMap<ExtentKey, (Arc<Stub>, u32)>,
    size: u64,
}

impl Wanted {
    fn add(&mut self, page: PageRef<'_>) {
        if let Some(stub) = page.file.cold_stub()
            && self.extents.insert(page.extent_key(), (stub, page.span.len)).is_none()
        {
            self.size += u64::from(page.span.len);
        }
    }

    fn is_full(&self) -> bool {
        self.size >= BATCH_BYTES || self.extents.len() >= BATCH_EXTENTS
    }

    /// The ranges to read, each with the number of extents in it.
    fn ranges(&self) -> Vec<(&Stub, Range<u64>, usize)> {
        let place = |key: &ExtentKey, len: u32| u64::from(key.1)..u64::from(key.1) + u64::from(len);
        let all = Vec::from_iter(self.extents.iter().map(|(key, (stub, len))| (key.0, &**stub, place(key, *len))));
        let gap = |at: usize| (all[at - 1].0 == all[at].0).then(|| all[at].2.start.saturating_sub(all[at - 1].2.end));
        let mut gaps = Vec::from_iter((1..all.len()).filter_map(|at| Some((gap(at)?, at))));
        gaps.sort_unstable();
        let (mut joins, mut gap_bytes) = (vec![false; all.len()], 0);
        for (gap, at) in gaps {
            gap_bytes += gap;
            joins[at] = gap <= MAX_GAP_BYTES && gap_bytes <= BATCH_GAP_BYTES;
        }
        let mut ranges = Vec::<(&Stub, Range<u64>, usize)>::new();
        for ((_, stub, range), joins) in all.into_iter().zip(joins) {
            match ranges.last_mut().filter(|_| joins) {
                Some((_, last, count)) => (last.end, *count) = (last.end.max(range.end), *count + 1),
                None => ranges.push((stub, range, 1)),
            }
        }
        ranges
    }
}

#[cfg(test)]
mod tests {
    use super::super::datafile::{DataFile, Home, IndexState};
    use super::super::extent::{self, Compressor};
    use super::super::index::OpenIndex;
    use super::super::journal::Summary;
    use super::super::{Condition, Member};
    use super::*;
    use crate::engine::cache::Caches;
    use crate::engine::page::Page;
    use crate::system::cold::Uploader;
    use crate::system::cold::simulated::SimObjects;
    use crate::system::sim_disk::SimDisk;

    const MIB: u32 = 1 << 20;

    /// The requests that each of `reads` takes, in a selection of all series from 0 on. The cold datafile has one extent
    /// for each series in `extents`: after a gap of the first size, and of the second.
    fn requests(extents: impl IntoIterator<Item = (u64, u32, u32)>, reads: impl IntoIterator<Item = u64>) -> Vec<u64> {
        let (range, mut index, mut size, mut highest) = (TimeRange::at(0), OpenIndex::default(), 0, 0);
        let page = [(SeriesId(0), Page::new(range, &[0], &[0]))];
        let mut directory = extent::put(&mut Vec::new(), 0, &page, &mut Compressor::default());
        for (series, gap, len) in extents {
            (directory.pages[0].0, directory.extent_len) = (SeriesId(series), len);
            index.add(size + u64::from(gap), &directory);
            (size, highest) = (size + u64::from(gap + len), series);
        }
        let (objects, summary) =
            (SimObjects::new(0, u32::MAX), Summary { size, range, highest_series: SeriesId(highest) });
        let (folder, caches, cold) = (SimDisk::new(0).folder(), Arc::new(Caches::new(1, 0, 1024)), objects.connect());
        let datafile = Uploader::new(cold.clone()).upload_bytes(&vec![0; size as usize], &|| true).unwrap();
        let home = Home { folder, tier: 0, step: None, caches, cold: Some(cold), stubs: Mutex::default() };
        let file = DataFile::new(&Arc::new(home), 1, IndexState::Open(index), 0);
        file.set_stub(Some(Stub { step_ms: 0, summary, datafile, journals: Default::default() }));
        file.set_cold(true);
        let view = View { files: vec![Member::new(file, summary, Condition::NEW)], ..View::default() };

        let places = Vec::from_iter(Place::all_of((0..=highest).map(SeriesId).collect()));
        let read = |series: u64| {
            let mut ahead = ReadAhead::new(places[series as usize].clone(), range);
            objects.take_reads();
            let fetch = |page: PageRef<'_>| {
                assert_eq!(ahead.fetch(&view, page, range).unwrap().unwrap().len(), page.span.len as usize);
            };
            view.pages(SeriesId(series), range, &mut Vec::new(), fetch).unwrap();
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
