//! The settings that can differ between tenants.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use crate::ingest::IntakeSettings;
use crate::model::TenantId;
use crate::runtime::QueryLimits;
use crate::store::{Options, Tenancy};

/// The settings of one tenant.
#[derive(Clone, Debug, Default)]
pub struct TenantSettings {
    pub store: Options,
    pub intake: IntakeSettings,
    /// The file from which the intake's rules are to be loaded.
    pub relabel_path: Option<PathBuf>,
    pub reads: ReadLimits,
    /// The base URL of the program that evaluates the tenant's rules.
    pub ruler_url: Option<String>,
    /// Every setting of the server as it was spelled, with this tenant's own in their places. Anyone who may read the
    /// tenant can see this list, so no setting may itself be a secret.
    pub texts: Vec<(&'static str, Arc<str>)>,
}

impl TenantSettings {
    /// What other tenants take over from these settings of `anonymous`: all but the ruler, since a ruler shows all its
    /// rules and alerts to whoever asks.
    pub fn inherited(&self) -> Self {
        let mut inherited = Self { ruler_url: None, ..self.clone() };
        inherited.set_text("ruler-url", &"none".into());
        inherited
    }

    /// Replaces a setting's entry in [`Self::texts`].
    pub fn set_text(&mut self, name: &str, text: &Arc<str>) {
        self.texts.iter_mut().filter(|(own, _)| *own == name).for_each(|(_, own)| *own = text.clone());
    }
}

/// The limits on each read of a tenant.
#[derive(Clone, Copy, Debug, Default)]
pub struct ReadLimits {
    pub query: QueryLimits,
    /// The most memory for a query's working data, and for its response.
    pub memory_bytes: u64,
    /// The largest response to a remote read in the samples form, before compression.
    pub remote_read_bytes: u64,
}

impl ReadLimits {
    /// The limits on a read of two tenants.
    pub fn strictest(self, other: Self) -> Self {
        Self {
            query: QueryLimits {
                timeout: self.query.timeout.min(other.query.timeout),
                series: self.query.series.min(other.query.series),
                samples: self.query.samples.min(other.query.samples),
            },
            memory_bytes: self.memory_bytes.min(other.memory_bytes),
            remote_read_bytes: self.remote_read_bytes.min(other.remote_read_bytes),
        }
    }
}

/// The settings of all tenants.
#[derive(Clone, Debug, Default)]
pub struct TenantsSettings {
    /// Whether there are tenants besides `anonymous`.
    pub is_multi_tenant: bool,
    /// The most such tenants.
    pub max_tenants: u64,
    /// For the tenants that have no table in the config file.
    pub defaults: Arc<TenantSettings>,
    /// For `anonymous` in place of the defaults, which lack what is not [inherited](TenantSettings::inherited).
    pub anonymous: Option<Arc<TenantSettings>>,
    pub overrides: BTreeMap<TenantId, Arc<TenantSettings>>,
}

impl TenantsSettings {
    pub fn of(&self, id: &TenantId) -> &Arc<TenantSettings> {
        self.overrides.get(id).or(self.anonymous.as_ref().filter(|_| id.is_anonymous())).unwrap_or(&self.defaults)
    }

    /// The options of a tenant's store, which also tell the store where the tenant's data lies.
    pub fn options_of(&self, id: &TenantId) -> Options {
        let has_table = self.overrides.contains_key(id);
        let tenancy = Tenancy { id: id.clone(), has_neighbours: self.is_multi_tenant, has_table, ..Tenancy::default() };
        Options { tenancy, ..self.of(id).store.clone() }
    }

    /// The defaults, and then each tenant's own settings.
    pub fn all(&self) -> impl Iterator<Item = &TenantSettings> {
        std::iter::once(&self.defaults).chain(&self.anonymous).chain(self.overrides.values()).map(Arc::as_ref)
    }

    pub fn all_mut(&mut self) -> impl Iterator<Item = &mut TenantSettings> {
        std::iter::once(&mut self.defaults)
            .chain(&mut self.anonymous)
            .chain(self.overrides.values_mut())
            .map(Arc::make_mut)
    }
}
