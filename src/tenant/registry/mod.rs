//! The registry of a server's tenants: which exist, and which have their store open.
//!
//! A store is opened by the first request that needs it, and closed after an idle hour, so that thousands of tenants
//! cost little more than their active few. The store of `anonymous` is the data folder itself. It is closed only to
//! take new settings.
//!
//! A request holds a tenant by an `Arc`, and a store is closed only once the registry has the last one. No store is
//! opened or closed under the registry's lock, so a slow or damaged tenant holds up no other.

mod admin;
mod entry;
mod removal;
mod upkeep;

use std::any::Any;
use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

pub use admin::{Selection, TenantState, TenantSummary};
use entry::{Entry, Figures, Phase};

use super::roster::{self, Roster, Standing};
use super::settings::{TenantSettings, TenantsSettings};
use super::{Tenant, log_span};
use crate::error::Error;
use crate::ingest::Intake;
use crate::io::{Folder, Reporter, has_passed};
use crate::model::TenantId;
use crate::runtime::{Limit, Resources, ScheduledTask, Shutdown};
use crate::store::{CreatedSeries, TENANTS_FOLDER, Tenancy};
use crate::sync::{Mutex, rank};

/// How long requests get the error of a store that could not be opened, before the next try.
const REOPEN_MS: i64 = 10_000;
/// How long the queries of a store that has to close may go on. Writes to the store wait meanwhile.
const DRAIN_TIME: Duration = Duration::from_secs(3);
/// How often a thread looks whether others have let go of a store.
pub const POLL_INTERVAL: Duration = Duration::from_millis(5);

/// All tenants of a data folder.
pub struct Tenants {
    root: Folder,
    resources: Arc<Resources>,
    /// The most stores that are open at once.
    max_open: usize,
    /// False where the caller runs all ticks.
    is_scheduled: bool,
    state: Mutex<State>,
    /// Held while the roster is written, so that an older state never replaces a newer one.
    roster_file: Mutex<(), rank::RosterFile>,
    /// Ends the queries that hold a tenant whose store has to close.
    recall: OnceLock<Recall>,
    shutdown: Shutdown,
    tasks: Mutex<Vec<ScheduledTask>>,
    /// Keeps other processes out of the data folder, also while the store of `anonymous` takes new settings.
    folder_lock: OnceLock<Arc<dyn Any + Send + Sync>>,
}

type Recall = Box<dyn Fn(&TenantId) + Send + Sync>;

struct State {
    settings: Arc<TenantsSettings>,
    entries: BTreeMap<TenantId, Entry>,
    upkeep: upkeep::Upkeep,
    /// The pages that stores had read when they were closed, by tier and source.
    closed_pages_read: Vec<[u64; 3]>,
    has_evicted: bool,
}

/// What a caller wants a tenant for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Intent {
    Read,
    /// Makes the tenant if there is none.
    Write,
    /// Does not keep the tenant from being idle.
    Maintain,
}

/// The answer to a caller who wants a tenant.
pub enum Access {
    Open(OpenTenant),
    /// There is no such tenant, or it has been removed.
    Absent,
    /// The store needs [`Tenants::open`].
    Closed,
    /// The store is being opened or closed, or all open stores are in use. Ask again soon.
    Busy,
}

/// A tenant whose store stays open while this value lives.
#[derive(Clone)]
pub struct OpenTenant {
    pub tenant: Arc<Tenant>,
    pub intake: Arc<Intake>,
}

/// The right to open or close one store. If its holder panics, the tenant counts as closed.
struct Change<'a> {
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

impl State {
    fn entry(&mut self, id: &TenantId) -> &mut Entry {
        self.entries.get_mut(id).expect("an entry is removed only by the thread that has the right to change it")
    }

    /// The tenant's standing towards a caller, without any change to the store.
    fn access(&mut self, id: &TenantId, intent: Intent, now_ms: i64) -> Result<Access, Error> {
        let Some(entry) = self.entries.get_mut(id) else {
            return if intent == Intent::Write {
                self.require_room().map(|()| Access::Absent)
            } else {
                Ok(Access::Absent)
            };
        };
        match (entry.record.standing.is_removed(), intent) {
            // Senders keep their samples on a 503, so that a removal by mistake loses nothing.
            (true, Intent::Write) => {
                return Err(Error::unavailable(format!(
                    "the tenant {id} has been removed, and takes no writes until its files are gone or the removal is undone"
                )));
            }
            (true, _) => return Ok(Access::Absent),
            (false, Intent::Read | Intent::Maintain) if !entry.has_store => return Ok(Access::Absent),
            (false, Intent::Read | Intent::Write) => entry.used_ms = now_ms,
            (false, Intent::Maintain) => {}
        }
        Ok(match &entry.phase {
            Phase::Open(tenant) => Access::Open(OpenTenant { tenant: tenant.clone(), intake: entry.intake.clone() }),
            Phase::Changing => Access::Busy,
            Phase::Failed { error, at_ms } if !has_passed(*at_ms, now_ms, REOPEN_MS) => return Err(error.clone()),
            Phase::Closed | Phase::Failed { .. } => Access::Closed,
        })
    }

    fn require_room(&self) -> Result<(), Error> {
        let max = self.settings.max_tenants;
        // The tenant `anonymous` does not count.
        if self.entries.len() as u64 <= max {
            return Ok(());
        }
        Limit::Tenants.count_hit();
        Err(Error::invalid(format!(
            "there is no such tenant, and the server has the {max} tenants that --max-tenants allows; check the id, \
             remove a tenant, or raise the limit"
        )))
    }

    fn add(&mut self, id: TenantId, record: Option<roster::TenantRecord>, now_ms: i64) {
        // Most tenants have the defaults, whose fingerprint is known.
        let fingerprint = match self.settings.overrides.get(&id) {
            Some(own) => own.store.fingerprint(),
            None => self.upkeep.default_fingerprint,
        };
        self.entries.entry(id).or_insert_with(|| Entry::new(record, fingerprint, now_ms));
    }

    /// Takes out the store that has been unused for longest, among those that nobody holds.
    fn begin_eviction(&mut self) -> Option<(TenantId, Arc<Tenant>)> {
        let candidates = self.entries.iter_mut().filter(|(id, entry)| !id.is_anonymous() && entry.is_open_and_unheld());
        let (id, entry) = candidates.min_by_key(|(_, entry)| entry.used_ms)?;
        Some((id.clone(), entry.begin_closing()?))
    }
}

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

    pub(super) fn load(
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
        state.add(TenantId::anonymous(), None, now_ms);
        let tenants = Self {
            root,
            resources: resources.clone(),
            max_open: max_open.max(2),
            is_scheduled,
            state: Mutex::new(state),
            roster_file: Mutex::default(),
            recall: OnceLock::new(),
            shutdown: Shutdown::default(),
            tasks: Mutex::default(),
            folder_lock: OnceLock::new(),
        };
        tenants.open(&TenantId::anonymous(), Intent::Write)?;
        let roster = Roster::take(&tenants.root)?;
        if tenants.settings().is_multi_tenant {
            roster.require_tenants_folder(&tenants.root)?;
            tenants.adopt(roster);
        } else if let count @ 1.. = roster.live_ids().count() {
            tracing::warn!(
                "the data folder has {count} more tenant(s), which are neither served, expired nor backed up without \
                 --multi-tenant"
            );
        }
        Ok(tenants)
    }

    /// Adds those tenants of a roster that the registry does not know.
    fn adopt(&self, roster: Roster) {
        let now_ms = self.now_ms();
        let mut removed = Vec::new();
        let mut state = self.state.lock();
        for (id, mut record) in roster.tenants {
            if let Standing::Removed(countdown) = &mut record.standing {
                let period_ms = state.settings.of(&id).store.grace_period_ms();
                countdown.count_downtime(now_ms.saturating_sub(roster.saved_ms), period_ms, 0);
                removed.push((id.clone(), countdown.remaining_ms(period_ms)));
            } else {
                self.resources.newest_sample.note(Some(record.newest_ms));
            }
            state.add(id.clone(), Some(record), now_ms);
            // The first write of this tenant may have failed before its folder was restored.
            state.entry(&id).has_store = true;
        }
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

    /// Sets what ends the queries of a tenant whose store has to close.
    pub fn set_recall(&self, recall: impl Fn(&TenantId) + Send + Sync + 'static) {
        self.recall.get_or_init(|| Box::new(recall));
    }

    fn now_ms(&self) -> i64 {
        self.resources.clock.now_ms()
    }

    /// The most stores that are open at once, that of `anonymous` included.
    pub fn max_open(&self) -> usize {
        self.max_open
    }

    pub fn settings(&self) -> Arc<TenantsSettings> {
        self.state.lock().settings.clone()
    }

    pub fn settings_of(&self, id: &TenantId) -> Arc<TenantSettings> {
        self.state.lock().settings.of(id).clone()
    }

    /// `None` if there is no such tenant.
    pub fn intake_of(&self, id: &TenantId) -> Option<Arc<Intake>> {
        Some(self.state.lock().entries.get(id)?.intake.clone())
    }

    /// The tenant, if its store is open. Never blocks.
    pub fn access(&self, id: &TenantId, intent: Intent) -> Result<Access, Error> {
        let now_ms = self.now_ms();
        self.state.lock().access(id, intent, now_ms)
    }

    /// As `access`, and opens a closed store, which may take as long as a start. Never gives [`Access::Closed`].
    pub fn open(&self, id: &TenantId, intent: Intent) -> Result<Access, Error> {
        loop {
            let (now_ms, is_stopping) = (self.now_ms(), self.shutdown.is_requested());
            let mut state = self.state.lock();
            match state.access(id, intent, now_ms)? {
                Access::Closed => {}
                Access::Absent if intent == Intent::Write => {}
                access => return Ok(access),
            }
            if is_stopping {
                return Err(Error::unavailable("promtier is stopping"));
            }
            let is_open = |entry: &&Entry| matches!(entry.phase, Phase::Open(_) | Phase::Changing);
            if id.is_anonymous() || state.entries.values().filter(is_open).count() < self.max_open {
                state.add(id.clone(), None, now_ms);
                state.entry(id).phase = Phase::Changing;
                drop(state);
                return self.open_store(self.change(id)).map(Access::Open);
            }
            let Some((evicted_id, evicted)) = state.begin_eviction() else { return Ok(Access::Busy) };
            let is_first = !std::mem::replace(&mut state.has_evicted, true);
            drop(state);
            if is_first {
                tracing::warn!(
                    "over {} tenants are in use, so their stores take turns being open, which is slow; raise the \
                     limit on open files (ulimit -n) or --memory-limit",
                    self.max_open
                );
            }
            self.close_store(self.change(&evicted_id), evicted, false);
        }
    }

    /// As `open`, and waits while the tenant is busy. `None` if the tenant is absent.
    pub fn wait_for(&self, id: &TenantId, intent: Intent) -> Result<Option<OpenTenant>, Error> {
        loop {
            match self.open(id, intent)? {
                Access::Open(open) => return Ok(Some(open)),
                Access::Absent => return Ok(None),
                Access::Closed | Access::Busy if self.shutdown.is_requested() => {
                    return Err(Error::unavailable("promtier is stopping"));
                }
                Access::Closed | Access::Busy => std::thread::sleep(POLL_INTERVAL),
            }
        }
    }

    /// For a tenant whose phase the caller has just set to `Changing`.
    fn change(&self, id: &TenantId) -> Change<'_> {
        Change { tenants: self, id: id.clone(), is_finished: false }
    }

    fn open_store(&self, mut change: Change<'_>) -> Result<OpenTenant, Error> {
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
                return Ok(OpenTenant { tenant, intake: entry.intake.clone() });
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
        options.tenancy.is_late = self.folder_lock.get().is_some();
        if is_expected && !roster::has_store(&self.root, id)? {
            return Err(roster::lost_folder(&self.root, id).into());
        }
        let folder = match is_expected || id.is_anonymous() {
            true => Tenancy::folder(&self.root, id),
            false => self.create_folder(id)?,
        };
        let tenant = Tenant::open_unscheduled(folder.reporting_to(&Reporter::default()), &options, &self.resources)?;
        self.folder_lock.get_or_init(|| tenant.store().folder_lock());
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
    fn has_own_folder(&self, id: &TenantId) -> Result<bool, Error> {
        Ok(self.root.existing(TENANTS_FOLDER).list_if_there()?.iter().any(|name| name == id.as_str()))
    }

    /// Closes a store that has been taken out of the registry, once nobody else holds it. Queries that outlast
    /// [`DRAIN_TIME`] are ended.
    fn close_store(&self, change: Change<'_>, tenant: Arc<Tenant>, is_settled: bool) {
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
            entry.intake.clone()
        });
        intake.forget_series();
    }

    /// Closes a tenant's store if it is open and `should_close`. Waits for an opening or closing that is under way.
    fn close_if(&self, id: &TenantId, should_close: impl Fn(&Entry) -> bool) -> bool {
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

    /// The tenants whose stores are open.
    fn open_tenants(&self) -> Vec<(TenantId, Arc<Tenant>)> {
        let state = self.state.lock();
        state.entries.iter().filter_map(|(id, entry)| Some((id.clone(), entry.open_tenant()?.clone()))).collect()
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
