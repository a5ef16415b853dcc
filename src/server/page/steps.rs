//! Chooses a chart's steps, so that they are round and end where the tiers' buckets do.

use crate::model::{DAY_MS, HOUR_MS, MINUTE_MS, TimeRange};
use crate::promql::{Grid, Times};

/// The round steps under a day, in seconds. Longer steps are whole days.
const ROUND_STEPS_S: [i64; 17] =
    [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10_800, 21_600, 43_200];
/// A shorter step has hardly more than one sample, and so gets no band.
const MIN_BANDED_STEP_MS: i64 = MINUTE_MS;
/// The resolutions on offer besides the tiers' steps. The first is the usual scrape interval.
const RESOLUTIONS_MS: [i64; 5] = [15_000, MINUTE_MS, 5 * MINUTE_MS, HOUR_MS, DAY_MS];
/// How often an expression is evaluated for a band: about as often as for the finest range query.
const MAX_EVALUATIONS: i64 = 12_000;
/// The same at a resolution of an hour or more, which the tiers answer cheaply. That is ten years by the hour.
const MAX_COARSE_EVALUATIONS: i64 = 100_000;
/// A step is widened up to this many times, if whole buckets then answer in place of estimates.
const MAX_WIDENING: i64 = 5;

/// The steps of the store's tiers.
#[derive(Clone, Copy)]
pub struct Tiers<'a> {
    /// Finest first.
    pub steps_ms: &'a [i64],
    /// The step of the finest tier that reaches back to the chart's start. 0 for the raw tier.
    pub finest_left_ms: i64,
}

/// When a chart's query is evaluated.
#[derive(Clone, Copy, Debug)]
pub struct ChartSteps {
    /// The end of each step.
    pub ends: Grid,
    /// The time between two evaluations, which divides the step.
    pub resolution_ms: i64,
    pub is_banded: bool,
}

impl ChartSteps {
    /// About `points` steps over the range, or fewer.
    pub fn new(range: TimeRange, points: i64, wants_band: bool, tiers: Tiers<'_>) -> Self {
        let span_ms = range.end_ms - range.start_ms;
        let step_ms = round_step_ms((span_ms + points - 1) / points, tiers);
        if step_ms < MIN_BANDED_STEP_MS {
            // These steps end with the range, so that a sample shows as soon as it has arrived.
            let len = span_ms / step_ms;
            let ends = Grid { start_ms: range.end_ms - len * step_ms, step_ms, len: len as usize + 1 };
            return Self { ends, resolution_ms: step_ms, is_banded: false };
        }
        let first = range.start_ms.div_euclid(step_ms) + 1;
        let last = (range.end_ms + if wants_band { step_ms - 1 } else { 0 }).div_euclid(step_ms);
        let ends = Grid { start_ms: first * step_ms, step_ms, len: (last - first + 1).max(1) as usize };
        let is_affordable =
            |ms: i64| span_ms / ms <= if ms < HOUR_MS { MAX_EVALUATIONS } else { MAX_COARSE_EVALUATIONS };
        let offered = RESOLUTIONS_MS.iter().chain(tiers.steps_ms).copied();
        let finest_ms = if tiers.finest_left_ms <= step_ms { tiers.finest_left_ms } else { 0 };
        let fitting = offered.filter(|&ms| wants_band && step_ms % ms == 0 && ms >= finest_ms && is_affordable(ms));
        Self { ends, resolution_ms: fitting.min().unwrap_or(step_ms), is_banded: wants_band }
    }

    /// The same steps, with one evaluation in each.
    pub fn without_band(self, until_ms: i64) -> Self {
        let ended = (until_ms - self.ends.start_ms) / self.ends.step_ms + 1;
        let ends = Grid { len: self.ends.len.min(ended.max(1) as usize), ..self.ends };
        Self { ends, resolution_ms: ends.step_ms, is_banded: false }
    }

    /// The times of the evaluations. They stop at `until_ms`, since a rate would fade out in the future.
    pub fn times(self, until_ms: i64) -> Times {
        let start_ms = self.ends.start_ms - self.ends.step_ms + self.resolution_ms;
        Times::Range { start_ms, end_ms: self.ends.end_ms().min(until_ms).max(start_ms), step_ms: self.resolution_ms }
    }
}

fn round_step_ms(least_ms: i64, tiers: Tiers<'_>) -> i64 {
    let multiple = |ms: i64, of_ms: i64| (ms + of_ms - 1) / of_ms * of_ms;
    let is_near = tiers.finest_left_ms <= MAX_WIDENING * least_ms;
    let least_ms = if is_near { least_ms.max(tiers.finest_left_ms) } else { least_ms };
    let round_ms = ROUND_STEPS_S.iter().map(|seconds| 1000 * seconds).find(|&ms| ms >= least_ms);
    let round_ms = round_ms.unwrap_or_else(|| multiple(least_ms, DAY_MS));
    tiers.steps_ms.iter().rfind(|&&ms| ms <= round_ms).map_or(round_ms, |&ms| multiple(round_ms, ms))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::duration;

    /// The step and the resolution for 500 points.
    fn chosen(span: &str, steps_ms: &[i64], finest_left_ms: i64) -> String {
        let range = TimeRange::new(12_345, 12_345 + duration::parse(span).unwrap());
        let steps = ChartSteps::new(range, 500, true, Tiers { steps_ms, finest_left_ms });
        assert!(steps.ends.end_ms() >= range.end_ms && steps.ends.start_ms - steps.ends.step_ms <= range.start_ms);
        assert!(!steps.is_banded || steps.ends.start_ms % steps.ends.step_ms == 0);
        format!("{} {}", duration::print(steps.ends.step_ms), duration::print(steps.resolution_ms))
    }

    #[test]
    fn steps_are_round_and_made_of_whole_buckets() {
        let usual = [5 * MINUTE_MS, HOUR_MS];
        let spans = ["1s", "1h", "1d", "7d", "30d", "1y", "10y", "100y"];
        let expected = ["1s 1s", "10s 10s", "5m 15s", "30m 1m", "2h 5m", "1d 1h", "8d 1h", "73d 1d"];
        assert_eq!(spans.map(|span| chosen(span, &usual, 0)), expected);
        assert_eq!(chosen("7d", &usual, HOUR_MS), "1h 1h");
        assert_eq!(chosen("1d", &usual, HOUR_MS), "5m 15s");
        assert_eq!(chosen("30d", &[7 * MINUTE_MS], 7 * MINUTE_MS), "2h6m 7m");
    }
}
