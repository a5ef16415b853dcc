//! Reads the many series of one query from one store.

use std::sync::OnceLock;

use super::{Planner, Querier, Series};
use crate::engine::ReadBasis;
use crate::error::Error;
use crate::model::{Plateau, TimeRange};

/// A store's querier, with what the reads of one query share. From its first read on, a query reader keeps the store's
/// files on disk, so it must not outlive the query.
pub struct QueryReader<'a> {
    pub querier: &'a Querier,
    basis: OnceLock<ReadBasis>,
}

impl<'a> QueryReader<'a> {
    pub fn new(querier: &'a Querier) -> Self {
        Self { querier, basis: OnceLock::new() }
    }

    fn basis(&self) -> &ReadBasis {
        self.basis.get_or_init(|| self.querier.engine.read_basis())
    }

    /// As [`Querier::planner`], for a planner that may read any tier.
    #[inline]
    pub fn planner(&self, series: &Series, range: TimeRange) -> Planner<'_> {
        let Querier { engine, filters, .. } = self.querier;
        let reader = engine.reader_on(self.basis(), series.id, filters.of_series(series.labels.wire()), range);
        self.querier.planner_of(reader.with_prefetch(&series.prefetch, range), series, range, None)
    }

    /// For each of some live series, a plateau that has all its samples in `range`, where that is quick to find.
    pub fn plateaus(&self, all: &[&Series], range: TimeRange) -> Result<Vec<Option<Plateau>>, Error> {
        let Querier { engine, filters, .. } = self.querier;
        let ids = Vec::from_iter(all.iter().map(|series| series.id));
        let mut found = engine.plateaus(self.basis()).find(&ids, |nth| &all[nth].prefetch, range)?;
        for (plateau, series) in found.iter_mut().zip(all).filter(|_| !filters.is_empty()) {
            plateau.take_if(|_| !filters.of_series(series.labels.wire()).is_empty());
        }
        Ok(found)
    }
}
