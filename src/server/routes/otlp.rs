//! `/api/v1/otlp/v1/metrics`, also under Mimir's path and the specification's own. Every answer is in the encoding of
//! the request.

use std::sync::Arc;

use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::{HeaderMap, StatusCode};
use serde_json::json;

use super::{Call, write_runner};
use crate::ingest::otlp::{Otlp, OtlpFormat};
use crate::model::varint;
use crate::prom::wire::{BYTES, VARINT, tag};
use crate::server::app::App;
use crate::server::http::error::{FailureMessage, HttpError};
use crate::server::http::reply::{self, Response};
use crate::server::http::response_body::Body;
use crate::server::http::{headers, request_body};

pub async fn export(app: &Arc<App>, call: &mut Call) -> Result<Response, HttpError> {
    let format = format(&call.head.headers)?;
    let encoding = request_body::optional_encoding(&call.head.headers)?;
    let translation = app.tenants()?.settings_of(call.tenant_id()?).intake.otlp.clone();
    let report = write_runner::run(app, call, Otlp { format, translation }, encoding).await?;
    let body = match (format, &report.refusal) {
        (OtlpFormat::Protobuf, None) => Vec::new(),
        (OtlpFormat::Protobuf, Some(message)) => {
            let mut body = vec![tag(1, BYTES)];
            varint::put_bytes(&mut body, &number_and_text(report.refused_points, message));
            body
        }
        (OtlpFormat::Json, None) => "{}".into(),
        (OtlpFormat::Json, Some(message)) => {
            let partial = json!({"rejectedDataPoints": report.refused_points.to_string(), "errorMessage": message});
            json!({"partialSuccess": partial}).to_string().into()
        }
    };
    let mut response = reply::typed(content_type(format), Body::whole(body));
    // SDKs seldom show a partial success, so the log does.
    if let Some(message) = report.refusal {
        response.extensions_mut().insert(FailureMessage(message));
    }
    Ok(response)
}

/// The route's `on_error` hook, which answers with a `google.rpc.Status`.
pub fn on_error(app: &App, call: &Call, mut error: HttpError) -> Response {
    if error.is_too_large {
        error.status = StatusCode::PAYLOAD_TOO_LARGE;
    } else if error.status.is_server_error() {
        // A client drops its data after a 500.
        error.status = StatusCode::SERVICE_UNAVAILABLE;
    }
    let Ok(format) = format(&call.head.headers) else { return write_runner::on_error(app, call, error) };
    let code = match error.status {
        StatusCode::PAYLOAD_TOO_LARGE => rpc::RESOURCE_EXHAUSTED,
        StatusCode::UNAUTHORIZED => rpc::UNAUTHENTICATED,
        StatusCode::FORBIDDEN => rpc::PERMISSION_DENIED,
        StatusCode::SERVICE_UNAVAILABLE => rpc::UNAVAILABLE,
        _ => rpc::INVALID_ARGUMENT,
    };
    let body = match format {
        OtlpFormat::Protobuf => number_and_text(code, &error.message),
        OtlpFormat::Json => json!({"code": code, "message": error.message}).to_string().into(),
    };
    let mut response = write_runner::on_error(app, call, error).map(|_| Body::whole(body));
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type(format)));
    response
}

/// The codes of a `google.rpc.Status`.
mod rpc {
    pub const INVALID_ARGUMENT: u64 = 3;
    pub const PERMISSION_DENIED: u64 = 7;
    pub const RESOURCE_EXHAUSTED: u64 = 8;
    pub const UNAVAILABLE: u64 = 14;
    pub const UNAUTHENTICATED: u64 = 16;
}

/// A message with a number in field 1 and a text in field 2, as both a status and a partial success are.
fn number_and_text(number: u64, text: &str) -> Vec<u8> {
    let mut message = vec![tag(1, VARINT)];
    varint::put(&mut message, number);
    message.push(tag(2, BYTES));
    varint::put_bytes(&mut message, text.as_bytes());
    message
}

fn content_type(format: OtlpFormat) -> &'static str {
    match format {
        OtlpFormat::Protobuf => "application/x-protobuf",
        OtlpFormat::Json => "application/json",
    }
}

fn format(headers: &HeaderMap) -> Result<OtlpFormat, HttpError> {
    let sent = headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok()).unwrap_or_default();
    let is_sent = |&format: &OtlpFormat| headers::without_parameters(sent).eq_ignore_ascii_case(content_type(format));
    [OtlpFormat::Protobuf, OtlpFormat::Json].into_iter().find(is_sent).ok_or_else(|| {
        let message = format!("Content-Type is {sent:?}; expected application/x-protobuf or application/json");
        HttpError::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, message)
    })
}
