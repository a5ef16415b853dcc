//! Helpers for reading request headers.

use hyper::HeaderMap;
use hyper::header::HeaderValue;

/// Removes the headers that have no value. Proxies and templates send an empty header where a setting is unset, so
/// every handler treats an empty header as missing. Those with a name in `but` stay.
pub fn remove_empty(headers: &mut HeaderMap, but: &[&str]) {
    let is_empty = |value: &HeaderValue| value.as_bytes().trim_ascii().is_empty();
    if headers.values().any(is_empty) {
        let kept = headers.iter().filter(|(name, value)| !is_empty(value) || but.contains(&name.as_str()));
        *headers = kept.map(|(name, value)| (name.clone(), value.clone())).collect();
    }
}

/// The part of a `Content-Type` or `Content-Disposition` before its parameters.
pub fn without_parameters(header: &str) -> &str {
    header.split(';').next().unwrap_or_default().trim()
}

/// The value of a parameter in a header such as `form-data; name="query"`, with its quoting removed.
pub fn parameter(header: &str, wanted: &str) -> Option<String> {
    let mut rest = header.split_once(';')?.1;
    loop {
        let (before, after) = rest.split_once('=')?;
        let name = before.rsplit(';').next().unwrap_or_default().trim();
        let value;
        (value, rest) = match after.trim_start().strip_prefix('"') {
            Some(quoted) => split_quoted(quoted)?,
            None => {
                let (token, rest) = after.split_once(';').unwrap_or((after, ""));
                (token.trim().to_owned(), rest)
            }
        };
        if name.eq_ignore_ascii_case(wanted) {
            return Some(value);
        }
    }
}

/// Splits `text` at the quote that closes it, and removes the backslash escapes from the first part.
fn split_quoted(text: &str) -> Option<(String, &str)> {
    let mut value = String::new();
    let mut chars = text.chars();
    loop {
        match chars.next()? {
            '"' => return Some((value, chars.as_str())),
            '\\' => value.push(chars.next()?),
            other => value.push(other),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_parameter_is_a_token_or_a_quoted_string() {
        for (header, value) in [
            ("form-data; name=query", Some("query")),
            ("form-data;NAME = \"match[]\" ; other=1", Some("match[]")),
            (r#"form-data; filename="a; name=b"; flag; name="c\"d""#, Some("c\"d")),
            ("form-data; filename=a", None),
            ("form-data; name=\"open", None),
            ("name=query", None),
        ] {
            assert_eq!(parameter(header, "name").as_deref(), value, "{header}");
        }
    }

    #[test]
    fn an_empty_header_does_not_hide_a_later_one_of_its_name() {
        let sent = [("a", ""), ("a", "1"), ("a", "2"), ("b", " \t")];
        let mut headers =
            HeaderMap::from_iter(sent.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())));
        remove_empty(&mut headers, &[]);
        assert_eq!(format!("{headers:?}"), r#"{"a": "1", "a": "2"}"#);
    }
}
