//! The steps shared by every query that comes as parameters and gets a buffered response: admission, running off the
//! reactor within a budget, and compressing the response.

use std::sync::Arc;

use bytes::Bytes;
use hyper::header::CONTENT_TYPE;
use hyper::{HeaderMap, Method, Uri};

use super::{Call, envelope};
use crate::ingest::SizeLimit;
use crate::io::{Clock, SystemClock};
use crate::model::TimeRange;
use crate::runtime::memory::MemoryLease;
use crate::runtime::{Cancellation, Trial};
use crate::server::admission::limiter::{QueueBytes, QueueSlot};
use crate::server::admission::reads::{AnswerRoom, ReadPermit, Wait};
use crate::server::app::App;
use crate::server::http::error::HttpError;
use crate::server::http::params::{FormBody, Params};
use crate::server::http::path::split_target;
use crate::server::http::reply::Response;
use crate::server::http::response_body::Body;
use crate::server::http::{gzip, headers};
use crate::server::queries::{ActiveQuery, Attempt, bounded_text};
use crate::server::query_context::QueryContext;
use crate::server::tenancy::{self, ReadStores};

/// The limit on a form. As for a remote read, it leaves room for several patterns of the greatest length.
pub const FORM_LIMIT: SizeLimit = SizeLimit { bytes: 4 << 20, advice: "send a shorter query", counted_as: None };
/// The memory that parsing takes for each byte of a query, mostly for the trees of regular expressions.
pub const PARSED_BYTES_PER_BYTE: usize = 32;
/// The parameters that make up the text of a query that is not PromQL. Others are never shown, since a proxy may add a
/// secret.
const DESCRIBING_PARAMS: [&str; 9] =
    ["match[]", "metric", "chart", "context", "filter", "dimensions", "dimension", "group", "group_by"];

/// A complete response, before compression. `reply::typed` makes one from a `Vec<u8>`.
pub type BufferedResponse = hyper::Response<Vec<u8>>;

/// A query's request, as its thread needs it.
struct Job {
    app: Arc<App>,
    query: Arc<ActiveQuery>,
    stores: ReadStores,
    route: &'static str,
    path_parameter: String,
    uri: Uri,
    headers: HeaderMap,
    form: FormBody,
    _queue_bytes: QueueBytes,
}

/// Runs `work` on a blocking thread, as a listed query that is cancelled if the client leaves. `work` runs again if
/// the query has failed a trial, or had to give its memory up to another.
pub async fn run(
    app: &Arc<App>,
    call: &mut Call,
    work: impl Fn(&QueryContext<'_>) -> Result<BufferedResponse, HttpError> + Send + 'static,
) -> Result<Response, HttpError> {
    let (mut slot, wait) = app.reads.enqueue(call.client.tenant.as_ref(), call.body.declared_bytes())?;
    let form = form(call, &mut slot, FORM_LIMIT).await?;
    run_received(app, call, slot, wait, form, work).await
}

/// The rest of `run`, for a request that has been received in `slot`.
pub async fn run_received(
    app: &Arc<App>,
    call: &mut Call,
    slot: QueueSlot<'_>,
    wait: Wait,
    form: FormBody,
    work: impl Fn(&QueryContext<'_>) -> Result<BufferedResponse, HttpError> + Send + 'static,
) -> Result<Response, HttpError> {
    let (query, stores) = call.begin_query(app).await?;
    let job = Job {
        app: app.clone(),
        query: query.clone(),
        stores,
        route: call.route,
        path_parameter: call.path_parameter.clone(),
        uri: call.head.uri.clone(),
        headers: call.head.headers.clone(),
        form,
        _queue_bytes: slot.into_bytes(),
    };
    let mut cancel = CancelOnDrop(Some(&query));
    let outcome = app.reads.run(&wait, query.cancelled(), move |trial| job.attempt(trial, &work)).await;
    cancel.0 = None;
    let (answer, permit) = outcome?;
    Ok(answer?.map(|mut body| {
        body.permit = permit.filter(|_| body.room.is_none());
        Body::whole(Bytes::from_owner(body))
    }))
}

impl Job {
    /// `None` if the query has failed its trial.
    fn attempt(
        &self,
        trial: Option<Arc<Trial>>,
        work: &impl Fn(&QueryContext<'_>) -> Result<BufferedResponse, HttpError>,
    ) -> Option<Result<hyper::Response<UnsentAnswer>, HttpError>> {
        let budget = Arc::new(self.app.budget(self.stores.limits.query).on_trial(trial));
        let attempt = self.query.attempt(&budget);
        let outcome = Params::parse(&self.form, split_target(&self.uri).1).and_then(|params| {
            self.query.set_confinement(tenancy::confinement_key(&params));
            self.describe(&attempt, &params);
            let Self { app, stores, headers, .. } = self;
            let text_bytes: usize = params.pairs().iter().map(|(name, value)| name.len() + value.len()).sum();
            loop {
                budget.reserve(PARSED_BYTES_PER_BYTE * (1 + text_bytes))?;
                let filters = budget.metered(|meter| tenancy::confinement(&params, meter))??.filters;
                let scope = &stores.scope(&filters);
                let (params, budget, attempt) = (&params, &*budget, &attempt);
                let outcome = work(&QueryContext { app, scope, stores, params, headers, budget, attempt });
                if !budget.start_over() {
                    break outcome;
                }
            }
        });
        if budget.has_failed_trial() {
            drop((outcome, budget.keep_only(0)));
            return None;
        }
        let mut answer = match outcome {
            Ok(answer) => answer,
            Err(error) => {
                drop(budget.keep_only(0));
                return Some(Err(error));
            }
        };
        // Without memory for a compressed copy, the answer goes out as it is.
        let mut lease = budget.keep_only(answer.body().capacity());
        if lease.try_grow_to(lease.bytes() + answer.body().len()).is_ok() {
            gzip::compress(&self.headers, &mut answer);
        }
        lease.set(answer.body().capacity());
        let room = self.app.reads.room_for_answer(lease.bytes());
        if room.is_none() && budget.fail_trial() {
            return None;
        }
        Some(Ok(answer.map(|bytes| UnsentAnswer { bytes, room, permit: None, _lease: lease })))
    }

    /// Takes the query's text, range and step from the parameters that Prometheus's API has for them.
    fn describe(&self, attempt: &Attempt<'_>, params: &Params) {
        let text = params.get("query").map(|text| bounded_text([text])).unwrap_or_else(|| {
            let pairs = params.pairs().iter().map(|(name, value)| (name.as_str(), value));
            let pairs = pairs.filter(|(name, _)| DESCRIBING_PARAMS.contains(name));
            let in_path = Some(("name", &self.path_parameter)).filter(|(_, value)| !value.is_empty());
            bounded_text(in_path.into_iter().chain(pairs).flat_map(|(name, value)| ["&", name, "=", value]).skip(1))
        });
        let time_ms = |name| envelope::time_ms(params, name).ok().flatten();
        if self.route == "/api/v1/query" {
            return attempt.describe(text, TimeRange::at(time_ms("time").unwrap_or(SystemClock.now_ms())), None);
        }
        let range = TimeRange::new(time_ms("start").unwrap_or(i64::MIN), time_ms("end").unwrap_or(i64::MAX));
        attempt.describe(text, range, envelope::duration_ms(params, "step").ok().flatten().filter(|&ms| ms > 0));
    }
}

/// Receives the request's body if it is a form.
pub async fn form(call: &mut Call, slot: &mut QueueSlot<'_>, limit: SizeLimit) -> Result<FormBody, HttpError> {
    if !matches!(call.head.method, Method::POST | Method::PUT) || call.body.is_absent() {
        return Ok(FormBody::None);
    }
    let content_type = call.head.headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok()).unwrap_or_default();
    match headers::without_parameters(content_type).to_ascii_lowercase().as_str() {
        "application/x-www-form-urlencoded" => Ok(FormBody::UrlEncoded(call.body.receive(limit, slot).await?)),
        "multipart/form-data" => {
            let boundary = headers::parameter(content_type, "boundary").filter(|boundary| !boundary.is_empty());
            let boundary = boundary
                .ok_or_else(|| HttpError::invalid("Content-Type is multipart/form-data, but has no boundary"))?;
            Ok(FormBody::Multipart { body: call.body.receive(limit, slot).await?, boundary })
        }
        _ => Ok(FormBody::None),
    }
}

/// Cancels a query when dropped. hyper drops a handler's future when the client leaves.
struct CancelOnDrop<'a>(Option<&'a ActiveQuery>);

impl Drop for CancelOnDrop<'_> {
    fn drop(&mut self) {
        if let Some(query) = self.0 {
            query.cancel(Cancellation::ClientLeft);
        }
    }
}

/// A response's bytes, which hold their memory, and either room or a permit, until hyper has sent them.
struct UnsentAnswer {
    bytes: Vec<u8>,
    room: Option<AnswerRoom>,
    permit: Option<ReadPermit>,
    _lease: MemoryLease,
}

impl AsRef<[u8]> for UnsentAnswer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}
