//! Companions: hidden series that hold what promtier has found out about another series.
//!
//! A companion has its source's labels and the reserved one, whose value names its kind. So the log, the tiers,
//! retention and snapshots treat it like any series, and a selector that reaches the source reaches it too. Whatever
//! shows series or labels to a user must therefore pass its matchers through [`hidden_from`].

use std::sync::LazyLock;

use super::{Error, Series, Store, WriteBatch};
use crate::model::{Labels, MatchKind, Matcher, Sample, labels};

/// The kind that has a 1 at the time of each anomalous sample.
const ANOMALIES: &str = "anomalies";

/// The same conditions, and one that no companion meets. An index file without companions drops it at once.
pub(super) fn hidden_from(matchers: &[Matcher]) -> Vec<Matcher> {
    static NO_COMPANION: LazyLock<Matcher> =
        LazyLock::new(|| Matcher::compile(labels::COMPANION, MatchKind::Equal, "").expect("only a pattern can fail"));
    matchers.iter().chain([&*NO_COMPANION]).cloned().collect()
}

/// The labels of the companion that holds a series' anomaly flags.
pub(super) fn anomaly_labels(source: &Labels) -> Labels {
    Labels::new(source.iter().chain([(labels::COMPANION, ANOMALIES)]))
}

impl Store {
    /// The series that has a sample of value 1 at the time of each anomalous sample of `series`, and no others. `None`
    /// if no sample was ever flagged.
    pub(crate) fn anomalies(&self, series: &Series) -> Result<Option<Series>, Error> {
        let labels = anomaly_labels(series.labels());
        Ok(self.core.registry.find(&labels).map(|id| Series::new(labels, id)))
    }

    /// Durably marks as anomalous the samples that these series have at these times. Marking one twice changes nothing.
    pub(crate) fn flag_anomalies(&self, flags: &[(&Series, &[i64])]) -> Result<(), Error> {
        let all_labels = Vec::from_iter(flags.iter().map(|(series, _)| anomaly_labels(series.labels())));
        let mut batch = WriteBatch::new();
        batch.of_companions = true;
        for (labels, (_, times)) in all_labels.iter().zip(flags) {
            batch.add(labels, times.iter().map(|&time_ms| Sample::new(time_ms, 1.0)));
        }
        self.write(&batch).map(drop)
    }
}
