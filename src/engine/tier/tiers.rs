//! All tiers of a store, as one list.

use std::ops::Index;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::{Tier, TierOptions, View, recovery};
use crate::io::objects::ColdStore;
use crate::io::{Folder, Result};
use crate::model::{PerTier, SeriesId, TierId, TierSteps, TimeRange};
use crate::runtime::cache::Caches;

/// The raw tier, and then the rollup tiers from fine to coarse.
pub struct Tiers {
    tiers: PerTier<Tier>,
    steps: TierSteps,
    root: Folder,
}

impl Tiers {
    /// Opens the tiers' folders in the data folder `root`. A rollup tier that is new is marked for backfill.
    pub fn open(
        root: &Folder,
        options: &[TierOptions],
        caches: &Arc<Caches>,
        cold: Option<&Arc<ColdStore>>,
    ) -> Result<Self> {
        let tiers = PerTier::from_iter(recovery::open_tiers(root, options, caches, cold)?);
        Ok(Self { tiers, steps: options.iter().filter_map(|tier| tier.step).collect(), root: root.clone() })
    }

    /// The data folder.
    pub fn root(&self) -> &Folder {
        &self.root
    }

    /// The steps of the rollup tiers.
    pub fn steps(&self) -> &TierSteps {
        &self.steps
    }

    pub fn iter(&self) -> std::slice::Iter<'_, Tier> {
        self.tiers.iter()
    }

    /// Each tier with its number, the raw tier first.
    pub fn with_ids(&self) -> impl Iterator<Item = (TierId, &Tier)> {
        self.tiers.with_ids()
    }

    pub fn raw(&self) -> &Tier {
        &self.tiers[TierId::RAW]
    }

    pub fn rollups(&self) -> &[Tier] {
        self.tiers.split_at(1).1
    }

    /// A view of each tier.
    pub fn views(&self) -> PerTier<Arc<View>> {
        loop {
            let raw = self.raw().view();
            let mut views = PerTier::from_iter(self.rollups().iter().rev().map(Tier::view));
            // No bucket in view may be ahead of a finer tier's, so they are taken in the reverse order of a flush. Nor
            // may raw samples go meanwhile, since their buckets may be virtual in the views taken so far.
            if Arc::ptr_eq(&raw, &self.raw().view()) {
                views.push(raw);
                views.reverse();
                return views;
            }
        }
    }

    /// A number that changes with each new view of any tier. Views that were taken after a call are still the newest
    /// while further calls give the same number.
    pub fn generation(&self) -> u64 {
        self.iter().map(|tier| tier.generation.load(SeqCst)).sum()
    }

    /// From the oldest sample that a tier's datafiles and virtual buckets cover to the newest.
    pub fn range_of(&self, tier: TierId) -> TimeRange {
        let view = self[tier].view();
        let folded = view.virtual_part(self.raw().view().range());
        if folded.is_empty() { view.range() } else { view.range().hull(folded) }
    }

    /// About how much has to be written to the rollup tiers before the next raw datafile can go. Buckets take no more
    /// than their samples, and neighbouring files overlap.
    pub fn materialization_bytes(&self) -> u64 {
        let tiers = self.rollups().iter().filter(|tier| tier.view().virtual_after_ms.is_some());
        2 * tiers.count() as u64 * self.raw().view().first_file_bytes()
    }

    /// From the oldest sample in any datafile to the newest.
    pub fn range(&self) -> TimeRange {
        self.iter().fold(TimeRange::EMPTY, |range, tier| range.hull(tier.view().range()))
    }

    /// Whether any datafile has a page of the series, or has damage that may hide one.
    pub fn holds(&self, series: SeriesId) -> Result<bool> {
        let mut damage = Vec::new();
        for tier in self.iter().rev() {
            let mut has_page = false;
            tier.view().pages(series, TimeRange::ALL, &mut damage, |_| has_page = true)?;
            if has_page {
                return Ok(true);
            }
        }
        Ok(!damage.is_empty())
    }

    /// The next series to be backfilled, if any tier waits for a backfill.
    pub fn backfill_from(&self) -> Option<SeriesId> {
        self.iter().filter_map(Tier::backfill_from).min()
    }

    /// Marks every rollup tier for a backfill, which checks the tier against the finer ones.
    pub fn request_backfill(&self) {
        self.rollups().iter().for_each(|tier| tier.request_backfill(false));
    }

    pub fn save_manifests(&self) -> Result<()> {
        self.iter().rev().try_for_each(Tier::save_manifest)
    }

    /// Whether a tier's manifest, or a datafile that a manifest lists, was missing at start-up. Also true for a new
    /// tier.
    pub fn has_missed_files(&self) -> bool {
        self.iter().any(|tier| tier.has_missed_files)
    }

    /// How many index entries all lookups of pages have gone through.
    #[cfg(test)]
    pub fn index_entries_read(&self) -> u64 {
        self.iter().map(|tier| tier.context.index_entries_read.load(std::sync::atomic::Ordering::Relaxed)).sum()
    }
}

impl Index<TierId> for Tiers {
    type Output = Tier;

    fn index(&self, tier: TierId) -> &Tier {
        &self.tiers[tier]
    }
}
