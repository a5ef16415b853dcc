//! Evaluates selectors: selects series from the source, and turns each into a column.
//!
//! A column is computed either from each window's aggregate or from the samples. Both give the same answer while the
//! raw samples exist, so the choice depends on cost. Where the raw samples have expired, both estimate what the rollups
//! do not determine.

use super::annotations::{Annotation, SeriesAnnotations};
use super::column::{Column, Grid};
use super::context::Context;
use super::scan::SeriesScan;
use super::syntax::{Extension, Selector};
use super::vector::Vector;
use super::windows::{self, Extended, RangeFn, Windows, rollups};
use super::{AnswerSeries, Result, SelectedSeries};
use crate::model::{Matcher, Samples, TimeRange};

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
    Ok(Vector::new(metas, move |at| {
        let (series, replicas) = (&series[starts[at]], &series[starts[at] + 1..starts[at + 1]]);
        let mut annotations = SeriesAnnotations::default();
        let mut values = column(context, series, &range_fn, windows, &mut annotations)?;
        for replica in replicas {
            let mut own_annotations = SeriesAnnotations::default();
            let own = column(context, replica, &range_fn, windows, &mut own_annotations)?;
            let gaps = Vec::from_iter((0..values.len()).filter(|&step| !values.has(step) && own.has(step)));
            gaps.iter().for_each(|&step| values.set(step, own.get(step)));
            context.annotations.add_for_series(own_annotations, series.labels(), offset);
        }
        range_fn.annotate_non_counter(series.labels(), &values, &mut annotations);
        context.annotations.add_for_series(annotations, series.labels(), offset);
        Ok(values)
    }))
}

/// Applies `range_fn` to each window of one series.
fn column(
    context: &Context<'_>,
    series: &SelectedSeries<'_>,
    range_fn: &RangeFn,
    windows: Windows,
    annotations: &mut SeriesAnnotations,
) -> Result<Column> {
    let reach = range_fn.reach(series.querier.tier_steps(), windows);
    let mut scan = SeriesScan::new(context, series, reach);
    let prefers_rollups = windows::prefers_rollups(&mut scan.planner, range_fn, windows)?;
    #[cfg(test)]
    let prefers_rollups = prefers_rollups || (context.forces_rollups && !scan.planner.steps().is_empty());
    if prefers_rollups {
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
