//! Reads a chunk of histograms.

use std::sync::Arc;

use super::{BOUND_SCALE, EXPONENT_BIAS, FULL_THRESHOLD, GAUGE, HINT_MASK, RESET, THRESHOLD_BIAS, WIDTHS};
use crate::model::Sample;
use crate::model::histogram::{CUSTOM_SCHEMA, Histogram, Layout, MAX_BUCKETS, ResetHint, Span};
use crate::model::varint::Malformed;
use crate::prom::chunkenc::bits::{BitReader, XorWindow};

/// The most buckets, spans or bounds that are decoded: more than promtier stores, yet only a few megabytes.
const MAX_LIST_LEN: u64 = 16 * MAX_BUCKETS as u64;

/// The state that decoding carries from one histogram to the next.
pub struct Decoder {
    is_float: bool,
    next_hint: ResetHint,
    layout: Arc<Layout>,
    time: FieldReader,
    sum: FieldReader,
    /// As in `Histogram::words`, except that an integer bucket holds its difference from the previous bucket.
    counts: Vec<FieldReader>,
}

impl Decoder {
    /// Reads the layout, which follows the chunk's header. `flags` is the header's byte with the reset flags.
    pub fn new(bits: &mut BitReader<'_>, flags: u8, is_float: bool) -> Result<Self, Malformed> {
        let next_hint = match flags & HINT_MASK {
            GAUGE => ResetHint::Gauge,
            RESET => ResetHint::Reset,
            // "No reset" refers to the previous chunk, which the receiver of these samples may not have.
            _ => ResetHint::Unknown,
        };
        let layout = Arc::new(read_layout(bits)?);
        let mut counts = Vec::new();
        counts.resize_with(Histogram::TOTALS + layout.buckets() as usize, FieldReader::default);
        Ok(Self { is_float, next_hint, layout, time: FieldReader::default(), sum: FieldReader::default(), counts })
    }

    /// Reads the next histogram and its time.
    pub fn read(&mut self, bits: &mut BitReader<'_>, is_first: bool) -> Result<(i64, Histogram), Malformed> {
        let is_float = self.is_float;
        let hint = self.next_hint;
        if hint == ResetHint::Reset {
            self.next_hint = ResetHint::Unknown;
        }
        self.time.read_int(bits, is_first)?;
        let time_ms = self.time.value as i64;
        let read_count = if is_float { FieldReader::read_float } else { FieldReader::read_int };
        let (totals, buckets) = self.counts.split_at_mut(Histogram::TOTALS);
        for field in totals {
            if is_first && !is_float {
                field.value = bits.unsigned(&WIDTHS)?;
            } else {
                read_count(field, bits, is_first)?;
            }
        }
        self.sum.read_float(bits, is_first)?;
        let sum = f64::from_bits(self.sum.value);
        if Sample::new(time_ms, sum).is_stale() {
            let marker = Histogram::from_checked(Arc::default(), [0; Histogram::TOTALS].into(), is_float, sum, hint);
            return Ok((time_ms, marker));
        }
        for field in buckets {
            read_count(field, bits, is_first)?;
        }
        Ok((time_ms, Histogram::from_checked(self.layout.clone(), self.words(), is_float, sum, hint)))
    }

    /// The current counts, as `Histogram::words` has them.
    fn words(&self) -> Box<[u64]> {
        let mut words = Box::from_iter(self.counts.iter().map(|field| field.value));
        if !self.is_float {
            let positive_len = Span::total(&self.layout.positive) as usize;
            let (positive, negative) = words[Histogram::TOTALS..].split_at_mut(positive_len);
            for side in [positive, negative] {
                for index in 1..side.len() {
                    side[index] = side[index].wrapping_add(side[index - 1]);
                }
            }
        }
        words
    }
}

/// Reads one field of successive histograms, each value relative to the previous one.
#[derive(Default)]
struct FieldReader {
    /// An integer, or the bits of a float.
    value: u64,
    step: u64,
    window: XorWindow,
}

impl FieldReader {
    fn read_int(&mut self, bits: &mut BitReader<'_>, is_first: bool) -> Result<(), Malformed> {
        let number = bits.signed(&WIDTHS)?;
        if is_first {
            self.value = number as u64;
        } else {
            self.step = self.step.wrapping_add_signed(number);
            self.value = self.value.wrapping_add(self.step);
        }
        Ok(())
    }

    fn read_float(&mut self, bits: &mut BitReader<'_>, is_first: bool) -> Result<(), Malformed> {
        self.value = if is_first { bits.take(64)? } else { self.value ^ self.window.read(bits)? };
        Ok(())
    }
}

fn read_layout(bits: &mut BitReader<'_>) -> Result<Layout, Malformed> {
    let zero_threshold = f64::from_bits(match bits.take(8)? {
        0 => 0,
        FULL_THRESHOLD => bits.take(64)?,
        code => ((code as i64 - THRESHOLD_BIAS + EXPONENT_BIAS) as u64) << 52,
    });
    let schema = read_i32(bits)?;
    let span = |bits: &mut BitReader<'_>| {
        Ok(Span { length: bits.unsigned(&WIDTHS)?.try_into().map_err(|_| Malformed)?, offset: read_i32(bits)? })
    };
    let positive = read_list(bits, span)?;
    let negative = read_list(bits, span)?;
    let bound = |bits: &mut BitReader<'_>| match bits.unsigned(&WIDTHS)? {
        0 => bits.take(64).map(f64::from_bits),
        thousandths => Ok((thousandths - 1) as f64 / BOUND_SCALE),
    };
    let custom_bounds = if schema == CUSTOM_SCHEMA { read_list(bits, bound)?.into() } else { Arc::default() };
    let layout = Layout { schema, zero_threshold, positive, negative, custom_bounds };
    // Only the size is checked here. The receiver rejects an invalid layout by name, and accepts the other series.
    if layout.buckets() <= MAX_LIST_LEN { Ok(layout) } else { Err(Malformed) }
}

fn read_i32(bits: &mut BitReader<'_>) -> Result<i32, Malformed> {
    bits.signed(&WIDTHS)?.try_into().map_err(|_| Malformed)
}

fn read_list<T>(
    bits: &mut BitReader<'_>,
    item: fn(&mut BitReader<'_>) -> Result<T, Malformed>,
) -> Result<Vec<T>, Malformed> {
    let len = Some(bits.unsigned(&WIDTHS)?).filter(|&len| len <= MAX_LIST_LEN).ok_or(Malformed)?;
    (0..len).map(|_| item(bits)).collect()
}
