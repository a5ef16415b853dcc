//! A badge's colours, as hex digits that are safe in an attribute.

use crate::netdata::Result;
use crate::netdata::args::unexpected;
use crate::netdata::grouping::Comparison;

/// The hex digits for a colour. Grey for what is neither a known name nor three or six hex digits, with or without `#`.
pub fn named(name: &str) -> &str {
    let name = name.trim().trim_start_matches('#');
    match name.to_ascii_lowercase().as_str() {
        "brightgreen" => "4c1",
        "green" => "97CA00",
        "yellow" => "dfb317",
        "yellowgreen" => "a4a61d",
        "orange" => "fe7d37",
        "red" => "e05d44",
        "blue" => "007ec6",
        "lightgrey" | "lightgray" => "9f9f9f",
        "white" => "fff",
        "black" => "000",
        _ if matches!(name.len(), 3 | 6) && name.bytes().all(|byte| byte.is_ascii_hexdigit()) => name,
        _ => "555",
    }
}

/// White or black, whichever stands out more from `fill`. One of them always has a contrast of over 4.5 to 1.
pub fn readable_on(fill: &str) -> &'static str {
    if contrast(fill, "fff") >= contrast(fill, "000") { "fff" } else { "000" }
}

/// The contrast ratio of two colours as WCAG 2 defines it, from 1 to 21.
fn contrast(one: &str, other: &str) -> f64 {
    let [one, other] = [one, other].map(|color| luminance(color) + 0.05);
    one.max(other) / one.min(other)
}

fn luminance(color: &str) -> f64 {
    let digits = color.len() / 3;
    let linear = |at: usize| {
        let level = u8::from_str_radix(&color[at * digits..][..digits], 16).unwrap_or(0);
        let share = f64::from(level) / if digits == 1 { 15.0 } else { 255.0 };
        if share <= 0.04045 { share / 12.92 } else { ((share + 0.055) / 1.055).powf(2.4) }
    };
    0.2126 * linear(0) + 0.7152 * linear(1) + 0.0722 * linear(2)
}

/// The grey of a badge without a value.
const NO_VALUE: &str = "999";

/// Picks a colour by rules such as `red>90|green`: the first that holds, or else the last. A missing value is grey, so
/// that it cannot pass for a good one. Only a rule for missing values, such as `red:null`, gives it another colour.
pub fn of_value(rules: Option<&str>, value: f64) -> Result<&str> {
    let mut first_holding = None;
    let mut last = "";
    for rule in rules.unwrap_or("brightgreen").split('|').map(str::trim).filter(|rule| !rule.is_empty()) {
        let (color, condition) = rule.split_at(rule.find(['<', '>', '=', ':', '!']).unwrap_or(rule.len()));
        let holds = match condition {
            "" => false,
            ":null" | "=null" => !value.is_finite(),
            _ => {
                let condition = Comparison::parse(condition)
                    .ok_or_else(|| unexpected("a rule of value_color", rule, "one such as red>90 or grey:null"))?;
                value.is_finite() && condition.holds(value)
            }
        };
        first_holding = first_holding.or(holds.then_some(color));
        last = color;
    }
    Ok(first_holding.or(value.is_finite().then_some(last)).map_or(NO_VALUE, named))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_color_rule_that_holds_wins() {
        let color = |value| of_value(Some("grey:null|red>90|abc>=0.5|\"x<-1|green"), value).unwrap();
        assert_eq!([f64::NAN, 91.0, 90.0, 0.5, 0.4, -2.0].map(color), ["555", "e05d44", "abc", "abc", "97CA00", "555"]);
        assert_eq!([1.0, f64::NAN].map(|value| of_value(None, value).unwrap()), ["4c1", "999"]);
        assert!(of_value(Some("red>high"), 1.0).is_err());
    }

    #[test]
    fn a_color_is_a_name_in_any_case_or_hex_digits() {
        let colors = ["RED", "BrightGreen", "#0aF", "#00aa00", "00aa00", "#", "#12345", "é00"];
        assert_eq!(colors.map(named), ["e05d44", "4c1", "0aF", "00aa00", "00aa00", "555", "555", "555"]);
        assert_eq!(of_value(Some("#f00>1|Green"), 2.0).unwrap(), "f00");
    }

    #[test]
    fn text_is_readable_on_every_color() {
        assert_eq!(
            [contrast("000", "ffffff"), contrast("777", "fff")].map(|ratio| (100.0 * ratio).round()),
            [2100.0, 448.0]
        );
        for fill in (0..0x1000).map(|color| format!("{color:03x}")) {
            assert!(contrast(&fill, readable_on(&fill)) > 4.5, "{fill}");
        }
    }

    #[test]
    fn a_missing_value_is_grey_unless_a_rule_names_it() {
        for rules in ["red>8|orange>4|green", "green", "green!=0|red", "green>0|red"] {
            assert_eq!([f64::NAN, f64::INFINITY].map(|value| of_value(Some(rules), value).unwrap()), [NO_VALUE; 2]);
        }
        assert_eq!(of_value(Some("green!=0|red:null"), f64::NAN).unwrap(), named("red"));
    }
}
