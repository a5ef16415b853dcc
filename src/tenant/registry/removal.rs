//! Removing a tenant: it is hidden at once, and erased when its grace period has passed.

use super::entry::Phase;
use super::{State, Tenants};
use crate::error::Error;
use crate::io::CancelToken;
use crate::model::{TenantId, TimeRange};
use crate::store::{self, Countdown, TENANTS_FOLDER, Tenancy};
use crate::tenant::roster::Standing;

impl State {
    /// How long it is until a removed tenant is erased.
    pub(super) fn erased_in_ms(&self, id: &TenantId, standing: Standing) -> Option<i64> {
        match standing {
            Standing::Removed(countdown) => Some(countdown.remaining_ms(self.settings.of(id).store.grace_period_ms())),
            Standing::Erasing => Some(0),
            Standing::Unsettled | Standing::Settled => None,
        }
    }
}

impl Tenants {
    /// Hides a tenant durably, and closes its store. Returns how long it is until the tenant is erased, or `None` if
    /// there is no such tenant.
    pub fn remove(&self, id: &TenantId) -> Result<Option<i64>, Error> {
        if id.is_anonymous() {
            return Err(Error::invalid("the tenant anonymous is the data folder itself; delete its series instead"));
        }
        let mut state = self.state.lock();
        let Some(entry) = state.entries.get_mut(id) else { return Ok(None) };
        let before = entry.record.standing;
        if !before.is_removed() {
            entry.record.standing = Standing::Removed(Countdown::default());
        }
        let standing = entry.record.standing;
        let erased_in_ms = state.erased_in_ms(id, standing).unwrap_or(0);
        drop(state);
        // A removal may be what makes room on a full disk.
        if let Some(error) = self.save_roster().err().filter(|error| !error.is_disk_full()) {
            self.set_standing_if_removed(id, before);
            return Err(error);
        }
        self.close_if(id, |entry| entry.record.standing.is_removed());
        if !before.is_removed() {
            self.warn_of_removal(id, erased_in_ms);
        }
        Ok(Some(erased_in_ms))
    }

    pub(super) fn warn_of_removal(&self, id: &TenantId, erased_in_ms: i64) {
        tracing::warn!(
            "the tenant {id} is removed. Its data is deleted for good at {}. To undo that, POST to \
             /api/v1/admin/tenants/{id}/undo_removal before then",
            TimeRange::print_time(self.now_ms().saturating_add(erased_in_ms))
        );
    }

    /// Sets the standing of a tenant whose grace period is under way. Returns the standing that the tenant had.
    fn set_standing_if_removed(&self, id: &TenantId, standing: Standing) -> Option<Standing> {
        let mut state = self.state.lock();
        let own = &mut state.entries.get_mut(id)?.record.standing;
        Some(if let Standing::Removed(_) = own { std::mem::replace(own, standing) } else { *own })
    }

    /// Brings a removed tenant back. Returns whether there is such a tenant, removed or not.
    pub fn undo_removal(&self, id: &TenantId) -> Result<bool, Error> {
        let Some(before) = self.set_standing_if_removed(id, Standing::Unsettled) else { return Ok(false) };
        if before == Standing::Erasing {
            return Err(Error::invalid(format!(
                "the grace period of the tenant {id} is over, and its files are going"
            )));
        }
        let saved = self.save_roster();
        if before.is_removed() && saved.is_ok() {
            tracing::warn!("the removal of the tenant {id} is undone");
        } else if before.is_removed() {
            // The tenant must take no writes that the next start would hide and erase.
            self.state.lock().entry(id).record.standing = before;
            self.close_if(id, |entry| entry.record.standing.is_removed());
        }
        saved.map(|()| true)
    }

    /// Advances the grace periods of removed tenants. A shortage of disk space that their files can relieve ends them all.
    pub(super) fn count_removals(&self, moved_ms: i64) {
        let state = self.state.lock();
        let waiting = state.entries.values().filter(|entry| matches!(entry.record.standing, Standing::Removed(_)));
        let Some(bytes) = waiting.map(|entry| entry.record.local_bytes).reduce(u64::saturating_add) else { return };
        let anonymous = state.entries[&TenantId::anonymous()].open_tenant().cloned();
        drop(state);
        let shortage = anonymous.and_then(|tenant| tenant.store().shortage_relieved_by(bytes));
        let mut ended = Vec::new();
        let mut state = self.state.lock();
        let State { entries, settings, upkeep, .. } = &mut *state;
        for (id, entry) in entries {
            let Standing::Removed(countdown) = &mut entry.record.standing else { continue };
            countdown.count_tick(moved_ms);
            let has_passed = countdown.remaining_ms(settings.of(id).store.grace_period_ms()) == 0;
            if has_passed || shortage.is_some() {
                entry.record.standing = Standing::Erasing;
                ended.push((id.clone(), has_passed));
            }
        }
        upkeep.note_change(!ended.is_empty());
        drop(state);
        for (id, has_passed) in ended {
            match shortage.as_ref().filter(|_| !has_passed) {
                Some(shortage) => tracing::warn!(
                    "the --grace-period ends early for the removed tenant {id}, as the disk is short of space: {shortage}"
                ),
                None => {
                    tracing::warn!("the --grace-period has passed for the removed tenant {id}, so its data is deleted")
                }
            }
        }
    }

    /// Deletes all that a removed tenant has, in the cold store and then on the disk, and forgets the tenant.
    pub(super) fn erase(&self, id: &TenantId) -> Result<(), Error> {
        self.close_if(id, |_| true);
        // No undo may bring back a tenant that is half erased, not even after a crash.
        self.save_roster().or_else(|error| if error.is_disk_full() { Ok(()) } else { Err(error) })?;
        let options = self.settings().options_of(id);
        if let Some(name) = store::snapshot_with_cold_files(&self.root, id)? {
            return Err(Error::unavailable(format!(
                "a removed tenant stays until the snapshot {name} is deleted, which needs its files in the cold store"
            )));
        }
        if self.has_own_folder(id)? {
            let folder = Tenancy::folder(&self.root, id);
            let is_stopping = || self.shutdown.is_requested();
            store::empty_cold_store(&folder, &options, &self.resources, CancelToken::new(&is_stopping))?;
            // The contents go first, since the folder may be a mount point or a link.
            folder.list()?.iter().try_for_each(|name| folder.remove_tree(name))?;
            folder.sync()?;
            let parent = self.root.existing(TENANTS_FOLDER);
            if let Err(error) = parent.remove_tree(id.as_str()) {
                tracing::warn!("{error}; the empty folder stays");
            }
            parent.sync()?;
        }
        // The roster forgets the tenant before a write can make it anew, or a crash would have the new store erased.
        self.state.lock().entry(id).has_store = false;
        self.save_roster().inspect_err(|_| self.state.lock().entry(id).has_store = true)?;
        let erased = self.state.lock().entries.remove(id);
        debug_assert!(erased.as_ref().is_some_and(|entry| !matches!(entry.phase, Phase::Open(_) | Phase::Changing)));
        let bytes = erased.map_or(0, |entry| entry.record.local_bytes + entry.record.cold_bytes);
        tracing::warn!("erased the removed tenant, with {bytes} bytes");
        Ok(())
    }
}
