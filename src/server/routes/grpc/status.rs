//! The status that ends a call, and the body that sends that status after its messages.

use std::convert::Infallible;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use hyper::body::Frame;
use hyper::{HeaderMap, StatusCode};
use tonic::{Code, Status};

use crate::server::http::error::{CANCELLED, HttpError};
use crate::server::http::response_body::Body;

/// How much of a message a status carries. Escaping may triple that, and clients accept 8 KiB of headers.
const MAX_MESSAGE_BYTES: usize = 2048;

/// The status for a failure.
///
/// A router cuts a request into several messages, and gives the whole request up if one of them gets `ALREADY_EXISTS`,
/// unless another gets `UNAVAILABLE`. So a failure that a retry can cure has that code. The exception is a
/// tenant's sample rate, since the router then avoids the node for all tenants.
pub fn of_error(error: &HttpError, is_write: bool) -> Status {
    let code = match error.status {
        StatusCode::BAD_REQUEST if is_write => Code::AlreadyExists,
        StatusCode::BAD_REQUEST => Code::InvalidArgument,
        StatusCode::UNAUTHORIZED => Code::Unauthenticated,
        StatusCode::FORBIDDEN => Code::PermissionDenied,
        StatusCode::NOT_FOUND | StatusCode::UNSUPPORTED_MEDIA_TYPE => Code::Unimplemented,
        StatusCode::SERVICE_UNAVAILABLE if error.retry_after_s.is_some() => Code::ResourceExhausted,
        StatusCode::SERVICE_UNAVAILABLE => Code::Unavailable,
        CANCELLED => Code::Cancelled,
        _ if is_write => Code::Unavailable,
        _ => Code::Internal,
    };
    Status::new(code, &error.message[..error.message.floor_char_boundary(MAX_MESSAGE_BYTES)])
}

/// The messages of an answer, and then its status. That status is `OK` only after all of the messages.
#[derive(Default)]
pub struct GrpcBody {
    /// `None` once the body has ended.
    rest: Option<Body>,
    has_status: bool,
}

impl GrpcBody {
    pub fn new(messages: Body) -> Self {
        Self { rest: Some(messages), has_status: true }
    }

    /// The answer to a client that does not speak gRPC.
    pub fn without_status(text: Body) -> Self {
        Self { rest: Some(text), has_status: false }
    }
}

impl hyper::body::Body for GrpcBody {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        let Some(rest) = &mut self.rest else { return Poll::Ready(None) };
        let status = match ready!(Pin::new(rest).poll_frame(context)) {
            Some(Ok(frame)) => return Poll::Ready(Some(Ok(frame))),
            Some(Err(error)) => of_error(&error, false),
            None => Status::ok(""),
        };
        self.rest = None;
        let mut trailers = HeaderMap::new();
        // A client takes trailers without a status for a failure.
        _ = status.add_header(&mut trailers);
        Poll::Ready(self.has_status.then(|| Ok(Frame::trailers(trailers))))
    }

    fn is_end_stream(&self) -> bool {
        self.rest.is_none()
    }
}
