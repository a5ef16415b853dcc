//! The registry: label sets to ids that are never reused, and matchers to label sets.
//!
//! ```text
//! resolve -> cache -> recents -> segments        select -> recents + segments
//!                        |  freeze  ^  |
//!                       log --------+  +-> merge, purge
//! ```
//!
//! An entry is a label set, its id, and hours that cover its samples. The heap holds the active series and a few
//! thousand recent entries; all others live in mapped files. `docs/format-index.md` has the bytes and the order of syncs.
//!
//! Locks are taken in this order: `merging`, `freezing`, `manifest`, `log`, `cache`, `state`, `allowance`.

mod allowance;
mod audit;
mod cache;
mod companions;
mod found;
mod hash;
mod hours;
mod label_sets;
mod log;
mod lookups;
mod manifest;
mod merge;
mod recents;
mod removal;
mod resolve;
mod segment;
mod snapshot;
mod spellings;
mod state;
#[cfg(test)]
mod tests;
mod upkeep;

use std::sync::Arc;
use std::sync::atomic::{AtomicI32, AtomicI64, AtomicU64, Ordering};

use parking_lot::{Mutex, RwLock};

use self::allowance::Allowance;
use self::cache::Cache;
use self::found::Found;
use self::hours::{Hour, Hours};
use self::log::Log;
pub use self::lookups::{Census, Judge, Scope, Topic};
use self::manifest::Manifest;
pub use self::resolve::{Known, Resolved, Unresolved, Wanted};
use self::state::State;
use self::upkeep::Limits;
use crate::model::{Labels, Matcher, SeriesId, TimeRange};
use crate::system::{Clock, Folder, Result};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RegistryStats {
    /// Exact, short of a crash during a purge or a lost file.
    pub series: u64,
    pub cached_series: u64,
    pub files: u64,
    pub disk_bytes: u64,
    /// The heap, without mapped files.
    pub memory_bytes: u64,
}

/// What the registry knows of a label set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Entry {
    id: SeriesId,
    hours: Hours,
}

pub struct Registry {
    folder: Folder,
    clock: Arc<dyn Clock>,
    limits: Limits,
    cache: RwLock<Cache>,
    state: RwLock<State>,
    allowance: Mutex<Allowance>,
    log: Mutex<Log>,
    /// How many of the state's `changes` are durable.
    logged: AtomicU64,
    /// No stored sample is older. `expire` sets it, and a write with older samples lowers it, under the cache's lock.
    horizon: AtomicI32,
    /// As last saved.
    manifest: Mutex<Manifest>,
    freezing: Mutex<()>,
    merging: Mutex<()>,
    last_freeze_ms: AtomicI64,
    last_eviction_ms: AtomicI64,
}

impl Registry {
    /// Opens the registry in its folder. New ids start at `first_free_id` or above.
    pub fn open(folder: Folder, clock: Arc<dyn Clock>, first_free_id: SeriesId) -> Result<Self> {
        Self::open_with(folder, clock, first_free_id, Limits::DEFAULT)
    }

    fn open_with(folder: Folder, clock: Arc<dyn Clock>, first_free_id: SeriesId, limits: Limits) -> Result<Self> {
        // A process that was killed may have left names that are visible but not durable.
        folder.sync()?;
        let now_ms = clock.now_ms();
        let manifest = Manifest::load(&folder)?;
        let (state, next_number) = State::load(&folder, &manifest, first_free_id, now_ms)?;
        let registry = Self {
            log: Mutex::new(Log::new(folder.clone(), next_number)),
            folder,
            clock,
            limits,
            cache: RwLock::default(),
            state: RwLock::new(state),
            allowance: Mutex::default(),
            logged: 0.into(),
            horizon: Hour::MIN.into(),
            manifest: Mutex::new(manifest),
            freezing: Mutex::default(),
            merging: Mutex::default(),
            last_freeze_ms: now_ms.into(),
            last_eviction_ms: now_ms.into(),
        };
        // A full disk should not stop queries. No write is acknowledged until the recents have been logged again.
        if let Err(error) = registry.freeze(|_| true).and_then(|()| registry.remove_logs(next_number - 1)) {
            tracing::warn!("{error}; the index keeps its recent series in memory and will try again");
        }
        Ok(registry)
    }

    /// Sets the most series that may be created in any hour and in any day.
    pub fn limit_new_series(&self, hourly: Option<u64>, daily: Option<u64>) {
        let mut allowance = self.allowance.lock();
        (allowance.hourly, allowance.daily) = (hourly, daily);
    }

    pub fn publish_allowance(&self) {
        self.allowance.lock().publish_gauges(self.clock.now_ms());
    }

    /// The series that all matchers accept and that may have samples in the range, sorted by labels. `None` if there
    /// are more than `limit`.
    pub fn select(
        &self,
        matchers: &[Matcher],
        range: TimeRange,
        limit: usize,
    ) -> Result<Option<Vec<(Labels, SeriesId)>>> {
        let mut found = Found::new(limit);
        if range.is_empty() {
            return Ok(found.finish());
        }
        let hours = Hours::of(range);
        let (frozen, segments) = {
            let state = self.state.read();
            state.recents.select(matchers, hours, &mut found);
            (state.frozen.clone(), state.segments.clone())
        };
        if let Some(frozen) = frozen {
            frozen.recents.select(matchers, hours, &mut found);
        }
        for segment in segments.iter().filter(|segment| segment.summary.hours.overlaps(hours)) {
            if !found.is_past_limit() {
                segment.body()?.select(matchers, hours, &mut found);
            }
        }
        Ok(found.finish())
    }

    /// Promises that no stored sample is older than this, so that `maintain` may forget the series that ended before.
    /// No write may be in flight. A later write of older samples takes the promise back as far as it needs to.
    pub fn expire(&self, before_ms: i64) {
        self.horizon.store(hours::hour_of(before_ms), Ordering::SeqCst);
    }

    pub fn stats(&self) -> RegistryStats {
        let (cached_series, cache_bytes) = {
            let cache = self.cache.read();
            (cache.len() as u64, cache.memory_bytes())
        };
        let size = |number| self.folder.open(&log::file_name(number)).and_then(|file| file.size()).ok();
        let log_sizes = Vec::from_iter(log::numbers(&self.folder).into_iter().flatten().filter_map(size));
        let state = self.state.read();
        let recent_bytes = state.in_memory().map(|recents| recents.memory_bytes()).sum::<usize>();
        RegistryStats {
            series: state.series(),
            cached_series,
            files: (state.segments.len() + log_sizes.len()) as u64,
            disk_bytes: state.segments.iter().map(|segment| segment.size_bytes()).chain(log_sizes).sum(),
            memory_bytes: (cache_bytes + recent_bytes + state.unlogged.len()) as u64,
        }
    }
}
