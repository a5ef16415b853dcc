//! The grammar of ranges, steps and offsets. They may be arithmetic on literals, which is evaluated while parsing.

use super::lexer::Token;
use super::parser::Parser;
use super::{DurationExpr, Operator, ParseResult, error_at};
use crate::model::duration;

/// The longest duration: 292 years, as Prometheus counts durations in 64 bits of nanoseconds.
const MAX_SECONDS: f64 = i64::MAX as f64 / 1e9;

/// Part of a duration expression.
struct DurationTerm {
    seconds: f64,
    printed: String,
    is_literal: bool,
}

impl Parser<'_> {
    /// Parses a range or a step.
    pub fn positive_duration(&mut self) -> ParseResult<DurationExpr> {
        let offset = self.offset();
        let parsed = self.sum(0)?.into_duration(offset)?;
        if parsed.ms <= 0 { error_at(offset, "duration must be greater than 0") } else { Ok(parsed) }
    }

    /// Parses an offset. Arithmetic needs brackets here: `x offset 1m + 2` adds to the series.
    pub fn offset_duration(&mut self) -> ParseResult<DurationExpr> {
        let offset = self.offset();
        self.signed(Self::atom)?.into_duration(offset)
    }

    fn sum(&mut self, min_precedence: u8) -> ParseResult<DurationTerm> {
        self.nested(|parser| {
            let mut left = match parser.token {
                Token::Symbol("+" | "-") => parser.signed(|parser| parser.sum(Operator::Power.precedence()))?,
                _ => parser.atom()?,
            };
            let weakest = min_precedence.max(Operator::Add.precedence());
            while let Some(op) = parser.operator(weakest).filter(|&op| op != Operator::Atan2) {
                let offset = parser.offset();
                parser.advance()?;
                let right = parser.sum(op.right_precedence())?;
                match op {
                    Operator::Divide if right.seconds == 0.0 => return error_at(offset, "division by zero"),
                    Operator::Modulo if right.seconds == 0.0 => return error_at(offset, "modulo by zero"),
                    _ => left.seconds = op.apply(left.seconds, right.seconds),
                }
                left.printed += &format!(" {} {}", op.name(), right.printed);
                left.is_literal = false;
            }
            Ok(left)
        })
    }

    fn signed(&mut self, read: impl FnOnce(&mut Self) -> ParseResult<DurationTerm>) -> ParseResult<DurationTerm> {
        if self.eat("-")? {
            let term = read(self)?;
            return Ok(DurationTerm { seconds: -term.seconds, printed: format!("-{}", term.printed), ..term });
        }
        self.eat("+")?;
        read(self)
    }

    fn atom(&mut self) -> ParseResult<DurationTerm> {
        let (seconds, printed) = match self.token {
            Token::Number(seconds) => (seconds, seconds.to_string()),
            Token::Duration { ms } => (ms as f64 / 1000.0, duration::print(ms)),
            Token::Symbol("(") => {
                self.advance()?;
                let term = self.sum(0)?;
                self.expect(")", "duration expression")?;
                return Ok(DurationTerm { printed: format!("({})", term.printed), is_literal: false, ..term });
            }
            _ => return self.unexpected("where a duration or a number of seconds is expected"),
        };
        self.advance()?;
        Ok(DurationTerm { seconds, printed, is_literal: true })
    }
}

impl DurationTerm {
    fn into_duration(self, offset: usize) -> ParseResult<DurationExpr> {
        if self.seconds.is_nan() || self.seconds.abs() > MAX_SECONDS {
            return error_at(offset, "duration out of range");
        }
        // Fractions of a millisecond are cut off, but not one that only rounding made: 1.001 s is 1,001 ms.
        let exact_ms = self.seconds * 1000.0;
        let whole_ms = (self.seconds * 1000.0).round();
        let ms = if (exact_ms - whole_ms).abs() <= 1e-6 + exact_ms.abs() * 1e-15 { whole_ms } else { exact_ms };
        Ok(DurationExpr { ms: ms as i64, formula: (!self.is_literal).then_some(self.printed) })
    }
}
