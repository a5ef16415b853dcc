//! Trend functions: the least-squares line through a window, and double exponential smoothing.

use std::ops::Range;

use super::WindowBatch;
use super::slide::slide;
use crate::error::Error;
use crate::promql::Result;
use crate::promql::column::ABSENT;
use crate::promql::context::Context;
use crate::promql::math::Moments;

/// A least-squares line through some samples. Times are in milliseconds.
#[derive(Clone, Copy)]
pub struct Regression {
    times: Moments,
    values: Moments,
    /// The sum, over the samples, of the product of the time's and the value's deviation from their means.
    products: f64,
}

impl Regression {
    fn through(times: &[i64], values: &[f64]) -> Self {
        let (Some(&base_ms), Some(&base)) = (times.first(), values.first()) else {
            return Self { times: Moments::EMPTY, values: Moments::EMPTY, products: 0.0 };
        };
        // Counted from the first sample, the sums are small enough to be taken in one pass.
        let [mut x_sum, mut y_sum, mut xx_sum, mut xy_sum] = [0.0; 4];
        for (&time_ms, &value) in times.iter().zip(values) {
            let (x, y) = ((time_ms - base_ms) as f64, value - base);
            x_sum += x;
            y_sum += y;
            xx_sum += x * x;
            xy_sum += x * y;
        }
        let count = times.len() as f64;
        let x_mean = x_sum / count;
        Self {
            times: Moments::new(count, base_ms as f64, x_mean, xx_sum - x_mean * x_sum),
            // A line needs only the mean of the values.
            values: Moments::new(count, base, y_sum / count, 0.0),
            products: xy_sum - x_mean * y_sum,
        }
    }

    fn join(&self, later: &Self) -> Self {
        let times = self.times.join(later.times);
        let values = self.values.join(later.values);
        let weight = self.times.count * later.times.count / times.count;
        let between = self.times.gap(later.times) * self.values.gap(later.values) * weight;
        Self { times, values, products: self.products + later.products + if weight > 0.0 { between } else { 0.0 } }
    }

    /// The slope, per second.
    pub fn slope(&self) -> f64 {
        self.products * 1000.0 / self.times.squares
    }

    pub fn predict(&self, from_ms: i64, ahead_seconds: f64) -> f64 {
        self.values.mean() + self.slope() * (self.times.distance(from_ms as f64) / 1000.0 + ahead_seconds)
    }
}

/// Appends a result for each window, from its index in the batch and its regression line.
pub fn lines(batch: WindowBatch<'_>, out: &mut Vec<f64>, result: impl Fn(usize, &Regression) -> f64) {
    let through =
        |range: Range<usize>| Regression::through(&batch.samples.times[range.clone()], &batch.samples.values[range]);
    slide(batch.bounds, 0, through, Regression::join, |at, line| {
        out.push(if line.times.count < 2.0 { ABSENT } else { result(at, line) });
    });
}

/// Double exponential smoothing, by Holt's method. It starts afresh at each window's first sample, so no work carries
/// over between windows.
pub fn smooth(
    context: &Context<'_>,
    batch: WindowBatch<'_>,
    level_factors: &[f64],
    trend_factors: &[f64],
    out: &mut Vec<f64>,
) -> Result<()> {
    for ((window, &level_factor), &trend_factor) in batch.bounds.iter().zip(level_factors).zip(trend_factors) {
        context.budget.check()?;
        for (name, short, factor) in [("smoothing", "sf", level_factor), ("trend", "tf", trend_factor)] {
            if !window.is_empty() && (factor <= 0.0 || factor >= 1.0) {
                return Err(Error::invalid(format!("invalid {name} factor. Expected: 0 < {short} < 1, got: {factor}")));
            }
        }
        let values = &batch.samples.values[window.clone()];
        let &[mut level, second, ..] = values else {
            out.push(ABSENT);
            continue;
        };
        let mut trend = second - level;
        for value in &values[1..] {
            let next = level_factor * value + (1.0 - level_factor) * (level + trend);
            trend = trend_factor * (next - level) + (1.0 - trend_factor) * trend;
            level = next;
        }
        out.push(level);
    }
    Ok(())
}
