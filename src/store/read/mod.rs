//! A read's way out: series are selected by their labels, and then read one by one, as samples or as aggregates.
//!
//! Both ways go through `tiers`, which decides what each tier can vouch for.

mod blocks;
mod cursor;
mod guess;
mod lookups;
mod outline;
mod planner;
mod queue;
mod stand_ins;
mod tiers;

pub use guess::{Guess, Shape};
pub use lookups::{Census, Lookup, Topic};
pub use outline::Outline;
#[cfg(test)]
pub use planner::Aggregate;
pub use planner::{Piece, Planner};
pub use stand_ins::Fill;

use super::{Budget, Core, Error, Store, companions};
use crate::engine::Place;
use crate::model::{Labels, MatchKind, Matcher, Sample, Samples, SeriesId, TimeRange};
use crate::system::StorageError;

/// A series that a selection found.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Series {
    pub(super) labels: Labels,
    pub(super) id: SeriesId,
    /// In its selection, if that may have to be fetched from the cold store.
    pub(super) place: Place,
}

impl Series {
    pub(super) fn new(labels: Labels, id: SeriesId) -> Self {
        Self { labels, id, place: Place::default() }
    }

    /// Its labels, the metric's name among them.
    pub fn labels(&self) -> &Labels {
        &self.labels
    }
}

impl Matcher {
    /// A condition on the label `name`. A regular expression has RE2's syntax and must match the whole value.
    pub fn new(name: &str, kind: MatchKind, text: &str) -> Result<Self, Error> {
        Self::compile(name, kind, text).map_err(Error::invalid)
    }
}

impl Core {
    /// Whether a read passed over damage. That is an error without `--skip-damaged`.
    fn excuse_damage(&self, damage: Vec<StorageError>) -> Result<bool, Error> {
        match damage.into_iter().next() {
            Some(damage) if !self.skip_damaged => Err(damage.into()),
            damage => Ok(damage.is_some()),
        }
    }
}

impl Store {
    /// The series that meet all the matchers, sorted by their labels. Among them are all that have a sample in `range`,
    /// and perhaps some that have one only near it.
    pub fn select(&self, matchers: &[Matcher], range: TimeRange) -> Result<Vec<Series>, Error> {
        self.select_within(matchers, range, &Budget::default())
    }

    /// As `select`, and counts the series against a query's budget.
    pub(crate) fn select_within(
        &self,
        matchers: &[Matcher],
        range: TimeRange,
        budget: &Budget,
    ) -> Result<Vec<Series>, Error> {
        self.select_with_companions(&companions::hidden_from(matchers), range, budget)
    }

    /// As `select_within`, with the companions of the series. Whatever removes samples must use this one.
    pub(crate) fn select_with_companions(
        &self,
        matchers: &[Matcher],
        range: TimeRange,
        budget: &Budget,
    ) -> Result<Vec<Series>, Error> {
        let found = budget.select(|limit| Ok(self.core.registry.select(matchers, range, limit)?))?;
        let mut found = Vec::from_iter(found.into_iter().map(|(labels, id)| Series::new(labels, id)));
        if self.core.cold.is_some() {
            let places = Place::all_of(found.iter().map(|series| series.id).collect());
            found.iter_mut().zip(places).for_each(|(series, place)| series.place = place);
        }
        Ok(found)
    }

    /// The samples of a series in `range`, in the order of time.
    ///
    /// Where the raw samples have expired, it gives the first and the last sample of each rollup bucket.
    /// A native histogram is given as the sum of its observations.
    pub fn read(&self, series: &Series, range: TimeRange) -> Result<Vec<Sample>, Error> {
        let (mut cursor, mut piece, mut samples) =
            (self.cursor(series, range, Fill::Ends), Samples::default(), Vec::new());
        while cursor.next(&mut piece)? {
            samples.extend(piece.iter());
        }
        Ok(samples)
    }

    /// Whether raw samples may be missing from `range` that the rollups still stand for.
    pub(crate) fn may_need_rollups(&self, range: TimeRange) -> bool {
        self.core.engine.rollups_only().overlaps(range)
    }
}
