//! Numbers and times as the page shows them.

use crate::model::{DAY_MS, HOUR_MS, MINUTE_MS, calendar, float};

/// A whole number with commas between thousands.
pub fn count(number: u64) -> String {
    if number < 1000 { number.to_string() } else { format!("{},{:03}", count(number / 1000), number % 1000) }
}

/// A number with three or four digits, and a prefix such as `k` if it is large.
pub fn quantity(value: f64) -> String {
    scaled(value, value, value / 100.0)
}

/// A number with the prefix that suits `largest`, and enough digits to show a difference of `precision`.
pub fn scaled(value: f64, largest: f64, precision: f64) -> String {
    if value == 0.0 || !value.is_finite() {
        // Adding zero takes the sign off a zero.
        return float::print(value + 0.0);
    }
    let decimals = |unit: f64| (unit / precision.abs()).log10().ceil().clamp(0.0, 12.0) as usize;
    if !(1e-5..1e18).contains(&largest.abs()) {
        return format!("{value:.*e}", decimals(10f64.powf(value.abs().log10().floor())));
    }
    let prefixes = [(1e15, "P"), (1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")];
    let (unit, prefix) = prefixes.into_iter().find(|&(unit, _)| largest.abs() >= unit).unwrap_or((1.0, ""));
    let digits = format!("{:.*}", decimals(unit), value / unit);
    format!(
        "{}{prefix}",
        if digits.contains('.') { digits.trim_end_matches('0').trim_end_matches('.') } else { &digits }
    )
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
        let values = [-0.0, 0.012345, -7.0, 1234.0, 250e6, 1.5e-9, 2e300, f64::NEG_INFINITY];
        assert_eq!(values.map(quantity), ["0", "0.0123", "-7", "1.23k", "250M", "1.50e-9", "2.00e300", "-Inf"]);
        assert_eq!(scaled(1_000_002.0, 1_000_004.0, 2.0), "1.000002M");
        assert_eq!([0, 1023, 1536, u64::MAX].map(size), ["0 B", "1023 B", "1.5 KiB", "16777216.0 TiB"]);
        assert_eq!([999, 1_002_003].map(count), ["999", "1,002,003"]);
        assert_eq!(
            [-5, 1000, 90_000, 3 * DAY_MS].map(ago),
            ["just now", "1 second ago", "90 seconds ago", "3 days ago"]
        );
        assert_eq!([0, i64::MIN].map(|ms| time(ms, "%Y")), ["1970", "-9223372036854775 s"]);
    }
}
