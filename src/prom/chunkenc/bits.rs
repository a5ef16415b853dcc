//! Bit streams, and the two codes that all chunk encodings use: prefixed integers and XORed floats.
//!
//! A prefixed integer starts with a run of 1s, whose length selects one of a list of widths. A lone 0 is the number
//! zero. A run that is longer than the list has no closing 0, and 64 bits follow it.

use crate::model::varint::Malformed;

/// The widths of the prefixed integers in chunks of histograms, and of start times.
pub const INT_WIDTHS: [u32; 7] = [3, 6, 9, 12, 18, 25, 56];

/// Whether a signed field of `width` bits holds `number`. Unlike two's complement, a field reaches one further up than
/// down.
#[inline(always)]
pub fn fits_signed(number: i64, width: u32) -> bool {
    (1 - (1 << (width - 1))..=1 << (width - 1)).contains(&number)
}

/// Writes bits, highest first, a word at a time.
pub struct BitWriter<'a> {
    out: &'a mut Vec<u8>,
    /// The bits not yet in `out`, filled from the top.
    word: u64,
    /// The unused bits of `word`: from 1 to 64.
    free: u32,
}

impl<'a> BitWriter<'a> {
    pub fn new(out: &'a mut Vec<u8>) -> Self {
        Self { out, word: 0, free: 64 }
    }

    /// Writes the lowest `count` bits, from 1 to 64. The higher bits of `bits` must be 0.
    #[inline(always)]
    pub fn put(&mut self, bits: u64, count: u32) {
        if count < self.free {
            self.free -= count;
            self.word |= bits << self.free;
        } else {
            let spill = count - self.free;
            self.out.extend_from_slice(&(self.word | bits >> spill).to_be_bytes());
            self.free = 64 - spill;
            self.word = bits.unbounded_shl(self.free);
        }
    }

    pub fn finish(self) {
        self.out.extend_from_slice(&self.word.to_be_bytes()[..(64 - self.free).div_ceil(8) as usize]);
    }
}

/// Reads bits, highest first.
pub struct BitReader<'a> {
    bytes: &'a [u8],
    /// The lowest `held` bits of this come before `bytes`.
    word: u128,
    held: u32,
}

impl<'a> BitReader<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, word: 0, held: 0 }
    }

    /// Reads up to 64 bits.
    #[inline(always)]
    pub fn take(&mut self, count: u32) -> Result<u64, Malformed> {
        if self.held < count {
            self.refill(count)?;
        }
        self.held -= count;
        Ok((self.word >> self.held) as u64 & u64::MAX.unbounded_shr(64 - count))
    }

    /// Loads at least enough for `count` bits: a whole word, unless the end is near.
    fn refill(&mut self, count: u32) -> Result<(), Malformed> {
        if let Some((word, rest)) = self.bytes.split_first_chunk() {
            self.word = self.word << 64 | u128::from(u64::from_be_bytes(*word));
            self.held += 64;
            self.bytes = rest;
        }
        while self.held < count {
            let &byte = self.bytes.split_off_first().ok_or(Malformed)?;
            self.word = self.word << 8 | u128::from(byte);
            self.held += 8;
        }
        Ok(())
    }

    /// Reads a run of 1s and its closing 0, and returns the run's length. A run of `most` has no closing 0.
    #[inline(always)]
    pub fn ones(&mut self, most: usize) -> Result<usize, Malformed> {
        let mut ones = 0;
        while ones < most && self.take(1)? == 1 {
            ones += 1;
        }
        Ok(ones)
    }

    pub fn varint(&mut self) -> Result<u64, Malformed> {
        let mut number = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.take(8)?;
            number |= (byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(number);
            }
        }
        Err(Malformed)
    }

    /// Reads the prefix of an integer, and returns how many bits follow.
    #[inline]
    fn width(&mut self, widths: &[u32]) -> Result<u32, Malformed> {
        let ones = self.ones(widths.len() + 1)?;
        Ok(if ones == 0 { 0 } else { widths.get(ones - 1).copied().unwrap_or(64) })
    }

    /// Reads a prefixed integer without a sign.
    pub fn unsigned(&mut self, widths: &[u32]) -> Result<u64, Malformed> {
        let width = self.width(widths)?;
        self.take(width)
    }

    /// Reads a prefixed integer with a sign.
    #[inline]
    pub fn signed(&mut self, widths: &[u32]) -> Result<i64, Malformed> {
        let width = self.width(widths)?;
        let number = self.take(width)? as i64;
        Ok(if (1..64).contains(&width) && !fits_signed(number, width) { number - (1 << width) } else { number })
    }
}

/// The range of bits in which recent floats differed from their predecessors. It starts empty.
#[derive(Default)]
pub struct XorWindow {
    mask: u64,
    trailing: u32,
    width: u32,
}

impl XorWindow {
    #[inline(always)]
    fn new(leading: u32, trailing: u32) -> Self {
        Self { mask: (u64::MAX >> leading) & (u64::MAX << trailing), trailing, width: 64 - leading - trailing }
    }

    /// Writes the XOR of a float with the previous one.
    #[inline(always)]
    pub fn put(&mut self, bits: &mut BitWriter<'_>, xor: u64) {
        if xor == 0 {
            return bits.put(0, 1);
        }
        if xor & !self.mask == 0 {
            bits.put(0b10, 2);
        } else {
            let leading = xor.leading_zeros().min(31);
            *self = Self::new(leading, xor.trailing_zeros());
            bits.put(u64::from(0b11 << 11 | leading << 6 | (self.width % 64)), 13);
        }
        bits.put(xor >> self.trailing, self.width);
    }

    /// Reads the XOR of a float with the previous one.
    #[inline]
    pub fn read(&mut self, bits: &mut BitReader<'_>) -> Result<u64, Malformed> {
        match bits.ones(2)? {
            0 => Ok(0),
            1 => self.read_inside(bits),
            _ => self.read_new(bits),
        }
    }

    /// Reads an XOR that lies in this window.
    #[inline]
    pub fn read_inside(&self, bits: &mut BitReader<'_>) -> Result<u64, Malformed> {
        Ok(bits.take(self.width)? << self.trailing)
    }

    /// Reads a new window, and an XOR that lies in it.
    pub fn read_new(&mut self, bits: &mut BitReader<'_>) -> Result<u64, Malformed> {
        let leading = bits.take(5)? as u32;
        // A width of 64 is written as 0.
        let width = (bits.take(6)? as u32 + 63) % 64 + 1;
        let trailing = 64u32.checked_sub(leading + width).ok_or(Malformed)?;
        *self = Self::new(leading, trailing);
        self.read_inside(bits)
    }
}
