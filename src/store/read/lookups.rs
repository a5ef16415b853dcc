//! Lookups: listing and counting series, label names and label values.
//!
//! The index proposes series, and the engine checks which of them have a sample in the range. So nothing is listed for
//! samples that lie only near the range, have expired, or were deleted.

use super::Querier;
use crate::engine::FilterSet;
use crate::error::{Error, ErrorKind};
pub use crate::index::{CardinalityStats, LabelQuery};
use crate::index::{LookupScope, SeriesFilter};
use crate::model::{Labels, Matcher, SeriesId, TimeRange};
use crate::runtime::{Budget, Limit};
use crate::store::companions;

/// A lookup's result is charged to its budget whenever it has grown by this much.
const RESERVE_STEP_BYTES: usize = 64 << 10;

/// The series that a lookup is about, and what it may spend.
#[derive(Clone, Copy)]
pub struct Lookup<'a> {
    /// A series must meet all the matchers of any one selector. Without selectors, every series matches.
    pub selectors: &'a [Vec<Matcher>],
    pub range: TimeRange,
    pub budget: &'a Budget,
    pub max_memory_bytes: u64,
}

impl Lookup<'_> {
    /// Fails if a lookup's results, or the response made of them, have grown too large.
    pub fn check_size(size_bytes: usize, limit_bytes: u64) -> Result<(), Error> {
        if size_bytes as u64 <= limit_bytes {
            return Ok(());
        }
        Limit::QueryMemory.count_hit();
        let advice = "narrow it down, or raise --max-query-memory";
        Err(Error::new(ErrorKind::Limit, format!("the lookup needs over {limit_bytes} bytes of memory; {advice}")))
    }
}

/// Passes those of the index's candidates that have a sample in the range, and enforces the lookup's limits.
struct HasSamplesFilter<'a> {
    querier: &'a Querier,
    lookup: Lookup<'a>,
    reserved_bytes: usize,
}

impl SeriesFilter for HasSamplesFilter<'_> {
    type Error = Error;

    /// Decides for every kind of lookup whether a series is listed.
    fn has_samples(
        &mut self,
        series: SeriesId,
        labels: impl FnOnce() -> Labels,
        range: TimeRange,
    ) -> Result<bool, Error> {
        self.lookup.budget.check()?;
        let querier = self.querier;
        let filters =
            if querier.filters.is_empty() { FilterSet::NONE } else { querier.filters.of_series(labels().wire()) };
        Ok(querier.engine.reader(series, filters, range).has_samples(range)?)
    }

    fn allow(&mut self, size_bytes: usize) -> Result<(), Error> {
        Lookup::check_size(size_bytes, self.lookup.max_memory_bytes)?;
        // The result is copied once, and its hash tables double as they grow.
        let wanted_bytes = 2 * size_bytes;
        if wanted_bytes > self.reserved_bytes + RESERVE_STEP_BYTES || size_bytes == 0 {
            self.lookup.budget.reserve(wanted_bytes.saturating_sub(self.reserved_bytes))?;
            self.reserved_bytes = self.reserved_bytes.max(wanted_bytes);
            self.lookup.budget.check()?;
        }
        Ok(())
    }
}

impl Querier {
    fn in_scope<T>(
        &self,
        lookup: Lookup<'_>,
        run: impl FnOnce(LookupScope<'_, HasSamplesFilter<'_>>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let selectors = match lookup.selectors {
            [] => vec![companions::hidden_from(&[])],
            given => given.iter().map(|matchers| companions::hidden_from(matchers)).collect(),
        };
        let filter = HasSamplesFilter { querier: self, lookup, reserved_bytes: 0 };
        lookup.budget.metered(|meter| run(LookupScope { selectors: &selectors, range: lookup.range, filter, meter }))?
    }

    /// Up to `count` series, sorted by labels. If there are more, it is unspecified which are returned.
    pub fn list_series(&self, lookup: Lookup<'_>, count: usize) -> Result<Vec<Labels>, Error> {
        lookup.budget.select(|allowed| {
            let count = count.min(allowed.saturating_add(1));
            self.in_scope(lookup, |scope| self.index.series_up_to(scope, count)).map(Some)
        })
    }

    /// The first `count` label names, or values of a label, in the order of their bytes.
    pub fn label_strings(&self, lookup: Lookup<'_>, query: LabelQuery<'_>, count: usize) -> Result<Vec<String>, Error> {
        self.in_scope(lookup, |scope| self.index.texts(scope, query, count))
    }

    /// Counts series and their label pairs: all, or those with the name `only`.
    pub fn cardinality(&self, lookup: Lookup<'_>, only: Option<&str>) -> Result<CardinalityStats, Error> {
        self.in_scope(lookup, |scope| self.index.cardinality(scope, only))
    }
}
