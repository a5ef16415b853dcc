//! A request's body: received within limits, or else read and thrown away.
//!
//! An unwanted body is still read, because closing a socket with unread bytes resets the connection. The sender would
//! then retry for ever without seeing the error.

use std::time::Duration;

use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use hyper::header::{CONTENT_ENCODING, EXPECT};
use hyper::{HeaderMap, StatusCode};
use tokio::time::timeout;

use super::error::HttpError;
use crate::ingest::SizeLimit;
use crate::prom::Encoding;
use crate::runtime::Limit;
use crate::server::admission::limiter::QueueSlot;

/// The most bytes reserved on the strength of `Content-Length` alone. Beyond this, the buffer grows as data arrives.
const MAX_PREALLOCATED_BYTES: usize = 256 << 10;
/// The most bytes read to be discarded: well over any body that a sender could believe acceptable.
const MAX_DISCARDED_BYTES: usize = 256 << 20;
/// The longest time spent discarding: a third of the time that Prometheus waits for a response.
const MAX_DISCARD_TIME: Duration = Duration::from_secs(10);

/// A request's body, which a handler may receive. The dispatcher discards whatever is left.
pub struct RequestBody {
    incoming: Incoming,
    timeout: Duration,
    /// False while the client waits for "100 Continue", and once the body has ended, broken or timed out.
    arriving: bool,
}

impl RequestBody {
    pub fn new(incoming: Incoming, headers: &HeaderMap, timeout: Duration) -> Self {
        Self { arriving: !incoming.is_end_stream() && !headers.contains_key(EXPECT), incoming, timeout }
    }

    /// Whether the request has no body. Valid only before the body is received.
    pub fn is_absent(&self) -> bool {
        self.incoming.is_end_stream()
    }

    /// The size of the body, if the request states it. Valid only before the body is received.
    pub fn declared_bytes(&self) -> Option<usize> {
        if self.is_absent() { Some(0) } else { self.incoming.size_hint().exact()?.try_into().ok() }
    }

    /// Receives the whole body within `limit` and the client timeout, and charges its bytes to `slot`.
    pub async fn receive(&mut self, limit: SizeLimit, slot: &mut QueueSlot<'_>) -> Result<Vec<u8>, HttpError> {
        self.receive_in(|_| Vec::new(), limit, slot).await
    }

    /// Like `receive`, into a buffer that `pick_buffer` chooses for the declared size. The buffer's whole capacity is
    /// charged to `slot`.
    pub async fn receive_in(
        &mut self,
        pick_buffer: impl FnOnce(usize) -> Vec<u8>,
        limit: SizeLimit,
        slot: &mut QueueSlot<'_>,
    ) -> Result<Vec<u8>, HttpError> {
        let declared = limit.check(self.incoming.size_hint().lower().try_into().unwrap_or(usize::MAX))?;
        let mut body = pick_buffer(declared);
        let reused_bytes = body.capacity();
        slot.grow(reused_bytes)?;
        body.clear();
        body.reserve_exact(declared.min(MAX_PREALLOCATED_BYTES));
        self.arriving = true;
        let receive = async {
            while let Some(frame) = self.incoming.frame().await {
                let frame = frame.map_err(|error| HttpError::invalid(format!("cannot read the body: {error}")))?;
                if let Some(data) = frame.data_ref() {
                    limit.check(body.len() + data.len())?;
                    slot.grow((body.len() + data.len()).saturating_sub(body.len().max(reused_bytes)))?;
                    body.extend_from_slice(data);
                }
            }
            Ok::<_, HttpError>(())
        };
        let received = timeout(self.timeout, receive).await;
        self.arriving = matches!(received, Ok(Err(_)));
        match received {
            Ok(outcome) => outcome.map(|()| body),
            Err(_elapsed) => {
                Limit::ClientTimeout.count_hit();
                // A 503, since a slow network is a passing fault. On a 408 Prometheus would drop the samples.
                Err(HttpError::unavailable("the body did not arrive within --client-timeout"))
            }
        }
    }

    /// Reads and drops the rest of the body, within bounds on bytes and time.
    pub async fn discard(mut self) {
        let discard = async {
            let mut bytes = 0;
            while bytes <= MAX_DISCARDED_BYTES
                && let Some(Ok(frame)) = self.incoming.frame().await
            {
                bytes += frame.data_ref().map_or(0, |data| data.len());
            }
        };
        if self.arriving {
            _ = timeout(self.timeout.min(MAX_DISCARD_TIME), discard).await;
        }
    }
}

/// The body's compression. Like Prometheus, takes snappy when none is named.
pub fn encoding(headers: &HeaderMap) -> Result<Encoding, HttpError> {
    let Some(name) = headers.get(CONTENT_ENCODING) else { return Ok(Encoding::Snappy) };
    let is_of_prometheus = |encoding: &Encoding| matches!(encoding, Encoding::Snappy | Encoding::Zstd);
    name.to_str().ok().and_then(Encoding::from_name).filter(is_of_prometheus).ok_or_else(|| {
        HttpError::new(
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            format!("Content-Encoding is {name:?}; expected snappy or zstd"),
        )
    })
}

/// The compression of a body that is plain when none is named.
pub fn optional_encoding(headers: &HeaderMap) -> Result<Encoding, HttpError> {
    let Some(name) = headers.get(CONTENT_ENCODING) else { return Ok(Encoding::Identity) };
    name.to_str().ok().and_then(Encoding::from_name).ok_or_else(|| {
        let message = format!("Content-Encoding is {name:?}; expected gzip, zstd, snappy or no such header");
        HttpError::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, message)
    })
}
