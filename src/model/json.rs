//! JSON strings, for responses that are too large to build as a tree first.

use std::io::Write;

/// Appends `text` in quotes. Beyond what JSON requires, it escapes what could end a script's line or open a page's tag.
pub fn put_string(out: &mut Vec<u8>, text: &str) {
    out.push(b'"');
    let mut done = 0;
    for (at, special) in text.match_indices(|c| matches!(c, ..' ' | '"' | '\\' | '<' | '\u{2028}' | '\u{2029}')) {
        out.extend_from_slice(&text.as_bytes()[done..at]);
        done = at + special.len();
        match special {
            "\"" | "\\" => out.extend([b'\\', special.as_bytes()[0]]),
            "\n" => out.extend_from_slice(b"\\n"),
            _ => special.chars().for_each(|c| _ = write!(out, "\\u{:04x}", u32::from(c))),
        }
    }
    out.extend_from_slice(&text.as_bytes()[done..]);
    out.push(b'"');
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn strings_read_back_and_hold_no_markup() {
        let text = String::from_iter(('\0'..'\u{100}').chain("</script>\u{2028}\u{2029}😀".chars()));
        let mut out = Vec::new();
        put_string(&mut out, &text);
        assert_eq!(serde_json::from_slice::<String>(&out).unwrap(), text);
        assert!(!String::from_utf8(out).unwrap().contains(['<', '\n', '\u{2028}', '\u{2029}']));
    }
}
