//! Admission: a few requests of a kind work at once, and the others queue, bounded in time and in bytes.
//!
//! What does not fit gets 503, which Prometheus retries. It would drop its samples on a 429.

use std::sync::Arc;
use std::time::Duration;

use metrics::{Counter, Gauge, counter, gauge};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::reply::Refusal;
use crate::system::Limit;

/// What a request is taken to hold beside its body, so that the bound on bytes bounds their number too.
const REQUEST_BYTES: usize = 4096;

pub struct Gate {
    kind: &'static str,
    turns: Arc<Semaphore>,
    all_turns: u32,
    queue_bytes: Arc<Semaphore>,
    all_queue_bytes: usize,
    timeout: Duration,
}

/// A request's share of the queue's bytes, from its first byte until its work is done.
pub struct Place<'a> {
    gate: &'a Gate,
    bytes: QueueBytes,
}

/// Each is given back when dropped.
pub type Turns = OwnedSemaphorePermit;
pub type QueueBytes = OwnedSemaphorePermit;

/// The right to work, until dropped.
pub struct Turn {
    _turns: Turns,
    _bytes: QueueBytes,
}

impl Gate {
    pub fn new(kind: &'static str, turns: u32, queue_bytes: usize, timeout: Duration) -> Self {
        let semaphore = |permits| Arc::new(Semaphore::new(permits));
        Self {
            kind,
            turns: semaphore(turns as usize),
            all_turns: turns,
            queue_bytes: semaphore(queue_bytes),
            all_queue_bytes: queue_bytes,
            timeout,
        }
    }

    pub fn join(&self) -> Result<Place<'_>, Refusal> {
        Ok(Place { gate: self, bytes: self.take_bytes(REQUEST_BYTES)? })
    }

    /// A request that needs much memory counts as `weight` requests.
    fn turns_for(&self, weight: usize) -> u32 {
        weight.clamp(1, self.all_turns as usize) as u32
    }

    pub fn has_turns(&self, weight: usize) -> bool {
        self.turns.available_permits() >= self.turns_for(weight) as usize
    }

    pub fn try_turns(&self, weight: usize) -> Option<Turns> {
        self.turns.clone().try_acquire_many_owned(self.turns_for(weight)).ok()
    }

    /// How long a request may wait for its turn.
    pub fn timeout(&self) -> Duration {
        self.timeout
    }

    pub fn count_waiting(&self) -> Counted {
        Counted::new(gauge!("promtier_http_waiting_requests", "kind" => self.kind))
    }

    pub fn timed_out(&self) -> Refusal {
        Limit::QueueTimeout.count_hit();
        self.overloaded("timeout", "no turn came within --queue-timeout")
    }

    pub fn publish_gauges(&self) {
        let (kind, turns, bytes) = ([("kind", self.kind)], self.all_turns as usize, self.all_queue_bytes);
        gauge!("promtier_http_turns", &kind).set(turns as f64);
        gauge!("promtier_http_turns_used", &kind).set((turns - self.turns.available_permits()) as f64);
        gauge!("promtier_http_queue_limit_bytes", &kind).set(bytes as f64);
        gauge!("promtier_http_queue_bytes", &kind).set((bytes - self.queue_bytes.available_permits()) as f64);
        // Shown at zero before their first event.
        gauge!("promtier_http_waiting_requests", &kind).increment(0);
        ["queue_full", "timeout"].into_iter().for_each(|reason| self.overloads(reason).increment(0));
    }

    fn overloads(&self, reason: &'static str) -> Counter {
        counter!("promtier_http_overloaded_total", "kind" => self.kind, "reason" => reason)
    }

    fn take_bytes(&self, bytes: usize) -> Result<QueueBytes, Refusal> {
        let taken = self.queue_bytes.clone().try_acquire_many_owned(bytes.try_into().unwrap_or(u32::MAX));
        taken.map_err(|_| self.overloaded("queue_full", "their queue is full"))
    }

    fn overloaded(&self, reason: &'static str, detail: &str) -> Refusal {
        self.overloads(reason).increment(1);
        Refusal::unavailable(format!("too many {} requests: {detail}; try again", self.kind))
    }
}

impl Place<'_> {
    /// Accounts for more of the request's body.
    pub fn grow(&mut self, by_bytes: usize) -> Result<(), Refusal> {
        self.bytes.merge(self.gate.take_bytes(by_bytes)?);
        Ok(())
    }

    /// For a request that waits for its turn elsewhere.
    pub fn into_bytes(self) -> QueueBytes {
        self.bytes
    }

    /// Waits in order of arrival.
    pub async fn wait(self) -> Result<Turn, Refusal> {
        let gate = self.gate;
        if let Some(turns) = gate.try_turns(1) {
            return Ok(Turn { _turns: turns, _bytes: self.bytes });
        }
        let _waiting = gate.count_waiting();
        match tokio::time::timeout(gate.timeout, gate.turns.clone().acquire_owned()).await {
            Ok(Ok(turns)) => Ok(Turn { _turns: turns, _bytes: self.bytes }),
            _ => Err(gate.timed_out()),
        }
    }
}

/// Adds one to a gauge for as long as it lives, however its task ends.
pub struct Counted(Gauge);

impl Counted {
    pub fn new(gauge: Gauge) -> Self {
        gauge.increment(1);
        Self(gauge)
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.decrement(1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn turns_are_bounded_and_come_back() {
        let gate = Gate::new("write", 3, 1 << 20, Duration::from_millis(1));
        let (heavy, light) = (gate.try_turns(2).unwrap(), gate.join().unwrap().wait().await.unwrap());
        assert!(gate.try_turns(0).is_none());
        let refusal = gate.join().unwrap().wait().await.err().unwrap();
        assert!(refusal.status == 503 && refusal.message.contains("--queue-timeout"), "{refusal:?}");
        drop((heavy, light));
        assert!(gate.try_turns(100).is_some(), "the heaviest request still fits an idle gate");
    }

    #[tokio::test]
    async fn bytes_are_held_until_the_work_is_done() {
        let gate = Gate::new("write", 8, 3 * REQUEST_BYTES, Duration::ZERO);
        let mut place = gate.join().unwrap();
        place.grow(REQUEST_BYTES + 1).unwrap();
        assert_eq!(place.grow(REQUEST_BYTES).unwrap_err().status, 503);
        let turn = place.wait().await.unwrap();
        assert!(gate.join().is_err());
        drop(turn);
        assert!(gate.join().is_ok());
    }
}
