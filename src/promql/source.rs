//! What a query reads from: the [`Source`] trait, and its implementation for the scope of a request.
//!
//! The trait ends at the selection. Samples are read through the store's concrete [`Planner`], which is called for
//! every window and so is kept free of dynamic dispatch.

use std::sync::Arc;

use super::Result;
use crate::model::{Labels, Matcher, TimeRange};
use crate::runtime::{Budget, WorkerPool};
use crate::store::{Planner, Querier, Scope, ScopedSeries};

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
    pub querier: &'s Querier,
    series: ScopedSeries,
}

impl<'s> SelectedSeries<'s> {
    /// The labels that the query sees.
    pub fn labels(&self) -> &Labels {
        self.series.labels()
    }

    /// A planner for windows within `range`, which may read any tier of the series' store.
    pub(super) fn planner(&self, range: TimeRange) -> Planner<'s> {
        self.querier.planner(&self.series.stored, range, None)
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
        Ok(found.into_iter().map(|series| SelectedSeries { querier: self.querier_of(&series), series }).collect())
    }

    fn tier_count(&self) -> usize {
        1 + self.tier_steps().len()
    }

    fn pool(&self) -> &Arc<WorkerPool> {
        &self.resources().query_pool
    }
}
