//! `/api/v1/data`: a table in each of Netdata's formats.

mod json;
mod text;
mod wrapper;

use std::io::Write;

use jiff::civil::DateTime;

use super::args::{Args, choose};
use super::chart::ChartSelector;
use super::options::{Flag, OptionFlags};
use super::request::TableRequest;
use super::table::ChartTable;
use super::{Error, JSON, ReadScope, Rendered, Result, SCRIPT, TEXT, escape};
use crate::model::{calendar, float};

/// The largest body. Numbers alone stay under it; only `objectrows`, which repeats the names in each row, can reach it.
const MAX_BODY_BYTES: usize = 512 << 20;
/// The text of a value with all its digits, and of the rest of a row, in the wordiest formats.
const CELL_BYTES: usize = 32;
const ROW_BYTES: usize = 80;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum TableFormat {
    Json,
    Jsonp,
    Csv,
    Tsv,
    Markdown,
    Html,
    Ssv,
    SsvComma,
    Array,
    CsvJsonArray,
    DataTable,
    DataSource,
}

const FORMATS: &[(&str, TableFormat)] = &[
    ("json", TableFormat::Json),
    ("jsonp", TableFormat::Jsonp),
    ("csv", TableFormat::Csv),
    ("tsv", TableFormat::Tsv),
    ("tsv-excel", TableFormat::Tsv),
    ("markdown", TableFormat::Markdown),
    ("html", TableFormat::Html),
    ("ssv", TableFormat::Ssv),
    ("ssvcomma", TableFormat::SsvComma),
    ("array", TableFormat::Array),
    ("csvjsonarray", TableFormat::CsvJsonArray),
    ("datatable", TableFormat::DataTable),
    ("datasource", TableFormat::DataSource),
];

impl TableFormat {
    fn is_json(self) -> bool {
        matches!(self, Self::Json | Self::Jsonp | Self::Array | Self::CsvJsonArray | Self::DataTable | Self::DataSource)
    }

    fn put(self, out: &mut Vec<u8>, view: &TableView<'_>) {
        match self {
            Self::Json | Self::Jsonp => json::put_table(out, view),
            Self::CsvJsonArray => json::put_arrays(out, view),
            Self::DataTable | Self::DataSource => json::put_data_table(out, view),
            Self::Csv => text::put_separated(out, view, ","),
            Self::Tsv => text::put_separated(out, view, "\t"),
            Self::Markdown => text::put_markdown(out, view),
            Self::Html => text::put_html(out, view),
            Self::Ssv => text::put_row_values(out, view, ["", " ", ""]),
            Self::SsvComma => text::put_row_values(out, view, ["", ",", ""]),
            Self::Array => text::put_row_values(out, view, ["[", ",", "]"]),
        }
    }
}

pub fn data(scope: &ReadScope<'_>, args: Args<'_>, selector: &ChartSelector) -> Result<Rendered> {
    let request = TableRequest::parse(scope, args)?;
    // Google Charts packs several parameters into `tqx`.
    let tqx = |name| args.get("tqx")?.split(';').find_map(|pair| pair.strip_prefix(name)?.strip_prefix(':'));
    let format_name = match tqx("out") {
        Some("json") => "datasource",
        out => out.or(args.get("format")).unwrap_or("json"),
    };
    let format = choose("format", format_name, FORMATS)?;
    let mut table = ChartTable::read(scope, selector, &request)?;
    let names_bytes: usize = table.columns.iter().map(|column| json::string(&column.name).len()).sum();
    if request.options.has(Flag::ObjectRows) && names_bytes * table.grid.rows as usize > MAX_BODY_BYTES {
        return Err(Error::Invalid(format!("objectrows makes the answer over {MAX_BODY_BYTES} bytes; leave it out")));
    }

    let callback = |default| escape::name(tqx("responseHandler").or(args.get("callback")).unwrap_or(default));
    let opening = match format {
        TableFormat::Jsonp => format!("{}(", callback("callback")),
        TableFormat::DataSource => {
            let callback = callback("google.visualization.Query.setResponse");
            let id = json::string(tqx("reqId").unwrap_or("0"));
            let signature = table.stored.end_ms;
            format!(r#"{callback}({{"version":"0.6","reqId":{id},"status":"ok","sig":"{signature}","table":"#)
        }
        _ => String::new(),
    };
    let closing = match format {
        TableFormat::Jsonp => ");",
        TableFormat::DataSource => "});",
        _ => "",
    };
    let mut body = opening.into_bytes();
    let is_wrapped = request.options.has(Flag::JsonWrap);
    let repeated_bytes = if request.options.has(Flag::ObjectRows) { names_bytes } else { 0 };
    let cell_bytes = if is_wrapped && request.options.has(Flag::AnomalyRates) { 2 * CELL_BYTES } else { CELL_BYTES };
    let row_bytes = ROW_BYTES + repeated_bytes + table.columns.len() * cell_bytes;
    scope.budget.make_room(&mut body, 2 * names_bytes + table.grid.rows as usize * row_bytes)?;
    if is_wrapped {
        let echo = wrapper::Echo { args, chart: &selector.text, format_name };
        wrapper::put(&mut body, &mut table, format, request.options, &echo);
    } else {
        format.put(&mut body, &TableView { chart: &selector.text, table: &table, options: request.options });
    }
    body.extend_from_slice(closing.as_bytes());
    let content_type = match format {
        TableFormat::Jsonp | TableFormat::DataSource => SCRIPT,
        _ if is_wrapped || format.is_json() => JSON,
        TableFormat::Html => "text/html; charset=utf-8",
        _ => TEXT,
    };
    let filename = args.get("filename").or(tqx("outFileName")).map(escape::name);
    Ok(Rendered { filename, ..Rendered::new(content_type, body) })
}

/// A table, and how it is to be shown.
struct TableView<'a> {
    /// The chart as the request names it.
    chart: &'a str,
    table: &'a ChartTable,
    options: OptionFlags,
}

impl TableView<'_> {
    fn names(&self) -> impl Iterator<Item = &str> {
        self.table.columns.iter().map(|column| column.name.as_str())
    }

    /// Calls `put` for each row, newest first unless flipped, with `separator` between them.
    fn put_rows(&self, out: &mut Vec<u8>, separator: &str, mut put: impl FnMut(&mut Vec<u8>, usize)) {
        let rows = self.table.grid.rows as usize;
        for at in 0..rows {
            out.extend_from_slice(if at == 0 { b"" } else { separator.as_bytes() });
            put(out, if self.options.has(Flag::Flip) { at } else { rows - 1 - at });
        }
    }

    /// Appends a row's values, each between `before` and `after`.
    fn put_values(&self, out: &mut Vec<u8>, row: usize, before: &str, after: &str) {
        for column in &self.table.columns {
            out.extend_from_slice(before.as_bytes());
            put_value(out, column.values[row]);
            out.extend_from_slice(after.as_bytes());
        }
    }

    fn put_epoch_time(&self, out: &mut Vec<u8>, row: usize) {
        let time = self.table.grid.label_s(row) * if self.options.has(Flag::Milliseconds) { 1000 } else { 1 };
        out.extend_from_slice(itoa::Buffer::new().format(time).as_bytes());
    }

    /// Appends a row's date between `quote`s, unless an option asks for a number.
    fn put_text_time(&self, out: &mut Vec<u8>, row: usize, quote: &str) {
        if self.options.has(Flag::Seconds) || self.options.has(Flag::Milliseconds) {
            return self.put_epoch_time(out, row);
        }
        let date = self.date(row);
        _ = write!(out, "{quote}{} {}{quote}", date.date(), date.time());
    }

    /// A row's date in UTC. Only a row of thousands of years can end past the calendar.
    fn date(&self, row: usize) -> DateTime {
        let time_s = self.table.grid.label_s(row).min(calendar::LAST_MS / 1000);
        calendar::date_time(1000 * time_s).unwrap_or(DateTime::MIN)
    }
}

fn put_value(out: &mut Vec<u8>, value: f64) {
    if value.is_finite() { float::put(out, value) } else { out.extend_from_slice(b"null") }
}
