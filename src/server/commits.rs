//! Syncs finished writes in groups, so that none keeps a thread or a turn while it waits for the log.
//!
//! One thread syncs for all. A sync costs as much CPU as some hundred samples, so it is put off for a moment while few
//! writes wait and more are under way.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::crew::Answer;
use super::gate::QueueBytes;
use crate::store::{PendingWrite, Store, WriteReport};

/// The longest that a sync is put off: what a few usual requests take, and far less than a sender would notice.
const MAX_DELAY: Duration = Duration::from_millis(2);
/// Larger groups would save little more, and leave cores idle while all of a sender's connections wait.
const FULL_GROUP: usize = 3;
/// Once the waiting writes decode to this much, further ones keep their turns. That bounds the log's queue.
const MAX_WAITING_BYTES: usize = 64 << 20;

/// A write that is in memory and not yet synced.
pub struct Waiter {
    pub write: PendingWrite,
    pub decoded_bytes: usize,
    pub _queue_bytes: QueueBytes,
    pub answer: Answer<WriteReport>,
}

/// A write that is on its way to join, for as long as this lives.
pub struct Expected(Arc<AtomicUsize>);

impl Drop for Expected {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

#[derive(Default)]
pub struct Commits {
    state: Mutex<State>,
    to_committer: Condvar,
    expected: Arc<AtomicUsize>,
}

#[derive(Default)]
struct State {
    waiting: Vec<Waiter>,
    waiting_bytes: usize,
    /// Whether the committer waits without a deadline.
    is_idle: bool,
}

impl Commits {
    pub fn expect(&self) -> Expected {
        self.expected.fetch_add(1, Relaxed);
        Expected(self.expected.clone())
    }

    /// Has the write synced and answered.
    pub fn join(&self, waiter: Waiter, expected: Expected, store: &Store) {
        let mut state = self.state.lock();
        drop(expected);
        if state.waiting_bytes + waiter.decoded_bytes > MAX_WAITING_BYTES {
            drop(state);
            return finish(waiter, store);
        }
        state.waiting_bytes += waiter.decoded_bytes;
        state.waiting.push(waiter);
        let wakes = state.is_idle || self.is_due(&state);
        drop(state);
        if wakes {
            self.to_committer.notify_one();
        }
    }

    fn is_due(&self, state: &State) -> bool {
        state.waiting.len() >= FULL_GROUP || !state.waiting.is_empty() && self.expected.load(Relaxed) == 0
    }

    /// Waits for the next group, syncs it and answers it. For one thread to call again and again.
    pub fn commit_next(&self, store: &Store) {
        let mut state = self.state.lock();
        // While writes keep coming, the first of a group need not wake it to set the deadline.
        self.to_committer.wait_while_for(&mut state, |state| !self.is_due(state), MAX_DELAY);
        if state.waiting.is_empty() {
            state.is_idle = true;
            self.to_committer.wait_while(&mut state, |state| state.waiting.is_empty());
            state.is_idle = false;
            self.to_committer.wait_while_for(&mut state, |state| !self.is_due(state), MAX_DELAY);
        }
        let group = std::mem::take(&mut *state).waiting;
        drop(state);
        // After a panic the answers are dropped, which their requests report, and later writes still need a committer.
        _ = catch_unwind(AssertUnwindSafe(|| group.into_iter().for_each(|waiter| finish(waiter, store))));
    }
}

fn finish(Waiter { write, _queue_bytes: queue_bytes, answer, .. }: Waiter, store: &Store) {
    let outcome = store.finish_write(write);
    drop(queue_bytes);
    // The client may have left.
    _ = answer.send(outcome.map_err(Into::into));
}

#[cfg(test)]
mod tests {
    use tokio::sync::oneshot;

    use super::*;
    use crate::model::{Labels, Sample};
    use crate::server::gate::Gate;
    use crate::store::{Options, WriteBatch};
    use crate::system::ManualClock;
    use crate::system::sim_disk::{Fault, SimDisk};

    #[test]
    fn writes_wait_for_their_sync_up_to_a_limit_and_further_ones_make_their_own() {
        let disk = SimDisk::new(1);
        let store = Store::open_on(Arc::new(disk.clone()), ManualClock::new(9), "".as_ref(), &Options::default());
        let (store, gate, commits) =
            (store.unwrap(), Gate::new("write", 4, 1 << 20, Duration::ZERO), Commits::default());
        let join = |time_ms, decoded_bytes| {
            let (labels, mut batch, (answer, answered)) =
                (Labels::new([("__name__", "m")]), WriteBatch::new(), oneshot::channel());
            batch.add(&labels, [Sample::new(time_ms, 1.0)]);
            let (write, _queue_bytes) = (store.begin_write(&batch).unwrap(), gate.join().unwrap().into_bytes());
            commits.join(Waiter { write, decoded_bytes, _queue_bytes, answer }, commits.expect(), &store);
            answered
        };
        // One that never comes only delays the others.
        let _slow = commits.expect();
        for (start_ms, fails) in [(0, false), (4, true)] {
            let [mut first, mut second] = [join(start_ms, MAX_WAITING_BYTES - 1), join(start_ms + 1, 1)];
            assert!(first.try_recv().is_err() && second.try_recv().is_err());
            if fails {
                disk.fail_after(0, Fault::Lasting);
            } else {
                assert!(join(start_ms + 2, 1).try_recv().unwrap().is_ok());
            }
            commits.commit_next(&store);
            for mut answered in [first, second] {
                let outcome = answered.try_recv().unwrap().map(|report| report.stored_samples);
                assert_eq!(outcome.map_err(|refusal| refusal.status.as_u16()), if fails { Err(503) } else { Ok(1) });
            }
        }
    }
}
