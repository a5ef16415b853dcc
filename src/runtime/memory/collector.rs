//! Returning the memory that a long-lived thread no longer uses.
//!
//! mimalloc hands a freed block back to the thread that allocated it, and that thread looks for such blocks and for
//! empty pages only while it allocates. So a thread that falls quiet after a burst would keep what the burst took.

use std::cell::Cell;
use std::time::{Duration, Instant};

/// How often a thread collects at most.
pub const COLLECT_INTERVAL: Duration = Duration::from_secs(2);

thread_local! {
    static COLLECTED: Cell<Instant> = Cell::new(Instant::now());
}

/// Calls on the allocator for this thread, at most once in each interval.
pub fn collect_if_due() {
    if COLLECTED.get().elapsed() >= COLLECT_INTERVAL {
        super::process::collect_for_this_thread();
        COLLECTED.set(Instant::now());
    }
}
