//! Relabelling rules, with the meaning that Prometheus 3 gives them.

use std::borrow::Cow;
use std::fmt;

use md5::{Digest, Md5};
use regex::Regex;

use crate::index::Mapping;
use crate::model::labels::{self, MAX_LABELS, MAX_SET_BYTES};
use crate::model::{MatchKind, Matcher, re2};

/// The most labels that the rules work on. That leaves them room to cut a series down to what a store takes.
const MAX_WORKING_LABELS: usize = 8 * MAX_LABELS;

/// The rules of one file, in order.
pub struct RelabelRules {
    pub(super) rules: Vec<Rule>,
    /// A hash of the file's text.
    pub(super) hash: u128,
}

impl fmt::Debug for RelabelRules {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} relabelling rules", self.rules.len())
    }
}

pub(super) struct Rule {
    pub source_labels: Vec<String>,
    pub separator: String,
    pub action: Action,
}

pub(super) enum Action {
    Replace {
        regex: RuleRegex,
        target: String,
        replacement: String,
    },
    /// `keep`, or else `drop`.
    Filter {
        regex: RuleRegex,
        keeps: bool,
    },
    /// `keepequal`, or else `dropequal`.
    FilterEqual {
        target: String,
        keeps: bool,
    },
    HashMod {
        target: String,
        modulus: u64,
    },
    LabelMap {
        regex: RuleRegex,
        replacement: String,
    },
    /// `labelkeep`, or else `labeldrop`.
    FilterLabels {
        regex: RuleRegex,
        keeps: bool,
    },
    Lowercase {
        target: String,
    },
    Uppercase {
        target: String,
    },
}

/// A rule's regular expression, in two forms: one that is quick to test, and one that has the groups.
pub(super) struct RuleRegex {
    matcher: Matcher,
    groups: Regex,
}

impl RuleRegex {
    pub fn compile(text: &str) -> Result<Self, String> {
        Ok(Self { matcher: Matcher::compile("", MatchKind::Regex, text)?, groups: re2::anchored(text)? })
    }

    fn matches(&self, text: &str) -> bool {
        self.matcher.matches(text.as_bytes())
    }

    /// Fills a template in with the groups of a text that matches.
    fn expand<'a>(&self, template: &'a str, text: &str) -> Cow<'a, str> {
        match template.contains('$').then(|| self.groups.captures(text)).flatten() {
            Some(groups) => join(re2::expand(template, &groups)).into(),
            None => template.into(),
        }
    }
}

/// Joins pieces, and stops at a length that no store takes, since each rule could double a value.
fn join<'a>(mut pieces: impl Iterator<Item = &'a str>) -> String {
    let mut text = String::new();
    while let Some(piece) = pieces.next().filter(|_| text.len() <= MAX_SET_BYTES) {
        text += piece;
    }
    text
}

/// A series' labels while the rules work on them: sorted by name, and without empty values.
struct WorkingLabels<'a>(Vec<(Cow<'a, str>, Cow<'a, str>)>);

impl<'a> WorkingLabels<'a> {
    /// `None` for labels that the store will refuse with a better message than a rule could give.
    fn parse(wire: &'a [u8]) -> Option<Self> {
        let text = |bytes| str::from_utf8(bytes).ok().map(Cow::Borrowed);
        let pairs =
            labels::checked_pairs(wire).filter(|pair| !matches!(pair, Ok((_, [])))).take(MAX_WORKING_LABELS + 1);
        let mut all = pairs
            .map(|pair| pair.ok().and_then(|(name, value)| text(name).zip(text(value))))
            .collect::<Option<Vec<_>>>()?;
        let is_whole = all.len() <= MAX_WORKING_LABELS;
        all.sort_unstable();
        (is_whole && all.is_sorted_by(|a, b| a.0 < b.0)).then_some(Self(all))
    }

    fn get(&self, name: &str) -> &str {
        self.0.iter().find(|(own, _)| own == name).map_or("", |(_, value)| value)
    }

    fn set(&mut self, name: Cow<'a, str>, value: Cow<'a, str>) {
        match (self.0.binary_search_by(|(own, _)| own.cmp(&name)), value.is_empty()) {
            (Ok(at), true) => drop(self.0.remove(at)),
            (Ok(at), false) => self.0[at].1 = value,
            (Err(at), false) if self.0.len() <= MAX_WORKING_LABELS => self.0.insert(at, (name, value)),
            (Err(_), _) => {}
        }
    }
}

impl RelabelRules {
    /// Applies the rules to labels in wire form. Appends the result to `out` if it differs.
    pub fn apply(&self, wire: &[u8], out: &mut Vec<u8>) -> Mapping {
        let Some(mut labels) = WorkingLabels::parse(wire) else { return Mapping::Same };
        if !self.rules.iter().all(|rule| rule.apply(&mut labels)) || labels.0.is_empty() {
            return Mapping::Dropped;
        }
        let start = out.len();
        labels.0.iter().for_each(|(name, value)| labels::put_label(out, name.as_bytes(), value.as_bytes()));
        if out[start..] != *wire {
            return Mapping::Changed;
        }
        out.truncate(start);
        Mapping::Same
    }
}

impl Rule {
    /// Returns whether the series is kept.
    fn apply<'a>(&'a self, labels: &mut WorkingLabels<'a>) -> bool {
        let source: Cow<'_, str> = match &self.source_labels[..] {
            [only] => labels.get(only).into(),
            names => join(names.iter().flat_map(|name| [&self.separator, labels.get(name)]).skip(1)).into(),
        };
        let (target, value): (Cow<'a, str>, Cow<'a, str>) = match &self.action {
            Action::Filter { regex, keeps } => return regex.matches(&source) == *keeps,
            Action::FilterEqual { target, keeps } => return (labels.get(target) == source) == *keeps,
            Action::FilterLabels { regex, keeps } => {
                labels.0.retain(|(name, _)| regex.matches(name) == *keeps);
                return true;
            }
            Action::LabelMap { regex, replacement } => {
                let matching = labels.0.iter().filter(|(name, _)| regex.matches(name));
                let copies =
                    Vec::from_iter(matching.map(|(name, value)| (regex.expand(replacement, name), value.clone())));
                copies.into_iter().for_each(|(name, value)| labels.set(name, value));
                return true;
            }
            Action::Replace { regex, .. } if !regex.matches(&source) => return true,
            Action::Replace { regex, target, replacement } => {
                (regex.expand(target, &source), regex.expand(replacement, &source))
            }
            Action::HashMod { target, modulus } => {
                let digest: [u8; 16] = Md5::digest(source.as_bytes()).into();
                (target.into(), (u128::from_be_bytes(digest) as u64 % modulus).to_string().into())
            }
            // Go maps each character to exactly one, where Rust may give several.
            Action::Lowercase { target } => {
                (target.into(), source.chars().flat_map(|c| c.to_lowercase().next()).collect())
            }
            Action::Uppercase { target } => {
                let upper =
                    |c: char| Some(c.to_uppercase()).filter(|all| all.len() == 1).and_then(|mut all| all.next());
                (target.into(), source.chars().map(|c| upper(c).unwrap_or(c)).collect())
            }
        };
        if !target.is_empty() {
            labels.set(target, value);
        }
        true
    }
}
