//! The tokens of one line: names, quoted texts, numbers and lists of labels. Blanks may stand between any two.

use std::borrow::Cow;

use crate::model::LabelError;
use crate::model::labels::{MAX_LABELS, NAME};

/// How many characters of a line a message quotes.
const QUOTED_CHARS: usize = 40;

/// What is wrong with a line.
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("expected {0}, but the line ends")]
    EndsEarly(&'static str),
    #[error("expected {0}, but found {1:?}")]
    Unexpected(&'static str, String),
    #[error(transparent)]
    Labels(LabelError),
    #[error("{0}")]
    Other(&'static str),
}

/// The part of a line that is still to be read.
#[derive(Clone, Copy)]
pub struct Cursor<'a>(pub &'a str);

impl<'a> Cursor<'a> {
    /// The fault of a line that does not go on with `what`.
    #[cold]
    pub fn expected(self, what: &'static str) -> Fault {
        match self.rest() {
            "" => Fault::EndsEarly(what),
            rest => Fault::Unexpected(what, rest.chars().take(QUOTED_CHARS).collect()),
        }
    }

    pub fn rest(self) -> &'a str {
        self.0.trim_ascii_start()
    }

    pub fn skip_blanks(&mut self) {
        self.0 = self.rest();
    }

    pub fn is_at_comment_or_end(&self) -> bool {
        matches!(self.rest().bytes().next(), None | Some(b'#'))
    }

    /// Takes this character if it comes next.
    pub fn eat(&mut self, wanted: char) -> bool {
        self.rest().strip_prefix(wanted).map(|rest| self.0 = rest).is_some()
    }

    /// `ends` must treat all bytes beyond ASCII alike, so that the token ends between characters.
    fn token(&mut self, ends: impl Fn(u8) -> bool) -> &'a str {
        let rest = self.rest();
        let token;
        (token, self.0) = rest.split_at(rest.bytes().position(ends).unwrap_or(rest.len()));
        token
    }

    /// The text up to the next blank.
    pub fn word(&mut self) -> &'a str {
        self.token(|byte| byte.is_ascii_whitespace())
    }

    pub fn number(&mut self, what: &'static str) -> Result<f64, Fault> {
        let start = *self;
        let word = self.word();
        let has_overflowed = |number: &f64| number.is_infinite() && word.contains(|c: char| c.is_ascii_digit());
        word.parse().ok().filter(|number| !has_overflowed(number)).ok_or_else(|| start.expected(what))
    }

    fn bare_name(&mut self, what: &'static str) -> Result<&'a str, Fault> {
        let start = *self;
        let name = self.token(|byte| !(byte.is_ascii_alphanumeric() || byte == b'_' || byte == b':'));
        if name.starts_with(|c: char| !c.is_ascii_digit()) { Ok(name) } else { Err(start.expected(what)) }
    }

    /// The name that starts a line. Only a blank or a brace ends it, or `a-1` would be `a` with the value -1.
    pub fn metric_name(&mut self) -> Result<&'a str, Fault> {
        const WHAT: &str = r#"a metric's name of letters, digits, _ and :, or any other as in {"a.b"}"#;
        let start = *self;
        let name = self.bare_name(WHAT)?;
        if self.0.is_empty() || self.0.starts_with([' ', '\t', '{']) { Ok(name) } else { Err(start.expected(WHAT)) }
    }

    /// A name, bare or quoted.
    pub fn name(&mut self, what: &'static str) -> Result<Cow<'a, str>, Fault> {
        if self.rest().starts_with('"') { self.quoted(what) } else { self.bare_name(what).map(Cow::from) }
    }

    fn quoted(&mut self, what: &'static str) -> Result<Cow<'a, str>, Fault> {
        if !self.eat('"') {
            return Err(self.expected(what));
        }
        let mut is_escaped = false;
        let end = self.0.bytes().position(|byte| {
            let closes = byte == b'"' && !is_escaped;
            is_escaped = byte == b'\\' && !is_escaped;
            closes
        });
        let (text, rest) = self.0.split_at(end.ok_or(Fault::EndsEarly("a closing quote"))?);
        self.0 = &rest[1..];
        Ok(unescaped(text))
    }

    /// Reads the labels after an opening brace, and the closing brace. A quoted text without a value is the metric's name.
    pub fn labels(&mut self, mut visit: impl FnMut(&str, &str)) -> Result<(), Fault> {
        // Labels with empty values do not count against a series' limit.
        for _ in 0..=2 * MAX_LABELS {
            if self.eat('}') {
                return Ok(());
            }
            let is_quoted = self.rest().starts_with('"');
            let name = self.name("a label's name or }")?;
            if self.eat('=') {
                visit(&name, &self.quoted("a label's value in double quotes")?);
            } else if is_quoted {
                visit(NAME, &name);
            } else {
                return Err(self.expected("= after a label's name"));
            }
            if !self.eat(',') && !self.rest().starts_with('}') {
                return Err(self.expected("a comma or }"));
            }
        }
        Err(Fault::Labels(LabelError::TooMany))
    }
}

/// Resolves `\\`, `\"` and `\n`. As in Prometheus, any other backslash stays.
pub fn unescaped(text: &str) -> Cow<'_, str> {
    if !text.contains('\\') {
        return text.into();
    }
    let mut plain = String::with_capacity(text.len());
    let mut chars = text.chars().peekable();
    while let Some(next) = chars.next() {
        let escaped = chars.next_if(|&after| next == '\\' && matches!(after, '\\' | '"' | 'n'));
        plain.push(escaped.map_or(next, |escaped| if escaped == 'n' { '\n' } else { escaped }));
    }
    plain.into()
}
