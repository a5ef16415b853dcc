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
mod segment;
mod snapshot;
mod spellings;
mod state;
#[cfg(test)]
mod tests;
mod upkeep;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicI32, AtomicI64, AtomicU64, Ordering};

use parking_lot::{Mutex, RwLock};

use self::allowance::{Allowance, Exhausted};
use self::cache::{Cache, Cursor, Minute};
use self::found::Found;
use self::hours::{Hour, Hours};
use self::log::Log;
pub use self::lookups::{Census, Judge, Scope, Topic};
use self::manifest::Manifest;
use self::spellings::Spellings;
use self::state::State;
use self::upkeep::Limits;
use crate::model::{LabelError, Labels, Matcher, Placement, SeriesId, Symbols, TimeRange, labels};
use crate::system::{Clock, Folder, Result};

/// How many series the slow path handles under one lock: about a millisecond's worth.
const SERIES_PER_LOCK: usize = 1024;

/// A series that a request has samples for.
pub struct Wanted<'a> {
    /// As sent: perhaps unsorted, perhaps invalid.
    pub labels: &'a [u8],
    /// The hull of its samples' times. An empty range stands for the present.
    pub range: TimeRange,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Known {
    pub id: SeriesId,
    pub placement: Placement,
}

/// Why a series gets no id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unresolved {
    #[error(transparent)]
    Labels(#[from] LabelError),
    #[error(transparent)]
    New(Exhausted),
}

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

/// A series that the cache could not answer for.
struct Miss {
    /// Its place in the batch.
    at: usize,
    /// Where its canonical labels are, among those of all misses.
    labels: Range<usize>,
    needed: Hours,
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

    /// The id of each series, in the same order. New series are created. On `Ok`, every id and a time range that
    /// covers the wanted one are durable. The labels are references to `symbols`, or without those in wire form.
    pub fn resolve<'w>(
        &self,
        wanted: impl IntoIterator<Item = Wanted<'w>>,
        symbols: Option<&Symbols<'_>>,
    ) -> Result<Vec<std::result::Result<Known, Unresolved>>> {
        let now_ms = self.clock.now_ms();
        let now = Minute::of(now_ms);
        let wanted = wanted.into_iter();
        let mut answers = Vec::with_capacity(wanted.size_hint().0);
        // The series of a scrape share their times.
        let (mut range, mut needed) = (TimeRange::EMPTY, Hours::of(TimeRange::at(now_ms)));
        let (mut misses, mut missed_labels, mut canonical) = (Vec::new(), Vec::new(), Vec::new());
        let (mut cursor, mut oldest) = (Cursor::default(), Hour::MAX);
        let (mut spellings, mut written_out) = (symbols.map(Spellings::new), Vec::new());

        let cache = self.cache.read();
        for (at, series) in wanted.enumerate() {
            if series.range != range {
                range = series.range;
                needed = Hours::of(if range.is_empty() { TimeRange::at(now_ms) } else { range });
            }
            let mut cached = match &mut spellings {
                Some(spellings) => cache.get_by_refs(series.labels, spellings, &mut cursor, now),
                None => cache.get(series.labels, &mut cursor, now),
            };
            let covers = |cached: Option<(Known, Hours)>| cached.is_some_and(|(_, hours)| hours.covers(needed));
            let mut wire = series.labels;
            if let Some(symbols) = symbols.filter(|_| !covers(cached)) {
                written_out.clear();
                symbols.put_labels(series.labels, &mut written_out);
                wire = &written_out;
                cached = cached.or_else(|| cache.get(wire, &mut cursor, now));
            }
            if !covers(cached) {
                if let Err(error) = labels::canonicalize(wire, &mut canonical) {
                    answers.push(Err(error.into()));
                    continue;
                } else if cached.is_none() && canonical != wire {
                    cursor.is_unsorted = true;
                    cached = cache.get(&canonical, &mut cursor, now);
                }
            }
            oldest = oldest.min(needed.first);
            let known = match cached {
                Some((known, hours)) if hours.covers(needed) => known,
                // Companions never enter the cache, so only a miss can be one.
                _ if companions::is_companion(&canonical) => {
                    answers.push(Err(LabelError::Reserved.into()));
                    continue;
                }
                _ => {
                    let start = missed_labels.len();
                    missed_labels.extend_from_slice(&canonical);
                    misses.push(Miss { at, labels: start..missed_labels.len(), needed });
                    Known::default()
                }
            };
            answers.push(Ok(known));
        }
        self.horizon.fetch_min(oldest, Ordering::SeqCst);
        drop(cache);

        if !misses.is_empty() {
            metrics::counter!("promtier_slow_inserts_total").increment(misses.len() as u64);
            let entries = self.register(&misses, &missed_labels, &self.allowance)?;
            for (misses, entries) in misses.chunks(SERIES_PER_LOCK).zip(entries.chunks(SERIES_PER_LOCK)) {
                let mut cache = self.cache.write();
                for (miss, entry) in misses.iter().zip(entries) {
                    let canonical = &missed_labels[miss.labels.clone()];
                    answers[miss.at] = entry.map(|entry| {
                        let known = Known { id: entry.id, placement: hash::placement(canonical) };
                        cache.put(canonical, known, entry.hours, now);
                        known
                    });
                }
            }
        }
        Ok(answers)
    }

    /// The slow path: a durable entry for each miss, but for new ones only as far as `allowance` goes.
    fn register(
        &self,
        misses: &[Miss],
        labels: &[u8],
        allowance: &Mutex<Allowance>,
    ) -> Result<Vec<std::result::Result<Entry, Unresolved>>> {
        let (mut entries, mut changes) = (Vec::with_capacity(misses.len()), 0);
        for misses in misses.chunks(SERIES_PER_LOCK) {
            if self.limits.must_freeze(&self.state.read().recents) {
                self.freeze(|recents| self.limits.must_freeze(recents))?;
            }
            let mut state = self.state.write();
            let (mut allowance, now_ms) = (allowance.lock(), self.clock.now_ms());
            let (created_before, left) = (state.tally.created, allowance.left(now_ms));
            for miss in misses {
                let canonical = &labels[miss.labels.clone()];
                if let Some((left, exhausted)) = left
                    && state.tally.created - created_before >= left
                    && state.find(hash::Key::of(canonical), canonical).is_none()
                {
                    entries.push(Err(Unresolved::New(exhausted)));
                    continue;
                }
                let entry = state.register(canonical, miss.needed);
                entries.push(Ok(entry.ok_or_else(|| self.folder.refusal("has no series ids left"))?));
            }
            allowance.spend(state.tally.created - created_before, now_ms);
            metrics::counter!("promtier_series_created_total").increment(state.tally.created - created_before);
            changes = state.changes;
        }
        // This covers entries that other threads made, too. While one thread syncs, the others' entries pile up, and
        // the next to get the lock commits them all.
        let is_logged = || self.logged.load(Ordering::Acquire) >= changes;
        if !is_logged() {
            let mut log = self.log.lock();
            if !is_logged() {
                self.commit(&mut log)?;
            }
        }
        Ok(entries)
    }

    /// Logs all unlogged entries. After a failure they are unlogged still.
    fn commit(&self, log: &mut Log) -> Result<()> {
        let (mut payload, changes) = {
            let mut state = self.state.write();
            (std::mem::take(&mut state.unlogged), state.changes)
        };
        if !payload.is_empty()
            && let Err(error) = log.commit(&payload)
        {
            let mut state = self.state.write();
            payload.append(&mut state.unlogged);
            state.unlogged = payload;
            return Err(error);
        }
        self.logged.store(changes, Ordering::Release);
        Ok(())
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
