//! The constraints that a bucket puts on its synthetic floats, and the check that values meet them.

use crate::model::Bucket;

/// How far a synthetic total may be from the bucket's, as a share of the values' magnitudes. A thousand times what
/// rounding usually does, and a hundredth of what promtier promises for a sum.
const TOLERANCE: f64 = 1e-11;

/// What a bucket records about a run of floats.
#[derive(Clone, Copy, Debug)]
pub struct FloatFacts {
    pub count: usize,
    pub first: f64,
    pub last: f64,
    pub min: f64,
    pub max: f64,
    /// Whether some value has to equal `min`. Otherwise `min` is only a bound.
    pub reaches_min: bool,
    pub reaches_max: bool,
    /// `None` if a NaN or an infinity hides the sum of the other values.
    pub sum: Option<f64>,
    /// Whether some value has to be NaN.
    pub has_nan: bool,
    /// Whether a value may be NaN. Opposite infinities, or a NaN that a finer tier has, leave that open.
    pub allows_nan: bool,
    /// Whether the values have to fall from positive infinity.
    pub has_infinite_peak: bool,
    pub resets: usize,
    /// The sum of the *peaks*, which are the values just before the resets. `None` if an infinity hides it.
    pub loss: Option<f64>,
}

impl FloatFacts {
    /// The facts of a bucket's floats up to the first float of `tail`, that one included. `tail` is the aggregate of
    /// the bucket's last samples, and has fewer floats than the bucket. With an empty `tail` they are the facts of all
    /// floats.
    pub fn new(bucket: &Bucket, tail: &Bucket) -> Self {
        let finite = |number: f64| number.is_finite().then_some(number);
        let has_infinities = bucket.min == f64::NEG_INFINITY && bucket.max == f64::INFINITY;
        let whole = Self {
            count: bucket.count as usize,
            first: bucket.first.value,
            last: bucket.last.value,
            min: bucket.min,
            max: bucket.max,
            reaches_min: true,
            reaches_max: true,
            sum: finite(bucket.sum),
            has_nan: bucket.sum.is_nan() && !has_infinities,
            allows_nan: bucket.sum.is_nan(),
            has_infinite_peak: bucket.reset_loss == f64::INFINITY && bucket.max == f64::INFINITY,
            resets: bucket.resets.min(bucket.count) as usize,
            loss: finite(bucket.reset_loss),
        };
        if tail.count == 0 {
            return whole;
        }
        Self {
            count: (bucket.count - tail.count) as usize + 1,
            last: tail.first.value,
            reaches_min: tail.min != bucket.min,
            reaches_max: tail.max != bucket.max,
            sum: finite(bucket.sum - tail.sum + tail.first.value),
            has_nan: whole.has_nan && !tail.sum.is_nan(),
            has_infinite_peak: whole.has_infinite_peak && tail.reset_loss.is_finite(),
            resets: whole.resets.saturating_sub(tail.resets as usize),
            loss: finite(bucket.reset_loss - tail.reset_loss),
            ..whole
        }
    }

    /// The same facts for at most `count` values, with the same means.
    pub fn cut_down_to(self, count: usize) -> Self {
        if self.count <= count {
            return self;
        }
        let share = count as f64 / self.count as f64;
        let resets = ((self.resets as f64 * share).ceil() as usize).min(count - 1);
        let loss = self.loss.map(|loss| loss * resets as f64 / self.resets.max(1) as f64);
        Self { count, sum: self.sum.map(|sum| sum * share), resets, loss, ..self }
    }

    /// Whether every value and total is a finite number, far enough from overflow to compute with.
    pub fn are_finite(&self) -> bool {
        let reach = (self.min.abs() + self.max.abs()) * 4.0 * self.count as f64;
        reach.is_finite() && (self.first + self.last).is_finite() && self.sum.is_some() && self.loss.is_some()
    }

    /// Whether the real values probably were whole numbers.
    pub fn are_whole(&self) -> bool {
        let totals = self.sum.into_iter().chain(self.loss);
        let mut numbers = [self.first, self.last, self.min, self.max].into_iter().chain(totals);
        numbers.all(|number| !number.is_finite() || number.fract() == 0.0)
    }

    /// The sum of the values between the first and the last.
    pub fn inner_sum(&self) -> Option<f64> {
        self.sum.map(|sum| sum - self.first - self.last)
    }

    /// How many values are `high`, if the sum suggests that all others are `low`, as in a series with two states.
    pub fn count_at_upper_level(&self, low: f64, high: f64) -> Option<usize> {
        let count = (self.sum? - low * self.count as f64) / (high - low);
        let rounding = 8.0 * f64::EPSILON * (low.abs() + high.abs()) * self.count as f64 / (high - low);
        // A straight line has the sum of equally many at both levels, and is the likelier unless the levels are 1
        // apart.
        let is_line = 2.0 * count.round() == self.count as f64 && high - low != 1.0;
        ((count - count.round()).abs() <= rounding && rounding < 1e-3 && !is_line).then_some(count.round() as usize)
    }

    /// Whether these values fold back into the facts.
    pub fn hold_for(&self, values: &[f64]) -> bool {
        let peaks = || values.windows(2).filter(|pair| pair[1] < pair[0]).map(|pair| pair[0]);
        let numbers = || values.iter().copied().filter(|value| !value.is_nan());
        let tolerance = TOLERANCE * numbers().map(f64::abs).filter(|value| value.is_finite()).sum::<f64>();
        let is_near = |found: f64, wanted: Option<f64>| wanted.is_none_or(|wanted| (found - wanted).abs() <= tolerance);
        values.len() == self.count
            && peaks().count() == self.resets
            && is_near(peaks().sum(), self.loss)
            && is_near(values.iter().sum(), self.sum)
            && numbers().all(|value| self.min <= value && value <= self.max)
            && (!self.reaches_min || values.contains(&self.min))
            && (!self.reaches_max || values.contains(&self.max))
            && (!self.has_infinite_peak || peaks().any(|peak| peak == f64::INFINITY))
            && (!self.has_nan || values.iter().any(|value| value.is_nan()))
    }
}
