//! What a query reads from: the [`Source`] trait, and its implementation for a single store.
//!
//! The trait ends at the selection. Samples are read through the store's concrete [`Planner`], which is called for
//! every window and so is kept free of dynamic dispatch.

use std::sync::Arc;

use super::Result;
use crate::model::{Labels, Matcher, TimeRange};
use crate::runtime::{Budget, WorkerPool};
use crate::store::{Planner, Querier, Series};

/// A set of stored series that PromQL can query. It may span several stores, and may change their series' labels.
pub trait Source: Sync {
    /// Selects the series that may have samples in `range`, and charges them to `budget`.
    ///
    /// The matchers apply to the labels that the query sees, and no two series may have the same such labels. The order
    /// must be repeatable, since it decides how sums are rounded and how an instant query lists its series.
    fn select_series(&self, matchers: &[Matcher], range: TimeRange, budget: &Budget)
    -> Result<Vec<SelectedSeries<'_>>>;

    /// The largest number of tiers in any of the source's stores, counting the raw tier.
    fn tier_count(&self) -> usize;

    /// The threads that may join a query.
    fn pool(&self) -> &Arc<WorkerPool>;
}

/// A series that a [`Source`] selected, with the store that holds its samples.
#[derive(Clone)]
pub struct SelectedSeries<'s> {
    pub querier: &'s Querier,
    /// The series as `querier` selected it.
    pub stored: Series,
    /// The labels that the query sees, if they differ from the stored ones.
    pub relabeled: Option<Labels>,
}

impl<'s> SelectedSeries<'s> {
    /// The labels that the query sees.
    pub fn labels(&self) -> &Labels {
        self.relabeled.as_ref().unwrap_or(self.stored.labels())
    }

    /// A planner for windows within `range`, which may read any tier of the series' store.
    pub(super) fn planner(&self, range: TimeRange) -> Planner<'s> {
        self.querier.planner(&self.stored, range, None)
    }
}

impl Source for Querier {
    fn select_series(
        &self,
        matchers: &[Matcher],
        range: TimeRange,
        budget: &Budget,
    ) -> Result<Vec<SelectedSeries<'_>>> {
        let found = self.select_within(matchers, range, budget)?;
        Ok(found.into_iter().map(|stored| SelectedSeries { querier: self, stored, relabeled: None }).collect())
    }

    fn tier_count(&self) -> usize {
        1 + self.tier_steps().len()
    }

    fn pool(&self) -> &Arc<WorkerPool> {
        &self.resources().query_pool
    }
}
