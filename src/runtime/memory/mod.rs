//! The memory limit: finding it, measuring the process against it, and the pool that divides it.

mod cgroup;
mod collector;
mod pool;
mod process;
#[cfg(test)]
mod tests;

pub(super) use collector::Collector;
pub use pool::{MEASURE_INTERVAL, MemoryLease, MemoryPool, MemoryStats, Part, Shortage};
pub use process::{MIN_LIMIT_BYTES, MemoryLimit, ProcessLimit};
