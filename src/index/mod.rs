//! The series index. It maps label sets to ids that are never reused, and finds the series that matchers select.
//!
//! ```text
//! resolve -> cache -> memtable -> segments        select -> memtable + segments
//!                        |   freeze  ^  |
//!                       log ---------+  +-> merge, purge
//! ```
//!
//! The index is a small LSM tree. An *entry* is a label set, its id, and a range of hours that covers its samples. The
//! heap holds the cache of active series and a memtable of a few thousand entries; all other entries live in
//! memory-mapped segments. `docs/format-index.md` has the bytes and the order of fsyncs.
//!
//! No lock is held while a matcher runs.

mod admission;
mod audit;
mod cache;
mod companions;
mod hash;
mod hours;
mod label_map;
mod label_sets;
mod limits;
mod log;
mod lookups;
mod maintenance;
mod manifest;
mod memtable;
mod merge;
mod rate_limiter;
mod removal;
mod resolve;
mod segment;
mod selected;
mod snapshot;
mod state;
mod symbol_refs;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::{AtomicI32, AtomicI64, AtomicU64, Ordering};

pub use self::admission::SeriesLimitReached;
use self::admission::{ActiveSeries, SeriesAdmission};
use self::cache::SeriesCache;
use self::hours::{Hour, Hours};
pub use self::label_map::{LabelMap, Mapping, ResultKey};
use self::limits::IndexLimits;
use self::log::IndexLog;
pub use self::lookups::{CardinalityStats, LabelQuery, LookupScope, SeriesFilter};
use self::manifest::IndexManifest;
pub use self::rate_limiter::{CreatedSeries, NewSeriesCount};
pub use self::resolve::{ResolveError, ResolvedBatch, ResolvedSeries, SeriesToResolve};
use self::selected::SelectedSeries;
use self::state::IndexState;
use crate::io::{Clock, Folder, Result};
use crate::model::{Labels, Matcher, Meter, SeriesId, TimeRange};
use crate::runtime::memory::MemoryPool;
use crate::sync::{Mutex, RwLock, rank};

/// The index's size, in series, on disk and in memory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct IndexStats {
    /// The number of series. Exact, except after a crash during a purge or the loss of a file.
    pub series: u64,
    pub cached_series: u64,
    pub files: u64,
    pub disk_bytes: u64,
    /// Heap memory. Mapped files are not counted.
    pub memory_bytes: u64,
}

/// What the index stores for a label set: the series' id, and hours that cover its samples.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct SeriesEntry {
    id: SeriesId,
    hours: Hours,
}

/// The index of all series: a cache for the write path, a logged memtable, and immutable segments.
///
/// Writes call [`SeriesIndex::resolve`], queries call [`SeriesIndex::select`], and the owner calls
/// [`SeriesIndex::maintain`] in the background.
pub struct SeriesIndex {
    folder: Folder,
    clock: Arc<dyn Clock>,
    limits: IndexLimits,
    cache: RwLock<SeriesCache, rank::IndexCache>,
    state: RwLock<IndexState, rank::IndexState>,
    memory: Arc<MemoryPool>,
    admission: Mutex<SeriesAdmission, rank::IndexAdmission>,
    log: Mutex<IndexLog, rank::IndexLog>,
    /// How many of the state's `changes` are durable.
    logged: AtomicU64,
    /// The hour before which no sample is stored. `expire` sets the horizon, and a write with older samples lowers it
    /// while holding the cache's lock.
    horizon: AtomicI32,
    /// The manifest as it was last saved.
    manifest: Mutex<IndexManifest, rank::IndexManifest>,
    /// Held while the memtable is written to a segment.
    freezing: Mutex<(), rank::IndexFreeze>,
    /// Held while segments are merged, purged or captured in a snapshot.
    merging: Mutex<(), rank::IndexMerge>,
    last_freeze_ms: AtomicI64,
    last_eviction_ms: AtomicI64,
    last_activity_check_ms: AtomicI64,
}

impl SeriesIndex {
    /// Opens the index in its folder. New ids start at `first_free_id` or above.
    pub fn open(folder: Folder, clock: Arc<dyn Clock>, first_free_id: SeriesId) -> Result<Self> {
        Self::open_with(folder, clock, first_free_id, IndexLimits::DEFAULT)
    }

    fn open_with(folder: Folder, clock: Arc<dyn Clock>, first_free_id: SeriesId, limits: IndexLimits) -> Result<Self> {
        // A process that was killed may have left directory entries that are visible but not durable.
        folder.sync()?;
        let now_ms = clock.now_ms();
        let manifest = IndexManifest::load(&folder)?;
        let (state, next_number) = IndexState::load(&folder, &manifest, first_free_id, now_ms)?;
        let memory = MemoryPool::unlimited();
        let index = Self {
            log: Mutex::new(IndexLog::new(folder.clone(), next_number)),
            folder,
            clock,
            limits,
            cache: RwLock::default(),
            state: RwLock::new(state),
            admission: Mutex::new(SeriesAdmission::new(&memory)),
            memory,
            logged: 0.into(),
            horizon: Hour::MIN.into(),
            manifest: Mutex::new(manifest),
            freezing: Mutex::default(),
            merging: Mutex::default(),
            last_freeze_ms: now_ms.into(),
            last_eviction_ms: now_ms.into(),
            last_activity_check_ms: now_ms.into(),
        };
        // A full disk should not stop queries. No write is acknowledged until the memtable's entries have been logged
        // again.
        if let Err(error) = index.freeze(|_| true).and_then(|()| index.remove_logs(next_number - 1)) {
            tracing::warn!("{error}; the index keeps its recent series in memory and will try again");
        }
        Ok(index)
    }

    /// Makes a newly opened index draw on `memory`.
    pub fn within(self, memory: &Arc<MemoryPool>) -> Self {
        let admission = Mutex::new(SeriesAdmission::new(memory));
        Self { limits: self.limits.within(memory), memory: memory.clone(), admission, ..self }
    }

    /// Sets the most series that may be created in any hour and in any day.
    pub fn limit_new_series(&self, hourly: Option<u64>, daily: Option<u64>) {
        let rates = &mut self.admission.lock().rates;
        rates.hourly = hourly;
        rates.daily = daily;
    }

    /// Sets the most series that may have been written to in the last hour. If there was no limit, `resumed` gives the
    /// series that were written to before, each with the time of its last write, so that new series cannot take their
    /// places.
    pub fn limit_active_series(&self, limit: Option<u64>, resumed: impl FnOnce() -> Vec<(SeriesId, i64)>) {
        let mut admission = self.admission.lock();
        let Some(limit) = limit else { return admission.active = None };
        if let Some(active) = &mut admission.active {
            return active.limit = limit;
        }
        drop(admission);
        let now_ms = self.clock.now_ms();
        let mut active = ActiveSeries::new(limit);
        active.expire(resumed().into_iter().map(|(id, written_ms)| (id, written_ms.min(now_ms))), now_ms);
        let cache = self.cache.read();
        active.expire(cache.last_hits(now_ms), now_ms);
        self.admission.lock().active = Some(active);
    }

    /// Makes the index leave some of the memory for series to the stores of other tenants.
    pub fn share_memory(&self) {
        self.admission.lock().has_neighbours = true;
    }

    /// Exchanges the record of recently created series, which thus outlasts a store that is closed and opened again.
    pub fn swap_created_series(&self, created: CreatedSeries) -> CreatedSeries {
        std::mem::replace(&mut self.admission.lock().rates.created, created)
    }

    /// Frees what these series take of every limit on series, after all their samples have been deleted. The ids rise.
    pub fn release(&self, ids: &[SeriesId]) {
        let mut cache = self.cache.write();
        cache.invalidate(|id| ids.binary_search(&id).is_ok());
        let mut admission = self.admission.lock();
        admission.rates.record_deleted(ids);
        if let Some(active) = &mut admission.active {
            active.forget(ids);
        }
        drop((admission, cache));
        self.evict_idle(cache::Minute::of(self.clock.now_ms()));
    }

    pub fn new_series_counts(&self) -> [NewSeriesCount; 2] {
        self.admission.lock().rates.counts(self.clock.now_ms())
    }

    /// How many series were written to in the last hour, and how many may be. `None` without such a limit.
    pub fn active_series(&self) -> Option<[u64; 2]> {
        self.admission.lock().active.as_ref().map(|active| [active.len(), active.limit])
    }

    /// Tells the memory pool the index's size, and promises memory to the cached series or to the `heads` that the
    /// engine has, whichever are more.
    pub fn report_memory(&self, heads: usize) {
        let cached = self.cache.read().len();
        self.admission.lock().report_resident_series(cached.max(heads));
        self.report_size();
    }

    fn report_size(&self) {
        let cache_bytes = self.cache.read().memory_bytes();
        let memtable_bytes = self.state.read().memory_bytes();
        self.admission.lock().report_size(cache_bytes, memtable_bytes);
    }

    /// The id of exactly these labels, at one hash lookup for each segment. A damaged segment is skipped: a select over
    /// its time range fails, and outside that range its entries stand for no samples.
    pub fn find(&self, labels: &Labels) -> Option<SeriesId> {
        self.state.read().find(hash::LabelSetKey::of(labels.wire()), labels.wire()).map(|(entry, _)| entry.id)
    }

    /// The series that all matchers accept and that may have samples in the range, sorted by labels. `None` if there
    /// are more than `limit`.
    pub fn select(
        &self,
        matchers: &[Matcher],
        range: TimeRange,
        limit: usize,
    ) -> Result<Option<Vec<(Labels, SeriesId)>>> {
        self.select_within(matchers, range, limit, &Meter::unlimited())
    }

    /// As `select`. The result is incomplete if the meter stops.
    pub fn select_within(
        &self,
        matchers: &[Matcher],
        range: TimeRange,
        limit: usize,
        meter: &Meter<'_>,
    ) -> Result<Option<Vec<(Labels, SeriesId)>>> {
        let mut selected = SelectedSeries::new(limit);
        if range.is_empty() {
            return Ok(selected.finish());
        }
        let hours = Hours::of(range);
        let (memtables, segments) = self.state.read().view();
        // Each memtable is dropped as soon as it is searched, because a writer must copy a memtable that a select
        // holds.
        for memtable in memtables {
            memtable.select(matchers, hours, meter, &mut selected);
        }
        for segment in segments.iter().filter(|segment| segment.summary.hours.overlaps(hours)) {
            if !selected.is_past_limit() {
                segment.body()?.select(matchers, hours, meter, &mut selected);
            }
        }
        Ok(selected.finish())
    }

    /// Declares that no stored sample is older than `before_ms`, so that `maintain` may purge the series that ended
    /// earlier. No write may be in flight. A later write of older samples lowers this horizon again.
    pub fn expire(&self, before_ms: i64) {
        self.horizon.store(hours::hour_of(before_ms), Ordering::SeqCst);
    }

    pub fn stats(&self) -> IndexStats {
        let (cached_series, cache_bytes) = {
            let cache = self.cache.read();
            (cache.len() as u64, cache.memory_bytes())
        };
        let size = |number| self.folder.open(&log::file_name(number)).and_then(|file| file.size()).ok();
        let log_sizes = Vec::from_iter(log::numbers(&self.folder).into_iter().flatten().filter_map(size));
        let state = self.state.read();
        IndexStats {
            series: state.series(),
            cached_series,
            files: (state.segments.len() + log_sizes.len()) as u64,
            disk_bytes: state.segments.iter().map(|segment| segment.size_bytes()).chain(log_sizes).sum(),
            memory_bytes: (cache_bytes + state.memory_bytes()) as u64,
        }
    }
}
