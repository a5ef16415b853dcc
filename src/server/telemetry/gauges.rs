//! Sets the gauges that describe a tenant and the shared caches, from their stats.

use metrics::{counter, gauge};

use crate::anomaly::AnomalyStats;
use crate::runtime::cache::{CacheStats, CachesStats};
use crate::runtime::memory::MemoryStats;
use crate::store::{BackupStats, StoreStats, TierStats};
use crate::tenant::Tenant;

/// To be called before each rendering of `/metrics`.
pub fn publish(tenant: &Tenant) {
    let store = tenant.store();
    let stats = store.stats();
    publish_store(&stats);
    stats.engine.tiers.iter().enumerate().for_each(|(number, tier)| publish_tier(number, tier));
    publish_caches(&store.resources().caches.stats());
    publish_memory(&store.resources().memory.stats());
    if let Some(backup) = stats.backup {
        publish_backup(backup);
    }
    if let Some(anomalies) = tenant.anomaly_stats() {
        publish_anomalies(anomalies);
    }
}

fn seconds(ms: i64) -> f64 {
    ms as f64 / 1000.0
}

fn publish_store(stats: &StoreStats) {
    let memory = stats.engine.memory;
    gauge!("promtier_active_series").set(memory.series as f64);
    publish_pages("hot", memory.hot_pages, memory.hot_bytes as u64);
    publish_pages("dirty", memory.dirty_pages, memory.dirty_bytes as u64);
    gauge!("promtier_wal_bytes").set(stats.wal_bytes as f64);

    gauge!("promtier_series").set(stats.index.series as f64);
    gauge!("promtier_index_cached_series").set(stats.index.cached_series as f64);
    gauge!("promtier_index_files").set(stats.index.files as f64);
    gauge!("promtier_index_bytes").set(stats.index.disk_bytes as f64);
    gauge!("promtier_index_memory_bytes").set(stats.index.memory_bytes as f64);
    for count in &stats.new_series {
        gauge!("promtier_new_series", "window" => count.window).set(count.created as f64);
        if let Some(limit) = count.limit {
            gauge!("promtier_new_series_limit", "window" => count.window).set(limit as f64);
        }
    }

    if let Some([active, limit]) = stats.active_series {
        gauge!("promtier_hourly_active_series").set(active as f64);
        gauge!("promtier_hourly_active_series_limit").set(limit as f64);
    }

    gauge!("promtier_read_only").set(u8::from(stats.disk_space.is_read_only));
    gauge!("promtier_disk_required_bytes").set(stats.disk_space.required_bytes as f64);
    if let Some(free_bytes) = stats.disk_space.free_bytes {
        gauge!("promtier_disk_free_bytes").set(free_bytes as f64);
    }
    gauge!("promtier_grace_remaining_seconds").set(seconds(stats.grace_remaining_ms));
    gauge!("promtier_metadata_entries").set(stats.metadata_entries as f64);
    gauge!("promtier_exemplars").set(stats.exemplars as f64);
    gauge!("promtier_exemplar_bytes").set(stats.exemplar_bytes as f64);
    gauge!("promtier_ha_groups").set(stats.ha_groups as f64);
}

fn publish_pages(state: &'static str, pages: usize, bytes: u64) {
    gauge!("promtier_pages", "state" => state).set(pages as f64);
    gauge!("promtier_page_bytes", "state" => state).set(bytes as f64);
}

fn publish_tier(number: usize, tier: &TierStats) {
    let label = [("tier", number.to_string())];
    let timestamp = |time_ms| if tier.range.is_empty() { 0.0 } else { seconds(time_ms) };
    gauge!("promtier_tier_datafiles", &label).set(tier.datafiles as f64);
    gauge!("promtier_tier_bytes", &label).set(tier.local_bytes as f64);
    gauge!("promtier_tier_cold_bytes", &label).set(tier.cold_bytes as f64);
    gauge!("promtier_tier_oldest_timestamp_seconds", &label).set(timestamp(tier.range.start_ms));
    gauge!("promtier_tier_newest_timestamp_seconds", &label).set(timestamp(tier.range.end_ms));
    gauge!("promtier_tier_backfilling", &label).set(u8::from(tier.is_backfilling));
    gauge!("promtier_tier_uncompacted_datafiles", &label).set(tier.uncompacted_datafiles as f64);
    // The engine increments these counters. Naming them here makes them start at zero.
    counter!("promtier_rotations_total", &label).increment(0);
    counter!("promtier_compactions_total", &label).increment(0);
    counter!("promtier_compaction_read_bytes_total", &label).increment(0);
    counter!("promtier_compaction_written_bytes_total", &label).increment(0);
    counter!("promtier_backfilled_buckets_total", &label).increment(0);
    counter!("promtier_materialized_buckets_total", &label).increment(0);
    for (source, count) in ["main_cache", "extent_cache", "disk"].into_iter().zip(tier.pages_read) {
        counter!("promtier_pages_read_total", "tier" => number.to_string(), "source" => source).absolute(count);
    }
}

fn publish_caches(caches: &CachesStats) {
    publish_pages("clean", caches.clean_pages, caches.clean_bytes);
    publish_cache("main", caches.main);
    publish_cache("extent", caches.extent);
    publish_cache("open", caches.open);
    gauge!("promtier_open_datafiles").set(caches.open_datafiles as f64);
}

fn publish_cache(cache: &'static str, stats: CacheStats) {
    gauge!("promtier_cache_bytes", "cache" => cache).set(stats.size_bytes as f64);
    gauge!("promtier_cache_target_bytes", "cache" => cache).set(stats.target_bytes as f64);
    counter!("promtier_cache_hits_total", "cache" => cache).absolute(stats.hits);
    counter!("promtier_cache_misses_total", "cache" => cache).absolute(stats.misses);
    counter!("promtier_cache_evictions_total", "cache" => cache).absolute(stats.evictions);
}

fn publish_memory(memory: &MemoryStats) {
    gauge!("promtier_memory_limit_bytes").set(memory.limit_bytes as f64);
    gauge!("promtier_memory_used_bytes").set(memory.measured_bytes as f64);
    gauge!("promtier_memory_series_room_bytes").set(memory.series_room_bytes as f64);
    for &(part, bytes) in &memory.parts {
        gauge!("promtier_memory_pool_bytes", "part" => part).set(bytes as f64);
    }
}

fn publish_backup(backup: BackupStats) {
    gauge!("promtier_cold_up").set(u8::from(backup.is_up));
    if let Some(interval_ms) = backup.interval_ms {
        gauge!("promtier_cold_sync_interval_seconds").set(seconds(interval_ms));
    }
    if let Some(taken_ms) = backup.point_taken_ms {
        gauge!("promtier_cold_point_timestamp_seconds").set(seconds(taken_ms));
    }
    if let Some(is_superseded) = backup.is_superseded {
        gauge!("promtier_cold_superseded").set(u8::from(is_superseded));
    }
    if let Some(count) = backup.lost_datafiles {
        gauge!("promtier_cold_lost_datafiles").set(count as f64);
    }
    if let Some(bytes) = backup.stored_bytes {
        gauge!("promtier_cold_store_bytes").set(bytes as f64);
    }
}

fn publish_anomalies(stats: AnomalyStats) {
    gauge!("promtier_anomaly_watched_series").set(stats.watched_series as f64);
    gauge!("promtier_anomaly_left_out_series").set(stats.left_out_series as f64);
    gauge!("promtier_anomaly_backlog_series").set(stats.backlog_series as f64);
    gauge!("promtier_anomaly_models").set(stats.models as f64);
    gauge!("promtier_anomaly_lag_seconds").set(stats.lag_ms as f64 / 1000.0);
}
