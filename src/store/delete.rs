//! Deleting samples by selector and time range.

use super::{Budget, Error, Store};
use crate::engine::Deletion;
use crate::model::{Matcher, SeriesId, TimeRange};

impl Store {
    /// Deletes, durably and from every tier, the samples and exemplars in `range` of the series that meet all the
    /// matchers of any selector. Samples that are written afterwards stay.
    ///
    /// A rollup bucket that an end of the range cuts keeps what the finer tiers still have outside it. The space comes
    /// back with compaction. After an error, the samples are deleted whole or not at all once the disk works again.
    pub fn delete(&self, selectors: &[Vec<Matcher>], range: TimeRange) -> Result<(), Error> {
        // First, as a start can finish the rest of a delete, but not this.
        self.delete_exemplars(selectors, range)?;
        match &self.core.detector {
            Some(detector) => detector.delete_with(range, || self.delete_samples(selectors, range)),
            None => self.delete_samples(selectors, range).map(drop),
        }
    }

    /// Returns the ids of the series, rising.
    fn delete_samples(&self, selectors: &[Vec<Matcher>], range: TimeRange) -> Result<Vec<SeriesId>, Error> {
        let (core, mut ids) = (&*self.core, Vec::new());
        for matchers in selectors {
            ids.extend(
                self.select_with_companions(matchers, range, &Budget::default())?.iter().map(|series| series.id),
            );
        }
        let deletion = Deletion::new(ids, range);
        let ids = deletion.series().to_vec();
        if !ids.is_empty() {
            let state = &mut *core.maintenance.lock();
            core.engine.delete(deletion, || core.secure_what_it_can(state))?;
        }
        Ok(ids)
    }
}
