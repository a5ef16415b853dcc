//! The store at a glance: what each tier holds, and how far back.

use super::Store;
pub use crate::engine::TierState;
use crate::model::{HOUR_MS, TimeRange};

/// About what Prometheus holds in its head, and so what its users mean by the current series.
const RECENT_MS: i64 = 2 * HOUR_MS;

pub struct Overview {
    /// The raw tier first.
    pub tiers: Vec<TierState>,
    /// From the oldest sample to the newest. Empty if the store is.
    pub range: TimeRange,
    /// The clock, or the time of the newest sample if that is earlier.
    pub present_ms: i64,
    /// From two hours before that on.
    pub recent: TimeRange,
    pub pages_in_memory: usize,
    pub series: u64,
    pub index_bytes: u64,
    pub log_bytes: u64,
}

impl Store {
    /// Walks through all series in memory, and reads nothing from the disk.
    pub(crate) fn overview(&self) -> Overview {
        let (core, tiers) = (&self.core, self.core.engine.tier_states());
        let range = tiers.iter().fold(TimeRange::EMPTY, |range, tier| range.hull(tier.range));
        let present_ms = core.engine.present_ms();
        let (index, log) = (core.registry.stats(), core.wal.size());
        Overview {
            tiers,
            range,
            present_ms,
            recent: TimeRange::ALL.since(present_ms.saturating_sub(RECENT_MS)),
            pages_in_memory: core.engine.pages_in_memory(),
            series: index.series,
            index_bytes: index.disk_bytes,
            log_bytes: log.segment_bytes + log.checkpoint_bytes,
        }
    }
}
