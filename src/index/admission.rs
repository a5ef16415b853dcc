//! Which series the index lets in: the limits on new series, on active series, and on memory.
//!
//! Only the slow path asks. A series in the cache has been admitted, and goes on whatever the limits say.

use std::sync::Arc;

use hashbrown::HashMap;

use super::rate_limiter::SeriesRateLimiter;
use crate::io::has_passed;
use crate::model::{HOUR_MS, MINUTE_MS, SeriesId};
use crate::runtime::Limit;
use crate::runtime::memory::{MemoryLease, MemoryPool, Part};

/// The memory that is promised to the head of each active series: about what a head averages once its pages fill. A new
/// head is far smaller, and admitting series by that size would leave them no room to grow.
const HEAD_BYTES: usize = 768;
/// What the cache takes for a series, besides its labels.
const CACHE_ENTRY_BYTES: usize = 64;
/// The cache may take the memory limit divided by this number. Growing the cache and evicting from it make a copy.
const CACHE_SHARE: u64 = 8;
/// A store that shares its memory leaves the others what it has been promised, divided by this number. So no store takes
/// more than four fifths of the room that it finds.
const NEIGHBOURS_SHARE: u64 = 4;

/// The error for a series that a limit keeps out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SeriesLimitReached {
    #[error("it is new, and the {max} new series that --{} allows have been created", limit.flag())]
    Rate { limit: Limit, max: u64 },
    #[error("it is not active, and the {0} series that --max-active-series allows were written to in the last hour")]
    Active(u64),
    #[error("it is new, and --memory-limit has no room for more series")]
    Memory,
}

impl SeriesLimitReached {
    pub fn limit(self) -> Limit {
        match self {
            Self::Rate { limit, .. } => limit,
            Self::Active(_) => Limit::ActiveSeries,
            Self::Memory => Limit::Memory,
        }
    }
}

/// The state of all limits on series, and the index's leases of memory.
pub struct SeriesAdmission {
    pub rates: SeriesRateLimiter,
    /// `None` without a limit on active series.
    pub active: Option<ActiveSeries>,
    /// Whether the stores of other tenants draw on the same memory.
    pub has_neighbours: bool,
    /// The cache's size as last reported, plus an estimate for the series that were created since.
    cache_bytes: usize,
    /// The series that have a head or a place in the cache, counted in the same way.
    resident_series: usize,
    index_lease: MemoryLease,
    promise: MemoryLease,
    warned_ms: Option<i64>,
}

/// What the limits leave for the series that are registered under one lock.
pub struct Allowance {
    rate: Option<(u64, SeriesLimitReached)>,
    room_bytes: u64,
    pub created: u64,
    /// The id after that of the series that was created last. Series that are created under one lock have ids in a row.
    next_id: u64,
    now_ms: i64,
}

/// The series that were written to in the last hour, by the server's clock.
pub struct ActiveSeries {
    pub limit: u64,
    /// When each was last written to. Hits in the cache get here about once a minute.
    written_ms: HashMap<SeriesId, i64>,
}

impl SeriesAdmission {
    pub fn new(memory: &Arc<MemoryPool>) -> Self {
        Self {
            rates: SeriesRateLimiter::default(),
            active: None,
            has_neighbours: false,
            cache_bytes: 0,
            resident_series: 0,
            index_lease: memory.lease(Part::Index),
            promise: memory.lease(Part::Promised),
            warned_ms: None,
        }
    }

    pub fn max_cache_bytes(memory: &MemoryPool) -> usize {
        memory.share(CACHE_SHARE)
    }

    pub fn allowance(&self, now_ms: i64) -> Allowance {
        let left_bytes = if self.has_neighbours { self.promise.bytes() as u64 / NEIGHBOURS_SHARE } else { 0 };
        let room_bytes = self.promise.pool().series_room_bytes().saturating_sub(left_bytes);
        Allowance { rate: self.rates.remaining(now_ms), room_bytes, created: 0, next_id: 0, now_ms }
    }

    /// Decides whether a series may be registered. `find_id` looks the series up, and is called only at a limit.
    pub fn check(
        &mut self,
        allowance: &Allowance,
        find_id: impl FnOnce() -> Option<SeriesId>,
    ) -> Result<(), SeriesLimitReached> {
        let rate = allowance.rate.filter(|&(remaining, _)| allowance.created >= remaining).map(|(_, reached)| reached);
        let is_full = allowance.room_bytes == 0 || self.cache_bytes >= Self::max_cache_bytes(self.promise.pool());
        let for_new = rate.or(is_full.then_some(SeriesLimitReached::Memory));
        let active = self.active.as_ref().filter(|active| active.len() >= active.limit);
        if for_new.is_none() && active.is_none() {
            return Ok(());
        }
        let id = find_id();
        let inactive = active.filter(|active| id.is_none_or(|id| !active.written_ms.contains_key(&id)));
        let reached = inactive.map(|active| SeriesLimitReached::Active(active.limit));
        let Some(reached) = reached.or(for_new.filter(|_| id.is_none())) else { return Ok(()) };
        let now_ms = allowance.now_ms;
        if reached == SeriesLimitReached::Memory
            && self.warned_ms.is_none_or(|at_ms| has_passed(at_ms, now_ms, HOUR_MS))
        {
            self.warned_ms = Some(now_ms);
            let count = self.resident_series;
            tracing::warn!("refusing new series: --memory-limit has no room for more than the {count} active ones");
        }
        Err(reached)
    }

    /// Records a series that has been registered.
    pub fn admit(&mut self, allowance: &mut Allowance, id: SeriesId, is_new: bool, label_bytes: usize) {
        if let Some(active) = &mut self.active {
            active.note(id, allowance.now_ms);
        }
        if is_new {
            allowance.created += 1;
            allowance.next_id = id.0 + 1;
            allowance.room_bytes = allowance.room_bytes.saturating_sub((HEAD_BYTES + CACHE_ENTRY_BYTES) as u64);
            self.cache_bytes += CACHE_ENTRY_BYTES + label_bytes;
            self.resident_series += 1;
        }
    }

    /// Charges what has been taken from an allowance.
    pub fn settle(&mut self, allowance: Allowance) {
        self.rates.record_created(allowance.next_id - allowance.created..allowance.next_id, allowance.now_ms);
        self.index_lease.set(self.index_lease.bytes() + allowance.created as usize * CACHE_ENTRY_BYTES);
        self.promise.set(self.resident_series * HEAD_BYTES);
    }

    /// Replaces the estimates with the index's real size.
    pub fn report_size(&mut self, cache_bytes: usize, memtable_bytes: usize) {
        self.cache_bytes = cache_bytes;
        let active_bytes = self.active.as_ref().map_or(0, |active| active.written_ms.allocation_size());
        self.index_lease.set(cache_bytes + memtable_bytes + active_bytes);
    }

    pub fn report_resident_series(&mut self, count: usize) {
        self.resident_series = count;
        self.promise.set(count * HEAD_BYTES);
    }
}

impl ActiveSeries {
    pub fn new(limit: u64) -> Self {
        Self { limit, written_ms: HashMap::new() }
    }

    pub fn len(&self) -> u64 {
        self.written_ms.len() as u64
    }

    pub fn note(&mut self, id: SeriesId, written_ms: i64) {
        self.written_ms.insert(id, written_ms);
    }

    /// Frees the places of these series.
    pub fn forget(&mut self, ids: &[SeriesId]) {
        ids.iter().for_each(|id| _ = self.written_ms.remove(id));
    }

    /// Takes in the times of the cache's last hits, which are rounded down to the minute. Then removes and returns the
    /// series that are no longer active, in rising order.
    pub fn expire(&mut self, hits: impl Iterator<Item = (SeriesId, i64)>, now_ms: i64) -> Vec<SeriesId> {
        for (id, hit_ms) in hits {
            let written_ms = self.written_ms.entry(id).or_insert(hit_ms);
            *written_ms = (hit_ms + MINUTE_MS - 1).min(now_ms).max(*written_ms);
        }
        let expired = self.written_ms.extract_if(|_, written_ms| has_passed(*written_ms, now_ms, HOUR_MS));
        let mut expired = Vec::from_iter(expired.map(|(id, _)| id));
        expired.sort_unstable();
        expired
    }
}
