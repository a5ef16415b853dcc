//! A response's body: complete in memory, or streamed from a blocking thread.
//!
//! A streamed body ends cleanly only when its producer calls `finish` with success. Anything else breaks the HTTP/1.1
//! connection or resets the HTTP/2 stream, so that a client cannot mistake a part for the whole.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use bytes::Bytes;
use hyper::body::{Frame, SizeHint};
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio::sync::mpsc::error::SendTimeoutError;

use super::error::HttpError;
use crate::error::Error;
use crate::runtime::Limit;

/// The bytes buffered before the status is sent, so that most failures can still become a status with a message.
const HELD_BYTES: usize = 1 << 20;
/// The channel's capacity: enough to keep the socket busy while the producer is between pieces.
const QUEUED_PIECES: usize = 4;
/// The limit on all waits for one client together, in stall timeouts: by default an hour. A client that takes a piece
/// now and then could otherwise hold its permit, and files that rotation has dropped, for days.
const MAX_STALLS: u32 = 60;

/// A message from the producer: a piece, `None` for a clean end, or the error that ends the stream.
type Event = Result<Option<Bytes>, HttpError>;

/// The body of every response: buffered pieces, followed for a streamed body by those still to come.
#[derive(Default)]
pub struct Body {
    held: VecDeque<Bytes>,
    /// `None` once all of the body is in `held`.
    rest: Option<mpsc::Receiver<Event>>,
}

impl Body {
    pub fn whole(bytes: impl Into<Bytes>) -> Self {
        Self { held: [bytes.into()].into(), rest: None }
    }

    /// A body and its producer, for a blocking thread to fill. The producer gives up when the client takes no piece for
    /// `stall_timeout`.
    pub fn streamed(stall_timeout: Duration) -> (Producer, Self) {
        let (events, rest) = mpsc::channel(QUEUED_PIECES);
        let producer =
            Producer { events, stall_timeout, runtime: Handle::current(), gave_up: false.into(), waited_us: 0.into() };
        (producer, Self { held: VecDeque::new(), rest: Some(rest) })
    }

    /// Waits until a streamed body has `HELD_BYTES` or has ended. An error until then can still set the status.
    pub async fn started(mut self) -> Result<Self, HttpError> {
        let mut held_bytes = 0;
        while held_bytes < HELD_BYTES
            && let Some(rest) = &mut self.rest
        {
            match rest.recv().await.ok_or_else(HttpError::bug)?? {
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
    type Error = HttpError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, HttpError>>> {
        if let Some(piece) = self.held.pop_front() {
            return Poll::Ready(Some(Ok(Frame::data(piece))));
        }
        let Some(rest) = &mut self.rest else { return Poll::Ready(None) };
        let event =
            ready!(rest.poll_recv(context)).unwrap_or_else(|| Err(HttpError::unavailable("the answer was given up")));
        match &event {
            Ok(Some(_)) => {}
            Ok(None) => self.rest = None,
            Err(error) => {
                metrics::counter!("promtier_http_broken_answers_total").increment(1);
                tracing::warn!("breaking off an answer: {error}");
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

/// The blocking side of a streamed body. Dropping the producer without `finish` breaks the response.
pub struct Producer {
    events: mpsc::Sender<Event>,
    stall_timeout: Duration,
    runtime: Handle,
    /// Set when a piece is lost, since no later piece may be sent after a gap.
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

    pub fn finish(self, outcome: Result<(), HttpError>) {
        _ = self.send_event(outcome.map(|()| None));
    }

    fn send_event(&self, event: Event) -> Result<(), Error> {
        if self.is_abandoned() || !self.send_within_timeout(event) {
            self.gave_up.store(true, Relaxed);
            return Err(Error::unavailable("the client has left, or is too slow for --client-timeout"));
        }
        Ok(())
    }

    fn send_within_timeout(&self, event: Event) -> bool {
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
    use hyper::StatusCode;

    use super::*;

    /// The status of an early error, or else the body's length if the body ended cleanly.
    async fn outcome(pieces: usize, end: Option<Result<(), HttpError>>) -> Result<Option<usize>, StatusCode> {
        let (producer, body) = Body::streamed(Duration::from_secs(60));
        tokio::task::spawn_blocking(move || {
            (0..pieces).for_each(|_| producer.send(vec![0; HELD_BYTES / 2]).unwrap());
            if let Some(end) = end {
                producer.finish(end);
            }
        });
        let body = body.started().await.map_err(|error| error.status)?;
        Ok(body.collect().await.ok().map(|whole| whole.to_bytes().len()))
    }

    /// Sends up to 100 pieces, and returns how many were taken.
    fn send_until_failure(producer: &Producer) -> usize {
        let mut sent = 0;
        while sent < 100 && producer.send(vec![0]).is_ok() {
            sent += 1;
        }
        sent
    }

    #[tokio::test]
    async fn only_a_finished_stream_ends_cleanly() {
        assert_eq!(outcome(0, Some(Ok(()))).await, Ok(Some(0)));
        assert_eq!(outcome(20, Some(Ok(()))).await, Ok(Some(10 * HELD_BYTES)));
        assert_eq!(outcome(1, Some(Err(HttpError::invalid("")))).await, Err(StatusCode::BAD_REQUEST));
        assert_eq!(outcome(1, None).await, Err(StatusCode::INTERNAL_SERVER_ERROR));
        assert_eq!(outcome(20, Some(Err(HttpError::invalid("")))).await, Ok(None));
        assert_eq!(outcome(20, None).await, Ok(None));
    }

    #[tokio::test]
    async fn the_total_wait_for_a_slow_client_is_limited() {
        let stall_timeout = Duration::from_hours(1);
        let (producer, _body) = Body::streamed(stall_timeout);
        let limit_us = (60 * stall_timeout).as_micros() as u64;
        producer.waited_us.store(limit_us - 1000, Relaxed);
        let fill = move || (send_until_failure(&producer), producer.waited_us.load(Relaxed));
        let (sent, waited_us) = tokio::task::spawn_blocking(fill).await.unwrap();
        assert!(sent == QUEUED_PIECES && waited_us >= limit_us);
    }

    #[tokio::test]
    async fn a_producer_gives_up_on_a_stalled_client() {
        let (producer, body) = Body::streamed(Duration::from_millis(1));
        let fill = move || send_until_failure(&producer);
        assert_eq!(tokio::task::spawn_blocking(fill).await.unwrap(), QUEUED_PIECES);
        assert!(body.collect().await.is_err());
    }
}
