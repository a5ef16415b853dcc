//! The start and the stop of the registry.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use super::{Intent, State, Tenants, upkeep};
use crate::error::Error;
use crate::io::Folder;
use crate::model::TenantId;
use crate::runtime::{Resources, Shutdown};
use crate::store::lock_folder;
use crate::sync::Mutex;
use crate::tenant::roster::{Roster, Standing};
use crate::tenant::{TenantsSettings, log_span};

impl Tenants {
    /// Opens the store of `anonymous` in `root`, finds the other tenants, and schedules their upkeep.
    pub fn start(
        root: Folder,
        settings: TenantsSettings,
        resources: &Arc<Resources>,
        max_open: usize,
    ) -> Result<Arc<Self>, Error> {
        if settings.is_multi_tenant {
            resources.scheduler.set_lane_threads(upkeep::LANE_THREADS);
        }
        let tenants = Arc::new(Self::load(root, settings, resources, max_open, true)?);
        if tenants.settings().is_multi_tenant {
            let tasks = upkeep::schedule(&tenants)?;
            *tenants.tasks.lock() = tasks;
        }
        Ok(tenants)
    }

    pub(in crate::tenant) fn load(
        root: Folder,
        settings: TenantsSettings,
        resources: &Arc<Resources>,
        max_open: usize,
        is_scheduled: bool,
    ) -> Result<Self, Error> {
        let now_ms = resources.clock.now_ms();
        let upkeep = upkeep::Upkeep::new(settings.defaults.store.fingerprint(), now_ms);
        let (settings, entries) = (Arc::new(settings), BTreeMap::new());
        let mut state = State { settings, entries, upkeep, closed_pages_read: Vec::new(), has_evicted: false };
        state.add(&TenantId::anonymous(), now_ms);
        let tenants = Self {
            _folder_lock: lock_folder(&root)?,
            root,
            resources: resources.clone(),
            max_open: max_open.max(2),
            is_scheduled,
            has_started: AtomicBool::new(false),
            state: Mutex::new(state),
            roster_file: Mutex::default(),
            recall: OnceLock::new(),
            shutdown: Shutdown::default(),
            tasks: Mutex::default(),
        };
        // Opening a store mostly waits for the disk, and thousands of tenants can be found meanwhile.
        let helper = resources.query_pool.reserve(usize::from(is_scheduled && tenants.settings().is_multi_tenant));
        let mut found = None;
        let find = || found = Some(tenants.find_tenants());
        helper.run([find], || tenants.open(&TenantId::anonymous(), Intent::Write))?;
        found.unwrap_or_else(|| tenants.find_tenants())?;
        tenants.has_started.store(true, Relaxed);
        Ok(tenants)
    }

    /// Adds the tenants that the data folder has besides `anonymous`. Opens no store, and changes no file.
    fn find_tenants(&self) -> Result<(), Error> {
        let roster = Roster::take(&self.root)?;
        if self.settings().is_multi_tenant {
            roster.require_tenants_folder(&self.root)?;
            self.adopt(roster);
        } else if let count @ 1.. = roster.live_ids().count() {
            tracing::warn!(
                "the data folder has {count} more tenant(s), which are neither served, expired nor backed up without \
                 --multi-tenant"
            );
        }
        Ok(())
    }

    /// Adds those tenants of a roster that the registry does not know.
    pub(super) fn adopt(&self, roster: Roster) {
        let now_ms = self.now_ms();
        let mut removed = Vec::new();
        let mut new = Vec::with_capacity(roster.tenants.len());
        let mut newest_ms = None;
        let mut state = self.state.lock();
        for (id, mut record) in roster.tenants {
            if let Standing::Removed(countdown) = &mut record.standing {
                let period_ms = state.settings.of(&id).store.grace_period_ms();
                countdown.count_downtime(now_ms.saturating_sub(roster.saved_ms), period_ms, 0);
                removed.push((id.clone(), countdown.remaining_ms(period_ms)));
            } else {
                newest_ms = newest_ms.max(Some(record.newest_ms));
            }
            if let Some(entry) = state.entries.get_mut(&id) {
                // The first write of this tenant may have failed before its folder was restored.
                entry.has_store = true;
            } else {
                let entry = state.new_entry(&id, Some(record), now_ms);
                new.push((id, entry));
            }
        }
        self.resources.newest_sample.note(newest_ms);
        // Sorted ids make a map without a search for each.
        state.entries.append(&mut new.into_iter().collect());
        let unknown = Vec::from_iter(state.settings.overrides.keys().filter(|id| !state.entries.contains_key(id)));
        let unknown = unknown.first().map(|&id| (id.clone(), unknown.len()));
        drop(state);
        removed.iter().for_each(|(id, in_ms)| self.warn_of_removal(id, *in_ms));
        if let Some((id, count)) = unknown {
            tracing::warn!(
                "the config file has tables for {count} tenant(s) that do not exist yet, such as {id}; if an id is \
                 misspelt, its tenant has the default settings"
            );
        }
    }

    /// Ends all background work, and saves every open store, so that the next start need not replay their WALs.
    pub fn stop(&self) -> Result<(), Error> {
        self.shutdown.request();
        self.open_tenants().iter().for_each(|(_, tenant)| tenant.store().request_shutdown());
        let tasks = std::mem::take(&mut *self.tasks.lock());
        drop(tasks);
        let open = self.open_tenants();
        let outcomes = self.resources.read_pool.map(open.len(), |at| {
            let (id, tenant) = &open[at];
            let _span = log_span(id).entered();
            let closed = tenant.close();
            self.refresh_record(id, tenant);
            Ok(closed)
        })?;
        let saved = self.save_roster().or_else(|error| if error.is_disk_full() { Ok(()) } else { Err(error) });
        outcomes.into_iter().chain([saved]).collect()
    }
}
