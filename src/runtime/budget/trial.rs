//! A trial: a run of a query that has no permit, and is ended once the query proves not to be light.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::time::Duration;

const ON: u8 = 0;
const LIFTED: u8 = 1;
const FAILED: u8 = 2;

/// What a query may use during a trial.
#[derive(Clone, Copy, Debug)]
pub struct TrialLimits {
    /// The CPU time of the query's own thread. Unlike the time that passes, this does not depend on the load.
    pub cpu_time: Duration,
    /// The time that passes, which bounds a query that waits for a disk or for helpers.
    pub time: Duration,
    pub memory_bytes: usize,
}

/// The state of one trial. A trial is either lifted or fails, whichever comes first.
pub struct Trial {
    limits: TrialLimits,
    state: AtomicU8,
    /// The CPU clock of the query's thread, and its reading at the start.
    started: OnceLock<(ThreadClock, Duration)>,
}

impl Trial {
    pub fn new(limits: TrialLimits) -> Self {
        Self { limits, state: ON.into(), started: OnceLock::new() }
    }

    /// Starts to count this thread's CPU time.
    pub(super) fn start(&self) {
        if let Some(started) = ThreadClock::of_this_thread().and_then(|clock| Some((clock, clock.read()?))) {
            _ = self.started.set(started);
        }
    }

    pub fn is_on(&self) -> bool {
        self.state.load(Relaxed) == ON
    }

    pub fn has_failed(&self) -> bool {
        self.state.load(Relaxed) == FAILED
    }

    /// Frees the query from the trial's limits, unless the trial has failed already.
    pub fn lift(&self) {
        _ = self.state.compare_exchange(ON, LIFTED, Relaxed, Relaxed);
    }

    /// Fails the trial, unless it has been lifted. Returns whether the trial has failed.
    pub fn fail(&self) -> bool {
        self.state.compare_exchange(ON, FAILED, Relaxed, Relaxed) != Err(LIFTED)
    }

    pub(super) fn allows_memory(&self, bytes: usize) -> bool {
        bytes <= self.limits.memory_bytes
    }

    /// Whether a query of this age has time left. Makes a system call.
    pub(super) fn has_time_left(&self, age: Duration) -> bool {
        let cpu_time = self.started.get().and_then(|(clock, started)| clock.read()?.checked_sub(*started));
        age < self.limits.time && cpu_time.is_none_or(|used| used < self.limits.cpu_time)
    }
}

/// The clock of one thread's CPU time, which any thread can read.
#[derive(Clone, Copy)]
struct ThreadClock(libc::clockid_t);

impl ThreadClock {
    fn of_this_thread() -> Option<Self> {
        let mut id = 0;
        // SAFETY: the thread is this one, and so alive, and the pointer is valid for the call.
        (unsafe { libc::pthread_getcpuclockid(libc::pthread_self(), &mut id) } == 0).then_some(Self(id))
    }

    fn read(self) -> Option<Duration> {
        let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
        // SAFETY: the pointer is valid for the call. The clock of a thread that has ended only gives an error.
        let status = unsafe { libc::clock_gettime(self.0, &mut time) };
        (status == 0).then(|| Duration::new(time.tv_sec as u64, time.tv_nsec as u32))
    }
}
