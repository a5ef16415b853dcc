//! Walks a query's tree. Each type of value has a function here, which delegates the work to other modules.
//!
//! The walk recurses as deep as the tree is high, so the frames of `vector` and `scalar` are kept small.

use super::annotations::SeriesAnnotations;
use super::column::{Column, Grid, StepValue};
use super::context::Context;
use super::syntax::{Binary, Expr, ExprKind, Subquery, ValueType};
use super::vector::Vector;
use super::windows::{self, Extended, RangeFn, Windows};
use super::{
    Answer, AnswerSeries, MAX_STEPS, MAX_SUBQUERY_STEPS, Result, Times, Value, aggregate, functions, operators, select,
};
use crate::error::{Error, ErrorKind};
use crate::model::histogram::Histogram;
use crate::model::{Labels, MINUTE_MS, Sample, Samples, TimeRange};
use crate::store::SampleSpan;

/// The step of a subquery that gives none: Prometheus's default `evaluation_interval`.
const DEFAULT_SUBQUERY_STEP_MS: i64 = MINUTE_MS;
/// What is reserved for each step of a series that is being computed: 24 bytes, and room for its buffers to grow.
pub const SUBQUERY_STEP_BYTES: usize = 48;

/// Evaluates the context's whole query.
pub fn answer<'q>(context: &'q Context<'q>) -> Result<Answer> {
    let expr = context.request.expr;
    let grid = context.grid();
    if grid.len as i64 > MAX_STEPS + 1 {
        context.budget.reserve(context.pool.max_workers() * grid.len * SUBQUERY_STEP_BYTES)?;
    }
    let is_instant = matches!(context.request.times, Times::Instant { .. });
    let value = match expr.value_type {
        ValueType::Text => Value::String(expr.text().into()),
        ValueType::Scalar if is_instant => Value::Scalar(scalar(context, expr, grid)?[0]),
        ValueType::Scalar => {
            let points = scalar(context, expr, grid)?.into();
            Value::Matrix(vec![AnswerSeries { labels: Labels::default(), points }])
        }
        ValueType::Vector => {
            let held = vector(context, expr, grid)?.apply_name_drops(context).hold(context)?;
            let series = Vec::from_iter(
                held.into_iter().map(|held| AnswerSeries { labels: held.meta.labels, points: held.column }),
            );
            if is_instant { Value::Vector(series) } else { Value::Matrix(sorted(series)) }
        }
        ValueType::Matrix => Value::RangeVector(sorted(matrix(context, expr, grid)?)),
    };
    let annotations = &context.annotations;
    let text = context.request.text;
    Ok(Answer {
        value,
        grid,
        warnings: annotations.warnings(text),
        infos: annotations.infos(text),
        stats: context.stats(),
        pool: context.source.pool().clone(),
    })
}

fn sorted<T>(mut series: Vec<AnswerSeries<T>>) -> Vec<AnswerSeries<T>> {
    series.sort_by(|a, b| a.labels.cmp(&b.labels));
    series
}

/// The value of a scalar at each step.
pub fn scalar<'q>(context: &'q Context<'q>, expr: &'q Expr, grid: Grid) -> Result<Vec<f64>> {
    context.budget.check()?;
    match &*expr.bare().kind {
        ExprKind::Number { value, .. } => Ok(vec![*value; grid.len]),
        ExprKind::Unary { negates, inner } => {
            Ok(scalar(context, inner, grid)?.into_iter().map(|value| if *negates { -value } else { value }).collect())
        }
        ExprKind::Binary(Binary { op, left, right, .. }) => {
            let mut values = scalar(context, left, grid)?;
            let _lease = context.memory.lease(size_of_val(&*values))?;
            values
                .iter_mut()
                .zip(scalar(context, right, grid)?)
                .for_each(|(left, right)| *left = op.apply(*left, right));
            Ok(values)
        }
        ExprKind::Call { function, args } => functions::scalar(context, function, args, grid),
        _ => unreachable!("the parser has checked that this is a scalar"),
    }
}

/// As `scalar`, for values that a lazy column keeps until the query ends. They count against the query's memory.
pub fn parameter<'q>(context: &'q Context<'q>, expr: &'q Expr, grid: Grid) -> Result<Vec<f64>> {
    context.memory.keep(grid.len * size_of::<f64>())?;
    scalar(context, expr, grid)
}

/// Evaluates an instant vector at each step.
pub fn vector<'q>(context: &'q Context<'q>, expr: &'q Expr, grid: Grid) -> Result<Vector<'q>> {
    let expr = expr.bare();
    match &*expr.kind {
        ExprKind::Binary(binary) if binary.left.value_type == ValueType::Vector => {
            operation(context, binary, vector(context, &binary.left, grid), grid)
        }
        _ => leftmost(context, expr, grid),
    }
}

/// Evaluates a binary operation whose left operand, a vector, has been evaluated.
#[inline(never)]
fn operation<'q>(
    context: &'q Context<'q>,
    binary: &'q Binary,
    left: Result<Vector<'q>>,
    grid: Grid,
) -> Result<Vector<'q>> {
    let left = left?;
    context.budget.check()?;
    match binary.right.value_type {
        ValueType::Scalar => {
            Ok(operators::with_scalar(context, binary, left, parameter(context, &binary.right, grid)?))
        }
        _ => operators::between_vectors(context, binary, left, vector(context, &binary.right, grid)?, grid),
    }
}

/// Evaluates any vector except a binary operation with a vector on its left.
#[inline(never)]
fn leftmost<'q>(context: &'q Context<'q>, expr: &'q Expr, grid: Grid) -> Result<Vector<'q>> {
    match &*expr.kind {
        ExprKind::Selector(selector) => select::instant(context, selector, RangeFn::Latest, grid, expr.offset),
        ExprKind::Call { function, args } => functions::vector(context, function, args, grid, expr.offset),
        ExprKind::Aggregation(aggregation) => aggregate::evaluate(context, aggregation, grid),
        ExprKind::Unary { negates: false, inner } => vector(context, inner, grid),
        ExprKind::Unary { inner, .. } => {
            Ok(vector(context, inner, grid)?.map(|_, column| operators::negated(column)).without_names(context))
        }
        ExprKind::Binary(binary) => {
            let left = parameter(context, &binary.left, grid)?;
            Ok(operators::with_scalar(context, binary, vector(context, &binary.right, grid)?, left))
        }
        _ => unreachable!("the parser has checked that this is an instant vector"),
    }
}

/// Applies `range_fn` to the windows of a range vector. The series keep their metric names.
pub fn over_range<'q>(context: &'q Context<'q>, expr: &'q Expr, range_fn: RangeFn, grid: Grid) -> Result<Vector<'q>> {
    let offset = expr.offset;
    match &*expr.bare().kind {
        ExprKind::Range { selector, range } => {
            let windows = context.windows(grid, &selector.shift, range);
            let range_fn = match selector.extension {
                Some(extension) => RangeFn::Extended(Extended::of_range(context, &range_fn, extension)?),
                None => range_fn,
            };
            select::over_windows(context, &selector.matchers, range_fn, windows, offset)
        }
        ExprKind::Subquery(subquery) => {
            let (windows, steps, inner) = subquery_of(context, subquery, grid)?;
            Ok(Vector::new(inner.metas.clone(), move |at| {
                let mut read = |_| Ok(SampleSpan::new(TimeRange::ALL, as_samples(context, inner.column(at)?, steps)?));
                let labels = &inner.metas[at].labels;
                let mut annotations = SeriesAnnotations::default();
                let column = windows::evaluate(context, &range_fn, windows, &mut read, &mut annotations)?;
                range_fn.annotate_non_counter(labels, &column, &mut annotations);
                context.annotations.add_for_series(annotations, labels, offset);
                Ok(column)
            }))
        }
        _ => unreachable!("the parser has checked that this is a range vector"),
    }
}

/// A subquery's windows, the steps within them, and its expression at those steps.
fn subquery_of<'q>(
    context: &'q Context<'q>,
    subquery: &'q Subquery,
    grid: Grid,
) -> Result<(Windows, Grid, Vector<'q>)> {
    let windows = context.windows(grid, &subquery.shift, &subquery.range);
    let hull = windows.hull();
    let step_ms = subquery.step.as_ref().map_or(DEFAULT_SUBQUERY_STEP_MS, |step| context.duration_ms(step));
    let first = (hull.start_ms - 1).div_euclid(step_ms) + 1;
    let len = hull.end_ms.div_euclid(step_ms) + 1 - first;
    if len > MAX_SUBQUERY_STEPS {
        let message = format!("a subquery has over {MAX_SUBQUERY_STEPS} steps; shorten the range or widen its step");
        return Err(Error::new(ErrorKind::Limit, message));
    }
    let steps = Grid { start_ms: first * step_ms, step_ms, len: len as usize };
    context.budget.reserve(steps.len * SUBQUERY_STEP_BYTES)?;
    let inner = if len == 0 { Vector::from_iter([]) } else { vector(context, &subquery.inner, steps)? };
    let further_workers = context.pool.max_workers().min(inner.metas.len()).saturating_sub(1);
    context.budget.reserve(further_workers * steps.len * SUBQUERY_STEP_BYTES)?;
    Ok((windows, steps, inner))
}

fn as_samples(context: &Context<'_>, column: Column, steps: Grid) -> Result<Samples> {
    let mut samples = Samples::default();
    if column.histograms.is_empty() && !column.floats.iter().fold(false, |found, value| found | value.is_nan()) {
        samples.times.extend((0..column.len()).map(|step| steps.time_ms(step)));
        samples.values = column.floats;
        return context.spend_subquery_samples(samples.len()).map(|()| samples);
    }
    for step in 0..column.len() {
        match column.get(step) {
            Some(StepValue::Float(value)) => samples.push(Sample::new(steps.time_ms(step), value)),
            Some(StepValue::Histogram(histogram)) => {
                let invalid =
                    |cause| Error::invalid(format!("a subquery gives a histogram that is not valid: {cause}"));
                samples.push_histogram(steps.time_ms(step), Histogram::from_float(&histogram).map_err(invalid)?.into());
            }
            None => {}
        }
    }
    context.spend_subquery_samples(samples.len()).map(|()| samples)
}

/// Evaluates a range vector that is the whole of an instant query.
fn matrix<'q>(context: &'q Context<'q>, expr: &'q Expr, grid: Grid) -> Result<Vec<AnswerSeries<Samples>>> {
    let mut series = match &*expr.bare().kind {
        ExprKind::Range { selector, range } => {
            let windows = context.windows(grid, &selector.shift, range);
            let extended = selector.extension.map(|extension| Extended::of_selector(context, extension));
            let range = extended.map_or(windows, |extended| extended.widened(windows)).hull();
            let mut series = select::matrix(context, &selector.matchers, range, expr.offset)?;
            if let Some(extended) = extended {
                for series in &mut series {
                    series.points = extended.with_edges(&series.points, windows.hull())?;
                }
            }
            series
        }
        ExprKind::Subquery(subquery) => {
            let (_, steps, inner) = subquery_of(context, subquery, grid)?;
            let inner = inner.apply_name_drops(context);
            context.pool.map(inner.metas.len(), |at| {
                let samples = as_samples(context, inner.column(at)?, steps)?;
                context.memory.keep(windows::size_bytes(&samples, 0..samples.len()))?;
                Ok(AnswerSeries { labels: inner.metas[at].labels.clone(), points: samples })
            })?
        }
        _ => unreachable!("the parser has checked that this is a range vector"),
    };
    series.retain(|series| !series.points.is_empty());
    Ok(series)
}
