//! What a stricter setting hides of the data that a store has at its start.

use super::settings::{Configured, Setting};
use crate::engine::Engine;
use crate::model::{TimeRange, duration};

/// A summary of a store's data at its start, from which to work out what a setting hides.
pub struct StoredData {
    /// The wall clock, from which ages are counted here. In a folder that has been idle, retention counts from the
    /// newest sample only until the next write.
    now_ms: i64,
    /// By tier: the times and the bytes that the tier holds, hidden or not.
    tiers: Vec<(TimeRange, u64)>,
    pub exemplar_bytes: u64,
}

impl StoredData {
    pub fn new(engine: &Engine, exemplar_bytes: u64, now_ms: i64) -> Self {
        Self { now_ms, tiers: engine.retention().stored_by_tier(), exemplar_bytes }
    }

    /// Describes the data that the configured value of a setting hides. `None` if it hides nothing.
    pub fn hidden_by(&self, setting: Setting, configured: &Configured) -> Option<String> {
        let value = configured.values[&setting];
        let (range, bytes) = self.tiers[configured.tier_of(setting).unwrap_or(0)];
        let expired = || {
            let horizon_ms = self.now_ms.saturating_sub(i64::try_from(value).ok()?);
            Some(range.before(horizon_ms)).filter(|expired| !expired.is_empty())
        };
        match setting {
            Setting::Retention { .. } => expired().map(|range| format!("the data from {range}")),
            Setting::Filter { .. } => expired().map(|range| format!("any data of its series from {range}")),
            Setting::Quota { .. } => {
                (bytes > value).then(|| format!("the oldest {} of its {bytes} bytes", bytes - value))
            }
            Setting::Dedup => {
                (!range.is_empty()).then(|| format!("all but one sample of each series and interval from {range}"))
            }
            Setting::ExemplarStore => (self.exemplar_bytes > value)
                .then(|| format!("the oldest {} bytes of exemplars", self.exemplar_bytes - value)),
        }
    }
}

/// Names the tier that a setting belongs to.
pub fn tier_name(setting: Setting) -> String {
    match setting.step_ms() {
        None | Some(0) => "the raw tier".into(),
        Some(step_ms) => format!("the {} tier", duration::print(step_ms)),
    }
}
