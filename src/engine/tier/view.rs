//! A tier's files at one moment. A reader that holds a view keeps its files on disk, and sees nothing written later.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use super::ages::AgeProfile;
use super::datafile::{Caching, ColdFetch, DataFile, PageSource};
use super::drop_plan::{Leftover, PendingCut};
use super::page_list::{PageList, PageLocation};
use crate::engine::format::extent::Extent;
use crate::engine::format::index::ExtentSpan;
use crate::engine::format::journal::DatafileSummary;
use crate::engine::format::manifest::CompactionState;
use crate::engine::format::page::{Page, Points};
use crate::io::{Result, StorageError};
use crate::model::{SeriesId, TimeRange};
use crate::runtime::cache::ExtentKey;

/// Fewer lookups than this do not repay the making of a [`PageList`].
const MIN_LISTED_LOOKUPS: usize = 8;

/// An immutable copy of a tier's list of files and its floors, through which pages are found.
#[derive(Clone, Default)]
pub struct View {
    /// In the order of writing.
    pub(super) files: Vec<FileEntry>,
    /// Up to this time the tier may lack data that it once had, or that the other tiers have.
    pub floor_ms: Option<i64>,
    /// The same for the series of each retention filter, by its key.
    pub filter_floors: BTreeMap<u64, i64>,
    /// After this time the tier may have [virtual buckets](crate::engine::virtual_buckets).
    pub virtual_after_ms: Option<i64>,
    /// See [`View::with_page_list`].
    pub(super) page_list: Option<PageList>,
}

/// A datafile in a tier's list, with its summary and its state in compaction and rotation.
#[derive(Clone)]
pub(super) struct FileEntry {
    pub file: Arc<DataFile>,
    pub summary: DatafileSummary,
    pub compaction: CompactionState,
    /// How often the file has been marked for compaction since start-up. A change reveals a mark that came during a
    /// compaction.
    pub marks: u32,
    /// Whether the file's last compaction met damage.
    pub stuck: bool,
    pub due_cut: Option<PendingCut>,
    pub leftover: Option<Leftover>,
    /// Made on first use, and shared by the copies in views.
    ages: Arc<OnceLock<AgeProfile>>,
}

impl FileEntry {
    pub fn new(file: Arc<DataFile>, summary: DatafileSummary, compaction: CompactionState) -> Self {
        Self { file, summary, compaction, marks: 0, stuck: false, due_cut: None, leftover: None, ages: Arc::default() }
    }

    /// Takes the summary of the open file after an append.
    pub fn grow(&mut self, summary: DatafileSummary) {
        self.summary = summary;
        self.ages = Arc::default();
    }

    /// Makes the file due for compaction.
    pub fn mark(&mut self) {
        self.compaction.is_compacted = false;
        self.compaction.must_rewrite = true;
        self.marks = self.marks.wrapping_add(1);
        self.stuck = false;
    }

    /// The size of the datafile, local or cold, and of its journals.
    pub fn disk_bytes(&self) -> u64 {
        self.summary.size + self.file.journal_bytes.load(Relaxed)
    }

    /// An estimate of how many of `disk_bytes` hold data up to and including `time_ms`. It may read the index.
    pub fn bytes_until(&self, time_ms: i64, now_ms: i64) -> u64 {
        let range = self.summary.range;
        if range.end_ms <= time_ms {
            return self.disk_bytes();
        }
        if time_ms < range.start_ms {
            return 0;
        }
        if let Some(ages) = self.ages.get() {
            return ages.bytes_until(time_ms, self.disk_bytes());
        }
        // Without an index, an even spread is the best guess. The rewrite that follows meets the error and reports it.
        let ages =
            self.file.with_index(|index| AgeProfile::of(index, now_ms)).unwrap_or_else(|_| AgeProfile::even(range));
        self.ages.get_or_init(|| ages).bytes_until(time_ms, self.disk_bytes())
    }
}

/// A reference to a stored page, which a view keeps readable.
#[derive(Clone, Copy)]
pub struct PageRef<'a> {
    pub(super) file: &'a DataFile,
    pub(super) series: SeriesId,
    pub(super) span: ExtentSpan,
}

impl PageRef<'_> {
    pub fn range(&self) -> TimeRange {
        self.span.range
    }

    /// Whether the page is a [`Page::tombstone`], which has nothing to read.
    pub fn is_tombstone(&self) -> bool {
        self.span.len == 0
    }

    /// Decodes the page, or takes it from the main cache.
    pub(super) fn read(&self, caching: Caching, fetch: ColdFetch<'_>) -> Result<Arc<Points>> {
        self.file.page(self.series, self.span, caching, fetch)
    }

    pub(super) fn extent_key(&self) -> ExtentKey {
        (self.file.key, self.span.offset)
    }

    pub(super) fn is_cached(&self) -> bool {
        let caches = &self.file.context.caches;
        caches.extents.has(&self.extent_key()) || caches.clean.has(&self.file.page_key(self.series, self.span))
    }

    /// The page in its coded form.
    pub fn coded(&self) -> Result<Page> {
        let copy = |extent: &Extent| extent.page(self.file.context.step, self.series, self.span.range);
        self.file.with_extent(self.span, &mut PageSource::Disk, &mut || Ok(None), copy)
    }

    pub fn file_number(&self) -> u64 {
        self.file.number
    }

    /// The offset of the page's extent in the file.
    pub fn offset(&self) -> u32 {
        self.span.offset
    }
}

impl View {
    /// A view of only the files at these positions, without floors.
    pub(super) fn part(&self, positions: std::ops::Range<usize>) -> Arc<Self> {
        Arc::new(Self { files: self.files[positions].to_vec(), ..Self::default() })
    }

    pub fn is_backfilling(&self) -> bool {
        self.floor_ms == Some(i64::MAX)
    }

    /// Up to this time the tier may lack data of some series.
    pub fn highest_floor_ms(&self) -> Option<i64> {
        self.floor_ms.max(self.filter_floors.values().max().copied())
    }

    /// The part of `range` in which the tier may have virtual buckets.
    pub fn virtual_part(&self, range: TimeRange) -> TimeRange {
        self.virtual_after_ms.map_or(TimeRange::EMPTY, |after_ms| range.after(after_ms))
    }

    /// Whether a cold datafile has points for these times.
    pub fn is_cold_in(&self, range: TimeRange) -> bool {
        self.files.iter().any(|entry| entry.summary.range.overlaps(range) && entry.file.is_cold())
    }

    /// How many files wait for compaction, the open one included.
    pub fn uncompacted_files(&self) -> usize {
        self.files.iter().filter(|entry| !entry.compaction.is_compacted).count()
    }

    /// Visits the pages of a series that overlap `range`, in the order of writing. Damage that may have hidden more of
    /// them is added to `damage`.
    pub fn pages<'a>(
        &'a self,
        series: SeriesId,
        range: TimeRange,
        damage: &mut Vec<StorageError>,
        visit: impl FnMut(PageRef<'a>),
    ) -> Result<()> {
        self.listed_pages(None, series, range, damage, visit)
    }

    /// As `pages`, and takes the pages from one of this view's lists if that has them all.
    pub fn listed_pages<'a>(
        &'a self,
        list: Option<&PageList>,
        series: SeriesId,
        range: TimeRange,
        damage: &mut Vec<StorageError>,
        mut visit: impl FnMut(PageRef<'a>),
    ) -> Result<()> {
        let mut visit =
            |PageLocation { file_index, span }| visit(PageRef { file: &self.files[file_index].file, series, span });
        match list.or(self.page_list.as_ref()).filter(|list| list.series == series && list.range.covers(range)) {
            Some(list) => list.overlapping(range, visit),
            None => self.scan_indexes(&[series], range, damage, |_, page| visit(page))?,
        }
        Ok(())
    }

    /// As `pages`, for several series, with one lock of each index. `visit` also gets the series' position in `all`.
    pub fn pages_of_all<'a>(
        &'a self,
        all: &[SeriesId],
        range: TimeRange,
        damage: &mut Vec<StorageError>,
        mut visit: impl FnMut(usize, PageRef<'a>),
    ) -> Result<()> {
        self.scan_indexes(all, range, damage, |nth, PageLocation { file_index, span }| {
            visit(nth, PageRef { file: &self.files[file_index].file, series: all[nth], span });
        })
    }

    fn scan_indexes(
        &self,
        all: &[SeriesId],
        range: TimeRange,
        damage: &mut Vec<StorageError>,
        mut visit: impl FnMut(usize, PageLocation),
    ) -> Result<()> {
        let Some(&lowest) = all.iter().min() else { return Ok(()) };
        for (file_index, FileEntry { file, summary, .. }) in self.files.iter().enumerate() {
            if summary.range.overlaps(range) && lowest <= summary.highest_series {
                let unindexed = file.with_index(|index| {
                    index.prefetch(all);
                    for (nth, &series) in all.iter().enumerate() {
                        index.spans(series, &mut |span| {
                            #[cfg(test)]
                            file.context.index_entries_read.fetch_add(1, Relaxed);
                            if span.range.overlaps(range) && u64::from(span.offset) < summary.size {
                                visit(nth, PageLocation { file_index, span });
                            }
                        });
                    }
                    index.unindexed_damage()
                })?;
                damage.extend(unindexed.map(|offset| file.damage(offset)));
            }
        }
        Ok(())
    }

    /// The same files, prepared for `lookups` calls of `pages` for one series within `range`. Each call then takes
    /// logarithmic time, however many pages the series has.
    pub fn with_page_list(self: &Arc<Self>, series: SeriesId, range: TimeRange, lookups: usize) -> Result<Arc<Self>> {
        let page_list = if lookups < MIN_LISTED_LOOKUPS { None } else { self.page_list(series, range)? };
        Ok(if page_list.is_some() { Arc::new(Self { page_list, ..Self::clone(self) }) } else { self.clone() })
    }

    /// A series' pages within `range`. `None` if there is damage, as only a scan finds out which lookups that concerns.
    pub fn page_list(&self, series: SeriesId, range: TimeRange) -> Result<Option<PageList>> {
        let mut list = PageList::new(series, range);
        let mut damage = Vec::new();
        self.scan_indexes(&[series], range, &mut damage, |_, page| list.push(page))?;
        Ok(damage.is_empty().then(|| list.finished()))
    }

    /// The lowest id from `series` on that has a page.
    pub fn next_series(&self, series: SeriesId) -> Result<Option<SeriesId>> {
        let mut lowest: Option<SeriesId> = None;
        for entry in self.files.iter().filter(|entry| series <= entry.summary.highest_series) {
            lowest = lowest.into_iter().chain(entry.file.with_index(|index| index.next_series(series))?).min();
        }
        Ok(lowest)
    }

    /// The series that have pages in `range`, in the order of their first extents with points there. Damage that may
    /// have hidden more series is added to `damage`.
    pub fn series_as_laid_out(&self, range: TimeRange, damage: &mut Vec<StorageError>) -> Result<Vec<SeriesId>> {
        let files = self.files.iter().filter(|entry| entry.summary.range.overlaps(range));
        let view = Self { files: files.cloned().collect(), ..Self::default() };
        // A file may be so damaged that its index has no series at all.
        view.pages(SeriesId(0), range, damage, |_| ())?;
        let mut positions = Vec::new();
        let mut from = Some(SeriesId(0));
        while let Some(series) = from.map(|from| view.next_series(from)).transpose()?.flatten() {
            let mut first = None;
            view.pages(series, range, &mut Vec::new(), |page| {
                let position = (page.is_tombstone(), page.file_number(), page.offset());
                first = Some(first.map_or(position, |first| position.min(first)));
            })?;
            positions.extend(first.map(|first| (first, series)));
            from = series.0.checked_add(1).map(SeriesId);
        }
        positions.sort_unstable();
        Ok(positions.into_iter().map(|(_, series)| series).collect())
    }

    /// The range of each file, in the order of writing.
    pub fn file_ranges(&self) -> impl Iterator<Item = TimeRange> {
        self.files.iter().map(|entry| entry.summary.range)
    }

    /// The newest time of the file whose data ends first, if all data up to then is at most this fraction of the tier.
    pub fn end_of_oldest_share(&self, fraction: u64, now_ms: i64) -> Option<i64> {
        let share_bytes = self.disk_bytes() / fraction;
        let oldest = self.files.iter().min_by_key(|entry| entry.summary.range.end_ms)?;
        let end_ms = oldest.summary.range.last_ms().filter(|_| oldest.disk_bytes() <= share_bytes)?;
        (self.files.iter().map(|entry| entry.bytes_until(end_ms, now_ms)).sum::<u64>() <= share_bytes).then_some(end_ms)
    }

    /// The size of the first datafile, which is usually the next to be dropped.
    pub fn first_file_bytes(&self) -> u64 {
        self.files.first().map_or(0, |entry| entry.summary.size)
    }

    /// From the oldest sample in the files to the newest.
    pub fn range(&self) -> TimeRange {
        self.files.iter().fold(TimeRange::EMPTY, |range, entry| range.hull(entry.summary.range))
    }

    pub fn highest_series(&self) -> Option<SeriesId> {
        self.files.iter().map(|entry| entry.summary.highest_series).max()
    }

    pub fn datafiles(&self) -> usize {
        self.files.len()
    }

    /// The bytes of the datafiles, without their journals.
    pub fn data_bytes(&self) -> u64 {
        self.files.iter().map(|entry| entry.summary.size).sum()
    }

    /// The bytes of the datafiles that are only in the cold store.
    pub fn cold_bytes(&self) -> u64 {
        self.files.iter().filter(|entry| entry.file.is_cold()).map(|entry| entry.summary.size).sum()
    }

    /// The bytes of all datafiles, cold ones included, and of their journals.
    pub fn disk_bytes(&self) -> u64 {
        self.files.iter().map(FileEntry::disk_bytes).sum()
    }

    /// The bytes of the indexes that are in memory or mapped.
    pub fn index_size(&self) -> usize {
        self.files.iter().map(|entry| entry.file.index_size()).sum()
    }

    /// The bytes of the open datafile's index, which is on the heap.
    pub fn open_index_size(&self) -> usize {
        self.files.last().map_or(0, |entry| entry.file.open_index_size())
    }

    /// Unmaps the index journals that have not been used during the last `limit` calls.
    pub fn unmap_idle(&self, limit: u32) {
        self.files.iter().for_each(|entry| entry.file.unmap_if_idle(limit));
    }
}
