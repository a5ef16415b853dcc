//! What all stores of a process share: the scheduler, the thread pools, the memory pool, the caches and the open
//! files.
//!
//! A store starts no threads and owns no caches. The store borrows both from one [`Resources`], so that many stores can
//! be open at the cost of one.

mod budget;
pub mod cache;
mod file_handles;
mod limit;
pub mod memory;
mod newest_sample;
mod pool;
mod rereads;
mod resources;
mod scheduler;
mod shutdown;
mod trial;
mod write_pool;

pub use budget::{Budget, Cancellation, QueryLimits, Spent, TierPoints, Usage};
pub use limit::Limit;
pub use newest_sample::NewestSample;
pub use pool::{Helpers, STACK_BYTES, WorkerPool};
pub use resources::Resources;
pub use scheduler::{Lane, NextRun, ScheduledTask, Wakeup};
pub use shutdown::Shutdown;
pub use trial::{Trial, TrialLimits};
pub use write_pool::{WriteJob, WritePool};
