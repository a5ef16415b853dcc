//! Looking at a data folder that no server has open.

mod audit;
mod offline;

pub use audit::{Audit, MetricCost};
#[cfg(test)]
pub use offline::open_read_only_on;
pub use offline::{lock_for_reading, open_read_only};
