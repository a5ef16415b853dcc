# Alerts about promtier, from its /metrics. Load them into a Prometheus that scrapes it:
#
#   rule_files: [alerts.yml]
#
# PromtierDown expects the job to be called promtier. The others take any name.

groups:
  - name: promtier
    rules:
      - alert: PromtierDown
        expr: up{job="promtier"} == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: promtier at {{ $labels.instance }} cannot be scraped.
          description: Prometheus keeps unsent samples for about two hours. After that they are lost to promtier.

      - alert: PromtierGetsNoSamples
        expr: rate(promtier_samples_stored_total[5m]) == 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: promtier at {{ $labels.instance }} has stored nothing for 15 minutes.
          description: Its page at / shows the last refused write. Otherwise look at the senders' logs.

      # Writes by any protocol. A write over --max-sample-rate gets a 503 too, but that is one tenant's trouble and has
      # alerts of its own, so such writes are taken out of both sums. 0.001 is under one write in 5 minutes, and above
      # the rounding error of that subtraction.
      - alert: PromtierFailsWrites
        expr: |
          (
            sum without (code, route, method) (
              rate(promtier_http_requests_total{route=~"/api/v1/(write|push|receive|import/prometheus.*)|.*/v1/metrics", code=~"5.."}[5m])
              or rate(promtier_grpc_requests_total{method=~".*/RemoteWrite", code=~"Unavailable|Internal|ResourceExhausted"}[5m])
            )
            - ignoring (limit) rate(promtier_limit_hits_total{limit="max-sample-rate"}[5m])
            > 0.001
          ) / (
            sum without (code, route, method) (
              rate(promtier_http_requests_total{route=~"/api/v1/(write|push|receive|import/prometheus.*)|.*/v1/metrics"}[5m])
              or rate(promtier_grpc_requests_total{method=~".*/RemoteWrite"}[5m])
            )
            - ignoring (limit) rate(promtier_limit_hits_total{limit="max-sample-rate"}[5m])
          ) > 0.05
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: promtier at {{ $labels.instance }} fails {{ $value | humanizePercentage }} of writes.
          description: It is overloaded, its disk is failing, or a sender writes to a removed tenant. Senders retry, and fall behind.

      # With --multi-tenant, PromtierTenantIsThrottled fires instead, and names the tenant.
      - alert: PromtierThrottlesWrites
        expr: |
          rate(promtier_samples_throttled_total[5m]) > 0
            unless ignoring (tenant) rate(promtier_tenant_samples_throttled_total[5m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The senders of promtier at {{ $labels.instance }} stay over its --max-sample-rate.
          description: They fall behind, and Prometheus drops samples after about two hours. Raise the rate, or drop series.

      - alert: PromtierRefusesSamples
        expr: rate(promtier_samples_refused_total[5m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: promtier at {{ $labels.instance }} refuses samples ({{ $labels.reason }}).
          description: Senders do not send them again. Their logs, and the page at /, name the series.

      - alert: PromtierLogFails
        expr: increase(promtier_wal_failures_total[15m]) > 0
        labels: {severity: critical}
        annotations:
          summary: promtier at {{ $labels.instance }} has failed to write its log.
          description: Nothing acknowledged is lost. Check the disk.

      - alert: PromtierSyncsSlowly
        expr: histogram_quantile(0.9, rate(promtier_wal_sync_duration_seconds_bucket[5m])) > 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The disk of promtier at {{ $labels.instance }} takes {{ $value | humanizeDuration }} to sync.
          description: Every write waits for a sync.

      - alert: PromtierFlushesTooSlowly
        expr: rate(promtier_write_stalls_total[5m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Writes to promtier at {{ $labels.instance }} wait for flushes.
          description: The disk or the CPU cannot keep up with the samples.

      - alert: PromtierMaintenanceFails
        expr: rate(promtier_maintenance_failures_total[5m]) > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: The background work of promtier at {{ $labels.instance }} keeps failing.
          description: Its log has the cause. Once memory is full of unflushed pages, writes will fail.

      # Not by its increase: the counter first appears at 1, and damage stays until someone repairs it.
      - alert: PromtierFoundDamage
        expr: promtier_damage_found_total > 0
        labels: {severity: critical}
        annotations:
          summary: promtier at {{ $labels.instance }} has found damage in a file ({{ $labels.part }}).
          description: Its log names the file. Restore it from a snapshot, and restart.

      - alert: PromtierQueriesOverloaded
        expr: rate(promtier_http_overloaded_total{kind="read"}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: promtier at {{ $labels.instance }} refuses queries.
          description: Find the costly queries at /api/v1/status/top_queries, or raise --max-concurrent-reads.

      - alert: PromtierHighChurn
        expr: increase(promtier_series_created_total[1h]) > promtier_active_series / 2 + 10000
        for: 3h
        labels: {severity: warning}
        annotations:
          summary: Most series of promtier at {{ $labels.instance }} are new every hour.
          description: A label probably holds an id or a time. /api/v1/status/tsdb shows which.

      - alert: PromtierLacksFileDescriptors
        expr: process_open_fds / process_max_fds > 0.9 and on (job, instance) promtier_build_info
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: promtier at {{ $labels.instance }} is near its limit on open files.
          description: Raise the hard limit, as with LimitNOFILE in systemd.

      - alert: PromtierIgnoresAccessFiles
        expr: promtier_access_files_stale == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: promtier at {{ $labels.instance }} cannot use its changed certificate or credentials.
          description: The old ones still apply, and it would not start again. Its log names the file.

      - alert: PromtierIsReadOnly
        expr: promtier_read_only == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: promtier at {{ $labels.instance }} refuses writes for lack of disk space.
          description: Free some, perhaps by removing snapshots. It takes writes again by itself.

      - alert: PromtierWillFreeHiddenData
        expr: promtier_grace_remaining_seconds > 0
        labels: {severity: warning}
        annotations:
          summary: promtier at {{ $labels.instance }} deletes what a stricter setting hides in {{ $value | humanizeDuration }}.
          description: The warnings in its log name the setting. If that is a mistake, reload with the former value.

      - alert: PromtierDiskFillsUp
        expr: predict_linear(promtier_disk_free_bytes[6h], 2 * 86400) < promtier_disk_required_bytes
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: promtier at {{ $labels.instance }} will be out of disk space within two days.
          description: Add space, or lower --retention or --disk-quota.

      - alert: PromtierWriteQueueFills
        expr: avg_over_time(promtier_http_queue_bytes{kind="write"}[5m]) / promtier_http_queue_limit_bytes > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The write queue of promtier at {{ $labels.instance }} is {{ $value | humanizePercentage }} full.
          description: Once it is full, writes get 503. The disk or the CPU is too slow.

      - alert: PromtierHitsLimit
        expr: rate(promtier_limit_hits_total{limit!="max-sample-rate"}[5m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Requests to promtier at {{ $labels.instance }} keep running into --{{ $labels.limit }}.
          description: Find the client, or raise that flag.

      - alert: PromtierNearsSeriesLimit
        expr: promtier_new_series / promtier_new_series_limit > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: promtier at {{ $labels.instance }} is near its limit on new series for the {{ $labels.window }}.
          description: Beyond it, the samples of new series are refused. /api/v1/status/tsdb shows where they come from.

      - alert: PromtierNearsActiveSeriesLimit
        expr: promtier_hourly_active_series / promtier_hourly_active_series_limit > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: promtier at {{ $labels.instance }} is near --max-active-series.
          description: Beyond it, the samples of further series are refused. /api/v1/status/tsdb shows where they come from.

      - alert: PromtierLacksMemoryForSeries
        expr: promtier_memory_series_room_bytes / promtier_memory_limit_bytes < 0.05
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: promtier at {{ $labels.instance }} has little or no memory left for new series.
          description: Their samples are refused and lost. Raise --memory-limit, or drop the label that /api/v1/status/tsdb shows.

      - alert: PromtierIsShortOfMemory
        expr: promtier_memory_used_bytes / promtier_memory_limit_bytes > 0.75 or increase(promtier_memory_flushes_total[15m]) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: promtier at {{ $labels.instance }} stays near its memory limit.
          description: It flushes early, and queries may wait or fail. promtier_memory_pool_bytes shows what holds the memory.

      - alert: PromtierCompactionFails
        expr: increase(promtier_compaction_failures_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: A compaction of promtier at {{ $labels.instance }} has failed.
          description: The old files stay in use, but their space is not won back. Its log has the cause.

      - alert: PromtierCompactionLags
        expr: promtier_tier_uncompacted_datafiles > 20
        for: 3h
        labels: {severity: warning}
        annotations:
          summary: Datafiles of tier {{ $labels.tier }} pile up uncompacted in promtier at {{ $labels.instance }}.
          description: After an import this passes by itself. Until then, the data takes more space and reads more slowly.

      - alert: PromtierColdStoreLags
        expr: time() - promtier_cold_point_timestamp_seconds > 2 * promtier_cold_sync_interval_seconds
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: promtier at {{ $labels.instance }} has missed a restore point in its cold store.
          description: A restore would lack what came since, and no datafile leaves the disk. Its log has the cause.

      - alert: PromtierColdStoreFails
        expr: promtier_cold_up == 0 or promtier_cold_superseded == 1 or promtier_cold_lost_datafiles > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: The cold store of promtier at {{ $labels.instance }} is down, taken over, or lacks objects.
          description: Queries of old data may fail. Its log has the cause.

      - alert: PromtierReloadFailed
        expr: promtier_config_last_reload_successful == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: promtier at {{ $labels.instance }} cannot use its changed settings.
          description: The old ones still apply, or a store cannot be opened with the new ones. Its log has the cause.

      - alert: PromtierNeedsRestart
        expr: promtier_config_restart_required == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: A changed setting of promtier at {{ $labels.instance }} needs a restart.
          description: Its log names the setting. Restart promtier, or put the former value back and reload.

  # These metrics exist only with --multi-tenant. Route the alerts to each team by their label tenant.
  - name: promtier-tenants
    rules:
      - alert: PromtierTenantCannotOpen
        expr: promtier_tenant_up == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: promtier at {{ $labels.instance }} cannot open the store of the tenant {{ $labels.tenant }}.
          description: The tenant's writes and queries fail. /api/v1/admin/tenants and the log have the cause.

      - alert: PromtierTenantLosesSamples
        expr: rate(promtier_tenant_samples_refused_total[5m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: promtier at {{ $labels.instance }} refuses samples of the tenant {{ $labels.tenant }}.
          description: Senders do not send them again. Their logs, and the tenant's page at /, name the series.

      - alert: PromtierTenantIsThrottled
        expr: rate(promtier_tenant_samples_throttled_total[5m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The tenant {{ $labels.tenant }} of promtier at {{ $labels.instance }} stays over its max-sample-rate.
          description: Its senders fall behind, and Prometheus drops samples after about two hours. Raise the rate, or drop series.

      - alert: PromtierTenantNearsSeriesLimit
        expr: promtier_tenant_active_series / promtier_tenant_active_series_limit > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The tenant {{ $labels.tenant }} of promtier at {{ $labels.instance }} is near its max-active-series.
          description: Beyond it, the samples of further series are refused. The tenant's /api/v1/status/tsdb shows where they come from.

      - alert: PromtierWillFreeTenantData
        expr: promtier_tenant_grace_remaining_seconds > 0
        labels: {severity: warning}
        annotations:
          summary: promtier at {{ $labels.instance }} deletes hidden data of the tenant {{ $labels.tenant }} in {{ $value | humanizeDuration }}.
          description: The tenant is removed, or has a stricter setting. If that is a mistake, the log says how to undo it.
