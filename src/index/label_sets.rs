//! Many label sets in little memory: each distinct pair is held once, in wire form, and a set is a run of pair numbers.
//!
//! Sets are numbered in the order of their arrival and never removed. Memory is freed by copying the sets to keep into
//! a new collection.

use std::mem::MaybeUninit;

use hashbrown::HashTable;

use super::hash::{SeededHasher, widen};
use crate::model::labels::{self, MAX_LABELS, split};

/// What follows `prefix` in `bytes`, if they start with it.
#[inline(always)]
fn strip_prefix<'a>(bytes: &'a [u8], prefix: &[u8]) -> Option<&'a [u8]> {
    let (start, rest) = bytes.split_at_checked(prefix.len())?;
    labels::is_same(start, prefix).then_some(rest)
}

/// The order in which a sender wrote the last series: for each label as sent, its position in the sorted set. The next
/// series often has the same order.
pub struct LabelOrder([u8; MAX_LABELS]);

impl Default for LabelOrder {
    fn default() -> Self {
        Self([0; MAX_LABELS])
    }
}

/// An append-only collection of label sets, with interned pairs.
#[derive(Clone)]
pub struct LabelSets {
    hasher: SeededHasher,
    pair_numbers: HashTable<u32>,
    text: Vec<u8>,
    /// Pair `n` is `text[pair_bounds[n]..pair_bounds[n + 1]]`.
    pair_bounds: Vec<usize>,
    members: Vec<u32>,
    /// Set `n` is `members[set_bounds[n]..set_bounds[n + 1]]`.
    set_bounds: Vec<u32>,
}

impl Default for LabelSets {
    fn default() -> Self {
        Self {
            hasher: SeededHasher::default(),
            pair_numbers: HashTable::new(),
            text: Vec::new(),
            pair_bounds: vec![0],
            members: Vec::new(),
            set_bounds: vec![0],
        }
    }
}

impl LabelSets {
    /// Makes room for this many more sets, which have this many labels together.
    pub fn reserve(&mut self, sets: usize, members: usize) {
        self.set_bounds.reserve_exact(sets);
        self.members.reserve_exact(members);
    }

    /// Whether one more set might overflow the 32-bit numbers.
    pub fn is_full(&self) -> bool {
        self.members.len() + MAX_LABELS >= u32::MAX as usize
    }

    pub fn pair_count(&self) -> usize {
        self.pair_bounds.len() - 1
    }

    pub fn member_count(&self) -> usize {
        self.members.len()
    }

    pub fn text_bytes(&self) -> usize {
        self.text.len()
    }

    pub fn memory_bytes(&self) -> usize {
        self.pair_numbers.allocation_size()
            + self.text.len()
            + size_of_val(&self.pair_bounds[..])
            + size_of_val(&self.members[..])
            + size_of_val(&self.set_bounds[..])
    }

    /// One label in wire form.
    #[inline]
    pub fn pair(&self, pair: u32) -> &[u8] {
        let bounds = &self.pair_bounds[pair as usize..pair as usize + 2];
        &self.text[bounds[0]..bounds[1]]
    }

    pub fn name_and_value(&self, pair: u32) -> (&[u8], &[u8]) {
        labels::pairs(self.pair(pair)).next().unwrap_or_default()
    }

    /// The numbers of a set's pairs, in the order of their names.
    #[inline]
    pub fn members(&self, set: usize) -> &[u32] {
        &self.members[self.set_bounds[set] as usize..self.set_bounds[set + 1] as usize]
    }

    /// Whether these bytes are exactly the set's canonical form.
    #[inline(always)]
    pub fn equals(&self, set: usize, mut wire: &[u8]) -> bool {
        for &pair in self.members(set) {
            let Some(rest) = strip_prefix(wire, self.pair(pair)) else { return false };
            wire = rest;
        }
        wire.is_empty()
    }

    /// Whether these bytes are exactly the set's labels, each once, in any order.
    pub fn equals_in_any_order(&self, set: usize, mut wire: &[u8], order: &mut LabelOrder) -> bool {
        const { assert!(MAX_LABELS <= u128::BITS as usize) };
        let members = self.members(set);
        let mut used = 0u128;
        for guess in order.0.iter_mut().take(members.len()) {
            let mut at = usize::from(*guess).min(members.len() - 1);
            let mut tries = 0;
            // The labels of a set differ, so only one can match here.
            wire = loop {
                if let Some(rest) = strip_prefix(wire, self.pair(members[at])) {
                    break rest;
                }
                at = if at + 1 == members.len() { 0 } else { at + 1 };
                tries += 1;
                if tries == members.len() {
                    return false;
                }
            };
            *guess = at as u8;
            used |= 1 << at;
        }
        wire.is_empty() && used.count_ones() as usize == members.len()
    }

    /// The set's canonical form.
    pub fn wire(&self, set: usize) -> Vec<u8> {
        let pairs = self.members(set).iter().map(|&pair| self.pair(pair));
        let mut wire = Vec::with_capacity(pairs.clone().map(<[u8]>::len).sum());
        pairs.for_each(|pair| wire.extend_from_slice(pair));
        wire
    }

    /// Appends the set in wire form.
    #[inline(never)] // Its loop then keeps all that it needs in registers.
    pub fn put(&self, set: usize, out: &mut Vec<u8>) {
        /// Most labels fit in this many bytes, and a copy of a fixed size needs no call.
        const USUAL_BYTES: usize = 48;
        let (text, bounds) = (&self.text[..], &self.pair_bounds[..]);
        let mut pairs = self.members(set);
        while !pairs.is_empty() {
            let room = out.spare_capacity_mut();
            let mut written = 0;
            while let [pair, rest @ ..] = pairs
                && let Some(&[start, end]) = bounds[*pair as usize..].first_chunk()
                && end - start <= USUAL_BYTES
                && let Some(chunk) = text[start..].first_chunk::<USUAL_BYTES>()
                && let Some(place) = room[written..].first_chunk_mut()
            {
                *place = chunk.map(MaybeUninit::new);
                written += end - start;
                pairs = rest;
            }
            // SAFETY: each turn of the loop has initialised at least the bytes by which it advanced `written`.
            unsafe { out.set_len(out.len() + written) };
            if let Some(&pair) = pairs.split_off_first() {
                out.extend_from_slice(self.pair(pair));
            }
        }
    }

    /// The length of a pair, and all text from that pair on.
    #[inline]
    pub fn pair_in_text(&self, pair: u32) -> (usize, &[u8]) {
        (self.pair(pair).len(), &self.text[self.pair_bounds[pair as usize]..])
    }

    /// The number of a label in wire form, which is added if it is new.
    pub fn intern(&mut self, wire: &[u8]) -> u32 {
        let Self { hasher, pair_numbers, text, pair_bounds, .. } = self;
        let pair = |number: u32| &text[pair_bounds[number as usize]..pair_bounds[number as usize + 1]];
        let hash = widen(hasher.hash(wire));
        if let Some(&number) = pair_numbers.find(hash, |&number| pair(number) == wire) {
            return number;
        }
        let number = pair_bounds.len() as u32 - 1;
        pair_numbers.insert_unique(hash, number, |&number| widen(hasher.hash(pair(number))));
        text.extend_from_slice(wire);
        pair_bounds.push(text.len());
        number
    }

    /// Adds a set in canonical form.
    pub fn push(&mut self, canonical: &[u8]) {
        self.push_with(split(canonical), Self::intern);
    }

    /// Adds a set whose labels, in the order of their names, `intern` turns into this collection's numbers.
    pub fn push_with<T>(&mut self, labels: impl Iterator<Item = T>, mut intern: impl FnMut(&mut Self, T) -> u32) {
        for label in labels {
            let pair = intern(self, label);
            self.members.push(pair);
        }
        self.set_bounds.push(self.members.len() as u32);
    }
}

/// Maps the pair numbers of another collection to those of a `LabelSets`, so that copying interns each pair once.
pub struct Renumbering(Vec<u32>);

impl Renumbering {
    const UNSEEN: u32 = u32::MAX;

    pub fn new(pair_count: usize) -> Self {
        Self(vec![Self::UNSEEN; pair_count])
    }

    pub fn get(&mut self, pair: u32, intern: impl FnOnce() -> u32) -> u32 {
        match self.0.get_mut(pair as usize) {
            Some(&mut known) if known != Self::UNSEEN => known,
            Some(unseen) => {
                *unseen = intern();
                *unseen
            }
            None => intern(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Labels;

    #[test]
    fn only_a_permutation_is_equal_in_any_order() {
        let mut sets = LabelSets::default();
        let mut order = LabelOrder::default();
        sets.push(Labels::new([("a", "1"), ("b", "1"), ("c", "1")]).wire());
        let labels = [("a", "1"), ("b", "1"), ("c", "1"), ("c", "11")].map(|label| Labels::new([label]));
        for len in 0..=4 {
            for code in 0..1 << (2 * len) {
                let mut picks = Vec::from_iter((0..len).map(|digit| code >> (2 * digit) & 3usize));
                let wire = Vec::from_iter(picks.iter().flat_map(|&pick| labels[pick].wire()).copied());
                assert_eq!(sets.equals(0, &wire), picks == [0, 1, 2]);
                picks.sort_unstable();
                assert_eq!(sets.equals_in_any_order(0, &wire, &mut order), picks == [0, 1, 2]);
            }
        }
    }

    #[test]
    fn a_prefix_of_any_length_must_match_in_every_byte() {
        let bytes = Vec::from_iter(0..80u8);
        for len in 0..70 {
            assert_eq!(strip_prefix(&bytes, &bytes[..len]), Some(&bytes[len..]));
            for at in 0..len {
                let mut other = bytes[..len].to_vec();
                other[at] ^= 1;
                assert_eq!(strip_prefix(&bytes, &other), None);
            }
        }
    }
}
