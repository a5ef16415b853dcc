//! `GET /`, the files that the page loads, and the state that it shows. None of them is a query, so the page appears
//! while all read permits are taken, and its polling stays out of the lists of queries.

use std::sync::Arc;

use hyper::StatusCode;
use hyper::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, ETAG, HOST, HeaderValue, IF_NONE_MATCH, REFERRER_POLICY};
use serde_json::{Value, json};

use super::{Call, ROUTES, envelope, tenants};
use crate::io::{Clock, SystemClock};
use crate::server::app::App;
use crate::server::http::error::HttpError;
use crate::server::http::params::{FormBody, Params};
use crate::server::http::path::split_target;
use crate::server::http::reply::{self, Response};
use crate::server::http::response_body::Body;
use crate::server::page::{self, ASSETS, Address, ENTITY_TAG, Status};
use crate::server::tenancy;
use crate::store::SeriesFilters;
use crate::tenant::{Selection, TenantSummary};

pub async fn page(app: &Arc<App>, call: &mut Call) -> Result<Response, HttpError> {
    // HTTP/2 has the host in the URI.
    if let Some(host) = call.head.uri.authority().and_then(|host| HeaderValue::from_str(host.as_str()).ok()) {
        call.head.headers.insert(HOST, host);
    }
    let routes = Vec::from_iter(ROUTES.iter().map(|route| (route.methods, route.path)));
    let status = find_status(app, call).await?;
    Ok(html(page::render(&status, &Address::new(&call.head.headers, &app.config), &routes)))
}

pub async fn status(app: &Arc<App>, call: &mut Call) -> Result<Response, HttpError> {
    Ok(html(find_status(app, call).await?.render()))
}

fn html(text: String) -> Response {
    let mut response = reply::typed("text/html; charset=utf-8", Body::whole(text));
    let policies =
        [(CONTENT_SECURITY_POLICY, page::POLICY), (CACHE_CONTROL, "no-store"), (REFERRER_POLICY, "no-referrer")];
    response.headers_mut().extend(policies.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

async fn find_status(app: &Arc<App>, call: &mut Call) -> Result<Status, HttpError> {
    let params = Params::parse(&FormBody::None, split_target(&call.head.uri).1)?;
    let is_confined = tenancy::confinement_key(&params).is_some();
    // The store opens first, so that a slow opening holds no place that a scrape needs.
    let stores = app.opener()?.for_read(call.tenant_ids()?, &app.resources).await?;
    let permit = app.scrapes.enqueue_for(call.client.tenant.as_ref())?.acquire().await?;
    app.blocking(permit, move |app, _| {
        let now_ms = SystemClock.now_ms();
        let mut recent = stores.recent_writes(now_ms);
        // A rejection quotes a series, which may be one that the filters hide.
        recent.rejection.take_if(|_| is_confined);
        // The page must still appear when the store cannot be read.
        let latest_ms = stores.scope(&SeriesFilters::default()).latest_data_ms(&app.budget(stores.limits.query));
        let tenant = app.config.tenants.is_multi_tenant.then(|| stores.name());
        Ok(Status { tenant, overview: stores.overview(), recent, now_ms, latest_ms: latest_ms.unwrap_or(now_ms) })
    })
    .await
}

/// The tenants that the request may read, and the memory pool if those are all. `/metrics` has the same rule.
pub async fn server(app: &Arc<App>, call: &mut Call) -> Result<Response, HttpError> {
    let selection = call.selection()?.clone();
    let permit = app.scrapes.enqueue_for(call.client.tenant.as_ref())?.acquire().await?;
    app.blocking(permit, move |app, tenants| {
        let memory = (selection == Selection::All).then(|| {
            let memory = app.memory.stats();
            json!({"limitBytes": memory.limit_bytes, "usedBytes": memory.measured_bytes, "parts": memory.parts})
        });
        let tenants = Value::from_iter(tenants.summaries(&selection).iter().map(describe));
        Ok(envelope::immediate(&json!({"tenants": tenants, "memory": memory})))
    })
    .await
}

/// A tenant as the admin route lists it, with what is about to be deleted. Only an open store knows the cause.
fn describe(tenant: &TenantSummary) -> Value {
    let periods = tenant.stats.as_deref().map_or(&[][..], |(stats, _)| &stats.grace_periods);
    let mut deletions = Vec::from_iter(
        periods
            .iter()
            .map(|period| json!({"inMs": period.remaining_ms, "setting": period.setting, "undo": period.undo})),
    );
    deletions.extend(tenant.grace_remaining_ms.filter(|_| periods.is_empty()).map(|ms| json!({"inMs": ms})));
    let mut fields = tenants::describe(tenant);
    fields["deletions"] = deletions.into();
    fields
}

/// A browser asks again for each use of a file, and gets 304 until the binary changes.
pub async fn asset(_: &Arc<App>, call: &mut Call) -> Result<Response, HttpError> {
    let asset = ASSETS.iter().find(|asset| asset.name == call.path_parameter);
    let asset = asset.ok_or_else(|| HttpError::new(StatusCode::NOT_FOUND, "the page has no such file"))?;
    // A proxy that compresses the file puts `W/` before the tag.
    let known = call.head.headers.get(IF_NONE_MATCH).and_then(|tags| tags.to_str().ok());
    let mut response = reply::typed(asset.content_type, Body::whole(asset.text));
    if known.is_some_and(|tags| tags.contains(ENTITY_TAG.as_str())) {
        response = Response::default();
        *response.status_mut() = StatusCode::NOT_MODIFIED;
    }
    response.headers_mut().insert(ETAG, HeaderValue::from_static(ENTITY_TAG.as_str()));
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-cache"));
    Ok(response)
}
