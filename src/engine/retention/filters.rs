//! Retention filters: a shorter retention for some series. The store determines which filters select a series.
//!
//! Reads hide expired data at once, and compaction removes it from the disk. A tier records a separate floor for each
//! filter, so that the other series' rollups can still be used without a check against finer tiers.

use xxhash_rust::xxh3::xxh3_64;

use crate::engine::tier::View;
use crate::model::{PerTier, TierId, TimeRange};

/// A partly expired file is compacted again each time that this fraction of its time range has expired.
const EXPIRED_FRACTION: u64 = 4;

/// A retention filter as the engine sees it: the longest ages for the series of one selector.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Filter {
    /// Identifies the selector across restarts.
    pub key: u64,
    /// The age at which samples expire. `None` leaves the tier's retention as it is.
    pub ages_ms: PerTier<Option<i64>>,
}

/// A subset of the filters, as one bit for each index in [`Filters`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FilterSet(u64);

impl FilterSet {
    pub const CAPACITY: usize = u64::BITS as usize;
    pub const NONE: Self = Self(0);
    pub const ALL: Self = Self(u64::MAX);

    pub fn with(self, index: usize) -> Self {
        Self(self.0 | 1 << index)
    }

    pub fn contains(self, index: usize) -> bool {
        self.0 >> index & 1 == 1
    }

    pub fn is_empty(self) -> bool {
        self == Self::NONE
    }
}

/// All retention filters of a store, in the order in which they are configured.
#[derive(Default)]
pub struct Filters(pub Vec<Filter>);

impl Filters {
    fn of(&self, set: FilterSet) -> impl Iterator<Item = &Filter> {
        self.0.iter().enumerate().filter(move |&(index, _)| set.contains(index)).map(|(_, filter)| filter)
    }

    /// The key and the age of the filter in `set` that keeps the least in a tier.
    pub fn strictest(&self, set: FilterSet, tier: TierId) -> Option<(u64, i64)> {
        self.of(set).filter_map(|filter| Some((filter.key, filter.ages_ms[tier]?))).min_by_key(|&(_, age_ms)| age_ms)
    }

    pub fn age_ms(&self, set: FilterSet, tier: TierId) -> Option<i64> {
        self.strictest(set, tier).map(|(_, age_ms)| age_ms)
    }

    /// The newest time from which the filters in `set` have removed data in a tier.
    pub fn floor_ms(&self, set: FilterSet, view: &View) -> Option<i64> {
        self.of(set).filter_map(|filter| view.filter_floors.get(&filter.key)).max().copied()
    }

    pub fn keys(&self) -> Vec<u64> {
        self.0.iter().map(|filter| filter.key).collect()
    }

    /// A hash of the filters' keys and their ages in a tier, by which the tier detects a change of the filters.
    pub fn hash(&self, tier: TierId) -> u64 {
        let words = self.0.iter().flat_map(|filter| [filter.key, filter.ages_ms[tier].unwrap_or(0) as u64]);
        xxh3_64(&Vec::from_iter(words.flat_map(u64::to_le_bytes)))
    }

    /// Whether enough of a file's range has expired under some filter between `filtered_ms` and `present_ms`.
    pub fn are_due(&self, tier: TierId, range: TimeRange, filtered_ms: i64, present_ms: i64) -> bool {
        let length_ms = |range: TimeRange| range.end_ms.abs_diff(range.start_ms);
        self.0.iter().filter_map(|filter| filter.ages_ms[tier]).any(|age_ms| {
            let expired = range.since(filtered_ms.saturating_sub(age_ms)).before(present_ms.saturating_sub(age_ms));
            !expired.is_empty()
                && (expired.end_ms == range.end_ms || length_ms(expired) > length_ms(range) / EXPIRED_FRACTION)
        })
    }
}
