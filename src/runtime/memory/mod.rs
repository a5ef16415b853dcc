//! The memory limit: finding it, measuring the process against it, and the pool that divides it.

mod cgroup;
mod collector;
mod pool;
mod process;
#[cfg(test)]
mod tests;

pub use collector::{COLLECT_INTERVAL, collect_if_due};
pub use pool::{MEASURE_INTERVAL, MemoryLease, MemoryPool, MemoryStats, Part, Shortage};
pub(super) use process::collect_for_this_thread;
pub use process::{MIN_LIMIT_BYTES, MemoryLimit, ProcessLimit};
