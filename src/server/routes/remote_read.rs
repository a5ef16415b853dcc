//! `POST /api/v1/read`. Both forms of response use a streamed body, and hold their permit until the body is sent.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use hyper::header::{CONTENT_ENCODING, HeaderValue};
use metrics::counter;
use tokio::sync::oneshot;

use super::Call;
use super::query_runner::PARSED_BYTES_PER_BYTE;
use crate::ingest::SizeLimit;
use crate::remote_read::{Form, MAX_REQUEST_BYTES, Read, ReadStatus, Request};
use crate::runtime::{Budget, QueryLimits};
use crate::server::app::App;
use crate::server::http::error::HttpError;
use crate::server::http::params::{FormBody, Params};
use crate::server::http::reply::{self, Response};
use crate::server::http::request_body;
use crate::server::http::response_body::{Body, Producer};

const LIMIT: SizeLimit =
    SizeLimit { bytes: MAX_REQUEST_BYTES, advice: "use fewer or shorter matchers", counted_as: None };

pub async fn read(app: &Arc<App>, call: &mut Call) -> Result<Response, HttpError> {
    let encoding = request_body::encoding(&call.head.headers)?;
    let params = Params::parse(&FormBody::None, call.head.uri.query().unwrap_or_default())?;
    let (forced_form, may_thin) = (forced_form(&params)?, may_thin(&params)?);
    let mut slot = app.reads.enqueue()?;
    let body = call.body.receive(LIMIT, &mut slot).await?;
    LIMIT.check(encoding.declared_len(&body)?.unwrap_or_default())?;
    let permit = slot.acquire().await?;

    let (producer, answer) = Body::streamed(app.config.limits.client_timeout);
    let (form_sender, form) = oneshot::channel();
    let notes = Arc::new(ReadStatus::default());
    let app = app.clone();
    let shared_notes = notes.clone();
    let busy = call.busy.clone();
    tokio::task::spawn_blocking(move || {
        let budget = app.budget(QueryLimits { series: app.config.limits.query.series, ..QueryLimits::default() });
        let request = LIMIT.decompress(encoding, &body, &mut Vec::new()).and_then(|message| {
            budget.reserve(PARSED_BYTES_PER_BYTE * message.len())?;
            budget.metered(|meter| Request::decode_within(message, meter))?
        });
        let outcome = request.map_err(HttpError::from).and_then(|mut request| {
            request.form = forced_form.unwrap_or(request.form);
            if !may_thin {
                request.turn_thinning_off();
            }
            _ = form_sender.send(request.form);
            produce(&app, &request, &budget, &shared_notes, &producer)
        });
        producer.finish(outcome);
        drop(permit);
        drop(busy);
    });

    let answer = answer.started().await?;
    let mut response = match form.await.map_err(|_| HttpError::bug())? {
        Form::StreamedChunks => {
            reply::typed("application/x-streamed-protobuf; proto=prometheus.ChunkedReadResponse", answer)
        }
        Form::Samples => {
            let mut response = reply::typed("application/x-protobuf", answer);
            response.headers_mut().insert(CONTENT_ENCODING, HeaderValue::from_static("snappy"));
            response
        }
    };
    reply::add_quality_headers(
        response.headers_mut(),
        notes.from_rollups.load(Relaxed),
        notes.skipped_damage.load(Relaxed),
    );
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

fn produce(
    app: &App,
    request: &Request,
    budget: &Budget,
    notes: &ReadStatus,
    producer: &Producer,
) -> Result<(), HttpError> {
    let abandoned = || producer.is_abandoned();
    let read = Read {
        querier: app.store()?.querier(),
        max_samples_bytes: app.config.limits.read_bytes,
        budget,
        abandoned: &abandoned,
        status: notes,
    };
    let outcome = read.answer(request, &mut |piece| producer.send(piece));
    let form = if request.form == Form::Samples { "samples" } else { "chunks" };
    counter!("promtier_remote_read_samples_total", "form" => form).increment(notes.samples.load(Relaxed));
    if notes.skipped_damage.load(Relaxed) {
        counter!("promtier_remote_read_incomplete_total").increment(1);
    }
    Ok(outcome?)
}
