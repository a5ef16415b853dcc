//! Moving dirty pages to disk and into the rollups.
//!
//! The order is: the log, the raw tier, the rollup tiers from fine to coarse, and only then memory. So after a crash or
//! an error no tier is ahead of a finer one, and all that any of them gained will be folded in again.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use parking_lot::Mutex;

use super::memory::{HotPage, Release, Stragglers, Task};
use super::packing::{self, Outbox};
use super::page::{Page, PageMaker};
use super::stored::Stored;
use super::{Engine, rollup};
use crate::model::{Bucket, Placement, Samples, TimeRange};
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

/// What the flush of one series comes to.
struct Outcome {
    task: Task,
    placement: Placement,
    stragglers: Option<Stragglers>,
    /// By tier.
    pages: Vec<Vec<Page>>,
    /// By rollup tier.
    hot_rollups: Vec<Option<Page>>,
    presumed_resends: u64,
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
            // Each batch is stored while the next is worked out. A series is in only one of them.
            let mut waiting = None;
            let mut advance = |batch: &[Task], workers| -> Result<()> {
                let (started, last) = (Instant::now(), waiting.take());
                let store_last = || last.map_or(Ok(()), |(outcomes, started)| self.store(outcomes, started, sync_log));
                waiting = Some((self.prepare_all(batch, workers, setback, store_last)?, started))
                    .filter(|_| !batch.is_empty());
                Ok(())
            };
            let (mut batch, mut batch_pages, mut batch_bytes) = (Vec::new(), 0, 0);
            for task in &mut tasks {
                let pages = task.pages.min(PAGES_PER_SERIES);
                batch.push(Task { pages, ..*task });
                task.pages -= pages;
                batch_pages += pages.max(1) as usize;
                batch_bytes += task.size_bytes as usize;
                if batch_pages >= PAGES_PER_BATCH || batch_bytes >= BYTES_PER_BATCH {
                    advance(&batch, workers)?;
                    (batch, batch_pages, batch_bytes) = (Vec::new(), 0, 0);
                }
            }
            advance(&batch, workers.min(batch_pages / MIN_PAGES_PER_WORKER))?;
            advance(&[], 1)?;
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

    fn store(&self, mut outcomes: Vec<Outcome>, started: Instant, sync_log: &dyn Fn() -> Result<()>) -> Result<()> {
        sync_log()?;
        for (number, tier) in self.tiers.iter().enumerate() {
            let mut outbox = Outbox::default();
            for outcome in &mut outcomes {
                outbox.add(outcome.task.series, outcome.placement, std::mem::take(&mut outcome.pages[number]));
            }
            tier.append(&outbox.into_sorted(), self.clock.now_ms())?;
        }
        let presumed_resends = outcomes.iter().map(|outcome| outcome.presumed_resends).sum();
        for Outcome { task, stragglers, hot_rollups, .. } in outcomes {
            self.memory.flushed(task.series, task.pages as usize, stragglers, hot_rollups);
        }
        metrics::counter!("promtier_rollup_presumed_resends_total").increment(presumed_resends);
        metrics::histogram!("promtier_flush_duration_seconds").record(started.elapsed());
        Ok(())
    }

    /// Works out a batch on up to `workers` threads. This one joins in after it has run `first`.
    fn prepare_all(
        &self,
        tasks: &[Task],
        workers: usize,
        setback: &Setback,
        first: impl FnOnce() -> Result<()>,
    ) -> Result<Vec<Outcome>> {
        let shares = Mutex::new(tasks.chunks(1 + tasks.len() / (SHARES_PER_WORKER * workers.max(1))));
        let prepare = || {
            let (mut maker, mut samples) = (PageMaker::default(), Samples::default());
            let prepare = |&task| setback.excuse(self.prepare(task, &mut maker, &mut samples)).transpose();
            std::iter::from_fn(|| shares.lock().next()).flatten().filter_map(prepare).collect::<Result<Vec<_>>>()
        };
        std::thread::scope(|scope| {
            // Without a thread, the others do its work.
            let spawn = |_| std::thread::Builder::new().name("flush".into()).spawn_scoped(scope, prepare).ok();
            let threads = Vec::from_iter((1..workers).filter_map(spawn));
            let mut outcomes = first().and_then(|()| prepare())?;
            for thread in threads {
                outcomes.extend(thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?);
            }
            Ok(outcomes)
        })
    }

    /// Works out a series' flush, and stores nothing.
    fn prepare(&self, task: Task, maker: &mut PageMaker, samples: &mut Samples) -> Result<Outcome> {
        samples.clear();
        let (mut stored, dirty, next, placement, draining) = self.memory.begin_flush(task.series, |head| {
            let dirty = head.dirty()[..task.pages as usize].to_vec();
            let next = head.stragglers(dirty.len(), self.dedup);
            (Stored::new(self, task.series, Some(head)), dirty, next, head.placement, head.draining)
        });
        dirty.iter().for_each(|page| page.decode(samples));
        let stragglers = next.map(|(stragglers, page)| {
            stragglers.decode(&page, samples);
            stragglers
        });
        samples.settle();
        self.flushed_from_ms.fetch_min(samples.times.first().copied().unwrap_or(i64::MAX), Relaxed);
        self.dedup.thin(samples);
        let folded = rollup::fold(&mut stored, samples, 1..=self.steps.len())?;
        samples.remove(&folded.redundant);
        let mut ends_ms = Vec::from_iter(dirty.iter().map(HotPage::range).map(|range| self.dedup.widen(range).end_ms));
        ends_ms.sort_unstable();
        let mut pages = vec![packing::raw_pages(samples, &ends_ms, maker)];
        pages[0].extend(folded.displaced.iter().copied().map(Page::tombstone));

        let mut hot_rollups = Vec::with_capacity(if draining { 0 } else { self.steps.len() });
        for ((tier, &step), changed) in (1..).zip(&self.steps).zip(&folded.buckets) {
            let mut buckets = stored.hot_buckets(tier);
            Bucket::overlay(&mut buckets, changed, step);
            let cut = if draining { packing::last_rollup_pages } else { packing::rollup_pages };
            let mut tier_pages = cut(&buckets, step, placement, maker);
            if !draining {
                hot_rollups.push(tier_pages.pop());
            }
            pages.push(tier_pages);
        }
        Ok(Outcome { task, placement, stragglers, pages, hot_rollups, presumed_resends: folded.presumed_resends })
    }
}
