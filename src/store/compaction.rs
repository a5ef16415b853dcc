//! When compaction runs and how fast, and how series without samples leave the registry after it.

use std::cell::Cell;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use parking_lot::Mutex;

use super::{Core, Error, Store};
use crate::engine::{Caretaker, FilterSet, Swap};
use crate::model::{SeriesId, TimeRange};
use crate::system::{Result, StorageError};

/// In the background it works for this long, and then rests three times as long: a quarter of a core.
const STINT: Duration = Duration::from_millis(20);
const REST_FACTOR: u32 = 3;
/// How many series are checked for samples between two looks at whether the store is closing: milliseconds' worth.
const SERIES_PER_LOOK: usize = 1024;

#[derive(Default)]
pub struct Compactor {
    /// Holding it is the right to compact.
    state: Mutex<State>,
    /// How many callers wait for it, which lifts the throttle.
    waiting: AtomicUsize,
}

#[derive(Default)]
struct State {
    /// The series that may have lost their last samples.
    emptied: Vec<SeriesId>,
}

/// Which series are looked at, to remove those without samples.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Checked {
    Emptied,
    AllSeries,
}

/// One run of compactions.
struct Run<'a> {
    core: &'a Core,
    /// When the throttle last let it go on.
    rested: Cell<Instant>,
}

impl Caretaker for Run<'_> {
    fn goes_on(&self) -> bool {
        let worked = self.rested.get().elapsed();
        if worked >= STINT && self.core.compactor.waiting.load(Relaxed) == 0 {
            // What took longer was a wait for the disk or a lock.
            self.core.signals.rest(worked.min(10 * STINT) * REST_FACTOR);
            self.rested.set(Instant::now());
        }
        !self.core.signals.is_stopping()
    }

    fn spare_bytes(&self) -> u64 {
        // Who asks for a compaction may well want it to end a shortage.
        if self.core.compactor.waiting.load(Relaxed) > 0 { u64::MAX } else { self.core.spare_bytes() }
    }

    fn filters_in(&self, range: TimeRange) -> Result<HashMap<SeriesId, FilterSet>> {
        self.core.filters_in(range)
    }

    fn alone(&self, swap: &Swap<'_>) -> Result<()> {
        let state = &mut *self.core.maintenance.lock();
        swap(&mut || self.core.secure(state))
    }
}

impl Store {
    /// Compacts every datafile that is not compact yet, at full speed, and removes the series that have no samples
    /// left. When it returns, what was deleted before the call is in none of the folder's files but its snapshots.
    ///
    /// The same happens in the background, by and by. A file with damage is left as it is, and named in the error.
    pub fn compact(&self) -> std::result::Result<(), Error> {
        self.compact_checking(Checked::AllSeries)
    }

    /// Like `compact`, but a series that an earlier compaction emptied just before a restart may stay.
    pub(crate) fn compact_files(&self) -> std::result::Result<(), Error> {
        self.compact_checking(Checked::Emptied)
    }

    fn compact_checking(&self, checked: Checked) -> std::result::Result<(), Error> {
        let core = &*self.core;
        core.compactor.waiting.fetch_add(1, Relaxed);
        let result = core.compact_all(&mut core.compactor.state.lock(), checked);
        core.compactor.waiting.fetch_sub(1, Relaxed);
        result?;
        if core.signals.is_stopping() { Err(Error::unavailable("the store is closing")) } else { Ok(()) }
    }
}

impl Core {
    /// One turn in the background.
    pub(super) fn compact_if_due(&self) -> Result<()> {
        let state = &mut *self.compactor.state.lock();
        self.compact_due(state).and_then(|_| self.remove_emptied(state).inspect_err(count_failure))
    }

    fn compact_all(&self, state: &mut State, checked: Checked) -> Result<()> {
        while self.engine.backfill_from().is_some() && !self.signals.is_stopping() {
            self.maintain()?;
        }
        {
            let _alone = self.maintenance.lock();
            self.engine.open_all_to_compaction()?;
        }
        let damage = self.compact_due(state)?;
        if checked == Checked::AllSeries {
            // A restart may have come between an earlier compaction and its removals.
            state.emptied = self.registry.ids()?;
        }
        self.remove_emptied(state).inspect_err(count_failure)?;
        damage
    }

    /// The inner error is the last damage that kept a file from being compacted.
    fn compact_due(&self, state: &mut State) -> Result<Result<()>> {
        let run = Run { core: self, rested: Cell::new(Instant::now()) };
        let mut damage = Ok(());
        while run.goes_on() {
            match self.engine.compact(&run).inspect_err(count_failure) {
                Ok(Some(emptied)) => state.emptied.extend(emptied),
                Ok(None) => break,
                Err(error) if error.is_damage() || error.is_missing_object() => {
                    tracing::warn!("{error}; the datafile that needs it is not compacted");
                    damage = Err(error);
                }
                Err(error) => return Err(error),
            }
        }
        Ok(damage)
    }

    fn remove_emptied(&self, state: &mut State) -> Result<()> {
        let without_samples = |candidates: &[SeriesId]| {
            let if_unused = |&id| self.engine.holds(id).map(|holds| (!holds).then_some(id)).transpose();
            let chunks = candidates.chunks(SERIES_PER_LOOK).take_while(|_| !self.signals.is_stopping());
            chunks.flatten().filter_map(if_unused).collect::<Result<Vec<_>>>()
        };
        state.emptied.sort_unstable();
        state.emptied.dedup();
        state.emptied = without_samples(&state.emptied)?;
        if !state.emptied.is_empty() {
            self.registry.remove(&state.emptied, || {
                drop(self.accepting.write());
                without_samples(&state.emptied)
            })?;
        }
        state.emptied = Vec::new();
        Ok(())
    }
}

fn count_failure(_: &StorageError) {
    metrics::counter!("promtier_compaction_failures_total").increment(1);
}
