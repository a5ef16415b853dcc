//! The limits that an operator can set.

use super::Applies::{AtStart, OnReload, PerTenant};
use super::Setting;
use crate::cli::values;

pub const LIMITS: &[Setting] = &[
    Setting {
        name: "min-free-disk",
        value_name: "SIZE",
        default: "10MiB",
        help: "Refuse writes with HTTP 503 while the disk has less free space than this",
        applies: OnReload,
        apply: set!(tenant.store.min_free_disk_bytes, values::size),
    },
    Setting {
        name: "memory-limit",
        value_name: "SIZE",
        default: "auto",
        help: "The most memory to use, not counting mapped files. auto is somewhat less than the container, the rlimits or the machine allow",
        applies: AtStart,
        apply: set!(server.limits.memory, values::memory_limit),
    },
    Setting {
        name: "max-active-series",
        value_name: "COUNT",
        default: "none",
        help: "The most series that were written to in the last hour. Further ones get HTTP 400, and active ones go on",
        applies: PerTenant,
        apply: set!(tenant.store.max_active_series, values::optional_count),
    },
    Setting {
        name: "max-hourly-series",
        value_name: "COUNT",
        default: "none",
        help: "The most new series in any hour. Further ones get HTTP 400, and known ones go on",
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
        help: "The most samples a second. Further writes get HTTP 503 with Retry-After, and senders try them again",
        applies: PerTenant,
        apply: set!(tenant.intake.rate.per_second, values::optional_count),
    },
    Setting {
        name: "max-sample-burst",
        value_name: "COUNT",
        default: "auto",
        help: "The most samples that may come at once under --max-sample-rate. auto is a minute's worth",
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
        help: "How long a query may run. Remote read is exempt",
        applies: PerTenant,
        apply: set!(tenant.reads.query.timeout, values::timeout),
    },
    Setting {
        name: "max-concurrent-writes",
        value_name: "COUNT",
        default: "auto",
        help: "The most writes that run at once. auto is two per core",
        applies: AtStart,
        apply: set!(server.limits.concurrent_writes, |text| values::concurrency(text, 2, 1)),
    },
    Setting {
        name: "max-concurrent-reads",
        value_name: "COUNT",
        default: "auto",
        help: "The most reads that run at once. Quick ones may run beside them. auto is two per core, and at least 8",
        applies: AtStart,
        // More than the cores, since a read may wait for a disk or the cold store.
        apply: set!(server.limits.concurrent_reads, |text| values::concurrency(text, 2, 8)),
    },
    Setting {
        name: "queue-timeout",
        value_name: "DURATION",
        // Under the 30 seconds after which Prometheus gives up on a write and learns nothing.
        default: "20s",
        help: "How long a request may wait for its turn before it gets HTTP 503",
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
