//! What an operator does to several tenants at once: listing them, reloading their settings, and taking a snapshot.

use std::sync::Arc;

use super::entry::Phase;
use super::{Intent, Tenants};
use crate::anomaly::AnomalyStats;
use crate::error::Error;
use crate::ingest::SampleCounts;
use crate::model::TenantId;
use crate::store::{self, StoreStats};
use crate::tenant::roster::Roster;
use crate::tenant::{Tenant, TenantSettings, TenantsSettings, log_span};

/// The tenants that an operation is for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Selection {
    All,
    /// Sorted, and never empty.
    Named(Vec<TenantId>),
}

impl Selection {
    pub fn has(&self, id: &TenantId) -> bool {
        match self {
            Self::All => true,
            Self::Named(ids) => ids.binary_search(id).is_ok(),
        }
    }

    pub fn union(self, other: &Self) -> Self {
        let (Self::Named(mut ids), Self::Named(others)) = (self, other) else { return Self::All };
        ids.extend_from_slice(others);
        ids.sort_unstable();
        ids.dedup();
        Self::Named(ids)
    }
}

/// What a tenant's store is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TenantState {
    Open,
    Closed,
    /// The store cannot be opened.
    Failed,
    Removed,
}

impl TenantState {
    pub const ALL: [Self; 4] = [Self::Open, Self::Closed, Self::Failed, Self::Removed];

    pub fn name(self) -> &'static str {
        ["open", "closed", "failed", "removed"][self as usize]
    }
}

/// A tenant at a glance.
pub struct TenantSummary {
    pub id: TenantId,
    pub state: TenantState,
    /// Why the store cannot be opened.
    pub error: Option<String>,
    /// How long it is until a removed tenant is erased.
    pub erased_in_ms: Option<i64>,
    /// How long it is until data is next erased that a removal or a stricter setting has hidden.
    pub grace_remaining_ms: Option<i64>,
    pub settings: Arc<TenantSettings>,
    pub samples: SampleCounts,
    pub series: u64,
    pub local_bytes: u64,
    pub cold_bytes: u64,
    pub newest_ms: Option<i64>,
    /// The figures that only an open store has.
    pub stats: Option<Box<(StoreStats, Option<AnomalyStats>)>>,
}

impl Tenants {
    /// The tenants that have not been removed, sorted.
    pub fn ids(&self) -> Vec<TenantId> {
        let state = self.state.lock();
        let standing = state.entries.iter().filter(|(_, entry)| !entry.record.standing.is_removed());
        let mut ids = Vec::from_iter(standing.map(|(id, _)| id.clone()));
        drop(state);
        ids.sort();
        ids
    }

    /// The selected tenants, by id. Opens no store.
    pub fn summaries(&self, selection: &Selection) -> Vec<TenantSummary> {
        let now_ms = self.now_ms();
        let state = self.state.lock();
        let mut all = Vec::from_iter(state.entries.iter().filter(|(id, _)| selection.has(id)).map(|(id, entry)| {
            let record = &entry.record;
            let (tenant_state, error) = match &entry.phase {
                _ if record.standing.is_removed() => (TenantState::Removed, None),
                Phase::Open(_) => (TenantState::Open, None),
                Phase::Closed | Phase::Changing => (TenantState::Closed, None),
                Phase::Failed { error, .. } => (TenantState::Failed, Some(error.to_string())),
            };
            let erased_in_ms = state.erased_in_ms(id, record.standing);
            let grace_end_ms = Some(record.grace_end_ms).filter(|&end_ms| end_ms > now_ms);
            TenantSummary {
                id: id.clone(),
                state: tenant_state,
                error,
                erased_in_ms,
                grace_remaining_ms: erased_in_ms.or(grace_end_ms.map(|end_ms| end_ms - now_ms)),
                settings: state.settings.of(id).clone(),
                samples: entry.sample_counts(),
                series: record.series,
                local_bytes: record.local_bytes,
                cold_bytes: record.cold_bytes,
                newest_ms: Some(record.newest_ms).filter(|&time_ms| time_ms > i64::MIN),
                stats: None,
            }
        }));
        drop(state);
        for summary in all.iter_mut().filter(|summary| summary.state == TenantState::Open) {
            let open = self.state.lock().entries.get(&summary.id).and_then(|entry| entry.open_tenant().cloned());
            if let Some(tenant) = open {
                let stats = tenant.store().stats();
                (summary.series, summary.newest_ms) = (stats.index.series, stats.newest_ms);
                [summary.local_bytes, summary.cold_bytes] = stats.local_and_cold_bytes();
                summary.grace_remaining_ms = Some(stats.grace_remaining_ms).filter(|&ms| ms > 0);
                summary.stats = Some(Box::new((stats, tenant.anomaly_stats())));
            }
        }
        all
    }

    /// The pages that stores had read when they were closed, by tier and source.
    pub fn closed_pages_read(&self) -> Vec<[u64; 3]> {
        self.state.lock().closed_pages_read.clone()
    }

    /// Fails if new settings would turn the server read-only, which also ends every grace period.
    pub fn check_settings(&self, new: &TenantsSettings) -> Result<(), String> {
        let least = new.defaults.store.min_free_disk_bytes;
        match self.root.free_bytes() {
            Some(free) if free < least && least > self.settings().defaults.store.min_free_disk_bytes => {
                Err(format!("min-free-disk would rise to {least} bytes, and the disk has only {free} free"))
            }
            _ => Ok(()),
        }
    }

    /// Puts new settings in force, as far as the open stores can take them. Returns whether some need
    /// [`Self::reopen_outdated`]. Also finds the tenants whose folders have appeared, as after a restore.
    pub fn reconfigure(&self, settings: TenantsSettings) -> bool {
        let settings = Arc::new(settings);
        let default_fingerprint = settings.defaults.store.fingerprint();
        let own = Vec::from_iter(settings.overrides.iter().map(|(id, own)| (id, own.store.fingerprint())));
        let mut state = self.state.lock();
        state.settings = settings.clone();
        state.upkeep.default_fingerprint = default_fingerprint;
        for (id, entry) in &mut state.entries {
            entry.fingerprint = own.binary_search_by_key(&id, |own| own.0).map_or(default_fingerprint, |at| own[at].1);
            // The new settings may be what a store that could not be opened has been waiting for.
            if let Phase::Failed { at_ms, .. } = &mut entry.phase {
                *at_ms = i64::MIN;
            }
        }
        drop(state);
        for (id, tenant) in self.open_tenants() {
            tenant.store().set_limits(&settings.of(&id).store);
        }
        if settings.is_multi_tenant {
            match Roster::unlisted(&self.root, &self.roster()) {
                Ok(found) => self.adopt(found),
                Err(error) => tracing::warn!("{error}; no new folders of tenants were looked for"),
            }
        }
        !self.outdated().is_empty()
    }

    fn outdated(&self) -> Vec<TenantId> {
        let state = self.state.lock();
        let open = state.entries.iter().filter(|(_, entry)| entry.open_tenant().is_some());
        open.filter(|(_, entry)| entry.record.fingerprint != entry.fingerprint).map(|(id, _)| id.clone()).collect()
    }

    /// Closes and opens again the stores whose settings have changed, one after another. Requests for such a store wait
    /// meanwhile. No admin operation may be under way, since this would wait for it.
    pub fn reopen_outdated(&self) -> Result<(), Error> {
        let mut outcome = Ok(());
        for id in self.outdated() {
            if self.close_if(&id, |entry| entry.record.fingerprint != entry.fingerprint) {
                outcome = outcome.and(self.wait_for(&id, Intent::Maintain).map(drop));
            }
        }
        outcome
    }

    /// Runs `work` on each selected tenant that exists, and returns those tenants. A tenant that fails does not keep
    /// the others from being tried. A store that was closed is closed again.
    pub fn for_each(
        &self,
        selection: &Selection,
        work: impl Fn(&Tenant) -> Result<(), Error>,
    ) -> Result<Vec<TenantId>, Error> {
        let (done, failures) = self.try_each(selection, work);
        failures.into_iter().next().map_or(Ok(done), |(_, error)| Err(error))
    }

    /// As `for_each`. Returns the tenants that are done, and those that have failed.
    fn try_each(
        &self,
        selection: &Selection,
        work: impl Fn(&Tenant) -> Result<(), Error>,
    ) -> (Vec<TenantId>, Vec<(TenantId, Error)>) {
        let state = self.state.lock();
        let selected = state.entries.iter().filter(|(id, _)| selection.has(id));
        let selected =
            Vec::from_iter(selected.map(|(id, entry)| (id.clone(), entry.open_tenant().is_none(), entry.used_ms)));
        drop(state);
        let mut done = Vec::new();
        let mut failures = Vec::new();
        for (id, was_closed, used_ms) in selected {
            let _span = log_span(&id).entered();
            let outcome =
                self.wait_for(&id, Intent::Maintain).and_then(|open| open.map(|open| work(&open.tenant)).transpose());
            if was_closed && !id.is_anonymous() {
                self.close_if(&id, |entry| entry.used_ms == used_ms && entry.is_open_and_unheld());
            }
            match outcome {
                Ok(worked) => done.extend(worked.map(|()| id)),
                Err(error) if id.is_anonymous() => failures.insert(0, (id, error)),
                Err(error) => failures.push((id.clone(), error.with_advice(&format!("the tenant is {id}")))),
            }
        }
        (done, failures)
    }

    /// Takes one snapshot of the selected tenants, each at its own moment, and returns the snapshot's name.
    ///
    /// One damaged tenant must not leave all others without a backup. So a snapshot of all tenants is kept without
    /// those that fail, and the error names the snapshot.
    pub fn snapshot(&self, selection: &Selection) -> Result<String, Error> {
        let mut failures = Vec::new();
        let name = store::make_snapshot(&self.root, self.now_ms(), |snapshot| {
            let done;
            (done, failures) = self.try_each(selection, |tenant| tenant.store().add_to_snapshot(snapshot));
            for (id, error) in &failures {
                if id.is_anonymous() || error.is_disk_full() || *selection != Selection::All {
                    return Err(error.clone());
                }
                let tenants = snapshot.create_child(store::TENANTS_FOLDER)?;
                if tenants.list()?.iter().any(|name| name == id.as_str()) {
                    tenants.remove_tree(id.as_str()).and_then(|()| tenants.sync())?;
                }
            }
            if let Selection::Named(ids) = selection
                && let Some(id) = ids.iter().find(|id| !done.contains(id))
            {
                return Err(Error::invalid(format!("there is no tenant {id}")));
            }
            // With a roster, a snapshot that lacks a tenant is noticed.
            let mut roster = self.roster();
            roster.tenants.retain(|id, _| done.binary_search(id).is_ok() || failures.iter().any(|(own, _)| own == id));
            Ok(if roster.tenants.is_empty() { Ok(()) } else { roster.save(snapshot) }?)
        })?;
        let Some((_, error)) = failures.first() else { return Ok(name) };
        let advice = format!("the snapshot {name} is kept, and lacks {} tenant(s) that failed", failures.len());
        Err(error.clone().with_advice(&advice))
    }
}
