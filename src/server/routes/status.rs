//! Routes that tell how the server is.

use std::sync::Arc;

use super::Call;
use crate::server::app::App;
use crate::server::reply::{self, Body, Refusal, Response};

pub async fn healthy(_: &Arc<App>, _: &mut Call) -> Result<Response, Refusal> {
    Ok(reply::text("promtier is healthy\n"))
}

pub async fn ready(_: &Arc<App>, _: &mut Call) -> Result<Response, Refusal> {
    Ok(reply::text("promtier is ready\n"))
}

pub async fn metrics(app: &Arc<App>, _: &mut Call) -> Result<Response, Refusal> {
    let turn = app.scrapes.join()?.wait().await?;
    let text = app.blocking(turn, |app, store| {
        store.publish_gauges();
        for gate in [&app.writes.gate, &app.reads, &app.scrapes, &app.admin] {
            gate.publish_gauges();
        }
        Ok(app.telemetry.render())
    });
    Ok(reply::typed("text/plain; version=0.0.4; charset=utf-8", Body::whole(text.await?)))
}
