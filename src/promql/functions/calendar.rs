//! The parts of a date, in UTC.

use jiff::Timestamp;
use jiff::tz::Offset;

use crate::promql::syntax::DatePart;

/// 400 years, after which the calendar repeats, weekdays included. This extends dates beyond the year 9999, where
/// `jiff` ends.
const CYCLE_SECONDS: i64 = 146_097 * 86_400;

/// A part of the date at a Unix time. NaN for a time that is not a number or does not fit 64 bits.
pub fn part(part: DatePart, seconds: f64) -> f64 {
    let whole = Some(seconds).filter(|seconds| seconds.abs() < i64::MAX as f64).map(|seconds| seconds as i64);
    let of = |whole: i64| {
        let time = Offset::UTC.to_datetime(Timestamp::from_second(whole.rem_euclid(CYCLE_SECONDS)).ok()?);
        Some(match part {
            DatePart::Year => f64::from(time.year()) + (400 * whole.div_euclid(CYCLE_SECONDS)) as f64,
            DatePart::Month => time.month().into(),
            DatePart::DaysInMonth => time.days_in_month().into(),
            DatePart::DayOfYear => time.day_of_year().into(),
            DatePart::DayOfMonth => time.day().into(),
            DatePart::DayOfWeek => time.weekday().to_sunday_zero_offset().into(),
            DatePart::Hour => time.hour().into(),
            DatePart::Minute => time.minute().into(),
        })
    };
    whole.and_then(of).unwrap_or(f64::NAN)
}
