//! `histogram_quantiles`: several quantiles of each histogram, told apart by a label.

use super::distribution::{self, Statistic};
use crate::error::Error;
use crate::model::float;
use crate::promql::column::{Column, Grid};
use crate::promql::context::Context;
use crate::promql::syntax::Expr;
use crate::promql::vector::{HeldSeries, SeriesMeta, Vector};
use crate::promql::{Result, labels};

/// `quantiles` has each quantile at every step. The results keep their metric names.
pub fn evaluate<'q>(
    context: &'q Context<'q>,
    input: &Vector<'q>,
    args: &[Expr],
    quantiles: &[Vec<f64>],
    grid: Grid,
) -> Result<Vector<'q>> {
    let label = args[1].text();
    if label.is_empty() {
        return Err(Error::invalid("invalid label name in histogram_quantiles(): it is empty"));
    }
    quantiles.iter().zip(&args[2..]).for_each(|(all, arg)| context.annotations.check_quantiles(all, arg.offset));
    let statistics = Vec::from_iter(quantiles.iter().map(|all| |step: usize| Statistic::Quantile(all[step])));
    let mut results = Vec::new();
    for (all, series) in
        quantiles.iter().zip(distribution::evaluate(context, input, args[0].offset, grid, &statistics)?)
    {
        if series.is_empty() {
            continue;
        }
        // A quantile may change from step to step, and its label changes with it. Adding 0 makes both zeros the same.
        let key = |step: &usize| if all[*step].is_nan() { f64::NAN } else { all[*step] + 0.0 }.to_bits();
        let _lease = context.memory.lease(grid.len * size_of::<usize>())?;
        let mut steps = Vec::from_iter(0..grid.len);
        steps.sort_unstable_by_key(key);
        for HeldSeries { meta, column, .. } in series {
            for steps in steps.chunk_by(|a, b| key(a) == key(b)) {
                context.budget.check()?;
                if steps.iter().any(|&step| column.has(step)) {
                    let mut part = Column::absent(grid.len);
                    steps.iter().for_each(|&step| part.floats[step] = column.floats[step]);
                    let labels = labels::with(&meta.labels, label, &spelled(all[steps[0]]));
                    results.extend(HeldSeries::new(context, SeriesMeta { labels, ..meta }, part)?);
                }
            }
        }
    }
    Ok(Vector::from_iter(results).merged())
}

/// A quantile as OpenMetrics writes it in a label: a whole number gets `.0`.
fn spelled(quantile: f64) -> String {
    let text = float::print_general(quantile + 0.0, None);
    if quantile.is_finite() && !text.contains(['.', 'e']) { text + ".0" } else { text }
}
