//! What is known of a run of samples as a whole, so that a reader need not look at each.

use super::Samples;
use super::simd::accelerated;

/// What is known of some samples, and so of any part of them. The default says nothing.
#[derive(Clone, Copy, Debug, Default)]
pub struct Outline {
    pub shape: ValueShape,
    /// No two neighbours are further apart. Only constant samples have this, since only they have a use for it.
    pub max_gap_ms: Option<u64>,
    /// The value of constant samples, which saves a look into their column.
    pub value: Option<f64>,
}

impl Outline {
    pub fn of(samples: &Samples) -> Self {
        let shape = if samples.histograms.is_empty() { ValueShape::of(&samples.values) } else { ValueShape::Unknown };
        let is_constant = shape == ValueShape::Constant;
        let value = samples.values.first().copied().filter(|_| is_constant);
        Self { shape, max_gap_ms: is_constant.then(|| max_gap_ms(&samples.times)), value }
    }
}

/// The most that can be said of some floats. Each shape implies those after it, and holds for any part of the run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum ValueShape {
    /// One finite number, bit for bit, as in most series.
    Constant,
    /// No value is below the one before it, as in a counter without a reset.
    Rising,
    /// No value is NaN, so none is a stale marker.
    Numbers,
    #[default]
    Unknown,
}

impl ValueShape {
    pub fn of(values: &[f64]) -> Self {
        let (Some(&first), Some(&last)) = (values.first(), values.last()) else { return Self::Constant };
        accelerated(
            #[inline(always)]
            || {
                let changed_bits = |all: u64, value: &f64| all | (value.to_bits() ^ first.to_bits());
                let pairs = values.iter().zip(&values[1..]);
                if first.is_finite() && first == last && values.iter().fold(0, changed_bits) == 0 {
                    Self::Constant
                } else if first <= last && pairs.fold(u64::MAX, |all, (before, now)| all & mask(before <= now)) != 0 {
                    Self::Rising
                } else if values.iter().fold(0, |any, value| any | mask(value.is_nan())) == 0 {
                    Self::Numbers
                } else {
                    Self::Unknown
                }
            },
        )
    }
}

/// Whether the times rise strictly.
#[inline]
pub fn rise(times: &[i64]) -> bool {
    let pairs = times.iter().zip(times.get(1..).unwrap_or_default());
    accelerated(
        #[inline(always)]
        || pairs.fold(u64::MAX, |all, (before, time)| all & mask(before < time)) != 0,
    )
}

/// How many of these rising times are before `time_ms`. Scrapes are regular, so the search starts at an interpolated
/// position: a binary search would miss the processor's cache at each step.
pub fn count_before(times: &[i64], time_ms: i64) -> usize {
    let (Some(&start_ms), Some(&end_ms)) = (times.first(), times.last()) else { return 0 };
    if time_ms <= start_ms || time_ms > end_ms {
        return if time_ms <= start_ms { 0 } else { times.len() };
    }
    let share = time_ms.abs_diff(start_ms) as f64 / end_ms.abs_diff(start_ms) as f64;
    let near = ((share * (times.len() - 1) as f64) as usize).saturating_sub(1);
    let is_before = |&time: &i64| time < time_ms;
    match times[near..].first_chunk::<4>() {
        Some(four) if is_before(&four[0]) && !is_before(&four[3]) => {
            near + four.iter().filter(|time| is_before(time)).count()
        }
        _ => times.partition_point(is_before),
    }
}

/// The longest time between two neighbours among rising times.
#[inline]
pub fn max_gap_ms(times: &[i64]) -> u64 {
    let pairs = times.iter().zip(times.get(1..).unwrap_or_default());
    accelerated(
        #[inline(always)]
        || pairs.fold(0, |most, (before, time)| most.max(time.wrapping_sub(*before) as u64)),
    )
}

/// A truth value as wide as a float, which vectors combine without packing.
#[inline(always)]
fn mask(holds: bool) -> u64 {
    u64::from(holds).wrapping_neg()
}

#[cfg(test)]
mod tests {
    use super::ValueShape::{self, *};

    #[test]
    fn one_odd_value_anywhere_changes_the_shape() {
        for at in 0..40 {
            let with = |base: fn(usize) -> f64, odd: f64| {
                ValueShape::of(&Vec::from_iter((0..40).map(|nth| if nth == at { odd } else { base(nth) })))
            };
            assert_eq!([with(|_| 0.0, 0.0), with(|_| 0.0, -0.0), with(|_| 0.0, f64::NAN)], [Constant, Rising, Unknown]);
            assert_eq!(with(|nth| nth as f64, -1.0), if at == 0 { Rising } else { Numbers });
            assert_eq!(with(|nth| nth as f64, f64::NAN), Unknown);
        }
        assert_eq!([[f64::INFINITY], [f64::NAN]].map(|values| ValueShape::of(&values)), [Rising, Unknown]);
    }
}
