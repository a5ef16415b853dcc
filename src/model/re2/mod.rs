//! Regular expressions in RE2's syntax, as Prometheus reads them, run by the `regex` crate.
//!
//! The two syntaxes look alike and differ in many corners, so no text passes from one to the other: a pattern is parsed
//! into a tree, which is written out again with every flag and character explicit. Matchers run on an
//! [`Automaton`]. Only `label_replace` and relabelling, which need groups, run on a [`Regex`].

mod automaton;
mod class;
mod factor;
mod parser;
mod template;
#[cfg(test)]
mod tests;

pub(super) use automaton::Automaton;
use regex::{Regex, RegexBuilder};
pub use template::expand;

/// Room for a dashboard variable with some twenty thousand values.
const MAX_PATTERN_BYTES: usize = 512 * 1024;
/// Enough for a case-insensitive list of thousands of values, or `\pL{200}`.
const MAX_COMPILED_BYTES: usize = 16 << 20;
/// Hardly a real pattern compiles to more, and one that does counts as several against a request's limit.
const LIGHT_COMPILED_BYTES: usize = 1 << 20;
/// How much of a pattern an error message repeats.
const SHOWN_BYTES: usize = 200;
/// The error for a pattern whose meter has stopped. The meter's owner reports the real cause instead.
pub(super) const INTERRUPTED: &str = "compiling was interrupted";

/// A parsed pattern, with its flags applied.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub enum Node {
    /// Exactly this character.
    Char(char),
    /// This lower-case ASCII letter, in any case.
    Caseless(char),
    /// Any character, newline included.
    AnyChar,
    /// The start of the text.
    Start,
    /// The end of the text.
    End,
    /// A class or an assertion, in the `regex` crate's syntax.
    Other(String),
    Sequence(Vec<Node>),
    /// Never empty.
    Choice(Vec<Node>),
    Capture {
        name: Option<String>,
        inner: Box<Node>,
    },
    Repeat {
        inner: Box<Node>,
        min: u32,
        max: Option<u32>,
        is_lazy: bool,
    },
}

/// Compiles a pattern that must match a whole text, and whose dot matches a newline. Groups keep their numbers. They
/// keep their names too, except one that starts with a digit or that an earlier group has.
///
/// The error is a message that names the pattern and what is wrong with it.
pub fn anchored(pattern: &str) -> Result<Regex, String> {
    let mut text = String::from(r"\A");
    write(&parse(pattern)?, &mut text);
    text.push_str(r"\z");
    // The parser has bounded the depth already.
    let regex = RegexBuilder::new(&text).nest_limit(u32::MAX).size_limit(MAX_COMPILED_BYTES).build();
    regex.map_err(|error| match error {
        regex::Error::CompiledTooBig(_) => too_large(pattern),
        error => error_message(pattern, &last_line(&error)),
    })
}

pub(super) fn parse(pattern: &str) -> Result<Node, String> {
    if pattern.len() > MAX_PATTERN_BYTES {
        return Err(error_message(pattern, &format!("it is over {MAX_PATTERN_BYTES} bytes long")));
    }
    parser::parse(pattern).map_err(|cause| error_message(pattern, &cause))
}

fn too_large(pattern: &str) -> String {
    error_message(pattern, &format!("it compiles to over {MAX_COMPILED_BYTES} bytes"))
}

/// The cause in a syntax error, whose other lines quote the rewritten pattern.
fn last_line(error: &impl ToString) -> String {
    error.to_string().lines().last().unwrap_or_default().into()
}

fn error_message(pattern: &str, cause: &str) -> String {
    format!("invalid regular expression {}: {cause}", quoted(pattern))
}

fn quoted(text: &str) -> String {
    let shown = &text[..text.floor_char_boundary(SHOWN_BYTES)];
    format!("{shown:?}{}", if shown.len() < text.len() { "..." } else { "" })
}

/// A character in a form that is literal both inside and outside a class.
fn escaped(c: char) -> String {
    if c.is_ascii_alphanumeric() { c.into() } else { format!(r"\x{{{:x}}}", u32::from(c)) }
}

/// A class of the character in all its cases.
fn caseless(c: char) -> String {
    format!("(?i:{})", escaped(c))
}

fn write(node: &Node, out: &mut String) {
    match node {
        Node::Char(c) => out.push_str(&escaped(*c)),
        Node::Caseless(letter) => out.push_str(&caseless(*letter)),
        Node::AnyChar => out.push_str("(?s:.)"),
        Node::Start => out.push_str(r"\A"),
        Node::End => out.push_str(r"\z"),
        Node::Other(text) => out.push_str(text),
        Node::Sequence(nodes) => nodes.iter().for_each(|node| write(node, out)),
        Node::Choice(nodes) => {
            for (at, node) in nodes.iter().enumerate() {
                out.push_str(if at == 0 { "(?:" } else { "|" });
                write(node, out);
            }
            out.push(')');
        }
        Node::Capture { name, inner } => {
            out.push_str(&name.as_ref().map_or("(".into(), |name| format!("(?P<{name}>")));
            write(inner, out);
            out.push(')');
        }
        Node::Repeat { inner, min, max, is_lazy } => {
            out.push_str("(?:");
            write(inner, out);
            let max = max.map(|max| max.to_string()).unwrap_or_default();
            out.push_str(&format!("){{{min},{max}}}{}", if *is_lazy { "?" } else { "" }));
        }
    }
}
