//! The registry's background work: keeping the roster, and visiting the tenants that get no requests.
//!
//! A *visit* opens a tenant's store if need be, lets it do all the work that is due, and closes it. So the data of a
//! closed tenant still expires, moves to the cold store and ends its grace periods.

use std::sync::Arc;

use super::entry::{Figures, Phase};
use super::{Access, Intent, Tenants};
use crate::error::Error;
use crate::io::has_passed;
use crate::model::{HOUR_MS, MINUTE_MS, TenantId};
use crate::runtime::{Lane, ScheduledTask};
use crate::store::Countdown;
use crate::tenant::roster::{Roster, Standing};
use crate::tenant::{Tenant, jobs, log_span};

/// The threads of each lane on a server with tenants. Two tenants can be busy with the same kind of long work, such as
/// a first upload, and the others still get their turns.
pub const LANE_THREADS: usize = 3;
/// The figures of an open store go into the roster at most this far apart, and sooner while the store is new.
const REFRESH_MS: i64 = MINUTE_MS;
/// The roster is saved this often while figures change. A new tenant is saved with the next tick.
const SAVE_MS: i64 = 10_000;
/// The wait after a visit or an erasure has failed.
const RETRY_MS: i64 = 5 * MINUTE_MS;

/// No visit begins this soon after a jump of the clock, since a visit would count the jump against a grace period.
const JUMP_PAUSE_MS: i64 = HOUR_MS;

/// What the upkeep remembers between its ticks.
pub struct Upkeep {
    /// The fingerprint of the options of a tenant without settings of its own.
    pub default_fingerprint: u64,
    /// How long the server has been running without a jump of the clock.
    pub steady_ms: i64,
    has_jumped: bool,
    ticked_ms: i64,
    saved_ms: i64,
    /// Whether the roster lacks a change, and whether that change should not wait.
    is_unsaved: bool,
    is_urgent: bool,
}

impl Upkeep {
    pub fn new(default_fingerprint: u64, now_ms: i64) -> Self {
        Self {
            default_fingerprint,
            steady_ms: 0,
            has_jumped: false,
            ticked_ms: now_ms,
            saved_ms: now_ms,
            is_unsaved: false,
            is_urgent: false,
        }
    }

    pub fn note_change(&mut self, is_urgent: bool) {
        self.is_unsaved = true;
        self.is_urgent |= is_urgent;
    }
}

/// Schedules the ticks on one thread of the lane, and the visits on the others.
pub fn schedule(tenants: &Arc<Tenants>) -> Result<Vec<ScheduledTask>, Error> {
    let start = |work: fn(&Tenants) -> Result<(), Error>| {
        // The registry owns the tasks, so they must not own the registry.
        let own = Arc::downgrade(tenants);
        let tick = move || own.upgrade().map_or(Ok(()), |tenants| work(&tenants));
        jobs::repeat(&tenants.resources, Lane::Tenants, tick)
    };
    std::iter::once(start(Tenants::tick)).chain((1..LANE_THREADS).map(|_| start(Tenants::tend_due))).collect()
}

impl Tenants {
    /// Counts the time, takes the figures of open stores, and saves the roster. To be called about once a second.
    pub(in crate::tenant) fn tick(&self) -> Result<(), Error> {
        let now_ms = self.now_ms();
        let mut state = self.state.lock();
        let moved_ms = now_ms.saturating_sub(std::mem::replace(&mut state.upkeep.ticked_ms, now_ms));
        let is_steady = moved_ms.abs() <= Countdown::MAX_TICK_MS;
        state.upkeep.steady_ms = if is_steady { state.upkeep.steady_ms + moved_ms.max(0) } else { 0 };
        state.upkeep.has_jumped |= !is_steady;
        let mut due = Vec::new();
        for (id, entry) in &state.entries {
            // The figures of a store without requests stay, so that its expiry falls due.
            let is_due = entry.used_ms >= entry.refresh_ms.min(now_ms) - 1000
                && has_passed(entry.refresh_ms, now_ms, (entry.refresh_ms - entry.opened_ms).clamp(1, REFRESH_MS));
            if is_due && entry.open_tenant().is_some() && !id.is_anonymous() {
                due.push(id.clone());
            }
        }
        drop(state);
        for id in due {
            if let Ok(Access::Open(open)) = self.access(&id, Intent::Maintain) {
                self.refresh_record(&id, &open.tenant);
            }
        }
        self.count_removals(moved_ms);
        let Upkeep { is_unsaved, is_urgent, saved_ms, .. } = self.state.lock().upkeep;
        if is_urgent || is_unsaved && has_passed(saved_ms, now_ms, SAVE_MS) { self.save_roster() } else { Ok(()) }
    }

    pub(super) fn refresh_record(&self, id: &TenantId, tenant: &Tenant) {
        let figures = Figures::of(tenant.store());
        let now_ms = self.now_ms();
        let state = &mut *self.state.lock();
        if let Some(entry) = state.entries.get_mut(id) {
            entry.note_figures(&figures, now_ms);
            entry.refresh_ms = now_ms;
            state.upkeep.note_change(false);
        }
    }

    /// The roster as it should be now.
    pub(super) fn roster(&self) -> Roster {
        let state = self.state.lock();
        let listed = state.entries.iter().filter(|(id, entry)| entry.has_store && !id.is_anonymous());
        Roster {
            saved_ms: state.upkeep.ticked_ms,
            tenants: listed.map(|(id, entry)| (id.clone(), entry.record)).collect(),
        }
    }

    pub(super) fn save_roster(&self) -> Result<(), Error> {
        let _one_at_a_time = self.roster_file.lock();
        let now_ms = self.now_ms();
        let mut state = self.state.lock();
        // Without `--multi-tenant` the registry does not know the tenants that the file lists.
        if !state.settings.is_multi_tenant {
            return Ok(());
        }
        let was_urgent = std::mem::take(&mut state.upkeep.is_urgent);
        (state.upkeep.is_unsaved, state.upkeep.saved_ms) = (false, now_ms);
        drop(state);
        Ok(self.roster().save(&self.root).inspect_err(|_| self.state.lock().upkeep.note_change(was_urgent))?)
    }

    /// Visits and erases the tenants that are due, one after another. Several threads may do so at once. Returns the
    /// last error.
    pub(in crate::tenant) fn tend_due(&self) -> Result<(), Error> {
        let mut outcome = Ok(());
        let mut last = None;
        while let Some((id, must_erase)) = self.take_next_due(last.as_ref()) {
            let _span = log_span(&id).entered();
            let tended = if must_erase { self.erase(&id) } else { self.visit(&id) };
            let failed_ms = tended.is_err().then(|| self.now_ms());
            if let Some(entry) = self.state.lock().entries.get_mut(&id) {
                (entry.is_tended, entry.tending_failed_ms) = (false, failed_ms);
            }
            if let Err(error) = tended {
                outcome = Err(error.with_advice(&format!("the tenant is {id}")));
            }
            last = Some(id);
        }
        if self.shutdown.is_requested() { Ok(()) } else { outcome }
    }

    /// Claims the first tenant after `last` that is due. Returns its id, and whether it is to be erased.
    fn take_next_due(&self, last: Option<&TenantId>) -> Option<(TenantId, bool)> {
        if self.shutdown.is_requested() {
            return None;
        }
        let now_ms = self.now_ms();
        let present_ms = now_ms.min(self.resources.newest_sample.time_ms().unwrap_or(i64::MAX));
        let mut state = self.state.lock();
        let Upkeep { has_jumped, steady_ms, ticked_ms, .. } = state.upkeep;
        let is_steady = !has_passed(ticked_ms, now_ms, Countdown::MAX_TICK_MS);
        let may_visit = is_steady && (!has_jumped || steady_ms >= JUMP_PAUSE_MS);
        let mut entries = state.entries.iter_mut().filter(|(id, _)| Some(*id) > last && !id.is_anonymous());
        let (id, entry) = entries.find(|(_, entry)| {
            let has_rested = entry.tending_failed_ms.is_none_or(|failed_ms| has_passed(failed_ms, now_ms, RETRY_MS));
            let is_due =
                entry.record.standing == Standing::Erasing || may_visit && entry.is_due_for_visit(now_ms, present_ms);
            is_due && has_rested && !entry.is_tended && !matches!(entry.phase, Phase::Changing)
        })?;
        entry.is_tended = true;
        Some((id.clone(), entry.record.standing == Standing::Erasing))
    }

    /// A store that cannot settle stays open, where its own jobs go on trying.
    fn visit(&self, id: &TenantId) -> Result<(), Error> {
        let used_ms = self.state.lock().entry(id).used_ms;
        let Access::Open(open) = self.open(id, Intent::Maintain)? else { return Ok(()) };
        // A stop that came during the opening has not reached this store.
        if self.shutdown.is_requested() {
            return Ok(());
        }
        let settled = open.tenant.store().settle();
        if open.tenant.store().is_shutting_down() {
            return Ok(());
        }
        self.refresh_record(id, &open.tenant);
        settled?;
        drop(open);
        let mut state = self.state.lock();
        let entry = state.entry(id);
        entry.neglected_ms = None;
        let tenant = (entry.used_ms == used_ms && entry.is_open_and_unheld()).then(|| entry.begin_closing()).flatten();
        drop(state);
        if let Some(tenant) = tenant {
            self.close_store(self.change(id), tenant, true);
        }
        Ok(())
    }
}
