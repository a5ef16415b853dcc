//! Evaluates a range function on the samples of one series, which arrive in pieces.
//!
//! A piece is used where it lies. Only the samples of windows that span several pieces are copied, so memory holds
//! about two windows, however long the range.

use std::ops::Range;

use super::layout::SampleTimes;
use super::{RangeFn, WindowBatch, Windows, constant, floats, mixed};
use crate::model::{Outline, Samples, TimeRange, ValueShape};
use crate::promql::Result;
use crate::promql::annotations::SeriesAnnotations;
use crate::promql::column::{Column, is_present};
use crate::promql::context::Context;
use crate::promql::memory::MemoryLease;
use crate::store::SampleSpan;

/// The most windows in a batch. Their bounds take a megabyte, which fits the processor's cache. Only a subquery has
/// more windows.
const BATCH_WINDOWS: usize = 1 << 16;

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
    let are_apart = windows.ends.step_ms > windows.range_ms;
    let drops_stale = !matches!(range_fn, RangeFn::Latest | RangeFn::LatestTime);
    let out = Column::with_room(windows.ends.len);
    let lease = context.memory.lease(0)?;
    let mut results = Results { context, range_fn, windows, annotations, out, histogram_bytes: 0, lease };
    let mut unread = windows.hull();
    // The samples from earlier pieces that a window still needs, and how many of them the last batch left.
    let mut kept = Samples::default();
    let mut left_over = 0;
    let mut kept_bytes = 0;
    let mut lease = context.memory.lease(0)?;
    while let Some(window) = results.next_window() {
        let piece = read(if are_apart { unread.intersect(window) } else { unread.since(window.start_ms) })?;
        let TimeRange { start_ms, end_ms } = piece.range;
        unread = unread.after(end_ms);
        let positions = piece.samples().positions(piece.range);
        let has_markers = drops_stale
            && piece.outline().shape == ValueShape::Unknown
            && has_stale(&piece.samples().values[positions.clone()]);
        let is_long = end_ms.saturating_sub(start_ms) / 2 > windows.range_ms;
        if !has_markers && (kept.is_empty() || is_long) {
            if !kept.is_empty() {
                // The end of the last window that begins before the piece.
                let border_ms = start_ms + windows.range_ms - 2;
                lease.resize_scratch(
                    kept_bytes + append(&mut kept, piece.samples(), piece.range.until(border_ms), false),
                )?;
                results.add_copied(&kept, border_ms)?;
                kept.clear();
            }
            results.add(piece.samples(), piece.coded_times(), positions, piece.outline(), end_ms)?;
            let needed = results.next_window().map_or(TimeRange::EMPTY, |next| piece.range.since(next.start_ms));
            kept_bytes = append(&mut kept, piece.samples(), needed, false);
            left_over = kept.len();
            continue;
        }
        kept_bytes += append(&mut kept, piece.samples(), piece.range, has_markers);
        lease.resize_scratch(kept_bytes)?;
        // A batch waits until the samples left by the last one have doubled, so that a long window is not scanned again
        // for every piece.
        if window.end_ms <= end_ms && (kept.len() >= 2 * left_over || are_apart || unread.is_empty()) {
            results.add_copied(&kept, end_ms)?;
            let Some(next) = results.next_window() else { break };
            kept_bytes -= size_bytes(&kept, kept.positions(TimeRange::ALL.before(next.start_ms)));
            kept.drop_before(next.start_ms);
            left_over = kept.len();
        }
    }
    Ok(results.out)
}

/// The results of the windows that have been evaluated so far.
struct Results<'a> {
    context: &'a Context<'a>,
    range_fn: &'a RangeFn,
    windows: Windows,
    annotations: &'a mut SeriesAnnotations,
    out: Column,
    histogram_bytes: usize,
    lease: MemoryLease<'a>,
}

impl Results<'_> {
    fn next_window(&self) -> Option<TimeRange> {
        (self.out.len() < self.windows.ends.len).then(|| self.windows.at(self.out.len()))
    }

    /// As `add`, for samples whose outline is not known yet.
    fn add_copied(&mut self, samples: &Samples, until_ms: i64) -> Result<()> {
        self.add(samples, &[], 0..samples.len(), Outline::of(samples), until_ms)
    }

    /// Evaluates the windows that end by `until_ms`, all of whose samples are at these positions.
    fn add(
        &mut self,
        samples: &Samples,
        coded_times: &[u8],
        positions: Range<usize>,
        outline: Outline,
        until_ms: i64,
    ) -> Result<()> {
        let times = SampleTimes { all: &samples.times, coded: coded_times, positions: &positions };
        let shape = outline.shape;
        let steps = self.out.len()..self.windows.ended_by(until_ms).max(self.out.len());
        if let Some(value) = outline.value
            && !(positions.is_empty() || steps.is_empty())
            && let Some(result) = constant::result(self.range_fn, value)
        {
            let filled = constant::filled_steps(
                &samples.times[positions.clone()],
                outline.max_gap_ms,
                self.windows,
                steps.clone(),
            );
            self.add_batches(samples, times, shape, filled.start)?;
            self.out.floats.resize(filled.end, result);
        }
        self.add_batches(samples, times, shape, steps.end)
    }

    /// Evaluates the windows before the step `end`, one by one.
    fn add_batches(&mut self, samples: &Samples, times: SampleTimes<'_>, shape: ValueShape, end: usize) -> Result<()> {
        let Self { context, range_fn, windows, .. } = *self;
        for first_step in (self.out.len()..end).step_by(BATCH_WINDOWS) {
            let part = windows.part(first_step..end.min(first_step + BATCH_WINDOWS));
            let has_histograms = samples.has_histograms();
            context.layouts.with_layout(context.budget, times, part, |layout| {
                let batch = WindowBatch { samples, shape, bounds: &layout.bounds, layout, windows, first_step };
                match range_fn {
                    RangeFn::Extended(extended) => extended.evaluate(context, batch, &mut self.out, self.annotations),
                    _ if has_histograms => mixed::evaluate(context, range_fn, batch, &mut self.out, self.annotations),
                    _ => floats::evaluate(context, range_fn, batch, &mut self.out.floats),
                }
            })?;
            if has_histograms {
                let new = self.out.histograms.iter().skip(first_step).flatten();
                self.histogram_bytes += new.map(|histogram| histogram.size()).sum::<usize>();
                self.lease.resize_scratch(self.histogram_bytes)?;
            }
        }
        Ok(())
    }
}

fn has_stale(values: &[f64]) -> bool {
    // Looking for any NaN is several times quicker, and mostly finds none.
    values.iter().fold(false, |found, value| found | value.is_nan()) && !values.iter().copied().all(is_present)
}

/// Appends the samples of `piece` in `range`, and returns the memory that they take.
pub fn append(samples: &mut Samples, piece: &Samples, range: TimeRange, drops_stale: bool) -> usize {
    let start = samples.len();
    samples.extend_from(piece, range);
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
