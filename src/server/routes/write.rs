//! `POST /api/v1/write`. A 2xx says that all of the request is on disk, unless it came from a standby replica.

use std::sync::Arc;

use hyper::header::{CONTENT_TYPE, HeaderName};
use hyper::http::request::Parts;
use hyper::{HeaderMap, StatusCode};
use metrics::counter;

use super::Call;
use crate::remote::write::{Limits, Version};
use crate::server::app::App;
use crate::server::body::{self, SizeLimit};
use crate::server::commits::Waiter;
use crate::server::crew::Answer;
use crate::server::reply::{self, Refusal, Response};
use crate::store::WriteReport;
use crate::system::{Clock, Limit, SystemClock};

const PATH: &str = "/api/v1/write";

/// A request takes one turn for each this many decoded bytes. vmagent's largest still takes one.
const BYTES_PER_TURN: usize = 8 << 20;

/// In every answer to a request that is not 1.0.
const WRITTEN: [HeaderName; 3] = [
    HeaderName::from_static("x-prometheus-remote-write-samples-written"),
    HeaderName::from_static("x-prometheus-remote-write-histograms-written"),
    HeaderName::from_static("x-prometheus-remote-write-exemplars-written"),
];
const STANDBY: HeaderName = HeaderName::from_static("x-promtier-standby-samples");

pub async fn write(app: &Arc<App>, call: &mut Call) -> Result<Response, Refusal> {
    if is_probe(call) {
        return Ok(reply::text("1"));
    }
    let (version, encoding) = (version(&call.head.headers)?, body::encoding(&call.head.headers)?);
    let limit = SizeLimit {
        bytes: app.config.limits.write_bytes,
        advice: "send less at once, or raise --max-write-size",
        counted_as: Some(Limit::WriteSize),
    };
    let mut place = app.writes.gate.join()?;
    let body = call.body.receive_in(|declared| app.bodies.take(2 * declared), limit, &mut place).await?;
    let decoded_bytes = limit.check(encoding.declared_len(&body)?.unwrap_or(limit.bytes))?;
    let (worker, expected, _queue_bytes) = (app.clone(), app.commits.expect(), place.into_bytes());
    let work = move |answer: Answer<WriteReport>| {
        let mut buffer = worker.messages.take(usize::MAX);
        let begun = worker.store().and_then(|store| {
            let message = limit.decode(encoding, &body, &mut buffer)?;
            counter!("promtier_remote_write_bytes_total").increment(body.len() as u64);
            worker.bodies.give(body);
            Ok((store, store.begin_write(&version.decode(message, Limits::for_message_bytes(limit.bytes))?)?))
        });
        worker.messages.give(buffer);
        match begun {
            Ok((store, write)) => {
                worker.commits.join(Waiter { write, decoded_bytes, _queue_bytes, answer }, expected, store)
            }
            Err(refusal) => _ = answer.send(Err(refusal)),
        }
    };
    let (report, now_ms) = (app.writes.run(decoded_bytes.div_ceil(BYTES_PER_TURN), work).await?, SystemClock.now_ms());
    app.arrivals.note_stored(report.stored_samples, now_ms);
    report.refusal.iter().for_each(|why| app.arrivals.note_refusal(why, now_ms));
    Ok(answer(version, report))
}

/// Whether this is how older versions of vmagent ask if they may send zstd. A request with a body is a write.
pub fn is_probe(call: &Call) -> bool {
    let asks = |query: &str| query.split('&').any(|parameter| parameter == "get_vm_proto_version=1");
    call.head.uri.path() == PATH && call.head.uri.query().is_some_and(asks) && call.body.is_absent()
}

/// Like Prometheus, takes 1.0 when no type is named.
fn version(headers: &HeaderMap) -> Result<Version, Refusal> {
    let Some(content_type) = headers.get(CONTENT_TYPE) else { return Ok(Version::V1) };
    content_type.to_str().ok().and_then(Version::from_content_type).ok_or_else(|| {
        let expected = "application/x-protobuf, with proto=prometheus.WriteRequest or io.prometheus.write.v2.Request";
        Refusal::new(
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            format!("Content-Type is {content_type:?}; expected {expected}"),
        )
    })
}

fn answer(version: Version, report: WriteReport) -> Response {
    let refusal = report
        .refusal
        .map(Refusal::invalid)
        .inspect(|refusal| tracing::debug!("{PATH}: {}: {refusal}", refusal.status));
    let mut response = refusal.map_or_else(reply::no_content, Refusal::into_response);
    if version == Version::V2 {
        // A standby's data counts, as a deduplicated sample does: Prometheus reports all that is not counted as lost.
        let histograms = report.stored_histograms + report.standby_histograms;
        let floats = report.stored_samples + report.standby_samples - histograms;
        let counts = [floats, histograms, report.stored_exemplars + report.standby_exemplars];
        response.headers_mut().extend(WRITTEN.into_iter().zip(counts.map(Into::into)));
    }
    if report.standby_samples > 0 {
        response.headers_mut().insert(STANDBY, report.standby_samples.into());
    }
    response
}

/// Keeps, for the page at `/`, why a write was refused as a whole.
pub fn note_refusal(app: &App, request: &Parts, refusal: &Refusal) {
    if request.uri.path() == PATH && request.method == hyper::Method::POST {
        app.arrivals.note_refusal(&refusal.message, SystemClock.now_ms());
    }
}

/// Says that nothing was written, in the answer to a write that was refused before it reached the store.
pub fn add_zero_counts(request: &Parts, response: &mut Response) {
    if request.uri.path() == PATH && !matches!(version(&request.headers), Ok(Version::V1)) {
        response.headers_mut().extend(WRITTEN.map(|name| (name, 0.into())));
    }
}
