//! The page's section on what is stored: the tiers, and the metrics with the most series.

use std::fmt::{Result, Write};

use super::humanize::{self, count, size, span};
use super::largest::LargestMetrics;
use crate::model::duration;
use crate::netdata::markup;
use crate::server::query_context::QueryContext;
use crate::store::{Overview, TierState};

/// Appends the section. `home` is the link to the page, already escaped.
pub fn put(
    out: &mut String,
    query: &QueryContext<'_>,
    home: &str,
    overview: &Overview,
    latest_ms: i64,
    now_ms: i64,
) -> Result {
    out.push_str(r#"<div class="pair"><section id="tiers"><h2>Tiers</h2><table>"#);
    out.push_str(r#"<tr><th>Tier<th>Reach<th class="end">Retention<th class="end">On disk"#);
    overview.tiers.iter().try_for_each(|tier| put_tier(out, tier, latest_ms))?;
    let index = format!("{} series", count(overview.series));
    let log = "The newest writes";
    for (name, about, bytes) in [("Index", &*index, overview.index_bytes), ("Log", log, overview.wal_bytes)] {
        write!(out, r#"<tr><th>{name}<td colspan="2" class="aside">{about}<td class="end">{}"#, size(bytes))?;
    }
    out.push_str("</table></section>");
    if !overview.range.is_empty() {
        out.push_str(r#"<section id="largest"><h2>Largest metrics</h2>"#);
        let lookup = query.lookup(&[], Overview::recent(latest_ms));
        let count = || LargestMetrics::count(query.scope, lookup);
        let cache = &query.app.largest_metrics;
        match if query.scope.is_filtered() { count() } else { cache.get(query.stores.name(), now_ms, count) } {
            Ok(largest) => put_largest(out, query, home, &largest)?,
            Err(error) => write!(out, r#"<p class="error">{}</p>"#, markup(&error.to_string()))?,
        }
        out.push_str("</section>");
    }
    out.write_str("</div>")
}

fn put_tier(out: &mut String, tier: &TierState, latest_ms: i64) -> Result {
    let TierState { options, range, .. } = tier;
    write!(out, "<tr><th>{}<td>", options.step.map_or("Raw".into(), |step| duration::print(step.ms())))?;
    if range.is_empty() {
        out.push_str("Empty");
    } else {
        let since = humanize::time(range.start_ms, "%Y-%m-%d");
        let reach = span(range.end_ms.min(latest_ms).saturating_sub(range.start_ms));
        write!(out, "{reach}<small>since <time>{since}</time></small>")?;
    }
    if tier.is_backfilling {
        out.push_str("<small>being filled from finer tiers</small>");
    }
    let kept = options.retention_ms.map_or("forever".into(), duration::print);
    write!(out, r#"<td class="end">{kept}<td class="end">{}"#, size(tier.disk_bytes))?;
    if tier.cold_bytes > 0 {
        write!(out, "<small>and {} cold</small>", size(tier.cold_bytes))?;
    }
    options.quota_bytes.map_or(Ok(()), |quota| write!(out, "<small>of {}</small>", size(quota)))
}

fn put_largest(out: &mut String, query: &QueryContext<'_>, home: &str, largest: &LargestMetrics) -> Result {
    let most = largest.first.first().map_or(1, |&(_, series)| series);
    out.push_str("<table>");
    for (name, series) in &largest.first {
        let mut link = form_urlencoded::Serializer::new(String::new());
        link.append_pair("query", &selector(name))
            .extend_pairs(query.params.get("range").map(|range| ("range", range)));
        write!(
            out,
            r#"<tr><td class="name"><a href="{home}?{}">{}</a><td class="bar"><svg aria-hidden="true">
<rect width="{}%" height="100%" rx="2"/></svg><td class="end">{}"#,
            markup(&link.finish()),
            markup(name),
            (100 * series / most).max(2),
            count(*series)
        )?;
    }
    let series = count(largest.series);
    let metrics = count(largest.metrics);
    write!(out, r#"</table><p class="aside">By series, in the last two hours of data: {series} series of {metrics} "#)?;
    write!(out, "metric{}.</p>", if largest.metrics == 1 { "" } else { "s" })
}

/// The PromQL for all series of a metric.
fn selector(name: &str) -> String {
    // Names such as `sum` and `NaN` mean something else unless they are quoted.
    let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
        && crate::promql::parse(name).is_ok_and(|expr| expr.selectors().len() == 1);
    if is_plain { name.into() } else { format!("{{{}}}", serde_json::Value::from(name)) }
}
