//! Retention filters, and which series they select. The engine applies them to the tiers.

use std::time::Duration;

use hashbrown::HashMap;
use xxhash_rust::xxh3::xxh3_64;

use crate::engine::FilterSet;
use crate::index::SeriesIndex;
use crate::io::Result;
use crate::model::{Matcher, SeriesId, TimeRange};

/// A shorter retention for some series. Where several filters select a series, the shortest retention applies.
#[derive(Clone, Debug)]
pub struct RetentionFilter {
    pub(super) selector: Vec<Matcher>,
    pub(super) retention: Vec<Option<Duration>>,
}

impl RetentionFilter {
    /// A filter that gives the series that meet all the matchers a retention per tier as in
    /// [`Options`](super::Options).
    pub fn new(selector: Vec<Matcher>, retention: Vec<Option<Duration>>) -> Self {
        Self { selector, retention }
    }

    /// A hash of the selector, which identifies the filter. The hash is kept on disk, and so must stay the same from
    /// release to release.
    pub(super) fn key(&self) -> u64 {
        let encode = |matcher: &Matcher| {
            let name = matcher.name();
            let text = matcher.text();
            format!("{} {} {} {name}{text}", matcher.kind() as u8, name.len(), text.len())
        };
        let mut parts = Vec::from_iter(self.selector.iter().map(encode));
        parts.sort_unstable();
        xxh3_64(parts.concat().as_bytes())
    }

    /// The selector as PromQL spells it.
    pub(super) fn print_selector(&self) -> String {
        format!("{{{}}}", Vec::from_iter(self.selector.iter().map(|matcher| format!("{matcher:?}"))).join(","))
    }

    fn selects(&self, wire: &[u8]) -> bool {
        Matcher::all_match(&self.selector, wire)
    }
}

/// The store's retention filters. A [`FilterSet`] names some of them by their positions in this list.
pub struct RetentionFilters(Vec<RetentionFilter>);

impl RetentionFilters {
    pub fn new(filters: Vec<RetentionFilter>) -> Self {
        Self(filters)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The filters that select the series with these labels in wire form.
    pub fn of_series(&self, wire: &[u8]) -> FilterSet {
        let selecting = self.0.iter().enumerate().filter(|(_, filter)| filter.selects(wire));
        selecting.fold(FilterSet::NONE, |set, (position, _)| set.with(position))
    }

    /// The filters of each series that has any, and may have samples in `range`.
    pub fn by_series(&self, index: &SeriesIndex, range: TimeRange) -> Result<HashMap<SeriesId, FilterSet>> {
        let mut sets = HashMap::<SeriesId, FilterSet>::new();
        for (position, filter) in self.0.iter().enumerate() {
            for (_, id) in index.select(&filter.selector, range, usize::MAX)?.unwrap_or_default() {
                let set = sets.entry(id).or_default();
                *set = set.with(position);
            }
        }
        Ok(sets)
    }
}
