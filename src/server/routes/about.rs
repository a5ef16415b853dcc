//! The routes of Prometheus's HTTP API that describe the server: `status/*`.

use std::cmp::Reverse;
use std::sync::Arc;

use hashbrown::HashMap;
use serde_json::{Map, Value, json};

use super::envelope::{self, ApiError};
use super::{Call, lookups};
use crate::model::labels;
use crate::server::app::App;
use crate::server::http::error::HttpError;
use crate::server::http::reply::Response;
use crate::store::{CardinalityStats, Overview};

/// The release of Prometheus whose API this is. Clients choose their requests by the version that the server reports.
const API_VERSION: &str = "3.14.0";
/// The length of each list in `status/tsdb`, and the most that may be asked for. Both are Prometheus's.
const DEFAULT_TOP: usize = 10;
const MAX_TOP: usize = 10_000;

pub async fn build_info(_: &Arc<App>, _: &mut Call) -> Result<Response, HttpError> {
    Ok(envelope::immediate(&json!({
        "application": "promtier",
        "version": API_VERSION,
        "revision": concat!("promtier-", env!("CARGO_PKG_VERSION")),
        "branch": "", "buildUser": "", "buildDate": "", "goVersion": "",
    })))
}

/// The settings in force for the request's tenant, or for the first of several.
pub async fn flags(app: &Arc<App>, call: &mut Call) -> Result<Response, HttpError> {
    let (settings, id) = (app.tenants()?.settings(), &call.tenant_ids()?[0]);
    let flags = settings.of(id).texts.iter().map(|(name, text)| (name.to_string(), text.as_ref().into()));
    Ok(envelope::immediate(&Value::Object(Map::from_iter(flags))))
}

/// `status/tsdb`. Prometheus counts the series in its head. This route counts the series with samples in a range, by
/// default the recent ones.
pub async fn cardinality(app: &Arc<App>, call: &mut Call) -> Result<Response, HttpError> {
    envelope::run(app, call, |query, success| {
        let params = query.params;
        let top = params.get("limit").map_or(Some(DEFAULT_TOP), |text| text.parse().ok());
        let expected = || ApiError::bad_parameter("limit", format!("it must be a number from 1 to {MAX_TOP}"));
        let top = top.filter(|top| (1..=MAX_TOP).contains(top)).ok_or_else(expected)?;
        let overview = query.stores.overview();
        let has_range = params.get("start").or(params.get("end")).is_some();
        let range = if has_range {
            lookups::range(params)?
        } else {
            Overview::recent(query.scope.latest_data_ms(query.budget)?)
        };
        let census = query.scope.cardinality(query.lookup(&lookups::selectors(params, query.budget)?, range), false)?;

        let mut data = top_lists(&census, top);
        let counted = range.intersect(overview.range);
        data["headStats"] = json!({
            "numSeries": census.series(),
            "numLabelPairs": census.pairs().count(),
            "chunkCount": overview.pages_in_memory,
            "minTime": if counted.is_empty() { 0 } else { counted.start_ms },
            "maxTime": counted.last_ms().unwrap_or(0),
        });
        success.put(&data);
        Ok(())
    })
    .await
}

/// The totals of one label name.
#[derive(Default)]
struct LabelTotals {
    values: u64,
    /// The bytes of the name and its value, summed over all series.
    bytes: u64,
}

fn top_lists(census: &CardinalityStats, top: usize) -> Value {
    let mut by_name = HashMap::<&[u8], LabelTotals>::new();
    for (name, value, series) in census.pairs() {
        let LabelTotals { values, bytes } = by_name.entry(name).or_default();
        *values += 1;
        *bytes += (name.len() + value.len()) as u64 * series;
    }
    let list = |counts: &mut dyn Iterator<Item = ([&[u8]; 3], u64)>| {
        let mut counts = Vec::from_iter(counts.map(|(parts, count)| (Reverse(count), parts)));
        if counts.len() > top {
            counts.select_nth_unstable(top);
            counts.truncate(top);
        }
        counts.sort_unstable();
        let entry = |(Reverse(count), parts): (Reverse<u64>, [&[u8]; 3])| {
            let name = parts.concat();
            json!({"name": String::from_utf8_lossy(&name), "value": count})
        };
        Value::from_iter(counts.into_iter().map(entry))
    };
    let metrics = census.pairs().filter(|(name, ..)| *name == labels::NAME.as_bytes());
    json!({
        "seriesCountByMetricName": list(&mut metrics.map(|(_, metric, series)| ([metric, b"", b""], series))),
        "labelValueCountByLabelName":
            list(&mut by_name.iter().map(|(&name, totals)| ([name, b"", b""], totals.values))),
        "memoryInBytesByLabelName": list(&mut by_name.iter().map(|(&name, totals)| ([name, b"", b""], totals.bytes))),
        "seriesCountByLabelValuePair":
            list(&mut census.pairs().map(|(name, value, series)| ([name, b"=", value], series))),
    })
}
