//! Companion series, which promtier keeps about other series and marks with the reserved label.
//!
//! They have entries like any other series, but never enter the cache. A sender that uses the label therefore always
//! misses the cache, and is rejected without a check on the fast path.

use super::SeriesIndex;
use super::hash::LabelSetKey;
use crate::model::{Labels, SeriesId, labels};

pub fn is_companion(canonical: &[u8]) -> bool {
    labels::pairs(canonical).any(|(name, _)| name == labels::COMPANION.as_bytes())
}

impl SeriesIndex {
    /// The id of exactly these labels, at one hash lookup for each segment. A damaged segment is skipped: a select over
    /// its time range fails, and outside that range its entries stand for no samples.
    pub fn find(&self, labels: &Labels) -> Option<SeriesId> {
        self.state.read().find(LabelSetKey::of(labels.wire()), labels.wire()).map(|(entry, _)| entry.id)
    }
}
