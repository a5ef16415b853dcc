//! When compaction runs and how fast, and how series without samples leave the index afterwards.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::disk_space::DiskSpace;
use super::filters::RetentionFilters;
use super::maintenance::Maintainer;
use super::write::WriteGate;
use crate::engine::{Compaction, Engine};
use crate::error::Error;
use crate::index::SeriesIndex;
use crate::io::{CancelToken, Result, StorageError};
use crate::model::SeriesId;
use crate::runtime::Shutdown;
use crate::sync::{Mutex, rank};

/// A background compaction works for this long, and then sleeps three times as long: a quarter of a core.
const TIME_SLICE: Duration = Duration::from_millis(20);
const SLEEP_FACTOR: u32 = 3;
/// How many series are checked for samples between two checks for shutdown: milliseconds' worth.
const SERIES_PER_CHECK: usize = 1024;

/// Runs a store's compactions, one at a time.
pub struct Compactor {
    engine: Arc<Engine>,
    index: Arc<SeriesIndex>,
    filters: Arc<RetentionFilters>,
    maintainer: Arc<Maintainer>,
    disk_space: Arc<DiskSpace>,
    gate: Arc<WriteGate>,
    shutdown: Arc<Shutdown>,
    /// The series that may have lost their last samples. Holding the lock is the right to compact.
    emptied: Mutex<Vec<SeriesId>, rank::Compactor>,
    /// How many manual compactions are running or waiting. Any lifts the throttle.
    manual_requests: AtomicUsize,
}

/// Which series a manual compaction checks, to remove those without samples.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SeriesCheck {
    Emptied,
    AllSeries,
}

impl Compactor {
    pub fn new(
        engine: &Arc<Engine>,
        index: &Arc<SeriesIndex>,
        filters: &Arc<RetentionFilters>,
        maintainer: &Arc<Maintainer>,
        disk_space: &Arc<DiskSpace>,
        gate: &Arc<WriteGate>,
        shutdown: &Arc<Shutdown>,
    ) -> Self {
        Self {
            engine: engine.clone(),
            index: index.clone(),
            filters: filters.clone(),
            maintainer: maintainer.clone(),
            disk_space: disk_space.clone(),
            gate: gate.clone(),
            shutdown: shutdown.clone(),
            emptied: Mutex::default(),
            manual_requests: 0.into(),
        }
    }

    /// Runs the compactions that are due, throttled. A file with damage is logged and passed over.
    pub fn tick(&self) -> Result<()> {
        let emptied = &mut *self.emptied.lock();
        self.maintainer.adopt_rewrites();
        self.compact_due(emptied)?;
        self.remove_emptied(emptied).inspect_err(count_failure)
    }

    /// A manual compaction: compacts every datafile that is not compact yet, at full speed. A file with damage is left
    /// as it is, and named in the error.
    pub fn compact_all(&self, check: SeriesCheck) -> std::result::Result<(), Error> {
        self.manual_requests.fetch_add(1, Relaxed);
        let result = self.compact_everything(&mut self.emptied.lock(), check);
        self.manual_requests.fetch_sub(1, Relaxed);
        result?;
        if self.shutdown.is_requested() { Err(Error::unavailable("the store is closing")) } else { Ok(()) }
    }

    fn compact_everything(&self, emptied: &mut Vec<SeriesId>, check: SeriesCheck) -> Result<()> {
        self.maintainer.adopt_rewrites();
        while self.engine.tiers().backfill_from().is_some() && !self.shutdown.is_requested() {
            self.maintainer.run_due_steps(&mut self.engine.maintenance())?.require_done()?;
        }
        self.engine.maintenance().open_all_to_compaction()?;
        let damage = self.compact_due(emptied)?;
        if check == SeriesCheck::AllSeries {
            // A restart may have come between an earlier compaction and its removals.
            *emptied = self.index.ids()?;
        }
        self.remove_emptied(emptied).inspect_err(count_failure)?;
        damage.map_or(Ok(()), Err)
    }

    fn is_manual(&self) -> bool {
        self.manual_requests.load(Relaxed) > 0
    }

    /// Compacts until nothing is due. Returns the last damage that kept a file from being compacted.
    fn compact_due(&self, emptied: &mut Vec<SeriesId>) -> Result<Option<StorageError>> {
        let slice_started = Cell::new(Instant::now());
        let throttle = || {
            let worked = slice_started.get().elapsed();
            if worked >= TIME_SLICE && !self.is_manual() {
                // A step that took much longer than a slice was waiting for the disk or a lock.
                self.shutdown.sleep(worked.min(10 * TIME_SLICE) * SLEEP_FACTOR);
                slice_started.set(Instant::now());
            }
            self.shutdown.is_requested()
        };
        let cancel = CancelToken::new(&throttle);
        let mut damage = None;
        while !cancel.is_cancelled() {
            self.maintainer.hold_backfills(&mut self.engine.maintenance());
            // A manual compaction skips the free-space check, since the operator may be running it to free space.
            let spare_bytes = || if self.is_manual() { u64::MAX } else { self.disk_space.spare_bytes() };
            let picked = self.engine.pick_compaction(spare_bytes, cancel).inspect_err(count_failure)?;
            let Some(compaction) = picked else { break };
            match self.run(&compaction, cancel).inspect_err(count_failure) {
                Ok(series) => emptied.extend(series),
                Err(error) if error.is_damage() || error.is_missing_object() => {
                    tracing::warn!("{error}; the datafile that needs it is not compacted");
                    compaction.mark_stuck();
                    damage = Some(error);
                }
                Err(error) => return Err(error),
            }
        }
        Ok(damage)
    }

    /// Returns the series that may now have no samples at all.
    fn run(&self, compaction: &Compaction<'_>, cancel: CancelToken<'_>) -> Result<Vec<SeriesId>> {
        let filters = self.filters.by_series(&self.index, compaction.range())?;
        let Some(mut rewritten) = compaction.rewrite(&filters, cancel)? else { return Ok(Vec::new()) };
        loop {
            let is_prepared = self.engine.maintenance().prepare_commit(&mut rewritten)?;
            if is_prepared {
                return self.engine.maintenance().commit_compaction(rewritten);
            }
            if cancel.is_cancelled() {
                return Ok(Vec::new());
            }
        }
    }

    fn remove_emptied(&self, emptied: &mut Vec<SeriesId>) -> Result<()> {
        emptied.sort_unstable();
        emptied.dedup();
        *emptied = self.without_samples(emptied)?;
        if !emptied.is_empty() {
            self.index.remove(emptied, || {
                // Waits for the writes that have an id already, so that their samples are seen.
                drop(self.gate.pause());
                self.without_samples(emptied)
            })?;
        }
        *emptied = Vec::new();
        Ok(())
    }

    /// The candidates that have no page anywhere. After a shutdown request the list is incomplete.
    fn without_samples(&self, candidates: &[SeriesId]) -> Result<Vec<SeriesId>> {
        let mut unused = Vec::new();
        for &series in candidates.chunks(SERIES_PER_CHECK).take_while(|_| !self.shutdown.is_requested()).flatten() {
            if !self.engine.holds(series)? {
                unused.push(series);
            }
        }
        Ok(unused)
    }
}

fn count_failure(_: &StorageError) {
    metrics::counter!("promtier_compaction_failures_total").increment(1);
}
