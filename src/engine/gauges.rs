//! The engine's state, as metrics.

use std::sync::atomic::Ordering::Relaxed;

use metrics::{counter, gauge};

use super::Engine;
use super::cache::Counts;

impl Engine {
    pub fn publish_gauges(&self) {
        let (usage, caches) = (self.memory.usage(), &self.caches);
        gauge!("promtier_active_series").set(usage.series as f64);
        for (state, pages, bytes) in [
            ("hot", usage.hot_pages, usage.hot_bytes as u64),
            ("dirty", usage.dirty_pages, usage.dirty_bytes as u64),
            ("clean", caches.clean.len(), caches.clean.size()),
        ] {
            gauge!("promtier_pages", "state" => state).set(pages as f64);
            gauge!("promtier_page_bytes", "state" => state).set(bytes as f64);
        }
        let main_bytes = (usage.hot_bytes + usage.dirty_bytes) as u64 + caches.clean.size();
        publish_cache("main", main_bytes, caches.main_target(usage), &caches.clean.counts);
        publish_cache("extent", caches.extents.size(), caches.extents.target(), &caches.extents.counts);
        publish_cache("open", self.index_size(), caches.side_target(usage), &caches.open);
        gauge!("promtier_open_datafiles").set(caches.handles.len() as f64);

        for (number, (tier, horizon_ms)) in self.tiers.iter().zip(self.horizons()).enumerate() {
            let (label, view) = ([("tier", number.to_string())], tier.view());
            let range = view.range().since(horizon_ms);
            let seconds = |time_ms: i64| if range.is_empty() { 0.0 } else { time_ms as f64 / 1000.0 };
            gauge!("promtier_tier_datafiles", &label).set(view.datafiles() as f64);
            gauge!("promtier_tier_bytes", &label).set(view.disk_bytes().saturating_sub(view.cold_bytes()) as f64);
            gauge!("promtier_tier_cold_bytes", &label).set(view.cold_bytes() as f64);
            gauge!("promtier_tier_oldest_timestamp_seconds", &label).set(seconds(range.start_ms));
            gauge!("promtier_tier_newest_timestamp_seconds", &label).set(seconds(range.end_ms));
            gauge!("promtier_tier_backfilling", &label).set(u8::from(tier.backfill_from().is_some()));
            gauge!("promtier_tier_uncompacted_datafiles", &label).set(view.untidy_files() as f64);
            // These count elsewhere. Naming them here makes them start at zero.
            counter!("promtier_rotations_total", &label).increment(0);
            counter!("promtier_compactions_total", &label).increment(0);
            counter!("promtier_compaction_read_bytes_total", &label).increment(0);
            counter!("promtier_compaction_written_bytes_total", &label).increment(0);
            counter!("promtier_backfilled_buckets_total", &label).increment(0);
            for (source, count) in ["main_cache", "extent_cache", "disk"].into_iter().zip(&caches.pages_read[number]) {
                counter!("promtier_pages_read_total", "tier" => number.to_string(), "source" => source)
                    .absolute(count.load(Relaxed));
            }
        }
    }
}

fn publish_cache(cache: &'static str, size: u64, target: u64, counts: &Counts) {
    gauge!("promtier_cache_bytes", "cache" => cache).set(size as f64);
    gauge!("promtier_cache_target_bytes", "cache" => cache).set(target as f64);
    counter!("promtier_cache_hits_total", "cache" => cache).absolute(counts.hits.load(Relaxed));
    counter!("promtier_cache_misses_total", "cache" => cache).absolute(counts.misses.load(Relaxed));
    counter!("promtier_cache_evictions_total", "cache" => cache).absolute(counts.evictions.load(Relaxed));
}
