//! The store's state as plain values. A store sets no gauges, since many stores may be open: the server renders these.

use super::backup::BackupStats;
use super::disk_space::DiskSpaceStats;
use super::grace::GracePeriod;
use super::options::Options;
use crate::engine::{Engine, EngineStats, TierState, TierStats};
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
    pub grace_periods: Vec<GracePeriod>,
    pub metadata_entries: usize,
    pub exemplars: usize,
    pub exemplar_bytes: usize,
    pub ha_groups: usize,
    pub wal_bytes: u64,
    /// The time of the newest sample that the store has had since it was opened.
    pub newest_ms: Option<i64>,
}

impl StoreStats {
    /// The bytes of the store's tiers, index and WAL on the disk, and those of its datafiles in the cold store alone.
    pub fn local_and_cold_bytes(&self) -> [u64; 2] {
        let sum = |of: fn(&TierStats) -> u64| self.engine.tiers.iter().map(of).sum::<u64>();
        [sum(|tier| tier.local_bytes) + self.index.disk_bytes + self.wal_bytes, sum(|tier| tier.cold_bytes)]
    }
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

    /// Of a store that has these options, and does not exist yet.
    pub fn empty(options: &Options) -> Self {
        let empty = |options| TierState {
            options,
            range: TimeRange::EMPTY,
            disk_bytes: 0,
            cold_bytes: 0,
            is_backfilling: false,
        };
        let tiers = options.per_tier().unwrap_or_default().into_iter().map(empty).collect();
        Self { tiers, range: TimeRange::EMPTY, pages_in_memory: 0, series: 0, index_bytes: 0, wal_bytes: 0 }
    }

    /// Adds what another store with the same tiers holds. The tiers' options stay as they are.
    pub fn plus(mut self, other: Self) -> Self {
        for (tier, other) in self.tiers.iter_mut().zip(other.tiers) {
            tier.range = tier.range.hull(other.range);
            tier.disk_bytes += other.disk_bytes;
            tier.cold_bytes += other.cold_bytes;
            tier.is_backfilling |= other.is_backfilling;
        }
        self.range = self.range.hull(other.range);
        self.pages_in_memory += other.pages_in_memory;
        self.series += other.series;
        self.index_bytes += other.index_bytes;
        self.wal_bytes += other.wal_bytes;
        self
    }

    /// The range whose series count as current, in a store whose latest data is at `latest_ms`.
    pub fn recent(latest_ms: i64) -> TimeRange {
        TimeRange::ALL.since(latest_ms.saturating_sub(RECENT_MS))
    }
}
