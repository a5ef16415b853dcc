//! One tenant's data: write a batch, select series, read them over a range at a resolution.
//!
//! A [`Store`] ties together the index, which knows labels, and the engine, which knows ids. Each part of the store's
//! state has one owner: an [`Appender`](write::Appender) for writes, a [`Querier`] for reads, and one for each kind of
//! background work. A store starts no threads. The layer above schedules the store's ticks.

mod admin;
mod backup;
mod batch;
mod compaction;
mod companions;
mod disk_space;
mod facade;
mod filters;
mod folder;
mod grace;
mod maintenance;
mod options;
mod read;
mod recovery;
mod side;
mod snapshot;
mod stats;
#[cfg(test)]
mod tests;
mod write;

pub use admin::{Audit, MetricCost, open_read_only};
pub use backup::{BackupStats, Restored, Takeover};
pub use batch::WriteBatch;
pub use facade::Store;
pub use filters::RetentionFilter;
pub use options::Options;
pub use read::{
    CardinalityStats, ClientWindows, LabelQuery, Lookup, Need, Planner, Querier, RollupFill, SampleSpan, Scrapes,
    Series, SeriesSummary, Thinning,
};
pub use stats::{Overview, StoreStats};
pub use write::{PendingWrite, WriteObserver, WriteReport};

pub use crate::engine::{FileAudit, TierAudit, TierState, TierStats};
