//! The config file: TOML with a key for each setting and a table for each tenant, read into the texts that the flags take.

use std::collections::BTreeMap;
use std::path::Path;

use toml::{Table, Value};

use super::settings::{self, Applies, Setting};
use crate::io::text_file;
use crate::model::TenantId;

const TENANTS: &str = "tenants";

/// The texts of some settings, by name.
pub type Texts = BTreeMap<&'static str, String>;

#[derive(Default)]
pub struct ConfigFile {
    pub top: Texts,
    pub tenants: BTreeMap<TenantId, Texts>,
}

/// An error names the file.
pub fn read(path: &Path) -> Result<ConfigFile, String> {
    let file = text_file::read_repeatably(path).and_then(|text| {
        // A failed copy can leave an empty file, and the default retention could then drop years of data.
        if text.trim().is_empty() && path.is_file() {
            return Err("it is empty; if the defaults are meant, put a comment in it".into());
        }
        parse(&text)
    });
    file.map_err(|error| format!("config file {}: {error}", path.display()))
}

fn parse(text: &str) -> Result<ConfigFile, String> {
    let mut table: Table = text.parse().map_err(|error| syntax_error(text, &error))?;
    let mut file = ConfigFile::default();
    let expected_table = || format!("expected a table for each tenant, as in [{TENANTS}.team-a]");
    for (name, value) in
        &table.remove(TENANTS).map_or(Ok(Table::new()), Value::try_into).map_err(|_| expected_table())?
    {
        let in_table = |error: String| format!("[{TENANTS}.{}]: {error}", name.escape_debug());
        let id = TenantId::parse(name).map_err(|id| in_table(format!("expected {id}")))?;
        let own = value
            .as_table()
            .ok_or_else(|| format!("{TENANTS}.{id} is a {}; {}", value.type_str(), expected_table()))?;
        if let Some((key, _)) = own.iter().find(|(_, value)| value.is_table()) {
            return Err(in_table(format!(
                "an id with a dot needs quotes, as in [{TENANTS}.{:?}]",
                format!("{id}.{key}")
            )));
        }
        file.tenants.insert(id, texts(own, |setting| setting.applies == Applies::PerTenant).map_err(in_table)?);
    }
    file.top = texts(&table, |_| true)?;
    Ok(file)
}

fn texts(table: &Table, is_allowed: fn(&Setting) -> bool) -> Result<Texts, String> {
    let mut texts = Texts::new();
    for (key, value) in table {
        let Some(setting) = settings::all().find(|setting| setting.name == key.replace('_', "-")) else {
            let known =
                Vec::from_iter(settings::all().filter(|setting| is_allowed(setting)).map(|setting| setting.name));
            return Err(format!("unknown key {key:?}; expected one of {}", known.join(", ")));
        };
        if !is_allowed(setting) {
            return Err(format!("{key} is the same for all tenants; move it above the first table"));
        }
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
    format!("{}{}", error.to_string().trim_end(), text_file::paste_hint(line).unwrap_or_default())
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
                assert_eq!(parse(&decode(&bytes).unwrap()).unwrap().top, expected);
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
            (b"[tenants.a]\nlisten = ':1'", "[tenants.a]: listen is the same for all tenants"),
            (b"[tenants.a]\nretension = '1d'", "[tenants.a]: unknown key \"retension\"; expected one of retention,"),
            (b"[tenants.a.b]\nretention = '1d'", "as in [tenants.\"a.b\"]"),
            (b"[tenants.'a/b']", "[tenants.a/b]: expected a tenant id"),
            (b"[tenants]\nretention = '1d'", "tenants.retention is a string"),
            (b"tenants = ['a']", "expected a table for each tenant"),
        ] {
            let error = decode(bytes).and_then(|text| parse(&text)).err().unwrap();
            assert!(error.contains(expected), "{error}");
        }
    }
}
