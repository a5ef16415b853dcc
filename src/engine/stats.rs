//! The engine's state as plain values, for metrics and for the page at `/`.

use super::head::{Heads, Usage};
use super::retention::Retention;
use super::tier::{TierOptions, Tiers};
use crate::model::TimeRange;

/// The figures behind the engine's gauges.
pub struct EngineStats {
    pub memory: Usage,
    /// The raw tier first.
    pub tiers: Vec<TierStats>,
}

/// The figures of one tier's files.
pub struct TierStats {
    /// From the oldest sample that has not expired to the newest.
    pub range: TimeRange,
    pub datafiles: usize,
    pub uncompacted_datafiles: usize,
    pub local_bytes: u64,
    pub cold_bytes: u64,
    pub is_backfilling: bool,
    /// How many pages reads have taken from the main cache, the extent cache and the disk.
    pub pages_read: [u64; 3],
}

/// What a tier holds, in its files and in memory.
pub struct TierState {
    pub options: TierOptions,
    /// From the oldest sample that the tier can return to the newest.
    pub range: TimeRange,
    pub disk_bytes: u64,
    /// The size of the datafiles that are only in the cold store.
    pub cold_bytes: u64,
    pub is_backfilling: bool,
}

impl EngineStats {
    pub(super) fn new(tiers: &Tiers, heads: &Heads, retention: &Retention) -> Self {
        let tiers = tiers.with_ids().zip(retention.horizons()).map(|((id, tier), horizon)| {
            let view = tier.view();
            TierStats {
                range: horizon.retained(tiers.range_of(id)),
                datafiles: view.datafiles(),
                uncompacted_datafiles: view.uncompacted_files(),
                local_bytes: view.disk_bytes().saturating_sub(view.cold_bytes()),
                cold_bytes: view.cold_bytes(),
                is_backfilling: view.is_backfilling(),
                pages_read: tier.pages_read(),
            }
        });
        Self { memory: heads.usage(), tiers: tiers.collect() }
    }
}

impl TierState {
    pub(super) fn of_all(tiers: &Tiers, heads: &Heads, retention: &Retention) -> Vec<Self> {
        let in_memory = heads.bounds().0;
        let states = tiers.with_ids().zip(retention.horizons()).map(|((id, tier), horizon)| {
            let view = tier.view();
            // The hot page of a coarse tier can reach back further than a finer tier's files do.
            let in_memory = view.floor_ms.map_or(in_memory, |floor_ms| in_memory.after(floor_ms));
            let held = if in_memory.is_empty() { tiers.range_of(id) } else { tiers.range_of(id).hull(in_memory) };
            let range = horizon.retained(held);
            Self {
                options: tier.options,
                range: if range.is_empty() { TimeRange::EMPTY } else { range },
                disk_bytes: view.disk_bytes().saturating_sub(view.cold_bytes()),
                cold_bytes: view.cold_bytes(),
                is_backfilling: view.is_backfilling(),
            }
        });
        states.collect()
    }
}
