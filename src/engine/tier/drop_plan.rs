//! Chooses the data that a tier gives up to its retention and its quota: the oldest, in whichever files it lies.
//!
//! While samples arrive in order, the oldest data is the oldest file, which is dropped whole. After a backfill, or a
//! sample from the future, files mix old and recent data. The plan then has a *cut*: a time up to which data is removed
//! from each of those files, by rewriting them.
//!
//! Invariant: a file is never dropped while an earlier file overlaps it. The later file may hold the tombstones and
//! overriding pages that hide samples of the earlier one.

use super::Tier;
use super::picker::SMALL_FILE_BYTES;
use super::view::FileEntry;
use crate::model::{MINUTE_MS, TimeRange};

/// An upper bound on the manifest's bytes for each file, and on its fixed part.
const MANIFEST_BYTES_PER_FILE: u64 = 80;
/// The granularity of a quota. To avoid a rewrite, a file is dropped whole even if older data stays in other files, up
/// to this fraction of the quota. The pages of different targets end at different times, so neighbouring files always
/// overlap a little.
const TOLERATED_FRACTION: u64 = 10;
/// That tolerance does not apply if the rewrite would read at most this much, all from local files, which is quick.
const CHEAP_REWRITE_BYTES: u64 = 16 << 20;
/// A cut frees this fraction of the quota more than it must, or one file's worth if that is less, so that the next
/// flush does not call for another.
const MARGIN_FRACTION: u64 = 16;
/// A cut rewrites at most about this many bytes for each that it frees.
const MAX_REWRITE_RATIO: u64 = 8;
/// Retention rewrites a file only if the file would otherwise stay for this many shares of the retention: a tenth.
const LINGERING_SHARES: i64 = 5;
/// Retention rewrites such a file once this many of its bytes have expired for each that has not.
const EXPIRED_RATIO: u64 = 3;
/// The wait before a failed rewrite is tried again. Each try costs a checkpoint.
const RETRY_MS: i64 = 5 * MINUTE_MS;

/// The setting that data is dropped for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DropCause {
    Retention,
    Quota,
}

/// The limits that a [`DropPlan`] has to meet.
#[derive(Clone, Copy, Debug)]
pub struct DropLimits {
    pub now_ms: i64,
    /// Data before this time has expired.
    pub horizon_ms: i64,
    pub quota_bytes: Option<u64>,
    /// False on a full disk, where only whole files can be dropped.
    pub can_rewrite: bool,
}

/// The removal of all data up to a time from some files.
#[derive(Clone, Debug)]
pub(super) struct Cut {
    pub until_ms: i64,
    pub cause: DropCause,
    /// The numbers of the files, in the order of writing.
    pub numbers: Vec<u64>,
}

/// A cut that has yet to reach a file, because an earlier call ran out of its budget for rewrites.
#[derive(Clone, Copy)]
pub(super) struct PendingCut {
    pub until_ms: i64,
    pub cause: DropCause,
}

/// A file that a plan drops whole.
#[derive(Clone, Copy, Debug)]
pub(super) struct FileDrop {
    pub number: u64,
    pub cause: DropCause,
    /// The time of the file's newest sample.
    end_ms: i64,
}

/// Old data that a cut had to leave in a file, because the file or an earlier one could not be rewritten.
///
/// Until the next try the quota counts these bytes as freed, so that no newer data is dropped in their place.
#[derive(Clone, Copy, Debug)]
pub(super) struct Leftover {
    pub until_ms: i64,
    pub tried_ms: i64,
}

/// The data that one tier is due to drop.
#[derive(Debug)]
pub struct DropPlan {
    pub(super) limits: DropLimits,
    /// The files that are dropped whole. Each prefix of the list is safe to drop.
    pub(super) whole: Vec<FileDrop>,
    /// Applied after the whole files are dropped.
    pub(super) cut: Option<Cut>,
    /// From the oldest dropped sample to the newest.
    pub range: TimeRange,
    /// Whether the tier is over its quota by more than the quota's granularity.
    pub is_urgent: bool,
}

impl DropPlan {
    pub fn is_empty(&self) -> bool {
        self.whole.is_empty() && self.cut.is_none()
    }

    /// The newest time from which the plan may remove a sample, even one that is flushed before the drop.
    pub fn last_ms(&self) -> i64 {
        self.cut.as_ref().map_or(self.range.end_ms, |cut| cut.until_ms.max(self.range.end_ms))
    }

    /// Reduces the plan to data whose newest time passes `may_go`. A cut that reaches further is moved back to
    /// `cut_until_ms`, or else left out.
    pub fn restrict(&mut self, may_go: impl Fn(i64) -> bool, cut_until_ms: Option<i64>) {
        if may_go(self.last_ms()) {
            return;
        }
        let count = self.whole.iter().take_while(|file| may_go(file.end_ms)).count();
        let cut = self.cut.take().filter(|_| count == self.whole.len()).zip(cut_until_ms);
        self.cut = cut.map(|(cut, until_ms)| Cut { until_ms: until_ms.min(cut.until_ms), ..cut });
        self.whole.truncate(count);
        let ends_ms = self.whole.iter().map(|file| file.end_ms).chain(self.cut.as_ref().map(|cut| cut.until_ms));
        self.range = ends_ms.max().map_or(TimeRange::EMPTY, |end_ms| self.range.until(end_ms));
    }

    /// Empties the plan, so that it drops nothing.
    pub fn clear(&mut self) {
        self.whole.clear();
        self.cut = None;
    }
}

impl Tier {
    /// Works out which data is due to be dropped. Reads at most the indexes of some files.
    pub fn plan_drops(&self, limits: DropLimits) -> DropPlan {
        let state = self.state.lock();
        let mut planner = DropPlanner {
            tier: self,
            limits,
            files: state.files.clone(),
            open_number: state.writer.as_ref().map(|writer| writer.file.number),
            full_bytes: self.full_size(&state),
            plan: DropPlan { limits, whole: Vec::new(), cut: None, range: TimeRange::EMPTY, is_urgent: false },
        };
        drop(state);
        planner.forget_old_leftovers();
        planner.drop_expired_files();
        if let Some(quota_bytes) = limits.quota_bytes {
            planner.plan.is_urgent =
                planner.used_bytes().saturating_sub(quota_bytes) > quota_bytes / TOLERATED_FRACTION;
        }
        let cut = planner.unfinished_cut().or_else(|| planner.meet_quota()).or_else(|| planner.cut_expired_data());
        planner.finish(cut)
    }
}

/// Builds a [`DropPlan`] from a copy of the tier's list of files, without the tier's lock.
struct DropPlanner<'a> {
    tier: &'a Tier,
    limits: DropLimits,
    /// The files that the plan keeps so far, in the order of writing.
    files: Vec<FileEntry>,
    open_number: Option<u64>,
    /// The size at which a file is sealed.
    full_bytes: u64,
    plan: DropPlan,
}

impl DropPlanner<'_> {
    fn forget_old_leftovers(&mut self) {
        let DropLimits { now_ms, can_rewrite, .. } = self.limits;
        for entry in &mut self.files {
            entry.leftover.take_if(|leftover| !can_rewrite || now_ms.abs_diff(leftover.tried_ms) >= RETRY_MS as u64);
        }
    }

    /// The remainder of a cut that one call of `drop_data` did not finish.
    fn unfinished_cut(&self) -> Option<Cut> {
        let PendingCut { until_ms, cause } =
            self.files.iter().find_map(|entry| entry.due_cut).filter(|_| self.limits.can_rewrite)?;
        let waiting = self.files.iter().filter(|entry| entry.due_cut.is_some());
        Some(Cut { until_ms, cause, numbers: waiting.map(|entry| entry.file.number).collect() })
    }

    fn is_sealed(&self, entry: &FileEntry) -> bool {
        Some(entry.file.number) != self.open_number
    }

    fn may_expire(&self, entry: &FileEntry) -> bool {
        self.is_sealed(entry) && self.tier.limits.may_expire(entry.file.number)
    }

    fn is_expired(&self, entry: &FileEntry) -> bool {
        self.may_expire(entry) && entry.summary.range.end_ms < self.limits.horizon_ms
    }

    /// Whether `later` may hide samples of `earlier`. After a failed swap, the earlier file may be its compacted form
    /// on disk, which can cover any time.
    fn pins(&self, earlier: &FileEntry, later: &FileEntry) -> bool {
        earlier.compaction.replacing || earlier.summary.range.overlaps(self.tier.whole_buckets(later.summary.range))
    }

    fn is_pinned(&self, at: usize) -> bool {
        self.files[..at].iter().any(|earlier| self.pins(earlier, &self.files[at]))
    }

    fn drop_whole(&mut self, at: usize, cause: DropCause) {
        let entry = self.files.remove(at);
        self.plan.whole.push(FileDrop { number: entry.file.number, cause, end_ms: entry.summary.range.end_ms });
        self.plan.range = self.plan.range.hull(entry.summary.range);
    }

    fn drop_expired_files(&mut self) {
        let mut at = 0;
        while at < self.files.len() {
            if self.is_expired(&self.files[at]) && !self.is_pinned(at) {
                self.drop_whole(at, DropCause::Retention);
            } else {
                at += 1;
            }
        }
    }

    /// A cut for the files whose expired data would otherwise stay long, or would keep expired files from being
    /// dropped.
    fn cut_expired_data(&self) -> Option<Cut> {
        let horizon_ms = self.limits.horizon_ms;
        let until_ms = self.tier.whole_buckets(TimeRange::at(horizon_ms)).start_ms.checked_sub(1)?;
        let soon_ms = horizon_ms.saturating_add(LINGERING_SHARES * self.tier.share_ms().unwrap_or(0));
        let mut numbers = Vec::new();
        for (at, entry) in self.files.iter().enumerate() {
            let range = entry.summary.range;
            let lingers = self.may_expire(entry) && range.start_ms <= until_ms && range.end_ms > soon_ms;
            let pinned = self.files[at + 1..].iter().filter(|later| self.is_expired(later) && self.pins(entry, later));
            let pinned_bytes: u64 = pinned.map(FileEntry::disk_bytes).sum();
            let is_due = if !self.limits.can_rewrite {
                self.is_expired(entry)
            } else if !lingers || entry.leftover.is_some() || (pinned_bytes == 0 && entry.file.is_cold()) {
                false
            } else {
                let expired_bytes = entry.bytes_until(until_ms, self.limits.now_ms);
                let staying_bytes = entry.disk_bytes().saturating_sub(expired_bytes);
                match pinned_bytes {
                    0 => expired_bytes >= EXPIRED_RATIO * staying_bytes,
                    _ => staying_bytes <= SMALL_FILE_BYTES.max(MAX_REWRITE_RATIO * (expired_bytes + pinned_bytes)),
                }
            };
            if is_due {
                numbers.push(entry.file.number);
            }
        }
        (!numbers.is_empty()).then_some(Cut { until_ms, cause: DropCause::Retention, numbers })
    }

    fn used_bytes(&self) -> u64 {
        self.removable_bytes(i64::MAX) + MANIFEST_BYTES_PER_FILE * (self.files.len() as u64 + 1)
    }

    /// An estimate of what a cut at this time would free.
    fn removable_bytes(&self, until_ms: i64) -> u64 {
        self.files.iter().map(|entry| self.removable_bytes_of(entry, until_ms)).sum()
    }

    /// An estimate of what a cut at this time would free in one file.
    fn removable_bytes_of(&self, entry: &FileEntry, until_ms: i64) -> u64 {
        let bytes_until = |time_ms| entry.bytes_until(time_ms, self.limits.now_ms);
        bytes_until(until_ms).saturating_sub(entry.leftover.map_or(0, |leftover| bytes_until(leftover.until_ms)))
    }

    /// Drops whole files for as long as the oldest data is a whole file. Returns the cut that frees the rest.
    fn meet_quota(&mut self) -> Option<Cut> {
        let quota_bytes = self.limits.quota_bytes?;
        loop {
            let excess_bytes = self.used_bytes().checked_sub(quota_bytes).filter(|&bytes| bytes > 0)?;
            let sealed = (0..self.files.len()).filter(|&at| self.is_sealed(&self.files[at]));
            match sealed.min_by_key(|&at| self.files[at].summary.range.end_ms) {
                Some(at) if self.can_go_whole(at, quota_bytes, excess_bytes) => self.drop_whole(at, DropCause::Quota),
                _ => return self.cut_for_quota(quota_bytes, excess_bytes),
            }
        }
    }

    /// Whether dropping this file is close enough to removing just the oldest `excess_bytes`.
    fn can_go_whole(&self, at: usize, quota_bytes: u64, excess_bytes: u64) -> bool {
        if self.is_pinned(at) {
            return false;
        }
        let entry = &self.files[at];
        let end_ms = entry.summary.range.end_ms;
        let tolerated_bytes = quota_bytes / TOLERATED_FRACTION;
        let surplus_bytes = entry.disk_bytes().saturating_sub(excess_bytes);
        // This includes the file itself.
        let reached = Vec::from_iter(self.files.iter().filter(|other| other.summary.range.start_ms <= end_ms));
        if reached.len() <= 1 && surplus_bytes <= tolerated_bytes {
            return true;
        }
        let is_rewrite_cheap = self.limits.can_rewrite
            && reached.iter().all(|other| !other.file.is_cold() && other.leftover.is_none())
            && reached.iter().map(|other| other.disk_bytes()).sum::<u64>() <= CHEAP_REWRITE_BYTES;
        if is_rewrite_cheap || surplus_bytes > tolerated_bytes.max(2 * self.full_bytes) {
            return false;
        }
        self.removable_bytes(end_ms).saturating_sub(self.removable_bytes_of(entry, end_ms)) <= tolerated_bytes
    }

    fn cut_for_quota(&self, quota_bytes: u64, excess_bytes: u64) -> Option<Cut> {
        let wanted_bytes = excess_bytes + self.full_bytes.min(quota_bytes / MARGIN_FRACTION);
        let least_ms = self.time_that_frees(wanted_bytes);
        let straddling = self.files.iter().filter(|entry| entry.summary.range.contains(least_ms));
        let rewritten_bytes: u64 = straddling
            .map(|entry| entry.disk_bytes().saturating_sub(entry.bytes_until(least_ms, self.limits.now_ms)))
            .sum();
        let until_ms = self.time_that_frees(wanted_bytes.max(rewritten_bytes / MAX_REWRITE_RATIO));
        let until_ms = self.tier.whole_buckets(TimeRange::at(until_ms)).end_ms;
        let is_reached = |entry: &&FileEntry| {
            let range = entry.summary.range;
            range.start_ms <= until_ms || entry.compaction.replacing || (range.is_empty() && self.is_sealed(entry))
        };
        let numbers = Vec::from_iter(self.files.iter().filter(is_reached).map(|entry| entry.file.number));
        (!numbers.is_empty()).then_some(Cut { until_ms, cause: DropCause::Quota, numbers })
    }

    /// The earliest cut that is estimated to free this much, found by bisection.
    fn time_that_frees(&self, bytes: u64) -> i64 {
        let range = self.files.iter().fold(TimeRange::EMPTY, |range, entry| range.hull(entry.summary.range));
        let mut low_ms = range.start_ms;
        let mut high_ms = range.end_ms;
        while low_ms < high_ms {
            let middle_ms = low_ms.saturating_add_unsigned(high_ms.abs_diff(low_ms) / 2);
            if self.removable_bytes(middle_ms) >= bytes {
                high_ms = middle_ms;
            } else {
                low_ms = middle_ms + 1;
            }
        }
        high_ms
    }

    fn finish(mut self, cut: Option<Cut>) -> DropPlan {
        if let Some(cut) = &cut {
            for entry in self.files.iter().filter(|entry| cut.numbers.contains(&entry.file.number)) {
                let removed = entry.summary.range.until(cut.until_ms);
                if !removed.is_empty() {
                    self.plan.range = self.plan.range.hull(removed);
                }
            }
        }
        DropPlan { cut, ..self.plan }
    }
}
