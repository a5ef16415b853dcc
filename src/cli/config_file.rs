//! The config file: flat TOML, read into the same texts that the flags take.

use std::collections::BTreeMap;
use std::path::Path;

use toml::{Table, Value};

use super::settings::SETTINGS;
use crate::io::text_file;

/// The texts of the settings in the file, by name. An error names the file.
pub fn read(path: &Path) -> Result<BTreeMap<&'static str, String>, String> {
    let texts = text_file::read(path).and_then(|text| {
        // A failed copy can leave an empty file, and the default retention could then drop years of data.
        if text.trim().is_empty() && path.is_file() {
            return Err("it is empty; if the defaults are meant, put a comment in it".into());
        }
        parse(&text)
    });
    texts.map_err(|error| format!("config file {}: {error}", path.display()))
}

fn parse(text: &str) -> Result<BTreeMap<&'static str, String>, String> {
    let table: Table = text.parse().map_err(|error| syntax_error(text, &error))?;
    let mut texts = BTreeMap::new();
    for (key, value) in &table {
        let Some(setting) = SETTINGS.iter().find(|setting| setting.name == key.replace('_', "-")) else {
            let known = Vec::from_iter(SETTINGS.iter().map(|setting| setting.name)).join(", ");
            return Err(format!("unknown key {key:?}; expected one of {known}"));
        };
        let text = match value {
            Value::Array(items) => items.iter().map(scalar).collect::<Option<Vec<_>>>().map(|items| items.join(",")),
            value => scalar(value),
        };
        let text = text
            .ok_or_else(|| format!("{key} is a {}; expected a value like {:?}", value.type_str(), setting.default))?;
        if texts.insert(setting.name, text).is_some() {
            return Err(format!("{} is set twice", setting.name));
        }
    }
    Ok(texts)
}

/// Formats a syntax error, with a hint if the cause is hard to see: characters or fences pasted from a web page.
fn syntax_error(text: &str, error: &toml::de::Error) -> String {
    let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
    let line = text.lines().nth(before.matches('\n').count()).unwrap_or_default();
    let is_lookalike =
        |&found: &char| !found.is_ascii() && (found.is_whitespace() || "\u{200b}\u{feff}“”‘’".contains(found));
    let hint = match line.chars().find(is_lookalike) {
        Some(found) => format!("; the line has U+{:04X}, where TOML takes only plain spaces and quotes", found as u32),
        None if line.starts_with("```") => "; remove the Markdown fences".into(),
        None => String::new(),
    };
    format!("{}{hint}", error.to_string().trim_end())
}

fn scalar(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.clone()),
        Value::Integer(number) => Some(number.to_string()),
        Value::Boolean(on) => Some(on.to_string()),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::io::text_file::decode;

    #[test]
    fn every_usual_encoding_gives_the_same_settings() {
        let plain = "data_dir = 'dé'\ntiers = ['1m', '1h']\nskip-damaged = true\n";
        let expected = [("data-dir", "dé"), ("tiers", "1m,1h"), ("skip-damaged", "true")];
        let expected = BTreeMap::from(expected.map(|(name, text)| (name, text.to_owned())));
        for text in
            [plain.to_owned(), format!("\u{feff}{plain}"), plain.replace('\n', "\r\n"), plain.replace('\n', "\r")]
        {
            let utf16 = |unit: fn(u16) -> [u8; 2]| Vec::from_iter(text.encode_utf16().flat_map(unit));
            for bytes in [text.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
                assert_eq!(parse(&decode(&bytes).unwrap()).unwrap(), expected);
            }
        }
    }

    #[test]
    fn the_error_for_a_bad_config_file_names_the_cause() {
        for (bytes, expected) in [
            (&b"\ndata-dir = 'd\xe9'"[..], "line 2 is not UTF-8"),
            (b"\xff\xfe\0\0a\0\0\0", "neither UTF-8 nor UTF-16"),
            (b"\nretention = 90d", "line 2"),
            ("\nlisten\u{a0}= ':1'".as_bytes(), "has U+00A0"),
            ("listen = “:1”".as_bytes(), "has U+201C"),
            (b"```toml", "Markdown"),
            (b"retension = '90d'", "unknown key \"retension\"; expected one of data-dir"),
            (b"[listen]\nport = 1", "listen is a table"),
            (b"data-dir = 'a'\ndata_dir = 'b'", "data-dir is set twice"),
        ] {
            let error = decode(bytes).and_then(|text| parse(&text)).unwrap_err();
            assert!(error.contains(expected), "{error}");
        }
    }
}
