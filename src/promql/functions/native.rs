//! Statistics of one native histogram.
//!
//! Within an exponential bucket observations are taken to lie evenly on a logarithmic scale, so that answers do not
//! depend on the schema. In the zero bucket and in custom buckets they lie evenly on a linear one.

use super::distribution::Statistic;
use crate::model::histogram::{Bin, FloatHistogram};
use crate::promql::annotations::{Annotation, SeriesAnnotations};
use crate::promql::math::{Total, beyond_quantiles};
use crate::promql::syntax::HistogramPart;

pub fn part(part: HistogramPart, histogram: &FloatHistogram) -> f64 {
    match part {
        HistogramPart::Count => histogram.count,
        HistogramPart::Sum => histogram.sum,
        HistogramPart::Avg => histogram.sum / histogram.count,
        HistogramPart::Stddev => variance(histogram).sqrt(),
        HistogramPart::Stdvar => variance(histogram),
    }
}

fn variance(histogram: &FloatHistogram) -> f64 {
    let mean = histogram.sum / histogram.count;
    let squares = histogram.bins().filter(|bin| bin.count != 0.0).fold(Total::EMPTY, |total, bin| {
        let middle = match bin {
            _ if histogram.is_custom() => (bin.lower + bin.upper) / 2.0,
            _ if holds_zero(&bin) => 0.0,
            _ => (bin.lower * bin.upper).sqrt().copysign(bin.upper),
        };
        total.plus(bin.count * (middle - mean) * (middle - mean))
    });
    (squares.sum() + 0.0) / histogram.count
}

pub fn evaluate(statistic: Statistic, histogram: &FloatHistogram, annotations: &mut SeriesAnnotations) -> f64 {
    match statistic {
        Statistic::Quantile(wanted) if let Some(beyond) = beyond_quantiles(wanted) => beyond,
        _ if histogram.count == 0.0 => f64::NAN,
        Statistic::Quantile(wanted) => quantile(wanted, histogram, annotations),
        Statistic::Fraction { lower, upper } if lower.is_nan() || upper.is_nan() => f64::NAN,
        Statistic::Fraction { lower, upper } if lower >= upper => 0.0,
        Statistic::Fraction { lower, upper } => {
            let non_nan_count = non_nan_count(histogram);
            if non_nan_count < histogram.count {
                annotations.add(Annotation::FractionLacksNans);
            }
            let rank = |value| rank(value, histogram).map_or(non_nan_count, |rank| rank.min(non_nan_count));
            (rank(upper) - rank(lower)) / histogram.count
        }
    }
}

/// How many observations were not NaN. A NaN is in the count and the sum, but in no bucket.
fn non_nan_count(histogram: &FloatHistogram) -> f64 {
    if histogram.sum.is_nan() { histogram.bins().map(|bin| bin.count).sum() } else { histogram.count }
}

fn holds_zero(bin: &Bin) -> bool {
    bin.lower <= 0.0 && bin.upper >= 0.0
}

/// A histogram with buckets on only one side of 0 is taken to have no observations on the other.
fn one_sided(bin: Bin, histogram: &FloatHistogram) -> Bin {
    match (histogram.negative.is_empty(), histogram.positive.is_empty()) {
        (true, false) if holds_zero(&bin) => Bin { lower: 0.0, ..bin },
        (false, true) if holds_zero(&bin) => Bin { upper: 0.0, ..bin },
        _ => bin,
    }
}

fn quantile(wanted: f64, histogram: &FloatHistogram, annotations: &mut SeriesAnnotations) -> f64 {
    // Counting from the nearer end loses less to rounding. NaNs count as the highest observations, so a histogram that
    // has them must be counted from the bottom.
    let rises = wanted < 0.5 || histogram.sum.is_nan();
    let rank = if rises { wanted } else { 1.0 - wanted } * histogram.count;
    let mut bins = histogram.bins();
    let mut passed = 0.0;
    let mut bin = Bin { lower: 0.0, upper: 0.0, includes_lower: true, includes_upper: true, count: 0.0 };
    while let Some(next) = if rises { bins.next() } else { bins.next_back() } {
        bin = next;
        passed += next.count;
        if bin.count != 0.0 && passed >= rank {
            break;
        }
    }
    match bin {
        _ if !histogram.is_custom() => bin = one_sided(bin, histogram),
        Bin { lower: f64::NEG_INFINITY, upper, .. } if upper <= 0.0 => return upper,
        Bin { lower: f64::NEG_INFINITY, .. } => bin.lower = 0.0,
        Bin { upper: f64::INFINITY, lower, .. } => return lower,
        _ => {}
    }
    let passed = passed.min(histogram.count);
    if passed < rank && histogram.sum.is_nan() {
        annotations.add(Annotation::QuantileIsNan);
        return f64::NAN;
    } else if passed < rank {
        return bin.upper;
    } else if non_nan_count(histogram) < histogram.count {
        annotations.add(Annotation::QuantileIsSkewed);
    }
    let share = if rises { rank - (passed - bin.count) } else { passed - rank } / bin.count;
    if histogram.is_custom() || holds_zero(&bin) {
        return bin.lower + (bin.upper - bin.lower) * share;
    }
    let from = bin.lower.abs().log2();
    let to = bin.upper.abs().log2();
    (from + (to - from) * share).exp2().copysign(bin.lower)
}

/// How many observations are below `value`. `None` if it is above all buckets.
fn rank(value: f64, histogram: &FloatHistogram) -> Option<f64> {
    let mut below = 0.0;
    for bin in histogram.bins().map(|bin| one_sided(bin, histogram)) {
        if value <= bin.lower {
            return Some(below);
        }
        if value < bin.upper {
            let is_linear = histogram.is_custom() || holds_zero(&bin);
            let [value, from, to] = [value, bin.lower, bin.upper].map(|x| if is_linear { x } else { x.abs().log2() });
            return Some(
                below + bin.count * if from == f64::NEG_INFINITY { 1.0 } else { (value - from) / (to - from) },
            );
        }
        below += bin.count;
    }
    None
}
