//! Statistics of the last minutes' writes, for the page at `/`. `/metrics` has only totals since the start.

use crate::sync::Mutex;

const SLOT_MS: i64 = 10_000;
/// The number of slots: five minutes, within which even slow senders send, and the slot that is still filling.
const SLOTS: usize = 31;
/// How much of a rejection's message is kept: enough for the cause and the series.
const MAX_REJECTION_BYTES: usize = 600;

/// The record of a tenant's recent writes.
#[derive(Default)]
pub struct Arrivals(Mutex<Recent>);

/// A snapshot of the recent writes.
#[derive(Clone, Default)]
pub struct Recent {
    /// The samples stored in each slot, the newest last.
    pub samples: [u64; SLOTS],
    newest_slot: i64,
    /// When samples were first stored since the server started.
    first_stored_ms: Option<i64>,
    /// When samples were last stored.
    pub last_stored_ms: Option<i64>,
    pub rejection: Option<Rejection>,
}

/// The latest write that was rejected, wholly or in part.
#[derive(Clone)]
pub struct Rejection {
    pub at_ms: i64,
    pub message: String,
}

impl Recent {
    /// Advances the slots to `now_ms`. A clock that is set back empties them, as one that jumps ahead does.
    fn move_to(&mut self, now_ms: i64) {
        let slot = now_ms.div_euclid(SLOT_MS);
        // Writers read the clock before they take the lock, and so can be a little behind each other.
        if slot != self.newest_slot - 1 {
            let passed = usize::try_from(slot - self.newest_slot).unwrap_or(SLOTS).min(SLOTS);
            self.samples.rotate_left(passed);
            self.samples[SLOTS - passed..].fill(0);
            self.newest_slot = slot;
        }
    }

    /// Adds another tenant's writes, from a snapshot of the same moment.
    pub fn plus(mut self, other: Self) -> Self {
        self.samples.iter_mut().zip(other.samples).for_each(|(sum, samples)| *sum += samples);
        self.newest_slot = other.newest_slot;
        self.first_stored_ms = self.first_stored_ms.into_iter().chain(other.first_stored_ms).min();
        self.last_stored_ms = self.last_stored_ms.max(other.last_stored_ms);
        self.rejection = self.rejection.into_iter().chain(other.rejection).max_by_key(|rejection| rejection.at_ms);
        self
    }

    /// The rate over all slots, or since the first write if that came later.
    pub fn samples_per_second(&self, now_ms: i64) -> f64 {
        let start_ms = (self.newest_slot + 1 - SLOTS as i64) * SLOT_MS;
        let start_ms = self.first_stored_ms.map_or(start_ms, |first_ms| first_ms.max(start_ms));
        self.samples.iter().sum::<u64>() as f64 * 1000.0 / (now_ms - start_ms).max(SLOT_MS) as f64
    }
}

impl Arrivals {
    pub fn note_stored(&self, samples: u64, now_ms: i64) {
        if samples > 0 {
            let mut recent = self.0.lock();
            recent.move_to(now_ms);
            recent.samples[SLOTS - 1] += samples;
            recent.first_stored_ms.get_or_insert(now_ms);
            recent.last_stored_ms = Some(now_ms);
        }
    }

    pub fn note_rejection(&self, message: &str, now_ms: i64) {
        let message = message[..message.floor_char_boundary(MAX_REJECTION_BYTES)].into();
        self.0.lock().rejection = Some(Rejection { at_ms: now_ms, message });
    }

    pub fn recent(&self, now_ms: i64) -> Recent {
        let mut recent = self.0.lock().clone();
        recent.move_to(now_ms);
        recent
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_sample_rate_covers_the_last_five_minutes() {
        let arrivals = Arrivals::default();
        let start_ms = 1_000_000 * SLOT_MS;
        let rate = |after_s: i64| {
            let now_ms = start_ms + 1000 * after_s;
            arrivals.recent(now_ms).samples_per_second(now_ms)
        };
        (0..60).for_each(|second| arrivals.note_stored(50, start_ms + 1000 * second));
        assert_eq!([60, 300, 330, 360, -3600].map(rate), [50.0, 10.0, 5.0, 0.0, 0.0]);
    }
}
