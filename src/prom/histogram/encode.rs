//! Encodes a histogram as a `Histogram` message.

use super::*;
use crate::model::histogram::{Histogram, ResetHint};
use crate::model::varint::{self, zigzag};
use crate::prom::wire::{BYTES, FIXED_64, VARINT};

/// Appends the message's fields, with `hint` in place of the histogram's own.
pub fn encode(time_ms: i64, histogram: &Histogram, hint: ResetHint, out: &mut Vec<u8>) {
    let layout = histogram.layout();
    let words = histogram.words();
    let [positive, negative] = histogram.sides();
    if histogram.is_float() {
        put_fixed(out, FLOAT_COUNT, words[0]);
        put_fixed(out, FLOAT_ZERO_COUNT, words[1]);
    } else {
        put_varint(out, INT_COUNT, words[0]);
        put_varint(out, INT_ZERO_COUNT, words[1]);
    }
    put_fixed(out, SUM, histogram.sum().to_bits());
    put_varint(out, SCHEMA, zigzag(layout.schema.into()));
    put_fixed(out, ZERO_THRESHOLD, layout.zero_threshold.to_bits());
    for (field, spans, counts) in [(NEGATIVE, &layout.negative, negative), (POSITIVE, &layout.positive, positive)] {
        for span in spans {
            let offset = zigzag(span.offset.into());
            let length = span.length.into();
            put_length(out, field, 2 + varint::size(offset) + varint::size(length));
            put_varint(out, SPAN_OFFSET, offset);
            put_varint(out, SPAN_LENGTH, length);
        }
        if histogram.is_float() {
            put_floats(out, field + 2, counts.iter().copied());
        } else if !counts.is_empty() {
            put_length(out, field + 1, Histogram::differences(counts).map(zigzag).map(varint::size).sum());
            Histogram::differences(counts).for_each(|difference| varint::put_signed(out, difference));
        }
    }
    put_varint(out, HINT, hint as u64);
    put_varint(out, TIME, time_ms as u64);
    put_floats(out, CUSTOM_BOUNDS, layout.custom_bounds.iter().map(|bound| bound.to_bits()));
}

fn put_tag(out: &mut Vec<u8>, field: u64, wire_type: u8) {
    varint::put(out, field << 3 | u64::from(wire_type));
}

fn put_varint(out: &mut Vec<u8>, field: u64, number: u64) {
    put_tag(out, field, VARINT);
    varint::put(out, number);
}

fn put_fixed(out: &mut Vec<u8>, field: u64, bits: u64) {
    put_tag(out, field, FIXED_64);
    out.extend(bits.to_le_bytes());
}

fn put_length(out: &mut Vec<u8>, field: u64, len: usize) {
    put_tag(out, field, BYTES);
    varint::put(out, len as u64);
}

fn put_floats(out: &mut Vec<u8>, field: u64, bits: impl ExactSizeIterator<Item = u64>) {
    if bits.len() > 0 {
        put_length(out, field, size_of::<f64>() * bits.len());
        out.extend(bits.flat_map(u64::to_le_bytes));
    }
}
