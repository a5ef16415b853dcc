//! A matcher's pattern, in the cheapest form that means the same.
//!
//! Most patterns in dashboards are lists of values, or literals around `.*`. Those are expanded from the syntax tree
//! and never reach the regex engine, which would cost more to build than a whole lookup.

use super::re2::{self, Automaton, Node};
use super::{Meter, ValueHint};

/// Bounds the pieces that multiplying out `(a|b)(c|d)...` may add, for each byte of the pattern. So the time and the
/// memory that a request's patterns take are in proportion to its size. Plain lists add nothing.
const MAX_ADDED_PIECES_PER_BYTE: usize = 16;
/// Globs are tried one by one, so the engine wins with more.
const MAX_GLOBS: usize = 8;
/// What a [`Meter`] is charged for parsing a byte of a pattern.
const COMPILE_STEPS_PER_BYTE: usize = 64;
/// What a [`Meter`] is charged for a match, besides the bytes compared.
const STEPS_PER_MATCH: usize = 16;

/// A compiled pattern.
pub enum Pattern {
    /// Exactly these values, sorted and distinct.
    Values(Vec<String>),
    Globs {
        globs: Vec<Glob>,
        prefix: String,
    },
    /// Values or globs in lower-case ASCII, for a value whose case has been folded.
    Caseless(Box<Pattern>),
    Engine {
        automaton: Box<Automaton>,
        prefix: String,
    },
}

#[derive(Clone, Copy, PartialEq)]
enum Case {
    Sensitive,
    Ignored,
}

impl Pattern {
    pub fn compile(text: &str, meter: &Meter<'_>) -> Result<Self, String> {
        if !meter.spend(text.len() * COMPILE_STEPS_PER_BYTE) {
            return Err(re2::INTERRUPTED.into());
        }
        let tree = re2::parse(text)?;
        let expanded = |case| Self::expanded(&tree, case, MAX_ADDED_PIECES_PER_BYTE * text.len());
        if let Some(pattern) = expanded(Case::Sensitive) {
            return Ok(pattern);
        }
        if let Some(pattern) = expanded(Case::Ignored) {
            return Ok(Self::Caseless(Box::new(pattern)));
        }
        let mut prefix = String::new();
        push_prefix(&tree, &mut prefix);
        Ok(Self::Engine { automaton: Box::new(Automaton::new(text, &tree, meter)?), prefix })
    }

    /// The tree as values or as a few globs, if it can be written so.
    fn expanded(tree: &Node, case: Case, mut budget: usize) -> Option<Self> {
        let alternatives = expand(tree, case, &mut budget)?;
        let globs = alternatives.iter().map(|pieces| Glob::new(pieces)).collect::<Option<Vec<_>>>()?;
        if globs.iter().all(|glob| glob.rest.is_empty()) {
            let mut values = Vec::from_iter(globs.into_iter().map(|glob| glob.start));
            values.sort_unstable();
            values.dedup();
            return Some(Self::Values(values));
        }
        let prefix = globs.iter().map(|glob| &*glob.start).reduce(common_prefix).unwrap_or_default().into();
        (globs.len() <= MAX_GLOBS).then_some(Self::Globs { globs, prefix })
    }

    /// Whether the pattern matches the whole value. The result is meaningless if the meter stops.
    pub fn matches(&self, value: &[u8], meter: &Meter<'_>) -> bool {
        let text = || str::from_utf8(value);
        meter.spend(STEPS_PER_MATCH + value.len())
            && match self {
                Self::Values(values) => values.binary_search_by(|own| own.as_bytes().cmp(value)).is_ok(),
                Self::Globs { globs, .. } => {
                    text().is_ok_and(|text| globs.iter().any(|glob| meter.spend(glob.rest.len()) && glob.matches(text)))
                }
                Self::Caseless(inner) => text().is_ok_and(|text| inner.matches(fold_case(text).as_bytes(), meter)),
                Self::Engine { automaton, .. } => text().is_ok_and(|text| automaton.matches(text, meter)),
            }
    }

    pub fn value_hint(&self) -> ValueHint<'_> {
        match self {
            Self::Values(values) => ValueHint::Values(values),
            Self::Globs { prefix, .. } | Self::Engine { prefix, .. } => ValueHint::Prefix(prefix),
            Self::Caseless(_) => ValueHint::Prefix(""),
        }
    }
}

/// Replaces each character that is a case of an ASCII letter with that letter in lower case. The Kelvin sign and the
/// long s are the only such characters outside ASCII.
fn fold_case(text: &str) -> String {
    let lower = text.to_ascii_lowercase();
    if lower.is_ascii() { lower } else { lower.replace('\u{212a}', "k").replace('\u{17f}', "s") }
}

fn common_prefix<'a>(a: &'a str, b: &'a str) -> &'a str {
    &a[..a.chars().zip(b.chars()).take_while(|(x, y)| x == y).map(|(x, _)| x.len_utf8()).sum()]
}

/// Appends the text that every match of the node starts with, and returns whether that text is the whole match.
fn push_prefix(node: &Node, prefix: &mut String) -> bool {
    match node {
        Node::Char(c) => {
            prefix.push(*c);
            true
        }
        Node::Start | Node::End => true,
        Node::Capture { inner, .. } => push_prefix(inner, prefix),
        Node::Sequence(nodes) => nodes.iter().all(|node| push_prefix(node, prefix)),
        _ => false,
    }
}

/// One element of an expanded alternative.
#[derive(Clone, Copy, PartialEq)]
enum GlobPiece {
    Char(char),
    Wildcard(Wildcard),
    Start,
    End,
}

#[derive(Clone, Copy, PartialEq)]
enum Wildcard {
    /// `.*`
    Any,
    /// `.+`
    NotEmpty,
}

/// The node as alternatives that have no choices of their own, if it can be written so within the budget.
fn expand(node: &Node, case: Case, budget: &mut usize) -> Option<Vec<Vec<GlobPiece>>> {
    let one = |piece| Some(vec![vec![piece]]);
    match node {
        Node::Char(c) if case == Case::Sensitive || (c.is_ascii() && !c.is_ascii_alphabetic()) => {
            one(GlobPiece::Char(*c))
        }
        Node::Caseless(letter) if case == Case::Ignored => one(GlobPiece::Char(*letter)),
        Node::Start => one(GlobPiece::Start),
        Node::End => one(GlobPiece::End),
        Node::Capture { inner, .. } => expand(inner, case, budget),
        Node::Repeat { inner, min, max, .. } => match (&**inner, min, max) {
            (Node::AnyChar, 0, None) => one(GlobPiece::Wildcard(Wildcard::Any)),
            (Node::AnyChar, 1, None) => one(GlobPiece::Wildcard(Wildcard::NotEmpty)),
            (_, 0, Some(1)) => Some(expand(inner, case, budget)?.into_iter().chain([Vec::new()]).collect()),
            _ => None,
        },
        Node::Choice(nodes) => nodes.iter().try_fold(Vec::new(), |mut all, node| {
            all.extend(expand(node, case, budget)?);
            Some(all)
        }),
        Node::Sequence(nodes) => {
            nodes.iter().try_fold(vec![Vec::new()], |heads, node| multiply(heads, &expand(node, case, budget)?, budget))
        }
        Node::Char(_) | Node::Caseless(_) | Node::AnyChar | Node::Other(_) => None,
    }
}

/// Each head followed by each tail. Every copy beyond the first of either is charged to the budget, even an empty one.
fn multiply(
    mut heads: Vec<Vec<GlobPiece>>,
    tails: &[Vec<GlobPiece>],
    budget: &mut usize,
) -> Option<Vec<Vec<GlobPiece>>> {
    let size = |all: &[Vec<GlobPiece>]| all.iter().map(Vec::len).sum::<usize>();
    let more_heads = heads.len() - 1;
    let more_tails = tails.len() - 1;
    *budget = budget.checked_sub(size(&heads) * more_tails + size(tails) * more_heads + more_heads * tails.len())?;
    if let [tail] = tails {
        heads.iter_mut().for_each(|head| head.extend_from_slice(tail));
        return Some(heads);
    }
    Some(heads.iter().flat_map(|head| tails.iter().map(move |tail| [&head[..], tail].concat())).collect())
}

/// Literals with wildcards between them.
pub struct Glob {
    start: String,
    rest: Vec<(Wildcard, String)>,
}

impl Glob {
    /// `None` if an anchor stands anywhere but at its own end, where it changes nothing.
    fn new(pieces: &[GlobPiece]) -> Option<Self> {
        let pieces = pieces.strip_prefix(&[GlobPiece::Start]).unwrap_or(pieces);
        let mut glob = Self { start: String::new(), rest: Vec::new() };
        for piece in pieces.strip_suffix(&[GlobPiece::End]).unwrap_or(pieces) {
            match *piece {
                GlobPiece::Char(c) => glob.rest.last_mut().map_or(&mut glob.start, |(_, literal)| literal).push(c),
                GlobPiece::Wildcard(wildcard) => glob.rest.push((wildcard, String::new())),
                GlobPiece::Start | GlobPiece::End => return None,
            }
        }
        Some(glob)
    }

    /// The earliest match of each inner literal leaves the most room for the others, so nothing is tried twice.
    fn matches(&self, value: &str) -> bool {
        fn skip(wildcard: Wildcard, text: &str) -> Option<&str> {
            if wildcard == Wildcard::Any { Some(text) } else { text.strip_prefix(|_| true) }
        }
        let Some(text) = value.strip_prefix(&self.start) else { return false };
        let Some(((last_wildcard, end), inner)) = self.rest.split_last() else { return text.is_empty() };
        let text = inner
            .iter()
            .try_fold(text, |text, (wildcard, literal)| Some(skip(*wildcard, text)?.split_once(literal)?.1));
        text.and_then(|text| skip(*last_wildcard, text)).is_some_and(|text| text.ends_with(end))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn compile(text: &str) -> Result<Pattern, String> {
        Pattern::compile(text, &Meter::unlimited())
    }

    #[test]
    fn common_patterns_skip_the_regex_engine() {
        let pods = Vec::from_iter((0..20_000).map(|pod| format!("pod-{pod:05}")));
        let list = format!("({})", pods.join("|"));
        for (text, values) in [
            ("", vec![""]),
            (r"(b\.c|a|a)", vec!["a", "b.c"]),
            ("^(?:GET|PUT)s?$", vec!["GET", "GETs", "PUT", "PUTs"]),
            (&list, pods.iter().map(String::as_str).collect()),
        ] {
            assert!(matches!(compile(text).unwrap(), Pattern::Values(own) if own == values));
        }
        for (text, expected) in
            [(".*", ""), (".+", ""), ("api-.*", "api-"), (".*x", ""), (".*x.+", ""), ("éa.*|éb", "é")]
        {
            assert!(matches!(compile(text).unwrap(), Pattern::Globs { prefix, .. } if prefix == expected));
        }
        assert!(matches!(compile(&format!("^{list}:9100$")).unwrap(), Pattern::Values(own) if own.len() == pods.len()));
        for text in [&format!("(?i){list}"), "(?i).*error.*"] {
            assert!(matches!(compile(text).unwrap(), Pattern::Caseless(_)));
        }
    }

    #[test]
    fn a_pattern_that_multiplies_goes_to_the_engine() {
        let many_empty_tails = format!("({}){}", "a|".repeat(500), "()".repeat(500));
        for text in ["(a|b)".repeat(10), "(a|b)".repeat(60), "(|)".repeat(60), many_empty_tails] {
            assert!(matches!(compile(&text).unwrap(), Pattern::Engine { .. }));
        }
    }

    #[test]
    fn every_pattern_form_agrees_with_the_regex_engine() {
        let tokens = Vec::from_iter(
            r"a a b é ab .* .* .+ . | | ( ) (a|b) ? * ^ $ \. (?i) (?-s) (?m) [ab] \n k s \b \B .{2,} (a.*|b$)"
                .split(' '),
        );
        let mut rng = fastrand::Rng::with_seed(1);
        let mut shortcuts = 0;
        for _ in 0..6000 {
            let text = String::from_iter((0..rng.u8(..7)).map(|_| *rng.choice(&tokens).unwrap()));
            let text = if rng.u8(..8) == 0 { format!("(?i){text}") } else { text };
            let Ok(pattern) = compile(&text) else { continue };
            let regex = re2::anchored(&text).unwrap();
            shortcuts += usize::from(!matches!(pattern, Pattern::Engine { .. }));
            for _ in 0..60 {
                let value = String::from_iter(
                    (0..rng.u8(..5))
                        .map(|_| rng.choice(['a', 'a', 'b', 'é', 'A', '.', '\n', '\u{212a}', 'ſ']).unwrap()),
                );
                let expected = regex.is_match(&value);
                assert_eq!(pattern.matches(value.as_bytes(), &Meter::unlimited()), expected, "{text:?} on {value:?}");
                match pattern.value_hint() {
                    ValueHint::Values(values) => assert_eq!(values.contains(&value), expected),
                    ValueHint::Prefix(prefix) => assert!(!expected || value.starts_with(prefix), "{text:?}"),
                }
            }
        }
        assert!(shortcuts > 1500, "{shortcuts}");
    }

    #[test]
    fn many_alternatives_agree_with_the_engine() {
        let tokens = Vec::from_iter(r"a a b c é .* .* .+ . a? [bc] \b $ ^ (?i:a) (b|c.*) (a|ab|)+".split(' '));
        let mut rng = fastrand::Rng::with_seed(1);
        let mut outcomes = [0; 2];
        for _ in 0..300 {
            let (start, end) = rng.choice([("", ""), (".*", ".*"), ("a", ".+"), (".+", "")]).unwrap();
            let alternatives = Vec::from_iter((0..rng.u8(2..20)).map(|_| {
                let middle = String::from_iter((0..rng.u8(2..6)).map(|_| *rng.choice(&tokens).unwrap()));
                format!("{start}{middle}{end}")
            }));
            let (before, after) = rng.choice([("", ""), ("^(", ")$"), ("b(", ")c"), ("(", "){2}")]).unwrap();
            let text = format!("{before}{}{after}", alternatives.join("|"));
            let pattern = compile(&text).unwrap();
            let regex = re2::anchored(&text).unwrap();
            for _ in 0..100 {
                let value = String::from_iter((0..rng.u8(..7)).map(|_| rng.choice(['a', 'b', 'c', 'é', 'A']).unwrap()));
                let is_match = pattern.matches(value.as_bytes(), &Meter::unlimited());
                assert_eq!(is_match, regex.is_match(&value), "{text:?} on {value:?}");
                outcomes[usize::from(is_match)] += 1;
            }
        }
        assert!(outcomes.iter().all(|&count| count > 3000), "{outcomes:?}");
    }
}
