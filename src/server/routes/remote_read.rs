//! `POST /api/v1/read`. Both forms of response use a streamed body.
//!
//! A read works in *turns*. A turn ends when the answer is complete, or soon after the client has fallen behind. The
//! reactor then sends what is left of that turn, while the read holds no thread and usually no permit.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use bytes::Bytes;
use hyper::StatusCode;
use hyper::header::{CONTENT_ENCODING, HeaderValue};
use metrics::counter;

use super::Call;
use super::query_runner::PARSED_BYTES_PER_BYTE;
use crate::error::Error;
use crate::ingest::SizeLimit;
use crate::prom::Encoding;
use crate::remote_read::{Form, MAX_REQUEST_BYTES, Progress, Read, ReadStatus, Request};
use crate::runtime::memory::{MemoryLease, Part, Shortage};
use crate::runtime::{Budget, Cancellation, QueryLimits, Trial};
use crate::server::admission::reads::{AnswerRoom, ReadAdmission, Wait};
use crate::server::app::App;
use crate::server::http::error::HttpError;
use crate::server::http::params::{FormBody, Params};
use crate::server::http::path::split_target;
use crate::server::http::reply::{self, Response};
use crate::server::http::request_body;
use crate::server::http::response_body::{Body, MAX_BUFFERED_BYTES, Producer};
use crate::server::queries::{ActiveQuery, Phase, bounded_text};
use crate::server::telemetry::failure_log::FailedRequest;
use crate::server::tenancy::{self, ReadStores};
use crate::store::SeriesFilters;

const LIMIT: SizeLimit =
    SizeLimit { bytes: MAX_REQUEST_BYTES, advice: "use fewer or shorter matchers", counted_as: None };
/// How long a turn waits for the client in all. Ending a turn costs about a millisecond.
const TURN_PATIENCE: Duration = Duration::from_millis(20);
/// The largest streamed answer of a trial, which sends nothing before it is complete.
const MAX_TRIAL_BYTES: usize = 4 << 20;
/// A streamed answer beyond this size leases all the memory that a stalled client could make it hold.
const SHORT_ANSWER_BYTES: usize = 256 << 10;
/// That memory: the body's buffers, and the pieces that a turn makes before it can pause, unless a series is very long.
const STREAM_BYTES: usize = MAX_BUFFERED_BYTES + (5 << 18);

/// What all turns of a read share.
struct Job {
    app: Arc<App>,
    query: Arc<ActiveQuery>,
    stores: ReadStores,
    producer: Producer,
    head: Arc<Head>,
}

/// What the response's headers depend on.
#[derive(Default)]
struct Head {
    /// Set before the first piece is sent.
    form: OnceLock<Form>,
    status: ReadStatus,
}

/// A request as it has arrived.
struct RawRequest {
    encoding: Encoding,
    body: Vec<u8>,
    forced_form: Option<Form>,
    may_thin: bool,
    params: Params,
}

/// A read between two turns.
struct Reading {
    request: Request,
    filters: SeriesFilters,
    budget: Arc<Budget>,
    /// `None` once all of the answer is encoded.
    progress: Option<Progress>,
    unsent: VecDeque<Bytes>,
    /// The memory of the unsent pieces, and of those on their way.
    unsent_lease: MemoryLease,
    room: Option<AnswerRoom>,
}

pub async fn read(app: &Arc<App>, call: &mut Call) -> Result<Response, HttpError> {
    let encoding = request_body::encoding(&call.head.headers)?;
    let params = Params::parse(&FormBody::None, split_target(&call.head.uri).1)?;
    let (forced_form, may_thin) = (forced_form(&params)?, may_thin(&params)?);
    let (mut slot, wait) = app.reads.enqueue(call.client.tenant.as_ref(), call.body.declared_bytes())?;
    let body = call.body.receive(LIMIT, &mut slot).await?;
    LIMIT.check(encoding.declared_len(&body)?.unwrap_or_default())?;
    let confinement = tenancy::confinement_key(&params);
    let raw = RawRequest { encoding, body, forced_form, may_thin, params };

    let (producer, answer) = Body::streamed(app.config.limits.client_timeout);
    let (query, stores) = call.begin_query(app).await?;
    query.set_confinement(confinement);
    let head = Arc::new(Head::default());
    let job = Arc::new(Job { app: app.clone(), query, stores, producer, head: head.clone() });
    let held = (slot.into_bytes(), call.busy.clone());
    tokio::spawn(async move {
        job.serve(raw, wait).await;
        drop(held);
    });

    let answer = answer.started().await?;
    let mut response = match head.form.get().ok_or_else(HttpError::bug)? {
        Form::StreamedChunks => {
            reply::typed("application/x-streamed-protobuf; proto=prometheus.ChunkedReadResponse", answer)
        }
        Form::Samples => {
            let mut response = reply::typed("application/x-protobuf", answer);
            response.headers_mut().insert(CONTENT_ENCODING, HeaderValue::from_static("snappy"));
            response
        }
    };
    let ReadStatus { from_rollups, skipped_damage, .. } = &head.status;
    reply::add_quality_headers(response.headers_mut(), from_rollups.load(Relaxed), skipped_damage.load(Relaxed));
    Ok(response)
}

/// The form that the URL's `form` parameter forces, since Prometheus has no setting for it. Prometheus tolerates a
/// server that fails midway only in the samples form, which it reads whole before using any of it.
fn forced_form(params: &Params) -> Result<Option<Form>, HttpError> {
    match params.get("form") {
        None => Ok(None),
        Some("samples") => Ok(Some(Form::Samples)),
        Some(_) => Err(HttpError::invalid("the parameter form: expected samples, or none at all")),
    }
}

/// False if the URL has `thinning=off`, which is for the subqueries that the hints do not describe.
fn may_thin(params: &Params) -> Result<bool, HttpError> {
    match params.get("thinning") {
        None => Ok(true),
        Some("off") => Ok(false),
        Some(_) => Err(HttpError::invalid("the parameter thinning: expected off, or none at all")),
    }
}

impl Job {
    /// Sends the answer or its error, unless the client leaves first.
    async fn serve(self: Arc<Self>, raw: RawRequest, wait: Wait) {
        let outcome = tokio::select! {
            biased;
            () = self.producer.closed() => None,
            error = self.query.cancelled() => Some(Err(error.into())),
            outcome = self.take_turns(raw, wait) => Some(outcome),
        };
        if self.head.status.skipped_damage.load(Relaxed) {
            counter!("promtier_remote_read_incomplete_total").increment(1);
        }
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

    async fn take_turns(self: &Arc<Self>, raw: RawRequest, wait: Wait) -> Result<(), HttpError> {
        let reads = &self.app.reads;
        let job = self.clone();
        let (reading, mut permit) =
            reads.run(&wait, self.query.cancelled(), move |trial| job.first_turn(&raw, trial)).await?;
        let mut reading = reading?;
        loop {
            permit = permit.filter(|_| reading.room.is_none());
            self.query.set_phase(Phase::Sending);
            while let Some(piece) = reading.unsent.pop_front() {
                self.producer.send(piece).await?;
            }
            if reading.progress.is_none() {
                reading.unsent_lease.set(reading.unsent_lease.bytes().min(self.producer.buffered_bytes()));
                self.producer.keep_until_sent((reading.unsent_lease, reading.room, permit));
                return Ok(());
            }
            self.producer.wait_until_drained().await?;
            self.query.set_phase(Phase::Queued);
            let held_permit = match permit {
                Some(permit) => permit,
                None => self.producer.wait_for(reads.permit(&wait)).await?,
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
    fn first_turn(&self, raw: &RawRequest, trial: Option<Arc<Trial>>) -> Option<Result<Reading, HttpError>> {
        let limits = QueryLimits { series: self.stores.limits.query.series, ..QueryLimits::default() };
        let budget = Arc::new(self.app.budget(limits).on_trial(trial));
        let attempt = self.query.attempt(&budget);
        let outcome = raw.decode(&budget).and_then(|(request, filters)| {
            attempt.describe(bounded_text(request.text_parts()), request.range(), request.step_ms());
            self.head.form.get_or_init(|| request.form);
            self.advance(Reading {
                request,
                filters,
                budget: budget.clone(),
                progress: Some(Progress::default()),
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
    fn advance(&self, mut reading: Reading) -> Result<Reading, HttpError> {
        let Reading { request, filters, budget, progress, unsent, unsent_lease, room } = &mut reading;
        *room = None;
        unsent_lease.set(unsent_lease.bytes().min(STREAM_BYTES));
        let read = Read {
            scope: &self.stores.scope(filters),
            max_samples_bytes: self.stores.limits.remote_read_bytes,
            budget,
            status: &self.head.status,
        };
        let is_behind = AtomicBool::new(false);
        let outcome = match request.form {
            Form::Samples => read.samples(request).map(|pieces| {
                *progress = None;
                *unsent_lease = budget.keep_only(pieces.iter().map(Vec::capacity).sum());
                unsent.extend(pieces.into_iter().map(Bytes::from));
            }),
            Form::StreamedChunks => {
                let mut outlet =
                    Outlet { job: self, budget, unsent, unsent_lease, patience: TURN_PATIENCE, is_behind: &is_behind };
                read.chunks(request, progress, &|| is_behind.load(Relaxed), &mut |piece| outlet.take(piece))
            }
        };
        let form = if request.form == Form::Samples { "samples" } else { "chunks" };
        let samples = self.head.status.samples.swap(0, Relaxed);
        counter!("promtier_remote_read_samples_total", "form" => form).increment(if budget.has_failed_trial() {
            0
        } else {
            samples
        });
        outcome?;
        if progress.is_none() {
            drop(budget.keep_only(0));
        }
        *room = self.app.reads.room_for_answer(budget.usage().memory_bytes + unsent_lease.bytes());
        Ok(reading)
    }
}

impl RawRequest {
    fn decode(&self, budget: &Budget) -> Result<(Request, SeriesFilters), HttpError> {
        let mut buffer = Vec::new();
        let message = LIMIT.decompress(self.encoding, &self.body, &mut buffer)?;
        budget.reserve(PARSED_BYTES_PER_BYTE * message.len())?;
        let mut request = budget.metered(|meter| Request::decode_within(message, meter))??;
        request.form = self.forced_form.unwrap_or(request.form);
        if !self.may_thin {
            request.turn_thinning_off();
        }
        Ok((request, budget.metered(|meter| tenancy::confinement(&self.params, meter))??.filters))
    }
}

/// Takes the pieces of one turn. Sends them while the client keeps up, and keeps the rest.
struct Outlet<'a> {
    job: &'a Job,
    budget: &'a Budget,
    unsent: &'a mut VecDeque<Bytes>,
    unsent_lease: &'a mut MemoryLease,
    /// How much longer this turn waits for the client.
    patience: Duration,
    is_behind: &'a AtomicBool,
}

impl Outlet<'_> {
    fn take(&mut self, piece: Vec<u8>) -> Result<(), Error> {
        self.unsent.push_back(piece.into());
        if self.budget.is_on_trial() && self.held_bytes() <= MAX_TRIAL_BYTES && self.ask_for_memory() {
            return Ok(());
        }
        // A read that will start over must send nothing.
        if self.budget.fail_trial() {
            return Err(Cancellation::FailedTrial.into());
        }
        if self.held_bytes() > SHORT_ANSWER_BYTES {
            self.lease_for_stream()?;
        }
        while !self.is_behind.load(Relaxed) && !self.unsent.is_empty() {
            let started = Instant::now();
            let is_taken = self.offer_first(self.patience)?;
            self.patience = self.patience.saturating_sub(started.elapsed());
            self.is_behind.store(!is_taken, Relaxed);
        }
        // Without memory for the rest of a long series, the thread must wait after all.
        while !self.unsent.is_empty() && !self.ask_for_memory() {
            self.budget.check()?;
            self.offer_first(TURN_PATIENCE)?;
        }
        Ok(())
    }

    /// Waits for the memory like any query. This comes before the status, so a failure is a plain 503.
    fn lease_for_stream(&mut self) -> Result<(), Error> {
        let deadline = Instant::now() + self.job.app.config.limits.queue_timeout;
        let leased =
            self.unsent_lease.grow_to(STREAM_BYTES, || Instant::now() < deadline && self.budget.check().is_ok());
        leased.or_else(|_| self.budget.check().and_then(|()| Err(self.budget.out_of_memory(Shortage::Busy))))
    }

    /// Returns whether the client has taken the first unsent piece.
    fn offer_first(&mut self, patience: Duration) -> Result<bool, Error> {
        let is_taken = self.job.producer.offer(self.unsent[0].clone(), patience)?;
        Ok(self.unsent.pop_front_if(|_| is_taken).is_some())
    }

    fn held_bytes(&self) -> usize {
        self.job.producer.buffered_bytes() + self.unsent.iter().map(Bytes::len).sum::<usize>()
    }

    fn ask_for_memory(&mut self) -> bool {
        self.unsent_lease.try_grow_to(self.held_bytes()).is_ok()
    }
}
