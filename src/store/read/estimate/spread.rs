//! Ways to choose a number of values with a given total between two bounds. Each way returns the values in rising
//! order.

use super::ramp::Ramp;

/// The share of the room around their mean that values use when they are to be nearly equal, and yet distinct.
const NEARLY_NONE: f64 = 1e-6;

/// The constraints on a set of values.
#[derive(Clone, Copy, Debug)]
pub struct Spread {
    pub count: usize,
    /// `None` leaves the total free. A total that is out of reach gives the nearest values.
    pub total: Option<f64>,
    pub low: f64,
    pub high: f64,
    pub is_whole: bool,
}

impl Spread {
    fn total(&self) -> f64 {
        self.total.unwrap_or_else(|| self.round((self.low / 2.0 + self.high / 2.0) * self.count as f64))
    }

    fn mean(&self) -> f64 {
        (self.total() / self.count.max(1) as f64).max(self.low).min(self.high)
    }

    fn round(&self, number: f64) -> f64 {
        if self.is_whole { number.round() } else { number }
    }

    /// Values that use all the room between the bounds.
    pub fn wide(self) -> Vec<f64> {
        Ramp::new(self.low, self.high, self.count + 1, self.total()).inner(self.is_whole)
    }

    /// Values close to the mean, which makes the least value as high as it can be.
    pub fn narrow(self) -> Vec<f64> {
        let mean = self.mean();
        let reach = NEARLY_NONE * (mean - self.low).min(self.high - mean);
        Self { low: mean - reach, high: mean + reach, total: Some(self.total()), ..self }.wide()
    }

    /// Values with the greatest one as high as it can be.
    pub fn with_one_high(self) -> Vec<f64> {
        let Some(others) = self.count.checked_sub(1) else { return Vec::new() };
        let least = if self.is_whole { self.low } else { self.low + NEARLY_NONE * (self.mean() - self.low) };
        let high = self.total.map_or(self.high, |total| (total - least * others as f64).max(self.low).min(self.high));
        let mut values = Self { count: others, total: self.total.map(|total| total - high), high, ..self }.wide();
        values.push(high);
        values
    }

    /// Values with the least one as low as it can be.
    pub fn with_one_low(self) -> Vec<f64> {
        let Some(others) = self.count.checked_sub(1) else { return Vec::new() };
        let low = self.total.map_or(self.low, |total| (total - self.high * others as f64).min(self.high).max(self.low));
        let mut values = Self { count: others, total: self.total.map(|total| total - low), low, ..self }.wide();
        values.insert(0, low);
        values
    }

    /// Values of which none lies between `gap_start` and `gap_end`.
    pub fn around(self, gap_start: f64, gap_end: f64) -> Vec<f64> {
        if gap_end <= gap_start {
            return self.wide();
        }
        let lower = Self { high: gap_start.min(self.high).max(self.low), ..self };
        let upper = Self { low: gap_end.max(self.low).min(self.high), ..self };
        let count = self.count as f64;
        let total = self.total();
        // The least total and the room above it, with so many values in the upper part.
        let least = |above: f64| lower.low * (count - above) + upper.low * above;
        let room = |above: f64| (lower.high - lower.low) * (count - above) + (upper.high - upper.low) * above;
        let off_centre = |above: f64| (total - least(above) - room(above) / 2.0).abs() - room(above) / 2.0;
        let [lower_middle, upper_middle] = [lower, upper].map(|part| part.low / 2.0 + part.high / 2.0);
        let ideal = ((total - lower_middle * count) / (upper_middle - lower_middle)).max(0.0).min(count);
        let above = if off_centre(ideal.floor()) <= off_centre(ideal.ceil()) { ideal.floor() } else { ideal.ceil() };
        let share = if room(above) > 0.0 { (total - least(above)) / room(above) } else { 0.0 };
        let upper_total = self.round((upper.low + share * (upper.high - upper.low)) * above);
        let lower = Self { count: self.count - above as usize, total: Some(total - upper_total), ..lower };
        let upper = Self { count: above as usize, total: Some(upper_total), ..upper };
        [lower.wide(), upper.wide()].concat()
    }
}
