//! Holds: former values of settings that stay in force for freeing until their grace period has passed.

use super::countdown::Countdown;
use super::settings::{Setting, Values};

/// Bounds the record when every restart brings a stricter value. A further hold is merged with the newest.
const MAX_HOLDS_PER_SETTING: usize = 8;

/// The former value of a setting that has become stricter, and the progress of its grace period.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SettingHold {
    pub setting: Setting,
    pub former: u64,
    pub countdown: Countdown,
}

impl SettingHold {
    pub fn new(setting: Setting, former: u64) -> Self {
        Self { setting, former, countdown: Countdown::default() }
    }

    pub fn remaining_ms(&self, period_ms: i64) -> i64 {
        self.countdown.remaining_ms(period_ms)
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
