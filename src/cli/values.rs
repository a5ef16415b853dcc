//! Parsers for the values of settings. An error states what was expected; the caller adds the setting and its source.

use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::time::Duration;

use tracing::Level;

use super::logging::LogFormat;
use crate::model::{DAY_MS, Labels, MAX_TIERS, Matcher, duration, labels};
use crate::promql::{parse_selector, parse_selectors};
use crate::runtime::memory::{MIN_LIMIT_BYTES, MemoryLimit};
use crate::store::RetentionFilter;

/// A parsed value, or a description of what was expected.
pub type ParseResult<T> = Result<T, String>;

/// The limit on concurrent writes, and on concurrent reads. Both together leave threads free in the server's blocking
/// pool.
const MAX_CONCURRENCY: u32 = 250;

pub fn path(text: &str) -> ParseResult<PathBuf> {
    if text.is_empty() { Err("expected the path of a folder".into()) } else { Ok(text.into()) }
}

pub fn label_name(text: &str) -> ParseResult<Option<String>> {
    match text {
        "" => Err("expected the name of a label, or none".into()),
        "none" => Ok(None),
        name => Ok(Some(name.into())),
    }
}

pub fn optional_file(text: &str) -> ParseResult<Option<PathBuf>> {
    match text {
        "" => Err("expected the path of a file, or none".into()),
        "none" => Ok(None),
        path => Ok(Some(path.into())),
    }
}

pub fn optional_url(text: &str, check: fn(&str) -> ParseResult<()>) -> ParseResult<Option<String>> {
    if text == "none" {
        Ok(None)
    } else {
        check(text).map(|()| Some(text.into())).map_err(|expected| expected + ", or none")
    }
}

pub fn asks_for_role(text: &str) -> ParseResult<bool> {
    match text {
        "env" => Ok(false),
        "role" => Ok(true),
        _ => Err("expected env or role".into()),
    }
}

pub fn address(text: &str) -> ParseResult<SocketAddr> {
    let expected = "expected a host and a port, such as 127.0.0.1:9201, [::1]:9201 or :9201";
    if text.contains('/') {
        return Err(expected.into());
    }
    let whole = if text.starts_with(':') { format!("0.0.0.0{text}") } else { text.into() };
    let found = whole.to_socket_addrs().map_err(|error| format!("{expected} ({error})"))?;
    found.min_by_key(SocketAddr::is_ipv6).ok_or_else(|| expected.into())
}

pub fn optional_address(text: &str) -> ParseResult<Option<SocketAddr>> {
    if text == "none" { Ok(None) } else { address(text).map(Some).map_err(|expected| expected + ", or none") }
}

/// Labels separated by commas. A value may be in double quotes, as in Thanos's own flag.
pub fn external_labels(text: &str) -> ParseResult<Labels> {
    let expected = |cause: &str| format!("expected labels such as region=eu, or none ({cause})");
    let mut wire = Vec::new();
    for pair in text.split(',').filter(|_| text != "none") {
        let (name, value) = pair.split_once('=').ok_or_else(|| expected("a label lacks its ="))?;
        let (name, value) = (name.trim(), value.trim());
        let value = value.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(value);
        if value.is_empty() || value.contains('"') {
            return Err(expected("a value cannot be empty, or hold a comma or a quote"));
        } else if name.starts_with("__") {
            return Err(expected("names that start with __ are reserved"));
        }
        labels::put_label(&mut wire, name.as_bytes(), value.as_bytes());
    }
    let mut canonical = Vec::new();
    labels::canonicalize_nameless(&wire, &mut canonical).map_err(|error| expected(&error.to_string()))?;
    Ok(Labels::from_canonical(canonical))
}

pub fn switch(text: &str) -> ParseResult<bool> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "1" | "yes" | "on" => Ok(true),
        "false" | "0" | "no" | "off" => Ok(false),
        _ => Err("expected true or false".into()),
    }
}

pub fn log_level(text: &str) -> ParseResult<Level> {
    let levels = [Level::ERROR, Level::WARN, Level::INFO, Level::DEBUG];
    let level = levels.into_iter().find(|level| level.as_str().eq_ignore_ascii_case(text));
    level.ok_or_else(|| "expected error, warn, info or debug".into())
}

pub fn log_format(text: &str) -> ParseResult<LogFormat> {
    match text {
        "text" => Ok(LogFormat::Text),
        "json" => Ok(LogFormat::Json),
        _ => Err("expected text or json".into()),
    }
}

pub fn optional_duration(text: &str) -> ParseResult<Option<Duration>> {
    if text == "none" {
        return Ok(None);
    }
    duration(text).map(|time| Some(time).filter(|time| !time.is_zero())).map_err(|expected| expected + ", or none")
}

pub fn duration(text: &str) -> ParseResult<Duration> {
    duration::parse(text).map(|ms| Duration::from_millis(ms.unsigned_abs())).map_err(|error| error.to_string())
}

pub fn timeout(text: &str) -> ParseResult<Duration> {
    let timeout = duration(text)?;
    if timeout.is_zero() || timeout.as_millis() > DAY_MS as u128 {
        return Err(format!("expected a duration from 1ms to {}", duration::print(DAY_MS)));
    }
    Ok(timeout)
}

/// A number of bytes. As in Prometheus, `MB` and `MiB` both mean 2^20, and only `0` may lack a unit.
pub fn size(text: &str) -> ParseResult<u64> {
    let expected = || "expected a size such as 512MB or 1.5GiB (in B, KB, MB, GB, TB or PB)".to_owned();
    if text == "0" {
        return Ok(0);
    }
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').ok_or_else(expected)?);
    let power = match unit.trim_start() {
        "B" => 0,
        "KB" | "KiB" => 1,
        "MB" | "MiB" => 2,
        "GB" | "GiB" => 3,
        "TB" | "TiB" => 4,
        "PB" | "PiB" => 5,
        _ => return Err(expected()),
    };
    let bytes = number.parse::<f64>().map_err(|_| expected())? * (1u64 << (10 * power)) as f64;
    if bytes < i64::MAX as f64 { Ok(bytes as u64) } else { Err("expected a size under 8192PiB".into()) }
}

pub fn size_within<T: TryFrom<u64>>(text: &str, least: &str, most: &str) -> ParseResult<T> {
    let bytes = size(text)?;
    let allowed = size(least)?..=size(most)?;
    let fitting = T::try_from(bytes).ok().filter(|_| allowed.contains(&bytes));
    fitting.ok_or_else(|| format!("expected a size from {least} to {most}"))
}

pub fn memory_limit(text: &str) -> ParseResult<MemoryLimit> {
    if text == "auto" {
        return Ok(MemoryLimit::Auto);
    }
    let least = format!("{}MiB", MIN_LIMIT_BYTES >> 20);
    size_within(text, &least, "1PiB").map(MemoryLimit::Bytes).map_err(|expected| expected + ", or auto")
}

pub fn count(text: &str) -> ParseResult<u64> {
    text.parse().ok().filter(|&count| count > 0).ok_or_else(|| "expected a whole number from 1 up".into())
}

pub fn optional_count(text: &str) -> ParseResult<Option<u64>> {
    if matches!(text, "none" | "0") {
        Ok(None)
    } else {
        count(text).map(Some).map_err(|expected| expected + ", or none")
    }
}

pub fn count_or_auto(text: &str) -> ParseResult<Option<u64>> {
    if text == "auto" { Ok(None) } else { count(text).map(Some).map_err(|expected| expected + ", or auto") }
}

/// A number of concurrent requests. `auto` is `auto_per_core` for each core, and at least `auto_least`.
pub fn concurrency(text: &str, auto_per_core: u32, auto_least: u32) -> ParseResult<u32> {
    if text == "auto" {
        let cores = crate::io::cores() as u32;
        return Ok((cores * auto_per_core).clamp(auto_least, MAX_CONCURRENCY));
    }
    let count = text.parse().ok().filter(|count| (1..=MAX_CONCURRENCY).contains(count));
    count.ok_or_else(|| format!("expected a number from 1 to {MAX_CONCURRENCY}, or auto"))
}

pub fn steps(text: &str) -> ParseResult<Vec<Duration>> {
    if text == "none" {
        return Ok(Vec::new());
    }
    text.split(',').map(|step| duration(step.trim()).map_err(|expected| expected + ", or none alone")).collect()
}

pub fn selectors(text: &str) -> ParseResult<Vec<Vec<Matcher>>> {
    if text == "none" {
        return Ok(Vec::new());
    }
    parse_selectors(text).map_err(|error| format!("expected selectors such as up{{job=\"node\"}}, or none ({error})"))
}

/// Values separated by commas, where the word `unlimited` stands for no limit.
pub fn per_tier<T>(text: &str, unlimited: &str, parse: fn(&str) -> ParseResult<T>) -> ParseResult<Vec<Option<T>>> {
    if text.split(',').count() > MAX_TIERS {
        return Err(format!("expected at most {MAX_TIERS} values, one for each tier"));
    }
    let value = |text| if text == unlimited { Ok(None) } else { parse(text).map(Some) };
    text.split(',').map(|text| value(text.trim()).map_err(|expected| format!("{expected}, or {unlimited}"))).collect()
}

/// `SELECTOR:DURATIONS`, any number of them, with commas between the filters as between the durations.
pub fn retention_filters(text: &str) -> ParseResult<Vec<RetentionFilter>> {
    let expected = r#"expected a selector, a colon and durations, such as {env="dev"}:7d,30d"#;
    let mut filters = Vec::<(&str, String)>::new();
    for item in list_items(text).into_iter().filter(|_| text != "none") {
        match (item.rsplit_once(':'), filters.last_mut()) {
            (Some((selector, age)), _) if !age.contains('}') => filters.push((selector, age.into())),
            (None, Some((_, ages))) if !item.contains('}') => *ages += &format!(",{item}"),
            _ => return Err(expected.into()),
        }
    }
    let filter = |(selector, ages): (&str, String)| {
        let matchers = parse_selector(selector).map_err(|error| format!("{expected} ({error})"))?;
        Ok(RetentionFilter::new(matchers, per_tier(&ages, "forever", duration)?))
    };
    filters.into_iter().map(filter).collect()
}

/// Splits at the commas that are outside braces and PromQL's quotes.
fn list_items(text: &str) -> Vec<&str> {
    let mut quote = None;
    let mut is_escaped = false;
    let mut in_braces = false;
    let separates = |c: char| {
        let was_escaped = std::mem::take(&mut is_escaped);
        match (quote, c) {
            _ if was_escaped => {}
            (Some('"' | '\''), '\\') => is_escaped = true,
            (Some(open), _) => quote = Some(open).filter(|&open| open != c),
            (None, '"' | '\'' | '`') => quote = Some(c),
            (None, '{' | '}') => in_braces = c == '{',
            (None, _) => return c == ',' && !in_braces,
        }
        false
    };
    text.split(separates).map(str::trim).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn commas_separate_both_retention_filters_and_their_durations() {
        let text = r#"job:up{a="},\":",b='x'}:2d, forever,{c=`\`}:1h"#;
        let apart = [r#"job:up{a="},\":",b='x'}:2d,forever"#, r"{c=`\`}:1h"].map(|one| retention_filters(one).unwrap());
        assert_eq!((apart[0].len(), apart[1].len()), (1, 1));
        assert_eq!(format!("{:?}", retention_filters(text).unwrap()), format!("{:?}", apart.concat()));
        for text in ["", "2d", r#"{a="b"}"#, r#"{a="b:c"}"#, r#"{a="b"}:"#, "{}:2d", "up:2d,{a='b'}", "up:2"] {
            assert!(retention_filters(text).is_err(), "{text}");
        }
    }

    #[test]
    fn size_units_are_powers_of_1024() {
        for (text, bytes) in [("0", 0), ("7B", 7), ("512MB", 512 << 20), ("512 MiB", 512 << 20), ("1.5GB", 3 << 29)] {
            assert_eq!(size(text), Ok(bytes), "{text}");
        }
        for text in ["", "100", "MB", "-1MB", "1mb", "1M", "1e3MB", "1.2.3GB", "8192PB"] {
            assert!(size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn an_address_may_leave_out_the_host_but_not_the_port() {
        assert_eq!(address(":80").unwrap().to_string(), "0.0.0.0:80");
        assert_eq!(address("[::1]:80").unwrap().to_string(), "[::1]:80");
        for text in ["", "9201", "127.0.0.1", "127.0.0.1:70000", "http://127.0.0.1:80"] {
            assert!(address(text).is_err(), "{text}");
        }
    }

    #[test]
    fn lists_have_a_value_for_each_tier() {
        assert_eq!(per_tier("1KB, none", "none", size), Ok(vec![Some(1024), None]));
        assert!(per_tier("1KB,", "none", size).is_err() && per_tier("0,0,0,0,0,0", "none", size).is_err());
        assert_eq!(steps("none"), Ok(vec![]));
        assert!(steps("5m,none").is_err());
    }
}
