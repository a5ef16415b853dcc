//! Background work: freezing recents into segments, merging and purging segments, and evicting idle series.
//!
//! Files are built without the locks that writes and selects take, and put in place under them.
//!
//! A purge must not lose a series that a write revives. A write that comes before the purge begins has lowered the
//! horizon. One that comes later finds the cache distrusted and `purged_before` raised, and logs its entry again.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use parking_lot::RwLockUpgradableReadGuard;

use super::cache::Minute;
use super::hours::Hour;
use super::recents::Recents;
use super::resolve::SERIES_PER_LOCK;
use super::segment::{self, Segment, Tally};
use super::state::Frozen;
use super::{Registry, log, merge};
use crate::model::{HOUR_MS, MINUTE_MS, SeriesId};
use crate::system::{Result, has_passed};

/// Recents are scanned by every select, so even a few are frozen after this long.
const FREEZE_INTERVAL_MS: i64 = 5 * MINUTE_MS;
const EVICTION_INTERVAL_MS: i64 = 5 * MINUTE_MS;
/// A large segment is rewritten for some expired series at most this often.
const PURGE_INTERVAL_MS: i64 = 6 * HOUR_MS;
/// A series with usual labels takes about half of this in the log.
const LOG_BYTES_PER_ENTRY: usize = 512;

/// Sizes that tests make small.
#[derive(Clone, Copy)]
pub struct Limits {
    /// `maintain` freezes this many recents.
    pub freeze_entries: usize,
    /// A writer that finds this many freezes them itself.
    pub max_recent_entries: usize,
    /// The most that the segments of one merge may weigh together.
    pub max_merge_weight: u64,
}

impl Limits {
    pub const DEFAULT: Self = Self {
        // Scanned in some tens of microseconds.
        freeze_entries: 4096,
        // A few megabytes of heap, and replayed in some tens of milliseconds.
        max_recent_entries: 32 * 1024,
        // About a million series of eight labels.
        max_merge_weight: 128 << 20,
    };

    pub fn must_freeze(&self, recents: &Recents) -> bool {
        holds_at_least(recents, self.max_recent_entries)
    }
}

fn holds_at_least(recents: &Recents, entries: usize) -> bool {
    recents.entries.len() >= entries || recents.logged_bytes >= entries * LOG_BYTES_PER_ENTRY
}

fn is_due(last_ms: &AtomicI64, now_ms: i64, interval_ms: i64) -> bool {
    has_passed(last_ms.load(Ordering::Relaxed), now_ms, interval_ms)
}

impl Registry {
    /// Does whatever background work is due. Call it about once a second.
    pub fn maintain(&self) -> Result<()> {
        let now_ms = self.clock.now_ms();
        if is_due(&self.last_eviction_ms, now_ms, EVICTION_INTERVAL_MS) {
            self.last_eviction_ms.store(now_ms, Ordering::Relaxed);
            self.evict_idle(Minute::of(now_ms));
        }
        let horizon = self.horizon.load(Ordering::SeqCst);
        let is_ripe = |recents: &Recents| {
            holds_at_least(recents, self.limits.freeze_entries)
                || !recents.entries.is_empty() && is_due(&self.last_freeze_ms, now_ms, FREEZE_INTERVAL_MS)
                || recents.entries.iter().any(|entry| entry.hours.last < horizon)
        };
        self.freeze(is_ripe)?;
        self.compact(
            |segments| merge::similar_neighbours(segments, &self.limits),
            |segment, horizon| {
                segment.summary.series <= self.limits.max_recent_entries
                    || segment.summary.hours.last < horizon
                    || has_passed(segment.opened_ms, now_ms, PURGE_INTERVAL_MS)
            },
        )
    }

    /// Puts everything in its long-term form: no log, nothing expired, and as few segments as their size limit allows.
    pub fn flush(&self) -> Result<()> {
        self.freeze(|_| true)?;
        self.compact(|segments| merge::any_neighbours(segments, &self.limits), |_, _| true)
    }

    fn evict_idle(&self, now: Minute) {
        // Writes to known series go on while the copy is made.
        let cache = self.cache.upgradable_read();
        if let Some(smaller) = cache.without_idle(now) {
            let larger = std::mem::replace(&mut *RwLockUpgradableReadGuard::upgrade(cache), smaller);
            drop(larger);
        }
    }

    /// Finishes a freeze that failed. Then, if `is_wanted`, moves the recents into a segment and removes their logs.
    pub(super) fn freeze(&self, is_wanted: impl Fn(&Recents) -> bool) -> Result<()> {
        let _freezing = self.freezing.lock();
        self.write_frozen()?;
        if !is_wanted(&self.state.read().recents) {
            return Ok(());
        }
        self.last_freeze_ms.store(self.clock.now_ms(), Ordering::Relaxed);
        let sealed = {
            let mut log = self.log.lock();
            self.commit(&mut log)?;
            let mut state = self.state.write();
            if state.recents.entries.is_empty() {
                state.segments.last().map_or(0, |segment| segment.number)
            } else {
                let (recents, number) = (std::mem::take(&mut state.recents), log.seal());
                state.frozen = Some(Arc::new(Frozen { recents, number, tally: state.tally }));
                number
            }
        };
        self.write_frozen()?;
        self.save_manifest()?;
        self.remove_logs(sealed)
    }

    fn write_frozen(&self) -> Result<()> {
        let Some(frozen) = self.state.read().frozen.clone() else { return Ok(()) };
        let bytes = segment::encode(&frozen.recents.sets, &frozen.recents.entries, frozen.tally);
        let segment = Arc::new(Segment::create(&self.folder, frozen.number, &bytes, self.clock.now_ms())?);
        let mut state = self.state.write();
        state.segments = state.segments.iter().cloned().chain([segment]).collect();
        state.frozen = None;
        Ok(())
    }

    /// The removals need no sync, as a log is not replayed once a segment has its number or a later one.
    pub(super) fn remove_logs(&self, up_to: u64) -> Result<()> {
        let mut obsolete = log::numbers(&self.folder)?.into_iter().filter(|&number| number <= up_to);
        obsolete.try_for_each(|number| self.folder.remove(&log::file_name(number)))
    }

    /// Rewrites segments for as long as `choose` finds some to merge, or one has expired series and `is_worth_purging`.
    fn compact(
        &self,
        choose: impl Fn(&[Arc<Segment>]) -> Option<Range<usize>>,
        is_worth_purging: impl Fn(&Segment, Hour) -> bool,
    ) -> Result<()> {
        let _merging = self.merging.lock();
        // Writers may add segments all the while, so the work is bounded by what is there now.
        let rounds = 2 * self.state.read().segments.len();
        for _ in 0..rounds {
            let (segments, horizon) = (self.state.read().segments.clone(), self.horizon.load(Ordering::SeqCst));
            let needs_purge = |segment: &Arc<Segment>| {
                !segment.is_damaged() && segment.summary.earliest_end < horizon && is_worth_purging(segment, horizon)
            };
            let chosen = choose(&segments).or_else(|| segments.iter().position(needs_purge).map(|at| at..at + 1));
            let Some(chosen) = chosen else { break };
            match self.rewrite(&segments[chosen], &[]) {
                // It has been reported, and the segment will not be chosen again.
                Err(error) if error.is_damage() => {}
                result => result?,
            }
        }
        self.remove_empty_segments()
    }

    /// Replaces neighbouring segments with one that has their series, less the expired ones and those `gone`, under the
    /// name of the newest.
    pub(super) fn rewrite(&self, inputs: &[Arc<Segment>], gone: &[SeriesId]) -> Result<()> {
        let Some((newest, older)) = inputs.split_last() else { return Ok(()) };
        let merged = merge::combine(inputs, self.begin_purge(inputs), gone)?;
        let expired = self.count_gone(&merged.dropped, inputs);
        let total_expired = self.state.read().tally.expired.saturating_add(expired);
        let tally = inputs.iter().map(|input| input.summary.tally);
        let tally = tally.fold(Tally { expired: total_expired, ..Tally::default() }, Tally::max);
        let bytes = segment::encode(&merged.sets, &merged.entries, tally);
        drop(merged);
        self.save_manifest()?;
        let output = Arc::new(Segment::create(&self.folder, newest.number, &bytes, self.clock.now_ms())?);
        {
            let mut state = self.state.write();
            let swap = |held: &Arc<Segment>| if held.number == output.number { output.clone() } else { held.clone() };
            state.segments = state.segments.iter().map(swap).collect();
            state.tally.expired = total_expired;
        }
        metrics::counter!("promtier_series_expired_total").increment(expired);
        self.remove_segments(older)
    }

    /// The hour before which entries of these segments may be dropped, whatever is written from now on.
    fn begin_purge(&self, inputs: &[Arc<Segment>]) -> Hour {
        let horizon = self.horizon.load(Ordering::SeqCst);
        if inputs.iter().all(|input| input.summary.earliest_end >= horizon) {
            return Hour::MIN;
        }
        let mut cache = self.cache.write();
        let horizon = self.horizon.load(Ordering::SeqCst);
        cache.distrust_before(horizon);
        let mut state = self.state.write();
        state.purged_before = state.purged_before.max(horizon);
        horizon
    }

    /// How many of the dropped series have no entry outside `inputs`.
    fn count_gone(&self, dropped: &[merge::Dropped], inputs: &[Arc<Segment>]) -> u64 {
        let mut gone = 0;
        for dropped in dropped.chunks(SERIES_PER_LOCK) {
            let state = self.state.read();
            let is_other = |held: &&Arc<Segment>| inputs.iter().all(|input| input.number != held.number);
            let others = Vec::from_iter(state.segments.iter().filter(is_other));
            let is_held = |&&merge::Dropped { key, id }: &&merge::Dropped| {
                state.in_memory().any(|recents| recents.candidates(key).any(|entry| entry.id == id))
                    || others.iter().any(|segment| segment.has_id(key, id))
            };
            gone += (dropped.len() - dropped.iter().filter(is_held).count()) as u64;
        }
        gone
    }

    /// Keeps the newest segment and the one with the latest count of expired series, as they carry the tally.
    fn remove_empty_segments(&self) -> Result<()> {
        let segments = self.state.read().segments.clone();
        let Some((_, older)) = segments.split_last() else { return Ok(()) };
        let keeper = segments.iter().max_by_key(|segment| segment.summary.tally.expired).map(|keeper| keeper.number);
        let is_useless = |segment: &&Arc<Segment>| {
            segment.summary.series == 0 && !segment.is_damaged() && Some(segment.number) != keeper
        };
        self.remove_segments(&Vec::from_iter(older.iter().filter(is_useless).cloned()))
    }

    /// Segments stay in use until their removal is durable, so that labels on disk are never given a second id.
    fn remove_segments(&self, segments: &[Arc<Segment>]) -> Result<()> {
        if segments.is_empty() {
            return Ok(());
        }
        segments.iter().for_each(|segment| segment.is_retired.store(true, Ordering::SeqCst));
        self.save_manifest()?;
        segments.iter().try_for_each(|segment| self.folder.remove(&segment::file_name(segment.number)))?;
        self.folder.sync()?;
        let mut state = self.state.write();
        let stays = |held: &&Arc<Segment>| segments.iter().all(|removed| removed.number != held.number);
        state.segments = state.segments.iter().filter(stays).cloned().collect();
        Ok(())
    }
}
