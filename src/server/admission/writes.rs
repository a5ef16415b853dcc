//! A write request's wait for its permits and for a thread of the process's write pool.

use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout, timeout_at};

use super::limiter::ConcurrencyLimiter;
use super::tenant_share::SharePermits;
use crate::runtime::{WriteJob, WritePool};
use crate::server::http::error::HttpError;

/// How long a write waits for a dedicated thread before it is overdue: the time of a dozen usual requests.
const OVERDUE_AFTER: Duration = Duration::from_millis(10);

/// The channel on which a write's outcome returns to its request.
pub type ResultSender<T> = oneshot::Sender<Result<T, HttpError>>;

/// Admits writes to the write pool, within the permits and the timeout of a limiter.
pub struct WriteAdmission {
    pub limiter: ConcurrencyLimiter,
    pool: Arc<WritePool>,
}

impl WriteAdmission {
    pub fn new(limiter: ConcurrencyLimiter, pool: Arc<WritePool>) -> Self {
        Self { limiter, pool }
    }

    /// Runs `work` with `weight` permits, and waits for the result, which `work` may leave to another thread to send.
    /// Work that has begun runs to its end even if the client leaves.
    pub async fn run<T: Send + 'static>(
        &self,
        tenant: Option<&Arc<str>>,
        weight: usize,
        work: impl FnOnce(ResultSender<T>) + Send + 'static,
    ) -> Result<T, HttpError> {
        let limiter = &self.limiter;
        let (sender, mut receiver) = oneshot::channel();
        let waiting = limiter.count_waiting();
        let deadline = Instant::now() + limiter.timeout();
        let of_tenant = match limiter.share_of(tenant) {
            Some(share) => Some(timeout_at(deadline, share.acquire(weight)).await.map_err(|_| limiter.timed_out())?),
            None => None,
        };
        let submission = self.pool.submit(WriteJob {
            semaphore: limiter.semaphore(),
            permits: limiter.permits_for(of_tenant.as_ref().map_or(weight, SharePermits::count)),
            work: Box::new(move || {
                drop(waiting);
                work(sender);
                drop(of_tenant);
            }),
        });
        let overdue_after = OVERDUE_AFTER.min(limiter.timeout());
        let mut waited = timeout(overdue_after, &mut receiver).await;
        if waited.is_err() {
            submission.mark_overdue(Handle::current());
            waited = timeout_at(deadline, &mut receiver).await;
        }
        let received = match waited {
            Ok(received) => received,
            Err(_) if submission.withdraw() => return Err(limiter.timed_out()),
            Err(_) => receiver.await,
        };
        // A panic drops the result's sender.
        received.map_err(|_panic| HttpError::bug())?
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use tokio::task::{JoinHandle, yield_now};

    use super::*;

    const LONG: Duration = Duration::from_mins(1);

    fn admission(permits: u32, queue_timeout: Duration) -> Arc<WriteAdmission> {
        let limiter = ConcurrencyLimiter::new("write", permits, 1 << 20, queue_timeout);
        Arc::new(WriteAdmission::new(limiter, Arc::new(WritePool::new(1))))
    }

    /// Submits a write that finishes once the returned sender is dropped.
    async fn submit_blocked(
        writes: &Arc<WriteAdmission>,
        weight: usize,
    ) -> (mpsc::Sender<()>, JoinHandle<Result<(), HttpError>>) {
        let task_writes = writes.clone();
        let (release, released) = mpsc::channel();
        let number = writes.pool.counts()[0];
        let work = move |sender: ResultSender<()>| {
            _ = released.recv();
            _ = sender.send(Ok(()));
        };
        let request = tokio::spawn(async move { task_writes.run(None, weight, work).await });
        while writes.pool.counts()[0] == number {
            yield_now().await;
        }
        (release, request)
    }

    #[tokio::test]
    async fn a_panic_in_a_write_gives_a_500() {
        let error = admission(4, LONG).run::<()>(None, 1, |_| panic!("on purpose")).await.unwrap_err();
        assert_eq!(error.status, 500);
    }

    #[tokio::test]
    async fn overdue_writes_get_extra_threads_while_permits_last_and_then_time_out() {
        let writes = admission(3, 2 * OVERDUE_AFTER);
        let [first, second] = [submit_blocked(&writes, 1).await, submit_blocked(&writes, 2).await];
        let error = submit_blocked(&writes, 1).await.1.await.unwrap().unwrap_err();
        assert!(error.status == 503 && error.message.contains("--queue-timeout"), "{error:?}");
        assert!(writes.pool.counts()[2] == 0 && writes.limiter.semaphore().available_permits() == 0);
        for (release, request) in [second, first] {
            drop(release);
            assert!(request.await.unwrap().is_ok(), "work that has begun does not time out");
        }
    }

    #[tokio::test]
    async fn a_tenants_stuck_writes_leave_a_permit_to_another_tenant() {
        let writes = admission(4, LONG);
        let gate = Arc::new(std::sync::Barrier::new(2));
        let (own_writes, own_gate) = (writes.clone(), gate.clone());
        let stuck = move |sender: ResultSender<()>| _ = (own_gate.wait(), sender.send(Ok(())));
        let noisy = tokio::spawn(async move { own_writes.run(Some(&"noisy".into()), 100, stuck).await });
        while writes.pool.counts()[0] == 0 {
            yield_now().await;
        }
        writes.run(Some(&"quiet".into()), 1, |sender| _ = sender.send(Ok(()))).await.unwrap();
        gate.wait();
        noisy.await.unwrap().unwrap();
    }

    #[tokio::test]
    async fn a_cancelled_write_unblocks_the_writes_queued_behind_it() {
        let writes = admission(2, LONG);
        let [_first, heavy, (release, light)] =
            [submit_blocked(&writes, 1).await, submit_blocked(&writes, 2).await, submit_blocked(&writes, 1).await];
        drop(release);
        while writes.pool.counts()[1] < 3 {
            tokio::time::sleep(OVERDUE_AFTER).await;
        }
        assert_eq!(writes.pool.counts()[2], 2);
        heavy.1.abort();
        assert!(light.await.unwrap().is_ok());
    }
}
