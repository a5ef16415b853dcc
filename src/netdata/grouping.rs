//! The methods that reduce the values of a row to one.
//!
//! A reducer takes the values one by one. Only the methods that sort keep them. NaN stands for "no value" throughout.

use super::args::{Args, choose, finite, unexpected};
use super::{Error, Result};

/// The most values that one row may sort: 160 MB, and over nine years of raw samples at a scrape every 15 seconds.
const MAX_SORTED_VALUES: usize = 20_000_000;
/// The most values that the smoothing methods take for their window, as in Netdata.
const MAX_SMOOTHING_WINDOW: i64 = 15;

/// The `group` parameter: how the values of a row are reduced to one.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Method {
    Average,
    Min,
    Max,
    Sum,
    IncrementalSum,
    Stddev,
    Cv,
    Ses,
    Des,
    CountIf(Comparison),
    Median,
    /// These three hold a percentage.
    Percentile(f64),
    TrimmedMean(f64),
    TrimmedMedian(f64),
}

const METHODS: &[(&str, Method)] = &[
    ("average", Method::Average),
    ("avg", Method::Average),
    ("mean", Method::Average),
    ("min", Method::Min),
    ("max", Method::Max),
    ("sum", Method::Sum),
    ("incremental-sum", Method::IncrementalSum),
    ("incremental_sum", Method::IncrementalSum),
    ("stddev", Method::Stddev),
    ("cv", Method::Cv),
    ("rsd", Method::Cv),
    ("ses", Method::Ses),
    ("ema", Method::Ses),
    ("ewma", Method::Ses),
    ("des", Method::Des),
    ("countif", Method::CountIf(Comparison { accepted: [false, true, false], threshold: 0.0 })),
    ("median", Method::Median),
    ("percentile", Method::Percentile(95.0)),
    ("trimmed-mean", Method::TrimmedMean(5.0)),
    ("trimmed-median", Method::TrimmedMedian(5.0)),
];

impl Method {
    pub fn parse(args: Args<'_>) -> Result<Self> {
        let text = args.get("group").unwrap_or("average");
        let (name, suffix) = text.split_at(text.trim_end_matches(|c: char| c.is_ascii_digit() || c == '.').len());
        let takes_suffix = name == "percentile" || name.starts_with("trimmed-");
        let percent = |default, most: f64| {
            let Some(text) = args.get("group_options").or((!suffix.is_empty()).then_some(suffix)) else {
                return Ok(default);
            };
            let percent = finite(text).filter(|percent| (0.0..=most).contains(percent));
            percent.ok_or_else(|| unexpected(&format!("the percentage of {name}"), text, &format!("0 to {most}")))
        };
        Ok(match choose("group", if takes_suffix { name } else { text }, METHODS)? {
            Self::Percentile(default) => Self::Percentile(percent(default, 100.0)?),
            Self::TrimmedMean(default) => Self::TrimmedMean(percent(default, 50.0)?),
            Self::TrimmedMedian(default) => Self::TrimmedMedian(percent(default, 50.0)?),
            Self::CountIf(default) => Self::CountIf(
                args.parsed("group_options", "a condition such as >=10", Comparison::parse)?.unwrap_or(default),
            ),
            method => method,
        })
    }
}

/// A comparison with a number.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Comparison {
    /// Whether a value below, at and above the threshold passes.
    accepted: [bool; 3],
    threshold: f64,
}

impl Comparison {
    /// Parses an operator, which may be left out for "equal", and a number.
    pub fn parse(text: &str) -> Option<Self> {
        let number = text.trim_start_matches(['<', '>', '=', ':', '!']);
        let accepted = match &text[..text.len() - number.len()] {
            "" | "=" | "==" | ":" => [false, true, false],
            "!" | "!=" | "!:" | "<>" => [true, false, true],
            "<" => [true, false, false],
            "<=" | "<:" => [true, true, false],
            ">" => [false, false, true],
            ">=" | ">:" => [false, true, true],
            _ => return None,
        };
        Some(Self { accepted, threshold: finite(number)? })
    }

    pub fn holds(self, value: f64) -> bool {
        value.partial_cmp(&self.threshold).is_some_and(|order| self.accepted[(order as i8 + 1) as usize])
    }
}

/// Reduces the rows of one series, oldest first.
pub struct Reducer {
    method: Method,
    row: RowState,
    /// The row's values, for the methods that sort.
    kept: Vec<f64>,
    smoothing: Smoothing,
}

/// The running state of the current row.
#[derive(Default)]
struct RowState {
    count: u64,
    first: f64,
    /// The method's result so far: the values' sum, mean, extreme or difference, or how many met the condition.
    value: f64,
    /// The sum of squared deviations from the mean, by Welford's method.
    sum_of_squares: f64,
}

/// The state of `ses` and `des`, which carries over from row to row.
struct Smoothing {
    weight: f64,
    level: f64,
    trend: Option<f64>,
}

impl Reducer {
    /// The smoothing methods take a row's worth of samples for their window, or all rows if each has one sample.
    pub fn new(method: Method, samples_per_row: i64, rows: i64) -> Self {
        let window = if samples_per_row > 1 { samples_per_row } else { rows }.clamp(1, MAX_SMOOTHING_WINDOW);
        let smoothing = Smoothing { weight: 2.0 / (window + 1) as f64, level: f64::NAN, trend: None };
        Self { method, row: RowState::default(), kept: Vec::new(), smoothing }
    }

    /// The most memory that the values kept for sorting take until their buffer has grown once more.
    pub fn peak_bytes(&self) -> usize {
        3 * self.kept.capacity() * size_of::<f64>()
    }

    pub fn add(&mut self, value: f64) -> Result<()> {
        if value.is_nan() {
            return Ok(());
        }
        let row = &mut self.row;
        row.count += 1;
        if row.count == 1 {
            row.first = value;
        }
        match self.method {
            Method::Average | Method::Sum => row.value += value,
            Method::Min | Method::Max if row.count == 1 => row.value = value,
            Method::Min => row.value = row.value.min(value),
            Method::Max => row.value = row.value.max(value),
            Method::IncrementalSum => row.value = value - row.first,
            Method::Stddev | Method::Cv => {
                let distance = value - row.value;
                row.value += distance / row.count as f64;
                row.sum_of_squares += distance * (value - row.value);
            }
            Method::Ses | Method::Des => self.smoothing.add(value, self.method == Method::Des),
            Method::CountIf(condition) => row.value += f64::from(condition.holds(value)),
            _ if self.kept.len() < MAX_SORTED_VALUES => self.kept.push(value),
            _ => {
                let advice = "ask for more points or name a tier";
                return Err(Error::Invalid(format!("a row has over {MAX_SORTED_VALUES} values to sort; {advice}")));
            }
        }
        Ok(())
    }

    /// Returns the value of the current row, and starts the next.
    pub fn finish_row(&mut self) -> f64 {
        let RowState { count, value, sum_of_squares, .. } = std::mem::take(&mut self.row);
        let stddev = || (sum_of_squares / (count - 1).max(1) as f64).sqrt();
        let result = match self.method {
            Method::Ses | Method::Des => self.smoothing.level,
            _ if count == 0 => f64::NAN,
            Method::Average => value / count as f64,
            Method::Min | Method::Max | Method::Sum | Method::IncrementalSum => value,
            Method::Stddev => stddev(),
            Method::Cv if count == 1 => 0.0,
            Method::Cv => 100.0 * stddev() / value.abs(),
            Method::CountIf(_) => 100.0 * value / count as f64,
            Method::Median => percentile(&mut self.kept, 50.0),
            Method::Percentile(percent) => percentile(&mut self.kept, percent),
            Method::TrimmedMean(percent) => trimmed_mean(&mut self.kept, percent),
            Method::TrimmedMedian(percent) => trimmed_median(&mut self.kept, percent),
        };
        self.kept.clear();
        result
    }
}

impl Smoothing {
    fn add(&mut self, value: f64, follows_trend: bool) {
        let weight = self.weight;
        let before = self.level;
        if !before.is_finite() {
            self.level = value;
            self.trend = None;
        } else if follows_trend {
            let (level, trend) = self.trend.map_or((value, value - before), |trend| (before, trend));
            self.level = weight * value + (1.0 - weight) * (level + trend);
            self.trend = Some(weight * (self.level - level) + (1.0 - weight) * trend);
        } else {
            self.level = before + weight * (value - before);
        }
    }
}

/// Interpolates between the two nearest values, as PromQL's `quantile_over_time` does. There must be a value.
fn percentile(values: &mut [f64], percent: f64) -> f64 {
    let rank = (values.len() - 1) as f64 * percent / 100.0;
    let (_, &mut below, above) = values.select_nth_unstable_by(rank as usize, f64::total_cmp);
    match above.iter().copied().reduce(f64::min) {
        Some(above) if rank.fract() > 0.0 && above != below => below * (1.0 - rank.fract()) + above * rank.fract(),
        _ => below,
    }
}

/// The mean of the middle values. Where their number is not whole, one more counts, blended with its neighbour.
fn trimmed_mean(values: &mut [f64], percent: f64) -> f64 {
    values.sort_unstable_by(f64::total_cmp);
    if values[0] < 0.0 {
        values.reverse();
    }
    let wanted = values.len() as f64 * (100.0 - 2.0 * percent) / 100.0;
    let count = (wanted as usize).max(1);
    let (middle, rest) = values[(values.len() - count) / 2..].split_at(count);
    let sum = middle.iter().sum::<f64>();
    let part = wanted - count as f64;
    match rest.first() {
        Some(next) if part > 0.0 => (sum + part * next + (1.0 - part) * middle[count - 1]) / (count + 1) as f64,
        _ => sum / count as f64,
    }
}

/// The median of the values that are not within `percent` of either end of their range, or else of all.
fn trimmed_median(values: &mut [f64], percent: f64) -> f64 {
    values.sort_unstable_by(f64::total_cmp);
    let min = values[0];
    let max = values[values.len() - 1];
    let margin = (max - min) * percent / 100.0;
    let inner =
        values.partition_point(|&value| value < min + margin)..values.partition_point(|&value| value <= max - margin);
    percentile(if inner.is_empty() { values } else { &mut values[inner] }, 50.0)
}
