//! Time ranges and bucket grids. A time is milliseconds since the Unix epoch, negative before 1970.

use super::calendar;
use super::varint::{self, Malformed, Reader};

pub const MINUTE_MS: i64 = 60_000;
pub const HOUR_MS: i64 = 60 * MINUTE_MS;
pub const DAY_MS: i64 = 24 * HOUR_MS;

/// A span of time in milliseconds since the Unix epoch, both ends included.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct TimeRange {
    /// The first millisecond in the range.
    pub start_ms: i64,
    /// The last millisecond in the range.
    pub end_ms: i64,
}

impl TimeRange {
    /// Every time there is.
    pub const ALL: Self = Self::new(i64::MIN, i64::MAX);
    /// Holds nothing, and leaves the other side of a `hull` as it is.
    pub(crate) const EMPTY: Self = Self::new(i64::MAX, i64::MIN);

    /// The range from `start_ms` to `end_ms`. It is empty if the end comes first.
    pub const fn new(start_ms: i64, end_ms: i64) -> Self {
        Self { start_ms, end_ms }
    }

    pub(crate) const fn at(time_ms: i64) -> Self {
        Self::new(time_ms, time_ms)
    }

    pub(crate) fn is_empty(self) -> bool {
        self.start_ms > self.end_ms
    }

    /// The end, unless the range is empty.
    pub(crate) fn last_ms(self) -> Option<i64> {
        (!self.is_empty()).then_some(self.end_ms)
    }

    pub(crate) fn contains(self, time_ms: i64) -> bool {
        self.start_ms <= time_ms && time_ms <= self.end_ms
    }

    pub(crate) fn covers(self, other: Self) -> bool {
        self.start_ms <= other.start_ms && other.end_ms <= self.end_ms
    }

    pub(crate) fn overlaps(self, other: Self) -> bool {
        !self.intersect(other).is_empty()
    }

    pub(crate) fn intersect(self, other: Self) -> Self {
        Self::new(self.start_ms.max(other.start_ms), self.end_ms.min(other.end_ms))
    }

    /// The smallest range that covers both.
    pub(crate) fn hull(self, other: Self) -> Self {
        Self::new(self.start_ms.min(other.start_ms), self.end_ms.max(other.end_ms))
    }

    /// Sorts ranges, and joins those that overlap or touch.
    pub(crate) fn joined(mut ranges: Vec<Self>) -> Vec<Self> {
        ranges.sort_unstable_by_key(|range| range.start_ms);
        ranges.dedup_by(|next, kept| {
            let touches = next.start_ms <= kept.end_ms.saturating_add(1);
            if touches {
                *kept = kept.hull(*next);
            }
            touches
        });
        ranges
    }

    /// Writes the range, in few bytes if it starts near `near_ms`.
    pub(crate) fn put(self, out: &mut Vec<u8>, near_ms: i64) {
        varint::put_signed(out, self.start_ms.wrapping_sub(near_ms));
        varint::put(out, self.end_ms.wrapping_sub(self.start_ms) as u64);
    }

    /// Reads what `put` wrote.
    #[inline(always)]
    pub(crate) fn read(reader: &mut Reader<'_>, near_ms: i64) -> Result<Self, Malformed> {
        let start_ms = near_ms.wrapping_add(reader.signed()?);
        Ok(Self::new(start_ms, start_ms.wrapping_add(reader.varint()? as i64)))
    }

    /// The part from `time_ms` on.
    pub(crate) fn since(self, time_ms: i64) -> Self {
        Self::new(self.start_ms.max(time_ms), self.end_ms)
    }

    /// The part before `time_ms`.
    pub(crate) fn before(self, time_ms: i64) -> Self {
        time_ms.checked_sub(1).map_or(Self::EMPTY, |last_ms| self.until(last_ms))
    }

    /// The part after `time_ms`.
    pub(crate) fn after(self, time_ms: i64) -> Self {
        time_ms.checked_add(1).map_or(Self::EMPTY, |next_ms| self.since(next_ms))
    }

    /// The parts before and after `other`, unless they are empty.
    pub(crate) fn without(self, other: Self) -> impl Iterator<Item = Self> {
        [self.before(other.start_ms), self.after(other.end_ms)].into_iter().filter(|part| !part.is_empty())
    }

    /// The part up to and including `time_ms`.
    pub(crate) fn until(self, time_ms: i64) -> Self {
        Self::new(self.start_ms, self.end_ms.min(time_ms))
    }
}

impl TimeRange {
    /// RFC 3339 in UTC, or milliseconds for a time beyond the calendar.
    pub(crate) fn print_time(time_ms: i64) -> String {
        match (time_ms, calendar::date_time(time_ms)) {
            (_, Some(time)) => format!("{time}Z"),
            (i64::MIN, _) => "the beginning".into(),
            (i64::MAX, _) => "the end".into(),
            _ => format!("{time_ms} ms"),
        }
    }
}

impl std::fmt::Display for TimeRange {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} to {}", Self::print_time(self.start_ms), Self::print_time(self.end_ms))
    }
}

/// The time before which samples have expired. Of two horizons, the greater keeps less.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Horizon(i64);

impl Horizon {
    /// The horizon under which nothing expires.
    pub const NONE: Self = Self(i64::MIN);

    pub fn at(time_ms: i64) -> Self {
        Self(time_ms)
    }

    /// The horizon under which samples expire once they are older than `age_ms`.
    pub fn of_age(present_ms: i64, age_ms: i64) -> Self {
        Self(present_ms.saturating_sub(age_ms))
    }

    /// The oldest time that has not expired.
    pub fn ms(self) -> i64 {
        self.0
    }

    /// The newest time that has expired, if any has.
    pub fn floor_ms(self) -> Option<i64> {
        self.0.checked_sub(1)
    }

    /// The part of `range` that has not expired.
    pub fn retained(self, range: TimeRange) -> TimeRange {
        range.since(self.0)
    }
}

/// The width of a tier's buckets. Bucket `n` covers `((n - 1) * step, n * step]`, left-open like a PromQL window.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Step(i64);

impl Step {
    /// `None` unless the width is positive.
    pub fn from_ms(width_ms: i64) -> Option<Self> {
        (width_ms > 0).then_some(Self(width_ms))
    }

    pub fn ms(self) -> i64 {
        self.0
    }

    /// The number of the bucket that holds this time.
    pub fn index(self, time_ms: i64) -> i64 {
        time_ms.div_euclid(self.0) + i64::from(time_ms.rem_euclid(self.0) != 0)
    }

    /// The times in bucket `index`, cut off at the ends of `i64`.
    #[inline]
    pub fn span(self, index: i64) -> TimeRange {
        if let Some(end_ms) = index.checked_mul(self.0).filter(|&end_ms| end_ms >= i64::MIN + self.0) {
            return TimeRange::new(end_ms - self.0 + 1, end_ms);
        }
        let end = i128::from(index) * i128::from(self.0);
        let clamp = |time: i128| time.clamp(i64::MIN.into(), i64::MAX.into()) as i64;
        TimeRange::new(clamp(end - i128::from(self.0) + 1), clamp(end))
    }

    /// The times in the bucket that holds this time.
    #[inline]
    pub fn span_at(self, time_ms: i64) -> TimeRange {
        self.span(self.index(time_ms))
    }

    /// The range grown to whole buckets.
    pub fn widen(self, range: TimeRange) -> TimeRange {
        if range.is_empty() {
            return range;
        }
        self.span_at(range.start_ms).hull(self.span_at(range.end_ms))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buckets_are_left_open_on_both_sides_of_the_epoch() {
        let step = Step(10);
        assert_eq!([-11, -10, -9, 0, 1, 10, 11].map(|time| step.index(time)), [-1, -1, 0, 0, 1, 1, 2]);
        assert_eq!(step.span(0), TimeRange::new(-9, 0));
        assert_eq!(step.widen(TimeRange::new(10, 11)), TimeRange::new(1, 20));
    }

    #[test]
    fn widening_to_buckets_does_not_overflow_at_extreme_times() {
        for step in [Step(1), Step(7), Step(HOUR_MS)] {
            assert_eq!(step.widen(TimeRange::ALL), TimeRange::ALL);
        }
    }
}
