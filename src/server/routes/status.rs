//! The health probes and `/metrics`.

use std::sync::Arc;

use super::Call;
use crate::server::app::App;
use crate::server::http::error::HttpError;
use crate::server::http::reply::{self, Response};
use crate::server::http::response_body::Body;
use crate::server::telemetry::gauges;

pub async fn healthy(_: &Arc<App>, _: &mut Call) -> Result<Response, HttpError> {
    Ok(reply::text("promtier is healthy\n"))
}

pub async fn ready(_: &Arc<App>, _: &mut Call) -> Result<Response, HttpError> {
    Ok(reply::text("promtier is ready\n"))
}

pub async fn metrics(app: &Arc<App>, _: &mut Call) -> Result<Response, HttpError> {
    let permit = app.scrapes.enqueue()?.acquire().await?;
    let text = app.blocking(permit, |app, _| {
        gauges::publish(app.tenant()?);
        for limiter in [&app.writes.limiter, &app.reads.limiter, &app.scrapes, &app.admin] {
            limiter.publish_gauges();
        }
        Ok::<_, HttpError>(app.telemetry.render())
    });
    Ok(reply::typed("text/plain; version=0.0.4; charset=utf-8", Body::whole(text.await?)))
}
