//! Holds: former values of settings that stay in force for freeing until their grace period has passed.
//!
//! A hold counts elapsed time and has no deadline on the wall clock, so a clock that jumps cannot end the hold.

use super::settings::{Setting, Values};
use crate::model::MINUTE_MS;

/// A longer gap between two ticks is a jump of the clock, and counts as this much.
const MAX_TICK_MS: i64 = 5 * MINUTE_MS;
/// Downtime cannot be distinguished from a clock that is ahead, so downtime never uses up this last fraction of the
/// period. By default that leaves an hour in which to read the start's warning and correct the clock.
const RUNNING_FRACTION: i64 = 24;
/// Bounds the record when every restart brings a stricter value. A further hold is merged with the newest.
const MAX_HOLDS_PER_SETTING: usize = 8;

/// The former value of a setting that has become stricter, and the progress of its grace period.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SettingHold {
    pub setting: Setting,
    pub former: u64,
    /// How much of the grace period has passed.
    pub elapsed_ms: i64,
    /// The part of `elapsed_ms` that this start counted for the time while the server was stopped.
    pub downtime_ms: i64,
}

impl SettingHold {
    pub fn new(setting: Setting, former: u64) -> Self {
        Self { setting, former, elapsed_ms: 0, downtime_ms: 0 }
    }

    pub fn remaining_ms(&self, period_ms: i64) -> i64 {
        (period_ms - self.elapsed_ms).max(0)
    }

    /// Counts the time for which the server was stopped, according to the clock.
    pub fn count_downtime(&mut self, stopped_ms: i64, period_ms: i64) {
        let most_ms = (self.remaining_ms(period_ms) - period_ms / RUNNING_FRACTION).max(0);
        self.downtime_ms = stopped_ms.clamp(0, most_ms);
        self.elapsed_ms += self.downtime_ms;
    }

    /// Counts the clock's movement between two ticks. A clock that is set back was probably ahead at the start, so the
    /// downtime that was counted then is given back.
    pub fn count_tick(&mut self, moved_ms: i64) {
        let counted_ms = moved_ms.clamp(-self.downtime_ms, MAX_TICK_MS);
        self.downtime_ms += counted_ms.min(0);
        self.elapsed_ms = self.elapsed_ms.saturating_add(counted_ms);
    }
}

/// Adds a hold whose grace period begins now.
pub fn add(holds: &mut Vec<SettingHold>, setting: Setting, mut former: u64) {
    let positions = Vec::from_iter((0..holds.len()).filter(|&at| holds[at].setting == setting));
    if let Some(&newest) = positions.get(MAX_HOLDS_PER_SETTING - 1) {
        former = setting.keeping_both(former, holds.remove(newest).former);
    }
    holds.push(SettingHold::new(setting, former));
}

/// The values under which data is stored and freed: they keep all that the configured values or any hold would keep.
pub fn in_force(configured: &Values, holds: &[SettingHold]) -> Values {
    let mut values = configured.clone();
    for hold in holds {
        values.entry(hold.setting).and_modify(|value| *value = hold.setting.keeping_both(*value, hold.former));
    }
    values
}
