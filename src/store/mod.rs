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
mod deletion;
mod disk_space;
mod facade;
mod filters;
mod folder;
mod grace;
mod maintenance;
mod options;
mod read;
mod recovery;
mod rollup_message;
mod scope;
mod side;
mod snapshot;
mod stats;
mod tenancy;
#[cfg(test)]
mod tests;
mod write;

pub use admin::{Audit, MetricCost, lock_for_reading, open_read_only};
pub use backup::{BackupStats, Restored, Takeover, empty_cold_store};
pub use batch::WriteBatch;
pub(crate) use batch::{MalformedParts, Origin};
pub use facade::Store;
pub use filters::RetentionFilter;
pub use folder::{is_data_folder, lock_folder};
pub use grace::Countdown;
pub use options::Options;
pub use read::{
    CardinalityStats, ClientWindows, LabelQuery, Lookup, Need, Planner, Querier, QueryReader, RollupFill, SampleSpan,
    Scrapes, Series, SeriesSummary, Thinning,
};
pub use rollup_message::{RollupMessage, SeriesRollups};
pub use scope::{Overlay, Scope, ScopedSeries, SeriesFilters, SeriesProbe};
pub use snapshot::{make_snapshot, snapshot_with_cold_files};
pub use stats::{Overview, StoreStats};
pub use tenancy::{ROSTER_FILE, TENANTS_FOLDER, Tenancy};
pub use write::{OTHERS_STORED, PendingWrite, WriteObserver, WriteReport, stall_error};

pub use crate::engine::{BucketRun, FileAudit, MAX_STALL, TierAudit, TierState, TierStats};
pub use crate::index::CreatedSeries;
