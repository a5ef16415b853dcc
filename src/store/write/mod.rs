//! A write's way in: a replica is elected, the times are checked, labels become ids, and the samples enter the WAL and
//! the hot pages together.

mod appender;
mod deltas;
mod gate;
mod ha;
mod resolver;
mod rollups;

pub use appender::{Appender, PendingWrite, WriteObserver, WriteReport, stall_error};
pub use gate::WriteGate;
pub use ha::Replicas;
pub use resolver::{OTHERS_STORED, Resolver};
