//! A request's body: received within limits, or else read and thrown away.
//!
//! Closing a socket with unread bytes resets it, and the sender would retry for ever without seeing why it was refused.

use std::time::Duration;

use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use hyper::header::{CONTENT_ENCODING, EXPECT};
use hyper::{HeaderMap, StatusCode};
use tokio::time::timeout;

use super::gate::Place;
use super::reply::Refusal;
use crate::remote::Encoding;
use crate::system::Limit;

/// Reserved on the word of `Content-Length` alone. A longer body has to arrive before it gets more.
pub const MAX_TRUSTED_BYTES: usize = 256 << 10;
/// Well over any body that a sender could believe acceptable.
const MAX_DISCARDED_BYTES: usize = 256 << 20;
/// A third of the time that Prometheus waits for an answer.
const MAX_DISCARD_TIME: Duration = Duration::from_secs(10);

pub struct RequestBody {
    incoming: Incoming,
    timeout: Duration,
    /// False while the client waits for "100 Continue", and once the body has ended, broken or timed out.
    arriving: bool,
}

/// A limit on a body's size, and what a sender can do about it.
#[derive(Clone, Copy)]
pub struct SizeLimit {
    pub bytes: usize,
    pub advice: &'static str,
    /// Only limits with a flag are counted.
    pub counted_as: Option<Limit>,
}

impl SizeLimit {
    /// Refuses with 400 and not 413, which vmagent would retry for ever while its queue fills.
    pub fn check(self, size_bytes: usize) -> Result<usize, Refusal> {
        if size_bytes <= self.bytes {
            return Ok(size_bytes);
        }
        Err(self.refusal())
    }

    /// Decompresses a body into `buffer`, within this limit.
    pub fn decode<'a>(self, encoding: Encoding, body: &[u8], buffer: &'a mut Vec<u8>) -> Result<&'a [u8], Refusal> {
        encoding.decode(body, self.bytes, buffer)?.ok_or_else(|| self.refusal())
    }

    fn refusal(self) -> Refusal {
        self.counted_as.into_iter().for_each(Limit::count_hit);
        Refusal::invalid(format!("the body is over the limit of {} bytes; {}", self.bytes, self.advice))
    }
}

impl RequestBody {
    pub fn new(incoming: Incoming, headers: &HeaderMap, timeout: Duration) -> Self {
        Self { arriving: !incoming.is_end_stream() && !headers.contains_key(EXPECT), incoming, timeout }
    }

    /// Whether the request has no body. To be asked before any is received.
    pub fn is_absent(&self) -> bool {
        self.incoming.is_end_stream()
    }

    pub async fn receive(&mut self, limit: SizeLimit, place: &mut Place<'_>) -> Result<Vec<u8>, Refusal> {
        self.receive_in(|_| Vec::new(), limit, place).await
    }

    /// The same in a buffer that `reuse` picks for the declared size. All its room counts against the queue's bytes.
    pub async fn receive_in(
        &mut self,
        reuse: impl FnOnce(usize) -> Vec<u8>,
        limit: SizeLimit,
        place: &mut Place<'_>,
    ) -> Result<Vec<u8>, Refusal> {
        let declared = limit.check(self.incoming.size_hint().lower().try_into().unwrap_or(usize::MAX))?;
        let mut body = reuse(declared);
        let reused_bytes = body.capacity();
        place.grow(reused_bytes)?;
        body.clear();
        body.reserve_exact(declared.min(MAX_TRUSTED_BYTES));
        self.arriving = true;
        let receive = async {
            while let Some(frame) = self.incoming.frame().await {
                let frame = frame.map_err(|error| Refusal::invalid(format!("cannot read the body: {error}")))?;
                if let Some(data) = frame.data_ref() {
                    limit.check(body.len() + data.len())?;
                    place.grow((body.len() + data.len()).saturating_sub(body.len().max(reused_bytes)))?;
                    body.extend_from_slice(data);
                }
            }
            Ok::<_, Refusal>(())
        };
        let received = timeout(self.timeout, receive).await;
        self.arriving = matches!(received, Ok(Err(_)));
        // A slow network is passing trouble. On a 408 Prometheus would drop the samples.
        let received = received.inspect_err(|_| Limit::ClientTimeout.count_hit());
        received.map_err(|_| Refusal::unavailable("the body did not arrive within --client-timeout"))??;
        Ok(body)
    }

    /// Reads what is left, within bounds.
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
pub fn encoding(headers: &HeaderMap) -> Result<Encoding, Refusal> {
    let Some(name) = headers.get(CONTENT_ENCODING) else { return Ok(Encoding::Snappy) };
    name.to_str().ok().and_then(Encoding::from_name).ok_or_else(|| {
        Refusal::new(
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            format!("Content-Encoding is {name:?}; expected snappy or zstd"),
        )
    })
}
