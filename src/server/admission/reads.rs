//! Admission of reads: heavy ones take turns, and a light one gets through beside them.
//!
//! A read that finds a free permit just runs. Any other read queues for a permit, and meanwhile gets up to three
//! [`Trial`]s of growing length, each kind with places of its own. A light read ends within a trial. A read that fails a trial gives
//! up its thread and its memory, keeps its place in the queue, and starts over. If its permit comes during a trial, the
//! read goes on with that permit.
//!
//! New reads queue at a *turnstile*, which lets one at a time ask for a permit. A streamed read that has paused for its
//! client asks directly, and so gets its next permit before the reads that came after it.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use metrics::counter;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::{JoinHandle, spawn_blocking};
use tokio::time::{Instant, sleep, sleep_until};

use super::limiter::{ConcurrencyLimiter, QueueSlot};
use super::places::{Place, Places};
use super::tenant_share::{SharePermits, TenantShare};
use crate::error::Error;
use crate::runtime::memory::MemoryPool;
use crate::runtime::{Trial, TrialLimits};
use crate::server::Limits;
use crate::server::http::error::HttpError;
use crate::sync::Mutex;

/// The first trial is so short that a burst of heavy reads soon frees its places. The last is for a usual panel, and a few
/// heavy reads a second keep its places full. So a small panel has the second, whose places take over ten times as many.
const TRIALS: [TrialLimits; 3] = [
    TrialLimits { cpu_time: Duration::from_millis(4), time: Duration::from_millis(250), memory_bytes: 8 << 20 },
    TrialLimits { cpu_time: Duration::from_millis(20), time: Duration::from_secs(1), memory_bytes: 16 << 20 },
    TrialLimits { cpu_time: Duration::from_millis(100), time: Duration::from_secs(3), memory_bytes: 64 << 20 },
];
/// How long a read waits for a permit before its first trial, so that a short queue wastes no work.
const PATIENCE: Duration = Duration::from_millis(20);
/// Each kind of trial has a place for each this many permits, within these bounds.
const PERMITS_PER_PLACE: u32 = 4;
const MAX_PLACES: u32 = 8;
/// The first two kinds also get the spare threads divided by these numbers. Threads share the cores equally, so first trials
/// must outnumber the heavy reads to clear a burst within a second.
const SPARE_THREAD_SHARES: [u32; 2] = [3, 12];
/// The longest that a trial keeps its place while a spare thread is free.
const MAX_PLACE_TIME: Duration = Duration::from_millis(500);

/// The read queue's size. Read requests are a few hundred bytes, and 4 MiB at most.
const QUEUE_BYTES: usize = 32 << 20;
/// The queue may take the memory limit divided by this number, which has room for the largest request under the least
/// limit.
const QUEUE_SHARE: u64 = 12;
/// While the queue is full, reads with a small body may use an overflow queue, and wait there for a moment.
const OVERFLOW_BYTES: usize = 1 << 20;
const MAX_OVERFLOW_BODY_BYTES: usize = 16 << 10;
const MAX_OVERFLOW_WAIT: Duration = Duration::from_secs(1);

/// The answers that wait for their clients without a permit may take the memory limit divided by this number.
const WAITING_ANSWER_SHARE: u64 = 4;
/// An answer up to this size needs no room among those, since a socket takes it at once.
const SMALL_ANSWER_BYTES: usize = 64 << 10;

/// The right to run a heavy read, until it is dropped.
pub struct ReadPermit {
    _common: OwnedSemaphorePermit,
    _of_tenant: Option<SharePermits>,
}

/// Room for an answer that waits for its client, until it is dropped.
pub struct AnswerRoom {
    _kib: Option<OwnedSemaphorePermit>,
}

/// Decides when each read gets a thread.
pub struct ReadAdmission {
    pub limiter: ConcurrencyLimiter,
    overflow: ConcurrencyLimiter,
    /// One for each of [`TRIALS`].
    places: [Places; 3],
    turnstile: tokio::sync::Mutex<()>,
    /// Threads for trials that take long, as during a fetch from the cold store.
    spare_threads: Arc<Semaphore>,
    waiting_answer_kib: Arc<Semaphore>,
}

/// How a read waits for a permit.
#[derive(Clone, Default)]
pub struct Wait {
    /// Such a read may wait only for a moment.
    is_in_overflow: bool,
    share: Option<Arc<TenantShare>>,
}

/// What accounts for a read's thread. The thread shares this, since the thread may outlast the request.
enum Seat {
    Trial { _place: Place },
    Overdue { _spare_thread: OwnedSemaphorePermit },
    Permitted(ReadPermit),
    Vacated,
}

/// A run of a read's work on a blocking thread, which hands the work back with its outcome.
struct Run<W, T> {
    task: JoinHandle<(W, Option<T>)>,
    seat: Arc<Mutex<Seat>>,
}

impl<W: FnMut(Option<Arc<Trial>>) -> Option<T> + Send + 'static, T: Send + 'static> Run<W, T> {
    fn start(seat: Seat, trial: Option<Arc<Trial>>, mut work: W) -> Self {
        let seat = Arc::new(Mutex::new(seat));
        let shared_seat = seat.clone();
        let task = spawn_blocking(move || {
            let _seat = shared_seat;
            let outcome = work(trial);
            (work, outcome)
        });
        Self { task, seat }
    }

    /// Swaps the seat. The old one is dropped by the caller, outside the lock.
    fn reseat(&self, seat: Seat) -> Seat {
        std::mem::replace(&mut *self.seat.lock(), seat)
    }
}

impl ReadAdmission {
    pub fn new(limits: &Limits, memory: &Arc<MemoryPool>) -> Self {
        let limiter =
            |permits, bytes| ConcurrencyLimiter::new("read", permits, bytes, limits.queue_timeout).within(memory);
        let places = (limits.concurrent_reads / PERMITS_PER_PLACE).clamp(1, MAX_PLACES);
        let [first, second] = SPARE_THREAD_SHARES.map(|share| limits.spare_read_threads / share);
        Self {
            limiter: limiter(limits.concurrent_reads, QUEUE_BYTES.min(memory.share(QUEUE_SHARE))),
            overflow: limiter(0, OVERFLOW_BYTES),
            places: [first, second, 0].map(|further| Places::new((places + further) as usize)),
            turnstile: tokio::sync::Mutex::default(),
            spare_threads: Arc::new(Semaphore::new((limits.spare_read_threads - first - second) as usize)),
            waiting_answer_kib: Arc::new(Semaphore::new(memory.share(WAITING_ANSWER_SHARE) >> 10)),
        }
    }

    /// Admits a read to a queue, or fails at once if there is no room. `body_bytes` is the declared size, if any.
    pub fn enqueue(
        &self,
        tenant: Option<&Arc<str>>,
        body_bytes: Option<usize>,
    ) -> Result<(QueueSlot<'_>, Wait), HttpError> {
        let small_bytes = body_bytes.filter(|&bytes| bytes <= MAX_OVERFLOW_BODY_BYTES);
        let share = self.limiter.share_of(tenant);
        let is_in_overflow = small_bytes.is_some_and(|bytes| !self.limiter.has_room_for(tenant, bytes));
        let queue = if is_in_overflow { &self.overflow } else { &self.limiter };
        Ok((queue.enqueue_for(tenant)?, Wait { is_in_overflow, share }))
    }

    /// Runs `work` on a blocking thread, with a permit or on trial, until it gives an outcome. `work` gives `None` only
    /// after its trial has failed. A wait ends early with the error that `cancelled` gives.
    ///
    /// Returns the permit too, if the read has got one. If the caller leaves, a run that has begun goes on to its end.
    pub async fn run<T: Send + 'static>(
        &self,
        wait: &Wait,
        cancelled: impl Future<Output = Error>,
        mut work: impl FnMut(Option<Arc<Trial>>) -> Option<T> + Send + 'static,
    ) -> Result<(T, Option<ReadPermit>), HttpError> {
        let permit = 'waiting: {
            if let Some(permit) = self.try_permit(wait) {
                break 'waiting permit;
            }
            let _waiting = self.limiter.count_waiting();
            let mut queued = pin!(self.permit(wait));
            let mut ended = pin!(self.end_of_wait(wait, Instant::now(), cancelled));
            tokio::select! {
                permit = &mut queued => break 'waiting permit,
                () = sleep(PATIENCE) => {}
            }
            for (places, limits) in self.places.iter().zip(TRIALS) {
                let place = tokio::select! {
                    biased;
                    permit = &mut queued => break 'waiting permit,
                    place = places.enter() => place,
                    error = &mut ended => return Err(error),
                };
                let trial = Arc::new(Trial::new(limits));
                let run = Run::start(Seat::Trial { _place: place }, Some(trial.clone()), work);
                let (outcome, permit);
                (work, outcome, permit) = self.watch(run, &trial, limits.time.min(MAX_PLACE_TIME), &mut queued).await?;
                let name = if outcome.is_some() { "answered" } else { "outgrown" };
                counter!("promtier_query_trials_total", "outcome" => name).increment(1);
                match (outcome, permit) {
                    (Some(outcome), permit) => return Ok((outcome, permit)),
                    (None, Some(permit)) => break 'waiting permit,
                    (None, None) => {}
                }
            }
            tokio::select! {
                biased;
                permit = queued => permit,
                error = ended => return Err(error),
            }
        };
        let (outcome, permit) = Self::run_with(permit, move || work(None)).await?;
        Ok((outcome.ok_or_else(HttpError::bug)?, Some(permit)))
    }

    /// Runs `work` on a blocking thread that holds the permit, and returns both.
    pub async fn run_with<T: Send + 'static>(
        permit: ReadPermit,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<(T, ReadPermit), HttpError> {
        spawn_blocking(move || (work(), permit)).await.map_err(|_| HttpError::bug())
    }

    /// Waits for a read's first permit, in order of arrival and without a limit.
    async fn permit(&self, wait: &Wait) -> ReadPermit {
        let of_tenant = match &wait.share {
            Some(share) => Some(through(&share.turnstile, share.acquire(1)).await),
            None => None,
        };
        ReadPermit { _common: through(&self.turnstile, self.common_permit()).await, _of_tenant: of_tenant }
    }

    /// Waits, without a limit, for the permit with which a read goes on after a pause.
    pub async fn permit_again(&self, wait: &Wait) -> ReadPermit {
        let of_tenant = match &wait.share {
            Some(share) => Some(share.acquire(1).await),
            None => None,
        };
        ReadPermit { _common: self.common_permit().await, _of_tenant: of_tenant }
    }

    async fn common_permit(&self) -> OwnedSemaphorePermit {
        self.limiter.semaphore().acquire_owned().await.expect("the semaphore is never closed")
    }

    /// A permit that is free, and for which no read waits.
    fn try_permit(&self, wait: &Wait) -> Option<ReadPermit> {
        let of_tenant = match &wait.share {
            Some(share) => Some(share.turnstile.try_lock().ok().and_then(|_passing| share.try_acquire())?),
            None => None,
        };
        let _passing = self.turnstile.try_lock().ok()?;
        Some(ReadPermit { _common: self.limiter.try_acquire(1)?, _of_tenant: of_tenant })
    }

    async fn end_of_wait(&self, wait: &Wait, since: Instant, cancelled: impl Future<Output = Error>) -> HttpError {
        let timeout = self.limiter.timeout();
        let timeout = if wait.is_in_overflow { timeout.min(MAX_OVERFLOW_WAIT) } else { timeout };
        tokio::select! {
            error = cancelled => error.into(),
            () = sleep_until(since + timeout) => {
                if wait.is_in_overflow { self.limiter.queue_is_full() } else { self.limiter.timed_out() }
            }
        }
    }

    /// Waits for the end of a trial. The trial's place is freed early if the read's permit comes, or its time is up.
    async fn watch<W: FnMut(Option<Arc<Trial>>) -> Option<T> + Send + 'static, T: Send + 'static>(
        &self,
        mut run: Run<W, T>,
        trial: &Trial,
        time: Duration,
        mut queued: impl Future<Output = ReadPermit> + Unpin,
    ) -> Result<(W, Option<T>, Option<ReadPermit>), HttpError> {
        let mut overdue = pin!(async {
            sleep(time).await;
            self.spare_threads.clone().acquire_owned().await
        });
        let mut has_place = true;
        let mut has_permit = false;
        let ended = loop {
            tokio::select! {
                biased;
                ended = &mut run.task => break ended,
                permit = &mut queued, if !has_permit => {
                    drop(run.reseat(Seat::Permitted(permit)));
                    trial.lift();
                    has_permit = true;
                }
                Ok(spare_thread) = &mut overdue, if has_place => {
                    if !has_permit {
                        drop(run.reseat(Seat::Overdue { _spare_thread: spare_thread }));
                    }
                    has_place = false;
                }
            }
        };
        let (work, outcome) = ended.map_err(|_| HttpError::bug())?;
        let permit = if let Seat::Permitted(permit) = run.reseat(Seat::Vacated) { Some(permit) } else { None };
        Ok((work, outcome, permit))
    }

    /// Room in which an answer of this much memory can wait for its client. Without room, the read must keep a permit
    /// meanwhile, so that slow clients cannot pile up memory.
    pub fn room_for_answer(&self, bytes: usize) -> Option<AnswerRoom> {
        if bytes <= SMALL_ANSWER_BYTES {
            return Some(AnswerRoom { _kib: None });
        }
        let kib = self.waiting_answer_kib.clone().try_acquire_many_owned((bytes >> 10).try_into().ok()?).ok()?;
        Some(AnswerRoom { _kib: Some(kib) })
    }
}

/// Waits at a turnstile, in order of arrival, and then for `permit`.
async fn through<T>(turnstile: &tokio::sync::Mutex<()>, permit: impl Future<Output = T>) -> T {
    let _passing = turnstile.lock().await;
    permit.await
}

#[cfg(test)]
mod tests {
    use std::future::pending;
    use std::sync::mpsc;

    use futures_util::FutureExt;
    use tokio::sync::mpsc::unbounded_channel;

    use super::*;

    fn admission(queue_timeout: Duration) -> Arc<ReadAdmission> {
        let limits = Limits { concurrent_reads: 1, spare_read_threads: 1, queue_timeout, ..Limits::default() };
        Arc::new(ReadAdmission::new(&limits, &MemoryPool::unmetered(64 << 20)))
    }

    async fn light(reads: &ReadAdmission) -> Option<ReadPermit> {
        reads.run(&Wait::default(), pending(), |_| Some(())).await.unwrap().1
    }

    #[tokio::test]
    async fn a_light_read_passes_heavy_ones_which_have_three_trials_and_then_wait_in_order() {
        let reads = admission(Duration::from_hours(1));
        let permit = light(&reads).await.unwrap();
        let (sender, mut runs) = unbounded_channel();
        let heavy = [0, 1, 2].map(|number| {
            let (reads, sender) = (reads.clone(), sender.clone());
            let work = move |trial: Option<Arc<Trial>>| {
                sender.send((number, trial.is_some())).unwrap();
                trial.is_none().then_some(())
            };
            tokio::spawn(async move { reads.run(&Wait::default(), pending(), work).await.unwrap().1.is_some() })
        });
        for _ in 0..9 {
            assert!(runs.recv().await.unwrap().1);
        }
        assert!(light(&reads).await.is_none());
        drop(permit);
        for (number, read) in heavy.into_iter().enumerate() {
            assert!(read.await.unwrap());
            assert_eq!(runs.recv().await, Some((number, false)));
        }
    }

    #[tokio::test]
    async fn a_stuck_trial_frees_its_place_and_goes_on_with_the_permit_that_comes() {
        let reads = admission(Duration::from_hours(1));
        let permit = reads.permit(&Wait::default()).await;
        let (sender, mut trials) = unbounded_channel();
        let (release, released) = mpsc::channel::<()>();
        let work = move |trial: Option<Arc<Trial>>| sender.send(trial.unwrap()).ok().and(released.recv().ok());
        let shared = reads.clone();
        let stuck = tokio::spawn(async move { shared.run(&Wait::default(), pending(), work).await.unwrap().1 });
        let trial = trials.recv().await.unwrap();
        assert!(light(&reads).await.is_none() && reads.spare_threads.available_permits() == 0);
        drop(permit);
        while trial.is_on() {
            tokio::task::yield_now().await;
        }
        release.send(()).unwrap();
        assert!(!trial.fail() && stuck.await.unwrap().is_some() && reads.spare_threads.available_permits() == 1);
    }

    #[tokio::test]
    async fn a_read_of_ten_milliseconds_passes_while_heavy_ones_fill_the_places_of_the_longest_trial() {
        let reads = admission(Duration::from_hours(1));
        let _permit = reads.permit(&Wait::default()).await;
        let _place = reads.places[TRIALS.len() - 1].enter().await;
        let mut limits = TRIALS.into_iter();
        let work = move |_| (limits.next().unwrap().cpu_time > Duration::from_millis(10)).then_some(());
        assert!(reads.run(&Wait::default(), pending(), work).await.unwrap().1.is_none());
    }

    #[tokio::test]
    async fn a_paused_read_waits_for_at_most_one_of_those_that_came_later() {
        for tenant in [None, Some(Arc::from("a"))] {
            let reads = admission(Duration::from_hours(1));
            let wait = reads.enqueue(tenant.as_ref(), None).unwrap().1;
            let permit = reads.permit(&wait).await;
            let mut later = [(); 3].map(|()| Box::pin(reads.permit(&wait)));
            let mut paused = Box::pin(reads.permit_again(&wait));
            assert!(later.iter_mut().all(|read| read.now_or_never().is_none()));
            assert!((&mut paused).now_or_never().is_none());
            drop(permit);
            drop((&mut later[0]).now_or_never().unwrap());
            assert!(later[1..].iter_mut().all(|read| read.now_or_never().is_none()));
            drop(paused.now_or_never().unwrap());
            assert!((&mut later[1]).now_or_never().is_some() && reads.try_permit(&wait).is_none());
        }
    }

    #[tokio::test]
    async fn a_wait_ends_with_the_cause_and_only_small_reads_pass_a_full_queue() {
        let reads = admission(Duration::from_millis(1));
        let _permit = reads.permit(&Wait::default()).await;
        let (mut slot, wait) = reads.enqueue(None, None).unwrap();
        while slot.grow(1024).is_ok() {}
        assert!(reads.enqueue(None, None).is_err() && reads.enqueue(None, Some(MAX_OVERFLOW_BODY_BYTES + 1)).is_err());
        let overflow_wait = reads.enqueue(None, Some(0)).unwrap().1;
        assert!(reads.run(&overflow_wait, pending(), |_| Some(())).await.is_ok());
        for (wait, words) in [(wait, "--queue-timeout"), (overflow_wait, "queue is full")] {
            let error = reads.run(&wait, pending(), |_| None::<()>).await.err().unwrap();
            assert!(error.status == 503 && error.message.contains(words), "{error:?}");
        }
    }

    #[tokio::test]
    async fn a_tenant_leaves_a_quarter_of_the_permits_to_others() {
        let limits = Limits { concurrent_reads: 4, ..Limits::default() };
        let reads = ReadAdmission::new(&limits, &MemoryPool::unlimited());
        let [noisy, quiet] = ["noisy", "quiet"].map(|tenant| reads.enqueue(Some(&tenant.into()), None).unwrap().1);
        let held = Vec::from_iter(std::iter::from_fn(|| reads.try_permit(&noisy)));
        assert!(held.len() == 3 && reads.try_permit(&quiet).is_some());
    }

    #[test]
    fn waiting_answers_share_a_quarter_of_the_memory_limit() {
        let reads = admission(Duration::ZERO);
        let room = reads.room_for_answer(16 << 20).unwrap();
        assert!(reads.room_for_answer(SMALL_ANSWER_BYTES).is_some() && reads.room_for_answer(1 << 20).is_none());
        drop(room);
        assert!(reads.room_for_answer(1 << 20).is_some());
    }
}
