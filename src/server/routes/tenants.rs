//! The admin routes that list and remove tenants.

use std::sync::Arc;

use hyper::StatusCode;
use serde_json::{Value, json};

use super::Call;
use super::envelope::{self, ApiError};
use crate::io::{Clock, SystemClock};
use crate::model::{TenantId, TimeRange};
use crate::server::admission::admin::Claim;
use crate::server::app::App;
use crate::server::http::error::HttpError;
use crate::server::http::params::{FormBody, Params};
use crate::server::http::path::split_target;
use crate::server::http::reply::{self, Response};
use crate::tenant::{Selection, TenantSummary, Tenants};

/// Takes a permit for scrapes, since a flush or a snapshot may hold an admin permit for minutes.
pub async fn list(app: &Arc<App>, call: &mut Call) -> Result<Response, HttpError> {
    let selection = call.selection()?.clone();
    let permit = app.scrapes.enqueue_for(call.client.tenant.as_ref())?.acquire().await?;
    let work = move |_: &App, tenants: &Tenants| {
        Ok(envelope::immediate(&tenants.summaries(&selection).iter().map(describe).collect()))
    };
    app.blocking(permit, work).await
}

pub fn describe(tenant: &TenantSummary) -> Value {
    json!({
        "id": tenant.id.as_str(),
        "state": tenant.state.name(),
        "error": tenant.error,
        "erasedAt": tenant.erased_in_ms.map(time_from_now),
        "series": tenant.series,
        "localBytes": tenant.local_bytes,
        "coldBytes": tenant.cold_bytes,
        "newestSample": tenant.newest_ms.map(TimeRange::print_time),
    })
}

fn time_from_now(in_ms: i64) -> String {
    TimeRange::print_time(SystemClock.now_ms().saturating_add(in_ms))
}

pub async fn remove(app: &Arc<App>, call: &mut Call) -> Result<Response, HttpError> {
    let work = async {
        let id = named_in_path(call)?;
        // The claim keeps a flush or a snapshot from holding the store that has to close.
        let slot = app.admin.limiter.enqueue_for(call.client.tenant.as_ref())?;
        let permit = app.admin.admit(slot, Claim::Stores(Selection::Named(vec![id.clone()]))).await?;
        app.blocking(permit, move |_, tenants| {
            let erased_in_ms = tenants.remove(&id)?.ok_or_else(|| not_found(&id))?;
            Ok::<_, HttpError>(envelope::immediate(
                &json!({"id": id.as_str(), "erasedAt": time_from_now(erased_in_ms)}),
            ))
        })
        .await
    };
    envelope::respond(work.await.map_err(ApiError::from))
}

/// Takes no admin permit, since the grace period does not wait.
pub async fn undo_removal(app: &Arc<App>, call: &mut Call) -> Result<Response, HttpError> {
    let work = async {
        let id = named_in_path(call)?;
        let permit = app.scrapes.enqueue_for(call.client.tenant.as_ref())?.acquire().await?;
        app.blocking(
            permit,
            move |_, tenants| {
                if tenants.undo_removal(&id)? { Ok(reply::no_content()) } else { Err(not_found(&id)) }
            },
        )
        .await
    };
    envelope::respond(work.await.map_err(ApiError::from))
}

/// The tenant in the path, which has to be one that the request is for.
fn named_in_path(call: &Call) -> Result<TenantId, HttpError> {
    // A parameter would suggest that only some of the tenant's series are meant.
    if !Params::parse(&FormBody::None, split_target(&call.head.uri).1)?.pairs().is_empty() || !call.body.is_absent() {
        return Err(HttpError::invalid("this route is for a whole tenant, and takes no parameters"));
    }
    let id =
        TenantId::parse(&call.path_parameter).map_err(|id| HttpError::invalid(format!("expected {id} in the path")))?;
    if !call.selection()?.has(&id) {
        let message = format!("the request's credentials or its tenant header leave out the tenant {id}");
        return Err(HttpError::new(StatusCode::FORBIDDEN, message));
    }
    Ok(id)
}

fn not_found(id: &TenantId) -> HttpError {
    HttpError::new(StatusCode::NOT_FOUND, format!("there is no tenant {id}"))
}
