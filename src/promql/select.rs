//! Evaluates selectors: selects series from the source, and turns each into a column.
//!
//! A live series with one value in all windows takes the shortcut of [`super::plateaus`]. Any other column is computed
//! from the samples or from each window's aggregate. Both give the same answer while the raw samples exist, so the
//! [`Reading`] depends on cost. Where the raw samples have expired, both estimate what the rollups do not determine.

use super::annotations::{Annotation, SeriesAnnotations};
use super::column::{Column, Grid};
use super::context::Context;
use super::plateaus::PlateauResults;
use super::scan::SeriesScan;
use super::syntax::{Extension, Selector};
use super::vector::Vector;
use super::windows::{self, Extended, RangeFn, Reading, Windows, rollups};
use super::{AnswerSeries, Result, SelectedSeries, labels};
use crate::model::{Matcher, Samples, TimeRange};

/// How many steps of one series a thread takes at a time: a millisecond of work or more.
const PART_STEPS: usize = 1 << 15;

/// Evaluates the instant selector at byte `offset` of the query. `range_fn` chooses between values and their times.
pub fn instant<'q>(
    context: &'q Context<'q>,
    selector: &Selector,
    range_fn: RangeFn,
    grid: Grid,
    offset: usize,
) -> Result<Vector<'q>> {
    let (range_fn, range_ms) = match (range_fn, selector.extension) {
        (RangeFn::Latest, Some(smoothed @ Extension::Smoothed)) => {
            (RangeFn::Extended(Extended::of_selector(context, smoothed)), 0)
        }
        (range_fn, _) => (range_fn, context.request.lookback_ms),
    };
    let windows = Windows { ends: context.shifted(grid, &selector.shift), range_ms };
    over_windows(context, &selector.matchers, range_fn, windows, offset)
}

/// Selects the matching series, and applies `range_fn` to the windows of each. The series keep their metric names.
/// Replicas become one series, which has at each step the value of the first replica that has one.
pub fn over_windows<'q>(
    context: &'q Context<'q>,
    matchers: &[Matcher],
    range_fn: RangeFn,
    windows: Windows,
    offset: usize,
) -> Result<Vector<'q>> {
    let series = context.source.select_series(matchers, range_fn.widened(windows).hull(), context.budget)?;
    let is_first = |&at: &usize| at == 0 || series[at - 1].labels() != series[at].labels();
    let mut starts = Vec::from_iter((0..series.len()).filter(is_first));
    let metas = starts.iter().map(|&at| series[at].labels().clone().into()).collect();
    starts.push(series.len());
    let names_counter = labels::names_counter(matchers);
    let plateaus = PlateauResults::new(&range_fn, series.len());
    Ok(Vector::new(metas, move |at| {
        let column_of = |nth: usize, annotations: &mut SeriesAnnotations| match plateaus
            .column(context, &series, nth, &range_fn, windows)?
        {
            Some(column) => Ok(column),
            None => column_in_parts(context, &series[nth], &range_fn, windows, annotations),
        };
        let series = &series[starts[at]];
        let mut annotations = SeriesAnnotations::default();
        let mut values = column_of(starts[at], &mut annotations)?;
        for replica in starts[at] + 1..starts[at + 1] {
            let mut own_annotations = SeriesAnnotations::default();
            let own = column_of(replica, &mut own_annotations)?;
            let gaps = Vec::from_iter((0..values.len()).filter(|&step| !values.has(step) && own.has(step)));
            gaps.iter().for_each(|&step| values.set(step, own.get(step)));
            context.annotations.add_for_series(own_annotations, series.labels(), offset);
        }
        if !names_counter {
            range_fn.annotate_non_counter(series.labels(), &values, &mut annotations);
        }
        context.annotations.add_for_series(annotations, series.labels(), offset);
        Ok(values)
    }))
}

/// As [`column`]. The many steps of a long subquery are split among the threads that are idle, in parts that depend
/// only on the number of steps.
fn column_in_parts(
    context: &Context<'_>,
    series: &SelectedSeries<'_>,
    range_fn: &RangeFn,
    windows: Windows,
    annotations: &mut SeriesAnnotations,
) -> Result<Column> {
    let len = windows.ends.len;
    // Long windows would be read once for each part.
    let has_short_windows = windows.range_ms / (PART_STEPS as i64 / 16) <= windows.ends.step_ms;
    if len < 2 * PART_STEPS || !has_short_windows || !range_fn.is_alike_at_all_steps() {
        return column(context, series, range_fn, windows, annotations);
    }
    let parts = context.pool.map(len.div_ceil(PART_STEPS), |nth| {
        let mut own = SeriesAnnotations::default();
        let part = windows.part(nth * PART_STEPS..len.min((nth + 1) * PART_STEPS));
        let column = column(context, series, range_fn, part, &mut own)?;
        Ok((context.memory.lease(column.size_bytes() - size_of_val(&*column.floats))?, column, own))
    })?;
    let mut whole = Column::with_room(len);
    for (_lease, part, own) in parts {
        whole.append(part);
        annotations.extend(own);
    }
    Ok(whole)
}

/// Applies `range_fn` to each window of one series.
fn column(
    context: &Context<'_>,
    series: &SelectedSeries<'_>,
    range_fn: &RangeFn,
    windows: Windows,
    annotations: &mut SeriesAnnotations,
) -> Result<Column> {
    let reach = range_fn.reach(series.tier_steps(), windows);
    let mut scan = SeriesScan::new(context, series, reach);
    let reading = Reading::choose(&mut scan.planner, range_fn, windows)?;
    #[cfg(test)]
    let reading = match context.forced_reading {
        Some(Reading::Rollups) if scan.planner.steps().is_empty() => reading,
        Some(Reading::WindowEnds) if !(scan.planner.has_all_samples() && Reading::ends_suffice(range_fn)) => reading,
        forced => forced.unwrap_or(reading),
    };
    if reading == Reading::WindowEnds {
        scan.planner.keep_to_window_ends();
    }
    if reading != Reading::Samples {
        let mut from_rollups = SeriesAnnotations::default();
        let has_all_samples = scan.planner.has_all_samples();
        let column = rollups::evaluate(&mut scan, range_fn, windows, &mut from_rollups)?;
        let charged = scan.finish(&mut from_rollups)?;
        // The raw samples can make up for a damaged rollup.
        if let Some(column) = column.filter(|_| !(has_all_samples && from_rollups.has(Annotation::Damage))) {
            *annotations = from_rollups;
            return Ok(column);
        }
        context.budget.refund_samples(charged);
        scan = SeriesScan::new(context, series, reach);
    }
    let column = windows::evaluate(context, range_fn, windows, &mut |range| scan.samples(range), annotations)?;
    scan.finish(annotations).map(|_| column)
}

/// Evaluates a range selector that is the whole query: the matching series with their samples, without stale markers.
/// No sample is synthesised, so where only buckets are left, each gives its first and last sample.
pub fn matrix(
    context: &Context<'_>,
    matchers: &[Matcher],
    range: TimeRange,
    offset: usize,
) -> Result<Vec<AnswerSeries<Samples>>> {
    let series = context.source.select_series(matchers, range, context.budget)?;
    context.pool.map(series.len(), |at| {
        let mut scan = SeriesScan::new(context, &series[at], range);
        let mut annotations = SeriesAnnotations::default();
        let mut all = Samples::default();
        let mut rest = range;
        while !rest.is_empty() {
            let piece = scan.real_samples(rest)?;
            context.memory.keep(windows::append(&mut all, piece.samples(), piece.range, true))?;
            rest = rest.after(piece.range.end_ms);
        }
        scan.finish(&mut annotations)?;
        context.annotations.add_for_series(annotations, series[at].labels(), offset);
        Ok(AnswerSeries { labels: series[at].labels().clone(), points: all })
    })
}
