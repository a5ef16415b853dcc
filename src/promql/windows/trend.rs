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
        let times = times.iter().map(|&time_ms| time_ms as f64);
        let values = values.iter().copied();
        let x = Moments::of(times.clone());
        let y = Moments::of(values.clone());
        let products = times.zip(values).map(|(time, value)| x.distance(time) * y.distance(value)).sum();
        Self { times: x, values: y, products }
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
