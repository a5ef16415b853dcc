//! Moving dirty pages to disk and into the rollups.
//!
//! The order is: the log, the raw tier, the rollup tiers from fine to coarse, and only then memory. So after a crash or
//! an error no tier is ahead of a finer one, and all that any of them gained will be folded in again.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use parking_lot::Mutex;

use super::files::View;
use super::memory::{HotPage, Release, Stragglers, Task};
use super::packing::{self, Outbox};
use super::page::{Page, PageMaker};
use super::stored::Stored;
use super::{Engine, rollup};
use crate::model::{Bucket, Samples, TimeRange};
use crate::system::{Result, StorageError};

/// How many dirty pages are written with one sync of each file: a few megabytes of output, held in memory meanwhile.
const PAGES_PER_BATCH: usize = 8192;
/// Pages of histograms are many times larger, so a batch also ends when its series take this much in memory.
const BYTES_PER_BATCH: usize = 64 << 20;
/// How many pages of one series are decoded together: at most 4 MiB of floats, or about 16 MiB of histograms.
const PAGES_PER_SERIES: u32 = 64;
/// Fewer pages than this are not worth another thread.
const MIN_PAGES_PER_WORKER: usize = 256;
/// Workers take neighbouring series, as those share their time columns, and so many shares each that they end together.
const SHARES_PER_WORKER: usize = 16;

/// What the flush of one series leaves in memory.
struct Outcome {
    task: Task,
    stragglers: Option<Stragglers>,
    /// By rollup tier.
    hot_rollups: Vec<Option<Page>>,
}

/// A batch, or a worker's part of one, that is ready to be stored.
struct Prepared {
    outcomes: Vec<Outcome>,
    /// By tier.
    outboxes: Vec<Outbox>,
    presumed_resends: u64,
    oldest_ms: i64,
}

impl Prepared {
    fn new(tiers: usize, series: usize) -> Self {
        let outboxes = Vec::from_iter((0..tiers).map(|_| Outbox::with_capacity(series)));
        Self { outcomes: Vec::with_capacity(series), outboxes, presumed_resends: 0, oldest_ms: i64::MAX }
    }

    fn absorb(&mut self, other: Self) {
        self.outcomes.extend(other.outcomes);
        self.outboxes.iter_mut().zip(other.outboxes).for_each(|(own, other)| own.absorb(other));
        self.presumed_resends += other.presumed_resends;
        self.oldest_ms = self.oldest_ms.min(other.oldest_ms);
    }
}

/// What a thread keeps from one series to the next.
struct Worker<'a> {
    stored: Stored<'a>,
    maker: PageMaker,
    samples: Samples,
    dirty: Vec<HotPage>,
    ends_ms: Vec<i64>,
    done: Prepared,
}

/// The first failure of the cold store during a flush.
#[derive(Default)]
struct Setback(OnceLock<StorageError>);

impl Setback {
    /// `None` if the cold store has failed.
    fn excuse<T>(&self, result: Result<T>) -> Result<Option<T>> {
        match result {
            Err(error) if error.is_cold() => {
                self.0.get_or_init(|| error);
                Ok(None)
            }
            result => result.map(Some),
        }
    }
}

impl Engine {
    /// Queues every series to be flushed whole.
    pub fn release_all(&self) {
        self.memory.release(|_| Release::Everything);
    }

    /// Queues the series that have stopped to be flushed whole. To be called every `SWEEP_INTERVAL_MS`.
    pub fn release_idle(&self) {
        self.memory.release_idle();
    }

    /// Queues the hot pages that may have a sample for a bucket which overlaps `range`.
    pub(super) fn release_overlapping(&self, range: TimeRange) {
        let range = rollup::widest_step(&self.steps).widen(range);
        self.memory.release(|head| if head.hot.range().overlaps(range) { Release::Samples } else { Release::Nothing });
    }

    /// Flushes all that is queued now, on up to `workers` threads. `sync_log` must make every sample durable that has
    /// been appended: a sample that reached a datafile but not the log might never reach the rollups.
    ///
    /// A series that needs the cold store while that fails stays queued. The others are flushed before that is reported.
    pub fn flush(&self, workers: usize, sync_log: &dyn Fn() -> Result<()>) -> Result<()> {
        let setback = &Setback::default();
        let is_deleting = setback.excuse(self.finish_deletion())?.is_none();
        let mut tasks = self.memory.queued();
        tasks.retain(|task| !(is_deleting && self.is_deleting(task.series)));
        while !tasks.is_empty() {
            // A series is in only one batch of a pass, and nothing else adds or removes pages meanwhile. So the views from
            // before the pass show all of its pages, and spare it a search of those that the pass adds.
            let (views, mut waiting) = (self.views(), None);
            for batch in batches(&mut tasks) {
                let pages: usize = batch.iter().map(|task| task.pages.max(1) as usize).sum();
                let bytes: usize = batch.iter().map(|task| task.size_bytes as usize).sum();
                let workers =
                    if bytes >= BYTES_PER_BATCH { workers } else { workers.min(pages / MIN_PAGES_PER_WORKER) };
                // Each batch is stored while the next is worked out.
                let (started, last) = (Instant::now(), waiting.take());
                let store_last = || last.map_or(Ok(()), |(batch, started)| self.store(batch, started, sync_log));
                waiting = Some((self.prepare_all(&batch, &views, workers, setback, store_last)?, started));
            }
            waiting.map_or(Ok(()), |(batch, started)| self.store(batch, started, sync_log))?;
            tasks.retain(|task| task.pages > 0);
            // A page that held only stragglers has gone with those before it.
            tasks.retain_mut(|task| {
                let left = self.memory.with_head(task.series, |head| head.map_or(0, |head| head.dirty().len()));
                task.pages = task.pages.min(left as u32);
                task.pages > 0
            });
        }
        setback.0.get().cloned().map_or(Ok(()), Err)
    }

    fn store(&self, batch: Prepared, started: Instant, sync_log: &dyn Fn() -> Result<()>) -> Result<()> {
        self.flushed_from_ms.fetch_min(batch.oldest_ms, Relaxed);
        sync_log()?;
        for (tier, outbox) in self.tiers.iter().zip(batch.outboxes) {
            tier.append(&outbox.into_sorted(), self.clock.now_ms())?;
        }
        for Outcome { task, stragglers, hot_rollups } in batch.outcomes {
            self.memory.flushed(task.series, task.pages as usize, stragglers, hot_rollups);
        }
        metrics::counter!("promtier_rollup_presumed_resends_total").increment(batch.presumed_resends);
        metrics::histogram!("promtier_flush_duration_seconds").record(started.elapsed());
        Ok(())
    }

    /// Works out a batch on up to `workers` threads. This one joins in after it has run `first`.
    fn prepare_all(
        &self,
        tasks: &[Task],
        views: &[Arc<View>],
        workers: usize,
        setback: &Setback,
        first: impl FnOnce() -> Result<()>,
    ) -> Result<Prepared> {
        let shares = Mutex::new(tasks.chunks(1 + tasks.len() / (SHARES_PER_WORKER * workers.max(1))));
        let prepare = |expected_series| {
            let (stored, done) = (Stored::in_views(self, views.to_vec()), Prepared::new(views.len(), expected_series));
            let (maker, samples, dirty, ends_ms) = Default::default();
            let mut worker = Worker { stored, maker, samples, dirty, ends_ms, done };
            for &task in std::iter::from_fn(|| shares.lock().next()).flatten() {
                setback.excuse(self.prepare(task, &mut worker))?;
            }
            Ok(worker.done)
        };
        std::thread::scope(|scope| {
            // Without a thread, the others do its work.
            let help = || prepare(tasks.len() / workers);
            let spawn = |_| std::thread::Builder::new().name("flush".into()).spawn_scoped(scope, help).ok();
            let threads = Vec::from_iter((1..workers).filter_map(spawn));
            let mut batch = first().and_then(|()| prepare(tasks.len()))?;
            for thread in threads {
                batch.absorb(thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?);
            }
            Ok(batch)
        })
    }

    /// Works out a series' flush, and stores nothing. After an error the worker has nothing of it.
    fn prepare(&self, task: Task, worker: &mut Worker<'_>) -> Result<()> {
        let Worker { stored, maker, samples, dirty, ends_ms, done } = worker;
        let (next, placement, draining) = self.memory.begin_flush(task.series, |head| {
            stored.turn_to(task.series, Some(head));
            head.dirty()[..task.pages as usize].clone_into(dirty);
            (head.stragglers(dirty.len(), self.dedup), head.placement, head.draining)
        });
        samples.clear();
        dirty.iter().for_each(|page| page.decode(samples));
        let stragglers = next.map(|(stragglers, page)| {
            stragglers.decode(&page, samples);
            stragglers
        });
        samples.settle();
        done.oldest_ms = done.oldest_ms.min(samples.times.first().copied().unwrap_or(i64::MAX));
        self.dedup.thin(samples);
        let folded = rollup::fold(stored, samples, 1..=self.steps.len())?;
        samples.remove(&folded.redundant);
        ends_ms.clear();
        ends_ms.extend(dirty.iter().map(|page| self.dedup.widen(page.range()).end_ms));
        ends_ms.sort_unstable();
        let mut pages = packing::raw_pages(samples, ends_ms, maker);
        pages.extend(folded.displaced.iter().copied().map(Page::tombstone));
        done.outboxes[0].add(task.series, placement, pages);

        let mut hot_rollups = Vec::with_capacity(if draining { 0 } else { self.steps.len() });
        for ((tier, &step), changed) in (1..).zip(&self.steps).zip(folded.buckets) {
            let mut buckets = stored.hot_buckets(tier);
            if buckets.is_empty() {
                buckets = changed;
            } else {
                Bucket::overlay(&mut buckets, &changed, step);
            }
            let cut = if draining { packing::last_rollup_pages } else { packing::rollup_pages };
            let mut pages = cut(&buckets, step, placement, maker);
            if !draining {
                hot_rollups.push(pages.pop());
            }
            done.outboxes[tier].add(task.series, placement, pages);
        }
        done.presumed_resends += folded.presumed_resends;
        done.outcomes.push(Outcome { task, stragglers, hot_rollups });
        Ok(())
    }
}

/// The batches of one pass over the tasks. It leaves in each task the pages that are for later passes.
fn batches(tasks: &mut [Task]) -> impl Iterator<Item = Vec<Task>> {
    let mut tasks = tasks.iter_mut();
    std::iter::from_fn(move || {
        let (mut batch, mut batch_pages, mut batch_bytes) = (Vec::new(), 0, 0);
        while batch_pages < PAGES_PER_BATCH
            && batch_bytes < BYTES_PER_BATCH
            && let Some(task) = tasks.next()
        {
            let pages = task.pages.min(PAGES_PER_SERIES);
            batch.push(Task { pages, ..*task });
            task.pages -= pages;
            batch_pages += pages.max(1) as usize;
            batch_bytes += task.size_bytes as usize;
        }
        Some(batch).filter(|batch| !batch.is_empty())
    })
}
