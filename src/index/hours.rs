//! The time range that the index keeps for a series: whole hours, and wider than its samples.
//!
//! Every change of a range is logged and fsynced, so a range grows by a lease that keeps changes rare. The lease
//! follows the age of the series, so that a pod that lived for an hour does not turn up in next week's lookups.

use crate::model::{HOUR_MS, SeriesId, TimeRange};

/// A pod that lives for an hour or two is logged once.
const MIN_LEASE_HOURS: i64 = 3;
/// With the stagger, a week at most.
const MAX_LEASE_HOURS: i64 = 111;
/// Leases are staggered in groups of this many ids. Series that arrived together thus renew together, and stay side by
/// side in segments.
const STAGGER_IDS: u64 = 1024;

/// Hours since the Unix epoch. The first and last hour of `i32` stand for all times beyond them.
pub type Hour = i32;

pub fn hour_of(time_ms: i64) -> Hour {
    clamp(time_ms.div_euclid(HOUR_MS))
}

fn clamp(hour: i64) -> Hour {
    hour.clamp(Hour::MIN.into(), Hour::MAX.into()) as Hour
}

/// A range of hours, both ends included.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hours {
    pub first: Hour,
    pub last: Hour,
}

impl Hours {
    /// Covers nothing, and leaves the other side of a `hull` as it is.
    pub const NONE: Self = Self { first: Hour::MAX, last: Hour::MIN };
    pub const ALL: Self = Self { first: Hour::MIN, last: Hour::MAX };

    /// The hours that a range touches. The range must not be empty.
    pub fn of(range: TimeRange) -> Self {
        Self { first: hour_of(range.start_ms), last: hour_of(range.end_ms) }
    }

    /// The times in these hours.
    pub fn range(self) -> TimeRange {
        let start_ms = if self.first == Hour::MIN { i64::MIN } else { i64::from(self.first) * HOUR_MS };
        let end_ms = if self.last == Hour::MAX { i64::MAX } else { (i64::from(self.last) + 1) * HOUR_MS - 1 };
        TimeRange::new(start_ms, end_ms)
    }

    pub fn covers(self, other: Self) -> bool {
        self.first <= other.first && other.last <= self.last
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.first.max(other.first) <= self.last.min(other.last)
    }

    pub fn hull(self, other: Self) -> Self {
        Self { first: self.first.min(other.first), last: self.last.max(other.last) }
    }

    /// The hours from the first to the last.
    pub fn length(self) -> u32 {
        self.last.abs_diff(self.first)
    }

    /// These hours, grown to cover `needed`, with a lease on each side that had to move. A new series gets its lease
    /// forwards only.
    pub fn extended(self, needed: Self, id: SeriesId) -> Self {
        let mut grown = self.hull(needed);
        let base = (i64::from(grown.length()) / 4).clamp(MIN_LEASE_HOURS, MAX_LEASE_HOURS);
        let lease = base + (id.0 / STAGGER_IDS % (base as u64 / 2 + 2)) as i64;
        if needed.last > self.last {
            grown.last = clamp(i64::from(grown.last) + lease);
        }
        if needed.first < self.first && self != Self::NONE {
            grown.first = clamp(i64::from(grown.first) - lease);
        }
        grown
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_year_of_samples_takes_few_renewals_in_either_direction() {
        for (id, direction) in [(0, 1), (56 * STAGGER_IDS, 1), (0, -1)] {
            let mut held = Hours::NONE;
            let mut renewals = 0;
            for hour in (0..365 * 24).map(|hour| hour * direction) {
                let needed = Hours { first: hour, last: hour };
                if !held.covers(needed) {
                    held = held.extended(needed, SeriesId(id));
                    renewals += 1;
                }
                assert!(held.covers(needed) && held.length() <= hour.unsigned_abs() + 7 * 24);
            }
            assert!(renewals < 100, "{renewals}");
        }
    }

    #[test]
    fn hours_cover_extreme_and_negative_times() {
        assert_eq!(Hours::NONE.extended(Hours::of(TimeRange::ALL), SeriesId(u64::MAX)), Hours::ALL);
        assert_eq!(Hours::of(TimeRange::new(-1, 0)), Hours { first: -1, last: 0 });
    }
}
