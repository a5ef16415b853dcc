//! Looking at a data folder that no server has open.

mod audit;
mod offline;

pub use audit::{Audit, MetricCost};
pub use offline::open_read_only;
#[cfg(test)]
pub use offline::open_read_only_on;
