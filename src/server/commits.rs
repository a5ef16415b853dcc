//! Syncs finished writes in groups, so that none keeps a thread or a turn while it waits for the log.
//!
//! The first write to finish lends its thread, and that one syncs for all until nobody waits. A sync costs as much CPU as
//! some hundred samples, so it is put off for a moment while more writes are under way than wait.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};
use tokio::sync::oneshot;

use super::gate::{Gate, Turn};
use super::reply::Refusal;
use crate::store::{PendingWrite, Store, WriteReport};

/// The longest that a sync is put off: what a few usual requests take, and far less than a sender would notice.
const MAX_DELAY: Duration = Duration::from_millis(2);
/// Once the waiting writes decode to this much, further ones keep their turns. That bounds the log's queue.
const MAX_WAITING_BYTES: usize = 64 << 20;

/// A write that is in memory and not yet synced.
pub struct Waiter {
    pub write: PendingWrite,
    pub decoded_bytes: usize,
    pub turn: Turn,
    pub answer: oneshot::Sender<Result<WriteReport, Refusal>>,
}

#[derive(Default)]
pub struct Commits {
    state: Mutex<State>,
    group_is_full: Condvar,
}

#[derive(Default)]
struct State {
    waiting: Vec<Waiter>,
    waiting_bytes: usize,
    has_committer: bool,
}

impl Commits {
    /// Has the write synced and answered. It returns at once if another thread is committing, and else does that itself.
    pub fn join(&self, mut waiter: Waiter, store: &Store, gate: &Gate) {
        let is_full =
            |state: &State| state.waiting.len() >= gate.under_way() || state.waiting_bytes > MAX_WAITING_BYTES;
        let has_room = self.state.lock().waiting_bytes + waiter.decoded_bytes <= MAX_WAITING_BYTES;
        if has_room {
            // This may wake a thread, which is best not done under a lock.
            waiter.turn.end_work();
        }
        let mut state = self.state.lock();
        state.waiting_bytes += waiter.decoded_bytes;
        state.waiting.push(waiter);
        if std::mem::replace(&mut state.has_committer, true) {
            let wakes = is_full(&state);
            drop(state);
            if wakes {
                self.group_is_full.notify_one();
            }
            return;
        }
        while !state.waiting.is_empty() {
            self.group_is_full.wait_while_for(&mut state, |state| !is_full(state), MAX_DELAY);
            let group = std::mem::take(&mut state.waiting);
            state.waiting_bytes = 0;
            // After a panic the answers are dropped, which their requests report, and later writes still need a committer.
            _ = MutexGuard::unlocked(&mut state, || catch_unwind(AssertUnwindSafe(|| commit(group, store))));
        }
        state.has_committer = false;
    }
}

fn commit(group: Vec<Waiter>, store: &Store) {
    for Waiter { write, turn, answer, .. } in group {
        let outcome = store.finish_write(write);
        drop(turn);
        // The client may have left.
        _ = answer.send(outcome.map_err(Refusal::from));
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::model::{Labels, Sample};
    use crate::store::{Options, WriteBatch};
    use crate::system::ManualClock;
    use crate::system::sim_disk::{Fault, SimDisk};

    type Answer = oneshot::Receiver<Result<WriteReport, Refusal>>;

    async fn begun(store: &Store, gate: &Gate, time_ms: i64, decoded_bytes: usize) -> (Waiter, Answer) {
        let (labels, mut batch, (answer, answered)) =
            (Labels::new([("__name__", "m")]), WriteBatch::new(), oneshot::channel());
        batch.add(&labels, [Sample::new(time_ms, 1.0)]);
        let turn = gate.join().unwrap().wait(1).await.unwrap();
        (Waiter { write: store.begin_write(&batch).unwrap(), decoded_bytes, turn, answer }, answered)
    }

    #[tokio::test]
    async fn waiting_writes_give_up_their_turns_up_to_a_limit_and_are_answered_by_their_sync() {
        let disk = SimDisk::new(1);
        let store = Store::open_on(Arc::new(disk.clone()), ManualClock::new(9), "".as_ref(), &Options::default());
        let (store, gate, commits) =
            (store.unwrap(), Gate::new("write", 4, 1 << 20, Duration::ZERO), Commits::default());
        for (round, fails) in [(0, false), (1, true)] {
            // As if another thread were in a slow sync.
            commits.state.lock().has_committer = true;
            let mut answers = Vec::new();
            for (decoded_bytes, turns_kept) in [(MAX_WAITING_BYTES - 1, 0), (1, 0), (1, 1)] {
                let (waiter, mut answer) = begun(&store, &gate, 4 * round + answers.len() as i64, decoded_bytes).await;
                commits.join(waiter, &store, &gate);
                assert!(gate.under_way() == turns_kept && answer.try_recv().is_err());
                answers.push(answer);
            }
            let (waiter, answer) = begun(&store, &gate, 4 * round + 3, 1).await;
            if fails {
                disk.fail_after(0, Fault::Lasting);
            }
            commits.state.lock().has_committer = false;
            commits.join(waiter, &store, &gate);
            for mut answer in answers.into_iter().chain([answer]) {
                let outcome = answer.try_recv().unwrap().map(|report| report.stored_samples);
                assert_eq!(outcome.map_err(|refusal| refusal.status.as_u16()), if fails { Err(503) } else { Ok(1) });
            }
            assert!(gate.under_way() == 0 && !commits.state.lock().has_committer);
        }
    }
}
