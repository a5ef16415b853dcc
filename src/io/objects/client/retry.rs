//! When a request to the cold store is tried again, and after how long.
//!
//! The rules follow Amazon's guidance for S3. A store that is busy (503 SlowDown, another 5xx, 429) gets exponential
//! backoff with jitter. A request that stalls is cut off early and sent again on a new connection, which usually
//! reaches another server. The last try waits longest, so a store that is always slow still works.
//!
//! The `object_store` crate's own retries are off. They would count against the silence limit, and do not cover a
//! stall.

use std::io::{self, ErrorKind};
use std::time::Duration;

use ring::rand::{SecureRandom, SystemRandom};
use tokio::time::Instant;

/// The pauses between so many tries add up to between 12 and 24 s, which outlasts a usual burst of throttling.
const MAX_TRIES: u32 = 8;
/// Enough for a dropped connection. An address that refuses more often is down, and its callers should learn that soon.
const MAX_CONNECTION_FAILURES: u32 = 3;
/// The ceiling of the pause stops growing after so many doublings.
const MAX_DOUBLINGS: u32 = 5;
/// The slowest upload that the first try waits for: a part in about two minutes.
const MIN_UPLOAD_BYTES_PER_SECOND: u64 = 70_000;

/// The client's timeouts and backoff. Tests shorten them.
#[derive(Clone, Copy)]
pub struct RetryPolicy {
    /// How long the store may stay silent: at first, after one stall, and after two.
    pub silence_limits: [Duration; 3],
    /// The time limit of one try to upload or download one object.
    pub transfer_limit: Duration,
    /// The ceiling of the first pause.
    pub first_pause: Duration,
    /// No try begins later than this after the first.
    pub retry_window: Duration,
}

impl RetryPolicy {
    pub const DEFAULT: Self = Self {
        // S3 answers within a second or not at all, and a dashboard's user waits for the sum.
        silence_limits: [Duration::from_secs(2), Duration::from_secs(4), Duration::from_secs(10)],
        // Enough to transfer a part at under 1 Mbit/s.
        transfer_limit: Duration::from_mins(2),
        first_pause: Duration::from_millis(250),
        retry_window: Duration::from_secs(30),
    };

    /// The time limits of an upload's tries. An upload shows no progress, so the limit that detects a stall depends on
    /// the size.
    pub fn upload_limits(&self, size_bytes: usize) -> [Duration; 2] {
        let sending = Duration::from_secs(size_bytes as u64 / MIN_UPLOAD_BYTES_PER_SECOND);
        [(self.silence_limits[2] + sending).min(self.transfer_limit), self.transfer_limit]
    }

    /// Calls `attempt` until it succeeds, fails for good, or has used up its tries. `attempt` gets the first of
    /// `limits`, and the next one after each stall.
    pub async fn run<T, F: Future<Output = io::Result<T>>>(
        &self,
        limits: &[Duration],
        mut attempt: impl FnMut(Duration) -> F,
    ) -> io::Result<T> {
        let started = Instant::now();
        let mut tries = 0;
        let mut stalls = 0;
        let mut connection_failures = 0;
        loop {
            let error = match attempt(limits[stalls]).await {
                Ok(answer) => return Ok(answer),
                Err(error) => error,
            };
            tries += 1;
            stalls += usize::from(error.kind() == ErrorKind::TimedOut);
            connection_failures += u32::from(error.kind() == ErrorKind::ConnectionAborted);
            if !is_transient(&error) {
                return Err(error);
            }
            let pause = self.pause(tries, random_fraction());
            let has_tries = tries < MAX_TRIES && stalls < limits.len() && connection_failures < MAX_CONNECTION_FAILURES;
            if !has_tries || started.elapsed() + pause > self.retry_window {
                return Err(io::Error::new(error.kind(), format!("{error}, at try {tries}")));
            }
            tracing::debug!("trying the cold store again in {pause:.1?}: {error}");
            tokio::time::sleep(pause).await;
        }
    }

    /// The pause after so many failed tries: between half of a doubling ceiling and all of it, by `jitter` from 0 to 1.
    /// Requests that were throttled together thus do not come back together.
    fn pause(&self, tries: u32, jitter: f64) -> Duration {
        let ceiling = self.first_pause * (1 << (tries - 1).min(MAX_DOUBLINGS));
        ceiling.mul_f64(0.5 + jitter / 2.0)
    }
}

/// Whether another try may succeed: the store was busy, it stalled, or the connection failed.
pub fn is_transient(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::ResourceBusy | ErrorKind::TimedOut | ErrorKind::ConnectionAborted)
}

fn random_fraction() -> f64 {
    let mut bytes = [0; 2];
    // Without random bytes the pause only lacks its jitter.
    let _ = SystemRandom::new().fill(&mut bytes);
    f64::from(u16::from_le_bytes(bytes)) / f64::from(u16::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_double_up_to_eight_seconds_and_all_fit_into_the_window() {
        let policy = RetryPolicy::DEFAULT;
        let pauses_ms = |jitter| Vec::from_iter((1..MAX_TRIES).map(|tries| policy.pause(tries, jitter).as_millis()));
        assert_eq!(pauses_ms(0.0), [125, 250, 500, 1000, 2000, 4000, 4000]);
        assert_eq!(pauses_ms(1.0), [250, 500, 1000, 2000, 4000, 8000, 8000]);
        assert!(pauses_ms(1.0).iter().sum::<u128>() < policy.retry_window.as_millis());
        assert!((0..20).any(|_| random_fraction() != random_fraction()));
    }

    #[test]
    fn the_first_try_of_an_upload_waits_by_its_size() {
        let limits_s = |size_bytes| RetryPolicy::DEFAULT.upload_limits(size_bytes).map(|limit| limit.as_secs());
        assert_eq!([0, 1 << 20, 8 << 20].map(limits_s), [[10, 120], [24, 120], [120, 120]]);
    }
}
