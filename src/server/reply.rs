//! Answers: whole ones, refusals, and those that a blocking thread is still producing.
//!
//! A streamed answer ends well only when its producer says so. Anything else breaks the HTTP/1.1 connection or resets
//! the HTTP/2 stream, so that a part cannot pass for the whole.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use bytes::Bytes;
use hyper::body::{Frame, SizeHint};
use hyper::header::{CONTENT_TYPE, HeaderValue, RETRY_AFTER, WWW_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS};
use hyper::{HeaderMap, StatusCode};
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio::sync::mpsc::error::SendTimeoutError;

use crate::store::{Error, ErrorKind};
use crate::system::Limit;

/// Held back before the status is sent, so that a failure in most answers is a status with a message.
const HELD_BYTES: usize = 1 << 20;
/// Enough to keep the socket busy while the producer is between pieces.
const QUEUED_PIECES: usize = 4;
/// All waits for a client together may take this many stall timeouts: by default an hour. A client that takes a piece
/// now and then could otherwise keep its turn, and files that rotation has dropped, for days.
const MAX_STALLS: u32 = 60;

pub type Response = hyper::Response<Body>;

/// Why a request was not served. The message goes to the client, as plain text.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Refusal {
    pub status: StatusCode,
    pub message: String,
}

impl Refusal {
    pub fn new(status: StatusCode, message: impl Into<String>) -> Self {
        Self { status, message: message.into() }
    }

    pub fn invalid(message: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }

    pub fn unavailable(message: impl Into<String>) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, message)
    }

    /// For a panic, whose own message is in the log.
    pub fn bug() -> Self {
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, "promtier hit a bug; its log has the details")
    }

    pub fn into_response(self) -> Response {
        let mut response = text(self.message + "\n");
        set_status(&mut response, self.status);
        response
    }
}

/// Sets the status of a failure, and the headers that go with it.
pub fn set_status<B>(response: &mut hyper::Response<B>, status: StatusCode) {
    *response.status_mut() = status;
    if status == StatusCode::SERVICE_UNAVAILABLE {
        // Senders obey this instead of their own backoff, so a longer one would leave a recovered server idle.
        response.headers_mut().insert(RETRY_AFTER, HeaderValue::from_static("1"));
    }
    if status == StatusCode::UNAUTHORIZED {
        for challenge in [r#"Basic realm="promtier", charset="UTF-8""#, r#"Bearer realm="promtier""#] {
            response.headers_mut().append(WWW_AUTHENTICATE, HeaderValue::from_static(challenge));
        }
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        let status = match error.kind() {
            ErrorKind::Invalid | ErrorKind::Limit => StatusCode::BAD_REQUEST,
            ErrorKind::Unavailable | ErrorKind::Timeout | ErrorKind::Cancelled => StatusCode::SERVICE_UNAVAILABLE,
            ErrorKind::Damaged => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self::new(status, error.to_string())
    }
}

pub fn no_content() -> Response {
    let mut response = Response::default();
    *response.status_mut() = StatusCode::NO_CONTENT;
    response
}

pub fn text(text: impl Into<Bytes>) -> Response {
    typed("text/plain; charset=utf-8", Body::whole(text))
}

pub fn typed<B>(content_type: &'static str, body: B) -> hyper::Response<B> {
    let mut response = hyper::Response::new(body);
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    // Answers quote labels, which a browser must not take for a page.
    response.headers_mut().insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}

/// Says in headers what a body cannot: that rollups stood in for finer data, or that damage was passed over.
pub fn note_doubts(headers: &mut HeaderMap, is_estimate: bool, skipped_damage: bool) {
    if is_estimate {
        headers.insert("x-promtier-estimate", HeaderValue::from_static("rollups"));
    }
    if skipped_damage {
        headers.insert("x-promtier-damage", HeaderValue::from_static("skipped"));
    }
}

/// A piece, `None` for the end, or why there will be no more.
type Event = Result<Option<Bytes>, Refusal>;

#[derive(Default)]
pub struct Body {
    held: VecDeque<Bytes>,
    /// `None` once all of the answer is in `held`.
    rest: Option<mpsc::Receiver<Event>>,
}

impl Body {
    pub fn whole(bytes: impl Into<Bytes>) -> Self {
        Self { held: [bytes.into()].into(), rest: None }
    }

    /// A body to be filled from a blocking thread, which gives up when the client takes no piece for `stall_timeout`.
    pub fn streamed(stall_timeout: Duration) -> (Producer, Self) {
        let (events, rest) = mpsc::channel(QUEUED_PIECES);
        let producer =
            Producer { events, stall_timeout, runtime: Handle::current(), gave_up: false.into(), waited_us: 0.into() };
        (producer, Self { held: VecDeque::new(), rest: Some(rest) })
    }

    /// Waits for the start of a streamed body, or for the failure that comes in its place.
    pub async fn started(mut self) -> Result<Self, Refusal> {
        let mut held_bytes = 0;
        while held_bytes < HELD_BYTES
            && let Some(rest) = &mut self.rest
        {
            match rest.recv().await.ok_or_else(Refusal::bug)?? {
                Some(piece) => {
                    held_bytes += piece.len();
                    self.held.push_back(piece);
                }
                None => self.rest = None,
            }
        }
        Ok(self)
    }
}

impl hyper::body::Body for Body {
    type Data = Bytes;
    type Error = Refusal;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Refusal>>> {
        if let Some(piece) = self.held.pop_front() {
            return Poll::Ready(Some(Ok(Frame::data(piece))));
        }
        let Some(rest) = &mut self.rest else { return Poll::Ready(None) };
        let event =
            ready!(rest.poll_recv(context)).unwrap_or_else(|| Err(Refusal::unavailable("the answer was given up")));
        match &event {
            Ok(Some(_)) => {}
            Ok(None) => self.rest = None,
            Err(refusal) => {
                metrics::counter!("promtier_http_broken_answers_total").increment(1);
                tracing::warn!("breaking off an answer: {refusal}");
            }
        }
        Poll::Ready(event.map(|piece| piece.map(Frame::data)).transpose())
    }

    fn is_end_stream(&self) -> bool {
        self.held.is_empty() && self.rest.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        match self.rest {
            Some(_) => SizeHint::new(),
            None => SizeHint::with_exact(self.held.iter().map(|piece| piece.len() as u64).sum()),
        }
    }
}

/// The blocking side of a streamed body. Dropping it without `finish` breaks the answer.
pub struct Producer {
    events: mpsc::Sender<Event>,
    stall_timeout: Duration,
    runtime: Handle,
    /// Once a piece is lost, nothing may follow it.
    gave_up: AtomicBool,
    waited_us: AtomicU64,
}

impl Producer {
    pub fn is_abandoned(&self) -> bool {
        self.gave_up.load(Relaxed) || self.events.is_closed()
    }

    pub fn send(&self, piece: Vec<u8>) -> Result<(), Error> {
        self.send_event(Ok(Some(piece.into())))
    }

    pub fn finish(self, outcome: Result<(), Refusal>) {
        _ = self.send_event(outcome.map(|()| None));
    }

    fn send_event(&self, event: Event) -> Result<(), Error> {
        if self.is_abandoned() || !self.hand_over(event) {
            self.gave_up.store(true, Relaxed);
            return Err(Error::unavailable("the client has left, or is too slow for --client-timeout"));
        }
        Ok(())
    }

    fn hand_over(&self, event: Event) -> bool {
        let left =
            (MAX_STALLS * self.stall_timeout).saturating_sub(Duration::from_micros(self.waited_us.load(Relaxed)));
        let started = Instant::now();
        let sent = self.runtime.block_on(self.events.send_timeout(event, self.stall_timeout.min(left)));
        self.waited_us.fetch_add(started.elapsed().as_micros() as u64, Relaxed);
        if let Err(SendTimeoutError::Timeout(_)) = sent {
            Limit::ClientTimeout.count_hit();
        }
        sent.is_ok()
    }
}

#[cfg(test)]
mod tests {
    use http_body_util::BodyExt;

    use super::*;

    /// The refusal before the status, or else the length of the body if it ended well.
    async fn outcome(pieces: usize, end: Option<Result<(), Refusal>>) -> Result<Option<usize>, StatusCode> {
        let (producer, body) = Body::streamed(Duration::from_secs(60));
        tokio::task::spawn_blocking(move || {
            (0..pieces).for_each(|_| producer.send(vec![0; HELD_BYTES / 2]).unwrap());
            end.map(|end| producer.finish(end))
        });
        let body = body.started().await.map_err(|refusal| refusal.status)?;
        Ok(body.collect().await.ok().map(|whole| whole.to_bytes().len()))
    }

    #[tokio::test]
    async fn only_a_finished_answer_ends_well() {
        assert_eq!(outcome(0, Some(Ok(()))).await, Ok(Some(0)));
        assert_eq!(outcome(20, Some(Ok(()))).await, Ok(Some(10 * HELD_BYTES)));
        assert_eq!(outcome(1, Some(Err(Refusal::invalid("")))).await, Err(StatusCode::BAD_REQUEST));
        assert_eq!(outcome(1, None).await, Err(StatusCode::INTERNAL_SERVER_ERROR));
        assert_eq!(outcome(20, Some(Err(Refusal::invalid("")))).await, Ok(None));
        assert_eq!(outcome(20, None).await, Ok(None));
    }

    #[tokio::test]
    async fn the_waits_for_a_client_add_up_to_a_limit() {
        let stall_timeout = Duration::from_hours(1);
        let (producer, _body) = Body::streamed(stall_timeout);
        let limit_us = (60 * stall_timeout).as_micros() as u64;
        producer.waited_us.store(limit_us - 1000, Relaxed);
        let fill =
            move || ((0..100).take_while(|_| producer.send(vec![0]).is_ok()).count(), producer.waited_us.load(Relaxed));
        let (sent, waited_us) = tokio::task::spawn_blocking(fill).await.unwrap();
        assert!(sent == QUEUED_PIECES && waited_us >= limit_us);
    }

    #[tokio::test]
    async fn a_producer_gives_up_on_a_stalled_client() {
        let (producer, body) = Body::streamed(Duration::from_millis(1));
        let fill = move || (0..100).take_while(|_| producer.send(vec![0]).is_ok()).count();
        assert_eq!(tokio::task::spawn_blocking(fill).await.unwrap(), QUEUED_PIECES);
        assert!(body.collect().await.is_err());
    }
}
