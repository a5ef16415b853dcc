//! Admission of admin calls: those for the same tenant take turns, and those for different tenants run side by side.

use std::sync::Arc;

use tokio::sync::watch;

use super::limiter::{ConcurrencyLimiter, Permit, QueueSlot};
use crate::server::http::error::HttpError;
use crate::tenant::Selection;

/// The admin calls that run at once on a server with tenants. Each keeps a core and the disk busy.
pub const CONCURRENT_CALLS: u32 = 4;

/// Decides when each admin call may work on its stores.
pub struct AdminAdmission {
    pub limiter: ConcurrencyLimiter,
    /// The claims of the calls that run or wait, in order of arrival.
    claims: watch::Sender<Vec<Arc<Claim>>>,
}

/// What a call needs for itself alone.
pub enum Claim {
    Stores(Selection),
    /// The stores, and the folder of snapshots, which all tenants share.
    Snapshot(Selection),
}

/// A claim that is in the line until this value is dropped.
pub struct HeldClaim {
    claims: watch::Sender<Vec<Arc<Claim>>>,
    claim: Arc<Claim>,
}

impl Claim {
    fn conflicts_with(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Snapshot(_), Self::Snapshot(_)) => true,
            (Self::Stores(own) | Self::Snapshot(own), Self::Stores(others) | Self::Snapshot(others)) => match own {
                Selection::All => true,
                Selection::Named(ids) => ids.iter().any(|id| others.has(id)),
            },
        }
    }
}

impl AdminAdmission {
    pub fn new(limiter: ConcurrencyLimiter) -> Self {
        Self { limiter, claims: watch::Sender::default() }
    }

    /// Waits for a claim and then for a permit, for at most the limiter's timeout together. So a tenant whose calls wait
    /// for each other holds only one permit.
    pub async fn admit(&self, slot: QueueSlot<'_>, claim: Claim) -> Result<(HeldClaim, Permit), HttpError> {
        slot.acquire_after(self.claim(claim)).await
    }

    /// Waits, without a limit, until no earlier claim conflicts with this one.
    pub async fn claim(&self, claim: Claim) -> HeldClaim {
        let held = HeldClaim { claims: self.claims.clone(), claim: Arc::new(claim) };
        self.claims.send_modify(|all| all.push(held.claim.clone()));
        let is_first = |all: &Vec<Arc<Claim>>| {
            let mut earlier = all.iter().take_while(|other| !Arc::ptr_eq(other, &held.claim));
            !earlier.any(|other| other.conflicts_with(&held.claim))
        };
        drop(self.claims.subscribe().wait_for(is_first).await);
        held
    }
}

impl Drop for HeldClaim {
    fn drop(&mut self) {
        self.claims.send_modify(|all| all.retain(|other| !Arc::ptr_eq(other, &self.claim)));
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use futures_util::FutureExt;

    use super::*;
    use crate::model::TenantId;

    fn named(ids: &str) -> Selection {
        Selection::Named(TenantId::parse_list(ids).unwrap())
    }

    #[tokio::test]
    async fn a_call_waits_only_for_earlier_ones_with_one_of_its_tenants_and_a_snapshot_for_other_snapshots() {
        let admin = AdminAdmission::new(ConcurrencyLimiter::new("admin", 2, 1 << 20, Duration::from_millis(1)));
        let admit = |claim| admin.admit(admin.limiter.enqueue().unwrap(), claim);
        let running = admit(Claim::Snapshot(named("a"))).await.unwrap();
        let mut waiting = Box::pin(admin.claim(Claim::Stores(named("a|b"))));
        assert!((&mut waiting).now_or_never().is_none());
        for claim in [Claim::Stores(named("b")), Claim::Stores(Selection::All), Claim::Snapshot(named("c"))] {
            assert!(admit(claim).await.err().unwrap().message.contains("--queue-timeout"));
        }
        let beside = admit(Claim::Stores(named("c"))).await.unwrap();
        assert!(admit(Claim::Stores(named("d"))).await.is_err());
        drop((running, beside));
        drop(waiting.await);
        assert!(admit(Claim::Snapshot(Selection::All)).await.is_ok());
    }
}
