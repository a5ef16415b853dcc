//! The time of the newest sample in any store of a process, by which the data of all stores ages.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

/// The time of the newest sample so far. It never goes back.
pub struct NewestSample(AtomicI64);

impl Default for NewestSample {
    fn default() -> Self {
        Self(i64::MIN.into())
    }
}

impl NewestSample {
    pub fn note(&self, time_ms: Option<i64>) {
        // Reading first keeps most writes from taking the cache line away from the readers.
        if let Some(time_ms) = time_ms.filter(|&time_ms| time_ms > self.0.load(Relaxed)) {
            self.0.fetch_max(time_ms, Relaxed);
        }
    }

    /// `None` until a store has had a sample.
    pub fn time_ms(&self) -> Option<i64> {
        Some(self.0.load(Relaxed)).filter(|&time_ms| time_ms > i64::MIN)
    }
}
