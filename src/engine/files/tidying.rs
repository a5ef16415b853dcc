//! Which datafiles are due for compaction, and in what order.
//!
//! Each is compacted once it is sealed, if its index shows a gain, and whenever a delete, a retention filter, a new dedup interval or
//! enough late pages reach it. The oldest goes first: it takes in the late samples for its times, and the newer files
//! can then do without them, and without their tombstones.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use super::manifest::Condition;
use super::rotation::MAX_FILE_BYTES;
use super::view::{Member, View};
use super::{State, Tier};
use crate::model::{SeriesId, TimeRange};
use crate::system::Result;

/// A file is compacted again when newer pages overlap it once in this many of its bytes. A late page wastes about 64.
const BYTES_PER_OVERLAP: u64 = 64 * 100;
/// A new file is left as it is unless a series has a further page once in this many of its bytes. Merging one saves about 32.
const BYTES_PER_LOOSE_PAGE: u64 = 32 * 16;
/// A file is merged into its older neighbour if that is at most this many times as large, or at most this size. So
/// a byte is rewritten only a few times, however often files are sealed early.
const MERGE_RATIO: u64 = 4;
const SMALL_FILE_BYTES: u64 = 1 << 20;

/// Neighbouring sealed files that are to become one.
pub struct Job {
    pub tier: usize,
    pub all: Arc<View>,
    pub older: Arc<View>,
    pub inputs: Arc<View>,
    /// Whether only a retention filter calls for it.
    pub is_for_filters: bool,
    /// Past this size the output takes in no more samples from newer files.
    pub full_bytes: u64,
    /// From when the retention filters count.
    pub present_ms: i64,
}

impl Job {
    /// Where its files are in a tier's list, if they all still are.
    pub(super) fn places_in(&self, files: &[Member]) -> Option<Range<usize>> {
        let is_same = |a: &Member, b: &Member| Arc::ptr_eq(&a.file, &b.file);
        let start = files.iter().position(|member| is_same(member, &self.inputs.files[0]))?;
        let places = start..start + self.inputs.files.len();
        files.get(places.clone())?.iter().zip(&self.inputs.files).all(|(a, b)| is_same(a, b)).then_some(places)
    }
}

impl Tier {
    /// Marks the files that hold deleted samples. The next save makes that durable.
    pub fn mark_deleted(&self, numbers: &BTreeSet<u64>) {
        let state = &mut *self.state.lock();
        state.files.iter_mut().filter(|member| numbers.contains(&member.file.number)).for_each(Member::mark);
        self.publish(state);
    }

    /// Says whether the dedup interval has changed, and with `thins` then marks all files. The next save makes it durable.
    pub fn adopt_dedup(&self, interval_ms: i64, thins: bool) -> bool {
        let state = &mut *self.state.lock();
        let has_changed = std::mem::replace(&mut state.manifest.dedup_ms, interval_ms) != interval_ms;
        state.files.iter_mut().filter(|_| has_changed && thins).for_each(Member::mark);
        state.unsaved |= has_changed;
        self.publish(state);
        has_changed
    }

    /// Takes the retention filters in force. Nobody can tell any more which series a former one has cost data, so that
    /// loss counts for the whole tier. The next save makes it durable.
    pub fn adopt_filters(&self, hash: u64, keys: &[u64]) {
        let state = &mut *self.state.lock();
        let manifest = &mut state.manifest;
        if manifest.filters_hash != hash {
            let former = manifest.filter_floors.extract_if(.., |key, _| !keys.contains(key));
            manifest.floor_ms = manifest.floor_ms.max(former.map(|(_, floor_ms)| floor_ms).max());
            manifest.filters_hash = hash;
            state.files.iter_mut().for_each(|member| member.condition.filtered_ms = i64::MIN);
            state.unsaved = true;
            self.publish(state);
        }
    }

    /// Decides on the newly sealed files, and marks those that they overlap enough. Reads only indexes, and stops when
    /// `goes_on` says so.
    pub fn survey(&self, goes_on: &dyn Fn() -> bool) -> Result<()> {
        let (view, sealed) = {
            let state = self.state.lock();
            (self.view(), state.sealed().len())
        };
        for at in (0..sealed).filter(|&at| !view.files[at].condition.surveyed) {
            let (older, own) = (view.part(0..at), view.part(at..at + 1));
            let widen = |range| self.options.step.map_or(range, |step| step.widen(range));
            let (mut overlaps, mut ranges) = (BTreeMap::<u64, u64>::new(), Vec::new());
            let (mut from, mut loose_pages, mut has_tombstones) = (Some(SeriesId(0)), 0, false);
            while let Some(series) = from.map(|from| own.next_series(from)).transpose()?.flatten() {
                own.pages(series, TimeRange::ALL, &mut Vec::new(), |page| {
                    has_tombstones |= page.is_tombstone();
                    ranges.push(widen(page.range()));
                })?;
                loose_pages += ranges.len().saturating_sub(1) as u64;
                for range in ranges.drain(..) {
                    let count = |page: super::PageRef<'_>| *overlaps.entry(page.file_number()).or_default() += 1;
                    older.pages(series, range, &mut Vec::new(), count)?;
                }
                if !goes_on() {
                    return Ok(());
                }
                from = series.0.checked_add(1).map(SeriesId);
            }
            let state = &mut *self.state.lock();
            for member in &mut state.files {
                let count = overlaps.get(&member.file.number).copied().unwrap_or(0);
                if count * BYTES_PER_OVERLAP >= member.summary.size {
                    member.mark();
                }
            }
            if let Some(at) = state.files.iter().position(|member| Arc::ptr_eq(&member.file, &own.files[0].file)) {
                let stands_alone = self.first_to_merge(state, at) == at;
                let Member { condition, summary, .. } = &mut state.files[at];
                let gains =
                    loose_pages * BYTES_PER_LOOSE_PAGE >= summary.size || !overlaps.is_empty() || has_tombstones;
                condition.tidy = stands_alone && !gains && !condition.must_rewrite;
                condition.surveyed = true;
            }
            self.publish(state);
        }
        Ok(())
    }

    /// The next compaction. `needs_filtering` takes a file's range, and the present at which it was last filtered.
    pub fn next_job(&self, present_ms: i64, needs_filtering: impl Fn(TimeRange, i64) -> bool) -> Option<Job> {
        let state = &*self.state.lock();
        let sealed = state.sealed();
        let is_due = |Member { condition, summary, stuck, .. }: &Member| {
            condition.surveyed && !stuck && (!condition.tidy || needs_filtering(summary.range, condition.filtered_ms))
        };
        // Newer files may only be cut down to what an older one lacks once it is certain what that holds.
        let last = match sealed.iter().position(|member| member.condition.replacing) {
            Some(at) => Some(at).filter(|&at| !sealed[at].stuck)?,
            None => sealed.iter().position(is_due)?,
        };
        let Condition { tidy, replacing, .. } = sealed[last].condition;
        let is_for_filters = tidy && !replacing;
        let first = if is_for_filters { last } else { self.first_to_merge(state, last) };
        let all = self.view();
        // What it takes in is on disk twice for a while, and must not make rotation drop a file.
        let within_quota = |quota: u64| quota.saturating_sub(all.disk_bytes()).min(2 * self.full_size(state));
        Some(Job {
            full_bytes: self.options.quota_bytes.map_or(2 * MAX_FILE_BYTES, within_quota),
            tier: self.home.tier,
            older: all.part(0..first),
            inputs: all.part(first..last + 1),
            all,
            is_for_filters,
            present_ms,
        })
    }

    /// The oldest file that may become one with that at `last`, without growing too large or expiring too late.
    fn first_to_merge(&self, state: &State, last: usize) -> usize {
        let full_size = self.full_size(state);
        let (mut size, mut range) = (state.files[last].disk_bytes(), state.files[last].summary.range);
        let joins = |older: &&Member| {
            let (older_size, older_range) = (older.disk_bytes(), older.summary.range);
            let is_similar = older_size <= SMALL_FILE_BYTES.max(MERGE_RATIO * size);
            (size, range) = (size + older_size, range.hull(older_range));
            let is_timely = self.share_ms().is_none_or(|share_ms| {
                range.end_ms.abs_diff(range.start_ms) <= share_ms as u64 || older_range.covers(range)
            });
            let is_out_of_reach = older.file.is_cold() && self.home.cold.as_ref().is_some_and(|cold| cold.is_down());
            older.condition.surveyed && !older.stuck && !is_out_of_reach && is_similar && size <= full_size && is_timely
        };
        last - state.files[..last].iter().rev().take_while(joins).count()
    }

    /// Notes that the retention filters have nothing to take from a job's file.
    pub fn skip(&self, job: &Job) {
        self.change_inputs(job, |inputs| inputs[0].condition.filtered_ms = job.present_ms);
    }

    /// Leaves the oldest file of a job that met damage alone, until it is marked again.
    pub fn give_up(&self, job: &Job) {
        self.change_inputs(job, |inputs| inputs[0].stuck = true);
    }

    pub fn retry_stuck(&self) {
        self.state.lock().files.iter_mut().for_each(|member| member.stuck = false);
    }

    fn change_inputs(&self, job: &Job, change: impl FnOnce(&mut [Member])) {
        let state = &mut *self.state.lock();
        if let Some(places) = job.places_in(&state.files) {
            change(&mut state.files[places]);
            self.publish(state);
        }
    }
}
