//! Code that the routes of Prometheus's HTTP API share: the JSON envelope around results and errors, and the parsing of
//! times, durations and limits.

use std::sync::Arc;

use hyper::StatusCode;

use super::Call;
use super::query_runner::{self, BufferedResponse};
use crate::error::{Error, ErrorKind};
use crate::model::{calendar, duration, json};
use crate::runtime::memory::MemoryLease;
use crate::server::app::App;
use crate::server::http::error::{CANCELLED, FailureMessage, HttpError};
use crate::server::http::params::Params;
use crate::server::http::reply::{self, Response};
use crate::server::http::response_body::Body;
use crate::server::query_context::QueryContext;

/// Prometheus counts durations in 64 bits of nanoseconds: 292 years.
const MAX_DURATION_MS: i64 = i64::MAX / 1_000_000;
/// How much of a parameter an error message repeats.
pub const SHOWN_BYTES: usize = 100;

/// An error of Prometheus's HTTP API, which is sent as JSON with an `errorType`.
#[derive(Debug)]
pub struct ApiError {
    status: StatusCode,
    error_type: &'static str,
    message: String,
}

impl ApiError {
    pub fn bad_parameter(name: &str, cause: impl std::fmt::Display) -> Self {
        HttpError::invalid(format!("invalid parameter {name:?}: {cause}")).into()
    }

    /// Wraps the error in the envelope.
    fn into_buffered(self) -> BufferedResponse {
        let mut out = format!(r#"{{"status":"error","errorType":"{}","error":"#, self.error_type).into_bytes();
        json::put_string(&mut out, &self.message);
        out.push(b'}');
        let mut response = reply::typed("application/json", out);
        reply::set_status(&mut response, self.status);
        response.extensions_mut().insert(FailureMessage(self.message));
        response
    }
}

impl From<HttpError> for ApiError {
    fn from(HttpError { status, message, .. }: HttpError) -> Self {
        let error_type = match status {
            StatusCode::SERVICE_UNAVAILABLE => "unavailable",
            StatusCode::NOT_FOUND => "not_found",
            CANCELLED => "canceled",
            _ if status.is_client_error() => "bad_data",
            _ => "internal",
        };
        Self { status, error_type, message }
    }
}

impl From<ApiError> for HttpError {
    fn from(ApiError { status, message, .. }: ApiError) -> Self {
        Self::new(status, message)
    }
}

impl From<Error> for ApiError {
    fn from(error: Error) -> Self {
        let (status, error_type) = match error.kind() {
            ErrorKind::Invalid | ErrorKind::Limit => (StatusCode::UNPROCESSABLE_ENTITY, "execution"),
            ErrorKind::Timeout => (StatusCode::SERVICE_UNAVAILABLE, "timeout"),
            _ => return HttpError::from(error).into(),
        };
        Self { status, error_type, message: error.to_string() }
    }
}

/// The JSON body of a successful response, while a route writes it.
pub struct SuccessBody {
    /// The response so far. The route appends the value of `data`.
    pub out: Vec<u8>,
    pub warnings: Vec<String>,
    pub infos: Vec<String>,
}

impl SuccessBody {
    fn new() -> Self {
        Self { out: br#"{"status":"success","data":"#.into(), warnings: Vec::new(), infos: Vec::new() }
    }

    /// Appends `data` that is small enough to be built as a tree.
    pub fn put(&mut self, data: &serde_json::Value) {
        self.out.extend_from_slice(data.to_string().as_bytes());
    }

    fn into_buffered(self) -> BufferedResponse {
        let mut out = self.out;
        for (field, notes) in [("warnings", self.warnings), ("infos", self.infos)] {
            for (at, note) in notes.iter().enumerate() {
                out.extend_from_slice(if at == 0 { format!(r#","{field}":["#) } else { ",".into() }.as_bytes());
                json::put_string(&mut out, note);
            }
            out.extend((!notes.is_empty()).then_some(b']'));
        }
        out.push(b'}');
        reply::typed("application/json", out)
    }
}

/// Runs `work` as a query, and wraps its output, or any error on the way, in the envelope.
pub async fn run(
    app: &Arc<App>,
    call: &mut Call,
    work: impl Fn(&QueryContext<'_>, &mut SuccessBody) -> Result<(), ApiError> + Send + 'static,
) -> Result<Response, HttpError> {
    let outcome = query_runner::run(app, call, move |query| {
        let mut success = SuccessBody::new();
        Ok(work(query, &mut success).map_or_else(ApiError::into_buffered, |()| success.into_buffered()))
    });
    respond(outcome.await.map_err(ApiError::from))
}

/// The response, or the error in the envelope.
pub fn respond(outcome: Result<Response, ApiError>) -> Result<Response, HttpError> {
    Ok(outcome.unwrap_or_else(|error| error.into_buffered().map(Body::whole)))
}

/// A response that takes no work, and so needs no read permit.
pub fn immediate(data: &serde_json::Value) -> Response {
    let mut success = SuccessBody::new();
    success.put(data);
    success.into_buffered().map(Body::whole)
}

/// As `immediate`. The lease shrinks to the size of the response, and lasts until that is sent.
pub fn immediate_within(data: &serde_json::Value, lease: MemoryLease) -> Response {
    let mut success = SuccessBody::new();
    success.put(data);
    success.into_buffered().map(|bytes| Body::leased(bytes, lease))
}

/// Seconds since 1970 with any decimals, or RFC 3339. A time beyond `i64` is taken for its first or last millisecond.
pub fn time_ms(params: &Params, name: &str) -> Result<Option<i64>, ApiError> {
    parameter(params, name, "timestamp", |text| match text.parse::<f64>() {
        Ok(seconds) if seconds.is_finite() => Some(
            (seconds.trunc() as i64).saturating_mul(1000).saturating_add((seconds.fract() * 1000.0).round() as i64),
        ),
        // Prometheus's client for Go sends these for "no bound".
        _ if text.starts_with("-292273086-05-16T") => Some(i64::MIN),
        _ if text.starts_with("292277025-08-18T") => Some(i64::MAX),
        _ => calendar::parse_rfc3339(text),
    })
}

/// Seconds with any decimals, which may be negative, or a duration such as `1h30m`.
pub fn duration_ms(params: &Params, name: &str) -> Result<Option<i64>, ApiError> {
    parameter(params, name, "duration", |text| {
        let seconds = text.parse::<f64>().ok().filter(|seconds| seconds.is_finite());
        let ms = seconds.map(|seconds| (seconds * 1000.0).round() as i64).or_else(|| duration::parse(text).ok());
        ms.filter(|ms| (-MAX_DURATION_MS..=MAX_DURATION_MS).contains(ms))
    })
}

/// How many results the `limit` parameter allows. Without one, or with 0, there is no limit.
pub fn limit(params: &Params) -> Result<usize, ApiError> {
    let limit = parameter(params, "limit", "non-negative number", |text| text.parse().ok())?;
    Ok(limit.filter(|&limit| limit > 0).unwrap_or(usize::MAX))
}

fn parameter<T>(
    params: &Params,
    name: &str,
    kind: &str,
    parse: impl Fn(&str) -> Option<T>,
) -> Result<Option<T>, ApiError> {
    let parse = |text: &str| {
        let shown = &text[..text.floor_char_boundary(SHOWN_BYTES)];
        parse(text).ok_or_else(|| ApiError::bad_parameter(name, format!("cannot parse {shown:?} to a valid {kind}")))
    };
    params.get(name).map(parse).transpose()
}
