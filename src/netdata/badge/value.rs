//! A badge's value as text, with its units.

/// Formats a value with its units. Without `precision`, the number has about three significant digits, and all those
/// before the point.
pub fn print(value: f64, units: &str, precision: Option<usize>) -> String {
    if !value.is_finite() {
        return "-".into();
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
            (0.001234, "seconds", None, "0.00123 seconds"),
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
