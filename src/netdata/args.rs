//! Parses a request's parameters as Netdata does: the last of a name wins, and an empty one counts as absent.

use std::ops::RangeInclusive;

use super::{Error, Result};
use crate::model::{calendar, duration};

/// The end of the year 9999. A time in milliseconds, given by mistake, is beyond it.
const MAX_SECONDS: i64 = calendar::LAST_MS / 1000;

/// A request's parameters, as names and values.
#[derive(Clone, Copy)]
pub struct Args<'a>(pub &'a [(String, String)]);

impl<'a> Args<'a> {
    /// The values of all these names, in the order given.
    pub(super) fn all(self, names: &[&str]) -> impl Iterator<Item = &'a str> {
        let is_wanted = |(name, value): &&(String, String)| names.contains(&name.as_str()) && !value.is_empty();
        self.0.iter().filter(is_wanted).map(|(_, value)| value.as_str())
    }

    pub(super) fn get(self, name: &str) -> Option<&'a str> {
        self.all(&[name]).last()
    }

    /// The words of a list, which may be spread over repeats of its name.
    pub(super) fn words(self, name: &str) -> Vec<&'a str> {
        self.all(&[name]).flat_map(|list| list.split([',', '|', ' '])).filter(|word| !word.is_empty()).collect()
    }

    pub(super) fn parsed<T>(self, name: &str, expected: &str, parse: impl Fn(&str) -> Option<T>) -> Result<Option<T>> {
        self.get(name).map(|text| parse(text.trim()).ok_or_else(|| unexpected(name, text, expected))).transpose()
    }

    pub(super) fn whole(self, name: &str, range: RangeInclusive<i64>) -> Result<Option<i64>> {
        let expected = format!("a whole number from {} to {}", range.start(), range.end());
        self.parsed(name, &expected, |text| text.parse().ok().filter(|number| range.contains(number)))
    }

    pub(super) fn number(self, name: &str) -> Result<Option<f64>> {
        self.parsed(name, "a number", finite)
    }

    /// A time or a duration in whole seconds. 0 if absent.
    pub(super) fn seconds(self, name: &str) -> Result<i64> {
        let parse = |text: &str| {
            let (sign, rest) = text.strip_prefix('-').map_or((1, text), |rest| (-1, rest));
            let seconds =
                finite(rest).map(|number| number as i64).or_else(|| Some(duration::parse(rest).ok()? / 1000))?;
            (0..=MAX_SECONDS).contains(&seconds).then(|| sign * seconds)
        };
        Ok(self.parsed(name, "seconds, such as 1767225600 or -600, or a duration such as -1h", parse)?.unwrap_or(0))
    }

    pub(super) fn choice<T: Copy>(self, name: &str, choices: &[(&str, T)]) -> Result<Option<T>> {
        self.get(name).map(|text| choose(name, text, choices)).transpose()
    }
}

pub(super) fn finite(text: &str) -> Option<f64> {
    text.trim().parse().ok().filter(|number: &f64| number.is_finite())
}

/// The choice that `text` names. The error lists them all.
pub(super) fn choose<T: Copy>(name: &str, text: &str, choices: &[(&str, T)]) -> Result<T> {
    choices.iter().find(|(word, _)| *word == text).map(|&(_, choice)| choice).ok_or_else(|| {
        let words = Vec::from_iter(choices.iter().map(|&(word, _)| word));
        unexpected(name, text, &format!("one of {}", words.join(", ")))
    })
}

pub(super) fn unexpected(name: &str, text: &str, expected: &str) -> Error {
    Error::Invalid(format!("{name} is {}; expected {expected}", quote(text)))
}

/// Text from a request, shortened and quoted for an error message.
pub(super) fn quote(text: &str) -> String {
    format!("{:?}", &text[..text.floor_char_boundary(200)])
}
