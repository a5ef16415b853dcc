//! Retention filters: which series they select. The engine knows what they do to a tier.

use std::time::Duration;

use hashbrown::HashMap;
use xxhash_rust::xxh3::xxh3_64;

use super::{Core, Series};
use crate::engine::{FilterSet, SeriesReader};
use crate::model::{Matcher, SeriesId, TimeRange, labels};
use crate::system::Result;

/// A shorter retention for some series. Where several select a series, the shortest counts.
#[derive(Clone, Debug)]
pub struct RetentionFilter {
    pub(super) selector: Vec<Matcher>,
    pub(super) retention: Vec<Option<Duration>>,
}

impl RetentionFilter {
    /// For the series that meet all the matchers, a retention per tier as in [`Options`](super::Options).
    pub fn new(selector: Vec<Matcher>, retention: Vec<Option<Duration>>) -> Self {
        Self { selector, retention }
    }

    /// Is kept on disk, and so must stay the same from release to release.
    pub(super) fn key(&self) -> u64 {
        let spelled = |matcher: &Matcher| {
            let (name, text) = (matcher.name(), matcher.text());
            format!("{} {} {} {name}{text}", matcher.kind() as u8, name.len(), text.len())
        };
        let mut parts = Vec::from_iter(self.selector.iter().map(spelled));
        parts.sort_unstable();
        xxh3_64(parts.concat().as_bytes())
    }

    fn selects(&self, wire: &[u8]) -> bool {
        self.selector.iter().all(|matcher| {
            let own = labels::pairs(wire).find(|(name, value)| *name == matcher.name().as_bytes() && !value.is_empty());
            matcher.matches(own.map_or(&[], |(_, value)| value))
        })
    }
}

impl Core {
    /// The filters that select the series with these labels in wire form.
    pub(super) fn filters_of(&self, wire: &[u8]) -> FilterSet {
        let selecting = self.filters.iter().enumerate().filter(|(_, filter)| filter.selects(wire));
        selecting.fold(FilterSet::NONE, |set, (place, _)| set.with(place))
    }

    /// The filters of each series that has any, and may have samples in `range`.
    pub(super) fn filters_in(&self, range: TimeRange) -> Result<HashMap<SeriesId, FilterSet>> {
        let mut sets = HashMap::<SeriesId, FilterSet>::new();
        for (place, filter) in self.filters.iter().enumerate() {
            for (_, id) in self.registry.select(&filter.selector, range, usize::MAX)?.unwrap_or_default() {
                let set = sets.entry(id).or_default();
                *set = set.with(place);
            }
        }
        Ok(sets)
    }

    /// A reader that hides what the series' filters have let expire.
    pub(super) fn reader(&self, series: &Series, range: TimeRange) -> SeriesReader<'_> {
        self.engine.reader(series.id, self.filters_of(series.labels.wire()), range).expecting(&series.place, range)
    }
}
