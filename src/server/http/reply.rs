//! Builders for responses and their headers.

use bytes::Bytes;
use hyper::header::{CONTENT_TYPE, HeaderValue, RETRY_AFTER, WWW_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS};
use hyper::{HeaderMap, StatusCode};

use super::response_body::Body;

pub(super) const PLAIN_TEXT: &str = "text/plain; charset=utf-8";

pub type Response = hyper::Response<Body>;

/// Sets the status of a failure, and the headers that go with it.
pub fn set_status<B>(response: &mut hyper::Response<B>, status: StatusCode) {
    *response.status_mut() = status;
    if status == StatusCode::SERVICE_UNAVAILABLE {
        // Senders obey this header instead of their own backoff, so a longer delay would leave a recovered server idle.
        response.headers_mut().insert(RETRY_AFTER, HeaderValue::from_static("1"));
    }
    if status == StatusCode::UNAUTHORIZED {
        for challenge in [r#"Basic realm="promtier", charset="UTF-8""#, r#"Bearer realm="promtier""#] {
            response.headers_mut().append(WWW_AUTHENTICATE, HeaderValue::from_static(challenge));
        }
    }
}

pub fn no_content() -> Response {
    let mut response = Response::default();
    *response.status_mut() = StatusCode::NO_CONTENT;
    response
}

/// Strips the body for a HEAD request. hyper does that itself only for HTTP/1.
pub fn remove_body(response: &mut Response) {
    let body = std::mem::take(response.body_mut());
    if let Some(length) = hyper::body::Body::size_hint(&body).exact().filter(|&length| length > 0) {
        response.headers_mut().insert(hyper::header::CONTENT_LENGTH, length.into());
    }
}

pub fn text(text: impl Into<Bytes>) -> Response {
    typed(PLAIN_TEXT, Body::whole(text))
}

/// A 200 response with this content type.
pub fn typed<B>(content_type: &'static str, body: B) -> hyper::Response<B> {
    let mut response = hyper::Response::new(body);
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    // Responses quote labels, which a browser must not interpret as HTML.
    response.headers_mut().insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}

/// Adds headers for what a body's format cannot express: that rollups replaced finer data, or that damaged data was
/// skipped.
pub fn add_quality_headers(headers: &mut HeaderMap, is_estimate: bool, skipped_damage: bool) {
    if is_estimate {
        headers.insert("x-promtier-estimate", HeaderValue::from_static("rollups"));
    }
    if skipped_damage {
        headers.insert("x-promtier-damage", HeaderValue::from_static("skipped"));
    }
}
