//! Unary and binary operators on columns. `matching` pairs the series of two vectors, `fill` stands in for missing
//! ones, and `sets` has `and`, `or` and
//! `unless`.

mod fill;
mod matching;
mod sets;

use std::sync::Arc;

use super::annotations::{Annotation, Arithmetic, SeriesAnnotations};
use super::column::{ABSENT, Column, Grid, StepValue, is_present};
use super::context::Context;
use super::syntax::{Binary, Operator, ValueType};
use super::vector::Vector;
use super::{Result, histograms};
use crate::model::histogram::{FloatHistogram, Kept};

pub fn between_vectors<'q>(
    context: &'q Context<'q>,
    binary: &'q Binary,
    left: Vector<'q>,
    right: Vector<'q>,
    grid: Grid,
) -> Result<Vector<'q>> {
    match binary.op {
        Operator::And | Operator::Unless => sets::filter(context, binary, left, &right, grid.len),
        Operator::Or => sets::union(context, binary, left, right, grid.len),
        _ => matching::evaluate(context, binary, left, right, grid.len),
    }
}

/// An operation between a vector and a scalar, on whichever sides `binary` has them.
pub fn with_scalar<'q>(
    context: &'q Context<'q>,
    binary: &'q Binary,
    vector: Vector<'q>,
    scalar: Vec<f64>,
) -> Vector<'q> {
    let scalar = Column::from(scalar);
    let is_left = binary.left.value_type == ValueType::Vector;
    let result = vector.map(move |_, column| combine(context, binary, column, &scalar, is_left));
    if binary.keeps_names() { result } else { result.without_names(context) }
}

pub fn negated(mut column: Column) -> Column {
    let mut histograms = std::mem::take(&mut column.histograms);
    histograms.iter_mut().flatten().for_each(|histogram| scale(histogram, FloatHistogram::multiply, -1.0));
    Column { histograms, ..column.map_floats(|_, value| -value) }
}

/// Multiplies or divides a histogram. Counts that have been made negative are no longer a counter's.
fn scale(histogram: &mut Arc<FloatHistogram>, operation: fn(&mut FloatHistogram, f64), number: f64) {
    let histogram = Arc::make_mut(histogram);
    operation(histogram, number);
    if number < 0.0 {
        (histogram.is_gauge, histogram.follows_reset) = (true, None);
    }
}

/// Applies the operation at each step. `base` is the left operand if `is_left`, and its memory is reused for the
/// result.
#[inline(never)]
fn combine(context: &Context<'_>, binary: &Binary, mut base: Column, other: &Column, is_left: bool) -> Column {
    let mut annotations = SeriesAnnotations::default();
    let mixed = (0..base.histograms.len().max(other.histograms.len()))
        .filter(|&step| base.histogram(step).is_some() || other.histogram(step).is_some())
        .map(|step| {
            let operands = base.get(step).zip(other.get(step));
            let operands = operands.map(|(base, other)| if is_left { (base, other) } else { (other, base) });
            (step, operands.and_then(|(left, right)| with_histogram(binary, left, right, &mut annotations)))
        });
    let mixed = Vec::from_iter(mixed);

    let floats = FloatOperands { base: &mut base.floats, other: &other.floats, is_left };
    match binary.op {
        // A comparison gives the value on its left, unless that is a scalar.
        op if binary.filters() => floats.apply(|left, right| match op.apply(left, right) {
            0.0 => ABSENT,
            _ if binary.left.value_type == ValueType::Scalar => right,
            _ => left,
        }),
        op if op.is_trim() => {
            if floats.base.iter().zip(floats.other).any(|(&base, &other)| is_present(base) && is_present(other)) {
                annotations.add(Annotation::Operands { left_is_histogram: false, right_is_histogram: false });
            }
            floats.base.fill(ABSENT);
        }
        // The commonest operators get separate loops, which the compiler vectorises.
        Operator::Add => floats.apply(|left, right| left + right),
        Operator::Subtract => floats.apply(|left, right| left - right),
        Operator::Multiply => floats.apply(|left, right| left * right),
        Operator::Divide => floats.apply(|left, right| left / right),
        op => floats.apply(|left, right| op.apply(left, right)),
    }
    mixed.into_iter().for_each(|(step, point)| base.set(step, point));
    context.annotations.add_all(annotations, binary.op.name(), binary.left.offset);
    base
}

/// The floats of two columns. Results overwrite `base`.
struct FloatOperands<'a> {
    base: &'a mut [f64],
    other: &'a [f64],
    is_left: bool,
}

impl FloatOperands<'_> {
    #[inline(always)]
    fn apply(self, operation: impl Fn(f64, f64) -> f64) {
        for (base, &other) in self.base.iter_mut().zip(self.other) {
            let result = if self.is_left { operation(*base, other) } else { operation(other, *base) };
            *base = if is_present(*base) & is_present(other) { result } else { ABSENT };
        }
    }
}

/// The operation on two points of which at least one is a histogram.
fn with_histogram(
    binary: &Binary,
    left: StepValue,
    right: StepValue,
    annotations: &mut SeriesAnnotations,
) -> Option<StepValue> {
    use StepValue::{Float, Histogram};
    let mut result = match (binary.op, left, right) {
        (Operator::Multiply, Histogram(mut histogram), Float(factor))
        | (Operator::Multiply, Float(factor), Histogram(mut histogram)) => {
            scale(&mut histogram, FloatHistogram::multiply, factor);
            histogram
        }
        (Operator::Divide, Histogram(mut histogram), Float(divisor)) => {
            scale(&mut histogram, FloatHistogram::divide, divisor);
            histogram
        }
        (op, Histogram(mut histogram), Float(limit)) if op.is_trim() => {
            let kept = if op == Operator::KeepBelow { Kept::Below(limit) } else { Kept::Above(limit) };
            Arc::make_mut(&mut histogram).trim(kept);
            return Some(Histogram(histogram));
        }
        (op @ (Operator::Add | Operator::Subtract), Histogram(mut histogram), Histogram(other)) => {
            add_or_subtract(op, Arc::make_mut(&mut histogram), &other, annotations)?;
            histogram
        }
        (op @ (Operator::Equal | Operator::NotEqual), Histogram(histogram), Histogram(other)) => {
            let holds = histogram.equals(&other) == (op == Operator::Equal);
            return if binary.returns_bool { Some(Float(holds.into())) } else { holds.then_some(Histogram(histogram)) };
        }
        (_, left, right) => {
            let [left_is_histogram, right_is_histogram] = [left, right].map(|point| matches!(point, Histogram(_)));
            annotations.add(Annotation::Operands { left_is_histogram, right_is_histogram });
            return None;
        }
    };
    Arc::make_mut(&mut result).compact();
    Some(Histogram(result))
}

fn add_or_subtract(
    op: Operator,
    result: &mut FloatHistogram,
    other: &FloatHistogram,
    annotations: &mut SeriesAnnotations,
) -> Option<()> {
    let (arithmetic, outcome) = match op {
        Operator::Add => (Arithmetic::Addition, histograms::add(result, other, annotations)),
        _ => (Arithmetic::Subtraction, histograms::subtract(result, other, annotations)),
    };
    outcome.map_err(|_| annotations.add(Annotation::LayoutsInOperation)).ok()?;
    if result.follows_reset.zip(other.follows_reset).is_some_and(|(own, other)| own != other) {
        annotations.add(Annotation::ConflictingResets(arithmetic));
    }
    result.is_gauge |= op == Operator::Subtract;
    result.follows_reset = result.follows_reset.filter(|&own| !result.is_gauge && other.follows_reset == Some(own));
    Some(())
}
