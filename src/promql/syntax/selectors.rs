//! The grammar of selectors, and of what may follow one: ranges, subqueries, `offset`, `@`, `anchored` and
//! `smoothed`.

use super::lexer::Token;
use super::parser::{Parser, node};
use super::{At, Expr, ExprKind, Extension, MAX_TIME_MS, ParseResult, Selector, Shift, Subquery, error_at};
use crate::model::labels::NAME;
use crate::model::{MatchKind, Matcher};

/// The most regular expressions that a query may compile, as each may take megabytes. Lists of values and patterns of
/// literals and `.*` are not compiled, and do not count.
pub const MAX_COMPILED_PATTERNS: usize = 64;
/// The most matchers in a selector, the same as for a remote read.
const MAX_MATCHERS: usize = 512;

impl Parser<'_> {
    pub fn selector(&mut self) -> ParseResult<Selector> {
        match self.token {
            Token::Word(name) => self.advance().and_then(|_| self.selector_named(Some(name))),
            Token::Symbol("{") => self.selector_named(None),
            _ => self.unexpected("in a series selector"),
        }
    }

    /// Parses the rest of a selector after the metric's name: the braces, if there are any.
    pub fn selector_named(&mut self, name: Option<&str>) -> ParseResult<Selector> {
        let mut matchers = Vec::new();
        if let Some(name) = name {
            matchers.push(self.compile(NAME, MatchKind::Equal, name, self.offset())?);
        }
        if self.eat("{")? {
            matchers.extend(self.list("}", "label matching", Self::matcher)?);
        }
        if matchers.len() > MAX_MATCHERS {
            return error_at(self.offset(), format!("a selector has over {MAX_MATCHERS} matchers"));
        }
        Ok(Selector { is_named: name.is_some(), matchers, ..Selector::default() })
    }

    fn matcher(&mut self) -> ParseResult<Matcher> {
        let offset = self.offset();
        let (name, is_quoted) = match &self.token {
            Token::Word(word) if !word.contains(':') => ((*word).to_owned(), false),
            Token::Text(text) => (text.clone(), true),
            _ => return self.unexpected("in label matching, expected a label or \"}\""),
        };
        self.advance()?;
        let kind = match self.token {
            Token::Symbol("=") => MatchKind::Equal,
            Token::Symbol("!=") => MatchKind::NotEqual,
            Token::Symbol("=~") => MatchKind::Regex,
            Token::Symbol("!~") => MatchKind::NotRegex,
            Token::Symbol("," | "}") if is_quoted => return self.compile(NAME, MatchKind::Equal, &name, offset),
            _ => return self.unexpected("in label matching, expected label matching operator"),
        };
        self.advance()?;
        let Token::Text(text) = &mut self.token else { return self.unexpected("in label matching, expected string") };
        let text = std::mem::take(text);
        self.advance()?;
        self.compile(&name, kind, &text, offset)
    }

    fn compile(&mut self, name: &str, kind: MatchKind, text: &str, offset: usize) -> ParseResult<Matcher> {
        let matcher =
            Matcher::compile_within(name, kind, text, self.meter).or_else(|message| error_at(offset, message))?;
        self.compiled_patterns += matcher.weight();
        if self.compiled_patterns > MAX_COMPILED_PATTERNS {
            return error_at(
                offset,
                format!(
                    "the query has over {MAX_COMPILED_PATTERNS} complex regular expressions, a huge one counting as 16"
                ),
            );
        }
        Ok(matcher)
    }

    pub fn suffixes(&mut self, mut expr: Expr) -> ParseResult<Expr> {
        loop {
            let offset = self.offset();
            if self.eat("[")? {
                expr = self.range_of(expr, offset)?;
            } else if self.eat("offset")? {
                if shift_of(&mut expr, "offset", offset)?.offset.replace(self.offset_duration()?).is_some() {
                    return error_at(offset, "offset may not be set multiple times");
                }
            } else if self.eat("@")? {
                if shift_of(&mut expr, "@", offset)?.at.replace(self.at()?).is_some() {
                    return error_at(offset, "@ <timestamp> may not be set multiple times");
                }
            } else if self.eat("anchored")? {
                extend(&mut expr, Extension::Anchored, offset)?;
            } else if self.eat("smoothed")? {
                extend(&mut expr, Extension::Smoothed, offset)?;
            } else {
                return Ok(expr);
            }
        }
    }

    fn range_of(&mut self, inner: Expr, bracket: usize) -> ParseResult<Expr> {
        let offset = inner.offset;
        let range = self.positive_duration()?;
        if self.eat(":")? {
            let step = if self.peek_is("]") { None } else { Some(self.positive_duration()?) };
            self.expect("]", "subquery selector")?;
            return node(offset, ExprKind::Subquery(Subquery { inner, range, step, shift: Shift::default() }));
        }
        self.expect("]", "range selector")?;
        match *inner.kind {
            ExprKind::Selector(Selector { shift: Shift { offset: Some(_), .. }, .. }) => {
                error_at(bracket, "no offset modifiers allowed before range")
            }
            ExprKind::Selector(Selector { shift: Shift { at: Some(_), .. }, .. }) => {
                error_at(bracket, "no @ modifiers allowed before range")
            }
            ExprKind::Selector(selector) => node(offset, ExprKind::Range { selector, range }),
            _ => error_at(bracket, "ranges only allowed for vector selectors"),
        }
    }

    fn at(&mut self) -> ParseResult<At> {
        for (word, at) in [("start", At::Start), ("end", At::End)] {
            if self.eat(word)? {
                self.expect("(", "@")?;
                return self.expect(")", "@").map(|()| at);
            }
        }
        let offset = self.offset();
        let sign = if self.peek_is("-") { -1.0 } else { 1.0 };
        if !self.eat("-")? {
            self.eat("+")?;
        }
        let ms = match self.token {
            Token::Number(seconds) => (sign * seconds * 1000.0).round(),
            Token::Duration { ms } => sign * ms as f64,
            _ => return self.unexpected("in @, expected timestamp"),
        };
        if ms.abs() > MAX_TIME_MS as f64 {
            return error_at(offset, format!("timestamp out of bounds for @ modifier: {:e}", ms / 1000.0));
        }
        self.advance().map(|_| At::Time { ms: ms as i64 })
    }
}

fn extend(expr: &mut Expr, extension: Extension, offset: usize) -> ParseResult<()> {
    let name = extension.name();
    match &mut *expr.kind {
        ExprKind::Selector(selector) | ExprKind::Range { selector, .. } => {
            match selector.extension.replace(extension) {
                Some(other) if other != extension => {
                    error_at(offset, "anchored and smoothed modifiers cannot be used together")
                }
                _ => Ok(()),
            }
        }
        ExprKind::Subquery(_) => error_at(offset, format!("{name} modifier is not supported for subqueries")),
        _ => error_at(offset, format!("{name} modifier must be preceded by a selector")),
    }
}

fn shift_of<'a>(expr: &'a mut Expr, modifier: &str, offset: usize) -> ParseResult<&'a mut Shift> {
    match &mut *expr.kind {
        ExprKind::Selector(selector) | ExprKind::Range { selector, .. } => Ok(&mut selector.shift),
        ExprKind::Subquery(subquery) => Ok(&mut subquery.shift),
        _ => error_at(
            offset,
            format!(
                "{modifier} modifier must be preceded by an instant vector selector or range vector selector or a subquery"
            ),
        ),
    }
}
