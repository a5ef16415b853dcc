//! The anomaly detector: it reads the selected series back from the store, and flags the samples that look unlike the
//! day before them. The flags are kept in `companions`.
//!
//! ```text
//! write -> agenda -> watch: search, rounds, backlog -> judge -> pattern, model
//!                      `-> flags -> write
//! ```
//!
//! A write only leaves its times in the agenda. All else happens in turns on one thread, within a share of its time.

#[cfg(test)]
mod accuracy;
mod agenda;
mod judge;
mod model;
mod pattern;
mod source;
mod watch;

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use self::agenda::{Agenda, LATE_MS, union};
use self::watch::{Turn, Watch};
use super::{Error, Options, Store};
use crate::model::{HOUR_MS, MINUTE_MS, Run, SeriesId, TimeRange};
use crate::system::ledger::Ledger;
use crate::system::{Folder, has_passed};

/// How long a turn may take. There is one a second.
const TURN: Duration = Duration::from_millis(100);
/// The next turn starts no sooner than this many times the last one's length, so an overrun is paid back.
const REST_FACTOR: u32 = 10;
/// After a crash, this much is judged again.
const SAVE_INTERVAL_MS: i64 = MINUTE_MS;
/// A sample may yet give way to a later one of its deduplication interval, so it waits this long past that.
const DEDUP_WAIT_MS: i64 = 10_000;

pub struct Detector {
    agenda: Ledger<Agenda>,
    /// How far past the clock samples are judged.
    ahead_ms: i64,
    /// Taken before the agenda, and held for a whole turn.
    work: Mutex<Work>,
}

struct Work {
    watch: Watch,
    rest_until: Instant,
    saved_ms: i64,
}

impl Detector {
    /// `None`, and no trace on disk, unless the options select something.
    pub fn open(ledgers: &Folder, options: &Options, now_ms: i64) -> Result<Option<Self>, Error> {
        if options.detect_anomalies.is_empty() {
            return Ok(None);
        }
        let agenda = Ledger::open(ledgers.clone(), Agenda::new())?;
        // Series that began after the last save, or before the detector was first switched on.
        let lately = TimeRange::new(now_ms.saturating_sub(HOUR_MS), now_ms);
        agenda.change(|agenda, _| agenda.written = union(agenda.written, lately));
        let dedup = options.dedup()?;
        let ahead_ms = if dedup.is_on() { -dedup.interval_ms() - DEDUP_WAIT_MS } else { LATE_MS };
        let watch = Watch::new(
            options.detect_anomalies.clone(),
            options.max_anomaly_series.try_into().unwrap_or(usize::MAX),
            now_ms,
        );
        let work = Work { watch, rest_until: Instant::now(), saved_ms: now_ms };
        Ok(Some(Self { agenda, ahead_ms, work: Mutex::new(work) }))
    }

    /// To be called once samples can be read, with a time taken after that.
    pub fn note(&self, runs: &[Run<'_>], now_ms: i64) {
        self.agenda.change(|agenda, _| agenda.note(runs, now_ms));
    }

    /// One turn within the budget.
    pub fn turn(&self, store: &Store) -> Result<(), Error> {
        self.turn_by(store, &Instant::now)
    }

    /// The same, by the stopwatch `now`.
    pub fn turn_by(&self, store: &Store, now: &dyn Fn() -> Instant) -> Result<(), Error> {
        let start = now();
        if start < self.work.lock().rest_until {
            return Ok(());
        }
        let result = self.turn_with(store, &|| (now() - start).div_duration_f64(TURN));
        self.work.lock().rest_until = start + (now() - start) * REST_FACTOR;
        result
    }

    /// One turn. `spent` tells what share of it has passed.
    pub fn turn_with(&self, store: &Store, spent: &dyn Fn() -> f64) -> Result<(), Error> {
        let (work, now_ms) = (&mut *self.work.lock(), store.core.clock.now_ms());
        let horizon_ms = now_ms.saturating_add(self.ahead_ms);
        let result = work.watch.turn(&Turn { store, agenda: &self.agenda, now_ms, horizon_ms, spent });
        let is_due = has_passed(work.saved_ms, now_ms, SAVE_INTERVAL_MS);
        result.and(if is_due { self.save_work(work, now_ms) } else { Ok(()) })
    }

    /// Runs a delete of `range` between two turns, and stores no flag later for the series that it returns, rising.
    pub fn delete_with(
        &self,
        range: TimeRange,
        delete: impl FnOnce() -> Result<Vec<SeriesId>, Error>,
    ) -> Result<(), Error> {
        let work = &mut *self.work.lock();
        delete().map(|ids| work.watch.drop_flags(&ids, range))
    }

    /// Saves the progress, so that the next start goes on from here.
    pub fn save(&self, now_ms: i64) -> Result<(), Error> {
        self.save_work(&mut self.work.lock(), now_ms)
    }

    /// Up to when a series is judged, and what before that is not.
    #[cfg(test)]
    pub fn progress(&self, series: SeriesId) -> (i64, TimeRange) {
        let progress = self.agenda.read().progress[&series];
        (progress.until_ms, progress.backlog)
    }

    fn save_work(&self, work: &mut Work, now_ms: i64) -> Result<(), Error> {
        if !work.watch.has_unwritten_flags() {
            let unfinished = work.watch.unfinished().hull(TimeRange::at(now_ms));
            self.agenda.change(|agenda, entries| agenda.set_unfinished(unfinished, entries));
            self.agenda.rewrite()?;
            work.saved_ms = now_ms;
        }
        Ok(())
    }
}
