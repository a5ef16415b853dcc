//! The part of a [`Budget`] that charges a query's memory to the pool, and waits while other work holds that memory.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::{Budget, Cancellation, Spent};
use crate::error::{Error, ErrorKind};
use crate::runtime::Limit;
use crate::runtime::memory::{MemoryLease, MemoryPool, Part, Shortage};
use crate::sync::{Mutex, rank};

/// A query's lease grows by at least this much at a time, so that most charges need not go to the pool. The first step
/// also covers the small allocations that no query charges.
const LEASE_STEP_BYTES: usize = 256 << 10;

/// A query's account with the memory pool. The lease follows the peak of what is charged, until the query ends.
pub(super) struct PooledMemory {
    pub pool: Arc<MemoryPool>,
    lease: Mutex<MemoryLease, rank::QueryLease>,
    /// The size of the lease, which can be read without its lock.
    pub leased_bytes: AtomicUsize,
    pub charged_bytes: AtomicUsize,
    /// What the query had asked for when it failed because other work held the memory, and else zero.
    missed_bytes: AtomicUsize,
    /// How much longer the query may wait for memory, in all.
    wait_left_us: AtomicU64,
}

impl PooledMemory {
    pub fn new(pool: &Arc<MemoryPool>, max_wait: Duration) -> Self {
        Self {
            pool: pool.clone(),
            lease: Mutex::new(pool.lease(Part::Queries)),
            leased_bytes: 0.into(),
            charged_bytes: 0.into(),
            missed_bytes: 0.into(),
            wait_left_us: u64::try_from(max_wait.as_micros()).unwrap_or(u64::MAX).into(),
        }
    }
}

/// Memory that is charged to a [`Budget`] until this value is dropped.
pub struct Scratch<'a> {
    budget: &'a Budget,
    bytes: usize,
}

impl Scratch<'_> {
    /// Raises the charge to at least `bytes`.
    #[inline]
    pub fn grow_to(&mut self, bytes: usize) -> Result<(), Error> {
        if bytes > self.bytes {
            self.budget.reserve(bytes - self.bytes)?;
            self.bytes = bytes;
        }
        Ok(())
    }
}

impl Drop for Scratch<'_> {
    fn drop(&mut self) {
        self.budget.release(self.bytes);
    }
}

impl Budget {
    /// Counts a shortage of memory, and returns its error.
    pub fn out_of_memory(&self, shortage: Shortage) -> Error {
        self.hit(Limit::Memory);
        match shortage {
            Shortage::Busy => Error::unavailable(
                "the memory within --memory-limit is in use by other work; try again, or ask for less",
            ),
            Shortage::TooLarge => Error::new(
                ErrorKind::Limit,
                "the query needs more memory than --memory-limit leaves; ask for less, or raise that limit",
            ),
        }
    }

    /// Charges memory that is about to be allocated, and stays until the query ends. Waits while other work holds it.
    #[inline]
    pub fn reserve(&self, bytes: usize) -> Result<(), Error> {
        // No charge can overflow the sum, and one this large fails under any limit.
        let bytes = bytes.min(usize::MAX >> 12);
        let charged_bytes = self.memory.charged_bytes.fetch_add(bytes, Relaxed) + bytes;
        if charged_bytes <= self.memory.leased_bytes.load(Relaxed) {
            return Ok(());
        }
        self.grow_lease(charged_bytes).inspect_err(|_| self.release(bytes))
    }

    #[cold]
    fn grow_lease(&self, charged_bytes: usize) -> Result<(), Error> {
        let mut lease = self.memory.lease.lock();
        if let Some(trial) = self.trial.as_ref().filter(|_| charged_bytes > lease.bytes()) {
            // A query on trial waits only for its first step, without which not even the lightest can run.
            let may_wait = || charged_bytes <= LEASE_STEP_BYTES && trial.has_time_left(self.started.elapsed());
            if trial.allows_memory(charged_bytes) && lease.grow_to(charged_bytes + LEASE_STEP_BYTES, may_wait).is_ok() {
                self.memory.leased_bytes.store(lease.bytes(), Relaxed);
            } else if self.fail_trial() {
                return Err(Cancellation::FailedTrial.into());
            }
        }
        if charged_bytes > lease.bytes()
            && let Err(shortage) = self.wait_for(&mut lease, charged_bytes + LEASE_STEP_BYTES)
        {
            self.check_time(self.started.elapsed())?;
            if shortage == Shortage::Busy {
                self.memory.missed_bytes.store(charged_bytes, Relaxed);
            }
            return Err(self.out_of_memory(shortage));
        }
        Ok(())
    }

    fn wait_for(&self, lease: &mut MemoryLease, bytes: usize) -> Result<(), Shortage> {
        let PooledMemory { wait_left_us, leased_bytes, .. } = &self.memory;
        let started = Instant::now();
        let wait_left = Duration::from_micros(wait_left_us.load(Relaxed));
        let may_wait = || started.elapsed() < wait_left && self.check_time(self.started.elapsed()).is_ok();
        let outcome = lease.grow_to(bytes, may_wait);
        wait_left_us.store(wait_left.saturating_sub(started.elapsed()).as_micros() as u64, Relaxed);
        leased_bytes.store(lease.bytes(), Relaxed);
        outcome
    }

    /// For a query that has ended. If the query failed because it had to give its memory up to others, refunds all that
    /// it has spent, and waits for memory. Returns whether the query should run again.
    pub fn start_over(&self) -> bool {
        let missed_bytes = self.memory.missed_bytes.swap(0, Relaxed);
        if missed_bytes == 0 {
            return false;
        }
        self.rewind(Spent { series: 0, samples: 0, bytes: 0 });
        let mut lease = self.memory.lease.lock();
        lease.shrink_after_work(0);
        // With over half of the room, such queries run one after another, and do not make each other fail again.
        let wanted_bytes = missed_bytes.max(self.memory.pool.query_room_bytes() / 3 * 2);
        // Without time left to wait, the query could only fail again.
        self.wait_for(&mut lease, wanted_bytes).is_ok() && self.memory.wait_left_us.load(Relaxed) > 0
    }

    fn release(&self, bytes: usize) {
        _ = self.memory.charged_bytes.fetch_update(Relaxed, Relaxed, |charged| Some(charged.saturating_sub(bytes)));
    }

    /// As `reserve`, for memory that is freed before the query ends.
    pub fn scratch(&self, bytes: usize) -> Result<Scratch<'_>, Error> {
        let mut scratch = Scratch { budget: self, bytes: 0 };
        scratch.grow_to(bytes).map(|()| scratch)
    }

    /// Makes room for `more_bytes` in a buffer that stays until the query ends, and charges the buffer's growth.
    #[inline]
    pub fn make_room(&self, buffer: &mut Vec<u8>, more_bytes: usize) -> Result<(), Error> {
        let old_bytes = buffer.capacity();
        if buffer.len() + more_bytes <= old_bytes {
            return Ok(());
        }
        let new_bytes = (buffer.len() + more_bytes).max(2 * old_bytes);
        self.reserve(new_bytes - old_bytes)?;
        let _while_copying = self.scratch(old_bytes)?;
        buffer.reserve_exact(new_bytes - buffer.len());
        Ok(())
    }

    /// Ends the query's charges, and returns a lease of `bytes` for its answer.
    pub fn keep_only(&self, bytes: usize) -> MemoryLease {
        let mut lease = std::mem::replace(&mut *self.memory.lease.lock(), self.memory.pool.lease(Part::Queries));
        self.memory.leased_bytes.store(0, Relaxed);
        self.memory.charged_bytes.store(0, Relaxed);
        lease.shrink_after_work(bytes);
        lease
    }
}
