//! The tiered engine: a WAL, pages in memory, extents in datafiles, and rollups. The engine knows series by id, and
//! never by label.
//!
//! A sample is queued for the WAL and appended to its series' hot page. A full page turns dirty. A flush encodes the
//! dirty page for the raw tier, and folds its samples into the rollup tiers' hot pages. A checkpoint then replaces the
//! WAL's segments.
//!
//! Any number of threads may append and read. Everything that changes the files is a method of [`Maintenance`], of
//! which there is one, behind a lock. One [`Compaction`] may write its output at the same time.

mod backpressure;
mod bucket_run;
mod codec;
mod compaction;
mod dedup;
mod format;
mod head;
mod keeping;
mod maintenance;
mod packing;
mod read;
mod retention;
mod rollup;
mod series_pages;
mod stats;
mod stored;
mod tier;
mod virtual_buckets;
mod wal;

use std::sync::Arc;

#[cfg(test)]
pub use backpressure::Pressure;
pub use backpressure::{Backpressure, MAX_STALL};
pub use bucket_run::BucketRun;
pub use compaction::Compaction;
pub use dedup::Dedup;
pub use format::datafile::folder_name;
pub use format::page::Points;
pub use format::stub::cold_datafiles;
#[cfg(any(test, feature = "internals"))]
pub use format::{
    extent::{Compressor, Extent, put as put_extent},
    page::PageMaker,
};
use head::{Heads, HotPage};
pub use maintenance::{Completion, DELETION_NOTE, Deletion, Maintenance, MergeCounts, Offer};
pub use read::{PlateauSearch, ReadBasis, SeriesReader};
pub use retention::{Filter, FilterSet, Policy, Retention};
pub use rollup::widest_step;
pub use stats::{EngineStats, TierState, TierStats};
pub use tier::{
    FileAudit, HeldFiles, PrefetchHint, RawFile, TierAudit, TierFolder, TierOptions, Tiers, audit_tiers, stored_steps,
    tier_folders,
};
use wal::ReplayEvent;
pub use wal::{Ticket, Wal, WalRecord};

use crate::io::{CancelToken, Folder, Result};
use crate::model::{SampleRun, Samples, SeriesId, TimeRange};
use crate::runtime::Resources;
use crate::runtime::cache::{CacheShare, CacheUsage};
use crate::sync::{Mutex, MutexGuard, rank};

/// After how many calls of `tick_caches` without use an index journal is unmapped: minutes, at a call a second, or
/// seconds while the open cache is over its target.
const IDLE_INDEX_CALLS: u32 = 300;
const IDLE_INDEX_CALLS_UNDER_PRESSURE: u32 = 5;

/// The samples of one store, in memory and on disk.
pub struct Engine {
    tiers: Arc<Tiers>,
    heads: Arc<Heads>,
    wal: Arc<Wal>,
    retention: Arc<Retention>,
    backpressure: Arc<Backpressure>,
    maintenance: Mutex<Maintenance, rank::Maintenance>,
    cache_share: CacheShare,
    resources: Arc<Resources>,
}

/// What an engine holds on the heap.
pub struct MemoryUse {
    pub heads: usize,
    pub head_bytes: usize,
    pub open_index_bytes: usize,
}

impl Engine {
    /// Replays the WAL in `wal_folder` onto the open tiers. `on_replay` sees the samples of each logged write.
    ///
    /// `dedup` and `filters` apply to reads only. Nothing is freed until [`Maintenance`] is given a [`Policy`].
    pub fn recover(
        tiers: Tiers,
        wal_folder: Folder,
        dedup: Dedup,
        filters: Vec<Filter>,
        resources: &Arc<Resources>,
        mut on_replay: impl FnMut(&[SampleRun<'_>]),
    ) -> Result<Self> {
        let tiers = Arc::new(tiers);
        let heads = Arc::new(Heads::new(Dedup::from_ms(tiers.raw().dedup_ms())));
        let retention = Arc::new(Retention::new(tiers.clone(), heads.clone(), resources, dedup, filters));
        let mut has_replayed = false;
        let wal = Wal::open(wal_folder.clone(), &mut |entry| {
            has_replayed |= !matches!(entry, ReplayEvent::Image(_));
            match entry {
                ReplayEvent::Image(part) => return heads.restore(tiers.steps(), part, resources.clock.now_ms()),
                ReplayEvent::Damaged => tiers.request_backfill(),
                ReplayEvent::Write(runs) => {
                    heads.append(runs, || ());
                    on_replay(runs);
                }
            }
            Ok(())
        })?;
        if !tiers.range().is_empty() && wal.size().checkpoint_bytes == 0 {
            wal_folder.report_fault("has lost its checkpoint", Wal::LOSS_OUTCOME);
            tiers.request_backfill();
        }
        resources.newest_sample.note(retention.seen().last_ms());
        let wal = Arc::new(wal);
        let backpressure = Arc::new(Backpressure::new(heads.clone(), wal.clone(), resources.memory.clone()));
        let maintenance = Maintenance::new(&tiers, &heads, &wal, &retention, &backpressure, resources, has_replayed)?;
        Ok(Self {
            tiers,
            heads,
            wal,
            retention,
            backpressure,
            maintenance: Mutex::new(maintenance),
            cache_share: CacheShare::new(resources.caches.clone()),
            resources: resources.clone(),
        })
    }

    pub fn tiers(&self) -> &Tiers {
        &self.tiers
    }

    pub fn wal(&self) -> &Wal {
        &self.wal
    }

    pub fn retention(&self) -> &Retention {
        &self.retention
    }

    pub fn backpressure(&self) -> &Backpressure {
        &self.backpressure
    }

    /// Takes the maintenance lock, which is needed to flush, checkpoint, rotate, delete and commit a compaction.
    pub fn maintenance(&self) -> MutexGuard<'_, Maintenance> {
        self.maintenance.lock()
    }

    /// Queues samples for the WAL and adds them to their hot pages, both at one position in the order of all writes.
    /// The samples can be read at once, and are durable when [`Wal::commit`] has returned for the ticket.
    pub fn append(&self, runs: &[SampleRun<'_>]) -> Ticket {
        let record = WalRecord::of(runs);
        let ticket = self.heads.append(runs, || self.wal.append(record));
        self.resources.newest_sample.note(self.heads.seen().last_ms());
        ticket
    }

    /// A reader for a series within `range`. A reader keeps the files that it can see on disk, so it should be dropped
    /// soon.
    pub fn reader(&self, series: SeriesId, filters: FilterSet, range: TimeRange) -> SeriesReader<'_> {
        SeriesReader::new(&self.tiers, &self.heads, &self.retention, None, series, filters, range)
    }

    /// A basis for the readers of one query.
    pub fn read_basis(&self) -> ReadBasis {
        ReadBasis::new(&self.tiers, &self.retention)
    }

    /// As `reader`, on a basis of this engine's.
    pub fn reader_on<'a>(
        &'a self,
        basis: &'a ReadBasis,
        series: SeriesId,
        filters: FilterSet,
        range: TimeRange,
    ) -> SeriesReader<'a> {
        SeriesReader::new(&self.tiers, &self.heads, &self.retention, Some(basis), series, filters, range)
    }

    /// A search for plateaus, on a basis of this engine's.
    pub fn plateaus<'a>(&'a self, basis: &'a ReadBasis) -> PlateauSearch<'a> {
        PlateauSearch { tiers: &self.tiers, heads: &self.heads, retention: &self.retention, basis }
    }

    /// The next compaction that is due and needs at most `spare_bytes` of the disk. For one caller at a time.
    pub fn pick_compaction(
        &self,
        spare_bytes: impl Fn() -> u64,
        cancel: CancelToken<'_>,
    ) -> Result<Option<Compaction<'_>>> {
        Compaction::pick(&self.tiers, &self.retention, spare_bytes, cancel)
    }

    /// Whether a series has a page in memory or in any file, even a hidden or expired page.
    pub fn holds(&self, series: SeriesId) -> Result<bool> {
        Ok(self.heads.with_head(series, |head| head.is_some()) || self.tiers.holds(series)?)
    }

    /// The highest id that has samples anywhere.
    pub fn highest_series(&self) -> Option<SeriesId> {
        self.tiers.iter().map(|tier| tier.view().highest_series()).fold(self.heads.bounds().1, Option::max)
    }

    /// Visits each series that has pages in memory, with the pages' range and their number of raw samples.
    pub fn each_in_memory(&self, mut visit: impl FnMut(SeriesId, TimeRange, u64)) {
        let mut samples = Samples::default();
        self.heads.for_each(|head| {
            samples.clear();
            for page in head.raw_pages() {
                if page.decode(&mut samples).is_err() {
                    let root = self.tiers.root();
                    root.reporter().report(&HotPage::damage(root), HotPage::DAMAGE_OUTCOME);
                }
            }
            visit(head.series, head.range(), samples.len() as u64);
        });
    }

    /// Resizes the shared caches and unmaps idle index journals. To be called about once a second.
    pub fn tick_caches(&self) {
        let caches = &self.resources.caches;
        self.report_usage();
        caches.tick(std::time::Instant::now());
        let limit = if caches.is_open_cache_over_target() { IDLE_INDEX_CALLS_UNDER_PRESSURE } else { IDLE_INDEX_CALLS };
        self.tiers.iter().for_each(|tier| tier.view().unmap_idle(limit));
    }

    fn report_usage(&self) {
        let usage = self.heads.usage();
        self.cache_share.report(CacheUsage {
            hot_bytes: usage.hot_bytes as u64,
            dirty_bytes: usage.dirty_bytes as u64,
            index_bytes: self.tiers.iter().map(|tier| tier.view().index_size() as u64).sum(),
        });
    }

    pub fn memory_use(&self) -> MemoryUse {
        let usage = self.heads.usage();
        MemoryUse {
            heads: usage.series,
            head_bytes: usage.hot_bytes + usage.dirty_bytes,
            open_index_bytes: self.tiers.iter().map(|tier| tier.view().open_index_size()).sum(),
        }
    }

    /// The figures for metrics, gathered without a walk through the heads. Also updates the caches' figures.
    pub fn stats(&self) -> EngineStats {
        self.report_usage();
        EngineStats::new(&self.tiers, &self.heads, &self.retention)
    }

    /// What each tier holds, the raw tier first. Walks through all heads.
    pub fn tier_states(&self) -> Vec<TierState> {
        TierState::of_all(&self.tiers, &self.heads, &self.retention)
    }

    /// The pages in memory, for tests that inspect or corrupt them.
    #[cfg(test)]
    pub fn heads(&self) -> &Heads {
        &self.heads
    }
}
