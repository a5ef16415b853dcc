//! Rewrites a JSON request as protobuf, in one pass.
//!
//! serde_json only resolves the escapes in strings. Its tree of a request would take many times the body's size, and
//! its floats may be off in the last bit.

mod schema;

use std::borrow::Cow;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use schema::{Message, Type};

use crate::error::Error;
use crate::ingest::room::Room;
use crate::model::varint;
use crate::prom::wire::{BYTES, FIXED_64, VARINT, tag};

/// How deep objects and arrays may nest. An exemplar's attribute lies at 15, and each level of its value adds up to 4.
const MAX_DEPTH: usize = 48;
/// A message's length is written after its fields, into this many bytes. A varint may have more bytes than it needs.
const LENGTH_BYTES: usize = 5;
const TEMPORALITIES: [&str; 3] =
    ["AGGREGATION_TEMPORALITY_UNSPECIFIED", "AGGREGATION_TEMPORALITY_DELTA", "AGGREGATION_TEMPORALITY_CUMULATIVE"];

type Result<T = ()> = std::result::Result<T, Error>;

pub fn to_protobuf(body: &[u8], room: &mut Room) -> Result<Vec<u8>> {
    let text = str::from_utf8(body).map_err(|error| expected("UTF-8", error.valid_up_to()))?;
    let rest = text.strip_prefix('\u{feff}').unwrap_or(text);
    let mut rewriter = Rewriter { text, rest, depth: 0, has_skipped: false, out: Vec::new(), room };
    rewriter.put_fields(Message::Request)?;
    if rewriter.peek().is_some() {
        return Err(rewriter.expected("the end of the body"));
    } else if rewriter.out.is_empty() && rewriter.has_skipped {
        return Err(expected("the field resourceMetrics", 0));
    }
    Ok(rewriter.out)
}

fn expected(what: &str, offset: usize) -> Error {
    Error::invalid(format!("the body is not an OTLP request of metrics in JSON: expected {what} at byte {offset}"))
}

struct Rewriter<'a> {
    text: &'a str,
    /// The end of `text` that is still to be read.
    rest: &'a str,
    depth: usize,
    has_skipped: bool,
    out: Vec<u8>,
    room: &'a mut Room,
}

impl<'a> Rewriter<'a> {
    #[cold]
    fn expected(&self, what: &str) -> Error {
        expected(what, self.text.len() - self.rest.len())
    }

    /// Skips blanks, and returns the next byte.
    fn peek(&mut self) -> Option<u8> {
        self.rest = self.rest.trim_ascii_start();
        self.rest.bytes().next()
    }

    fn eat(&mut self, token: &str) -> bool {
        self.peek();
        self.rest.strip_prefix(token).map(|rest| self.rest = rest).is_some()
    }

    fn require(&mut self, token: &str) -> Result {
        if self.eat(token) { Ok(()) } else { Err(self.expected(token)) }
    }

    /// Reads an object or an array. `item` reads each of its items.
    fn items(&mut self, [open, close]: [&str; 2], mut item: impl FnMut(&mut Self) -> Result) -> Result {
        if self.depth == MAX_DEPTH {
            return Err(self.expected(&format!("at most {MAX_DEPTH} levels of nesting")));
        }
        self.require(open)?;
        if self.eat(close) {
            return Ok(());
        }
        self.depth += 1;
        item(self)?;
        while self.eat(",") {
            item(self)?;
        }
        self.depth -= 1;
        self.require(close)
    }

    fn string(&mut self) -> Result<Cow<'a, str>> {
        if self.peek() != Some(b'"') {
            return Err(self.expected("a string"));
        }
        let (mut is_escaped, mut has_escapes) = (false, false);
        let len = self.rest[1..].bytes().position(|byte| {
            let closes = byte == b'"' && !is_escaped;
            is_escaped = byte == b'\\' && !is_escaped;
            has_escapes |= is_escaped;
            closes
        });
        let (quoted, rest) = self.rest.split_at(len.ok_or_else(|| self.expected("a string that ends"))? + 2);
        let text = if has_escapes {
            serde_json::from_str::<String>(quoted).map_err(|_| self.expected("a string with valid escapes"))?.into()
        } else {
            quoted[1..quoted.len() - 1].into()
        };
        self.rest = rest;
        Ok(text)
    }

    /// Reads a string or a bare word, since a number may be either, and converts its text.
    fn scalar<T>(&mut self, what: &str, convert: impl FnOnce(&str) -> Option<T>) -> Result<T> {
        let is_quoted = self.peek() == Some(b'"');
        let start = self.rest;
        let text = if is_quoted {
            self.string()?
        } else {
            let is_of_word = |byte: &u8| byte.is_ascii_alphanumeric() || b"+-.".contains(byte);
            let word;
            (word, self.rest) = start.split_at(start.bytes().take_while(is_of_word).count());
            word.into()
        };
        convert(&text).ok_or_else(|| expected(what, self.text.len() - start.len()))
    }

    fn whole<T: TryFrom<i128>>(&mut self) -> Result<T> {
        self.scalar("a whole number within its field's range", |text| {
            let as_float =
                || text.parse::<f64>().ok().filter(|number| number.fract() == 0.0).map(|number| number as i128);
            text.parse().ok().or_else(as_float)?.try_into().ok()
        })
    }

    fn key(&mut self) -> Result<Cow<'a, str>> {
        let key = self.string()?;
        self.require(":").map(|()| key)
    }

    fn skip_value(&mut self) -> Result {
        let is_literal = |word: &str| matches!(word, "true" | "false" | "null") || word.parse::<f64>().is_ok();
        match self.peek() {
            Some(b'{') => self.items(["{", "}"], |this| this.key().and_then(|_| this.skip_value())),
            Some(b'[') => self.items(["[", "]"], Self::skip_value),
            Some(b'"') => self.string().map(drop),
            _ => self.scalar("a value", |word| is_literal(word).then_some(())),
        }
    }

    fn put_fields(&mut self, message: Message) -> Result {
        self.items(["{", "}"], |this| match message.field(&this.key()?) {
            Some(_) if this.eat("null") => Ok(()),
            Some((number, kind)) => this.put_field(number, kind),
            None => {
                this.has_skipped = true;
                this.skip_value()
            }
        })
    }

    fn put_field(&mut self, number: u8, kind: Type) -> Result {
        let start = self.out.len();
        match kind {
            Type::One(message) => return self.put_message(number, message),
            Type::Many(message) => return self.items(["[", "]"], |this| this.put_message(number, message)),
            Type::Numbers(&item) => return self.items(["[", "]"], |this| this.put_field(number, item)),
            Type::Text => self.string().map(|text| self.put_bytes(number, text.as_bytes()))?,
            Type::Hex => self.scalar("an id in hexadecimal", from_hex).map(|id| self.put_bytes(number, &id))?,
            Type::Base64 => self.scalar("base64", from_base64).map(|bytes| self.put_bytes(number, &bytes))?,
            Type::Bool => {
                let is_true: bool = self.scalar("true or false", |text| text.parse().ok())?;
                self.put_varint(number, is_true.into());
            }
            Type::Temporality => {
                let by_name = |text: &str| Some(TEMPORALITIES.iter().position(|&name| name == text)? as u64);
                let value =
                    self.scalar("1 for delta or 2 for cumulative", |text| text.parse().ok().or_else(|| by_name(text)))?;
                self.put_varint(number, value);
            }
            Type::Uint64 => self.whole().map(|value| self.put_varint(number, value))?,
            Type::Int64 => self.whole().map(|value: i64| self.put_varint(number, value as u64))?,
            Type::Sint32 => self.whole().map(|value: i32| self.put_varint(number, varint::zigzag(value.into())))?,
            Type::Fixed64 => self.whole().map(|value| self.put_fixed(number, value))?,
            Type::Sfixed64 => self.whole().map(|value: i64| self.put_fixed(number, value as u64))?,
            Type::Double => {
                let value: f64 = self.scalar("a number", |text| text.parse().ok())?;
                self.put_fixed(number, value.to_bits());
            }
        }
        self.room.take(self.out.len() - start)
    }

    fn put_message(&mut self, number: u8, message: Message) -> Result {
        self.room.take(1 + LENGTH_BYTES)?;
        self.out.push(tag(number, BYTES));
        self.out.extend([0; LENGTH_BYTES]);
        let start = self.out.len();
        self.put_fields(message)?;
        let len = self.out.len() - start;
        for (at, byte) in self.out[start - LENGTH_BYTES..start].iter_mut().enumerate() {
            *byte = (len >> (7 * at)) as u8 & 0x7f | if at + 1 < LENGTH_BYTES { 0x80 } else { 0 };
        }
        Ok(())
    }

    fn put_bytes(&mut self, number: u8, bytes: &[u8]) {
        self.out.push(tag(number, BYTES));
        varint::put_bytes(&mut self.out, bytes);
    }

    fn put_varint(&mut self, number: u8, value: u64) {
        self.out.push(tag(number, VARINT));
        varint::put(&mut self.out, value);
    }

    fn put_fixed(&mut self, number: u8, value: u64) {
        self.out.push(tag(number, FIXED_64));
        self.out.extend(value.to_le_bytes());
    }
}

fn from_hex(text: &str) -> Option<Vec<u8>> {
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    text.as_bytes().chunks(2).map(|pair| Some((digit(pair.first()?)? << 4 | digit(pair.get(1)?)?) as u8)).collect()
}

/// Protobuf's JSON allows both alphabets, with padding or without.
fn from_base64(text: &str) -> Option<Vec<u8>> {
    STANDARD_NO_PAD.decode(text.trim_end_matches('=').replace('-', "+").replace('_', "/")).ok()
}
