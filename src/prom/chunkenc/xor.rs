//! Prometheus's XOR chunk: times as delta-of-deltas (changes of step), and each value XORed with the previous one.
//!
//! ```text
//! count (u16) | first time (signed varint) | first value (64 bits) | step (varint) | value | time value ...
//! time:   0 = same step;  10, 110, 1110, 1111 = its change follows in 14, 17, 20, 64 bits
//! value:  0 = same;  10 = the XOR follows, in the last window;  11 = a new window (5 bits of lead, 6 of width) does
//! ```

use super::bits::{BitReader, BitWriter, XorWindow, fits_signed};
use crate::model::Sample;
use crate::model::varint::{self, Malformed};

/// The widths of the prefixed integer that holds a change of step.
const STEP_WIDTHS: [u32; 3] = [14, 17, 20];

/// Appends a chunk of 1 to 65,535 samples.
pub fn encode(times: &[i64], values: &[f64], out: &mut Vec<u8>) {
    out.extend((times.len() as u16).to_be_bytes());
    varint::put_signed(out, times[0]);
    out.extend(values[0].to_be_bytes());
    let [first_ms, mut last_ms, ..] = *times else { return };
    let mut step = last_ms.wrapping_sub(first_ms);
    varint::put(out, step as u64);

    let mut bits = BitWriter::new(out);
    let mut window = XorWindow::default();
    let mut last_value = values[1].to_bits();
    window.put(&mut bits, last_value ^ values[0].to_bits());
    for (&time_ms, value) in times[2..].iter().zip(&values[2..]) {
        let new_step = time_ms.wrapping_sub(last_ms);
        let value = value.to_bits();
        put_step_change(&mut bits, new_step.wrapping_sub(step));
        window.put(&mut bits, value ^ last_value);
        last_ms = time_ms;
        step = new_step;
        last_value = value;
    }
    bits.finish();
}

#[inline(always)]
fn put_step_change(bits: &mut BitWriter<'_>, change: i64) {
    let [short, medium, long] = STEP_WIDTHS;
    let field = |prefix: u64, width: u32| prefix << width | change as u64 & ((1 << width) - 1);
    match change {
        0 => bits.put(0, 1),
        _ if fits_signed(change, short) => bits.put(field(0b10, short), 2 + short),
        _ if fits_signed(change, medium) => bits.put(field(0b110, medium), 3 + medium),
        _ if fits_signed(change, long) => bits.put(field(0b1110, long), 4 + long),
        _ => {
            bits.put(0b1111, 4);
            bits.put(change as u64, 64);
        }
    }
}

/// The state that decoding carries from one sample to the next.
#[derive(Default)]
pub struct Decoder {
    time_ms: i64,
    step: i64,
    value: u64,
    window: XorWindow,
}

impl Decoder {
    /// Reads the sample at `index` in the chunk. All earlier samples must have been read.
    #[inline]
    pub fn read(&mut self, bits: &mut BitReader<'_>, index: u64) -> Result<Sample, Malformed> {
        if index == 0 {
            self.time_ms = varint::unzigzag(bits.varint()?);
            self.value = bits.take(64)?;
        } else {
            let change = if index == 1 { bits.varint()? as i64 } else { bits.signed(&STEP_WIDTHS)? };
            self.step = self.step.wrapping_add(change);
            self.time_ms = self.time_ms.wrapping_add(self.step);
            self.value ^= self.window.read(bits)?;
        }
        Ok(Sample::new(self.time_ms, f64::from_bits(self.value)))
    }
}
