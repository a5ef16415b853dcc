//! A badge's colours, as hex digits that are safe in an attribute.

use crate::netdata::Result;
use crate::netdata::args::unexpected;
use crate::netdata::grouping::Comparison;

/// The hex digits for a colour. Grey for what is neither a known name nor three or six hex digits.
pub fn named(name: &str) -> &str {
    match name {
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
    fn a_missing_value_is_grey_unless_a_rule_names_it() {
        for rules in ["red>8|orange>4|green", "green", "green!=0|red", "green>0|red"] {
            assert_eq!([f64::NAN, f64::INFINITY].map(|value| of_value(Some(rules), value).unwrap()), [NO_VALUE; 2]);
        }
        assert_eq!(of_value(Some("green!=0|red:null"), f64::NAN).unwrap(), named("red"));
    }
}
