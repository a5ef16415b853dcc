//! A delete by selectors, which reaches the exemplars, the record of deletes, the tiers and the limits on series.

use super::facade::Store;
use super::side::DeleteRecord;
use crate::engine::{Deletion, FilterSet};
use crate::error::Error;
use crate::model::{Matcher, SeriesId, TimeRange, labels};
use crate::runtime::Budget;

impl Store {
    /// Deletes, durably and from every tier, the samples and exemplars in `range` of the series that meet all the
    /// matchers of any selector. Returns the ids of those series, rising.
    ///
    /// A series that has no sample left stops counting against the limits on series.
    ///
    /// The budget applies to finding the series, and nothing is deleted if the budget runs out.
    pub fn delete(
        &self,
        selectors: &[Vec<Matcher>],
        range: TimeRange,
        budget: &Budget,
    ) -> Result<Vec<SeriesId>, Error> {
        let mut ids = Vec::new();
        let mut sent_ids = Vec::new();
        for matchers in selectors {
            for series in self.querier.select_with_companions(matchers, range, budget)? {
                ids.push(series.id());
                sent_ids.extend(series.labels().get(labels::COMPANION).is_none().then_some(series.id()));
            }
        }
        // The exemplars go first, because a start can finish an interrupted delete of samples, but not of exemplars.
        self.exemplars.delete(selectors, range, budget)?;
        let deletion = Deletion::new(ids, range);
        let ids = deletion.series().to_vec();
        if !ids.is_empty() {
            let mut maintenance = self.engine.maintenance();
            // Samples that come later are not deleted.
            let past = range.until(self.engine.retention().seen().end_ms);
            match (!past.is_empty()).then(|| DeleteRecord::add(&self.ledger_folder(), selectors, past)) {
                // A delete may be what makes room on a full disk.
                Some(Err(error)) if error.is_disk_full() => tracing::warn!("a repair may undo this delete: {error}"),
                recorded => recorded.unwrap_or(Ok(()))?,
            }
            maintenance.delete(deletion)?;
            drop(maintenance);
            self.release_emptied(sent_ids, range);
        }
        Ok(ids)
    }

    pub fn past_deletes(&self) -> Result<DeleteRecord, Error> {
        Ok(DeleteRecord::load(&self.ledger_folder())?)
    }

    /// Frees the places in the limits of those series that have no sample outside the deleted range.
    fn release_emptied(&self, mut ids: Vec<SeriesId>, deleted: TimeRange) {
        let lacks_samples =
            |id, range| self.engine.reader(id, FilterSet::NONE, range).has_samples(range).is_ok_and(|has| !has);
        ids.sort_unstable();
        ids.dedup();
        ids.retain(|&id| TimeRange::ALL.without(deleted).all(|range| lacks_samples(id, range)));
        if !ids.is_empty() {
            self.index.release(&ids);
            self.maintainer.report_memory();
        }
    }
}
