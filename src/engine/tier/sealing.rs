//! How large and old a datafile gets before it is sealed.

use super::{FileSet, Tier};
use crate::io::Result;
use crate::model::MINUTE_MS;

/// How many files a tier aims for. Dropping one then frees about 2% of the tier, and a query over the whole tier reads
/// few indexes.
const FILES_PER_TIER: u64 = 50;
const MIN_FILE_BYTES: u64 = 4 << 20;
pub const MAX_FILE_BYTES: u64 = 512 << 20;
/// A quota holds at least this many files, even if they must be smaller than `MIN_FILE_BYTES`.
const MIN_FILES_PER_QUOTA: u64 = 4;
/// However short the retention, a file stays open for this long.
const MIN_FILE_AGE_MS: i64 = MINUTE_MS;

impl Tier {
    /// How much of the retention one file should cover.
    pub(super) fn share_ms(&self) -> Option<i64> {
        self.limits.retention_ms().map(|retention_ms| retention_ms / FILES_PER_TIER as i64)
    }

    /// The steps in which files go under a retention of `age_ms`.
    pub fn share_of(age_ms: i64) -> i64 {
        (age_ms / FILES_PER_TIER as i64).max(MIN_FILE_AGE_MS)
    }

    /// The size at which the open file is sealed.
    pub(super) fn full_size(&self, state: &FileSet) -> u64 {
        match self.limits.quota_bytes() {
            Some(quota) => {
                (quota / FILES_PER_TIER).clamp(MIN_FILE_BYTES, MAX_FILE_BYTES).min(quota / MIN_FILES_PER_QUOTA)
            }
            None => {
                let bytes: u64 = state.files.iter().map(|entry| entry.summary.size).sum();
                // While a tier grows, its older files are smaller than its newer ones. Twice the share makes up for it.
                (2 * bytes / FILES_PER_TIER).clamp(MIN_FILE_BYTES, MAX_FILE_BYTES)
            }
        }
    }

    /// Seals the open file, unless it is empty.
    pub fn seal_now(&self) -> Result<()> {
        let state = &mut *self.state.lock();
        if state.writer.as_ref().is_some_and(|writer| !writer.is_empty()) { self.seal(state) } else { Ok(()) }
    }

    /// Seals the open file if it is full, holds deleted samples, or holds only samples that are expired or old enough
    /// to be cold. Also seals a file that has been open for its share of the retention, for `filter_age_ms` or for
    /// `cold_after_ms`.
    pub fn seal_if_due(&self, now_ms: i64, horizon_ms: i64, filter_age_ms: Option<i64>) -> Result<()> {
        let state = &mut *self.state.lock();
        let Some(writer) = state.writer.as_ref().filter(|writer| !writer.is_empty()) else { return Ok(()) };
        // After the clock has been set back, the file's age counts from now.
        state.manifest.open_since_ms = state.manifest.open_since_ms.min(now_ms);
        let age_ms = now_ms.saturating_sub(state.manifest.open_since_ms);
        let cold_after_ms = self.options.cold_after_ms;
        let is_old =
            [self.share_ms(), filter_age_ms, cold_after_ms].into_iter().flatten().any(|limit_ms| age_ms >= limit_ms);
        let horizon_ms = horizon_ms.max(cold_after_ms.map_or(i64::MIN, |age_ms| now_ms.saturating_sub(age_ms)));
        let must_rewrite = state.files.last().is_some_and(|open| open.compaction.must_rewrite);
        let is_due = age_ms >= MIN_FILE_AGE_MS && (is_old || must_rewrite || writer.summary.range.end_ms < horizon_ms);
        if is_due || writer.is_full(self.full_size(state)) { self.seal(state) } else { Ok(()) }
    }
}
