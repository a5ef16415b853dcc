//! The cache of active series, keyed by their label bytes as a request has them. Every written sample passes through
//! here.
//!
//! Invariant: whatever the cache holds is durable, so a hit needs no fsync and no other lock.

use std::sync::atomic::{AtomicU16, AtomicU64, Ordering::Relaxed};

use hashbrown::HashTable;

use super::ResolvedSeries;
use super::hash::{SeededHasher, widen};
use super::hours::{Hour, Hours};
use super::label_map::ResultKey;
use super::label_sets::{LabelOrder, LabelSets, Renumbering};
use super::symbol_refs::SymbolRefCache;
use crate::model::{MINUTE_MS, SeriesId};

/// Several times the longest sensible scrape interval.
const IDLE_MINUTES: u16 = 30;
/// Eviction copies the cache, so it waits until one entry in this many is idle.
const IDLE_SHARE: usize = 16;

/// The clock's minutes, wrapping every 45 days.
#[derive(Clone, Copy)]
pub struct Minute(u16);

impl Minute {
    pub fn of(time_ms: i64) -> Self {
        Self((time_ms / MINUTE_MS) as u16)
    }
}

/// A batch's position in the cache. Senders repeat their order from scrape to scrape, so the slot after the last hit is
/// tried first. This turns the hash table's random memory accesses into sequential ones, and avoids sorting the labels.
#[derive(Default)]
pub struct CacheCursor {
    next: usize,
    /// Whether the batch has shown labels that were not canonical.
    pub is_unsorted: bool,
    order: LabelOrder,
}

/// One cached series. It fills half a CPU cache line.
struct CacheSlot {
    known: ResolvedSeries,
    hours: Hours,
    hash: u32,
    /// The [`Minute`] of the last hit.
    seen: AtomicU16,
}

impl CacheSlot {
    /// Records a hit on this slot, which is at position `at`.
    #[inline]
    fn visit(&self, at: usize, cursor: &mut CacheCursor, now: Minute) -> &ResolvedSeries {
        cursor.next = at + 1;
        if self.seen.load(Relaxed) != now.0 {
            self.seen.store(now.0, Relaxed);
        }
        &self.known
    }

    fn idle_minutes(&self, now: Minute) -> i16 {
        now.0.wrapping_sub(self.seen.load(Relaxed)) as i16
    }

    /// Whether the last hit is `IDLE_MINUTES` away, before or after now, as the clock may have been set back.
    fn is_idle(&self, now: Minute) -> bool {
        self.idle_minutes(now).unsigned_abs() >= IDLE_MINUTES
    }
}

/// Maps the labels of active series to their ids and registered hours.
#[derive(Default)]
pub struct SeriesCache {
    hasher: SeededHasher,
    by_hash: HashTable<u32>,
    /// In order of arrival, like `sets`.
    slots: Vec<CacheSlot>,
    sets: LabelSets,
    /// For the first slots, the last [`ResultKey`] whose labels have led there. Empty without relabelling.
    keys: Vec<AtomicU64>,
}

impl SeriesCache {
    pub fn len(&self) -> usize {
        self.slots.len()
    }

    pub fn memory_bytes(&self) -> usize {
        self.by_hash.allocation_size()
            + size_of_val(&self.slots[..])
            + size_of_val(&self.keys[..])
            + self.sets.memory_bytes()
    }

    /// The series that the cursor expects, if these are its labels, in any order, and it is registered for these hours.
    #[inline(always)]
    pub fn next(&self, wire: &[u8], needed: Hours, cursor: &mut CacheCursor, now: Minute) -> Option<&ResolvedSeries> {
        let slot = self.expected(needed, cursor)?;
        let is_match = if cursor.is_unsorted {
            self.sets.equals_in_any_order(cursor.next, wire, &mut cursor.order)
        } else {
            self.sets.equals(cursor.next, wire)
        };
        is_match.then(|| slot.visit(cursor.next, cursor, now))
    }

    /// Like `next`, for labels that are symbol references.
    #[inline]
    pub fn next_by_refs(
        &self,
        refs: &[u8],
        ref_cache: &mut SymbolRefCache<'_>,
        needed: Hours,
        cursor: &mut CacheCursor,
        now: Minute,
    ) -> Option<&ResolvedSeries> {
        let slot = self.expected(needed, cursor)?;
        ref_cache.equals(&self.sets, cursor.next, refs).then(|| slot.visit(cursor.next, cursor, now))
    }

    /// Like `next`, for labels that have a key.
    #[inline]
    pub fn next_by_key(
        &self,
        key: ResultKey,
        needed: Hours,
        cursor: &mut CacheCursor,
        now: Minute,
    ) -> Option<&ResolvedSeries> {
        let slot = self.expected(needed, cursor)?;
        (self.keys.get(cursor.next)?.load(Relaxed) == key.0).then(|| slot.visit(cursor.next, cursor, now))
    }

    /// Notes the key of the labels that have led to the cursor's last hit. Returns false if that takes
    /// [`Self::make_room_for_keys`].
    pub fn remember_key(&self, key: ResultKey, cursor: &CacheCursor) -> bool {
        self.keys.get(cursor.next - 1).inspect(|known| known.store(key.0, Relaxed)).is_some()
    }

    pub fn make_room_for_keys(&mut self) {
        self.keys.resize_with(self.slots.len(), || ResultKey::NONE.0.into());
    }

    #[inline]
    fn expected(&self, needed: Hours, cursor: &CacheCursor) -> Option<&CacheSlot> {
        self.slots.get(cursor.next).filter(|slot| slot.hours.covers(needed))
    }

    /// The series with these canonical labels, and the hours that are registered for it.
    pub fn get(&self, canonical: &[u8], cursor: &mut CacheCursor, now: Minute) -> Option<(ResolvedSeries, Hours)> {
        let at = self.position(self.hasher.hash(canonical), canonical)?;
        Some((*self.slots[at].visit(at, cursor, now), self.slots[at].hours))
    }

    #[inline]
    fn slot_matches(&self, at: usize, hash: u32, wire: &[u8]) -> bool {
        self.slots.get(at).is_some_and(|slot| slot.hash == hash) && self.sets.equals(at, wire)
    }

    #[inline]
    fn position(&self, hash: u32, wire: &[u8]) -> Option<usize> {
        self.by_hash.find(widen(hash), |&at| self.slot_matches(at as usize, hash, wire)).map(|&at| at as usize)
    }

    /// Each valid series, with the start of the minute of its last hit.
    pub fn last_hits(&self, now_ms: i64) -> impl Iterator<Item = (SeriesId, i64)> {
        let hit_ms =
            move |slot: &CacheSlot| (now_ms / MINUTE_MS - i64::from(slot.idle_minutes(Minute::of(now_ms)))) * MINUTE_MS;
        self.slots.iter().filter(|slot| slot.hours != Hours::NONE).map(move |slot| (slot.known.id, hit_ms(slot)))
    }

    /// Replaces what is known of a series, or adds the series if the cache is smaller than `max_bytes`.
    pub fn put(&mut self, canonical: &[u8], known: ResolvedSeries, hours: Hours, now: Minute, max_bytes: usize) {
        let slot = CacheSlot { known, hours, hash: self.hasher.hash(canonical), seen: now.0.into() };
        if let Some(at) = self.position(slot.hash, canonical) {
            self.slots[at] = slot;
        } else if !self.sets.is_full() && self.memory_bytes() < max_bytes {
            self.sets.push(canonical);
            self.push_slot(slot);
        }
    }

    fn push_slot(&mut self, slot: CacheSlot) {
        let Self { by_hash, slots, .. } = self;
        by_hash.insert_unique(widen(slot.hash), slots.len() as u32, |&at| widen(slots[at as usize].hash));
        slots.push(slot);
    }

    /// Invalidates the series that end before this hour, so that a write to one of them takes the slow path.
    pub fn invalidate_before(&mut self, hour: Hour) {
        self.slots.iter_mut().filter(|slot| slot.hours.last < hour).for_each(|slot| slot.hours = Hours::NONE);
    }

    /// Invalidates the chosen series, as `invalidate_before` does.
    pub fn invalidate(&mut self, is_chosen: impl Fn(SeriesId) -> bool) {
        self.slots.iter_mut().filter(|slot| is_chosen(slot.known.id)).for_each(|slot| slot.hours = Hours::NONE);
    }

    /// A copy of the cache without the idle and invalidated series, or the labels that only they had. `None` if too few
    /// would be evicted to pay for the copy.
    pub fn without_idle(&self, now: Minute) -> Option<Self> {
        let is_kept = |slot: &CacheSlot| !slot.is_idle(now) && slot.hours != Hours::NONE;
        let kept = self.slots.iter().filter(|slot| is_kept(slot)).count();
        if self.len() - kept <= self.len() / IDLE_SHARE {
            return None;
        }
        let mut copy = Self {
            hasher: self.hasher,
            by_hash: HashTable::with_capacity(kept),
            slots: Vec::with_capacity(kept),
            sets: LabelSets::default(),
            keys: Vec::new(),
        };
        let mut numbers = Renumbering::new(self.sets.pair_count());
        for (at, slot) in self.slots.iter().enumerate().filter(|(_, slot)| is_kept(slot)) {
            let members = self.sets.members(at).iter();
            copy.sets.push_with(members, |sets, &pair| numbers.get(pair, || sets.intern(self.sets.pair(pair))));
            copy.push_slot(CacheSlot { seen: slot.seen.load(Relaxed).into(), ..*slot });
        }
        Some(copy)
    }
}
