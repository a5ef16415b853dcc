//! The compaction picker: which datafiles are due for compaction, and in what order.
//!
//! A file is compacted once it is sealed, if its index shows a gain. It is compacted again whenever a delete, a
//! retention filter, a new dedup interval or enough late pages affect it. The oldest file goes first: it takes in the
//! late samples for its time range, so that newer files can then drop those samples and their tombstones.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use super::sealing::MAX_FILE_BYTES;
use super::view::{FileEntry, View};
use super::{FileSet, Tier};
use crate::engine::format::extent::MAX_PAGES;
use crate::engine::format::manifest::CompactionState;
use crate::io::{CancelToken, Result};
use crate::model::{SeriesId, TierId, TimeRange};

/// A file is compacted again when newer pages overlap it once in this many of its bytes. A late page wastes about 64.
const BYTES_PER_OVERLAP: u64 = 64 * 100;
/// A new file is left as it is unless it has one extra page of a series for every so many bytes. Merging such a page
/// saves about 32.
const BYTES_PER_LOOSE_PAGE: u64 = 32 * 16;
/// A new file is also compacted if its pages take this much on average, since linking and zstd then save about a tenth.
const LINKABLE_PAGE_BYTES: u64 = 128;
/// A file is merged into its older neighbour if the neighbour is at most this many times as large, or at most
/// `SMALL_FILE_BYTES`. So a byte is rewritten only a few times, however often files are sealed early.
const MERGE_RATIO: u64 = 4;
pub(super) const SMALL_FILE_BYTES: u64 = 1 << 20;

/// One compaction: neighbouring sealed files that are to become one file.
pub struct CompactionJob {
    pub tier: TierId,
    pub all: Arc<View>,
    /// The files before the inputs.
    pub older: Arc<View>,
    pub inputs: Arc<View>,
    /// Whether a retention filter is the only reason for the job.
    pub is_for_filters: bool,
    /// Past this size the output takes in no more samples from newer files.
    pub full_bytes: u64,
    /// The time from which the retention filters count back. `i64::MIN` if they must remove nothing.
    pub present_ms: i64,
}

impl CompactionJob {
    /// The positions of the job's inputs in a tier's list, or `None` if any input has been dropped or replaced.
    pub(super) fn positions_in(&self, files: &[FileEntry]) -> Option<Range<usize>> {
        let is_same = |a: &FileEntry, b: &FileEntry| Arc::ptr_eq(&a.file, &b.file);
        let start = files.iter().position(|entry| is_same(entry, &self.inputs.files[0]))?;
        let positions = start..start + self.inputs.files.len();
        files.get(positions.clone())?.iter().zip(&self.inputs.files).all(|(a, b)| is_same(a, b)).then_some(positions)
    }
}

/// Keeps track of which of a tier's files are due for compaction, and picks the next job.
#[derive(Clone, Copy)]
pub struct CompactionPicker<'a> {
    pub(super) tier: &'a Tier,
}

impl CompactionPicker<'_> {
    /// Marks the files that hold deleted samples for compaction. The next save makes the marks durable.
    pub fn mark_deleted(self, numbers: &BTreeSet<u64>) {
        let state = &mut *self.tier.state.lock();
        state.files.iter_mut().filter(|entry| numbers.contains(&entry.file.number)).for_each(FileEntry::mark);
        self.tier.publish(state);
    }

    /// Records the dedup interval, and returns whether it has changed. With `thins`, a change marks all files for
    /// compaction. The next save makes the change durable.
    pub fn adopt_dedup(self, interval_ms: i64, thins: bool) -> bool {
        let state = &mut *self.tier.state.lock();
        let has_changed = std::mem::replace(&mut state.manifest.dedup_ms, interval_ms) != interval_ms;
        if has_changed && thins {
            state.files.iter_mut().for_each(FileEntry::mark);
        }
        state.unsaved |= has_changed;
        self.tier.publish(state);
        has_changed
    }

    /// Records the retention filters in force. The series that a removed filter selected are unknown, so its floor
    /// becomes a floor of the whole tier. The next save makes the change durable.
    pub fn adopt_filters(self, hash: u64, keys: &[u64]) {
        let state = &mut *self.tier.state.lock();
        let manifest = &mut state.manifest;
        if manifest.filters_hash != hash {
            let former = manifest.filter_floors.extract_if(.., |key, _| !keys.contains(key));
            manifest.floor_ms = manifest.floor_ms.max(former.map(|(_, floor_ms)| floor_ms).max());
            manifest.filters_hash = hash;
            state.files.iter_mut().for_each(|entry| entry.compaction.filtered_ms = i64::MIN);
            state.unsaved = true;
            self.tier.publish(state);
        }
    }

    /// Decides whether each newly sealed file is worth compacting, and marks the older files that it overlaps enough.
    /// Reads only indexes, and stops when cancelled.
    pub fn score_new_files(self, cancel: CancelToken<'_>) -> Result<()> {
        let (view, sealed) = {
            let state = self.tier.state.lock();
            (self.tier.view(), state.sealed().len())
        };
        for at in (0..sealed).filter(|&at| !view.files[at].compaction.is_scored) {
            let older = view.part(0..at);
            let own = view.part(at..at + 1);
            let mut overlaps = BTreeMap::<u64, u64>::new();
            let mut ranges = Vec::new();
            let mut from = Some(SeriesId(0));
            let mut pages = 0;
            let mut loose_pages = 0;
            let mut has_tombstones = false;
            while let Some(series) = from.map(|from| own.next_series(from)).transpose()?.flatten() {
                own.pages(series, TimeRange::ALL, &mut Vec::new(), |page| {
                    has_tombstones |= page.is_tombstone();
                    ranges.push(self.tier.whole_buckets(page.range()));
                })?;
                pages += ranges.len() as u64;
                loose_pages += ranges.len().saturating_sub(1) as u64;
                let hull = ranges.iter().copied().fold(TimeRange::EMPTY, TimeRange::hull);
                let older = older.with_page_list(series, hull, ranges.len())?;
                for range in ranges.drain(..) {
                    let count = |page: super::PageRef<'_>| *overlaps.entry(page.file_number()).or_default() += 1;
                    older.pages(series, range, &mut Vec::new(), count)?;
                }
                if cancel.is_cancelled() {
                    return Ok(());
                }
                from = series.0.checked_add(1).map(SeriesId);
            }
            let state = &mut *self.tier.state.lock();
            for entry in &mut state.files {
                let count = overlaps.get(&entry.file.number).copied().unwrap_or(0);
                if count * BYTES_PER_OVERLAP >= entry.summary.size {
                    entry.mark();
                }
            }
            if let Some(at) = state.files.iter().position(|entry| Arc::ptr_eq(&entry.file, &own.files[0].file)) {
                let stands_alone = self.first_to_merge(state, at) == at;
                let FileEntry { compaction, summary, .. } = &mut state.files[at];
                let is_loose = loose_pages * BYTES_PER_LOOSE_PAGE >= summary.size;
                let is_linkable = pages >= MAX_PAGES as u64 && pages * LINKABLE_PAGE_BYTES <= summary.size;
                let gains = is_loose || is_linkable || !overlaps.is_empty() || has_tombstones;
                compaction.is_compacted = stands_alone && !gains && !compaction.must_rewrite;
                compaction.is_scored = true;
            }
            self.tier.publish(state);
        }
        Ok(())
    }

    /// Picks the next compaction. `needs_filtering` takes a file's range and its `filtered_ms`.
    pub fn next_job(self, present_ms: i64, needs_filtering: impl Fn(TimeRange, i64) -> bool) -> Option<CompactionJob> {
        let state = &*self.tier.state.lock();
        let sealed = state.sealed();
        let is_due = |FileEntry { file, compaction, summary, stuck, .. }: &FileEntry| {
            let must_filter =
                || needs_filtering(summary.range, compaction.filtered_ms) && self.tier.limits.may_filter(file.number);
            compaction.is_scored && !stuck && (!compaction.is_compacted || must_filter())
        };
        // Finish an interrupted compaction first. Compacting a newer file drops data that older files hold, which is
        // unsafe while an older file may be either version.
        let last = match sealed.iter().position(|entry| entry.compaction.replacing) {
            Some(at) => Some(at).filter(|&at| !sealed[at].stuck)?,
            None => sealed.iter().position(is_due)?,
        };
        let CompactionState { is_compacted, replacing, .. } = sealed[last].compaction;
        let is_for_filters = is_compacted && !replacing;
        let first = if is_for_filters { last } else { self.first_to_merge(state, last) };
        let may_filter = sealed[first..=last].iter().all(|entry| self.tier.limits.may_filter(entry.file.number));
        let all = self.tier.view();
        // Samples taken in from newer files are on disk twice for a while, which must not make rotation drop a file.
        let within_quota = |quota: u64| quota.saturating_sub(all.disk_bytes()).min(2 * self.tier.full_size(state));
        Some(CompactionJob {
            full_bytes: self.tier.limits.quota_bytes().map_or(2 * MAX_FILE_BYTES, within_quota),
            tier: self.tier.context.tier,
            older: all.part(0..first),
            inputs: all.part(first..last + 1),
            all,
            is_for_filters,
            present_ms: if may_filter { present_ms } else { i64::MIN },
        })
    }

    /// The position of the oldest file that can be merged with the files up to `last`, without the result growing too
    /// large or expiring too late.
    fn first_to_merge(self, state: &FileSet, last: usize) -> usize {
        let full_size = self.tier.full_size(state);
        let mut size = state.files[last].disk_bytes();
        let mut range = state.files[last].summary.range;
        let mut first = last;
        for older in state.files[..last].iter().rev() {
            let older_size = older.disk_bytes();
            let older_range = older.summary.range;
            let is_similar = older_size <= SMALL_FILE_BYTES.max(MERGE_RATIO * size);
            size += older_size;
            range = range.hull(older_range);
            let is_timely = self.tier.share_ms().is_none_or(|share_ms| {
                range.end_ms.abs_diff(range.start_ms) <= share_ms as u64 || older_range.covers(range)
            });
            let is_out_of_reach =
                older.file.is_cold() && self.tier.context.cold.as_ref().is_some_and(|cold| cold.is_down());
            let joins = older.compaction.is_scored
                && !older.stuck
                && !is_out_of_reach
                && is_similar
                && size <= full_size
                && is_timely;
            if !joins {
                break;
            }
            first -= 1;
        }
        first
    }

    /// Records that the retention filters have nothing to remove from a job's file.
    pub fn mark_filtered(self, job: &CompactionJob) {
        self.change_inputs(job, |inputs| inputs[0].compaction.filtered_ms = job.present_ms);
    }

    /// Excludes the oldest file of a job that met damage from compaction, until the file is marked again.
    pub fn mark_stuck(self, job: &CompactionJob) {
        self.change_inputs(job, |inputs| inputs[0].stuck = true);
    }

    /// Lets compaction try the files again that `mark_stuck` excluded.
    pub fn retry_stuck(self) {
        self.tier.state.lock().files.iter_mut().for_each(|entry| entry.stuck = false);
    }

    fn change_inputs(self, job: &CompactionJob, change: impl FnOnce(&mut [FileEntry])) {
        let state = &mut *self.tier.state.lock();
        if let Some(positions) = job.positions_in(&state.files) {
            change(&mut state.files[positions]);
            self.tier.publish(state);
        }
    }
}
