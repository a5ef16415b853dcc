//! The aggregations whose state is one small cell for each step.

use super::{Fold, GroupedInput, fold};
use crate::promql::Result;
use crate::promql::annotations::{Annotation, SeriesAnnotations};
use crate::promql::column::{ABSENT, Column, is_present};
use crate::promql::context::Context;
use crate::promql::histograms::HistogramTotal;
use crate::promql::math::{Moments, StepTotals, Total};
use crate::promql::syntax::Aggregator;
use crate::promql::vector::Vector;

/// A fold that reduces the floats of each step to one cell.
struct Cells<C, A, J> {
    cells: Vec<C>,
    add: A,
    join: J,
}

impl<C: Copy + Send, A: Fn(C, f64) -> C + Send, J: Fn(C, C) -> C + Send> Fold for Cells<C, A, J> {
    fn add(&mut self, _: usize, column: &Column) {
        for (cell, &value) in self.cells.iter_mut().zip(&column.floats) {
            if is_present(value) {
                *cell = (self.add)(*cell, value);
            }
        }
    }

    fn join(&mut self, later: Self) {
        self.cells.iter_mut().zip(later.cells).for_each(|(cell, later)| *cell = (self.join)(*cell, later));
    }

    fn size_bytes(&self) -> usize {
        size_of_val(&*self.cells)
    }
}

/// `min` and `max`.
pub fn extremes<'q>(
    grouped: &GroupedInput<'q, '_>,
    choose: impl Fn(f64, f64) -> f64 + Copy + Send + Sync,
) -> Result<Vector<'q>> {
    // A cell starts as `ABSENT`, which is a NaN and so gives way to any value.
    let join = move |kept, later| if is_present(later) { choose(kept, later) } else { kept };
    grouped.reduce_floats(|| Cells { cells: vec![ABSENT; grouped.steps], add: choose, join }, |state| state.cells)
}

/// `stddev` and `stdvar`.
pub fn spreads<'q>(grouped: &GroupedInput<'q, '_>) -> Result<Vector<'q>> {
    let add = |spread: Moments, value| spread.join(Moments::of([value].into_iter()));
    let result = |spread: &Moments| match grouped.aggregation.op {
        _ if spread.count == 0.0 => ABSENT,
        Aggregator::Stdvar => spread.variance(),
        _ => spread.variance().sqrt(),
    };
    let new = || Cells { cells: vec![Moments::EMPTY; grouped.steps], add, join: Moments::join };
    grouped.reduce_floats(new, |state| state.cells.iter().map(result).collect())
}

/// The sums of each step's floats, and of its histograms.
struct Totals {
    floats: StepTotals,
    /// Empty until there is a histogram.
    histograms: Vec<HistogramTotal>,
}

impl Totals {
    fn new(steps: usize) -> Self {
        Self { floats: StepTotals::new(steps), histograms: Vec::new() }
    }

    fn histograms_at(&mut self, step: usize) -> &mut HistogramTotal {
        self.histograms.resize_with(self.floats.steps(), Default::default);
        &mut self.histograms[step]
    }
}

impl Fold for Totals {
    fn add(&mut self, _: usize, column: &Column) {
        self.floats.add(&column.floats);
        column.each_histogram().for_each(|(step, histogram)| self.histograms_at(step).add(histogram));
    }

    fn join(&mut self, later: Self) {
        self.floats.join(&later.floats);
        for (step, later) in later.histograms.iter().enumerate() {
            let total = self.histograms_at(step);
            *total = std::mem::take(total).joined(later);
        }
    }

    fn size_bytes(&self) -> usize {
        self.floats.steps() * size_of::<Total>() + self.histograms.iter().map(HistogramTotal::size_bytes).sum::<usize>()
    }
}

/// `sum` and `avg`.
pub fn totals<'q>(grouped: &GroupedInput<'q, '_>) -> Result<Vector<'q>> {
    let as_mean = grouped.aggregation.op == Aggregator::Avg;
    let float = |total: Total| (total.count > 0).then(|| if as_mean { total.mean() } else { total.sum() });
    grouped.reduce(
        || Totals::new(grouped.steps),
        |Totals { floats, histograms }| {
            let mut column = Column::from(Vec::from_iter(floats.iter().map(|total| float(total).unwrap_or(ABSENT))));
            let mut annotations = SeriesAnnotations::default();
            for (step, (total, floats)) in histograms.into_iter().zip(floats.iter()).enumerate() {
                let mixed = Annotation::MixedKindsInAggregation;
                column.set(step, total.finish(as_mean, float(floats), mixed, &mut annotations));
            }
            grouped.context.annotations.add_all(annotations, "", grouped.aggregation.inner.offset);
            column
        },
    )
}

/// The function `scalar`: at each step, the vector's float if it has exactly one, and else NaN.
pub fn only_value<'q>(context: &'q Context<'q>, input: &Vector<'q>, steps: usize) -> Result<Vec<f64>> {
    let add = |kept: f64, value: f64| {
        if is_present(kept) && is_present(value) {
            f64::NAN
        } else if is_present(kept) {
            kept
        } else {
            value
        }
    };
    let everything = Vec::from_iter(0..input.metas.len());
    let groups = Vec::from_iter(Some(everything).filter(|all| !all.is_empty()));
    let new = || Cells { cells: vec![ABSENT; steps], add, join: add };
    let values = fold(context, input, &groups, new, |_, state| Ok(state.cells))?.pop().unwrap_or(vec![ABSENT; steps]);
    Ok(values.into_iter().map(|value| if is_present(value) { value } else { f64::NAN }).collect())
}

/// How many series have a value, of either kind, at each step.
pub struct StepPresence(pub Vec<u32>);

impl StepPresence {
    /// For each group, whether any of its members has a value at each step.
    pub fn of<'q>(
        context: &'q Context<'q>,
        input: &Vector<'q>,
        groups: &[impl AsRef<[usize]> + Sync],
        steps: usize,
    ) -> Result<Vec<Vec<bool>>> {
        fold(
            context,
            input,
            groups,
            || Self(vec![0; steps]),
            |_, counts| {
                context.memory.keep(steps)?;
                Ok(counts.0.into_iter().map(|count| count > 0).collect())
            },
        )
    }

    /// Whether the vector has any value at each step.
    pub fn of_all<'q>(context: &'q Context<'q>, input: &Vector<'q>, steps: usize) -> Result<Vec<bool>> {
        if input.metas.is_empty() {
            return Ok(vec![false; steps]);
        }
        Ok(Self::of(context, input, &[Vec::from_iter(0..input.metas.len())], steps)?.concat())
    }
}

impl Fold for StepPresence {
    fn add(&mut self, _: usize, column: &Column) {
        self.0.iter_mut().zip(&column.floats).for_each(|(count, &value)| *count += u32::from(is_present(value)));
        column.each_histogram().for_each(|(step, _)| self.0[step] += 1);
    }

    fn join(&mut self, later: Self) {
        self.0.iter_mut().zip(later.0).for_each(|(count, later)| *count += later);
    }

    fn size_bytes(&self) -> usize {
        size_of_val(&*self.0)
    }
}

/// `count` and `group`.
pub fn counts<'q>(grouped: &GroupedInput<'q, '_>) -> Result<Vector<'q>> {
    let most = if grouped.aggregation.op == Aggregator::Group { 1 } else { u32::MAX };
    let result = |count: u32| if count == 0 { ABSENT } else { count.min(most).into() };
    grouped.reduce(
        || StepPresence(vec![0; grouped.steps]),
        |counts| Vec::from_iter(counts.0.into_iter().map(result)).into(),
    )
}
