//! A badge's value as text, with its units.

/// Formats a value with its units. Without `precision`, the number has about three significant digits, and is scaled
/// to a prefix if the units take one.
pub fn print(value: f64, units: &str, precision: Option<usize>) -> String {
    if !value.is_finite() {
        return "-".into();
    }
    if let Some(text) = scaled(value, units).filter(|_| precision.is_none()) {
        return text;
    }
    let (plain_units, ago) = units.strip_suffix(" ago").map_or((units, ""), |units| (units, " ago"));
    match plain_units {
        // A clock would show a latency as zero, and could not show the digits that were asked for.
        "seconds" if value >= 60.0 && precision.is_none() => clock(value, true) + ago,
        "minutes" if value >= 1.0 && precision.is_none() => clock(value * 60.0, false) + ago,
        "hours" if value >= 1.0 && precision.is_none() => clock(value * 3600.0, false) + ago,
        "on/off" | "on-off" | "onoff" => if value == 0.0 { "off" } else { "on" }.into(),
        "up/down" | "up-down" | "updown" => if value == 0.0 { "down" } else { "up" }.into(),
        "ok/error" | "ok-error" | "okerror" => if value == 0.0 { "error" } else { "ok" }.into(),
        "ok/failed" | "ok-failed" | "okfailed" => if value == 0.0 { "failed" } else { "ok" }.into(),
        "empty" | "null" => number(value, precision),
        "percent" | "percentage" | "pcent" => number(value, precision) + "%",
        _ if units.starts_with(char::is_alphanumeric) => format!("{} {units}", number(value, precision)),
        _ => number(value, precision) + units,
    }
}

/// The value with a prefix, as in `1.5 GiB/s`. `None` if the value needs no prefix, or the units take none.
fn scaled(value: f64, units: &str) -> Option<String> {
    const DECIMAL: [&str; 6] = ["k", "M", "G", "T", "P", "E"];
    let (unit, per) = units.split_at(units.find('/').unwrap_or(units.len()));
    let with_prefix = |base: f64, prefixes: [&str; 6], space: &str, symbol: &str| {
        let power = (1..=6).rfind(|&power| value.abs() >= base.powi(power))?;
        let digits = number(value / base.powi(power), None);
        Some(format!("{digits}{space}{}{symbol}{per}", prefixes[power as usize - 1]))
    };
    let decimal = |symbol| with_prefix(1000.0, DECIMAL, " ", symbol);
    match unit {
        "bytes" | "B" => with_prefix(1024.0, ["Ki", "Mi", "Gi", "Ti", "Pi", "Ei"], " ", "B"),
        "bits" => decimal("bit"),
        "hertz" => decimal("Hz"),
        "watts" => decimal("W"),
        "joules" => decimal("J"),
        "volts" => decimal("V"),
        "amperes" => decimal("A"),
        "seconds" if value.abs() < 1.0 => {
            let parts = [(1e-3, "ms"), (1e-6, "µs"), (1e-9, "ns")];
            let (size, symbol) = parts.into_iter().find(|&(size, _)| value.abs() >= size)?;
            Some(format!("{} {symbol}{per}", number(value / size, None)))
        }
        // A count of up to five digits reads well as it is.
        _ if value.abs() < 1e5 || value.abs() >= 1e18 => None,
        "" | "empty" | "null" => with_prefix(1000.0, DECIMAL, "", ""),
        "events" => with_prefix(1000.0, DECIMAL, "", " events"),
        _ => None,
    }
}

fn number(value: f64, precision: Option<usize>) -> String {
    if let Some(decimals) = precision {
        return format!("{value:.decimals$}");
    }
    let decimals = match value.abs() {
        0.0 => return "0".into(),
        ..1e-7 | 1e15.. => return format!("{value:.2e}"),
        1000.0.. => return format!("{value:.0}"),
        10.0.. => 1,
        0.1.. => 2,
        small => (2.0 - small.log10().floor()) as usize,
    };
    format!("{value:.decimals$}").trim_end_matches('0').trim_end_matches('.').into()
}

/// `2 days 03:04:05`, or `2d 3h 4m` without seconds.
fn clock(seconds: f64, shows_seconds: bool) -> String {
    let seconds = seconds as u64;
    let days = seconds / 86_400;
    let hours = seconds / 3600 % 24;
    let minutes = seconds / 60 % 60;
    let time = format!("{hours:02}:{minutes:02}:{:02}", seconds % 60);
    match (days, shows_seconds) {
        (0, true) => time,
        (1, true) => format!("1 day {time}"),
        (_, true) => format!("{days} days {time}"),
        (0, false) => format!("{hours}h {minutes}m"),
        (_, false) => format!("{days}d {hours}h {minutes}m"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_read_well_in_their_units() {
        for (value, units, precision, text) in [
            (1200.4, "", None, "1200"),
            (100.0, "B/s", None, "100 B/s"),
            (-12.34, "percent", None, "-12.3%"),
            (1.234, "°C", None, "1.23°C"),
            (0.001234, "seconds", None, "1.23 ms"),
            (0.001234, "seconds", Some(4), "0.0012 seconds"),
            (1.5 * 1024.0 * 1024.0 * 1024.0, "bytes", None, "1.5 GiB"),
            (-2048.0, "bytes/s", None, "-2 KiB/s"),
            (2048.0, "bytes", Some(0), "2048 bytes"),
            (2.4e9, "hertz", None, "2.4 GHz"),
            (1_234_567.0, "", None, "1.23M"),
            (250_000.0, "events/s", None, "250k events/s"),
            (250_000.0, "KiB", None, "250000 KiB"),
            (2e20, "empty", None, "2.00e20"),
            (1.5, "empty", Some(3), "1.500"),
            (93_784.0, "seconds ago", None, "1 day 02:03:04 ago"),
            (1501.0, "minutes", None, "1d 1h 1m"),
            (0.0, "on/off", None, "off"),
            (f64::NAN, "on/off", None, "-"),
        ] {
            assert_eq!(print(value, units, precision), text);
        }
    }
}
