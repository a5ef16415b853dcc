//! The synthetic floats of a bucket: the choice of their shape.

use std::ops::Range;

use super::facts::FloatFacts;
use super::ramp::Ramp;
use super::{SeriesKind, gauge, sawtooth};
use crate::model::{Bucket, Sample};

/// A series of unknown kind is taken for a counter only if it has at least so many samples for each reset.
const SAMPLES_PER_RESET: usize = 4;

/// The synthetic floats of a bucket, by position from 0.
pub enum SyntheticFloats {
    /// A constant or a counter without a reset, which is what most buckets hold. It costs nothing for each sample.
    Ramp(Ramp),
    List(Vec<f64>),
}

impl SyntheticFloats {
    pub fn new(facts: &FloatFacts, kind: SeriesKind) -> Self {
        if facts.min == facts.max && facts.are_finite() {
            return Self::Ramp(Ramp::new(facts.first, facts.last, facts.count - 1, 0.0));
        }
        match (rise(facts), single_jump(facts, kind)) {
            (Some(_), Some(after)) => {
                let level = |at: usize| if at + after < facts.count { facts.first } else { facts.last };
                Self::List((0..facts.count).map(level).collect())
            }
            (Some(ramp), None) => Self::along(ramp, facts, kind),
            (None, _) => Self::List(with_falls(facts, kind)),
        }
    }

    /// Values that follow a ramp with the facts' ends and sum.
    pub fn along(ramp: Ramp, facts: &FloatFacts, kind: SeriesKind) -> Self {
        if !stay_whole(facts, kind) {
            return Self::Ramp(ramp);
        }
        let mut values = Vec::with_capacity(facts.count);
        values.push(facts.first);
        ramp.put_inner(true, &mut values);
        values.push(facts.last);
        Self::List(values)
    }

    #[inline]
    pub fn value(&self, at: usize) -> f64 {
        match self {
            Self::Ramp(ramp) => ramp.value(at),
            Self::List(values) => values[at],
        }
    }

    /// Appends the values at these positions.
    pub fn put(&self, positions: Range<usize>, out: &mut Vec<f64>) {
        match self {
            Self::Ramp(ramp) => out.extend(positions.map(|at| ramp.value(at))),
            Self::List(values) => out.extend_from_slice(&values[positions]),
        }
    }

    /// The aggregate of the values at these positions, of which there is at least one. `time_ms` gives their times.
    pub fn aggregate(&self, positions: Range<usize>, time_ms: impl Fn(usize) -> i64) -> Bucket {
        let [first, last] = [positions.start, positions.end - 1].map(|at| Sample::new(time_ms(at), self.value(at)));
        let values = match self {
            Self::Ramp(ramp) => Bucket {
                count: positions.len() as u64,
                sum: ramp.sum(positions),
                max: last.value,
                ..Bucket::of_sample(first)
            },
            // Of the times, the aggregate needs only the first and the last.
            Self::List(values) => Bucket::of_columns(&vec![0; positions.len()], &values[positions]),
        };
        Bucket { first, last, min_gap_ms: 0, ..values }
    }
}

/// Whether the synthetic values should be whole numbers. A counter's rate is smoother in fractions, but a counter that
/// rose by 1 did so in one step, and the sum determines when.
fn stay_whole(facts: &FloatFacts, kind: SeriesKind) -> bool {
    facts.are_whole() && (kind != SeriesKind::Counter || facts.max - facts.min <= 1.0)
}

/// The ramp of values that never fell.
pub fn rise(facts: &FloatFacts) -> Option<Ramp> {
    let inner_sum = facts.inner_sum().filter(|_| facts.resets == 0 && facts.count > 1 && facts.are_finite())?;
    Some(Ramp::new(facts.first, facts.last, facts.count - 1, inner_sum))
}

/// For values that never fell: how many equal the last, if all others seem to equal the first, as a start time's do.
pub fn single_jump(facts: &FloatFacts, kind: SeriesKind) -> Option<usize> {
    let after = facts.count_at_upper_level(facts.first, facts.last)?;
    (kind != SeriesKind::Counter && (1..facts.count).contains(&after)).then_some(after)
}

/// Values for a bucket that no ramp fits: a counter's sawtooth, else a gauge's values, else the last resort.
fn with_falls(facts: &FloatFacts, kind: SeriesKind) -> Vec<f64> {
    let as_counter =
        is_reset_as_counter(facts, kind).then(|| sawtooth::values(facts, stay_whole(facts, kind))).flatten();
    let values = as_counter.filter(|values| facts.hold_for(values)).or_else(|| gauge::values(facts));
    let mut values = values.unwrap_or_else(|| ends_and_extremes(facts));
    // Restore the exact bits of both ends, which a strategy does not keep for a NaN or a zero.
    values[0] = facts.first;
    values[facts.count - 1] = facts.last;
    values
}

/// Whether the bucket's falls are a counter's resets. Many gauges are named like counters, and many counters are not.
fn is_reset_as_counter(facts: &FloatFacts, kind: SeriesKind) -> bool {
    let Some(loss) = facts.loss.filter(|_| facts.resets > 0 && facts.are_finite()) else { return false };
    let starts_anew = facts.min >= 0.0 && facts.min <= loss / facts.resets as f64 / 2.0;
    match kind {
        SeriesKind::Counter => starts_anew || facts.resets == 1,
        SeriesKind::Gauge => false,
        SeriesKind::Unknown => {
            let has_two_states = facts.count_at_upper_level(facts.min, facts.max).is_some();
            starts_anew && facts.resets * SAMPLES_PER_RESET <= facts.count && !has_two_states
        }
    }
}

/// The last resort: the first value, then the extremes, then the last value. The others keep the sum if that is known.
fn ends_and_extremes(facts: &FloatFacts) -> Vec<f64> {
    let middle = facts.count / 2;
    let mut values = vec![facts.first; facts.count];
    values[middle..].fill(facts.last);
    let missing = [(facts.reaches_max, facts.max), (facts.reaches_min, facts.min), (facts.has_nan, f64::NAN)];
    let is_an_end = |value: f64| [facts.first, facts.last].iter().any(|end| end.total_cmp(&value).is_eq());
    let missing = Vec::from_iter(missing.into_iter().filter(|&(is_due, value)| is_due && !is_an_end(value)));
    let others = facts.count.saturating_sub(2 + missing.len());
    if let Some(inner_sum) = facts.inner_sum().filter(|_| facts.are_finite() && others > 0) {
        let mean = (inner_sum - missing.iter().map(|(_, value)| value).sum::<f64>()) / others as f64;
        values[1..facts.count - 1].fill(mean.max(facts.min).min(facts.max));
    }
    let start = middle.saturating_sub(missing.len() / 2).max(1);
    values.iter_mut().skip(start).zip(missing).for_each(|(slot, (_, value))| *slot = value);
    values
}
