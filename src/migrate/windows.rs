//! Copies history from a server, oldest first, one window of time after another.
//!
//! A window is streamed, so memory does not depend on the number of series. The server need only answer reads of a
//! range: the range of its samples is found by probing.

use super::blocks::Sink;
use super::client::WireSample;
use super::endpoint::{Endpoint, RequestError};
use super::reader::RemoteReader;
use super::retry::Retrier;
use super::transfer::{Transfer, with_advice};
use super::victoria::ExportReader;
use super::{Checkpoint, Selection};
use crate::model::{DAY_MS, HOUR_MS, TimeRange};

const EXPIRED_WARNING: &str =
    "warning: raw samples have expired from the source, and its rollups of them are not copied without --rollups";
/// The length of Prometheus's youngest blocks.
const DEFAULT_WINDOW_MS: i64 = 2 * HOUR_MS;
/// The start of the search for samples: older than any, yet safe from overflow in the source's arithmetic.
const EARLIEST_MS: i64 = -(1 << 60);
/// How far into the future promtier accepts samples.
const AHEAD_MS: i64 = 2 * DAY_MS;

/// Takes labels in wire form and a sample. It returns false to end the read.
pub type Visitor<'v> = dyn FnMut(&[u8], WireSample<'_>) -> bool + 'v;

/// A client that reads the selected series from a server.
pub trait ServerReader {
    /// Passes each sample in `range` to `visit`, until that returns false.
    fn read(&mut self, range: TimeRange, visit: &mut Visitor<'_>) -> Result<(), RequestError>;
    /// Whether `range` may have a sample. The read is cancelled at the first one, so a streamed response costs little.
    fn has_samples(&mut self, range: TimeRange) -> Result<bool, RequestError>;
    /// Whether the server has reported that only rollups remain of a range that was asked for.
    fn has_expired_samples(&self) -> bool {
        false
    }
}

/// Copies the selected samples of the server whose remote-read URL is `from`.
pub fn copy(
    from: Endpoint,
    selection: &Selection,
    window_ms: Option<i64>,
    transfer: &mut Transfer<'_>,
) -> Result<(), String> {
    let range = selection.range.intersect(TimeRange::new(EARLIEST_MS, transfer.now_ms + AHEAD_MS));
    if range.is_empty() {
        return Ok(());
    }
    let (reader, has_samples) = connect(from, selection, range, &transfer.retrier)?;
    let window_ms = window_ms.unwrap_or(DEFAULT_WINDOW_MS);
    let mut copier = WindowCopier { reader, retrier: transfer.retrier.clone(), window_ms };
    // Warns before copying, since a resumed run may start after the expired times and never see them.
    let has_warned = copier.reader.has_expired_samples();
    if has_warned {
        transfer.note(EXPIRED_WARNING);
    }
    if has_samples {
        copier.copy_all(range, transfer).map_err(with_advice)?;
    }
    if copier.reader.has_expired_samples() && !has_warned {
        transfer.note(EXPIRED_WARNING);
    }
    Ok(())
}

/// Finds out which protocol the server speaks, and whether it has samples in `range`.
fn connect<'a>(
    from: Endpoint,
    selection: &'a Selection,
    range: TimeRange,
    retrier: &Retrier,
) -> Result<(Box<dyn ServerReader + 'a>, bool), String> {
    let mut export = from.sibling("export").map(|endpoint| ExportReader::new(endpoint, &selection.selectors));
    let mut remote = RemoteReader::new(from, &selection.selectors);
    let mut victoria = None;
    let has_samples = retrier.for_first_contact().run(|| match remote.has_samples(range) {
        Err(refusal @ (RequestError::Rejected(_) | RequestError::Permanent(_))) => {
            if !export.as_ref().map_or(Ok(false), ExportReader::is_served)? {
                return Err(refusal);
            }
            victoria = export.take();
            Ok(false)
        }
        outcome => outcome,
    })?;
    match victoria {
        Some(mut reader) => retrier.run(|| reader.has_samples(range)).map(|found| (Box::new(reader) as _, found)),
        None => Ok((Box::new(remote), has_samples)),
    }
}

struct WindowCopier<'a> {
    reader: Box<dyn ServerReader + 'a>,
    retrier: Retrier,
    window_ms: i64,
}

/// One end of a time range.
#[derive(Clone, Copy, PartialEq, Eq)]
enum End {
    Old,
    New,
}

impl WindowCopier<'_> {
    fn copy_all(&mut self, mut rest: TimeRange, transfer: &mut Transfer<'_>) -> Result<(), String> {
        rest = self.trim(rest, End::Old)?;
        rest = self.trim(rest, End::New)?;
        transfer.begin(rest, |part| self.has_samples(part))?;
        while !rest.is_empty() {
            let window = first_window(rest, self.window_ms);
            copy_window(&mut *self.reader, window, transfer)?;
            rest = rest.after(window.end_ms);
            if transfer.end_step(Checkpoint { done_ms: window.end_ms, blocks_hash: None })? == 0 {
                rest = self.trim(rest, End::Old)?;
            }
        }
        Ok(())
    }

    fn has_samples(&mut self, range: TimeRange) -> Result<bool, String> {
        if range.is_empty() { Ok(false) } else { self.retrier.run(|| self.reader.has_samples(range)) }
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
}

/// Reads one window into the transfer, and starts over if the read breaks off.
pub fn copy_window(
    reader: &mut dyn ServerReader,
    window: TimeRange,
    transfer: &mut Transfer<'_>,
) -> Result<(), String> {
    transfer.retrier.clone().run(|| {
        let mut sent = transfer.restart_step();
        if sent.is_ok() {
            reader.read(window, &mut |labels, sample| {
                sent = transfer.push(labels, sample);
                sent.is_ok()
            })?;
        }
        // The writer has had its own retries.
        sent.map_err(RequestError::Permanent)
    })
}

/// The part of `range` that lies in its first window. Windows lie on a grid from 1970, as Prometheus's blocks do.
pub fn first_window(range: TimeRange, window_ms: i64) -> TimeRange {
    range.until(range.start_ms.saturating_add(window_ms - 1 - range.start_ms.rem_euclid(window_ms)))
}
