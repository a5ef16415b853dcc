//! The flush: moving dirty pages to disk and into the rollups.
//!
//! The order is: the WAL, the raw tier, the rollup tiers from fine to coarse, and only then memory. So after a crash or
//! an error no tier is ahead of a finer one, and every sample that reached any tier will be folded in again.

use std::borrow::Cow;
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use super::{Completion, Maintenance};
use crate::engine::dedup::Dedup;
use crate::engine::format::page::{Page, PageMaker};
use crate::engine::head::{FlushScope, FlushTask, Head, Heads, HotPage, Stragglers};
use crate::engine::packing::{self, Outbox, RollupPacker};
use crate::engine::rollup;
use crate::engine::stored::Stored;
use crate::engine::tier::{Tiers, View};
use crate::engine::virtual_buckets::{self, Omission};
use crate::io::{Result, StorageError};
use crate::model::{Bucket, PerRollup, PerTier, Samples, SeriesId, TierId, TimeRange};
use crate::runtime::WorkerPool;
use crate::sync::Mutex;

/// How many dirty pages are written with one fsync of each file: a few megabytes of output, held in memory meanwhile.
const PAGES_PER_BATCH: usize = 8192;
/// Pages of histograms are many times larger, so a batch also ends when its series take this much in memory.
const BYTES_PER_BATCH: usize = 64 << 20;
/// That size is at most the memory limit divided by this number, since a flush holds several copies of a batch.
const BATCH_SHARE: u64 = 64;
/// How many pages of one series are decoded together: at most 4 MiB of floats, or about 16 MiB of histograms.
const PAGES_PER_SERIES: u32 = 64;
/// Fewer pages than this are not worth another thread.
const MIN_PAGES_PER_WORKER: usize = 256;
/// How many shares of a batch there are for each worker: enough that the workers finish together. A share is a run of
/// neighbouring series, since those have the same time columns.
const SHARES_PER_WORKER: usize = 16;

/// What the flush of one series leaves in memory.
struct FlushedSeries {
    task: FlushTask,
    stragglers: Option<Stragglers>,
    /// By rollup tier.
    hot_rollups: Vec<Option<Page>>,
}

/// A batch, or a worker's part of one, that is ready to be stored.
struct PreparedBatch {
    series: Vec<FlushedSeries>,
    outboxes: PerTier<Outbox>,
    presumed_resends: u64,
    /// The time of the oldest sample.
    oldest_ms: Option<i64>,
}

impl PreparedBatch {
    fn new(tiers: usize, capacity: usize) -> Self {
        let outboxes = PerTier::from_iter((0..tiers).map(|_| Outbox::with_capacity(capacity)));
        Self { series: Vec::with_capacity(capacity), outboxes, presumed_resends: 0, oldest_ms: None }
    }

    fn absorb(&mut self, other: Self) {
        self.series.extend(other.series);
        self.outboxes.iter_mut().zip(other.outboxes).for_each(|(outbox, other)| outbox.absorb(other));
        self.presumed_resends += other.presumed_resends;
        self.oldest_ms = self.oldest_ms.into_iter().chain(other.oldest_ms).min();
    }
}

/// The buffers that a flush thread reuses from one series to the next, and the thread's output.
struct WorkerState<'a> {
    stored: Stored<'a>,
    maker: PageMaker,
    samples: Samples,
    dirty: Vec<HotPage>,
    ends_ms: Vec<i64>,
    done: PreparedBatch,
}

/// Computes the pages that a flush writes. Changes no file.
struct Preparer<'a> {
    tiers: &'a Tiers,
    heads: &'a Heads,
    dedup: Dedup,
    /// By tier, the time after which buckets may be left out.
    omission_starts: PerTier<Option<i64>>,
    pool: &'a WorkerPool,
    /// The first failure of the cold store. A series that meets a failure is skipped, and stays queued.
    cold_failure: OnceLock<StorageError>,
}

impl Maintenance {
    /// Queues the hot pages that may have a sample whose fold depends on the data in `range`.
    pub(super) fn queue_overlapping(&self, range: TimeRange) {
        let range = rollup::dependent_times(self.tiers.steps(), self.retention.dedup(), range);
        self.heads.queue_for_flush(|head| {
            if head.hot.range().overlaps(range) { FlushScope::Samples } else { FlushScope::Nothing }
        });
    }

    /// Whether any of these series has a hot rollup page that overlaps `range`.
    pub(super) fn have_hot_rollups<'a>(
        &self,
        series: impl IntoIterator<Item = &'a SeriesId>,
        range: TimeRange,
    ) -> bool {
        let overlaps = |head: &Head| head.rollups.ranges().any(|page| page.overlaps(range));
        series.into_iter().any(|&series| self.heads.with_head(series, |head| head.is_some_and(overlaps)))
    }

    /// Flushes all that is queued now, on up to `workers` threads. A series that needs the cold store while the cold
    /// store fails is deferred, and stays queued.
    pub(super) fn flush(&mut self, workers: usize) -> Result<Completion> {
        // Datafiles never exist without a checkpoint, so that a start can tell when the WAL has been deleted.
        if self.has_replayed || self.wal.size().checkpoint_bytes == 0 {
            self.checkpoint()?;
        }
        let flushed = self.flush_queued(workers);
        self.backpressure.notify_writers();
        flushed
    }

    fn flush_queued(&mut self, workers: usize) -> Result<Completion> {
        let deleted = self.finish_deletion()?;
        let mut tasks = self.heads.queued();
        tasks.retain(|task| !self.is_deleting(task.series));
        // The preparer has handles of its own, since batches are stored while the preparer works.
        let tiers = self.tiers.clone();
        let heads = self.heads.clone();
        let resources = self.resources.clone();
        let preparer = Preparer {
            tiers: &tiers,
            heads: &heads,
            dedup: self.retention.dedup(),
            omission_starts: self.omission_starts(),
            pool: &resources.flush_pool,
            cold_failure: OnceLock::new(),
        };
        while !tasks.is_empty() {
            // A series is in only one batch of a pass, and nothing else adds or removes pages meanwhile. So the views
            // from before the pass show all of the series' pages, and the pages that the pass adds need not be
            // searched.
            let views = tiers.views();
            let mut waiting = None;
            let max_batch_bytes = BYTES_PER_BATCH.min(resources.memory.share(BATCH_SHARE));
            for batch in batches(&mut tasks, max_batch_bytes) {
                let pages: usize = batch.iter().map(|task| task.pages.max(1) as usize).sum();
                let bytes: usize = batch.iter().map(|task| task.size_bytes as usize).sum();
                let workers =
                    if bytes >= max_batch_bytes { workers } else { workers.min(pages / MIN_PAGES_PER_WORKER) };
                // Each batch is stored while the next is worked out.
                let started = Instant::now();
                let last = waiting.take();
                let store_last = || last.map_or(Ok(()), |(batch, started)| self.store(batch, started));
                waiting = Some((preparer.prepare_all(&batch, &views, workers, store_last)?, started));
            }
            if let Some((batch, started)) = waiting {
                self.store(batch, started)?;
            }
            // A page that held only stragglers was flushed with the pages before it.
            for task in tasks.iter_mut().filter(|task| task.pages > 0) {
                let left = heads.with_head(task.series, |head| head.map_or(0, |head| head.dirty().len()));
                task.pages = task.pages.min(left as u32);
            }
            tasks.retain(|task| task.pages > 0);
        }
        Ok(deleted.and(preparer.cold_failure.into_inner().map_or(Completion::Done, Completion::Deferred)))
    }

    /// Writes a batch to the tiers, and then takes its pages out of memory.
    fn store(&mut self, batch: PreparedBatch, started: Instant) -> Result<()> {
        self.flushed_from_ms = self.flushed_from_ms.into_iter().chain(batch.oldest_ms).min();
        self.has_stored_pages = true;
        self.backpressure.notify_writers();
        // The WAL comes first, since a sample that reached a datafile but not the WAL might never reach the rollups.
        self.wal.commit_all()?;
        for (tier, outbox) in self.tiers.iter().zip(batch.outboxes) {
            tier.append(&outbox.into_sorted(), self.now_ms())?;
        }
        for FlushedSeries { task, stragglers, hot_rollups } in batch.series {
            self.heads.flushed(task.series, task.pages as usize, stragglers, self.tiers.steps(), &hot_rollups);
        }
        self.presumed_resends.record(batch.presumed_resends, self.now_ms());
        metrics::histogram!("promtier_flush_duration_seconds").record(started.elapsed());
        Ok(())
    }
}

impl Preparer<'_> {
    /// Works out a batch on up to `workers` threads. The calling thread joins in after it has run `first`.
    fn prepare_all(
        &self,
        tasks: &[FlushTask],
        views: &PerTier<Arc<View>>,
        workers: usize,
        first: impl FnOnce() -> Result<()>,
    ) -> Result<PreparedBatch> {
        let shares: Mutex<_> = Mutex::new(tasks.chunks(1 + tasks.len() / (SHARES_PER_WORKER * workers.max(1))));
        let prepare = &|expected_series| {
            let mut worker = WorkerState {
                stored: Stored::in_views(self.tiers, self.dedup, Cow::Owned(views.clone())),
                maker: PageMaker::default(),
                samples: Samples::default(),
                dirty: Vec::new(),
                ends_ms: Vec::new(),
                done: PreparedBatch::new(views.len(), expected_series),
            };
            for &task in std::iter::from_fn(|| shares.lock().next()).flatten() {
                if let Completion::Deferred(failure) = Completion::of(self.prepare(task, &mut worker))? {
                    self.cold_failure.get_or_init(|| failure);
                }
            }
            Ok(worker.done)
        };
        let helpers = self.pool.reserve(workers.saturating_sub(1));
        let mut parts = Vec::from_iter((0..helpers.count()).map(|_| None));
        let helper_tasks = parts.iter_mut().map(|part| move || *part = Some(prepare(tasks.len() / workers)));
        let mut batch = helpers.run(helper_tasks, || first().and_then(|()| prepare(tasks.len())))?;
        for part in parts.into_iter().flatten() {
            batch.absorb(part?);
        }
        Ok(batch)
    }

    /// Works out a series' flush, and stores nothing. After an error the worker has nothing of the series.
    fn prepare(&self, task: FlushTask, worker: &mut WorkerState<'_>) -> Result<()> {
        let WorkerState { stored, maker, samples, dirty, ends_ms, done } = worker;
        let dedup = stored.dedup;
        let (next, placement, draining) = self.heads.begin_flush(task.series, |head| {
            stored.switch_to(task.series, Some(head));
            head.dirty()[..task.pages as usize].clone_into(dirty);
            (head.stragglers(dirty.len(), dedup), head.placement, head.draining)
        });
        samples.clear();
        let mut decoded = Ok(());
        dirty.iter().for_each(|page| decoded = decoded.and(page.decode(samples)));
        if let Some((stragglers, page)) = &next {
            decoded = decoded.and(stragglers.decode(page, samples));
        }
        if decoded.is_err() {
            let root = self.tiers.root();
            root.reporter().report(&HotPage::damage(root), HotPage::DAMAGE_OUTCOME);
        }
        let stragglers = next.map(|(stragglers, _)| stragglers);
        samples.sort_and_dedup();
        done.oldest_ms = done.oldest_ms.into_iter().chain(samples.times.first().copied()).min();
        dedup.thin(samples);
        let steps = self.tiers.steps();
        let reach = dedup.context(samples.range());
        let mut omissions = PerRollup::default();
        for (tier, step) in steps.rollups() {
            let after_ms = self.omission_starts[tier].filter(|_| virtual_buckets::are_sparse(samples, step));
            omissions.push(after_ms.map(|after_ms| Omission::new(stored, tier, reach, after_ms)).transpose()?);
        }
        let is_omitted = |&tier: &TierId| omissions[tier].as_ref().is_some_and(|omission| omission.covers(reach));
        let finest = steps.rollup_tiers().find(|tier| !is_omitted(tier)).unwrap_or(steps.coarsest().coarser());
        let mut folded = rollup::fold(stored, samples, finest.through(steps.coarsest()))?;

        let mut hot_rollups = Vec::with_capacity(if draining { 0 } else { steps.len() });
        let mut rollup_pages = PerRollup::default();
        for (tier, step) in steps.rollups() {
            let mut changed = std::mem::take(&mut folded.buckets[tier]);
            omissions[tier].iter().for_each(|omission| omission.apply(&mut changed));
            let mut buckets = self.hot_buckets(stored, tier);
            folded.remove_emptied(tier, &mut buckets);
            if buckets.is_empty() {
                buckets = changed;
            } else {
                Bucket::overlay(&mut buckets, &changed, step);
            }
            let samples_in = &mut |range| stored.samples_to_keep(tier, range, samples);
            let mut packer = RollupPacker { step, placement, maker, samples_in };
            // No later flush would complete a hot page whose next buckets are virtual.
            let (mut pages, hot) = if draining || omissions[tier].is_some() {
                (packer.last_pages(&buckets)?, None)
            } else {
                packer.pages_and_hot_page(&buckets)?
            };
            hot_rollups.extend((!draining).then_some(hot));
            pages.extend(folded.emptied_spans(tier).map(Page::tombstone));
            rollup_pages.push(pages);
        }

        samples.remove(&folded.redundant);
        ends_ms.clear();
        ends_ms.extend(dirty.iter().map(|page| dedup.widen(page.range()).end_ms));
        ends_ms.sort_unstable();
        let mut pages = packing::raw_pages(samples, ends_ms, maker);
        pages.extend(folded.displaced.iter().copied().map(Page::tombstone));
        done.outboxes[TierId::RAW].add(task.series, placement, pages);
        for (tier, pages) in steps.rollup_tiers().zip(rollup_pages) {
            done.outboxes[tier].add(task.series, placement, pages);
        }
        done.presumed_resends += folded.presumed_resends;
        done.series.push(FlushedSeries { task, stragglers, hot_rollups });
        Ok(())
    }

    /// The buckets of a hot rollup page that the flush replaces. Those of a damaged page come from a backfill instead.
    fn hot_buckets(&self, stored: &Stored<'_>, tier: TierId) -> Vec<Bucket> {
        stored.hot_points(tier).map(|points| points.buckets).unwrap_or_else(|damage| {
            self.tiers.root().reporter().report(&damage, &format!("tier {tier} is backfilled from the finer tiers"));
            self.tiers[tier].request_backfill(false);
            Vec::new()
        })
    }
}

/// The batches of one pass over the tasks. Each task is left with the pages that are for later passes.
fn batches(tasks: &mut [FlushTask], max_batch_bytes: usize) -> impl Iterator<Item = Vec<FlushTask>> {
    let mut tasks = tasks.iter_mut();
    std::iter::from_fn(move || {
        let mut batch = Vec::new();
        let mut batch_pages = 0;
        let mut batch_bytes = 0;
        while batch_pages < PAGES_PER_BATCH
            && batch_bytes < max_batch_bytes
            && let Some(task) = tasks.next()
        {
            let pages = task.pages.min(PAGES_PER_SERIES);
            batch.push(FlushTask { pages, ..*task });
            task.pages -= pages;
            batch_pages += pages.max(1) as usize;
            batch_bytes += task.size_bytes as usize;
        }
        Some(batch).filter(|batch| !batch.is_empty())
    })
}
