//! `histogram_quantile` and `histogram_fraction`. They sort a vector into native histograms and classic ones, which are
//! series that differ only in `le`, and compute the statistic for each.

use super::classic::{self, Cumulative};
use super::native;
use crate::promql::Result;
use crate::promql::annotations::{Annotation, SeriesAnnotations};
use crate::promql::column::{Column, is_present};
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

/// Computes a statistic, which may differ from step to step, for each histogram. The results keep their metric names.
pub fn evaluate<'q>(
    context: &'q Context<'q>,
    input: &Vector<'q>,
    offset: usize,
    statistic: impl Fn(usize) -> Statistic + Sync,
) -> Result<Vector<'q>> {
    let is_shared = |name: &[u8]| name != BOUND_LABEL.as_bytes();
    let groups = SeriesGroups::of(input.labels(), is_shared).members;
    let results = context.pool.map(groups.len(), |group| {
        let first = &input.metas[groups[group][0]];
        let mut buckets = Vec::new();
        let mut natives = Vec::new();
        let mut lease = context.memory.lease(0)?;
        let mut annotations = SeriesAnnotations::default();
        for &position in &groups[group] {
            context.budget.check()?;
            let meta = &input.metas[position];
            let column = input.column(position)?;
            lease.grow(size_of_val(&*column.floats))?;
            if column.has_histograms() {
                let mut result = Column::absent(column.len());
                for (step, histogram) in column.each_histogram() {
                    result.floats[step] = native::evaluate(statistic(step), histogram, &mut annotations);
                }
                natives.push((meta.clone(), result));
            }
            if column.floats.iter().copied().any(is_present) {
                let text = meta.labels.get(BOUND_LABEL).unwrap_or_default();
                match text.parse::<f64>().ok().filter(|bound| !bound.is_nan()) {
                    Some(bound) => buckets.push(BucketSeries { upper: bound, counts: column.floats }),
                    None => {
                        let subject = format!("{text:?} for metric name {:?}", meta.labels.name());
                        context.annotations.add(Annotation::BadBucketLabel, &subject, offset);
                    }
                }
            }
        }
        let mut results = natives;
        if !buckets.is_empty() {
            let meta = SeriesMeta { labels: labels::filtered(&first.labels, is_shared), drops_name: first.drops_name };
            let classic = of_classic(buckets, &statistic, &mut annotations);
            match results.iter_mut().find(|(native, _)| native.labels == meta.labels) {
                Some((_, native)) => overlay(native, &classic, &mut annotations),
                None => results.push((meta, classic)),
            }
        }
        context.annotations.add_for_series(annotations, &first.labels, offset);
        results.into_iter().map(|(meta, column)| HeldSeries::new(context, meta, column)).collect::<Result<Vec<_>>>()
    })?;
    Ok(results.into_iter().flatten().flatten().collect())
}

/// The statistic of a classic histogram at each step.
fn of_classic(
    mut buckets: Vec<BucketSeries>,
    statistic: impl Fn(usize) -> Statistic,
    annotations: &mut SeriesAnnotations,
) -> Column {
    buckets.sort_by(|a, b| a.upper.total_cmp(&b.upper));
    let mut result = Column::absent(buckets[0].counts.len());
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
            *value = classic::evaluate(statistic(step), &mut present, annotations);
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
