//! Netdata's simple patterns: a list of alternatives in which `*` is any text and a leading `!` rejects.

use super::{Error, Result};
use crate::model::{MatchKind, Matcher, Meter, labels};

/// The most runs in a pattern, which bounds the time and memory to compile it. A run that compiles to over 1 MiB counts
/// as 16.
const MAX_RUNS: usize = 256;

/// A compiled pattern. The first alternative that matches the whole text decides. If none does, the text is rejected.
#[derive(Debug)]
pub struct SimplePattern(Vec<AlternativeRun>);

/// Neighbouring alternatives that all accept or all reject. They are compiled together, so their number hardly matters.
#[derive(Debug)]
struct AlternativeRun {
    accepts: bool,
    matcher: Matcher,
}

impl SimplePattern {
    /// Compiles the alternatives of all lists into one pattern. `None` if there are none.
    pub fn parse<'a>(lists: impl IntoIterator<Item = &'a str>) -> Result<Option<Self>> {
        let mut runs = Vec::new();
        let mut weight = 0;
        let mut alternatives = lists.into_iter().flat_map(alternatives).peekable();
        while let Some((accepts, mut regex)) = alternatives.next() {
            while let Some((_, next)) = alternatives.next_if(|(next_accepts, _)| *next_accepts == accepts) {
                regex.extend(["|", &next]);
            }
            let matcher = Matcher::new(labels::NAME, MatchKind::Regex, &regex)?;
            weight += matcher.weight().max(1);
            if weight > MAX_RUNS {
                let excess = format!("over {MAX_RUNS} runs of accepting or rejecting alternatives");
                return Err(Error::Invalid(format!("a pattern has {excess}, a huge run counting as 16")));
            }
            runs.push(AlternativeRun { accepts, matcher });
        }
        Ok((!runs.is_empty()).then_some(Self(runs)))
    }

    /// Whether the pattern accepts `text`. The result is meaningless if the meter stops.
    pub fn accepts(&self, text: &str, meter: &Meter<'_>) -> bool {
        self.0.iter().find(|run| run.matcher.matches_within(text.as_bytes(), meter)).is_some_and(|run| run.accepts)
    }

    /// A matcher for the index that finds at least the series whose metric's name is accepted.
    pub fn name_matcher(&self) -> Result<Matcher> {
        match &Vec::from_iter(self.0.iter().filter(|run| run.accepts).map(|run| &run.matcher))[..] {
            [] => Err(Error::Invalid("the pattern only rejects; end it with ,* to accept the rest".into())),
            [only] => Ok(Matcher::clone(only)),
            several => {
                let regex = Vec::from_iter(several.iter().map(|matcher| matcher.text())).join("|");
                Ok(Matcher::new(labels::NAME, MatchKind::Regex, &regex)?)
            }
        }
    }
}

/// The alternatives of a list that are not empty: whether each accepts, and its text as a regular expression.
fn alternatives(list: &str) -> impl Iterator<Item = (bool, String)> {
    let mut chars = list.chars().peekable();
    let all = std::iter::from_fn(move || {
        chars.peek()?;
        let accepts = chars.next_if_eq(&'!').is_none();
        let mut regex = String::new();
        while let Some(c) = chars.next().filter(|c| !matches!(c, ',' | '|' | '\t' | '\r' | '\n')) {
            if c == '*' {
                regex.push_str(".*");
            } else {
                let literal = if c == '\\' { chars.next().unwrap_or(c) } else { c };
                regex_syntax::escape_into(literal.encode_utf8(&mut [0; 4]), &mut regex);
            }
        }
        Some((accepts, regex))
    });
    all.filter(|(_, regex)| !regex.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_matching_alternative_of_a_pattern_decides() {
        for (pattern, accepted, rejected) in [
            ("a", "a", "ab"),
            ("!*=b,*", "k=a", "k=b"),
            ("a*|!ab", "ab", "b"),
            ("!a", "", "b"),
            ("a*b*a", "aba", "ab"),
            ("a*a", "aa", "a"),
            ("a=1 b=2", "a=1 b=2", "a=1"),
            (r"a\,b,\*", "a,b", "a"),
            ("a.(b)+#&~-[$", "a.(b)+#&~-[$", "ax(b)+#&~-[$"),
            ("b,c,!a*,!d,a*", "c", "ab"),
        ] {
            let pattern = SimplePattern::parse([pattern]).unwrap().unwrap();
            let accepts = |text| pattern.accepts(text, &Meter::unlimited());
            assert!((accepted.is_empty() || accepts(accepted)) && !accepts(rejected), "{pattern:?}");
        }
        assert!(SimplePattern::parse([",|", "!"]).unwrap().is_none());
    }

    #[test]
    fn only_the_changes_between_accepting_and_rejecting_are_limited() {
        assert!(SimplePattern::parse([&*"*a*,".repeat(10 * MAX_RUNS)]).is_ok());
        let most = "a,!b,".repeat(MAX_RUNS / 2);
        assert!(SimplePattern::parse([&*most]).is_ok());
        assert!(SimplePattern::parse([&*most, "c"]).unwrap_err().to_string().contains("over 256 runs"));
    }
}
