//! Arrays of integers that are read in place from a mapped file, each number in as few bits as the array's spread
//! needs.
//!
//! ```text
//! count varint | smallest varint | width u8 | count * width bits, lowest first, padded to a byte
//! ```

use std::ops::Range;

use crate::model::prefetch;
use crate::model::varint::{self, Malformed, Reader};

/// Wider numbers take all 64 bits, so that any number can be fetched with one eight-byte load.
const MAX_UNALIGNED_WIDTH: u32 = 56;

/// Appends an array.
pub fn put(out: &mut Vec<u8>, numbers: impl Iterator<Item = u64> + Clone) {
    let (count, min, max) = numbers.clone().fold((0, u64::MAX, 0), |(n, min, max), x| (n + 1, x.min(min), x.max(max)));
    let min = min.min(max);
    let width = u64::BITS - (max - min).leading_zeros();
    let width = if width > MAX_UNALIGNED_WIDTH { u64::BITS } else { width };
    varint::put(out, count);
    varint::put(out, min);
    out.push(width as u8);
    let mut pending = 0u128;
    let mut pending_bits = 0;
    for number in numbers {
        pending |= u128::from(number - min) << pending_bits;
        pending_bits += width;
        if pending_bits >= 64 {
            out.extend_from_slice(&(pending as u64).to_le_bytes());
            pending >>= 64;
            pending_bits -= 64;
        }
    }
    out.extend_from_slice(&pending.to_le_bytes()[..pending_bits.div_ceil(8) as usize]);
}

/// Maps signed numbers to unsigned ones of the same order and spread.
pub fn from_signed(number: i64) -> u64 {
    number as u64 ^ 1 << 63
}

pub fn to_signed(number: u64) -> i64 {
    (number ^ 1 << 63) as i64
}

/// The location and layout of an array in a file. It borrows nothing, so it can be stored beside the file's mapping.
#[derive(Clone, Copy, Debug, Default)]
pub struct Packed {
    start: usize,
    len: usize,
    min: u64,
    width: u32,
}

impl Packed {
    /// Reads an array's header. `reader` holds a suffix of `file`, and moves past the array.
    pub fn locate(file: &[u8], reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let len = reader.narrow::<u32>()? as usize;
        let min = reader.varint()?;
        let width = u32::from(reader.byte()?);
        if width > MAX_UNALIGNED_WIDTH && width != u64::BITS {
            return Err(Malformed);
        }
        let start = file.len() - reader.0.len();
        reader.take((len * width as usize).div_ceil(8))?;
        Ok(Self { start, len, min, width })
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// The number at a position. A position past the end gives an arbitrary number, and does not panic.
    #[inline]
    pub fn get(&self, file: &[u8], at: usize) -> u64 {
        let bit = at.wrapping_mul(self.width as usize);
        let rest = file.get(self.start + bit / 8..).unwrap_or_default();
        let word = match rest.first_chunk() {
            Some(word) => u64::from_le_bytes(*word),
            None => rest.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte)),
        };
        let mask = u64::MAX.checked_shr(u64::BITS - self.width).unwrap_or(0);
        self.min.wrapping_add(word >> (bit % 8) & mask)
    }

    /// Hints that the number at a position is about to be read.
    #[inline]
    pub fn prefetch(&self, file: &[u8], at: usize) {
        prefetch(file.as_ptr().wrapping_add(self.start + at.wrapping_mul(self.width as usize) / 8));
    }

    /// The first position in `within` whose number is not below `number`. That part of the array must be sorted.
    pub fn lower_bound(&self, file: &[u8], within: Range<usize>, number: u64) -> usize {
        let mut low = within.start;
        let mut len = within.len();
        while len > 1 {
            // Branchless: the comparison is unpredictable, and a misprediction costs more than waiting for the load.
            let middle = low + len / 2;
            low = std::hint::select_unpredictable(self.get(file, middle) < number, middle, low);
            len -= len / 2;
        }
        low + usize::from(len == 1 && self.get(file, low) < number)
    }
}

/// The positions of evenly spaced numbers in a sorted array. A search between two of them stays within a few of the
/// processor's cache lines, where a search of the whole array would miss the cache at each step.
pub struct Signposts {
    /// How many low bits of a number's distance from the smallest lie between two posts.
    shift: u32,
    positions: Box<[u32]>,
}

impl Signposts {
    /// There is at most one post for this many numbers, and so at most a thirtieth of their size.
    const SPACING: usize = 64;
    const MAX_POSTS: usize = 1024;

    pub fn new(array: &Packed, file: &[u8]) -> Self {
        let spread = array.get(file, array.len.saturating_sub(1)).wrapping_sub(array.min);
        let posts = (array.len / Self::SPACING).clamp(2, Self::MAX_POSTS);
        let shift = (u64::BITS - spread.leading_zeros()).saturating_sub(posts.ilog2());
        let position =
            |post: u64| array.lower_bound(file, 0..array.len, array.min.saturating_add(post << shift)) as u32;
        Self { shift, positions: (0..=spread >> shift).map(position).chain([array.len as u32]).collect() }
    }

    /// The positions between the posts around `number`, and the likeliest of them. Ids are dense, and have about
    /// equally many pages.
    #[inline]
    pub fn estimate(&self, array: &Packed, number: u64) -> (Range<usize>, usize) {
        let distance = number.saturating_sub(array.min);
        let post = usize::try_from(distance >> self.shift).unwrap_or(usize::MAX);
        let Some(&[start, end, ..]) = self.positions.get(post..) else { return (array.len..array.len, array.len) };
        let between = start as usize..end as usize;
        let past_post = u128::from(distance & ((1 << self.shift) - 1));
        (between.clone(), between.start + ((past_post * between.len() as u128) >> self.shift) as usize)
    }

    /// As [`Packed::lower_bound`], in all of the array that the posts were made for.
    pub fn lower_bound(&self, array: &Packed, file: &[u8], number: u64) -> usize {
        let (Range { mut start, mut end }, guess) = self.estimate(array, number);
        if guess > start && array.get(file, guess - 1) >= number {
            end = guess - 1;
        } else if guess < end && array.get(file, guess) < number {
            start = guess + 1;
        } else {
            return guess;
        }
        array.lower_bound(file, start..end, number)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn numbers_of_any_width_come_back(numbers in prop::collection::vec(any::<u64>(), 0..400), shift in 0..64u32, base: u64) {
            let mut numbers = Vec::from_iter(numbers.iter().map(|number| (number >> shift).saturating_add(base >> 1)));
            numbers.sort_unstable();
            let mut file = vec![0xff];
            put(&mut file, numbers.iter().copied());
            let mut reader = Reader(&file[1..]);
            let packed = Packed::locate(&file, &mut reader).unwrap();
            prop_assert!(reader.is_empty());
            prop_assert_eq!(&Vec::from_iter((0..packed.len()).map(|at| packed.get(&file, at))), &numbers);
            let signposts = Signposts::new(&packed, &file);
            for number in numbers.iter().flat_map(|&number| [number, number.wrapping_add(1)]).chain([0, u64::MAX]) {
                let expected = numbers.partition_point(|&n| n < number);
                prop_assert_eq!(packed.lower_bound(&file, 0..packed.len(), number), expected);
                prop_assert_eq!(signposts.lower_bound(&packed, &file, number), expected);
            }
        }
    }
}
