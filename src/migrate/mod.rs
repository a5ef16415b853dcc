//! Moving history in and out: from a server or TSDB blocks to a promtier, between replicas, and from a data folder to
//! OpenMetrics. Errors are messages for the operator.

pub mod blocks;
pub mod client;
mod courier;
mod endpoint;
mod export;
mod import;
mod label_edits;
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

use std::fmt;

pub use endpoint::{CredentialFiles, Endpoint};
pub use export::Export;
pub use import::{Import, Source};
pub use label_edits::LabelEdits;
pub use repair::Repair;
pub use state_file::Checkpoint;

use crate::model::{MatchKind, Matcher, TimeRange, labels};

/// The series and times to move.
pub struct Selection {
    /// A series is moved if any selector matches it.
    selectors: Vec<Vec<Matcher>>,
    /// Whether no selector was given. `selectors` then asks a server for all series that have a name.
    has_all_series: bool,
    range: TimeRange,
}

impl Selection {
    /// An empty list of selectors selects every series.
    pub fn new(mut selectors: Vec<Vec<Matcher>>, range: TimeRange) -> Self {
        let has_all_series = selectors.is_empty();
        if has_all_series {
            selectors
                .push(vec![Matcher::compile(labels::NAME, MatchKind::NotEqual, "").expect("only a pattern can fail")]);
        }
        Self { selectors, has_all_series, range }
    }

    /// Whether the series with these labels in wire form is selected.
    fn has(&self, wire: &[u8]) -> bool {
        self.has_all_series || self.selectors.iter().any(|matchers| Matcher::all_match(matchers, wire))
    }
}

/// This output is hashed into the name of an import's state file, so changing it keeps imports from resuming.
impl fmt::Debug for Selection {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Selection").field("selectors", &self.selectors).field("range", &self.range).finish()
    }
}
