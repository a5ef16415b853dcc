//! Carries out a [`DropPlan`], and logs each removal.

use super::Tier;
use super::drop_plan::{Cut, DropCause, DropLimits, DropPlan, FileDrop, Leftover, PendingCut};
use super::trim::{TrimPlan, Trimmer};
use super::view::FileEntry;
use crate::io::Result;
use crate::model::TimeRange;

/// A call ends after rewriting this much, so that flushes can run. The next plan resumes the cut.
const REWRITTEN_BYTES_PER_CALL: u64 = 64 << 20;

/// What a cut did to one file.
enum CutOutcome {
    Dropped,
    Rewritten(FileEntry),
    Unchanged,
}

/// Removes a tier's data for its retention and its quota.
#[derive(Clone, Copy)]
pub struct DataDropper<'a> {
    pub(super) tier: &'a Tier,
}

impl DataDropper<'_> {
    /// Removes the plan's data. Readers that hold the files finish first. The caller holds the maintenance lock.
    pub fn drop_data(self, plan: &DropPlan) -> Result<()> {
        for &FileDrop { number, cause, .. } in &plan.whole {
            if let Some((entry, _)) = self.file_and_earlier_ones(number) {
                self.drop_file(&entry, cause, plan.limits)?;
            }
        }
        plan.cut.as_ref().map_or(Ok(()), |cut| self.apply_cut(cut, plan.limits))
    }

    /// Drops one file of the plan without writing a byte, if `may_go` allows that for the file's range, and returns the
    /// range. The next start finds the file missing, and raises the floor from the old manifest.
    pub fn drop_without_writing(
        self,
        plan: &DropPlan,
        may_go: impl Fn(TimeRange) -> bool,
    ) -> Result<Option<TimeRange>> {
        let first = self.first_whole_file(plan).filter(|(entry, _)| may_go(entry.summary.range));
        let Some((entry, cause)) = first else { return Ok(None) };
        let state = &mut *self.tier.state.lock();
        let number = entry.file.number;
        // The previous removal must be durable first, since this file may override the file that was removed then.
        self.tier.context.folder.sync()?;
        state.files.retain(|own| own.file.number != number);
        state.unsealed.retain(|writer| writer.file.number != number);
        state.manifest.floor_ms = state.manifest.floor_ms.max(entry.summary.range.last_ms());
        state.manifest.dropped.push(number);
        state.unsaved = true;
        self.tier.publish(state);
        entry.file.remove_when_unused();
        self.log_drop(entry.summary.range, entry.disk_bytes(), cause, plan.limits);
        Ok(Some(entry.summary.range))
    }

    /// The first sealed file of which the plan leaves nothing.
    fn first_whole_file(self, plan: &DropPlan) -> Option<(FileEntry, DropCause)> {
        if let Some(&FileDrop { number, cause, .. }) = plan.whole.first() {
            return Some((self.file_and_earlier_ones(number)?.0, cause));
        }
        let cut = plan.cut.as_ref()?;
        let sealed = self.tier.state.lock().sealed().to_vec();
        let goes_whole = |&at: &usize| {
            let entry = &sealed[at];
            let earlier = &sealed[..at];
            entry.summary.range.end_ms <= cut.until_ms
                && !earlier.iter().any(|other| other.compaction.replacing)
                && TrimPlan::of(self.tier, entry, earlier, cut.until_ms)
                    .is_ok_and(|trim_plan| trim_plan.keeps_nothing())
        };
        (0..sealed.len()).find(goes_whole).map(|at| (sealed[at].clone(), cut.cause))
    }

    fn file_and_earlier_ones(self, number: u64) -> Option<(FileEntry, Vec<FileEntry>)> {
        let files = &self.tier.state.lock().files;
        let at = files.iter().position(|entry| entry.file.number == number)?;
        Some((files[at].clone(), files[..at].to_vec()))
    }

    fn drop_file(self, entry: &FileEntry, cause: DropCause, limits: DropLimits) -> Result<()> {
        self.tier.change_files(&mut self.tier.state.lock(), &[entry.file.number], |state| {
            state.manifest.floor_ms = state.manifest.floor_ms.max(entry.summary.range.last_ms());
        })?;
        self.log_drop(entry.summary.range, entry.disk_bytes(), cause, limits);
        Ok(())
    }

    /// Cuts the files in order. A file that cannot be read is skipped, so that it does not block the others.
    fn apply_cut(self, cut: &Cut, limits: DropLimits) -> Result<()> {
        self.postpone(cut, &[]);
        let mut rewritten_bytes = 0;
        for (done, &number) in cut.numbers.iter().enumerate() {
            if rewritten_bytes >= REWRITTEN_BYTES_PER_CALL {
                self.postpone(cut, &cut.numbers[done..]);
                break;
            }
            if self.tier.state.lock().writer.as_ref().is_some_and(|writer| writer.file.number == number) {
                self.tier.seal(&mut self.tier.state.lock())?;
            }
            let Some((entry, earlier)) = self.file_and_earlier_ones(number) else { continue };
            let outcome = self.cut_file(&entry, &earlier, cut, limits);
            let remaining = match &outcome {
                Ok(CutOutcome::Dropped) => continue,
                Ok(CutOutcome::Rewritten(trimmed)) => {
                    rewritten_bytes += trimmed.summary.size;
                    trimmed
                }
                Ok(CutOutcome::Unchanged) | Err(_) => &entry,
            };
            if remaining.summary.range.start_ms <= cut.until_ms {
                self.note_leftover(number, Leftover { until_ms: cut.until_ms, tried_ms: limits.now_ms });
            }
            match outcome {
                Err(error) if error.is_damage() || error.is_cold() => self.log_leftover(&entry, cut, error),
                Err(error) => return Err(error),
                Ok(_) => {}
            }
        }
        Ok(())
    }

    fn cut_file(self, entry: &FileEntry, earlier: &[FileEntry], cut: &Cut, limits: DropLimits) -> Result<CutOutcome> {
        // After a failed swap an earlier file may be its compacted form on disk, whose pages no index shows.
        if earlier.iter().any(|other| other.compaction.replacing) {
            return Ok(CutOutcome::Unchanged);
        }
        let trim_plan = TrimPlan::of(self.tier, entry, earlier, cut.until_ms)?;
        if trim_plan.keeps_nothing() {
            return self.drop_file(entry, cut.cause, limits).map(|()| CutOutcome::Dropped);
        }
        if trim_plan.removed.is_empty() && !entry.compaction.replacing {
            return Ok(CutOutcome::Unchanged);
        }
        let needed_bytes = entry.disk_bytes().saturating_sub(entry.bytes_until(cut.until_ms, limits.now_ms));
        if let Some(free_bytes) = self.tier.context.folder.free_bytes().filter(|&free_bytes| free_bytes < needed_bytes)
        {
            let reason = format!("the disk has {free_bytes} bytes free, and a rewrite needs about {needed_bytes}");
            self.log_leftover(entry, cut, reason);
            return Ok(CutOutcome::Unchanged);
        }
        let trimmer = Trimmer { tier: self.tier };
        let Some(trimmed) = trimmer.trim(entry, &trim_plan)? else {
            return self.drop_file(entry, cut.cause, limits).map(|()| CutOutcome::Dropped);
        };
        if !trim_plan.removed.is_empty() {
            let freed_bytes = entry.disk_bytes().saturating_sub(trimmed.disk_bytes());
            self.log_drop(trim_plan.removed, freed_bytes, cut.cause, limits);
        }
        Ok(CutOutcome::Rewritten(trimmed))
    }

    /// Records which files are still to be cut.
    fn postpone(self, cut: &Cut, numbers: &[u64]) {
        for entry in &mut self.tier.state.lock().files {
            entry.due_cut =
                numbers.contains(&entry.file.number).then_some(PendingCut { until_ms: cut.until_ms, cause: cut.cause });
        }
    }

    fn note_leftover(self, number: u64, leftover: Leftover) {
        if let Some(entry) = self.tier.state.lock().files.iter_mut().find(|entry| entry.file.number == number) {
            entry.leftover = Some(leftover);
        }
    }

    fn log_leftover(self, entry: &FileEntry, cut: &Cut, reason: impl std::fmt::Display) {
        tracing::warn!(
            "tier {}: datafile {} keeps its data up to {} in spite of {}, until the next try: {reason}",
            self.tier.context.tier,
            entry.file.number,
            TimeRange::print_time(cut.until_ms),
            flag(cut.cause)
        );
    }

    fn log_drop(self, range: TimeRange, bytes: u64, cause: DropCause, limits: DropLimits) {
        let tier = self.tier.context.tier;
        metrics::counter!("promtier_rotations_total", "tier" => tier.to_string()).increment(1);
        let line = format!("tier {tier}: dropped {bytes} bytes of data from {range} for {}", flag(cause));
        if range.end_ms < limits.horizon_ms {
            tracing::info!("{line}");
        } else {
            tracing::warn!("{line}, before that data had expired; raise the quota to keep more");
        }
    }
}

/// The command-line flag that log lines name for a cause.
fn flag(cause: DropCause) -> &'static str {
    match cause {
        DropCause::Retention => "--retention",
        DropCause::Quota => "--disk-quota",
    }
}
