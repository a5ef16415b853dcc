//! Label matchers, with Prometheus's meaning: a series that lacks a label has the empty value for it.

use std::fmt;
use std::sync::Arc;

use super::pattern::Pattern;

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
    /// As PromQL spells it.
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
pub enum Shortlist<'a> {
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
    /// The error is a message that names the pattern and what is wrong with it.
    pub(crate) fn compile(name: &str, kind: MatchKind, text: &str) -> Result<Self, String> {
        let pattern = match kind {
            MatchKind::Equal | MatchKind::NotEqual => Pattern::Values(vec![text.into()]),
            MatchKind::Regex | MatchKind::NotRegex => Pattern::compile(text)?,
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

    /// How many complex regular expressions it counts as: 0 without the regex engine, and 16 if it compiles to over 1 MiB.
    pub(crate) fn weight(&self) -> usize {
        if let Pattern::Engine { weight, .. } = *self.pattern { weight } else { 0 }
    }

    fn is_negated(&self) -> bool {
        matches!(self.kind, MatchKind::NotEqual | MatchKind::NotRegex)
    }

    /// Takes UTF-8 as bytes, so that an index need not check its texts again.
    pub(crate) fn matches(&self, value: &[u8]) -> bool {
        self.pattern.matches(value) != self.is_negated()
    }

    pub(crate) fn shortlist(&self) -> Shortlist<'_> {
        if self.is_negated() { Shortlist::Prefix("") } else { self.pattern.shortlist() }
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
    fn each_kind_has_prometheus_meaning() {
        let exact = ["a.".to_owned()];
        for (kind, verdicts, shortlist) in [
            (MatchKind::Equal, [false, true, false, false], Shortlist::Values(&exact)),
            (MatchKind::NotEqual, [true, false, true, true], Shortlist::Prefix("")),
            (MatchKind::Regex, [false, true, true, false], Shortlist::Prefix("a")),
            (MatchKind::NotRegex, [true, false, false, true], Shortlist::Prefix("")),
        ] {
            let matcher = Matcher::compile("job", kind, "a.").unwrap();
            assert_eq!(["", "a.", "a\n", "aaa"].map(|value| matcher.matches(value.as_bytes())), verdicts);
            assert_eq!(matcher.shortlist(), shortlist);
        }
    }
}
