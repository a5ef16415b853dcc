//! `/api/v1/write`, also under Mimir's and Thanos's paths. A 2xx for a POST means that all of the request is on disk, unless it came from a standby replica. A
//! GET or HEAD is a health check.

use std::sync::Arc;

use hyper::header::{CONTENT_TYPE, HeaderName, REFERER};
use hyper::{HeaderMap, Method, StatusCode};

use super::{Call, write_runner};
use crate::ingest::remote_write::{RemoteWrite, Version};
use crate::server::app::App;
use crate::server::http::error::HttpError;
use crate::server::http::reply::{self, Response};
use crate::server::http::request_body;
use crate::store::WriteReport;

/// The headers that count what was written. Every response has them, unless the request is 1.0.
const WRITTEN: [HeaderName; 3] = [
    HeaderName::from_static("x-prometheus-remote-write-samples-written"),
    HeaderName::from_static("x-prometheus-remote-write-histograms-written"),
    HeaderName::from_static("x-prometheus-remote-write-exemplars-written"),
];
const STANDBY: HeaderName = HeaderName::from_static("x-promtier-standby-samples");

pub async fn write(app: &Arc<App>, call: &mut Call) -> Result<Response, HttpError> {
    if is_probe(call) {
        return Ok(reply::text("1"));
    }
    if call.head.method != Method::POST {
        return health_check(call);
    }
    let version = version(&call.head.headers)?;
    let encoding = request_body::encoding(&call.head.headers)?;
    let report = write_runner::run(app, call, RemoteWrite(version), encoding).await?;
    Ok(respond(version, report))
}

/// The route's `on_error` hook. Unless the request is 1.0, the response also reports that nothing was written.
pub fn on_error(app: &App, call: &Call, error: HttpError) -> Response {
    let mut response = write_runner::on_error(app, call, error);
    if !matches!(version(&call.head.headers), Ok(Version::V1)) {
        response.headers_mut().extend(WRITTEN.map(|name| (name, 0.into())));
    }
    response
}

/// Whether the request is the probe by which older versions of vmagent ask if they may send zstd. A request with a body
/// is a write.
fn is_probe(call: &Call) -> bool {
    let asks = |query: &str| query.split('&').any(|parameter| parameter == "get_vm_proto_version=1");
    call.head.uri.query().is_some_and(asks) && call.body.is_absent()
}

/// Answers a GET or HEAD with 200, unless its sender could take that for the acknowledgement of samples.
fn health_check(call: &Call) -> Result<Response, HttpError> {
    let headers = &call.head.headers;
    // After a 301 or 302, Go's client repeats a write as a GET without the body, and adds a `Referer`.
    let is_redirected_write =
        headers.contains_key(REFERER) && headers.contains_key("x-prometheus-remote-write-version");
    let message = if is_redirected_write {
        "a redirect has turned this write into a GET without its samples; give the sender the final URL"
    } else if !call.body.is_absent() {
        "a write must be a POST; the body was not stored"
    } else {
        return Ok(reply::text("promtier is ready for remote write: POST to this URL\n"));
    };
    Err(HttpError::new(StatusCode::METHOD_NOT_ALLOWED, message))
}

fn version(headers: &HeaderMap) -> Result<Version, HttpError> {
    let Some(content_type) = headers.get(CONTENT_TYPE) else { return Ok(Version::V1) };
    Version::from_content_type(&String::from_utf8_lossy(content_type.as_bytes())).ok_or_else(|| {
        let expected = "proto=prometheus.WriteRequest or proto=io.prometheus.write.v2.Request";
        HttpError::new(
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            format!("Content-Type is {content_type:?}; expected {expected}"),
        )
    })
}

fn respond(version: Version, report: WriteReport) -> Response {
    let error = report.refusal.map(HttpError::invalid);
    let mut response = error.map_or_else(reply::no_content, HttpError::into_response);
    if version == Version::V2 {
        // A standby's data and dropped data count, as a deduplicated sample does, since Prometheus reports all uncounted
        // data as lost.
        let [dropped_samples, dropped_histograms, dropped_exemplars] = report.dropped;
        let histograms = report.stored_histograms + report.standby_histograms + dropped_histograms;
        let floats = report.stored_samples + report.standby_samples + dropped_samples - histograms;
        let counts = [floats, histograms, report.stored_exemplars + report.standby_exemplars + dropped_exemplars];
        response.headers_mut().extend(WRITTEN.into_iter().zip(counts.map(Into::into)));
    }
    if report.standby_samples > 0 {
        response.headers_mut().insert(STANDBY, report.standby_samples.into());
    }
    response
}
