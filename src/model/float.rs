//! Floats as Prometheus formats them: the fewest digits that read back as the same number.

use std::io::Write;

/// Prometheus's API writes magnitudes in this range without an exponent.
const PLAIN: std::ops::Range<f64> = 1e-6..1e21;
/// The formatter writes these without an exponent too, and every digit of the whole numbers among them is needed.
const NEVER_SCIENTIFIC: std::ops::Range<f64> = 1e-4..1e15;

/// Appends `1`, `-0`, `0.25`, `1e-07`, `1e+21`, `NaN`, `+Inf` or `-Inf`. The finite ones are JSON numbers too.
pub fn put(out: &mut Vec<u8>, value: f64) {
    let whole = value as i64;
    if (whole as f64).to_bits() == value.to_bits() && value.abs() < NEVER_SCIENTIFIC.end {
        return out.extend_from_slice(itoa::Buffer::new().format(whole).as_bytes());
    }
    if !value.is_finite() {
        let infinity = if value > 0.0 { "+Inf" } else { "-Inf" };
        return out.extend_from_slice(if value.is_nan() { "NaN" } else { infinity }.as_bytes());
    }
    let mut buffer = zmij::Buffer::new();
    let text = buffer.format_finite(value);
    if NEVER_SCIENTIFIC.contains(&value.abs()) {
        return out.extend_from_slice(text.as_bytes());
    }
    match text.split_once('e') {
        None => out.extend_from_slice(text.strip_suffix(".0").unwrap_or(text).as_bytes()),
        Some(_) if PLAIN.contains(&value.abs()) => _ = write!(out, "{value}"),
        Some((digits, exponent)) => {
            let sign = if exponent.starts_with('-') { '-' } else { '+' };
            _ = write!(out, "{digits}e{sign}{:0>2}", exponent.trim_start_matches(['-', '+']));
        }
    }
}

/// What `put` appends.
pub fn print(value: f64) -> String {
    let mut out = Vec::new();
    put(&mut out, value);
    out.into_iter().map(char::from).collect()
}

/// As Go's `%g`, with this many significant digits or else the fewest that read back: `0.0001`, `1e-05`, `1e+06`.
pub fn print_general(value: f64, digits: Option<usize>) -> String {
    let scientific = digits.map_or_else(|| format!("{value:e}"), |digits| format!("{value:.0$e}", digits - 1));
    let Some((mantissa, exponent)) = scientific.split_once('e') else { return print(value) };
    let number = |text: &str| text.parse().map_or(String::new(), print_plain);
    match exponent.parse::<i32>().unwrap_or(0) {
        exponent if (-4..digits.map_or(6, |digits| digits as i32)).contains(&exponent) => number(&scientific),
        exponent => format!("{}e{exponent:+03}", number(mantissa)),
    }
}

/// As `print`, but never with an exponent: how Prometheus formats a scalar, or a number in a label or a query.
pub fn print_plain(value: f64) -> String {
    if value.is_finite() { value.to_string() } else { print(value) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn exponents_appear_where_prometheus_has_them() {
        let texts = "0 -0 1 -2.5 4294967296 999999999999999.9 1000000000000000 0.0001 0.000099 0.000001 9.9e-07 \
                     -1e-300 5e-324 123000000000000000000 1e+21 NaN +Inf -Inf";
        for text in texts.split(' ') {
            assert_eq!(print(text.parse().unwrap()), text);
        }
    }

    #[test]
    fn the_general_form_has_exponents_where_go_has_them() {
        for text in "0 0.0001 9.5e-05 -999999 1e+06 1.234567e+06 NaN -Inf".split(' ') {
            assert_eq!(print_general(text.parse().unwrap(), None), text);
        }
        assert_eq!([0.126, 3.0, 99.4, 99.6].map(|value| print_general(value, Some(2))), ["0.13", "3", "99", "1e+02"]);
    }

    #[test]
    fn every_printed_float_parses_to_the_same_bits() {
        let mut rng = fastrand::Rng::with_seed(1);
        for value in (0..20_000).map(|_| f64::from_bits(rng.u64(..))).filter(|value| !value.is_nan()) {
            assert_eq!(print(value).parse::<f64>().unwrap().to_bits(), value.to_bits());
        }
    }
}
