//! The active series, found from their label bytes as a request has them. Every sample passes through here.
//!
//! Invariant: whatever the cache holds is durable, so a hit needs no sync and no other lock.

use std::sync::atomic::{AtomicU16, Ordering::Relaxed};

use hashbrown::HashTable;

use super::Known;
use super::hash::{Seeded, widen};
use super::hours::{Hour, Hours};
use super::label_sets::{LabelSets, Order, Renumbering};
use super::spellings::Spellings;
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

/// Where a batch has got to. Senders repeat their order from scrape to scrape, so the slot after the last hit is tried
/// first. That turns the table's random memory accesses into sequential ones, and spares sorting the labels.
#[derive(Default)]
pub struct Cursor {
    next: usize,
    /// Whether the batch has shown labels that were not canonical.
    pub is_unsorted: bool,
    order: Order,
}

/// Half a cache line.
struct Slot {
    known: Known,
    hours: Hours,
    hash: u32,
    seen: AtomicU16,
}

impl Slot {
    #[inline]
    fn visit(&self, at: usize, cursor: &mut Cursor, now: Minute) -> &Known {
        cursor.next = at + 1;
        if self.seen.load(Relaxed) != now.0 {
            self.seen.store(now.0, Relaxed);
        }
        &self.known
    }

    /// Counts both ways, as the clock may have been set back.
    fn is_idle(&self, now: Minute) -> bool {
        (now.0.wrapping_sub(self.seen.load(Relaxed)) as i16).unsigned_abs() >= IDLE_MINUTES
    }
}

#[derive(Default)]
pub struct Cache {
    hasher: Seeded,
    positions: HashTable<u32>,
    /// In order of arrival, like `sets`.
    slots: Vec<Slot>,
    sets: LabelSets,
}

impl Cache {
    pub fn len(&self) -> usize {
        self.slots.len()
    }

    pub fn memory_bytes(&self) -> usize {
        self.positions.allocation_size() + size_of_val(&self.slots[..]) + self.sets.memory_bytes()
    }

    /// The series that the cursor expects, if these are its labels, in any order, and it is registered for these hours.
    #[inline(always)]
    pub fn next(&self, wire: &[u8], needed: Hours, cursor: &mut Cursor, now: Minute) -> Option<&Known> {
        let slot = self.expected(needed, cursor)?;
        let is_it = if cursor.is_unsorted {
            self.sets.equals_in_any_order(cursor.next, wire, &mut cursor.order)
        } else {
            self.sets.equals(cursor.next, wire)
        };
        is_it.then(|| slot.visit(cursor.next, cursor, now))
    }

    /// The same for references.
    #[inline]
    pub fn next_by_refs(
        &self,
        refs: &[u8],
        spellings: &mut Spellings<'_>,
        needed: Hours,
        cursor: &mut Cursor,
        now: Minute,
    ) -> Option<&Known> {
        let slot = self.expected(needed, cursor)?;
        spellings.equals(&self.sets, cursor.next, refs).then(|| slot.visit(cursor.next, cursor, now))
    }

    #[inline]
    fn expected(&self, needed: Hours, cursor: &Cursor) -> Option<&Slot> {
        self.slots.get(cursor.next).filter(|slot| slot.hours.covers(needed))
    }

    /// The series with these canonical labels, and the hours that are registered for it.
    pub fn get(&self, canonical: &[u8], cursor: &mut Cursor, now: Minute) -> Option<(Known, Hours)> {
        let at = self.position(self.hasher.hash(canonical), canonical)?;
        Some((*self.slots[at].visit(at, cursor, now), self.slots[at].hours))
    }

    #[inline]
    fn holds(&self, at: usize, hash: u32, wire: &[u8]) -> bool {
        self.slots.get(at).is_some_and(|slot| slot.hash == hash) && self.sets.equals(at, wire)
    }

    #[inline]
    fn position(&self, hash: u32, wire: &[u8]) -> Option<usize> {
        self.positions.find(widen(hash), |&at| self.holds(at as usize, hash, wire)).map(|&at| at as usize)
    }

    /// Adds a series, or replaces what is known of it.
    pub fn put(&mut self, canonical: &[u8], known: Known, hours: Hours, now: Minute) {
        let slot = Slot { known, hours, hash: self.hasher.hash(canonical), seen: now.0.into() };
        if let Some(at) = self.position(slot.hash, canonical) {
            self.slots[at] = slot;
        } else if !self.sets.is_full() {
            self.sets.push(canonical);
            self.push_slot(slot);
        }
    }

    fn push_slot(&mut self, slot: Slot) {
        let Self { positions, slots, .. } = self;
        positions.insert_unique(widen(slot.hash), slots.len() as u32, |&at| widen(slots[at as usize].hash));
        slots.push(slot);
    }

    /// Makes the series that end before this hour cover nothing, so that a write to one takes the slow path.
    pub fn distrust_before(&mut self, hour: Hour) {
        self.slots.iter_mut().filter(|slot| slot.hours.last < hour).for_each(|slot| slot.hours = Hours::NONE);
    }

    /// Does the same for the chosen series.
    pub fn distrust(&mut self, is_chosen: impl Fn(SeriesId) -> bool) {
        self.slots.iter_mut().filter(|slot| is_chosen(slot.known.id)).for_each(|slot| slot.hours = Hours::NONE);
    }

    /// A copy without the idle series and the labels that only they had, if that is worth making.
    pub fn without_idle(&self, now: Minute) -> Option<Self> {
        let is_kept = |slot: &Slot| !slot.is_idle(now) && slot.hours != Hours::NONE;
        let kept = self.slots.iter().filter(|slot| is_kept(slot)).count();
        if self.len() - kept <= self.len() / IDLE_SHARE {
            return None;
        }
        let mut copy = Self {
            hasher: self.hasher,
            positions: HashTable::with_capacity(kept),
            slots: Vec::with_capacity(kept),
            sets: LabelSets::default(),
        };
        let mut numbers = Renumbering::new(self.sets.pair_count());
        for (at, slot) in self.slots.iter().enumerate().filter(|(_, slot)| is_kept(slot)) {
            let members = self.sets.members(at).iter();
            copy.sets.push_with(members, |sets, &pair| numbers.get(pair, || sets.intern(self.sets.pair(pair))));
            copy.push_slot(Slot { seen: slot.seen.load(Relaxed).into(), ..*slot });
        }
        Some(copy)
    }
}
