//! The formats that are JSON, or JavaScript with `google_json`.

use std::io::Write;

use super::{TableView, put_value};
use crate::model::json::put_string;
use crate::netdata::options::Flag;

/// `text` in quotes.
pub fn string(text: &str) -> String {
    let mut out = Vec::new();
    put_string(&mut out, text);
    String::from_utf8_lossy(&out).into()
}

pub fn put_table(out: &mut Vec<u8>, view: &TableView<'_>) {
    out.extend_from_slice(br#"{"labels":"#);
    put_labels(out, view);
    out.extend_from_slice(br#","data":["#);
    let put_time = |out: &mut Vec<u8>, row| {
        if view.options.has(Flag::GoogleJson) { put_date(out, view, row) } else { view.put_epoch_time(out, row) }
    };
    if view.options.has(Flag::ObjectRows) {
        let keys = Vec::from_iter(view.names().map(|name| format!(",{}:", string(name))));
        view.put_rows(out, ",", |out, row| {
            out.extend_from_slice(br#"{"time":"#);
            put_time(out, row);
            for (key, column) in keys.iter().zip(&view.table.columns) {
                out.extend_from_slice(key.as_bytes());
                put_value(out, column.values[row]);
            }
            out.push(b'}');
        });
    } else {
        view.put_rows(out, ",", |out, row| {
            out.push(b'[');
            put_time(out, row);
            view.put_values(out, row, ",", "");
            out.push(b']');
        });
    }
    out.extend_from_slice(b"]}");
}

pub fn put_arrays(out: &mut Vec<u8>, view: &TableView<'_>) {
    out.push(b'[');
    put_labels(out, view);
    view.put_rows(out, "", |out, row| {
        out.extend_from_slice(b",[");
        view.put_text_time(out, row, "\"");
        view.put_values(out, row, ",", "");
        out.push(b']');
    });
    out.push(b']');
}

/// Appends a Google Charts table. Its second and third columns are for annotations, of which there are none.
pub fn put_data_table(out: &mut Vec<u8>, view: &TableView<'_>) {
    out.extend_from_slice(br#"{"cols":[{"id":"","label":"time","pattern":"","type":"datetime"}"#);
    for role in ["annotation", "annotationText"] {
        _ = write!(out, r#",{{"id":"","label":"","pattern":"","type":"string","p":{{"role":"{role}"}}}}"#);
    }
    for name in view.names() {
        _ = write!(out, r#",{{"id":"","label":{},"pattern":"","type":"number"}}"#, string(name));
    }
    out.extend_from_slice(br#"],"rows":["#);
    view.put_rows(out, ",", |out, row| {
        out.extend_from_slice(br#"{"c":[{"v":"#);
        put_date(out, view, row);
        out.extend_from_slice(br#"},{"v":null},{"v":null}"#);
        view.put_values(out, row, r#",{"v":"#, "}");
        out.extend_from_slice(b"]}");
    });
    out.extend_from_slice(b"]}");
}

fn put_labels(out: &mut Vec<u8>, view: &TableView<'_>) {
    out.extend_from_slice(br#"["time""#);
    for name in view.names() {
        out.push(b',');
        put_string(out, name);
    }
    out.push(b']');
}

/// Appends a row's time as a JavaScript date, whose months count from 0.
fn put_date(out: &mut Vec<u8>, view: &TableView<'_>, row: usize) {
    let (opening, closing) = if view.options.has(Flag::GoogleJson) { ("new ", "") } else { ("\"", "\"") };
    let date = view.date(row);
    _ = write!(out, "{opening}Date({},{},{},", date.year(), date.month() - 1, date.day());
    _ = write!(out, "{},{},{}){closing}", date.hour(), date.minute(), date.second());
}
