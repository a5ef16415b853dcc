//! An exponential Golomb code for short columns of residuals. It has one parameter, `k`, where a Huffman code needs a
//! table.
//!
//! A zigzagged residual below `2^k` is a one and `k` bits. A larger one is a zero for each bit that it has beyond `k`,
//! and then all its bits. An outlier thus costs twice its width at most.

use super::bits::{BitReader, BitWriter, STEP_BITS, width};
use super::require;
use crate::model::simd::accelerated;
use crate::model::varint::{Malformed, Reader, unzigzag, zigzag};

const K_BITS: u32 = 6;

/// A code that has been fitted to one column.
#[derive(Clone, Copy)]
pub struct Golomb {
    k: u32,
    /// The size of the stream.
    pub bits: usize,
}

impl Golomb {
    /// The cheapest code for these residuals.
    pub fn fit(residuals: &[i64]) -> Self {
        let mut by_width = [0u16; 65];
        let mut all_bits = 0;
        for &residual in residuals {
            by_width[width(zigzag(residual)) as usize] += 1;
            all_bits |= zigzag(residual);
        }
        let mut best = Self { k: 0, bits: usize::MAX };
        let mut wider = 0;
        let mut their_widths = 0;
        for k in (0..=width(all_bits).min(63) as usize).rev() {
            wider += usize::from(by_width[k + 1]);
            their_widths += usize::from(by_width[k + 1]) * (k + 1);
            let bits = K_BITS as usize + (residuals.len() - wider) * (k + 1) + 2 * their_widths - wider * k;
            if bits < best.bits {
                best = Self { k: k as u32, bits };
            } else if 2 * wider > residuals.len() {
                break;
            }
        }
        best
    }

    pub fn encode(self, residuals: &[i64], out: &mut Vec<u8>) {
        let k = self.k;
        BitWriter::append(out, self.bits, |writer| {
            writer.put(k.into(), K_BITS);
            for &residual in residuals {
                let number = zigzag(residual);
                let zeros = width(number >> k);
                let code = number | u64::from(zeros == 0) << k;
                let len = k + zeros.max(1);
                if zeros + len <= STEP_BITS {
                    writer.put(code, zeros + len);
                } else {
                    writer.put_low(0, zeros);
                    writer.put_low(code, len);
                }
            }
        });
    }
}

pub fn decode(reader: &mut Reader, out: &mut [i64]) -> Result<(), Malformed> {
    accelerated(
        #[inline(always)]
        || read_codes(reader, out),
    )
}

#[inline(always)]
fn read_codes(reader: &mut Reader, out: &mut [i64]) -> Result<(), Malformed> {
    let mut bits = BitReader::new(reader);
    let k = bits.get(K_BITS) as u32;
    let len_of = |zeros: u32| 2 * zeros + k + u32::from(zeros == 0);
    let residual_of = |code: u64, zeros: u32| unzigzag(code ^ u64::from(zeros == 0) << k);
    // Two codes mostly fit one word, which halves the waits for the next.
    let mut done = 0;
    for [first, second] in out.as_chunks_mut().0 {
        let word = bits.peek();
        let zeros = word.leading_zeros();
        let next_word = word.wrapping_shl(len_of(zeros));
        let next_zeros = next_word.leading_zeros();
        if len_of(zeros) + len_of(next_zeros) > STEP_BITS {
            break;
        }
        bits.skip(len_of(zeros) + len_of(next_zeros));
        *first = residual_of(word >> (64 - len_of(zeros)), zeros);
        *second = residual_of(next_word >> (64 - len_of(next_zeros)), next_zeros);
        done += 2;
    }
    for residual in &mut out[done..] {
        let word = bits.peek();
        let mut zeros = word.leading_zeros();
        let len = len_of(zeros);
        let code = if len <= STEP_BITS {
            bits.skip(len);
            word >> (64 - len)
        } else {
            zeros = 0;
            while bits.peek() >> 63 == 0 {
                bits.skip(1);
                zeros += 1;
                require(zeros + k <= 64)?;
            }
            bits.get_long(k + zeros.max(1))
        };
        *residual = residual_of(code, zeros);
    }
    bits.finish(reader)
}
