//! Fencing. A backup cycle may upload for days. All the while the cycle checks whether another folder has taken the
//! cold store over, and then gives up.

use std::cell::{Cell, OnceCell};

use super::claim::Claim;
use super::owner::ColdStoreOwner;
use super::point::RestorePoint;
use crate::io::{Result, StorageError, has_passed};
use crate::model::MINUTE_MS;

/// How often a node checks whether the cold store is up, and still belongs to this folder.
pub const CHECK_INTERVAL_MS: i64 = MINUTE_MS;

/// Watches for a successor's restore point during one backup cycle.
pub struct FencingCheck<'a> {
    owner: &'a ColdStoreOwner,
    /// The number of the newest restore point, which has just been found to be the folder's own.
    own_number: Option<u64>,
    checked_ms: Cell<i64>,
    rejection: OnceCell<StorageError>,
}

impl<'a> FencingCheck<'a> {
    pub fn new(owner: &'a ColdStoreOwner, own_number: Option<u64>) -> Self {
        Self { owner, own_number, checked_ms: owner.clock.now_ms().into(), rejection: OnceCell::new() }
    }

    /// Whether another folder has taken the cold store. Makes a request only when a check is due. A failed request
    /// proves nothing, and no restore point is added without another check.
    pub fn is_fenced(&self) -> bool {
        if has_passed(self.checked_ms.get(), self.owner.clock.now_ms(), CHECK_INTERVAL_MS) {
            if let Ok(Some(rejection)) = self.find_successor() {
                self.rejection.get_or_init(|| rejection);
            }
            self.checked_ms.set(self.owner.clock.now_ms());
        }
        self.rejection.get().is_some()
    }

    /// Returns the error that names the successor, if there is one.
    fn find_successor(&self) -> Result<Option<StorageError>> {
        let ColdStoreOwner { store, root, .. } = self.owner;
        let Some(newest) = RestorePoint::numbers(store)?.pop().filter(|&newest| Some(newest) != self.own_number) else {
            return Ok(None);
        };
        Ok(self.owner.check_claim(Claim::load(root)?, &RestorePoint::load(store, newest)?).err())
    }

    /// Why the cycle had to give up, if it was fenced.
    pub fn into_rejection(self) -> Option<StorageError> {
        self.rejection.into_inner()
    }
}
