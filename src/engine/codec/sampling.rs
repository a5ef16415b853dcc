//! Deterministic sampling of a column, and the hash behind it.

/// Returns `count` positions below `len`: one in each equal part of that range, at uneven steps.
pub fn spread(count: usize, len: usize) -> impl Iterator<Item = usize> {
    let part = (len << 8) / count;
    (0..count).map(move |nth| (((nth << 8) + hash(nth as i64, 8)) * part) >> 16)
}

/// Fibonacci hashing, to `bits` bits.
#[inline]
pub fn hash(number: i64, bits: u32) -> usize {
    ((number as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - bits)) as usize
}
