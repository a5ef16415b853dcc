//! Which series are judged, and when.
//!
//! A *search* finds the selected series that have new samples. A *round* visits each watched series and judges its
//! newest hour. Older samples, from history or a backfill, join the series' *backlog*, which gets the time that is left.

use std::collections::BTreeMap;
use std::ops::Bound;

use hashbrown::HashSet;

use super::agenda::{Agenda, LATE_MS, Progress, union};
use super::judge::{Judge, MAX_MODEL_BYTES, Verdicts, first_hour};
use super::source;
use crate::model::{HOUR_MS, MINUTE_MS, Matcher, SeriesId, TimeRange};
use crate::store::{Error, Series, Store};
use crate::system::has_passed;
use crate::system::ledger::Ledger;

/// A third of the usual scrape interval.
const ROUND_INTERVAL_MS: i64 = 5000;
const SEARCH_INTERVAL_MS: i64 = 5000;
/// A search that finds many series is repeated less often: a millisecond later for each this many.
const FOUND_PER_MS: usize = 2;
/// Rounds leave a backlog the rest of a turn, so that it shrinks under any load.
const ROUND_SHARE: f64 = 0.8;
/// As long as the engine waits before it takes a series for stopped.
const IDLE_MS: i64 = 15 * MINUTE_MS;
/// The agenda holds this many times the series that may be watched, so one that pauses is not judged all over again.
const AGENDA_FACTOR: usize = 4;

// The memory that the manual promises for a watched series, with both maps half empty.
const _: () = assert!(
    MAX_MODEL_BYTES + 2 * (size_of::<(SeriesId, Watched)>() + AGENDA_FACTOR * size_of::<(SeriesId, Progress)>())
        <= 3584
);

/// What a turn works with.
pub struct Turn<'a> {
    pub store: &'a Store,
    pub agenda: &'a Ledger<Agenda>,
    /// Taken before anything is read.
    pub now_ms: i64,
    /// Later samples wait. One from the future would otherwise make the present count as judged.
    pub horizon_ms: i64,
    /// What share of the turn's time has passed.
    pub spent: &'a dyn Fn() -> f64,
}

impl Turn<'_> {
    fn progress<T>(&self, series: SeriesId, change: impl FnOnce(&mut Progress) -> T) -> T {
        self.agenda.change(|agenda, _| change(agenda.progress.entry(series).or_default()))
    }

    /// Covers a series' samples in `range` that are ready to be judged.
    fn extent(&self, series: &Series, range: TimeRange) -> Result<TimeRange, Error> {
        source::extent(self.store, series, range.until(self.horizon_ms))
    }
}

/// The times of anomalous samples that are yet to be stored.
type Flags = Vec<(Series, Vec<i64>)>;

fn judge(
    turn: &Turn<'_>,
    by: &mut Judge,
    series: &Series,
    range: TimeRange,
    out: &mut Flags,
) -> Result<Option<i64>, Error> {
    let source = |range| source::samples(turn.store, series, range);
    let Verdicts { flags, judged, last_ms } = by.judge(&source, turn.store.is_counter(series.labels()), range)?;
    metrics::counter!("promtier_anomaly_judged_samples_total").increment(judged);
    if !flags.is_empty() {
        out.push((series.clone(), flags));
    }
    Ok(last_ms)
}

struct Watched {
    series: Series,
    judge: Judge,
    /// When it last had a new sample.
    active_ms: i64,
    /// A time at which a search finds it: that of its newest sample, or near it.
    found_at_ms: i64,
}

pub struct Watch {
    selectors: Vec<Vec<Matcher>>,
    max_series: usize,
    watched: BTreeMap<SeriesId, Watched>,
    left_out: usize,
    /// When the last search was, and how long the next waits.
    search_ms: (i64, i64),
    /// The series that the running round visited last.
    round_at: Option<SeriesId>,
    round_started_ms: i64,
    /// When the last finished round began: all that had arrived by then is judged or in a backlog.
    covered_ms: i64,
    /// The series whose backlog is being judged, with models of that time.
    catching_up: Option<(SeriesId, Judge)>,
    unwritten: Flags,
}

impl Watch {
    pub fn new(selectors: Vec<Vec<Matcher>>, max_series: usize, now_ms: i64) -> Self {
        Self {
            selectors,
            max_series,
            watched: BTreeMap::new(),
            left_out: 0,
            search_ms: (now_ms, 0),
            round_at: None,
            round_started_ms: now_ms.saturating_sub(ROUND_INTERVAL_MS),
            covered_ms: now_ms,
            catching_up: None,
            unwritten: Vec::new(),
        }
    }

    /// Whether the agenda is ahead of the stored flags.
    pub fn has_unwritten_flags(&self) -> bool {
        !self.unwritten.is_empty()
    }

    /// A range in which a search finds all the watched series.
    pub fn unfinished(&self) -> TimeRange {
        self.watched.values().fold(TimeRange::EMPTY, |range, watched| range.hull(TimeRange::at(watched.found_at_ms)))
    }

    /// A step that fails does not keep the others from being tried, but nothing is judged while flags cannot be stored.
    pub fn turn(&mut self, turn: &Turn<'_>) -> Result<(), Error> {
        let result = self.write_flags(turn).and_then(|()| {
            let (searched, visited, caught_up) = (self.search(turn), self.round(turn), self.catch_up(turn));
            self.write_flags(turn).and(searched).and(visited).and(caught_up)
        });
        self.publish_gauges(turn);
        result
    }

    /// Drops the flags in `range` that wait to be stored for these series, whose ids rise.
    pub fn drop_flags(&mut self, ids: &[SeriesId], range: TimeRange) {
        self.unwritten.retain_mut(|(series, times)| {
            times.retain(|&time_ms| !range.contains(time_ms) || ids.binary_search(&series.id).is_err());
            !times.is_empty()
        });
    }

    fn write_flags(&mut self, turn: &Turn<'_>) -> Result<(), Error> {
        if self.has_unwritten_flags() {
            let flags = Vec::from_iter(self.unwritten.iter().map(|(series, times)| (series, &times[..])));
            turn.store.flag_anomalies(&flags)?;
            let count: usize = self.unwritten.drain(..).map(|(_, times)| times.len()).sum();
            metrics::counter!("promtier_anomaly_flagged_samples_total").increment(count as u64);
        }
        Ok(())
    }

    fn search(&mut self, turn: &Turn<'_>) -> Result<(), Error> {
        if !has_passed(self.search_ms.0, turn.now_ms, self.search_ms.1) {
            return Ok(());
        }
        let written = turn.agenda.change(|agenda, _| std::mem::replace(&mut agenda.written, TimeRange::EMPTY));
        let found = self.adopt(turn, written);
        turn.agenda.change(|agenda, _| {
            if found.is_err() {
                agenda.written = union(agenda.written, written);
            }
            agenda.trim(self.max_series.saturating_mul(AGENDA_FACTOR), |id| !self.watched.contains_key(&id));
        });
        let extra_ms = found.as_ref().map_or(MINUTE_MS, |found| (found / FOUND_PER_MS) as i64);
        self.search_ms = (turn.now_ms, SEARCH_INTERVAL_MS + extra_ms);
        found.map(drop)
    }

    /// Begins to watch the selected series that have work in `written`, and says how many series it looked at.
    fn adopt(&mut self, turn: &Turn<'_>, written: TimeRange) -> Result<usize, Error> {
        let (mut found, mut left_out) = (0, HashSet::new());
        for selector in &self.selectors {
            for series in turn.store.select(selector, written)? {
                found += 1;
                if self.watched.contains_key(&series.id) {
                    continue;
                } else if self.watched.len() >= self.max_series {
                    left_out.insert(series.id);
                    continue;
                }
                let progress = turn.agenda.read().progress.get(&series.id).copied();
                let unjudged = progress.map_or(written, |progress| TimeRange::ALL.after(progress.until_ms));
                let behind_ms = progress.filter(|progress| progress.is_behind()).map(|progress| progress.until_ms);
                if let Some(found_at_ms) = source::extent(turn.store, &series, unjudged)?.last_ms().or(behind_ms) {
                    let watched = Watched { series, judge: Judge::default(), active_ms: turn.now_ms, found_at_ms };
                    self.watched.insert(watched.series.id, watched);
                }
            }
        }
        // Between two scrapes nothing is written, which says nothing about the series that are left out.
        if !written.is_empty() || self.watched.len() < self.max_series {
            self.left_out = left_out.len();
        }
        Ok(found)
    }

    fn round(&mut self, turn: &Turn<'_>) -> Result<(), Error> {
        if self.round_at.is_none() {
            if !has_passed(self.round_started_ms, turn.now_ms, ROUND_INTERVAL_MS) {
                return Ok(());
            }
            self.round_started_ms = turn.now_ms;
        }
        let mut result = Ok(());
        while let Some((&id, watched)) = self.watched.range_mut(after(self.round_at)).next() {
            self.round_at = Some(id);
            if turn.progress(id, Progress::take_late) {
                // Its models may have learned from hours that have changed since.
                (watched.judge, watched.active_ms) = (Judge::default(), turn.now_ms);
                self.catching_up.take_if(|(own, _)| *own == id);
            }
            result = result.and(watched.judge_newest(turn, &mut self.unwritten));
            if has_passed(watched.active_ms, turn.now_ms, IDLE_MS)
                && !turn.progress(id, |progress| progress.is_behind())
            {
                self.watched.remove(&id);
            }
            if (turn.spent)() >= ROUND_SHARE {
                return result;
            }
        }
        (self.round_at, self.covered_ms) = (None, self.round_started_ms);
        result
    }

    /// Judges backlogs, one series after another and each from its oldest hour.
    fn catch_up(&mut self, turn: &Turn<'_>) -> Result<(), Error> {
        let backlog = |id| turn.progress(id, |progress| progress.backlog);
        let current = self.catching_up.as_ref().map_or(SeriesId(0), |&(id, _)| id);
        for (&id, Watched { series, .. }) in self.watched.range(current..).chain(self.watched.range(..current)) {
            if !backlog(id).is_empty() {
                self.catching_up.take_if(|(own, _)| *own != id);
                let (_, models) = self.catching_up.get_or_insert_with(|| (id, Judge::default()));
                let mut rest = turn.extent(series, backlog(id))?;
                while !rest.is_empty() {
                    let hour = first_hour(rest);
                    let last_ms = judge(turn, models, series, hour, &mut self.unwritten)?;
                    rest = rest.after(hour.end_ms);
                    turn.progress(id, |progress| progress.backlog = rest);
                    if (turn.spent)() >= 1.0 {
                        return Ok(());
                    } else if last_ms.is_none() {
                        // The series has a gap here, which may be years long.
                        rest = turn.extent(series, rest)?;
                    }
                }
                turn.progress(id, |progress| progress.backlog = TimeRange::EMPTY);
            }
        }
        self.catching_up = None;
        Ok(())
    }

    fn publish_gauges(&self, turn: &Turn<'_>) {
        let behind = self.watched.keys().filter(|&&id| turn.progress(id, |progress| progress.is_behind())).count();
        let models: usize = self.watched.values().map(|watched| watched.judge.models()).sum();
        metrics::gauge!("promtier_anomaly_watched_series").set(self.watched.len() as f64);
        metrics::gauge!("promtier_anomaly_left_out_series").set(self.left_out as f64);
        metrics::gauge!("promtier_anomaly_backlog_series").set(behind as f64);
        metrics::gauge!("promtier_anomaly_models").set(models as f64);
        metrics::gauge!("promtier_anomaly_lag_seconds").set(turn.now_ms.abs_diff(self.covered_ms) as f64 / 1000.0);
    }
}

fn after(series: Option<SeriesId>) -> (Bound<SeriesId>, Bound<SeriesId>) {
    (series.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded)
}

impl Watched {
    fn judge_newest(&mut self, turn: &Turn<'_>, flags: &mut Flags) -> Result<(), Error> {
        let id = self.series.id;
        let mut rest = newest_hour(turn, &self.series)?;
        while !rest.is_empty() {
            let hour = first_hour(rest);
            let last_ms = judge(turn, &mut self.judge, &self.series, hour, flags)?;
            // Past the last sample, only time in which a new one would be noted as late counts as judged.
            let settled_ms = hour.end_ms.min(turn.now_ms.saturating_sub(LATE_MS + 1));
            let until_ms = last_ms.map_or(settled_ms, |last_ms| last_ms.max(settled_ms));
            turn.progress(id, |progress| progress.until_ms = progress.until_ms.max(until_ms));
            if let Some(last_ms) = last_ms {
                (self.active_ms, self.found_at_ms) = (turn.now_ms, last_ms);
            }
            rest = rest.after(hour.end_ms);
        }
        Ok(())
    }
}

/// Covers the last hour of a series' unjudged samples. Any before that are moved to its backlog.
fn newest_hour(turn: &Turn<'_>, series: &Series) -> Result<TimeRange, Error> {
    let unjudged = turn.extent(series, TimeRange::ALL.after(turn.progress(series.id, |progress| progress.until_ms)))?;
    if unjudged.is_empty() {
        return Ok(unjudged);
    }
    let newest = unjudged.since(unjudged.end_ms.saturating_sub(HOUR_MS));
    let older = unjudged.before(newest.start_ms);
    if !older.is_empty() {
        turn.progress(series.id, |progress| {
            progress.defer(older);
            progress.until_ms = older.end_ms;
        });
    }
    Ok(newest)
}
