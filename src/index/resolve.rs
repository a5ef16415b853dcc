//! The write path, which resolves label sets to ids. The fast path is a hit in the cache. The slow path finds or
//! creates a durable entry.

use std::ops::Range;
use std::sync::atomic::Ordering;

use super::admission::{SeriesAdmission, SeriesLimitReached};
use super::cache::{CacheCursor, Minute, SeriesCache};
use super::hours::{Hour, Hours};
use super::label_map::ResultKey;
use super::log::IndexLog;
use super::symbol_refs::SymbolRefCache;
use super::{SeriesEntry, SeriesIndex, companions, hash};
use crate::io::Result;
use crate::model::{LabelError, Placement, SeriesId, Symbols, TimeRange, labels};
use crate::runtime::memory::MemoryPool;
use crate::sync::{Mutex, rank};

/// How many series the slow path handles under one lock: about a millisecond's worth.
pub const SERIES_PER_LOCK: usize = 1024;
/// Series with long labels get a lock for each this many bytes, so that the memtable cannot grow far past its limit.
const LABEL_BYTES_PER_LOCK: usize = 1 << 20;

/// A series that a request has samples for.
pub struct SeriesToResolve<'a> {
    /// The labels as they were sent: perhaps unsorted, perhaps invalid.
    pub labels: &'a [u8],
    /// The hull of its samples' times. An empty range stands for the present.
    pub range: TimeRange,
    /// The key that stands for `labels`, if they come from relabelling.
    pub key: ResultKey,
}

impl<'a> SeriesToResolve<'a> {
    /// A series whose labels have no key.
    pub fn new(labels: &'a [u8], range: TimeRange) -> Self {
        Self { labels, range, key: ResultKey::NONE }
    }
}

/// A resolved series: what the engine needs to store its samples.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ResolvedSeries {
    pub id: SeriesId,
    pub placement: Placement,
}

/// Why a series gets no id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ResolveError {
    #[error(transparent)]
    Labels(#[from] LabelError),
    #[error(transparent)]
    Limited(SeriesLimitReached),
}

/// The result of resolving a batch of series.
#[derive(Default)]
pub struct ResolvedBatch {
    /// One item for each series of the batch, in order. The item of a rejected series is a placeholder.
    pub known: Vec<ResolvedSeries>,
    /// The rejected series, by ascending position in the batch.
    pub refused: Vec<(usize, ResolveError)>,
}

impl ResolvedBatch {
    /// Stores the slow path's result for the series at position `at`, and returns its entry, if it got one.
    fn record(
        &mut self,
        at: usize,
        canonical: &[u8],
        entry: std::result::Result<SeriesEntry, ResolveError>,
    ) -> Option<SeriesEntry> {
        match entry {
            Ok(entry) => self.known[at] = ResolvedSeries { id: entry.id, placement: hash::placement(canonical) },
            Err(error) => self.refused.push((at, error)),
        }
        entry.ok()
    }

    /// The result for each series, in the order of the batch.
    pub fn into_results(self) -> impl Iterator<Item = std::result::Result<ResolvedSeries, ResolveError>> {
        let mut refused = self.refused.into_iter().peekable();
        self.known.into_iter().enumerate().map(move |(position, known)| {
            match refused.next_if(|&(at, _)| at == position) {
                Some((_, error)) => Err(error),
                None => Ok(known),
            }
        })
    }
}

/// A series that is not in the cache, or whose cached hours do not cover its samples.
struct CacheMiss {
    /// The series' position in the batch.
    at: usize,
    /// Where the series' canonical labels are in `CacheMisses::labels`.
    labels: Range<usize>,
    needed: Hours,
}

/// The series of a batch that need the slow path.
#[derive(Default)]
struct CacheMisses {
    series: Vec<CacheMiss>,
    labels: Vec<u8>,
}

impl CacheMisses {
    fn push(&mut self, at: usize, canonical: &[u8], needed: Hours) {
        let start = self.labels.len();
        self.labels.extend_from_slice(canonical);
        self.series.push(CacheMiss { at, labels: start..self.labels.len(), needed });
    }
}

/// One batch's hash lookups in the cache, for the series that are not in the slot that the cursor predicts.
struct CacheSearch<'a> {
    cache: &'a SeriesCache,
    symbols: Option<&'a Symbols<'a>>,
    now: Minute,
    cursor: CacheCursor,
    /// A buffer for labels that are expanded from symbol references.
    expanded: Vec<u8>,
    canonical: Vec<u8>,
    misses: CacheMisses,
    refused: Vec<(usize, ResolveError)>,
}

impl<'a> CacheSearch<'a> {
    #[inline]
    fn new(cache: &'a SeriesCache, symbols: Option<&'a Symbols<'a>>, now: Minute) -> Self {
        Self {
            cache,
            symbols,
            now,
            cursor: CacheCursor::default(),
            expanded: Vec::new(),
            canonical: Vec::new(),
            misses: CacheMisses::default(),
            refused: Vec::new(),
        }
    }

    /// Looks a series up in the cache. On `None`, the series has been added to `misses` or `refused`.
    #[inline(never)]
    fn find(&mut self, at: usize, labels: &[u8], needed: Hours) -> Option<ResolvedSeries> {
        let Self { cache, symbols, now, cursor, expanded, canonical, misses, refused } = self;
        let mut wire = labels;
        if let Some(symbols) = symbols {
            expanded.clear();
            symbols.put_labels(wire, expanded);
            wire = expanded;
            if cursor.is_unsorted
                && let Some(&known) = cache.next(wire, needed, cursor, *now)
            {
                return Some(known);
            }
        }
        let covering = |cached: Option<(ResolvedSeries, Hours)>| cached.filter(|(_, hours)| hours.covers(needed));
        let mut cached = cache.get(wire, cursor, *now);
        if covering(cached).is_none() {
            if let Err(error) = labels::canonicalize(wire, canonical) {
                refused.push((at, error.into()));
                return None;
            } else if cached.is_none() && canonical != wire {
                cursor.is_unsorted = true;
                cached = cache.get(canonical, cursor, *now);
            }
        }
        match covering(cached) {
            Some((known, _)) => return Some(known),
            // Companions never enter the cache, so only a miss can be one.
            None if companions::is_companion(canonical) => refused.push((at, LabelError::Reserved.into())),
            None => misses.push(at, canonical, needed),
        }
        None
    }
}

impl SeriesIndex {
    /// Resolves each series to its id, and creates the new ones. On `Ok`, every id is durable, with hours that cover
    /// the series' range. The labels are references into `symbols` if that is given, and otherwise in wire form.
    pub fn resolve<'w>(
        &self,
        batch: impl IntoIterator<Item = SeriesToResolve<'w>>,
        symbols: Option<&Symbols<'_>>,
    ) -> Result<ResolvedBatch> {
        let now_ms = self.clock.now_ms();
        let now = Minute::of(now_ms);
        let cache = self.cache.read();
        let mut ref_cache = symbols.map(SymbolRefCache::new);
        let mut search = CacheSearch::new(&cache, symbols, now);
        // The series of a scrape share their times.
        let mut range = None;
        let mut needed = Hours::NONE;
        let mut oldest = Hour::MAX;
        let mut has_room_for_keys = true;
        let batch = batch.into_iter();
        let mut known = Vec::with_capacity(batch.size_hint().0);
        for series in batch {
            if Some(series.range) != range {
                range = Some(series.range);
                needed = Hours::of(if series.range.is_empty() { TimeRange::at(now_ms) } else { series.range });
                oldest = oldest.min(needed.first);
            }
            let has_key = series.key != ResultKey::NONE;
            if has_key && let Some(&next) = cache.next_by_key(series.key, needed, &mut search.cursor, now) {
                known.push(next);
                continue;
            }
            let next = match &mut ref_cache {
                Some(ref_cache) => cache.next_by_refs(series.labels, ref_cache, needed, &mut search.cursor, now),
                None => cache.next(series.labels, needed, &mut search.cursor, now),
            };
            let found = next.copied().or_else(|| search.find(known.len(), series.labels, needed));
            if has_key && found.is_some() {
                has_room_for_keys &= cache.remember_key(series.key, &search.cursor);
            }
            known.push(found.unwrap_or_default());
        }
        self.horizon.fetch_min(oldest, Ordering::SeqCst);
        let misses = search.misses;
        let mut resolved = ResolvedBatch { known, refused: search.refused };
        drop(cache);
        if !has_room_for_keys {
            self.cache.write().make_room_for_keys();
        }

        if !misses.series.is_empty() {
            metrics::counter!("promtier_slow_inserts_total").increment(misses.series.len() as u64);
            let entries = self.register(&misses.series, &misses.labels, &self.admission)?;
            let max_cache_bytes = SeriesAdmission::max_cache_bytes(&self.memory);
            for (series, entries) in misses.series.chunks(SERIES_PER_LOCK).zip(entries.chunks(SERIES_PER_LOCK)) {
                let mut cache = self.cache.write();
                for (miss, &entry) in series.iter().zip(entries) {
                    let canonical = &misses.labels[miss.labels.clone()];
                    if let Some(entry) = resolved.record(miss.at, canonical, entry) {
                        cache.put(canonical, resolved.known[miss.at], entry.hours, now, max_cache_bytes);
                    }
                }
            }
            self.report_size();
            resolved.refused.sort_by_key(|&(at, _)| at);
        }
        Ok(resolved)
    }

    /// Like `resolve`, for series with the reserved label. No range may be empty, and no limit on new series applies.
    pub fn resolve_companions<'w>(&self, batch: impl Iterator<Item = SeriesToResolve<'w>>) -> Result<ResolvedBatch> {
        let mut resolved = ResolvedBatch::default();
        let mut misses = CacheMisses::default();
        let mut canonical = Vec::new();
        for (at, series) in batch.enumerate() {
            resolved.known.push(ResolvedSeries::default());
            match labels::canonicalize(series.labels, &mut canonical) {
                Ok(()) => misses.push(at, &canonical, Hours::of(series.range)),
                Err(error) => resolved.refused.push((at, error.into())),
            }
        }
        {
            let _no_purge_starts = self.cache.read();
            let oldest = misses.series.iter().map(|miss| miss.needed.first).min();
            self.horizon.fetch_min(oldest.unwrap_or(Hour::MAX), Ordering::SeqCst);
        }
        let unlimited = Mutex::new(SeriesAdmission::new(&MemoryPool::unlimited()));
        let entries = self.register(&misses.series, &misses.labels, &unlimited)?;
        for (miss, entry) in misses.series.iter().zip(entries) {
            resolved.record(miss.at, &misses.labels[miss.labels.clone()], entry);
        }
        Ok(resolved)
    }

    /// The slow path: finds or creates a durable entry for each miss. Rejects the series that `admission` keeps out.
    fn register(
        &self,
        misses: &[CacheMiss],
        labels: &[u8],
        admission: &Mutex<SeriesAdmission, rank::IndexAdmission>,
    ) -> Result<Vec<std::result::Result<SeriesEntry, ResolveError>>> {
        let mut entries = Vec::with_capacity(misses.len());
        let mut changes = 0;
        let mut rest = misses;
        while let Some(first) = rest.first() {
            let count = rest.partition_point(|miss| miss.labels.start < first.labels.start + LABEL_BYTES_PER_LOCK);
            let misses;
            (misses, rest) = rest.split_at(count.min(SERIES_PER_LOCK));
            if self.limits.must_freeze(&self.state.read().memtable) {
                self.freeze(|memtable| self.limits.must_freeze(memtable))?;
            }
            let mut state = self.state.write();
            let mut admission = admission.lock();
            let mut allowance = admission.allowance(self.clock.now_ms());
            for miss in misses {
                let canonical = &labels[miss.labels.clone()];
                let find_id = || state.find(hash::LabelSetKey::of(canonical), canonical).map(|(entry, _)| entry.id);
                if let Err(reached) = admission.check(&allowance, find_id) {
                    entries.push(Err(ResolveError::Limited(reached)));
                    continue;
                }
                let next_id_before = state.counters.next_id;
                let entry = state.register(canonical, miss.needed);
                let entry = entry.ok_or_else(|| self.folder.unusable("has no series ids left"))?;
                admission.admit(&mut allowance, entry.id, state.counters.next_id > next_id_before, canonical.len());
                entries.push(Ok(entry));
            }
            metrics::counter!("promtier_series_created_total").increment(allowance.created);
            admission.settle(allowance);
            changes = state.changes;
        }
        // Group commit: a commit covers the entries of other threads too. While one thread waits for its fsync, the
        // others' entries pile up, and the next thread to get the lock commits them all.
        let is_logged = || self.logged.load(Ordering::Acquire) >= changes;
        if !is_logged() {
            let mut log = self.log.lock();
            if !is_logged() {
                self.commit(&mut log)?;
            }
        }
        Ok(entries)
    }

    /// Writes all unlogged entries to the log, and fsyncs it. After a failure the entries remain unlogged.
    pub(super) fn commit(&self, log: &mut IndexLog) -> Result<()> {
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
}
