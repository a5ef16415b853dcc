//! RE2's characters and classes: escapes, `[...]`, `\d`, `[:alpha:]` and `\p{Greek}`.
//!
//! A class comes back in the `regex` crate's syntax and in brackets, so it can stand alone or inside another.

use super::{escaped, quoted};

/// The class that no character is in. Surrogates become this, as UTF-8 has none.
pub const NOTHING: &str = r"[^\x00-\x{10ffff}]";

/// A Unicode class takes kilobytes, and folding the case of a wide range milliseconds, before any size limit applies.
const MAX_WIDE_CLASSES: u32 = 128;
const WIDE_RANGE: u32 = 4096;

const POSIX_CLASSES: [&str; 14] = [
    "alnum", "alpha", "ascii", "blank", "cntrl", "digit", "graph", "lower", "print", "punct", "space", "upper", "word",
    "xdigit",
];
/// Other names of four letters are ISO 15924 codes, which only the `regex` crate knows.
const FOUR_LETTER_SCRIPTS: [&str; 9] = ["Ahom", "Cham", "Kawi", "Lisu", "Miao", "Modi", "Newa", "Thai", "Toto"];

/// The part of a pattern that is still to be read.
pub struct PatternCursor<'a> {
    pub rest: &'a str,
    wide_classes: u32,
    /// Whether `:]` may still come. Without this, each `[:` would search the whole rest again.
    may_close_posix: bool,
}

impl<'a> PatternCursor<'a> {
    pub fn new(pattern: &'a str) -> Self {
        Self { rest: pattern, wide_classes: 0, may_close_posix: true }
    }

    pub fn eat(&mut self, text: &str) -> bool {
        self.rest.strip_prefix(text).map(|rest| self.rest = rest).is_some()
    }

    pub fn take(&mut self) -> Option<char> {
        let mut chars = self.rest.chars();
        let next = chars.next();
        self.rest = chars.as_str();
        next
    }

    /// What has been read since `rest` was `before`.
    pub fn since(&self, before: &'a str) -> &'a str {
        &before[..before.len() - self.rest.len()]
    }

    /// Reads one character, plain or escaped.
    pub fn code_point(&mut self) -> Result<u32, String> {
        let before = self.rest;
        match self.take() {
            Some('\\') => {
                self.escape().ok_or_else(|| format!("invalid escape sequence {}", quoted(self.since(before))))
            }
            Some(c) => Ok(c.into()),
            None => Err("missing closing ]".into()),
        }
    }

    fn escape(&mut self) -> Option<u32> {
        let first = self.take()?;
        match first {
            '0'..='7' => {
                let mut code = first.to_digit(8)?;
                let before = self.rest;
                for digit in before.chars().take(2).map_while(|c| c.to_digit(8)) {
                    code = code * 8 + digit;
                    self.rest = &self.rest[1..];
                }
                // A lone digit other than 0 would be a back-reference.
                (first == '0' || self.rest.len() < before.len()).then_some(code)
            }
            'x' => {
                let (digits, rest) =
                    if self.eat("{") { self.rest.split_once('}') } else { self.rest.split_at_checked(2) }?;
                self.rest = rest;
                u32::from_str_radix(digits, 16)
                    .ok()
                    .filter(|&code| code <= char::MAX.into() && !digits.starts_with('+'))
            }
            'a' => Some(0x07),
            't' => Some(0x09),
            'n' => Some(0x0a),
            'v' => Some(0x0b),
            'f' => Some(0x0c),
            'r' => Some(0x0d),
            _ => (first.is_ascii() && !first.is_ascii_alphanumeric()).then_some(first.into()),
        }
    }

    /// Reads `\d`, `\s`, `\w`, `\p` or a negation of one, if that comes next. The first three are ASCII only.
    pub fn escaped_class(&mut self) -> Result<Option<String>, String> {
        let &[b'\\', letter, ..] = self.rest.as_bytes() else { return Ok(None) };
        let members = match letter.to_ascii_lowercase() {
            b'd' => Some("0-9"),
            b's' => Some(r"\t\n\f\r\x20"),
            b'w' => Some("0-9A-Za-z_"),
            b'p' => None,
            _ => return Ok(None),
        };
        self.rest = &self.rest[2..];
        let is_negated = letter.is_ascii_uppercase();
        members.map_or_else(|| self.unicode_class(is_negated), |members| Ok(bracket(members, is_negated))).map(Some)
    }

    fn unicode_class(&mut self, is_negated: bool) -> Result<String, String> {
        self.count_wide_class()?;
        let before = self.rest;
        let name = if self.eat("{") {
            let name;
            (name, self.rest) = self.rest.split_once('}').ok_or("a Unicode class lacks its }")?;
            name
        } else {
            self.take();
            self.since(before)
        };
        let (name, is_negated) = name.strip_prefix('^').map_or((name, is_negated), |name| (name, !is_negated));
        let members = unicode_members(name).ok_or_else(|| format!("unknown Unicode class {}", quoted(name)))?;
        Ok(bracket(&members, is_negated))
    }

    fn count_wide_class(&mut self) -> Result<(), String> {
        self.wide_classes += 1;
        if self.wide_classes > MAX_WIDE_CLASSES {
            return Err(format!("it has over {MAX_WIDE_CLASSES} Unicode classes"));
        }
        Ok(())
    }

    fn posix_class(&mut self) -> Result<Option<String>, String> {
        let Some(text) = self.rest.strip_prefix("[:").filter(|_| self.may_close_posix) else { return Ok(None) };
        let Some((name, rest)) = text.split_once(":]") else {
            self.may_close_posix = false;
            return Ok(None);
        };
        let (plain, is_negated) = name.strip_prefix('^').map_or((name, false), |plain| (plain, true));
        if !POSIX_CLASSES.contains(&plain) {
            return Err(format!("unknown character class {}", quoted(name)));
        }
        self.rest = rest;
        Ok(Some(bracket(&format!("[:{plain}:]"), is_negated)))
    }

    /// Reads what follows a `[`. A `]` that comes first is a member, as is a `-` that forms no range.
    pub fn bracketed(&mut self, ignore_case: bool) -> Result<String, String> {
        let is_negated = self.eat("^");
        let mut members = String::new();
        let mut has_negated_member = false;
        let mut width = 0u32;
        while members.is_empty() || !self.eat("]") {
            if let Some(class) = self.posix_class()?.map_or_else(|| self.escaped_class(), |class| Ok(Some(class)))? {
                has_negated_member |= class.starts_with("[^");
                members.push_str(&class);
                continue;
            }
            let before = self.rest;
            let low = self.code_point()?;
            let high = if !self.rest.starts_with("-]") && self.eat("-") { self.code_point()? } else { low };
            if high < low {
                return Err(format!("the range {} is out of order", quoted(self.since(before))));
            }
            width = width.saturating_add(high - low);
            match (char::from_u32(low).unwrap_or('\u{e000}'), char::from_u32(high).unwrap_or('\u{d7ff}')) {
                (low, high) if low <= high => members.push_str(&format!("{}-{}", escaped(low), escaped(high))),
                _ => members.push_str(NOTHING),
            }
        }
        if ignore_case && (has_negated_member || width > WIDE_RANGE) {
            self.count_wide_class()?;
        }
        Ok(bracket(&members, is_negated))
    }
}

fn bracket(members: &str, is_negated: bool) -> String {
    format!("[{}{members}]", if is_negated { "^" } else { "" })
}

/// A general category by its short name, or a script by its long one. The `regex` crate would take many more names.
fn unicode_members(name: &str) -> Option<String> {
    let is_word = |word: &str| {
        word.strip_prefix(|c: char| c.is_ascii_uppercase())
            .is_some_and(|rest| rest.bytes().all(|c| c.is_ascii_lowercase()))
    };
    let known = |property: &str| Some(format!(r"\p{{{property}={name}}}")).filter(|p| regex_syntax::parse(p).is_ok());
    match name {
        "Cs" => Some(NOTHING.into()),
        "Any" | "LC" => known("gc"),
        "SignWriting" | "Yi" => known("sc"),
        _ if !name.split('_').all(is_word) || name.starts_with("Is") => None,
        _ if name.len() <= 2 => known("gc"),
        _ if name.len() == 4 && !FOUR_LETTER_SCRIPTS.contains(&name) => None,
        _ => known("sc"),
    }
}
