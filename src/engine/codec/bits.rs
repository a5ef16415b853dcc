//! Bit streams, most significant bit first, padded with zeros to a whole byte.
//!
//! The writer and the reader move eight bytes at a time. They never branch on how full their word is, since that branch
//! would be unpredictable.

use crate::model::varint::{Malformed, Reader};

/// The most bits that one step moves: a word, less the byte that may be under way.
pub const STEP_BITS: u32 = 56;

/// How many bits the number needs; none for 0.
#[inline]
pub fn width(number: u64) -> u32 {
    u64::BITS - number.leading_zeros()
}

/// Writes a bit stream into space that has been reserved for it.
pub struct BitWriter<'a> {
    bytes: &'a mut [u8],
    at: usize,
    /// Its lowest `pending` bits belong in `bytes[at]`.
    word: u64,
    pending: u32,
}

impl BitWriter<'_> {
    /// Appends to `out` the stream that `write` makes, which must not be longer than `max_bits`.
    #[inline]
    pub fn append(out: &mut Vec<u8>, max_bits: usize, write: impl FnOnce(&mut BitWriter)) {
        let start = out.len();
        out.resize(start + max_bits / 8 + 8, 0);
        let mut writer = BitWriter { bytes: out, at: start, word: 0, pending: 0 };
        write(&mut writer);
        let end = writer.at + usize::from(writer.pending > 0);
        out.truncate(end);
    }

    /// Writes a number below `2^len` in `len` bits, 1 to [`STEP_BITS`].
    #[inline]
    pub fn put(&mut self, number: u64, len: u32) {
        self.word = self.word << len | number;
        self.pending += len;
        self.bytes[self.at..self.at + 8].copy_from_slice(&(self.word << (64 - self.pending)).to_be_bytes());
        self.at += self.pending as usize / 8;
        self.pending %= 8;
    }

    /// A count of bits that grows by what is written.
    #[inline]
    pub fn position(&self) -> usize {
        8 * self.at + self.pending as usize
    }

    /// Writes the lowest `len` bits of the number, 0 to 64.
    #[inline]
    pub fn put_low(&mut self, number: u64, len: u32) {
        for (shift, len) in [(32, len.saturating_sub(32)), (0, len.min(32))] {
            if len > 0 {
                self.put(number >> shift & ((1 << len) - 1), len);
            }
        }
    }
}

/// Reads a bit stream. Past the end of its bytes it reads zeros, and [`BitReader::finish`] then fails.
pub struct BitReader<'a> {
    bytes: &'a [u8],
    at: usize,
    /// Its highest `ready` bits are those before `bytes[at]`.
    word: u64,
    ready: u32,
}

impl<'a> BitReader<'a> {
    #[inline]
    pub fn new(reader: &Reader<'a>) -> Self {
        Self { bytes: reader.0, at: 0, word: 0, ready: 0 }
    }

    /// The next 64 bits, of which [`STEP_BITS`] may then be skipped.
    #[inline(always)]
    pub fn peek(&mut self) -> u64 {
        self.word |= word_at(self.bytes, self.at) >> self.ready;
        self.at += (63 - self.ready as usize) / 8;
        self.ready |= STEP_BITS;
        self.word
    }

    /// Consumes bits that `peek` has returned.
    #[inline]
    pub fn skip(&mut self, len: u32) {
        self.word <<= len;
        self.ready -= len;
    }

    /// Reads 0 to [`STEP_BITS`] bits.
    #[inline(always)]
    pub fn get(&mut self, len: u32) -> u64 {
        let number = self.peek() >> 1 >> (63 - len);
        self.skip(len);
        number
    }

    /// Reads up to twice [`STEP_BITS`] bits, and returns the last 64.
    #[inline(always)]
    pub fn get_long(&mut self, len: u32) -> u64 {
        if len <= STEP_BITS {
            return self.get(len);
        }
        let low = len / 2;
        self.get(len - low) << low | self.get(low)
    }

    /// How many bits have been consumed.
    #[inline]
    pub fn position(&self) -> usize {
        8 * self.at - self.ready as usize
    }

    /// Moves `reader` past the stream.
    #[inline]
    pub fn finish(self, reader: &mut Reader) -> Result<(), Malformed> {
        reader.take(self.at - self.ready as usize / 8).map(drop)
    }
}

/// The eight bytes from `at` on, with zeros past the end.
#[inline(always)]
pub fn word_at(bytes: &[u8], at: usize) -> u64 {
    if at + 8 <= bytes.len() {
        u64::from_be_bytes(*bytes[at..].first_chunk().unwrap_or(&[0; 8]))
    } else {
        padded_tail(bytes, at)
    }
}

/// The fewer than eight bytes from `at` on, at the top of a word.
#[cold]
fn padded_tail(bytes: &[u8], at: usize) -> u64 {
    let tail = bytes.get(at..).unwrap_or_default();
    let mut word = 0;
    match bytes.last_chunk() {
        Some(&last) => word = u64::from_be_bytes(last).unbounded_shl(64 - 8 * tail.len() as u32),
        None => {
            tail.iter().zip((0..8).rev()).for_each(|(&byte, byte_index)| word |= u64::from(byte) << (8 * byte_index))
        }
    }
    word
}
