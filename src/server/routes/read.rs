//! `POST /api/v1/read`. Both forms of answer leave through a streamed body, and hold their turn until it is sent.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use hyper::header::{CONTENT_ENCODING, HeaderValue};
use metrics::counter;
use tokio::sync::oneshot;

use super::Call;
use crate::remote::read::{Form, MAX_REQUEST_BYTES, Notes, Read, Request};
use crate::server::app::App;
use crate::server::body::{self, SizeLimit};
use crate::server::params::Params;
use crate::server::reply::{self, Body, Producer, Refusal, Response};

const LIMIT: SizeLimit =
    SizeLimit { bytes: MAX_REQUEST_BYTES, advice: "use fewer or shorter matchers", counted_as: None };

pub async fn read(app: &Arc<App>, call: &mut Call) -> Result<Response, Refusal> {
    let (encoding, forced_form) = (body::encoding(&call.head.headers)?, forced_form(call)?);
    let mut place = app.reads.join()?;
    let body = call.body.receive(LIMIT, &mut place).await?;
    LIMIT.check(encoding.declared_len(&body)?.unwrap_or_default())?;
    let turn = place.wait().await?;

    let (producer, answer) = Body::streamed(app.config.limits.client_timeout);
    let (tell_form, form) = oneshot::channel();
    let notes = Arc::new(Notes::default());
    let (app, shared_notes, held) = (app.clone(), notes.clone(), (turn, call.busy.clone()));
    tokio::task::spawn_blocking(move || {
        let request = LIMIT.decode(encoding, &body, &mut Vec::new()).and_then(|message| Ok(Request::decode(message)?));
        let outcome = request.and_then(|mut request| {
            request.form = forced_form.unwrap_or(request.form);
            _ = tell_form.send(request.form);
            produce(&app, &request, &shared_notes, &producer)
        });
        producer.finish(outcome);
        drop(held);
    });

    let answer = answer.started().await?;
    let mut response = match form.await.map_err(|_| Refusal::bug())? {
        Form::StreamedChunks => {
            reply::typed("application/x-streamed-protobuf; proto=prometheus.ChunkedReadResponse", answer)
        }
        Form::Samples => {
            let mut response = reply::typed("application/x-protobuf", answer);
            response.headers_mut().insert(CONTENT_ENCODING, HeaderValue::from_static("snappy"));
            response
        }
    };
    reply::note_doubts(response.headers_mut(), notes.from_rollups.load(Relaxed), notes.skipped_damage.load(Relaxed));
    Ok(response)
}

/// Prometheus has no setting for the form. It can do without a server that fails midway only in the samples form, which
/// it reads whole before it uses any of it.
fn forced_form(call: &Call) -> Result<Option<Form>, Refusal> {
    match Params::parse(b"", call.head.uri.query().unwrap_or_default())?.get("form") {
        None => Ok(None),
        Some("samples") => Ok(Some(Form::Samples)),
        Some(_) => Err(Refusal::invalid("the parameter form: expected samples, or none at all")),
    }
}

fn produce(app: &App, request: &Request, notes: &Notes, producer: &Producer) -> Result<(), Refusal> {
    let abandoned = || producer.is_abandoned();
    let read = Read {
        store: app.store()?,
        max_samples_bytes: app.config.limits.read_bytes,
        max_series: app.config.limits.query.series,
        abandoned: &abandoned,
        notes,
    };
    let outcome = read.answer(request, &mut |piece| producer.send(piece));
    let form = if request.form == Form::Samples { "samples" } else { "chunks" };
    counter!("promtier_remote_read_samples_total", "form" => form).increment(notes.samples.load(Relaxed));
    if notes.skipped_damage.load(Relaxed) {
        counter!("promtier_remote_read_incomplete_total").increment(1);
    }
    Ok(outcome?)
}
