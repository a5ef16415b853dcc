//! How large and old a datafile gets, and when it goes.

use super::{State, Tier};
use crate::model::{DAY_MS, MINUTE_MS, TimeRange};
use crate::system::Result;

/// Dropping a file then frees about 2% of a tier, and a query over all of it looks into few indexes.
const FILES_PER_TIER: u64 = 50;
const MIN_FILE_BYTES: u64 = 4 << 20;
pub const MAX_FILE_BYTES: u64 = 512 << 20;
/// Under a quota too small for files of the usual least size, so that it still holds this many.
const MIN_FILES_PER_QUOTA: u64 = 4;
/// However short the retention, a file stays open for this long.
const MIN_FILE_AGE_MS: i64 = MINUTE_MS;
/// No write is taken this far ahead, so a file that reaches further was written while the clock was wrong.
const FAR_AHEAD_MS: i64 = 3 * DAY_MS;
/// More than the manifest takes for each file, and for itself.
const MANIFEST_BYTES_PER_FILE: u64 = 80;

/// Datafiles that are due to be dropped.
#[derive(Debug)]
pub struct Due {
    pub(super) numbers: Vec<u64>,
    /// From their oldest sample to their newest.
    pub range: TimeRange,
}

impl Due {
    pub fn is_empty(&self) -> bool {
        self.numbers.is_empty()
    }
}

impl Tier {
    /// How much of the retention one file should cover.
    pub(super) fn share_ms(&self) -> Option<i64> {
        self.options.retention_ms.map(|retention_ms| retention_ms / FILES_PER_TIER as i64)
    }

    /// The size at which the open file is sealed.
    pub(super) fn full_size(&self, state: &State) -> u64 {
        match self.options.quota_bytes {
            Some(quota) => {
                (quota / FILES_PER_TIER).clamp(MIN_FILE_BYTES, MAX_FILE_BYTES).min(quota / MIN_FILES_PER_QUOTA)
            }
            None => {
                let bytes: u64 = state.files.iter().map(|member| member.summary.size).sum();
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

    /// Seals the open file if it is full, holds deleted samples or only expired ones, or has been open for its share of
    /// the retention or for `filter_age_ms`. Likewise if it has been open until it could be cold, or could be so now.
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
        let must_rewrite = state.files.last().is_some_and(|open| open.condition.must_rewrite);
        let is_due = age_ms >= MIN_FILE_AGE_MS && (is_old || must_rewrite || writer.summary.range.end_ms < horizon_ms);
        if is_due || writer.is_full(self.full_size(state)) { self.seal(state) } else { Ok(()) }
    }

    /// The sealed files that hold nothing from `horizon_ms` on, and the oldest ones that are over the quota.
    pub fn due(&self, now_ms: i64, horizon_ms: i64) -> Due {
        let state = self.state.lock();
        // A file may override pages in an older one, and so must not go before it.
        let mut kept = Vec::<TimeRange>::new();
        let (expired, unexpired): (Vec<_>, Vec<_>) = state.sealed().iter().partition(|member| {
            let range = self.options.step.map_or(member.summary.range, |step| step.widen(member.summary.range));
            let goes = member.summary.range.end_ms < horizon_ms && !kept.iter().any(|older| older.overlaps(range));
            // Such a file overlaps all that follow it, and would keep them for as long as the clock was ahead.
            let is_far_ahead = member.summary.range.end_ms > now_ms.saturating_add(FAR_AHEAD_MS);
            kept.extend((!goes && !is_far_ahead).then_some(range));
            goes
        });
        let freed: u64 = expired.iter().map(|member| member.disk_bytes()).sum();
        let total: u64 = state.files.iter().map(|member| member.disk_bytes()).sum();
        let mut used = total.saturating_sub(freed) + MANIFEST_BYTES_PER_FILE * (state.files.len() as u64 + 1);
        let over_quota = unexpired.into_iter().take_while(|member| {
            let goes = self.options.quota_bytes.is_some_and(|quota| used > quota);
            used = used.saturating_sub(member.disk_bytes());
            goes
        });
        let mut due = Due { numbers: Vec::new(), range: TimeRange::EMPTY };
        for member in expired.into_iter().chain(over_quota) {
            due.numbers.push(member.file.number);
            due.range = due.range.hull(member.summary.range);
        }
        due
    }

    /// Drops files. Readers that hold them finish first.
    pub fn drop_files(&self, due: &Due) -> Result<()> {
        if due.is_empty() {
            return Ok(());
        }
        let state = &mut *self.state.lock();
        self.change_files(state, &due.numbers, |state| {
            state.manifest.floor_ms = state.manifest.floor_ms.max(due.range.last_ms());
        })?;
        metrics::counter!("promtier_rotations_total", "tier" => self.home.tier.to_string())
            .increment(due.numbers.len() as u64);
        Ok(())
    }

    /// Makes a change and drops files in one durable step, or does neither.
    pub(super) fn change_files(&self, state: &mut State, drop: &[u64], change: impl FnOnce(&mut State)) -> Result<()> {
        let before = (state.files.clone(), state.manifest.clone());
        change(state);
        let gone = Vec::from_iter(state.files.extract_if(.., |member| drop.contains(&member.file.number)));
        state.manifest.dropped.extend(drop);
        state.unsaved = true;
        if let Err(error) = self.save(state) {
            (state.files, state.manifest) = before;
            return Err(error);
        }
        self.publish(state);
        gone.iter().for_each(|member| member.file.remove_when_unused());
        Ok(())
    }
}
