//! The formats that are not JSON, and those with one value for each row.

use std::io::Write;

use super::{TableView, put_value};
use crate::netdata::escape;
use crate::netdata::options::Flag;

pub fn put_separated(out: &mut Vec<u8>, view: &TableView<'_>, separator: &str) {
    out.extend_from_slice(b"time");
    view.names().for_each(|name| _ = write!(out, "{separator}{}", escape::field(name)));
    out.extend_from_slice(b"\r\n");
    put_lines(out, view, separator);
}

pub fn put_markdown(out: &mut Vec<u8>, view: &TableView<'_>) {
    out.extend_from_slice(b"time");
    view.names().for_each(|name| _ = write!(out, "|{}", escape::markdown(name)));
    _ = write!(out, "\r\n:---:{}\r\n", "|:---:".repeat(view.table.columns.len()));
    put_lines(out, view, "|");
}

fn put_lines(out: &mut Vec<u8>, view: &TableView<'_>, separator: &str) {
    view.put_rows(out, "", |out, row| {
        view.put_text_time(out, row, "");
        view.put_values(out, row, separator, "");
        out.extend_from_slice(b"\r\n");
    });
}

pub fn put_html(out: &mut Vec<u8>, view: &TableView<'_>) {
    let title = escape::markup(view.chart);
    _ = write!(
        out,
        r#"<!doctype html>
<html lang="en">
<head><meta charset="utf-8"><meta name="color-scheme" content="light dark"><title>{title}</title></head>
<body>
<table cellpadding="5">
<caption>{title}</caption>
<tr><th scope="col">time</th>"#
    );
    view.names().for_each(|name| _ = write!(out, r#"<th scope="col">{}</th>"#, escape::markup(name)));
    out.extend_from_slice(b"</tr>\n");
    view.put_rows(out, "", |out, row| {
        out.extend_from_slice(b"<tr><td>");
        view.put_text_time(out, row, "");
        view.put_values(out, row, "</td><td>", "");
        out.extend_from_slice(b"</td></tr>\n");
    });
    out.extend_from_slice(b"</table>\n</body>\n</html>\n");
}

pub fn put_row_values(out: &mut Vec<u8>, view: &TableView<'_>, [opening, separator, closing]: [&str; 3]) {
    out.extend_from_slice(opening.as_bytes());
    view.put_rows(out, separator, |out, row| {
        put_value(out, view.table.row_value(row, view.options.has(Flag::MinToMax)))
    });
    out.extend_from_slice(closing.as_bytes());
}
