//! A segment's hash table, from the key of a label set to the few rows that may hold it.
//!
//! Slots are sorted by bucket, so none is empty. Each slot has a row and eight more bits of its key, which reject all
//! but one in 64 lookups of a series that is not there.

use super::bounds::span;
use crate::index::hash::LabelSetKey;
use crate::io::framing::packed::{self, Packed};
use crate::model::varint::{Malformed, Reader};

/// A bucket's bound costs about as much as a slot, and four slots are read from one cache line.
const SLOTS_PER_BUCKET: usize = 4;

fn bucket_count(series: usize) -> usize {
    series / SLOTS_PER_BUCKET + 1
}

fn bucket(key: LabelSetKey, count: usize) -> usize {
    (((key.0 >> 32) * count as u64) >> 32) as usize
}

/// Appends the table for rows with these keys.
pub fn put(out: &mut Vec<u8>, keys: &[LabelSetKey]) {
    let count = bucket_count(keys.len());
    let mut bounds = vec![0u32; count + 1];
    keys.iter().for_each(|&key| bounds[bucket(key, count) + 1] += 1);
    (0..count).for_each(|at| bounds[at + 1] += bounds[at]);
    packed::put(out, bounds.iter().map(|&bound| bound.into()));
    let mut slots = vec![0u64; keys.len()];
    for (row, &key) in keys.iter().enumerate() {
        let next = &mut bounds[bucket(key, count)];
        slots[*next as usize] = (row as u64) << 8 | key.0 & 0xff;
        *next += 1;
    }
    packed::put(out, slots.iter().copied());
}

/// Where the two arrays of a hash table lie in its file.
pub struct KeyTable {
    bounds: Packed,
    slots: Packed,
}

impl KeyTable {
    /// Finds the table in `file[start..]`.
    pub fn locate(file: &[u8], start: usize, series: usize) -> Result<Self, Malformed> {
        let reader = &mut Reader(&file[start..]);
        let bounds = Packed::locate(file, reader)?;
        let slots = Packed::locate(file, reader)?;
        let is_valid = bounds.len() == bucket_count(series) + 1 && slots.len() == series;
        is_valid.then_some(Self { bounds, slots }).ok_or(Malformed)
    }

    /// The rows that may have this key.
    pub fn rows(&self, file: &[u8], key: LabelSetKey) -> impl Iterator<Item = u32> {
        let bucket = bucket(key, self.bounds.len() - 1);
        let slots = span(file, &self.bounds, bucket..bucket + 1, self.slots.len()).map(|at| self.slots.get(file, at));
        slots.filter(move |&slot| slot as u8 == key.0 as u8).map(|slot| (slot >> 8) as u32)
    }
}
