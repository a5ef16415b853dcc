//! Finds the series of a selector that begins first or ends last, without selecting the others.
//!
//! Under churn a selector matches far more series over the years than in any one day. A search therefore bisects the
//! time range, asking only whether each half has any series, and looks at series one by one only within the last day
//! that remains. A search holds one series at a time, so `--max-query-series` does not apply. The query's timeout does.

use super::{Querier, Series, SeriesSummary};
use crate::error::Error;
use crate::index::{LookupScope, SeriesFilter};
use crate::model::{DAY_MS, Labels, MINUTE_MS, Matcher, Meter, SeriesId, TimeRange};
use crate::runtime::Budget;
use crate::store::companions;

/// Bisecting stops at this length. The index records a series' range only to within hours or days, so shorter halves
/// would meet the same candidates again and again.
const SCANNED_MS: i64 = DAY_MS;
/// A store with a sample this recent is being written to, and its present is the clock.
const LIVE_MS: i64 = MINUTE_MS;

/// A search among the series that meet a selector. Series of native histograms are skipped.
pub struct SeriesSearch<'a> {
    querier: &'a Querier,
    matchers: &'a [Matcher],
    accepts: &'a dyn Fn(&Labels, &Meter<'_>) -> bool,
    visible: TimeRange,
    budget: &'a Budget,
}

type Found = Option<(Series, SeriesSummary)>;

impl SeriesSearch<'_> {
    /// Any one series with a sample in `range`.
    pub fn any(&self, range: TimeRange) -> Result<Found, Error> {
        self.scan(range, |_, _| TimeRange::EMPTY)
    }

    /// The series that has the newest sample.
    pub fn newest(&self) -> Result<Found, Error> {
        self.bisect(|range, middle_ms| range.after(middle_ms), |range, seen| range.after(seen.end_ms))
    }

    /// The series that has the oldest sample.
    pub fn oldest(&self) -> Result<Found, Error> {
        self.bisect(|range, middle_ms| range.until(middle_ms), |range, seen| range.before(seen.start_ms))
    }

    /// Finds the series that reaches furthest towards one end of time. `outer_half` gives the half of a range at that
    /// end, and `beyond` the part of a range that lies between a second range and that end.
    fn bisect(
        &self,
        outer_half: fn(TimeRange, i64) -> TimeRange,
        beyond: fn(TimeRange, TimeRange) -> TimeRange,
    ) -> Result<Found, Error> {
        let mut best = None;
        // Where a series that reaches further than `best` can still end.
        let mut remaining = self.visible;
        while remaining.end_ms.saturating_sub(remaining.start_ms) > SCANNED_MS {
            let half = outer_half(remaining, remaining.start_ms.midpoint(remaining.end_ms));
            if let Some((series, summary)) = self.any(half)? {
                remaining = beyond(half, summary.range);
                best = Some((series, summary));
            } else {
                remaining = remaining.without(half).next().unwrap_or(TimeRange::EMPTY);
            }
        }
        Ok(self.scan(remaining, beyond)?.or(best))
    }

    /// Visits the series with a sample in `range`, and returns the last one. After each, `narrow` gets the range and
    /// the extent of that series, and returns the range that is left to search.
    fn scan(&self, range: TimeRange, narrow: fn(TimeRange, TimeRange) -> TimeRange) -> Result<Found, Error> {
        let range = range.intersect(self.visible);
        let mut found = None;
        let selectors = [companions::hidden_from(self.matchers)];
        self.budget.metered(|meter| {
            let filter = CandidateScan { search: self, meter, range, narrow, found: &mut found };
            self.querier.index.series_up_to(LookupScope { selectors: &selectors, range, filter, meter }, 1)
        })??;
        Ok(found)
    }
}

/// The state of one pass over the index's candidates.
struct CandidateScan<'a> {
    search: &'a SeriesSearch<'a>,
    meter: &'a Meter<'a>,
    range: TimeRange,
    narrow: fn(TimeRange, TimeRange) -> TimeRange,
    found: &'a mut Found,
}

impl SeriesFilter for CandidateScan<'_> {
    type Error = Error;

    /// The index stops at the first series that passes, so a series passes only when no range is left to search.
    fn has_samples(
        &mut self,
        id: SeriesId,
        labels: impl FnOnce() -> Labels,
        indexed: TimeRange,
    ) -> Result<bool, Error> {
        let SeriesSearch { querier, accepts, visible, budget, .. } = self.search;
        budget.check()?;
        let range = self.range.intersect(indexed);
        if range.is_empty() {
            return Ok(false);
        }
        let labels = labels();
        if !accepts(&labels, self.meter)
            || !querier.engine.reader(id, querier.filters.of_series(labels.wire()), range).has_samples(range)?
        {
            return Ok(false);
        }
        let series = Series::new(labels, id);
        if let Some(summary) = querier.summary(&series, *visible)?.filter(|summary| summary.range.overlaps(range)) {
            self.range = (self.narrow)(self.range, summary.range);
            *self.found = Some((series, summary));
        }
        Ok(self.range.is_empty())
    }

    fn allow(&mut self, _size_bytes: usize) -> Result<(), Error> {
        self.search.budget.check()
    }
}

impl Querier {
    /// A search among the series that meet `matchers` and `accepts`, which has the conditions that the index cannot
    /// test. Samples outside `visible` do not count.
    pub fn search<'a>(
        &'a self,
        matchers: &'a [Matcher],
        accepts: &'a dyn Fn(&Labels, &Meter<'_>) -> bool,
        visible: TimeRange,
        budget: &'a Budget,
    ) -> SeriesSearch<'a> {
        SeriesSearch { querier: self, matchers, accepts, visible, budget }
    }

    /// Whether a sample may be ahead of the clock.
    pub fn has_future_samples(&self) -> bool {
        self.engine.retention().seen().end_ms > self.now_ms()
    }

    /// The time at which a view of the latest data ends: the clock while samples arrive, and else the newest sample.
    /// Unlike `present_ms`, this time is not moved up to the clock by a sample from the future.
    pub fn latest_data_ms(&self, budget: &Budget) -> Result<i64, Error> {
        if !self.has_future_samples() {
            return Ok(self.present_ms());
        }
        let now_ms = self.now_ms();
        let visible = TimeRange::ALL.until(now_ms);
        let search = self.search(&[], &|_, _| true, visible, budget);
        if search.any(visible.since(now_ms.saturating_sub(LIVE_MS)))?.is_some() {
            return Ok(now_ms);
        }
        Ok(search.newest()?.map_or(now_ms, |(_, summary)| summary.range.end_ms))
    }
}
