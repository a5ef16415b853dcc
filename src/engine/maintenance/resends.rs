//! The warning about samples that were taken for resends, since the raw samples of their buckets are gone.

use crate::io::has_passed;
use crate::model::MINUTE_MS;

/// A backfill meets such samples in every flush, and a line for each flush would flood the log.
const WARNING_INTERVAL_MS: i64 = 10 * MINUTE_MS;

/// Counts the samples that were taken for resends, and limits the rate of warnings about them.
#[derive(Default)]
pub struct PresumedResends {
    /// How many samples no warning has reported yet.
    unreported: u64,
    warned_ms: Option<i64>,
}

impl PresumedResends {
    /// Counts samples, and warns of them unless the last warning is recent.
    pub fn record(&mut self, count: u64, now_ms: i64) {
        metrics::counter!("promtier_rollup_presumed_resends_total").increment(count);
        if let Some(count) = self.due(count, now_ms) {
            tracing::warn!(
                "{count} samples were taken for resends and left out of the rollups, as they lie inside buckets whose raw \
                 samples are gone. If they are new, delete their series over that time and send it all again, within \
                 one --grace-period or in the order of time"
            );
        }
    }

    /// The number of samples to warn of now.
    fn due(&mut self, count: u64, now_ms: i64) -> Option<u64> {
        self.unreported += count;
        let is_interval_over =
            self.warned_ms.is_none_or(|warned_ms| has_passed(warned_ms, now_ms, WARNING_INTERVAL_MS));
        if self.unreported == 0 || !is_interval_over {
            return None;
        }
        self.warned_ms = Some(now_ms);
        Some(std::mem::take(&mut self.unreported))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn resend_warnings_are_ten_minutes_apart_and_count_every_sample() {
        let mut resends = PresumedResends::default();
        let flushes = [(0, 0), (3, 1), (4, 2), (5, 10), (0, 11), (0, 30)];
        let warned = flushes.map(|(count, minute)| resends.due(count, minute * MINUTE_MS));
        assert_eq!(warned, [None, Some(3), None, None, Some(9), None]);
    }
}
