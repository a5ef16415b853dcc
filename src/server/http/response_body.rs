//! A response's body: complete in memory, or streamed by a producer.
//!
//! A streamed body ends cleanly only when its producer calls `finish` with success. Anything else breaks the HTTP/1.1
//! connection or resets the HTTP/2 stream, so that a client cannot mistake a part for the whole.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use bytes::Bytes;
use hyper::body::{Frame, SizeHint};
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::error::HttpError;
use crate::error::Error;
use crate::runtime::memory::MemoryLease;
use crate::runtime::{Cancellation, Limit};

/// The bytes buffered before the status is sent, so that most failures can still become a status with a message.
const HELD_BYTES: usize = 1 << 20;
/// The channel's capacity: enough to keep the socket busy while the producer is between pieces.
const QUEUED_PIECES: usize = 4;
/// What a streamed body holds at most, with pieces of 256 KiB.
pub const MAX_BUFFERED_BYTES: usize = HELD_BYTES + ((QUEUED_PIECES + 1) << 18);
/// The limit on all waits for one client together, in stall timeouts: by default an hour. A client that takes a piece
/// now and then could otherwise hold its memory for days.
const MAX_STALLS: u32 = 60;

/// A message from the producer: a piece, `None` for a clean end, or the error that ends the stream.
type Event = Result<Option<Bytes>, HttpError>;

/// The body of every response: buffered pieces, followed for a streamed body by those still to come.
#[derive(Default)]
pub struct Body {
    held: VecDeque<Bytes>,
    /// `None` once all of the body is in `held`.
    rest: Option<mpsc::Receiver<Event>>,
    /// Keeps what [`Producer::keep_until_sent`] was given.
    _progress: Option<Arc<SendProgress>>,
}

impl Body {
    pub fn whole(bytes: impl Into<Bytes>) -> Self {
        Self { held: [bytes.into()].into(), rest: None, _progress: None }
    }

    /// A whole body, whose memory `lease` accounts for until the last byte is sent.
    pub fn leased(bytes: Vec<u8>, mut lease: MemoryLease) -> Self {
        struct Leased {
            bytes: Vec<u8>,
            _lease: MemoryLease,
        }
        impl AsRef<[u8]> for Leased {
            fn as_ref(&self) -> &[u8] {
                &self.bytes
            }
        }
        lease.set(bytes.capacity());
        Self::whole(Bytes::from_owner(Leased { bytes, _lease: lease }))
    }

    /// A body and its producer. The producer gives up when the client takes no piece for `stall_timeout`.
    pub fn streamed(stall_timeout: Duration) -> (Producer, Self) {
        let (events, rest) = mpsc::channel(QUEUED_PIECES);
        let producer = Producer { events, stall_timeout, runtime: Handle::current(), progress: Arc::default() };
        let body = Self { held: VecDeque::new(), rest: Some(rest), _progress: Some(producer.progress.clone()) };
        (producer, body)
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
                tracing::debug!("breaking off an answer: {error}");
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

/// The sending side of a streamed body. Dropping all clones without `finish` breaks the response.
#[derive(Clone)]
pub struct Producer {
    events: mpsc::Sender<Event>,
    stall_timeout: Duration,
    runtime: Handle,
    progress: Arc<SendProgress>,
}

#[derive(Default)]
struct SendProgress {
    sent_bytes: AtomicUsize,
    /// All waits together, and those since the client last took a piece.
    waited_us: AtomicU64,
    stalled_us: AtomicU64,
    /// Set when the client has been too slow. A piece may be lost, and no later piece may be sent after a gap.
    gave_up: AtomicBool,
    accounts: OnceLock<Box<dyn Send + Sync>>,
}

impl Producer {
    /// Returns once the client has left.
    pub async fn closed(&self) {
        self.events.closed().await;
    }

    /// Whether it is too late for an error to set the status.
    pub fn has_sent_status(&self) -> bool {
        self.progress.sent_bytes.load(Relaxed) >= HELD_BYTES
    }

    /// The most memory that the pieces which have been sent may still take.
    pub fn buffered_bytes(&self) -> usize {
        self.progress.sent_bytes.load(Relaxed).min(MAX_BUFFERED_BYTES)
    }

    /// Keeps what accounts for the buffered pieces, such as a lease of memory, for as long as the body has them.
    pub fn keep_until_sent(&self, accounts: impl Send + Sync + 'static) {
        _ = self.progress.accounts.set(Box::new(accounts));
    }

    /// Sends a piece from a blocking thread, if the client has room for it within `patience`. Returns whether it had.
    pub fn offer(&self, piece: Bytes, patience: Duration) -> Result<bool, Error> {
        let room = self.runtime.block_on(self.room(1, patience))?;
        Ok(room.map(|room| self.put(room, piece)).is_some())
    }

    pub async fn send(&self, piece: Bytes) -> Result<(), Error> {
        self.room(1, Duration::MAX).await?.map(|room| self.put(room, piece)).ok_or_else(|| self.give_up())
    }

    /// Waits until the client has taken all pieces.
    pub async fn wait_until_drained(&self) -> Result<(), Error> {
        for pieces in 1..=QUEUED_PIECES {
            self.room(pieces, Duration::MAX).await?;
        }
        Ok(())
    }

    /// Waits for something other than the client, within the limit on all waits of one answer.
    pub async fn wait_for<T>(&self, event: impl Future<Output = T>) -> Result<T, Error> {
        let started = Instant::now();
        let outcome = timeout(self.wait_left(), event).await;
        self.progress.waited_us.fetch_add(started.elapsed().as_micros() as u64, Relaxed);
        outcome.map_err(|_| {
            Limit::ClientTimeout.count_hit();
            Error::unavailable(format!("the answer has waited for {MAX_STALLS} times --client-timeout in all"))
        })
    }

    pub async fn finish(self, outcome: Result<(), HttpError>) {
        if let Ok(Some(mut room)) = self.room(1, Duration::MAX).await
            && let Some(room) = room.next()
        {
            room.send(outcome.map(|()| None));
        }
    }

    fn put(&self, mut room: mpsc::PermitIterator<'_, Event>, piece: Bytes) {
        self.progress.sent_bytes.fetch_add(piece.len(), Relaxed);
        room.next().expect("there is room for a piece").send(Ok(Some(piece)));
    }

    fn wait_left(&self) -> Duration {
        (MAX_STALLS * self.stall_timeout).saturating_sub(Duration::from_micros(self.progress.waited_us.load(Relaxed)))
    }

    /// Waits for room for so many pieces. `None` if `patience` ends before the client's time does.
    async fn room(&self, pieces: usize, patience: Duration) -> Result<Option<mpsc::PermitIterator<'_, Event>>, Error> {
        let SendProgress { waited_us, stalled_us, gave_up, .. } = &*self.progress;
        if gave_up.load(Relaxed) {
            return Err(self.give_up());
        }
        let stalled = Duration::from_micros(stalled_us.load(Relaxed));
        let time_left = self.stall_timeout.saturating_sub(stalled).min(self.wait_left());
        let started = Instant::now();
        let outcome = timeout(time_left.min(patience), self.events.reserve_many(pieces)).await;
        let wait_us = started.elapsed().as_micros() as u64;
        waited_us.fetch_add(wait_us, Relaxed);
        match outcome {
            Ok(room) => {
                stalled_us.store(0, Relaxed);
                room.map(Some).map_err(|_| Cancellation::ClientLeft.into())
            }
            Err(_) if patience < time_left => {
                stalled_us.fetch_add(wait_us, Relaxed);
                Ok(None)
            }
            Err(_) => Err(self.give_up()),
        }
    }

    fn give_up(&self) -> Error {
        if !self.progress.gave_up.swap(true, Relaxed) {
            Limit::ClientTimeout.count_hit();
        }
        Error::unavailable("the client is too slow for --client-timeout")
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
        tokio::spawn(async move {
            for _ in 0..pieces {
                producer.send(vec![0; HELD_BYTES / 2].into()).await.unwrap();
            }
            assert_eq!(producer.has_sent_status(), pieces >= 2);
            if let Some(end) = end {
                producer.finish(end).await;
            }
        });
        let body = body.started().await.map_err(|error| error.status)?;
        Ok(body.collect().await.ok().map(|whole| whole.to_bytes().len()))
    }

    /// Offers pieces until that fails, and returns how many were taken.
    fn send_until_failure(producer: &Producer) -> usize {
        let offers = std::iter::repeat_with(|| producer.offer(vec![0].into(), Duration::from_millis(1)));
        offers.map_while(Result::ok).filter(|&is_taken| is_taken).count()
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
    async fn the_accounts_of_a_finished_answer_last_as_long_as_its_body() {
        let (producer, body) = Body::streamed(Duration::from_secs(60));
        let lease = Arc::new(());
        producer.send(vec![0; 10].into()).await.unwrap();
        producer.keep_until_sent(lease.clone());
        producer.finish(Ok(())).await;
        let body = body.started().await.unwrap();
        assert_eq!(Arc::strong_count(&lease), 2);
        drop(body);
        assert_eq!(Arc::strong_count(&lease), 1);
    }

    #[tokio::test]
    async fn the_total_wait_for_a_slow_client_is_limited() {
        let stall_timeout = Duration::from_hours(1);
        let (producer, _body) = Body::streamed(stall_timeout);
        let limit_us = (60 * stall_timeout).as_micros() as u64;
        producer.progress.waited_us.store(limit_us - 1000, Relaxed);
        let fill = move || (send_until_failure(&producer), producer.progress.waited_us.load(Relaxed));
        let (sent, waited_us) = tokio::task::spawn_blocking(fill).await.unwrap();
        assert!(sent == QUEUED_PIECES && waited_us >= limit_us);
    }

    #[tokio::test]
    async fn a_producer_gives_up_on_a_stalled_client() {
        let (producer, body) = Body::streamed(Duration::from_millis(5));
        let fill = move || send_until_failure(&producer);
        assert_eq!(tokio::task::spawn_blocking(fill).await.unwrap(), QUEUED_PIECES);
        assert!(body.collect().await.is_err());
    }
}
