//! The parts of the page that say whether samples arrive and what is stored. The page's scripts load them anew every few
//! seconds, and replace each element that has `data-part`.

use std::fmt::{Result, Write};

use super::humanize::{self, ago, count, quantity, size, span};
use crate::ingest::{Recent, Rejection};
use crate::model::{HOUR_MS, MINUTE_MS, duration};
use crate::netdata::markup;
use crate::store::{Overview, TierState};

/// Twice the longest usual scrape interval. A sender that is silent for longer has stopped.
const SILENCE_MS: i64 = 2 * MINUTE_MS;
/// How long the page shows a rejected write.
const REJECTION_SHOWN_MS: i64 = HOUR_MS;

/// The state of a request's stores at one moment.
pub struct Status {
    /// The tenants, with `|` between them. `None` without `--multi-tenant`.
    pub tenant: Option<String>,
    pub overview: Overview,
    pub recent: Recent,
    pub now_ms: i64,
    /// The time of the newest sample that is not in the future.
    pub latest_ms: i64,
}

impl Status {
    /// All parts, as the body of a document.
    pub fn render(&self) -> String {
        let mut out = String::from("<!doctype html><body>");
        // Writing to a string cannot fail.
        _ = self.put_summary(&mut out).and_then(|()| self.put_storage(&mut out));
        out
    }

    /// Appends whether samples arrive, and the facts that the scripts need.
    pub(super) fn put_summary(&self, out: &mut String) -> Result {
        let Self { overview, now_ms, latest_ms, .. } = self;
        write!(out, r#"<div id="facts" hidden data-part data-now="{now_ms}""#)?;
        if !overview.range.is_empty() {
            write!(out, r#" data-oldest="{}" data-latest="{latest_ms}""#, overview.range.start_ms)?;
        }
        if let Some(tenant) = &self.tenant {
            write!(out, r#" data-tenant="{}""#, markup(tenant))?;
        }
        out.push_str("></div>");
        put_arrivals(out, &self.recent, overview, *now_ms)
    }

    pub(super) fn put_storage(&self, out: &mut String) -> Result {
        let overview = &self.overview;
        out.push_str(r#"<section id="tiers" data-part><h2>Storage</h2><table>"#);
        out.push_str(r#"<thead><tr><th>Tier<th>Reach<th class="end">Retention<th class="end">On disk<tbody>"#);
        overview.tiers.iter().try_for_each(|tier| put_tier(out, tier, self.latest_ms))?;
        let index = format!("{} series", count(overview.series));
        for (name, about, bytes) in [
            ("Index", &*index, overview.index_bytes),
            ("Log", "The newest writes, until they reach the tiers", overview.wal_bytes),
            ("In all", "", disk_bytes(overview)),
        ] {
            write!(out, r#"<tr><th>{name}<td colspan="2" class="aside">{about}<td class="end">{}"#, size(bytes))?;
        }
        out.write_str("</table></section>")
    }
}

fn disk_bytes(overview: &Overview) -> u64 {
    overview.tiers.iter().map(|tier| tier.disk_bytes).sum::<u64>() + overview.index_bytes + overview.wal_bytes
}

fn put_arrivals(out: &mut String, recent: &Recent, overview: &Overview, now_ms: i64) -> Result {
    let is_empty = overview.range.is_empty();
    let (state, headline, detail) = match recent.last_stored_ms.map(|last_ms| now_ms - last_ms) {
        Some(silent_ms) if silent_ms < SILENCE_MS => {
            let rate = quantity(recent.samples_per_second(now_ms));
            ("good", "Samples are arriving", format!("{rate} a second. The last write came {}.", ago(silent_ms)))
        }
        Some(silent_ms) => ("bad", "Samples have stopped", format!("The last write came {}.", ago(silent_ms))),
        None if is_empty => ("idle", "Waiting for samples", "Nothing is stored yet.".into()),
        None => ("idle", "No samples since the start", "What was stored before can be queried.".into()),
    };
    write!(out, r#"<section id="arrivals" class="{state}" data-part><div><h2>{headline}</h2><p>{detail}</p></div>"#)?;
    if !is_empty {
        let (series, bytes) = (count(overview.series), size(disk_bytes(overview)));
        write!(out, r#"<p class="totals"><b>{series}</b> series, <b>{bytes}</b> on disk</p>"#)?;
    }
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
    if options.step.is_none() && tier.disk_bytes + tier.cold_bytes == 0 && !range.is_empty() {
        out.push_str("<small>still in the log</small>");
    }
    if tier.cold_bytes > 0 {
        write!(out, "<small>and {} cold</small>", size(tier.cold_bytes))?;
    }
    options.quota_bytes.map_or(Ok(()), |quota| write!(out, "<small>of {}</small>", size(quota)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::Options;

    #[test]
    fn a_sender_that_has_been_silent_for_two_minutes_has_stopped() {
        let summary = |now_ms| {
            let mut recent = Recent::default();
            recent.last_stored_ms = Some(0);
            Status { tenant: None, overview: Overview::empty(&Options::default()), recent, now_ms, latest_ms: 0 }
                .render()
        };
        assert!(summary(90_000).contains("are arriving") && summary(90_000).contains("came 90 seconds ago"));
        assert!(summary(SILENCE_MS).contains("have stopped</h2><p>The last write came 2 minutes ago"));
    }
}
