//! The tree of a query. It keeps brackets and spellings that evaluation has no use for, so that it can be printed.

use super::{DurationExpr, Function};
use crate::model::Matcher;

/// The type of an expression.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ValueType {
    Scalar,
    Vector,
    Matrix,
    Text,
}

impl ValueType {
    /// The type's name in Prometheus's manual.
    pub fn name(self) -> &'static str {
        match self {
            Self::Scalar => "scalar",
            Self::Vector => "instant vector",
            Self::Matrix => "range vector",
            Self::Text => "string",
        }
    }
}

/// A node of a query's tree, whose types have been checked.
#[derive(Debug)]
pub struct Expr {
    pub kind: Box<ExprKind>,
    pub value_type: ValueType,
    /// The byte offset in the query at which the expression starts.
    pub offset: usize,
    /// The number of nodes on the longest path down, this one included.
    pub(super) height: usize,
}

/// What kind of node an [`Expr`] is, with its children.
#[derive(Debug)]
pub enum ExprKind {
    /// A number, or a duration as its seconds.
    Number {
        value: f64,
        is_duration: bool,
    },
    Text(String),
    Selector(Selector),
    /// `selector[range]`
    Range {
        selector: Selector,
        range: DurationExpr,
    },
    Subquery(Subquery),
    Call {
        function: &'static Function,
        args: Vec<Expr>,
    },
    Aggregation(Aggregation),
    Binary(Binary),
    Unary {
        negates: bool,
        inner: Expr,
    },
    Brackets(Expr),
}

impl Expr {
    /// The expression without the round brackets around it.
    pub fn bare(&self) -> &Self {
        let mut expr = self;
        while let ExprKind::Brackets(inner) = &*expr.kind {
            expr = inner;
        }
        expr
    }

    /// The matchers of each selector in the expression.
    pub fn selectors(&self) -> Vec<Vec<Matcher>> {
        let mut found = Vec::new();
        let mut open = vec![self];
        while let Some(expr) = open.pop() {
            if let ExprKind::Selector(selector) | ExprKind::Range { selector, .. } = &*expr.kind {
                found.push(selector.matchers.clone());
            }
            open.extend(expr.kind.children());
        }
        found
    }

    /// The text of a string. Empty for any other type.
    pub fn text(&self) -> &str {
        if let ExprKind::Text(text) = &*self.bare().kind { text } else { "" }
    }
}

impl ExprKind {
    /// The node's own range, step and offset.
    pub(super) fn durations(&self) -> [Option<&DurationExpr>; 3] {
        match self {
            Self::Selector(selector) => [None, None, selector.shift.offset.as_ref()],
            Self::Range { selector, range } => [Some(range), None, selector.shift.offset.as_ref()],
            Self::Subquery(Subquery { range, step, shift, .. }) => [Some(range), step.as_ref(), shift.offset.as_ref()],
            _ => [None; 3],
        }
    }

    pub fn children(&self) -> Vec<&Expr> {
        match self {
            Self::Number { .. } | Self::Text(_) | Self::Selector(_) | Self::Range { .. } => Vec::new(),
            Self::Subquery(Subquery { inner, .. }) | Self::Unary { inner, .. } | Self::Brackets(inner) => vec![inner],
            Self::Call { args, .. } => args.iter().collect(),
            Self::Aggregation(aggregation) => aggregation.parameter.iter().chain([&aggregation.inner]).collect(),
            Self::Binary(binary) => vec![&binary.left, &binary.right],
        }
    }
}

/// A series selector, such as `up{job="node"} offset 5m`.
#[derive(Debug, Default)]
pub struct Selector {
    /// Whether the metric's name stood before the braces. The name is then the first matcher.
    pub is_named: bool,
    pub matchers: Vec<Matcher>,
    pub shift: Shift,
    pub extension: Option<Extension>,
}

/// A modifier that lets a selector use the samples next to its window.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Extension {
    Anchored,
    Smoothed,
}

impl Extension {
    pub fn name(self) -> &'static str {
        match self {
            Self::Anchored => "anchored",
            Self::Smoothed => "smoothed",
        }
    }
}

/// The `@` and `offset` modifiers.
#[derive(Debug, Default)]
pub struct Shift {
    pub at: Option<At>,
    pub offset: Option<DurationExpr>,
}

/// The argument of `@`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum At {
    Time { ms: i64 },
    Start,
    End,
}

/// `inner[range:step]`
#[derive(Debug)]
pub struct Subquery {
    pub inner: Expr,
    pub range: DurationExpr,
    pub step: Option<DurationExpr>,
    pub shift: Shift,
}

/// Which labels tell series apart: those listed (`by`, `on`), or all others but the name (`without`, `ignoring`).
#[derive(Clone, Debug)]
pub struct Grouping {
    pub keeps_listed: bool,
    pub labels: Vec<String>,
}

/// An aggregation, such as `topk by (job) (parameter, inner)`.
#[derive(Debug)]
pub struct Aggregation {
    pub op: Aggregator,
    pub grouping: Grouping,
    pub parameter: Option<Expr>,
    pub inner: Expr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Aggregator {
    Sum,
    Avg,
    Count,
    Min,
    Max,
    Group,
    Stddev,
    Stdvar,
    Topk,
    Bottomk,
    CountValues,
    Quantile,
    Limitk,
    LimitRatio,
}

impl Aggregator {
    const NAMES: [(Self, &str); 14] = [
        (Self::Sum, "sum"),
        (Self::Avg, "avg"),
        (Self::Count, "count"),
        (Self::Min, "min"),
        (Self::Max, "max"),
        (Self::Group, "group"),
        (Self::Stddev, "stddev"),
        (Self::Stdvar, "stdvar"),
        (Self::Topk, "topk"),
        (Self::Bottomk, "bottomk"),
        (Self::CountValues, "count_values"),
        (Self::Quantile, "quantile"),
        (Self::Limitk, "limitk"),
        (Self::LimitRatio, "limit_ratio"),
    ];

    pub(super) fn named(word: &str) -> Option<Self> {
        Self::NAMES.iter().find(|(_, name)| name.eq_ignore_ascii_case(word)).map(|&(op, _)| op)
    }

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize].1
    }

    pub(super) fn parameter_type(self) -> Option<ValueType> {
        match self {
            Self::Topk | Self::Bottomk | Self::Quantile | Self::Limitk | Self::LimitRatio => Some(ValueType::Scalar),
            Self::CountValues => Some(ValueType::Text),
            _ => None,
        }
    }
}

/// A binary operation with its modifiers.
#[derive(Debug)]
pub struct Binary {
    pub op: Operator,
    pub left: Expr,
    pub right: Expr,
    pub returns_bool: bool,
    pub matching: Grouping,
    pub many: Option<Many>,
    pub fill: Fill,
}

impl Binary {
    /// Whether the operation only keeps or drops values: a comparison without `bool`.
    pub fn filters(&self) -> bool {
        self.op.is_comparison() && !self.returns_bool
    }

    /// Whether the result is still the quantity that the metric's name stands for.
    pub fn keeps_names(&self) -> bool {
        self.filters() || self.op.is_trim()
    }
}

/// The values of `fill_left` and `fill_right`, which stand in for a missing series. `fill` sets both.
#[derive(Clone, Copy, Debug, Default)]
pub struct Fill {
    pub left: Option<f64>,
    pub right: Option<f64>,
}

impl Fill {
    pub fn is_given(self) -> bool {
        self.left.is_some() || self.right.is_some()
    }
}

/// `group_left` or `group_right`: the side on which several series may share a match.
#[derive(Debug)]
pub struct Many {
    pub is_left: bool,
    /// The labels to take from the other side.
    pub include: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operator {
    Or,
    And,
    Unless,
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
    KeepBelow,
    KeepAbove,
    Add,
    Subtract,
    Multiply,
    Divide,
    Modulo,
    Atan2,
    Power,
}

impl Operator {
    /// Each operator with its spelling and its precedence, in the order of the variants.
    const NAMES: [(Self, &str, u8); 18] = [
        (Self::Or, "or", 1),
        (Self::And, "and", 2),
        (Self::Unless, "unless", 2),
        (Self::Equal, "==", 3),
        (Self::NotEqual, "!=", 3),
        (Self::Less, "<", 3),
        (Self::LessOrEqual, "<=", 3),
        (Self::Greater, ">", 3),
        (Self::GreaterOrEqual, ">=", 3),
        (Self::KeepBelow, "</", 3),
        (Self::KeepAbove, ">/", 3),
        (Self::Add, "+", 4),
        (Self::Subtract, "-", 4),
        (Self::Multiply, "*", 5),
        (Self::Divide, "/", 5),
        (Self::Modulo, "%", 5),
        (Self::Atan2, "atan2", 5),
        (Self::Power, "^", 6),
    ];

    pub(super) fn named(text: &str) -> Option<Self> {
        Self::NAMES.iter().find(|(_, name, _)| name.eq_ignore_ascii_case(text)).map(|&(op, ..)| op)
    }

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize].1
    }

    pub(super) fn precedence(self) -> u8 {
        Self::NAMES[self as usize].2
    }

    /// The lowest precedence that an operator in the right operand may have. Only `^` is right-associative.
    pub(super) fn right_precedence(self) -> u8 {
        self.precedence() + u8::from(self != Self::Power)
    }

    pub fn is_set(self) -> bool {
        matches!(self, Self::Or | Self::And | Self::Unless)
    }

    pub fn is_comparison(self) -> bool {
        self.precedence() == Self::Equal.precedence() && !self.is_trim()
    }

    /// Whether the operator trims a histogram.
    pub fn is_trim(self) -> bool {
        matches!(self, Self::KeepBelow | Self::KeepAbove)
    }

    /// The result for two floats. A comparison gives 1 or 0, and a set or trim operator NaN.
    #[inline(always)]
    pub fn apply(self, left: f64, right: f64) -> f64 {
        match self {
            Self::Or | Self::And | Self::Unless | Self::KeepBelow | Self::KeepAbove => f64::NAN,
            Self::Equal => f64::from(left == right),
            Self::NotEqual => f64::from(left != right),
            Self::Less => f64::from(left < right),
            Self::LessOrEqual => f64::from(left <= right),
            Self::Greater => f64::from(left > right),
            Self::GreaterOrEqual => f64::from(left >= right),
            Self::Add => left + right,
            Self::Subtract => left - right,
            Self::Multiply => left * right,
            Self::Divide => left / right,
            Self::Modulo => left % right,
            Self::Atan2 => left.atan2(right),
            Self::Power => left.powf(right),
        }
    }
}
