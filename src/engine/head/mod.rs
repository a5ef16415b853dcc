//! The hot and dirty pages of all active series.
//!
//! Heads are spread over a few shards. A write takes each shard's lock once, in order, and before it releases the
//! previous one. So writes run in parallel but never overtake each other, and they reach memory in the order in which
//! they entered the WAL. Replay therefore ends in the state that readers saw.
//!
//! Writers only add. Heads are changed in other ways, and removed, by one maintenance thread at a time.

mod blocks;
mod flatness;
mod frozen;
mod histogram_log;
mod hot_page;
mod hot_rollups;
mod image;
mod pace;
mod series;
mod shard;
mod shared_bytes;
mod stragglers;
mod stretches;

use std::sync::atomic::{AtomicI64, AtomicUsize, Ordering::Relaxed};

pub use hot_page::HotPage;
pub use hot_rollups::HotRollups;
pub use series::{Head, SWEEP_INTERVAL_MS, cut_phase};
use shard::Shard;
pub use shard::Usage;
pub use stragglers::Stragglers;

use super::dedup::Dedup;
use super::format::page::Page;
use crate::model::{Placement, Plateau, SampleRun, SeriesId, Step, TimeRange};
use crate::sync::{Mutex, MutexGuard, rank};

/// The number of shards, each with its own lock. More shards let more writers overlap, but every write locks them all.
const SHARDS: usize = 4;
/// This many neighbouring ids share a shard, so that a scrape walks through memory in order.
const SHARD_STRIPE: u64 = 64;
/// How many heads a pass over all of them visits before it lets writers through.
const SLOTS_PER_LOCK: usize = 1024;
/// A shard is packed when this fraction of its bytes has been replaced.
const PACK_AT_FRACTION: usize = 64;

fn shard_of(series: SeriesId) -> usize {
    (series.0 / SHARD_STRIPE) as usize % SHARDS
}

/// The heads of all active series.
pub struct Heads {
    shards: [Mutex<Shard, rank::HeadShard>; SHARDS],
    /// Totals over the shards, which can be read without their locks.
    backlog: AtomicUsize,
    series: AtomicUsize,
    oldest_ms: AtomicI64,
    newest_ms: AtomicI64,
}

/// How much of a series a flush is to write.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FlushScope {
    Nothing,
    /// The series' raw samples go to disk.
    Samples,
    /// The rollup pages go to disk too, and the series leaves memory.
    Everything,
}

/// A series that waits for a flush.
#[derive(Clone, Copy)]
pub struct FlushTask {
    pub series: SeriesId,
    pub placement: Placement,
    /// How many of its oldest pages are to be flushed.
    pub pages: u32,
    /// The memory that the series' pages take.
    pub size_bytes: u32,
}

impl Heads {
    pub fn new(dedup: Dedup) -> Self {
        Self {
            shards: std::array::from_fn(|_| Mutex::new(Shard::new(dedup))),
            backlog: 0.into(),
            series: 0.into(),
            oldest_ms: i64::MAX.into(),
            newest_ms: i64::MIN.into(),
        }
    }

    /// Sets the deduplication by which the ends of hot pages are planned.
    pub fn set_dedup(&self, dedup: Dedup) {
        self.shards.iter().for_each(|shard| shard.lock().dedup = dedup);
    }

    /// Adds samples to their hot pages. `log` runs first, under the first shard's lock, so that the WAL gets the writes
    /// in the same order as the heads.
    pub fn append<T>(&self, runs: &[SampleRun<'_>], log: impl FnOnce() -> T) -> T {
        let mut by_shard: [Vec<&[SampleRun<'_>]>; SHARDS] = Default::default();
        for stretch in runs.chunk_by(|a, b| shard_of(a.series) == shard_of(b.series)) {
            by_shard[shard_of(stretch[0].series)].push(stretch);
        }
        let mut range = TimeRange::EMPTY;
        let mut shard = self.shards[0].lock();
        let logged = log();
        for (number, stretches) in by_shard.iter().enumerate() {
            if number > 0 {
                shard = self.shards[number].lock();
            }
            self.with_accounting(&mut shard, |shard| {
                stretches.iter().for_each(|runs| range = range.hull(shard.append(runs)))
            });
        }
        self.note_seen(range);
        logged
    }

    /// Changes a shard, and updates the totals `backlog` and `series` to match.
    fn with_accounting(&self, shard: &mut Shard, change: impl FnOnce(&mut Shard)) {
        let before = shard.usage();
        change(shard);
        let after = shard.usage();
        for (total, before, after) in
            [(&self.backlog, before.backlog(), after.backlog()), (&self.series, before.series, after.series)]
        {
            if before != after {
                total.fetch_add(after.wrapping_sub(before), Relaxed);
            }
        }
    }

    pub fn backlog(&self) -> usize {
        self.backlog.load(Relaxed)
    }

    pub fn series(&self) -> usize {
        self.series.load(Relaxed)
    }

    /// From the oldest sample that has been in memory to the newest.
    pub fn seen(&self) -> TimeRange {
        TimeRange::new(self.oldest_ms.load(Relaxed), self.newest_ms.load(Relaxed))
    }

    pub fn note_seen(&self, range: TimeRange) {
        self.oldest_ms.fetch_min(range.start_ms, Relaxed);
        self.newest_ms.fetch_max(range.end_ms, Relaxed);
    }

    pub fn usage(&self) -> Usage {
        let mut total = Usage::default();
        self.shards.iter().for_each(|shard| total += shard.lock().usage());
        total
    }

    /// Runs a closure on a series' head, if there is one. No flush of the series can finish meanwhile.
    pub fn with_head<T>(&self, series: SeriesId, inspect: impl FnOnce(Option<&Head>) -> T) -> T {
        let shard = self.shards[shard_of(series)].lock();
        inspect(shard.slot(series).map(|slot| &shard.heads()[slot]))
    }

    /// The [`Head::plateau`] of each series.
    pub fn plateaus(&self, all: &[SeriesId], range: TimeRange) -> Vec<Option<Plateau>> {
        let mut found = vec![None; all.len()];
        for (number, shard) in self.shards.iter().enumerate() {
            let own = || all.iter().copied().enumerate().filter(|&(_, series)| shard_of(series) == number);
            if own().next().is_some() {
                let mut shard = shard.lock();
                own().for_each(|(_, series)| shard.prefetch(series));
                own().for_each(|(nth, series)| found[nth] = shard.plateau(series, range));
            }
        }
        found
    }

    /// Calls `visit` for every slot, and `pause` without a lock after each `SLOTS_PER_LOCK` slots. The pass sees every
    /// write that entered the WAL before the call.
    ///
    /// The shards take turns, so that a shard's growth leaves the other shards' records where they are in a checkpoint.
    fn each_slot<S, E>(
        &self,
        state: &mut S,
        mut visit: impl FnMut(&mut S, &mut Shard, usize),
        mut pause: impl FnMut(&mut S) -> Result<(), E>,
    ) -> Result<(), E> {
        let lens = self.shards.each_ref().map(|shard| shard.lock().heads().len());
        for start in (0..lens.into_iter().fold(0, usize::max)).step_by(SLOTS_PER_LOCK) {
            for (shard, len) in self.shards.iter().zip(lens).filter(|&(_, len)| start < len) {
                let mut shard = shard.lock();
                let slots = start..len.min(start + SLOTS_PER_LOCK);
                self.with_accounting(&mut shard, |shard| slots.for_each(|slot| visit(state, shard, slot)));
                MutexGuard::unlock_fair(shard);
                pause(state)?;
            }
        }
        Ok(())
    }

    fn for_each_slot(&self, mut visit: impl FnMut(&mut Shard, usize)) {
        let Ok(()) =
            self.each_slot(&mut (), |(), shard, slot| visit(shard, slot), |()| Ok::<_, std::convert::Infallible>(()));
    }

    /// Visits every head, and lets writers through in between.
    pub fn for_each(&self, mut visit: impl FnMut(&Head)) {
        self.for_each_slot(|shard, slot| visit(&shard.heads()[slot]));
    }

    /// From the oldest sample in memory to the newest, and the highest id there.
    pub fn bounds(&self) -> (TimeRange, Option<SeriesId>) {
        let mut range = TimeRange::EMPTY;
        let mut highest = None;
        self.for_each_slot(|shard, slot| {
            let head = &shard.heads()[slot];
            range = range.hull(head.range());
            highest = highest.max(Some(head.series));
        });
        (range, highest)
    }

    /// The time of the oldest sample in a hot or dirty raw page, or `i64::MAX`.
    pub fn oldest_raw_ms(&self) -> i64 {
        let mut range = TimeRange::EMPTY;
        self.for_each_slot(|shard, slot| {
            range = shard.heads()[slot].raw_pages().map(HotPage::range).fold(range, TimeRange::hull);
        });
        if range.is_empty() { i64::MAX } else { range.start_ms }
    }

    /// Queues each series for a flush, to the scope that `choose` returns.
    pub fn queue_for_flush(&self, choose: impl Fn(&Head) -> FlushScope) {
        self.for_each_slot(|shard, slot| queue(shard, slot, choose(&shard.heads()[slot])));
    }

    /// Queues each series that has gone silent for a complete flush. To be called every `SWEEP_INTERVAL_MS`.
    pub fn queue_idle(&self) {
        self.for_each_slot(|shard, slot| {
            if shard.note_sweep(slot) {
                queue(shard, slot, FlushScope::Everything);
            }
        });
    }

    /// Frees the memory that replaced blocks and rollup pages have left unused, where enough have been replaced.
    /// `with_logs` also empties the logs' buffers, which the next appends have to allocate again.
    pub fn pack_if_due(&self, with_logs: bool) {
        for shard in &self.shards {
            let len = {
                let mut shard = shard.lock();
                if !with_logs && shard.replaced_bytes <= shard.usage().hot_bytes / PACK_AT_FRACTION {
                    continue;
                }
                shard.replaced_bytes = 0;
                shard.heads().len()
            };
            for start in (0..len).step_by(SLOTS_PER_LOCK) {
                let mut shard = shard.lock();
                let slots = start..len.min(start + SLOTS_PER_LOCK);
                if with_logs {
                    shard.freeze_logs(slots.clone());
                }
                shard.pack(slots);
                MutexGuard::unlock_fair(shard);
            }
        }
    }

    /// The series that wait for a flush, by job and target.
    pub fn queued(&self) -> Vec<FlushTask> {
        let mut tasks = Vec::with_capacity(self.shards.iter().map(|shard| shard.lock().max_queued()).sum());
        for shard in &self.shards {
            tasks.extend(shard.lock().queued().map(|head| FlushTask {
                series: head.series,
                placement: head.placement,
                pages: head.dirty().len() as u32 + u32::from(head.awaits_cut),
                size_bytes: head.page_bytes().try_into().unwrap_or(u32::MAX),
            }));
        }
        tasks.sort_unstable_by_key(|task| (task.placement.target, task.placement.family, task.series));
        tasks
    }

    /// Begins the flush of a queued series: makes any pending cut, and runs a closure on the head.
    pub fn begin_flush<T>(&self, series: SeriesId, inspect: impl FnOnce(&Head) -> T) -> T {
        let mut shard = self.shards[shard_of(series)].lock();
        let slot = shard.slot(series).expect("only a flush removes a head");
        if shard.heads()[slot].awaits_cut {
            self.with_accounting(&mut shard, |shard| shard.change(slot, Head::cut));
        }
        inspect(&shard.heads()[slot])
    }

    /// Ends a series' flush, once its oldest `dirty_pages` and their stragglers are on disk. `rollups` become its hot
    /// rollup pages.
    pub fn flushed(
        &self,
        series: SeriesId,
        dirty_pages: usize,
        stragglers: Option<Stragglers>,
        steps: &[Step],
        rollups: &[Option<Page>],
    ) {
        let rollups = HotRollups::new(steps, rollups);
        self.with_accounting(&mut self.shards[shard_of(series)].lock(), |shard| {
            let Some(slot) = shard.slot(series) else { return };
            shard.replaced_bytes += shard.heads()[slot].page_bytes() + rollups.size();
            shard.change(slot, |head| {
                head.remove_flushed(dirty_pages, stragglers);
                head.draining &= !(head.dirty().is_empty() && rollups.is_empty());
                head.rollups = rollups;
                head.queued &= head.draining || !head.dirty().is_empty();
            });
            let head = &shard.heads()[slot];
            if head.hot.is_empty() && head.dirty().is_empty() && head.rollups.is_empty() {
                shard.remove(slot);
            }
        });
    }
}

fn queue(shard: &mut Shard, slot: usize, scope: FlushScope) {
    if scope != FlushScope::Nothing {
        shard.change(slot, |head| match scope {
            FlushScope::Everything => {
                head.draining = true;
                head.awaits_cut = !head.hot.is_empty();
            }
            _ => head.cut(),
        });
    }
}
