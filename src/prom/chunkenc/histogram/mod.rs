//! Prometheus's chunks of integer and of float histograms.
//!
//! ```text
//! count (u16, big-endian) | reset flags u8 | zero threshold | schema | spans | [custom bounds] | histograms
//! first:   time | count | zero bucket | sum | buckets, integer ones as differences from their neighbour
//! later:   the same fields; times and integers as changes of their step, floats as in an XOR chunk
//! integer: 0 = zero;  one to seven 1s and a 0 = it follows in 3, 6, 9, 12, 18, 25, 56 bits;  eight 1s = in 64
//! ```
//!
//! The encodings with start times have the two reset flags, a count of 14 bits and the header of the start times in
//! their first three bytes.
//!
//! A chunk has one layout, and readers assume that no counter is reset inside it.

mod decode;
mod encode;

pub use decode::Decoder;
pub use encode::encode;

use super::bits::INT_WIDTHS as WIDTHS;

/// The bits of the flags byte that hold the reset hint, and two of their values.
const HINT_MASK: u8 = 0xc0;
const RESET: u8 = 0x80;
const GAUGE: u8 = 0xc0;
/// A zero threshold of 2^n, for n from -243 to 10, is written as the byte n + `THRESHOLD_BIAS`.
const THRESHOLD_BIAS: i64 = 244;
/// The byte that precedes the 64 bits of any other zero threshold except 0.
const FULL_THRESHOLD: u64 = 255;
/// The bias of an `f64`'s exponent.
const EXPONENT_BIAS: i64 = 1023;
/// A custom bound that is a small number of thousandths is written as that number plus one. Any other bound is a zero
/// and its 64 bits.
const BOUND_SCALE: f64 = 1000.0;
