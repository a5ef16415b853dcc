//! What the routes of Prometheus's HTTP API share: the envelope around answers and errors, and the way that parameters
//! spell times, durations and limits.

use std::sync::Arc;

use hyper::StatusCode;

use super::Call;
use super::querying::{self, Whole};
use crate::model::{duration, json};
use crate::server::app::App;
use crate::server::params::Params;
use crate::server::query::Query;
use crate::server::reply::{self, Body, Refusal, Response};
use crate::store::{Error, ErrorKind};

/// Prometheus counts durations in 64 bits of nanoseconds: 292 years.
const MAX_DURATION_MS: i64 = i64::MAX / 1_000_000;
/// How much of a parameter an error message repeats.
pub const SHOWN_BYTES: usize = 100;

/// An error in the API's own terms.
#[derive(Debug)]
pub struct Failure {
    status: StatusCode,
    error_type: &'static str,
    message: String,
}

impl Failure {
    pub fn bad_parameter(name: &str, cause: impl std::fmt::Display) -> Self {
        Refusal::invalid(format!("invalid parameter {name:?}: {cause}")).into()
    }

    pub fn into_whole(self) -> Whole {
        if self.status == StatusCode::INTERNAL_SERVER_ERROR {
            tracing::error!("a query failed: {}", self.message);
        }
        let mut out = format!(r#"{{"status":"error","errorType":"{}","error":"#, self.error_type).into_bytes();
        json::put_string(&mut out, &self.message);
        out.push(b'}');
        let mut response = reply::typed("application/json", out);
        reply::set_status(&mut response, self.status);
        response
    }
}

impl From<Refusal> for Failure {
    fn from(Refusal { status, message }: Refusal) -> Self {
        let error_type = match status {
            StatusCode::SERVICE_UNAVAILABLE => "unavailable",
            StatusCode::NOT_FOUND => "not_found",
            _ if status.is_client_error() => "bad_data",
            _ => "internal",
        };
        Self { status, error_type, message }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let (status, error_type) = match error.kind() {
            ErrorKind::Invalid | ErrorKind::Limit => (StatusCode::UNPROCESSABLE_ENTITY, "execution"),
            ErrorKind::Timeout => (StatusCode::SERVICE_UNAVAILABLE, "timeout"),
            ErrorKind::Cancelled => (StatusCode::from_u16(499).unwrap_or(StatusCode::BAD_REQUEST), "canceled"),
            _ => return Refusal::from(error).into(),
        };
        Self { status, error_type, message: error.to_string() }
    }
}

/// A successful answer in the making.
pub struct Success {
    /// The response so far. The route appends the value of `data`.
    pub out: Vec<u8>,
    pub warnings: Vec<String>,
    pub infos: Vec<String>,
}

impl Success {
    fn new() -> Self {
        Self { out: br#"{"status":"success","data":"#.into(), warnings: Vec::new(), infos: Vec::new() }
    }

    /// For `data` that is small enough to be built as a tree.
    pub fn put(&mut self, data: &serde_json::Value) {
        self.out.extend_from_slice(data.to_string().as_bytes());
    }

    fn into_whole(self) -> Whole {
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

/// Runs `work` as a query, and puts what it appends, or any failure on the way, in an envelope.
pub async fn run(
    app: &Arc<App>,
    call: &mut Call,
    work: impl FnOnce(&Query<'_>, &mut Success) -> Result<(), Failure> + Send + 'static,
) -> Result<Response, Refusal> {
    let outcome = querying::run(app, call, |query| {
        let mut success = Success::new();
        Ok(work(query, &mut success).map_or_else(Failure::into_whole, |()| success.into_whole()))
    });
    Ok(outcome.await.unwrap_or_else(|refusal| Failure::from(refusal).into_whole().map(Body::whole)))
}

/// An answer that takes no work, and so need not wait among the reads.
pub fn at_once(data: &serde_json::Value) -> Response {
    let mut success = Success::new();
    success.put(data);
    success.into_whole().map(Body::whole)
}

/// Seconds since 1970 with any decimals, or RFC 3339. A time beyond `i64` is taken for its first or last millisecond.
pub fn time_ms(params: &Params, name: &str) -> Result<Option<i64>, Failure> {
    parameter(params, name, "timestamp", |text| match text.parse::<f64>() {
        Ok(seconds) if seconds.is_finite() => Some(
            (seconds.trunc() as i64).saturating_mul(1000).saturating_add((seconds.fract() * 1000.0).round() as i64),
        ),
        // Prometheus's client for Go sends these for "no bound".
        _ if text.starts_with("-292273086-05-16T") => Some(i64::MIN),
        _ if text.starts_with("292277025-08-18T") => Some(i64::MAX),
        _ => Some(text.parse::<jiff::Timestamp>().ok()?.as_nanosecond().div_euclid(1_000_000) as i64),
    })
}

/// Seconds with any decimals, which may be negative, or a duration such as `1h30m`.
pub fn duration_ms(params: &Params, name: &str) -> Result<Option<i64>, Failure> {
    parameter(params, name, "duration", |text| {
        let seconds = text.parse::<f64>().ok().filter(|seconds| seconds.is_finite());
        let ms = seconds.map(|seconds| (seconds * 1000.0).round() as i64).or_else(|| duration::parse(text).ok());
        ms.filter(|ms| (-MAX_DURATION_MS..=MAX_DURATION_MS).contains(ms))
    })
}

/// How many results the `limit` parameter allows. Without one, or with 0, there is no limit.
pub fn limit(params: &Params) -> Result<usize, Failure> {
    let limit = parameter(params, "limit", "non-negative number", |text| text.parse().ok())?;
    Ok(limit.filter(|&limit| limit > 0).unwrap_or(usize::MAX))
}

fn parameter<T>(
    params: &Params,
    name: &str,
    kind: &str,
    parse: impl Fn(&str) -> Option<T>,
) -> Result<Option<T>, Failure> {
    let parse = |text: &str| {
        let shown = &text[..text.floor_char_boundary(SHOWN_BYTES)];
        parse(text).ok_or_else(|| Failure::bad_parameter(name, format!("cannot parse {shown:?} to a valid {kind}")))
    };
    params.get(name).map(parse).transpose()
}
