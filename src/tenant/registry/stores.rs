//! Opening and closing one tenant's store, outside the registry's lock.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::entry::{Entry, Figures, Phase};
use super::{Access, Intent, OpenTenant, POLL_INTERVAL, Tenants};
use crate::error::Error;
use crate::io::{Folder, Reporter};
use crate::model::TenantId;
use crate::store::{CreatedSeries, TENANTS_FOLDER, Tenancy};
use crate::tenant::roster::{self, Standing};
use crate::tenant::{Tenant, TenantsSettings, log_span};

/// How long the queries of a store that has to close may go on. Writes to the store wait meanwhile.
const DRAIN_TIME: Duration = Duration::from_secs(3);

/// The right to open or close one store. If its holder panics, the tenant counts as closed.
pub(super) struct Change<'a> {
    tenants: &'a Tenants,
    id: TenantId,
    is_finished: bool,
}

impl Change<'_> {
    fn finish<T>(mut self, update: impl FnOnce(&mut Entry) -> T) -> T {
        self.is_finished = true;
        update(self.tenants.state.lock().entry(&self.id))
    }
}

impl Drop for Change<'_> {
    fn drop(&mut self) {
        if !self.is_finished {
            self.tenants.state.lock().entry(&self.id).phase = Phase::Closed;
        }
    }
}

impl Tenants {
    /// For a tenant whose phase the caller has just set to `Changing`.
    pub(super) fn change(&self, id: &TenantId) -> Change<'_> {
        Change { tenants: self, id: id.clone(), is_finished: false }
    }

    pub(super) fn open_store(&self, mut change: Change<'_>) -> Result<OpenTenant, Error> {
        let id = change.id.clone();
        let _span = log_span(&id).entered();
        let (mut settings, tenant) = match self.recover(&id) {
            Ok(opened) => opened,
            Err(error) => {
                let at_ms = self.now_ms();
                change.finish(|entry| entry.phase = Phase::Failed { error: error.clone(), at_ms });
                if !id.is_anonymous() {
                    tracing::error!("cannot open the tenant: {error}");
                }
                return Err(error);
            }
        };
        let created = std::mem::take(&mut self.state.lock().entry(&id).created);
        tenant.store().swap_created_series(created);
        let fingerprint = settings.of(&id).store.fingerprint();
        loop {
            let now_ms = self.now_ms();
            let mut state = self.state.lock();
            if Arc::ptr_eq(&state.settings, &settings) {
                let is_new = !std::mem::replace(&mut state.entry(&id).has_store, true);
                // A settled tenant is not visited for a day after a crash, which its new samples cannot wait for.
                let was_settled = state.entry(&id).record.standing == Standing::Settled;
                state.upkeep.note_change(is_new || was_settled);
                let entry = state.entry(&id);
                entry.phase = Phase::Open(tenant.clone());
                entry.record.fingerprint = fingerprint;
                if !entry.record.standing.is_removed() {
                    entry.record.standing = Standing::Unsettled;
                }
                (entry.opened_ms, entry.refresh_ms) = (now_ms, now_ms);
                change.is_finished = true;
                return Ok(OpenTenant { tenant, intake: entry.intake() });
            }
            // A reload has come meanwhile, and has passed this store over.
            settings = state.settings.clone();
            let is_outdated = state.entry(&id).fingerprint != fingerprint;
            drop(state);
            if is_outdated {
                let created = tenant.store().swap_created_series(CreatedSeries::default());
                drop(tenant);
                self.state.lock().entry(&id).created = created;
                return self.open_store(change);
            }
            tenant.store().set_limits(&settings.of(&id).store);
        }
    }

    /// Opens a tenant's store, and returns the settings that it has.
    fn recover(&self, id: &TenantId) -> Result<(Arc<TenantsSettings>, Arc<Tenant>), Error> {
        let (settings, steady_ms, is_expected) = {
            let mut state = self.state.lock();
            (state.settings.clone(), state.upkeep.steady_ms, state.entry(id).has_store)
        };
        let mut options = settings.options_of(id);
        options.tenancy.steady_ms = steady_ms;
        options.tenancy.is_late = self.has_started.load(Relaxed);
        options.tenancy.is_locked = id.is_anonymous();
        if is_expected && !roster::has_store(&self.root, id)? {
            return Err(roster::lost_folder(&self.root, id).into());
        }
        let folder = match is_expected || id.is_anonymous() {
            true => Tenancy::folder(&self.root, id),
            false => self.create_folder(id)?,
        };
        let tenant = Tenant::open_unscheduled(folder.reporting_to(&Reporter::default()), &options, &self.resources)?;
        if self.is_scheduled {
            tenant.schedule(id)?;
        }
        if !is_expected && !id.is_anonymous() {
            tracing::info!("made the store of a new tenant");
        }
        Ok((settings, Arc::new(tenant)))
    }

    fn create_folder(&self, id: &TenantId) -> Result<Folder, Error> {
        // A data folder that has been removed must not be made again for a new tenant.
        if let Access::Open(OpenTenant { tenant, .. }) = self.access(&TenantId::anonymous(), Intent::Maintain)? {
            tenant.store().check_folders()?;
        }
        let folder = Tenancy::create_folder(&self.root, id)?;
        let is_twin = |other: &&TenantId| *other != id && other.as_str().eq_ignore_ascii_case(id.as_str());
        let twin = self.state.lock().entries.keys().find(is_twin).cloned();
        match twin {
            Some(twin) if !self.has_own_folder(id)? => Err(Error::invalid(format!(
                "the id differs from {twin} only in case, and the data folder's file system does not tell those apart"
            ))),
            _ => Ok(folder),
        }
    }

    /// Whether a folder has exactly the tenant's name. Some file systems ignore the case of names.
    pub(super) fn has_own_folder(&self, id: &TenantId) -> Result<bool, Error> {
        Ok(self.root.existing(TENANTS_FOLDER).list_if_there()?.iter().any(|name| name == id.as_str()))
    }

    /// Closes a store that has been taken out of the registry, once nobody else holds it. Queries that outlast
    /// [`DRAIN_TIME`] are ended.
    pub(super) fn close_store(&self, change: Change<'_>, tenant: Arc<Tenant>, is_settled: bool) {
        let _span = log_span(&change.id).entered();
        tenant.store().request_shutdown();
        let started = Instant::now();
        while Arc::strong_count(&tenant) > 1 {
            if let Some(recall) = self.recall.get().filter(|_| started.elapsed() >= DRAIN_TIME) {
                recall(&change.id);
            }
            std::thread::sleep(POLL_INTERVAL);
        }
        if let Err(error) = tenant.close() {
            tracing::warn!("cannot save a store that is being closed, so opening it will take longer: {error}");
        }
        let figures = Figures::of(tenant.store());
        let created = tenant.store().swap_created_series(CreatedSeries::default());
        // The folder stays locked until the last write that was under way has let go of the store.
        let mut store = tenant.store().clone();
        drop(tenant);
        while let Err(shared) = Arc::try_unwrap(store) {
            store = shared;
            std::thread::sleep(POLL_INTERVAL);
        }
        let now_ms = self.now_ms();
        let mut state = self.state.lock();
        state.upkeep.note_change(false);
        state.closed_pages_read.resize(figures.pages_read.len(), [0; 3]);
        let totals = state.closed_pages_read.iter_mut().flatten();
        totals.zip(figures.pages_read.iter().flatten()).for_each(|(total, count)| *total += count);
        state.entry(&change.id).note_figures(&figures, now_ms);
        drop(state);
        let intake = change.finish(|entry| {
            entry.phase = Phase::Closed;
            entry.created = created;
            entry.note_closing(is_settled, now_ms);
            if is_settled && entry.record.standing == Standing::Unsettled {
                entry.record.standing = Standing::Settled;
            }
            entry.intake()
        });
        intake.forget_series();
    }

    /// Closes a tenant's store if it is open and `should_close`. Waits for an opening or closing that is under way.
    pub(super) fn close_if(&self, id: &TenantId, should_close: impl Fn(&Entry) -> bool) -> bool {
        loop {
            let mut state = self.state.lock();
            let Some(entry) = state.entries.get_mut(id).filter(|entry| should_close(entry)) else { return false };
            if !matches!(entry.phase, Phase::Changing) {
                let tenant = entry.begin_closing();
                drop(state);
                return tenant.map(|tenant| self.close_store(self.change(id), tenant, false)).is_some();
            }
            drop(state);
            std::thread::sleep(POLL_INTERVAL);
        }
    }
}
