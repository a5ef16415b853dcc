//! What all stores of a process share: the scheduler, the thread pools, the memory pool, the caches and the open
//! files.
//!
//! A store starts no threads and owns no caches. The store borrows both from one [`Resources`], so that many stores can
//! be open at the cost of one.

mod budget;
pub mod cache;
mod limit;
pub mod memory;
mod newest_sample;
mod resources;
mod scheduler;
mod shutdown;
mod worker_pool;
mod write_pool;

pub use budget::{Budget, Cancellation, QueryLimits, Spent, TierPoints, Trial, TrialLimits, Usage};
pub use limit::Limit;
pub use newest_sample::NewestSample;
pub use resources::Resources;
pub use scheduler::{Lane, NextRun, ScheduledTask, Wakeup};
pub use shutdown::Shutdown;
pub use worker_pool::{Helpers, STACK_BYTES, WorkerPool};
pub use write_pool::{WriteJob, WritePool};
