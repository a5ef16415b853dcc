//! Aggregations. Each series is folded into its group's state as soon as it is computed, and then dropped.

mod cells;
mod count_values;
mod fold;
mod picks;

pub use cells::{StepPresence, only_value};
pub use fold::{Fold, fold};

use super::annotations::Annotation;
use super::column::{ABSENT, Column, Grid, is_present};
use super::context::Context;
use super::labels::{self, SeriesGroups};
use super::syntax::{Aggregation, Aggregator};
use super::vector::{HeldSeries, SeriesMeta, Vector};
use super::{Result, eval, math};

/// An aggregation with its input, whose series have been sorted into groups.
struct GroupedInput<'q, 'a> {
    context: &'q Context<'q>,
    aggregation: &'q Aggregation,
    input: &'a Vector<'q>,
    /// The positions in `input` of each group's series.
    groups: &'a [Vec<usize>],
    steps: usize,
}

pub fn evaluate<'q>(context: &'q Context<'q>, aggregation: &'q Aggregation, grid: Grid) -> Result<Vector<'q>> {
    let parameter = match (&aggregation.parameter, aggregation.op) {
        (None, _) | (_, Aggregator::CountValues) => Vec::new(),
        (Some(parameter), _) => eval::parameter(context, parameter, grid)?,
    };
    aggregate(context, aggregation, eval::vector(context, &aggregation.inner, grid)?, parameter, grid.len)
}

#[inline(never)]
fn aggregate<'q>(
    context: &'q Context<'q>,
    aggregation: &'q Aggregation,
    input: Vector<'q>,
    parameter: Vec<f64>,
    steps: usize,
) -> Result<Vector<'q>> {
    let groups = SeriesGroups::of(input.labels(), labels::key_filter(&aggregation.grouping)).members;
    let grouped = GroupedInput { context, aggregation, input: &input, groups: &groups, steps };
    let parameter_offset = aggregation.parameter.as_ref().map_or(0, |parameter| parameter.offset);
    match aggregation.op {
        Aggregator::Sum | Aggregator::Avg => cells::totals(&grouped),
        Aggregator::Count | Aggregator::Group => cells::counts(&grouped),
        Aggregator::Min => cells::extremes(&grouped, math::least),
        Aggregator::Max => cells::extremes(&grouped, math::greatest),
        Aggregator::Stddev | Aggregator::Stdvar => cells::spreads(&grouped),
        Aggregator::Quantile => {
            context.annotations.check_quantiles(&parameter, parameter_offset);
            let new = || AllFloats { by_step: vec![Vec::new(); steps], count: 0 };
            grouped.reduce_floats(new, |mut values| {
                let of = |(values, &wanted): (&mut Vec<f64>, &f64)| {
                    if values.is_empty() { ABSENT } else { math::quantile(wanted, values) }
                };
                values.by_step.iter_mut().zip(&parameter).map(of).collect()
            })
        }
        Aggregator::CountValues => count_values::evaluate(&grouped),
        Aggregator::Topk | Aggregator::Bottomk => picks::best(&grouped, &picks::counts(&parameter)?),
        Aggregator::Limitk => picks::first(&grouped, &picks::counts(&parameter)?),
        Aggregator::LimitRatio => picks::share(context, input, parameter, parameter_offset),
    }
}

impl<'q> GroupedInput<'q, '_> {
    /// One series for each group, from the state that its members were folded into.
    fn reduce<F: Fold>(&self, new: impl Fn() -> F + Sync, finish: impl Fn(F) -> Column + Sync) -> Result<Vector<'q>> {
        let in_key = labels::key_filter(&self.aggregation.grouping);
        let series = fold(self.context, self.input, self.groups, new, |group, state| {
            let first = &self.input.metas[self.groups[group][0]];
            let drops_name = self.groups[group].iter().any(|&at| self.input.metas[at].drops_name);
            let meta = SeriesMeta { labels: labels::filtered(&first.labels, &in_key), drops_name };
            HeldSeries::new(self.context, meta, finish(state))
        })?;
        Ok(series.into_iter().flatten().collect())
    }

    /// As `reduce`, for an aggregation that ignores histograms.
    fn reduce_floats<F: Fold>(
        &self,
        new: impl Fn() -> F + Sync,
        finish: impl Fn(F) -> Vec<f64> + Sync,
    ) -> Result<Vector<'q>> {
        self.reduce(|| self.floats_only(new()), |state| finish(state.state).into())
    }

    fn floats_only<F>(&self, state: F) -> FloatsOnly<'q, F> {
        FloatsOnly { context: self.context, aggregation: self.aggregation, state }
    }
}

/// A fold that skips histograms, and adds an info annotation when it does.
struct FloatsOnly<'q, F> {
    context: &'q Context<'q>,
    aggregation: &'q Aggregation,
    state: F,
}

impl<F: Fold> Fold for FloatsOnly<'_, F> {
    const WANTS_FEW_PARTS: bool = F::WANTS_FEW_PARTS;

    fn add(&mut self, position: usize, column: &Column) {
        if column.has_histograms() {
            let Aggregation { op, inner, .. } = self.aggregation;
            self.context.annotations.add(Annotation::HistogramInAggregation, op.name(), inner.offset);
        }
        self.state.add(position, column);
    }

    fn join(&mut self, later: Self) {
        self.state.join(later.state);
    }

    fn size_bytes(&self) -> usize {
        self.state.size_bytes()
    }
}

/// The state of `quantile`: all floats of each step.
struct AllFloats {
    by_step: Vec<Vec<f64>>,
    count: usize,
}

impl Fold for AllFloats {
    fn add(&mut self, _: usize, column: &Column) {
        for (values, &value) in self.by_step.iter_mut().zip(&column.floats).filter(|(_, value)| is_present(**value)) {
            values.push(value);
            self.count += 1;
        }
    }

    fn join(&mut self, later: Self) {
        self.by_step.iter_mut().zip(later.by_step).for_each(|(values, more)| values.extend(more));
        self.count += later.count;
    }

    fn size_bytes(&self) -> usize {
        size_of_val(&*self.by_step) + self.count * size_of::<f64>()
    }
}
