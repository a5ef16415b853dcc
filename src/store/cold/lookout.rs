//! A round may upload for days. All the while it looks whether another folder has taken the store, and then gives up.

use std::cell::{Cell, OnceCell};

use super::LOOK_INTERVAL_MS;
use super::claim::Claim;
use super::point::Point;
use crate::system::cold::ColdStore;
use crate::system::{Clock, Folder, Result, StorageError, has_passed};

pub struct Lookout<'a> {
    root: &'a Folder,
    store: &'a ColdStore,
    clock: &'a dyn Clock,
    /// The newest point, which has just been found to be the folder's own.
    own: Option<u64>,
    looked_ms: Cell<i64>,
    refusal: OnceCell<StorageError>,
}

impl<'a> Lookout<'a> {
    pub fn new(root: &'a Folder, store: &'a ColdStore, clock: &'a dyn Clock, own: Option<u64>) -> Self {
        Self { root, store, clock, own, looked_ms: clock.now_ms().into(), refusal: OnceCell::new() }
    }

    /// Makes a request only when a look is due. One that fails proves nothing, and no point is added without another.
    pub fn sees_no_successor(&self) -> bool {
        if has_passed(self.looked_ms.get(), self.clock.now_ms(), LOOK_INTERVAL_MS) {
            if let Ok(Err(refusal)) = self.look() {
                self.refusal.get_or_init(|| refusal);
            }
            self.looked_ms.set(self.clock.now_ms());
        }
        self.refusal.get().is_none()
    }

    /// The inner error says that the store is another folder's.
    fn look(&self) -> Result<Result<()>> {
        let Some(newest) = Point::numbers(self.store)?.pop().filter(|&newest| Some(newest) != self.own) else {
            return Ok(Ok(()));
        };
        Ok(judge(self.store, Claim::load(self.root)?, &Point::load(self.store, newest)?))
    }

    /// Why the round was told to give up, if it was.
    pub fn into_refusal(self) -> Option<StorageError> {
        self.refusal.into_inner()
    }
}

/// Fails unless the folder made the newest point, and shows that in a gauge.
pub fn judge(store: &ColdStore, claim: Claim, newest: &Point) -> Result<()> {
    let verdict = claim.check(store, newest);
    metrics::gauge!("promtier_cold_superseded").set(u8::from(verdict.is_err()));
    verdict
}
