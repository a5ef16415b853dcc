//! Native histograms: the form that is stored, the form that is computed with, and the aggregate of a run of them.
//!
//! A [`Histogram`] keeps all that was sent, and is valid by construction. A [`FloatHistogram`] keeps only what
//! arithmetic needs.

mod arithmetic;
mod bounds;
mod custom;
mod float;
mod layout;
mod row;
mod run;
mod sum;
#[cfg(test)]
pub mod tests;
mod trim;

use std::sync::Arc;

pub use arithmetic::Incompatible;
pub use float::{Bin, FloatHistogram};
pub use layout::{CUSTOM_SCHEMA, Layout, MAX_BUCKETS, Span};
pub use run::{HistogramRun, HistogramSample, RunTraits};
pub use sum::HistogramSum;
pub use trim::Kept;

use super::Sample;

/// The zero threshold of [`Histogram::withdrawal`]: an arbitrary number near 1e308, which no client library offers.
const WITHDRAWAL_BITS: u64 = 0x7fe5_7769_7468_6472;

/// A sender's hint about counter resets, numbered as on the wire.
///
/// `Reset` and `NoReset` refer to the sender's previous sample. After a gap, a delete or a second sender's sample, the
/// previous stored sample is a different one. So, as in Prometheus, resets are found from the counts alone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ResetHint {
    #[default]
    Unknown,
    Reset,
    NoReset,
    Gauge,
}

impl ResetHint {
    pub fn from_number(number: u64) -> Option<Self> {
        [Self::Unknown, Self::Reset, Self::NoReset, Self::Gauge].get(usize::try_from(number).ok()?).copied()
    }
}

/// Why a histogram is invalid.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum HistogramError {
    #[error("its schema {0} is neither from -4 to 52 nor -53")]
    Schema(i32),
    #[error("it has over {MAX_BUCKETS} buckets, spans or custom bounds")]
    TooWide,
    #[error("its spans hold {spans} buckets, but it has {counts} bucket counts")]
    Spans { spans: u64, counts: usize },
    #[error("a span's offset is negative, or leads out of range")]
    Offset,
    #[error("a count is negative")]
    NegativeCount,
    #[error("its count is {count}, but its buckets hold {in_buckets}")]
    Count { count: u64, in_buckets: u128 },
    #[error("its zero threshold is negative or NaN")]
    ZeroThreshold,
    #[error("its custom bounds must rise, end below +Inf, and reach as far as its spans")]
    CustomBounds,
    #[error("custom buckets leave no room for a zero bucket or negative buckets")]
    CustomWithZero,
    #[error("it has custom bounds, but an exponential schema")]
    ExponentialWithBounds,
    #[error("its reset hint is not one of the four known")]
    Hint,
}

/// A histogram as it was sent. Two are equal if all their bits are.
#[derive(Clone, Debug)]
pub struct Histogram {
    layout: Arc<Layout>,
    /// The count, the zero bucket, the positive buckets, the negative ones: each an integer, or the bits of a float.
    words: Box<[u64]>,
    sum: f64,
    is_float: bool,
    hint: ResetHint,
}

impl Histogram {
    /// How many words come before the buckets'.
    pub const TOTALS: usize = 2;

    /// Validates and builds a histogram. `words` are as [`Histogram::words`] gives them.
    pub fn new(
        layout: Arc<Layout>,
        words: Box<[u64]>,
        is_float: bool,
        sum: f64,
        hint: ResetHint,
    ) -> Result<Self, HistogramError> {
        layout.check()?;
        let counts = words.len().saturating_sub(Self::TOTALS);
        if words.len() as u64 != layout.buckets() + Self::TOTALS as u64 {
            return Err(HistogramError::Spans { spans: layout.buckets(), counts });
        }
        let histogram = Self::from_checked(layout, words, is_float, sum, hint);
        let words = &histogram.words;
        if histogram.layout.is_custom() && histogram.number(words[1]) != 0.0 {
            return Err(HistogramError::CustomWithZero);
        }
        if is_float {
            let is_negative = words.iter().any(|&word| f64::from_bits(word) < 0.0);
            return if is_negative { Err(HistogramError::NegativeCount) } else { Ok(histogram) };
        }
        // An observed NaN is counted, and lies in no bucket.
        let count = words[0];
        let in_buckets = words[1..].iter().map(|&word| u128::from(word)).sum::<u128>();
        let adds_up = if sum.is_nan() { in_buckets <= count.into() } else { in_buckets == count.into() };
        if adds_up { Ok(histogram) } else { Err(HistogramError::Count { count, in_buckets }) }
    }

    /// Builds a histogram from a layout that has been checked, and as many words as the layout calls for. The words'
    /// values are not validated.
    pub fn from_checked(layout: Arc<Layout>, words: Box<[u64]>, is_float: bool, sum: f64, hint: ResetHint) -> Self {
        debug_assert_eq!(words.len() as u64, layout.buckets() + Self::TOTALS as u64);
        Self { layout, words, sum, is_float, hint }
    }

    /// A *withdrawal*: a sample that removes the stale marker stored for its time, and is never shown itself.
    ///
    /// It is a stale histogram with a reserved zero threshold. So it passes through the WAL and the hot pages like any
    /// sample, and never replaces a number. A flush turns it into a tombstone.
    pub fn withdrawal() -> Self {
        let layout = Layout { zero_threshold: f64::from_bits(WITHDRAWAL_BITS), ..Layout::default() };
        Self::from_checked(
            Arc::new(layout),
            [0; Self::TOTALS].into(),
            false,
            Sample::stale(0).value,
            ResetHint::Unknown,
        )
    }

    pub fn is_withdrawal(&self) -> bool {
        self.is_stale() && self.layout.zero_threshold.to_bits() == WITHDRAWAL_BITS
    }

    pub fn layout(&self) -> &Arc<Layout> {
        &self.layout
    }

    /// The count, the zero bucket, the positive buckets and the negative ones. Each is a count and not a difference:
    /// an integer, or the bits of a float.
    pub fn words(&self) -> &[u64] {
        &self.words
    }

    /// The words of the positive buckets, and of the negative ones.
    pub fn sides(&self) -> [&[u64]; 2] {
        self.words[Self::TOTALS..].split_at(Span::total(&self.layout.positive) as usize).into()
    }

    /// One side's integer counts as they are sent: each less the one before it.
    pub fn differences(counts: &[u64]) -> impl Iterator<Item = i64> + '_ {
        counts.iter().scan(0, |before, &count| Some(count.wrapping_sub(std::mem::replace(before, count)) as i64))
    }

    pub fn is_float(&self) -> bool {
        self.is_float
    }

    pub fn hint(&self) -> ResetHint {
        self.hint
    }

    pub fn is_gauge(&self) -> bool {
        self.hint == ResetHint::Gauge
    }

    pub fn sum(&self) -> f64 {
        self.sum
    }

    pub fn count(&self) -> f64 {
        self.number(self.words[0])
    }

    pub fn is_stale(&self) -> bool {
        Sample::new(0, self.sum).is_stale()
    }

    fn number(&self, word: u64) -> f64 {
        if self.is_float { f64::from_bits(word) } else { word as f64 }
    }

    /// Whether both have the same layout and type of count, so that their words correspond one to one.
    pub fn is_shaped_like(&self, other: &Self) -> bool {
        self.is_float == other.is_float && self.layout == other.layout
    }

    /// The memory that the histogram takes behind an `Arc`, without its layout, which neighbours mostly share.
    pub fn size(&self) -> usize {
        2 * size_of::<usize>() + size_of::<Self>() + size_of_val(&*self.words)
    }

    /// The memory that the histogram adds to a list whose last histogram is `previous`.
    pub fn size_after(&self, previous: Option<&Self>) -> usize {
        let shares_layout = previous.is_some_and(|previous| previous.layout == self.layout);
        self.size() + if shares_layout { 0 } else { self.layout.size() }
    }

    /// Whether a counter was reset between `previous` and this, or its custom bounds changed.
    pub fn is_reset_after(&self, previous: &Self) -> bool {
        let fell = |(&now, &before)| self.number(now) < self.number(before);
        let is_plain_growth = self.is_shaped_like(previous) && !self.words.iter().zip(&previous.words).any(fell);
        !is_plain_growth && self.to_float().is_reset_after(&previous.to_float())
    }

    pub fn to_float(&self) -> FloatHistogram {
        let layout = &*self.layout;
        let [positive, negative] = self.sides();
        let side = |spans, words: &[u64]| {
            let mut side = Vec::with_capacity(words.len());
            side.extend(Span::indexes(spans).zip(words.iter().map(|&word| self.number(word))));
            side
        };
        FloatHistogram {
            is_gauge: self.is_gauge(),
            follows_reset: None,
            schema: layout.schema,
            zero_threshold: layout.zero_threshold,
            zero_count: self.number(self.words[1]),
            count: self.count(),
            sum: self.sum,
            positive: side(&layout.positive, positive),
            negative: side(&layout.negative, negative),
            custom_bounds: layout.custom_bounds.clone(),
        }
    }

    /// The stored form of a computed histogram. Only its layout is checked: arithmetic may leave any counts.
    pub fn from_float(float: &FloatHistogram) -> Result<Self, HistogramError> {
        let spans = |side: &[(i32, f64)]| Span::covering(side.iter().map(|&(index, _)| index));
        let layout = Layout {
            schema: float.schema,
            zero_threshold: float.zero_threshold,
            positive: spans(&float.positive),
            negative: spans(&float.negative),
            custom_bounds: float.custom_bounds.clone(),
        };
        layout.check()?;
        let buckets = float.positive.iter().chain(&float.negative).map(|&(_, count)| count);
        let words = [float.count, float.zero_count].into_iter().chain(buckets).map(f64::to_bits).collect();
        let hint = if float.is_gauge { ResetHint::Gauge } else { ResetHint::Unknown };
        Ok(Self::from_checked(Arc::new(layout), words, true, float.sum, hint))
    }
}

impl PartialEq for Histogram {
    fn eq(&self, other: &Self) -> bool {
        (self.sum.to_bits(), self.hint, &self.words) == (other.sum.to_bits(), other.hint, &other.words)
            && self.is_shaped_like(other)
    }
}

impl Eq for Histogram {}
