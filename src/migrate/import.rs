//! Copies history from remote read to remote write, oldest first, one window of time after another.
//!
//! A window is streamed: memory holds one frame and one request, however many series there are. A window is done when
//! all its requests are acknowledged. After a failure it is copied again whole, which is safe because writes are
//! idempotent.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use bytes::Bytes;
use indicatif::HumanCount;
use reqwest::header::CONTENT_TYPE;

use super::Selection;
use super::client::WriteRequestBuilder;
use super::endpoint::{Endpoint, RequestError};
use super::progress::ProgressDisplay;
use super::reader::RemoteReader;
use super::state_file::StateFile;
use crate::io::{Clock, SystemClock};
use crate::model::{DAY_MS, HOUR_MS, TimeRange};

const EXPIRED_WARNING: &str =
    "warning: raw samples have expired from the source, and its rollups of them are not copied";
/// The size of a write request, about 100,000 floats: enough to amortise the receiver's fsync, and far under its limit.
const REQUEST_BYTES: usize = 2 << 20;
/// The start of the search for samples: older than any, yet safe from overflow in the source's arithmetic.
const EARLIEST_MS: i64 = -(1 << 60);
/// How far into the future promtier accepts samples.
const AHEAD_MS: i64 = 2 * DAY_MS;
/// Samples this recent may still be on their way to the source, so the state file does not advance past them.
const UNSETTLED_MS: i64 = HOUR_MS;
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// How long the first request to each server is retried. Failure at that stage more likely means a wrong address than
/// an outage.
const FIRST_CONTACT_RETRY_FOR: Duration = Duration::from_secs(5);
/// How many rejections are printed. Later ones are only counted.
const REJECTIONS_SHOWN: u64 = 10;

/// The parameters of an import.
pub struct Import {
    pub from: Endpoint,
    pub to: Endpoint,
    pub selection: Selection,
    /// How much time one read covers. Above zero.
    pub window_ms: i64,
    /// How long a failing step is retried.
    pub retry_for: Duration,
    pub state_path: Option<PathBuf>,
}

impl Import {
    /// Runs the import, and returns a summary line. Fails if any selected sample was not copied.
    pub fn run(self) -> Result<String, String> {
        let Self { from, to, selection, window_ms, retry_for, state_path } = self;
        let mut state_file = StateFile::new(state_path, &format!("{} {} {selection:?}", from.uri(), to.uri()));
        let now_ms = SystemClock.now_ms();
        let progress = ProgressDisplay::new();
        let mut rest = selection.range.intersect(TimeRange::new(EARLIEST_MS, now_ms + AHEAD_MS));
        if let Some(done_ms) = state_file.load()? {
            let done = TimeRange::print_time(done_ms);
            let path = state_file.path();
            progress.print(&format!("resuming after {done}; to start over, remove {path}"));
            rest = rest.after(done_ms);
        }
        let mut copier = Copier {
            reader: RemoteReader::new(from, &selection.selectors),
            writer: RemoteWriter { endpoint: to, rejections: 0 },
            progress,
            window_ms,
            retry_for: retry_for.min(FIRST_CONTACT_RETRY_FOR),
            samples: 0,
            copied: TimeRange::EMPTY,
        };
        // An empty write reveals a wrong address or password before any work is done.
        retry(copier.retry_for, &copier.progress, || copier.writer.post(WriteRequestBuilder::default().take().into()))?;
        let has_samples = copier.has_samples(rest)?;
        copier.retry_for = retry_for;
        // Warns before copying, since a resumed run may start after the expired times and never see them.
        let has_warned = copier.reader.has_expired_samples;
        if has_warned {
            copier.progress.print(EXPIRED_WARNING);
        }
        if has_samples {
            let advice = |error| format!("{error}; run the same command again to resume");
            copier.copy_all(rest, &mut state_file, now_ms - UNSETTLED_MS).map_err(advice)?;
        }
        if copier.reader.has_expired_samples && !has_warned {
            copier.progress.print(EXPIRED_WARNING);
        }
        copier.finish(&state_file)
    }
}

/// The state of a running import.
struct Copier<'a> {
    reader: RemoteReader<'a>,
    writer: RemoteWriter,
    progress: ProgressDisplay,
    window_ms: i64,
    retry_for: Duration,
    samples: u64,
    /// The range from the oldest copied sample to the newest.
    copied: TimeRange,
}

impl Copier<'_> {
    /// Copies `rest` window by window, and records progress for the windows that end before `settled_ms`.
    fn copy_all(&mut self, mut rest: TimeRange, state_file: &mut StateFile, settled_ms: i64) -> Result<(), String> {
        rest = self.trim(rest, End::Old)?;
        rest = self.trim(rest, End::New)?;
        self.progress.begin(rest);
        while !rest.is_empty() {
            let window = rest.until(self.window_start(rest.start_ms).saturating_add(self.window_ms - 1));
            let was_empty = self.copy(window)? == 0;
            // The state file stays before the first rejection, so that a new run resends those samples.
            let may_advance = self.is_complete() && window.end_ms < settled_ms;
            if may_advance && let Some(warning) = state_file.save(window.end_ms) {
                self.progress.print(&warning);
            }
            rest = rest.after(window.end_ms);
            if was_empty {
                rest = self.trim(rest, End::Old)?;
            }
        }
        Ok(())
    }

    /// Windows lie on a grid from 1970, as Prometheus's blocks do.
    fn window_start(&self, time_ms: i64) -> i64 {
        time_ms.saturating_sub(time_ms.rem_euclid(self.window_ms))
    }

    fn has_samples(&mut self, range: TimeRange) -> Result<bool, String> {
        if range.is_empty() {
            Ok(false)
        } else {
            retry(self.retry_for, &self.progress, || self.reader.has_samples(range))
        }
    }

    /// Cuts the empty time off one end of a range by binary search, until less than a window of empty time is left.
    fn trim(&mut self, mut range: TimeRange, end: End) -> Result<TimeRange, String> {
        let mut unsure = range;
        while !unsure.is_empty() && unsure.end_ms - unsure.start_ms >= self.window_ms {
            let middle_ms = unsure.start_ms + (unsure.end_ms - unsure.start_ms) / 2;
            let old = unsure.until(middle_ms);
            let new = unsure.after(middle_ms);
            let (outer, inner) = if end == End::Old { (old, new) } else { (new, old) };
            if self.has_samples(outer)? {
                unsure = outer;
            } else {
                unsure = inner;
                range = if end == End::Old { range.after(middle_ms) } else { range.until(middle_ms) };
            }
        }
        Ok(range)
    }

    /// Copies one window, with retries, and returns its number of samples.
    fn copy(&mut self, window: TimeRange) -> Result<u64, String> {
        let Self { reader, writer, progress, retry_for, samples, copied, .. } = self;
        let mut backoff = Backoff::new(*retry_for);
        loop {
            let mut builder = WriteRequestBuilder::default();
            let mut count = 0;
            let mut sent = Ok(());
            let read = reader.read(window, |labels, sample| {
                if builder.size_bytes() >= REQUEST_BYTES || builder.must_flush_before(labels, sample) {
                    sent = writer.send(&mut builder, *retry_for, progress);
                    progress.show(window.start_ms, *samples + count);
                }
                builder.push(labels, sample);
                count += 1;
                *copied = copied.hull(TimeRange::at(sample.time_ms()));
                sent.is_ok()
            });
            sent?;
            if let Err(error) = read {
                backoff.pause_after(error, progress)?;
                continue;
            }
            writer.send(&mut builder, *retry_for, progress)?;
            *samples += count;
            progress.show(window.end_ms, *samples);
            return Ok(count);
        }
    }

    /// Whether the receiver has accepted every sample so far.
    fn is_complete(&self) -> bool {
        self.writer.rejections == 0
    }

    fn finish(self, state_file: &StateFile) -> Result<String, String> {
        let samples = format!("{} samples from {}", HumanCount(self.samples), self.copied);
        if let count @ 1.. = self.writer.rejections {
            return Err(format!(
                "sent {samples}, but the receiver refused samples in {count} request(s); remove the cause and run the \
                 same command again"
            ));
        }
        state_file.remove()?;
        Ok(if self.samples == 0 { "found no samples to copy".into() } else { format!("copied {samples}") })
    }
}

/// One end of a time range.
#[derive(Clone, Copy, PartialEq, Eq)]
enum End {
    Old,
    New,
}

/// A remote-write client.
struct RemoteWriter {
    endpoint: Endpoint,
    /// How many requests got a 400.
    rejections: u64,
}

impl RemoteWriter {
    /// Posts one request. Returns the reason if the receiver rejects the request or a part of it.
    fn post(&self, body: Bytes) -> Result<Option<String>, RequestError> {
        match self.endpoint.post("x-prometheus-remote-write-version", body) {
            // A login page or a web interface answers 200 to anything.
            Ok(response) if is_web_page(&response) => {
                let message = format!("{}: answers with a web page, which is no remote write", self.endpoint.uri());
                Err(RequestError::Permanent(message))
            }
            Ok(_) => Ok(None),
            Err(RequestError::Rejected(reason)) => Ok(Some(reason)),
            Err(error) => Err(error),
        }
    }

    /// Empties the builder and sends its request, with retries. A rejection does not end the import, as one bad series
    /// would keep out all the others.
    fn send(
        &mut self,
        builder: &mut WriteRequestBuilder,
        retry_for: Duration,
        progress: &ProgressDisplay,
    ) -> Result<(), String> {
        if builder.size_bytes() == 0 {
            return Ok(());
        }
        let body = Bytes::from(builder.take());
        if let Some(reason) = retry(retry_for, progress, || self.post(body.clone()))? {
            self.rejections += 1;
            if self.rejections <= REJECTIONS_SHOWN {
                progress.print(&reason);
            }
        }
        Ok(())
    }
}

fn is_web_page(response: &reqwest::Response) -> bool {
    response.headers().get(CONTENT_TYPE).is_some_and(|value| value.as_bytes().starts_with(b"text/html"))
}

/// Exponential backoff, which gives up once `retry_for` has passed since the first failure.
struct Backoff {
    retry_for: Duration,
    failing_since: Option<Instant>,
    pause: Duration,
}

impl Backoff {
    fn new(retry_for: Duration) -> Self {
        Self { retry_for, failing_since: None, pause: FIRST_PAUSE }
    }

    /// Sleeps before the next attempt, or returns the error's message if there is to be none.
    fn pause_after(&mut self, error: RequestError, progress: &ProgressDisplay) -> Result<(), String> {
        let may_retry = self.failing_since.get_or_insert_with(Instant::now).elapsed() < self.retry_for;
        match error {
            RequestError::Transient(message) if may_retry => {
                progress.print(&format!("{message}; trying again in {:?}", self.pause))
            }
            RequestError::Transient(message) | RequestError::Rejected(message) | RequestError::Permanent(message) => {
                return Err(message);
            }
        }
        std::thread::sleep(self.pause);
        self.pause = LONGEST_PAUSE.min(2 * self.pause);
        Ok(())
    }
}

fn retry<T>(
    retry_for: Duration,
    progress: &ProgressDisplay,
    mut attempt: impl FnMut() -> Result<T, RequestError>,
) -> Result<T, String> {
    let mut backoff = Backoff::new(retry_for);
    loop {
        match attempt() {
            Ok(outcome) => return Ok(outcome),
            Err(error) => backoff.pause_after(error, progress)?,
        }
    }
}
