//! Durations as Prometheus writes them: whole numbers with units, the largest first, as in `90d` or `1h30m`.

use super::{DAY_MS, HOUR_MS, MINUTE_MS};

const UNITS: [(&str, i64); 7] =
    [("y", 365 * DAY_MS), ("w", 7 * DAY_MS), ("d", DAY_MS), ("h", HOUR_MS), ("m", MINUTE_MS), ("s", 1000), ("ms", 1)];

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DurationError {
    #[error("expected a duration such as 90d or 1h30m (whole numbers of y, w, d, h, m, s or ms, largest first)")]
    Syntax,
    #[error("expected a duration under 292 million years")]
    TooLong,
}

/// The milliseconds that `text` stands for. Only `0` may lack a unit.
pub fn parse(text: &str) -> Result<i64, DurationError> {
    if text == "0" {
        return Ok(0);
    }
    // Each search continues where the last one ended, so a unit that is repeated or out of order is not found.
    let mut units = UNITS.iter();
    let mut rest = text;
    let mut total_ms = 0i64;
    loop {
        let (digits, tail) = rest.split_at(rest.find(|c: char| !c.is_ascii_digit()).unwrap_or(rest.len()));
        let (unit, tail) = tail.split_at(tail.find(|c: char| c.is_ascii_digit()).unwrap_or(tail.len()));
        let Some((_, unit_ms)) = units.find(|(name, _)| *name == unit).filter(|_| !digits.is_empty()) else {
            return Err(DurationError::Syntax);
        };
        let part_ms = digits.parse::<i64>().ok().and_then(|count| count.checked_mul(*unit_ms));
        total_ms = part_ms.and_then(|part_ms| total_ms.checked_add(part_ms)).ok_or(DurationError::TooLong)?;
        if tail.is_empty() {
            return Ok(total_ms);
        }
        rest = tail;
    }
}

/// Formats a duration. Years and weeks appear only where nothing is left over: `90d` reads better than `12w6d`.
pub fn print(duration_ms: i64) -> String {
    if duration_ms == 0 {
        return "0s".into();
    }
    let mut text = String::from(if duration_ms < 0 { "-" } else { "" });
    let mut left_ms = duration_ms.unsigned_abs();
    for (unit, unit_ms) in UNITS {
        let count = left_ms / unit_ms as u64;
        let rest_ms = left_ms % unit_ms as u64;
        if count > 0 && (unit_ms <= DAY_MS || rest_ms == 0) {
            text += &format!("{count}{unit}");
            left_ms = rest_ms;
        }
    }
    text
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn usual_durations_parse_and_print() {
        let cases = [("0s", 0), ("1h30m", 5_400_000), ("90d", 90 * DAY_MS), ("2y", 730 * DAY_MS), ("1m5ms", 60_005)];
        for (text, ms) in cases {
            assert_eq!((parse(text), print(ms).as_str()), (Ok(ms), text));
        }
        assert_eq!((parse("0"), parse("1y1w")), (Ok(0), Ok(372 * DAY_MS)));
        assert_eq!(print(-14 * DAY_MS), "-2w");
    }

    #[test]
    fn malformed_and_overlong_durations_are_rejected() {
        for text in ["", "5", "h", "1.5h", "-1h", "1H", "1m1h", "1h1h", "1h30", "1 h", "1é", "٣s"] {
            assert_eq!(parse(text), Err(DurationError::Syntax), "{text}");
        }
        for text in ["300000000y", "99999999999999999999ms", "1s9223372036854775807ms"] {
            assert_eq!(parse(text), Err(DurationError::TooLong), "{text}");
        }
    }

    proptest! {
        #[test]
        fn printed_durations_round_trip(ms in 0..=i64::MAX, shift in 0..63u32) {
            prop_assert_eq!(parse(&print(ms >> shift)), Ok(ms >> shift));
        }
    }
}
