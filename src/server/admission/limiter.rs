//! The concurrency limiter: a few requests of a kind work at once, and the others queue, bounded in time and in bytes.
//!
//! A request that does not fit gets a 503, which Prometheus retries. On a 429 Prometheus would drop its samples.

use std::sync::Arc;
use std::time::Duration;

use metrics::{Counter, counter, gauge};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::tenant_share::{TenantShare, TenantShares};
use crate::runtime::Limit;
use crate::runtime::memory::{MemoryLease, MemoryPool, Part};
use crate::server::http::error::HttpError;
use crate::server::telemetry::gauge_guard::GaugeGuard;

/// The bytes charged for a request besides its body, so that the bound on bytes also bounds the number of requests.
const REQUEST_BYTES: usize = 4096;

/// Admission control for one kind of request: a semaphore of permits to work, and another of queue bytes.
///
/// A request calls `enqueue`, grows its [`QueueSlot`] as its body arrives, and then acquires a [`Permit`].
pub struct ConcurrencyLimiter {
    kind: &'static str,
    permits: Arc<Semaphore>,
    total_permits: u32,
    queue_bytes: Arc<Semaphore>,
    total_queue_bytes: usize,
    timeout: Duration,
    memory: Arc<MemoryPool>,
    shares: TenantShares,
}

/// A request's share of the queue's bytes, from its first byte until its work is done.
pub struct QueueSlot<'a> {
    limiter: &'a ConcurrencyLimiter,
    bytes: QueueBytes,
}

/// One or more permits to work, released when dropped.
type Permits = OwnedSemaphorePermit;

/// A share of the queue's bytes, and the memory for it. Dropping it releases both.
pub struct QueueBytes {
    share: OwnedSemaphorePermit,
    /// The share of the request's tenant, and the same bytes in it.
    tenant: Option<(Arc<TenantShare>, OwnedSemaphorePermit)>,
    lease: MemoryLease,
}

/// A permit to work together with the request's queue bytes. Dropping it releases both.
pub struct Permit {
    _permits: Permits,
    _bytes: QueueBytes,
}

impl ConcurrencyLimiter {
    pub fn new(kind: &'static str, permits: u32, queue_bytes: usize, timeout: Duration) -> Self {
        let semaphore = |permits| Arc::new(Semaphore::new(permits));
        Self {
            kind,
            permits: semaphore(permits as usize),
            total_permits: permits,
            queue_bytes: semaphore(queue_bytes),
            total_queue_bytes: queue_bytes,
            timeout,
            memory: MemoryPool::unlimited(),
            shares: TenantShares::new(permits, queue_bytes),
        }
    }

    /// Makes the queue's bytes draw on `memory`.
    pub fn within(self, memory: &Arc<MemoryPool>) -> Self {
        Self { memory: memory.clone(), ..self }
    }

    /// Admits a request to the queue, or fails at once if the queue is full.
    pub fn enqueue(&self) -> Result<QueueSlot<'_>, HttpError> {
        self.enqueue_for(None)
    }

    /// As `enqueue`, within a tenant's share of the queue.
    pub fn enqueue_for(&self, tenant: Option<&Arc<str>>) -> Result<QueueSlot<'_>, HttpError> {
        let tenant = match tenant.map(|tenant| self.shares.of(tenant)) {
            Some(share) => Some((share.clone(), self.take_tenants_bytes(&share, REQUEST_BYTES)?)),
            None => None,
        };
        let bytes =
            QueueBytes { share: self.take_bytes(REQUEST_BYTES)?, tenant, lease: self.memory.lease(Part::Queues) };
        Ok(QueueSlot { limiter: self, bytes })
    }

    /// Whether the queue has room for a request with such a body.
    pub(super) fn has_room_for(&self, tenant: Option<&Arc<str>>, body_bytes: usize) -> bool {
        let of_tenant = tenant.map_or(usize::MAX, |tenant| self.shares.of(tenant).queue_bytes.available_permits());
        self.queue_bytes.available_permits().min(of_tenant) >= REQUEST_BYTES + body_bytes
    }

    pub(super) fn share_of(&self, tenant: Option<&Arc<str>>) -> Option<Arc<TenantShare>> {
        tenant.map(|tenant| self.shares.of(tenant))
    }

    /// The number of permits for a request that, for its memory, counts as `weight` requests. At most all of them.
    pub fn permits_for(&self, weight: usize) -> u32 {
        weight.clamp(1, self.total_permits as usize) as u32
    }

    /// The permits, for the write pool to take on a request's behalf.
    pub fn semaphore(&self) -> Arc<Semaphore> {
        self.permits.clone()
    }

    pub(super) fn try_acquire(&self, weight: usize) -> Option<Permits> {
        self.permits.clone().try_acquire_many_owned(self.permits_for(weight)).ok()
    }

    /// How long a request may wait for a permit.
    pub fn timeout(&self) -> Duration {
        self.timeout
    }

    pub fn count_waiting(&self) -> GaugeGuard {
        GaugeGuard::new(gauge!("promtier_http_waiting_requests", "kind" => self.kind))
    }

    /// Counts a request whose wait has timed out, and returns its error.
    pub fn timed_out(&self) -> HttpError {
        Limit::QueueTimeout.count_hit();
        self.overloaded("timeout", "no permit was free within --queue-timeout")
    }

    pub fn publish_gauges(&self) {
        let kind = [("kind", self.kind)];
        let permits = self.total_permits as usize;
        let bytes = self.total_queue_bytes;
        gauge!("promtier_http_turns", &kind).set(permits as f64);
        gauge!("promtier_http_turns_used", &kind).set((permits - self.permits.available_permits()) as f64);
        gauge!("promtier_http_queue_limit_bytes", &kind).set(bytes as f64);
        gauge!("promtier_http_queue_bytes", &kind).set((bytes - self.queue_bytes.available_permits()) as f64);
        // Publish these at zero before their first event.
        gauge!("promtier_http_waiting_requests", &kind).increment(0);
        for reason in ["queue_full", "timeout", "memory"] {
            self.overloads(reason).increment(0);
        }
    }

    fn overloads(&self, reason: &'static str) -> Counter {
        counter!("promtier_http_overloaded_total", "kind" => self.kind, "reason" => reason)
    }

    fn take_bytes(&self, bytes: usize) -> Result<OwnedSemaphorePermit, HttpError> {
        let taken = self.queue_bytes.clone().try_acquire_many_owned(bytes.try_into().unwrap_or(u32::MAX));
        taken.map_err(|_| self.queue_is_full())
    }

    fn take_tenants_bytes(&self, share: &TenantShare, bytes: usize) -> Result<OwnedSemaphorePermit, HttpError> {
        let taken = share.queue_bytes.clone().try_acquire_many_owned(bytes.try_into().unwrap_or(u32::MAX));
        taken.map_err(|_| self.overloaded("queue_full", "this tenant's share of their queue is full"))
    }

    /// Counts a request for which the queue has no room, and returns its error.
    pub(super) fn queue_is_full(&self) -> HttpError {
        self.overloaded("queue_full", "their queue is full")
    }

    fn overloaded(&self, reason: &'static str, detail: &str) -> HttpError {
        self.overloads(reason).increment(1);
        HttpError::unavailable(format!("too many {} requests: {detail}; try again", self.kind))
    }
}

impl QueueSlot<'_> {
    /// Accounts for more of the request's body.
    pub fn grow(&mut self, by_bytes: usize) -> Result<(), HttpError> {
        let QueueBytes { share, tenant, lease } = &mut self.bytes;
        if let Some((tenant, held)) = tenant {
            held.merge(self.limiter.take_tenants_bytes(tenant, by_bytes)?);
        }
        share.merge(self.limiter.take_bytes(by_bytes)?);
        // The reactor cannot wait for memory.
        lease.try_grow_to(lease.bytes() + by_bytes).map_err(|_| {
            Limit::Memory.count_hit();
            self.limiter.overloaded("memory", "the memory within --memory-limit is in use")
        })
    }

    /// Keeps only the queue bytes, for a request whose permits are acquired elsewhere.
    pub fn into_bytes(self) -> QueueBytes {
        self.bytes
    }

    /// Waits for a permit, in order of arrival and at most for the limiter's timeout.
    pub async fn acquire(self) -> Result<Permit, HttpError> {
        self.acquire_after(async {}).await.map(|((), permit)| permit)
    }

    /// As `acquire`, and first waits for `event` within the same time.
    pub(super) async fn acquire_after<T>(self, event: impl Future<Output = T>) -> Result<(T, Permit), HttpError> {
        let limiter = self.limiter;
        let _waiting = limiter.count_waiting();
        let both = async { (event.await, limiter.permits.clone().acquire_owned().await) };
        match tokio::time::timeout(limiter.timeout, both).await {
            Ok((outcome, Ok(permits))) => Ok((outcome, Permit { _permits: permits, _bytes: self.bytes })),
            _ => Err(limiter.timed_out()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn permits_are_bounded_and_return_when_dropped() {
        let limiter = ConcurrencyLimiter::new("write", 3, 1 << 20, Duration::from_millis(1));
        let heavy = limiter.try_acquire(2).unwrap();
        let light = limiter.enqueue().unwrap().acquire().await.unwrap();
        assert!(limiter.try_acquire(0).is_none());
        let error = limiter.enqueue().unwrap().acquire().await.err().unwrap();
        assert!(error.status == 503 && error.message.contains("--queue-timeout"), "{error:?}");
        drop((heavy, light));
        assert!(limiter.try_acquire(100).is_some(), "the heaviest request still fits an idle limiter");
    }

    #[tokio::test]
    async fn queue_bytes_are_held_until_the_work_is_done() {
        let limiter = ConcurrencyLimiter::new("write", 8, 3 * REQUEST_BYTES, Duration::ZERO);
        let mut slot = limiter.enqueue().unwrap();
        slot.grow(REQUEST_BYTES + 1).unwrap();
        assert_eq!(slot.grow(REQUEST_BYTES).unwrap_err().status, 503);
        let permit = slot.acquire().await.unwrap();
        assert!(limiter.enqueue().is_err());
        drop(permit);
        assert!(limiter.enqueue().is_ok());
    }

    #[test]
    fn a_tenant_leaves_a_quarter_of_the_queue_to_others() {
        let limiter = ConcurrencyLimiter::new("write", 8, 4 * REQUEST_BYTES, Duration::ZERO);
        let [noisy, quiet] = ["noisy", "quiet"].map(Arc::<str>::from);
        let mut slot = limiter.enqueue_for(Some(&noisy)).unwrap();
        slot.grow(2 * REQUEST_BYTES).unwrap();
        assert!(slot.grow(1).is_err() && limiter.enqueue_for(Some(&noisy)).is_err());
        assert!(limiter.enqueue_for(Some(&quiet)).is_ok());
        drop(slot);
        assert!(limiter.enqueue_for(Some(&noisy)).is_ok());
    }
}
