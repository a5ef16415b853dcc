//! Which raw datafiles hold a recent backfill: samples that were already past the raw retention when they were written.
//!
//! Such a file stays for a while. Without its samples their buckets could not be computed afresh, and a second pass of
//! the backfill would be taken for a resend. Each file has its own time, so a sender that never stops sending old
//! samples cannot keep a file for ever.

use std::collections::BTreeMap;

use crate::engine::RawFile;
use crate::model::TimeRange;

/// The raw datafiles that hold a recent backfill.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Backfills {
    /// Files up to this number were sealed when they were last seen, so only higher ones can have new samples.
    pub highest_sealed: u64,
    /// By file number.
    pub files: BTreeMap<u64, BackfilledFile>,
    /// The number and size of the open file when it was last seen.
    pub open_file: Option<(u64, u64)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BackfilledFile {
    /// The times in the file that were past the retention.
    pub range: TimeRange,
    /// When the file was last appended to.
    pub written_ms: i64,
}

impl Backfills {
    /// Updates the list from the raw tier's files. Samples older than `retention_ms` are a backfill, which is
    /// remembered for `keep_ms`. Returns whether the record has to be saved. A change to the open file needs no save,
    /// since a start assumes that this file is newly written.
    pub fn observe(&mut self, files: &[RawFile], now_ms: i64, retention_ms: i64, keep_ms: i64) -> bool {
        let mut has_changed = self.follow_compaction(files);
        // Numbers start afresh in a tier whose folder was lost.
        self.highest_sealed = self.highest_sealed.min(files.iter().map(|file| file.number).max().unwrap_or(0));
        let highest_sealed = self.highest_sealed;
        for file in files.iter().filter(|file| file.number > highest_sealed) {
            let range = file.range.before(now_ms.saturating_sub(retention_ms));
            if !range.is_empty() && self.open_file != Some((file.number, file.size_bytes)) {
                self.files.insert(file.number, BackfilledFile { range, written_ms: now_ms });
            }
            if file.is_sealed {
                self.highest_sealed = file.number;
                has_changed = true;
            }
        }
        self.open_file = files.last().filter(|file| !file.is_sealed).map(|file| (file.number, file.size_bytes));
        // After the clock has been set back, a file's time counts from now.
        self.files.values_mut().for_each(|file| file.written_ms = file.written_ms.min(now_ms));
        self.files.retain(|_, file| now_ms.saturating_sub(file.written_ms) < keep_ms);
        has_changed
    }

    /// Compaction moves samples into older files. If a file has lost some of its backfilled times, the older files that
    /// have those times take over its entry. Returns whether any entry has moved.
    fn follow_compaction(&mut self, files: &[RawFile]) -> bool {
        let range_of = |number: u64| files.iter().find(|file| file.number == number).map(|file| file.range);
        let has_lost =
            |&number: &u64, entry: &mut BackfilledFile| range_of(number).is_none_or(|range| !range.covers(entry.range));
        let moved = Vec::from_iter(self.files.extract_if(.., has_lost));
        for (number, entry) in &moved {
            for file in files.iter().filter(|file| file.number <= *number && file.range.overlaps(entry.range)) {
                let range = entry.range.intersect(file.range);
                let own = self.files.entry(file.number).or_insert(BackfilledFile { range, ..*entry });
                own.range = own.range.hull(range);
                own.written_ms = own.written_ms.max(entry.written_ms);
            }
        }
        !moved.is_empty()
    }

    /// The numbers of the files that were backfilled after this time.
    pub fn written_after(&self, time_ms: i64) -> Vec<u64> {
        self.files.iter().filter(|(_, file)| file.written_ms > time_ms).map(|(&number, _)| number).collect()
    }
}
