//! A tenant's share of a limiter: at most three quarters of its permits and of its queue.
//!
//! A tenant's further requests wait for the tenant's own permits, outside the common queue. So one busy tenant always
//! leaves room for the others, and several busy ones take turns, however many requests each has sent.

use std::sync::{Arc, Weak};

use hashbrown::HashMap;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::sync::Mutex;

/// The shares of the tenants that have requests in a limiter.
pub struct TenantShares {
    permits: u32,
    queue_bytes: usize,
    in_use: Mutex<HashMap<Arc<str>, Weak<TenantShare>>>,
}

/// One tenant's permits and queue bytes, for as long as any request holds this value.
pub struct TenantShare {
    permits: Arc<Semaphore>,
    total_permits: u32,
    pub(super) queue_bytes: Arc<Semaphore>,
    /// Where the tenant's new reads queue, so that a paused one can pass them.
    pub(super) turnstile: tokio::sync::Mutex<()>,
}

/// Some of a tenant's permits, until they are dropped.
pub struct SharePermits {
    permits: OwnedSemaphorePermit,
    _share: Arc<TenantShare>,
}

impl TenantShares {
    /// For a limiter with this many permits and queue bytes.
    pub fn new(permits: u32, queue_bytes: usize) -> Self {
        let permits = (permits - permits.div_ceil(4)).max(1);
        Self { permits, queue_bytes: queue_bytes - queue_bytes / 4, in_use: Mutex::default() }
    }

    pub fn of(&self, tenant: &Arc<str>) -> Arc<TenantShare> {
        let mut in_use = self.in_use.lock();
        if let Some(share) = in_use.get(tenant).and_then(Weak::upgrade) {
            return share;
        }
        if in_use.len() == in_use.capacity() {
            in_use.retain(|_, share| share.strong_count() > 0);
        }
        let [permits, queue_bytes] =
            [self.permits as usize, self.queue_bytes].map(|count| Arc::new(Semaphore::new(count)));
        let share =
            Arc::new(TenantShare { permits, total_permits: self.permits, queue_bytes, turnstile: Default::default() });
        in_use.insert(tenant.clone(), Arc::downgrade(&share));
        share
    }
}

impl TenantShare {
    /// Waits, without a limit, for the permits of a request that counts as `weight` requests. At most all of them.
    pub async fn acquire(self: &Arc<Self>, weight: usize) -> SharePermits {
        let count = weight.clamp(1, self.total_permits as usize) as u32;
        let permits = self.permits.clone().acquire_many_owned(count).await.expect("the semaphore is never closed");
        SharePermits { permits, _share: self.clone() }
    }

    pub fn try_acquire(self: &Arc<Self>) -> Option<SharePermits> {
        Some(SharePermits { permits: self.permits.clone().try_acquire_owned().ok()?, _share: self.clone() })
    }
}

impl SharePermits {
    pub fn count(&self) -> usize {
        self.permits.num_permits()
    }
}
