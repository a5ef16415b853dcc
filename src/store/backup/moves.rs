//! Moving datafiles between the disk and the cold store.
//!
//! A datafile leaves the disk only if the newest restore point needs it, and it has just been read back. So no crash and
//! no failed request can lose the file.

use std::collections::BTreeSet;

use super::{Backup, BackupState};
use crate::io::objects::Part;
use crate::io::{CancelToken, Result, has_passed};
use crate::model::HOUR_MS;

/// How long a datafile that could not be fetched is passed over: each try may download most of it.
const REFETCH_MS: i64 = HOUR_MS;

impl Backup {
    /// Fetches a datafile that should be local, or skips it if its objects cannot be read. Returns whether there was
    /// such a datafile.
    pub(super) fn fetch_next(&self, state: &mut BackupState) -> Result<bool> {
        let BackupState { unfetched: failed, unfetched_ms: failed_ms, .. } = state;
        if has_passed(*failed_ms, self.owner.clock.now_ms(), REFETCH_MS) {
            failed.clear();
        }
        match self.engine.tiers().fetch_next(
            self.disk_space.spare_bytes(),
            self.owner.clock.now_ms(),
            failed,
            CancelToken::new(&|| self.shutdown.is_requested()),
        ) {
            Err(error) if !self.shutdown.is_requested() && self.owner.is_object_error(&error) => {
                tracing::error!("{error}; its datafile stays in the cold store for now");
                *failed_ms = self.owner.clock.now_ms();
                Ok(true)
            }
            fetched => fetched.inspect_err(|_| failed.clear()),
        }
    }

    /// Evicts the datafiles that are due and safely uploaded. Returns whether some datafile waits for a backup cycle.
    pub(super) fn evict(&self, state: &mut BackupState) -> Result<bool> {
        let due = self.engine.tiers().evictable(self.disk_space.spare_bytes(), self.owner.clock.now_ms());
        let mut awaits_cycle = false;
        if due.is_empty() {
            return Ok(false);
        }
        let listed = BTreeSet::from_iter(state.own_point.iter().flat_map(|own_point| &own_point.datafiles.0).copied());
        for file in due {
            let Some(parts) = file.parts().filter(|parts| parts.iter().all(|part| listed.contains(part))) else {
                awaits_cycle = true;
                continue;
            };
            if !self.verify_parts(state, parts)? {
                awaits_cycle = true;
                continue;
            }
            self.owner.check_ownership(&mut state.own_point)?;
            if state.own_point.is_none() {
                return Ok(true);
            }
            file.evict()?;
        }
        Ok(awaits_cycle)
    }

    /// Reads these parts back, and returns whether the cold store has all of them undamaged. The next backup cycle
    /// replaces a part that is missing or damaged.
    fn verify_parts(&self, state: &mut BackupState, parts: &[Part]) -> Result<bool> {
        if parts.iter().any(|&part| state.uploader.is_damaged(part)) {
            return Ok(false);
        }
        for &part in parts {
            self.owner.store.check_cancelled(CancelToken::new(&|| self.shutdown.is_requested()))?;
            match self.owner.store.verify(part) {
                Err(error) if self.owner.is_object_error(&error) => {
                    self.owner
                        .root
                        .reporter()
                        .report(&error, "nothing is lost: its datafile stays on the disk, and is uploaded again");
                    state.uploader.mark_damaged(part);
                    return Ok(false);
                }
                result => result?,
            }
        }
        Ok(true)
    }
}
