//! The one table of settings. Flags, variables, config keys, defaults and help all come from it.
//!
//! The rows are in the submodules, by topic.

/// Makes the `apply` function that parses a text into one field of `Settings`.
macro_rules! set {
    ($($field:ident).+, $parse:expr) => {
        |settings, text| {
            settings.$($field).+ = $parse(text)?;
            Ok(())
        }
    };
}

mod intake;
mod limits;
mod server;
mod storage;

use std::net::{Ipv4Addr, SocketAddr};

use tracing::Level;

use super::logging::LogFormat;
use super::values::ParseResult;
use crate::server::{Config, CorsOrigins, Limits};
use crate::tenant::{TenantSettings, TenantsSettings};

/// The parsed values of all settings.
#[derive(Clone)]
pub struct Settings {
    pub server: Config,
    /// The settings of one tenant while they are parsed. They then go into the server's.
    pub tenant: TenantSettings,
    pub log_level: Level,
    pub log_format: LogFormat,
    pub watches_config: bool,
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
        Self {
            server,
            tenant: TenantSettings::default(),
            log_level: Level::INFO,
            log_format: LogFormat::Text,
            watches_config: false,
        }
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

/// The settings under each heading of the help. They are applied in this order.
pub static GROUPS: &[(Option<&str>, &[Setting])] = &[
    (None, server::GENERAL),
    (Some("Tiers and retention"), storage::TIERS),
    (Some("Cold store"), storage::COLD_STORE),
    (Some("Redundant senders"), intake::REDUNDANT_SENDERS),
    (Some("Storage"), storage::LOCAL),
    (Some("Anomalies"), storage::ANOMALIES),
    (Some("Tenants and relabelling"), intake::TENANTS),
    (Some("OpenTelemetry"), intake::OTLP),
    (Some("Rules and alerts"), server::RULER),
    (Some("Thanos"), server::THANOS),
    (Some("Access"), server::ACCESS),
    (Some("Limits"), limits::LIMITS),
];

pub fn all() -> impl Iterator<Item = &'static Setting> {
    GROUPS.iter().flat_map(|(_, settings)| *settings)
}
