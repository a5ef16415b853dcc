//! Function calls. This module evaluates every function's arguments, and implements the simple functions.

mod calendar;
mod classic;
mod distribution;
mod info;
mod native;
mod quantiles;
mod relabel;
mod sort;

use hashbrown::HashMap;

use super::aggregate::{self, StepPresence};
use super::annotations::Annotation;
use super::column::{ABSENT, Column, Grid, StepValue};
use super::context::Context;
use super::syntax::{Action, Expr, ExprKind, Function, QueryPart, RangeFnKind, ValueType};
use super::vector::Vector;
use super::windows::RangeFn;
use super::{Result, eval, select};
use crate::model::labels::NAME;
use crate::model::{Labels, MatchKind};
use distribution::Statistic;

/// Evaluates a call that returns a scalar.
pub fn scalar<'q>(context: &'q Context<'q>, function: &Function, args: &'q [Expr], grid: Grid) -> Result<Vec<f64>> {
    match function.action {
        Action::Pi => Ok(vec![std::f64::consts::PI; grid.len]),
        Action::Time => Ok(grid.seconds()),
        Action::OfQuery(part) => Ok(vec![of_query(context, part) as f64 / 1000.0; grid.len]),
        Action::MaxOf | Action::MinOf => {
            let choose = if matches!(function.action, Action::MaxOf) { at_least } else { at_most };
            let first = eval::scalar(context, &args[0], grid)?;
            let _lease = context.memory.lease(size_of_val(&*first))?;
            Ok(first.into_iter().zip(eval::scalar(context, &args[1], grid)?).map(|(a, b)| choose(a, b)).collect())
        }
        _ => aggregate::only_value(context, &eval::vector(context, &args[0], grid)?, grid.len),
    }
}

/// A parameter of the whole query in milliseconds, even inside a subquery.
fn of_query(context: &Context<'_>, part: QueryPart) -> i64 {
    let (start_ms, end_ms) = context.request.times.ends_ms();
    match part {
        QueryPart::Start => start_ms,
        QueryPart::End => end_ms,
        QueryPart::Range => end_ms - start_ms,
        QueryPart::Step if start_ms == end_ms => 0,
        QueryPart::Step => context.request.times.span().step_ms,
    }
}

/// Evaluates the call at byte `offset` of the query, which returns an instant vector.
pub fn vector<'q>(
    context: &'q Context<'q>,
    function: &Function,
    args: &'q [Expr],
    grid: Grid,
    offset: usize,
) -> Result<Vector<'q>> {
    if matches!(function.action, Action::Sort { .. } | Action::SortByLabel { .. }) && grid.len > 1 {
        context.annotations.add(Annotation::SortInRange, "", offset);
    }
    let scalars = args.iter().filter(|arg| arg.value_type == ValueType::Scalar);
    let parameters = scalars.map(|arg| eval::parameter(context, arg, grid)).collect::<Result<Vec<_>>>()?;
    let arg = args.iter().find(|arg| matches!(arg.value_type, ValueType::Vector | ValueType::Matrix));
    let input = match (function.action, arg) {
        (Action::OverRange(function), Some(arg)) => {
            let quantiles = if function == RangeFnKind::Quantile { &parameters[0][..] } else { &[] };
            context.annotations.check_quantiles(quantiles, args[0].offset);
            let result = eval::over_range(context, arg, RangeFn::Function { function, parameters, steps: grid }, grid)?;
            let keeps_names = matches!(function, RangeFnKind::First | RangeFnKind::Last);
            return Ok(if keeps_names { result } else { result.without_names(context) });
        }
        (Action::DefaultRollup, Some(arg)) => return eval::over_range(context, arg, RangeFn::Latest, grid),
        (Action::AbsentOverTime, Some(arg)) => {
            let range_fn = RangeFn::Function { function: RangeFnKind::Present, parameters: Vec::new(), steps: grid };
            eval::over_range(context, arg, range_fn, grid)?
        }
        // A selector gives the times of its samples. Any other expression gives the times of the steps.
        (Action::Timestamp, Some(arg)) if let ExprKind::Selector(selector) = &*arg.bare().kind => {
            return Ok(
                select::instant(context, selector, RangeFn::LatestTime, grid, arg.offset)?.without_names(context)
            );
        }
        (_, Some(arg)) => eval::vector(context, arg, grid)?,
        (Action::Vector, None) => return Vector::single(context, Labels::default(), parameters.concat().into()),
        (_, None) => Vector::single(context, Labels::default(), grid.seconds().into())?,
    };
    apply(context, function.action, args, input, parameters, grid)
}

/// Applies a function to its evaluated arguments. `parameters` has the scalar ones.
#[inline(never)]
fn apply<'q>(
    context: &'q Context<'q>,
    action: Action,
    args: &'q [Expr],
    input: Vector<'q>,
    parameters: Vec<Vec<f64>>,
    grid: Grid,
) -> Result<Vector<'q>> {
    let unnamed = match action {
        Action::Math(map) => map_floats(input, move |_, value| map(value)),
        Action::Date(part) => map_floats(input, move |_, seconds| calendar::part(part, seconds)),
        Action::Clamp => map_floats(input, move |step, value| match (parameters[0][step], parameters[1][step]) {
            (least, most) if most < least => ABSENT,
            (least, most) => at_least(least, at_most(most, value)),
        }),
        Action::ClampMin => map_floats(input, move |step, value| at_least(parameters[0][step], value)),
        Action::ClampMax => map_floats(input, move |step, value| at_most(parameters[0][step], value)),
        Action::Round => map_floats(input, move |step, value| {
            // Dividing by the inverse gives 0.3 for a unit of 0.1, where multiplying gives 0.30000000000000004.
            let inverse = parameters.first().map_or(1.0, |units| 1.0 / units[step]);
            (value * inverse + 0.5).floor() / inverse
        }),
        Action::Timestamp => input.map(move |_, column| {
            let time = |step| column.has(step).then(|| StepValue::Float(grid.time_ms(step) as f64 / 1000.0));
            (0..grid.len).map(time).collect()
        }),
        Action::OfHistogram(part) => input.map(move |_, column| {
            let mut result = Column::absent(grid.len);
            column.each_histogram().for_each(|(step, histogram)| result.floats[step] = native::part(part, histogram));
            result
        }),
        Action::HistogramQuantile => {
            context.annotations.check_quantiles(&parameters[0], args[0].offset);
            let statistic = |step: usize| Statistic::Quantile(parameters[0][step]);
            distribution::evaluate(context, &input, args[1].offset, grid, &[statistic])?.into_iter().flatten().collect()
        }
        Action::HistogramQuantiles => quantiles::evaluate(context, &input, args, &parameters, grid)?,
        Action::HistogramFraction => {
            let statistic =
                |step: usize| Statistic::Fraction { lower: parameters[0][step], upper: parameters[1][step] };
            distribution::evaluate(context, &input, args[2].offset, grid, &[statistic])?.into_iter().flatten().collect()
        }
        Action::Absent | Action::AbsentOverTime => {
            let presence = StepPresence::of_all(context, &input, grid.len)?;
            let ones = Vec::from_iter(presence.into_iter().map(|is_present| if is_present { ABSENT } else { 1.0 }));
            return Vector::single(context, labels_of_absent(&args[0]), ones.into());
        }
        Action::LabelReplace => return relabel::replace(context, input, [1, 2, 3, 4].map(|at| args[at].text())),
        Action::LabelJoin => return relabel::join(context, input, &Vec::from_iter(args[1..].iter().map(Expr::text))),
        Action::Sort { descends } => return sort::by_value(context, input, descends, grid),
        Action::SortByLabel { descends } => return Ok(sort::by_labels(input, &args[1..], descends)),
        Action::Info => return info::evaluate(context, &input, args, grid),
        // Start timestamps are not stored, so this is Prometheus's answer without them.
        Action::StartTimestamp => return Ok(Vector::from_iter([])),
        Action::DefaultRollup
        | Action::OverRange(_)
        | Action::OfQuery(_)
        | Action::Vector
        | Action::Pi
        | Action::Time
        | Action::Scalar
        | Action::MaxOf
        | Action::MinOf => {
            unreachable!("{action:?} takes no instant vector, or gives none")
        }
    };
    Ok(unnamed.without_names(context))
}

fn map_floats<'q>(input: Vector<'q>, map: impl Fn(usize, f64) -> f64 + Send + Sync + 'q) -> Vector<'q> {
    input.map(move |_, column| column.map_floats(&map))
}

/// The greater of the two. Unlike `f64::max`, it propagates a NaN.
fn at_least(least: f64, value: f64) -> f64 {
    if value < least || least.is_nan() { least } else { value }
}

fn at_most(most: f64, value: f64) -> f64 {
    if value > most || most.is_nan() { most } else { value }
}

/// The labels of `absent`'s result: those that the selector fixes with `=`, unless a later matcher names the same
/// label.
fn labels_of_absent(arg: &Expr) -> Labels {
    let (ExprKind::Selector(selector) | ExprKind::Range { selector, .. }) = &*arg.bare().kind else {
        return Labels::default();
    };
    let mut values = HashMap::new();
    for matcher in selector.matchers.iter().filter(|matcher| matcher.name() != NAME) {
        if let Some(value) = values.get_mut(matcher.name()) {
            *value = "";
        } else if matcher.kind() == MatchKind::Equal {
            values.insert(matcher.name(), matcher.text());
        }
    }
    Labels::new(values)
}
