//! Reports of damage, and what a start or a check of a data folder has found.
//!
//! The code that opens a file already detects its damage and knows what is lost, and reports both to the folder's
//! [`Reporter`]. An offline check runs the same code and reads the reporter's findings, so the check and a start cannot
//! disagree.

use std::collections::HashSet;
use std::path::Path;
use std::sync::Arc;

use super::StorageError;
use crate::sync::Mutex;

/// The most findings of each kind that are listed, which is more than anyone reads. Further damage is only counted.
const MAX_LISTED: usize = 1000;

/// What is wrong with a data folder.
#[derive(Clone, Debug, Default)]
pub struct Findings {
    /// One message for each damaged location. A message names the file, mostly with an offset, and what is lost.
    pub damage: Vec<String>,
    pub unlisted_damage: u64,
    /// Harmless traces of a crash, which the next start repairs.
    pub notes: Vec<String>,
}

/// Collects the reports about one data folder, from any thread. Clones share the findings. By default, damage is also
/// logged and counted in the metrics.
#[derive(Clone, Default)]
pub struct Reporter(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    is_silent: bool,
    findings: Findings,
    /// The files and offsets of the findings, so that a location which is reported twice is listed once.
    locations: HashSet<String>,
    damage_count: u64,
}

impl Reporter {
    /// A reporter that only gathers findings, for a command that prints them itself.
    pub fn silent() -> Self {
        Self(Arc::new(Mutex::new(State { is_silent: true, ..State::default() })))
    }

    /// Logs all damage that is reported after this call.
    pub fn start_logging(&self) {
        self.0.lock().is_silent = false;
    }

    /// Reports damage that the caller works around. `outcome` says what becomes of the data.
    pub fn report(&self, error: &StorageError, outcome: &str) {
        let mut state = self.0.lock();
        state.add_damage(error, outcome);
        if state.is_silent {
            return;
        }
        drop(state);
        let part = if let StorageError::Damaged { part, .. } = error { part } else { "file" };
        metrics::counter!("promtier_damage_found_total", "part" => part).increment(1);
        tracing::error!("{error}; {outcome}");
    }

    /// Records a trace of a crash that is not damage.
    pub fn note(&self, path: &Path, text: impl std::fmt::Display) {
        let notes = &mut self.0.lock().findings.notes;
        if notes.len() < MAX_LISTED {
            notes.push(format!("{}: {text}", path.display()));
        }
    }

    /// How often damage has been reported, repeats included.
    pub fn damage_count(&self) -> u64 {
        self.0.lock().damage_count
    }

    pub fn findings(&self) -> Findings {
        self.0.lock().findings.clone()
    }

    /// Runs `work`, and returns the findings that were reported meanwhile.
    #[cfg(test)]
    pub fn gather<T>(&self, work: impl FnOnce() -> T) -> (T, Findings) {
        *self.0.lock() = State::default();
        (work(), self.findings())
    }
}

impl State {
    fn add_damage(&mut self, error: &StorageError, outcome: &str) {
        self.damage_count += 1;
        let has_room = self.findings.damage.len() < MAX_LISTED;
        // A server runs for months, so `locations` must stop growing. The server's log has the remaining reports.
        if !has_room && !self.is_silent {
            return;
        }
        let location = match error {
            StorageError::Damaged { path, offset, .. } => format!("{} {offset}", path.display()),
            _ => error.to_string(),
        };
        if !self.locations.insert(location) {
            return;
        }
        if has_room {
            self.findings.damage.push(format!("{error}; {outcome}"));
        } else {
            self.findings.unlisted_damage += 1;
        }
    }
}
