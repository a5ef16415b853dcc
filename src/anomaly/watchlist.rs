//! Schedules the detector's work: which series are classified, and when.
//!
//! A *search* finds the selected series that have new samples. A *pass* visits each watched series and classifies its
//! newest hour. Older samples, from history or a backfill, join the series' *backlog*, which gets the time that is
//! left.

use std::collections::BTreeMap;
use std::ops::Bound;

use hashbrown::HashSet;

use super::classifier::{Classification, Classifier, MAX_MODEL_BYTES, first_hour};
use super::samples;
use super::watermarks::{LATE_MS, Watermark, Watermarks, union};
use crate::error::Error;
use crate::io::framing::ledger::Ledger;
use crate::io::has_passed;
use crate::model::{HOUR_MS, MINUTE_MS, Matcher, SeriesId, TimeRange};
use crate::store::{Series, Store};

/// A third of the usual scrape interval.
const PASS_INTERVAL_MS: i64 = 5000;
const SEARCH_INTERVAL_MS: i64 = 5000;
/// A search that finds many series is repeated less often: the delay grows by a millisecond for every so many series.
const FOUND_PER_MS: usize = 2;
/// The share of a tick that a pass may use. Backlogs get the rest, so that they shrink under any load.
const PASS_SHARE: f64 = 0.8;
/// How long a series stays watched without new samples. The engine waits as long before it treats a series as stopped.
const IDLE_MS: i64 = 15 * MINUTE_MS;
/// Watermarks are kept for this multiple of the series that may be watched, so that a series that pauses is not
/// classified all over again.
const WATERMARKS_PER_WATCHED: usize = 4;

// The memory that the manual promises for a watched series, with both maps half empty.
const _: () = assert!(
    MAX_MODEL_BYTES
        + 2 * (size_of::<(SeriesId, WatchedSeries)>() + WATERMARKS_PER_WATCHED * size_of::<(SeriesId, Watermark)>())
        <= 3584
);

/// The figures behind the detector's gauges.
#[derive(Clone, Copy)]
pub struct AnomalyStats {
    pub watched_series: usize,
    pub left_out_series: usize,
    pub backlog_series: usize,
    pub models: usize,
    pub lag_ms: u64,
}

/// The inputs of one tick.
pub struct TickContext<'a> {
    pub store: &'a Store,
    pub watermarks: &'a Ledger<Watermarks>,
    /// The clock's time, taken before anything is read.
    pub now_ms: i64,
    /// The newest time that may be classified. A sample from the future would otherwise move the watermark past the
    /// present.
    pub horizon_ms: i64,
    /// Returns the share of the tick's time budget that has been used.
    pub spent: &'a dyn Fn() -> f64,
}

impl TickContext<'_> {
    fn with_watermark<T>(&self, series: SeriesId, change: impl FnOnce(&mut Watermark) -> T) -> T {
        self.watermarks.change(|watermarks, _| change(watermarks.by_series.entry(series).or_default()))
    }

    /// Covers a series' samples in `range` that are ready to be classified.
    fn ready_range(&self, series: &Series, range: TimeRange) -> Result<TimeRange, Error> {
        self.store.querier().raw_range(series, range.until(self.horizon_ms))
    }
}

/// The times of anomalous samples that are yet to be stored.
type PendingFlags = Vec<(Series, Vec<i64>)>;

/// Classifies a series' samples in `range`, which lies within one hour, and adds the flags to `out`. Returns the time
/// of the last sample.
fn classify(
    tick: &TickContext<'_>,
    classifier: &mut Classifier,
    series: &Series,
    range: TimeRange,
    out: &mut PendingFlags,
) -> Result<Option<i64>, Error> {
    let load = |range| samples::load(tick.store.querier(), series, range);
    let Classification { flags, classified, last_ms } =
        classifier.classify(&load, tick.store.querier().metadata().is_counter(series.labels()), range)?;
    metrics::counter!("promtier_anomaly_judged_samples_total").increment(classified);
    if !flags.is_empty() {
        out.push((series.clone(), flags));
    }
    Ok(last_ms)
}

struct WatchedSeries {
    series: Series,
    classifier: Classifier,
    /// When the series last had a new sample.
    active_ms: i64,
    /// A time at which a search finds the series: at or near its newest sample.
    found_at_ms: i64,
}

/// The watched series, and the state of the search, the pass and the backlog work between ticks.
pub struct Watchlist {
    selectors: Vec<Vec<Matcher>>,
    max_series: usize,
    watched: BTreeMap<SeriesId, WatchedSeries>,
    /// How many selected series are not watched because of `max_series`.
    left_out: usize,
    last_search_ms: i64,
    /// How long after the last search the next one is due.
    search_delay_ms: i64,
    /// The series that the current pass visited last. `None` between passes.
    pass_cursor: Option<SeriesId>,
    pass_started_ms: i64,
    /// When the last finished pass began. All samples that had arrived by then are classified or in a backlog.
    covered_ms: i64,
    /// The series whose backlog is being classified, with a separate classifier for the models of that time.
    catching_up: Option<(SeriesId, Classifier)>,
    unwritten: PendingFlags,
}

impl Watchlist {
    pub fn new(selectors: Vec<Vec<Matcher>>, max_series: usize, now_ms: i64) -> Self {
        Self {
            selectors,
            max_series,
            watched: BTreeMap::new(),
            left_out: 0,
            last_search_ms: now_ms,
            search_delay_ms: 0,
            pass_cursor: None,
            pass_started_ms: now_ms.saturating_sub(PASS_INTERVAL_MS),
            covered_ms: now_ms,
            catching_up: None,
            unwritten: Vec::new(),
        }
    }

    /// Whether the watermarks are ahead of the stored flags.
    pub fn has_unwritten_flags(&self) -> bool {
        !self.unwritten.is_empty()
    }

    /// A range in which a search finds all the watched series.
    pub fn unfinished(&self) -> TimeRange {
        self.watched.values().fold(TimeRange::EMPTY, |range, watched| range.hull(TimeRange::at(watched.found_at_ms)))
    }

    /// Runs the search, the pass and the backlog work. A step that fails does not stop the others, but nothing is
    /// classified while flags cannot be stored.
    pub fn tick(&mut self, tick: &TickContext<'_>) -> Result<(), Error> {
        self.write_flags(tick)?;
        let searched = self.search(tick);
        let visited = self.run_pass(tick);
        let caught_up = self.catch_up(tick);
        self.write_flags(tick).and(searched).and(visited).and(caught_up)
    }

    /// Drops the pending flags in `range` of the series in `ids`, which must be sorted.
    pub fn drop_flags(&mut self, ids: &[SeriesId], range: TimeRange) {
        self.unwritten.retain_mut(|(series, times)| {
            times.retain(|&time_ms| !range.contains(time_ms) || ids.binary_search(&series.id()).is_err());
            !times.is_empty()
        });
    }

    fn write_flags(&mut self, tick: &TickContext<'_>) -> Result<(), Error> {
        if self.has_unwritten_flags() {
            let flags = Vec::from_iter(self.unwritten.iter().map(|(series, times)| (series, &times[..])));
            tick.store.appender().flag_anomalies(&flags)?;
            let count: usize = self.unwritten.drain(..).map(|(_, times)| times.len()).sum();
            metrics::counter!("promtier_anomaly_flagged_samples_total").increment(count as u64);
        }
        Ok(())
    }

    fn search(&mut self, tick: &TickContext<'_>) -> Result<(), Error> {
        if !has_passed(self.last_search_ms, tick.now_ms, self.search_delay_ms) {
            return Ok(());
        }
        let written =
            tick.watermarks.change(|watermarks, _| std::mem::replace(&mut watermarks.written, TimeRange::EMPTY));
        let found = self.watch_new_series(tick, written);
        tick.watermarks.change(|watermarks, _| {
            if found.is_err() {
                watermarks.written = union(watermarks.written, written);
            }
            watermarks
                .trim(self.max_series.saturating_mul(WATERMARKS_PER_WATCHED), |id| !self.watched.contains_key(&id));
        });
        let extra_ms = found.as_ref().map_or(MINUTE_MS, |found| (found / FOUND_PER_MS) as i64);
        self.last_search_ms = tick.now_ms;
        self.search_delay_ms = SEARCH_INTERVAL_MS + extra_ms;
        found.map(drop)
    }

    /// Starts watching the selected series that have unclassified samples in `written`. Returns how many series the
    /// selectors matched.
    fn watch_new_series(&mut self, tick: &TickContext<'_>, written: TimeRange) -> Result<usize, Error> {
        let mut found = 0;
        let mut left_out = HashSet::new();
        for selector in &self.selectors {
            for series in tick.store.querier().select(selector, written)? {
                found += 1;
                if self.watched.contains_key(&series.id()) {
                    continue;
                } else if self.watched.len() >= self.max_series {
                    left_out.insert(series.id());
                    continue;
                }
                let watermark = tick.watermarks.read().by_series.get(&series.id()).copied();
                let unclassified = watermark.map_or(written, |watermark| TimeRange::ALL.after(watermark.until_ms));
                let behind_ms = watermark.filter(|watermark| watermark.is_behind()).map(|watermark| watermark.until_ms);
                if let Some(found_at_ms) =
                    tick.store.querier().raw_range(&series, unclassified)?.last_ms().or(behind_ms)
                {
                    let watched = WatchedSeries {
                        series,
                        classifier: Classifier::default(),
                        active_ms: tick.now_ms,
                        found_at_ms,
                    };
                    self.watched.insert(watched.series.id(), watched);
                }
            }
        }
        // Nothing is written between two scrapes, so an empty search must not reset the count of left-out series.
        if !written.is_empty() || self.watched.len() < self.max_series {
            self.left_out = left_out.len();
        }
        Ok(found)
    }

    fn run_pass(&mut self, tick: &TickContext<'_>) -> Result<(), Error> {
        if self.pass_cursor.is_none() {
            if !has_passed(self.pass_started_ms, tick.now_ms, PASS_INTERVAL_MS) {
                return Ok(());
            }
            self.pass_started_ms = tick.now_ms;
        }
        let mut result = Ok(());
        while let Some((&id, watched)) = self.watched.range_mut(after(self.pass_cursor)).next() {
            self.pass_cursor = Some(id);
            if tick.with_watermark(id, Watermark::take_late) {
                // The series' models may have learned from hours that have changed since.
                watched.classifier = Classifier::default();
                watched.active_ms = tick.now_ms;
                self.catching_up.take_if(|(current_id, _)| *current_id == id);
            }
            result = result.and(watched.classify_newest(tick, &mut self.unwritten));
            if has_passed(watched.active_ms, tick.now_ms, IDLE_MS)
                && !tick.with_watermark(id, |watermark| watermark.is_behind())
            {
                self.watched.remove(&id);
            }
            if (tick.spent)() >= PASS_SHARE {
                return result;
            }
        }
        self.pass_cursor = None;
        self.covered_ms = self.pass_started_ms;
        result
    }

    /// Classifies backlogs, one series after another and each from its oldest hour.
    fn catch_up(&mut self, tick: &TickContext<'_>) -> Result<(), Error> {
        let backlog = |id| tick.with_watermark(id, |watermark| watermark.backlog);
        let current = self.catching_up.as_ref().map_or(SeriesId(0), |&(id, _)| id);
        for (&id, WatchedSeries { series, .. }) in self.watched.range(current..).chain(self.watched.range(..current)) {
            if !backlog(id).is_empty() {
                self.catching_up.take_if(|(current_id, _)| *current_id != id);
                let (_, classifier) = self.catching_up.get_or_insert_with(|| (id, Classifier::default()));
                let mut rest = tick.ready_range(series, backlog(id))?;
                while !rest.is_empty() {
                    let hour = first_hour(rest);
                    let last_ms = classify(tick, classifier, series, hour, &mut self.unwritten)?;
                    rest = rest.after(hour.end_ms);
                    tick.with_watermark(id, |watermark| watermark.backlog = rest);
                    if (tick.spent)() >= 1.0 {
                        return Ok(());
                    } else if last_ms.is_none() {
                        // The series has a gap here, which may be years long.
                        rest = tick.ready_range(series, rest)?;
                    }
                }
                tick.with_watermark(id, |watermark| watermark.backlog = TimeRange::EMPTY);
            }
        }
        self.catching_up = None;
        Ok(())
    }

    pub fn stats(&self, tick: &TickContext<'_>) -> AnomalyStats {
        let behind =
            self.watched.keys().filter(|&&id| tick.with_watermark(id, |watermark| watermark.is_behind())).count();
        let models: usize = self.watched.values().map(|watched| watched.classifier.model_count()).sum();
        AnomalyStats {
            watched_series: self.watched.len(),
            left_out_series: self.left_out,
            backlog_series: behind,
            models,
            lag_ms: tick.now_ms.abs_diff(self.covered_ms),
        }
    }
}

fn after(series: Option<SeriesId>) -> (Bound<SeriesId>, Bound<SeriesId>) {
    (series.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded)
}

impl WatchedSeries {
    fn classify_newest(&mut self, tick: &TickContext<'_>, flags: &mut PendingFlags) -> Result<(), Error> {
        let id = self.series.id();
        let mut rest = newest_hour(tick, &self.series)?;
        while !rest.is_empty() {
            let hour = first_hour(rest);
            let last_ms = classify(tick, &mut self.classifier, &self.series, hour, flags)?;
            // The watermark passes the last sample only as far as a new sample would be recorded as late.
            let settled_ms = hour.end_ms.min(tick.now_ms.saturating_sub(LATE_MS + 1));
            let until_ms = last_ms.map_or(settled_ms, |last_ms| last_ms.max(settled_ms));
            tick.with_watermark(id, |watermark| watermark.until_ms = watermark.until_ms.max(until_ms));
            if let Some(last_ms) = last_ms {
                self.active_ms = tick.now_ms;
                self.found_at_ms = last_ms;
            }
            rest = rest.after(hour.end_ms);
        }
        Ok(())
    }
}

/// Covers the last hour of a series' unclassified samples. Older samples are moved to the series' backlog.
fn newest_hour(tick: &TickContext<'_>, series: &Series) -> Result<TimeRange, Error> {
    let unclassified = tick
        .ready_range(series, TimeRange::ALL.after(tick.with_watermark(series.id(), |watermark| watermark.until_ms)))?;
    if unclassified.is_empty() {
        return Ok(unclassified);
    }
    let newest = unclassified.since(unclassified.end_ms.saturating_sub(HOUR_MS));
    let older = unclassified.before(newest.start_ms);
    if !older.is_empty() {
        tick.with_watermark(series.id(), |watermark| {
            watermark.defer(older);
            watermark.until_ms = older.end_ms;
        });
    }
    Ok(newest)
}
