//! The limit on a tenant's samples a second: a token bucket.

use std::time::Instant;

use crate::error::Error;
use crate::runtime::Limit;

/// Without a set burst, the bucket holds this many seconds of the rate: a whole scrape at the longest usual interval.
const DEFAULT_BURST_S: u64 = 60;
/// The longest wait that a refusal asks for, so that a sender soon notices a limit that has been raised.
const MAX_RETRY_AFTER_S: f64 = 30.0;
/// After a refusal, a part of a request waits until there is room for this many of its size. A request is sent again
/// with all its parts, so it would never get through if each try found room for only some.
const PARTS_AFTER_REFUSAL: u64 = 16;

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
    /// The room that a part of a request needs, from the refusal of one until the next is taken. Otherwise 0.
    room_to_resume: u64,
}

impl TokenBucket {
    /// Counts a write's samples, or refuses the whole write. A write that is larger than the burst needs the whole
    /// burst, and leaves a debt, since it could otherwise never pass.
    pub fn take(&mut self, samples: u64, is_part: bool, limit: SampleRate, now: Instant) -> Result<(), Error> {
        let Some(rate) = limit.per_second else {
            *self = Self::default();
            return Ok(());
        };
        let burst = limit.burst.unwrap_or(rate.saturating_mul(DEFAULT_BURST_S));
        let since = self.updated.unwrap_or(now);
        self.used = (self.used - now.duration_since(since).as_secs_f64() * rate as f64).max(0.0);
        self.updated = Some(now.max(since));
        if samples == 0 {
            return Ok(());
        }
        let needed = if is_part { samples.max(self.room_to_resume) } else { samples };
        let lacking = self.used + needed.min(burst) as f64 - burst as f64;
        if lacking > 0.0 {
            if is_part && self.room_to_resume == 0 {
                self.room_to_resume = samples.saturating_mul(PARTS_AFTER_REFUSAL);
            }
            Limit::SampleRate.count_hit();
            let wait_s = (lacking / rate as f64).ceil().min(MAX_RETRY_AFTER_S) as u16;
            let message = format!(
                "over the {rate} samples a second, in bursts of up to {burst}, that --max-sample-rate allows; nothing \
                 was stored, so send the request again"
            );
            return Err(Error::too_soon(message, wait_s));
        }
        self.used += samples as f64;
        if is_part {
            self.room_to_resume = 0;
        }
        Ok(())
    }

    /// Takes back samples that were counted and then not stored.
    pub fn refund(&mut self, samples: u64) {
        self.used = (self.used - samples as f64).max(0.0);
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_burst_passes_and_the_rest_waits_for_the_rate() {
        let start = Instant::now();
        let mut bucket = TokenBucket::default();
        let mut take = |(after_s, samples)| {
            let limit = SampleRate { per_second: Some(10), burst: Some(100) };
            bucket
                .take(samples, false, limit, start + Duration::from_secs(after_s))
                .err()
                .map(|error| error.retry_after_s())
        };
        let writes = [(0, 100), (0, 25), (2, 25), (3, 25), (3, 0), (4, 700), (13, 700), (13, 1), (74, 1)];
        let waits = [None, Some(3), Some(1), None, None, Some(9), None, Some(30), None];
        assert_eq!(writes.map(&mut take), waits.map(|wait| wait.map(Some)));
    }

    #[test]
    fn a_request_in_parts_gets_through_whole_however_often_it_is_tried() {
        let (start, limit) = (Instant::now(), SampleRate { per_second: Some(10), burst: Some(1000) });
        let mut bucket = TokenBucket::default();
        bucket.take(1000, false, limit, start).unwrap();
        let is_whole = |&second: &u64| {
            [(); 3].map(|()| bucket.take(10, true, limit, start + Duration::from_secs(second)).is_ok()) == [true; 3]
        };
        assert_eq!((0..100).find(is_whole), Some(16));
    }
}
