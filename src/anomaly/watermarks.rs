//! The detector's progress: which samples of each series have been classified. A ledger holds the watermarks, and is
//! rewritten periodically.
//!
//! Invariant: the file never claims a sample whose flag is not durable. It may claim less, or be lost, since
//! classifying a sample again changes nothing. `docs/format.md` has its bytes.

use std::collections::BTreeMap;

use hashbrown::HashMap;

use crate::io::framing::format::FileKind;
use crate::io::framing::ledger::{Contents, Dump};
use crate::model::varint::{self, Malformed, Reader};
use crate::model::{MINUTE_MS, SeriesId, TimeRange};
use crate::sync::rank;

/// The kinds of entry in the file.
const SEARCH: u8 = 0;
const SERIES: u8 = 1;
const SERIES_WITH_BACKLOG: u8 = 2;

/// A sample that is older than this on arrival is *late*, and may lie behind its series' watermark. Senders that keep
/// up take only seconds.
pub const LATE_MS: i64 = MINUTE_MS;

/// How far one series has been classified.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Watermark {
    /// Samples up to this time have been classified, except for those in `backlog` and `late`.
    pub until_ms: i64,
    /// Covers older samples, which are classified when a tick has time to spare.
    pub backlog: TimeRange,
    /// Covers the late samples that were written since the detector last visited the series.
    late: TimeRange,
}

impl Default for Watermark {
    fn default() -> Self {
        Self { until_ms: i64::MIN, backlog: TimeRange::EMPTY, late: TimeRange::EMPTY }
    }
}

impl Watermark {
    /// Adds `range` to the backlog.
    pub fn defer(&mut self, range: TimeRange) {
        self.backlog = union(self.backlog, range);
    }

    /// Moves the late samples that lie behind `until_ms` to the backlog, and returns whether there were any.
    pub fn take_late(&mut self) -> bool {
        let behind = std::mem::replace(&mut self.late, TimeRange::EMPTY).until(self.until_ms);
        self.defer(behind);
        !behind.is_empty()
    }

    /// Whether any samples before `until_ms` still have to be classified.
    pub fn is_behind(mut self) -> bool {
        self.take_late();
        !self.backlog.is_empty()
    }
}

/// The hull of those ranges that are not empty.
pub fn union(a: TimeRange, b: TimeRange) -> TimeRange {
    [a, b].into_iter().filter(|range| !range.is_empty()).fold(TimeRange::EMPTY, TimeRange::hull)
}

/// The watermarks of all series, and the time range in which to search for series with new samples.
pub struct Watermarks {
    /// The watermarks of the watched series, and of some formerly watched ones.
    pub by_series: HashMap<SeriesId, Watermark>,
    /// Covers the samples that were written since the last search for series.
    pub written: TimeRange,
    /// A further range that is searched after a restart, to find the series that were being watched.
    unfinished: TimeRange,
}

impl Watermarks {
    pub fn new() -> Self {
        Self { by_series: HashMap::new(), written: TimeRange::EMPTY, unfinished: TimeRange::EMPTY }
    }

    /// Sets the range that a restart searches, which must not be empty, and appends its ledger entry.
    pub fn set_unfinished(&mut self, range: TimeRange, entries: &mut Vec<u8>) {
        self.unfinished = range;
        self.put_search(entries);
    }

    fn put_search(&self, out: &mut Vec<u8>) {
        out.push(SEARCH);
        union(self.written, self.unfinished).put(out, 0);
    }

    /// Records the time ranges of samples that have become readable.
    pub fn record_writes(&mut self, written: impl IntoIterator<Item = (SeriesId, TimeRange)>, now_ms: i64) {
        for (series, range) in written {
            self.written = self.written.hull(range);
            if range.start_ms < now_ms.saturating_sub(LATE_MS)
                && let Some(watermark) = self.by_series.get_mut(&series)
            {
                watermark.late = watermark.late.hull(range);
            }
        }
    }

    /// Removes watermarks until `limit` are left, oldest first, but only of series for which `is_removable` is true.
    pub fn trim(&mut self, limit: usize, is_removable: impl Fn(SeriesId) -> bool) {
        let Some(excess @ 1..) = self.by_series.len().checked_sub(limit) else { return };
        let mut ended = Vec::from_iter(self.by_series.iter().map(|(&id, watermark)| (watermark.until_ms, id)));
        ended.sort_unstable();
        for (_, id) in ended.into_iter().filter(|&(_, id)| is_removable(id)).take(excess) {
            self.by_series.remove(&id);
        }
    }
}

impl Contents for Watermarks {
    type Rank = rank::Ledger;
    const FILE_NAME: &str = "anomalies.log";
    const KIND: FileKind = FileKind { magic: *b"PTIERANO", version: 1 };
    const RECORD_NAME: &str = "anomaly progress record";

    fn replay(&mut self, entry: &mut Reader<'_>) -> Result<(), Malformed> {
        match entry.byte()? {
            SEARCH => self.written = TimeRange::read(entry, 0)?,
            kind @ (SERIES | SERIES_WITH_BACKLOG) => {
                let id = SeriesId(entry.varint()?);
                let until_ms = entry.signed()?;
                let backlog = if kind == SERIES { TimeRange::EMPTY } else { TimeRange::read(entry, until_ms)? };
                self.by_series.insert(id, Watermark { until_ms, backlog, ..Watermark::default() });
            }
            _ => return Err(Malformed),
        }
        Ok(())
    }

    fn dump(&self, entries: &mut Dump) {
        self.put_search(entries.entry());
        // Sorted by id, so that the same state gives the same file.
        for (id, mut watermark) in BTreeMap::from_iter(self.by_series.iter().map(|(id, watermark)| (id, *watermark))) {
            watermark.take_late();
            let out = entries.entry();
            let has_backlog = !watermark.backlog.is_empty();
            out.push(if has_backlog { SERIES_WITH_BACKLOG } else { SERIES });
            varint::put(out, id.0);
            varint::put_signed(out, watermark.until_ms);
            if has_backlog {
                watermark.backlog.put(out, watermark.until_ms);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn watermarks_of_format_version_1_are_read() {
        let mut watermarks = Watermarks::new();
        let mut entries = Reader(&[0, 6, 2, 1, 4, 9, 2, 7, 100, 19, 10]);
        while !entries.is_empty() {
            watermarks.replay(&mut entries).unwrap();
        }
        let watermark = [4, 7].map(|id| watermarks.by_series[&SeriesId(id)]).map(|mark| (mark.until_ms, mark.backlog));
        assert_eq!(watermark, [(-5, TimeRange::EMPTY), (50, TimeRange::new(40, 50))]);
        assert_eq!(watermarks.written, TimeRange::new(3, 5));
        assert!(watermarks.replay(&mut Reader(&[3])).is_err());
    }
}
