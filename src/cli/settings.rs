//! The one table of settings. Flags, variables, config keys, defaults and help all come from it.

use std::net::{Ipv4Addr, SocketAddr};

use tracing::Level;

use self::Applies::{AtStart, OnReload, PerTenant};
use super::logging::LogFormat;
use super::values::{self, ParseResult};
use crate::ingest::otlp::{Promoted, Strategy};
use crate::io::objects;
use crate::server::{Config, CorsOrigins, Limits, check_ruler_url};
use crate::tenant::{TenantSettings, TenantsSettings};

/// The parsed values of all settings.
#[derive(Clone)]
pub struct Settings {
    pub server: Config,
    /// The settings of one tenant while they are parsed. They then go into the server's.
    pub tenant: TenantSettings,
    pub log_level: Level,
    pub log_format: LogFormat,
}

impl Settings {
    /// Placeholder values. Applying the table then sets every one, from its default if no source gives it.
    pub fn blank() -> Self {
        let server = Config {
            data_dir: Default::default(),
            listen: SocketAddr::from((Ipv4Addr::LOCALHOST, 0)),
            grpc_listen: None,
            external_labels: Default::default(),
            tenants: TenantsSettings::default(),
            enable_admin_api: false,
            access: Default::default(),
            cors_origins: CorsOrigins::default(),
            limits: Limits::default(),
            slow_query_age: None,
        };
        Self { server, tenant: TenantSettings::default(), log_level: Level::INFO, log_format: LogFormat::Text }
    }
}

/// When and for whom a setting can change.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Applies {
    /// To the whole server, at its start.
    AtStart,
    /// To the whole server, also by a reload.
    OnReload,
    /// To each tenant, which may have a value of its own. Also by a reload.
    PerTenant,
}

/// The settings whose values mean something else under other `--tiers`.
pub const FOLLOWING_TIERS: [&str; 5] = ["retention", "retention-filter", "disk-quota", "cold-after", "dedup-interval"];

/// One row of the table of settings.
pub struct Setting {
    /// The flag without its dashes, which is also the key in the config file.
    pub name: &'static str,
    /// What help calls the value, or `SWITCH`.
    pub value_name: &'static str,
    pub default: &'static str,
    pub help: &'static str,
    pub applies: Applies,
    /// Parses a value and stores it. An error states what was expected.
    pub apply: fn(&mut Settings, &str) -> ParseResult<()>,
}

/// The `value_name` of a flag that needs no value.
pub const SWITCH: &str = "BOOL";
/// Ends the `value_name` of a list whose flag may be repeated.
pub const REPEATED: &str = ",...";

/// Makes the `apply` function that parses a text into one field of `Settings`.
macro_rules! set {
    ($($field:ident).+, $parse:expr) => {
        |settings, text| {
            settings.$($field).+ = $parse(text)?;
            Ok(())
        }
    };
}

/// The headings of the help, each with the first setting that stands under it.
pub const HEADINGS: [(&str, &str); 10] = [
    ("Tiers and retention", "tiers"),
    ("Cold store", "cold-store"),
    ("Redundant senders", "dedup-interval"),
    ("Storage", "exemplar-store-size"),
    ("Anomalies", "detect-anomalies"),
    ("Tenants and relabelling", "multi-tenant"),
    ("OpenTelemetry and rulers", "otlp-translation"),
    ("Thanos", "grpc-listen"),
    ("Access", "enable-admin-api"),
    ("Limits", "min-free-disk"),
];

pub static SETTINGS: &[Setting] = &[
    Setting {
        name: "data-dir",
        value_name: "FOLDER",
        default: "./data",
        help: "Where the data is kept. Created if missing",
        applies: AtStart,
        apply: set!(server.data_dir, values::path),
    },
    Setting {
        name: "listen",
        value_name: "HOST:PORT",
        default: "127.0.0.1:9201",
        help: "Where to serve HTTP. :9201 is every IPv4 interface",
        applies: AtStart,
        apply: set!(server.listen, values::address),
    },
    Setting {
        name: "log-level",
        value_name: "LEVEL",
        default: "info",
        help: "How much to log: error, warn, info, or debug, which shows each refused request and failed query",
        applies: OnReload,
        apply: set!(log_level, values::log_level),
    },
    Setting {
        name: "log-format",
        value_name: "FORMAT",
        default: "text",
        help: "text, or json for one object a line",
        applies: AtStart,
        apply: set!(log_format, values::log_format),
    },
    Setting {
        name: "log-slow-queries",
        value_name: "DURATION",
        default: "10s",
        help: "Log each query that has taken this long, or none",
        applies: OnReload,
        apply: set!(server.slow_query_age, values::optional_duration),
    },
    Setting {
        name: "tiers",
        value_name: "STEPS",
        default: "5m,1h",
        help: "Steps of the rollup tiers: up to four, each a multiple of the one before, or none",
        applies: AtStart,
        apply: set!(tenant.store.tiers, values::steps),
    },
    Setting {
        name: "retention",
        value_name: "DURATIONS",
        default: "90d,2y,10y",
        help: "How long each tier keeps samples, raw first, or forever. The last value stands for further tiers",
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
        help: "The most disk that each tier may use, raw first, or none. The last value stands for further tiers",
        applies: PerTenant,
        apply: set!(tenant.store.disk_quota, |text| values::per_tier(text, "none", values::size)),
    },
    Setting {
        name: "grace-period",
        value_name: "DURATION",
        // Long enough for a mistake of one evening to be noticed on the next day.
        default: "24h",
        help: "How long data stays on disk after a stricter setting has hidden it. 0 frees it at once",
        applies: PerTenant,
        apply: set!(tenant.store.grace_period, values::duration),
    },
    Setting {
        name: "cold-store",
        value_name: "URL",
        default: "none",
        help: "Where a copy of everything goes, and old datafiles stay: s3://BUCKET/PREFIX, gs://..., az://... or file:///PATH",
        applies: AtStart,
        apply: set!(tenant.store.cold_store, |text| values::optional_url(text, objects::check_url)),
    },
    Setting {
        name: "cold-after",
        value_name: "DURATIONS",
        default: "30d",
        help: "The age from which each tier's datafiles are only in the cold store, raw first, or never",
        applies: PerTenant,
        apply: set!(tenant.store.cold_after, |text| values::per_tier(text, "never", values::duration)),
    },
    Setting {
        name: "cold-sync-interval",
        value_name: "DURATION",
        default: "1h",
        help: "How often a restore point is made in the cold store",
        applies: OnReload,
        apply: set!(tenant.store.cold_sync_interval, values::duration),
    },
    Setting {
        name: "cold-endpoint",
        value_name: "URL",
        default: "none",
        help: "The service of the cold store. With none, a variable such as AWS_ENDPOINT_URL, or else the cloud's own",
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
    Setting {
        name: "dedup-interval",
        value_name: "DURATION",
        default: "0",
        help: "Keep only the last sample of a series in each such interval: the scrape interval of a redundant pair",
        applies: PerTenant,
        apply: set!(tenant.store.dedup_interval, |text| values::duration(text)
            .map(|step| Some(step).filter(|step| !step.is_zero()))),
    },
    Setting {
        name: "ha-replica-label",
        value_name: "LABEL",
        default: "none",
        help: "The label in which redundant senders differ. One of them is stored, without this label",
        applies: PerTenant,
        apply: set!(tenant.store.ha_replica_label, values::label_name),
    },
    Setting {
        name: "ha-cluster-label",
        value_name: "LABEL",
        default: "none",
        help: "The label that names a group of replicas. With none, each series is decided on its own",
        applies: PerTenant,
        apply: set!(tenant.store.ha_cluster_label, values::label_name),
    },
    Setting {
        name: "ha-failover-timeout",
        value_name: "DURATION",
        // Two usual scrapes, and well over the 5 s for which Prometheus holds a batch back.
        default: "30s",
        help: "How far a standby's samples must be past the stored replica's for it to take over",
        applies: PerTenant,
        apply: set!(tenant.store.ha_failover_timeout, values::timeout),
    },
    Setting {
        name: "exemplar-store-size",
        value_name: "SIZE",
        // Some 150,000 exemplars. Prometheus keeps 100,000.
        default: "64MiB",
        help: "The room for exemplars, of which the oldest make way. 0 keeps none",
        applies: PerTenant,
        apply: set!(tenant.store.exemplar_store_bytes, |text| values::size_within(text, "0", "2GiB")),
    },
    Setting {
        name: "page-cache-size",
        value_name: "SIZE",
        default: "32MiB",
        help: "The least memory for pages that queries have read",
        applies: AtStart,
        apply: set!(tenant.store.page_cache_bytes, |text| values::size_within(text, "0", "1TiB")),
    },
    Setting {
        name: "skip-damaged",
        value_name: SWITCH,
        default: "false",
        help: "Answer reads around a damaged extent instead of failing",
        applies: PerTenant,
        apply: set!(tenant.store.skip_damaged, values::switch),
    },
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
    Setting {
        name: "multi-tenant",
        value_name: SWITCH,
        default: "false",
        help: "Give each tenant that X-Scope-OrgID or THANOS-TENANT names a store of its own",
        applies: AtStart,
        apply: set!(server.tenants.is_multi_tenant, values::switch),
    },
    Setting {
        name: "max-tenants",
        value_name: "COUNT",
        // More than the teams of any company, and a bound on what mistyped or made-up ids can cost.
        default: "10000",
        help: "The most tenants besides anonymous. The first write of a further one gets 400",
        applies: OnReload,
        apply: set!(server.tenants.max_tenants, values::count),
    },
    Setting {
        name: "relabel-config",
        value_name: "FILE",
        default: "none",
        help: "Rules that change or drop series before they are stored: a YAML list, as Prometheus's write_relabel_configs",
        applies: PerTenant,
        apply: set!(tenant.relabel_path, values::optional_file),
    },
    Setting {
        name: "otlp-translation",
        value_name: "STRATEGY",
        default: "UnderscoreEscapingWithSuffixes",
        help: "How OTLP's names become Prometheus's. NoUTF8EscapingWithSuffixes keeps dots, and NoTranslation also adds no unit",
        applies: PerTenant,
        apply: set!(tenant.intake.otlp.strategy, Strategy::parse),
    },
    Setting {
        name: "otlp-promote-attributes",
        value_name: "KEY,...",
        default: "none",
        help: "The attributes of an OTLP resource that all its series get as labels, or all. May be repeated",
        applies: PerTenant,
        apply: set!(tenant.intake.otlp.promoted, Promoted::parse),
    },
    Setting {
        name: "ruler-url",
        value_name: "URL",
        default: "none",
        help: "The ruler, such as vmalert, to which /api/v1/rules and /api/v1/alerts are passed on",
        applies: PerTenant,
        apply: set!(tenant.ruler_url, |text| values::optional_url(text, check_ruler_url)),
    },
    Setting {
        name: "grpc-listen",
        value_name: "HOST:PORT",
        default: "none",
        help: "Where to serve Thanos's gRPC services: writes from a router, and reads and PromQL for a Querier",
        applies: AtStart,
        apply: set!(server.grpc_listen, values::optional_address),
    },
    Setting {
        name: "external-label",
        value_name: "NAME=VALUE,...",
        default: "none",
        help: "A label that this node announces to Thanos, and adds to its answers there. May be repeated",
        applies: AtStart,
        apply: set!(server.external_labels, values::external_labels),
    },
    Setting {
        name: "enable-admin-api",
        value_name: SWITCH,
        default: "false",
        help: "Open /-/reload and the routes under /api/v1/admin/",
        applies: AtStart,
        apply: set!(server.enable_admin_api, values::switch),
    },
    Setting {
        name: "auth-file",
        value_name: "FILE",
        default: "none",
        help: "Passwords and tokens, a line each, with their rights. Without it, everyone may do everything",
        applies: AtStart,
        apply: set!(server.access.auth, values::optional_file),
    },
    Setting {
        name: "tls-cert-file",
        value_name: "FILE",
        default: "none",
        help: "The server's certificate, then any intermediate ones, in PEM. Turns TLS on",
        applies: AtStart,
        apply: set!(server.access.tls_cert, values::optional_file),
    },
    Setting {
        name: "tls-key-file",
        value_name: "FILE",
        default: "none",
        help: "The private key of that certificate, in PEM",
        applies: AtStart,
        apply: set!(server.access.tls_key, values::optional_file),
    },
    Setting {
        name: "tls-client-ca-file",
        value_name: "FILE",
        default: "none",
        help: "Certificate authorities in PEM. Only clients with a certificate from one of them can connect",
        applies: AtStart,
        apply: set!(server.access.tls_client_ca, values::optional_file),
    },
    Setting {
        name: "cors-origins",
        value_name: "ORIGINS",
        default: "none",
        help: "Web pages that may read answers in a browser: origins separated by commas, or * for all",
        applies: AtStart,
        apply: set!(server.cors_origins, CorsOrigins::parse),
    },
    Setting {
        name: "min-free-disk",
        value_name: "SIZE",
        default: "10MiB",
        help: "Refuse writes with 503 while the disk has less free",
        applies: OnReload,
        apply: set!(tenant.store.min_free_disk_bytes, values::size),
    },
    Setting {
        name: "memory-limit",
        value_name: "SIZE",
        default: "auto",
        help: "The most resident memory, mapped files aside. auto is what the cgroup, the rlimits and the machine allow, less headroom",
        applies: AtStart,
        apply: set!(server.limits.memory, values::memory_limit),
    },
    Setting {
        name: "max-active-series",
        value_name: "COUNT",
        default: "none",
        help: "The most series that were written to in the last hour. Further ones get 400, and active ones go on",
        applies: PerTenant,
        apply: set!(tenant.store.max_active_series, values::optional_count),
    },
    Setting {
        name: "max-hourly-series",
        value_name: "COUNT",
        default: "none",
        help: "The most new series in any hour. Further ones get 400, and known ones go on",
        applies: PerTenant,
        apply: set!(tenant.store.max_hourly_series, values::optional_count),
    },
    Setting {
        name: "max-daily-series",
        value_name: "COUNT",
        default: "none",
        help: "The most new series in any 24 hours",
        applies: PerTenant,
        apply: set!(tenant.store.max_daily_series, values::optional_count),
    },
    Setting {
        name: "max-sample-rate",
        value_name: "COUNT",
        default: "none",
        help: "The most samples a second. Further writes get 503 with Retry-After, and senders try them again",
        applies: PerTenant,
        apply: set!(tenant.intake.rate.per_second, values::optional_count),
    },
    Setting {
        name: "max-sample-burst",
        value_name: "COUNT",
        default: "auto",
        help: "The most samples that may come at once under that rate. auto is a minute's worth",
        applies: PerTenant,
        apply: set!(tenant.intake.rate.burst, values::count_or_auto),
    },
    Setting {
        name: "max-write-size",
        value_name: "SIZE",
        // What Prometheus and VictoriaMetrics take, and so what senders are built to stay under.
        default: "32MiB",
        help: "The largest write, once decompressed",
        applies: PerTenant,
        apply: set!(tenant.intake.write_bytes, |text| values::size_within(text, "1KiB", "1GiB")),
    },
    Setting {
        name: "max-read-size",
        value_name: "SIZE",
        default: "512MiB",
        help: "The largest remote-read answer that is not streamed, at 18 bytes a sample",
        applies: PerTenant,
        // A protobuf message must stay under 2 GiB.
        apply: set!(tenant.reads.remote_read_bytes, |text| values::size_within(text, "1KiB", "2047MiB")),
    },
    Setting {
        name: "max-query-series",
        value_name: "COUNT",
        // Their labels are in memory together, at a few hundred bytes each.
        default: "2000000",
        help: "The most series that one query or remote read may select",
        applies: PerTenant,
        apply: set!(tenant.reads.query.series, values::count),
    },
    Setting {
        name: "max-query-samples",
        value_name: "COUNT",
        // A month of raw samples for over 5,000 series, at a scrape every 15 seconds.
        default: "1000000000",
        help: "The most samples and rollup buckets that one query may read. Remote read is exempt",
        applies: PerTenant,
        apply: set!(tenant.reads.query.samples, values::count),
    },
    Setting {
        name: "max-query-memory",
        value_name: "SIZE",
        // An answer of 40 million points, about where Prometheus's default limit ends a query.
        default: "1GiB",
        help: "The most memory that one PromQL query, lookup or list of charts may hold, and the largest answer that it may have",
        applies: PerTenant,
        apply: set!(tenant.reads.memory_bytes, |text| values::size_within(text, "1KiB", "1TiB")),
    },
    Setting {
        name: "query-timeout",
        value_name: "DURATION",
        // As in Prometheus.
        default: "2m",
        help: "How long a query may work. Remote read is exempt",
        applies: PerTenant,
        apply: set!(tenant.reads.query.timeout, values::timeout),
    },
    Setting {
        name: "max-concurrent-writes",
        value_name: "COUNT",
        default: "auto",
        help: "Writes that work at once. auto is two per core",
        applies: AtStart,
        apply: set!(server.limits.concurrent_writes, |text| values::concurrency(text, 2, 1)),
    },
    Setting {
        name: "max-concurrent-reads",
        value_name: "COUNT",
        default: "auto",
        help: "Reads that work at once, not counting light ones that pass the queue. auto is two per core, and at least 8",
        applies: AtStart,
        // More than the cores, since a read may wait for a disk or the cold store.
        apply: set!(server.limits.concurrent_reads, |text| values::concurrency(text, 2, 8)),
    },
    Setting {
        name: "queue-timeout",
        value_name: "DURATION",
        // Under the 30 seconds after which Prometheus gives up on a write and learns nothing.
        default: "20s",
        help: "How long a request waits for a permit before it gets 503",
        applies: AtStart,
        apply: set!(server.limits.queue_timeout, values::timeout),
    },
    Setting {
        name: "client-timeout",
        value_name: "DURATION",
        default: "1m",
        help: "How long a client may take to send its headers or its body, stall an answer, or stay idle",
        applies: AtStart,
        apply: set!(server.limits.client_timeout, values::timeout),
    },
];
