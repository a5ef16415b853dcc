//! The settings of what a store keeps, where and for how long.

use super::Applies::{AtStart, OnReload, PerTenant};
use super::{SWITCH, Setting};
use crate::cli::values;
use crate::io::objects;

pub const TIERS: &[Setting] = &[
    Setting {
        name: "tiers",
        value_name: "STEPS",
        default: "5m,1h",
        help: "Besides the raw samples, keep a tier of rollups (summaries) at each of these steps: up to four, each a multiple of the one before, or none",
        applies: AtStart,
        apply: set!(tenant.store.tiers, values::steps),
    },
    Setting {
        name: "retention",
        value_name: "DURATIONS",
        default: "90d,2y,10y",
        help: "How long to keep the raw samples, and then each tier of rollups: a duration or forever for each",
        applies: PerTenant,
        apply: set!(tenant.store.retention, |text| values::per_tier(text, "forever", values::duration)),
    },
    Setting {
        name: "retention-filter",
        value_name: "SELECTOR:DURATIONS,...",
        default: "none",
        help: "A shorter retention for some series, per tier like --retention, as in '{env=\"dev\"}:7d,30d'",
        applies: PerTenant,
        apply: set!(tenant.store.retention_filters, values::retention_filters),
    },
    Setting {
        name: "disk-quota",
        value_name: "SIZES",
        default: "none",
        help: "The most disk for the raw samples, and then for each tier of rollups: a size or none for each. Beyond it, the oldest data is dropped",
        applies: PerTenant,
        apply: set!(tenant.store.disk_quota, |text| values::per_tier(text, "none", values::size)),
    },
    Setting {
        name: "grace-period",
        value_name: "DURATION",
        // Long enough for a mistake of one evening to be noticed on the next day.
        default: "24h",
        help: "How long a lowered retention or quota can be undone, before the data that it hides is deleted. 0 deletes at once",
        applies: PerTenant,
        apply: set!(tenant.store.grace_period, values::duration),
    },
];

pub const COLD_STORE: &[Setting] = &[
    Setting {
        name: "cold-store",
        value_name: "URL",
        default: "none",
        help: "The bucket or folder that holds a copy of all data, and the only copy of old data: s3://BUCKET/PREFIX, gs://..., az://... or file:///PATH",
        applies: AtStart,
        apply: set!(tenant.store.cold_store, |text| values::optional_url(text, objects::check_url)),
    },
    Setting {
        name: "cold-after",
        value_name: "DURATIONS",
        default: "30d",
        help: "The age at which data leaves the local disk: a duration or never for the raw samples, and then for each tier of rollups",
        applies: PerTenant,
        apply: set!(tenant.store.cold_after, |text| values::per_tier(text, "never", values::duration)),
    },
    Setting {
        name: "cold-sync-interval",
        value_name: "DURATION",
        default: "1h",
        help: "How often new data is copied to the cold store. promtier restore returns to the last such copy, the restore point",
        applies: OnReload,
        apply: set!(tenant.store.cold_sync_interval, values::duration),
    },
    Setting {
        name: "cold-endpoint",
        value_name: "URL",
        default: "none",
        help: "The URL of the bucket's service, as for a self-hosted S3. With none, a variable such as AWS_ENDPOINT_URL decides, or else the cloud's usual URL",
        applies: AtStart,
        apply: set!(tenant.store.cold_endpoint, |text| values::optional_url(text, objects::check_endpoint)),
    },
    Setting {
        name: "cold-credentials",
        value_name: "SOURCE",
        default: "env",
        help: "env for keys in the AWS_*, GOOGLE_* or AZURE_* variables, or role to ask the pod's or instance's metadata service",
        applies: AtStart,
        apply: set!(tenant.store.cold_asks_for_role, values::asks_for_role),
    },
    Setting {
        name: "cold-read-only",
        value_name: SWITCH,
        default: "false",
        help: "Change nothing in the cold store: for a copy or a snapshot of the data folder that owns it",
        applies: AtStart,
        apply: set!(tenant.store.cold_read_only, values::switch),
    },
];

pub const LOCAL: &[Setting] = &[
    Setting {
        name: "exemplar-store-size",
        value_name: "SIZE",
        // Some 150,000 exemplars. Prometheus keeps 100,000.
        default: "64MiB",
        help: "The room for exemplars. When it is full, the oldest are dropped. 0 keeps none",
        applies: PerTenant,
        apply: set!(tenant.store.exemplar_store_bytes, |text| values::size_within(text, "0", "2GiB")),
    },
    Setting {
        name: "page-cache-size",
        value_name: "SIZE",
        default: "32MiB",
        help: "The least memory for the cache of data that queries have read from disk",
        applies: AtStart,
        apply: set!(tenant.store.page_cache_bytes, |text| values::size_within(text, "0", "1TiB")),
    },
    Setting {
        name: "skip-damaged",
        value_name: SWITCH,
        default: "false",
        help: "Let a query that meets damaged data answer without that data, instead of failing",
        applies: PerTenant,
        apply: set!(tenant.store.skip_damaged, values::switch),
    },
];

pub const ANOMALIES: &[Setting] = &[
    Setting {
        name: "detect-anomalies",
        value_name: "SELECTOR,...",
        default: "none",
        help: "Flag the unusual samples of these series. May be repeated",
        applies: PerTenant,
        apply: set!(tenant.store.detect_anomalies, values::selectors),
    },
    Setting {
        name: "max-anomaly-series",
        value_name: "COUNT",
        default: "20000",
        help: "The most series that the anomaly detector watches at a time",
        applies: PerTenant,
        apply: set!(tenant.store.max_anomaly_series, values::count),
    },
];
