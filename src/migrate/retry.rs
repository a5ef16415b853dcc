//! When a failed step of an import is tried again, and after how long.

use std::time::{Duration, Instant};

use super::endpoint::RequestError;
use super::progress::Printer;

const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// How long the first request to each server is retried. Failure at that stage more likely means a wrong address than
/// an outage.
const FIRST_CONTACT_RETRY_FOR: Duration = Duration::from_secs(5);

/// How long steps are retried, and where each retry is announced. By default none is.
#[derive(Clone, Default)]
pub struct Retrier {
    retry_for: Duration,
    /// The limit for a server that names a pause. That server is there, even if the request is the first.
    defer_for: Duration,
    printer: Printer,
}

impl Retrier {
    pub fn new(retry_for: Duration, printer: Printer) -> Self {
        Self { retry_for, defer_for: retry_for, printer }
    }

    /// The retrier for a server that has not answered yet.
    pub fn for_first_contact(&self) -> Self {
        Self { retry_for: self.retry_for.min(FIRST_CONTACT_RETRY_FOR), ..self.clone() }
    }

    /// Repeats `attempt` with exponential backoff, until it succeeds, fails for good, or has failed for too long.
    pub fn run<T>(&self, mut attempt: impl FnMut() -> Result<T, RequestError>) -> Result<T, String> {
        let mut failing_since = None;
        let mut backoff = FIRST_PAUSE;
        loop {
            let error = match attempt() {
                Ok(outcome) => return Ok(outcome),
                Err(error) => error,
            };
            let failing_for = failing_since.get_or_insert_with(Instant::now).elapsed();
            let (message, pause) = match error {
                RequestError::Transient(message) if failing_for < self.retry_for => (message, backoff),
                RequestError::Deferred(message, asked) if failing_for.saturating_add(asked) < self.defer_for => {
                    (message, asked.max(backoff))
                }
                RequestError::Deferred(message, asked) => {
                    return Err(format!("{message}; it asks for a pause of {asked:.0?}, which ends after --retry-for"));
                }
                error => return Err(error.into_message()),
            };
            self.printer.print(&format!("{message}; trying again in {pause:.0?}"));
            std::thread::sleep(pause);
            backoff = LONGEST_PAUSE.min(2 * backoff);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pause_that_the_server_asks_for_is_kept_unless_it_outlasts_the_retries() {
        let retrier = Retrier::new(Duration::from_mins(1), Printer::default()).for_first_contact();
        let deferred = |pause| Err(RequestError::Deferred("busy".into(), pause));
        let mut outcomes = vec![Ok(7), deferred(2 * FIRST_PAUSE)];
        let start = Instant::now();
        assert_eq!(retrier.run(|| outcomes.pop().unwrap()), Ok(7));
        assert!(start.elapsed() >= 2 * FIRST_PAUSE);
        assert!(retrier.run(|| deferred(Duration::MAX)).unwrap_err().ends_with("ends after --retry-for"));
    }
}
