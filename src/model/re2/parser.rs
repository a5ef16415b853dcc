//! RE2's grammar: groups, flags, alternatives and repeats. An error is the cause alone, without the pattern.

use std::collections::HashSet;

use super::class::{self, PatternCursor};
use super::{Node, caseless, quoted};

/// RE2's limit on a count, and on the product of nested counts.
const MAX_REPEAT: u32 = 1000;
/// How deeply groups and repeats may nest. The limit keeps recursion, here and in the engine, well within a thread's
/// stack.
const MAX_DEPTH: u32 = 100;

#[derive(Clone, Copy)]
struct Flags {
    ignore_case: bool,
    multi_line: bool,
    dot_matches_newline: bool,
    lazy: bool,
}

/// A node, with the figures that the limits apply to.
struct Parsed {
    node: Node,
    depth: u32,
    /// The largest product of nested repeat counts.
    copies: u32,
}

impl Parsed {
    fn leaf(node: Node) -> Self {
        Self { node, depth: 0, copies: 1 }
    }

    fn join(parts: Vec<Self>, make: fn(Vec<Node>) -> Node) -> Self {
        let (depth, copies) = parts.iter().fold((0, 1), |max, part| (part.depth.max(max.0), part.copies.max(max.1)));
        let nodes = Vec::from_iter(parts.into_iter().map(|part| part.node));
        Self { node: <[Node; 1]>::try_from(nodes).map_or_else(make, |[only]| only), depth, copies }
    }
}

fn deeper(depth: u32) -> Result<u32, String> {
    if depth < MAX_DEPTH { Ok(depth + 1) } else { Err(format!("it nests over {MAX_DEPTH} levels deep")) }
}

pub fn parse(pattern: &str) -> Result<Node, String> {
    let mut parser = Parser { cursor: PatternCursor::new(pattern), names: HashSet::new() };
    let flags = Flags { ignore_case: false, multi_line: false, dot_matches_newline: true, lazy: false };
    let parsed = parser.choice(flags, 0)?;
    if parser.cursor.rest.is_empty() { Ok(parsed.node) } else { Err("unexpected )".into()) }
}

struct Parser<'a> {
    cursor: PatternCursor<'a>,
    names: HashSet<&'a str>,
}

impl<'a> Parser<'a> {
    /// Reads up to the end, or to the `)` of the enclosing group. Flags that are set on the way apply up to the same
    /// point.
    fn choice(&mut self, mut flags: Flags, depth: u32) -> Result<Parsed, String> {
        let mut choices = Vec::new();
        let mut sequence = Vec::new();
        let mut follows_repeat = false;
        while !self.cursor.rest.is_empty() && !self.cursor.rest.starts_with(')') {
            let before = self.cursor.rest;
            if let Some((min, max)) = self.counts() {
                let is_lazy = self.cursor.eat("?") != flags.lazy;
                let error = |cause: &str| format!("{cause}: {}", quoted(self.cursor.since(before)));
                if std::mem::replace(&mut follows_repeat, true) {
                    return Err(error("a repetition is repeated"));
                }
                let inner: Parsed = sequence.pop().ok_or_else(|| error("nothing to repeat"))?;
                let copies = if max == Some(0) { 1 } else { inner.copies.saturating_mul(max.unwrap_or(min).max(1)) };
                if max.is_some_and(|max| max < min) {
                    return Err(error("the repeat counts are out of order"));
                } else if copies > MAX_REPEAT {
                    return Err(error(&format!("it repeats over {MAX_REPEAT} times")));
                }
                let node = Node::Repeat { inner: Box::new(inner.node), min, max, is_lazy };
                sequence.push(Parsed { node, depth: deeper(inner.depth)?, copies });
                continue;
            }
            follows_repeat = false;
            if self.cursor.eat("|") {
                choices.push(Parsed::join(std::mem::take(&mut sequence), Node::Sequence));
            } else if self.cursor.eat("(") {
                sequence.extend(self.group(&mut flags, depth)?);
            } else if self.cursor.eat(r"\Q") {
                let (text, rest) = self.cursor.rest.split_once(r"\E").unwrap_or((self.cursor.rest, ""));
                sequence.extend(text.chars().map(|c| Parsed::leaf(literal(c, flags))));
                self.cursor.rest = rest;
            } else {
                sequence.push(Parsed::leaf(self.atom(flags)?));
            }
        }
        choices.push(Parsed::join(sequence, Node::Sequence));
        Ok(Parsed::join(choices, Node::Choice))
    }

    /// Reads a repeat operator. A brace that starts no well-formed one is left to be a literal.
    fn counts(&mut self) -> Option<(u32, Option<u32>)> {
        fn number(text: &str) -> Option<(u32, &str)> {
            let (digits, rest) = text.split_at(text.bytes().take_while(u8::is_ascii_digit).count());
            let is_plain = digits == "0" || !digits.is_empty() && !digits.starts_with('0');
            is_plain.then(|| (digits.parse().unwrap_or(u32::MAX), rest))
        }
        for (operator, counts) in [("*", (0, None)), ("+", (1, None)), ("?", (0, Some(1)))] {
            if self.cursor.eat(operator) {
                return Some(counts);
            }
        }
        let (min, rest) = number(self.cursor.rest.strip_prefix('{')?)?;
        let (max, rest) = match rest.strip_prefix(',') {
            None => (Some(min), rest),
            Some(rest) => number(rest).map_or((None, rest), |(max, rest)| (Some(max), rest)),
        };
        self.cursor.rest = rest.strip_prefix('}')?;
        Some((min, max))
    }

    /// Reads what follows a `(`. `None` if it only sets flags.
    fn group(&mut self, outer: &mut Flags, depth: u32) -> Result<Option<Parsed>, String> {
        let mut flags = *outer;
        let mut name = None;
        let mut captures = true;
        if self.cursor.rest.starts_with("?<=") || self.cursor.rest.starts_with("?<!") {
            return Err("RE2 has no look-behind".into());
        } else if self.cursor.eat("?P<") || self.cursor.eat("?<") {
            name = self.group_name()?;
        } else if self.cursor.eat("?") {
            captures = false;
            if self.flags(&mut flags)? == ')' {
                *outer = flags;
                return Ok(None);
            }
        }
        let Parsed { node, depth, copies } = self.choice(flags, deeper(depth)?)?;
        if !self.cursor.eat(")") {
            return Err("missing closing )".into());
        }
        let node = if captures { Node::Capture { name, inner: Box::new(node) } } else { node };
        Ok(Some(Parsed { node, depth: deeper(depth)?, copies }))
    }

    /// `None` for a name that RE2 takes and the `regex` crate does not.
    fn group_name(&mut self) -> Result<Option<String>, String> {
        let (name, rest): (&'a str, _) = self.cursor.rest.split_once('>').ok_or("a group's name lacks its >")?;
        if name.is_empty() || !name.bytes().all(|c| c.is_ascii_alphanumeric() || c == b'_') {
            return Err(format!("invalid group name {}", quoted(name)));
        }
        self.cursor.rest = rest;
        Ok((!name.starts_with(|c: char| c.is_ascii_digit()) && self.names.insert(name)).then(|| name.into()))
    }

    /// Reads the flags after `(?`, and returns the `:` or `)` that ends them.
    fn flags(&mut self, flags: &mut Flags) -> Result<char, String> {
        let before = self.cursor.rest;
        let mut value = true;
        let mut previous = None;
        loop {
            let next = self.cursor.take();
            match next {
                Some('i') => flags.ignore_case = value,
                Some('m') => flags.multi_line = value,
                Some('s') => flags.dot_matches_newline = value,
                Some('U') => flags.lazy = value,
                Some('-') if value => value = false,
                Some(end @ (':' | ')')) if previous != Some('-') => return Ok(end),
                _ => {
                    let syntax = quoted(&format!("(?{}", self.cursor.since(before)));
                    return Err(format!("RE2 has no flag or group like {syntax}"));
                }
            }
            previous = next;
        }
    }

    fn atom(&mut self, flags: Flags) -> Result<Node, String> {
        let cursor = &mut self.cursor;
        let other = |text: &str| Node::Other(text.into());
        let class = |class: String| Node::Other(if flags.ignore_case { format!("(?i:{class})") } else { class });
        Ok(if cursor.eat(".") {
            if flags.dot_matches_newline { Node::AnyChar } else { other(r"[^\n]") }
        } else if cursor.eat("^") {
            if flags.multi_line { other("(?m:^)") } else { Node::Start }
        } else if cursor.eat("$") {
            if flags.multi_line { other("(?m:$)") } else { Node::End }
        } else if cursor.eat(r"\A") {
            Node::Start
        } else if cursor.eat(r"\z") {
            Node::End
        } else if cursor.eat(r"\b") {
            other(r"(?-u:\b)")
        } else if cursor.eat(r"\B") {
            other(r"(?-u:\B)")
        } else if cursor.eat("[") {
            class(cursor.bracketed(flags.ignore_case)?)
        } else if let Some(named) = cursor.escaped_class()? {
            class(named)
        } else {
            char::from_u32(cursor.code_point()?).map_or_else(|| other(class::NOTHING), |c| literal(c, flags))
        })
    }
}

fn literal(c: char, flags: Flags) -> Node {
    if flags.ignore_case && c.is_ascii_alphabetic() {
        Node::Caseless(c.to_ascii_lowercase())
    } else if flags.ignore_case && !c.is_ascii() {
        Node::Other(caseless(c))
    } else {
        Node::Char(c)
    }
}
