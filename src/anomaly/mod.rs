//! The anomaly detector: it reads the selected series back from the store, and flags the samples that look unlike the
//! day before them. The flags are stored in companion series. Metrics call a classified sample *judged*.
//!
//! ```text
//! write -> watermarks -> watchlist: search, passes, backlog -> classifier -> pattern, model
//!                            `-> flags -> write
//! ```
//!
//! A write only records its time ranges in the watermarks. Everything else happens in ticks on one thread, within a
//! share of that thread's time.

#[cfg(test)]
mod accuracy;
mod classifier;
mod model;
mod pattern;
mod samples;
mod watchlist;
mod watermarks;

use std::time::{Duration, Instant};

use hashbrown::HashMap;

pub use self::watchlist::AnomalyStats;
use self::watchlist::{TickContext, Watchlist};
use self::watermarks::{LATE_MS, Watermarks, union};
use crate::error::Error;
use crate::io::framing::ledger::Ledger;
use crate::io::has_passed;
use crate::model::{HOUR_MS, MINUTE_MS, Sample, SampleRun, SeriesId, TimeRange};
use crate::store::{Options, Store, WriteObserver};
use crate::sync::{Mutex, rank};

/// How long a tick may take. There is one tick a second.
const TICK_BUDGET: Duration = Duration::from_millis(100);
/// The time from one tick's start to the next is at least this multiple of the tick's duration, so an overrun is paid
/// back.
const REST_FACTOR: u32 = 10;
/// How often the watermarks are saved. After a crash, this much work is repeated.
const SAVE_INTERVAL_MS: i64 = MINUTE_MS;
/// With deduplication, a later sample of the same interval may still replace a sample. So classification waits for one
/// interval, plus this long.
const DEDUP_WAIT_MS: i64 = 10_000;

/// The anomaly detector of one store.
pub struct Detector {
    watermarks: Ledger<Watermarks>,
    /// How far past the clock samples are classified. Negative with deduplication.
    ahead_ms: i64,
    /// Held for a whole tick.
    state: Mutex<TickState, rank::AnomalyWork>,
    /// The stats as of the last tick.
    stats: Mutex<Option<AnomalyStats>>,
}

/// The state that a tick changes.
struct TickState {
    watchlist: Watchlist,
    /// The earliest start of the next tick.
    rest_until: Instant,
    /// When the watermarks were last saved.
    saved_ms: i64,
}

impl Detector {
    /// Returns `None`, and writes nothing to disk, if the options select no series. `replayed` has the time ranges of
    /// the samples that the store replayed from the WAL.
    pub fn open(
        store: &Store,
        options: &Options,
        replayed: HashMap<SeriesId, TimeRange>,
    ) -> Result<Option<Self>, Error> {
        if options.detect_anomalies.is_empty() {
            return Ok(None);
        }
        let now_ms = store.resources().clock.now_ms();
        let watermarks = Ledger::open(store.ledger_folder(), Watermarks::new())?;
        watermarks.change(|watermarks, _| watermarks.record_writes(replayed, now_ms));
        // Also search for series that began after the last save, or before the detector was first switched on.
        let lately = TimeRange::new(now_ms.saturating_sub(HOUR_MS), now_ms);
        watermarks.change(|watermarks, _| watermarks.written = union(watermarks.written, lately));
        let dedup = options.dedup()?;
        let ahead_ms = if dedup.is_on() { -dedup.interval_ms() - DEDUP_WAIT_MS } else { LATE_MS };
        let watchlist = Watchlist::new(
            options.detect_anomalies.clone(),
            options.max_anomaly_series.try_into().unwrap_or(usize::MAX),
            now_ms,
        );
        let state = TickState { watchlist, rest_until: Instant::now(), saved_ms: now_ms };
        Ok(Some(Self { watermarks, ahead_ms, state: Mutex::new(state), stats: Mutex::default() }))
    }

    /// `None` until the first tick.
    pub fn stats(&self) -> Option<AnomalyStats> {
        *self.stats.lock()
    }

    /// Runs one tick within the time budget, unless the detector is still resting from the last tick.
    pub fn tick(&self, store: &Store) -> Result<(), Error> {
        self.tick_by(store, &Instant::now)
    }

    /// Like [`Self::tick`], with `now` as the monotonic clock.
    pub fn tick_by(&self, store: &Store, now: &dyn Fn() -> Instant) -> Result<(), Error> {
        let start = now();
        if start < self.state.lock().rest_until {
            return Ok(());
        }
        let result = self.tick_with(store, &|| (now() - start).div_duration_f64(TICK_BUDGET));
        self.state.lock().rest_until = start + (now() - start) * REST_FACTOR;
        result
    }

    /// Runs one tick. `spent` returns the share of the tick's time budget that has been used.
    pub fn tick_with(&self, store: &Store, spent: &dyn Fn() -> f64) -> Result<(), Error> {
        let state = &mut *self.state.lock();
        let now_ms = store.resources().clock.now_ms();
        let horizon_ms = now_ms.saturating_add(self.ahead_ms);
        let tick = TickContext { store, watermarks: &self.watermarks, now_ms, horizon_ms, spent };
        let result = state.watchlist.tick(&tick);
        let stats = state.watchlist.stats(&tick);
        *self.stats.lock() = Some(stats);
        let is_due = has_passed(state.saved_ms, now_ms, SAVE_INTERVAL_MS);
        result.and(if is_due { self.save_state(state, now_ms) } else { Ok(()) })
    }

    /// Runs a delete of `range` between two ticks, and drops the pending flags of the deleted samples. `delete` returns
    /// the ids of the affected series in ascending order.
    pub fn delete_with(
        &self,
        range: TimeRange,
        delete: impl FnOnce() -> Result<Vec<SeriesId>, Error>,
    ) -> Result<(), Error> {
        let state = &mut *self.state.lock();
        let ids = delete()?;
        state.watchlist.drop_flags(&ids, range);
        Ok(())
    }

    /// Saves the watermarks, so that the next start resumes from them.
    pub fn save(&self, now_ms: i64) -> Result<(), Error> {
        self.save_state(&mut self.state.lock(), now_ms)
    }

    /// A series' watermark and backlog.
    #[cfg(test)]
    pub fn progress(&self, series: SeriesId) -> (i64, TimeRange) {
        let watermark = self.watermarks.read().by_series[&series];
        (watermark.until_ms, watermark.backlog)
    }

    /// Does nothing while flags are pending, since the saved watermarks must not be ahead of the durable flags.
    fn save_state(&self, state: &mut TickState, now_ms: i64) -> Result<(), Error> {
        if !state.watchlist.has_unwritten_flags() {
            let unfinished = state.watchlist.unfinished().hull(TimeRange::at(now_ms));
            self.watermarks.change(|watermarks, entries| watermarks.set_unfinished(unfinished, entries));
            self.watermarks.rewrite()?;
            state.saved_ms = now_ms;
        }
        Ok(())
    }
}

impl WriteObserver for Detector {
    fn on_append(&self, runs: &[SampleRun<'_>], now_ms: i64) {
        let written = runs.iter().map(|run| (run.series, Sample::hull(run.samples)));
        self.watermarks.change(|watermarks, _| watermarks.record_writes(written, now_ms));
    }
}
