//! Label matchers, with Prometheus's meaning: a series that lacks a label has the empty value for it.

use std::fmt;
use std::sync::Arc;

use super::pattern::Pattern;
use super::{Meter, labels};
use crate::error::Error;

/// How a matcher compares a label's value with its own text.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MatchKind {
    // The order is part of the file format: a retention filter's key hashes these as numbers.
    /// `=`
    Equal,
    /// `!=`
    NotEqual,
    /// `=~`
    Regex,
    /// `!~`
    NotRegex,
}

impl MatchKind {
    /// The operator in PromQL's syntax.
    pub(crate) fn symbol(self) -> &'static str {
        match self {
            Self::Equal => "=",
            Self::NotEqual => "!=",
            Self::Regex => "=~",
            Self::NotRegex => "!~",
        }
    }
}

/// What an index can know of the values that a matcher accepts, without trying each.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ValueHint<'a> {
    /// Exactly these, sorted. The empty value may be among them.
    Values(&'a [String]),
    /// Only values that start like this, and perhaps not all of them. The prefix may be empty.
    Prefix(&'a str),
}

/// A condition on one label.
#[derive(Clone)]
pub struct Matcher {
    name: String,
    kind: MatchKind,
    text: String,
    pattern: Arc<Pattern>,
}

impl Matcher {
    /// A condition on the label `name`. A regular expression has RE2's syntax and must match the whole value.
    pub fn new(name: &str, kind: MatchKind, text: &str) -> Result<Self, Error> {
        Self::compile(name, kind, text).map_err(Error::invalid)
    }

    /// Compiles a matcher. The error is a message that names the pattern and what is wrong with it.
    pub(crate) fn compile(name: &str, kind: MatchKind, text: &str) -> Result<Self, String> {
        Self::compile_within(name, kind, text, &Meter::unlimited())
    }

    /// As `compile`, and fails if the meter stops.
    pub(crate) fn compile_within(name: &str, kind: MatchKind, text: &str, meter: &Meter<'_>) -> Result<Self, String> {
        let pattern = match kind {
            MatchKind::Equal | MatchKind::NotEqual => Pattern::Values(vec![text.into()]),
            MatchKind::Regex | MatchKind::NotRegex => Pattern::compile(text, meter)?,
        };
        Ok(Self { name: name.into(), kind, text: text.into(), pattern: Arc::new(pattern) })
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    pub(crate) fn kind(&self) -> MatchKind {
        self.kind
    }

    /// The value or pattern, as it was given.
    pub(crate) fn text(&self) -> &str {
        &self.text
    }

    /// How many complex regular expressions the matcher counts as: 0 without the regex engine, 16 if it compiles to
    /// over 1 MiB, and otherwise 1.
    pub(crate) fn weight(&self) -> usize {
        if let Pattern::Engine { automaton, .. } = &*self.pattern { automaton.weight() } else { 0 }
    }

    fn is_negated(&self) -> bool {
        matches!(self.kind, MatchKind::NotEqual | MatchKind::NotRegex)
    }

    /// Whether the matcher accepts a value. The value is UTF-8 passed as bytes, so that the index need not validate its
    /// strings again.
    pub(crate) fn matches(&self, value: &[u8]) -> bool {
        self.matches_within(value, &Meter::unlimited())
    }

    /// As `matches`, and false once the meter has stopped.
    pub(crate) fn matches_within(&self, value: &[u8], meter: &Meter<'_>) -> bool {
        self.pattern.matches(value, meter) != self.is_negated() && !meter.has_stopped()
    }

    /// Whether labels in wire form meet all matchers of a selector.
    pub(crate) fn all_match(matchers: &[Self], wire: &[u8]) -> bool {
        matchers.iter().all(|matcher| matcher.matches(labels::value_of(wire, matcher.name())))
    }

    /// The same condition on another label.
    pub(crate) fn renamed(&self, name: &str) -> Self {
        Self { name: name.into(), ..self.clone() }
    }

    /// The PromQL of a selector.
    pub(crate) fn print_all(matchers: &[Self]) -> String {
        // PromQL takes all of JSON's escapes but that of a slash, which is not written.
        let quoted = |text: &str| serde_json::Value::from(text).to_string();
        let print = |own: &Self| format!("{}{}{}", quoted(own.name()), own.kind.symbol(), quoted(own.text()));
        format!("{{{}}}", Vec::from_iter(matchers.iter().map(print)).join(","))
    }

    pub(crate) fn value_hint(&self) -> ValueHint<'_> {
        if self.is_negated() { ValueHint::Prefix("") } else { self.pattern.value_hint() }
    }
}

impl fmt::Debug for Matcher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let operator = self.kind.symbol();
        write!(f, "{}{operator}{:?}", self.name.escape_debug(), self.text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_match_kind_matches_as_in_prometheus() {
        let exact = ["a.".to_owned()];
        for (kind, verdicts, value_hint) in [
            (MatchKind::Equal, [false, true, false, false], ValueHint::Values(&exact)),
            (MatchKind::NotEqual, [true, false, true, true], ValueHint::Prefix("")),
            (MatchKind::Regex, [false, true, true, false], ValueHint::Prefix("a")),
            (MatchKind::NotRegex, [true, false, false, true], ValueHint::Prefix("")),
        ] {
            let matcher = Matcher::compile("job", kind, "a.").unwrap();
            assert_eq!(["", "a.", "a\n", "aaa"].map(|value| matcher.matches(value.as_bytes())), verdicts);
            assert_eq!(matcher.value_hint(), value_hint);
        }
    }
}
