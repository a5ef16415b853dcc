//! Escapes label text for each output format.

use std::fmt::Write;

/// Escapes text for the content and attributes of HTML and SVG. A character that XML cannot hold becomes a space.
pub fn markup(text: &str) -> String {
    let mut out = String::with_capacity(text.len());
    for c in text.chars() {
        match c {
            '<' => out.push_str("&lt;"),
            '>' => out.push_str("&gt;"),
            '&' => out.push_str("&amp;"),
            '"' | '\'' => _ = write!(out, "&#{};", u32::from(c)),
            _ if c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}') => out.push(' '),
            _ => out.push(c),
        }
    }
    out
}

/// Escapes text for a cell of a Markdown table.
pub fn markdown(text: &str) -> String {
    let mut out = String::with_capacity(text.len());
    for c in markup(text).chars() {
        // An underscore inside a word cannot open emphasis, and most names have one.
        let is_special = "\\`*[]|~$".contains(c) || (c == '_' && !out.ends_with(char::is_alphanumeric));
        out.extend(is_special.then_some('\\').into_iter().chain([c]));
    }
    out
}

/// Escapes text for a field of CSV or TSV. An apostrophe goes before what a spreadsheet would take for a formula.
pub fn field(text: &str) -> String {
    let is_formula = text.starts_with(['\t', '\r']) || text.trim_start().starts_with(['=', '+', '-', '@']);
    let text = if is_formula { format!("'{text}") } else { text.into() };
    if text.contains([',', ';', '\t', '"', '\r', '\n']) { format!("\"{}\"", text.replace('"', "\"\"")) } else { text }
}

/// Makes text safe as the name of a file or a JavaScript function.
pub fn name(text: &str) -> String {
    text.chars().map(|c| if c.is_ascii_alphanumeric() || "._-".contains(c) { c } else { '_' }).collect()
}

/// Makes text safe in the name of a shell variable or a Prometheus metric.
pub fn identifier(text: &str) -> String {
    text.chars().map(|c| if c.is_ascii_alphanumeric() { c } else { '_' }).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_escaper_neutralises_the_syntax_of_its_format() {
        assert_eq!(markup("<a b=\"&'\">\0"), "&lt;a b=&#34;&amp;&#39;&#34;&gt; ");
        assert_eq!(markdown("a_b _c_|[d](e)<\n\\"), r"a_b \_c_\|\[d\](e)&lt; \\");
        assert_eq!(
            ["k=v", "=1", " @a", "a,\"b\"", "-1;=2"].map(field),
            ["k=v", "'=1", "' @a", "\"a,\"\"b\"\"\"", "\"'-1;=2\""]
        );
        assert_eq!(name("a.b(1);\r\n\"é"), "a.b_1______");
        assert_eq!(identifier("a=$(b)"), "a___b_");
    }
}
