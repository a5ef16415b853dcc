//! One query, from its arrival to its end.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use serde_json::Value;
use tokio::sync::Notify;

use super::crash_file::{self, Slot};
use super::description::MAX_TEXT_BYTES;
use super::top::Totals;
use super::{Description, QueryRegistry, bounded_text, log_query};
use crate::error::Error;
use crate::model::TimeRange;
use crate::runtime::memory::{MemoryLease, Part};
use crate::runtime::{Budget, Cancellation, Usage};
use crate::sync::Mutex;

/// What a query is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Phase {
    Running,
    /// A remote read waits for its client.
    Sending,
    /// The query waits for a permit.
    Queued,
}

/// A query that is listed until its last owner drops it. The query then goes into the totals, and into the log if it
/// was slow.
pub struct ActiveQuery {
    registry: Arc<QueryRegistry>,
    id: u64,
    started: Instant,
    state: Mutex<State>,
    cancelled: Notify,
    holds_stores: AtomicBool,
    _lease: MemoryLease,
}

struct State {
    description: Description,
    phase: Phase,
    /// The budget of the attempt that is under way, and the attempt's start.
    attempt: Option<(Arc<Budget>, Instant)>,
    /// What the last attempt has used.
    usage: Usage,
    /// The time of all attempts that have ended.
    work_time: Duration,
    cancellation: Option<Cancellation>,
    failure: Option<String>,
}

/// A stretch of a query's work on one thread, during which the crash file names the query.
pub struct Attempt<'a> {
    query: &'a ActiveQuery,
    slot: Option<Slot<'a>>,
}

impl ActiveQuery {
    pub(super) fn new(registry: Arc<QueryRegistry>, id: u64, description: Description) -> Self {
        let state = State {
            description,
            phase: Phase::Queued,
            attempt: None,
            usage: Usage::default(),
            work_time: Duration::ZERO,
            cancellation: None,
            failure: None,
        };
        let (state, cancelled) = (Mutex::new(state), Notify::new());
        let mut lease = registry.memory.lease(Part::Queues);
        lease.set(size_of::<Self>() + MAX_TEXT_BYTES);
        Self { registry, id, started: Instant::now(), state, cancelled, holds_stores: false.into(), _lease: lease }
    }

    /// Notes that the query keeps the stores of its tenants open from now on.
    pub fn note_stores_held(&self) {
        self.holds_stores.store(true, Relaxed);
    }

    pub(super) fn holds_stores(&self) -> bool {
        self.holds_stores.load(Relaxed)
    }

    pub(super) fn is(&self, condition: impl Fn(&Description) -> bool) -> bool {
        condition(&self.state.lock().description)
    }

    pub fn set_confinement(&self, key: Option<u128>) {
        self.state.lock().description.confinement = key;
    }

    /// Begins work under `budget`. The caller must then call [`Attempt::describe`] or [`Attempt::record`].
    pub fn attempt(&self, budget: &Arc<Budget>) -> Attempt<'_> {
        let slot = self.registry.crash_file.take_slot();
        let mut state = self.state.lock();
        state.phase = Phase::Running;
        state.failure = None;
        state.attempt = Some((budget.clone(), Instant::now()));
        if let Some(cause) = state.cancellation {
            budget.cancel(cause);
        }
        Attempt { query: self, slot }
    }

    pub fn set_phase(&self, phase: Phase) {
        self.state.lock().phase = phase;
    }

    pub(super) fn phase(&self) -> Phase {
        self.state.lock().phase
    }

    /// Ends the query's work and its waits. The first cause counts.
    pub fn cancel(&self, cause: Cancellation) {
        let mut state = self.state.lock();
        let cause = *state.cancellation.get_or_insert(cause);
        if let Some((budget, _)) = &state.attempt {
            budget.cancel(cause);
        }
        drop(state);
        self.cancelled.notify_waiters();
    }

    /// Returns the query's error once the query is cancelled.
    pub async fn cancelled(&self) -> Error {
        loop {
            let notified = self.cancelled.notified();
            if let Some(cause) = self.state.lock().cancellation {
                return cause.into();
            }
            notified.await;
        }
    }

    pub fn note_failure(&self, message: &str) {
        self.state.lock().failure = Some(bounded_text([message]));
    }

    pub fn failure(&self) -> Option<String> {
        self.state.lock().failure.clone()
    }

    pub fn description(&self) -> Description {
        self.state.lock().description.clone()
    }

    pub(super) fn to_json(&self) -> Value {
        let state = self.state.lock();
        let (usage, work_time) = match &state.attempt {
            Some((budget, started)) => (budget.usage(), state.work_time + started.elapsed()),
            None => (state.usage, state.work_time),
        };
        let mut entry = self.registry.entry_json(&state.description, &usage.points);
        entry["id"] = self.id.into();
        entry["state"] = match state.phase {
            Phase::Running => "running",
            Phase::Sending => "sending",
            Phase::Queued => "queued",
        }
        .into();
        entry["ageSeconds"] = self.started.elapsed().as_secs_f64().into();
        entry["durationSeconds"] = work_time.as_secs_f64().into();
        entry["memoryBytes"] = usage.memory_bytes.into();
        entry
    }
}

impl Drop for ActiveQuery {
    fn drop(&mut self) {
        let State { description, usage, work_time, cancellation, failure, .. } = self.state.get_mut();
        let failure = failure.take().or_else(|| cancellation.map(|cause| Error::from(cause).to_string()));
        let age = self.started.elapsed();
        let slow_age = *self.registry.slow_age.lock();
        if slow_age.is_some_and(|slow_age| age >= slow_age) {
            metrics::counter!("promtier_slow_queries_total").increment(1);
            let seconds = |time: Duration| time.as_millis() as f64 / 1000.0;
            log_query!(
                warn,
                description,
                id = self.id,
                age_seconds = seconds(age),
                duration_seconds = seconds(*work_time),
                points = self.registry.printed_points(&usage.points),
                error = failure.as_deref(),
                "slow query"
            );
        }
        let text = std::mem::take(&mut description.text);
        let run = Totals {
            latest: Description { text, ..description.clone() },
            count: 1,
            failures: failure.is_some().into(),
            work_time: *work_time,
            longest_work_time: *work_time,
            points: usage.points,
        };
        self.registry.end(self.id, run, self.started + age);
    }
}

impl Attempt<'_> {
    /// Sets what the query asks for. `text` comes from [`bounded_text`].
    pub fn describe(&self, text: String, range: TimeRange, step_ms: Option<i64>) {
        self.query.state.lock().description.text = text;
        self.set_times(range, step_ms);
    }

    /// Sets the range and the step, for a query whose parameters do not state them.
    pub fn set_times(&self, range: TimeRange, step_ms: Option<i64>) {
        let mut state = self.query.state.lock();
        state.description.range = range;
        state.description.step_ms = step_ms;
        drop(state);
        self.record();
    }

    /// Writes the query's description to the crash file.
    pub fn record(&self) {
        if let Some(slot) = &self.slot {
            let record = crash_file::encode(&self.query.state.lock().description);
            slot.write(&record);
        }
    }
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        let mut state = self.query.state.lock();
        let attempt = state.attempt.take();
        if let Some((budget, started)) = &attempt {
            state.usage = budget.usage();
            state.work_time += started.elapsed();
        }
        state.phase = Phase::Queued;
        // Dropping the budget may take the memory pool's lock.
        drop(state);
    }
}
