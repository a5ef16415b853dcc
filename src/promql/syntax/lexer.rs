//! Cuts a query into tokens. Keywords are plain words here: most of them may also name a metric or a label.

use super::{ParseResult, error_at};
use crate::model::duration;

/// The operators and punctuation. The longer ones come first, so that the first match is the longest.
const SYMBOLS: [&str; 26] = [
    "==", "!=", "<=", ">=", "</", ">/", "=~", "!~", "=", "<", ">", "+", "-", "*", "/", "%", "^", "(", ")", "{", "}",
    "[", "]", ",", "@", ":",
];
/// How much of a token an error message repeats.
const EXCERPT_BYTES: usize = 100;

#[derive(Clone, Debug, PartialEq)]
pub enum Token<'a> {
    Word(&'a str),
    Number(f64),
    Duration { ms: i64 },
    Text(String),
    Symbol(&'static str),
    End,
}

#[derive(Clone)]
pub struct Lexer<'a> {
    text: &'a str,
    /// Where the last token began.
    pub start: usize,
    end: usize,
    /// Whether the lexer is between square brackets, where a colon separates range and step. Elsewhere a colon belongs
    /// to a metric's name.
    in_range: bool,
}

impl<'a> Lexer<'a> {
    pub fn new(text: &'a str) -> Self {
        Self { text, start: 0, end: 0, in_range: false }
    }

    /// The last token as it was written, quoted for a message.
    pub fn quote_excerpt(&self) -> String {
        quote_excerpt(&self.text[self.start..self.end])
    }

    /// Whether the token after the last one is an opening round bracket.
    pub fn is_before_bracket(&self) -> bool {
        self.clone().next().is_ok_and(|token| token == Token::Symbol("("))
    }

    pub fn next(&mut self) -> ParseResult<Token<'a>> {
        let mut rest = &self.text[self.end..];
        loop {
            rest = rest.trim_start_matches([' ', '\t', '\n', '\r']);
            let Some(comment) = rest.strip_prefix('#') else { break };
            rest = comment.trim_start_matches(|c| c != '\n' && c != '\r');
        }
        self.start = self.text.len() - rest.len();
        let in_word = |c: char| c.is_ascii_alphanumeric() || c == '_' || (c == ':' && !self.in_range);
        let scanned = match rest.as_bytes() {
            [] => Ok((Token::End, 0)),
            [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => number(rest),
            [b'"' | b'\'' | b'`', ..] => string(rest),
            _ if rest.starts_with(in_word) => {
                let len = rest.find(|c| !in_word(c)).unwrap_or(rest.len());
                Ok((Token::Word(&rest[..len]), len))
            }
            _ => match SYMBOLS.iter().find(|symbol| rest.starts_with(**symbol)) {
                Some(symbol) => Ok((Token::Symbol(symbol), symbol.len())),
                None => Err(format!("unexpected character: {:?}", rest.chars().next().unwrap_or_default())),
            },
        };
        let (token, len) = scanned.or_else(|message| error_at(self.start, message))?;
        self.end = self.start + len;
        if let Token::Symbol(bracket @ ("[" | "]")) = token {
            self.in_range = bracket == "[";
        }
        Ok(token)
    }
}

pub fn quote_excerpt(text: &str) -> String {
    let part = &text[..text.floor_char_boundary(EXCERPT_BYTES)];
    format!("{part:?}{}", if part.len() < text.len() { "..." } else { "" })
}

/// The number or duration at the start of `rest`, and its length.
fn number(rest: &str) -> Result<(Token<'static>, usize), String> {
    let bytes = rest.as_bytes();
    let is_hex = matches!(bytes, [b'0', b'x' | b'X', ..]);
    let belongs = |at: usize| match bytes[at] {
        b'+' | b'-' => !is_hex && matches!(bytes[at - 1], b'e' | b'E'),
        byte => byte.is_ascii_alphanumeric() || byte == b'.' || byte == b'_',
    };
    let text = &rest[..(1..bytes.len()).find(|&at| !belongs(at)).unwrap_or(bytes.len())];
    let is_digit = |c: char| c.is_digit(if is_hex { 16 } else { 10 });
    // An underscore may only stand between digits, or after `0x`.
    let is_grouped_well = text
        .match_indices('_')
        .all(|(at, _)| (text[..at].ends_with(is_digit) || (is_hex && at == 2)) && text[at + 1..].starts_with(is_digit));
    let digits = text.replace('_', "");
    let value = match digits.strip_prefix('0') {
        _ if !is_grouped_well => None,
        Some(hex) if is_hex => i64::from_str_radix(&hex[1..], 16).ok().map(|whole| whole as f64),
        Some(octal) if let Ok(whole) = i64::from_str_radix(octal, 8) => Some(whole as f64),
        _ => digits.parse::<f64>().ok(),
    };
    match (value, duration::parse(text)) {
        (Some(value), _) if value.is_finite() => Ok((Token::Number(value), text.len())),
        (Some(_), _) => Err(format!("number out of range: {}", quote_excerpt(text))),
        (None, Ok(ms)) => Ok((Token::Duration { ms }, text.len())),
        (None, Err(_)) => Err(format!("bad number or duration syntax: {}", quote_excerpt(text))),
    }
}

/// The string at the start of `rest`, with Go's escapes undone, and its length.
fn string(rest: &str) -> Result<(Token<'static>, usize), String> {
    let bytes = rest.as_bytes();
    let mut text = Vec::new();
    let mut at = 1;
    let quote = bytes[0];
    loop {
        match bytes.get(at) {
            Some(&byte) if byte == quote => break,
            None if quote == b'`' => return Err("unterminated raw string".into()),
            None | Some(b'\n') if quote != b'`' => return Err("unterminated quoted string".into()),
            Some(b'\\') if quote != b'`' => at += 1 + unescape(&rest[at + 1..], quote, &mut text)?,
            byte => {
                text.extend(byte);
                at += 1;
            }
        }
    }
    let text = String::from_utf8(text).map_err(|_| "the string is not valid UTF-8")?;
    Ok((Token::Text(text), at + 1))
}

/// Appends what the escape after a backslash stands for, and returns its length.
fn unescape(rest: &str, quote: u8, out: &mut Vec<u8>) -> Result<usize, String> {
    let code = |digits: std::ops::Range<usize>, radix| {
        let digits = rest.get(digits).filter(|digits| digits.chars().all(|c| c.is_digit(radix)))?;
        u32::from_str_radix(digits, radix).ok()
    };
    let byte = |code: Option<u32>| u8::try_from(code?).ok().map(|byte| vec![byte]);
    let character = |code: Option<u32>| char::from_u32(code?).map(|c| String::from(c).into_bytes());
    let (bytes, len) = match rest.bytes().next() {
        Some(literal) if literal == quote || literal == b'\\' => (Some(vec![literal]), 1),
        Some(b'0'..=b'7') => (byte(code(0..3, 8)), 3),
        Some(b'x') => (byte(code(1..3, 16)), 3),
        Some(b'u') => (character(code(1..5, 16)), 5),
        Some(b'U') => (character(code(1..9, 16)), 9),
        // These seven letters stand for the codes from 7 to 13.
        letter => (b"abtnvfr".iter().position(|&other| Some(other) == letter).map(|at| vec![7 + at as u8]), 1),
    };
    let unknown = || format!("unknown or incomplete escape sequence \\{}", &rest[..rest.ceil_char_boundary(1)]);
    out.extend(bytes.ok_or_else(unknown)?);
    Ok(len)
}
