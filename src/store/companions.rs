//! Companions: hidden series that hold what promtier has found out about another series.
//!
//! A companion has its source's labels and one reserved label, whose value names the companion's kind. So the WAL, the
//! tiers, retention and snapshots treat it like any series, and a selector that reaches the source reaches it too.
//! Whatever shows series or labels to a user must therefore pass its matchers through [`hidden_from`].

use std::sync::LazyLock;

use crate::model::{Labels, MatchKind, Matcher, labels};

/// The kind that has a 1 at the time of each anomalous sample.
const ANOMALIES: &str = "anomalies";

/// Returns the matchers with one more, which excludes all companions. An index file without companions drops that
/// matcher at once.
pub fn hidden_from(matchers: &[Matcher]) -> Vec<Matcher> {
    static NO_COMPANION: LazyLock<Matcher> =
        LazyLock::new(|| Matcher::compile(labels::COMPANION, MatchKind::Equal, "").expect("only a pattern can fail"));
    matchers.iter().chain([&*NO_COMPANION]).cloned().collect()
}

/// The matcher that selects all companions.
pub fn any() -> Matcher {
    Matcher::compile(labels::COMPANION, MatchKind::NotEqual, "").expect("only a pattern can fail")
}

/// The labels of the companion that holds a series' anomaly flags.
pub fn anomaly_labels(source: &Labels) -> Labels {
    Labels::new(source.iter().chain([(labels::COMPANION, ANOMALIES)]))
}
