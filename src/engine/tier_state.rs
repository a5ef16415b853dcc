//! What each tier holds, for people to look at.

use super::{Engine, TierOptions};
use crate::model::TimeRange;

pub struct TierState {
    pub options: TierOptions,
    /// From the oldest sample that it answers for to the newest, whether in its files or still in memory.
    pub range: TimeRange,
    pub disk_bytes: u64,
    /// Of the datafiles that are only in the cold store.
    pub cold_bytes: u64,
    pub is_backfilling: bool,
}

impl Engine {
    /// The raw tier first. Walks through all heads.
    pub fn tier_states(&self) -> Vec<TierState> {
        let in_memory = self.memory.extent().0;
        let states = self.tiers.iter().zip(self.horizons()).map(|(tier, horizon_ms)| {
            let view = tier.view();
            // The hot page of a coarse tier can reach back further than a finer tier's files do.
            let in_memory = view.floor_ms.map_or(in_memory, |floor_ms| in_memory.after(floor_ms));
            let held = if in_memory.is_empty() { view.range() } else { view.range().hull(in_memory) };
            let range = Some(held.since(horizon_ms)).filter(|range| !range.is_empty()).unwrap_or(TimeRange::EMPTY);
            let is_backfilling = tier.backfill_from().is_some();
            let cold_bytes = view.cold_bytes();
            let disk_bytes = view.disk_bytes().saturating_sub(cold_bytes);
            TierState { options: tier.options, range, disk_bytes, cold_bytes, is_backfilling }
        });
        states.collect()
    }

    /// The hot and dirty ones.
    pub fn pages_in_memory(&self) -> usize {
        let usage = self.memory.usage();
        usage.hot_pages + usage.dirty_pages
    }
}
