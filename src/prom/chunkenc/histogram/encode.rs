//! Writes a chunk of histograms.

use std::sync::Arc;

use super::{BOUND_SCALE, EXPONENT_BIAS, FULL_THRESHOLD, GAUGE, RESET, THRESHOLD_BIAS, WIDTHS};
use crate::model::histogram::{Histogram, Layout, ResetHint};
use crate::prom::chunkenc::bits::{BitWriter, XorWindow, fits_signed};

/// The number of counts at which a chunk is cut, which keeps a chunk of wide histograms far smaller than a frame.
const FULL_CHUNK_WORDS: usize = 64 << 10;

/// Appends a chunk of the first histogram and of as many after it as can share one, and returns how many that is.
/// The input has up to 65,535 samples, of which the first must be a histogram.
pub fn encode(times: &[i64], histograms: &[Option<Arc<Histogram>>], out: &mut Vec<u8>) -> usize {
    let mut chunk: Vec<&Histogram> = Vec::new();
    for next in histograms.iter().map_while(Option::as_deref) {
        if chunk
            .last()
            .is_some_and(|last| chunk.len() * last.words().len() >= FULL_CHUNK_WORDS || !can_follow(last, next))
        {
            break;
        }
        chunk.push(next);
    }
    let first = chunk[0];
    out.extend((chunk.len() as u16).to_be_bytes());
    out.push(match first.hint() {
        ResetHint::Gauge => GAUGE,
        ResetHint::Reset => RESET,
        // "No reset" may be untrue relative to whichever chunk the reader has before this one.
        ResetHint::NoReset | ResetHint::Unknown => 0,
    });
    let mut bits = BitWriter::new(out);
    if first.is_stale() {
        // A stale marker is written without buckets, even if it was sent with some.
        let layout = Arc::new(Layout::default());
        let marker = Histogram::from_checked(layout, [0; 2].into(), first.is_float(), first.sum(), first.hint());
        put_histograms(&mut bits, times, &[&marker]);
    } else {
        put_histograms(&mut bits, times, &chunk);
    }
    bits.finish();
    chunk.len()
}

/// Whether `next` can follow `last` in the same chunk.
fn can_follow(last: &Histogram, next: &Histogram) -> bool {
    next.is_shaped_like(last)
        && !(last.is_stale() || next.is_stale())
        && next.is_gauge() == last.is_gauge()
        && (next.is_gauge() || !(next.hint() == ResetHint::Reset || next.is_reset_after(last)))
}

fn put_histograms(bits: &mut BitWriter<'_>, times: &[i64], chunk: &[&Histogram]) {
    put_layout(bits, chunk[0].layout());
    let mut time = FieldWriter::default();
    let mut fields = Vec::new();
    fields.resize_with(chunk[0].words().len() + 1, FieldWriter::default);
    for (index, (&time_ms, histogram)) in times.iter().zip(chunk).enumerate() {
        let is_first = index == 0;
        let words = histogram.words();
        time.put_int(bits, time_ms, is_first);
        let (totals, buckets) = fields.split_at_mut(Histogram::TOTALS + 1);
        for (field, &word) in totals.iter_mut().zip(&words[..Histogram::TOTALS]) {
            if histogram.is_float() {
                field.put_float(bits, word, is_first);
            } else if is_first {
                field.last = word;
                put_unsigned(bits, word);
            } else {
                field.put_int(bits, word as i64, false);
            }
        }
        totals[Histogram::TOTALS].put_float(bits, histogram.sum().to_bits(), is_first);
        if histogram.is_float() {
            let counts = &words[Histogram::TOTALS..];
            buckets.iter_mut().zip(counts).for_each(|(field, &count)| field.put_float(bits, count, is_first));
        } else {
            let differences = histogram.sides().into_iter().flat_map(Histogram::differences);
            buckets.iter_mut().zip(differences).for_each(|(field, number)| field.put_int(bits, number, is_first));
        }
    }
}

/// Writes one field of successive histograms, each value relative to the previous one.
#[derive(Default)]
struct FieldWriter {
    last: u64,
    step: i64,
    window: XorWindow,
}

impl FieldWriter {
    fn put_int(&mut self, bits: &mut BitWriter<'_>, number: i64, is_first: bool) {
        let step = number.wrapping_sub(self.last as i64);
        put_signed(bits, step.wrapping_sub(self.step));
        self.last = number as u64;
        self.step = if is_first { 0 } else { step };
    }

    fn put_float(&mut self, bits: &mut BitWriter<'_>, float: u64, is_first: bool) {
        if is_first {
            bits.put(float, 64)
        } else {
            self.window.put(bits, float ^ self.last)
        }
        self.last = float;
    }
}

fn put_layout(bits: &mut BitWriter<'_>, layout: &Layout) {
    let threshold = layout.zero_threshold.to_bits();
    match (threshold >> 52) as i64 - EXPONENT_BIAS {
        _ if threshold == 0 => bits.put(0, 8),
        power @ -243..=10 if threshold << 12 == 0 => bits.put((power + THRESHOLD_BIAS) as u64, 8),
        _ => {
            bits.put(FULL_THRESHOLD, 8);
            bits.put(threshold, 64);
        }
    }
    put_signed(bits, layout.schema.into());
    for spans in [&layout.positive, &layout.negative] {
        put_unsigned(bits, spans.len() as u64);
        for span in spans {
            put_unsigned(bits, span.length.into());
            put_signed(bits, span.offset.into());
        }
    }
    if layout.is_custom() {
        put_unsigned(bits, layout.custom_bounds.len() as u64);
        for bound in layout.custom_bounds.iter() {
            let thousandths = (bound * BOUND_SCALE).round() as u64;
            if thousandths < (1 << 25) - 1 && (thousandths as f64 / BOUND_SCALE).to_bits() == bound.to_bits() {
                put_unsigned(bits, thousandths + 1);
            } else {
                put_unsigned(bits, 0);
                bits.put(bound.to_bits(), 64);
            }
        }
    }
}

fn put_signed(bits: &mut BitWriter<'_>, number: i64) {
    put_integer(bits, number as u64, |width| fits_signed(number, width));
}

fn put_unsigned(bits: &mut BitWriter<'_>, number: u64) {
    put_integer(bits, number, |width| number >> width == 0);
}

#[inline]
fn put_integer(bits: &mut BitWriter<'_>, number: u64, fits: impl Fn(u32) -> bool) {
    if number == 0 {
        return bits.put(0, 1);
    }
    match (1..).zip(WIDTHS).find(|&(_, width)| fits(width)) {
        Some((ones, width)) => {
            bits.put(((1 << ones) - 1) << (width + 1) | number & ((1 << width) - 1), ones + 1 + width)
        }
        None => {
            bits.put(0xff, 8);
            bits.put(number, 64);
        }
    }
}
