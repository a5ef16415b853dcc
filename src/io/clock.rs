//! The wall clock.

use std::time::{SystemTime, UNIX_EPOCH};

/// A wall clock. Its time may jump forwards or backwards.
pub trait Clock: Send + Sync {
    /// Milliseconds since the Unix epoch.
    fn now_ms(&self) -> i64;
}

/// Whether `wait_ms` lie between two readings of a clock. A jump backwards counts like a jump forwards, so that
/// periodic work never waits for the clock to catch up.
pub fn has_passed(since_ms: i64, now_ms: i64, wait_ms: i64) -> bool {
    now_ms.abs_diff(since_ms) >= wait_ms.unsigned_abs()
}

/// The operating system's wall clock.
pub struct SystemClock;

impl Clock for SystemClock {
    fn now_ms(&self) -> i64 {
        SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as i64)
    }
}

/// A clock that moves only through [`ManualClock::advance`].
#[cfg(any(test, feature = "internals"))]
pub struct ManualClock(std::sync::atomic::AtomicI64);

#[cfg(any(test, feature = "internals"))]
impl ManualClock {
    /// A clock that shows this time.
    pub fn new(now_ms: i64) -> std::sync::Arc<Self> {
        std::sync::Arc::new(Self(now_ms.into()))
    }

    /// Moves the clock, backwards if the amount is negative.
    pub fn advance(&self, by_ms: i64) {
        self.0.fetch_add(by_ms, std::sync::atomic::Ordering::Relaxed);
    }
}

#[cfg(any(test, feature = "internals"))]
impl Clock for ManualClock {
    fn now_ms(&self) -> i64 {
        self.0.load(std::sync::atomic::Ordering::Relaxed)
    }
}
