//! Lays out the rows for the time frame that a request names. Times here are in seconds, unless their names end in
//! `_ms`.

use super::args::Args;
use super::options::{Flag, OptionFlags};
use super::{Error, Result, second_of};
use crate::model::{Step, TimeRange};

/// The most rows in a table: over five months at a row every 15 seconds.
pub const MAX_ROWS: i64 = 1_000_000;
/// The largest positive time that counts as relative: three years, as in Netdata.
const MAX_RELATIVE_S: i64 = 94_608_000;
/// From this length on, and with [`MANY_ROWS`], the step snaps to a tier's even if `points` divides the window. A row
/// that cuts buckets needs raw samples at both ends, and for a year in a thousand rows that is half of all raw pages.
const LONG_WINDOW_S: i64 = 365 * 86_400;
const MANY_ROWS: i64 = 1000;

/// One end of a window: the value of `after` or `before`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Edge {
    /// The chart's oldest or newest sample.
    Stored,
    /// This long before the end of the window, or before the newest sample.
    Back(i64),
    /// A Unix time.
    At(i64),
}

impl Edge {
    pub fn new(seconds: i64) -> Self {
        match seconds {
            0 => Self::Stored,
            ..=MAX_RELATIVE_S => Self::Back(seconds.abs()),
            _ => Self::At(seconds),
        }
    }
}

/// The parameters of a request that determine its rows.
#[derive(Clone, Copy, Debug)]
pub struct WindowSpec {
    pub after: Edge,
    pub before: Edge,
    /// The number of rows that was asked for.
    pub points: Option<i64>,
    /// The `gtime` parameter: the period that averages are scaled to, and that the step is a multiple of.
    pub gtime_s: Option<i64>,
    pub options: OptionFlags,
}

/// The timing of a chart's samples, which the layout of its rows depends on.
#[derive(Clone, Copy, Debug)]
pub struct ChartTiming<'a> {
    /// The range from the oldest sample to the newest, as far as the window depends on them.
    pub stored: TimeRange,
    /// The time up to which every live series has reported. It may be a little past the newest sample.
    pub complete_ms: i64,
    /// The finest step at which there are values.
    pub grain_s: i64,
    pub tier_steps: &'a [Step],
}

/// Rows of one length, without gaps. Row `n` covers `(start + n * step, start + (n + 1) * step]`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RowGrid {
    pub start_s: i64,
    pub step_s: i64,
    pub rows: i64,
}

impl WindowSpec {
    pub fn parse(args: Args<'_>, options: OptionFlags) -> Result<Self> {
        Ok(Self {
            after: Edge::new(args.seconds("after")?),
            before: Edge::new(args.seconds("before")?),
            points: args.whole("points", 0..=MAX_ROWS)?.filter(|&points| points > 0),
            gtime_s: Some(args.seconds("gtime")?.abs()).filter(|&gtime_s| gtime_s > 0),
            options,
        })
    }

    /// The frame `(after, before]`, before any alignment. It is never empty.
    pub fn frame(&self, stored: TimeRange, grain_s: i64) -> (i64, i64) {
        let before = match self.before {
            Edge::Stored => second_of(stored.end_ms),
            Edge::Back(length) => second_of(stored.end_ms) - length,
            Edge::At(time) => time,
        };
        match (self.after, self.before) {
            (Edge::At(after), Edge::At(_)) if after > before => (before, after),
            (Edge::At(after), _) if after < before => (after, before),
            (Edge::At(after), Edge::At(_)) => (after - 1, after),
            // Nothing has come since.
            (Edge::At(after), _) => (after, after + 1),
            (Edge::Back(length), _) => (before - length, before),
            (Edge::Stored, _) => ((second_of(stored.start_ms) - grain_s).min(before - 1), before),
        }
    }

    /// All rows of the window, whether or not anything is stored in them.
    pub fn grid(&self, timing: &ChartTiming<'_>) -> RowGrid {
        let (after, before) = self.frame(timing.stored, timing.grain_s);
        let step_s = self.step_s(before - after, timing);
        let rows_for = |length| round_up(length, step_s) / step_s;
        let ending_at = |end_s: i64, rows| RowGrid { start_s: end_s - rows * step_s, step_s, rows };
        let rows = rows_for(before - after);
        if self.options.has(Flag::Unaligned) {
            return ending_at(before, rows);
        }
        let end_s = round_up(before, step_s);
        if self.points.is_none() && !matches!(self.after, Edge::Back(_)) {
            let first_s = if self.after == Edge::Stored { second_of(timing.stored.start_ms) - 1 } else { after };
            return ending_at(end_s, rows_for(end_s - first_s).max(1));
        }
        // A chart that follows the newest samples ends with a complete row, so that no row changes once shown.
        let is_open = self.before == Edge::Stored && second_of(timing.stored.end_ms) == before;
        let is_incomplete = is_open && timing.complete_ms.div_euclid(1000) < end_s;
        let has_earlier_row = second_of(timing.stored.start_ms) <= end_s - step_s;
        ending_at(if is_incomplete && has_earlier_row { end_s - step_s } else { end_s }, rows)
    }

    fn step_s(&self, length_s: i64, timing: &ChartTiming<'_>) -> i64 {
        let tiers = timing.tier_steps.iter().map(|step| step.ms()).filter(|ms| ms % 1000 == 0).map(|ms| ms / 1000);
        let is_virtual = self.options.has(Flag::VirtualPoints);
        let is_absolute = matches!((self.after, self.before), (Edge::At(_), Edge::At(_)));
        let grain_s = if is_virtual { 1 } else { timing.grain_s };
        let step_s = self.points.map_or(timing.grain_s, |points| {
            let ideal_s = round_up(length_s, points) / points;
            let cuts_buckets = tiers.clone().min().is_some_and(|tier_s| tier_s < ideal_s && ideal_s % tier_s != 0);
            let is_costly = cuts_buckets && length_s >= LONG_WINDOW_S && points >= MANY_ROWS;
            // A row shorter than the grain is mostly empty.
            let suits_grain = if self.options.has(Flag::NaturalPoints) && points > 1 {
                ideal_s % grain_s == 0
            } else {
                is_absolute || ideal_s >= grain_s
            };
            if length_s % points == 0 && suits_grain && !is_costly {
                return ideal_s;
            }
            // The coarsest tier that costs at most a fifth of the rows, or else the finest.
            let fitting = tiers.clone().filter(|&tier_s| grain_s <= tier_s && tier_s <= ideal_s);
            let unit_s = fitting.clone().rfind(|tier_s| 4 * tier_s <= ideal_s).or(fitting.min());
            round_up(ideal_s, unit_s.unwrap_or(grain_s))
        });
        self.gtime_s.filter(|&gtime_s| gtime_s > timing.grain_s).map_or(step_s, |gtime_s| round_up(step_s, gtime_s))
    }
}

impl RowGrid {
    /// The time by which a row is known: its end.
    pub fn label_s(&self, row: usize) -> i64 {
        self.start_s + (row as i64 + 1) * self.step_s
    }

    pub fn row(&self, row: usize) -> TimeRange {
        frame_range((self.label_s(row) - self.step_s, self.label_s(row)))
    }

    /// The row that holds a time, which must not be before the first.
    pub fn row_at(&self, time_ms: i64) -> usize {
        ((second_of(time_ms) - self.start_s - 1) / self.step_s) as usize
    }

    pub fn range(&self) -> TimeRange {
        frame_range((self.start_s, self.start_s + self.rows * self.step_s))
    }

    /// The grid without the rows that lie wholly outside `stored`. Fails if over [`MAX_ROWS`] are left.
    pub fn truncated(self, stored: TimeRange) -> Result<Self> {
        let kept = self.range().intersect(stored);
        if kept.is_empty() {
            return Ok(Self { rows: 0, ..self });
        }
        let first = self.row_at(kept.start_ms) as i64;
        let last = self.row_at(kept.end_ms) as i64;
        let rows = last - first + 1;
        if rows > MAX_ROWS {
            let advice = "give points, or a shorter window";
            return Err(Error::Invalid(format!("the answer has {rows} rows, over the limit of {MAX_ROWS}; {advice}")));
        }
        Ok(Self { start_s: self.start_s + first * self.step_s, rows, ..self })
    }
}

/// The milliseconds of the frame `(after_s, before_s]`.
pub fn frame_range((after_s, before_s): (i64, i64)) -> TimeRange {
    TimeRange::new(after_s.saturating_mul(1000).saturating_add(1), before_s.saturating_mul(1000))
}

fn round_up(number: i64, unit: i64) -> i64 {
    number + (-number).rem_euclid(unit)
}
