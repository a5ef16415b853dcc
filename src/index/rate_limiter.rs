//! The hourly and daily limits on new series.
//!
//! The windows slide by the minute, since a fixed window would let twice the limit through around its boundary. They
//! are empty at start-up.

use std::collections::BTreeMap;
use std::ops::Range;

use hashbrown::HashSet;

use super::admission::SeriesLimitReached;
use crate::model::{MINUTE_MS, SeriesId};
use crate::runtime::Limit;

const HOUR_MINUTES: u64 = 60;
const DAY_MINUTES: u64 = 24 * HOUR_MINUTES;

/// A sliding-window rate limiter for the creation of series. A limit of `None` is off.
#[derive(Default)]
pub struct SeriesRateLimiter {
    pub hourly: Option<u64>,
    pub daily: Option<u64>,
    pub created: CreatedSeries,
}

/// The series that were created in each minute of the last day.
#[derive(Default)]
pub struct CreatedSeries(BTreeMap<i64, CreatedInMinute>);

struct CreatedInMinute {
    count: u64,
    /// Ids rise with time, so this range tells in which minute a series was created.
    ids: Range<u64>,
    /// The series that have been deleted since, and no longer count.
    deleted: HashSet<SeriesId>,
}

impl SeriesRateLimiter {
    /// The number of series created within `minutes` of now, before or after, as the clock may have been set back.
    fn created_within(&self, minutes: u64, now_ms: i64) -> u64 {
        let within = self.created.0.iter().filter(|(minute, _)| minute.abs_diff(now_ms / MINUTE_MS) <= minutes);
        within.map(|(_, created)| created.count.saturating_sub(created.deleted.len() as u64)).sum()
    }

    /// How many more series the tighter limit allows, and the error for any beyond those. `None` if no limit is set.
    pub fn remaining(&self, now_ms: i64) -> Option<(u64, SeriesLimitReached)> {
        let limits = [(self.daily, DAY_MINUTES, Limit::DailySeries), (self.hourly, HOUR_MINUTES, Limit::HourlySeries)];
        let remaining = |(max, minutes, limit): (Option<u64>, _, _)| {
            Some((
                max?.saturating_sub(self.created_within(minutes, now_ms)),
                SeriesLimitReached::Rate { limit, max: max? },
            ))
        };
        limits.into_iter().filter_map(remaining).min_by_key(|&(remaining, _)| remaining)
    }

    /// Counts the series with these ids as created.
    pub fn record_created(&mut self, ids: Range<u64>, now_ms: i64) {
        if ids.is_empty() {
            return;
        }
        let now = now_ms / MINUTE_MS;
        let by_minute = &mut self.created.0;
        if !by_minute.contains_key(&now) {
            by_minute.retain(|minute, _| minute.abs_diff(now) <= DAY_MINUTES);
        }
        let empty = CreatedInMinute { count: 0, ids: ids.clone(), deleted: HashSet::new() };
        let created = by_minute.entry(now).or_insert(empty);
        created.count += ids.end - ids.start;
        created.ids.end = ids.end;
    }

    /// Stops counting these series, which are in rising order.
    pub fn record_deleted(&mut self, ids: &[SeriesId]) {
        for created in self.created.0.values_mut() {
            let [start, end] = [created.ids.start, created.ids.end].map(|bound| ids.partition_point(|id| id.0 < bound));
            created.deleted.extend(ids.get(start..end).unwrap_or_default());
        }
    }

    pub fn counts(&self, now_ms: i64) -> [NewSeriesCount; 2] {
        [("hour", HOUR_MINUTES, self.hourly), ("day", DAY_MINUTES, self.daily)].map(|(window, minutes, limit)| {
            NewSeriesCount { window, created: self.created_within(minutes, now_ms), limit }
        })
    }
}

/// How many series were created in the last hour or day, and how many may be.
#[derive(Clone, Copy)]
pub struct NewSeriesCount {
    pub window: &'static str,
    pub created: u64,
    pub limit: Option<u64>,
}
