//! Runs writes in the order of their arrival, on as few threads as keep the cores busy.
//!
//! Waking a thread costs as much as some dozen samples, and more threads than cores push each other's requests out of the
//! cache. So a thread that finishes a write takes the next itself, and there is one for each core. Further ones, up to
//! the gate's turns, join only when a write has been kept waiting: those at work may be waiting for the disk.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread::{self, Thread};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::gate::{Counted, Gate, Turns};
use super::reply::Refusal;

/// How long a write waits for one of the usual threads: what a dozen usual requests take.
const PATIENCE: Duration = Duration::from_millis(10);

pub type Answer<T> = oneshot::Sender<Result<T, Refusal>>;

pub struct Crew {
    pub gate: Gate,
    /// It lends the further threads.
    runtime: Handle,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// By rising number.
    queue: VecDeque<Job>,
    last_number: u64,
    /// The jobs up to this number have been kept waiting.
    last_overdue: u64,
    /// The usual threads that sleep. The last to fall asleep has the warmest cache.
    idle: Vec<Thread>,
}

struct Job {
    number: u64,
    weight: usize,
    work: Work,
    _waiting: Counted,
}

type Work = Box<dyn FnOnce() + Send>;

/// Takes its job out of the queue when dropped, as when the client leaves.
struct Ticket<'a> {
    crew: &'a Arc<Crew>,
    number: u64,
}

impl Crew {
    /// The usual threads run until the process ends.
    pub fn start(gate: Gate, usual_threads: usize) -> std::io::Result<Arc<Self>> {
        let crew = Arc::new(Self { gate, runtime: Handle::current(), state: Mutex::default() });
        for crew in std::iter::repeat_n(crew.clone(), usual_threads) {
            thread::Builder::new().name("write".into()).spawn(move || crew.serve())?;
        }
        Ok(crew)
    }

    /// Runs `work`, which takes `weight` turns, and waits for the answer that it sends or has sent. Once begun, it goes on
    /// to its end even if the client leaves.
    pub async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        weight: usize,
        work: impl FnOnce(Answer<T>) + Send + 'static,
    ) -> Result<T, Refusal> {
        let (answer, mut answered) = oneshot::channel();
        let ticket = self.submit(weight, Box::new(move || work(answer)));
        let patience = PATIENCE.min(self.gate.timeout());
        let mut waited = timeout(patience, &mut answered).await;
        if waited.is_err() {
            ticket.hurry();
            waited = timeout(self.gate.timeout() - patience, &mut answered).await;
        }
        let answer = match waited {
            Ok(answer) => answer,
            Err(_) if ticket.withdraw() => return Err(self.gate.timed_out()),
            Err(_) => answered.await,
        };
        answer.map_err(|_panic| Refusal::bug())?
    }

    fn submit(self: &Arc<Self>, weight: usize, work: Work) -> Ticket<'_> {
        let (_waiting, mut state) = (self.gate.count_waiting(), self.state.lock());
        state.last_number += 1;
        let number = state.last_number;
        state.queue.push_back(Job { number, weight, work, _waiting });
        self.call_threads(state);
        Ticket { crew: self, number }
    }

    /// The first job, if it has its turns and a number up to `last`.
    fn begin_next(&self, state: &mut State, last: u64) -> Option<(Work, Turns)> {
        let turns = self.gate.try_turns(state.queue.front().filter(|job| job.number <= last)?.weight)?;
        state.queue.pop_front().map(|job| (job.work, turns))
    }

    /// Gives a thread to each overdue job that may begin, and wakes a usual one for the rest.
    fn call_threads(self: &Arc<Self>, mut state: MutexGuard<'_, State>) {
        let last_overdue = state.last_overdue;
        let overdue = Vec::from_iter(std::iter::from_fn(|| self.begin_next(&mut state, last_overdue)));
        let may_begin = state.queue.front().is_some_and(|job| self.gate.has_turns(job.weight));
        let sleeper = state.idle.pop_if(|_| may_begin);
        drop(state);
        sleeper.iter().for_each(Thread::unpark);
        for job in overdue {
            let crew = self.clone();
            self.runtime.spawn_blocking(move || {
                work_on(job);
                crew.call_threads(crew.state.lock());
            });
        }
    }

    fn serve(self: &Arc<Self>) {
        let own = thread::current();
        loop {
            let mut state = self.state.lock();
            // It may have woken without a call.
            state.idle.retain(|other| other.id() != own.id());
            if let Some(job) = self.begin_next(&mut state, u64::MAX) {
                self.call_threads(state);
                work_on(job);
            } else {
                state.idle.push(own.clone());
                drop(state);
                thread::park();
            }
        }
    }
}

fn work_on((work, _turns): (Work, Turns)) {
    // A panic drops the answer, which the request reports.
    _ = catch_unwind(AssertUnwindSafe(work));
}

impl Ticket<'_> {
    fn hurry(&self) {
        let mut state = self.crew.state.lock();
        state.last_overdue = state.last_overdue.max(self.number);
        self.crew.call_threads(state);
    }

    /// Whether the job had not begun, and now never will.
    fn withdraw(&self) -> bool {
        let mut state = self.crew.state.lock();
        let Ok(at) = state.queue.binary_search_by_key(&self.number, |job| job.number) else { return false };
        let job = state.queue.remove(at);
        // Lighter ones may have waited behind it.
        self.crew.call_threads(state);
        job.is_some()
    }
}

impl Drop for Ticket<'_> {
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

    fn crew(turns: u32, queue_timeout: Duration) -> Arc<Crew> {
        Crew::start(Gate::new("write", turns, 1 << 20, queue_timeout), 1).unwrap()
    }

    /// Submits a job that answers once the sender is dropped.
    async fn held(crew: &Arc<Crew>, weight: usize) -> (mpsc::Sender<()>, JoinHandle<Result<(), Refusal>>) {
        let (own, (release, released), number) = (crew.clone(), mpsc::channel(), crew.state.lock().last_number);
        let work = move |answer: Answer<()>| {
            _ = released.recv();
            _ = answer.send(Ok(()));
        };
        let request = tokio::spawn(async move { own.run(weight, work).await });
        while crew.state.lock().last_number == number {
            yield_now().await;
        }
        (release, request)
    }

    #[tokio::test]
    async fn one_thread_takes_the_jobs_in_order_and_outlives_a_panic() {
        let (crew, (done, order)) = (crew(4, LONG), mpsc::channel());
        let _first = crew.submit(1, Box::new(|| panic!("on purpose")));
        let job = |number| {
            let done = done.clone();
            crew.submit(1, Box::new(move || done.send((number, thread::current().id())).unwrap()))
        };
        let _tickets = [1, 2, 3].map(job);
        let done = [(); 3].map(|()| order.recv_timeout(LONG).unwrap());
        assert_eq!(done, [1, 2, 3].map(|number| (number, done[0].1)));
        assert_eq!(crew.run::<()>(1, |_| panic!("on purpose")).await.unwrap_err().status, 500);
    }

    #[tokio::test]
    async fn jobs_that_are_kept_waiting_get_threads_up_to_the_turns_and_then_time_out() {
        let crew = crew(3, 2 * PATIENCE);
        let [first, second] = [held(&crew, 1).await, held(&crew, 2).await];
        let refusal = held(&crew, 1).await.1.await.unwrap().unwrap_err();
        assert!(refusal.status == 503 && refusal.message.contains("--queue-timeout"), "{refusal:?}");
        assert!(crew.state.lock().queue.is_empty() && !crew.gate.has_turns(1));
        for (release, request) in [second, first] {
            drop(release);
            assert!(request.await.unwrap().is_ok(), "work that has begun does not time out");
        }
    }

    #[tokio::test]
    async fn a_job_whose_client_leaves_makes_way() {
        let crew = crew(2, LONG);
        let [_first, heavy, (release, light)] = [held(&crew, 1).await, held(&crew, 2).await, held(&crew, 1).await];
        drop(release);
        while crew.state.lock().last_overdue < 3 {
            tokio::time::sleep(PATIENCE).await;
        }
        assert_eq!(crew.state.lock().queue.len(), 2);
        heavy.1.abort();
        assert!(light.await.unwrap().is_ok());
    }
}
