//! Numbers and times as the page shows them.

use crate::model::{DAY_MS, HOUR_MS, MINUTE_MS, calendar};

/// A whole number with commas between thousands.
pub fn count(number: u64) -> String {
    if number < 1000 { number.to_string() } else { format!("{},{:03}", count(number / 1000), number % 1000) }
}

/// A rate with three digits, and a prefix such as `k` if it is large.
pub fn quantity(value: f64) -> String {
    let (unit, prefix) = [(1e6, "M"), (1e3, "k")].into_iter().find(|&(unit, _)| value >= unit).unwrap_or((1.0, ""));
    let decimals = [100.0, 10.0].into_iter().filter(|&least| value / unit < least).count();
    format!("{:.decimals$}{prefix}", value / unit)
}

/// A size in the largest binary unit that fits, up to TiB.
pub fn size(bytes: u64) -> String {
    let power = (bytes.max(1).ilog2() / 10).min(4);
    let unit = ["B", "KiB", "MiB", "GiB", "TiB"][power as usize];
    format!("{:.*} {unit}", power.min(1) as usize, bytes as f64 / (1u64 << (10 * power)) as f64)
}

/// A duration in the largest unit of which it has at least two.
pub fn span(duration_ms: i64) -> String {
    let units = [(365 * DAY_MS, "year"), (DAY_MS, "day"), (HOUR_MS, "hour"), (MINUTE_MS, "minute")];
    let (unit_ms, unit) = units.into_iter().find(|(ms, _)| duration_ms >= 2 * ms).unwrap_or((1000, "second"));
    let number = duration_ms.max(0).saturating_add(unit_ms / 2) / unit_ms;
    format!("{number} {unit}{}", if number == 1 { "" } else { "s" })
}

pub fn ago(duration_ms: i64) -> String {
    if duration_ms < 1000 { "just now".into() } else { format!("{} ago", span(duration_ms)) }
}

/// A time in UTC, in a `strftime` format. A time beyond the calendar is given in seconds.
pub fn time(time_ms: i64, format: &str) -> String {
    let time = calendar::date_time(time_ms);
    time.map_or_else(|| format!("{} s", time_ms / 1000), |time| time.strftime(format).to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_read_well_at_every_size() {
        assert_eq!([0.0, 7.123, 45.0, 1234.0, 250e6].map(quantity), ["0.00", "7.12", "45.0", "1.23k", "250M"]);
        assert_eq!([0, 1023, 1536, u64::MAX].map(size), ["0 B", "1023 B", "1.5 KiB", "16777216.0 TiB"]);
        assert_eq!([999, 1_002_003].map(count), ["999", "1,002,003"]);
        assert_eq!(
            [-5, 1000, 90_000, 3 * DAY_MS].map(ago),
            ["just now", "1 second ago", "90 seconds ago", "3 days ago"]
        );
        assert_eq!([0, i64::MIN].map(|ms| time(ms, "%Y")), ["1970", "-9223372036854775 s"]);
    }
}
