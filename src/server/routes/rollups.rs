//! The routes by which `promtier import --rollups` and `promtier repair` read and write buckets.

use std::collections::BTreeMap;
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::{Value, json};

use super::query_runner::{self, BufferedResponse};
use super::{Call, envelope, lookups};
use crate::error::Error;
use crate::model::{Labels, Meter, labels};
use crate::runtime::memory::Part;
use crate::server::app::App;
use crate::server::http::error::HttpError;
use crate::server::http::params::{FormBody, Params};
use crate::server::http::path::split_target;
use crate::server::http::reply::{self, Response};
use crate::server::query_context::QueryContext;
use crate::server::tenancy;
use crate::store::{BucketRun, RollupMessage, ScopedSeries, SeriesRollups};
use crate::tenant::{Intent, Tenants};

/// An answer with digests ends after this many buckets, which take well under a second.
const BUCKETS_PER_DIGEST: usize = 2_000_000;
/// A merge holds this many copies of its buckets: as sent, regrouped, as stored, and as pages.
const MERGE_COPIES: usize = 3;

pub async fn read(app: &Arc<App>, call: &mut Call) -> Result<Response, HttpError> {
    query_runner::run(app, call, |query| match query.params.get("form") {
        Some("status") => Ok(as_json(&status(query)?)),
        Some("digests") => Ok(as_json(&digests(query)?)),
        Some(form @ ("coarsest" | "all")) => buckets(query, form == "coarsest"),
        _ => Err(HttpError::invalid("invalid parameter \"form\": expected status, digests, coarsest or all")),
    })
    .await
}

fn as_json(value: &Value) -> BufferedResponse {
    reply::typed("application/json", value.to_string().into_bytes())
}

fn status(query: &QueryContext<'_>) -> Result<Value, HttpError> {
    let steps_ms = Vec::from_iter(query.scope.tier_steps().iter().map(|step| step.ms()));
    let Some(store) = query.stores.first_store() else { return Ok(json!({"steps": steps_ms, "deletes": []})) };
    let own = store.querier().rollup_status();
    // A confined client may not see the selectors of others.
    let record = (!query.scope.is_filtered()).then(|| store.past_deletes()).transpose()?;
    let deletes = record.iter().flat_map(|record| &record.deletes);
    Ok(json!({
        "steps": steps_ms,
        "held": (!own.held.is_empty()).then_some([own.held.start_ms, own.held.end_ms]),
        "rawFloor": own.raw_floor_ms,
        "electsReplicas": store.appender().elects_replicas(),
        "keptSince": own.kept_since_ms,
        "deletes": Vec::from_iter(deletes.map(|(selector, range)| json!([selector, range.start_ms, range.end_ms]))),
        "hasOtherDeletes": record.as_ref().is_none_or(|record| record.is_incomplete),
    }))
}

/// Visits the selected series from the parameter `from` on, until `visit` returns false. Returns the labels of the next
/// series, if one is left.
fn each_series(
    query: &QueryContext<'_>,
    only_coarsest: bool,
    mut visit: impl FnMut(&Labels, Vec<BucketRun>) -> Result<bool, Error>,
) -> Result<Vec<u8>, HttpError> {
    let QueryContext { scope, budget, params, .. } = *query;
    let range = lookups::range(params)?;
    let mut all = Vec::<ScopedSeries>::new();
    for matchers in &lookups::selectors(params, budget)? {
        all.extend(scope.select(matchers, range, budget)?);
    }
    let from = URL_SAFE_NO_PAD.decode(params.get("from").unwrap_or_default());
    let from = from.map_err(|_| HttpError::invalid("invalid parameter \"from\": expected URL-safe base64"))?;
    all.retain(|series| labels::pairs(series.labels().wire()).ge(labels::pairs(&from)));
    all.sort_by(|a, b| a.labels().cmp(b.labels()));
    all.dedup_by(|a, b| a.labels() == b.labels());
    let mut rest = all.iter();
    for series in rest.by_ref() {
        let spent = budget.spent();
        let runs = scope.querier_of(series).rollups(&series.stored, range, only_coarsest, budget)?;
        // The size of an answer bounds its work, so the limit on a query's samples applies to each series.
        budget.rewind(spent);
        if !runs.is_empty() && !visit(series.labels(), runs)? {
            break;
        }
    }
    Ok(rest.next().map_or(Vec::new(), |series| series.labels().wire().into()))
}

/// For each metric, the sum of the hashes of its series' coarsest buckets.
fn digests(query: &QueryContext<'_>) -> Result<Value, HttpError> {
    let mut sums = BTreeMap::<String, u64>::new();
    let mut buckets = 0;
    let next = each_series(query, true, |labels, runs| {
        if !sums.contains_key(labels.name()) {
            query.budget.reserve(4 * (size_of::<(String, Value)>() + labels.name().len()))?;
        }
        let sum = sums.entry(labels.name().into()).or_default();
        *sum = sum.wrapping_add(runs[0].digest(labels.wire()));
        buckets += runs[0].buckets.len();
        Ok(buckets < BUCKETS_PER_DIGEST)
    })?;
    Ok(json!({"digests": sums, "next": URL_SAFE_NO_PAD.encode(next)}))
}

fn buckets(query: &QueryContext<'_>, only_coarsest: bool) -> Result<BufferedResponse, HttpError> {
    let mut message = RollupMessage::default();
    let mut bytes = 0;
    message.next = each_series(query, only_coarsest, |labels, runs| {
        let series = SeriesRollups { labels: labels.wire().into(), runs };
        query.budget.reserve(2 * series.size_bytes())?;
        bytes += series.size_bytes();
        message.series.push(series);
        Ok(bytes < RollupMessage::USUAL_BYTES)
    })?;
    // After the read, since samples may expire meanwhile.
    message.raw_floor_ms =
        query.stores.first_store().map_or(i64::MIN, |store| store.querier().rollup_status().raw_floor_ms);
    Ok(reply::typed("application/octet-stream", message.encode()))
}

/// Takes a permit for writes, and holds it until the buckets are durable.
pub async fn write(app: &Arc<App>, call: &mut Call) -> Result<Response, HttpError> {
    let id = call.tenant_id()?.clone();
    let params = Params::parse(&FormBody::None, split_target(&call.head.uri).1)?;
    let settings = app.tenants()?.settings_of(&id).intake.clone();
    let mut slot = app.writes.limiter.enqueue_for(call.client.tenant.as_ref())?;
    let body = call.body.receive(app.ingest.size_limit(&settings), &mut slot).await?;
    let work = move |app: &App, tenants: &Tenants| {
        let confinement = tenancy::confinement(&params, &Meter::unlimited())?;
        let mut lease = app.memory.lease(Part::Writes);
        let mut reserve = |bytes: usize| {
            let grown = lease.try_grow_to(lease.bytes() + MERGE_COPIES * bytes);
            grown.map_err(|_| Error::unavailable("--memory-limit has no room for these rollups now; try again"))
        };
        let mut message = RollupMessage::decode(&body, &mut reserve)?;
        // An empty message makes no tenant.
        let open = (!message.series.is_empty()).then(|| tenants.wait_for(&id, Intent::Write)).transpose()?.flatten();
        let Some(open) = open else {
            return Ok(envelope::immediate(&json!({"changedBuckets": 0, "overlappingBuckets": 0})));
        };
        let excluded = open.intake.admit_rollups(&mut message, &settings, &confinement, &app.resources, reserve)?;
        let report = open.tenant.store().appender().merge_rollups(&message)?;
        match report.refusal.or(excluded) {
            Some(refusal) => Err(HttpError::invalid(refusal)),
            None => Ok(envelope::immediate(
                &json!({"changedBuckets": report.counts.changed, "overlappingBuckets": report.counts.overlapping}),
            )),
        }
    };
    app.blocking(slot.acquire().await?, work).await
}
