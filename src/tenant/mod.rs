//! Tenants. A [`Tenant`] is an open store with its anomaly detector and its background tasks, and [`Tenants`] are all
//! that a server has, open or closed.

mod jobs;
mod offline;
mod registry;
mod roster;
mod settings;
#[cfg(test)]
mod tests;

use std::path::Path;
use std::sync::Arc;

pub use offline::{FolderTenants, restore};
pub use registry::{Access, Intent, OpenTenant, POLL_INTERVAL, Selection, TenantState, TenantSummary, Tenants};
pub use settings::{ReadLimits, TenantSettings, TenantsSettings};

use crate::anomaly::{AnomalyStats, Detector};
use crate::error::Error;
use crate::io::Folder;
use crate::model::{Matcher, TenantId, TimeRange};
use crate::runtime::{Budget, Resources, ScheduledTask};
use crate::store::{Options, Store};
use crate::sync::{Mutex, rank};

/// A span that names a tenant in the log lines within it. The lines of `anonymous` name none.
pub fn log_span(id: &TenantId) -> tracing::Span {
    // The highest level, so that the span is on whatever the level of the log.
    if id.is_anonymous() {
        tracing::Span::none()
    } else {
        tracing::error_span!(parent: None, "store", tenant = id.as_str())
    }
}

/// A store that is in service. Dropping a tenant ends its background tasks.
pub struct Tenant {
    store: Arc<Store>,
    /// `None` unless the options select series for anomaly detection.
    detector: Option<Arc<Detector>>,
    tasks: Mutex<Vec<ScheduledTask>, rank::TenantTasks>,
}

impl Tenant {
    /// Opens a data folder, creating the folder if need be, and schedules the store's background work on `resources`.
    pub fn open(path: &Path, options: &Options, resources: &Arc<Resources>) -> Result<Self, Error> {
        // Before the folder is created, so that a bad setting leaves nothing behind.
        options.validate()?;
        let tenant = Self::open_unscheduled(Folder::new(resources.disk.clone(), path)?, options, resources)?;
        tenant.schedule(&options.tenancy.id).map(|()| tenant)
    }

    fn schedule(&self, id: &TenantId) -> Result<(), Error> {
        let tasks = jobs::schedule(&self.store, self.detector.as_ref(), &log_span(id))?;
        *self.tasks.lock() = tasks;
        Ok(())
    }

    /// Opens a tenant whose ticks the caller runs.
    pub fn open_unscheduled(root: Folder, options: &Options, resources: &Arc<Resources>) -> Result<Self, Error> {
        let reporter = root.reporter().clone();
        let (store, recovery) = Store::open(root, options, resources)?;
        let damage_before = reporter.damage_count();
        let detector = Detector::open(&store, options, recovery.replayed)?.map(Arc::new);
        if reporter.damage_count() > damage_before {
            store.note_loss();
        }
        if let Some(detector) = &detector {
            store.appender().set_observer(detector.clone());
        }
        Ok(Self { store: Arc::new(store), detector, tasks: Mutex::default() })
    }

    pub fn store(&self) -> &Arc<Store> {
        &self.store
    }

    #[cfg(test)]
    pub fn detector(&self) -> Option<&Detector> {
        self.detector.as_deref()
    }

    /// `None` until the anomaly detector has had a tick.
    pub fn anomaly_stats(&self) -> Option<AnomalyStats> {
        self.detector.as_ref()?.stats()
    }

    /// As [`Store::delete`]. Also drops the anomaly flags that wait to be stored for the deleted samples.
    pub fn delete(&self, selectors: &[Vec<Matcher>], range: TimeRange, budget: &Budget) -> Result<(), Error> {
        let delete = || self.store.delete(selectors, range, budget);
        match &self.detector {
            Some(detector) => detector.delete_with(range, delete),
            None => delete().map(drop),
        }
    }

    /// Stops taking writes, ends the background work, and saves the pages in memory so that the next start need not
    /// replay the WAL. Reads go on working, and the store keeps any lock on its folder, until the tenant is dropped.
    pub fn close(&self) -> Result<(), Error> {
        self.store.stop_writes();
        self.stop_tasks();
        self.store.close()?;
        let now_ms = self.store.resources().clock.now_ms();
        match self.detector.as_ref().map(|detector| detector.save(now_ms)) {
            // After a full disk, the next start only judges some samples again.
            Some(Err(error)) if !error.is_disk_full() => Err(error),
            _ => Ok(()),
        }
    }

    /// Cancels the background tasks, and waits for the runs that are under way.
    fn stop_tasks(&self) {
        let mut tasks = self.tasks.lock();
        if !tasks.is_empty() {
            self.store.request_shutdown();
            tasks.clear();
        }
    }
}

impl Drop for Tenant {
    fn drop(&mut self) {
        self.stop_tasks();
    }
}
