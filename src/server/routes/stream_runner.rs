//! The steps shared by every read whose answer is streamed.
//!
//! A read works in *turns*. A turn ends when the answer is complete, or soon after the client has fallen behind. The
//! reactor then sends what is left of that turn, while the read holds no thread and usually no permit.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use bytes::Bytes;
use hyper::StatusCode;

use super::Call;
use crate::error::Error;
use crate::remote_read::Sink;
use crate::runtime::memory::{MemoryLease, Part, Shortage};
use crate::runtime::{Budget, Cancellation, QueryLimits, Trial};
use crate::server::admission::limiter::QueueSlot;
use crate::server::admission::reads::{AnswerRoom, ReadAdmission, Wait};
use crate::server::app::App;
use crate::server::http::error::HttpError;
use crate::server::http::response_body::{Body, MAX_BUFFERED_BYTES, Producer};
use crate::server::queries::{ActiveQuery, Attempt, Phase};
use crate::server::telemetry::failure_log::FailedRequest;
use crate::server::tenancy::ReadStores;

/// How long a turn waits for the client in all. Ending a turn costs about a millisecond.
const TURN_PATIENCE: Duration = Duration::from_millis(20);
/// The largest streamed answer of a trial, which sends nothing before it is complete.
const MAX_TRIAL_BYTES: usize = 4 << 20;
/// A streamed answer beyond this size leases all the memory that a stalled client could make it hold.
const SHORT_ANSWER_BYTES: usize = 256 << 10;
/// That memory: the body's buffers, and the pieces that a turn makes before it can pause, unless a series is very long.
const STREAM_BYTES: usize = MAX_BUFFERED_BYTES + (5 << 18);

/// A request that has arrived, and whose answer can be made a turn at a time.
pub trait StreamedRead: Send + Sync + 'static {
    /// What lasts from one turn to the next.
    type State: Send + 'static;

    /// Decodes and describes the request. Called again if the read has failed its trial.
    fn begin(&self, budget: &Budget, attempt: &Attempt<'_>) -> Result<Self::State, HttpError>;

    /// Gives more of the answer to `turn`. Returns whether the answer is complete.
    fn advance(&self, state: &mut Self::State, turn: Turn<'_>) -> Result<bool, Error>;

    /// Called once, however the read has ended.
    fn end(&self) {}
}

/// One turn of a read: what it may read, and the way to its client.
pub struct Turn<'a> {
    pub stores: &'a ReadStores,
    /// Limits the series and the memory, and neither the time nor the samples.
    pub budget: &'a Budget,
    app: &'a App,
    producer: &'a Producer,
    unsent: &'a mut VecDeque<Bytes>,
    unsent_lease: &'a mut MemoryLease,
}

/// What all turns of a read share.
struct Job<R> {
    app: Arc<App>,
    query: Arc<ActiveQuery>,
    stores: ReadStores,
    producer: Producer,
    read: Arc<R>,
}

/// A read between two turns.
struct Reading<S> {
    state: S,
    budget: Arc<Budget>,
    /// Whether all of the answer is encoded.
    is_complete: bool,
    unsent: VecDeque<Bytes>,
    /// The memory of the unsent pieces, and of those on their way.
    unsent_lease: MemoryLease,
    room: Option<AnswerRoom>,
}

/// Runs a read that has been received in `slot`, as a listed query. Returns the answer's body once that has begun.
pub async fn run(
    app: &Arc<App>,
    call: &mut Call,
    slot: QueueSlot<'_>,
    wait: Wait,
    confinement: Option<u128>,
    read: Arc<impl StreamedRead>,
) -> Result<Body, HttpError> {
    let (producer, answer) = Body::streamed(app.config.limits.client_timeout);
    let (query, stores) = call.begin_query(app).await?;
    query.set_confinement(confinement);
    let job = Arc::new(Job { app: app.clone(), query, stores, producer, read });
    let held = (slot.into_bytes(), call.busy.clone());
    tokio::spawn(async move {
        job.serve(wait).await;
        drop(held);
    });
    answer.started().await
}

impl<R: StreamedRead> Job<R> {
    /// Sends the answer or its error, unless the client leaves first.
    async fn serve(self: Arc<Self>, wait: Wait) {
        let outcome = tokio::select! {
            biased;
            () = self.producer.closed() => None,
            error = self.query.cancelled() => Some(Err(error.into())),
            outcome = self.take_turns(wait) => Some(outcome),
        };
        self.read.end();
        let Some(outcome) = outcome else { return self.query.cancel(Cancellation::ClientLeft) };
        // The dispatcher reports a failure that comes in time for the status.
        if let Err(error) = &outcome
            && self.producer.has_sent_status()
        {
            self.query.note_failure(&error.message);
            let request = &self.query.description();
            self.app.failures.log(FailedRequest { request, status: StatusCode::OK, message: &error.message });
        }
        let producer = self.producer.clone();
        drop(self);
        producer.finish(outcome).await;
    }

    async fn take_turns(self: &Arc<Self>, wait: Wait) -> Result<(), HttpError> {
        let reads = &self.app.reads;
        let job = self.clone();
        let (reading, mut permit) =
            reads.run(&wait, self.query.cancelled(), move |trial| job.first_turn(trial)).await?;
        let mut reading = reading?;
        loop {
            permit = permit.filter(|_| reading.room.is_none());
            self.query.set_phase(Phase::Sending);
            while let Some(piece) = reading.unsent.pop_front() {
                self.producer.send(piece).await?;
            }
            if reading.is_complete {
                reading.unsent_lease.set(reading.unsent_lease.bytes().min(self.producer.buffered_bytes()));
                self.producer.keep_until_sent((reading.unsent_lease, reading.room, permit));
                return Ok(());
            }
            self.producer.wait_until_drained().await?;
            self.query.set_phase(Phase::Queued);
            let held_permit = match permit {
                Some(permit) => permit,
                None => self.producer.wait_for(reads.permit_again(&wait)).await?,
            };
            let job = self.clone();
            let turn = move || {
                let attempt = job.query.attempt(&reading.budget);
                attempt.record();
                job.advance(reading)
            };
            let (outcome, held_permit) = ReadAdmission::run_with(held_permit, turn).await?;
            (reading, permit) = (outcome?, Some(held_permit));
        }
    }

    /// `None` if the read has failed its trial.
    fn first_turn(&self, trial: Option<Arc<Trial>>) -> Option<Result<Reading<R::State>, HttpError>> {
        let limits = QueryLimits { series: self.stores.limits.query.series, ..QueryLimits::default() };
        let budget = Arc::new(self.app.budget(limits).on_trial(trial));
        let attempt = self.query.attempt(&budget);
        let outcome = self.read.begin(&budget, &attempt).and_then(|state| {
            self.advance(Reading {
                state,
                budget: budget.clone(),
                is_complete: false,
                unsent: VecDeque::new(),
                unsent_lease: self.app.memory.lease(Part::Queries),
                room: None,
            })
        });
        let needs_permit = outcome.as_ref().is_ok_and(|reading| reading.room.is_none());
        let has_failed_trial = if needs_permit { budget.fail_trial() } else { budget.has_failed_trial() };
        (!has_failed_trial).then_some(outcome)
    }

    /// Encodes more of the answer, and looks for room in which the read can then wait for its client.
    fn advance(&self, mut reading: Reading<R::State>) -> Result<Reading<R::State>, HttpError> {
        let Reading { state, budget, is_complete, unsent, unsent_lease, room } = &mut reading;
        *room = None;
        unsent_lease.set(unsent_lease.bytes().min(STREAM_BYTES));
        let Self { app, stores, producer, .. } = self;
        *is_complete = self.read.advance(state, Turn { stores, budget, app, producer, unsent, unsent_lease })?;
        if *is_complete {
            drop(budget.keep_only(0));
        }
        *room = self.app.reads.room_for_answer(budget.usage().memory_bytes + unsent_lease.bytes());
        Ok(reading)
    }
}

impl Turn<'_> {
    /// Takes a whole answer, whose memory is charged to the budget.
    pub fn send_whole(self, pieces: Vec<Vec<u8>>) {
        *self.unsent_lease = self.budget.keep_only(pieces.iter().map(Vec::capacity).sum());
        self.unsent.extend(pieces.into_iter().map(Bytes::from));
    }

    /// Runs `encode` with a function that says when to pause, and the sink for its pieces.
    pub fn stream<T>(self, encode: impl FnOnce(&(dyn Fn() -> bool + Sync), &mut Sink<'_>) -> T) -> T {
        let is_behind = AtomicBool::new(false);
        let mut outlet = Outlet { turn: self, patience: TURN_PATIENCE, is_behind: &is_behind };
        encode(&|| is_behind.load(Relaxed), &mut |piece| outlet.take(piece))
    }
}

/// Takes the pieces of one turn. Sends them while the client keeps up, and keeps the rest.
struct Outlet<'a> {
    turn: Turn<'a>,
    /// How much longer this turn waits for the client.
    patience: Duration,
    is_behind: &'a AtomicBool,
}

impl Outlet<'_> {
    fn take(&mut self, piece: Vec<u8>) -> Result<(), Error> {
        self.turn.unsent.push_back(piece.into());
        if self.turn.budget.is_on_trial() && self.held_bytes() <= MAX_TRIAL_BYTES && self.ask_for_memory() {
            return Ok(());
        }
        // A read that will start over must send nothing.
        if self.turn.budget.fail_trial() {
            return Err(Cancellation::FailedTrial.into());
        }
        if self.held_bytes() > SHORT_ANSWER_BYTES {
            self.lease_for_stream()?;
        }
        while !self.is_behind.load(Relaxed) && !self.turn.unsent.is_empty() {
            let started = Instant::now();
            let is_taken = self.offer_first(self.patience)?;
            self.patience = self.patience.saturating_sub(started.elapsed());
            self.is_behind.store(!is_taken, Relaxed);
        }
        // Without memory for the rest of a long series, the thread must wait after all.
        while !self.turn.unsent.is_empty() && !self.ask_for_memory() {
            self.turn.budget.check()?;
            self.offer_first(TURN_PATIENCE)?;
        }
        Ok(())
    }

    /// Waits for the memory like any query. This comes before the status, so a failure is a plain 503.
    fn lease_for_stream(&mut self) -> Result<(), Error> {
        let deadline = Instant::now() + self.turn.app.config.limits.queue_timeout;
        let budget = self.turn.budget;
        let leased =
            self.turn.unsent_lease.grow_to(STREAM_BYTES, || Instant::now() < deadline && budget.check().is_ok());
        leased.or_else(|_| budget.check().and_then(|()| Err(budget.out_of_memory(Shortage::Busy))))
    }

    /// Returns whether the client has taken the first unsent piece.
    fn offer_first(&mut self, patience: Duration) -> Result<bool, Error> {
        let is_taken = self.turn.producer.offer(self.turn.unsent[0].clone(), patience)?;
        Ok(self.turn.unsent.pop_front_if(|_| is_taken).is_some())
    }

    fn held_bytes(&self) -> usize {
        self.turn.producer.buffered_bytes() + self.turn.unsent.iter().map(Bytes::len).sum::<usize>()
    }

    fn ask_for_memory(&mut self) -> bool {
        let held_bytes = self.held_bytes();
        self.turn.unsent_lease.try_grow_to(held_bytes).is_ok()
    }
}
