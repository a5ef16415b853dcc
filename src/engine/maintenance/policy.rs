//! Putting a [`Policy`] in force.

use super::{BackfillStage, Maintenance};
use crate::engine::dedup::Dedup;
use crate::engine::retention::{FilterSet, Filters, Policy};
use crate::engine::tier::{HeldFiles, RawFile};

impl Maintenance {
    /// Applies the policy's retention and quotas.
    pub fn adopt_limits(&mut self, policy: &Policy) {
        for (id, tier) in self.tiers.with_ids() {
            tier.limits.set(policy.retention_ms[id], policy.quota_bytes[id]);
        }
    }

    /// Hides from reads what each tier's configured quota would drop, where the policy has a larger quota.
    pub fn hide_over_quota(&mut self) {
        for (tier, horizon) in self.tiers.iter().zip(self.retention.kept_horizons(FilterSet::NONE)) {
            tier.hide_over_quota(self.now_ms(), horizon.ms());
        }
    }

    /// Applies the policy's filters and deduplication, and schedules the backfill and the compactions that they call
    /// for. No compaction may be under way.
    pub fn adopt_rewrites(&mut self, policy: &Policy) {
        let filters = Filters(policy.filters.clone());
        for (id, tier) in self.tiers.with_ids() {
            tier.picker().adopt_filters(filters.hash(id), &filters.keys());
        }
        self.retention.set_filters(filters);
        self.adopt_dedup(policy.dedup);
        self.backfill_stage = BackfillStage::NotBegun;
    }

    /// Sets the dedup interval, and schedules the rewriting of the tiers that were written under another interval.
    fn adopt_dedup(&mut self, dedup: Dedup) {
        let raw = self.tiers.raw();
        let has_samples = raw.view().datafiles() > 0;
        let has_changed = raw.picker().adopt_dedup(dedup.interval_ms(), dedup.is_on());
        if has_changed && has_samples && dedup.is_on() {
            tracing::warn!("--dedup-interval has changed, and is applied to the stored samples too");
        }
        for tier in self.tiers.rollups() {
            let has_changed = tier.picker().adopt_dedup(dedup.interval_ms(), false);
            if has_changed && has_samples {
                tier.request_backfill(true);
            }
        }
        self.heads.set_dedup(dedup);
        self.retention.set_dedup(dedup);
    }

    /// The raw tier's datafiles, in the order of writing.
    pub fn raw_files(&self) -> Vec<RawFile> {
        self.tiers.raw().raw_files()
    }

    /// Exempts some raw datafiles from the retention and the filters, until the next call.
    pub fn hold_raw_files(&mut self, held: HeldFiles) {
        self.tiers.raw().limits.hold_files(held);
    }
}
