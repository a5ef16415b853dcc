//! The settings of what happens to a write before it is stored.

use super::Applies::{AtStart, OnReload, PerTenant};
use super::{SWITCH, Setting};
use crate::cli::values;
use crate::ingest::otlp::{Promoted, Strategy};

pub const REDUNDANT_SENDERS: &[Setting] = &[
    Setting {
        name: "dedup-interval",
        value_name: "DURATION",
        default: "0",
        help: "Keep only the last sample of a series in each such interval. For two senders of the same series, use their scrape interval. 0 keeps all",
        applies: PerTenant,
        apply: set!(tenant.store.dedup_interval, |text| values::duration(text)
            .map(|step| Some(step).filter(|step| !step.is_zero()))),
    },
    Setting {
        name: "ha-replica-label",
        value_name: "LABEL",
        default: "none",
        help: "The label in which redundant senders differ, such as replica. Only one sender's samples are stored, without this label",
        applies: PerTenant,
        apply: set!(tenant.store.ha_replica_label, values::label_name),
    },
    Setting {
        name: "ha-cluster-label",
        value_name: "LABEL",
        default: "none",
        help: "The label that redundant senders share, such as cluster. One sender is chosen for each of its values, or with none, for each series",
        applies: PerTenant,
        apply: set!(tenant.store.ha_cluster_label, values::label_name),
    },
    Setting {
        name: "ha-failover-timeout",
        value_name: "DURATION",
        // Two usual scrapes, and well over the 5 s for which Prometheus holds a batch back.
        default: "30s",
        help: "How far the chosen sender's samples may lag another's before the other takes over",
        applies: PerTenant,
        apply: set!(tenant.store.ha_failover_timeout, values::timeout),
    },
];

pub const TENANTS: &[Setting] = &[
    Setting {
        name: "multi-tenant",
        value_name: SWITCH,
        default: "false",
        help: "Keep the data of each tenant apart. A request names its tenant in the header X-Scope-OrgID or THANOS-TENANT",
        applies: AtStart,
        apply: set!(server.tenants.is_multi_tenant, values::switch),
    },
    Setting {
        name: "max-tenants",
        value_name: "COUNT",
        // More than the teams of any company, and a bound on what mistyped or made-up ids can cost.
        default: "10000",
        help: "The most tenants besides the default one, anonymous. The first write of a further one gets HTTP 400",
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
];

pub const OTLP: &[Setting] = &[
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
];
