//! What one query may spend: time, series and samples.
//!
//! Cancellation is cooperative. A query's threads share one [`Budget`], charge their reads to it, and stop at its first
//! error.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::Limit;
use crate::error::{Error, ErrorKind};
use crate::model::{Meter, duration};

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

/// The series and samples that a query had spent at some moment.
#[derive(Clone, Copy, Debug)]
pub struct Spent {
    series: u64,
    samples: u64,
}

/// Tracks one query's time, series and samples against its limits, and carries its cancellation flag. The default
/// budget has no limits.
#[derive(Debug)]
pub struct Budget {
    limits: QueryLimits,
    started: Instant,
    request_timeout_ms: AtomicU64,
    is_cancelled: AtomicBool,
    has_hit_limit: AtomicBool,
    series: AtomicU64,
    samples: AtomicU64,
}

impl Default for Budget {
    fn default() -> Self {
        Self::new(QueryLimits::default())
    }
}

impl Budget {
    /// Starts the clock.
    pub fn new(limits: QueryLimits) -> Self {
        Self {
            limits,
            started: Instant::now(),
            request_timeout_ms: u64::MAX.into(),
            is_cancelled: false.into(),
            has_hit_limit: false.into(),
            series: 0.into(),
            samples: 0.into(),
        }
    }

    /// Applies a request's own timeout, which cannot lengthen the server's.
    pub fn shorten(&self, timeout: Duration) {
        self.request_timeout_ms.fetch_min(timeout.as_millis().try_into().unwrap_or(u64::MAX), Relaxed);
    }

    /// Cancels the query, because its client has stopped waiting.
    pub fn cancel(&self) {
        self.is_cancelled.store(true, Relaxed);
    }

    /// Counts a limit hit in the metrics, once per query however many of its threads run into a limit.
    fn hit(&self, limit: Limit) {
        if !self.has_hit_limit.swap(true, Relaxed) {
            limit.count_hit();
        }
    }

    /// Fails once the query is cancelled or out of time. It reads the clock, so call it per series or per batch.
    pub fn check(&self) -> Result<(), Error> {
        if self.is_cancelled.load(Relaxed) {
            return Err(Error::new(ErrorKind::Cancelled, "the client has left"));
        }
        let requested = Duration::from_millis(self.request_timeout_ms.load(Relaxed));
        let (timeout, source) = if requested < self.limits.timeout {
            (requested, "its timeout")
        } else {
            (self.limits.timeout, "--query-timeout")
        };
        if self.started.elapsed() < timeout {
            return Ok(());
        }
        self.hit(Limit::QueryTimeout);
        let timeout = duration::print(timeout.as_millis() as i64);
        Err(Error::new(ErrorKind::Timeout, format!("the query took over {timeout}; ask for less, or raise {source}")))
    }

    /// Runs pattern matching under a meter, which interrupts `work` once [`Self::check`] would fail. The incomplete
    /// result is then discarded.
    pub fn metered<T>(&self, work: impl FnOnce(&Meter<'_>) -> T) -> Result<T, Error> {
        let should_stop = || self.check().is_err();
        let meter = Meter::new(&should_stop);
        let result = work(&meter);
        if meter.has_stopped() {
            // Once `check` has failed, it always fails.
            self.check()?;
        }
        Ok(result)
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

    /// Refunds the series of a selection that a wider selection is about to replace.
    pub fn refund_series(&self, count: usize) {
        _ = self.series.fetch_update(Relaxed, Relaxed, |spent| Some(spent.saturating_sub(count as u64)));
    }

    /// Refunds the points of a read whose result is replaced by another read's.
    pub fn refund_samples(&self, count: u64) {
        _ = self.samples.fetch_update(Relaxed, Relaxed, |spent| Some(spent.saturating_sub(count)));
    }

    pub fn spent(&self) -> Spent {
        Spent { series: self.series.load(Relaxed), samples: self.samples.load(Relaxed) }
    }

    /// Refunds all series and samples charged since `spent` was taken, for a query that starts over. The timeout is not
    /// reset.
    pub fn rewind(&self, spent: Spent) {
        self.series.store(spent.series, Relaxed);
        self.samples.store(spent.samples, Relaxed);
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
        budget.cancel();
        assert_fails(budget.check(), ErrorKind::Cancelled, "has left");
    }

    #[test]
    fn metered_work_of_a_cancelled_query_fails() {
        let budget = Budget::default();
        assert!(budget.metered(|meter| meter.poll()).unwrap());
        budget.cancel();
        assert_fails(budget.metered(|meter| meter.poll()), ErrorKind::Cancelled, "has left");
    }

    #[test]
    fn a_request_cannot_lengthen_the_timeout() {
        let budget = Budget::new(QueryLimits { timeout: Duration::ZERO, ..QueryLimits::default() });
        budget.shorten(Duration::MAX);
        assert_fails(budget.spend_samples(0), ErrorKind::Timeout, "--query-timeout");
    }
}
