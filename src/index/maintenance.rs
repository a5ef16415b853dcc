//! Background work: freezing the memtable into a segment, merging and purging segments, and evicting idle series.
//!
//! Files are built without the locks that writes and selects take, and installed under those locks.
//!
//! A purge must not lose a series that a write revives. A write that comes before the purge begins has lowered the
//! horizon. A later write finds its cached series invalidated and `purged_before` raised, and logs its entry again.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use super::cache::Minute;
use super::hours::Hour;
use super::limits::holds_at_least;
use super::memtable::Memtable;
use super::resolve::SERIES_PER_LOCK;
use super::segment::{self, Segment, SeriesCounters};
use super::state::FrozenMemtable;
use super::{SeriesIndex, log, merge};
use crate::io::{Result, has_passed};
use crate::model::{HOUR_MS, MINUTE_MS, SeriesId};
use crate::runtime::memory::Part;
use crate::sync::RwLockUpgradableReadGuard;

/// Every select scans the memtable, so even a small one is frozen after this long.
const FREEZE_INTERVAL_MS: i64 = 5 * MINUTE_MS;
const EVICTION_INTERVAL_MS: i64 = 5 * MINUTE_MS;
/// A large segment is rewritten for some expired series at most this often.
const PURGE_INTERVAL_MS: i64 = 6 * HOUR_MS;

/// The memory to set aside for rewriting these segments. A buffer that grows is there twice for a moment.
pub(super) fn rewrite_bytes(inputs: &[Arc<Segment>]) -> usize {
    let weight = inputs.iter().fold(0u64, |sum, input| sum.saturating_add(input.summary.weight));
    weight.saturating_add(weight / 2).try_into().unwrap_or(usize::MAX)
}

fn is_due(last_ms: &AtomicI64, now_ms: i64, interval_ms: i64) -> bool {
    has_passed(last_ms.load(Ordering::Relaxed), now_ms, interval_ms)
}

impl SeriesIndex {
    /// Does whatever background work is due. Call it about once a second.
    pub fn maintain(&self) -> Result<()> {
        let now_ms = self.clock.now_ms();
        if is_due(&self.last_activity_check_ms, now_ms, MINUTE_MS) {
            self.last_activity_check_ms.store(now_ms, Ordering::Relaxed);
            self.expire_inactive(now_ms);
        }
        if is_due(&self.last_eviction_ms, now_ms, EVICTION_INTERVAL_MS) {
            self.last_eviction_ms.store(now_ms, Ordering::Relaxed);
            self.evict_idle(Minute::of(now_ms));
        }
        let horizon = self.horizon.load(Ordering::SeqCst);
        let is_freeze_due = |memtable: &Memtable| {
            holds_at_least(memtable, self.limits.freeze_entries)
                || !memtable.entries.is_empty() && is_due(&self.last_freeze_ms, now_ms, FREEZE_INTERVAL_MS)
                || memtable.entries.iter().any(|entry| entry.hours.last < horizon)
        };
        self.freeze(is_freeze_due)?;
        self.compact(
            |segments| merge::pick_similar_sizes(segments, &self.limits),
            |segment, horizon| {
                segment.summary.series <= self.limits.max_memtable_entries
                    || segment.summary.hours.last < horizon
                    || has_passed(segment.opened_ms, now_ms, PURGE_INTERVAL_MS)
            },
        )
    }

    /// Puts everything in its long-term form: no log, nothing expired, and as few segments as their size limit allows.
    pub fn flush(&self) -> Result<()> {
        self.freeze(|_| true)?;
        self.compact(|segments| merge::pick_any(segments, &self.limits), |_, _| true)
    }

    /// Frees the places of the series that are no longer active. A write to one of them must ask for a place again.
    fn expire_inactive(&self, now_ms: i64) {
        let cache = self.cache.upgradable_read();
        let expired =
            self.admission.lock().active.as_mut().map(|active| active.expire(cache.last_hits(now_ms), now_ms));
        if let Some(expired) = expired.filter(|expired| !expired.is_empty()) {
            RwLockUpgradableReadGuard::upgrade(cache).invalidate(|id| expired.binary_search(&id).is_ok());
        }
    }

    pub(super) fn evict_idle(&self, now: Minute) {
        // Writes to known series go on while the copy is made.
        let cache = self.cache.upgradable_read();
        let mut lease = self.memory.lease(Part::Merges);
        lease.set(cache.memory_bytes());
        if let Some(smaller) = cache.without_idle(now) {
            let larger = std::mem::replace(&mut *RwLockUpgradableReadGuard::upgrade(cache), smaller);
            drop(larger);
        }
    }

    /// Finishes any earlier freeze that failed. Then, if `should_freeze`, writes the memtable to a segment and removes
    /// its logs.
    pub(super) fn freeze(&self, should_freeze: impl Fn(&Memtable) -> bool) -> Result<()> {
        let _freezing = self.freezing.lock();
        self.write_frozen()?;
        if !should_freeze(&self.state.read().memtable) {
            return Ok(());
        }
        self.last_freeze_ms.store(self.clock.now_ms(), Ordering::Relaxed);
        let sealed = {
            let mut log = self.log.lock();
            self.commit(&mut log)?;
            let mut state = self.state.write();
            if state.memtable.entries.is_empty() {
                state.segments.last().map_or(0, |segment| segment.number)
            } else {
                let memtable = std::mem::take(&mut state.memtable);
                let number = log.seal();
                state.frozen = Some(Arc::new(FrozenMemtable { memtable, number, counters: state.counters }));
                number
            }
        };
        self.write_frozen()?;
        self.save_manifest()?;
        self.remove_logs(sealed)
    }

    fn write_frozen(&self) -> Result<()> {
        let Some(frozen) = self.state.read().frozen.clone() else { return Ok(()) };
        let bytes = segment::encode(&frozen.memtable.sets, &frozen.memtable.entries, frozen.counters);
        let segment = Arc::new(Segment::create(&self.folder, frozen.number, &bytes, self.clock.now_ms())?);
        let mut state = self.state.write();
        state.segments = state.segments.iter().cloned().chain([segment]).collect();
        state.frozen = None;
        Ok(())
    }

    /// Removes the logs numbered up to `up_to`. No fsync is needed, as a log is not replayed once a segment has its
    /// number or a later one.
    pub(super) fn remove_logs(&self, up_to: u64) -> Result<()> {
        let mut obsolete = log::numbers(&self.folder)?.into_iter().filter(|&number| number <= up_to);
        obsolete.try_for_each(|number| self.folder.remove(&log::file_name(number)))
    }

    /// Rewrites segments for as long as `pick` finds some to merge, or one has expired series and `is_worth_purging`.
    fn compact(
        &self,
        pick: impl Fn(&[Arc<Segment>]) -> Option<Range<usize>>,
        is_worth_purging: impl Fn(&Segment, Hour) -> bool,
    ) -> Result<()> {
        let _merging = self.merging.lock();
        // Writers may add segments all the while, so the work is bounded by what is there now.
        let rounds = 2 * self.state.read().segments.len();
        for _ in 0..rounds {
            let segments = self.state.read().segments.clone();
            let horizon = self.horizon.load(Ordering::SeqCst);
            let needs_purge = |segment: &Arc<Segment>| {
                !segment.is_damaged() && segment.summary.earliest_end < horizon && is_worth_purging(segment, horizon)
            };
            let purges = (0..segments.len()).filter(|&at| needs_purge(&segments[at])).map(|at| at..at + 1);
            // What finds no memory is left for a later tick.
            let mut lease = self.memory.lease(Part::Merges);
            let fits = |run: &Range<usize>| lease.try_grow_to(rewrite_bytes(&segments[run.clone()])).is_ok();
            let Some(picked) = pick(&segments).into_iter().chain(purges).find(fits) else { break };
            match self.rewrite(&segments[picked], &[]) {
                // The damage has been reported, and the segment will not be picked again.
                Err(error) if error.is_damage() => {}
                result => result?,
            }
        }
        self.remove_empty_segments()
    }

    /// Replaces neighbouring segments with one that takes the number of the newest. Expired series and those in
    /// `removed_ids` are dropped.
    pub(super) fn rewrite(&self, inputs: &[Arc<Segment>], removed_ids: &[SeriesId]) -> Result<()> {
        let Some((newest, older)) = inputs.split_last() else { return Ok(()) };
        let merged = merge::combine(inputs, self.begin_purge(inputs), removed_ids)?;
        let expired = self.count_expired(&merged.dropped, inputs);
        let total_expired = self.state.read().counters.expired.saturating_add(expired);
        let counters = inputs.iter().map(|input| input.summary.counters);
        let counters =
            counters.fold(SeriesCounters { expired: total_expired, ..SeriesCounters::default() }, SeriesCounters::max);
        let bytes = segment::encode(&merged.sets, &merged.entries, counters);
        drop(merged);
        self.save_manifest()?;
        let output = Arc::new(Segment::create(&self.folder, newest.number, &bytes, self.clock.now_ms())?);
        {
            let mut state = self.state.write();
            let swap =
                |segment: &Arc<Segment>| if segment.number == output.number { output.clone() } else { segment.clone() };
            state.segments = state.segments.iter().map(swap).collect();
            state.counters.expired = total_expired;
        }
        metrics::counter!("promtier_series_expired_total").increment(expired);
        self.remove_segments(older)
    }

    /// Returns the hour before which these segments' entries may be dropped. From here on, a write to such a series
    /// logs its entry again.
    fn begin_purge(&self, inputs: &[Arc<Segment>]) -> Hour {
        let horizon = self.horizon.load(Ordering::SeqCst);
        if inputs.iter().all(|input| input.summary.earliest_end >= horizon) {
            return Hour::MIN;
        }
        let mut cache = self.cache.write();
        let horizon = self.horizon.load(Ordering::SeqCst);
        cache.invalidate_before(horizon);
        let mut state = self.state.write();
        state.purged_before = state.purged_before.max(horizon);
        horizon
    }

    /// How many of the dropped series have no entry outside `inputs`.
    fn count_expired(&self, dropped: &[merge::DroppedSeries], inputs: &[Arc<Segment>]) -> u64 {
        let mut expired = 0;
        for dropped in dropped.chunks(SERIES_PER_LOCK) {
            let state = self.state.read();
            let is_other = |segment: &&Arc<Segment>| inputs.iter().all(|input| input.number != segment.number);
            let others = Vec::from_iter(state.segments.iter().filter(is_other));
            let has_other_entry = |&&merge::DroppedSeries { key, id }: &&merge::DroppedSeries| {
                state.memtables().any(|memtable| memtable.candidates(key).any(|entry| entry.id == id))
                    || others.iter().any(|segment| segment.has_id(key, id))
            };
            expired += (dropped.len() - dropped.iter().filter(has_other_entry).count()) as u64;
        }
        expired
    }

    /// Removes empty segments, except the newest segment and the one with the latest count of expired series: those two
    /// persist the counters.
    fn remove_empty_segments(&self) -> Result<()> {
        let segments = self.state.read().segments.clone();
        let Some((_, older)) = segments.split_last() else { return Ok(()) };
        let keeper = segments.iter().max_by_key(|segment| segment.summary.counters.expired).map(|keeper| keeper.number);
        let is_useless = |segment: &&Arc<Segment>| {
            segment.summary.series == 0 && !segment.is_damaged() && Some(segment.number) != keeper
        };
        self.remove_segments(&Vec::from_iter(older.iter().filter(is_useless).cloned()))
    }

    /// Removes segments and their files. The segments stay in use until the removal is durable, so that labels on disk
    /// are never given a second id.
    fn remove_segments(&self, segments: &[Arc<Segment>]) -> Result<()> {
        if segments.is_empty() {
            return Ok(());
        }
        segments.iter().for_each(|segment| segment.is_retired.store(true, Ordering::SeqCst));
        self.save_manifest()?;
        segments.iter().try_for_each(|segment| self.folder.remove(&segment::file_name(segment.number)))?;
        self.folder.sync()?;
        let mut state = self.state.write();
        let stays = |segment: &&Arc<Segment>| segments.iter().all(|removed| removed.number != segment.number);
        state.segments = state.segments.iter().filter(stays).cloned().collect();
        Ok(())
    }
}
