//! Moving history in and out: from a server or TSDB blocks to a promtier, between replicas, and from a data folder to
//! OpenMetrics. Errors are messages for the operator.

pub mod blocks;
pub mod client;
mod endpoint;
mod export;
mod import;
mod label_edits;
mod lane;
mod progress;
mod reader;
mod repair;
mod retention;
mod retry;
mod rollups;
mod state_file;
mod transfer;
pub mod victoria;
mod windows;
mod writer;

pub use endpoint::{CredentialFiles, Endpoint};
pub use export::Export;
pub use import::{Import, Source};
pub use label_edits::LabelEdits;
pub use repair::Repair;
pub use state_file::Checkpoint;

use crate::model::{MatchKind, Matcher, TimeRange, labels};

/// The series and times to move.
///
/// The `Debug` output is hashed into the name of an import's state file, so changing it keeps imports from resuming.
#[derive(Debug)]
pub struct Selection {
    /// A series is moved if any selector matches it.
    selectors: Vec<Vec<Matcher>>,
    range: TimeRange,
}

impl Selection {
    /// An empty list of selectors selects every series.
    pub fn new(mut selectors: Vec<Vec<Matcher>>, range: TimeRange) -> Self {
        if selectors.is_empty() {
            selectors
                .push(vec![Matcher::compile(labels::NAME, MatchKind::NotEqual, "").expect("only a pattern can fail")]);
        }
        Self { selectors, range }
    }
}
