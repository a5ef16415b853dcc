//! Decodes a `Histogram` message, and validates the histogram.

use std::sync::Arc;

use super::*;
use crate::model::histogram::{Histogram, HistogramError, Layout, MAX_BUCKETS, ResetHint, Span};
use crate::model::labels::skip_field;
use crate::model::varint::{Malformed, Reader, unzigzag};
use crate::prom::wire::{BYTES, FIXED_64, VARINT};

/// Schemas up to this one are reserved. As in Prometheus, their buckets are merged into those of the finest schema in
/// use.
const FINEST_RESERVED_SCHEMA: i32 = 52;

/// The contents of a well-formed `Histogram` message.
pub struct DecodedHistogram {
    pub time_ms: i64,
    /// An invalid histogram keeps its time, so that the caller can reject this sample alone and name it.
    pub histogram: Result<Histogram, HistogramError>,
}

/// Decodes and validates a `Histogram` message. Fails only if the protobuf itself is malformed.
pub fn decode(message: &[u8]) -> Result<DecodedHistogram, Malformed> {
    let fields = HistogramFields::read(message)?;
    Ok(DecodedHistogram { time_ms: fields.time_ms, histogram: fields.into_histogram() })
}

/// The fields of a message, before validation.
#[derive(Default)]
struct HistogramFields {
    count: Count,
    zero_count: Count,
    sum: f64,
    schema: i32,
    zero_threshold: f64,
    positive: BucketFields,
    negative: BucketFields,
    hint: u64,
    time_ms: i64,
    custom_bounds: Vec<u64>,
}

/// A count that may be sent as an integer or as a float.
#[derive(Clone, Copy, Default)]
struct Count {
    /// The integer, or the bits of the float.
    word: u64,
    is_float: bool,
}

/// The fields for the positive buckets, or for the negative ones.
#[derive(Default)]
struct BucketFields {
    spans: Vec<Span>,
    differences: Vec<u64>,
    floats: Vec<u64>,
}

impl HistogramFields {
    fn read(message: &[u8]) -> Result<Self, Malformed> {
        let mut reader = Reader(message);
        let mut fields = Self::default();
        while !reader.is_empty() {
            let tag = reader.varint()?;
            match (tag >> 3, tag as u8 & 7) {
                (INT_COUNT, VARINT) => fields.count = Count { word: reader.varint()?, is_float: false },
                (FLOAT_COUNT, FIXED_64) => fields.count = Count { word: reader.u64()?, is_float: true },
                (SUM, FIXED_64) => fields.sum = f64::from_bits(reader.u64()?),
                (SCHEMA, VARINT) => fields.schema = signed_32(&mut reader)?,
                (ZERO_THRESHOLD, FIXED_64) => fields.zero_threshold = f64::from_bits(reader.u64()?),
                (INT_ZERO_COUNT, VARINT) => fields.zero_count = Count { word: reader.varint()?, is_float: false },
                (FLOAT_ZERO_COUNT, FIXED_64) => fields.zero_count = Count { word: reader.u64()?, is_float: true },
                (number @ NEGATIVE..POSITIVE, wire_type) => {
                    fields.negative.read(number - NEGATIVE, wire_type, &mut reader)?
                }
                (number @ POSITIVE..HINT, wire_type) => {
                    fields.positive.read(number - POSITIVE, wire_type, &mut reader)?
                }
                (HINT, VARINT) => fields.hint = u64::from(reader.varint()? as u32),
                (TIME, VARINT) => fields.time_ms = reader.varint()? as i64,
                (CUSTOM_BOUNDS, wire_type) => {
                    read_numbers(&mut reader, wire_type, FIXED_64, &mut fields.custom_bounds)?
                }
                (..=CUSTOM_BOUNDS, _) => return Err(Malformed),
                _ => skip_field(&mut reader, tag)?,
            }
        }
        Ok(fields)
    }

    fn into_histogram(mut self) -> Result<Histogram, HistogramError> {
        let Count { word: count, is_float } = self.count;
        let zero_count = match self.zero_count {
            zero if zero.is_float == is_float => zero.word,
            Count { word, is_float: true } => f64::from_bits(word) as u64,
            Count { word, is_float: false } => (word as f64).to_bits(),
        };
        let mut words = vec![count, zero_count];
        let is_reserved = (Layout::FINEST_SCHEMA + 1..=FINEST_RESERVED_SCHEMA).contains(&self.schema);
        let excess = if is_reserved { self.schema - Layout::FINEST_SCHEMA } else { 0 };
        for side in [&mut self.positive, &mut self.negative] {
            let counts = side.take_counts(is_float)?;
            words.extend(if is_reserved { side.coarsen(&counts, is_float, excess)? } else { counts });
        }
        let layout = Layout {
            schema: self.schema - excess,
            zero_threshold: self.zero_threshold,
            positive: self.positive.spans,
            negative: self.negative.spans,
            custom_bounds: match &self.custom_bounds[..] {
                [] => Arc::default(),
                bounds => bounds.iter().copied().map(f64::from_bits).collect(),
            },
        };
        let hint = ResetHint::from_number(self.hint).ok_or(HistogramError::Hint)?;
        Histogram::new(Arc::new(layout), words.into(), is_float, self.sum, hint)
    }
}

impl BucketFields {
    fn read(&mut self, nth_field: u64, wire_type: u8, reader: &mut Reader<'_>) -> Result<(), Malformed> {
        match nth_field {
            0 if wire_type == BYTES => {
                push_bounded(&mut self.spans, read_span(reader.bytes()?)?);
                Ok(())
            }
            1 => read_numbers(reader, wire_type, VARINT, &mut self.differences),
            2 => read_numbers(reader, wire_type, FIXED_64, &mut self.floats),
            _ => Err(Malformed),
        }
    }

    /// Takes the absolute counts, one word for each bucket of the spans.
    fn take_counts(&mut self, is_float: bool) -> Result<Vec<u64>, HistogramError> {
        let mut counts = std::mem::take(if is_float { &mut self.floats } else { &mut self.differences });
        if counts.len().max(self.spans.len()) > MAX_BUCKETS {
            return Err(HistogramError::TooWide);
        }
        if counts.len() as u64 != Span::total(&self.spans) {
            return Err(HistogramError::Spans { spans: Span::total(&self.spans), counts: counts.len() });
        }
        if !is_float {
            let mut count = 0u64;
            for word in &mut counts {
                count = count.checked_add_signed(unzigzag(*word)).ok_or(HistogramError::NegativeCount)?;
                *word = count;
            }
        }
        Ok(counts)
    }

    /// Merges the buckets into those of a schema that is `steps` coarser, and returns their words.
    fn coarsen(&mut self, counts: &[u64], is_float: bool, steps: i32) -> Result<Vec<u64>, HistogramError> {
        Span::check(&self.spans, i32::MIN.into(), i64::from(i32::MAX) - 1)?;
        if is_float && counts.iter().any(|&bits| f64::from_bits(bits) < 0.0) {
            return Err(HistogramError::NegativeCount);
        }
        let indexes = Span::indexes(&self.spans).map(|index| Span::coarser_index(index, steps));
        let mut buckets = Vec::from_iter(indexes.zip(counts.iter().copied()));
        buckets.dedup_by(|(index, word), (kept_index, kept)| {
            if index == kept_index {
                let as_floats = f64::from_bits(*kept) + f64::from_bits(*word);
                *kept = if is_float { as_floats.to_bits() } else { kept.saturating_add(*word) };
            }
            index == kept_index
        });
        self.spans = Span::covering(buckets.iter().map(|&(index, _)| index));
        Ok(buckets.into_iter().map(|(_, word)| word).collect())
    }
}

/// Stops growing a list at one item over the limit, which is enough for validation to reject it.
fn push_bounded<T>(list: &mut Vec<T>, item: T) {
    if list.len() <= MAX_BUCKETS {
        list.push(item);
    }
}

/// Reads one occurrence of a repeated numeric field, packed or not.
fn read_numbers(
    reader: &mut Reader<'_>,
    wire_type: u8,
    item_wire_type: u8,
    out: &mut Vec<u64>,
) -> Result<(), Malformed> {
    let item = |reader: &mut Reader<'_>| if item_wire_type == VARINT { reader.varint() } else { reader.u64() };
    if wire_type == item_wire_type {
        push_bounded(out, item(reader)?);
        return Ok(());
    }
    if wire_type != BYTES {
        return Err(Malformed);
    }
    let mut packed = Reader(reader.bytes()?);
    out.reserve((packed.0.len() / if item_wire_type == VARINT { 1 } else { 8 }).min(MAX_BUCKETS));
    while !packed.is_empty() {
        push_bounded(out, item(&mut packed)?);
    }
    Ok(())
}

fn signed_32(reader: &mut Reader<'_>) -> Result<i32, Malformed> {
    reader.varint().map(|number| unzigzag((number as u32).into()) as i32)
}

fn read_span(message: &[u8]) -> Result<Span, Malformed> {
    let mut reader = Reader(message);
    let mut span = Span::default();
    while !reader.is_empty() {
        let tag = reader.varint()?;
        match (tag >> 3, tag as u8 & 7) {
            (SPAN_OFFSET, VARINT) => span.offset = signed_32(&mut reader)?,
            (SPAN_LENGTH, VARINT) => span.length = reader.varint()? as u32,
            (..=SPAN_LENGTH, _) => return Err(Malformed),
            _ => skip_field(&mut reader, tag)?,
        }
    }
    Ok(span)
}
