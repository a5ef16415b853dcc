//! Which samples have been judged, series by series, kept in a ledger that is rewritten now and then.
//!
//! Invariant: the file never claims a sample whose flag is not durable. It may claim less, or be lost, since judging a
//! sample again changes nothing. `docs/format.md` has its bytes.

use std::collections::BTreeMap;

use hashbrown::HashMap;

use crate::model::varint::{self, Malformed, Reader};
use crate::model::{MINUTE_MS, Run, Sample, SeriesId, TimeRange};
use crate::system::format::FileKind;
use crate::system::ledger::{Contents, Dump};

/// The kinds of entry in the file.
const SEARCH: u8 = 0;
const SERIES: u8 = 1;
const SERIES_WITH_BACKLOG: u8 = 2;

/// A sample that is older than this on arrival may lie behind what has been judged. Senders in step take seconds.
pub const LATE_MS: i64 = MINUTE_MS;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Progress {
    /// Samples up to this time have been judged, but for those in the two ranges.
    pub until_ms: i64,
    /// What is judged when there is time to spare.
    pub backlog: TimeRange,
    /// Covers the late samples that were written since the detector last looked.
    late: TimeRange,
}

impl Default for Progress {
    fn default() -> Self {
        Self { until_ms: i64::MIN, backlog: TimeRange::EMPTY, late: TimeRange::EMPTY }
    }
}

impl Progress {
    pub fn defer(&mut self, range: TimeRange) {
        self.backlog = union(self.backlog, range);
    }

    /// Defers the late samples that lie behind `until_ms`, and says whether there were any.
    pub fn take_late(&mut self) -> bool {
        let behind = std::mem::replace(&mut self.late, TimeRange::EMPTY).until(self.until_ms);
        self.defer(behind);
        !behind.is_empty()
    }

    pub fn is_behind(mut self) -> bool {
        self.take_late();
        !self.backlog.is_empty()
    }
}

/// The hull of those ranges that are not empty.
pub fn union(a: TimeRange, b: TimeRange) -> TimeRange {
    [a, b].into_iter().filter(|range| !range.is_empty()).fold(TimeRange::EMPTY, TimeRange::hull)
}

pub struct Agenda {
    /// Of the series that are watched, and some that were.
    pub progress: HashMap<SeriesId, Progress>,
    /// Covers the samples that were written since the last search for series.
    pub written: TimeRange,
    /// Where a restart searches besides, to find the series that were watched.
    unfinished: TimeRange,
}

impl Agenda {
    pub fn new() -> Self {
        Self { progress: HashMap::new(), written: TimeRange::EMPTY, unfinished: TimeRange::EMPTY }
    }

    /// Sets where a restart searches, which must not be empty, and appends the entry for it.
    pub fn set_unfinished(&mut self, range: TimeRange, entries: &mut Vec<u8>) {
        self.unfinished = range;
        self.put_search(entries);
    }

    fn put_search(&self, out: &mut Vec<u8>) {
        out.push(SEARCH);
        union(self.written, self.unfinished).put(out, 0);
    }

    /// Takes note of samples that have become readable.
    pub fn note(&mut self, runs: &[Run<'_>], now_ms: i64) {
        for run in runs {
            let range = Sample::hull(run.samples);
            self.written = self.written.hull(range);
            if range.start_ms < now_ms.saturating_sub(LATE_MS)
                && let Some(progress) = self.progress.get_mut(&run.series)
            {
                progress.late = progress.late.hull(range);
            }
        }
    }

    /// Keeps at most `limit` series, giving up those that ended first among the ones that `may_go`.
    pub fn trim(&mut self, limit: usize, may_go: impl Fn(SeriesId) -> bool) {
        let Some(excess @ 1..) = self.progress.len().checked_sub(limit) else { return };
        let mut ended = Vec::from_iter(self.progress.iter().map(|(&id, progress)| (progress.until_ms, id)));
        ended.sort_unstable();
        for (_, id) in ended.into_iter().filter(|&(_, id)| may_go(id)).take(excess) {
            self.progress.remove(&id);
        }
    }
}

impl Contents for Agenda {
    const FILE_NAME: &str = "anomalies.log";
    const KIND: FileKind = FileKind { magic: *b"PTIERANO", version: 1 };
    const RECORD_NAME: &str = "anomaly progress record";

    fn replay(&mut self, entry: &mut Reader<'_>) -> Result<(), Malformed> {
        match entry.byte()? {
            SEARCH => self.written = TimeRange::read(entry, 0)?,
            kind @ (SERIES | SERIES_WITH_BACKLOG) => {
                let (id, until_ms) = (SeriesId(entry.varint()?), entry.signed()?);
                let backlog = if kind == SERIES { TimeRange::EMPTY } else { TimeRange::read(entry, until_ms)? };
                self.progress.insert(id, Progress { until_ms, backlog, ..Progress::default() });
            }
            _ => return Err(Malformed),
        }
        Ok(())
    }

    fn dump(&self, entries: &mut Dump) {
        self.put_search(entries.entry());
        // In order, so that the same state gives the same file.
        for (id, mut progress) in BTreeMap::from_iter(self.progress.iter().map(|(id, progress)| (id, *progress))) {
            progress.take_late();
            let (out, has_backlog) = (entries.entry(), !progress.backlog.is_empty());
            out.push(if has_backlog { SERIES_WITH_BACKLOG } else { SERIES });
            varint::put(out, id.0);
            varint::put_signed(out, progress.until_ms);
            if has_backlog {
                progress.backlog.put(out, progress.until_ms);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_entries_of_version_1_are_read() {
        let (mut agenda, mut entries) = (Agenda::new(), Reader(&[0, 6, 2, 1, 4, 9, 2, 7, 100, 19, 10]));
        while !entries.is_empty() {
            agenda.replay(&mut entries).unwrap();
        }
        let progress = [4, 7].map(|id| agenda.progress[&SeriesId(id)]).map(|own| (own.until_ms, own.backlog));
        assert_eq!(progress, [(-5, TimeRange::EMPTY), (50, TimeRange::new(40, 50))]);
        assert_eq!(agenda.written, TimeRange::new(3, 5));
        assert!(agenda.replay(&mut Reader(&[3])).is_err());
    }
}
