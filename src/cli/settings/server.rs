//! The settings of the process: its folder, ports and log, and who may use it.

use super::Applies::{AtStart, OnReload, PerTenant};
use super::{SWITCH, Setting};
use crate::cli::values;
use crate::server::{CorsOrigins, check_ruler_url};

pub const GENERAL: &[Setting] = &[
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
        help: "Where to serve HTTP. Use :9201 to be reachable from other machines",
        applies: AtStart,
        apply: set!(server.listen, values::address),
    },
    Setting {
        name: "watch-config",
        value_name: SWITCH,
        default: "false",
        help: "Reload whenever the config file or the relabelling rules change, and not only at SIGHUP",
        applies: AtStart,
        apply: set!(watches_config, values::switch),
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
];

pub const RULER: &[Setting] = &[Setting {
    name: "ruler-url",
    value_name: "URL",
    default: "none",
    help: "The rule evaluator, such as vmalert, to which /api/v1/rules and /api/v1/alerts are passed on. Only the tenant anonymous inherits this setting",
    applies: PerTenant,
    apply: set!(tenant.ruler_url, |text| values::optional_url(text, check_ruler_url)),
}];

pub const THANOS: &[Setting] = &[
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
];

pub const ACCESS: &[Setting] = &[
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
];
