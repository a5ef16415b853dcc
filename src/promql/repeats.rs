//! Selects once for the selectors that a query repeats, as `a / (a + b)` does.

use std::sync::Arc;

use super::{Expr, Result, SelectedSeries, Source};
use crate::model::{HOUR_MS, Matcher, TimeRange};
use crate::runtime::{Budget, WorkerPool};
use crate::sync::Mutex;

/// A query with more selectors than this is not searched for repeats, since the search compares every pair.
const MAX_SELECTORS: usize = 256;

/// A source that remembers the selections of one query's repeated selectors.
pub struct SelectOnce<'s> {
    source: &'s dyn Source,
    repeated: Vec<Repeated<'s>>,
}

struct Repeated<'s> {
    matchers: Vec<Matcher>,
    /// The last selection, with its range.
    selection: Mutex<Option<(TimeRange, Vec<SelectedSeries<'s>>)>>,
}

impl<'s> SelectOnce<'s> {
    pub fn new(source: &'s dyn Source, expr: &Expr) -> Self {
        let mut selectors = expr.selectors();
        let mut repeated = Vec::<Repeated<'s>>::new();
        while let Some(matchers) = selectors.pop().filter(|_| selectors.len() < MAX_SELECTORS) {
            let count = selectors.len();
            selectors.retain(|other| !are_same(other, &matchers));
            repeated.extend((selectors.len() < count).then(|| Repeated { matchers, selection: Mutex::new(None) }));
        }
        Self { source, repeated }
    }
}

fn are_same(a: &[Matcher], b: &[Matcher]) -> bool {
    let is_same = |(a, b): (&Matcher, &Matcher)| a.name() == b.name() && a.kind() == b.kind() && a.text() == b.text();
    a.len() == b.len() && a.iter().zip(b).all(is_same)
}

impl Source for SelectOnce<'_> {
    fn select_series(
        &self,
        matchers: &[Matcher],
        range: TimeRange,
        budget: &Budget,
    ) -> Result<Vec<SelectedSeries<'_>>> {
        let Some(repeated) = self.repeated.iter().find(|repeated| are_same(&repeated.matchers, matchers)) else {
            return self.source.select_series(matchers, range, budget);
        };
        // A slightly wider range has at most a few more series, which turn out to have no samples.
        let serves = |known: TimeRange| {
            known.covers(range) && (range.start_ms - known.start_ms) + (known.end_ms - range.end_ms) <= HOUR_MS
        };
        let known = repeated.selection.lock().take().filter(|(known, _)| serves(*known));
        let (range, series) = match known {
            Some((range, series)) => (range, budget.select(|left| Ok((series.len() <= left).then_some(series)))?),
            None => (range, self.source.select_series(matchers, range, budget)?),
        };
        *repeated.selection.lock() = Some((range, series.clone()));
        Ok(series)
    }

    fn tier_count(&self) -> usize {
        self.source.tier_count()
    }

    fn pool(&self) -> &Arc<WorkerPool> {
        self.source.pool()
    }
}
