//! A memo of what a function makes of label sets, for relabelling, which would be too slow to run on every sample.
//!
//! As in the cache of active series, the sets are interned, and the entry after the last hit is tried first.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use hashbrown::HashTable;

use super::hash::{SeededHasher, widen};
use super::label_sets::LabelSets;
use super::symbol_refs::SymbolRefCache;
use crate::model::Symbols;
use crate::model::labels::{MAX_LABELS, split};

/// Evicting copies the map, so it waits until one entry in this many is unused.
const UNUSED_SHARE: usize = 8;

/// What becomes of a label set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mapping {
    Same,
    /// The set is replaced with one that has been appended to an output.
    Changed,
    Dropped,
}

struct Entry {
    hash: u32,
    /// The number of the set as it was sent. For `Mapping::Changed`, the set after that one is its replacement.
    set: u32,
    mapping: Mapping,
    /// Whether the entry has had a hit since it was added, or since the last eviction.
    is_used: AtomicBool,
}

/// Maps label sets, in the order in which a sender wrote them, to their [`Mapping`].
#[derive(Default)]
pub struct LabelMap {
    hasher: SeededHasher,
    by_hash: HashTable<u32>,
    /// In order of arrival.
    entries: Vec<Entry>,
    sets: LabelSets,
    set_count: u32,
}

/// One batch's lookups in a [`LabelMap`].
pub struct LabelMapCursor<'a> {
    map: &'a LabelMap,
    next: usize,
    /// For a batch whose labels are symbol references.
    symbols: Option<(&'a Symbols<'a>, SymbolRefCache<'a>)>,
    expanded: Vec<u8>,
}

impl LabelMap {
    pub fn memory_bytes(&self) -> usize {
        self.by_hash.allocation_size() + size_of_val(&self.entries[..]) + self.sets.memory_bytes()
    }

    pub fn cursor<'a>(&'a self, symbols: Option<&'a Symbols<'a>>) -> LabelMapCursor<'a> {
        let symbols = symbols.map(|symbols| (symbols, SymbolRefCache::new(symbols)));
        LabelMapCursor { map: self, next: 0, symbols, expanded: Vec::new() }
    }

    fn position(&self, wire: &[u8]) -> Option<usize> {
        let hash = self.hasher.hash(wire);
        let is_match = |entry: &Entry| entry.hash == hash && self.sets.equals(entry.set as usize, wire);
        self.by_hash.find(widen(hash), |&at| is_match(&self.entries[at as usize])).map(|&at| at as usize)
    }

    /// Remembers a mapping. `replacement` counts only for `Mapping::Changed`. Malformed or huge sets are left out.
    pub fn insert(&mut self, sent: &[u8], mapping: Mapping, replacement: &[u8]) {
        let fits = |wire: &[u8]| {
            let (count, bytes) = split(wire).fold((0, 0), |(count, bytes), label| (count + 1, bytes + label.len()));
            count <= MAX_LABELS / 2 && bytes == wire.len()
        };
        if self.sets.is_full() || !fits(sent) || !fits(replacement) || self.position(sent).is_some() {
            return;
        }
        let entry = Entry { hash: self.hasher.hash(sent), set: self.set_count, mapping, is_used: false.into() };
        for wire in [Some(sent), (mapping == Mapping::Changed).then_some(replacement)].into_iter().flatten() {
            self.sets.push(wire);
            self.set_count += 1;
        }
        let Self { by_hash, entries, .. } = self;
        by_hash.insert_unique(widen(entry.hash), entries.len() as u32, |&at| widen(entries[at as usize].hash));
        entries.push(entry);
    }

    /// A copy without the entries that have had no hit since the last call. `None` if too few would go to pay for it.
    pub fn without_unused(&self) -> Option<Self> {
        let used = Vec::from_iter(self.entries.iter().filter(|entry| entry.is_used.swap(false, Relaxed)));
        if self.entries.len() - used.len() <= self.entries.len() / UNUSED_SHARE {
            return None;
        }
        let mut copy = Self::default();
        for &Entry { set, mapping, .. } in used {
            let replacement = if mapping == Mapping::Changed { self.sets.wire(set as usize + 1) } else { Vec::new() };
            copy.insert(&self.sets.wire(set as usize), mapping, &replacement);
        }
        Some(copy)
    }
}

impl LabelMapCursor<'_> {
    /// Looks up labels as they were sent, and appends the replacement to `out` if there is one. Symbol references
    /// always get a replacement, in wire form. On a miss, the error has the labels in wire form.
    #[inline]
    pub fn get<'s>(&'s mut self, sent: &'s [u8], out: &mut Vec<u8>) -> Result<Mapping, &'s [u8]> {
        let LabelMap { entries, sets, .. } = self.map;
        let is_next = entries.get(self.next).is_some_and(|entry| match &mut self.symbols {
            Some((_, refs)) => refs.equals(sets, entry.set as usize, sent),
            None => sets.equals(entry.set as usize, sent),
        });
        if !is_next {
            let mut wire = sent;
            if let Some((symbols, _)) = &self.symbols {
                self.expanded.clear();
                symbols.put_labels(sent, &mut self.expanded);
                wire = &self.expanded;
            }
            self.next = self.map.position(wire).ok_or(wire)?;
        }
        let Entry { set, mapping, is_used, .. } = &entries[self.next];
        self.next += 1;
        if !is_used.load(Relaxed) {
            is_used.store(true, Relaxed);
        }
        let result = match mapping {
            Mapping::Changed => set + 1,
            Mapping::Same if self.symbols.is_some() => *set,
            _ => return Ok(*mapping),
        };
        sets.put(result as usize, out);
        Ok(Mapping::Changed)
    }
}
