//! Which buckets a histogram has. It seldom changes from one sample to the next.

use std::sync::Arc;

use super::HistogramError;
use crate::model::varint::{self, Malformed, Reader};

/// The schema of histograms whose buckets have bounds of their own.
pub const CUSTOM_SCHEMA: i32 = -53;
/// A hundred times what client libraries allow by default, and 64 powers of two at the finest schema.
pub const MAX_BUCKETS: usize = 1 << 14;
/// Two thousand times the index of the largest float at the finest schema. No sum or difference of two overflows.
const MAX_INDEX: i64 = 1 << 29;

/// A stretch of neighbouring buckets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Span {
    /// The first bucket's index, or in a later span how many buckets are left out before it.
    pub offset: i32,
    pub length: u32,
}

impl Span {
    pub fn total(spans: &[Self]) -> u64 {
        spans.iter().map(|span| u64::from(span.length)).sum()
    }

    /// The index of each bucket.
    pub fn indexes(spans: &[Self]) -> impl Iterator<Item = i32> + '_ {
        let mut next = 0i32;
        spans.iter().flat_map(move |span| {
            let start = next.saturating_add(span.offset);
            next = start.saturating_add_unsigned(span.length);
            start..next
        })
    }

    /// The fewest spans that hold just these rising indexes.
    pub fn covering(indexes: impl IntoIterator<Item = i32>) -> Vec<Self> {
        let mut spans = Vec::<Self>::new();
        let mut next = 0i32;
        for index in indexes {
            match spans.last_mut() {
                Some(span) if index == next => span.length += 1,
                _ => spans.push(Self { offset: index.saturating_sub(next), length: 1 }),
            }
            next = index.saturating_add(1);
        }
        spans
    }

    /// The index of the bucket that holds this one, in a schema that is `steps` coarser.
    pub fn coarser_index(index: i32, steps: i32) -> i32 {
        (((i64::from(index) - 1) >> steps) + 1) as i32
    }

    pub fn put_all(spans: &[Self], out: &mut Vec<u8>) {
        varint::put(out, spans.len() as u64);
        for span in spans {
            varint::put_signed(out, span.offset.into());
            varint::put(out, span.length.into());
        }
    }

    pub fn read_all(reader: &mut Reader<'_>) -> Result<Vec<Self>, Malformed> {
        read_list(reader, |reader| Ok(Self { offset: read_i32(reader)?, length: reader.narrow()? }))
    }

    /// Checks that the indexes rise from `lowest` on and that none lies past `highest`.
    pub fn check(spans: &[Self], lowest: i64, highest: i64) -> Result<(), HistogramError> {
        let mut next = 0;
        for (nth, span) in spans.iter().enumerate() {
            let start = next + i64::from(span.offset);
            next = start + i64::from(span.length);
            if (nth > 0 && span.offset < 0) || start < lowest || next > highest + 1 {
                return Err(HistogramError::Offset);
            }
        }
        Ok(())
    }
}

/// A histogram's schema, zero threshold, spans and custom bounds. Two layouts are equal if all their bits are.
#[derive(Clone, Debug, Default)]
pub struct Layout {
    /// From -4 to 8, where bucket `i` ends at `2^(i / 2^schema)`, or [`CUSTOM_SCHEMA`].
    pub schema: i32,
    pub zero_threshold: f64,
    pub positive: Vec<Span>,
    pub negative: Vec<Span>,
    /// Where each custom bucket ends. One more ends at +Inf.
    pub custom_bounds: Arc<[f64]>,
}

impl Layout {
    pub const FINEST_SCHEMA: i32 = 8;
    pub const COARSEST_SCHEMA: i32 = -4;

    pub fn is_schema(schema: i32) -> bool {
        schema == CUSTOM_SCHEMA || (Self::COARSEST_SCHEMA..=Self::FINEST_SCHEMA).contains(&schema)
    }

    /// Whether both differ at most in their spans.
    pub fn has_bounds_of(&self, other: &Self) -> bool {
        let bits = |bound: &f64| bound.to_bits();
        (self.schema, self.zero_threshold.to_bits()) == (other.schema, other.zero_threshold.to_bits())
            && self.custom_bounds.iter().map(bits).eq(other.custom_bounds.iter().map(bits))
    }

    pub fn is_custom(&self) -> bool {
        self.schema == CUSTOM_SCHEMA
    }

    pub fn buckets(&self) -> u64 {
        Span::total(&self.positive) + Span::total(&self.negative)
    }

    /// The memory that the layout takes behind an `Arc`.
    pub fn size(&self) -> usize {
        let lists = size_of_val(&*self.positive) + size_of_val(&*self.negative) + size_of_val(&*self.custom_bounds);
        2 * size_of::<usize>() + size_of::<Self>() + lists
    }

    pub fn check(&self) -> Result<(), HistogramError> {
        let require = |holds: bool, error| if holds { Ok(()) } else { Err(error) };
        let bounds = &*self.custom_bounds;
        let spans = self.positive.len() + self.negative.len();
        require(self.buckets().max(spans.max(bounds.len()) as u64) <= MAX_BUCKETS as u64, HistogramError::TooWide)?;
        if self.is_custom() {
            require(self.zero_threshold == 0.0 && self.negative.is_empty(), HistogramError::CustomWithZero)?;
            Span::check(&self.positive, 0, MAX_INDEX)?;
            let rise = bounds.is_sorted_by(|a, b| a < b) && bounds.last().is_none_or(|&last| last < f64::INFINITY);
            let reach = Span::check(&self.positive, 0, bounds.len() as i64).is_ok();
            return require(rise && reach, HistogramError::CustomBounds);
        }
        require(Self::is_schema(self.schema), HistogramError::Schema(self.schema))?;
        require(bounds.is_empty(), HistogramError::ExponentialWithBounds)?;
        require(self.zero_threshold >= 0.0, HistogramError::ZeroThreshold)?;
        [&self.positive, &self.negative].into_iter().try_for_each(|spans| Span::check(spans, -MAX_INDEX, MAX_INDEX))
    }

    pub fn put(&self, out: &mut Vec<u8>) {
        // Round floats end in zero bytes, which a varint leaves out once they come first.
        let put_float = |out: &mut Vec<u8>, float: f64| varint::put(out, float.to_bits().swap_bytes());
        varint::put_signed(out, self.schema.into());
        put_float(out, self.zero_threshold);
        Span::put_all(&self.positive, out);
        Span::put_all(&self.negative, out);
        if self.is_custom() {
            varint::put(out, self.custom_bounds.len() as u64);
            self.custom_bounds.iter().for_each(|&bound| put_float(out, bound));
        }
    }

    /// Reads what `put` wrote, and checks it.
    pub fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let float = |reader: &mut Reader<'_>| reader.varint().map(|bits| f64::from_bits(bits.swap_bytes()));
        let schema = read_i32(reader)?;
        let zero_threshold = float(reader)?;
        let positive = Span::read_all(reader)?;
        let negative = Span::read_all(reader)?;
        let custom_bounds = if schema == CUSTOM_SCHEMA { read_list(reader, float)?.into() } else { Arc::default() };
        let layout = Self { schema, zero_threshold, positive, negative, custom_bounds };
        layout.check().map(|()| layout).map_err(|_| Malformed)
    }
}

fn read_i32(reader: &mut Reader<'_>) -> Result<i32, Malformed> {
    i32::try_from(reader.signed()?).map_err(|_| Malformed)
}

fn read_list<T>(
    reader: &mut Reader<'_>,
    item: fn(&mut Reader<'_>) -> Result<T, Malformed>,
) -> Result<Vec<T>, Malformed> {
    let len = Some(reader.narrow::<usize>()?).filter(|&len| len <= MAX_BUCKETS).ok_or(Malformed)?;
    (0..len).map(|_| item(reader)).collect()
}

impl PartialEq for Layout {
    fn eq(&self, other: &Self) -> bool {
        (&self.positive, &self.negative) == (&other.positive, &other.negative) && self.has_bounds_of(other)
    }
}

impl Eq for Layout {}
