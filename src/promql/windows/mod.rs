//! Turns the samples of one series into one value for each window.
//!
//! Samples come in pieces, which are worked off where they lie unless a window spans several. So memory holds about two
//! windows, however long the range. `summary` has the formulas that need only a window's aggregate, and `rollups` gets
//! those aggregates from the tiers. `floats` gets them and all other results from raw floats, and `mixed` does so for
//! series with histograms.

mod floats;
mod mixed;
mod order;
pub mod rollups;
mod slide;
mod summary;
mod trend;

use std::ops::Range;

use super::column::{Column, Grid, is_present};
use super::context::Context;
use super::notes::{Note, Remarks};
use super::syntax::RangeFunction;
use super::{Result, labels};
use crate::model::{Labels, Samples, TimeRange};
use crate::store::{Guess, Piece, Shape};

/// The bounds of so many windows take a megabyte, which the processor's cache still holds. Only a subquery has more.
const BATCH_WINDOWS: usize = 1 << 16;

/// One window for each step: `(end - range, end]`.
#[derive(Clone, Copy, Debug)]
pub struct Windows {
    pub ends: Grid,
    pub range_ms: i64,
}

impl Windows {
    #[inline]
    pub fn at(self, step: usize) -> TimeRange {
        let end_ms = self.ends.time_ms(step);
        TimeRange::new(end_ms - self.range_ms + 1, end_ms)
    }

    /// From the start of the first to the end of the last.
    pub fn hull(self) -> TimeRange {
        TimeRange::new(self.at(0).start_ms, self.ends.end_ms())
    }

    /// How many windows end by this time.
    fn ended_by(self, time_ms: i64) -> usize {
        match self.ends {
            ends if time_ms >= ends.end_ms() => ends.len,
            ends if time_ms < ends.start_ms => 0,
            ends => ((time_ms - ends.start_ms) / ends.step_ms) as usize + 1,
        }
    }
}

/// What to make of a window.
pub enum Reading {
    /// Its last sample, unless that is a stale marker: an instant selector.
    Latest,
    /// The time of that sample, in seconds.
    LatestTime,
    Function {
        function: RangeFunction,
        /// The function's scalar arguments in their order, each with a value for every step.
        parameters: Vec<Vec<f64>>,
        /// The times of the steps, before any `offset` or `@`.
        steps: Grid,
    },
}

impl Reading {
    /// Remarks on a `rate` or `increase` of floats whose labels do not say that they are a counter.
    pub fn doubt_counter(&self, labels: &Labels, result: &Column, remarks: &mut Remarks) {
        let Self::Function { function: RangeFunction::Rate | RangeFunction::Increase, .. } = self else { return };
        let is_doubtful = !labels::is_counter(labels) && !labels.name().is_empty();
        if is_doubtful && result.floats.iter().copied().any(is_present) {
            remarks.add(Note::MaybeNotCounter);
        }
    }

    /// The made-up samples that give the best estimate where only buckets are left.
    pub fn guess(&self, windows: Windows, is_counter: bool) -> Guess {
        use RangeFunction::*;
        let function = if let Self::Function { function, .. } = self { *function } else { Last };
        let shape = match function {
            Rate | Increase | Irate | Resets => Shape::Counter,
            _ if is_counter => Shape::LikelyCounter,
            Stddev | Stdvar | Quantile | Mad => Shape::Scatter,
            Changes => Shape::Jumps,
            _ => Shape::Line,
        };
        // Most functions need two samples in a window, but these would count any that are added.
        Guess { shape, max_gap_ms: if matches!(function, Count | Sum) { i64::MAX } else { windows.range_ms / 2 } }
    }
}

/// Neighbouring windows, with all their samples.
#[derive(Clone, Copy)]
struct Batch<'a> {
    samples: &'a Samples,
    /// The positions of each window's samples, for at least one window. Both ends never fall.
    bounds: &'a [Range<usize>],
    windows: Windows,
    /// The step of the first of them.
    first_step: usize,
}

impl Batch<'_> {
    #[inline]
    fn window(&self, at: usize) -> TimeRange {
        self.windows.at(self.first_step + at)
    }

    /// From the start of the first window to the end of the last.
    fn positions(&self) -> Range<usize> {
        self.bounds[0].start..self.bounds[self.bounds.len() - 1].end
    }
}

/// `read` gives the series' samples from the start of a range on. They may stop short of its end, or go on past it.
pub fn evaluate(
    context: &Context<'_>,
    reading: &Reading,
    windows: Windows,
    read: &mut dyn FnMut(TimeRange) -> Result<Piece>,
    remarks: &mut Remarks,
) -> Result<Column> {
    let (hull, are_apart) = (windows.hull(), windows.ends.step_ms > windows.range_ms);
    let drops_stale = matches!(reading, Reading::Function { .. });
    let (mut out, mut unread) = (Column::from(Vec::with_capacity(windows.ends.len)), hull);
    // The samples from earlier pieces that a window still needs, and how many of them the last batch left.
    let (mut kept, mut left_over) = (Samples::default(), 0);
    let (mut lease, mut held_bytes) = (context.memory.lease(0)?, 0);
    loop {
        let window = windows.at(out.len());
        let piece = read(if are_apart { unread.intersect(window) } else { unread.since(window.start_ms) })?;
        unread = unread.after(piece.range.end_ms);
        let positions = piece.samples().positions(piece.range);
        let is_in_place = kept.is_empty() && !(drops_stale && has_stale(&piece.samples().values[positions.clone()]));
        if !is_in_place {
            held_bytes += append(&mut kept, &piece, drops_stale);
            lease.resize_scratch(held_bytes)?;
        }
        // A batch at least doubles what the last one left, so a long window is not gone over for every piece.
        let is_due = kept.len() >= 2 * left_over || are_apart || unread.is_empty();
        let ended = if is_due { windows.ended_by(piece.range.end_ms) } else { out.len() };
        let is_batch = ended > out.len();
        let (samples, positions) = if is_in_place { (piece.samples(), positions) } else { (&kept, 0..kept.len()) };
        for first_step in (out.len()..ended).step_by(BATCH_WINDOWS) {
            let bounds = bounds(&samples.times, &positions, windows, first_step..ended.min(first_step + BATCH_WINDOWS));
            let batch = Batch { samples, bounds: &bounds, windows, first_step };
            if samples.has_histograms() {
                mixed::evaluate(context, reading, batch, &mut out, remarks)?;
                let new = out.histograms.iter().skip(first_step).flatten();
                held_bytes += new.map(|histogram| histogram.size()).sum::<usize>();
                lease.resize_scratch(held_bytes)?;
            } else {
                floats::evaluate(context, reading, batch, &mut out.floats)?;
            }
        }
        if out.len() == windows.ends.len {
            return Ok(out);
        }
        let start_ms = windows.at(out.len()).start_ms;
        if is_in_place {
            kept.extend_from(piece.samples(), piece.range.since(start_ms));
            held_bytes += size_bytes(&kept, 0..kept.len());
        } else if is_batch {
            held_bytes -= size_bytes(&kept, kept.positions(TimeRange::ALL.before(start_ms)));
            kept.drop_before(start_ms);
        }
        if is_in_place || is_batch {
            left_over = kept.len();
        }
    }
}

/// The positions in `times` of the windows of these steps. They stay `within` the given ones.
fn bounds(times: &[i64], within: &Range<usize>, windows: Windows, steps: Range<usize>) -> Vec<Range<usize>> {
    let (times, step_ms, first) = (&times[..within.end], windows.ends.step_ms, windows.at(steps.start));
    let edges = |first_ms, len| edges(times, within.start, Grid { start_ms: first_ms, step_ms, len });
    // If each window starts where an earlier one ends, half of the edges need no search.
    let lag = windows
        .range_ms
        .checked_div(step_ms)
        .filter(|&lag| lag * step_ms == windows.range_ms && lag < steps.len() as i64);
    let (all, lag) = match lag {
        Some(lag) => (edges(first.start_ms - 1, steps.len() + lag as usize), lag as usize),
        None => ([edges(first.start_ms - 1, steps.len()), edges(first.end_ms, steps.len())].concat(), steps.len()),
    };
    all.iter().zip(&all[lag..]).map(|(&start, &end)| start..end).collect()
}

/// For each step, the position after the last of `times` that is not later, and at least `least`.
fn edges(times: &[i64], least: usize, steps: Grid) -> Vec<usize> {
    let (mut edges, mut at, mut stride, mut time_ms) = (vec![0; steps.len], least, 0, steps.start_ms);
    for edge in &mut edges {
        // Scrapes are regular, so an edge mostly moves as far as it did the time before.
        let mut next = at + stride;
        if !matches!(times.get(next.wrapping_sub(1)..next + 1), Some(&[last, first]) if last <= time_ms && time_ms < first)
        {
            next = next.min(times.len());
            while next > at && times[next - 1] > time_ms {
                next -= 1;
            }
            while next < times.len() && times[next] <= time_ms {
                next += 1;
            }
            stride = next - at;
        }
        (*edge, at, time_ms) = (next, next, time_ms.saturating_add(steps.step_ms));
    }
    edges
}

fn has_stale(values: &[f64]) -> bool {
    // Looking for any NaN is several times quicker, and mostly finds none.
    values.iter().fold(false, |found, value| found | value.is_nan()) && !values.iter().copied().all(is_present)
}

/// Appends the samples of a piece, and returns the memory that they take.
pub fn append(samples: &mut Samples, piece: &Piece, drops_stale: bool) -> usize {
    let start = samples.len();
    samples.extend_from(piece.samples(), piece.range);
    if drops_stale && has_stale(&samples.values[start..]) {
        let mut keeps = Vec::from_iter(samples.values[start..].iter().map(|&value| is_present(value))).into_iter();
        samples.retain_from(start, |_| keeps.next().unwrap_or(true));
    }
    size_bytes(samples, start..samples.len())
}

pub fn size_bytes(samples: &Samples, positions: Range<usize>) -> usize {
    let histograms = samples.histograms_at(positions.clone()).iter().flatten().map(|histogram| histogram.size());
    positions.len() * size_of::<(i64, f64)>() + histograms.sum::<usize>()
}
