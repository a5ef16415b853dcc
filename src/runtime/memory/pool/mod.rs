//! The memory pool: the one account of the process's memory, and the rules for when it runs short.
//!
//! Every large user of memory holds a [`MemoryLease`]. A store reports what it already holds once a tick, which keeps
//! the pool off the append path. A request asks before it allocates. What the kernel counts beyond all leases, such as
//! the allocator's slack, is *untracked*, and takes room like any lease.
//!
//! Each response to pressure has its own share of the limit, in the constants below. [`lease`] has the shares up to
//! which requests get memory.

mod lease;

use std::sync::Arc;
use std::time::{Duration, Instant};

pub use lease::{MemoryLease, Shortage};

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
/// Writes and the requests' queues get memory up to this percentage. The rest is for flushes and for errors of
/// estimate.
const WRITE_PERCENT: u64 = 85;
/// Running queries are ended while the kernel counts more than this percentage.
const OVERDRAWN_PERCENT: u64 = 90;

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
    /// Exemplars, metadata, the state of redundant senders, and the totals of the top queries.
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

    /// An empty lease.
    pub fn lease(self: &Arc<Self>, part: Part) -> MemoryLease {
        MemoryLease::new(self.clone(), part)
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
