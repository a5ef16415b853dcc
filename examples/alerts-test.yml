# promtool test rules examples/alerts-test.yml
#
# In each case, the instance "ill" must set off one alert and no other, and the instance "well" none.

rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - input_series:
      - series: 'up{instance="ill", job="promtier"}'
        values: 1x20 0x20
      - series: 'up{instance="well", job="promtier"}'
        values: 1x37 0 0 0
    promql_expr_test:
      - expr: &firing count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 40m
        exp_samples: [{labels: '{alertname="PromtierDown", instance="ill"}', value: 1}]

  - input_series:
      - series: 'promtier_samples_stored_total{instance="ill"}'
        values: 0+100x20 2000x19
      - series: 'promtier_samples_stored_total{instance="well"}'
        values: 0+100x40
    promql_expr_test:
      - expr: *firing
        eval_time: 40m
        exp_samples: [{labels: '{alertname="PromtierGetsNoSamples", instance="ill"}', value: 1}]

  - input_series:
      - series: 'promtier_http_requests_total{instance="ill", route="/api/v1/write", code="204"}'
        values: 0+90x40
      - series: 'promtier_http_requests_total{instance="ill", route="/api/v1/push", code="503"}'
        values: 0+10x40
      - series: 'promtier_http_requests_total{instance="well", route="/api/v1/write", code="204"}'
        values: 0+99x40
      - series: 'promtier_http_requests_total{instance="well", route="/api/v1/write", code="503"}'
        values: 0+1x40
      - series: 'promtier_limit_hits_total{instance="ill", limit="max-sample-rate"}'
        values: 0x40
      - series: 'promtier_limit_hits_total{instance="well", limit="max-sample-rate"}'
        values: 0x40
    promql_expr_test:
      - expr: *firing
        eval_time: 40m
        exp_samples: [{labels: '{alertname="PromtierFailsWrites", instance="ill"}', value: 1}]

  # A tenant is throttled, by each protocol. No write fails for another cause.
  - input_series:
      - series: 'promtier_http_requests_total{instance="ill", route="/api/v1/write", code="503"}'
        values: 0+7x40
      - series: 'promtier_http_requests_total{instance="ill", route="/v1/metrics", code="503"}'
        values: 0+11x40
      - series: 'promtier_grpc_requests_total{instance="ill", method="/thanos.WriteableStore/RemoteWrite", code="ResourceExhausted"}'
        values: 0+13x40
      - series: 'promtier_limit_hits_total{instance="ill", limit="max-sample-rate"}'
        values: 0+31x40
      - series: 'promtier_samples_throttled_total{instance="ill"}'
        values: 0+100x40
      - series: 'promtier_tenant_samples_throttled_total{instance="ill", tenant="a"}'
        values: 0+100x40
    promql_expr_test:
      - expr: *firing
        eval_time: 40m
        exp_samples: [{labels: '{alertname="PromtierTenantIsThrottled", instance="ill"}', value: 1}]

  # The same without --multi-tenant.
  - input_series:
      - series: 'promtier_http_requests_total{instance="ill", route="/api/v1/write", code="204"}'
        values: 0+50x40
      - series: 'promtier_http_requests_total{instance="ill", route="/api/v1/write", code="503"}'
        values: 0+50x40
      - series: 'promtier_limit_hits_total{instance="ill", limit="max-sample-rate"}'
        values: 0+50x40
      - series: 'promtier_samples_throttled_total{instance="ill"}'
        values: 0+100x40
      - series: 'promtier_samples_throttled_total{instance="well"}'
        values: 0x35 100x4
    promql_expr_test:
      - expr: *firing
        eval_time: 40m
        exp_samples: [{labels: '{alertname="PromtierThrottlesWrites", instance="ill"}', value: 1}]

  # A throttled tenant's many tries do not hide that a tenth of the other writes fail.
  - input_series:
      - series: 'promtier_http_requests_total{instance="ill", route="/api/v1/write", code="204"}'
        values: 0+90x40
      - series: 'promtier_http_requests_total{instance="ill", route="/api/v1/write", code="503"}'
        values: 0+1010x40
      - series: 'promtier_limit_hits_total{instance="ill", limit="max-sample-rate"}'
        values: 0+1000x40
    promql_expr_test:
      - expr: *firing
        eval_time: 40m
        exp_samples: [{labels: '{alertname="PromtierFailsWrites", instance="ill"}', value: 1}]

  # Writes from a Thanos router count, and failed reads do not.
  - input_series:
      - series: 'promtier_grpc_requests_total{instance="ill", method="/thanos.WriteableStore/RemoteWrite", code="Ok"}'
        values: 0+90x40
      - series: 'promtier_grpc_requests_total{instance="ill", method="/thanos.WriteableStore/RemoteWrite", code="Unavailable"}'
        values: 0+10x40
      - series: 'promtier_limit_hits_total{instance="ill", limit="max-sample-rate"}'
        values: 0x40
      - series: 'promtier_grpc_requests_total{instance="well", method="/thanos.WriteableStore/RemoteWrite", code="Ok"}'
        values: 0+90x40
      - series: 'promtier_grpc_requests_total{instance="well", method="/thanos.Store/Series", code="Unavailable"}'
        values: 0+10x40
      - series: 'promtier_limit_hits_total{instance="well", limit="max-sample-rate"}'
        values: 0x40
    promql_expr_test:
      - expr: *firing
        eval_time: 40m
        exp_samples: [{labels: '{alertname="PromtierFailsWrites", instance="ill"}', value: 1}]

  - input_series:
      - series: 'promtier_samples_refused_total{instance="ill", reason="labels"}'
        values: 0+1x40
      - series: 'promtier_samples_refused_total{instance="well", reason="labels"}'
        values: 0x35 1x4
    promql_expr_test:
      - expr: *firing
        eval_time: 40m
        exp_samples: [{labels: '{alertname="PromtierRefusesSamples", instance="ill"}', value: 1}]

  - input_series:
      - series: 'promtier_wal_failures_total{instance="ill"}'
        values: 0x35 1x4
      - series: 'promtier_wal_failures_total{instance="well"}'
        values: 0x5 1x34
    promql_expr_test:
      - expr: *firing
        eval_time: 40m
        exp_samples: [{labels: '{alertname="PromtierLogFails", instance="ill"}', value: 1}]

  - input_series:
      - series: 'promtier_wal_sync_duration_seconds_bucket{instance="ill", le="1"}'
        values: 0+5x40
      - series: 'promtier_wal_sync_duration_seconds_bucket{instance="ill", le="10"}'
        values: 0+10x40
      - series: 'promtier_wal_sync_duration_seconds_bucket{instance="ill", le="+Inf"}'
        values: 0+10x40
      - series: 'promtier_wal_sync_duration_seconds_bucket{instance="well", le="1"}'
        values: 0+10x40
      - series: 'promtier_wal_sync_duration_seconds_bucket{instance="well", le="10"}'
        values: 0+10x40
      - series: 'promtier_wal_sync_duration_seconds_bucket{instance="well", le="+Inf"}'
        values: 0+10x40
    promql_expr_test:
      - expr: *firing
        eval_time: 40m
        exp_samples: [{labels: '{alertname="PromtierSyncsSlowly", instance="ill"}', value: 1}]

  - input_series:
      - series: 'promtier_write_stalls_total{instance="ill"}'
        values: 0+1x40
      - series: 'promtier_write_stalls_total{instance="well"}'
        values: 3x40
    promql_expr_test:
      - expr: *firing
        eval_time: 40m
        exp_samples: [{labels: '{alertname="PromtierFlushesTooSlowly", instance="ill"}', value: 1}]

  - input_series:
      - series: 'promtier_maintenance_failures_total{instance="ill"}'
        values: 0+60x40
      - series: 'promtier_maintenance_failures_total{instance="well"}'
        values: 0x35 2x4
    promql_expr_test:
      - expr: *firing
        eval_time: 40m
        exp_samples: [{labels: '{alertname="PromtierMaintenanceFails", instance="ill"}', value: 1}]

  - input_series:
      - series: 'promtier_damage_found_total{instance="ill", part="extent"}'
        values: _x35 1x4
    promql_expr_test:
      - expr: *firing
        eval_time: 40m
        exp_samples: [{labels: '{alertname="PromtierFoundDamage", instance="ill"}', value: 1}]

  - input_series:
      - series: 'promtier_http_overloaded_total{instance="ill", kind="read"}'
        values: 0+1x40
      - series: 'promtier_http_overloaded_total{instance="well", kind="read"}'
        values: 4x40
    promql_expr_test:
      - expr: *firing
        eval_time: 40m
        exp_samples: [{labels: '{alertname="PromtierQueriesOverloaded", instance="ill"}', value: 1}]

  - input_series:
      - series: 'promtier_series_created_total{instance="ill"}'
        values: 0+1000x240
      - series: 'promtier_active_series{instance="ill"}'
        values: 70000x240
      - series: 'promtier_series_created_total{instance="well"}'
        values: 0+10x240
      - series: 'promtier_active_series{instance="well"}'
        values: 70000x240
    promql_expr_test:
      - expr: *firing
        eval_time: 4h
        exp_samples: [{labels: '{alertname="PromtierHighChurn", instance="ill"}', value: 1}]

  - input_series:
      - series: 'process_open_fds{instance="ill"}'
        values: 950x40
      - series: 'process_max_fds{instance="ill"}'
        values: 1024x40
      - series: 'promtier_build_info{instance="ill"}'
        values: 1x40
      - series: 'process_open_fds{instance="well"}'
        values: 100x40
      - series: 'process_max_fds{instance="well"}'
        values: 1024x40
      - series: 'promtier_build_info{instance="well"}'
        values: 1x40
    promql_expr_test:
      - expr: *firing
        eval_time: 40m
        exp_samples: [{labels: '{alertname="PromtierLacksFileDescriptors", instance="ill"}', value: 1}]

  - input_series:
      - series: 'promtier_access_files_stale{instance="ill"}'
        values: 1x40
      - series: 'promtier_access_files_stale{instance="well"}'
        values: 0x40
    promql_expr_test:
      - expr: *firing
        eval_time: 40m
        exp_samples: [{labels: '{alertname="PromtierIgnoresAccessFiles", instance="ill"}', value: 1}]

  - input_series:
      - series: 'promtier_read_only{instance="ill"}'
        values: 0x35 1x4
      - series: 'promtier_read_only{instance="well"}'
        values: 0x5 1x5 0x28
    promql_expr_test:
      - expr: *firing
        eval_time: 40m
        exp_samples: [{labels: '{alertname="PromtierIsReadOnly", instance="ill"}', value: 1}]

  - input_series:
      - series: 'promtier_disk_free_bytes{instance="ill"}'
        values: 9e9-1e7x40
      - series: 'promtier_disk_required_bytes{instance="ill"}'
        values: 1e9x40
      - series: 'promtier_disk_free_bytes{instance="well"}'
        values: 9e9-1e5x40
      - series: 'promtier_disk_required_bytes{instance="well"}'
        values: 1e9x40
    promql_expr_test:
      - expr: *firing
        eval_time: 40m
        exp_samples: [{labels: '{alertname="PromtierDiskFillsUp", instance="ill"}', value: 1}]

  - input_series:
      - series: 'promtier_http_queue_bytes{instance="ill", kind="write"}'
        values: 70x40
      - series: 'promtier_http_queue_limit_bytes{instance="ill", kind="write"}'
        values: 100x40
      - series: 'promtier_http_queue_bytes{instance="well", kind="write"}'
        values: 10x35 100 10x3
      - series: 'promtier_http_queue_limit_bytes{instance="well", kind="write"}'
        values: 100x40
    promql_expr_test:
      - expr: *firing
        eval_time: 40m
        exp_samples: [{labels: '{alertname="PromtierWriteQueueFills", instance="ill"}', value: 1}]

  - input_series:
      - series: 'promtier_limit_hits_total{instance="ill", limit="max-query-series"}'
        values: 0+1x40
      - series: 'promtier_limit_hits_total{instance="well", limit="max-query-series"}'
        values: 0x35 1x4
    promql_expr_test:
      - expr: *firing
        eval_time: 40m
        exp_samples: [{labels: '{alertname="PromtierHitsLimit", instance="ill"}', value: 1}]

  - input_series:
      - series: 'promtier_new_series{instance="ill", window="hour"}'
        values: 95x40
      - series: 'promtier_new_series_limit{instance="ill", window="hour"}'
        values: 100x40
      - series: 'promtier_new_series{instance="well", window="hour"}'
        values: 80x40
      - series: 'promtier_new_series_limit{instance="well", window="hour"}'
        values: 100x40
    promql_expr_test:
      - expr: *firing
        eval_time: 40m
        exp_samples: [{labels: '{alertname="PromtierNearsSeriesLimit", instance="ill"}', value: 1}]

  - input_series:
      - series: 'promtier_compaction_failures_total{instance="ill"}'
        values: 0x35 1x4
      - series: 'promtier_compaction_failures_total{instance="well"}'
        values: 2x40
    promql_expr_test:
      - expr: *firing
        eval_time: 40m
        exp_samples: [{labels: '{alertname="PromtierCompactionFails", instance="ill"}', value: 1}]

  - input_series:
      - series: 'promtier_tier_uncompacted_datafiles{instance="ill", tier="0"}'
        values: 30x240
      - series: 'promtier_tier_uncompacted_datafiles{instance="well", tier="0"}'
        values: 30x100 2x139
    promql_expr_test:
      - expr: *firing
        eval_time: 4h
        exp_samples: [{labels: '{alertname="PromtierCompactionLags", instance="ill"}', value: 1}]

  - input_series:
      - series: 'promtier_cold_point_timestamp_seconds{instance="ill"}'
        values: 0x240
      - series: 'promtier_cold_sync_interval_seconds{instance="ill"}'
        values: 3600x240
      - series: 'promtier_cold_point_timestamp_seconds{instance="well"}'
        values: 0x139 8400x100
      - series: 'promtier_cold_sync_interval_seconds{instance="well"}'
        values: 3600x240
    promql_expr_test:
      - expr: *firing
        eval_time: 4h
        exp_samples: [{labels: '{alertname="PromtierColdStoreLags", instance="ill"}', value: 1}]

  - input_series:
      - series: 'promtier_cold_up{instance="ill"}'
        values: 1x20 0x19
      - series: 'promtier_cold_up{instance="well"}'
        values: 1x35 0x4
    promql_expr_test:
      - expr: *firing
        eval_time: 40m
        exp_samples: [{labels: '{alertname="PromtierColdStoreFails", instance="ill"}', value: 1}]

  - input_series:
      - series: 'promtier_grace_remaining_seconds{instance="ill"}'
        values: 0x35 86400-60x4
      - series: 'promtier_grace_remaining_seconds{instance="well"}'
        values: 86400-60x35 0x4
    promql_expr_test:
      - expr: *firing
        eval_time: 40m
        exp_samples: [{labels: '{alertname="PromtierWillFreeHiddenData", instance="ill"}', value: 1}]

  - input_series:
      - series: 'promtier_hourly_active_series{instance="ill"}'
        values: 950x40
      - series: 'promtier_hourly_active_series_limit{instance="ill"}'
        values: 1000x40
      - series: 'promtier_hourly_active_series{instance="well"}'
        values: 850x40
      - series: 'promtier_hourly_active_series_limit{instance="well"}'
        values: 1000x40
    promql_expr_test:
      - expr: *firing
        eval_time: 40m
        exp_samples: [{labels: '{alertname="PromtierNearsActiveSeriesLimit", instance="ill"}', value: 1}]

  - input_series:
      - series: 'promtier_memory_series_room_bytes{instance="ill"}'
        values: 20x40
      - series: 'promtier_memory_limit_bytes{instance="ill"}'
        values: 1000x40
      - series: 'promtier_memory_series_room_bytes{instance="well"}'
        values: 100x40
      - series: 'promtier_memory_limit_bytes{instance="well"}'
        values: 1000x40
    promql_expr_test:
      - expr: *firing
        eval_time: 40m
        exp_samples: [{labels: '{alertname="PromtierLacksMemoryForSeries", instance="ill"}', value: 1}]

  - input_series:
      - series: 'promtier_memory_used_bytes{instance="ill"}'
        values: 800x40
      - series: 'promtier_memory_limit_bytes{instance="ill"}'
        values: 1000x40
      - series: 'promtier_memory_used_bytes{instance="well"}'
        values: 500x30 800x9
      - series: 'promtier_memory_limit_bytes{instance="well"}'
        values: 1000x40
    promql_expr_test:
      - expr: *firing
        eval_time: 40m
        exp_samples: [{labels: '{alertname="PromtierIsShortOfMemory", instance="ill"}', value: 1}]

  - input_series:
      - series: 'promtier_memory_flushes_total{instance="ill"}'
        values: 0+1x40
      - series: 'promtier_memory_flushes_total{instance="well"}'
        values: 0x30 1x9
    promql_expr_test:
      - expr: *firing
        eval_time: 40m
        exp_samples: [{labels: '{alertname="PromtierIsShortOfMemory", instance="ill"}', value: 1}]

  - input_series:
      - series: 'promtier_config_last_reload_successful{instance="ill"}'
        values: 1x20 0x19
      - series: 'promtier_config_last_reload_successful{instance="well"}'
        values: 1x35 0x4
    promql_expr_test:
      - expr: *firing
        eval_time: 40m
        exp_samples: [{labels: '{alertname="PromtierReloadFailed", instance="ill"}', value: 1}]

  - input_series:
      - series: 'promtier_config_restart_required{instance="ill"}'
        values: 1x40
      - series: 'promtier_config_restart_required{instance="well"}'
        values: 0x20 1x19
    promql_expr_test:
      - expr: *firing
        eval_time: 40m
        exp_samples: [{labels: '{alertname="PromtierNeedsRestart", instance="ill"}', value: 1}]

  - input_series:
      - series: 'promtier_tenant_up{instance="ill", tenant="a"}'
        values: 1x20 0x19
      - series: 'promtier_tenant_up{instance="ill", tenant="b"}'
        values: 1x40
      - series: 'promtier_tenant_up{instance="well", tenant="a"}'
        values: 1x37 0 0 0
    promql_expr_test:
      - expr: *firing
        eval_time: 40m
        exp_samples: [{labels: '{alertname="PromtierTenantCannotOpen", instance="ill"}', value: 1}]

  - input_series:
      - series: 'promtier_tenant_samples_refused_total{instance="ill", tenant="a"}'
        values: 0+100x40
      - series: 'promtier_tenant_samples_refused_total{instance="ill", tenant="b"}'
        values: 0x40
      - series: 'promtier_tenant_samples_refused_total{instance="well", tenant="a"}'
        values: 0x35 100x4
    promql_expr_test:
      - expr: *firing
        eval_time: 40m
        exp_samples: [{labels: '{alertname="PromtierTenantLosesSamples", instance="ill"}', value: 1}]

  - input_series:
      - series: 'promtier_tenant_samples_throttled_total{instance="ill", tenant="a"}'
        values: 0+100x40
      - series: 'promtier_tenant_samples_throttled_total{instance="ill", tenant="b"}'
        values: 0x40
      - series: 'promtier_tenant_samples_throttled_total{instance="well", tenant="a"}'
        values: 0x35 100x4
    promql_expr_test:
      - expr: *firing
        eval_time: 40m
        exp_samples: [{labels: '{alertname="PromtierTenantIsThrottled", instance="ill"}', value: 1}]

  - input_series:
      - series: 'promtier_tenant_active_series{instance="ill", tenant="a"}'
        values: 950x40
      - series: 'promtier_tenant_active_series_limit{instance="ill", tenant="a"}'
        values: 1000x40
      - series: 'promtier_tenant_active_series{instance="well", tenant="a"}'
        values: 850x40
      - series: 'promtier_tenant_active_series_limit{instance="well", tenant="a"}'
        values: 1000x40
      - series: 'promtier_tenant_active_series{instance="well", tenant="b"}'
        values: 5000x40
    promql_expr_test:
      - expr: *firing
        eval_time: 40m
        exp_samples: [{labels: '{alertname="PromtierTenantNearsSeriesLimit", instance="ill"}', value: 1}]

  - input_series:
      - series: 'promtier_tenant_grace_remaining_seconds{instance="ill", tenant="a"}'
        values: 86400-60x40
      - series: 'promtier_tenant_grace_remaining_seconds{instance="well", tenant="a"}'
        values: 600-60x9 stale
    promql_expr_test:
      - expr: *firing
        eval_time: 40m
        exp_samples: [{labels: '{alertname="PromtierWillFreeTenantData", instance="ill"}', value: 1}]
