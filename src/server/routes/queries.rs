//! The routes that list and cancel queries. None of them needs a read permit, since they matter most when none is free.

use std::sync::Arc;

use hyper::StatusCode;
use serde_json::Value;

use super::envelope::{self, ApiError};
use super::{Call, query_runner};
use crate::ingest::SizeLimit;
use crate::runtime::Cancellation;
use crate::server::admission::limiter::QueueSlot;
use crate::server::app::App;
use crate::server::http::error::HttpError;
use crate::server::http::params::Params;
use crate::server::http::path::split_target;
use crate::server::http::reply::{self, Response};
use crate::server::queries::{MAX_RANKED, QueryRegistry, Viewer, log_query};
use crate::server::tenancy;

/// The length of each ranking unless `topN` sets it. Both are as in VictoriaMetrics.
const DEFAULT_RANKED: usize = 20;
/// These routes take one number. A large form could fill the queue that they share with scrapes.
const FORM_LIMIT: SizeLimit = SizeLimit { bytes: 1 << 10, advice: "send only topN or id", counted_as: None };

pub async fn active(app: &Arc<App>, call: &mut Call) -> Result<Response, HttpError> {
    envelope::respond(list(app, call, |queries, viewer, _| Ok(queries.active_json(viewer))).await)
}

pub async fn top(app: &Arc<App>, call: &mut Call) -> Result<Response, HttpError> {
    let rankings = |queries: &QueryRegistry, viewer: &Viewer, params: &Params| {
        let count = params.get("topN").map_or(Some(DEFAULT_RANKED), |text| text.parse().ok());
        let expected = || ApiError::bad_parameter("topN", format!("it must be a number from 1 to {MAX_RANKED}"));
        Ok(queries.top_json(viewer, count.filter(|count| (1..=MAX_RANKED).contains(count)).ok_or_else(expected)?))
    };
    envelope::respond(list(app, call, rankings).await)
}

/// Makes a list off the reactor, with a permit for scrapes.
async fn list(
    app: &Arc<App>,
    call: &mut Call,
    make: fn(&QueryRegistry, &Viewer, &Params) -> Result<Value, ApiError>,
) -> Result<Response, ApiError> {
    let mut slot = app.scrapes.enqueue_for(call.client.tenant.as_ref())?;
    let params = params(call, &mut slot).await?;
    let viewer = viewer(call, &params)?;
    let work = move |app: &App, _: &_| {
        let queries = app.queries()?;
        let lease = queries.lease_for_list();
        Ok(envelope::immediate_within(&make(queries, &viewer, &params)?, lease))
    };
    app.blocking(slot.acquire().await?, work).await
}

fn viewer(call: &Call, params: &Params) -> Result<Viewer, HttpError> {
    Ok(Viewer { tenants: call.selection()?.clone(), confinement: tenancy::confinement_key(params) })
}

/// Takes no admin permit either, which a flush or a snapshot may hold for minutes.
pub async fn cancel(app: &Arc<App>, call: &mut Call) -> Result<Response, HttpError> {
    let work = async {
        let params = params(call, &mut app.admin.limiter.enqueue()?).await?;
        let id = params.get("id").and_then(|text| text.parse::<u64>().ok());
        let id = id.ok_or_else(|| ApiError::bad_parameter("id", "expected an id from status/active_queries"))?;
        let query = app.queries()?.find(id, &viewer(call, &params)?);
        let query = query.ok_or_else(|| HttpError::new(StatusCode::NOT_FOUND, format!("query {id} is not active")))?;
        query.cancel(Cancellation::Admin);
        let (admin, admin_credential) = (call.client.address, call.client.credential.as_deref());
        log_query!(info, &query.description(), id, %admin, admin_credential, "an admin has cancelled a query");
        Ok(reply::no_content())
    };
    envelope::respond(work.await)
}

async fn params(call: &mut Call, slot: &mut QueueSlot<'_>) -> Result<Params, HttpError> {
    Params::parse(&query_runner::form(call, slot, FORM_LIMIT).await?, split_target(&call.head.uri).1)
}
