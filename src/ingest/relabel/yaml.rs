//! A YAML document as a tree whose nodes know their lines. Every scalar stays text, as it does in Prometheus's rules.

use std::collections::HashMap;
use std::rc::Rc;

use yaml_rust2::parser::{Event, Parser};
use yaml_rust2::scanner::TScalarStyle;

/// Twice as deep as a file of rules.
const MAX_DEPTH: usize = 8;

pub struct Node {
    pub line: usize,
    pub value: Value,
}

/// An alias shares the node that it names, so no document grows in memory.
pub enum Value {
    Null,
    Text(String),
    List(Vec<Rc<Node>>),
    /// Keys and values in turn.
    Map(Vec<Rc<Node>>),
}

impl Node {
    pub fn error<T>(&self, message: impl std::fmt::Display) -> Result<T, String> {
        error_at(self.line, message)
    }
}

fn error_at<T>(line: usize, message: impl std::fmt::Display) -> Result<T, String> {
    Err(format!("line {line}: {message}"))
}

struct TreeBuilder<'a> {
    parser: Parser<std::str::Chars<'a>>,
    anchors: HashMap<usize, Rc<Node>>,
}

/// The one document of a text, or `None` if there is none. An error starts with its line.
pub fn parse(text: &str) -> Result<Option<Rc<Node>>, String> {
    let mut builder = TreeBuilder { parser: Parser::new_from_str(text), anchors: HashMap::new() };
    let mut found = None;
    loop {
        match builder.next_event()? {
            (Event::StreamEnd, _) => return Ok(found),
            (Event::DocumentStart, _) => match builder.node(0)?.filter(|node| !matches!(node.value, Value::Null)) {
                Some(second) if found.is_some() => return second.error("a second document begins; remove its ---"),
                document => found = found.or(document),
            },
            _ => {}
        }
    }
}

impl TreeBuilder<'_> {
    fn next_event(&mut self) -> Result<(Event, usize), String> {
        match self.parser.next_token() {
            Ok((event, marker)) => Ok((event, marker.line())),
            Err(error) => error_at(error.marker().line(), format!("it is not valid YAML: {}", error.info())),
        }
    }

    /// The next node, or `None` at the end of a list or a map.
    fn node(&mut self, depth: usize) -> Result<Option<Rc<Node>>, String> {
        let (event, line) = self.next_event()?;
        if depth > MAX_DEPTH {
            return error_at(line, "it is nested too deeply");
        }
        let mut children = || std::iter::from_fn(|| self.node(depth + 1).transpose()).collect::<Result<Vec<_>, _>>();
        let (anchor, value) = match event {
            Event::Scalar(text, TScalarStyle::Plain, anchor, _)
                if ["", "~", "null", "Null", "NULL"].contains(&&*text) =>
            {
                (anchor, Value::Null)
            }
            Event::Scalar(text, _, anchor, _) => (anchor, Value::Text(text)),
            Event::SequenceStart(anchor, _) => (anchor, Value::List(children()?)),
            Event::MappingStart(anchor, _) => (anchor, Value::Map(children()?)),
            Event::Alias(anchor) => {
                return self
                    .anchors
                    .get(&anchor)
                    .cloned()
                    .map(Some)
                    .map_or_else(|| error_at(line, "an alias names itself"), Ok);
            }
            _ => return Ok(None),
        };
        let node = Rc::new(Node { line, value });
        self.anchors.insert(anchor, node.clone());
        Ok(Some(node))
    }
}
