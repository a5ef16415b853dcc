//! What a query reads from: the [`Source`] trait, and its implementation for the scope of a request.
//!
//! The trait ends at the selection. Samples are read through the store's concrete [`Planner`], which is called for
//! every window and so is kept free of dynamic dispatch.

use std::sync::Arc;

use super::Result;
use crate::model::{Labels, Matcher, Plateau, TierSteps, TimeRange};
use crate::runtime::{Budget, WorkerPool};
use crate::store::{Planner, QueryReader, Scope, ScopedSeries};

/// A set of stored series that PromQL can query. It may span several stores, and may change their series' labels.
pub trait Source: Sync {
    /// Selects the series that may have samples in `range`, and charges them to `budget`.
    ///
    /// The matchers apply to the labels that the query sees, and series with the same such labels are replicas and
    /// must be neighbours. The order must be repeatable, since it decides how sums are rounded and how an instant query
    /// lists its series.
    fn select_series(&self, matchers: &[Matcher], range: TimeRange, budget: &Budget)
    -> Result<Vec<SelectedSeries<'_>>>;

    /// The number of tiers in the source's stores, counting the raw tier.
    fn tier_count(&self) -> usize;

    /// The threads that may join a query.
    fn pool(&self) -> &Arc<WorkerPool>;
}

/// A series that a [`Source`] selected, with the store that holds its samples.
#[derive(Clone)]
pub struct SelectedSeries<'s> {
    reader: &'s QueryReader<'s>,
    series: ScopedSeries,
}

impl<'s> SelectedSeries<'s> {
    /// The labels that the query sees.
    pub fn labels(&self) -> &Labels {
        self.series.labels()
    }

    /// A planner for windows within `range`, which may read any tier of the series' store.
    pub(super) fn planner(&self, range: TimeRange) -> Planner<'s> {
        self.reader.planner(&self.series.stored, range)
    }

    /// As [`QueryReader::plateaus`], for series of any stores.
    pub(super) fn plateaus(all: &[Self], range: TimeRange) -> Result<Vec<Option<Plateau>>> {
        let mut found = Vec::with_capacity(all.len());
        for of_store in all.chunk_by(|a, b| std::ptr::eq(a.reader, b.reader)) {
            let stored = Vec::from_iter(of_store.iter().map(|selected| &selected.series.stored));
            found.extend(of_store[0].reader.plateaus(&stored, range)?);
        }
        Ok(found)
    }

    pub(super) fn tier_steps(&self) -> &'s TierSteps {
        self.reader.querier.tier_steps()
    }
}

impl Source for Scope<'_> {
    fn select_series(
        &self,
        matchers: &[Matcher],
        range: TimeRange,
        budget: &Budget,
    ) -> Result<Vec<SelectedSeries<'_>>> {
        let found = self.select(matchers, range, budget)?;
        Ok(found.into_iter().map(|series| SelectedSeries { reader: self.reader_of(&series), series }).collect())
    }

    fn tier_count(&self) -> usize {
        1 + self.tier_steps().len()
    }

    fn pool(&self) -> &Arc<WorkerPool> {
        &self.resources().query_pool
    }
}
