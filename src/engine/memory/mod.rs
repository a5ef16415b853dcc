//! The hot and dirty pages of all active series.
//!
//! Heads are spread over a few locks, and a write takes each once, in order, and each before it lets go of the last.
//! So writes run side by side like cars on one lane: none overtakes another, and they reach memory in the order in
//! which they entered the log. Replay therefore ends in the state that readers saw.
//!
//! Writers only add. Heads are changed in other ways, and removed, by one maintenance thread at a time.

mod census;
mod head;
mod histogram_log;
mod hot_page;
mod image;
mod pace;
mod prefetch;
mod shard;
mod stragglers;

use std::sync::atomic::{AtomicI64, AtomicUsize, Ordering::Relaxed};

use parking_lot::{Mutex, MutexGuard};

pub use head::{Head, Rest, SWEEP_INTERVAL_MS, cut_phase};
pub use hot_page::HotPage;
use shard::Shard;
pub use shard::Usage;
pub use stragglers::Stragglers;

use super::dedup::Dedup;
use super::page::Page;
use crate::model::{Placement, Run, SeriesId, TimeRange};

/// Enough for the writers of several cores to overlap; every write pays for each.
const SHARDS: usize = 4;
/// Neighbouring ids share a shard, so that a scrape walks through memory in order.
const SHARD_STRIPE: u64 = 64;
/// How many heads a pass over all of them visits before it lets writers through.
const SLOTS_PER_LOCK: usize = 1024;

fn shard_of(series: SeriesId) -> usize {
    (series.0 / SHARD_STRIPE) as usize % SHARDS
}

pub struct Memory {
    shards: [Mutex<Shard>; SHARDS],
    /// Copies of what the shards know, for those who must not wait for their locks.
    backlog: AtomicUsize,
    series: AtomicUsize,
    oldest_ms: AtomicI64,
    newest_ms: AtomicI64,
}

/// How far a flush is to take a series.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Release {
    Nothing,
    /// Its raw samples go to disk.
    Samples,
    /// Its rollups go too, and it leaves memory.
    Everything,
}

/// A series that waits for a flush.
#[derive(Clone, Copy)]
pub struct Task {
    pub series: SeriesId,
    pub placement: Placement,
    /// How many of its oldest pages are to be flushed.
    pub pages: u32,
    /// What it takes in memory.
    pub size_bytes: u32,
}

impl Memory {
    pub fn new(dedup: Dedup) -> Self {
        Self {
            shards: std::array::from_fn(|_| Mutex::new(Shard::new(dedup))),
            backlog: 0.into(),
            series: 0.into(),
            oldest_ms: i64::MAX.into(),
            newest_ms: i64::MIN.into(),
        }
    }

    /// Adds samples to their hot pages. `log` runs first, at the write's place in the order of all writes.
    pub fn append<T>(&self, runs: &[Run<'_>], log: impl FnOnce() -> T) -> T {
        let mut by_shard: [Vec<&[Run<'_>]>; SHARDS] = Default::default();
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
            self.accounted(&mut shard, |shard| {
                stretches.iter().for_each(|runs| range = range.hull(shard.append(runs)))
            });
        }
        self.note_seen(range);
        logged
    }

    fn accounted(&self, shard: &mut Shard, change: impl FnOnce(&mut Shard)) {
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

    fn note_seen(&self, range: TimeRange) {
        self.oldest_ms.fetch_min(range.start_ms, Relaxed);
        self.newest_ms.fetch_max(range.end_ms, Relaxed);
    }

    pub fn usage(&self) -> Usage {
        let mut total = Usage::default();
        self.shards.iter().for_each(|shard| total += shard.lock().usage());
        total
    }

    /// Looks at a series' head, if it has one, while no flush of it can finish.
    pub fn with_head<T>(&self, series: SeriesId, look: impl FnOnce(Option<&Head>) -> T) -> T {
        let shard = self.shards[shard_of(series)].lock();
        look(shard.slot(series).map(|slot| &shard.heads()[slot]))
    }

    /// Calls `visit` for every slot, and `pause` between turns, without a lock. It meets all that was logged before.
    fn each_slot<S, E>(
        &self,
        state: &mut S,
        mut visit: impl FnMut(&mut S, &mut Shard, usize),
        mut pause: impl FnMut(&mut S) -> Result<(), E>,
    ) -> Result<(), E> {
        for shard in &self.shards {
            let len = shard.lock().heads().len();
            for start in (0..len).step_by(SLOTS_PER_LOCK) {
                let mut shard = shard.lock();
                let slots = start..len.min(start + SLOTS_PER_LOCK);
                self.accounted(&mut shard, |shard| slots.for_each(|slot| visit(state, shard, slot)));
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

    /// From the oldest sample in memory to the newest, and the highest id there.
    pub fn extent(&self) -> (TimeRange, Option<SeriesId>) {
        let (mut range, mut highest) = (TimeRange::EMPTY, None);
        self.for_each_slot(|shard, slot| {
            let head = &shard.heads()[slot];
            (range, highest) = (range.hull(head.range()), highest.max(Some(head.series)));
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

    /// Queues for a flush what `choose` asks of each series.
    pub fn release(&self, choose: impl Fn(&Head) -> Release) {
        self.for_each_slot(|shard, slot| release(shard, slot, choose(&shard.heads()[slot])));
    }

    /// Queues for a flush all of each series that has stopped. To be called every `SWEEP_INTERVAL_MS`.
    pub fn release_idle(&self) {
        self.for_each_slot(|shard, slot| {
            if shard.note_sweep(slot) {
                release(shard, slot, Release::Everything);
            }
        });
    }

    /// The series that wait for a flush, by job and target.
    pub fn queued(&self) -> Vec<Task> {
        let mut tasks = Vec::with_capacity(self.shards.iter().map(|shard| shard.lock().most_queued()).sum());
        for shard in &self.shards {
            tasks.extend(shard.lock().queued().map(|head| Task {
                series: head.series,
                placement: head.placement,
                pages: head.dirty().len() as u32 + u32::from(head.awaits_cut),
                size_bytes: head.page_bytes().try_into().unwrap_or(u32::MAX),
            }));
        }
        tasks.sort_unstable_by_key(|task| (task.placement.target, task.placement.family, task.series));
        tasks
    }

    /// Begins the flush of a queued series: makes the cut that it awaits, and looks at its head.
    pub fn begin_flush<T>(&self, series: SeriesId, look: impl FnOnce(&Head) -> T) -> T {
        let mut shard = self.shards[shard_of(series)].lock();
        let slot = shard.slot(series).expect("only a flush removes a head");
        if shard.heads()[slot].awaits_cut {
            self.accounted(&mut shard, |shard| shard.change(slot, Head::cut));
        }
        look(&shard.heads()[slot])
    }

    /// Ends a series' flush: its oldest `dirty_pages` and their stragglers are on disk, and these are its hot rollup
    /// pages now.
    pub fn flushed(
        &self,
        series: SeriesId,
        dirty_pages: usize,
        stragglers: Option<Stragglers>,
        rollups: Vec<Option<Page>>,
    ) {
        self.accounted(&mut self.shards[shard_of(series)].lock(), |shard| {
            let Some(slot) = shard.slot(series) else { return };
            shard.change(slot, |head| {
                let mut dirty = head.rest.take().map(|rest| rest.dirty).unwrap_or_default();
                let mut dirty = dirty.split_off(dirty_pages);
                if let Some(stragglers) = stragglers {
                    stragglers.remove_from(dirty.first_mut().unwrap_or(&mut head.hot));
                    dirty.retain(|page| !page.is_empty());
                }
                if !dirty.is_empty() || rollups.iter().any(Option::is_some) {
                    head.rest = Some(Box::new(Rest { dirty, rollups }));
                }
                head.draining &= head.rest.is_some();
                head.queued &= head.draining || !head.dirty().is_empty();
            });
            let head = &shard.heads()[slot];
            if head.hot.is_empty() && head.rest.is_none() {
                shard.remove(slot);
            }
        });
    }
}

fn release(shard: &mut Shard, slot: usize, release: Release) {
    if release != Release::Nothing {
        shard.change(slot, |head| match release {
            Release::Everything => (head.draining, head.awaits_cut) = (true, !head.hot.is_empty()),
            _ => head.cut(),
        });
    }
}
