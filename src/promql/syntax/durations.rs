//! Ranges, steps and offsets: their grammar and their values. They may be arithmetic on literals and on the query's
//! own step and range.

use std::fmt::{self, Display, Formatter};

use super::lexer::Token;
use super::parser::Parser;
use super::{MAX_HEIGHT, Operator, ParseResult, error_at};
use crate::model::{duration, float};

/// The longest duration: 292 years, as Prometheus counts durations in 64 bits of nanoseconds.
const MAX_SECONDS: f64 = i64::MAX as f64 / 1e9;

/// What `step()` and `range()` stand for in a duration. Both are 0 in an instant query.
#[derive(Clone, Copy, Debug, Default)]
pub struct QuerySpan {
    pub step_ms: i64,
    pub range_ms: i64,
}

/// A range, a step or an offset.
#[derive(Debug)]
pub struct DurationExpr {
    pub(super) term: Term,
    /// The byte offset in the query at which the duration starts.
    offset: usize,
    must_be_positive: bool,
}

/// A node of a duration's tree.
#[derive(Debug)]
pub(super) struct Term {
    pub kind: Box<TermKind>,
    /// The byte offset in the query of the term, or of its operator.
    offset: usize,
    height: usize,
    /// Whether `step()` or `range()` is in the term.
    varies: bool,
}

#[derive(Debug)]
pub(super) enum TermKind {
    Literal { seconds: f64, is_duration: bool },
    Step,
    Range,
    Negated(Term),
    Brackets(Term),
    Operation(Operator, [Term; 2]),
    Least([Term; 2]),
    Greatest([Term; 2]),
}

impl Parser<'_> {
    /// Parses a range or a step.
    pub fn positive_duration(&mut self) -> ParseResult<DurationExpr> {
        let offset = self.offset();
        DurationExpr::new(self.sum(0)?, offset, true)
    }

    /// Parses an offset. Arithmetic needs brackets here: `x offset 1m + 2` adds to the series.
    pub fn offset_duration(&mut self) -> ParseResult<DurationExpr> {
        let offset = self.offset();
        DurationExpr::new(self.signed(Self::atom)?, offset, false)
    }

    fn sum(&mut self, min_precedence: u8) -> ParseResult<Term> {
        self.nested(|parser| {
            let mut left = match parser.token {
                Token::Symbol("+" | "-") => parser.signed(|parser| parser.sum(Operator::Power.precedence()))?,
                _ => parser.atom()?,
            };
            let weakest = min_precedence.max(Operator::Add.precedence());
            while let Some(op) = parser.operator(weakest).filter(|&op| op != Operator::Atan2) {
                let offset = parser.offset();
                parser.advance()?;
                left = Term::new(offset, TermKind::Operation(op, [left, parser.sum(op.right_precedence())?]))?;
            }
            Ok(left)
        })
    }

    fn signed(&mut self, read: impl FnOnce(&mut Self) -> ParseResult<Term>) -> ParseResult<Term> {
        let offset = self.offset();
        if !self.eat("-")? {
            self.eat("+")?;
            return read(self);
        }
        let term = read(self)?;
        match *term.kind {
            TermKind::Literal { seconds, is_duration } => {
                Term::new(offset, TermKind::Literal { seconds: -seconds, is_duration })
            }
            _ => Term::new(offset, TermKind::Negated(term)),
        }
    }

    fn atom(&mut self) -> ParseResult<Term> {
        const CONTEXT: &str = "duration expression";
        let offset = self.offset();
        let literal = match self.token {
            Token::Number(seconds) => Some(TermKind::Literal { seconds, is_duration: false }),
            Token::Duration { ms } => Some(TermKind::Literal { seconds: ms as f64 / 1000.0, is_duration: true }),
            _ => None,
        };
        if let Some(literal) = literal {
            return self.advance().and_then(|_| Term::new(offset, literal));
        }
        let function = ["step", "range", "min_of", "max_of"].into_iter().find(|name| self.peek_is(name));
        if function.is_some() {
            self.advance()?;
        } else if !self.peek_is("(") {
            return self.unexpected("where a duration or a number of seconds is expected");
        }
        self.expect("(", CONTEXT)?;
        let kind = match function {
            None => TermKind::Brackets(self.sum(0)?),
            Some("step") => TermKind::Step,
            Some("range") => TermKind::Range,
            Some(name) => {
                let both = [self.sum(0)?, self.expect(",", CONTEXT).and_then(|()| self.sum(0))?];
                if name == "min_of" { TermKind::Least(both) } else { TermKind::Greatest(both) }
            }
        };
        self.expect(")", CONTEXT)?;
        Term::new(offset, kind)
    }
}

impl DurationExpr {
    fn new(term: Term, offset: usize, must_be_positive: bool) -> ParseResult<Self> {
        let parsed = Self { term, offset, must_be_positive };
        if !parsed.term.varies {
            parsed.checked_ms(QuerySpan::default())?;
        }
        Ok(parsed)
    }

    /// The duration in a query whose durations have been checked for this span.
    pub fn ms(&self, span: QuerySpan) -> i64 {
        self.checked_ms(span).ok().expect("the durations have been checked")
    }

    /// The duration, if it is a single number.
    pub(super) fn literal_ms(&self) -> Option<i64> {
        matches!(*self.term.kind, TermKind::Literal { .. }).then(|| self.ms(QuerySpan::default()))
    }

    pub(super) fn checked_ms(&self, span: QuerySpan) -> ParseResult<i64> {
        let seconds = self.term.seconds(span)?;
        if seconds.is_nan() || seconds.abs() > MAX_SECONDS {
            return error_at(self.offset, "duration out of range");
        }
        // Fractions of a millisecond are cut off, but not one that only rounding made: 1.001 s is 1,001 ms.
        let exact_ms = seconds * 1000.0;
        let whole_ms = exact_ms.round();
        let ms = if (exact_ms - whole_ms).abs() <= 1e-6 + exact_ms.abs() * 1e-15 { whole_ms } else { exact_ms } as i64;
        if self.must_be_positive && ms <= 0 { error_at(self.offset, "duration must be greater than 0") } else { Ok(ms) }
    }
}

impl Term {
    fn new(offset: usize, kind: TermKind) -> ParseResult<Self> {
        let children = kind.children();
        let height = 1 + children.iter().map(|child| child.height).max().unwrap_or(0);
        if height > MAX_HEIGHT {
            return error_at(offset, format!("a duration has over {MAX_HEIGHT} operations that build on each other"));
        }
        let varies = matches!(kind, TermKind::Step | TermKind::Range) || children.iter().any(|child| child.varies);
        Ok(Self { kind: Box::new(kind), offset, height, varies })
    }

    fn seconds(&self, span: QuerySpan) -> ParseResult<f64> {
        let (left, right) = match &*self.kind {
            TermKind::Literal { seconds, .. } => return Ok(*seconds),
            TermKind::Step => return Ok(span.step_ms as f64 / 1000.0),
            TermKind::Range => return Ok(span.range_ms as f64 / 1000.0),
            TermKind::Negated(inner) => return inner.seconds(span).map(|seconds| -seconds),
            TermKind::Brackets(inner) => return inner.seconds(span),
            TermKind::Operation(_, [left, right])
            | TermKind::Least([left, right])
            | TermKind::Greatest([left, right]) => (left.seconds(span)?, right.seconds(span)?),
        };
        match *self.kind {
            TermKind::Operation(Operator::Divide, _) if right == 0.0 => error_at(self.offset, "division by zero"),
            TermKind::Operation(Operator::Modulo, _) if right == 0.0 => error_at(self.offset, "modulo by zero"),
            TermKind::Operation(op, _) => Ok(op.apply(left, right)),
            _ if left.is_nan() || right.is_nan() => Ok(f64::NAN),
            TermKind::Least(_) => Ok(left.min(right)),
            _ => Ok(left.max(right)),
        }
    }
}

impl TermKind {
    pub fn children(&self) -> &[Term] {
        match self {
            Self::Literal { .. } | Self::Step | Self::Range => &[],
            Self::Negated(inner) | Self::Brackets(inner) => std::slice::from_ref(inner),
            Self::Operation(_, both) | Self::Least(both) | Self::Greatest(both) => both,
        }
    }

    /// The name of the operator or function. Prometheus takes a number in brackets for a unary plus.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Literal { .. } | Self::Brackets(_) => "+",
            Self::Step => "step",
            Self::Range => "range",
            Self::Negated(_) => "-",
            Self::Operation(op, _) => op.name(),
            Self::Least(_) => "min_of",
            Self::Greatest(_) => "max_of",
        }
    }
}

impl Display for DurationExpr {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self.literal_ms() {
            Some(ms) => f.write_str(&duration::print(ms)),
            None => self.term.fmt(f),
        }
    }
}

impl Display for Term {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let name = self.kind.name();
        match &*self.kind {
            TermKind::Literal { seconds, is_duration: true } => {
                f.write_str(&duration::print((seconds * 1e3).round() as i64))
            }
            TermKind::Literal { seconds, .. } => f.write_str(&float::print_plain(*seconds)),
            TermKind::Step | TermKind::Range => write!(f, "{name}()"),
            TermKind::Negated(inner) => write!(f, "-{inner}"),
            TermKind::Brackets(inner) => write!(f, "({inner})"),
            TermKind::Operation(_, [left, right]) => left.fmt(f).and_then(|()| write!(f, " {name} {right}")),
            TermKind::Least([left, right]) | TermKind::Greatest([left, right]) => write!(f, "{name}({left}, {right})"),
        }
    }
}
