//! Reads Prometheus's XOR2 chunk, in which one prefix tells of both the time and the value.
//!
//! ```text
//! count (u16) | header of start times | first time (signed varint) | first value (64 bits) | step (varint) | value | ...
//! later:  0 = same step and value;  10 = same step, then 0 and an XOR in the last window, or 1 and one in a new window
//!         110, 1110, 11110 = a change of step in 13, 20, 64 bits, then a value;  11111 = same step, a stale marker
//! value:  0 = same;  10 = an XOR in the last window;  110 = one in a new window;  111 = a stale marker
//! ```
//!
//! Values refer to the last one that was no stale marker. A change of step is in two's complement.

use super::bits::{BitReader, XorWindow};
use crate::model::Sample;
use crate::model::varint::{self, Malformed};

/// How a sample's value follows from the last number.
enum Value {
    Same,
    InLastWindow,
    InNewWindow,
    Stale,
}

impl Value {
    #[inline]
    fn read(bits: &mut BitReader<'_>) -> Result<Self, Malformed> {
        Ok(match bits.ones(3)? {
            0 => Self::Same,
            1 => Self::InLastWindow,
            2 => Self::InNewWindow,
            _ => Self::Stale,
        })
    }
}

/// The state that decoding carries from one sample to the next.
#[derive(Default)]
pub struct Decoder {
    time_ms: i64,
    step: i64,
    /// The bits of the last value that was no stale marker.
    number: u64,
    window: XorWindow,
}

impl Decoder {
    /// Reads the sample at `index` in the chunk. All earlier samples must have been read.
    #[inline]
    pub fn read(&mut self, bits: &mut BitReader<'_>, index: u64) -> Result<Sample, Malformed> {
        if index == 0 {
            return self.read_first(bits);
        }
        let (change, value) = if index == 1 { (bits.varint()? as i64, Value::read(bits)?) } else { read_prefix(bits)? };
        self.step = self.step.wrapping_add(change);
        self.time_ms = self.time_ms.wrapping_add(self.step);
        self.number ^= match value {
            Value::Same => 0,
            Value::InLastWindow => self.window.read_inside(bits)?,
            Value::InNewWindow => self.window.read_new(bits)?,
            Value::Stale => return Ok(Sample::stale(self.time_ms)),
        };
        Ok(Sample::new(self.time_ms, f64::from_bits(self.number)))
    }

    fn read_first(&mut self, bits: &mut BitReader<'_>) -> Result<Sample, Malformed> {
        self.time_ms = varint::unzigzag(bits.varint()?);
        let sample = Sample::new(self.time_ms, f64::from_bits(bits.take(64)?));
        if !sample.is_stale() {
            self.number = sample.value.to_bits();
        }
        Ok(sample)
    }
}

/// Reads the change of step of a third or later sample, and the kind of its value.
#[inline]
fn read_prefix(bits: &mut BitReader<'_>) -> Result<(i64, Value), Malformed> {
    let width = match bits.ones(5)? {
        0 => return Ok((0, Value::Same)),
        1 => return Ok((0, if bits.take(1)? == 0 { Value::InLastWindow } else { Value::InNewWindow })),
        2 => 13,
        3 => 20,
        4 => 64,
        _ => return Ok((0, Value::Stale)),
    };
    let change = (bits.take(width)? << (64 - width)) as i64 >> (64 - width);
    Ok((change, Value::read(bits)?))
}
