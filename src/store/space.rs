//! Read-only mode: writes are refused while the disk is short of space, and everything else goes on.
//!
//! There are two ways in. Free space is looked at before each write, and must cover the operator's minimum as well as
//! the store's own next flush and checkpoint. And the disk may refuse bytes whatever it reports, as under a quota; then
//! the mode lasts until a whole turn of upkeep and a trial write have succeeded.
//!
//! No acknowledged sample depends on any of this: a full disk fails a call as any fault does.

use parking_lot::Mutex;

use super::{Core, Error};
use crate::model::MINUTE_MS;
use crate::system::{Limit, Result};

/// For manifests, index files and the blocks that small files round up to.
const SLACK_BYTES: u64 = 1 << 20;
/// A usual request's record in the log. Its name marks it as unfinished, so a start removes one that a crash left.
const TRIAL_BYTES: usize = 64 << 10;
const TRIAL_NAME: &str = "trial.tmp";
/// A longer gap between two turns of upkeep is a jump of the clock, which must not age any sample.
const MAX_TURN_MS: i64 = 5 * MINUTE_MS;

pub struct Space {
    min_free_bytes: u64,
    state: Mutex<State>,
}

struct State {
    /// What the disk last refused, until it is shown to take writes again.
    refusal: Option<String>,
    is_read_only: bool,
    last_turn_ms: i64,
}

impl Space {
    pub fn new(min_free_bytes: u64, now_ms: i64) -> Self {
        Self { min_free_bytes, state: Mutex::new(State { refusal: None, is_read_only: false, last_turn_ms: now_ms }) }
    }
}

fn read_only(shortage: &str) -> Error {
    Limit::FreeDisk.count_hit();
    Error::unavailable(format!("promtier is read-only until there is space: {shortage}"))
}

impl Core {
    /// What flushing the pages in memory and writing a checkpoint may take. The log holds those pages, so its size
    /// bounds theirs, and half as much again is for their rollups.
    fn upkeep_bytes(&self) -> u64 {
        let log = self.wal.size();
        (log.segment_bytes + log.checkpoint_bytes) * 3 / 2 + SLACK_BYTES
    }

    /// Why writes are refused, if they are. Logs a change of mode.
    fn shortage(&self) -> Option<String> {
        let (free, least, upkeep) = (self.root.free_bytes(), self.space.min_free_bytes, self.upkeep_bytes());
        let mut state = self.space.state.lock();
        let shortage = match free {
            Some(free) if free < least => {
                Some(format!("the disk has {free} bytes free, and --min-free-disk is {least}"))
            }
            Some(free) if free < upkeep => {
                Some(format!("the disk has {free} bytes free, and the next flush and checkpoint may need {upkeep}"))
            }
            _ => state.refusal.clone(),
        };
        match (&shortage, std::mem::replace(&mut state.is_read_only, shortage.is_some())) {
            (Some(shortage), false) => {
                metrics::counter!("promtier_read_only_entered_total").increment(1);
                tracing::warn!("read-only until there is space: {shortage}");
            }
            (None, true) => tracing::info!("there is space, and writes are taken again"),
            _ => {}
        }
        shortage
    }

    /// How much can be written without making the store read-only.
    pub(super) fn spare_bytes(&self) -> u64 {
        let required = self.space.min_free_bytes.max(self.upkeep_bytes());
        if self.shortage().is_some() { 0 } else { self.root.free_bytes().unwrap_or(u64::MAX).saturating_sub(required) }
    }

    /// Runs a write, unless the store is read-only, and makes it so if the disk turns out to be full.
    pub(super) fn with_space<T>(
        &self,
        write: impl FnOnce() -> std::result::Result<T, Error>,
    ) -> std::result::Result<T, Error> {
        match self.shortage() {
            Some(shortage) => Err(read_only(&shortage)),
            None => write().map_err(|error| self.note_if_full(error)),
        }
    }

    /// Makes the store read-only if a write failed for lack of space. Returns the error for its sender.
    pub(super) fn note_if_full(&self, error: Error) -> Error {
        if !error.is_disk_full() {
            return error;
        }
        self.space.state.lock().refusal = Some(error.to_string());
        read_only(&self.shortage().unwrap_or_else(|| error.to_string()))
    }

    /// A turn of the engine's upkeep, and whatever a shortage of space adds to it.
    pub(super) fn turn(&self) -> Result<()> {
        let (is_read_only, now_ms) = (self.shortage().is_some(), self.clock.now_ms());
        let (passed_ms, was_refused) = {
            let mut state = self.space.state.lock();
            (now_ms.saturating_sub(std::mem::replace(&mut state.last_turn_ms, now_ms)), state.refusal.is_some())
        };
        if is_read_only {
            // Retention waits for newer samples, which would wait for retention.
            self.engine.age_by(passed_ms.clamp(0, MAX_TURN_MS));
        }
        let maintained = self.maintain();
        let outcome = maintained.clone().or_else(|error| if error.is_cold() { Ok(()) } else { Err(error) });
        let outcome = outcome.and_then(|()| self.shrink_log(is_read_only));
        let outcome = outcome.and_then(|()| if was_refused { self.try_writing() } else { Ok(()) });
        match &outcome {
            Err(error) if error.is_disk_full() => {
                self.space.state.lock().refusal = Some(error.to_string());
                let _alone = self.maintenance.lock();
                if self.engine.shed()? {
                    tracing::info!("dropped a datafile that was due, to make room on the full disk");
                }
            }
            Ok(()) if was_refused => self.space.state.lock().refusal = None,
            _ => {}
        }
        self.shortage();
        outcome.and(maintained)
    }

    /// Writes a checkpoint early when space is scarce, as a shorter log both takes less and needs less kept free.
    fn shrink_log(&self, is_read_only: bool) -> Result<()> {
        let log = self.wal.size();
        let is_due = if is_read_only {
            log.segment_bytes > 0 || self.engine.has_flushed_since_checkpoint()
        } else {
            log.segment_bytes > log.checkpoint_bytes.max(SLACK_BYTES)
                && self.root.free_bytes().is_some_and(|free| free < self.space.min_free_bytes + 2 * self.upkeep_bytes())
        };
        if is_due { self.checkpoint(&mut self.maintenance.lock()) } else { Ok(()) }
    }

    fn try_writing(&self) -> Result<()> {
        self.wal.commit_all()?;
        let folder = self.root.existing("wal");
        let written =
            folder.create(TRIAL_NAME).and_then(|file| file.write_at(0, &[0; TRIAL_BYTES]).and_then(|()| file.sync()));
        written.and(folder.remove(TRIAL_NAME))
    }

    pub(super) fn publish_space(&self) {
        metrics::gauge!("promtier_read_only").set(u8::from(self.shortage().is_some()));
        metrics::gauge!("promtier_disk_required_bytes").set(self.space.min_free_bytes.max(self.upkeep_bytes()) as f64);
        if let Some(free) = self.root.free_bytes() {
            metrics::gauge!("promtier_disk_free_bytes").set(free as f64);
        }
    }
}

/// For a save that only shortens the next start, and so need not fail a stop on a full disk.
pub(super) fn excuse_full_disk(error: Error) -> std::result::Result<(), Error> {
    if !error.is_disk_full() {
        return Err(error);
    }
    tracing::warn!("{error}; nothing is lost, and the next start replays the log");
    Ok(())
}
