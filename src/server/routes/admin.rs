//! Routes under `/api/v1/admin/`. They run one at a time.

use std::sync::Arc;

use super::envelope::{self, ApiError};
use super::{Call, lookups, query_runner};
use crate::error::{Error, ErrorKind};
use crate::runtime::QueryLimits;
use crate::server::app::App;
use crate::server::http::error::HttpError;
use crate::server::http::params::Params;
use crate::server::http::path::split_target;
use crate::server::http::reply::{self, Response};
use crate::server::http::response_body::Body;
use crate::store::Store;

pub async fn flush(app: &Arc<App>, _: &mut Call) -> Result<Response, HttpError> {
    let permit = app.admin.enqueue()?.acquire().await?;
    let work = |store: &Store| {
        store.flush()?;
        // A file that is damaged or unreachable stays uncompacted. All samples are in datafiles even so.
        let is_tolerable = |error: &Error| error.kind() == ErrorKind::Damaged || error.is_cold();
        store.compact_files().or_else(|error| if is_tolerable(&error) { Ok(()) } else { Err(error) })
    };
    app.blocking(permit, move |_, store| work(store).map_err(HttpError::from)).await?;
    Ok(reply::no_content())
}

pub async fn delete_series(app: &Arc<App>, call: &mut Call) -> Result<Response, HttpError> {
    enveloped(delete(app, call).await)
}

async fn delete(app: &Arc<App>, call: &mut Call) -> Result<(), ApiError> {
    let mut slot = app.admin.enqueue()?;
    let form = query_runner::form(call, &mut slot, query_runner::FORM_LIMIT).await?;
    let uri = call.head.uri.clone();
    // A delete may select any number of series.
    let limits = QueryLimits { timeout: app.config.limits.query.timeout, ..QueryLimits::default() };
    let work = move |app: &App| {
        let budget = app.budget(limits);
        let params = Params::parse(&form, split_target(&uri).1)?;
        // A misspelt bound would otherwise widen the range to all time.
        let is_blank = |(_, value): &&(String, String)| value.is_empty();
        let is_unknown = |(name, _): &&(String, String)| !["match[]", "start", "end"].contains(&name.as_str());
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
        app.tenant()?.delete(&selectors, range, &budget)?;
        tracing::info!("deleted {:?} from {range}", Vec::from_iter(params.all("match[]")));
        Ok(())
    };
    app.blocking(slot.acquire().await?, move |app, _| work(app)).await
}

pub async fn clean_tombstones(app: &Arc<App>, _: &mut Call) -> Result<Response, HttpError> {
    let work = async {
        let permit = app.admin.enqueue()?.acquire().await?;
        let clean = |store: &Store| {
            store.compact().and_then(|()| if store.has_cold_store() { store.sync_cold() } else { Ok(()) })
        };
        app.blocking(permit, move |_, store| clean(store).map_err(HttpError::from)).await
    };
    enveloped(work.await.map_err(ApiError::from))
}

pub async fn sync_cold(app: &Arc<App>, _: &mut Call) -> Result<Response, HttpError> {
    let permit = app.admin.enqueue()?.acquire().await?;
    app.blocking(permit, |_, store| store.sync_cold().map_err(HttpError::from)).await?;
    Ok(reply::no_content())
}

/// A 204, or the error in the API's JSON envelope.
fn enveloped(outcome: Result<(), ApiError>) -> Result<Response, HttpError> {
    envelope::respond(outcome.map(|()| reply::no_content()))
}

/// Takes a snapshot. Prometheus's `skip_head` is ignored, since the data in memory is small and the rollups depend on
/// it.
pub async fn snapshot(app: &Arc<App>, _: &mut Call) -> Result<Response, HttpError> {
    let permit = app.admin.enqueue()?.acquire().await?;
    let name = app.blocking(permit, |_, store| store.snapshot().map_err(HttpError::from)).await?;
    let answer = serde_json::json!({"status": "success", "data": {"name": name}});
    Ok(reply::typed("application/json", Body::whole(answer.to_string())))
}
