//! A tier's files at one moment. A reader that holds a view keeps its files on disk, and sees nothing written later.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::datafile::{DataFile, Fetch};
use super::index::Span;
use super::journal::Summary;
use super::manifest::Condition;
use crate::engine::cache::{ExtentKey, Source};
use crate::engine::page::{Page, Points};
use crate::model::{SeriesId, TimeRange};
use crate::system::{Result, StorageError};

#[derive(Clone, Default)]
pub struct View {
    /// In the order of writing.
    pub(super) files: Vec<Member>,
    /// Up to this time the tier may lack data that it once had, or that the other tiers have.
    pub floor_ms: Option<i64>,
    /// The same for the series of each retention filter, by its key.
    pub filter_floors: BTreeMap<u64, i64>,
}

#[derive(Clone)]
pub(super) struct Member {
    pub file: Arc<DataFile>,
    pub summary: Summary,
    pub condition: Condition,
    /// How often it has been marked for compaction since start-up, which shows a mark that came during one.
    pub marks: u32,
    /// Whether its last compaction met damage.
    pub stuck: bool,
}

impl Member {
    pub fn new(file: Arc<DataFile>, summary: Summary, condition: Condition) -> Self {
        Self { file, summary, condition, marks: 0, stuck: false }
    }

    /// Makes it due for compaction.
    pub fn mark(&mut self) {
        (self.condition.tidy, self.condition.must_rewrite) = (false, true);
        (self.marks, self.stuck) = (self.marks.wrapping_add(1), false);
    }

    pub fn disk_bytes(&self) -> u64 {
        self.summary.size + self.file.journal_bytes.load(Relaxed)
    }
}

/// A page on disk.
#[derive(Clone, Copy)]
pub struct PageRef<'a> {
    pub(super) file: &'a DataFile,
    pub(super) series: SeriesId,
    pub(super) span: Span,
}

impl PageRef<'_> {
    pub fn range(&self) -> TimeRange {
        self.span.range
    }

    /// See `Page::tombstone`. It cannot be read.
    pub fn is_tombstone(&self) -> bool {
        self.span.len == 0
    }

    /// With `once`, it is read past the clean pages, for work that will not need it again.
    pub(super) fn read(&self, once: bool, fetch: Fetch<'_>) -> Result<Arc<Points>> {
        if once {
            self.file.decode_page(self.series, self.span, &mut Source::Disk, fetch).map(Arc::new)
        } else {
            self.file.page(self.series, self.span, fetch)
        }
    }

    pub(super) fn extent_key(&self) -> ExtentKey {
        (self.file.key, self.span.offset)
    }

    pub(super) fn is_cached(&self) -> bool {
        let caches = &self.file.home.caches;
        caches.extents.has(&self.extent_key()) || caches.clean.has(&self.file.page_key(self.series, self.span))
    }

    /// The page as it is stored.
    pub fn coded(&self) -> Result<Page> {
        let copy = |times: &[u8], values: &[u8]| Ok(Page::new(self.span.range, times, values));
        self.file.with_columns(self.series, self.span, &mut Source::Disk, &mut || Ok(None), copy)
    }

    pub fn file_number(&self) -> u64 {
        self.file.number
    }

    /// Where its extent lies in the file.
    pub fn offset(&self) -> u32 {
        self.span.offset
    }
}

impl View {
    /// Some of its files alone.
    pub(super) fn part(&self, places: std::ops::Range<usize>) -> Arc<Self> {
        Arc::new(Self { files: self.files[places].to_vec(), ..Self::default() })
    }

    pub fn is_backfilling(&self) -> bool {
        self.floor_ms == Some(i64::MAX)
    }

    /// Up to this time the tier may lack data of some series.
    pub fn highest_floor_ms(&self) -> Option<i64> {
        self.floor_ms.max(self.filter_floors.values().max().copied())
    }

    /// How many files wait for compaction, the open one included.
    pub fn untidy_files(&self) -> usize {
        self.files.iter().filter(|member| !member.condition.tidy).count()
    }

    /// Visits the pages of a series that overlap `range`, in the order of writing. Damage that may have hidden more of
    /// them is added to `damage`.
    pub fn pages<'a>(
        &'a self,
        series: SeriesId,
        range: TimeRange,
        damage: &mut Vec<StorageError>,
        mut visit: impl FnMut(PageRef<'a>),
    ) -> Result<()> {
        for Member { file, summary, .. } in &self.files {
            if summary.range.overlaps(range) && series <= summary.highest_series {
                let unindexed = file.with_index(|index| {
                    index.spans(series, &mut |span| {
                        if span.range.overlaps(range) && u64::from(span.offset) < summary.size {
                            visit(PageRef { file, series, span });
                        }
                    });
                    index.unindexed_damage()
                })?;
                damage.extend(unindexed.map(|offset| file.damage(offset)));
            }
        }
        Ok(())
    }

    /// The lowest id from `series` on that has a page.
    pub fn next_series(&self, series: SeriesId) -> Result<Option<SeriesId>> {
        let mut lowest: Option<SeriesId> = None;
        for member in self.files.iter().filter(|member| series <= member.summary.highest_series) {
            lowest = lowest.into_iter().chain(member.file.with_index(|index| index.next_series(series))?).min();
        }
        Ok(lowest)
    }

    /// From the oldest sample in the files to the newest.
    pub fn range(&self) -> TimeRange {
        self.files.iter().fold(TimeRange::EMPTY, |range, member| range.hull(member.summary.range))
    }

    pub fn highest_series(&self) -> Option<SeriesId> {
        self.files.iter().map(|member| member.summary.highest_series).max()
    }

    pub fn datafiles(&self) -> usize {
        self.files.len()
    }

    /// The bytes of the datafiles, without their journals.
    pub fn data_bytes(&self) -> u64 {
        self.files.iter().map(|member| member.summary.size).sum()
    }

    /// The bytes of the datafiles that are only in the cold store.
    pub fn cold_bytes(&self) -> u64 {
        self.files.iter().filter(|member| member.file.is_cold()).map(|member| member.summary.size).sum()
    }

    /// The cold datafiles included.
    pub fn disk_bytes(&self) -> u64 {
        self.files.iter().map(Member::disk_bytes).sum()
    }

    /// The bytes of the indexes that are in memory or mapped.
    pub fn index_size(&self) -> usize {
        self.files.iter().map(|member| member.file.index_size()).sum()
    }

    /// Unmaps the index journals that have not been used during the last `limit` calls.
    pub fn unmap_idle(&self, limit: u32) {
        self.files.iter().for_each(|member| member.file.unmap_if_idle(limit));
    }
}
