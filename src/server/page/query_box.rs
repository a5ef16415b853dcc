//! The page's query box, and the answer to what was typed into it.

use std::fmt::{Result, Write};

use serde_json::Value;

use super::chart::{self, Line, Window};
use super::words::quantity;
use crate::model::{DAY_MS, HOUR_MS, MINUTE_MS, duration, labels};
use crate::netdata::markup;
use crate::promql::{self, DEFAULT_LOOKBACK_MS, MAX_TIME_MS, Request, Times, ValueType};
use crate::server::query::Query;

/// More cannot be told apart.
const MAX_LINES: usize = 20;
const DEFAULT_WINDOW: usize = 1;
/// Each has a few hundred steps, and ticks that fit a phone.
const WINDOWS: [Window; 7] = [
    Window { length_ms: 5 * MINUTE_MS, step_ms: 1000, tick_ms: MINUTE_MS },
    Window { length_ms: HOUR_MS, step_ms: 15_000, tick_ms: 15 * MINUTE_MS },
    Window { length_ms: 6 * HOUR_MS, step_ms: MINUTE_MS, tick_ms: 2 * HOUR_MS },
    Window { length_ms: DAY_MS, step_ms: 5 * MINUTE_MS, tick_ms: 6 * HOUR_MS },
    Window { length_ms: 7 * DAY_MS, step_ms: 30 * MINUTE_MS, tick_ms: 2 * DAY_MS },
    Window { length_ms: 30 * DAY_MS, step_ms: 2 * HOUR_MS, tick_ms: 7 * DAY_MS },
    Window { length_ms: 365 * DAY_MS, step_ms: DAY_MS, tick_ms: 91 * DAY_MS },
];

#[derive(Default)]
struct Drawn {
    lines: Vec<Line>,
    warnings: Vec<String>,
    infos: Vec<String>,
}

/// The chart ends at `end_ms`.
pub fn put(out: &mut String, visit: &Query<'_>, end_ms: i64) -> Result {
    let (text, end_ms) = (visit.params.get("query").unwrap_or_default(), end_ms.max(-MAX_TIME_MS / 2));
    let asked_ms = visit.params.get("range").and_then(|range| duration::parse(range).ok());
    let window = WINDOWS.into_iter().find(|own| Some(own.length_ms) == asked_ms).unwrap_or(WINDOWS[DEFAULT_WINDOW]);
    write!(
        out,
        r#"<section id="query"><h2>Query</h2><form><input name="query" value="{}" aria-label="PromQL"
placeholder="PromQL, such as sum by (job) (up)" spellcheck="false" autocapitalize="off" required>
<select name="range" aria-label="Time range">"#,
        markup(text)
    )?;
    for Window { length_ms, .. } in WINDOWS {
        let selected = if length_ms == window.length_ms { " selected" } else { "" };
        write!(out, "<option{selected}>{}</option>", duration::print(length_ms))?;
    }
    out.push_str("</select><button>Draw</button></form>");
    match Some(text).filter(|text| !text.is_empty()).map(|text| evaluate(visit, text, window, end_ms)) {
        None => {}
        Some(Err(message)) => write!(out, r#"<p class="error" role="alert">{}</p>"#, markup(&message))?,
        Some(Ok(drawn)) => put_answer(out, &drawn, window, end_ms)?,
    }
    out.write_str("</section>")
}

fn put_answer(out: &mut String, drawn: &Drawn, window: Window, end_ms: i64) -> Result {
    if drawn.lines.is_empty() {
        out.push_str(r#"<p class="aside">No series has a value in this range.</p>"#);
    } else {
        chart::put(out, &drawn.lines, window, end_ms)?;
        out.push_str(r#"<ul class="legend">"#);
        for (at, line) in drawn.lines.iter().enumerate() {
            let last = line.points.last().map_or(String::new(), |&(_, value)| quantity(value));
            write!(out, r#"<li class="c{}"><code>{}</code><b>{last}</b>"#, at % chart::COLORS, markup(&line.name))?;
        }
        out.push_str("</ul>");
    }
    for (class, notes) in [("warning", &drawn.warnings), ("aside", &drawn.infos)] {
        notes.iter().try_for_each(|note| write!(out, r#"<p class="{class}">{}</p>"#, markup(note)))?;
    }
    Ok(())
}

/// Goes by way of the API's JSON, so that the chart shows what any client would get.
fn evaluate(visit: &Query<'_>, text: &str, window: Window, end_ms: i64) -> std::result::Result<Drawn, String> {
    let expr = promql::parse(text).map_err(|error| error.to_string())?;
    if !matches!(expr.value_type, ValueType::Scalar | ValueType::Vector) {
        return Err(format!("a chart needs a scalar or an instant vector, and this is a {}", expr.value_type.name()));
    }
    let times = Times::Range { start_ms: end_ms - window.length_ms, end_ms, step_ms: window.step_ms };
    let max_memory_bytes = visit.app.config.limits.query_memory_bytes;
    let request = Request { text, expr: &expr, times, lookback_ms: DEFAULT_LOOKBACK_MS, max_memory_bytes };
    let mut answer = promql::evaluate(visit.store, visit.budget, request).map_err(|error| error.to_string())?;
    let (warnings, infos) = (std::mem::take(&mut answer.warnings), std::mem::take(&mut answer.infos));
    let mut drawn = Drawn { lines: Vec::new(), warnings, infos };

    answer.truncate(MAX_LINES + 1);
    let mut json = b"{".to_vec();
    answer.put_json(&mut json, max_memory_bytes).map_err(|error| error.to_string())?;
    json.push(b'}');
    let data: Value = serde_json::from_slice(&json).map_err(|error| error.to_string())?;
    let all = data["result"].as_array().map_or(&[][..], Vec::as_slice);
    drawn.lines.extend(all.iter().take(MAX_LINES).map(line));
    if all.len() > MAX_LINES {
        drawn.infos.push(format!("Only the first {MAX_LINES} series are drawn. Try sum by (…) or topk."));
    }
    if all.iter().any(|series| series.get("histograms").is_some()) {
        drawn.infos.push("A native histogram is drawn as its count. Try histogram_quantile.".into());
    }
    Ok(drawn)
}

fn line(series: &Value) -> Line {
    let pairs = ["values", "histograms"].into_iter().filter_map(|field| series[field].as_array()).flatten();
    let mut points = Vec::from_iter(pairs.filter_map(|pair| {
        let value = pair[1].get("count").unwrap_or(&pair[1]).as_str()?.parse().ok()?;
        Some(((pair[0].as_f64()? * 1000.0).round() as i64, value))
    }));
    points.sort_by_key(|&(time_ms, _)| time_ms);
    let others = series["metric"].as_object().into_iter().flatten().filter(|(name, _)| *name != labels::NAME);
    let others = Vec::from_iter(others.map(|(name, value)| format!("{name}={value}"))).join(", ");
    let name = match series["metric"][labels::NAME].as_str() {
        Some(name) if others.is_empty() => name.into(),
        name => format!("{}{{{others}}}", name.unwrap_or_default()),
    };
    Line { name, points }
}
