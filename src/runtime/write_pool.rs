//! Runs writes in the order of their arrival, on as few threads as keep the cores busy.
//!
//! Waking a thread costs as much as some dozen samples, and more threads than cores push each other's requests out of
//! the CPU cache. So the pool has one dedicated thread for each core, and a thread that finishes a write takes the next
//! itself. Extra threads, as far as the permits go, join only when a write is overdue, since the dedicated threads
//! may be waiting for the disk.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Once};
use std::thread::{self, Thread};

use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::memory::{COLLECT_INTERVAL, collect_if_due};
use crate::sync::{Mutex, MutexGuard};

/// The threads that decode and apply the writes to all stores, with their FIFO queue.
///
/// The dedicated threads start with the first write, and end when the pool is dropped.
pub struct WritePool {
    size: usize,
    started: Once,
    queue: Arc<WriteQueue>,
}

/// A write, and the permits that it needs to begin.
pub struct WriteJob {
    pub semaphore: Arc<Semaphore>,
    pub permits: u32,
    pub work: Work,
}

type Work = Box<dyn FnOnce() + Send>;

#[derive(Default)]
struct WriteQueue(Mutex<State>);

#[derive(Default)]
struct State {
    /// Sorted by number.
    waiting: VecDeque<(u64, WriteJob)>,
    last_number: u64,
    /// The writes up to this number are overdue.
    last_overdue: u64,
    /// The runtime whose blocking threads serve as the extra threads. `None` until a write is overdue.
    runtime: Option<Handle>,
    /// The parked dedicated threads, as a stack, since the last to park has the warmest cache.
    idle: Vec<Thread>,
    is_closed: bool,
}

/// A write that has left the queue and holds its permits.
struct AdmittedWrite {
    work: Work,
    _permits: OwnedSemaphorePermit,
}

/// A request's handle on its queued write. Dropping the handle, as when the client leaves, withdraws the write.
pub struct Submission<'a> {
    queue: &'a Arc<WriteQueue>,
    number: u64,
}

impl WritePool {
    pub fn new(dedicated_threads: usize) -> Self {
        Self { size: dedicated_threads, started: Once::new(), queue: Arc::default() }
    }

    /// Queues a write. Work that has begun runs to its end, and a panic in it ends only that work.
    pub fn submit(&self, job: WriteJob) -> Submission<'_> {
        self.started.call_once(|| {
            for queue in std::iter::repeat_n(self.queue.clone(), self.size) {
                if let Err(error) = thread::Builder::new().name("write".into()).spawn(move || queue.serve()) {
                    tracing::warn!("cannot start a thread for writes, which may now wait longer: {error}");
                }
            }
        });
        let mut state = self.queue.0.lock();
        state.last_number += 1;
        let number = state.last_number;
        state.waiting.push_back((number, job));
        self.queue.dispatch(state);
        Submission { queue: &self.queue, number }
    }

    /// How many writes have been submitted, how many of those are overdue or were, and how many wait.
    #[cfg(test)]
    pub fn counts(&self) -> [u64; 3] {
        let state = self.queue.0.lock();
        [state.last_number, state.last_overdue, state.waiting.len() as u64]
    }
}

impl Drop for WritePool {
    fn drop(&mut self) {
        // Joining the threads could deadlock, since a write may drop the pool's last owner.
        let mut state = self.queue.0.lock();
        state.is_closed = true;
        state.idle.iter().for_each(Thread::unpark);
    }
}

impl State {
    /// Dequeues the first write, if its number is at most `max_number` and its permits are free.
    fn begin_next(&mut self, max_number: u64) -> Option<AdmittedWrite> {
        let (_, first) = self.waiting.front().filter(|(number, _)| *number <= max_number)?;
        let permits = first.semaphore.clone().try_acquire_many_owned(first.permits).ok()?;
        self.waiting.pop_front().map(|(_, job)| AdmittedWrite { work: job.work, _permits: permits })
    }
}

impl WriteQueue {
    /// Gives an extra thread to each overdue write that can get its permits, and wakes a dedicated thread for the rest.
    fn dispatch(self: &Arc<Self>, mut state: MutexGuard<'_, State>) {
        let last_overdue = state.last_overdue;
        let overdue = Vec::from_iter(std::iter::from_fn(|| state.begin_next(last_overdue)));
        let runtime = if overdue.is_empty() { None } else { state.runtime.clone() };
        let has_permits = |(_, job): &(u64, WriteJob)| job.semaphore.available_permits() >= job.permits as usize;
        let sleeper = if state.waiting.front().is_some_and(has_permits) { state.idle.pop() } else { None };
        drop(state);
        if let Some(sleeper) = sleeper {
            sleeper.unpark();
        }
        let Some(runtime) = runtime else { return };
        for write in overdue {
            let queue = self.clone();
            runtime.spawn_blocking(move || {
                write.execute();
                queue.dispatch(queue.0.lock());
            });
        }
    }

    fn serve(self: &Arc<Self>) {
        let this_thread = thread::current();
        loop {
            let mut state = self.0.lock();
            // After a timeout or a spurious wake-up this thread is still listed as idle.
            state.idle.retain(|other| other.id() != this_thread.id());
            if let Some(write) = state.begin_next(u64::MAX) {
                self.dispatch(state);
                write.execute();
            } else if state.is_closed {
                return;
            } else {
                state.idle.push(this_thread.clone());
                drop(state);
                collect_if_due();
                thread::park_timeout(COLLECT_INTERVAL);
            }
        }
    }
}

impl AdmittedWrite {
    fn execute(self) {
        _ = catch_unwind(AssertUnwindSafe(self.work));
    }
}

impl Submission<'_> {
    /// Lets this write, and those before it, begin on the blocking threads of `runtime`.
    pub fn mark_overdue(&self, runtime: Handle) {
        let mut state = self.queue.0.lock();
        state.last_overdue = state.last_overdue.max(self.number);
        state.runtime = Some(runtime);
        self.queue.dispatch(state);
    }

    /// Removes the write from the queue. Returns false if the write is not queued, as when it has begun.
    pub fn withdraw(&self) -> bool {
        let mut state = self.queue.0.lock();
        let Ok(index) = state.waiting.binary_search_by_key(&self.number, |(number, _)| *number) else { return false };
        let write = state.waiting.remove(index);
        // Writes that need fewer permits may have waited behind this one.
        self.queue.dispatch(state);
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
    use std::time::{Duration, Instant};

    use super::*;

    /// Only ends a test that hangs.
    const TIMEOUT: Duration = Duration::from_mins(1);

    #[test]
    fn one_thread_runs_writes_in_order_survives_a_panic_and_ends_with_its_pool() {
        let pool = WritePool::new(1);
        let semaphore = Arc::new(Semaphore::new(4));
        let submit = |work: Work| pool.submit(WriteJob { semaphore: semaphore.clone(), permits: 1, work });
        let (done, order) = mpsc::channel();
        let first = submit(Box::new(|| panic!("on purpose")));
        let submissions = [1, 2, 3].map(|number| {
            let done = done.clone();
            submit(Box::new(move || done.send((number, thread::current().id())).unwrap()))
        });
        let done = [(); 3].map(|()| order.recv_timeout(TIMEOUT).unwrap());
        assert_eq!(done, [1, 2, 3].map(|number| (number, done[0].1)));

        drop((first, submissions));
        let queue = Arc::downgrade(&pool.queue);
        drop(pool);
        let deadline = Instant::now() + TIMEOUT;
        while queue.strong_count() > 0 {
            assert!(Instant::now() < deadline, "the write thread still runs");
            thread::yield_now();
        }
    }
}
