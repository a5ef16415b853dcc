//! A histogram to compute with: float counts, each beside its bucket's index.

use std::sync::Arc;

use super::{CUSTOM_SCHEMA, bounds};

/// A histogram in the form used for arithmetic. `==` compares every field as floats do. PromQL's equality is
/// [`FloatHistogram::equals`].
#[derive(Clone, Debug, Default, PartialEq)]
pub struct FloatHistogram {
    /// Whether the [`super::ResetHint`] was `Gauge`. The other hints are ignored.
    pub is_gauge: bool,
    /// Whether the counter was reset just before this sample. Known only where a query has looked.
    pub follows_reset: Option<bool>,
    /// From -4 to 8, or [`CUSTOM_SCHEMA`].
    pub schema: i32,
    /// Neither negative nor NaN.
    pub zero_threshold: f64,
    pub zero_count: f64,
    pub count: f64,
    pub sum: f64,
    /// Index and count, by rising index. Empty buckets may be among them.
    pub positive: Vec<(i32, f64)>,
    /// As `positive`, so the buckets run from zero outwards.
    pub negative: Vec<(i32, f64)>,
    /// Where each custom bucket ends. One more ends at +Inf.
    pub custom_bounds: Arc<[f64]>,
}

/// A histogram's bucket with its bounds. The name `Bucket` is taken by a tier's aggregate.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Bin {
    pub lower: f64,
    pub upper: f64,
    pub includes_lower: bool,
    pub includes_upper: bool,
    pub count: f64,
}

impl FloatHistogram {
    pub fn is_custom(&self) -> bool {
        self.schema == CUSTOM_SCHEMA
    }

    /// The memory that the histogram takes.
    pub fn size(&self) -> usize {
        size_of::<Self>() + size_of_val(&*self.positive) + size_of_val(&*self.negative)
    }

    /// Where the positive bucket with this index begins and ends.
    pub(super) fn bounds(&self, index: i32) -> (f64, f64) {
        let upper = |index: i32| match usize::try_from(index) {
            _ if !self.is_custom() => bounds::upper(index, self.schema),
            Ok(index) => self.custom_bounds.get(index).copied().unwrap_or(f64::INFINITY),
            Err(_) => f64::NEG_INFINITY,
        };
        (upper(index.saturating_sub(1)), upper(index))
    }

    /// All buckets from the lowest to the highest, empty ones too, and the zero bucket if its count is above 0.
    /// A bucket that reaches into the zero bucket is cut back to its threshold.
    pub fn bins(&self) -> impl DoubleEndedIterator<Item = Bin> + '_ {
        let threshold = self.zero_threshold;
        let positive = move |&(index, count): &(i32, f64)| {
            let (lower, upper) = self.bounds(index);
            let lower = if lower > 0.0 && lower < threshold { threshold } else { lower };
            let is_custom = self.is_custom();
            Bin {
                lower,
                upper,
                includes_lower: is_custom && index == 0,
                includes_upper: is_custom || upper > 0.0,
                count,
            }
        };
        let negative = move |bucket| {
            let Bin { lower, upper, includes_upper, count, .. } = positive(bucket);
            Bin { lower: -upper, upper: -lower, includes_lower: includes_upper, includes_upper: false, count }
        };
        let count = self.zero_count;
        let zero = Bin { lower: -threshold, upper: threshold, includes_lower: true, includes_upper: true, count };
        let negatives = self.negative.iter().rev().map(negative);
        negatives.chain((count > 0.0).then_some(zero)).chain(self.positive.iter().map(positive))
    }

    /// Drops the empty buckets.
    pub fn compact(&mut self) {
        for side in [&mut self.positive, &mut self.negative] {
            side.retain(|&(_, count)| count != 0.0);
        }
    }

    /// Whether both have the same schema, zero bucket, bounds, counts and sum, the last two bit for bit. Empty buckets
    /// and being a gauge make no difference.
    pub fn equals(&self, other: &Self) -> bool {
        fn filled(side: &[(i32, f64)]) -> impl Iterator<Item = (i32, u64)> {
            side.iter().filter(|(_, count)| *count != 0.0).map(|&(index, count)| (index, count.to_bits()))
        }
        let totals = |of: &Self| (of.schema, of.zero_threshold, [of.count, of.sum, of.zero_count].map(f64::to_bits));
        totals(self) == totals(other)
            && self.custom_bounds == other.custom_bounds
            && filled(&self.positive).eq(filled(&other.positive))
            && filled(&self.negative).eq(filled(&other.negative))
    }

    pub fn multiply(&mut self, factor: f64) {
        self.change_numbers(|number| number * factor);
    }

    /// Dividing by zero leaves no buckets but the zero bucket.
    pub fn divide(&mut self, divisor: f64) {
        if divisor == 0.0 {
            self.positive = Vec::new();
            self.negative = Vec::new();
        }
        self.change_numbers(|number| number / divisor);
    }

    fn change_numbers(&mut self, change: impl Fn(f64) -> f64) {
        let buckets = self.positive.iter_mut().chain(&mut self.negative).map(|(_, count)| count);
        for number in buckets.chain([&mut self.zero_count, &mut self.count, &mut self.sum]) {
            *number = change(*number);
        }
    }
}
