//! The one door to the data: write a batch, select series, read them over a range at a resolution.
//!
//! The store ties together the registry, which knows labels, the log, which makes writes durable, and the engine, which
//! knows ids. It runs their upkeep on threads of its own.

mod anomaly;
mod audit;
mod background;
mod batch;
mod budget;
mod cold;
mod compaction;
mod companions;
mod compatibility;
mod delete;
mod error;
mod exemplars;
mod filters;
mod maintenance;
mod metadata;
mod offline;
mod options;
mod overview;
mod read;
mod replicas;
mod snapshot;
mod space;
#[cfg(test)]
mod tests;
mod write;

use std::any::Any;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};

use anomaly::Detector;
pub(crate) use audit::{Audit, Cost};
use background::{Background, Signals};
pub use batch::WriteBatch;
pub(crate) use budget::{Budget, QueryLimits};
use cold::Cold;
pub(crate) use cold::{Restored, Takeover};
use compaction::Compactor;
pub use error::{Error, ErrorKind};
use exemplars::Exemplars;
pub use filters::RetentionFilter;
use maintenance::Maintenance;
use metadata::Families;
pub use options::Options;
pub(crate) use overview::{Overview, TierState};
pub use read::Series;
pub(crate) use read::{Census, Lookup, Topic};
pub(crate) use read::{Fill, Guess, Outline, Piece, Planner, Shape};
use replicas::Replicas;
use space::Space;
pub(crate) use write::PendingWrite;
pub use write::WriteReport;

use crate::engine::Engine;
pub(crate) use crate::engine::{FileAudit, TierAudit};
use crate::model::SeriesId;
use crate::registry::Registry;
use crate::system::ledger::Ledger;
use crate::system::{Clock, Disk, Findings, Folder, OsDisk, SystemClock};
use crate::wal::{Entry, Wal};

/// How much of each label a refusal quotes.
const QUOTED_BYTES: usize = 100;

/// A data folder, open for writing and reading. It can be shared between threads, and every call may block on the disk.
///
/// Dropping a store loses nothing, but [`Store::close`] makes the next start quicker.
pub struct Store {
    /// First, so that the threads end before anything else is dropped.
    background: Background,
    core: Arc<Core>,
}

struct Core {
    registry: Registry,
    wal: Wal,
    engine: Engine,
    metadata: Ledger<Families>,
    exemplars: Ledger<Exemplars>,
    replicas: Option<Replicas>,
    detector: Option<Detector>,
    cold: Option<Cold>,
    clock: Arc<dyn Clock>,
    skip_damaged: bool,
    /// How long a write waits for the upkeep to make room.
    max_stall: Duration,
    /// Whether writes are taken. Each holds this for reading until its samples are in memory.
    accepting: RwLock<bool>,
    maintenance: Mutex<Maintenance>,
    /// Taken before `maintenance`.
    compactor: Compactor,
    filters: Vec<RetentionFilter>,
    signals: Signals,
    space: Space,
    /// Taken before `maintenance`.
    snapshotting: Mutex<()>,
    root: Folder,
    /// Last, so that the folder stays locked until all files are closed.
    _folder_lock: Box<dyn Any + Send + Sync>,
}

impl Store {
    /// Opens a data folder, creating it if need be, and recovers what a crash left in its log.
    ///
    /// Fails if another process has the folder open.
    pub fn open(path: impl AsRef<Path>, options: &Options) -> Result<Self, Error> {
        let store = Self::recover(Arc::new(OsDisk), Arc::new(SystemClock), path.as_ref(), options, write::MAX_STALL)?;
        store.background.start(&store.core)?;
        Ok(store)
    }

    /// Opens a store that starts no threads: its upkeep happens when `maintain` is called.
    #[cfg(any(test, feature = "internals"))]
    pub(crate) fn open_on(
        disk: Arc<dyn Disk>,
        clock: Arc<dyn Clock>,
        path: &Path,
        options: &Options,
    ) -> Result<Self, Error> {
        Self::recover(disk, clock, path, options, Duration::ZERO)
    }

    fn recover(
        disk: Arc<dyn Disk>,
        clock: Arc<dyn Clock>,
        path: &Path,
        options: &Options,
        max_stall: Duration,
    ) -> Result<Self, Error> {
        let (tiers, dedup, filters) = (options.per_tier()?, options.dedup()?, options.filters()?);
        let root = Folder::new(disk, path)?;
        compatibility::refuse_newer(&root)?;
        let folder_lock = root.lock()?;
        cold::refuse_unfinished(&root)?;
        let cold = Cold::open(&root, options)?;
        snapshot::remove_partial(&root)
            .unwrap_or_else(|error| tracing::warn!("{error}; the next snapshot tries again"));
        let reports = Findings::reports();
        let (cache_bytes, cold_store) = (options.page_cache_bytes, cold.as_ref().map(|cold| &cold.store));
        let engine = Engine::open(&root, clock.clone(), &tiers, dedup, filters, cache_bytes, cold_store)?;
        if engine.has_missed_files() {
            // At once, as the manifests no longer tell.
            cold::note_loss(&root, cold.as_ref());
        }
        let has_flushed = !engine.seen().is_empty();
        let ledgers = root.child("ledgers")?;
        let detector = Detector::open(&ledgers, options, clock.now_ms())?;
        let log = root.child("wal")?;
        // The ledgers are made before the log's first file, and that before any series.
        let had_log = !log.list()?.is_empty();
        Ledger::<Exemplars>::provide(&ledgers, had_log || has_flushed)?;
        Ledger::<Families>::provide(&ledgers, had_log || has_flushed)?;
        let mut replayed = false;
        let wal = Wal::open(log.clone(), &mut |entry| {
            replayed |= !matches!(entry, Entry::Image(_));
            match entry {
                Entry::Image(part) => return engine.restore(part),
                Entry::Damaged => engine.request_backfill(),
                Entry::Write(runs) => {
                    engine.append(runs, || ());
                    detector.iter().for_each(|detector| detector.note(runs, clock.now_ms()));
                }
            }
            Ok(())
        })?;
        let outcome = "the samples that were only there are lost, and the rollups are checked against the rest";
        if has_flushed && wal.size().checkpoint_bytes == 0 {
            log.refusal("has lost its checkpoint").report(outcome);
            engine.request_backfill();
        }
        // A full disk should not stop queries, and the delete was never acknowledged.
        engine.finish_deletion().unwrap_or_else(|error| tracing::warn!("{error}; a delete stays half done for now"));
        let first_free_id = SeriesId(engine.highest_series().map_or(0, |highest| highest.0.saturating_add(1)));
        let core = Core {
            registry: Registry::open(root.child("index")?, clock.clone(), first_free_id)?,
            wal,
            engine,
            replicas: Replicas::open(&ledgers, options, clock.now_ms())?,
            exemplars: Ledger::open(ledgers.clone(), Exemplars::new(options.exemplar_store_bytes as usize))?,
            metadata: Ledger::open(ledgers, Families::default())?,
            detector,
            cold,
            skip_damaged: options.skip_damaged,
            max_stall,
            accepting: RwLock::new(true),
            maintenance: Mutex::new(Maintenance::new(clock.now_ms(), replayed)),
            compactor: Compactor::default(),
            filters: options.retention_filters.clone(),
            signals: Signals::default(),
            space: Space::new(options.min_free_disk_bytes, clock.now_ms()),
            snapshotting: Mutex::default(),
            root,
            clock,
            _folder_lock: folder_lock,
        };
        if !had_log && !has_flushed && core.registry.stats().series > 0 {
            log.refusal("has lost all its files").report(outcome);
        }
        if Findings::reports() > reports {
            cold::note_loss(&core.root, core.cold.as_ref());
        }
        core.registry.limit_new_series(options.max_hourly_series, options.max_daily_series);
        Ok(Self { background: Background::default(), core: Arc::new(core) })
    }

    /// One turn of the upkeep that the background threads do otherwise.
    #[cfg(any(test, feature = "internals"))]
    pub(crate) fn maintain(&self) -> Result<(), Error> {
        let engine_result = self.core.turn();
        Ok(engine_result.and(self.core.registry.maintain())?)
    }

    /// One turn of compaction, likewise.
    #[cfg(any(test, feature = "internals"))]
    pub(crate) fn compact_if_due(&self) -> Result<(), Error> {
        Ok(self.core.compact_if_due()?)
    }

    /// Returns when every sample written so far is in a datafile, and the log is empty.
    ///
    /// Nothing is more durable for it. It cuts pages short, which costs disk space until they are compacted.
    pub fn flush(&self) -> Result<(), Error> {
        self.core.flush_all()?;
        Ok(self.core.registry.flush()?)
    }

    /// Stops taking writes, ends the background work, and saves the pages in memory so that the next start need not
    /// replay the log. Reads go on working, and the folder stays locked, until the store is dropped.
    pub fn close(&self) -> Result<(), Error> {
        *self.core.accepting.write() = false;
        self.background.stop();
        self.save().or_else(space::excuse_full_disk)
    }

    fn save(&self) -> Result<(), Error> {
        self.core.save()?;
        self.core.detector.iter().try_for_each(|detector| detector.save(self.core.clock.now_ms()))?;
        Ok(self.core.metadata.rewrite()?)
    }

    /// Sets the gauges that describe the store.
    pub(crate) fn publish_gauges(&self) {
        self.core.engine.publish_gauges();
        self.core.registry.publish_allowance();
        self.core.publish_space();
        if let Some(cold) = &self.core.cold {
            metrics::gauge!("promtier_cold_up").set(u8::from(!cold.store.is_down()));
        }
        let (registry, wal) = (self.core.registry.stats(), self.core.wal.size());
        metrics::gauge!("promtier_series").set(registry.series as f64);
        metrics::gauge!("promtier_index_cached_series").set(registry.cached_series as f64);
        metrics::gauge!("promtier_index_files").set(registry.files as f64);
        metrics::gauge!("promtier_index_bytes").set(registry.disk_bytes as f64);
        metrics::gauge!("promtier_index_memory_bytes").set(registry.memory_bytes as f64);
        metrics::gauge!("promtier_metadata_entries").set(self.core.metadata.read().entries() as f64);
        metrics::gauge!("promtier_exemplars").set(self.core.exemplars.read().len() as f64);
        metrics::gauge!("promtier_exemplar_bytes").set(self.core.exemplars.read().size_bytes() as f64);
        metrics::gauge!("promtier_ha_groups").set(self.core.replicas.as_ref().map_or(0, Replicas::groups) as f64);
        metrics::gauge!("promtier_wal_bytes").set((wal.segment_bytes + wal.checkpoint_bytes) as f64);
    }
}
