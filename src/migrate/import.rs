//! Copies history from remote read to remote write, oldest first, one window of time after another.
//!
//! A window streams through: memory holds one frame and one request, however many series there are. It is done when
//! all its requests are acknowledged, and after a failure it is copied again whole, which changes nothing twice.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use bytes::Bytes;
use hyper::header::CONTENT_TYPE;
use indicatif::HumanCount;

use super::Selection;
use super::bookmark::Bookmark;
use super::endpoint::{Endpoint, Fault};
use super::progress::Progress;
use super::source::Source;
use crate::model::{DAY_MS, HOUR_MS, TimeRange};
use crate::remote::client::Outbox;
use crate::system::{Clock, SystemClock};

const EXPIRED_WARNING: &str =
    "warning: raw samples have expired from the source, and its rollups of them are not copied";
/// About 100,000 floats: enough that the receiver's sync hardly counts, and far under its limit.
const REQUEST_BYTES: usize = 2 << 20;
/// Further back than any sample, and safe from overflow in the source's arithmetic.
const EARLIEST_MS: i64 = -(1 << 60);
/// As far ahead as promtier takes samples.
const AHEAD_MS: i64 = 2 * DAY_MS;
/// Samples this recent may still be on their way to the source, so the bookmark stays before them.
const UNSETTLED_MS: i64 = HOUR_MS;
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// A server that has never answered is more likely a wrong address than a passing fault.
const PATIENCE_AT_FIRST: Duration = Duration::from_secs(5);
/// Later refusals are only counted.
const REFUSALS_SHOWN: u64 = 10;

pub struct Import {
    pub from: Endpoint,
    pub to: Endpoint,
    pub selection: Selection,
    /// Above zero.
    pub window_ms: i64,
    /// How long one step is tried again.
    pub patience: Duration,
    pub state_file: Option<PathBuf>,
}

impl Import {
    /// Returns a line that says what was copied. Fails if anything that the source has was not.
    pub fn run(self) -> Result<String, String> {
        let Self { from, to, selection, window_ms, patience, state_file } = self;
        let mut bookmark = Bookmark::new(state_file, &format!("{} {} {selection:?}", from.uri(), to.uri()));
        let (now_ms, progress) = (SystemClock.now_ms(), Progress::new());
        let mut rest = selection.range.intersect(TimeRange::new(EARLIEST_MS, now_ms + AHEAD_MS));
        if let Some(done_ms) = bookmark.load()? {
            let (done, path) = (TimeRange::print_time(done_ms), bookmark.path());
            progress.say(&format!("resuming after {done}; to start over, remove {path}"));
            rest = rest.after(done_ms);
        }
        let mut copier = Copier {
            source: Source::new(from, &selection.selectors),
            sink: Sink { endpoint: to, refusals: 0 },
            progress,
            window_ms,
            patience: patience.min(PATIENCE_AT_FIRST),
            samples: 0,
            copied: TimeRange::EMPTY,
        };
        // An empty write shows a wrong address or password before any work is done.
        retry(copier.patience, &copier.progress, || copier.sink.post(Outbox::default().take().into()))?;
        let has_samples = copier.has_samples(rest)?;
        copier.patience = patience;
        // At once, as a run that is resumed may be past those times.
        let has_warned = copier.source.has_expired_samples;
        if has_warned {
            copier.progress.say(EXPIRED_WARNING);
        }
        if has_samples {
            let advice = |error| format!("{error}; run the same command again to resume");
            copier.copy_all(rest, &mut bookmark, now_ms - UNSETTLED_MS).map_err(advice)?;
        }
        if copier.source.has_expired_samples && !has_warned {
            copier.progress.say(EXPIRED_WARNING);
        }
        copier.conclude(&bookmark)
    }
}

struct Copier<'a> {
    source: Source<'a>,
    sink: Sink,
    progress: Progress,
    window_ms: i64,
    patience: Duration,
    samples: u64,
    /// From the oldest of them to the newest.
    copied: TimeRange,
}

impl Copier<'_> {
    fn copy_all(&mut self, mut rest: TimeRange, bookmark: &mut Bookmark, settled_ms: i64) -> Result<(), String> {
        rest = self.trim(rest, End::Old)?;
        rest = self.trim(rest, End::New)?;
        self.progress.begin(rest);
        while !rest.is_empty() {
            let window = rest.until(self.window_start(rest.start_ms).saturating_add(self.window_ms - 1));
            let was_empty = self.copy(window)? == 0;
            // It stays before a refusal, so that a new run mends that once its cause is gone.
            if self.is_whole() && window.end_ms < settled_ms {
                bookmark.save(window.end_ms).inspect(|warning| self.progress.say(warning));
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
            retry(self.patience, &self.progress, || self.source.has_samples(range))
        }
    }

    /// Cuts the empty time off one end of a range, by halving, until less than a window of it is left.
    fn trim(&mut self, mut range: TimeRange, end: End) -> Result<TimeRange, String> {
        let mut unsure = range;
        while !unsure.is_empty() && unsure.end_ms - unsure.start_ms >= self.window_ms {
            let middle_ms = unsure.start_ms + (unsure.end_ms - unsure.start_ms) / 2;
            let (old, new) = (unsure.until(middle_ms), unsure.after(middle_ms));
            let (outer, inner) = if end == End::Old { (old, new) } else { (new, old) };
            if self.has_samples(outer)? {
                unsure = outer;
            } else {
                (unsure, range) =
                    (inner, if end == End::Old { range.after(middle_ms) } else { range.until(middle_ms) });
            }
        }
        Ok(range)
    }

    /// Returns how many samples the window has.
    fn copy(&mut self, window: TimeRange) -> Result<u64, String> {
        let Self { source, sink, progress, patience, samples, copied, .. } = self;
        let mut backoff = Backoff::new(*patience);
        loop {
            let (mut outbox, mut count, mut sent) = (Outbox::default(), 0, Ok(()));
            let read = source.read(window, |labels, point| {
                if outbox.size_bytes() >= REQUEST_BYTES || outbox.must_precede(labels, point) {
                    sent = sink.send(&mut outbox, *patience, progress);
                    progress.show(window.start_ms, *samples + count);
                }
                outbox.push(labels, point);
                (count, *copied) = (count + 1, copied.hull(TimeRange::at(point.time_ms())));
                sent.is_ok()
            });
            sent?;
            if let Err(fault) = read {
                backoff.pause_after(fault, progress)?;
                continue;
            }
            sink.send(&mut outbox, *patience, progress)?;
            *samples += count;
            progress.show(window.end_ms, *samples);
            return Ok(count);
        }
    }

    fn is_whole(&self) -> bool {
        self.sink.refusals == 0
    }

    fn conclude(self, bookmark: &Bookmark) -> Result<String, String> {
        let samples = format!("{} samples from {}", HumanCount(self.samples), self.copied);
        if let count @ 1.. = self.sink.refusals {
            return Err(format!(
                "sent {samples}, but the receiver refused samples in {count} request(s); remove the cause and run the \
                 same command again"
            ));
        }
        bookmark.remove()?;
        Ok(if self.samples == 0 { "found no samples to copy".into() } else { format!("copied {samples}") })
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum End {
    Old,
    New,
}

struct Sink {
    endpoint: Endpoint,
    /// How many requests got a 400.
    refusals: u64,
}

impl Sink {
    /// Returns the reason if the receiver refuses the request or a part of it.
    fn post(&mut self, body: Bytes) -> Result<Option<String>, Fault> {
        match self.endpoint.post("x-prometheus-remote-write-version", body) {
            // A login page or a web interface answers 200 to anything.
            Ok(answer)
                if answer.headers().get(CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"text/html")) =>
            {
                Err(Fault::Lasting(format!(
                    "{}: answers with a web page, which is no remote write",
                    self.endpoint.uri()
                )))
            }
            Ok(_) => Ok(None),
            Err(Fault::Refused(reason)) => Ok(Some(reason)),
            Err(fault) => Err(fault),
        }
    }

    /// A refusal does not end the import, as one bad series would keep out all the others.
    fn send(&mut self, outbox: &mut Outbox, patience: Duration, progress: &Progress) -> Result<(), String> {
        if outbox.size_bytes() == 0 {
            return Ok(());
        }
        let body = Bytes::from(outbox.take());
        if let Some(reason) = retry(patience, progress, || self.post(body.clone()))? {
            self.refusals += 1;
            if self.refusals <= REFUSALS_SHOWN {
                progress.say(&reason);
            }
        }
        Ok(())
    }
}

/// Pauses that double, for as long as the patience lasts from the first failure on.
struct Backoff {
    patience: Duration,
    failing_since: Option<Instant>,
    pause: Duration,
}

impl Backoff {
    fn new(patience: Duration) -> Self {
        Self { patience, failing_since: None, pause: FIRST_PAUSE }
    }

    /// Fails if there is to be no further try.
    fn pause_after(&mut self, fault: Fault, progress: &Progress) -> Result<(), String> {
        let is_patient = self.failing_since.get_or_insert_with(Instant::now).elapsed() < self.patience;
        match fault {
            Fault::Passing(message) if is_patient => {
                progress.say(&format!("{message}; trying again in {:?}", self.pause))
            }
            Fault::Passing(message) | Fault::Refused(message) | Fault::Lasting(message) => return Err(message),
        }
        std::thread::sleep(self.pause);
        self.pause = LONGEST_PAUSE.min(2 * self.pause);
        Ok(())
    }
}

fn retry<T>(
    patience: Duration,
    progress: &Progress,
    mut attempt: impl FnMut() -> Result<T, Fault>,
) -> Result<T, String> {
    let mut backoff = Backoff::new(patience);
    loop {
        match attempt() {
            Ok(outcome) => return Ok(outcome),
            Err(fault) => backoff.pause_after(fault, progress)?,
        }
    }
}
