//! Translates a parsed pattern for the NFA compiler, into a form that stays fast with thousands of alternatives.
//!
//! In `.*a.*|.*b.*|…` every alternative is alive at every byte, so a match takes the length of the text times the
//! number of alternatives. Two rewrites remove that cost, and neither changes which texts match:
//!
//! - Alternatives share their common beginnings, as in a trie: `.*(?:a.*|b.*|…)`.
//! - A final `.*` is dropped together with the anchor at the end, so the search stops at the first hit: `.*(?:a|b|…)`.
//!
//! Groups and the order of alternatives are lost, so the result is of no use for captures.

use std::collections::HashMap;

use regex_syntax::hir::{Dot, Hir, Look, Repetition};

use super::{Node, caseless};
use crate::model::Meter;

/// Each fork of the trie adds a level of recursion, here and in the NFA compiler. Few alternatives are left to share
/// anything after this many forks.
const MAX_FORKS: u32 = 32;

/// One alternative, with its groups opened.
type Branch<'a> = Vec<&'a Node>;

/// Where a part lies in the pattern and in the trie.
#[derive(Clone, Copy)]
struct TrieContext {
    /// Whether the text must end after this part.
    is_last: bool,
    forks: u32,
}

impl TrieContext {
    fn not_last(self) -> Self {
        Self { is_last: false, ..self }
    }
}

/// An expression that matches a prefix of a text if and only if the tree matches the whole text.
pub fn translate(tree: &Node, meter: &Meter<'_>) -> Result<Hir, String> {
    Translator { meter, classes: HashMap::new() }.choice(tree, TrieContext { is_last: true, forks: 0 })
}

struct Translator<'a> {
    meter: &'a Meter<'a>,
    /// Parsing a class is slow, and long patterns repeat theirs.
    classes: HashMap<String, Hir>,
}

impl Translator<'_> {
    fn choice(&mut self, node: &Node, context: TrieContext) -> Result<Hir, String> {
        let mut branches = Vec::new();
        push_branches(node, &mut branches);
        if context.is_last {
            for branch in &mut branches {
                branch.pop_if(|last| **last == Node::End);
            }
        }
        branches.sort_unstable();
        branches.dedup();
        self.trie(&branches, 0, context)
    }

    /// Translates what follows the first `shared` nodes of branches that are sorted and distinct.
    fn trie(&mut self, branches: &[Branch<'_>], shared: usize, context: TrieContext) -> Result<Hir, String> {
        let mut alternatives = Vec::new();
        for group in branches.chunk_by(|a, b| context.forks < MAX_FORKS && a.get(shared) == b.get(shared)) {
            let first = &group[0][shared..];
            alternatives.push(if let [_, .., last] = group {
                let common = first.iter().zip(&last[shared..]).take_while(|(a, b)| a == b).count();
                let stem = self.sequence(&first[..common], context.not_last())?;
                let rest = self.trie(group, shared + common, TrieContext { forks: context.forks + 1, ..context })?;
                Hir::concat(vec![stem, rest])
            } else {
                self.sequence(first, context)?
            });
        }
        Ok(Hir::alternation(alternatives))
    }

    fn sequence(&mut self, nodes: &[&Node], context: TrieContext) -> Result<Hir, String> {
        let (before, ending) = match nodes.split_last() {
            _ if !context.is_last => (nodes, Hir::empty()),
            Some((Node::Repeat { inner, min, max: None, .. }, before)) if **inner == Node::AnyChar => {
                (before, repeat(Hir::dot(Dot::AnyChar), *min, Some(*min)))
            }
            Some((choice @ Node::Choice(_), before)) => (before, self.choice(choice, context)?),
            _ => (nodes, Hir::look(Look::End)),
        };
        let mut parts = Vec::new();
        for run in before.chunk_by(|a, b| as_char(a).is_some() && as_char(b).is_some()) {
            parts.push(match run {
                [node] => self.node(node, context.not_last())?,
                _ => Hir::literal(String::from_iter(run.iter().filter_map(|node| as_char(node))).into_bytes()),
            });
        }
        parts.push(ending);
        Ok(Hir::concat(parts))
    }

    fn node(&mut self, node: &Node, context: TrieContext) -> Result<Hir, String> {
        Ok(match node {
            Node::Char(c) => Hir::literal(c.to_string().into_bytes()),
            Node::Caseless(letter) => self.class(&caseless(*letter))?,
            Node::AnyChar => Hir::dot(Dot::AnyChar),
            Node::Start => Hir::look(Look::Start),
            Node::End => Hir::look(Look::End),
            Node::Other(text) => self.class(text)?,
            Node::Sequence(_) | Node::Choice(_) | Node::Capture { .. } => self.choice(node, context)?,
            Node::Repeat { inner, min, max, .. } => repeat(self.node(inner, context)?, *min, *max),
        })
    }

    fn class(&mut self, text: &str) -> Result<Hir, String> {
        if let Some(known) = self.classes.get(text) {
            return Ok(known.clone());
        }
        // Folding the case of a class can take milliseconds.
        if !self.meter.poll() {
            return Err(super::INTERRUPTED.into());
        }
        let class = regex_syntax::parse(text).map_err(|error| super::last_line(&error))?;
        self.classes.insert(text.into(), class.clone());
        Ok(class)
    }
}

fn push_branches<'a>(node: &'a Node, branches: &mut Vec<Branch<'a>>) {
    match node {
        Node::Capture { inner, .. } => push_branches(inner, branches),
        Node::Choice(nodes) => nodes.iter().for_each(|node| push_branches(node, branches)),
        _ => {
            let mut branch = Vec::new();
            push_nodes(node, &mut branch);
            branches.push(branch);
        }
    }
}

fn push_nodes<'a>(node: &'a Node, branch: &mut Branch<'a>) {
    match node {
        Node::Capture { inner, .. } => push_nodes(inner, branch),
        Node::Sequence(nodes) => nodes.iter().for_each(|node| push_nodes(node, branch)),
        _ => branch.push(node),
    }
}

fn as_char(node: &Node) -> Option<char> {
    if let Node::Char(c) = node { Some(*c) } else { None }
}

fn repeat(inner: Hir, min: u32, max: Option<u32>) -> Hir {
    Hir::repetition(Repetition { min, max, greedy: true, sub: Box::new(inner) })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn alternatives_share_their_beginnings_and_lose_a_final_wildcard() {
        for (pattern, factored) in [
            (".*cd.*|.*ab.*|.*ax.*", r"(?s:.)*(?:a[bx]|cd)"),
            ("^(.+ab.+|(.+cd.*))$", r"\A(?s:.)+(?:ab(?s:.)|cd)"),
            ("ab|ab.*c|ab", r"ab(?:\z|(?s:.)*c\z)"),
        ] {
            let found = translate(&crate::model::re2::parse(pattern).unwrap(), &Meter::unlimited()).unwrap();
            assert_eq!(found.to_string(), regex_syntax::parse(factored).unwrap().to_string(), "{pattern}");
        }
    }
}
