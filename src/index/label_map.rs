//! A memo of what a function makes of label sets, for relabelling, which would be too slow to run on every sample.
//!
//! As in the cache of active series, the sets are interned, and the entry after the last hit is tried first. A
//! replacement is held as an edit of the sent labels, which many series share and which is quick to apply.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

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

/// Stands for the bytes of one result of a [`LabelMap`], and for no other bytes while the process runs. The index can
/// thus tell a relabelled series without comparing its labels a second time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ResultKey(pub(super) u64);

impl ResultKey {
    /// For labels that are no remembered result.
    pub const NONE: Self = Self(0);
}

/// The keys of one map's entries, which no other map has.
struct KeyRange {
    first: u64,
}

impl Default for KeyRange {
    fn default() -> Self {
        static MAPS: AtomicU64 = AtomicU64::new(1);
        Self { first: MAPS.fetch_add(1, Relaxed) << u32::BITS }
    }
}

struct Entry {
    hash: u32,
    mapping: Mapping,
    /// Counts only for `Mapping::Changed`.
    edit: Edit,
    /// Whether the entry has had a hit since it was added, or since the last eviction.
    is_used: AtomicBool,
}

/// A replacement: the first and the last bytes of the sent labels, with other bytes between them.
#[derive(Clone, Copy, Default)]
struct Edit {
    start_bytes: u16,
    end_bytes: u16,
    /// The number under which the bytes in between are interned.
    middle: u32,
}

impl Edit {
    fn new(sent: &[u8], replacement: &[u8], sets: &mut LabelSets) -> Self {
        let is_same = |(a, b): &(&u8, &u8)| a == b;
        let start = sent.iter().zip(replacement).take(u16::MAX.into()).take_while(is_same).count();
        let from_end = sent[start..].iter().rev().zip(replacement[start..].iter().rev());
        let end = from_end.take(u16::MAX.into()).take_while(is_same).count();
        let middle = sets.intern(&replacement[start..replacement.len() - end]);
        Self { start_bytes: start as u16, end_bytes: end as u16, middle }
    }

    /// Appends the replacement of these labels.
    #[inline(always)]
    fn apply(self, sent: &[u8], sets: &LabelSets, out: &mut Vec<u8>) {
        put_start::<96>(sent, self.start_bytes.into(), out);
        let (middle_bytes, text) = sets.pair_in_text(self.middle);
        put_start::<160>(text, middle_bytes, out);
        if self.end_bytes > 0 {
            out.extend_from_slice(&sent[sent.len() - usize::from(self.end_bytes)..]);
        }
    }
}

/// Appends the first `len` bytes. Mostly those are within `USUAL` bytes, and a copy of that fixed size needs no call.
#[inline(always)]
fn put_start<const USUAL: usize>(bytes: &[u8], len: usize, out: &mut Vec<u8>) {
    match bytes.first_chunk::<USUAL>() {
        Some(chunk) if len <= USUAL => {
            out.extend_from_slice(chunk);
            out.truncate(out.len() - (USUAL - len));
        }
        _ => out.extend_from_slice(&bytes[..len]),
    }
}

/// Maps label sets, in the order in which a sender wrote them, to their [`Mapping`].
#[derive(Default)]
pub struct LabelMap {
    hasher: SeededHasher,
    by_hash: HashTable<u32>,
    /// In order of arrival, like the sets as they were sent.
    entries: Vec<Entry>,
    keys: KeyRange,
    sets: LabelSets,
}

/// One batch's lookups in a [`LabelMap`].
pub struct LabelMapCursor<'a> {
    map: &'a LabelMap,
    next: usize,
    /// For a batch whose labels are symbol references.
    symbols: Option<(&'a Symbols<'a>, SymbolRefCache<'a>)>,
    /// Buffers for such labels in wire form: those that are searched for, and those that were found.
    expanded: Vec<u8>,
    to_edit: Vec<u8>,
}

impl LabelMap {
    pub fn memory_bytes(&self) -> usize {
        self.by_hash.allocation_size() + size_of_val(&self.entries[..]) + self.sets.memory_bytes()
    }

    pub fn cursor<'a>(&'a self, symbols: Option<&'a Symbols<'a>>) -> LabelMapCursor<'a> {
        let symbols = symbols.map(|symbols| (symbols, SymbolRefCache::new(symbols)));
        LabelMapCursor { map: self, next: 0, symbols, expanded: Vec::new(), to_edit: Vec::new() }
    }

    fn position(&self, wire: &[u8]) -> Option<usize> {
        let hash = self.hasher.hash(wire);
        let is_match = |at: usize| self.entries[at].hash == hash && self.sets.equals(at, wire);
        self.by_hash.find(widen(hash), |&at| is_match(at as usize)).map(|&at| at as usize)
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
        let edit =
            if mapping == Mapping::Changed { Edit::new(sent, replacement, &mut self.sets) } else { Edit::default() };
        let entry = Entry { hash: self.hasher.hash(sent), mapping, edit, is_used: false.into() };
        self.sets.push(sent);
        let Self { by_hash, entries, .. } = self;
        by_hash.insert_unique(widen(entry.hash), entries.len() as u32, |&at| widen(entries[at as usize].hash));
        entries.push(entry);
    }

    /// A copy without the entries that have had no hit since the last call. `None` if too few would go to pay for it.
    pub fn without_unused(&self) -> Option<Self> {
        let used = Vec::from_iter((0..self.entries.len()).filter(|&at| self.entries[at].is_used.swap(false, Relaxed)));
        if self.entries.len() - used.len() <= self.entries.len() / UNUSED_SHARE {
            return None;
        }
        let mut copy = Self::default();
        for at in used {
            let Entry { mapping, edit, .. } = self.entries[at];
            let (sent, mut replacement) = (self.sets.wire(at), Vec::new());
            if mapping == Mapping::Changed {
                edit.apply(&sent, &self.sets, &mut replacement);
            }
            copy.insert(&sent, mapping, &replacement);
        }
        Some(copy)
    }
}

impl LabelMapCursor<'_> {
    /// The key of the result that the last successful [`Self::get`] has found.
    #[inline]
    pub fn last_key(&self) -> ResultKey {
        ResultKey(self.map.keys.first + self.next as u64 - 1)
    }

    /// Looks up labels as they were sent, and appends the replacement to `out` if there is one. Symbol references
    /// always get a replacement, in wire form. On a miss, the error has the labels in wire form.
    #[inline(always)]
    pub fn get<'s>(&'s mut self, sent: &'s [u8], out: &mut Vec<u8>) -> Result<Mapping, &'s [u8]> {
        let LabelMap { entries, sets, .. } = self.map;
        let is_next = self.next < entries.len()
            && match &mut self.symbols {
                Some((_, refs)) => refs.equals(sets, self.next, sent),
                None => sets.equals(self.next, sent),
            };
        if !is_next {
            let mut wire = sent;
            if let Some((symbols, _)) = &self.symbols {
                self.expanded.clear();
                symbols.put_labels(sent, &mut self.expanded);
                wire = &self.expanded;
            }
            self.next = self.map.position(wire).ok_or(wire)?;
        }
        let at = self.next;
        let Entry { mapping, edit, is_used, .. } = &entries[at];
        self.next += 1;
        if !is_used.load(Relaxed) {
            is_used.store(true, Relaxed);
        }
        match (mapping, &self.symbols) {
            (Mapping::Changed, None) => edit.apply(sent, sets, out),
            (Mapping::Changed, Some(_)) => {
                self.to_edit.clear();
                sets.put(at, &mut self.to_edit);
                edit.apply(&self.to_edit, sets, out);
            }
            (Mapping::Same, Some(_)) => sets.put(at, out),
            _ => return Ok(*mapping),
        }
        Ok(Mapping::Changed)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn an_edit_turns_the_sent_bytes_into_their_replacement(
            [sent, replacement] in [prop::collection::vec(0..2u8, 0..8), prop::collection::vec(0..2u8, 0..8)],
            shared_bytes in prop::sample::select(vec![0, 50, 90, 70_000]),
        ) {
            let shared = vec![9; shared_bytes];
            let [sent, replacement] = [sent, replacement].map(|own| [&shared[..], &own, &shared].concat());
            let (mut sets, mut out) = (LabelSets::default(), Vec::new());
            Edit::new(&sent, &replacement, &mut sets).apply(&sent, &sets, &mut out);
            prop_assert!(out == replacement);
        }
    }
}
