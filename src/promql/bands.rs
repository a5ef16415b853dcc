//! Evaluates a query for a chart: for each step, the mean of the values within the step, and their extremes.
//!
//! A range query looks at one instant of each step, and so misses whatever lies between two of them. Here a plain
//! selector takes in every sample, from the tiers' aggregates. Any other expression is evaluated at a finer
//! *resolution*, and each series is folded into the steps before the next is computed.

use std::cell::Cell;

use hashbrown::HashMap;

use super::column::{ABSENT, Column, Grid, StepValue, is_present};
use super::context::Context;
use super::syntax::{Expr, ExprKind, RangeFnKind, Selector, ValueType};
use super::vector::Vector;
use super::windows::{RangeFn, Windows};
use super::{Request, Result, Source, Stats, eval, select};
use crate::model::{Labels, TimeRange};
use crate::runtime::Budget;

/// The fewest series that are computed side by side, while the chart still has room for one.
const MIN_BATCH: usize = 16;

/// The steps of a chart. The request's own times are the finer ones, of which each step has equally many.
#[derive(Clone, Copy, Debug)]
pub struct BandSteps {
    /// The end of each step.
    pub ends: Grid,
    /// Whether a step stands for all of its time, and not only for the instant of its end.
    pub is_banded: bool,
    pub max_series: usize,
}

/// One series of a chart. Each list has an entry for each step, which is `None` where the series has no value.
pub struct Band {
    pub labels: Labels,
    pub mean: Vec<Option<f64>>,
    pub min: Vec<Option<f64>>,
    pub max: Vec<Option<f64>>,
    /// Whether the numbers are the counts of native histograms.
    pub counts_histograms: bool,
}

/// The first series of a chart, in the order of their labels.
pub struct Bands {
    pub series: Vec<Band>,
    /// How many series have a value, those that were left out included.
    pub total: usize,
    /// Whether the bands take in every sample, whatever the request's resolution.
    pub is_of_samples: bool,
    /// The times of the chart whose values may be estimates.
    pub estimated: TimeRange,
    pub warnings: Vec<String>,
    pub infos: Vec<String>,
    pub stats: Stats,
}

/// Evaluates a scalar or an instant vector for a chart.
pub fn evaluate_bands(source: &dyn Source, budget: &Budget, request: Request<'_>, steps: BandSteps) -> Result<Bands> {
    super::in_context(source, budget, request, |context| bands(context, steps))
}

fn bands<'q>(context: &'q Context<'q>, steps: BandSteps) -> Result<Bands> {
    let Request { expr, text, .. } = context.request;
    let selector = match &*expr.bare().kind {
        ExprKind::Selector(selector) if selector.shift.at.is_none() && selector.extension.is_none() => Some(selector),
        _ => None,
    };
    let selector = selector.filter(|_| steps.is_banded);
    let (series, total) = match selector {
        Some(selector) => of_samples(context, selector, steps)?,
        None => of_values(context, steps)?,
    };
    Ok(Bands {
        series,
        total,
        is_of_samples: selector.is_some(),
        estimated: times_that_read(context, expr, context.estimated()),
        warnings: context.annotations.warnings(text),
        infos: context.annotations.infos(text),
        stats: context.stats(),
    })
}

fn of_samples<'q>(context: &'q Context<'q>, selector: &Selector, steps: BandSteps) -> Result<(Vec<Band>, usize)> {
    let offset = context.request.expr.offset;
    let windows = Windows { ends: context.shifted(steps.ends, &selector.shift), range_ms: steps.ends.step_ms };
    let selected = Cell::new(0);
    let over_steps = |range_fn, windows| {
        // Each selection finds the same series, which count once against the limit.
        context.budget.refund_series(selected.get());
        let vector = select::over_windows(context, &selector.matchers, range_fn, windows, offset)?;
        selected.set(vector.metas.len());
        Result::Ok(vector)
    };
    let of = |function| over_steps(RangeFn::Function { function, parameters: Vec::new(), steps: steps.ends }, windows);
    // A step may fall between two scrapes. It then has the value that the selector has at its end.
    let looking_back = Windows { range_ms: context.request.lookback_ms, ..windows };
    let latest = (windows.range_ms < looking_back.range_ms).then(|| over_steps(RangeFn::Latest, looking_back));
    let latest = latest.transpose()?;
    let (mins, maxes, means) = (of(RangeFnKind::Min)?, of(RangeFnKind::Max)?, of(RangeFnKind::Avg)?);
    let latest = latest.as_ref().map(ByLabels::new);
    let (mins, maxes) = (ByLabels::new(&mins), ByLabels::new(&maxes));

    first_bands(context, &means, steps, |labels, means| {
        let latest = latest.as_ref().map(|latest| latest.column(labels, means.len())).transpose()?;
        let mean = |step| number(&means, step).or_else(|| number(latest.as_ref()?, step));
        let mean = Vec::from_iter((0..means.len()).map(mean));
        let extreme = |vector: &ByLabels<'_, '_>| {
            let column = vector.column(labels, mean.len())?;
            Result::Ok(Vec::from_iter((0..mean.len()).map(|step| number(&column, step).or(mean[step]))))
        };
        let (min, max) = (extreme(&mins)?, extreme(&maxes)?);
        Ok(Band { labels: labels.clone(), mean, min, max, counts_histograms: means.has_histograms() })
    })
}

/// Finds the series of a vector by their labels. Positions would not do, as a series may appear between two selections.
struct ByLabels<'a, 'q> {
    vector: &'a Vector<'q>,
    positions: HashMap<&'a Labels, usize>,
}

impl<'a, 'q> ByLabels<'a, 'q> {
    fn new(vector: &'a Vector<'q>) -> Self {
        Self { vector, positions: vector.labels().zip(0..).collect() }
    }

    fn column(&self, labels: &Labels, len: usize) -> Result<Column> {
        self.positions.get(labels).map_or_else(|| Ok(Column::absent(len)), |&at| self.vector.column(at))
    }
}

fn of_values<'q>(context: &'q Context<'q>, steps: BandSteps) -> Result<(Vec<Band>, usize)> {
    let (expr, fine) = (context.request.expr, context.grid());
    context.budget.reserve(context.pool.max_workers() * fine.len * eval::SUBQUERY_STEP_BYTES)?;
    let vector = match expr.value_type {
        ValueType::Scalar => Vector::single(context, Labels::default(), eval::scalar(context, expr, fine)?.into())?,
        _ => eval::vector(context, expr, fine)?.apply_name_drops(context),
    };
    let per_step = (steps.ends.step_ms / fine.step_ms) as usize;
    first_bands(context, &vector, steps, |labels, mut column| {
        let counts_histograms = column.has_histograms();
        if counts_histograms {
            column.floats = Vec::from_iter((0..column.len()).map(|step| number(&column, step).unwrap_or(ABSENT)));
        }
        let mut folded = Vec::from_iter(column.floats.chunks(per_step).map(fold));
        folded.resize(steps.ends.len, None);
        let [mean, min, max] = [0, 1, 2].map(|part| folded.iter().map(|step| step.map(|all| all[part])).collect());
        Ok(Band { labels: labels.clone(), mean, min, max, counts_histograms })
    })
}

/// The mean, minimum and maximum of a step's values. NaN counts only where there is no number, since a ratio is NaN
/// whenever nothing has happened.
fn fold(values: &[f64]) -> Option<[f64; 3]> {
    let numbers = || values.iter().copied().filter(|value| !value.is_nan());
    let Some((min, max)) = numbers().map(|value| (value, value)).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1))) else {
        return values.iter().copied().any(is_present).then_some([f64::NAN; 3]);
    };
    let count = numbers().count() as f64;
    // Dividing first avoids an overflow, and the clamp takes the rounding out of a constant's mean.
    Some([numbers().map(|value| value / count).sum::<f64>().clamp(min, max), min, max])
}

fn number(column: &Column, step: usize) -> Option<f64> {
    column.get(step).map(|point| match point {
        StepValue::Float(value) => value,
        StepValue::Histogram(histogram) => histogram.count,
    })
}

/// The bands of the first series that have values, and the number of all that have.
fn first_bands(
    context: &Context<'_>,
    vector: &Vector<'_>,
    steps: BandSteps,
    band: impl Fn(&Labels, Column) -> Result<Band> + Sync,
) -> Result<(Vec<Band>, usize)> {
    let mut order = Vec::from_iter(0..vector.metas.len());
    order.sort_unstable_by_key(|&at| &vector.metas[at].labels);
    let filled = |at| {
        context.budget.check()?;
        vector.column(at).map(|column| Some(column).filter(|column| !column.is_blank()))
    };
    let mut bands = Vec::new();
    let mut rest = &order[..];
    while bands.len() < steps.max_series && !rest.is_empty() {
        let (batch, later) = rest.split_at((steps.max_series - bands.len()).max(MIN_BATCH).min(rest.len()));
        let found = context.pool.map(batch.len(), |at| {
            let Some(column) = filled(batch[at])? else { return Ok(None) };
            context.memory.keep(3 * steps.ends.len * size_of::<Option<f64>>())?;
            band(&vector.metas[batch[at]].labels, column).map(Some)
        })?;
        bands.extend(found.into_iter().flatten());
        rest = later;
    }
    let others = context.pool.map(rest.len(), |at| filled(rest[at]).map(|column| column.is_some()))?;
    let total = bands.len() + others.into_iter().filter(|&has_values| has_values).count();
    bands.truncate(steps.max_series);
    Ok((bands, total))
}

/// The times at which an expression may read samples of `stored`, given its ranges and offsets.
fn times_that_read(context: &Context<'_>, expr: &Expr, stored: TimeRange) -> TimeRange {
    let mut times = TimeRange::EMPTY;
    let mut open = Vec::from_iter((!stored.is_empty()).then_some((expr, stored)));
    while let Some((expr, mut reading)) = open.pop() {
        let (shift, range_ms) = match &*expr.kind {
            ExprKind::Selector(selector) => (Some(&selector.shift), context.request.lookback_ms),
            ExprKind::Range { selector, range } => (Some(&selector.shift), context.duration_ms(range)),
            ExprKind::Subquery(subquery) => (Some(&subquery.shift), context.duration_ms(&subquery.range)),
            _ => (None, 0),
        };
        if shift.is_some_and(|shift| shift.at.is_some()) {
            return TimeRange::ALL;
        }
        let offset_ms = shift.and_then(|shift| shift.offset.as_ref()).map_or(0, |offset| context.duration_ms(offset));
        let end_ms = reading.end_ms.saturating_add(offset_ms).saturating_add(range_ms);
        reading = TimeRange::new(reading.start_ms.saturating_add(offset_ms), end_ms);
        if let ExprKind::Selector(_) | ExprKind::Range { .. } = &*expr.kind {
            times = times.hull(reading);
        }
        open.extend(expr.kind.children().into_iter().map(|child| (child, reading)));
    }
    times
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_step_folds_its_numbers_and_is_nan_only_without_any() {
        assert_eq!(fold(&[1.0, ABSENT, f64::NAN, 5.0]), Some([3.0, 1.0, 5.0]));
        assert_eq!(fold(&[0.1; 7]), Some([0.1; 3]));
        assert_eq!(fold(&[f64::MAX; 2]), Some([f64::MAX; 3]));
        assert_eq!(fold(&[ABSENT]), None);
        assert!(fold(&[ABSENT, f64::NAN]).unwrap()[0].is_nan());
    }
}
