//! The hourly and daily limits on new series.
//!
//! The windows slide by the minute, since a fixed window would let twice the limit through around its boundary. They
//! are empty at start-up.

use std::collections::BTreeMap;

use super::admission::SeriesLimitReached;
use crate::model::MINUTE_MS;
use crate::runtime::Limit;

const HOUR_MINUTES: u64 = 60;
const DAY_MINUTES: u64 = 24 * HOUR_MINUTES;

/// A sliding-window rate limiter for the creation of series. A limit of `None` is off.
#[derive(Default)]
pub struct SeriesRateLimiter {
    pub hourly: Option<u64>,
    pub daily: Option<u64>,
    created_by_minute: BTreeMap<i64, u64>,
}

impl SeriesRateLimiter {
    /// The number of series created within `minutes` of now, before or after, as the clock may have been set back.
    fn created_within(&self, minutes: u64, now_ms: i64) -> u64 {
        let is_within = |(minute, _): &(&i64, &u64)| minute.abs_diff(now_ms / MINUTE_MS) <= minutes;
        self.created_by_minute.iter().filter(is_within).map(|(_, count)| count).sum()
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

    pub fn record_created(&mut self, count: u64, now_ms: i64) {
        let now = now_ms / MINUTE_MS;
        if !self.created_by_minute.contains_key(&now) {
            self.created_by_minute.retain(|minute, _| minute.abs_diff(now) <= DAY_MINUTES);
        }
        *self.created_by_minute.entry(now).or_default() += count;
    }

    pub fn counts(&self, now_ms: i64) -> [NewSeriesCount; 2] {
        [("hour", HOUR_MINUTES, self.hourly), ("day", DAY_MINUTES, self.daily)].map(|(window, minutes, limit)| {
            NewSeriesCount { window, created: self.created_within(minutes, now_ms), limit }
        })
    }
}

/// How many series were created in the last hour or day, and how many may be.
pub struct NewSeriesCount {
    pub window: &'static str,
    pub created: u64,
    pub limit: Option<u64>,
}
