//! Sets an import up: checks the receiver, finds where an earlier run stopped, and hands over to the source.

use std::path::PathBuf;
use std::time::Duration;

use super::blocks::{BlockSource, BlockStore, Omissions};
use super::endpoint::Endpoint;
use super::progress::ProgressDisplay;
use super::retention::ReceiverRetention;
use super::retry::Retrier;
use super::rollups::{self, RollupWriter};
use super::state_file::StateFile;
use super::transfer::Transfer;
use super::writer::RemoteWriter;
use super::{LabelEdits, Selection, windows};
use crate::io::{Clock, SystemClock};
use crate::model::TimeRange;

/// Where an import reads.
pub enum Source {
    /// The remote-read URL of a server. If the server has no such route, it may be a VictoriaMetrics.
    Server(Box<Endpoint>),
    Blocks(BlockStore),
}

/// The parameters of an import.
pub struct Import {
    pub from: Source,
    pub to: Endpoint,
    pub selection: Selection,
    pub label_edits: LabelEdits,
    /// Whether a promtier's rollups are copied where its raw samples have expired.
    pub with_rollups: bool,
    /// How much time one step covers, above zero. `None` leaves that to the source.
    pub window_ms: Option<i64>,
    /// How long a failing step is retried.
    pub retry_for: Duration,
    pub state_path: Option<PathBuf>,
}

impl Import {
    /// Runs the import, and returns a summary line. Fails if any selected sample was not copied.
    pub fn run(self) -> Result<String, String> {
        let job = self.job();
        let Self { from, to, mut selection, label_edits, with_rollups, window_ms, retry_for, state_path } = self;
        let state_file = StateFile::new(state_path, &job);
        let progress = ProgressDisplay::new();
        let resumed = state_file.load()?;
        if let Some(checkpoint) = resumed {
            let done = TimeRange::print_time(checkpoint.done_ms);
            let path = state_file.path();
            progress.print(&format!("resuming after {done}; to start over, remove {path}"));
        }
        let retrier = Retrier::new(retry_for, progress.printer());
        let writer = RemoteWriter::connect(&to, &label_edits, &retrier, progress.printer())?;
        let retention = ReceiverRetention::ask(&to);
        let rollups = RollupWriter::new(&to, &label_edits, &retrier, progress.printer());
        let mut transfer =
            Transfer::new(writer, rollups, progress, retrier, retention, state_file, SystemClock.now_ms());
        let omissions = match from {
            Source::Server(endpoint) => {
                selection.range =
                    resumed.map_or(selection.range, |checkpoint| selection.range.after(checkpoint.done_ms));
                if with_rollups {
                    selection.range = rollups::copy_expired(&endpoint, &selection, window_ms, &mut transfer)?;
                }
                windows::copy(*endpoint, &selection, window_ms, &mut transfer)?;
                Omissions::default()
            }
            Source::Blocks(store) => {
                let (selection, label_edits, retrier) = (&selection, &label_edits, transfer.retrier.clone());
                BlockSource { store: &store, selection, label_edits, window_ms, retrier, resumed }
                    .copy(&mut transfer)?
            }
        };
        transfer.finish(omissions)
    }

    /// The text that tells this import's state file from those of others.
    fn job(&self) -> String {
        let from = match &self.from {
            Source::Server(endpoint) => endpoint.identity(),
            Source::Blocks(store) => store.identity().into(),
        };
        let job = format!("{from} {} {:?}", self.to.identity(), self.selection);
        let job = if self.with_rollups { job + " with rollups" } else { job };
        if self.label_edits.is_empty() { job } else { format!("{job} {:?}", self.label_edits) }
    }
}
