//! Series that carry the reserved label. They have entries like any other, but stay out of the cache: that is how a
//! sender's use of the label is caught without a check on known series.

use super::Registry;
use super::hash::Key;
use crate::model::{Labels, SeriesId, labels};

pub fn is_companion(canonical: &[u8]) -> bool {
    labels::pairs(canonical).any(|(name, _)| name == labels::COMPANION.as_bytes())
}

impl Registry {
    /// The id of exactly these labels, at one hash lookup for each segment. A damaged segment is passed over: a select
    /// over its time range fails, and outside that range its entries stand for no samples.
    pub fn find(&self, labels: &Labels) -> Option<SeriesId> {
        self.state.read().find(Key::of(labels.wire()), labels.wire()).map(|(entry, _)| entry.id)
    }
}
