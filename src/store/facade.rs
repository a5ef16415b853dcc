//! The store as the layers above see it: it holds the parts, and passes each call to the part that owns the work.

use std::any::Any;
use std::sync::Arc;

use hashbrown::HashSet;

use super::backup::{self, Backup};
use super::compaction::{Compactor, SeriesCheck};
use super::companions;
use super::disk_space::DiskSpace;
use super::grace::Grace;
use super::maintenance::Maintainer;
use super::options::Options;
use super::read::Querier;
use super::side::{ExemplarStore, MetadataStore};
use super::snapshot::Snapshots;
use super::stats::{Overview, StoreStats};
use super::write::{Appender, WriteGate};
use crate::engine::Engine;
use crate::error::Error;
use crate::index::{CreatedSeries, SeriesIndex};
use crate::io::{Anchors, Folder};
use crate::model::{HOUR_MS, SeriesId, TimeRange};
use crate::runtime::memory::MemoryLease;
use crate::runtime::{Resources, Shutdown, Wakeup};
use crate::sync::{Mutex, rank};

/// The most ticks that `settle` runs. Each materializes a slice or drops some files, so this covers years of a large
/// store, and still ends if some work can never finish.
const MAX_SETTLING_TICKS: usize = 10_000;

/// A data folder, open for writing and reading. A store can be shared between threads, and any call may block on the
/// disk.
///
/// Dropping a store loses nothing, but [`Store::close`] makes the next start quicker.
pub struct Store {
    pub(super) appender: Appender,
    pub(super) querier: Querier,
    pub(super) maintainer: Arc<Maintainer>,
    pub(super) compactor: Compactor,
    pub(super) backup: Option<Backup>,
    pub(super) snapshots: Arc<Snapshots>,
    pub(super) index: Arc<SeriesIndex>,
    pub(super) engine: Arc<Engine>,
    pub(super) metadata: Arc<MetadataStore>,
    pub(super) exemplars: Arc<ExemplarStore>,
    pub(super) grace: Arc<Grace>,
    pub(super) disk_space: Arc<DiskSpace>,
    pub(super) gate: Arc<WriteGate>,
    pub(super) anchors: Arc<Anchors>,
    pub(super) shutdown: Arc<Shutdown>,
    pub(super) root: Folder,
    pub(super) resources: Arc<Resources>,
    pub(super) ledger_lease: Mutex<MemoryLease, rank::StoreLeases>,
    /// Last, so that the folder stays locked until all files are closed. `None` if the server holds the lock.
    pub(super) _folder_lock: Option<Box<dyn Any + Send + Sync>>,
}

impl Store {
    pub fn appender(&self) -> &Appender {
        &self.appender
    }

    pub fn querier(&self) -> &Querier {
        &self.querier
    }

    pub fn resources(&self) -> &Arc<Resources> {
        &self.resources
    }

    /// The folder of the ledgers, where a higher layer may keep one of its own. Snapshots include that ledger.
    pub fn ledger_folder(&self) -> Folder {
        self.root.existing("ledgers")
    }

    /// Puts in force the limits on series and on free disk space that these options have.
    pub fn set_limits(&self, options: &Options) {
        self.disk_space.set_min_free_bytes(options.min_free_disk_bytes);
        self.index.limit_new_series(options.max_hourly_series, options.max_daily_series);
        self.index.limit_active_series(options.max_active_series, || self.last_writes());
    }

    /// The senders' series that are in memory. The time of a series' last write is not stored, so each comes with the
    /// time of its newest sample.
    fn last_writes(&self) -> Vec<(SeriesId, i64)> {
        let mut in_memory = Vec::new();
        self.engine.each_in_memory(|series, range, _| in_memory.push((series, range.end_ms)));
        // If a damaged index hides the companions, they hold places for an hour.
        let recent = TimeRange::ALL.since(self.resources.clock.now_ms().saturating_sub(HOUR_MS));
        let found = self.index.select(&[companions::any()], recent, u32::MAX as usize).ok().flatten();
        let companions = HashSet::<SeriesId>::from_iter(found.into_iter().flatten().map(|(_, id)| id));
        in_memory.retain(|(series, _)| !companions.contains(series));
        in_memory
    }

    /// As [`SeriesIndex::swap_created_series`].
    pub fn swap_created_series(&self, created: CreatedSeries) -> CreatedSeries {
        self.index.swap_created_series(created)
    }

    /// Does all the background work that is due, for a store that is about to stay closed for long.
    pub fn settle(&self) -> Result<(), Error> {
        self.check_folders()?;
        self.engine.maintenance().flush_all()?;
        self.engine.maintenance().open_all_to_compaction()?;
        for _ in 0..MAX_SETTLING_TICKS {
            self.tick_engine()?;
            if self.is_shutting_down() || !self.engine.maintenance().has_work_left() {
                break;
            }
        }
        // Materialization writes to the rollup tiers' open files.
        self.engine.maintenance().open_all_to_compaction()?;
        self.tick_compaction()?;
        self.maintainer.expire_series();
        self.index.flush()?;
        Ok(self.backup.as_ref().map_or(Ok(()), Backup::sync)?)
    }

    /// As [`Retention::next_expiry_ms`](crate::engine::Retention::next_expiry_ms).
    pub fn next_expiry_ms(&self) -> Option<i64> {
        self.engine.retention().next_expiry_ms()
    }

    /// Returns when every sample written so far is in a datafile, and the WAL is empty.
    pub fn flush(&self) -> Result<(), Error> {
        self.engine.maintenance().flush_all()?;
        Ok(self.index.flush()?)
    }

    /// Compacts every datafile that is not compact yet, at full speed, and removes the series that have no samples
    /// left.
    pub fn compact(&self) -> Result<(), Error> {
        self.compactor.compact_all(SeriesCheck::AllSeries)
    }

    /// Like `compact`, but a series that an earlier compaction emptied just before a restart may stay.
    pub fn compact_files(&self) -> Result<(), Error> {
        self.compactor.compact_all(SeriesCheck::Emptied)
    }

    /// Takes a snapshot, and returns the name of its folder in the data folder's `snapshots/`.
    pub fn snapshot(&self) -> Result<String, Error> {
        self.snapshots.take()
    }

    /// Adds this store to a snapshot that [`make_snapshot`](super::make_snapshot) is making.
    pub fn add_to_snapshot(&self, snapshot: &Folder) -> Result<(), Error> {
        Ok(self.snapshots.add_to(snapshot)?)
    }

    /// Why the store is read-only, if deleting this many bytes is worth it: the disk is really full, or the deletion would
    /// end the shortage.
    pub fn shortage_relieved_by(&self, bytes: u64) -> Option<String> {
        self.disk_space.shortage_relieved_by(bytes)
    }

    /// Whether writers would have to wait for a flush. Wakes the maintenance if so.
    pub fn is_stalled(&self) -> bool {
        self.engine.backpressure().is_stalled()
    }

    pub fn has_cold_store(&self) -> bool {
        self.backup.is_some()
    }

    /// Brings the cold store up to date, and moves the datafiles that are due to or from the cold store.
    pub fn sync_cold(&self) -> Result<(), Error> {
        let backup = self.backup.as_ref().ok_or_else(|| Error::invalid("there is no cold store; see --cold-store"))?;
        Ok(backup.sync()?)
    }

    /// Records that a ledger of a higher layer was found damaged at the start, so that the last restore point is kept.
    pub fn note_loss(&self) {
        backup::note_loss(&self.root, None);
        if let Some(backup) = &self.backup {
            backup.keep_last_restore_point();
        }
    }

    /// Fails if one of the store's folders has been removed or replaced. No tick should run meanwhile.
    pub fn check_folders(&self) -> Result<(), Error> {
        Ok(self.anchors.check()?)
    }

    /// One tick of the engine's maintenance: caches, flushes, checkpoints, backfill and rotation.
    pub fn tick_engine(&self) -> Result<(), Error> {
        self.report_ledgers();
        Ok(self.maintainer.tick()?)
    }

    /// Tells the memory pool what the ledgers hold.
    pub(super) fn report_ledgers(&self) {
        let bytes = self.exemplars.count_and_bytes().1 + self.metadata.size_bytes() + self.appender.ha_bytes();
        self.ledger_lease.lock().set(bytes);
    }

    /// Writers use this wakeup to bring `tick_engine` forward.
    pub fn engine_wakeup(&self) -> &Wakeup {
        &self.engine.backpressure().wakeup
    }

    /// One tick of the index's maintenance.
    pub fn tick_index(&self) -> Result<(), Error> {
        Ok(self.index.maintain()?)
    }

    /// Runs the compactions that are due, throttled, unless memory is short.
    pub fn tick_compaction(&self) -> Result<(), Error> {
        if self.resources.memory.is_short() { Ok(()) } else { Ok(self.compactor.tick()?) }
    }

    /// One tick of the cold store's backup job, if there is a cold store.
    pub fn tick_backup(&self) -> Result<(), Error> {
        Ok(self.backup.as_ref().map_or(Ok(()), Backup::tick)?)
    }

    /// One tick of the engine and one of the index, for a caller that schedules nothing.
    #[cfg(any(test, feature = "internals"))]
    pub fn maintain(&self) -> Result<(), Error> {
        self.check_folders()?;
        self.tick_engine().and(self.tick_index())
    }

    /// Rejects further writes, and waits for those that are on their way into memory.
    pub fn stop_writes(&self) {
        self.gate.close();
    }

    /// Cancels the compactions and transfers that are under way, and all later ones.
    pub fn request_shutdown(&self) {
        self.shutdown.request();
    }

    pub fn is_shutting_down(&self) -> bool {
        self.shutdown.is_requested()
    }

    /// Stops taking writes, and saves the pages in memory so that the next start need not replay the WAL. Reads go on
    /// working.
    pub fn close(&self) -> Result<(), Error> {
        self.stop_writes();
        self.save().or_else(tolerate_full_disk)
    }

    pub(super) fn save(&self) -> Result<(), Error> {
        self.anchors.check()?;
        self.engine.maintenance().checkpoint_if_changed()?;
        Ok(self.metadata.ledger.rewrite()?)
    }

    /// The figures behind the store's gauges. Waits for no fsync.
    pub fn stats(&self) -> StoreStats {
        let wal = self.engine.wal().size();
        let (exemplars, exemplar_bytes) = self.exemplars.count_and_bytes();
        StoreStats {
            engine: self.engine.stats(),
            index: self.index.stats(),
            new_series: self.index.new_series_counts(),
            active_series: self.index.active_series(),
            disk_space: self.disk_space.stats(),
            backup: self.backup.as_ref().map(Backup::stats),
            grace_remaining_ms: self.grace.remaining_ms(),
            grace_periods: self.grace.periods(),
            metadata_entries: self.metadata.entries(),
            exemplars,
            exemplar_bytes,
            ha_groups: self.appender.ha_groups(),
            wal_bytes: wal.segment_bytes + wal.checkpoint_bytes,
            newest_ms: self.engine.retention().seen().last_ms(),
        }
    }

    /// The store at a glance. Walks through all series in memory, and reads nothing from the disk.
    pub fn overview(&self) -> Overview {
        Overview::new(&self.engine, &self.index)
    }
}

/// For a save that only shortens the next start, and so need not fail a stop on a full disk.
fn tolerate_full_disk(error: Error) -> Result<(), Error> {
    if !error.is_disk_full() {
        return Err(error);
    }
    tracing::warn!("{error}; nothing is lost, and the next start replays the log");
    Ok(())
}
