//! `histogram_quantile` and `histogram_fraction`. They sort a vector into native histograms and classic ones, which are
//! series that differ only in `le`, and compute the statistic for each.

use super::classic::{self, Cumulative};
use super::native;
use crate::promql::Result;
use crate::promql::annotations::{Annotation, Dents, SeriesAnnotations, for_metric};
use crate::promql::column::{Column, Grid, is_present};
use crate::promql::context::Context;
use crate::promql::labels::{self, SeriesGroups};
use crate::promql::vector::{HeldSeries, SeriesMeta, Vector};

const BOUND_LABEL: &str = "le";

/// What to compute from a histogram.
#[derive(Clone, Copy)]
pub enum Statistic {
    /// The value below which this share of the observations lies.
    Quantile(f64),
    /// The share of the observations that lies between these values.
    Fraction { lower: f64, upper: f64 },
}

/// One series of a classic histogram.
struct BucketSeries {
    /// The value of `le`.
    upper: f64,
    /// The cumulative count at each step.
    counts: Vec<f64>,
}

/// Computes some statistics, each of which may differ from step to step, for each histogram. Returns the results of
/// each statistic, with their metric names.
pub fn evaluate<'q>(
    context: &'q Context<'q>,
    input: &Vector<'q>,
    offset: usize,
    grid: Grid,
    statistics: &[impl Fn(usize) -> Statistic + Sync],
) -> Result<Vec<Vec<HeldSeries<'q>>>> {
    let is_shared = |name: &[u8]| name != BOUND_LABEL.as_bytes();
    let groups = SeriesGroups::of(input.labels(), is_shared).members;
    let result_bytes = statistics.len() * grid.len * size_of::<f64>();
    let results = context.pool.map(groups.len(), |group| {
        let first = &input.metas[groups[group][0]];
        let mut buckets = Vec::new();
        // The results of each histogram, with a column for each statistic.
        let mut results = Vec::<(SeriesMeta, Vec<Column>)>::new();
        let mut lease = context.memory.lease(0)?;
        let mut annotations = SeriesAnnotations::default();
        for &position in &groups[group] {
            context.budget.check()?;
            let meta = &input.metas[position];
            let column = input.column(position)?;
            lease.grow(size_of_val(&*column.floats))?;
            if column.has_histograms() {
                lease.grow(result_bytes)?;
                let columns = statistics.iter().map(|statistic| of_native(&column, statistic, &mut annotations));
                results.push((meta.clone(), columns.collect()));
            }
            if column.floats.iter().copied().any(is_present) {
                let text = meta.labels.get(BOUND_LABEL).unwrap_or_default();
                match text.parse::<f64>().ok().filter(|bound| !bound.is_nan()) {
                    Some(bound) => buckets.push(BucketSeries { upper: bound, counts: column.floats }),
                    None => {
                        let subject = format!("{text:?}{}", for_metric(meta.labels.name()));
                        context.annotations.add(Annotation::BadBucketLabel, &subject, offset);
                    }
                }
            }
        }
        if !buckets.is_empty() {
            lease.grow(result_bytes)?;
            buckets.sort_by(|a, b| a.upper.total_cmp(&b.upper));
            let meta = SeriesMeta { labels: labels::filtered(&first.labels, is_shared), drops_name: first.drops_name };
            let mut dents = None;
            let classic = statistics.iter().map(|statistic| of_classic(&buckets, statistic, grid, &mut dents));
            match results.iter_mut().find(|(native, _)| native.labels == meta.labels) {
                Some((_, native)) => {
                    native
                        .iter_mut()
                        .zip(classic)
                        .for_each(|(native, classic)| overlay(native, &classic, &mut annotations));
                }
                None => results.push((meta, classic.collect())),
            }
            dents.into_iter().for_each(|dents| context.annotations.add_dents(dents, first.labels.name(), offset));
        }
        context.annotations.add_for_series(annotations, &first.labels, offset);
        drop((buckets, lease));
        let mut held = Vec::new();
        for (meta, columns) in results {
            for (nth, column) in columns.into_iter().enumerate() {
                held.extend(HeldSeries::new(context, meta.clone(), column)?.map(|series| (nth, series)));
            }
        }
        Ok(held)
    })?;
    let mut by_statistic = Vec::from_iter(statistics.iter().map(|_| Vec::new()));
    results.into_iter().flatten().for_each(|(nth, series)| by_statistic[nth].push(series));
    Ok(by_statistic)
}

fn of_native(column: &Column, statistic: impl Fn(usize) -> Statistic, annotations: &mut SeriesAnnotations) -> Column {
    let mut result = Column::absent(column.len());
    for (step, histogram) in column.each_histogram() {
        result.floats[step] = native::evaluate(statistic(step), histogram, annotations);
    }
    result
}

/// The statistic of a classic histogram at each step. The bounds of `buckets` never fall.
fn of_classic(
    buckets: &[BucketSeries],
    statistic: impl Fn(usize) -> Statistic,
    grid: Grid,
    dents: &mut Option<Dents>,
) -> Column {
    let mut result = Column::absent(grid.len);
    let mut present = Vec::<Cumulative>::new();
    for (step, value) in result.floats.iter_mut().enumerate() {
        present.clear();
        for (upper, count) in buckets.iter().map(|bucket| (bucket.upper, bucket.counts[step])) {
            match present.last_mut() {
                _ if !is_present(count) => {}
                // One bound may be spelled in several ways.
                Some(last) if last.upper == upper => last.count += count,
                _ => present.push(Cumulative { upper, count }),
            }
        }
        if !present.is_empty() {
            *value = classic::evaluate(statistic(step), &mut present, grid.time_ms(step), dents);
        }
    }
    result
}

/// Merges the results of a classic histogram into those of a native one with the same labels. A step at which both have
/// a result is ambiguous, and gets none.
fn overlay(native: &mut Column, classic: &Column, annotations: &mut SeriesAnnotations) {
    for step in (0..classic.len()).filter(|&step| classic.has(step)) {
        let is_mixed = native.has(step);
        if is_mixed {
            annotations.add(Annotation::MixedClassicAndNative);
        }
        native.set(step, classic.get(step).filter(|_| !is_mixed));
    }
}
