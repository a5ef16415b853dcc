//! The limit on a tenant's samples a second: a token bucket.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::error::Error;
use crate::runtime::Limit;

/// Without a set burst, the bucket holds this many seconds of the rate: a whole scrape at the longest usual interval.
const DEFAULT_BURST_S: u64 = 60;
/// The longest wait that a refusal asks for, so that a sender soon notices a limit that has been raised.
const MAX_RETRY_AFTER_S: f64 = 30.0;
/// How many parts of requests are remembered: those of the five seconds between two tries, at half a million samples a
/// second.
const REMEMBERED_PARTS: usize = 4096;

/// The settings `--max-sample-rate` and `--max-sample-burst`.
#[derive(Clone, Copy, Debug, Default)]
pub struct SampleRate {
    pub per_second: Option<u64>,
    pub burst: Option<u64>,
}

/// The samples that a tenant has sent and that the rate has not yet made up for.
#[derive(Default)]
pub struct TokenBucket {
    used: f64,
    updated: Option<Instant>,
    /// The hashes of the latest parts that were counted.
    parts: VecDeque<u64>,
    last_refusal: Option<Instant>,
}

impl TokenBucket {
    /// Counts a write's samples, or refuses the whole write. A write that is larger than the burst needs the whole
    /// burst, and leaves a debt, since it could otherwise never pass.
    pub fn take(&mut self, samples: u64, limit: SampleRate, now: Instant) -> Result<(), Error> {
        let Some(rate) = limit.per_second else {
            *self = Self::default();
            return Ok(());
        };
        let burst = limit.burst.unwrap_or(rate.saturating_mul(DEFAULT_BURST_S));
        let since = self.updated.unwrap_or(now);
        self.used = (self.used - now.duration_since(since).as_secs_f64() * rate as f64).max(0.0);
        self.updated = Some(now.max(since));
        let lacking = self.used + samples.min(burst) as f64 - burst as f64;
        if lacking > 0.0 && samples > 0 {
            Limit::SampleRate.count_hit();
            self.last_refusal = Some(now);
            let wait_s = (lacking / rate as f64).ceil().min(MAX_RETRY_AFTER_S) as u16;
            let message = format!(
                "over the {rate} samples a second, in bursts of up to {burst}, that --max-sample-rate allows; nothing \
                 was stored, so send the request again"
            );
            return Err(Error::too_soon(message, wait_s));
        }
        self.used += samples as f64;
        Ok(())
    }

    /// As `take`, for one part of a request, by the hash of its message. Returns how many samples were counted, which
    /// is none for a part that has come before. A request is sent again whole, to several nodes, so it might otherwise
    /// never find room for all its parts in one try.
    pub fn take_part(&mut self, hash: u64, samples: u64, limit: SampleRate, now: Instant) -> Result<u64, Error> {
        if self.parts.contains(&hash) {
            return Ok(0);
        }
        self.take(samples, limit, now)?;
        if self.parts.len() == REMEMBERED_PARTS {
            self.parts.pop_front();
        }
        self.parts.push_back(hash);
        Ok(samples)
    }

    pub fn has_refused_within(&self, period: Duration) -> bool {
        self.last_refusal.is_some_and(|refused| refused.elapsed() <= period)
    }

    /// Takes back samples that were counted and then not stored.
    pub fn refund(&mut self, samples: u64) {
        self.used = (self.used - samples as f64).max(0.0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_passes_and_the_rest_waits_for_the_rate() {
        let start = Instant::now();
        let mut bucket = TokenBucket::default();
        let mut take = |(after_s, samples)| {
            let limit = SampleRate { per_second: Some(10), burst: Some(100) };
            bucket.take(samples, limit, start + Duration::from_secs(after_s)).err().map(|error| error.retry_after_s())
        };
        let writes = [(0, 100), (0, 25), (2, 25), (3, 25), (3, 0), (4, 700), (13, 700), (13, 1), (74, 1)];
        let waits = [None, Some(3), Some(1), None, None, Some(9), None, Some(30), None];
        assert_eq!(writes.map(&mut take), waits.map(|wait| wait.map(Some)));
    }

    #[test]
    fn a_request_in_parts_gets_through_though_the_burst_holds_only_one_part() {
        let (start, limit) = (Instant::now(), SampleRate { per_second: Some(10), burst: Some(10) });
        let mut bucket = TokenBucket::default();
        let tries = [0, 1, 2].map(|second| {
            [1, 2, 3].map(|part| bucket.take_part(part, 10, limit, start + Duration::from_secs(second)).ok())
        });
        assert_eq!(tries, [[Some(10), None, None], [Some(0), Some(10), None], [Some(0), Some(0), Some(10)]]);
    }
}
