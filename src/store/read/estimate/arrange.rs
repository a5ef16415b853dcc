//! Puts synthetic values in an order in which the series falls after each *peak*, and after no other value.
//!
//! Such a series is a sequence of *runs* that never fall. Each run ends with a peak, and the last run with the last
//! value. The other values are *fillers*. A filler fits any run whose end is not below the filler. A run needs a filler
//! only if its end is not below the peak before it, since the series would not fall there otherwise.

/// The multiples of this number, the golden ratio less 1, lie evenly between whole numbers and have no period. A chart
/// that takes every n-th sample therefore sees all levels.
const GOLDEN: f64 = 0.618_033_988_749_894_9;

/// The course that the values take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Course {
    /// Noise or a sawtooth around one level.
    Level,
    /// From the first value by way of both extremes to the last, with small falls on the way up.
    Path,
    /// The peaks in falling order. The least natural course, and the one that needs the fewest fillers.
    Descent,
}

/// The values of a series, without an order. None is NaN.
pub struct UnorderedValues {
    pub first: f64,
    /// Whether the series falls right after its first value.
    pub is_first_a_peak: bool,
    /// In rising order, without the first value.
    pub peaks: Vec<f64>,
    /// In rising order.
    pub fillers: Vec<f64>,
    pub last: f64,
}

/// Peaks that follow each other in falling order, with no filler between them.
struct Chain {
    top: f64,
    opens_series: bool,
}

/// Picks a number below `count`. Successive values of `nth` spread their picks evenly.
fn scattered(nth: usize, count: usize) -> usize {
    ((nth as f64 * GOLDEN).fract() * count as f64) as usize
}

impl UnorderedValues {
    /// All values in order. `None` if they cannot take this course.
    pub fn arrange(&self, course: Course) -> Option<Vec<f64>> {
        let mut ends = if course == Course::Descent { self.falling_peaks() } else { self.chained_peaks(course) };
        ends.push(self.last);
        let runs = self.runs_of_fillers(&ends, course).filter(|_| self.first <= ends[0])?;
        let mut placed = Vec::from_iter(runs.into_iter().zip(self.fillers.iter().copied()));
        placed.extend(ends.into_iter().enumerate());
        placed.sort_by_key(|&(run, _)| run);
        let opening = (!self.is_first_a_peak).then_some(self.first);
        Some(opening.into_iter().chain(placed.into_iter().map(|(_, value)| value)).collect())
    }

    fn falling_peaks(&self) -> Vec<f64> {
        let first = self.is_first_a_peak.then_some(self.first);
        // The series has to rise to a peak above the first. Peaks that cannot fall to the last value come before that
        // rise.
        let has_rise = first.is_some() && self.peaks.last().copied() >= first;
        let early = self.peaks.partition_point(|&peak| has_rise && peak < self.first && peak <= self.last);
        let (early, late) = self.peaks.split_at(early);
        first.into_iter().chain(early.iter().rev().chain(late.iter().rev()).copied()).collect()
    }

    /// Makes as many chains as there are fillers to fall to, and orders the chains.
    fn chained_peaks(&self, course: Course) -> Vec<f64> {
        let mut rising = Vec::from_iter(self.peaks.iter().map(|&peak| (peak, false)));
        if self.is_first_a_peak {
            rising.insert(self.peaks.partition_point(|&peak| peak < self.first), (self.first, true));
        }
        let mut chains: Vec<Chain> = Vec::new();
        let mut members = Vec::with_capacity(rising.len());
        for alike in rising.chunk_by(|a, b| a.0 == b.0) {
            let fillers_below = self.fillers.partition_point(|&filler| filler < alike[0].0);
            // Equal peaks cannot share a chain.
            let count = chains.len();
            let start = if course == Course::Level { scattered(members.len(), count) } else { 0 };
            let mut lower_chains = (start..count).chain(0..start).rev();
            for &(top, opens_series) in alike {
                let lacks_filler = fillers_below <= chains.len();
                let joined = if lacks_filler { lower_chains.find(|&chain| !chains[chain].opens_series) } else { None };
                members.push((joined.unwrap_or(chains.len()), top));
                match joined {
                    Some(chain) => chains[chain] = Chain { top, opens_series },
                    None => chains.push(Chain { top, opens_series }),
                }
            }
        }
        let mut keys = Vec::from_iter(chains.iter().enumerate().map(|(number, chain)| match course {
            Course::Path => self.distance_along_path(chain.top, number),
            _ => (number as f64 * GOLDEN).fract(),
        }));
        let can_open = |chain: &Chain| if self.is_first_a_peak { chain.opens_series } else { chain.top >= self.first };
        let openers = (0..chains.len()).filter(|&chain| can_open(&chains[chain]));
        if let Some(opener) = openers.min_by(|&a, &b| keys[a].total_cmp(&keys[b])) {
            keys[opener] = f64::NEG_INFINITY;
        }
        members.reverse();
        members.sort_by(|&(a, _), &(b, _)| keys[a].total_cmp(&keys[b]).then(a.cmp(&b)));
        members.into_iter().map(|(_, peak)| peak).collect()
    }

    /// Where the path passes `value`. It may pass there up to three times, of which `nth` picks one.
    fn distance_along_path(&self, value: f64, nth: usize) -> f64 {
        let min = self.fillers.first().map_or(self.last, |&least| least.min(self.last)).min(self.first);
        let max = self.peaks.last().map_or(self.last, |&greatest| greatest.max(self.last)).max(self.first);
        let is_max_first = self.first == max || (self.first != min && !self.is_first_a_peak);
        let stops = if is_max_first { [self.first, max, min, self.last] } else { [self.first, min, max, self.last] };
        let mut passes = [0.0; 3];
        let mut count = 0;
        let mut travelled = 0.0;
        for (&from, &to) in stops.iter().zip(&stops[1..]) {
            if from.min(to) <= value && value <= from.max(to) {
                passes[count] = travelled + (value - from).abs();
                count += 1;
            }
            travelled += (to - from).abs();
        }
        passes[nth % count.max(1)]
    }

    /// For each filler, the number of its run. The runs end with `ends`.
    fn runs_of_fillers(&self, ends: &[f64], course: Course) -> Option<Vec<usize>> {
        let mut runs = vec![None; self.fillers.len()];
        let mut needing_filler = Vec::from_iter((1..ends.len()).filter(|&run| ends[run] >= ends[run - 1]));
        needing_filler.sort_by(|&a, &b| ends[a - 1].total_cmp(&ends[b - 1]));
        let mut unused = Vec::new();
        let mut seen = 0;
        for run in needing_filler {
            let below = self.fillers.partition_point(|&filler| filler < ends[run - 1]);
            unused.extend(seen..below);
            seen = below;
            runs[unused.pop()?] = Some(run);
        }

        let mut by_end = Vec::from_iter(usize::from(self.is_first_a_peak)..ends.len());
        by_end.sort_by(|&a, &b| ends[a].total_cmp(&ends[b]));
        let assign = |(nth, (&filler, run)): (usize, (&f64, Option<usize>))| {
            let fitting = &by_end[by_end.partition_point(|&run| ends[run] < filler)..];
            let choices = match course {
                Course::Level => fitting.len(),
                _ => fitting.partition_point(|&run| ends[run] == ends[fitting[0]]),
            };
            let start = scattered(nth, choices);
            let mut candidates = fitting[start..].iter().chain(&fitting[..start]).copied();
            run.or_else(|| candidates.find(|&run| run > 0 || filler >= self.first))
        };
        self.fillers.iter().zip(runs).enumerate().map(assign).collect()
    }
}
