//! Sums, variances and quantiles.
//!
//! The summaries here can be joined, but a value is never subtracted from one. So a window that has slid past a huge
//! value, an infinity or a NaN keeps no trace of that value.

use std::cmp::Ordering;

use super::column::is_present;
use crate::model::simd::accelerated;

/// A factor that scales values so far down that no sum of them overflows.
const SHRINK: f64 = 1.0 / (1u128 << 64) as f64;

/// A compensated sum, which tracks its rounding error.
#[derive(Clone, Copy, Debug)]
pub struct Total {
    pub count: u64,
    sum: f64,
    error: f64,
    /// The sum scaled by [`SHRINK`], for a mean whose sum is too large for a float.
    shrunk: f64,
}

impl Total {
    /// Adding to -0 changes no number, where adding to 0 would turn -0 into 0.
    pub const EMPTY: Self = Self { count: 0, sum: -0.0, error: 0.0, shrunk: 0.0 };

    #[inline]
    pub fn of(values: &[f64]) -> Self {
        values.iter().fold(Self::EMPTY, |total, &value| total.plus(value))
    }

    #[inline(always)]
    pub fn plus(self, value: f64) -> Self {
        let (sum, lost) = two_sum(self.sum, value);
        Self { count: self.count + 1, sum, error: self.error + lost, shrunk: self.shrunk + value * SHRINK }
    }

    #[inline(always)]
    pub fn join(self, other: Self) -> Self {
        let (sum, lost) = two_sum(self.sum, other.sum);
        let error = self.error + lost + other.error;
        Self { count: self.count + other.count, sum, error, shrunk: self.shrunk + other.shrunk }
    }

    #[inline]
    pub fn sum(self) -> f64 {
        // Past an infinity the error is NaN and means nothing.
        if self.error.is_finite() && self.error != 0.0 { self.sum + self.error } else { self.sum }
    }

    #[inline]
    pub fn mean(self) -> f64 {
        let count = self.count as f64;
        if self.sum.is_finite() { self.sum() / count } else { self.shrunk / count / SHRINK }
    }
}

/// A [`Total`] for each step, field by field, so that several steps are added at a time.
pub struct StepTotals {
    counts: Vec<u64>,
    sums: Vec<f64>,
    errors: Vec<f64>,
    shrunk: Vec<f64>,
    /// How many series were 0 at every step, as most rates are. The lists leave those out.
    zeros: u64,
}

impl StepTotals {
    pub fn new(steps: usize) -> Self {
        let Total { count, sum, error, shrunk } = Total::EMPTY;
        Self {
            counts: vec![count; steps],
            sums: vec![sum; steps],
            errors: vec![error; steps],
            shrunk: vec![shrunk; steps],
            zeros: 0,
        }
    }

    pub fn steps(&self) -> usize {
        self.counts.len()
    }

    /// The total of each step.
    #[inline(always)]
    pub fn iter(&self) -> impl Iterator<Item = Total> {
        // Adding a 0 changes only a sum of -0.
        let zero = if self.zeros > 0 { 0.0 } else { Total::EMPTY.sum };
        let fields = self.counts.iter().zip(&self.sums).zip(self.errors.iter().zip(&self.shrunk));
        fields.map(move |((&count, &sum), (&error, &shrunk))| Total {
            count: count + self.zeros,
            sum: sum + zero,
            error,
            shrunk,
        })
    }

    /// Adds a value to each step, unless the value is absent.
    pub fn add(&mut self, values: &[f64]) {
        if values.chunks(64).all(|part| part.iter().fold(0, |bits, value| bits | value.to_bits()) == 0) {
            self.zeros += 1;
            return;
        }
        self.join_each(values.iter().map(|&value| {
            let is_present = is_present(value);
            let sum = if is_present { value } else { Total::EMPTY.sum };
            Total { count: is_present.into(), sum, error: 0.0, shrunk: sum * SHRINK }
        }));
    }

    pub fn join(&mut self, later: &Self) {
        self.join_each(later.iter());
    }

    #[inline(always)]
    fn join_each(&mut self, later: impl Iterator<Item = Total>) {
        let fields = self.counts.iter_mut().zip(&mut self.sums).zip(self.errors.iter_mut().zip(&mut self.shrunk));
        accelerated(
            #[inline(always)]
            || {
                for (((count, sum), (error, shrunk)), later) in fields.zip(later) {
                    let own = Total { count: *count, sum: *sum, error: *error, shrunk: *shrunk };
                    Total { count: *count, sum: *sum, error: *error, shrunk: *shrunk } = own.join(later);
                }
            },
        );
    }
}

/// The sum and its exact rounding error, by Knuth's TwoSum.
#[inline(always)]
fn two_sum(a: f64, b: f64) -> (f64, f64) {
    let sum = a + b;
    let taken = sum - a;
    (sum, (a - (sum - taken)) + (b - taken))
}

/// The count, the mean and the sum of squared deviations of some values.
///
/// The mean is kept as a distance from the first value, so small changes of a large number lose no digits.
#[derive(Clone, Copy, Debug)]
pub struct Moments {
    pub count: f64,
    base: f64,
    mean_above_base: f64,
    pub squares: f64,
}

impl Moments {
    pub const EMPTY: Self = Self { count: 0.0, base: 0.0, mean_above_base: 0.0, squares: 0.0 };

    pub fn new(count: f64, base: f64, mean_above_base: f64, squares: f64) -> Self {
        Self { count, base, mean_above_base, squares }
    }

    #[inline]
    pub fn of(values: impl ExactSizeIterator<Item = f64> + Clone) -> Self {
        let Some(base) = values.clone().next() else { return Self::EMPTY };
        let count = values.len() as f64;
        let mean_above_base = values.clone().map(|value| value - base).sum::<f64>() / count;
        let spread = Self { count, base, mean_above_base, squares: 0.0 };
        Self { squares: values.map(|value| spread.distance(value) * spread.distance(value)).sum(), ..spread }
    }

    /// How far a value lies above the mean.
    #[inline(always)]
    pub fn distance(self, value: f64) -> f64 {
        value - self.base - self.mean_above_base
    }

    pub fn mean(self) -> f64 {
        self.base + self.mean_above_base
    }

    /// How far the other's mean lies above this one's.
    #[inline(always)]
    pub fn gap(self, other: Self) -> f64 {
        (other.base - self.base) + (other.mean_above_base - self.mean_above_base)
    }

    /// The moments of both sets together, by the formula of Chan, Golub and LeVeque.
    #[inline]
    pub fn join(self, other: Self) -> Self {
        if self.count == 0.0 || other.count == 0.0 {
            return if self.count == 0.0 { other } else { self };
        }
        let count = self.count + other.count;
        let gap = self.gap(other);
        let shift = gap * other.count / count;
        let squares = self.squares + other.squares + gap * shift * self.count;
        Self { count, base: self.base, mean_above_base: self.mean_above_base + shift, squares }
    }

    pub fn variance(self) -> f64 {
        self.squares / self.count
    }
}

/// The lesser, which is NaN only if both are.
#[inline(always)]
pub fn least(kept: f64, value: f64) -> f64 {
    if value < kept || kept.is_nan() { value } else { kept }
}

/// The greater, which is NaN only if both are.
#[inline(always)]
pub fn greatest(kept: f64, value: f64) -> f64 {
    if value > kept || kept.is_nan() { value } else { kept }
}

/// The order in which quantiles count values: NaN comes first.
#[inline]
pub fn quantile_order(a: &f64, b: &f64) -> Ordering {
    match (a.is_nan(), b.is_nan()) {
        (false, false) => a.total_cmp(b),
        (a_is_nan, b_is_nan) => b_is_nan.cmp(&a_is_nan),
    }
}

/// The result of any quantile function for a parameter outside 0 to 1. `None` for a valid parameter.
pub fn beyond_quantiles(quantile: f64) -> Option<f64> {
    (!(0.0..=1.0).contains(&quantile)).then_some(quantile * f64::INFINITY)
}

/// The quantile of at least one value. Reorders `values`.
pub fn quantile(quantile: f64, values: &mut [f64]) -> f64 {
    interpolate(quantile, values.len(), |rank| {
        let (_, &mut lower, above) = values.select_nth_unstable_by(rank, quantile_order);
        (lower, above.iter().copied().min_by(quantile_order).unwrap_or(lower))
    })
}

/// The quantile of at least one value, all in [`quantile_order`].
pub fn quantile_of_sorted(quantile: f64, values: &[f64]) -> f64 {
    interpolate(quantile, values.len(), |rank| (values[rank], values[(rank + 1).min(values.len() - 1)]))
}

/// `neighbours` gives the value of a rank and that of the next.
fn interpolate(quantile: f64, count: usize, neighbours: impl FnOnce(usize) -> (f64, f64)) -> f64 {
    beyond_quantiles(quantile).unwrap_or_else(|| {
        let rank = quantile * (count - 1) as f64;
        let (lower, upper) = neighbours(rank as usize);
        lower * (1.0 - rank.fract()) + upper * rank.fract()
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::promql::column::ABSENT;

    #[test]
    fn series_of_zeros_count_in_the_totals_of_joined_parts_and_end_a_sum_of_minus_zero() {
        let of = |all: &[[f64; 3]]| {
            let mut totals = StepTotals::new(3);
            all.iter().for_each(|values| totals.add(values));
            totals
        };
        let shown =
            |totals: &StepTotals| Vec::from_iter(totals.iter().map(|total| format!("{} {}", total.count, total.sum())));
        let mut totals = of(&[[-0.0, ABSENT, 6.0]]);
        assert_eq!(shown(&totals), ["1 -0", "0 -0", "1 6"]);
        totals.join(&of(&[[0.0; 3], [0.0; 3]]));
        totals.add(&[0.0; 3]);
        assert_eq!(shown(&totals), ["4 0", "3 0", "4 6"]);
    }
}
