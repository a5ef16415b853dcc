//! `options=jsonwrap`: a table in any format, inside an object that describes it.

use std::collections::BTreeSet;
use std::io::Write;

use serde_json::{Map, Value, json};

use super::{TableFormat, TableView};
use crate::model::json::put_string;
use crate::model::labels;
use crate::netdata::args::Args;
use crate::netdata::options::{Flag, OptionFlags};
use crate::netdata::second_of;
use crate::netdata::table::{ChartTable, TableColumn};

/// What the wrapper repeats of its request.
pub struct Echo<'a> {
    pub args: Args<'a>,
    pub chart: &'a str,
    pub format_name: &'a str,
}

pub fn put(out: &mut Vec<u8>, table: &mut ChartTable, format: TableFormat, options: OptionFlags, echo: &Echo<'_>) {
    // The characters that are replaced occur only in JSON strings, where the escapes mean the same.
    let description = describe(table, format, options, echo).to_string();
    let description = description.replace('<', "\\u003c").replace('\u{2028}', "\\u2028").replace('\u{2029}', "\\u2029");
    out.extend_from_slice(&description.as_bytes()[..description.len() - 1]);
    put_result(out, "result", format, &TableView { chart: echo.chart, table, options });
    if options.has(Flag::AnomalyRates) {
        table.columns.iter_mut().for_each(|column| column.values = std::mem::take(&mut column.anomaly_rates));
        put_result(out, "anomaly_rates", format, &TableView { chart: echo.chart, table, options });
    }
    out.push(b'}');
}

fn put_result(out: &mut Vec<u8>, key: &str, format: TableFormat, view: &TableView<'_>) {
    _ = write!(out, r#","{key}":"#);
    if format.is_json() {
        return format.put(out, view);
    }
    let mut text = Vec::new();
    format.put(&mut text, view);
    put_string(out, &String::from_utf8_lossy(&text));
}

fn describe(table: &ChartTable, format: TableFormat, options: OptionFlags, echo: &Echo<'_>) -> Value {
    let grid = table.grid;
    let rows = table.grid.rows as usize;
    let each = |of: &dyn Fn(&TableColumn) -> Value| Value::from_iter(table.columns.iter().map(of));
    let widen = |(min, max): (f64, f64), value: f64| (min.min(value), max.max(value));
    let (min, max) = if matches!(format, TableFormat::Ssv | TableFormat::SsvComma | TableFormat::Array) {
        (0..rows).map(|row| table.row_value(row, options.has(Flag::MinToMax))).fold((f64::NAN, f64::NAN), widen)
    } else {
        table.columns.iter().flat_map(|column| &column.values).copied().fold((f64::NAN, f64::NAN), widen)
    };
    let names = each(&|column| json!(column.name));
    let mut description = json!({
        "api": 1,
        "id": echo.chart,
        "name": echo.chart,
        "units": table.units,
        "view_update_every": grid.step_s,
        "update_every": table.interval_s,
        "first_entry": second_of(table.stored.start_ms),
        "last_entry": second_of(table.stored.end_ms),
        "after": second_of(grid.range().start_ms),
        "before": second_of(grid.range().end_ms),
        "group": echo.args.get("group").unwrap_or("average"),
        "options": echo.args.words("options").join(" "),
        "dimension_names": names,
        "dimension_ids": names,
        "functions": [],
        "latest_values": each(&|column| json!(column.latest)),
        "view_latest_values": each(&|column| json!(column.values.last())),
        "dimensions": table.columns.len(),
        "points": rows,
        "format": echo.format_name,
        "db_points_per_tier": table.points_read,
        "min": if min.is_nan() { 0.0 } else { min },
        "max": if max.is_nan() { 0.0 } else { max },
    });
    if echo.args.get("context").is_some() {
        description["chart_ids"] = each(&|column| json!(column.labels.name()));
    }
    let keys = BTreeSet::from_iter(echo.args.words("chart_label_key"));
    if !keys.is_empty() {
        let values = |key: &str| (key.into(), each(&|column| json!(column.labels.get(key))));
        description["chart_labels"] = Map::from_iter(keys.into_iter().map(values)).into();
    }
    if options.has(Flag::AllDimensions) {
        let all = &table.all_dimensions;
        let pairs = all.iter().flat_map(|id| id.labels.iter()).filter(|&(name, _)| name != labels::NAME);
        description["full_dimension_list"] = all.iter().map(|id| json!([id.name, id.name])).collect();
        description["full_chart_list"] = json!(BTreeSet::from_iter(all.iter().map(|id| [id.labels.name(); 2])));
        description["full_chart_labels"] = json!(BTreeSet::from_iter(pairs));
    }
    description
}
