//! Returning the memory that other threads have freed for this one.
//!
//! mimalloc hands a freed block back to the thread that allocated it, and that thread looks for such blocks only while
//! it allocates. So a thread that falls quiet after a burst would keep what the burst took.

use std::time::{Duration, Instant};

/// Calls on the allocator for one long-lived thread, at most once in each interval.
pub struct Collector {
    collected: Instant,
}

impl Collector {
    pub const INTERVAL: Duration = Duration::from_secs(2);

    pub fn new() -> Self {
        Self { collected: Instant::now() }
    }

    pub fn collect_if_due(&mut self) {
        if self.collected.elapsed() >= Self::INTERVAL {
            super::process::collect_for_this_thread();
            self.collected = Instant::now();
        }
    }
}
