//! The read path: series are selected by their labels, and then read one by one, as samples or as aggregates.
//!
//! Both kinds of read go through `tiers`, which decides where each tier is complete.

mod blocks;
mod cursor;
mod estimate;
mod lookups;
mod planner;
mod query_reader;
mod queue;
mod rollups;
mod scrapes;
mod search;
mod summary;
mod thinning;
mod tiers;

pub use cursor::RollupFill;
pub use lookups::{CardinalityStats, LabelQuery, Lookup};
#[cfg(test)]
pub use planner::Aggregate;
pub use planner::{Planner, SampleSpan};
pub use query_reader::QueryReader;
pub use scrapes::Scrapes;
pub use summary::SeriesSummary;
pub use thinning::{ClientWindows, Need, Thinning};

use std::sync::Arc;

use super::companions;
use super::filters::RetentionFilters;
use super::options::Options;
use super::side::{ExemplarStore, MetadataStore};
use crate::engine::{Engine, PrefetchHint, SeriesReader};
use crate::error::Error;
use crate::index::SeriesIndex;
use crate::io::StorageError;
use crate::model::{Labels, Matcher, Sample, Samples, SeriesId, TierId, TimeRange};
use crate::runtime::{Budget, Resources};

/// A series that a selection found.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Series {
    pub(super) labels: Labels,
    pub(super) id: SeriesId,
    /// The series' position in its selection, for prefetching from the cold store.
    prefetch: PrefetchHint,
}

impl Series {
    pub(super) fn new(labels: Labels, id: SeriesId) -> Self {
        Self { labels, id, prefetch: PrefetchHint::default() }
    }

    pub(crate) fn id(&self) -> SeriesId {
        self.id
    }

    /// The series' labels, the metric's name among them.
    pub fn labels(&self) -> &Labels {
        &self.labels
    }
}

/// Answers the reads of a store.
pub struct Querier {
    index: Arc<SeriesIndex>,
    engine: Arc<Engine>,
    filters: Arc<RetentionFilters>,
    metadata: Arc<MetadataStore>,
    exemplars: Arc<ExemplarStore>,
    resources: Arc<Resources>,
    skip_damaged: bool,
    has_cold_store: bool,
}

impl Querier {
    pub(super) fn new(
        index: &Arc<SeriesIndex>,
        engine: &Arc<Engine>,
        filters: &Arc<RetentionFilters>,
        metadata: &Arc<MetadataStore>,
        exemplars: &Arc<ExemplarStore>,
        resources: &Arc<Resources>,
        options: &Options,
    ) -> Self {
        Self {
            index: index.clone(),
            engine: engine.clone(),
            filters: filters.clone(),
            metadata: metadata.clone(),
            exemplars: exemplars.clone(),
            resources: resources.clone(),
            skip_damaged: options.skip_damaged,
            has_cold_store: options.cold_store.is_some(),
        }
    }

    pub fn resources(&self) -> &Resources {
        &self.resources
    }

    pub fn metadata(&self) -> &MetadataStore {
        &self.metadata
    }

    pub fn exemplars(&self) -> &ExemplarStore {
        &self.exemplars
    }

    /// A reader that hides what the series' retention filters have let expire.
    pub(super) fn reader(&self, series: &Series, range: TimeRange) -> SeriesReader<'_> {
        let filters = self.filters.of_series(series.labels.wire());
        self.engine.reader(series.id, filters, range).with_prefetch(&series.prefetch, range)
    }

    /// Returns whether a read has skipped damage. Without `--skip-damaged`, damage is an error.
    fn check_damage(&self, damage: Vec<StorageError>) -> Result<bool, Error> {
        match damage.into_iter().next() {
            Some(damage) if !self.skip_damaged => Err(damage.into()),
            damage => Ok(damage.is_some()),
        }
    }

    /// A range that covers the raw samples which a series has in `range`, going by the ends of its pages.
    pub fn raw_range(&self, series: &Series, range: TimeRange) -> Result<TimeRange, Error> {
        let mut reader = self.reader(series, range);
        let pages = reader.page_ranges(TierId::RAW, range)?;
        Ok(pages.into_iter().fold(TimeRange::EMPTY, TimeRange::hull).intersect(reader.retained(TierId::RAW, range)))
    }

    /// The times at which raw samples may be missing that the rollups still stand for.
    pub fn rollups_only(&self) -> TimeRange {
        self.engine.retention().rollups_only()
    }

    /// The companion that has a sample of value 1 at the time of each anomalous sample of `series`, and no others.
    /// `None` if no sample was ever flagged.
    pub fn anomalies(&self, series: &Series) -> Result<Option<Series>, Error> {
        let labels = companions::anomaly_labels(series.labels());
        Ok(self.index.find(&labels).map(|id| Series::new(labels, id)))
    }

    /// The series that meet all the matchers, sorted by their labels. Among them are all that have a sample in `range`,
    /// and perhaps some that have one only near it.
    pub fn select(&self, matchers: &[Matcher], range: TimeRange) -> Result<Vec<Series>, Error> {
        self.select_within(matchers, range, &Budget::default())
    }

    /// As `select`, and counts the series against a query's budget.
    pub fn select_within(&self, matchers: &[Matcher], range: TimeRange, budget: &Budget) -> Result<Vec<Series>, Error> {
        self.select_with_companions(&companions::hidden_from(matchers), range, budget)
    }

    /// As `select_within`, with the companions of the series. Whatever removes samples must select with this method.
    pub fn select_with_companions(
        &self,
        matchers: &[Matcher],
        range: TimeRange,
        budget: &Budget,
    ) -> Result<Vec<Series>, Error> {
        let index = &self.index;
        let found =
            budget.select(|limit| Ok(budget.metered(|meter| index.select_within(matchers, range, limit, meter))??))?;
        let mut found = Vec::from_iter(found.into_iter().map(|(labels, id)| Series::new(labels, id)));
        if self.has_cold_store {
            let hints = PrefetchHint::all_of(found.iter().map(|series| series.id).collect());
            found.iter_mut().zip(hints).for_each(|(series, hint)| series.prefetch = hint);
        }
        Ok(found)
    }

    /// The samples of a series in `range`, in the order of time.
    ///
    /// Where the raw samples have expired, the result has the first and the last sample of each rollup bucket. A native
    /// histogram is given as the sum of its observations.
    pub fn read(&self, series: &Series, range: TimeRange) -> Result<Vec<Sample>, Error> {
        let mut cursor = self.cursor(series, range, &RollupFill::Ends);
        let mut chunk = Samples::default();
        let mut samples = Vec::new();
        while cursor.next(&mut chunk)? {
            samples.extend(chunk.iter());
        }
        Ok(samples)
    }

    /// Whether raw samples may be missing from `range` that the rollups still stand for.
    pub fn may_need_rollups(&self, range: TimeRange) -> bool {
        self.engine.retention().rollups_only().overlaps(range)
    }
}
