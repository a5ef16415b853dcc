//! The rules of PromQL that its grammar does not give: which types fit where, and which modifiers go together.

use super::ValueType::{self, Matrix, Scalar, Text, Vector};
use super::functions::LastParameter;
use super::lexer::quote_excerpt;
use super::{Action, Binary, Expr, ExprKind, Function, ParseResult, Selector, error_at};
use crate::model::labels::NAME;

/// The type of a node at `offset` whose children have been checked.
pub fn check(kind: &ExprKind, offset: usize) -> ParseResult<ValueType> {
    // A selector is checked by its parent node, as `info` takes one that would be rejected anywhere else.
    let is_info = matches!(kind, ExprKind::Call { function, .. } if matches!(function.action, Action::Info));
    for child in kind.children().into_iter().take(if is_info { 1 } else { usize::MAX }) {
        check_if_selector(child)?;
    }
    match kind {
        ExprKind::Number { .. } => Ok(Scalar),
        ExprKind::Text(_) => Ok(Text),
        ExprKind::Selector(_) => Ok(Vector),
        ExprKind::Range { selector, .. } => check_selector(selector, offset).map(|()| Matrix),
        ExprKind::Subquery(subquery) => match subquery.inner.value_type {
            Vector => Ok(Matrix),
            other => {
                error_at(offset, format!("subquery is only allowed on instant vector, got {} instead", other.name()))
            }
        },
        ExprKind::Call { function, args } => check_call(function, args, offset).map(|()| function.returns),
        ExprKind::Aggregation(aggregation) => {
            if let Some((parameter, wanted)) = aggregation.parameter.as_ref().zip(aggregation.op.parameter_type()) {
                expect(parameter, wanted, "aggregation parameter")?;
            }
            expect(&aggregation.inner, Vector, "aggregation expression").map(|()| Vector)
        }
        ExprKind::Binary(binary) => check_binary(binary, offset),
        ExprKind::Unary { inner, .. } => match inner.value_type {
            numeric @ (Scalar | Vector) => Ok(numeric),
            other => error_at(
                offset,
                format!(
                    "unary expression only allowed on expressions of type scalar or instant vector, got {:?}",
                    other.name()
                ),
            ),
        },
        ExprKind::Brackets(inner) => Ok(inner.value_type),
    }
}

pub fn check_if_selector(expr: &Expr) -> ParseResult<()> {
    if let ExprKind::Selector(selector) = &*expr.kind { check_selector(selector, expr.offset) } else { Ok(()) }
}

pub fn check_selector(selector: &Selector, offset: usize) -> ParseResult<()> {
    let matchers = &selector.matchers;
    if selector.is_named
        && let Some(second) = matchers[1..].iter().find(|matcher| matcher.name() == NAME)
    {
        let first = quote_excerpt(matchers[0].text());
        let second = quote_excerpt(second.text());
        return error_at(offset, format!("metric name must not be set twice: {first} or {second}"));
    }
    if matchers.iter().all(|matcher| matcher.matches(b"")) {
        return error_at(offset, "vector selector must contain at least one non-empty matcher");
    }
    Ok(())
}

fn expect(expr: &Expr, wanted: ValueType, context: &str) -> ParseResult<()> {
    if expr.value_type == wanted {
        return Ok(());
    }
    error_at(expr.offset, format!("expected type {} in {context}, got {}", wanted.name(), expr.value_type.name()))
}

fn check_call(function: &Function, args: &[Expr], offset: usize) -> ParseResult<()> {
    let name = function.name;
    let listed = function.parameters.len();
    let given = args.len();
    let wanted = match function.last {
        LastParameter::Once if given != listed => Some(listed.to_string()),
        LastParameter::AtMost(_) | LastParameter::Repeated if given + 1 < listed => {
            Some(format!("at least {}", listed - 1))
        }
        LastParameter::AtMost(times) if given >= listed + times => Some(format!("at most {}", listed - 1 + times)),
        _ => None,
    };
    if let Some(wanted) = wanted {
        return error_at(offset, format!("expected {wanted} argument(s) in call to {name:?}, got {given}"));
    }
    let context = format!("call to function {name:?}");
    for (at, arg) in args.iter().enumerate() {
        expect(arg, function.parameters[at.min(listed - 1)], &context)?;
    }
    match (function.action, args) {
        (Action::Info, [_, labels]) if !matches!(&*labels.kind, ExprKind::Selector(selector) if !selector.is_named) => {
            error_at(labels.offset, "expected label selectors only")
        }
        _ => Ok(()),
    }
}

fn check_binary(binary: &Binary, offset: usize) -> ParseResult<ValueType> {
    let Binary { op, left, right, returns_bool, matching, many, fill } = binary;
    if let Some(side) = [left, right].into_iter().find(|side| !matches!(side.value_type, Scalar | Vector)) {
        return error_at(side.offset, "binary expression must contain only scalar and instant vector types");
    }
    let vectors = [left, right].iter().filter(|side| side.value_type == Vector).count();
    let on = std::collections::HashSet::<&String>::from_iter(matching.labels.iter().filter(|_| matching.keeps_listed));
    let message = if *returns_bool && !op.is_comparison() {
        "bool modifier can only be used on comparison operators".into()
    } else if op.is_comparison() && !returns_bool && vectors == 0 {
        "comparisons between scalars must use BOOL modifier".into()
    } else if let Some(label) = many.iter().flat_map(|many| &many.include).find(|label| on.contains(label)) {
        format!("label {} must not occur in ON and GROUP clause at once", quote_excerpt(label))
    } else if vectors < 2 && !matching.labels.is_empty() {
        "vector matching only allowed between instant vectors".into()
    } else if vectors < 2 && fill.is_given() {
        "filling in missing series only allowed between instant vectors".into()
    } else if op.is_set() && fill.is_given() {
        "filling in missing series not allowed for set operators".into()
    } else if op.is_trim() && vectors == 0 {
        format!("operator {:?} not allowed between scalars", op.name())
    } else if op.is_set() && vectors < 2 {
        format!("set operator {:?} not allowed in binary scalar expression", op.name())
    } else if op.is_set() && many.is_some() {
        format!("no grouping allowed for {:?} operation", op.name())
    } else {
        return Ok(if vectors == 0 { Scalar } else { Vector });
    };
    error_at(offset, message)
}
