//! Retention: which samples have expired, and under which settings samples are stored.
//!
//! There are two sets of the settings that govern deletion. Reads obey the configured settings. Whatever writes or
//! deletes bytes obeys the [`Policy`], which is the same except during a grace period, when the policy keeps more.

mod filters;

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed, Ordering::SeqCst};

pub use filters::{Filter, FilterSet, Filters};

use super::dedup::Dedup;
use super::head::Heads;
use super::tier::{Tier, Tiers};
use crate::io::Clock;
use crate::model::{Horizon, PerTier, TierId, TimeRange};
use crate::runtime::{NewestSample, Resources};
use crate::sync::{RwLock, rank};

/// The settings under which the engine stores data and frees it.
pub struct Policy {
    pub retention_ms: PerTier<Option<i64>>,
    pub quota_bytes: PerTier<Option<u64>>,
    /// The same filters as for reads and in the same order, with ages that may be longer.
    pub filters: Vec<Filter>,
    /// The deduplication of stored samples. Its interval divides the interval that reads use.
    pub dedup: Dedup,
}

/// Works out the times before which samples have expired, from the settings and from the age of the data.
pub struct Retention {
    tiers: Arc<Tiers>,
    heads: Arc<Heads>,
    clock: Arc<dyn Clock>,
    /// Of all stores, so that the data of a store that gets no samples still ages.
    newest_sample: Arc<NewestSample>,
    /// The configured settings, which reads obey.
    shown_dedup: Dedup,
    shown_filters: Filters,
    /// The policy's settings, which writes and compaction obey.
    stored_dedup_ms: AtomicI64,
    stored_filters: RwLock<Arc<Filters>, rank::RetentionFilters>,
    /// From the oldest sample that was in a datafile at start-up to the newest.
    range_at_start: TimeRange,
    /// A time that counts as the newest sample's if it is later. [`Self::advance_present`] advances it.
    aged_to_ms: AtomicI64,
}

impl Retention {
    /// `dedup` and `filters` are the configured settings.
    pub(super) fn new(
        tiers: Arc<Tiers>,
        heads: Arc<Heads>,
        resources: &Resources,
        dedup: Dedup,
        filters: Vec<Filter>,
    ) -> Self {
        Self {
            shown_dedup: dedup,
            shown_filters: Filters(filters),
            stored_dedup_ms: Dedup::from_ms(tiers.raw().dedup_ms()).interval_ms().into(),
            stored_filters: RwLock::default(),
            range_at_start: tiers.range(),
            aged_to_ms: i64::MIN.into(),
            tiers,
            heads,
            clock: resources.clock.clone(),
            newest_sample: resources.newest_sample.clone(),
        }
    }

    /// The deduplication that reads obey.
    pub(super) fn shown_dedup(&self) -> Dedup {
        self.shown_dedup
    }

    /// The retention filters that reads obey.
    pub(super) fn shown_filters(&self) -> &Filters {
        &self.shown_filters
    }

    /// The deduplication under which samples are stored.
    pub fn dedup(&self) -> Dedup {
        Dedup::from_ms(self.stored_dedup_ms.load(SeqCst))
    }

    /// The retention filters under which samples are admitted and freed.
    pub(super) fn filters(&self) -> Arc<Filters> {
        self.stored_filters.read().clone()
    }

    pub(super) fn set_dedup(&self, dedup: Dedup) {
        self.stored_dedup_ms.store(dedup.interval_ms(), SeqCst);
    }

    pub(super) fn set_filters(&self, filters: Filters) {
        *self.stored_filters.write() = Arc::new(filters);
    }

    /// Whether the policy's filters or deduplication differ from those in force.
    pub fn needs_rewrites(&self, policy: &Policy) -> bool {
        self.dedup() != policy.dedup || self.filters().0 != policy.filters
    }

    /// From the oldest sample that the engine has held since start-up to the newest.
    pub fn seen(&self) -> TimeRange {
        self.heads.seen().hull(self.range_at_start)
    }

    /// By tier, the times and the bytes that the tier holds, whether reads show them or not. Walks through all heads.
    pub fn stored_by_tier(&self) -> Vec<(TimeRange, u64)> {
        let in_memory = self.heads.bounds().0;
        let stored = |(id, tier): (TierId, &Tier)| (self.tiers.range_of(id).hull(in_memory), tier.view().disk_bytes());
        self.tiers.with_ids().map(stored).collect()
    }

    /// Each tier's horizon for reads.
    ///
    /// Age counts from the clock or the newest sample of any store, whichever is earlier: a clock that jumps ahead
    /// erases nothing, and neither does a sample from the future.
    pub fn horizons(&self) -> PerTier<Horizon> {
        self.horizons_of(FilterSet::NONE)
    }

    /// Each tier's horizon for reads of a series that these retention filters select.
    pub fn horizons_of(&self, filters: FilterSet) -> PerTier<Horizon> {
        let present_ms = self.present_ms();
        let horizon = |(id, tier): (TierId, &Tier)| {
            let ages_ms = tier.options.retention_ms.into_iter().chain(self.shown_filters.age_ms(filters, id));
            strictest_horizon(present_ms, ages_ms).max(Horizon::at(tier.quota_horizon_ms()))
        };
        self.tiers.with_ids().map(horizon).collect()
    }

    /// Each tier's horizon under the policy, for a series that these retention filters select. During a grace period it
    /// is earlier than the horizon for reads.
    pub fn kept_horizons(&self, filters: FilterSet) -> PerTier<Horizon> {
        let present_ms = self.present_ms();
        let stored_filters = self.stored_filters.read();
        let horizon = |(id, tier): (TierId, &Tier)| {
            strictest_horizon(
                present_ms,
                tier.limits.retention_ms().into_iter().chain(stored_filters.age_ms(filters, id)),
            )
        };
        self.tiers.with_ids().map(horizon).collect()
    }

    /// The earliest of the [`Self::kept_horizons`]: no tier keeps an older sample of such a series.
    pub fn earliest_kept_horizon(&self, filters: FilterSet) -> Horizon {
        self.kept_horizons(filters).into_iter().min().unwrap_or(Horizon::NONE)
    }

    /// The time from which age counts: the clock, or the time of the newest sample of any store if that is earlier.
    pub fn present_ms(&self) -> i64 {
        self.clock.now_ms().min(self.newest_ms().unwrap_or(i64::MAX))
    }

    /// The present at which files are next worth freeing or moving, if no further sample comes. `None` if that never
    /// happens. Walks through all heads.
    pub fn next_expiry_ms(&self) -> Option<i64> {
        let present_ms = self.present_ms();
        let filters = self.filters();
        let of_tier = |((id, tier), (range, _)): ((TierId, &Tier), (TimeRange, u64))| {
            let end_ms = range.last_ms()?;
            // These two leave the files in the tier, and have no more to do once the newest sample is long past them.
            let partial_ages_ms =
                [filters.age_ms(FilterSet::ALL, id), tier.options.cold_after_ms].into_iter().flatten();
            let pending_ms =
                partial_ages_ms.filter(|age_ms| end_ms.saturating_add(age_ms.saturating_mul(2)) > present_ms);
            let age_ms = pending_ms.chain(tier.limits.retention_ms()).min()?;
            let share_ms = Tier::share_of(age_ms);
            let first_ms = end_ms.min(range.start_ms.saturating_add(share_ms)).saturating_add(age_ms).saturating_add(1);
            Some(if first_ms > present_ms { first_ms } else { present_ms.saturating_add(share_ms) })
        };
        self.tiers.with_ids().zip(self.stored_by_tier()).filter_map(of_tier).min()
    }

    /// A tier's floor, retention filters aside: the newest time at which the tier may lack samples that another tier
    /// has. `None` if the tier is complete.
    pub fn floor_ms(&self, tier: TierId) -> Option<i64> {
        self.tiers[tier].view().floor_ms.max(self.horizons()[tier].floor_ms())
    }

    fn newest_ms(&self) -> Option<i64> {
        Some(self.seen().last_ms().max(self.newest_sample.time_ms())?.max(self.aged_to_ms.load(Relaxed)))
    }

    /// Advances the retention's present as if a sample had arrived `passed_ms` after the newest, but not past the
    /// clock.
    pub fn advance_present(&self, passed_ms: i64) {
        if let Some(newest_ms) = self.newest_ms() {
            self.aged_to_ms.store(newest_ms.saturating_add(passed_ms).min(self.clock.now_ms()), Relaxed);
        }
    }

    /// The newest time at which the raw tier may lack samples of any series, or `i64::MIN`.
    pub fn raw_floor_ms(&self) -> i64 {
        let filtered_ms = self.horizons_of(FilterSet::ALL)[TierId::RAW].floor_ms();
        self.tiers.raw().view().highest_floor_ms().max(filtered_ms).unwrap_or(i64::MIN)
    }

    /// The times at which the raw tier may lack samples that the rollups still stand for.
    pub fn rollups_only(&self) -> TimeRange {
        Some(self.raw_floor_ms())
            .filter(|&floor_ms| floor_ms > i64::MIN && !self.tiers.steps().is_empty())
            .map_or(TimeRange::EMPTY, |floor_ms| self.seen().until(floor_ms))
    }

    /// The time before which no tier keeps a sample. Walks through all heads.
    pub fn oldest_ms(&self) -> i64 {
        let held = self.heads.bounds().0.hull(self.tiers.range());
        held.start_ms.max(self.earliest_kept_horizon(FilterSet::NONE).ms())
    }
}

/// The horizon for the shortest of these ages.
fn strictest_horizon(present_ms: i64, ages_ms: impl Iterator<Item = i64>) -> Horizon {
    ages_ms.min().map_or(Horizon::NONE, |age_ms| Horizon::of_age(present_ms, age_ms))
}
