//! PromQL's syntax: parses a query into a type-checked tree, and prints the tree again.
//!
//! Invariant: no tree is higher than [`MAX_HEIGHT`], so whatever walks one may recurse.

mod ast;
mod durations;
mod functions;
mod lexer;
mod parser;
mod printer;
mod selectors;
#[cfg(test)]
mod tests;
mod tree_json;
mod types;

pub use ast::*;
pub use durations::{DurationExpr, QuerySpan};
pub use functions::*;
use lexer::Token;
use parser::Parser;
pub use selectors::MAX_COMPILED_PATTERNS;

use crate::model::{Matcher, Meter};

/// The longest query. It has room for two dashboard variables of the largest size that a pattern may have.
pub const MAX_QUERY_BYTES: usize = 1 << 20;
/// The greatest height of a tree. Each operator of a flat chain adds a level, and generated queries join some hundred
/// terms with `or`.
pub const MAX_HEIGHT: usize = 1000;
/// The deepest nesting of brackets. The parser recurses on them, on its caller's stack.
pub const MAX_NESTING: usize = 128;
/// The furthest that a time may be from 1970: 73 million years. Within it, all the offsets and ranges of a query can be
/// applied without overflow.
pub const MAX_TIME_MS: i64 = 1 << 61;

/// What is wrong with a query's text, and where.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{position}: parse error: {message}")]
pub struct ParseError {
    position: Position,
    message: String,
}

/// A line and a column, both counted from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position {
    line: usize,
    column: usize,
}

impl Position {
    /// The position of the byte at `offset`. Columns count bytes, as Prometheus's do.
    pub fn of(text: &str, offset: usize) -> Self {
        let before = &text.as_bytes()[..offset.min(text.len())];
        let line_start = before.iter().rposition(|&byte| byte == b'\n').map_or(0, |at| at + 1);
        Self { line: 1 + before.iter().filter(|&&byte| byte == b'\n').count(), column: 1 + before.len() - line_start }
    }
}

impl std::fmt::Display for Position {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}:{}", self.line, self.column)
    }
}

/// A parse error at a byte offset, which becomes a [`ParseError`] once its line and column are computed.
struct OffsetError {
    offset: usize,
    message: String,
}

impl OffsetError {
    fn located(self, text: &str) -> ParseError {
        ParseError { position: Position::of(text, self.offset), message: self.message }
    }
}

type ParseResult<T> = Result<T, OffsetError>;

fn error_at<T>(offset: usize, message: impl Into<String>) -> ParseResult<T> {
    Err(OffsetError { offset, message: message.into() })
}

/// As [`parse_within`], without a limit.
#[cfg(any(test, feature = "internals"))]
pub fn parse(text: &str) -> Result<Expr, ParseError> {
    parse_within(text, &Meter::unlimited())
}

/// Parses a whole query. Fails if the meter stops while patterns are compiled.
pub fn parse_within(text: &str, meter: &Meter<'_>) -> Result<Expr, ParseError> {
    parse_all(text, meter, |parser| match parser.token {
        Token::End => error_at(0, "no expression found in input"),
        _ => parser.expression().and_then(|expr| types::check_if_selector(&expr).map(|()| expr)),
    })
}

/// Checks the durations that depend on `step()` or `range()`, in the tree that was parsed from `text`.
pub fn check_durations(text: &str, expr: &Expr, span: QuerySpan) -> Result<(), ParseError> {
    let mut open = vec![expr];
    while let Some(expr) = open.pop() {
        for duration in expr.kind.durations().into_iter().flatten() {
            duration.checked_ms(span).map_err(|error| error.located(text))?;
        }
        open.extend(expr.kind.children().into_iter().rev());
    }
    Ok(())
}

/// Parses a series selector such as `up{job="node"}`, without range or offset. At least one of its matchers rejects the
/// empty value, so it never selects everything by accident.
pub fn parse_selector(text: &str) -> Result<Vec<Matcher>, ParseError> {
    parse_selector_within(text, &Meter::unlimited())
}

/// As [`parse_selector`], and fails if the meter stops while patterns are compiled.
pub fn parse_selector_within(text: &str, meter: &Meter<'_>) -> Result<Vec<Matcher>, ParseError> {
    parse_all(text, meter, |parser| {
        let selector = parser.selector()?;
        types::check_selector(&selector, 0)?;
        Ok(selector.matchers)
    })
}

/// As [`parse_selector_within`], for a selector that only narrows others down, and so may accept the empty value.
pub fn parse_filter_within(text: &str, meter: &Meter<'_>) -> Result<Vec<Matcher>, ParseError> {
    parse_all(text, meter, |parser| Ok(parser.selector()?.matchers))
}

/// Parses selectors that are separated by commas.
pub fn parse_selectors(text: &str) -> Result<Vec<Vec<Matcher>>, ParseError> {
    parse_all(text, &Meter::unlimited(), |parser| {
        let mut all = Vec::new();
        while all.is_empty() || parser.eat(",")? {
            let offset = parser.offset();
            let selector = parser.selector()?;
            types::check_selector(&selector, offset)?;
            all.push(selector.matchers);
        }
        Ok(all)
    })
}

fn parse_all<T>(
    text: &str,
    meter: &Meter<'_>,
    read: impl FnOnce(&mut Parser<'_>) -> ParseResult<T>,
) -> Result<T, ParseError> {
    let whole = || {
        if text.len() > MAX_QUERY_BYTES {
            return error_at(0, format!("the query is over {MAX_QUERY_BYTES} bytes long"));
        }
        let mut parser = Parser::new(text, meter)?;
        let result = read(&mut parser)?;
        if parser.token == Token::End { Ok(result) } else { parser.unexpected("") }
    };
    whole().map_err(|error| error.located(text))
}
