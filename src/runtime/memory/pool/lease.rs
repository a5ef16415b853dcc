//! A lease of the memory pool, and the rules by which a lease grows, waits or is refused.

use std::sync::Arc;

use super::{
    MEASURE_INTERVAL, MemoryPool, NO_LIMIT_BYTES, Part, QUERY_PERCENT, STANDING_PERCENT, State, WRITE_PERCENT,
};

/// Small queries get memory up to this percentage, so that large ones do not shut them out.
const SMALL_QUERY_PERCENT: u64 = 80;
/// Light queries get memory up to this percentage, so that many small ones, or large ones that are still growing, do
/// not shut them out.
const LIGHT_QUERY_PERCENT: u64 = 83;
/// A write that runs alone gets memory up to this percentage, so that the bodies queued behind it cannot block it.
const LONE_WRITE_PERCENT: u64 = 90;
/// The same where an rlimit has set the limit. Idle stacks and the allocator's arena may then take so much that a large
/// write would never fit. This percentage uses half of the fifth that the limit leaves of the rlimit.
const LONE_WRITE_PERCENT_UNDER_RLIMIT: u64 = 112;
/// A request is small up to the limit divided by this number.
const SMALL_REQUEST_SHARE: u64 = 64;
/// A query is light up to the limit divided by this number, and always up to this size.
const LIGHT_QUERY_SHARE: u64 = 1024;
const MIN_LIGHT_QUERY_BYTES: u64 = 512 << 10;

/// Why a lease cannot grow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shortage {
    /// Other work holds the memory, so a later try may succeed.
    Busy,
    /// The request would not fit even alone.
    TooLarge,
}

/// Bytes of a [`MemoryPool`], which return to the pool when the lease is dropped.
pub struct MemoryLease {
    pool: Arc<MemoryPool>,
    part: Part,
    bytes: u64,
}

impl MemoryLease {
    pub(super) fn new(pool: Arc<MemoryPool>, part: Part) -> Self {
        Self { pool, part, bytes: 0 }
    }

    pub fn bytes(&self) -> usize {
        self.bytes as usize
    }

    pub fn pool(&self) -> &Arc<MemoryPool> {
        &self.pool
    }

    /// Sets the size whether or not there is room: to give memory back, or to report memory that is in use already.
    pub fn set(&mut self, bytes: usize) {
        let bytes = (bytes as u64).min(NO_LIMIT_BYTES);
        if bytes != self.bytes {
            let leased = &mut self.pool.state.lock().leased[self.part as usize];
            *leased = *leased - std::mem::replace(&mut self.bytes, bytes) + bytes;
        }
    }

    /// Grows to at least `bytes`, if there is room now.
    pub fn try_grow_to(&mut self, bytes: usize) -> Result<(), Shortage> {
        self.grow_to(bytes, || false)
    }

    /// Grows to at least `bytes`. While other work holds the memory, waits for as long as `may_wait` allows.
    ///
    /// Leases never wait for each other in a circle: a large lease that could not fit beside those that already wait
    /// fails at once, and so frees its memory for them.
    pub fn grow_to(&mut self, bytes: usize, may_wait: impl Fn() -> bool) -> Result<(), Shortage> {
        let bytes = (bytes as u64).min(NO_LIMIT_BYTES);
        if bytes <= self.bytes {
            return Ok(());
        }
        let pool = &*self.pool;
        let more_bytes = bytes - self.bytes;
        let wanted_bytes = if self.part == Part::Writes { more_bytes } else { 0 };
        let mut state = pool.measured();
        while self.missing_bytes(&state, bytes) > 0 {
            pool.release_freed(&mut state);
            if self.missing_bytes(&state, bytes) == 0 {
                break;
            }
            self.check_worth_waiting(&state, bytes)?;
            state.held_by_waiting_bytes += self.bytes;
            state.wanted_by_writes_bytes += wanted_bytes;
            drop(state);
            let has_waited = may_wait().then(|| std::thread::sleep(MEASURE_INTERVAL)).is_some();
            state = pool.measured();
            state.held_by_waiting_bytes -= self.bytes;
            state.wanted_by_writes_bytes -= wanted_bytes;
            if !has_waited {
                return Err(Shortage::Busy);
            }
        }
        state.leased[self.part as usize] += more_bytes;
        self.bytes = bytes;
        pool.fit_caches(&state);
        Ok(())
    }

    /// As `set`, on the thread whose work has just freed the difference.
    pub fn shrink_after_work(&mut self, bytes: usize) {
        if !self.is_small(self.bytes) {
            self.pool.collect_thread();
        }
        self.set(bytes);
    }

    fn is_small(&self, bytes: u64) -> bool {
        bytes <= self.pool.limit_bytes / SMALL_REQUEST_SHARE
    }

    fn lone_write_percent(&self) -> u64 {
        let is_under_rlimit = self.pool.meter.as_ref().is_some_and(|meter| meter.is_under_rlimit());
        if is_under_rlimit { LONE_WRITE_PERCENT_UNDER_RLIMIT } else { LONE_WRITE_PERCENT }
    }

    /// How much must be freed before this lease can have `bytes`.
    fn missing_bytes(&self, state: &State, bytes: u64) -> u64 {
        let light_bytes = (self.pool.limit_bytes / LIGHT_QUERY_SHARE).max(MIN_LIGHT_QUERY_BYTES);
        let (percent, left_free_bytes) = match self.part {
            Part::Writes if state.passing_bytes() == self.bytes => (self.lone_write_percent(), 0),
            Part::Writes => (WRITE_PERCENT, 0),
            Part::Queues if self.is_small(bytes) => (WRITE_PERCENT, 0),
            Part::Queues => (WRITE_PERCENT, state.wanted_by_writes_bytes),
            Part::Queries if self.is_small(bytes) && bytes <= light_bytes => (LIGHT_QUERY_PERCENT, 0),
            Part::Queries if self.is_small(bytes) => (SMALL_QUERY_PERCENT, 0),
            _ => (QUERY_PERCENT, state.wanted_by_writes_bytes),
        };
        (state.firm_bytes() + left_free_bytes + bytes - self.bytes).saturating_sub(self.pool.percent(percent))
    }

    fn check_worth_waiting(&self, state: &State, bytes: u64) -> Result<(), Shortage> {
        let is_query = self.part == Part::Queries;
        // A write is lost if it is too large, so only its own size decides that.
        let most_bytes = match self.part {
            Part::Queues | Part::Writes => self.pool.percent(STANDING_PERCENT),
            _ => self.pool.percent(QUERY_PERCENT).saturating_sub(state.standing_bytes()),
        };
        if bytes > most_bytes && !self.is_small(bytes) {
            return Err(Shortage::TooLarge);
        }
        let ending_bytes = state.passing_bytes().saturating_sub(state.held_by_waiting_bytes + self.bytes);
        if self.is_small(self.bytes) || self.missing_bytes(state, bytes) <= ending_bytes {
            Ok(())
        } else if state.held_by_waiting_bytes > 0 || is_query && state.passing_bytes() > self.bytes {
            Err(Shortage::Busy)
        } else if is_query {
            Err(Shortage::TooLarge)
        } else {
            // A flush will make room for a write.
            Ok(())
        }
    }
}

impl Drop for MemoryLease {
    fn drop(&mut self) {
        self.set(0);
    }
}
