//! The page at `/`: whether samples arrive, what is stored, and a chart of any query.
//!
//! The page is rendered on the server and has no script, so its content security policy can forbid all scripts. Text
//! that a sender or a visitor has chosen reaches the page only through [`markup`].

mod address;
mod chart;
mod humanize;
mod largest;
mod query_box;
mod storage;

use std::fmt::{Result, Write};

use self::address::Address;
use self::humanize::{ago, quantity};
pub use self::largest::LargestMetricsCache;
use super::query_context::QueryContext;
use crate::ingest::{Recent, Rejection};
use crate::io::{Clock, SystemClock};
use crate::model::{HOUR_MS, MINUTE_MS};
use crate::netdata::markup;

pub const STYLE: &str = include_str!("style.css");
pub const ICON: &str = include_str!("icon.svg");
pub const POLICY: &str =
    "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'";

/// Twice the longest usual scrape interval. A sender that is silent for longer has stopped.
const SILENCE_MS: i64 = 2 * MINUTE_MS;
/// How long the page shows a rejected write.
const REJECTION_SHOWN_MS: i64 = HOUR_MS;

/// Renders the whole page. `routes` has the methods and the path of each route.
pub fn render(query: &QueryContext<'_>, routes: &[(&str, &str)]) -> String {
    let mut page = String::new();
    // Writing to a string cannot fail.
    _ = put_page(&mut page, query, routes);
    page
}

fn put_page(out: &mut String, query: &QueryContext<'_>, routes: &[(&str, &str)]) -> Result {
    let overview = query.stores.overview();
    let now_ms = SystemClock.now_ms();
    let address = Address::new(query.headers, &query.app.config);
    let home = markup(&address.home());
    let is_empty = overview.range.is_empty();
    let has_query_box = !is_empty || query.params.get("query").is_some();
    // A reload would take away what is being typed.
    let reload = if has_query_box { "" } else { r#"<meta http-equiv="refresh" content="10">"# };
    write!(
        out,
        r#"<!doctype html><html lang="en"><head><meta charset="utf-8">{reload}
<meta name="viewport" content="width=device-width, initial-scale=1"><title>promtier</title>
<link rel="stylesheet" href="{home}page/style.css"><link rel="icon" href="{home}page/icon.svg"></head><body>
<header><h1><a href="{home}"><img src="{home}page/icon.svg" alt="">promtier</a></h1><span>{version}</span>
<time>{time} UTC</time></header><main>"#,
        version = env!("CARGO_PKG_VERSION"),
        time = humanize::time(now_ms, "%Y-%m-%d %H:%M:%S"),
    )?;
    let mut recent = query.stores.recent_writes(now_ms);
    // A rejection quotes a series, which may be one that the filters hide.
    recent.rejection.take_if(|_| query.scope.is_filtered());
    put_arrivals(out, &recent, is_empty, now_ms)?;
    if is_empty {
        out.push_str(r#"<section id="setup"><h2>Send the first samples</h2>"#);
        put_setup(out, &address.url())?;
        out.push_str("</section>");
    }
    // The page must still appear when the store cannot be read.
    let latest_ms = query.scope.latest_data_ms(query.budget).unwrap_or(now_ms);
    // The storage section is rendered before the query runs, since the query may use up the budget.
    let mut storage = String::new();
    storage::put(&mut storage, query, &home, &overview, latest_ms, now_ms)?;
    if has_query_box {
        query_box::put(out, query, &home, latest_ms)?;
    }
    out.push_str(&storage);
    if !is_empty {
        out.push_str("<details><summary>Connect Prometheus or Grafana</summary>");
        put_setup(out, &address.url())?;
        out.push_str("</details>");
    }
    out.push_str(r#"<details id="routes"><summary>Routes</summary><table>"#);
    let prefix = markup(&address.prefix);
    for (methods, path) in routes {
        write!(out, r#"<tr><td><code>{prefix}{path}</code><td class="end">{}"#, methods.replace(", HEAD", ""))?;
    }
    out.write_str("</table></details></main></body></html>\n")
}

fn put_arrivals(out: &mut String, recent: &Recent, is_empty: bool, now_ms: i64) -> Result {
    let (state, headline, detail) = match recent.last_stored_ms.map(|last_ms| now_ms - last_ms) {
        Some(silent_ms) if silent_ms < SILENCE_MS => {
            let rate = quantity(recent.samples_per_second(now_ms));
            ("good", "Samples are arriving", format!("{rate} a second. The last write came {}.", ago(silent_ms)))
        }
        Some(silent_ms) => ("bad", "Samples have stopped", format!("The last write came {}.", ago(silent_ms))),
        None if is_empty => ("idle", "Waiting for samples", "This page looks again every 10 seconds.".into()),
        None => ("idle", "No samples since the start", "What was stored before can be queried.".into()),
    };
    write!(out, r#"<section id="arrivals" class="{state}"><div><h2>{headline}</h2><p>{detail}</p></div>"#)?;
    if let Some(most) = recent.samples.iter().max().filter(|&&most| most > 0) {
        let width = 5 * recent.samples.len();
        let label = "Samples in the last five minutes";
        write!(out, r#"<svg viewBox="0 0 {width} 32" role="img"><title>{label}</title>"#)?;
        for (at, samples) in recent.samples.iter().enumerate() {
            let height = 1 + samples * 31 / most;
            let class = if *samples == 0 { "none" } else { "some" };
            write!(out, r#"<rect class="{class}" x="{}" y="{}" width="4" height="{height}"/>"#, 5 * at, 32 - height)?;
        }
        out.push_str("</svg>");
    }
    if let Some(Rejection { at_ms, message: why }) = &recent.rejection
        && now_ms - at_ms < REJECTION_SHOWN_MS
    {
        write!(out, r#"<p class="warning">A write was refused {}: {}</p>"#, ago(now_ms - at_ms), markup(why))?;
    }
    out.write_str("</section>")
}

fn put_setup(out: &mut String, url: &str) -> Result {
    write!(
        out,
        "<p>Add this to <code>prometheus.yml</code>, and reload Prometheus:</p>
<pre>remote_write:
  - url: {url}/api/v1/write
remote_read:
  - url: {url}/api/v1/read
    read_recent: true</pre>
<p>In Grafana, add a data source of the type Prometheus, with this URL:</p><pre>{url}</pre>",
        url = markup(url)
    )
}
