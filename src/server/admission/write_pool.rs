//! Runs writes in the order of their arrival, on as few threads as keep the cores busy.
//!
//! Waking a thread costs as much as some dozen samples, and more threads than cores push each other's requests out of
//! the CPU cache. So the pool has one dedicated thread for each core, and a thread that finishes a write takes the next
//! itself. Extra threads, up to the limiter's permits, join only when a write is overdue, since the dedicated threads
//! may be waiting for the disk.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread::{self, Thread};
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::limiter::{ConcurrencyLimiter, Permits};
use crate::server::http::error::HttpError;
use crate::server::telemetry::gauge_guard::GaugeGuard;
use crate::sync::{Mutex, MutexGuard};

/// How long a write waits for a dedicated thread before it is overdue: the time of a dozen usual requests.
const OVERDUE_AFTER: Duration = Duration::from_millis(10);

/// The channel on which a write's outcome returns to its request.
pub type ResultSender<T> = oneshot::Sender<Result<T, HttpError>>;

/// The thread pool that decodes and applies writes, with a FIFO queue and the limiter whose permits the writes take.
pub struct WritePool {
    pub limiter: ConcurrencyLimiter,
    /// The runtime whose blocking threads serve as the extra threads.
    runtime: Handle,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// Sorted by `number`.
    queue: VecDeque<QueuedWrite>,
    last_number: u64,
    /// The writes up to this number are overdue.
    last_overdue: u64,
    /// The parked dedicated threads, as a stack, since the last to park has the warmest cache.
    idle: Vec<Thread>,
}

struct QueuedWrite {
    number: u64,
    weight: usize,
    work: Work,
    _waiting: GaugeGuard,
}

type Work = Box<dyn FnOnce() + Send>;

/// A write that has left the queue and holds its permits.
struct AdmittedWrite {
    work: Work,
    _permits: Permits,
}

/// A request's handle on its queued write. Dropping the handle, as when the client leaves, withdraws the write.
struct Submission<'a> {
    pool: &'a Arc<WritePool>,
    number: u64,
}

impl WritePool {
    /// Starts the dedicated threads, which run until the process ends.
    pub fn start(limiter: ConcurrencyLimiter, dedicated_threads: usize) -> std::io::Result<Arc<Self>> {
        let pool = Arc::new(Self { limiter, runtime: Handle::current(), state: Mutex::default() });
        for pool in std::iter::repeat_n(pool.clone(), dedicated_threads) {
            thread::Builder::new().name("write".into()).spawn(move || pool.worker_loop())?;
        }
        Ok(pool)
    }

    /// Runs `work` with `weight` permits, and waits for the result, which `work` may leave to another thread to send.
    /// Work that has begun runs to its end even if the client leaves.
    pub async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        weight: usize,
        work: impl FnOnce(ResultSender<T>) + Send + 'static,
    ) -> Result<T, HttpError> {
        let (sender, mut receiver) = oneshot::channel();
        let submission = self.submit(weight, Box::new(move || work(sender)));
        let overdue_after = OVERDUE_AFTER.min(self.limiter.timeout());
        let mut waited = timeout(overdue_after, &mut receiver).await;
        if waited.is_err() {
            submission.mark_overdue();
            waited = timeout(self.limiter.timeout() - overdue_after, &mut receiver).await;
        }
        let received = match waited {
            Ok(received) => received,
            Err(_) if submission.withdraw() => return Err(self.limiter.timed_out()),
            Err(_) => receiver.await,
        };
        received.map_err(|_panic| HttpError::bug())?
    }

    fn submit(self: &Arc<Self>, weight: usize, work: Work) -> Submission<'_> {
        let _waiting = self.limiter.count_waiting();
        let mut state = self.state.lock();
        state.last_number += 1;
        let number = state.last_number;
        state.queue.push_back(QueuedWrite { number, weight, work, _waiting });
        self.dispatch(state);
        Submission { pool: self, number }
    }

    /// Dequeues the first write, if its number is at most `max_number` and its permits are free.
    fn begin_next(&self, state: &mut State, max_number: u64) -> Option<AdmittedWrite> {
        let first = state.queue.front().filter(|write| write.number <= max_number)?;
        let permits = self.limiter.try_acquire(first.weight)?;
        state.queue.pop_front().map(|write| AdmittedWrite { work: write.work, _permits: permits })
    }

    /// Gives an extra thread to each overdue write that can get its permits, and wakes a dedicated thread for the rest.
    fn dispatch(self: &Arc<Self>, mut state: MutexGuard<'_, State>) {
        let last_overdue = state.last_overdue;
        let overdue = Vec::from_iter(std::iter::from_fn(|| self.begin_next(&mut state, last_overdue)));
        let may_begin = state.queue.front().is_some_and(|write| self.limiter.has_permits(write.weight));
        let sleeper = if may_begin { state.idle.pop() } else { None };
        drop(state);
        if let Some(sleeper) = sleeper {
            sleeper.unpark();
        }
        for write in overdue {
            let pool = self.clone();
            self.runtime.spawn_blocking(move || {
                execute(write);
                pool.dispatch(pool.state.lock());
            });
        }
    }

    fn worker_loop(self: &Arc<Self>) {
        let this_thread = thread::current();
        loop {
            let mut state = self.state.lock();
            // After a spurious wake-up this thread is still listed as idle.
            state.idle.retain(|other| other.id() != this_thread.id());
            if let Some(write) = self.begin_next(&mut state, u64::MAX) {
                self.dispatch(state);
                execute(write);
            } else {
                state.idle.push(this_thread.clone());
                drop(state);
                thread::park();
            }
        }
    }
}

fn execute(AdmittedWrite { work, _permits }: AdmittedWrite) {
    // A panic drops the result's sender, which the request reports as a 500.
    _ = catch_unwind(AssertUnwindSafe(work));
}

impl Submission<'_> {
    fn mark_overdue(&self) {
        let mut state = self.pool.state.lock();
        state.last_overdue = state.last_overdue.max(self.number);
        self.pool.dispatch(state);
    }

    /// Removes the write from the queue. Returns false if the write is not queued, as when it has begun.
    fn withdraw(&self) -> bool {
        let mut state = self.pool.state.lock();
        let Ok(index) = state.queue.binary_search_by_key(&self.number, |write| write.number) else { return false };
        let write = state.queue.remove(index);
        // Writes that need fewer permits may have waited behind this one.
        self.pool.dispatch(state);
        write.is_some()
    }
}

impl Drop for Submission<'_> {
    fn drop(&mut self) {
        self.withdraw();
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use tokio::task::{JoinHandle, yield_now};

    use super::*;

    const LONG: Duration = Duration::from_mins(1);

    fn pool(permits: u32, queue_timeout: Duration) -> Arc<WritePool> {
        WritePool::start(ConcurrencyLimiter::new("write", permits, 1 << 20, queue_timeout), 1).unwrap()
    }

    /// Submits a write that finishes once the returned sender is dropped.
    async fn submit_blocked(
        pool: &Arc<WritePool>,
        weight: usize,
    ) -> (mpsc::Sender<()>, JoinHandle<Result<(), HttpError>>) {
        let task_pool = pool.clone();
        let (release, released) = mpsc::channel();
        let number = pool.state.lock().last_number;
        let work = move |sender: ResultSender<()>| {
            _ = released.recv();
            _ = sender.send(Ok(()));
        };
        let request = tokio::spawn(async move { task_pool.run(weight, work).await });
        while pool.state.lock().last_number == number {
            yield_now().await;
        }
        (release, request)
    }

    #[tokio::test]
    async fn one_thread_runs_writes_in_order_and_survives_a_panic() {
        let pool = pool(4, LONG);
        let (done, order) = mpsc::channel();
        let _first = pool.submit(1, Box::new(|| panic!("on purpose")));
        let write = |number| {
            let done = done.clone();
            pool.submit(1, Box::new(move || done.send((number, thread::current().id())).unwrap()))
        };
        let _submissions = [1, 2, 3].map(write);
        let done = [(); 3].map(|()| order.recv_timeout(LONG).unwrap());
        assert_eq!(done, [1, 2, 3].map(|number| (number, done[0].1)));
        assert_eq!(pool.run::<()>(1, |_| panic!("on purpose")).await.unwrap_err().status, 500);
    }

    #[tokio::test]
    async fn overdue_writes_get_extra_threads_while_permits_last_and_then_time_out() {
        let pool = pool(3, 2 * OVERDUE_AFTER);
        let [first, second] = [submit_blocked(&pool, 1).await, submit_blocked(&pool, 2).await];
        let error = submit_blocked(&pool, 1).await.1.await.unwrap().unwrap_err();
        assert!(error.status == 503 && error.message.contains("--queue-timeout"), "{error:?}");
        assert!(pool.state.lock().queue.is_empty() && !pool.limiter.has_permits(1));
        for (release, request) in [second, first] {
            drop(release);
            assert!(request.await.unwrap().is_ok(), "work that has begun does not time out");
        }
    }

    #[tokio::test]
    async fn a_cancelled_write_unblocks_the_writes_queued_behind_it() {
        let pool = pool(2, LONG);
        let [_first, heavy, (release, light)] =
            [submit_blocked(&pool, 1).await, submit_blocked(&pool, 2).await, submit_blocked(&pool, 1).await];
        drop(release);
        while pool.state.lock().last_overdue < 3 {
            tokio::time::sleep(OVERDUE_AFTER).await;
        }
        assert_eq!(pool.state.lock().queue.len(), 2);
        heavy.1.abort();
        assert!(light.await.unwrap().is_ok());
    }
}
