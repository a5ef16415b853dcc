//! `/api/v1/allmetrics`: the newest value of every dimension, and for a counter its newest rate.

use std::io::Write;

use serde_json::{Map, Value, json};

use super::args::Args;
use super::catalog::{ChartDescription, HOSTNAME, listed};
use super::chart::{ChartSeries, dimension_name, time_span};
use super::table::sum;
use super::{JSON, ReadScope, Rendered, Result, TEXT, escape, second_of};
use crate::model::{MINUTE_MS, float};

/// PromQL's lookback. A series this far and three scrapes behind its chart has gone without a stale marker.
const MAX_LAG_MS: i64 = 5 * MINUTE_MS;

#[derive(Clone, Copy)]
enum MetricsFormat {
    Shell,
    Json,
    Prometheus { names_host: bool },
}

const FORMATS: &[(&str, MetricsFormat)] = &[
    ("shell", MetricsFormat::Shell),
    ("json", MetricsFormat::Json),
    ("prometheus", MetricsFormat::Prometheus { names_host: false }),
    ("prometheus_all_hosts", MetricsFormat::Prometheus { names_host: true }),
];

/// The newest value of a dimension that is still reported. Clients cannot take a null, so the value is finite.
struct LatestValue {
    name: String,
    value: f64,
    time_ms: i64,
}

pub fn allmetrics(scope: &ReadScope<'_>, args: Args<'_>) -> Result<Rendered> {
    let format = args.choice("format", FORMATS)?.unwrap_or(MetricsFormat::Shell);
    let has_times = args.get("timestamps").is_none_or(|text| !matches!(text, "no" | "0" | "false" | "off"));
    let mut out = Vec::new();
    let mut object = Map::new();
    for (id, members) in &listed(scope, args)? {
        let chart = ChartDescription::new(scope, id, members);
        let dimensions = latest(members);
        match format {
            _ if dimensions.is_empty() => {}
            MetricsFormat::Shell => put_shell(&mut out, id, &dimensions),
            MetricsFormat::Json => _ = object.insert(id.clone(), as_json(&chart, &dimensions)),
            MetricsFormat::Prometheus { names_host } => {
                put_prometheus(&mut out, &chart, &dimensions, names_host, has_times)
            }
        }
    }
    Ok(match format {
        MetricsFormat::Shell => Rendered::new(TEXT, out),
        MetricsFormat::Json => Rendered::new(JSON, Value::from(object).to_string()),
        MetricsFormat::Prometheus { .. } => Rendered::new("text/plain; version=0.0.4; charset=utf-8", out),
    })
}

fn latest(members: &[ChartSeries]) -> Vec<LatestValue> {
    let newest_ms = time_span(members).end_ms;
    let is_live = |member: &&ChartSeries| {
        let max_lag_ms = MAX_LAG_MS.max(3000 * member.interval_s().unwrap_or(1));
        !member.summary.has_ended && newest_ms - member.summary.range.end_ms <= max_lag_ms
    };
    let latest = members.iter().filter(is_live).map(|member| LatestValue {
        name: dimension_name(member.series.labels(), false),
        value: member.latest(member.is_counter),
        time_ms: member.summary.range.end_ms,
    });
    latest.filter(|latest| latest.value.is_finite()).collect()
}

/// Appends shell variables. Values are rounded, as a shell has only whole numbers.
fn put_shell(out: &mut Vec<u8>, id: &str, dimensions: &[LatestValue]) {
    let variable = |text| escape::identifier(text).to_ascii_uppercase();
    let chart = variable(id);
    _ = writeln!(out, "\n# chart: {}", escape::name(id));
    let total = sum(dimensions.iter().map(|dimension| dimension.value));
    for (name, value) in
        dimensions.iter().map(|dimension| (dimension.name.as_str(), dimension.value)).chain([("visibletotal", total)])
    {
        _ = writeln!(out, "NETDATA_{chart}_{}=\"{}\"", variable(name), value.round() + 0.0);
    }
}

fn as_json(chart: &ChartDescription<'_>, dimensions: &[LatestValue]) -> Value {
    let entry =
        |dimension: &LatestValue| (dimension.name.clone(), json!({ "name": dimension.name, "value": dimension.value }));
    json!({
        "name": chart.id,
        "family": chart.family,
        "context": chart.id,
        "units": chart.units,
        "last_updated": dimensions.iter().map(|dimension| second_of(dimension.time_ms)).max(),
        "dimensions": Map::from_iter(dimensions.iter().map(entry)),
    })
}

/// Appends Prometheus's text format. Metrics get Netdata's names, so that a rate cannot be taken for the counter that
/// it comes from.
fn put_prometheus(
    out: &mut Vec<u8>,
    chart: &ChartDescription<'_>,
    dimensions: &[LatestValue],
    names_host: bool,
    has_times: bool,
) {
    let quoted = |text: &str| text.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
    let host = if names_host { format!(",instance=\"{HOSTNAME}\"") } else { String::new() };
    let metric = escape::identifier(chart.id);
    let id = quoted(chart.id);
    let family = quoted(chart.family);
    for dimension in dimensions {
        let name = quoted(&dimension.name);
        _ = write!(out, r#"netdata_{metric}_average{{chart="{id}",family="{family}",dimension="{name}"{host}}} "#);
        float::put(out, dimension.value);
        _ = if has_times { writeln!(out, " {}", dimension.time_ms) } else { writeln!(out) };
    }
}
