//! Series that carry the reserved label. They have entries like any other, but stay out of the cache: that is how a
//! sender's use of the label is caught without a check on known series.

use std::sync::atomic::Ordering;

use super::hash::{self, Key};
use super::hours::{Hour, Hours};
use super::{Known, Miss, Registry, Unresolved, Wanted};
use crate::model::{Labels, SeriesId, labels};
use crate::system::Result;

pub fn is_companion(canonical: &[u8]) -> bool {
    labels::pairs(canonical).any(|(name, _)| name == labels::COMPANION.as_bytes())
}

impl Registry {
    /// Like `resolve`, for series with the reserved label. No range may be empty, and no limit on new series applies.
    pub fn resolve_companions<'w>(
        &self,
        wanted: impl Iterator<Item = Wanted<'w>>,
    ) -> Result<Vec<std::result::Result<Known, Unresolved>>> {
        let (mut misses, mut missed_labels, mut canonical) = (Vec::new(), Vec::new(), Vec::new());
        let mut answers = Vec::from_iter(wanted.enumerate().map(|(at, series)| {
            labels::canonicalize(series.labels, &mut canonical)?;
            let start = missed_labels.len();
            missed_labels.extend_from_slice(&canonical);
            misses.push(Miss { at, labels: start..missed_labels.len(), needed: Hours::of(series.range) });
            Ok(Known::default())
        }));
        {
            let _no_purge_starts = self.cache.read();
            let oldest = misses.iter().map(|miss| miss.needed.first).min();
            self.horizon.fetch_min(oldest.unwrap_or(Hour::MAX), Ordering::SeqCst);
        }
        for (miss, entry) in misses.iter().zip(self.register(&misses, &missed_labels, &Default::default())?) {
            let placement = hash::placement(&missed_labels[miss.labels.clone()]);
            answers[miss.at] = entry.map(|entry| Known { id: entry.id, placement });
        }
        Ok(answers)
    }

    /// The id of exactly these labels, at one hash lookup for each segment. A damaged segment is passed over: a select
    /// over its time range fails, and outside that range its entries stand for no samples.
    pub fn find(&self, labels: &Labels) -> Option<SeriesId> {
        self.state.read().find(Key::of(labels.wire()), labels.wire()).map(|(entry, _)| entry.id)
    }
}
