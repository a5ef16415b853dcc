//! The steps that every write route shares: admission, receiving the body, and the hand-over to the ingest pipeline.

use std::sync::Arc;

use hyper::Method;

use super::Call;
use crate::ingest::Protocol;
use crate::io::{Clock, SystemClock};
use crate::prom::Encoding;
use crate::server::admission::writes::ResultSender;
use crate::server::app::App;
use crate::server::http::error::HttpError;
use crate::server::http::reply::Response;
use crate::store::WriteReport;

/// A write takes one permit for each this many decoded bytes. vmagent's largest request still takes one.
const BYTES_PER_PERMIT: usize = 8 << 20;

/// Stores the request's body, and returns once the write is durable. The report may name samples that were rejected.
pub async fn run(
    app: &Arc<App>,
    call: &mut Call,
    protocol: impl Protocol + Send + 'static,
    encoding: Encoding,
) -> Result<WriteReport, HttpError> {
    let store = app.shared_store()?.clone();
    let mut slot = app.writes.limiter.enqueue()?;
    let pick_buffer = |declared_bytes| app.ingest.body_buffer(declared_bytes);
    let body = call.body.receive_in(pick_buffer, app.ingest.size_limit(), &mut slot).await?;
    let write = app.ingest.accept(protocol, encoding, body)?;
    let weight = write.decoded_bytes().div_ceil(BYTES_PER_PERMIT);

    let worker_app = app.clone();
    let queue_bytes = slot.into_bytes();
    // The write gives up its permits and its thread when `work` returns, but its queue bytes only after the fsync.
    let work = move |sender: ResultSender<WriteReport>| {
        worker_app.ingest.write(write, store, move |outcome| {
            drop(queue_bytes);
            // The client may have left.
            _ = sender.send(outcome.map_err(HttpError::from));
        });
    };
    let report = app.writes.run(weight, work).await?;

    let now_ms = SystemClock.now_ms();
    app.arrivals.note_stored(report.stored_samples, now_ms);
    if let Some(message) = &report.refusal {
        app.arrivals.note_rejection(message, now_ms);
    }
    Ok(report)
}

/// The `on_error` hook of a write route. Records for the page at `/` why a whole write was rejected.
pub fn on_error(app: &App, call: &Call, error: HttpError) -> Response {
    if call.head.method == Method::POST {
        app.arrivals.note_rejection(&error.message, SystemClock.now_ms());
    }
    error.into_response()
}
