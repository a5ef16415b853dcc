//! Reads the bit stream of a [Huffman code](super::huffman).
//!
//! Where a residual starts depends on the size of the one before, so one reader mostly waits for its own lookups. A
//! long stream therefore says where each of its quarters starts, and the four are read side by side.

use super::bits::{self, BitReader, STEP_BITS};
use super::prefix_code::{MAX_LEN, MAX_USED};
use super::require;
use crate::model::simd::accelerated;
use crate::model::varint::{Malformed, Reader};

pub const QUARTERS: usize = 4;
/// The most residuals that a quarter reads from one word.
const MAX_BURST: usize = 4;

/// The number of residuals in each quarter of a column of `len`. The last quarter also has those that are left over.
pub fn quarter_len(len: usize) -> usize {
    len / (QUARTERS * MAX_BURST) * MAX_BURST
}

/// The decoding table of one code.
pub struct Table {
    /// For the next `MAX_LEN` bits: how many bits make the residual, and the number of its symbol.
    entries: [[u8; 2]; 1 << MAX_LEN],
    /// For each symbol, what turns those bits into the residual.
    offsets: [i64; MAX_USED],
    symbols: usize,
    max_size: u32,
}

impl Table {
    #[inline(always)]
    pub fn new() -> Self {
        Self { entries: [[0; 2]; 1 << MAX_LEN], offsets: [0; MAX_USED], symbols: 0, max_size: 0 }
    }

    /// Adds a symbol whose `code` of `len` bits is followed by `raw_bits`, which count up from `lowest`.
    #[inline(always)]
    pub fn add(&mut self, code: u64, len: u32, lowest: i64, raw_bits: u32) {
        self.offsets[self.symbols] = lowest.wrapping_sub((code << raw_bits) as i64);
        self.entries[(code as usize) << (MAX_LEN - len)..][..1 << (MAX_LEN - len)]
            .fill([(len + raw_bits) as u8, self.symbols as u8]);
        self.symbols += 1;
        self.max_size = self.max_size.max(len + raw_bits);
    }

    /// The offset and the size of the residual at the top of `word`.
    #[inline(always)]
    fn look_up(&self, word: u64) -> (i64, u32) {
        let entry = &self.entries[(word >> (64 - MAX_LEN)) as usize];
        (self.offsets[usize::from(entry[1])], entry[0].into())
    }

    /// Fills `out` with one residual after another.
    #[inline(always)]
    pub fn read(&self, bits: &mut BitReader<'_>, out: &mut [i64]) {
        // The first lookup does not wait for the reader's refill, as the bits that a pair leaves in the word hold the
        // next code.
        let mut ahead = bits.peek();
        let (pairs, odd) = out.as_chunks_mut();
        for [a, b] in pairs {
            let word = bits.peek();
            let (a_offset, a_size) = self.look_up(ahead);
            let rest = word.wrapping_shl(a_size);
            let (b_offset, b_size) = self.look_up(rest);
            if a_size + b_size <= 64 - MAX_LEN {
                *a = a_offset.wrapping_add((word >> (64 - a_size)) as i64);
                *b = b_offset.wrapping_add((rest >> (64 - b_size)) as i64);
                ahead = rest << b_size;
                bits.skip(a_size + b_size);
            } else {
                *a = a_offset.wrapping_add(bits.get_long(a_size) as i64);
                let (b_offset, b_size) = self.look_up(bits.peek());
                *b = b_offset.wrapping_add(bits.get_long(b_size) as i64);
                ahead = bits.peek();
            }
        }
        if let [last] = odd {
            let (offset, size) = self.look_up(ahead);
            *last = offset.wrapping_add(bits.get_long(size) as i64);
        }
    }

    /// Whether [`Self::read_quarters`] can read this code. Wider residuals are too rare to need quarters.
    pub fn fits_quarters(&self) -> bool {
        self.max_size <= STEP_BITS
    }

    /// Fills `out` from the quarters that start at these bits of `reader`, and moves `reader` past the last.
    pub fn read_quarters(
        &self,
        reader: &mut Reader<'_>,
        starts: [usize; QUARTERS],
        out: &mut [i64],
    ) -> Result<(), Malformed> {
        let bytes = reader.0;
        let (quarters, left_over) = out.split_at_mut(QUARTERS * quarter_len(out.len()));
        let ends = match STEP_BITS / self.max_size {
            4.. => self.read_bursts::<4>(bytes, starts, quarters),
            2.. => self.read_bursts::<2>(bytes, starts, quarters),
            _ => self.read_bursts::<1>(bytes, starts, quarters),
        };
        let mut end = ends[QUARTERS - 1];
        left_over.as_chunks_mut::<1>().0.iter_mut().for_each(|last| self.read_burst(bytes, &mut end, last));
        require(ends[..QUARTERS - 1] == starts[1..])?;
        reader.take(end.div_ceil(8)).map(drop)
    }

    /// Fills a quarter of `out` from each quarter, and returns the bits at which the quarters have arrived.
    fn read_bursts<const BURST: usize>(
        &self,
        bytes: &[u8],
        starts: [usize; QUARTERS],
        out: &mut [i64],
    ) -> [usize; QUARTERS] {
        accelerated(
            #[inline(always)]
            || {
                let bursts = out.as_chunks_mut::<BURST>().0;
                let (early, late) = bursts.split_at_mut(bursts.len() / 2);
                let ((first, second), (third, fourth)) =
                    (early.split_at_mut(early.len() / 2), late.split_at_mut(late.len() / 2));
                let [mut a, mut b, mut c, mut d] = starts;
                for ((first, second), (third, fourth)) in first.iter_mut().zip(second).zip(third.iter_mut().zip(fourth))
                {
                    self.read_burst(bytes, &mut a, first);
                    self.read_burst(bytes, &mut b, second);
                    self.read_burst(bytes, &mut c, third);
                    self.read_burst(bytes, &mut d, fourth);
                }
                [a, b, c, d]
            },
        )
    }

    /// Reads residuals that fit one word together from bit `at` on, and moves `at` past them.
    #[inline(always)]
    fn read_burst<const BURST: usize>(&self, bytes: &[u8], at: &mut usize, out: &mut [i64; BURST]) {
        let mut word = bits::word_at(bytes, *at / 8) << (*at % 8);
        for residual in out {
            let (offset, size) = self.look_up(word);
            *residual = offset.wrapping_add(word.wrapping_shr(size.wrapping_neg()) as i64);
            word = word.wrapping_shl(size);
            *at += size as usize;
        }
    }
}
