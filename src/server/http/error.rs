//! The error that a handler returns, and the status that each kind of store error gets.

use hyper::StatusCode;
use hyper::header::RETRY_AFTER;

use super::reply::{PLAIN_TEXT, Response, set_status, typed};
use super::response_body::Body;
use crate::error::{Error, ErrorKind};

/// A failed request's status and message. The message goes to the client as plain text.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct HttpError {
    pub status: StatusCode,
    pub message: String,
    /// For a 503, if trying again at once is of no use.
    pub retry_after_s: Option<u16>,
    /// Whether a body was refused for its size, for the protocols that have a status for that.
    pub is_too_large: bool,
}

/// The status of a cancelled query, as in Prometheus.
pub const CANCELLED: StatusCode = match StatusCode::from_u16(499) {
    Ok(status) => status,
    Err(_) => unreachable!(),
};

/// The message of a failure, which its response carries to the dispatcher for the log.
#[derive(Clone)]
pub struct FailureMessage(pub String);

impl HttpError {
    pub fn new(status: StatusCode, message: impl Into<String>) -> Self {
        Self { status, message: message.into(), retry_after_s: None, is_too_large: false }
    }

    pub fn invalid(message: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }

    pub fn unavailable(message: impl Into<String>) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, message)
    }

    /// The error for a panic. The panic's message is in the log.
    pub fn bug() -> Self {
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, "promtier hit a bug; its log has the details")
    }

    pub fn into_response(self) -> Response {
        let mut response = typed(PLAIN_TEXT, Body::whole(format!("{}\n", self.message)));
        response.extensions_mut().insert(FailureMessage(self.message));
        set_status(&mut response, self.status);
        if let Some(seconds) = self.retry_after_s {
            response.headers_mut().insert(RETRY_AFTER, seconds.into());
        }
        response
    }
}

impl From<Error> for HttpError {
    fn from(error: Error) -> Self {
        let status = match error.kind() {
            ErrorKind::Invalid | ErrorKind::Limit => StatusCode::BAD_REQUEST,
            ErrorKind::Unavailable | ErrorKind::Timeout => StatusCode::SERVICE_UNAVAILABLE,
            ErrorKind::Cancelled => CANCELLED,
            ErrorKind::Damaged => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self {
            retry_after_s: error.retry_after_s(),
            is_too_large: error.is_too_large(),
            ..Self::new(status, error.to_string())
        }
    }
}
