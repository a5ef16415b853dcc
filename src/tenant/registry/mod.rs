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
mod lifetime;
mod removal;
mod stores;
mod upkeep;

use std::any::Any;
use std::collections::BTreeMap;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

pub use admin::{Selection, TenantState, TenantSummary};
use entry::{Entry, Phase};

use super::Tenant;
use super::roster::TenantRecord;
use super::settings::{TenantSettings, TenantsSettings};
use crate::error::Error;
use crate::ingest::Intake;
use crate::io::{Folder, has_passed};
use crate::model::TenantId;
use crate::runtime::{Limit, Resources, ScheduledTask, Shutdown};
use crate::sync::{Mutex, rank};

/// How long requests get the error of a store that could not be opened, before the next try.
const REOPEN_MS: i64 = 10_000;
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
    /// Whether the start is over, and requests may be waiting for a store.
    has_started: AtomicBool,
    state: Mutex<State>,
    /// Held while the roster is written, so that an older state never replaces a newer one.
    roster_file: Mutex<(), rank::RosterFile>,
    /// Ends the queries that hold a tenant whose store has to close.
    recall: OnceLock<Recall>,
    shutdown: Shutdown,
    tasks: Mutex<Vec<ScheduledTask>>,
    /// Keeps other processes out of the data folder, also while the store of `anonymous` takes new settings.
    _folder_lock: Box<dyn Any + Send + Sync>,
}

type Recall = Box<dyn Fn(&TenantId) + Send + Sync>;

struct State {
    settings: Arc<TenantsSettings>,
    /// Boxed, so that a start with thousands of tenants writes each entry once.
    entries: BTreeMap<TenantId, Box<Entry>>,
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
            Phase::Open(tenant) => Access::Open(OpenTenant { tenant: tenant.clone(), intake: entry.intake() }),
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

    fn new_entry(&self, id: &TenantId, record: Option<TenantRecord>, now_ms: i64) -> Box<Entry> {
        // Most tenants have the defaults, whose fingerprint is known.
        let fingerprint = match self.settings.overrides.get(id) {
            Some(own) => own.store.fingerprint(),
            None => self.upkeep.default_fingerprint,
        };
        Box::new(Entry::new(record, fingerprint, now_ms))
    }

    /// Adds a tenant that has no store yet, unless the tenant is known.
    fn add(&mut self, id: &TenantId, now_ms: i64) {
        if !self.entries.contains_key(id) {
            let entry = self.new_entry(id, None, now_ms);
            self.entries.insert(id.clone(), entry);
        }
    }

    /// Takes out the store that has been unused for longest, among those that nobody holds.
    fn begin_eviction(&mut self) -> Option<(TenantId, Arc<Tenant>)> {
        let candidates = self.entries.iter_mut().filter(|(id, entry)| !id.is_anonymous() && entry.is_open_and_unheld());
        let (id, entry) = candidates.min_by_key(|(_, entry)| entry.used_ms)?;
        Some((id.clone(), entry.begin_closing()?))
    }
}

impl Tenants {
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
        Some(self.state.lock().entries.get(id)?.intake())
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
            let is_open = |entry: &Entry| matches!(entry.phase, Phase::Open(_) | Phase::Changing);
            if id.is_anonymous() || state.entries.values().filter(|entry| is_open(entry)).count() < self.max_open {
                state.add(id, now_ms);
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

    /// The tenants whose stores are open.
    fn open_tenants(&self) -> Vec<(TenantId, Arc<Tenant>)> {
        let state = self.state.lock();
        state.entries.iter().filter_map(|(id, entry)| Some((id.clone(), entry.open_tenant()?.clone()))).collect()
    }
}
