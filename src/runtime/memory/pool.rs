//! The memory pool: the one account of the process's memory, and the rules for when it runs short.
//!
//! Every large user of memory holds a [`MemoryLease`]. A store reports what it already holds once a tick, which keeps
//! the pool off the append path. A request asks before it allocates. What the kernel counts beyond all leases, such as
//! the allocator's slack, is *untracked*, and takes room like any lease.
//!
//! Each response to pressure has its own share of the limit, in the constants below.
//!
//! No user of the pool knows the process's limit or figures. A user sees only its leases and shares of its own pool's
//! limit. So a pool with a lower limit, which passes its leases on to a parent, could take this pool's place for one
//! store.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::ProcessLimit;
use crate::runtime::cache::Caches;
use crate::sync::{Mutex, MutexGuard};

/// The limit of a pool that never runs short. Sums of its shares cannot overflow.
pub(super) const NO_LIMIT_BYTES: u64 = 1 << 60;

/// Threads return their freed memory after large work while the kernel counts more than this percentage of the limit.
const COLLECT_PERCENT: u64 = 30;
/// What stays between requests may take this percentage of the limit. Beyond it, heads are flushed early, and no new
/// series is promised room.
const STANDING_PERCENT: u64 = 55;
/// The caches shrink so that all use stays within this percentage.
const CACHE_PERCENT: u64 = 65;
/// Heads are also flushed early while all use besides caches and requests is over this percentage, if only for a
/// moment.
const FLUSH_PERCENT: u64 = 70;
/// Queries and merges get memory up to this percentage.
const QUERY_PERCENT: u64 = 75;
/// Small queries get memory up to this percentage, so that large ones do not shut them out.
const SMALL_QUERY_PERCENT: u64 = 80;
/// Light queries get memory up to this percentage, so that many small ones, or large ones that are still growing, do
/// not shut them out.
const LIGHT_QUERY_PERCENT: u64 = 83;
/// Writes and the requests' queues get memory up to this percentage. The rest is for flushes and for errors of
/// estimate.
const WRITE_PERCENT: u64 = 85;
/// A write that runs alone gets memory up to this percentage, so that the bodies queued behind it cannot block it.
const LONE_WRITE_PERCENT: u64 = 90;
/// The same where an rlimit has set the limit. Idle stacks and the allocator's arena may then take so much that a large
/// write would never fit. This percentage uses half of the fifth that the limit leaves of the rlimit.
const LONE_WRITE_PERCENT_UNDER_RLIMIT: u64 = 112;
/// Running queries are ended while the kernel counts more than this percentage.
const OVERDRAWN_PERCENT: u64 = 90;
/// A request is small up to the limit divided by this number.
const SMALL_REQUEST_SHARE: u64 = 64;
/// A query is light up to the limit divided by this number, and always up to this size.
const LIGHT_QUERY_SHARE: u64 = 1024;
const MIN_LIGHT_QUERY_BYTES: u64 = 512 << 10;

/// How long a measurement of the process is used, and how often a waiting request tries again. A core fills a few
/// megabytes in this time.
pub const MEASURE_INTERVAL: Duration = Duration::from_millis(2);
/// The least time between two returns of freed memory to the kernel, which may take milliseconds.
const RELEASE_INTERVAL: Duration = Duration::from_millis(20);
/// Untracked memory counts as standing once it has lasted for one or two of these windows.
const SLACK_WINDOW: Duration = Duration::from_secs(10);

/// What a lease is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    /// Hot and dirty pages.
    Heads,
    /// The series index's cache and memtables, and the indexes of the open datafiles.
    Index,
    /// Exemplars, metadata and the state of redundant senders.
    Ledgers,
    /// Merges of the series index.
    Merges,
    /// The bodies of requests that are arriving, queued or running.
    Queues,
    /// Writes, from their decoding to their fsync.
    Writes,
    /// Queries of every kind, and their answers until they are sent.
    Queries,
    /// What the heads of the active series are expected to grow to. Only the admission of new series counts this part.
    Promised,
}

/// The parts that are memory in use, with their names in the metrics.
const USED_PARTS: [(Part, &str); 7] = [
    (Part::Heads, "heads"),
    (Part::Index, "index"),
    (Part::Ledgers, "ledgers"),
    (Part::Merges, "merges"),
    (Part::Queues, "queues"),
    (Part::Writes, "writes"),
    (Part::Queries, "queries"),
];

/// Why a lease cannot grow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shortage {
    /// Other work holds the memory, so a later try may succeed.
    Busy,
    /// The request would not fit even alone.
    TooLarge,
}

/// The kernel's view of the process. Tests replace it.
pub(super) trait ProcessMeter: Send + Sync {
    /// The bytes that count against the limit.
    fn used_bytes(&self) -> Option<u64>;

    /// Returns to the kernel the freed memory that the allocator still holds.
    fn release_freed(&self);

    /// Whether the limit is a share of an rlimit, and no promise about resident memory.
    fn is_under_rlimit(&self) -> bool;
}

/// The memory that all stores and requests of a process draw on.
pub struct MemoryPool {
    limit_bytes: u64,
    meter: Option<Box<dyn ProcessMeter>>,
    /// The caches hold no lease. They get whatever is left.
    caches: Option<Arc<Caches>>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The sum of the leases of each [`Part`].
    leased: [u64; Part::Promised as usize + 1],
    cache_bytes: u64,
    measured_bytes: u64,
    untracked_bytes: u64,
    /// The least untracked bytes in the last window of time, and in the current one.
    least_untracked_bytes: [u64; 2],
    /// What the leases that wait to grow hold already, and so will not give back.
    held_by_waiting_bytes: u64,
    /// What waiting writes ask for. Large queries and large bodies leave this much free.
    wanted_by_writes_bytes: u64,
    measured_at: Option<Instant>,
    released_at: Option<Instant>,
    window_started: Option<Instant>,
}

/// Bytes of a [`MemoryPool`], which return to the pool when the lease is dropped.
pub struct MemoryLease {
    pool: Arc<MemoryPool>,
    part: Part,
    bytes: u64,
}

/// The state of a pool, for metrics.
pub struct MemoryStats {
    pub limit_bytes: u64,
    /// What the kernel counts against the limit.
    pub measured_bytes: u64,
    /// The name and size of each part, with the caches and the untracked rest.
    pub parts: Vec<(&'static str, u64)>,
    /// See [`MemoryPool::series_room_bytes`].
    pub series_room_bytes: u64,
}

impl State {
    fn of(&self, part: Part) -> u64 {
        self.leased[part as usize]
    }

    /// The leases that end by themselves.
    fn passing_bytes(&self) -> u64 {
        self.of(Part::Merges) + self.of(Part::Writes) + self.of(Part::Queries)
    }

    /// The leases that stores report.
    fn reported_bytes(&self) -> u64 {
        self.of(Part::Heads) + self.of(Part::Index) + self.of(Part::Ledgers)
    }

    /// What stays between requests.
    fn standing_bytes(&self) -> u64 {
        self.reported_bytes() + self.least_untracked_bytes[0].min(self.least_untracked_bytes[1])
    }

    /// All use besides the caches.
    fn firm_bytes(&self) -> u64 {
        self.reported_bytes() + self.of(Part::Queues) + self.passing_bytes() + self.untracked_bytes
    }
}

/// Whether `interval` has passed since `last`. If so, `last` becomes `now`.
fn take_if_due(last: &mut Option<Instant>, now: Instant, interval: Duration) -> bool {
    let is_due = last.is_none_or(|last| now.duration_since(last) >= interval);
    if is_due {
        *last = Some(now);
    }
    is_due
}

impl MemoryPool {
    /// The pool of this process.
    pub fn of_process(limit: &ProcessLimit, caches: Arc<Caches>) -> Arc<Self> {
        Self::new(limit.bytes, limit.meter(), Some(caches))
    }

    /// A pool that keeps accounts, and never runs short.
    pub fn unlimited() -> Arc<Self> {
        Self::new(NO_LIMIT_BYTES, None, None)
    }

    /// A pool that goes by its accounts alone.
    #[cfg(test)]
    pub fn unmetered(limit_bytes: u64) -> Arc<Self> {
        Self::new(limit_bytes, None, None)
    }

    pub(super) fn new(
        limit_bytes: u64,
        meter: Option<Box<dyn ProcessMeter>>,
        caches: Option<Arc<Caches>>,
    ) -> Arc<Self> {
        Arc::new(Self { limit_bytes: limit_bytes.min(NO_LIMIT_BYTES), meter, caches, state: Mutex::default() })
    }

    /// The limit divided by `divisor`. Queues, backlogs and batches take their bounds from this.
    pub fn share(&self, divisor: u64) -> usize {
        (self.limit_bytes / divisor).try_into().unwrap_or(usize::MAX)
    }

    fn percent(&self, percent: u64) -> u64 {
        self.limit_bytes / 100 * percent
    }

    fn lone_write_percent(&self) -> u64 {
        let is_under_rlimit = self.meter.as_ref().is_some_and(|meter| meter.is_under_rlimit());
        if is_under_rlimit { LONE_WRITE_PERCENT_UNDER_RLIMIT } else { LONE_WRITE_PERCENT }
    }

    /// An empty lease.
    pub fn lease(self: &Arc<Self>, part: Part) -> MemoryLease {
        MemoryLease { pool: self.clone(), part, bytes: 0 }
    }

    /// How many more bytes may be promised to new series.
    ///
    /// A refused sample is lost for good. So only what stays counts here: no request, no cache, and no page that a
    /// flush can free.
    pub fn series_room_bytes(&self) -> u64 {
        let state = self.measured();
        let taken_bytes = state.standing_bytes() - state.of(Part::Heads) + state.of(Part::Promised);
        self.percent(STANDING_PERCENT).saturating_sub(taken_bytes)
    }

    /// How many bytes early flushes should free.
    pub fn excess_bytes(&self) -> u64 {
        let mut state = self.measured();
        let momentary_excess = |state: &State| {
            (state.reported_bytes() + state.untracked_bytes).saturating_sub(self.percent(FLUSH_PERCENT))
        };
        if state.measured_bytes > self.percent(STANDING_PERCENT) {
            self.release_freed(&mut state);
        }
        let standing_excess = state.standing_bytes().saturating_sub(self.percent(STANDING_PERCENT));
        let for_writes = match state.wanted_by_writes_bytes {
            0 => 0,
            wanted => (state.firm_bytes() - state.passing_bytes() + wanted).saturating_sub(self.percent(WRITE_PERCENT)),
        };
        standing_excess.max(momentary_excess(&state)).max(for_writes)
    }

    /// What large queries could have together, if no other request ran.
    pub fn query_room_bytes(&self) -> usize {
        let state = self.measured();
        self.percent(QUERY_PERCENT).saturating_sub(state.firm_bytes() - state.passing_bytes()) as usize
    }

    pub fn has_waiting_writes(&self) -> bool {
        self.state.lock().wanted_by_writes_bytes > 0
    }

    /// Has the allocator return what this thread has freed, if memory is getting short. No other thread can do that.
    fn collect_thread(&self) {
        if let Some(meter) =
            self.meter.as_ref().filter(|_| self.measured().measured_bytes > self.percent(COLLECT_PERCENT))
        {
            meter.release_freed();
        }
    }

    /// Whether background work that can wait, and holds no lease, should wait.
    pub fn is_short(&self) -> bool {
        self.measured().firm_bytes() > self.percent(FLUSH_PERCENT)
    }

    /// Whether the process is about to pass its limit, whatever the accounts say.
    pub fn is_overdrawn(&self) -> bool {
        let mut state = self.measured();
        let is_over = |state: &State| state.measured_bytes > self.percent(OVERDRAWN_PERCENT);
        if is_over(&state) {
            self.release_freed(&mut state);
        }
        is_over(&state)
    }

    pub fn stats(&self) -> MemoryStats {
        let series_room_bytes = self.series_room_bytes();
        let state = self.measured();
        let leased = USED_PARTS.map(|(part, name)| (name, state.of(part)));
        MemoryStats {
            limit_bytes: self.limit_bytes,
            measured_bytes: state.measured_bytes,
            parts: [&leased[..], &[("caches", state.cache_bytes), ("other", state.untracked_bytes)]].concat(),
            series_room_bytes,
        }
    }

    /// The state, with a recent measurement.
    fn measured(&self) -> MutexGuard<'_, State> {
        let now = Instant::now();
        let mut state = self.state.lock();
        if take_if_due(&mut state.measured_at, now, MEASURE_INTERVAL) {
            self.measure(&mut state, now);
        }
        state
    }

    #[cfg(test)]
    pub(super) fn measure_at(&self, now: Instant) {
        self.measure(&mut self.state.lock(), now);
    }

    fn measure(&self, state: &mut State, now: Instant) {
        state.cache_bytes = self.caches.as_ref().map_or(0, |caches| caches.size_bytes());
        if let Some(measured_bytes) = self.meter.as_ref().and_then(|meter| meter.used_bytes()) {
            // Bodies are charged as they arrive, so their leases are memory in use, as those of the stores are.
            let allocated_bytes = state.reported_bytes() + state.cache_bytes + state.of(Part::Queues);
            let beyond_allocated = measured_bytes.saturating_sub(allocated_bytes);
            let beyond_leases = beyond_allocated.saturating_sub(state.passing_bytes());
            state.measured_bytes = measured_bytes;
            // A lease that is not yet allocated must not hide the untracked memory that was there before.
            state.untracked_bytes = state.untracked_bytes.clamp(beyond_leases, beyond_allocated);
            let [last, current] = &mut state.least_untracked_bytes;
            *current = beyond_leases.min(*current);
            if take_if_due(&mut state.window_started, now, SLACK_WINDOW) {
                *last = std::mem::replace(current, beyond_leases);
            }
        }
        self.fit_caches(state);
    }

    fn fit_caches(&self, state: &State) {
        if let Some(caches) = &self.caches {
            // Without any cache, each page would cost a read of its whole extent.
            let least_bytes = self.limit_bytes / 64;
            caches.limit_to(self.percent(CACHE_PERCENT).saturating_sub(state.firm_bytes()).max(least_bytes));
        }
    }

    /// Has the allocator return what has been freed, unless it just has, and measures again.
    fn release_freed(&self, state: &mut State) {
        let now = Instant::now();
        if let Some(meter) = &self.meter
            && take_if_due(&mut state.released_at, now, RELEASE_INTERVAL)
        {
            meter.release_freed();
            self.measure(state, now);
        }
    }
}

impl MemoryLease {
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

    /// How much must be freed before this lease can have `bytes`.
    fn missing_bytes(&self, state: &State, bytes: u64) -> u64 {
        let light_bytes = (self.pool.limit_bytes / LIGHT_QUERY_SHARE).max(MIN_LIGHT_QUERY_BYTES);
        let (percent, left_free_bytes) = match self.part {
            Part::Writes if state.passing_bytes() == self.bytes => (self.pool.lone_write_percent(), 0),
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
