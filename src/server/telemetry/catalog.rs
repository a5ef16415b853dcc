//! Every metric that promtier emits, with its type and help.
//!
//! Any layer may emit one through the `metrics` macros, by a literal name. Tests hold this list to the source and to
//! `docs/metrics.md`.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MetricKind {
    Counter,
    Gauge,
    Histogram,
}

impl MetricKind {
    pub fn name(self) -> &'static str {
        ["counter", "gauge", "histogram"][self as usize]
    }
}

/// A metric's entry in the catalog.
pub struct Metric {
    pub name: &'static str,
    pub kind: MetricKind,
    pub labels: &'static [&'static str],
    pub help: &'static str,
}

macro_rules! catalog {
    ($($kind:ident $name:ident [$($label:ident),*] $help:literal;)*) => {
        &[$(Metric {
            name: stringify!($name),
            kind: MetricKind::$kind,
            labels: &[$(stringify!($label)),*],
            help: $help,
        }),*]
    };
}

pub static CATALOG: &[Metric] = catalog! {
    // Server
    Gauge promtier_build_info [version] "Always 1.";
    Counter promtier_http_requests_total [route, code] "Requests answered.";
    Histogram promtier_http_request_duration_seconds [route] "Time from a request's headers to its answer's.";
    Counter promtier_grpc_requests_total [method, code] "gRPC calls answered.";
    Histogram promtier_grpc_request_duration_seconds [method] "Time from a gRPC call's headers to its answer's.";
    Counter promtier_grpc_write_bytes_total [] "Bytes of the messages that Thanos routers have written, as sent.";
    Gauge promtier_http_connections [] "Open connections.";
    Counter promtier_http_accept_errors_total [] "Failures to accept a connection.";
    Gauge promtier_http_waiting_requests [kind] "Requests that wait for a permit or a thread.";
    Counter promtier_http_overloaded_total [kind, reason] "Requests refused because their queue was full or slow, or had no memory.";
    Counter promtier_http_broken_answers_total [] "Answers broken off after their status was sent.";

    // Settings
    Gauge promtier_config_last_reload_successful [] "0 if the last reload met a bad file, and so changed nothing.";
    Gauge promtier_config_last_reload_success_timestamp_seconds [] "When the settings in force were read.";
    Gauge promtier_config_restart_required [] "1 if the last reload met a changed setting that needs a restart.";

    // Tenants
    Gauge promtier_tenants [state] "Tenants whose store is open, closed or failed, or that are removed.";
    Gauge promtier_tenants_unlisted [] "Tenants beyond the 500 that have metrics of their own.";
    Gauge promtier_tenant_up [tenant] "0 while the tenant's store cannot be opened.";
    Counter promtier_tenant_samples_stored_total [tenant] "Samples made durable, resent ones included.";
    Counter promtier_tenant_samples_refused_total [tenant] "Samples refused for good, for a fault or a limit on series.";
    Counter promtier_tenant_samples_throttled_total [tenant] "Samples of writes that got a 503 for --max-sample-rate, counted at each try.";
    Counter promtier_tenant_samples_dropped_total [tenant] "Samples that relabelling has dropped.";
    Gauge promtier_tenant_sample_rate_limit [tenant] "The tenant's --max-sample-rate. Absent without that limit.";
    Gauge promtier_tenant_series [tenant] "Series in the tenant's index.";
    Gauge promtier_tenant_active_series [tenant] "Series that count against --max-active-series, or without that limit have pages in memory.";
    Gauge promtier_tenant_active_series_limit [tenant] "The tenant's --max-active-series. Absent without that limit.";
    Gauge promtier_tenant_bytes [tenant] "Disk used by the tenant's tiers, index and log.";
    Gauge promtier_tenant_cold_bytes [tenant] "Bytes of its datafiles that are only in the cold store. Absent without a cold store.";
    Gauge promtier_tenant_grace_remaining_seconds [tenant] "Time until data that a removal or a stricter setting hides is deleted. Absent if there is none.";

    // Queries
    Counter promtier_slow_queries_total [] "Queries that took --log-slow-queries or longer.";
    Counter promtier_query_trials_total [outcome] "Runs of queued reads without a permit: answered or outgrown.";
    Gauge promtier_interrupted_queries [] "Queries that were running when the previous process ended without a proper stop.";

    // Remote write and read
    Counter promtier_remote_write_bytes_total [] "Compressed bytes of remote-write bodies.";
    Counter promtier_otlp_bytes_total [] "Bytes of OTLP bodies, as sent.";
    Counter promtier_text_import_bytes_total [] "Bytes of text bodies, as sent.";
    Counter promtier_remote_read_samples_total [form] "Samples encoded for remote-read answers.";
    Counter promtier_remote_read_incomplete_total [] "Remote reads answered around damage.";

    // Samples and series
    Counter promtier_samples_stored_total [] "Samples made durable, resent ones included.";
    Counter promtier_samples_refused_total [reason] "Samples refused as malformed, as invalid histograms or deltas, or for their labels, their time, a limit on new series or a proxy's filters.";
    Counter promtier_samples_throttled_total [] "Samples of writes that got a 503 for --max-sample-rate, counted at each try.";
    Counter promtier_samples_dropped_total [] "Samples that relabelling has dropped.";
    Counter promtier_write_stalls_total [] "Writes that had to wait for flushing to make room.";
    Gauge promtier_series [] "Series in the index.";
    Gauge promtier_active_series [] "Series with pages in memory.";
    Counter promtier_series_created_total [] "Series added to the index.";
    Counter promtier_series_expired_total [] "Series removed from the index after they left every tier.";
    Counter promtier_slow_inserts_total [] "Series in writes that were new, or not in the index's cache.";
    Gauge promtier_index_cached_series [] "Series in the index's cache.";
    Gauge promtier_index_files [] "Files of the index.";
    Gauge promtier_index_bytes [] "Disk used by the index.";
    Gauge promtier_index_memory_bytes [] "Heap used by the index.";

    // Metadata, exemplars and replicas
    Gauge promtier_metadata_entries [] "Stored descriptions of metric families.";
    Counter promtier_metadata_refused_total [] "Descriptions refused as invalid, or for lack of room.";
    Counter promtier_metadata_evicted_total [] "Descriptions out of use that made room for new ones.";
    Gauge promtier_exemplars [] "Stored exemplars.";
    Gauge promtier_exemplar_bytes [] "Their share of --exemplar-store-size.";
    Counter promtier_exemplars_refused_total [] "Exemplars refused for their labels or those of their series.";
    Gauge promtier_ha_groups [] "Groups of replicas that are remembered.";
    Counter promtier_ha_standby_samples_total [] "Samples not stored because another replica leads their group.";
    Counter promtier_ha_failovers_total [] "Times that a replica took a group over from another.";

    // Write-ahead log
    Gauge promtier_wal_bytes [] "Disk used by the log's segments and checkpoint.";
    Counter promtier_wal_written_bytes_total [] "Bytes appended to the log.";
    Histogram promtier_wal_sync_duration_seconds [] "Time to write and sync a group of requests.";
    Counter promtier_wal_failures_total [] "Failures to write or sync the log.";
    Histogram promtier_checkpoint_duration_seconds [] "Time to write a checkpoint.";

    // Pages and caches
    Gauge promtier_pages [state] "Pages in memory: hot, dirty or clean.";
    Gauge promtier_page_bytes [state] "Memory used by those pages.";
    Counter promtier_pages_read_total [tier, source] "Flushed pages that were read, by where they were found.";
    Gauge promtier_cache_bytes [cache] "Size of a cache.";
    Gauge promtier_cache_target_bytes [cache] "Size that a cache may grow to.";
    Counter promtier_cache_hits_total [cache] "Lookups that a cache answered.";
    Counter promtier_cache_misses_total [cache] "Lookups that a cache could not answer.";
    Counter promtier_cache_evictions_total [cache] "Entries that a cache gave up.";
    Counter promtier_cache_critical_evictions_total [] "Times that clean pages were evicted to get back under the limit.";

    // Memory
    Gauge promtier_memory_limit_bytes [] "The memory limit in force.";
    Gauge promtier_memory_used_bytes [] "What the kernel counts against that limit.";
    Gauge promtier_memory_pool_bytes [part] "Memory that a part holds or has reserved.";
    Gauge promtier_memory_series_room_bytes [] "Memory that is left for new series. At 0 they are refused.";
    Counter promtier_memory_flushes_total [] "Times that heads were flushed early to free memory.";

    // Flushes and tiers
    Histogram promtier_flush_duration_seconds [] "Time to move a round of dirty pages to datafiles. Rounds overlap.";
    Counter promtier_flushed_pages_total [tier] "Pages written to datafiles.";
    Counter promtier_flushed_extents_total [tier] "Extents written to datafiles.";
    Counter promtier_flushed_bytes_total [tier] "Bytes of those extents.";
    Counter promtier_flushed_uncompressed_bytes_total [tier] "Bytes of those extents before LZ4.";
    Gauge promtier_tier_datafiles [tier] "Datafiles of a tier. Tier 0 has the raw samples.";
    Gauge promtier_tier_bytes [tier] "Disk used by a tier, journals included.";
    Gauge promtier_tier_oldest_timestamp_seconds [tier] "Oldest time in a tier's datafiles, or 0.";
    Gauge promtier_tier_newest_timestamp_seconds [tier] "Newest time in a tier's datafiles, or 0.";
    Gauge promtier_tier_backfilling [tier] "1 while a tier is being filled from finer ones.";
    Counter promtier_backfilled_buckets_total [tier] "Buckets built from finer tiers.";
    Counter promtier_materialized_buckets_total [tier] "Virtual buckets written before their raw samples were freed.";
    Counter promtier_rollup_presumed_resends_total [] "Samples taken for resends, as their bucket's raw samples are gone.";
    Gauge promtier_grace_remaining_seconds [] "Time until data that a stricter setting hides is next deleted, or 0 if there is none.";
    Counter promtier_rotations_total [tier] "Datafiles that retention or a quota has removed, or rewritten without their oldest data.";
    Gauge promtier_open_datafiles [] "Datafiles held open for reading.";
    Gauge promtier_tier_uncompacted_datafiles [tier] "Datafiles that wait for compaction, the open one included.";
    Counter promtier_compactions_total [tier] "Compactions done.";
    Counter promtier_compaction_read_bytes_total [tier] "Bytes of the datafiles that they replaced.";
    Counter promtier_compaction_written_bytes_total [tier] "Bytes of the datafiles that they wrote.";
    Histogram promtier_compaction_duration_seconds [] "Time that a compaction took, its pauses included.";
    Counter promtier_compaction_failures_total [] "Compactions that failed, or met damage.";

    // Cold store
    Gauge promtier_tier_cold_bytes [tier] "Bytes of a tier's datafiles that are only in the cold store.";
    Gauge promtier_cold_up [] "0 from a failed read of the cold store until one succeeds.";
    Gauge promtier_cold_superseded [] "1 if another data folder has taken the cold store over.";
    Gauge promtier_cold_point_timestamp_seconds [] "Time up to which a restore would have every write, or 0 if that is not known.";
    Gauge promtier_cold_sync_interval_seconds [] "How often that should move on.";
    Gauge promtier_cold_store_bytes [] "Bytes that the cold store held after the last sync.";
    Gauge promtier_cold_lost_datafiles [] "Cold datafiles of which it lacked a part at the last sync.";
    Counter promtier_cold_requests_total [operation] "Requests to the cold store: read, list, write or delete.";
    Counter promtier_cold_failures_total [operation] "Those that failed after their retries. Reads made side by side count once.";
    Counter promtier_cold_read_bytes_total [] "Bytes read from it.";
    Counter promtier_cold_written_bytes_total [] "Bytes written to it.";

    // Anomalies
    Gauge promtier_anomaly_watched_series [] "Series that the anomaly detector watches.";
    Gauge promtier_anomaly_left_out_series [] "Selected series that the last search found no room for.";
    Gauge promtier_anomaly_backlog_series [] "Watched series with older samples that are yet to be judged.";
    Gauge promtier_anomaly_lag_seconds [] "Age of the last finished round over the watched series' newest samples.";
    Gauge promtier_anomaly_models [] "Models in memory, one for each series and hour.";
    Counter promtier_anomaly_judged_samples_total [] "Samples judged, some of them again after a restart or a late write.";
    Counter promtier_anomaly_flagged_samples_total [] "Those found anomalous.";

    // Guards and access
    Counter promtier_http_denied_total [reason] "Requests denied access.";
    Counter promtier_tls_handshake_failures_total [] "Connections that did not get through TLS's handshake.";
    Gauge promtier_access_files_stale [] "1 while changed TLS or credential files are unusable, and the old ones apply.";
    Gauge promtier_read_only [] "1 while writes are refused for lack of disk space.";
    Counter promtier_read_only_entered_total [] "Times that read-only mode began.";
    Gauge promtier_disk_free_bytes [] "Space left on the data folder's file system.";
    Gauge promtier_disk_required_bytes [] "Free space below which writes are refused.";
    Counter promtier_limit_hits_total [limit] "Requests refused or cut short by a limit, by the limit's flag.";
    Gauge promtier_new_series [window] "Series created in the last hour, or day.";
    Gauge promtier_new_series_limit [window] "The most that may be created in that window. Absent without a limit.";
    Gauge promtier_hourly_active_series [] "Series written to in the last hour. Absent without --max-active-series.";
    Gauge promtier_hourly_active_series_limit [] "The most that there may be. Absent without that limit.";
    Gauge promtier_http_turns_used [kind] "Permits that running requests hold.";
    Gauge promtier_http_turns [kind] "Permits in all: the limit on concurrent requests.";
    Gauge promtier_http_queue_bytes [kind] "Bytes of requests that are arriving, queued or at work.";
    Gauge promtier_http_queue_limit_bytes [kind] "The most bytes that those may take.";

    // Faults
    Counter promtier_damage_found_total [part] "Damaged parts of files that were found.";
    Counter promtier_index_journal_rebuilds_total [] "Index journals rebuilt because they were missing or damaged.";
    Counter promtier_maintenance_failures_total [] "Rounds of background work that failed, and will be tried again.";
};

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;
    use std::fs;
    use std::path::Path;

    use regex::Regex;

    use super::*;

    fn source(path: &Path) -> String {
        match fs::read_dir(path) {
            Ok(entries) => entries.map(|entry| source(&entry.unwrap().path())).collect(),
            Err(_) if path.extension().is_some_and(|extension| extension == "rs") => fs::read_to_string(path).unwrap(),
            Err(_) => String::new(),
        }
    }

    #[test]
    fn the_catalog_has_the_metrics_of_the_source_and_no_others() {
        let source = source(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"));
        // That word of remote read only looks like a metric's name.
        let source = Vec::from_iter(source.lines().filter(|line| !line.contains("const RAW_ONLY"))).join("\n");
        let pattern = Regex::new(r#"(?:(counter|gauge|histogram)!\(\s*)?"(promtier_\w+)""#).unwrap();
        let mut unused = BTreeSet::from_iter(CATALOG.iter().map(|metric| metric.name));
        assert_eq!(unused.len(), CATALOG.len(), "a name is listed twice");
        let mut missing = BTreeSet::new();
        for found in pattern.captures_iter(&source) {
            let same_kind = |metric: &Metric| found.get(1).is_none_or(|kind| kind.as_str() == metric.kind.name());
            if !CATALOG.iter().any(|metric| metric.name == &found[2] && same_kind(metric)) {
                missing.insert(found[0].to_owned());
            }
            unused.remove(&found[2]);
        }
        assert!(missing.is_empty() && unused.is_empty(), "missing: {missing:#?}, never emitted: {unused:#?}");
    }

    #[test]
    fn the_manual_has_a_row_for_each_metric() {
        let manual = include_str!("../../../docs/metrics.md");
        for metric in CATALOG {
            let row = format!("| `{}` | {} | {} |", metric.name, metric.kind.name(), metric.labels.join(", "));
            assert!(manual.contains(&row), "docs/metrics.md lacks: {row} {} |", metric.help);
            assert_eq!(metric.name.ends_with("_total"), metric.kind == MetricKind::Counter, "{}", metric.name);
            assert!(
                metric.kind != MetricKind::Histogram || metric.name.ends_with("_seconds"),
                "the buckets are of seconds"
            );
        }
        assert_eq!(manual.matches("\n| `promtier").count(), CATALOG.len(), "docs/metrics.md has rows to spare");
    }
}
