//! The health probes and `/metrics`.

use std::sync::Arc;

use super::Call;
use crate::model::TenantId;
use crate::server::app::App;
use crate::server::http::error::HttpError;
use crate::server::http::reply::{self, Response};
use crate::server::http::response_body::Body;
use crate::server::telemetry::{gauges, tenant_metrics};
use crate::tenant::{Access, Intent, Selection};

pub async fn healthy(_: &Arc<App>, _: &mut Call) -> Result<Response, HttpError> {
    Ok(reply::text("promtier is healthy\n"))
}

/// Fails while the store of `anonymous` cannot be opened again after a reload, and has that tried anew.
pub async fn ready(app: &Arc<App>, _: &mut Call) -> Result<Response, HttpError> {
    let anonymous = TenantId::anonymous();
    if !matches!(app.tenants()?.access(&anonymous, Intent::Maintain), Ok(Access::Open(_) | Access::Busy)) {
        let opened = app.opener()?.get(&anonymous, Intent::Maintain).await;
        opened.map_err(|_| HttpError::unavailable("the data folder cannot be opened; the log says why"))?;
    }
    Ok(reply::text("promtier is ready\n"))
}

/// The metrics of the whole server. A request that is confined to some tenants gets only those tenants' own.
pub async fn metrics(app: &Arc<App>, call: &mut Call) -> Result<Response, HttpError> {
    let selection = call.selection()?.clone();
    let permit = app.scrapes.enqueue_for(call.client.tenant.as_ref())?.acquire().await?;
    let text = app.blocking(permit, move |app, tenants| {
        let summaries = tenants.summaries(&selection);
        let mut text = String::new();
        if selection == Selection::All {
            let series_limits = gauges::publish(&summaries, tenants.closed_pages_read(), &app.resources);
            for limiter in [&app.writes.limiter, &app.reads.limiter, &app.scrapes, &app.admin.limiter] {
                limiter.publish_gauges();
            }
            text = app.telemetry.render() + &series_limits;
        }
        if app.config.tenants.is_multi_tenant {
            tenant_metrics::put(&mut text, &summaries, selection == Selection::All);
        }
        Ok::<_, HttpError>(text)
    });
    Ok(reply::typed("text/plain; version=0.0.4; charset=utf-8", Body::whole(text.await?)))
}
