//! The synthetic native histograms of a bucket.
//!
//! They form runs without a reset, in each of which every count moves in a straight line. All runs but the last end
//! with a peak, and the peaks add up to what the bucket's resets took away.

use std::ops::Range;
use std::sync::Arc;

use super::ramp::Ramp;
use crate::model::histogram::{FloatHistogram, Histogram, HistogramRun, HistogramSample};

/// How far a histogram is scaled down to fall just below another. Too little to see, and far more than rounding.
const SLIGHTLY: f64 = 1e-6;

/// What a bucket records about a run of histograms.
#[derive(Clone)]
pub struct HistogramFacts {
    pub count: usize,
    pub first: Arc<Histogram>,
    pub last: Arc<Histogram>,
    resets: usize,
    whole: Arc<HistogramRun>,
    tail: Option<Arc<HistogramRun>>,
}

impl HistogramFacts {
    /// As `FloatFacts::new` for floats, for at most `most` histograms.
    pub fn new(whole: &Arc<HistogramRun>, tail: Option<&Arc<HistogramRun>>, most: usize) -> Self {
        let count = (tail.map_or(whole.count, |tail| whole.count - tail.count + 1)).min(most as u64) as usize;
        let resets = whole.resets.saturating_sub(tail.map_or(0, |tail| tail.resets));
        Self {
            count,
            first: whole.first.value.clone(),
            last: tail.map_or(&whole.last, |tail| &tail.first).value.clone(),
            resets: resets.min(count as u64 - 1) as usize,
            whole: whole.clone(),
            tail: tail.cloned(),
        }
    }

    /// The sum of the peaks after the first histogram. `None` if they cannot be added up.
    fn loss(&self) -> Option<FloatHistogram> {
        let mut loss = self.whole.reset_loss.as_ref()?.to_float();
        if let Some(later) = self.tail.as_ref().and_then(|tail| tail.whole_loss()) {
            loss.subtract(&later).ok()?;
        }
        Some(loss)
    }
}

/// The synthetic histograms of a bucket, by position from 0.
pub struct SyntheticHistograms {
    first: Arc<Histogram>,
    last: Arc<Histogram>,
    runs: Vec<MonotonicRun>,
}

/// Histograms without a reset between them, interpolated linearly from `from` to `to`.
struct MonotonicRun {
    positions: Range<usize>,
    from: FloatHistogram,
    to: FloatHistogram,
}

impl SyntheticHistograms {
    pub fn new(facts: &HistogramFacts) -> Self {
        let first = facts.first.to_float();
        let is_gauge = facts.whole.traits.has_gauge;
        let opens_with_reset = facts.resets > 0 && facts.whole.traits.opens_with_reset;
        let ends = ends_of_runs(facts, opens_with_reset, is_gauge);
        let lens = lens_of_runs(facts.count, &first, &ends, opens_with_reset, is_gauge);
        let mut runs: Vec<MonotonicRun> = Vec::with_capacity(ends.len());
        for (to, len) in ends.into_iter().zip(lens) {
            let Some(before) = runs.last() else {
                runs.push(MonotonicRun { positions: 0..len, from: first.clone(), to });
                continue;
            };
            // A counter starts anew, and a gauge continues just below the peak.
            let share = if is_gauge { 1.0 } else { 1.0 / len as f64 };
            let from = scaled(&to, share.min(before.to.count / to.count) * (1.0 - SLIGHTLY));
            runs.push(MonotonicRun { positions: before.positions.end..before.positions.end + len, from, to });
        }
        Self { first: facts.first.clone(), last: facts.last.clone(), runs }
    }

    pub fn value(&self, at: usize) -> Arc<Histogram> {
        let number = self.runs.partition_point(|run| run.positions.end <= at);
        let MonotonicRun { positions, from, to } = &self.runs[number];
        let is_end = at + 1 == positions.end;
        if at == 0 || (is_end && number + 1 == self.runs.len()) {
            return if at == 0 { &self.first } else { &self.last }.clone();
        }
        let between = || {
            let mut gain = to.clone();
            gain.subtract(from).ok()?;
            gain.multiply((at - positions.start) as f64 / (positions.len() - 1) as f64);
            let mut value = from.clone();
            value.add(&gain).ok().map(|()| value)
        };
        let value = if is_end { None } else { between() };
        Histogram::from_float(value.as_ref().unwrap_or(to)).map_or_else(|_| self.last.clone(), Arc::new)
    }

    /// The aggregate of the histograms at these positions. It makes only the first and the last of each run.
    pub fn aggregate(&self, positions: Range<usize>, time_ms: impl Fn(usize) -> i64) -> Option<HistogramRun> {
        let runs = self.runs.iter().map(|run| &run.positions);
        let parts = runs.map(|run| run.start.max(positions.start)..run.end.min(positions.end));
        let mut corners =
            Vec::from_iter(parts.filter(|part| !part.is_empty()).flat_map(|part| [part.start, part.end - 1]));
        corners.dedup();
        let sample =
            |&at: &usize| HistogramRun::of_sample(HistogramSample { time_ms: time_ms(at), value: self.value(at) });
        let mut whole = sample(corners.first()?);
        corners[1..].iter().for_each(|at| whole.append(&sample(at)));
        Some(HistogramRun { count: positions.len() as u64, ..whole })
    }
}

fn scaled(histogram: &FloatHistogram, factor: f64) -> FloatHistogram {
    let mut scaled = histogram.clone();
    scaled.multiply(factor);
    scaled
}

/// The peaks, and then the last histogram.
fn ends_of_runs(facts: &HistogramFacts, opens_with_reset: bool, is_gauge: bool) -> Vec<FloatHistogram> {
    let first = facts.first.to_float();
    let last = facts.last.to_float();
    let Some(later_peaks) = facts.resets.checked_sub(1) else { return vec![last] };
    let mut opening = first.clone();
    // What the later peaks have to add up to.
    let mut rest = facts.loss();
    if !opens_with_reset {
        let whole = rest.take();
        rest = whole.clone().and_then(|mut rest| rest.subtract(&first).ok().map(|()| rest));
        if let Some(gain) = &mut rest {
            // A counter's runs gain alike. The first run of a gauge stays where it is.
            let share = if is_gauge { 0.0 } else { 1.0 / facts.resets as f64 };
            match whole.filter(|_| later_peaks == 0) {
                Some(only_peak) => opening = only_peak,
                None => _ = opening.add(&scaled(gain, share)),
            }
            gain.multiply(1.0 - share);
        }
    }
    let rest = rest.unwrap_or_else(|| scaled(&last, later_peaks as f64));

    // Each later peak is below the one before, so that no histogram is needed between them. Where none is to spare,
    // they also have to lie between the first peak and the last histogram.
    let mean = rest.count / later_peaks as f64;
    let spare = facts.count - 1 - facts.resets;
    let (low, high) = match spare.saturating_sub(usize::from(!opens_with_reset)) {
        0 if last.count < mean && mean < opening.count => (last.count, opening.count),
        _ => (mean * (1.0 - SLIGHTLY), mean * (1.0 + SLIGHTLY)),
    };
    let counts = Ramp::new(low, high, later_peaks + 1, rest.count).inner(false);
    let share = |count: f64| if later_peaks > 1 && rest.count > 0.0 { count / rest.count } else { 1.0 };
    let peaks = counts.into_iter().rev().map(|count| scaled(&rest, share(count)));
    std::iter::once(opening).chain(peaks).chain([last]).collect()
}

/// How many histograms each run gets: two where one would not make a reset, and the rest by how much the runs gain.
fn lens_of_runs(
    count: usize,
    first: &FloatHistogram,
    ends: &[FloatHistogram],
    opens_with_reset: bool,
    is_gauge: bool,
) -> Vec<usize> {
    let mut lens = vec![1; ends.len()];
    let mut spare = count - ends.len();
    for run in 0..ends.len() {
        let needs_two = if run == 0 { !opens_with_reset } else { !ends[run].is_reset_after(&ends[run - 1]) };
        if needs_two && spare > 0 {
            lens[run] += 1;
            spare -= 1;
        }
    }
    let gain = |run: usize| if run == 0 { ends[0].count - first.count } else { ends[run].count };
    let open = usize::from(opens_with_reset)..ends.len();
    let total: f64 = open.clone().map(gain).sum();
    let has_gains = !is_gauge && total.is_finite() && total > 0.0 && gain(0) >= 0.0;
    let mut shares = 0.0;
    let mut assigned = 0;
    for run in open.clone() {
        shares += if has_gains { gain(run) / total } else { 1.0 / open.len() as f64 };
        let due = if run + 1 == ends.len() {
            spare
        } else {
            ((shares * spare as f64).round() as usize).clamp(assigned, spare)
        };
        lens[run] += due - assigned;
        assigned = due;
    }
    lens
}
