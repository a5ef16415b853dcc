//! The admin routes that work on stores, which run one at a time for each tenant, and the route that reloads the settings.

use std::sync::Arc;

use super::envelope::{self, ApiError};
use super::{Call, lookups, query_runner};
use crate::error::{Error, ErrorKind};
use crate::runtime::QueryLimits;
use crate::server::admission::admin::Claim;
use crate::server::app::App;
use crate::server::http::error::HttpError;
use crate::server::http::params::Params;
use crate::server::http::path::split_target;
use crate::server::http::reply::{self, Response};
use crate::server::http::response_body::Body;
use crate::server::{reload, tenancy};
use crate::store::Store;
use crate::tenant::{Intent, Tenants};

/// Runs `work` on the store of each tenant that the request is for.
async fn for_each_store(app: &Arc<App>, call: &Call, work: fn(&Store) -> Result<(), Error>) -> Result<(), HttpError> {
    let selection = call.selection()?.clone();
    let slot = app.admin.limiter.enqueue_for(call.client.tenant.as_ref())?;
    let permit = app.admin.admit(slot, Claim::Stores(selection.clone())).await?;
    app.blocking(permit, move |_, tenants| Ok(tenants.for_each(&selection, |tenant| work(tenant.store())).map(drop)?))
        .await
}

pub async fn flush(app: &Arc<App>, call: &mut Call) -> Result<Response, HttpError> {
    let work = |store: &Store| {
        store.flush()?;
        // A file that is damaged or unreachable stays uncompacted. All samples are in datafiles even so.
        let is_tolerable = |error: &Error| error.kind() == ErrorKind::Damaged || error.is_cold();
        store.compact_files().or_else(|error| if is_tolerable(&error) { Ok(()) } else { Err(error) })
    };
    for_each_store(app, call, work).await?;
    Ok(reply::no_content())
}

pub async fn delete_series(app: &Arc<App>, call: &mut Call) -> Result<Response, HttpError> {
    enveloped(delete(app, call).await)
}

async fn delete(app: &Arc<App>, call: &mut Call) -> Result<(), ApiError> {
    let id = call.tenant_id()?.clone();
    let mut slot = app.admin.limiter.enqueue_for(call.client.tenant.as_ref())?;
    let form = query_runner::form(call, &mut slot, query_runner::FORM_LIMIT).await?;
    let uri = call.head.uri.clone();
    let permit = app.admin.admit(slot, Claim::Stores(call.selection()?.clone())).await?;
    let work = move |app: &App, tenants: &Tenants| {
        // A delete may select any number of series.
        let limits = QueryLimits { timeout: tenants.settings_of(&id).reads.query.timeout, ..QueryLimits::default() };
        let budget = app.budget(limits);
        let params = Params::parse(&form, split_target(&uri).1)?;
        // A misspelt bound would otherwise widen the range to all time.
        let is_blank = |(_, value): &&(String, String)| value.is_empty();
        let known = [&["match[]", "start", "end"][..], &tenancy::EXTRA_PARAMS].concat();
        let is_unknown = |(name, _): &&(String, String)| !known.contains(&name.as_str());
        if let Some((name, _)) = params.pairs().iter().find(|pair| is_unknown(pair) || is_blank(pair)) {
            let name = &name[..name.floor_char_boundary(envelope::SHOWN_BYTES)];
            return Err(ApiError::bad_parameter(name, "expected only match[], start and end, each with a value"));
        }
        let selectors = lookups::selectors(&params, &budget)?;
        let range = lookups::range(&params)?;
        if selectors.is_empty() {
            return Err(HttpError::invalid("no match[] parameter provided").into());
        } else if range.is_empty() {
            return Err(ApiError::bad_parameter("end", "it is before the start"));
        }
        let filters = budget.metered(|meter| tenancy::confinement(&params, meter))??.filters;
        budget.reserve(filters.narrowed_bytes(&selectors))?;
        if let Some(open) = tenants.wait_for(&id, Intent::Read)? {
            open.tenant.delete(&filters.narrow(&selectors), range, &budget)?;
        }
        let _span = crate::tenant::log_span(&id).entered();
        tracing::info!("deleted {:?} from {range}", Vec::from_iter(params.all("match[]")));
        Ok(())
    };
    app.blocking(permit, work).await
}

pub async fn clean_tombstones(app: &Arc<App>, call: &mut Call) -> Result<Response, HttpError> {
    let clean =
        |store: &Store| store.compact().and_then(|()| if store.has_cold_store() { store.sync_cold() } else { Ok(()) });
    enveloped(for_each_store(app, call, clean).await.map_err(ApiError::from))
}

pub async fn sync_cold(app: &Arc<App>, call: &mut Call) -> Result<Response, HttpError> {
    for_each_store(app, call, Store::sync_cold).await?;
    Ok(reply::no_content())
}

pub async fn reload(app: &Arc<App>, _: &mut Call) -> Result<Response, HttpError> {
    let _slot = app.admin.limiter.enqueue()?;
    reload::reload(app).await.map(reply::text)
}

/// A 204, or the error in the API's JSON envelope.
fn enveloped(outcome: Result<(), ApiError>) -> Result<Response, HttpError> {
    envelope::respond(outcome.map(|()| reply::no_content()))
}

/// Takes a snapshot. Prometheus's `skip_head` is ignored, since the data in memory is small and the rollups depend on
/// it.
pub async fn snapshot(app: &Arc<App>, call: &mut Call) -> Result<Response, HttpError> {
    let selection = call.selection()?.clone();
    let slot = app.admin.limiter.enqueue_for(call.client.tenant.as_ref())?;
    let permit = app.admin.admit(slot, Claim::Snapshot(selection.clone())).await?;
    let name = app.blocking(permit, move |_, tenants| tenants.snapshot(&selection).map_err(HttpError::from)).await?;
    let answer = serde_json::json!({"status": "success", "data": {"name": name}});
    Ok(reply::typed("application/json", Body::whole(answer.to_string())))
}
