//! Turns the samples of one series into one value for each window.
//!
//! Samples arrive in pieces, which are processed in place unless a window spans several. So memory holds about two
//! windows, however long the range. `summary` has the formulas that need only a window's aggregate, and `rollups` gets
//! those aggregates from the tiers. `floats` computes the aggregates and all other results from raw floats, and `mixed`
//! does the same for series with histograms. `extended` has the `anchored` and `smoothed` modifiers.

mod extended;
mod floats;
mod marks;
mod mixed;
mod order;
pub mod rollups;
mod slide;
mod summary;
mod trend;

use std::ops::Range;

pub use extended::Extended;

use super::annotations::{Annotation, SeriesAnnotations};
use super::column::{Column, Grid, is_present};
use super::context::Context;
use super::syntax::RangeFnKind;
use super::{Result, labels};
use crate::model::{Labels, Samples, TierSteps, TimeRange};
use crate::store::SampleSpan;

/// The most windows in a batch. Their bounds take a megabyte, which fits the processor's cache. Only a subquery has
/// more windows.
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

    /// The range from the start of the first window to the end of the last.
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

/// The function that reduces a window to a value. An instant selector counts as one, over the lookback window.
pub enum RangeFn {
    /// The window's last sample, unless it is a stale marker: an instant selector.
    Latest,
    /// The time of the sample that `Latest` gives, in seconds.
    LatestTime,
    /// A call of a PromQL function on a range vector.
    Function {
        function: RangeFnKind,
        /// The function's scalar arguments in their order, each with a value for every step.
        parameters: Vec<Vec<f64>>,
        /// The times of the steps, before any `offset` or `@`.
        steps: Grid,
    },
    /// A function under `anchored` or `smoothed`, which also looks at the samples next to each window.
    Extended(Extended),
}

impl RangeFn {
    /// The windows whose samples the results for `windows` depend on.
    pub fn widened(&self, windows: Windows) -> Windows {
        if let Self::Extended(extended) = self { extended.widened(windows) } else { windows }
    }

    /// The range that may be read for `windows`, in a store with these tiers.
    pub fn reach(&self, steps: &TierSteps, windows: Windows) -> TimeRange {
        if let Self::Extended(extended) = self { extended.reach(steps, windows) } else { windows.hull() }
    }

    /// Annotates a `rate` or `increase` of floats whose labels do not mark the series as a counter.
    pub fn annotate_non_counter(&self, labels: &Labels, result: &Column, annotations: &mut SeriesAnnotations) {
        let (Self::Function { function, .. } | Self::Extended(Extended { function, .. })) = self else { return };
        let is_of_counter = matches!(function, RangeFnKind::Rate | RangeFnKind::Increase);
        let is_doubtful = is_of_counter && !labels::is_counter(labels) && !labels.name().is_empty();
        if is_doubtful && result.floats.iter().copied().any(is_present) {
            annotations.add(Annotation::MaybeNotCounter);
        }
    }
}

/// Neighbouring windows, with all their samples.
#[derive(Clone, Copy)]
struct WindowBatch<'a> {
    samples: &'a Samples,
    /// The positions of each window's samples, for at least one window. Neither the starts nor the ends ever decrease.
    bounds: &'a [Range<usize>],
    windows: Windows,
    /// The step of the batch's first window.
    first_step: usize,
}

impl WindowBatch<'_> {
    #[inline]
    fn window(&self, at: usize) -> TimeRange {
        self.windows.at(self.first_step + at)
    }

    /// The positions from the start of the first window to the end of the last.
    fn positions(&self) -> Range<usize> {
        self.bounds[0].start..self.bounds[self.bounds.len() - 1].end
    }
}

/// Applies `range_fn` to each window of one series.
///
/// `read` returns the series' samples from the start of a range on. They may stop short of the range's end, or go past
/// it.
pub fn evaluate(
    context: &Context<'_>,
    range_fn: &RangeFn,
    windows: Windows,
    read: &mut dyn FnMut(TimeRange) -> Result<SampleSpan>,
    annotations: &mut SeriesAnnotations,
) -> Result<Column> {
    let windows = range_fn.widened(windows);
    let hull = windows.hull();
    let are_apart = windows.ends.step_ms > windows.range_ms;
    let drops_stale = !matches!(range_fn, RangeFn::Latest | RangeFn::LatestTime);
    let mut out = Column::from(Vec::with_capacity(windows.ends.len));
    let mut unread = hull;
    // The samples from earlier pieces that a window still needs, and how many of them the last batch left.
    let mut kept = Samples::default();
    let mut left_over = 0;
    let mut lease = context.memory.lease(0)?;
    let mut held_bytes = 0;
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
        // A batch waits until the samples left by the last one have doubled, so that a long window is not scanned again
        // for every piece.
        let is_due = kept.len() >= 2 * left_over || are_apart || unread.is_empty();
        let ended = if is_due { windows.ended_by(piece.range.end_ms) } else { out.len() };
        let is_batch = ended > out.len();
        let samples = if is_in_place { piece.samples() } else { &kept };
        let positions = if is_in_place { positions } else { 0..kept.len() };
        for first_step in (out.len()..ended).step_by(BATCH_WINDOWS) {
            let bounds = bounds(&samples.times, &positions, windows, first_step..ended.min(first_step + BATCH_WINDOWS));
            let batch = WindowBatch { samples, bounds: &bounds, windows, first_step };
            match range_fn {
                RangeFn::Extended(extended) => extended.evaluate(context, batch, &mut out, annotations)?,
                _ if samples.has_histograms() => mixed::evaluate(context, range_fn, batch, &mut out, annotations)?,
                _ => floats::evaluate(context, range_fn, batch, &mut out.floats)?,
            }
            if samples.has_histograms() {
                let new = out.histograms.iter().skip(first_step).flatten();
                held_bytes += new.map(|histogram| histogram.size()).sum::<usize>();
                lease.resize_scratch(held_bytes)?;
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

/// The positions in `times` of the windows of these steps, clamped to `within`.
fn bounds(times: &[i64], within: &Range<usize>, windows: Windows, steps: Range<usize>) -> Vec<Range<usize>> {
    let times = &times[..within.end];
    let step_ms = windows.ends.step_ms;
    let first = windows.at(steps.start);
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

/// For each step, the position after the last of `times` that is not later than the step, and at least `least`.
fn edges(times: &[i64], least: usize, steps: Grid) -> Vec<usize> {
    let mut edges = vec![0; steps.len];
    let mut at = least;
    let mut stride = 0;
    let mut time_ms = steps.start_ms;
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
        *edge = next;
        at = next;
        time_ms = time_ms.saturating_add(steps.step_ms);
    }
    edges
}

fn has_stale(values: &[f64]) -> bool {
    // Looking for any NaN is several times quicker, and mostly finds none.
    values.iter().fold(false, |found, value| found | value.is_nan()) && !values.iter().copied().all(is_present)
}

/// Appends the samples of a piece, and returns the memory that they take.
pub fn append(samples: &mut Samples, piece: &SampleSpan, drops_stale: bool) -> usize {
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
