//! Converts between milliseconds since the Unix epoch and calendar dates in UTC, up to the end of the year 9999.
//!
//! `jiff::Timestamp` ends 26 hours earlier, to leave room for any time zone. Clients send `9999-12-31T23:59:59Z` to
//! mean "no end", so this module calculates with civil dates instead.

use jiff::SignedDuration;
use jiff::civil::DateTime;
use jiff::fmt::temporal::Pieces;

const EPOCH: DateTime = DateTime::constant(1970, 1, 1, 0, 0, 0, 0);

/// The last millisecond of the year 9999.
pub const LAST_MS: i64 = 253_402_300_799_999;

/// The date and time of day in UTC. `None` outside the years -9999 to 9999.
pub fn date_time(time_ms: i64) -> Option<DateTime> {
    EPOCH.checked_add(SignedDuration::from_millis(time_ms)).ok()
}

/// Parses an RFC 3339 time, and rounds it down to a millisecond. The time of day and the offset are required.
pub fn parse_rfc3339(text: &str) -> Option<i64> {
    let pieces = Pieces::parse(text).ok()?;
    let local = DateTime::from_parts(pieces.date(), pieces.time()?);
    let local_ms = local.duration_since(EPOCH).as_nanos().div_euclid(1_000_000) as i64;
    Some(local_ms - 1000 * i64::from(pieces.to_numeric_offset()?.seconds()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{HOUR_MS, TimeRange};

    #[test]
    fn times_parse_and_print_up_to_the_end_of_the_year_9999() {
        for (text, time_ms) in [
            ("9999-12-31T23:59:59.999Z", LAST_MS),
            ("9999-12-31T00:00:00Z", 253_402_214_400_000),
            ("1969-12-31T23:59:59.5Z", -500),
            ("0001-01-01T00:00:00Z", -62_135_596_800_000),
        ] {
            assert_eq!(parse_rfc3339(text), Some(time_ms));
            assert_eq!(TimeRange::print_time(time_ms), text);
        }
        assert_eq!(parse_rfc3339("9999-12-31T23:59:59.999999999-05:00"), Some(LAST_MS + 5 * HOUR_MS));
        assert_eq!(parse_rfc3339("1969-12-31T23:59:59.9999Z"), Some(-1));
        assert_eq!([LAST_MS + 1, i64::MAX, i64::MIN].map(date_time), [None; 3]);
    }

    #[test]
    fn a_time_needs_a_time_of_day_and_an_offset() {
        for text in ["", "2026-01-31", "2026-01-31T12:00:00", "2026-02-30T12:00:00Z", "10000-01-01T00:00:00Z"] {
            assert_eq!(parse_rfc3339(text), None, "{text}");
        }
    }
}
