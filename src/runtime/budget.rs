//! What one query may spend: time, series, samples and memory.
//!
//! Cancellation is cooperative. A query's threads share one [`Budget`], charge their reads to it, and stop at its first
//! error.

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use super::memory::{MEASURE_INTERVAL, MemoryLease, MemoryPool, Part, Shortage};
use super::{Limit, Trial};
use crate::error::{Error, ErrorKind};
use crate::model::{Meter, duration};
use crate::sync::{Mutex, rank};

/// A query's lease grows by at least this much at a time, so that most charges need not go to the pool. The first step
/// also covers the small allocations that no query charges.
const LEASE_STEP_BYTES: usize = 256 << 10;

/// Samples and buckets that were read from the raw tier and from each of up to four rollup tiers.
pub type TierPoints = [u64; MAX_TIERS];
const MAX_TIERS: usize = 5;

/// The limits on one query.
#[derive(Clone, Copy, Debug)]
pub struct QueryLimits {
    pub timeout: Duration,
    /// The series in all of the query's selections together.
    pub series: u64,
    /// Raw samples and rollup buckets read.
    pub samples: u64,
}

impl Default for QueryLimits {
    /// No limits.
    fn default() -> Self {
        Self { timeout: Duration::MAX, series: u64::MAX, samples: u64::MAX }
    }
}

/// The series, samples and memory that a query had spent at some moment.
#[derive(Clone, Copy, Debug)]
pub struct Spent {
    series: u64,
    samples: u64,
    bytes: usize,
}

/// What a query has used so far.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    pub points: TierPoints,
    /// The memory that the query holds.
    pub memory_bytes: usize,
}

/// Why a query is ended before its time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cancellation {
    ClientLeft,
    Admin,
    /// A store that the query reads has to close, for new settings or because its tenant is removed.
    StoreClosing,
    /// No client sees this cause, since the query runs again.
    FailedTrial,
}

impl From<Cancellation> for Error {
    fn from(cause: Cancellation) -> Self {
        let message = match cause {
            Cancellation::ClientLeft => "the client has left",
            Cancellation::Admin => "an admin has cancelled the query",
            Cancellation::StoreClosing => {
                return Self::unavailable("a reload or a removal has closed the store that the query reads; try again");
            }
            Cancellation::FailedTrial => "the query needs a permit",
        };
        Self::new(ErrorKind::Cancelled, message)
    }
}

/// Tracks one query's time, series and samples against its limits, draws its memory from the pool, and carries its
/// cancellation flag. The default budget has no limits.
pub struct Budget {
    limits: QueryLimits,
    started: Instant,
    request_timeout_ms: AtomicU64,
    cancellation: OnceLock<Cancellation>,
    trial: Option<Arc<Trial>>,
    has_hit_limit: AtomicBool,
    series: AtomicU64,
    samples: AtomicU64,
    /// The stored points that were read from each tier. Nothing refunds them.
    points: [AtomicU64; MAX_TIERS],
    memory: PooledMemory,
}

/// A query's account with the memory pool. The lease follows the peak of what is charged, until the query ends.
struct PooledMemory {
    pool: Arc<MemoryPool>,
    lease: Mutex<MemoryLease, rank::QueryLease>,
    /// The size of the lease, which can be read without its lock.
    leased_bytes: AtomicUsize,
    charged_bytes: AtomicUsize,
    /// What the query had asked for when it failed because other work held the memory, and else zero.
    missed_bytes: AtomicUsize,
    /// How much longer the query may wait for memory, in all.
    wait_left_us: AtomicU64,
    /// At what age of the query, in milliseconds, the process is next measured.
    next_measure_ms: AtomicU64,
    is_overdrawn: AtomicBool,
}

/// Memory that is charged to a [`Budget`] until this value is dropped.
pub struct Scratch<'a> {
    budget: &'a Budget,
    bytes: usize,
}

impl Scratch<'_> {
    /// Raises the charge to at least `bytes`.
    #[inline]
    pub fn grow_to(&mut self, bytes: usize) -> Result<(), Error> {
        if bytes > self.bytes {
            self.budget.reserve(bytes - self.bytes)?;
            self.bytes = bytes;
        }
        Ok(())
    }
}

impl Drop for Scratch<'_> {
    fn drop(&mut self) {
        self.budget.release(self.bytes);
    }
}

impl Default for Budget {
    fn default() -> Self {
        Self::new(QueryLimits::default())
    }
}

impl Budget {
    /// Starts the clock, for a query whose memory has no limit.
    pub fn new(limits: QueryLimits) -> Self {
        Self::in_pool(limits, &MemoryPool::unlimited(), Duration::ZERO)
    }

    /// Starts the clock, for a query that draws on `pool`, and waits for memory for up to `max_wait` in all.
    pub fn in_pool(limits: QueryLimits, pool: &Arc<MemoryPool>, max_wait: Duration) -> Self {
        Self {
            memory: PooledMemory {
                pool: pool.clone(),
                lease: Mutex::new(pool.lease(Part::Queries)),
                leased_bytes: 0.into(),
                charged_bytes: 0.into(),
                missed_bytes: 0.into(),
                wait_left_us: u64::try_from(max_wait.as_micros()).unwrap_or(u64::MAX).into(),
                next_measure_ms: (MEASURE_INTERVAL.as_millis() as u64).into(),
                is_overdrawn: false.into(),
            },
            limits,
            started: Instant::now(),
            request_timeout_ms: u64::MAX.into(),
            cancellation: OnceLock::new(),
            trial: None,
            has_hit_limit: false.into(),
            series: 0.into(),
            samples: 0.into(),
            points: Default::default(),
        }
    }

    /// Applies a request's own timeout, which cannot lengthen the server's.
    pub fn shorten(&self, timeout: Duration) {
        self.request_timeout_ms.fetch_min(timeout.as_millis().try_into().unwrap_or(u64::MAX), Relaxed);
    }

    /// Puts the query on trial, if there is one. To be called on the query's own thread.
    pub fn on_trial(self, trial: Option<Arc<Trial>>) -> Self {
        Self { trial: trial.inspect(|trial| trial.start()), ..self }
    }

    pub fn is_on_trial(&self) -> bool {
        self.trial.as_deref().is_some_and(Trial::is_on)
    }

    pub fn has_failed_trial(&self) -> bool {
        self.trial.as_deref().is_some_and(Trial::has_failed)
    }

    /// Ends the query if it is on trial. Returns whether the query has failed a trial.
    pub fn fail_trial(&self) -> bool {
        let has_failed = self.trial.as_deref().is_some_and(Trial::fail);
        if has_failed {
            self.cancel(Cancellation::FailedTrial);
        }
        has_failed
    }

    /// Makes all further checks fail. The first cause counts.
    pub fn cancel(&self, cause: Cancellation) {
        _ = self.cancellation.set(cause);
    }

    pub fn usage(&self) -> Usage {
        let points = self.points.each_ref().map(|count| count.load(Relaxed));
        Usage { points, memory_bytes: self.memory.leased_bytes.load(Relaxed) }
    }

    /// Counts a limit hit in the metrics, once per query however many of its threads run into a limit.
    fn hit(&self, limit: Limit) {
        if !self.has_hit_limit.swap(true, Relaxed) {
            limit.count_hit();
        }
    }

    /// Fails once the query is cancelled or out of time, or the process is about to pass its memory limit. It reads the
    /// clock, so call it per series or per batch.
    pub fn check(&self) -> Result<(), Error> {
        let age = self.started.elapsed();
        self.check_time(age)?;
        let PooledMemory { pool, next_measure_ms, is_overdrawn, .. } = &self.memory;
        if age >= Duration::from_millis(next_measure_ms.load(Relaxed)) {
            next_measure_ms.store((age + MEASURE_INTERVAL).as_millis() as u64, Relaxed);
            if self.trial.as_ref().is_some_and(|trial| trial.is_on() && !trial.has_time_left(age)) && self.fail_trial()
            {
                return Err(Cancellation::FailedTrial.into());
            }
            is_overdrawn.fetch_or(pool.is_overdrawn(), Relaxed);
        }
        if is_overdrawn.load(Relaxed) { Err(self.out_of_memory(Shortage::Busy)) } else { Ok(()) }
    }

    fn check_time(&self, age: Duration) -> Result<(), Error> {
        if let Some(&cause) = self.cancellation.get() {
            return Err(cause.into());
        }
        let requested = Duration::from_millis(self.request_timeout_ms.load(Relaxed));
        let (timeout, source) = if requested < self.limits.timeout {
            (requested, "its timeout")
        } else {
            (self.limits.timeout, "--query-timeout")
        };
        if age < timeout {
            return Ok(());
        }
        self.hit(Limit::QueryTimeout);
        let timeout = duration::print(timeout.as_millis() as i64);
        Err(Error::new(ErrorKind::Timeout, format!("the query took over {timeout}; ask for less, or raise {source}")))
    }

    /// Counts a shortage of memory, and returns its error.
    pub fn out_of_memory(&self, shortage: Shortage) -> Error {
        self.hit(Limit::Memory);
        match shortage {
            Shortage::Busy => Error::unavailable(
                "the memory within --memory-limit is in use by other work; try again, or ask for less",
            ),
            Shortage::TooLarge => Error::new(
                ErrorKind::Limit,
                "the query needs more memory than --memory-limit leaves; ask for less, or raise that limit",
            ),
        }
    }

    /// Charges memory that is about to be allocated, and stays until the query ends. Waits while other work holds it.
    #[inline]
    pub fn reserve(&self, bytes: usize) -> Result<(), Error> {
        // No charge can overflow the sum, and one this large fails under any limit.
        let bytes = bytes.min(usize::MAX >> 12);
        let charged_bytes = self.memory.charged_bytes.fetch_add(bytes, Relaxed) + bytes;
        if charged_bytes <= self.memory.leased_bytes.load(Relaxed) {
            return Ok(());
        }
        self.grow_lease(charged_bytes).inspect_err(|_| self.release(bytes))
    }

    #[cold]
    fn grow_lease(&self, charged_bytes: usize) -> Result<(), Error> {
        let mut lease = self.memory.lease.lock();
        if let Some(trial) = self.trial.as_ref().filter(|_| charged_bytes > lease.bytes()) {
            // A query on trial waits only for its first step, without which not even the lightest can run.
            let may_wait = || charged_bytes <= LEASE_STEP_BYTES && trial.has_time_left(self.started.elapsed());
            if trial.allows_memory(charged_bytes) && lease.grow_to(charged_bytes + LEASE_STEP_BYTES, may_wait).is_ok() {
                self.memory.leased_bytes.store(lease.bytes(), Relaxed);
            } else if self.fail_trial() {
                return Err(Cancellation::FailedTrial.into());
            }
        }
        if charged_bytes > lease.bytes()
            && let Err(shortage) = self.wait_for(&mut lease, charged_bytes + LEASE_STEP_BYTES)
        {
            self.check_time(self.started.elapsed())?;
            if shortage == Shortage::Busy {
                self.memory.missed_bytes.store(charged_bytes, Relaxed);
            }
            return Err(self.out_of_memory(shortage));
        }
        Ok(())
    }

    fn wait_for(&self, lease: &mut MemoryLease, bytes: usize) -> Result<(), Shortage> {
        let PooledMemory { wait_left_us, leased_bytes, .. } = &self.memory;
        let started = Instant::now();
        let wait_left = Duration::from_micros(wait_left_us.load(Relaxed));
        let may_wait = || started.elapsed() < wait_left && self.check_time(self.started.elapsed()).is_ok();
        let outcome = lease.grow_to(bytes, may_wait);
        wait_left_us.store(wait_left.saturating_sub(started.elapsed()).as_micros() as u64, Relaxed);
        leased_bytes.store(lease.bytes(), Relaxed);
        outcome
    }

    /// For a query that has ended. If the query failed because it had to give its memory up to others, refunds all that
    /// it has spent, and waits for memory. Returns whether the query should run again.
    pub fn start_over(&self) -> bool {
        let missed_bytes = self.memory.missed_bytes.swap(0, Relaxed);
        if missed_bytes == 0 {
            return false;
        }
        self.rewind(Spent { series: 0, samples: 0, bytes: 0 });
        let mut lease = self.memory.lease.lock();
        lease.shrink_after_work(0);
        // With over half of the room, such queries run one after another, and do not make each other fail again.
        let wanted_bytes = missed_bytes.max(self.memory.pool.query_room_bytes() / 3 * 2);
        // Without time left to wait, the query could only fail again.
        self.wait_for(&mut lease, wanted_bytes).is_ok() && self.memory.wait_left_us.load(Relaxed) > 0
    }

    fn release(&self, bytes: usize) {
        _ = self.memory.charged_bytes.fetch_update(Relaxed, Relaxed, |charged| Some(charged.saturating_sub(bytes)));
    }

    /// As `reserve`, for memory that is freed before the query ends.
    pub fn scratch(&self, bytes: usize) -> Result<Scratch<'_>, Error> {
        let mut scratch = Scratch { budget: self, bytes: 0 };
        scratch.grow_to(bytes).map(|()| scratch)
    }

    /// Makes room for `more_bytes` in a buffer that stays until the query ends, and charges the buffer's growth.
    #[inline]
    pub fn make_room(&self, buffer: &mut Vec<u8>, more_bytes: usize) -> Result<(), Error> {
        let old_bytes = buffer.capacity();
        if buffer.len() + more_bytes <= old_bytes {
            return Ok(());
        }
        let new_bytes = (buffer.len() + more_bytes).max(2 * old_bytes);
        self.reserve(new_bytes - old_bytes)?;
        let _while_copying = self.scratch(old_bytes)?;
        buffer.reserve_exact(new_bytes - buffer.len());
        Ok(())
    }

    /// Ends the query's charges, and returns a lease of `bytes` for its answer.
    pub fn keep_only(&self, bytes: usize) -> MemoryLease {
        let mut lease = std::mem::replace(&mut *self.memory.lease.lock(), self.memory.pool.lease(Part::Queries));
        self.memory.leased_bytes.store(0, Relaxed);
        self.memory.charged_bytes.store(0, Relaxed);
        lease.shrink_after_work(bytes);
        lease
    }

    /// Runs pattern matching or a search of the index under a meter. The meter charges the memory that `work`
    /// announces, and interrupts `work` once that or [`Self::check`] fails. The incomplete result is then discarded.
    pub fn metered<T>(&self, work: impl FnOnce(&Meter<'_>) -> T) -> Result<T, Error> {
        let failure = Cell::new(None);
        let succeeds = |outcome: Result<(), Error>| outcome.map_err(|error| failure.set(Some(error))).is_ok();
        let should_stop = || !succeeds(self.check());
        let reserve = |bytes| succeeds(self.reserve(bytes));
        let result = work(&Meter::new(&should_stop).with_memory(&reserve));
        failure.take().map_or(Ok(result), Err)
    }

    /// Charges raw samples or buckets that were read, and then calls [`Self::check`].
    pub fn spend_samples(&self, count: u64) -> Result<(), Error> {
        let limit = self.limits.samples;
        if self.samples.fetch_add(count, Relaxed).saturating_add(count) > limit {
            self.hit(Limit::QuerySamples);
            let message = format!("the query reads over {limit} samples; ask for less, or raise --max-query-samples");
            return Err(Error::new(ErrorKind::Limit, message));
        }
        self.check()
    }

    /// As `spend_samples`, for stored points, which the list of queries shows by tier. `read` is what one reader has
    /// read so far, and `charged` is the part that has been charged.
    #[inline]
    pub fn spend_points(&self, read: &[u64], charged: &mut TierPoints) -> Result<(), Error> {
        let mut count = 0;
        for ((&read, charged), total) in read.iter().zip(charged).zip(&self.points) {
            if read > *charged {
                total.fetch_add(read - *charged, Relaxed);
                count += read - std::mem::replace(charged, read);
            }
        }
        self.spend_samples(count)
    }

    /// Refunds the series of a selection that a wider selection is about to replace.
    pub fn refund_series(&self, count: usize) {
        _ = self.series.fetch_update(Relaxed, Relaxed, |spent| Some(spent.saturating_sub(count as u64)));
    }

    /// Refunds the points of a read whose result is replaced by another read's.
    pub fn refund_samples(&self, count: u64) {
        _ = self.samples.fetch_update(Relaxed, Relaxed, |spent| Some(spent.saturating_sub(count)));
    }

    pub fn spent(&self) -> Spent {
        let bytes = self.memory.charged_bytes.load(Relaxed);
        Spent { series: self.series.load(Relaxed), samples: self.samples.load(Relaxed), bytes }
    }

    /// Refunds all that was charged since `spent` was taken, for a query that starts over. The timeout is not reset.
    pub fn rewind(&self, spent: Spent) {
        self.series.store(spent.series, Relaxed);
        self.samples.store(spent.samples, Relaxed);
        self.memory.charged_bytes.store(spent.bytes, Relaxed);
    }

    /// Runs a selection and charges its series. `find` gets the number of series left in the budget, and returns `None`
    /// if more match.
    pub fn select<T>(&self, find: impl FnOnce(usize) -> Result<Option<Vec<T>>, Error>) -> Result<Vec<T>, Error> {
        self.check()?;
        let limit = self.limits.series;
        let left = limit.saturating_sub(self.series.load(Relaxed)).min(u32::MAX.into());
        if let Some(found) = find(left as usize)? {
            let count = found.len() as u64;
            let total = self.series.fetch_add(count, Relaxed) + count;
            if total <= limit {
                return Ok(found);
            }
        }
        self.hit(Limit::QuerySeries);
        let message = format!("the query selects over {limit} series; narrow it down, or raise --max-query-series");
        Err(Error::new(ErrorKind::Limit, message))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[track_caller]
    fn assert_fails<T: std::fmt::Debug>(outcome: Result<T, Error>, kind: ErrorKind, words: &str) {
        let error = outcome.unwrap_err();
        assert!(error.kind() == kind && error.to_string().contains(words), "{error:?}");
    }

    #[test]
    fn spending_adds_up_and_each_error_names_its_limit() {
        let budget = Budget::new(QueryLimits { series: 3, samples: 10, ..QueryLimits::default() });
        let select = |count| budget.select(|left| Ok((count <= left).then(|| vec![(); count])));
        assert!(select(2).is_ok() && select(1).is_ok() && budget.spend_samples(10).is_ok());
        assert_fails(select(1), ErrorKind::Limit, "--max-query-series");
        assert_fails(budget.spend_samples(1), ErrorKind::Limit, "--max-query-samples");
        budget.shorten(Duration::ZERO);
        assert_fails(budget.check(), ErrorKind::Timeout, "its timeout");
        budget.cancel(Cancellation::ClientLeft);
        assert_fails(budget.check(), ErrorKind::Cancelled, "has left");
    }

    #[test]
    fn metered_work_of_a_cancelled_query_fails() {
        let budget = Budget::default();
        assert!(budget.metered(|meter| meter.poll()).unwrap());
        budget.cancel(Cancellation::ClientLeft);
        assert_fails(budget.metered(|meter| meter.poll()), ErrorKind::Cancelled, "has left");
    }

    #[test]
    fn a_trial_fails_at_each_of_its_limits_and_waits_only_for_its_first_memory_unless_it_is_lifted() {
        let ample = crate::runtime::TrialLimits { cpu_time: Duration::MAX, time: Duration::MAX, memory_bytes: 8 << 20 };
        let pool = MemoryPool::unmetered(100 << 20);
        let on_trial = |limits| {
            let trial = Arc::new(Trial::new(limits));
            (Budget::in_pool(QueryLimits::default(), &pool, Duration::MAX).on_trial(Some(trial.clone())), trial)
        };
        for (cpu_time, time) in [(MEASURE_INTERVAL, Duration::MAX), (Duration::MAX, MEASURE_INTERVAL)] {
            let (budget, _) = on_trial(crate::runtime::TrialLimits { cpu_time, time, ..ample });
            while budget.check().is_ok() {}
            assert!(budget.has_failed_trial() && budget.check().is_err());
        }
        let (budget, trial) = on_trial(ample);
        assert!(budget.reserve(8 << 20).is_ok() && budget.is_on_trial());
        trial.lift();
        assert!(budget.reserve(62 << 20).is_ok() && !budget.fail_trial());
        for bytes in [7 << 20, 200 << 20] {
            let (budget, trial) = on_trial(ample);
            assert_fails(budget.reserve(bytes), ErrorKind::Cancelled, "permit");
            trial.lift();
            assert!(budget.has_failed_trial() && !budget.start_over());
        }
        let mut heads = pool.lease(Part::Heads);
        heads.set(20 << 20);
        let (light, _) = on_trial(ample);
        std::thread::scope(|scope| {
            let reserved = scope.spawn(|| light.reserve(1000));
            std::thread::sleep(10 * MEASURE_INTERVAL);
            drop(heads);
            assert!(reserved.join().unwrap().is_ok() && light.is_on_trial());
        });
    }

    #[test]
    fn a_request_cannot_lengthen_the_timeout() {
        let budget = Budget::new(QueryLimits { timeout: Duration::ZERO, ..QueryLimits::default() });
        budget.shorten(Duration::MAX);
        assert_fails(budget.spend_samples(0), ErrorKind::Timeout, "--query-timeout");
    }
}
