//! The steps shared by every query that comes as parameters and gets a buffered response: waiting for a read permit,
//! running off the reactor within a budget, and compressing the response.

use std::sync::Arc;

use bytes::Bytes;
use hyper::Method;
use hyper::header::CONTENT_TYPE;

use super::Call;
use crate::ingest::SizeLimit;
use crate::runtime::Budget;
use crate::runtime::memory::MemoryLease;
use crate::server::admission::limiter::{Permit, QueueSlot};
use crate::server::app::App;
use crate::server::http::error::HttpError;
use crate::server::http::params::{FormBody, Params};
use crate::server::http::path::split_target;
use crate::server::http::reply::Response;
use crate::server::http::response_body::Body;
use crate::server::http::{gzip, headers};
use crate::server::query_context::QueryContext;

/// The limit on a form. As for a remote read, it leaves room for several patterns of the greatest length.
const FORM_LIMIT: SizeLimit = SizeLimit { bytes: 4 << 20, advice: "send a shorter query", counted_as: None };
/// A response of this size or more holds its permit until it is sent, so that slow clients cannot pile up memory.
const LARGE_ANSWER_BYTES: usize = 1 << 20;
/// The memory that parsing takes for each byte of a query, mostly for the trees of regular expressions.
pub const PARSED_BYTES_PER_BYTE: usize = 32;

/// A complete response, before compression. `reply::typed` makes one from a `Vec<u8>`.
pub type BufferedResponse = hyper::Response<Vec<u8>>;

/// Runs `work` on a blocking thread with a read permit. The query is cancelled if the client leaves. A query
/// that had to give its memory up to another runs again.
pub async fn run(
    app: &Arc<App>,
    call: &mut Call,
    work: impl Fn(&QueryContext<'_>) -> Result<BufferedResponse, HttpError> + Send + 'static,
) -> Result<Response, HttpError> {
    let mut slot = app.reads.enqueue()?;
    let form = form(call, &mut slot).await?;
    let permit = slot.acquire().await?;

    let budget = Arc::new(app.budget(app.config.limits.query));
    let _cancel = CancelOnDrop(budget.clone());
    let app = app.clone();
    let uri = call.head.uri.clone();
    let headers = call.head.headers.clone();
    let route = call.route;
    let task = tokio::task::spawn_blocking(move || {
        let params = Params::parse(&form, split_target(&uri).1)?;
        let query =
            QueryContext { app: &app, store: app.store()?, route, params: &params, headers: &headers, budget: &budget };
        let text_bytes: usize = params.pairs().iter().map(|(name, value)| name.len() + value.len()).sum();
        let outcome = loop {
            budget.reserve(PARSED_BYTES_PER_BYTE * (1 + text_bytes))?;
            let outcome = work(&query);
            if !budget.start_over() {
                break outcome;
            }
        };
        let mut answer = outcome.unwrap_or_else(|error| {
            query.log_failure(error.status, &error.message);
            error.into_buffered()
        });
        // Without memory for a compressed copy, the answer goes out as it is.
        let mut lease = budget.keep_only(answer.body().capacity());
        if lease.try_grow_to(lease.bytes() + answer.body().len()).is_ok() {
            gzip::compress(&headers, &mut answer);
        }
        lease.set(answer.body().capacity());
        let permit = (answer.body().len() >= LARGE_ANSWER_BYTES).then_some(permit);
        Ok(answer
            .map(|bytes| Body::whole(Bytes::from_owner(BytesWithPermit { bytes, _permit: permit, _lease: lease }))))
    });
    task.await.unwrap_or_else(|_| Err(HttpError::bug()))
}

/// Receives the request's body if it is a form.
pub async fn form(call: &mut Call, slot: &mut QueueSlot<'_>) -> Result<FormBody, HttpError> {
    if !matches!(call.head.method, Method::POST | Method::PUT) || call.body.is_absent() {
        return Ok(FormBody::None);
    }
    let content_type = call.head.headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok()).unwrap_or_default();
    match headers::without_parameters(content_type).to_ascii_lowercase().as_str() {
        "application/x-www-form-urlencoded" => Ok(FormBody::UrlEncoded(call.body.receive(FORM_LIMIT, slot).await?)),
        "multipart/form-data" => {
            let boundary = headers::parameter(content_type, "boundary").filter(|boundary| !boundary.is_empty());
            let boundary = boundary
                .ok_or_else(|| HttpError::invalid("Content-Type is multipart/form-data, but has no boundary"))?;
            Ok(FormBody::Multipart { body: call.body.receive(FORM_LIMIT, slot).await?, boundary })
        }
        _ => Ok(FormBody::None),
    }
}

/// Cancels a query when dropped. hyper drops a handler's future when the client leaves.
struct CancelOnDrop(Arc<Budget>);

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        self.0.cancel();
    }
}

/// A response's bytes, which hold the permit and their memory until hyper has sent them.
struct BytesWithPermit {
    bytes: Vec<u8>,
    _permit: Option<Permit>,
    _lease: MemoryLease,
}

impl AsRef<[u8]> for BytesWithPermit {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}
