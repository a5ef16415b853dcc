//! The store's state as plain values. A store sets no gauges, since many stores may be open: the server renders these.

use super::backup::BackupStats;
use super::disk_space::DiskSpaceStats;
use crate::engine::{Engine, EngineStats, TierState};
use crate::index::{IndexStats, NewSeriesCount, SeriesIndex};
use crate::model::{HOUR_MS, TimeRange};

/// About what Prometheus holds in its head, and so what its users mean by the current series.
const RECENT_MS: i64 = 2 * HOUR_MS;

/// The figures behind a store's gauges.
pub struct StoreStats {
    pub engine: EngineStats,
    pub index: IndexStats,
    pub new_series: [NewSeriesCount; 2],
    /// How many series were written to in the last hour, and how many may be. `None` without such a limit.
    pub active_series: Option<[u64; 2]>,
    pub disk_space: DiskSpaceStats,
    /// `None` without a cold store.
    pub backup: Option<BackupStats>,
    pub grace_remaining_ms: i64,
    pub metadata_entries: usize,
    pub exemplars: usize,
    pub exemplar_bytes: usize,
    pub ha_groups: usize,
    pub wal_bytes: u64,
}

/// The store at a glance: what each tier holds, and how far back.
pub struct Overview {
    /// The raw tier first.
    pub tiers: Vec<TierState>,
    /// From the oldest sample to the newest. Empty if the store is.
    pub range: TimeRange,
    pub pages_in_memory: usize,
    pub series: u64,
    pub index_bytes: u64,
    pub wal_bytes: u64,
}

impl Overview {
    pub(super) fn new(engine: &Engine, index: &SeriesIndex) -> Self {
        let tiers = engine.tier_states();
        let memory = engine.stats().memory;
        let index = index.stats();
        let wal = engine.wal().size();
        Self {
            range: tiers.iter().fold(TimeRange::EMPTY, |range, tier| range.hull(tier.range)),
            tiers,
            pages_in_memory: memory.hot_pages + memory.dirty_pages,
            series: index.series,
            index_bytes: index.disk_bytes,
            wal_bytes: wal.segment_bytes + wal.checkpoint_bytes,
        }
    }

    /// The range whose series count as current, in a store whose latest data is at `latest_ms`.
    pub fn recent(latest_ms: i64) -> TimeRange {
        TimeRange::ALL.since(latest_ms.saturating_sub(RECENT_MS))
    }
}
