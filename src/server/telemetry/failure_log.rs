//! The log of failed requests, which all APIs share.
//!
//! A request that has hit a limit, or was refused for what it holds, is logged once a minute for each cause. Its
//! message names the limit. All other failures show with `--log-level debug`.

use std::time::{Duration, Instant};

use hashbrown::HashMap;
use hyper::StatusCode;

use crate::runtime::Limit;
use crate::server::queries::{Description, bounded_text, log_query};
use crate::sync::Mutex;

/// The least time between two lines about one cause on one route.
const INTERVAL: Duration = Duration::from_mins(1);
/// The most causes without a flag that are logged for one route within the interval. Clients can make up any number.
const MAX_CAUSES: usize = 16;
/// How many letters of a message tell its cause.
const CAUSE_LETTERS: usize = 100;

/// A request that failed, and why.
pub struct FailedRequest<'a> {
    pub request: &'a Description,
    /// 200 if the failure came after the status, or is shown on the page.
    pub status: StatusCode,
    pub message: &'a str,
}

/// When each cause was last logged, by route.
#[derive(Default)]
pub struct FailureLog(Mutex<HashMap<String, HashMap<Cause, Logged>>>);

#[derive(PartialEq, Eq, Hash)]
enum Cause {
    Flag(&'static str),
    /// A message without its numbers, labels and quotations.
    Wording(String),
}

struct Logged {
    at: Instant,
    /// The failures since then.
    unlogged: u64,
}

impl FailedRequest<'_> {
    pub fn log_for_debugging(&self) {
        log_query!(debug, self.request, "{}", self.line());
    }

    /// Always one line, whatever the client has sent.
    fn line(&self) -> String {
        format!("{}: {}: {}", self.request.route, self.status, on_one_line(&bounded_text([self.message])))
    }
}

impl FailureLog {
    pub fn log(&self, failure: FailedRequest<'_>) {
        let FailedRequest { request, status, message } = failure;
        match status.as_u16() {
            500 => log_query!(error, request, "{}", failure.line()),
            code @ (200 | 400 | 422 | 431 | 503) => {
                let limit = Limit::named_in(message).map(Limit::flag);
                let cause = limit.map_or_else(|| Cause::Wording(wording(message)), Cause::Flag);
                // Most such queries are mistyped, which is nothing for an operator to mend.
                let is_malformed_query = code == 400 && limit.is_none() && !request.text.is_empty();
                match self.admit(&request.route, cause, Instant::now()) {
                    Some(unlogged) if is_malformed_query => log_query!(info, request, unlogged, "{}", failure.line()),
                    Some(unlogged) => log_query!(warn, request, limit, unlogged, "{}", failure.line()),
                    None => failure.log_for_debugging(),
                }
            }
            _ => failure.log_for_debugging(),
        }
    }

    /// If a line is due, returns how many failures of this cause have had none since the last.
    fn admit(&self, route: &str, cause: Cause, now: Instant) -> Option<u64> {
        let is_recent = |logged: &Logged| now.duration_since(logged.at) < INTERVAL;
        let mut routes = self.0.lock();
        let causes = routes.entry_ref(route).or_default();
        if let Some(logged) = causes.get_mut(&cause) {
            if is_recent(logged) {
                logged.unlogged += 1;
                return None;
            }
            return Some(std::mem::replace(logged, Logged { at: now, unlogged: 0 }).unlogged);
        }
        let is_wording = |cause: &Cause| matches!(cause, Cause::Wording(_));
        let is_full =
            |causes: &HashMap<Cause, Logged>| causes.keys().filter(|&own| is_wording(own)).count() >= MAX_CAUSES;
        if is_wording(&cause) && is_full(causes) {
            causes.retain(|own, logged| !is_wording(own) || is_recent(logged));
            if is_full(causes) {
                return None;
            }
        }
        causes.insert(cause, Logged { at: now, unlogged: 0 });
        Some(0)
    }
}

/// The first letters of a message that stand outside quotes and braces.
fn wording(message: &str) -> String {
    let (mut is_quoted, mut is_escaped, mut is_in_braces) = (false, false, false);
    let own_letters = message.chars().filter(|&char| {
        match char {
            _ if is_escaped => is_escaped = false,
            '\\' if is_quoted => is_escaped = true,
            '"' => is_quoted = !is_quoted,
            '{' | '}' if !is_quoted => is_in_braces = char == '{',
            _ => {}
        }
        char.is_ascii_alphabetic() && !is_quoted && !is_in_braces
    });
    own_letters.take(CAUSE_LETTERS).collect()
}

fn on_one_line(message: &str) -> String {
    let mut line = String::new();
    for char in message.chars() {
        if char.is_control() || matches!(char, '\u{2028}' | '\u{2029}') {
            line.extend(char.escape_default());
        } else {
            line.push(char);
        }
    }
    line
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cause_is_logged_once_in_an_interval_and_made_up_ones_hide_no_flag() {
        let log = FailureLog::default();
        let start = Instant::now();
        let admit = |route, cause, seconds| log.admit(route, cause, start + Duration::from_secs(seconds));
        let flag = || Cause::Flag("query-timeout");
        let made_up = |number: usize| Cause::Wording(number.to_string());
        assert_eq!((0..100).filter_map(|number| admit("/q", made_up(number), 0)).count(), MAX_CAUSES);
        assert_eq!(
            [0, 1, 59, 60, 61].map(|seconds| admit("/q", flag(), seconds)),
            [Some(0), None, None, Some(2), None]
        );
        assert_eq!([admit("/w", flag(), 61), admit("/q", made_up(99), 61)], [Some(0); 2]);
    }

    #[test]
    fn a_cause_is_the_same_for_any_series_and_number() {
        assert_eq!(wording(r#"refused {a="}\"x", b="y"}: over 128 "z" labels"#), "refusedoverlabels");
        assert_eq!(on_one_line("a\nb\u{1b}\u{2028}é"), r"a\nb\u{1b}\u{2028}é");
    }
}
