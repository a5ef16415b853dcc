//! Quantiles and fractions of a classic histogram, whose observations are taken to lie evenly within each bucket.

use super::distribution::Statistic;
use crate::promql::annotations::Dents;
use crate::promql::math::beyond_quantiles;

/// The relative difference below which two counts differ only by the rounding in `rate` and `sum`.
const ROUNDING: f64 = 1e-12;

/// A bucket of a classic histogram: how many observations are at most `upper`.
#[derive(Clone, Copy)]
pub struct Cumulative {
    pub upper: f64,
    pub count: f64,
}

/// Computes a statistic for the step at `time_ms`, and adds any counts that it had to raise to `dents`. There must be
/// at least one bucket, and the bounds must rise.
pub fn evaluate(statistic: Statistic, buckets: &mut [Cumulative], time_ms: i64, dents: &mut Option<Dents>) -> f64 {
    let is_complete = buckets[buckets.len() - 1].upper == f64::INFINITY;
    match statistic {
        Statistic::Quantile(wanted) if let Some(beyond) = beyond_quantiles(wanted) => beyond,
        _ if !is_complete => f64::NAN,
        Statistic::Quantile(wanted) => {
            make_monotonic(buckets, time_ms, dents);
            quantile(wanted, buckets)
        }
        Statistic::Fraction { lower, upper } => match buckets[buckets.len() - 1].count {
            total if total == 0.0 || lower.is_nan() || upper.is_nan() => f64::NAN,
            _ if lower >= upper => 0.0,
            total => (rank(upper, buckets).min(total) - rank(lower, buckets).min(total)) / total,
        },
    }
}

/// Raises any count that is below an earlier bucket's. That happens when buckets were scraped or recorded at different
/// moments.
fn make_monotonic(buckets: &mut [Cumulative], time_ms: i64, dents: &mut Option<Dents>) {
    let mut highest = buckets[0].count;
    let mut is_first = true;
    for Cumulative { count, upper } in buckets {
        if (*count - highest).abs() < ROUNDING * (count.abs() + highest.abs()) {
            *count = highest;
        } else if *count < highest {
            let depth = highest - std::mem::replace(count, highest);
            let results = std::mem::take(&mut is_first).into();
            Dents { bounds: (*upper, *upper), depth, times_ms: (time_ms, time_ms), count: results }.add_to(dents);
        }
        highest = *count;
    }
}

fn quantile(wanted: f64, buckets: &[Cumulative]) -> f64 {
    let [finite @ .., Cumulative { count: total, .. }] = buckets else { return f64::NAN };
    if finite.is_empty() || *total == 0.0 {
        return f64::NAN;
    }
    let rank = wanted * total;
    let Some(at) = finite.iter().position(|bucket| bucket.count >= rank) else { return finite[finite.len() - 1].upper };
    let (bucket, below) = match finite[at] {
        bucket if at > 0 => (bucket, finite[at - 1]),
        bucket if bucket.upper <= 0.0 => return bucket.upper,
        bucket => (bucket, Cumulative { upper: 0.0, count: 0.0 }),
    };
    below.upper + (bucket.upper - below.upper) * ((rank - below.count) / (bucket.count - below.count))
}

/// How many observations are below `value`.
fn rank(value: f64, buckets: &[Cumulative]) -> f64 {
    // As for quantiles, the first bucket starts at 0 if it ends above it.
    let mut below = Cumulative { upper: if buckets[0].upper > 0.0 { 0.0 } else { f64::NEG_INFINITY }, count: 0.0 };
    for &bucket in buckets {
        if value <= below.upper {
            break;
        }
        if value < bucket.upper {
            let share =
                if below.upper.is_finite() { (value - below.upper) / (bucket.upper - below.upper) } else { 1.0 };
            return below.count + (bucket.count - below.count) * share;
        }
        below = bucket;
    }
    below.count
}
