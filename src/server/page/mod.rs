//! The page at `/`: whether samples arrive, what is stored, and a chart of any query.
//!
//! It is made whole on the server and has no script, so its policy can forbid all scripts. Whatever a sender or a
//! visitor has chosen reaches it only through [`markup`].

mod chart;
mod largest;
mod query_box;
mod storage;
mod words;

use std::fmt::{Result, Write};

use hyper::header::HOST;
use hyper::http::uri::Authority;

pub use self::largest::LastCount;
use self::words::{ago, quantity};
use super::arrivals::Recent;
use super::query::Query;
use crate::model::{HOUR_MS, MINUTE_MS};
use crate::netdata::markup;
use crate::system::{Clock, SystemClock};

pub const STYLE: &str = include_str!("style.css");
pub const ICON: &str = include_str!("icon.svg");
pub const POLICY: &str =
    "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'";

/// Twice the longest usual scrape interval. A sender that is silent for longer has stopped.
const SILENCE_MS: i64 = 2 * MINUTE_MS;
/// For how long a refused write is shown.
const REFUSAL_SHOWN_MS: i64 = HOUR_MS;

/// `routes` has the methods and the path of each route.
pub fn render(visit: &Query<'_>, routes: &[(&str, &str)]) -> String {
    let mut page = String::new();
    // Writing to a string cannot fail.
    _ = put_page(&mut page, visit, routes);
    page
}

fn put_page(out: &mut String, visit: &Query<'_>, routes: &[(&str, &str)]) -> Result {
    let (overview, now_ms) = (visit.store.overview(), SystemClock.now_ms());
    let is_empty = overview.range.is_empty();
    let has_query_box = !is_empty || visit.params.get("query").is_some();
    // A reload would take away what is being typed.
    let reload = if has_query_box { "" } else { r#"<meta http-equiv="refresh" content="10">"# };
    write!(
        out,
        r#"<!doctype html><html lang="en"><head><meta charset="utf-8">{reload}
<meta name="viewport" content="width=device-width, initial-scale=1"><title>promtier</title>
<link rel="stylesheet" href="page/style.css"><link rel="icon" href="page/icon.svg"></head><body>
<header><h1><a href="./"><img src="page/icon.svg" alt="">promtier</a></h1><span>{version}</span>
<time>{time} UTC</time></header><main>"#,
        version = env!("CARGO_PKG_VERSION"),
        time = words::time(now_ms, "%Y-%m-%d %H:%M:%S"),
    )?;
    put_arrivals(out, &visit.app.arrivals.recent(now_ms), is_empty, now_ms)?;
    if is_empty {
        out.push_str(r#"<section id="setup"><h2>Send the first samples</h2>"#);
        put_setup(out, &own_url(visit))?;
        out.push_str("</section>");
    }
    // Before the query, which may use up the budget.
    let mut storage = String::new();
    storage::put(&mut storage, visit, &overview, now_ms)?;
    if has_query_box {
        query_box::put(out, visit, overview.present_ms)?;
    }
    out.push_str(&storage);
    if !is_empty {
        out.push_str("<details><summary>Connect Prometheus or Grafana</summary>");
        put_setup(out, &own_url(visit))?;
        out.push_str("</details>");
    }
    out.push_str(r#"<details id="routes"><summary>Routes</summary><table>"#);
    for (methods, path) in routes {
        write!(out, r#"<tr><td><code>{path}</code><td class="end">{}"#, methods.replace(", HEAD", ""))?;
    }
    out.write_str("</table></details></main></body></html>\n")
}

fn put_arrivals(out: &mut String, recent: &Recent, is_empty: bool, now_ms: i64) -> Result {
    let (state, headline, detail) = match recent.stored_ms.map(|(_, last_ms)| now_ms - last_ms) {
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
        let (width, label) = (5 * recent.samples.len(), "Samples in the last five minutes");
        write!(out, r#"<svg viewBox="0 0 {width} 32" role="img"><title>{label}</title>"#)?;
        for (at, samples) in recent.samples.iter().enumerate() {
            let (height, class) = (1 + samples * 31 / most, if *samples == 0 { "none" } else { "some" });
            write!(out, r#"<rect class="{class}" x="{}" y="{}" width="4" height="{height}"/>"#, 5 * at, 32 - height)?;
        }
        out.push_str("</svg>");
    }
    if let Some((at_ms, why)) = recent.refusal.as_ref().filter(|(at_ms, _)| now_ms - at_ms < REFUSAL_SHOWN_MS) {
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

/// The URL by which the visitor has reached the server, which is the likeliest to work for a sender too.
fn own_url(visit: &Query<'_>) -> String {
    let header = |name: &str| visit.headers.get(name)?.to_str().ok();
    let host = header(HOST.as_str()).and_then(|host| host.parse::<Authority>().ok());
    let host = host.map_or_else(|| visit.app.config.listen.to_string(), |host| host.to_string());
    let is_secure = visit.app.config.access.tls_cert.is_some() || header("x-forwarded-proto") == Some("https");
    format!("{}://{host}", if is_secure { "https" } else { "http" })
}
