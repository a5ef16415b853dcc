//! Caches the encodings of the last few time columns, since the series of a scrape target arrive one after another with
//! the same times.

use super::sampling;

/// Eight slots: pages are encoded in groups from a few targets, and a slot may grow to the size of a page.
const SLOT_BITS: u32 = 3;

/// A direct-mapped cache from a column to its encoding.
#[derive(Default)]
pub struct ColumnCache([EncodedColumn; 1 << SLOT_BITS]);

#[derive(Default)]
struct EncodedColumn {
    numbers: Vec<i64>,
    bytes: Vec<u8>,
}

impl ColumnCache {
    /// Appends the encoding of `input`, and calls `encode` only on a miss. The output of `encode` must depend on
    /// `input` alone. `hint` picks the slot.
    pub fn append(&mut self, hint: i64, input: &[i64], out: &mut Vec<u8>, encode: impl FnOnce(&mut Vec<u8>)) {
        let EncodedColumn { numbers, bytes } =
            &mut self.0[sampling::hash(hint.wrapping_add(input.len() as i64), SLOT_BITS)];
        if numbers != input {
            numbers.clear();
            bytes.clear();
            encode(bytes);
            numbers.extend_from_slice(input);
        }
        out.extend_from_slice(bytes);
    }
}
