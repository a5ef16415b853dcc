//! `POST /api/v1/read`. Both forms of response use a streamed body.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use hyper::header::{CONTENT_ENCODING, HeaderValue};
use metrics::counter;

use super::Call;
use super::query_runner::PARSED_BYTES_PER_BYTE;
use super::stream_runner::{self, StreamedRead, Turn};
use crate::error::Error;
use crate::ingest::SizeLimit;
use crate::prom::Encoding;
use crate::remote_read::{Form, MAX_REQUEST_BYTES, Progress, Read, ReadStatus, Request};
use crate::runtime::Budget;
use crate::server::app::App;
use crate::server::http::error::HttpError;
use crate::server::http::params::{FormBody, Params};
use crate::server::http::path::split_target;
use crate::server::http::reply::{self, Response};
use crate::server::http::request_body;
use crate::server::queries::{Attempt, bounded_text};
use crate::server::tenancy;
use crate::store::SeriesFilters;

const LIMIT: SizeLimit =
    SizeLimit { bytes: MAX_REQUEST_BYTES, advice: "use fewer or shorter matchers", counted_as: None };

/// A request as it has arrived, and what the response's headers depend on.
struct RemoteRead {
    encoding: Encoding,
    body: Vec<u8>,
    forced_form: Option<Form>,
    may_thin: bool,
    params: Params,
    /// Set before the first piece is sent.
    form: OnceLock<Form>,
    status: ReadStatus,
}

/// A read between two turns.
struct Reading {
    request: Request,
    filters: SeriesFilters,
    /// `None` once all of the answer is encoded.
    progress: Option<Progress>,
}

pub async fn read(app: &Arc<App>, call: &mut Call) -> Result<Response, HttpError> {
    let encoding = request_body::encoding(&call.head.headers)?;
    let params = Params::parse(&FormBody::None, split_target(&call.head.uri).1)?;
    let (forced_form, may_thin) = (forced_form(&params)?, may_thin(&params)?);
    let (mut slot, wait) = app.reads.enqueue(call.client.tenant.as_ref(), call.body.declared_bytes())?;
    let body = call.body.receive(LIMIT, &mut slot).await?;
    LIMIT.check(encoding.declared_len(&body)?.unwrap_or_default())?;
    let confinement = tenancy::confinement_key(&params);
    let (form, status) = Default::default();
    let read = Arc::new(RemoteRead { encoding, body, forced_form, may_thin, params, form, status });

    let answer = stream_runner::run(app, call, slot, wait, confinement, read.clone()).await?;
    let mut response = match read.form.get().ok_or_else(HttpError::bug)? {
        Form::StreamedChunks => {
            reply::typed("application/x-streamed-protobuf; proto=prometheus.ChunkedReadResponse", answer)
        }
        Form::Samples => {
            let mut response = reply::typed("application/x-protobuf", answer);
            response.headers_mut().insert(CONTENT_ENCODING, HeaderValue::from_static("snappy"));
            response
        }
    };
    let ReadStatus { from_rollups, skipped_damage, .. } = &read.status;
    reply::add_quality_headers(response.headers_mut(), from_rollups.load(Relaxed), skipped_damage.load(Relaxed));
    Ok(response)
}

/// The form that the URL's `form` parameter forces, since Prometheus has no setting for it. Prometheus tolerates a
/// server that fails midway only in the samples form, which it reads whole before using any of it.
fn forced_form(params: &Params) -> Result<Option<Form>, HttpError> {
    match params.get("form") {
        None => Ok(None),
        Some("samples") => Ok(Some(Form::Samples)),
        Some(_) => Err(HttpError::invalid("the parameter form: expected samples, or none at all")),
    }
}

/// False if the URL has `thinning=off`, which is for the subqueries that the hints do not describe.
fn may_thin(params: &Params) -> Result<bool, HttpError> {
    match params.get("thinning") {
        None => Ok(true),
        Some("off") => Ok(false),
        Some(_) => Err(HttpError::invalid("the parameter thinning: expected off, or none at all")),
    }
}

impl StreamedRead for RemoteRead {
    type State = Reading;

    fn begin(&self, budget: &Budget, attempt: &Attempt<'_>) -> Result<Reading, HttpError> {
        let mut buffer = Vec::new();
        let message = LIMIT.decompress(self.encoding, &self.body, &mut buffer)?;
        budget.reserve(PARSED_BYTES_PER_BYTE * message.len())?;
        let mut request = budget.metered(|meter| Request::decode_within(message, meter))??;
        request.form = self.forced_form.unwrap_or(request.form);
        if !self.may_thin {
            request.turn_thinning_off();
        }
        let filters = budget.metered(|meter| tenancy::confinement(&self.params, meter))??.filters;
        attempt.describe(bounded_text(request.text_parts()), request.range(), request.step_ms());
        self.form.get_or_init(|| request.form);
        Ok(Reading { request, filters, progress: Some(Progress::default()) })
    }

    fn advance(&self, Reading { request, filters, progress }: &mut Reading, turn: Turn<'_>) -> Result<bool, Error> {
        let (stores, budget) = (turn.stores, turn.budget);
        let max_samples_bytes = stores.limits.remote_read_bytes;
        let read = Read { scope: &stores.scope(filters), max_samples_bytes, budget, status: &self.status };
        let outcome = match request.form {
            Form::Samples => read.samples(request).map(|pieces| {
                *progress = None;
                turn.send_whole(pieces);
            }),
            Form::StreamedChunks => {
                turn.stream(|should_pause, sink| read.chunks(request, progress, should_pause, sink))
            }
        };
        let form = if request.form == Form::Samples { "samples" } else { "chunks" };
        let samples = self.status.samples.swap(0, Relaxed);
        counter!("promtier_remote_read_samples_total", "form" => form).increment(if budget.has_failed_trial() {
            0
        } else {
            samples
        });
        outcome.map(|()| progress.is_none())
    }

    fn end(&self) {
        if self.status.skipped_damage.load(Relaxed) {
            counter!("promtier_remote_read_incomplete_total").increment(1);
        }
    }
}
