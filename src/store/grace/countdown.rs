//! The progress of one grace period. It counts elapsed time and has no deadline on the wall clock, so a clock that jumps
//! cannot end the period.

use crate::model::MINUTE_MS;

/// Downtime cannot be distinguished from a clock that is ahead, so downtime never uses up this last fraction of the
/// period. By default that leaves an hour in which to read the start's warning and correct the clock.
const RUNNING_FRACTION: i64 = 24;

/// How much of a grace period has passed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Countdown {
    pub elapsed_ms: i64,
    /// The part of `elapsed_ms` that this start counted for the time while the server was stopped.
    downtime_ms: i64,
}

impl Countdown {
    /// A longer gap between two ticks is a jump of the clock, and counts as this much.
    pub const MAX_TICK_MS: i64 = 5 * MINUTE_MS;

    pub fn from_elapsed(elapsed_ms: i64) -> Self {
        Self { elapsed_ms, downtime_ms: 0 }
    }

    pub fn remaining_ms(self, period_ms: i64) -> i64 {
        (period_ms - self.elapsed_ms).max(0)
    }

    /// Counts the time for which the store was closed, according to the clock. `steady_ms` is how long the server has
    /// been running without a jump of the clock, which was time to notice a clock that is wrong.
    pub fn count_downtime(&mut self, stopped_ms: i64, period_ms: i64, steady_ms: i64) {
        let left_to_run_ms = (period_ms / RUNNING_FRACTION - steady_ms).max(0);
        self.downtime_ms = stopped_ms.clamp(0, (self.remaining_ms(period_ms) - left_to_run_ms).max(0));
        self.elapsed_ms += self.downtime_ms;
    }

    /// Counts the clock's movement between two ticks. A clock that is set back was probably ahead at the start, so the
    /// downtime that was counted then is given back.
    pub fn count_tick(&mut self, moved_ms: i64) {
        let counted_ms = moved_ms.clamp(-self.downtime_ms, Self::MAX_TICK_MS);
        self.downtime_ms += counted_ms.min(0);
        self.elapsed_ms = self.elapsed_ms.saturating_add(counted_ms);
    }
}
