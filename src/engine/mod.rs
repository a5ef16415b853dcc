//! The tiered engine: pages in memory, extents in datafiles, and rollups. It knows series by id, and never by label.
//!
//! A sample is appended to its series' hot page. A full page turns dirty, and a flush encodes it for the raw tier and
//! folds it into the rollup tiers' hot pages. Nothing here is durable until then: that is the log's job.
//!
//! Any number of threads may append and read. Flushes, checkpoints, deletes, rotation and backfill are for one at a
//! time, and one compaction may run beside them.

mod backfill;
mod cache;
mod codec;
mod compaction;
mod dedup;
mod deletion;
mod files;
mod filters;
mod flush;
mod gauges;
mod handles;
mod memory;
mod packing;
mod page;
mod presence;
mod reader;
mod retention;
mod rollup;
mod stored;
mod tier_state;

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use parking_lot::Mutex;

use cache::Caches;
pub use compaction::{Caretaker, Swap};
pub use dedup::Dedup;
pub use deletion::{DELETION_NOTE, Deletion};
use files::Tier;
pub use files::{FileAudit, Place, TierAudit, TierOptions, audit_tiers, cold_datafiles, stored_steps};
use filters::Filters;
pub use filters::{Filter, FilterSet};
use memory::Memory;
pub use memory::SWEEP_INTERVAL_MS;
#[cfg(any(test, feature = "internals"))]
pub use page::PageMaker;
pub use page::Points;
pub use reader::SeriesReader;
pub use rollup::widest_step;
pub use tier_state::TierState;

use crate::model::varint::Malformed;
use crate::model::{Run, SeriesId, Step, TimeRange};
use crate::system::cold::ColdStore;
use crate::system::{Clock, Folder, Result};

/// After how many calls of `tend_caches` without use an index journal is unmapped: minutes, at a call a second, or
/// seconds while the open cache is over its target.
const IDLE_INDEX_CALLS: u32 = 300;
const IDLE_INDEX_CALLS_UNDER_PRESSURE: u32 = 5;

pub struct Engine {
    /// The raw tier, then the rollup tiers.
    tiers: Vec<Tier>,
    /// Of the rollup tiers.
    steps: Vec<Step>,
    dedup: Dedup,
    filters: Filters,
    /// The one that is under way.
    deletion: Mutex<Option<Deletion>>,
    root: Folder,
    memory: Memory,
    caches: Arc<Caches>,
    clock: Arc<dyn Clock>,
    /// From the oldest sample that was in a file at start-up to the newest.
    range_at_start: TimeRange,
    /// The oldest sample that was flushed since the last checkpoint, and so is still in the log.
    flushed_from_ms: AtomicI64,
    /// A time that is known to have come, though there may be no sample to show it.
    aged_to_ms: AtomicI64,
}

impl Engine {
    /// Opens the tiers' folders in `root`. `clean_floor_bytes` is the least room for clean pages.
    pub fn open(
        root: &Folder,
        clock: Arc<dyn Clock>,
        options: &[TierOptions],
        dedup: Dedup,
        filters: Vec<Filter>,
        clean_floor_bytes: u64,
        cold: Option<&Arc<ColdStore>>,
    ) -> Result<Self> {
        let caches = Arc::new(Caches::new(options.len(), clean_floor_bytes, root.open_file_limit()));
        let tiers = files::open_tiers(root, options, &caches, cold)?;
        let range_at_start = tiers.iter().fold(TimeRange::EMPTY, |range, tier| range.hull(tier.view().range()));
        let steps = options.iter().filter_map(|tier| tier.step).collect();
        let (memory, flushed_from_ms, aged_to_ms) = (Memory::new(dedup), i64::MAX.into(), i64::MIN.into());
        let (filters, deletion, root) = (Filters(filters), Mutex::new(Deletion::load(root)?), root.clone());
        tiers.iter().enumerate().for_each(|(number, tier)| tier.adopt_filters(filters.hash(number), &filters.keys()));
        dedup.apply_to(&tiers);
        Ok(Self {
            tiers,
            steps,
            dedup,
            filters,
            deletion,
            root,
            memory,
            caches,
            clock,
            range_at_start,
            flushed_from_ms,
            aged_to_ms,
        })
    }

    /// Adds samples to their hot pages. `log` runs first, at the write's place in the order of all writes.
    pub fn append<T>(&self, runs: &[Run<'_>], log: impl FnOnce() -> T) -> T {
        self.memory.append(runs, log)
    }

    /// From the oldest sample that the engine has held since start-up to the newest.
    pub fn seen(&self) -> TimeRange {
        self.memory.seen().hull(self.range_at_start)
    }

    /// Of the rollup tiers: tier `n` has `steps()[n - 1]`.
    pub fn steps(&self) -> &[Step] {
        &self.steps
    }

    /// How much waits for a flush, roughly in bytes.
    pub fn backlog(&self) -> usize {
        self.memory.backlog()
    }

    /// How many series have pages in memory.
    pub fn active_series(&self) -> usize {
        self.memory.series()
    }

    /// The highest id that has samples anywhere.
    pub fn highest_series(&self) -> Option<SeriesId> {
        self.tiers.iter().map(|tier| tier.view().highest_series()).fold(self.memory.extent().1, Option::max)
    }

    /// Hands an image of the pages in memory to `put`, in parts. All that is not in the image is durable in the files.
    pub fn dump(&self, put: &mut dyn FnMut(&[u8]) -> Result<()>) -> Result<()> {
        self.tiers.iter().try_for_each(Tier::save_manifest)?;
        self.memory.dump(&self.steps, put)
    }

    /// Says that an image has taken the place of the log, and that nothing was flushed since it was made.
    pub fn checkpointed(&self) {
        self.flushed_from_ms.store(i64::MAX, Relaxed);
    }

    pub fn has_flushed_since_checkpoint(&self) -> bool {
        self.flushed_from_ms.load(Relaxed) != i64::MAX
    }

    /// No raw sample that a replay would present is older. Walks through all heads.
    fn logged_from_ms(&self) -> i64 {
        self.memory.oldest_raw_ms().min(self.flushed_from_ms.load(Relaxed))
    }

    /// Takes back one part of an image.
    pub fn restore(&self, part: &[u8]) -> std::result::Result<(), Malformed> {
        self.memory.restore(&self.steps, part, self.clock.now_ms())
    }

    /// Resizes the caches and unmaps idle index journals. To be called about once a second.
    pub fn tend_caches(&self) {
        let usage = self.memory.usage();
        self.caches.balloon(usage);
        let under_pressure = self.index_size() > self.caches.side_target(usage);
        let limit = if under_pressure { IDLE_INDEX_CALLS_UNDER_PRESSURE } else { IDLE_INDEX_CALLS };
        self.tiers.iter().for_each(|tier| tier.view().unmap_idle(limit));
    }

    fn index_size(&self) -> u64 {
        self.tiers.iter().map(|tier| tier.view().index_size() as u64).sum()
    }
}
