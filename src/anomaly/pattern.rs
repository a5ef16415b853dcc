//! Feature extraction: a sample's *pattern* describes the last few changes of its series.
//!
//! The *levels* are a gauge's values or a counter's rates. Their differences are smoothed over three, and a pattern is
//! the last six smoothed differences. So a pattern takes nine levels, and does not depend on their absolute height.

use crate::model::{HOUR_MS, Sample, Samples, TimeRange};

pub const DIMENSIONS: usize = 6;
/// The mean of three differences in a row is, but for a factor, the difference between levels three apart.
const SMOOTHING: usize = 3;
const LEVELS: usize = DIMENSIONS + SMOOTHING;
/// A pattern's samples lie within this time, which allows scrapes up to six minutes apart.
pub const MAX_SPAN_MS: i64 = HOUR_MS;
/// A gap of more than this many times a pattern's mean gap is an outage. Two or three missed scrapes are not.
const MAX_GAP_FACTOR: i64 = 3;
/// The relative error that is attributed to rounding: a few thousand units in the last place.
const ROUNDING: f64 = 1e-12;

/// The smoothed differences of a pattern, which k-means clusters.
pub type FeatureVector = [f64; DIMENSIONS];

/// The features of one sample.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Pattern {
    /// The time of the pattern's last sample.
    pub time_ms: i64,
    pub features: FeatureVector,
    /// How far rounding alone may have moved the feature vector.
    pub tolerance: f64,
}

/// The patterns of the samples in `range`. Samples that are not finite are skipped, and the first few samples after a
/// start or an outage have no pattern.
pub fn patterns(samples: &Samples, range: TimeRange, is_counter: bool) -> Vec<Pattern> {
    let numbers = Vec::from_iter(samples.iter().filter(|sample| sample.value.is_finite()));
    let windows = numbers.windows(LEVELS + usize::from(is_counter));
    let wanted = windows.filter(|window| range.contains(window[window.len() - 1].time_ms) && is_unbroken(window));
    Vec::from_iter(wanted.map(|window| {
        let level = |at: usize| if is_counter { rate(window[at], window[at + 1]) } else { window[at].value };
        let levels: [f64; LEVELS] = std::array::from_fn(level);
        let last = window[window.len() - 1];
        Pattern {
            time_ms: last.time_ms,
            features: std::array::from_fn(|at| levels[at + SMOOTHING] - levels[at]),
            tolerance: ROUNDING * window[0].value.abs().max(last.value.abs()),
        }
    }))
}

/// Whether the samples are close enough together, and evenly enough spaced, to form a pattern.
fn is_unbroken(window: &[Sample]) -> bool {
    let span_ms = window[window.len() - 1].time_ms.saturating_sub(window[0].time_ms);
    let gaps = window.len() as i64 - 1;
    span_ms <= MAX_SPAN_MS
        && window.windows(2).all(|pair| (pair[1].time_ms - pair[0].time_ms) * gaps <= MAX_GAP_FACTOR * span_ms)
}

/// A counter's increase per second. A counter that fell has started again from zero, as in PromQL.
fn rate(earlier: Sample, later: Sample) -> f64 {
    let increase = if later.value < earlier.value { later.value } else { later.value - earlier.value };
    increase * 1000.0 / (later.time_ms - earlier.time_ms) as f64
}

#[cfg(test)]
mod tests {
    use super::*;

    fn feature_vectors(samples: impl IntoIterator<Item = (i64, f64)>, is_counter: bool) -> Vec<(i64, FeatureVector)> {
        let samples = samples.into_iter().map(|(second, value)| Sample::new(1000 * second, value)).collect();
        let found = patterns(&samples, TimeRange::ALL, is_counter);
        found.iter().map(|pattern| (pattern.time_ms / 1000, pattern.features)).collect()
    }

    #[test]
    fn a_gauge_gives_differences_and_a_counter_those_of_its_rates() {
        let squares = (0..9).map(|second| (second, (second * second) as f64));
        assert_eq!(feature_vectors(squares, false), [(8, [9.0, 15.0, 21.0, 27.0, 33.0, 39.0])]);
        // 5 a second, through a reset and a missed scrape, and then 7.
        let seconds = [0, 2, 4, 6, 8, 12, 14, 16, 18, 20];
        let totals = [100.0, 110.0, 120.0, 10.0, 20.0, 40.0, 50.0, 60.0, 70.0, 84.0];
        assert_eq!(feature_vectors(seconds.into_iter().zip(totals), true), [(20, [0.0, 0.0, 0.0, 0.0, 0.0, 2.0])]);
    }

    #[test]
    fn patterns_skip_non_finite_values_and_start_afresh_after_an_outage() {
        let value = |second| match second {
            9 => Sample::stale(0).value,
            11 => f64::INFINITY,
            13..30 => f64::NAN,
            _ => 1.0,
        };
        let found = feature_vectors((0..40).map(|second| (second, value(second))), false);
        assert_eq!(found, [8, 10, 12, 38, 39].map(|second| (second, [0.0; DIMENSIONS])));
    }
}
