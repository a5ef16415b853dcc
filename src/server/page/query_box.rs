//! The page's query box, and the answer to what was typed into it.

use std::fmt::{Result, Write};

use super::chart::{self, Line, TimeScale};
use super::humanize::quantity;
use crate::model::{DAY_MS, HOUR_MS, Labels, MINUTE_MS, TimeRange, duration, labels};
use crate::netdata::markup;
use crate::promql::{
    self, Answer, AnswerSeries, Column, DEFAULT_LOOKBACK_MS, Grid, MAX_TIME_MS, Request, StepValue, Times, Value,
    ValueType,
};
use crate::server::query_context::QueryContext;

/// The most series that are drawn. More cannot be told apart.
const MAX_LINES: usize = 20;
/// The index in [`SCALES`] of the scale for a request that names none.
const DEFAULT_SCALE: usize = 1;
/// The time ranges on offer. Each has a few hundred steps, and ticks that fit a phone.
const SCALES: [TimeScale; 7] = [
    TimeScale { length_ms: 5 * MINUTE_MS, step_ms: 1000, tick_ms: MINUTE_MS },
    TimeScale { length_ms: HOUR_MS, step_ms: 15_000, tick_ms: 15 * MINUTE_MS },
    TimeScale { length_ms: 6 * HOUR_MS, step_ms: MINUTE_MS, tick_ms: 2 * HOUR_MS },
    TimeScale { length_ms: DAY_MS, step_ms: 5 * MINUTE_MS, tick_ms: 6 * HOUR_MS },
    TimeScale { length_ms: 7 * DAY_MS, step_ms: 30 * MINUTE_MS, tick_ms: 2 * DAY_MS },
    TimeScale { length_ms: 30 * DAY_MS, step_ms: 2 * HOUR_MS, tick_ms: 7 * DAY_MS },
    TimeScale { length_ms: 365 * DAY_MS, step_ms: DAY_MS, tick_ms: 91 * DAY_MS },
];

/// An answer as the page shows it.
struct ChartData {
    lines: Vec<Line>,
    warnings: Vec<String>,
    infos: Vec<String>,
}

/// Appends the form and the query's chart, which ends at `end_ms`. `home` is the link to the page, already escaped.
pub fn put(out: &mut String, query: &QueryContext<'_>, home: &str, end_ms: i64) -> Result {
    let text = query.params.get("query").unwrap_or_default();
    let end_ms = end_ms.max(-MAX_TIME_MS / 2);
    let asked_ms = query.params.get("range").and_then(|range| duration::parse(range).ok());
    let scale = SCALES.into_iter().find(|scale| Some(scale.length_ms) == asked_ms).unwrap_or(SCALES[DEFAULT_SCALE]);
    write!(
        out,
        r#"<section id="query"><h2>Query</h2><form action="{home}"><input name="query" value="{}" aria-label="PromQL"
placeholder="PromQL, such as sum by (job) (up)" spellcheck="false" autocapitalize="off" required>
<select name="range" aria-label="Time range">"#,
        markup(text)
    )?;
    for TimeScale { length_ms, .. } in SCALES {
        let selected = if length_ms == scale.length_ms { " selected" } else { "" };
        write!(out, "<option{selected}>{}</option>", duration::print(length_ms))?;
    }
    out.push_str("</select><button>Draw</button></form>");
    if !text.is_empty() {
        query.attempt.set_times(TimeRange::new(end_ms - scale.length_ms, end_ms), Some(scale.step_ms));
        match evaluate(query, text, scale, end_ms) {
            Err(message) => {
                query.attempt.note_failure(&format!("the page shows a failed query: {message}"));
                write!(out, r#"<p class="error" role="alert">{}</p>"#, markup(&message))?;
            }
            Ok(data) => put_answer(out, &data, scale, end_ms)?,
        }
    }
    out.write_str("</section>")
}

fn put_answer(out: &mut String, data: &ChartData, scale: TimeScale, end_ms: i64) -> Result {
    if data.lines.is_empty() {
        out.push_str(r#"<p class="aside">No series has a value in this range.</p>"#);
    } else {
        chart::put(out, &data.lines, scale, end_ms)?;
        out.push_str(r#"<ul class="legend">"#);
        for (at, line) in data.lines.iter().enumerate() {
            let last = line.points.last().map_or(String::new(), |&(_, value)| quantity(value));
            write!(out, r#"<li class="c{}"><code>{}</code><b>{last}</b>"#, at % chart::COLORS, markup(&line.name))?;
        }
        out.push_str("</ul>");
    }
    for (class, notes) in [("warning", &data.warnings), ("aside", &data.infos)] {
        notes.iter().try_for_each(|note| write!(out, r#"<p class="{class}">{}</p>"#, markup(note)))?;
    }
    Ok(())
}

/// Runs `text` as a range query. The error is the message to show.
fn evaluate(
    query: &QueryContext<'_>,
    text: &str,
    scale: TimeScale,
    end_ms: i64,
) -> std::result::Result<ChartData, String> {
    let parsed = query.budget.metered(|meter| promql::parse_within(text, meter)).map_err(|error| error.to_string())?;
    let expr = parsed.map_err(|error| error.to_string())?;
    if !matches!(expr.value_type, ValueType::Scalar | ValueType::Vector) {
        return Err(format!("a chart needs a scalar or an instant vector, and this is a {}", expr.value_type.name()));
    }
    let times = Times::Range { start_ms: end_ms - scale.length_ms, end_ms, step_ms: scale.step_ms };
    let max_memory_bytes = query.max_memory_bytes();
    let request = Request { text, expr: &expr, times, lookback_ms: DEFAULT_LOOKBACK_MS, max_memory_bytes };
    let Answer { value, grid, warnings, mut infos, .. } =
        promql::evaluate(query.scope, query.budget, request).map_err(|error| error.to_string())?;
    let Value::Matrix(all) = value else { unreachable!("a range query gives a matrix") };
    if all.len() > MAX_LINES {
        infos.push(format!("Only the first {MAX_LINES} series are drawn. Try sum by (…) or topk."));
    }
    if all.iter().take(MAX_LINES + 1).any(|series| series.points.has_histograms()) {
        infos.push("A native histogram is drawn as its count. Try histogram_quantile.".into());
    }
    let lines = all.iter().take(MAX_LINES).map(|series| line(series, grid)).collect();
    Ok(ChartData { lines, warnings, infos })
}

fn line(series: &AnswerSeries<Column>, grid: Grid) -> Line {
    let points = series.points.timed(grid).map(|(time_ms, point)| match point {
        StepValue::Float(value) => (time_ms, value),
        StepValue::Histogram(histogram) => (time_ms, histogram.count),
    });
    Line { name: legend_name(&series.labels), points: points.collect() }
}

/// A series' name in the legend, such as `up{job="node"}`. Label values are quoted as JSON strings.
fn legend_name(labels: &Labels) -> String {
    let others = labels.iter().filter(|&(name, _)| name != labels::NAME);
    let others = Vec::from_iter(others.map(|(name, value)| format!("{name}={}", serde_json::Value::from(value))));
    match labels.get(labels::NAME) {
        Some(name) if others.is_empty() => name.into(),
        name => format!("{}{{{}}}", name.unwrap_or_default(), others.join(", ")),
    }
}
