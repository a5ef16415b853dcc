//! What one query may spend: time, series, samples and memory.
//!
//! Cancellation is cooperative. A query's threads share one [`Budget`], charge their reads to it, and stop at its first
//! error.

mod pooled_memory;
#[cfg(test)]
mod tests;
mod trial;

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use pooled_memory::PooledMemory;
pub use trial::{Trial, TrialLimits};

use super::Limit;
use super::memory::{MEASURE_INTERVAL, MemoryPool, Shortage};
use crate::error::{Error, ErrorKind};
use crate::model::{MAX_TIERS, Meter, duration};

/// Samples and buckets that were read from each tier.
pub type TierPoints = [u64; MAX_TIERS];

/// From this age on, a query lets other threads go first at each measurement. A write or a light query that wakes then
/// need not wait for the time slices of all heavy queries.
const HEAVY_AGE: Duration = Duration::from_millis(30);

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
    reads: ReadCounts,
    memory: PooledMemory,
    /// At what age of the query, in milliseconds, the process and the trial are next measured.
    next_measure_ms: AtomicU64,
    /// Whether a measurement has found the process about to pass its memory limit.
    is_overdrawn: AtomicBool,
}

/// The counters that each thread of a query raises for each series. They have a cache line to themselves, so that the
/// budget's other fields stay in the cache of every core.
#[derive(Default)]
#[repr(align(64))]
struct ReadCounts {
    samples: AtomicU64,
    /// The stored points that were read from each tier. Nothing refunds them.
    points: [AtomicU64; MAX_TIERS],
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
            memory: PooledMemory::new(pool, max_wait),
            next_measure_ms: (MEASURE_INTERVAL.as_millis() as u64).into(),
            is_overdrawn: false.into(),
            limits,
            started: Instant::now(),
            request_timeout_ms: u64::MAX.into(),
            cancellation: OnceLock::new(),
            trial: None,
            has_hit_limit: false.into(),
            series: 0.into(),
            reads: ReadCounts::default(),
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
        let points = self.reads.points.each_ref().map(|count| count.load(Relaxed));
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
        if age >= Duration::from_millis(self.next_measure_ms.load(Relaxed)) {
            self.next_measure_ms.store((age + MEASURE_INTERVAL).as_millis() as u64, Relaxed);
            if self.trial.as_ref().is_some_and(|trial| trial.is_on() && !trial.has_time_left(age)) && self.fail_trial()
            {
                return Err(Cancellation::FailedTrial.into());
            }
            self.is_overdrawn.fetch_or(self.memory.pool.is_overdrawn(), Relaxed);
            if age >= HEAVY_AGE {
                std::thread::yield_now();
            }
        }
        if self.is_overdrawn.load(Relaxed) { Err(self.out_of_memory(Shortage::Busy)) } else { Ok(()) }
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
        if self.reads.samples.fetch_add(count, Relaxed).saturating_add(count) > limit {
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
        for ((&read, charged), total) in read.iter().zip(charged).zip(&self.reads.points) {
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
        _ = self.reads.samples.fetch_update(Relaxed, Relaxed, |spent| Some(spent.saturating_sub(count)));
    }

    pub fn spent(&self) -> Spent {
        let bytes = self.memory.charged_bytes.load(Relaxed);
        Spent { series: self.series.load(Relaxed), samples: self.reads.samples.load(Relaxed), bytes }
    }

    /// Refunds all that was charged since `spent` was taken, for a query that starts over. The timeout is not reset.
    pub fn rewind(&self, spent: Spent) {
        self.series.store(spent.series, Relaxed);
        self.reads.samples.store(spent.samples, Relaxed);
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
