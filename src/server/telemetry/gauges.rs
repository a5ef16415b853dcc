//! Sets the gauges that describe the stores and the shared caches, from their stats.
//!
//! A gauge covers all open stores: sizes are added up, and a state is that of the store which is worst off.

use metrics::{counter, gauge};

use super::exposition;
use crate::anomaly::AnomalyStats;
use crate::model::TimeRange;
use crate::runtime::Resources;
use crate::runtime::cache::{CacheStats, CachesStats};
use crate::runtime::memory::MemoryStats;
use crate::store::{BackupStats, StoreStats, TierStats};
use crate::tenant::TenantSummary;

/// To be called before each rendering of `/metrics`. Returns the text of the gauges that a reload can take away, which
/// the recorder could not.
pub fn publish(tenants: &[TenantSummary], closed_pages_read: Vec<[u64; 3]>, resources: &Resources) -> String {
    let open = || tenants.iter().filter_map(|tenant| tenant.stats.as_deref());
    let stores = Vec::from_iter(open().map(|(stats, _)| stats));
    publish_stores(&stores);
    for number in 0..stores.first().map_or(0, |stats| stats.engine.tiers.len()) {
        let tiers = Vec::from_iter(stores.iter().map(|stats| &stats.engine.tiers[number]));
        publish_tier(number, &tiers, closed_pages_read.get(number).copied().unwrap_or_default());
    }
    publish_caches(&resources.caches.stats());
    publish_memory(&resources.memory.stats());
    publish_backups(&Vec::from_iter(stores.iter().filter_map(|stats| stats.backup)));
    publish_anomalies(&Vec::from_iter(open().filter_map(|(_, anomalies)| *anomalies)));
    series_limits(&stores)
}

fn seconds(ms: i64) -> f64 {
    ms as f64 / 1000.0
}

fn publish_stores(stores: &[&StoreStats]) {
    let sum = |of: fn(&StoreStats) -> u64| stores.iter().map(|stats| of(stats)).sum::<u64>() as f64;
    let count = |of: fn(&StoreStats) -> usize| stores.iter().map(|stats| of(stats)).sum::<usize>();
    gauge!("promtier_active_series").set(count(|stats| stats.engine.memory.series) as f64);
    let hot_bytes = count(|stats| stats.engine.memory.hot_bytes);
    publish_pages("hot", count(|stats| stats.engine.memory.hot_pages), hot_bytes as u64);
    let dirty_bytes = count(|stats| stats.engine.memory.dirty_bytes);
    publish_pages("dirty", count(|stats| stats.engine.memory.dirty_pages), dirty_bytes as u64);
    gauge!("promtier_wal_bytes").set(sum(|stats| stats.wal_bytes));

    gauge!("promtier_series").set(sum(|stats| stats.index.series));
    gauge!("promtier_index_cached_series").set(sum(|stats| stats.index.cached_series));
    gauge!("promtier_index_files").set(sum(|stats| stats.index.files));
    gauge!("promtier_index_bytes").set(sum(|stats| stats.index.disk_bytes));
    gauge!("promtier_index_memory_bytes").set(sum(|stats| stats.index.memory_bytes));

    let disks = || stores.iter().map(|stats| &stats.disk_space);
    gauge!("promtier_read_only").set(u8::from(disks().any(|disk| disk.is_read_only)));
    gauge!("promtier_disk_required_bytes").set(disks().map(|disk| disk.required_bytes).max().unwrap_or(0) as f64);
    if let Some(free_bytes) = disks().filter_map(|disk| disk.free_bytes).min() {
        gauge!("promtier_disk_free_bytes").set(free_bytes as f64);
    }
    let grace_ms = stores.iter().map(|stats| stats.grace_remaining_ms).filter(|&ms| ms > 0).min();
    gauge!("promtier_grace_remaining_seconds").set(seconds(grace_ms.unwrap_or(0)));
    gauge!("promtier_metadata_entries").set(count(|stats| stats.metadata_entries) as f64);
    gauge!("promtier_exemplars").set(count(|stats| stats.exemplars) as f64);
    gauge!("promtier_exemplar_bytes").set(count(|stats| stats.exemplar_bytes) as f64);
    gauge!("promtier_ha_groups").set(count(|stats| stats.ha_groups) as f64);
}

/// Each count of series with its limit, from the store that is nearest to that limit. Where no store has a limit on new
/// series, their count is the sum.
fn series_limits(stores: &[&StoreStats]) -> String {
    let nearest = |all: &mut dyn Iterator<Item = [u64; 2]>| {
        all.max_by(|a, b| (u128::from(a[0]) * u128::from(b[1])).cmp(&(u128::from(b[0]) * u128::from(a[1]))))
    };
    let mut limits = Vec::new();
    for (at, window) in
        stores.first().into_iter().flat_map(|stats| stats.new_series.map(|count| count.window)).enumerate()
    {
        let counts = || stores.iter().map(|stats| stats.new_series[at]);
        let limited = nearest(&mut counts().filter_map(|count| Some([count.created, count.limit?])));
        let created = limited.map_or_else(|| counts().map(|count| count.created).sum(), |[created, _]| created);
        gauge!("promtier_new_series", "window" => window).set(created as f64);
        limits.extend(limited.map(|[_, limit]| (Some(window), limit as f64)));
    }
    let mut text = String::new();
    exposition::put(&mut text, "promtier_new_series_limit", limits);
    let active = nearest(&mut stores.iter().filter_map(|stats| stats.active_series));
    exposition::put(&mut text, "promtier_hourly_active_series", active.map(|[count, _]| (None, count as f64)));
    exposition::put(&mut text, "promtier_hourly_active_series_limit", active.map(|[_, limit]| (None, limit as f64)));
    text
}

fn publish_pages(state: &'static str, pages: usize, bytes: u64) {
    gauge!("promtier_pages", "state" => state).set(pages as f64);
    gauge!("promtier_page_bytes", "state" => state).set(bytes as f64);
}

fn publish_tier(number: usize, tiers: &[&TierStats], closed_pages_read: [u64; 3]) {
    let label = [("tier", number.to_string())];
    let sum = |of: fn(&TierStats) -> u64| tiers.iter().map(|tier| of(tier)).sum::<u64>() as f64;
    let range = tiers.iter().map(|tier| tier.range).filter(|range| !range.is_empty()).reduce(TimeRange::hull);
    gauge!("promtier_tier_datafiles", &label).set(sum(|tier| tier.datafiles as u64));
    gauge!("promtier_tier_bytes", &label).set(sum(|tier| tier.local_bytes));
    gauge!("promtier_tier_cold_bytes", &label).set(sum(|tier| tier.cold_bytes));
    gauge!("promtier_tier_oldest_timestamp_seconds", &label).set(seconds(range.map_or(0, |range| range.start_ms)));
    gauge!("promtier_tier_newest_timestamp_seconds", &label).set(seconds(range.map_or(0, |range| range.end_ms)));
    gauge!("promtier_tier_backfilling", &label).set(u8::from(tiers.iter().any(|tier| tier.is_backfilling)));
    gauge!("promtier_tier_uncompacted_datafiles", &label).set(sum(|tier| tier.uncompacted_datafiles as u64));
    // The engine increments these counters. Naming them here makes them start at zero.
    counter!("promtier_rotations_total", &label).increment(0);
    counter!("promtier_compactions_total", &label).increment(0);
    counter!("promtier_compaction_read_bytes_total", &label).increment(0);
    counter!("promtier_compaction_written_bytes_total", &label).increment(0);
    counter!("promtier_backfilled_buckets_total", &label).increment(0);
    counter!("promtier_materialized_buckets_total", &label).increment(0);
    for (at, source) in ["main_cache", "extent_cache", "disk"].into_iter().enumerate() {
        let count = closed_pages_read[at] + tiers.iter().map(|tier| tier.pages_read[at]).sum::<u64>();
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

fn publish_backups(backups: &[BackupStats]) {
    if !backups.is_empty() {
        gauge!("promtier_cold_up").set(u8::from(backups.iter().all(|backup| backup.is_up)));
    }
    if let Some(interval_ms) = backups.iter().filter_map(|backup| backup.interval_ms).max() {
        gauge!("promtier_cold_sync_interval_seconds").set(seconds(interval_ms));
    }
    if let Some(taken_ms) = backups.iter().filter_map(|backup| backup.point_taken_ms).min() {
        gauge!("promtier_cold_point_timestamp_seconds").set(seconds(taken_ms));
    }
    if let Some(is_superseded) = backups.iter().filter_map(|backup| backup.is_superseded).max() {
        gauge!("promtier_cold_superseded").set(u8::from(is_superseded));
    }
    if let Some(count) = backups.iter().filter_map(|backup| backup.lost_datafiles).reduce(usize::saturating_add) {
        gauge!("promtier_cold_lost_datafiles").set(count as f64);
    }
    if let Some(bytes) = backups.iter().filter_map(|backup| backup.stored_bytes).reduce(u64::saturating_add) {
        gauge!("promtier_cold_store_bytes").set(bytes as f64);
    }
}

fn publish_anomalies(detectors: &[AnomalyStats]) {
    let Some(lag_ms) = detectors.iter().map(|stats| stats.lag_ms).max() else { return };
    let sum = |of: fn(&AnomalyStats) -> usize| detectors.iter().map(of).sum::<usize>() as f64;
    gauge!("promtier_anomaly_watched_series").set(sum(|stats| stats.watched_series));
    gauge!("promtier_anomaly_left_out_series").set(sum(|stats| stats.left_out_series));
    gauge!("promtier_anomaly_backlog_series").set(sum(|stats| stats.backlog_series));
    gauge!("promtier_anomaly_models").set(sum(|stats| stats.models));
    gauge!("promtier_anomaly_lag_seconds").set(lag_ms as f64 / 1000.0);
}
