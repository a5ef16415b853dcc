//! The metrics with the most series. Counting visits every recent series, so a large store's count is cached.

use std::cmp::Reverse;

use crate::error::Error;
use crate::model::MINUTE_MS;
use crate::store::{Lookup, Scope};
use crate::sync::Mutex;

/// The number of metrics shown. Their table is then about as tall as the table of tiers beside it.
const SHOWN: usize = 10;
/// A count of fewer series is not reused. It is too quick for a visitor to notice, and a new user sees each new metric
/// at once.
const MIN_CACHED_SERIES: u64 = 50_000;
/// How long a count is reused: enough for a few queries in a row, each of which renders the page again.
const CACHE_TTL_MS: i64 = MINUTE_MS;

/// The metrics with the most recent series, and the totals over all metrics.
#[derive(Clone)]
pub struct LargestMetrics {
    /// The names of the largest metrics, each with its number of series, largest first.
    pub first: Vec<(String, u64)>,
    pub series: u64,
    pub metrics: u64,
}

impl LargestMetrics {
    pub fn count(scope: &Scope<'_>, lookup: Lookup<'_>) -> Result<Self, Error> {
        let census = scope.cardinality(lookup, true)?;
        let mut all = Vec::from_iter(census.pairs().map(|(_, name, series)| (Reverse(series), name)));
        all.sort_unstable();
        let first = all.iter().take(SHOWN).map(|(series, name)| (String::from_utf8_lossy(name).into(), series.0));
        Ok(Self { first: first.collect(), series: census.series(), metrics: all.len() as u64 })
    }
}

/// The most recent costly count of the largest metrics.
#[derive(Default)]
pub struct LargestMetricsCache(Mutex<Option<CachedCount>>);

#[derive(Clone)]
struct CachedCount {
    tenants: String,
    counted_ms: i64,
    largest: LargestMetrics,
}

impl LargestMetricsCache {
    /// The cached count if it is recent and of the same tenants, or else a new one. `count` runs without the lock.
    pub(super) fn get(
        &self,
        tenants: String,
        now_ms: i64,
        count: impl FnOnce() -> Result<LargestMetrics, Error>,
    ) -> Result<LargestMetrics, Error> {
        let cached = self.0.lock().clone();
        if let Some(CachedCount { tenants: counted, counted_ms, largest }) = cached
            && (0..CACHE_TTL_MS).contains(&(now_ms - counted_ms))
            && counted == tenants
        {
            return Ok(largest);
        }
        let largest = count()?;
        if largest.series >= MIN_CACHED_SERIES {
            *self.0.lock() = Some(CachedCount { tenants, counted_ms: now_ms, largest: largest.clone() });
        }
        Ok(largest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_large_count_is_cached_and_only_for_its_tenants_and_a_minute() {
        let last = LargestMetricsCache::default();
        let get = |(tenant, now_ms, series): (&str, _, _)| {
            last.get(tenant.into(), now_ms, || Ok(LargestMetrics { first: Vec::new(), series, metrics: 1 }))
        };
        let visits = [
            ("a", 0, 7),
            ("a", 1, 60_000),
            ("b", 2, 8),
            ("a", 60_000, 60_001),
            ("a", 60_001, 60_002),
            ("a", 0, 60_003),
        ];
        assert_eq!(visits.map(|query| get(query).unwrap().series), [7, 60_000, 8, 60_000, 60_002, 60_003]);
    }
}
