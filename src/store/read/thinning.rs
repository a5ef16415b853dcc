//! Thinning: choosing the few samples of an expired stretch that a remote client needs for its query.
//!
//! The edges of the client's windows cut time into *cells*, so that each window is a row of whole cells. A cell gives
//! the samples on which the client's function depends. All of them come from the planner, so the client computes what
//! promtier's own PromQL does. Sending more of the planner's samples than needed never changes a result.

use super::Planner;
use crate::error::Error;
use crate::model::{Bucket, Sample, Samples, TimeRange};

/// A chunk ends after this many floats, which take a megabyte.
const FLOATS_PER_CHUNK: usize = 1 << 16;
/// A chunk ends after this many samples if some are histograms, which take up to 16 KiB each.
const HISTOGRAMS_PER_CHUNK: usize = 1 << 10;
/// A chunk ends after this many cells, so that it holds the tiers' files for milliseconds.
const CELLS_PER_CHUNK: usize = 1 << 13;
/// `rate` extrapolates to a window's edge unless the nearest sample is 1.1 mean intervals away. Beyond this smaller
/// distance the result may depend on the number of samples.
const RAGGED_INTERVALS: f64 = 1.05;
/// With fewer samples than this for each reset, searching for the resets saves nothing.
const SAMPLES_PER_RESET: u64 = 8;

/// The samples of a window on which a function's result depends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    /// The last sample, which may be a stale marker: an instant selector.
    Latest,
    /// The last `n` numbers or histograms.
    Last(usize),
    /// The first and the last.
    Delta,
    /// The first, the last, and both sides of each reset.
    Increase,
    Min,
    Max,
    All,
}

/// The windows that a client may be going to evaluate. Each is `(end - range_ms, end]`, or includes its start.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ClientWindows {
    /// The first and the last time at which a window may end.
    pub ends: TimeRange,
    /// One time on each grid of ends that the client may be using.
    pub phases_ms: Vec<i64>,
    /// The time between the ends of two windows. At least 1.
    pub step_ms: i64,
    pub range_ms: i64,
    /// If windows may also end anywhere else: the length of the cells that make those windows nearly right.
    pub fallback_cell_ms: Option<i64>,
}

impl ClientWindows {
    /// The first end of a window from this time on.
    fn next_end_ms(&self, time_ms: i64) -> Option<i64> {
        let from_ms = time_ms.max(self.ends.start_ms);
        let ends = self.phases_ms.iter().map(|phase_ms| from_ms + (phase_ms - from_ms).rem_euclid(self.step_ms));
        ends.min().filter(|&end_ms| end_ms <= self.ends.end_ms)
    }

    /// The end of the cell that holds this time.
    fn cell_end_ms(&self, time_ms: i64, needs_starts: bool) -> i64 {
        let edge_ms = |before_ms: i64| Some(self.next_end_ms(time_ms + before_ms)? - before_ms);
        let starts = [self.range_ms, self.range_ms + 1].into_iter().filter(|_| needs_starts).filter_map(edge_ms);
        let fallback = self.fallback_cell_ms.map(|cell_ms| time_ms + (-time_ms).rem_euclid(cell_ms));
        starts.chain(edge_ms(0)).chain(fallback).min().unwrap_or(i64::MAX)
    }

    /// Whether some window covers this time.
    fn covers(&self, time_ms: i64) -> bool {
        self.fallback_cell_ms.is_some()
            || self.next_end_ms(time_ms).is_some_and(|end_ms| end_ms <= time_ms + self.range_ms)
    }

    fn starting_at(&self, time_ms: i64) -> Option<TimeRange> {
        let window = TimeRange::new(time_ms, time_ms + self.range_ms - 1);
        (self.next_end_ms(window.end_ms) == Some(window.end_ms)).then_some(window)
    }
}

/// What a client is going to compute. The windows' times are far from the ends of `i64`, and the times that are read
/// must be too.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Thinning {
    pub need: Need,
    pub windows: ClientWindows,
}

/// Thins one series, a chunk at a time.
pub struct Thinner<'a> {
    /// `None` keeps every sample.
    thinning: Option<&'a Thinning>,
    /// The ends of the parts into which the current cell has been split, the earliest last.
    splits_ms: Vec<i64>,
    /// Every sample up to this time is needed.
    dense_until_ms: Option<i64>,
}

impl<'a> Thinner<'a> {
    pub fn new(thinning: Option<&'a Thinning>) -> Self {
        Self { thinning, splits_ms: Vec::new(), dense_until_ms: None }
    }

    /// How far past a chunk the planners have to reach.
    pub fn lookahead_ms(&self) -> i64 {
        self.thinning.map_or(0, |thinning| thinning.windows.range_ms)
    }

    /// Appends the needed samples from the start of `range` on, and returns the last time covered.
    ///
    /// Cells are read with the first planner and whole windows with the second, so that each one moves only forward.
    pub fn put_chunk(
        &mut self,
        [cells, windows]: &mut [Planner<'_>; 2],
        range: TimeRange,
        out: &mut Samples,
    ) -> Result<i64, Error> {
        let mut done_ms = range.end_ms;
        let mut rest = range;
        for _ in 0..CELLS_PER_CHUNK {
            let limit = if out.histograms.is_empty() { FLOATS_PER_CHUNK } else { HISTOGRAMS_PER_CHUNK };
            if rest.is_empty() || out.len() >= limit {
                break;
            }
            done_ms = match self.thinning {
                Some(thinning) => {
                    self.check_window(thinning, windows, rest.start_ms)?;
                    self.put_cell(thinning, cells, rest, out)?
                }
                None => put_all(cells, rest, out)?,
            };
            rest = rest.after(done_ms);
        }
        Ok(done_ms)
    }

    /// Keeps all samples of the window that starts at this time, if the series begins or ends inside the window.
    fn check_window(&mut self, thinning: &Thinning, planner: &mut Planner<'_>, time_ms: i64) -> Result<(), Error> {
        if matches!(thinning.need, Need::Delta | Need::Increase)
            && let Some(window) = thinning.windows.starting_at(time_ms)
            && is_ragged(&planner.aggregate(window)?.bucket, window)
        {
            self.dense_until_ms = self.dense_until_ms.max(Some(window.end_ms));
        }
        Ok(())
    }

    /// Appends the needed samples of the first cell in `range`, or of its start, and returns the last time covered.
    fn put_cell(
        &mut self,
        Thinning { need, windows }: &Thinning,
        planner: &mut Planner<'_>,
        range: TimeRange,
        out: &mut Samples,
    ) -> Result<i64, Error> {
        let needs_starts = !matches!(need, Need::Latest | Need::Last(_));
        let cell = range.until(windows.cell_end_ms(range.start_ms, needs_starts));
        if let Some(until_ms) = self.dense_until_ms.filter(|&until_ms| until_ms >= cell.start_ms) {
            return put_all(planner, cell.until(until_ms), out);
        }
        match *need {
            _ if needs_starts && !windows.covers(cell.start_ms) => {}
            Need::Latest => put_last(planner, cell, 1, true, out)?,
            Need::Last(count) => put_last(planner, cell, count, false, out)?,
            Need::Delta => return self.put_ends(planner, cell, false, out),
            Need::Increase => return self.put_ends(planner, cell, true, out),
            Need::Min => put_extreme(planner, cell, |run| run.min, out)?,
            Need::Max => put_extreme(planner, cell, |run| run.max, out)?,
            Need::All => return put_all(planner, cell, out),
        }
        Ok(cell.end_ms)
    }

    /// Appends the ends of the first part of `cell`, and returns the last time covered. If resets matter, the cell is
    /// halved until the part has none.
    fn put_ends(
        &mut self,
        planner: &mut Planner<'_>,
        cell: TimeRange,
        needs_resets: bool,
        out: &mut Samples,
    ) -> Result<i64, Error> {
        while self.splits_ms.pop_if(|end_ms| *end_ms < cell.start_ms).is_some() {}
        loop {
            let part = self.splits_ms.last().map_or(cell, |&end_ms| cell.until(end_ms));
            let run = planner.aggregate(part)?.bucket;
            let is_mixed = run.count > 0 && run.histograms.is_some();
            // No reset is counted across a NaN, so leaving the NaN out could make one.
            let resets = run.histograms.as_ref().map_or(run.resets, |histograms| histograms.resets);
            let breaks = if needs_resets { resets + u64::from(run.sum.is_nan()) } else { 0 };
            if is_mixed || run.max.is_nan() || (breaks > 0 && breaks * SAMPLES_PER_RESET >= run.measurements()) {
                self.dense_until_ms = Some(part.end_ms);
                return put_all(planner, part, out);
            }
            if breaks == 0 {
                put_first_and_last(&run, out);
                return Ok(part.end_ms);
            }
            self.splits_ms.push(middle_ms(planner, run.measured()));
        }
    }
}

/// Whether an edge of the window is so far from the nearest sample that the series seems to begin or end inside.
fn is_ragged(run: &Bucket, window: TimeRange) -> bool {
    let span = run.measured();
    let count = run.measurements();
    if count <= 2 {
        return false;
    }
    let mean_interval_ms = (span.end_ms - span.start_ms) as f64 / (count - 1) as f64;
    let widest_gap_ms = (span.start_ms - window.start_ms + 1).max(window.end_ms - span.end_ms);
    widest_gap_ms as f64 >= RAGGED_INTERVALS * mean_interval_ms
}

/// A time near the middle of `span` and before its end. A border of buckets is preferred, as it needs no estimate.
fn middle_ms(planner: &Planner<'_>, span: TimeRange) -> i64 {
    let middle_ms = span.start_ms + (span.end_ms - span.start_ms) / 2;
    let buckets = planner.steps().iter().rev().map(|step| step.span_at(middle_ms));
    let mut borders_ms = buckets.flat_map(|bucket| [bucket.end_ms, bucket.start_ms - 1]);
    borders_ms.find(|&border_ms| span.before(span.end_ms).contains(border_ms)).unwrap_or(middle_ms)
}

/// Appends all samples from the start of `range` on, and returns the last time covered.
fn put_all(planner: &mut Planner<'_>, range: TimeRange, out: &mut Samples) -> Result<i64, Error> {
    let piece = planner.samples(range)?;
    let done = range.until(piece.range.end_ms);
    out.extend_from(piece.samples(), done);
    Ok(done.end_ms)
}

fn put_first_and_last(run: &Bucket, out: &mut Samples) {
    let ends = run.measurements().min(2) as usize;
    match &run.histograms {
        Some(histograms) => {
            for end in [&histograms.first, &histograms.last].into_iter().take(ends) {
                out.push_histogram(end.time_ms, end.value.clone());
            }
        }
        None => out.extend([run.first, run.last].into_iter().take(ends)),
    }
}

/// Appends the last `count` samples of the cell.
fn put_last(
    planner: &mut Planner<'_>,
    cell: TimeRange,
    count: usize,
    markers_count: bool,
    out: &mut Samples,
) -> Result<(), Error> {
    let aligned_tier = planner.steps().coarsest_while(|step| cell.end_ms % step.ms() == 0);
    let run = planner.latest(cell, aligned_tier, markers_count)?.bucket;
    if let Some(time_ms) = run.stale_ms.filter(|_| markers_count) {
        out.push(Sample::stale(time_ms));
    } else if let Some(last_ms) = run.measured().last_ms() {
        if count > 1 {
            put_last(planner, cell.before(last_ms), count - 1, markers_count, out)?;
        }
        match run.closing_histogram() {
            Some(last) => out.push_histogram(last.time_ms, last.value.clone()),
            None => out.push(run.last),
        }
    }
    Ok(())
}

/// Appends one float that has the cell's `extreme`, found by halving the cell.
fn put_extreme(
    planner: &mut Planner<'_>,
    cell: TimeRange,
    extreme: fn(&Bucket) -> f64,
    out: &mut Samples,
) -> Result<(), Error> {
    let mut run = planner.aggregate(cell)?.bucket;
    while run.count > 0 {
        let wanted = extreme(&run);
        if run.first.value == wanted || wanted.is_nan() {
            out.push(run.first);
            break;
        } else if run.last.value == wanted || run.first.time_ms == run.last.time_ms {
            out.push(run.last);
            break;
        }
        let span = TimeRange::new(run.first.time_ms, run.last.time_ms);
        let middle_ms = middle_ms(planner, span);
        let early = planner.aggregate(span.until(middle_ms))?.bucket;
        let is_in_early_half = early.count > 0 && extreme(&early) == wanted;
        run = if is_in_early_half { early } else { planner.aggregate(span.after(middle_ms))?.bucket };
    }
    Ok(())
}
