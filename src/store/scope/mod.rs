//! What one request may read: the stores of its tenants, within the filters of its proxy.
//!
//! Every API finds series through a [`Scope`], and reads each from the store that the scope names for it. So no API
//! knows about tenants or filters, and none can leave them out.

mod filters;
mod lookups;
mod overlay;
mod tenant_label;

use std::borrow::Cow;

pub use filters::SeriesFilters;
pub use overlay::Overlay;
use tenant_label::tenant_labels;

use super::read::{Querier, QueryReader, Series, SeriesSummary};
use super::side::Audience;
use crate::error::Error;
use crate::model::{Labels, Matcher, Metadata, Meter, Step, TenantId, TierSteps, TimeRange};
use crate::runtime::{Budget, Resources};

/// The series that a request may see. A scope may have no store at all, as for a tenant that does not exist.
pub struct Scope<'a> {
    members: Vec<Member<'a>>,
    filters: &'a SeriesFilters,
    resources: &'a Resources,
    /// All stores of a server have the same tiers.
    steps: &'a TierSteps,
}

/// One store of a scope.
struct Member<'a> {
    querier: &'a Querier,
    reader: QueryReader<'a>,
    /// The value of the label that the store's series get, in a request for several tenants.
    tenant: Option<&'a TenantId>,
    /// A store has this or `tenant`, and never both.
    overlay: Option<Overlay<'a>>,
}

/// A series that a [`Scope`] has found.
#[derive(Clone)]
pub struct ScopedSeries {
    /// The position of the series' store in the scope.
    member: usize,
    /// The series as its store knows it.
    pub stored: Series,
    relabeled: Option<Labels>,
}

impl ScopedSeries {
    /// The labels that the request sees.
    #[inline]
    pub fn labels(&self) -> &Labels {
        self.relabeled.as_ref().unwrap_or(self.stored.labels())
    }
}

/// A search for a single series: one that marks an end of a selector's data, or shows that it has samples in a range.
#[derive(Clone, Copy)]
pub enum SeriesProbe {
    AnyIn(TimeRange),
    Newest,
    Oldest,
}

impl Member<'_> {
    fn shown(&self, stored: &Labels) -> Option<Labels> {
        let overlaid = self.overlay.as_ref().map(|overlay| overlay.shown(stored));
        overlaid.or_else(|| self.tenant.map(|tenant| tenant_labels(stored, tenant)))
    }

    /// Those of the selectors that may find series in this store, for its stored labels.
    fn stored_selectors<'s>(&self, shown: &'s [Vec<Matcher>]) -> Cow<'s, [Vec<Matcher>]> {
        if let Some(overlay) = &self.overlay {
            return shown.iter().filter_map(|matchers| overlay.stored_selector(matchers)).collect();
        }
        let Some(tenant) = self.tenant else { return shown.into() };
        shown.iter().filter_map(|matchers| tenant_label::stored_selector(matchers, tenant)).collect()
    }
}

impl<'a> Scope<'a> {
    /// A scope without a store.
    pub fn empty(resources: &'a Resources, steps: &'a TierSteps, filters: &'a SeriesFilters) -> Self {
        Self { members: Vec::new(), filters, resources, steps }
    }

    /// All of one store.
    #[cfg(any(test, feature = "internals"))]
    pub fn of(querier: &'a Querier) -> Self {
        static NO_FILTERS: std::sync::LazyLock<SeriesFilters> = std::sync::LazyLock::new(SeriesFilters::default);
        let mut scope = Self::empty(querier.resources(), querier.tier_steps(), &NO_FILTERS);
        scope.add(querier, None);
        scope
    }

    /// Adds a store. In a scope for several tenants, each store must come with its own.
    pub fn add(&mut self, querier: &'a Querier, tenant: Option<&'a TenantId>) {
        self.members.push(Member { querier, reader: QueryReader::new(querier), tenant, overlay: None });
    }

    /// Adds a store whose series are seen through an overlay.
    pub fn add_overlaid(&mut self, querier: &'a Querier, overlay: Overlay<'a>) {
        self.members.push(Member { querier, reader: QueryReader::new(querier), tenant: None, overlay: Some(overlay) });
    }

    /// Whether an overlay hides a label of the series, which may therefore have replicas.
    pub fn hides_labels_of(&self, series: &ScopedSeries) -> bool {
        self.members[series.member].overlay.as_ref().is_some_and(|overlay| overlay.hides_any(series.stored.labels()))
    }

    pub fn resources(&self) -> &'a Resources {
        self.resources
    }

    pub fn tier_steps(&self) -> &'a TierSteps {
        self.steps
    }

    /// Whether the scope hides some series of its stores.
    pub fn is_filtered(&self) -> bool {
        !self.filters.passes_all()
    }

    /// The store that holds a series of this scope.
    #[inline]
    pub fn querier_of(&self, series: &ScopedSeries) -> &'a Querier {
        self.members[series.member].querier
    }

    /// The reader of that store, for a query that ends with the scope.
    #[inline]
    pub fn reader_of(&self, series: &ScopedSeries) -> &QueryReader<'a> {
        &self.members[series.member].reader
    }

    fn queriers(&self) -> impl Iterator<Item = &'a Querier> {
        self.members.iter().map(|member| member.querier)
    }

    /// The scope's store, if the scope shows that store just as it is.
    fn only_querier(&self) -> Option<&'a Querier> {
        match self.members[..] {
            [Member { querier, tenant: None, overlay: None, .. }] if !self.is_filtered() => Some(querier),
            _ => None,
        }
    }

    /// Applies the filters to selectors. Without selectors, gives those of all series that pass.
    fn narrow(&self, selectors: &[Vec<Matcher>], budget: &Budget) -> Result<Vec<Vec<Matcher>>, Error> {
        // Each store gets a copy in its turn.
        budget.reserve(2 * self.filters.narrowed_bytes(selectors))?;
        Ok(self.filters.narrow(selectors))
    }

    fn scoped(&self, member: usize, stored: Series) -> ScopedSeries {
        ScopedSeries { member, relabeled: self.members[member].shown(stored.labels()), stored }
    }

    /// As [`Querier::select_within`], sorted by the labels that the request sees.
    pub fn select(&self, matchers: &[Matcher], range: TimeRange, budget: &Budget) -> Result<Vec<ScopedSeries>, Error> {
        if let Some(querier) = self.only_querier() {
            let found = querier.select_within(matchers, range, budget)?;
            return Ok(found.into_iter().map(|stored| ScopedSeries { member: 0, stored, relabeled: None }).collect());
        }
        let selectors = self.narrow(&[matchers.to_vec()], budget)?;
        let mut all = Vec::new();
        for (at, member) in self.members.iter().enumerate() {
            let mut found = Vec::new();
            for matchers in member.stored_selectors(&selectors).iter() {
                found.extend(member.querier.select_within(matchers, range, budget)?);
                // Filters may overlap, and a series counts once.
                if selectors.len() > 1 {
                    let count = found.len();
                    found.sort_unstable_by_key(Series::id);
                    found.dedup_by_key(|series| series.id());
                    budget.refund_series(count - found.len());
                }
            }
            if member.tenant.is_some() || member.overlay.is_some() {
                let added_bytes = member.overlay.as_ref().map_or(0, |overlay| overlay.added().wire().len());
                let size = |series: &Series| size_of::<ScopedSeries>() + series.labels().wire().len() + added_bytes;
                budget.reserve(found.iter().map(size).sum())?;
            }
            all.extend(found.into_iter().map(|stored| self.scoped(at, stored)));
        }
        all.sort_unstable_by(|a, b| a.labels().cmp(b.labels()).then_with(|| a.stored.labels().cmp(b.stored.labels())));
        Ok(all)
    }

    /// Finds one series among those that meet `matchers` and `accepts`. See [`Querier::search`].
    pub fn probe(
        &self,
        probe: SeriesProbe,
        matchers: &[Matcher],
        accepts: &dyn Fn(&Labels, &Meter<'_>) -> bool,
        visible: TimeRange,
        budget: &Budget,
    ) -> Result<Option<(ScopedSeries, SeriesSummary)>, Error> {
        let selectors = self.narrow(&[matchers.to_vec()], budget)?;
        let mut found = Vec::new();
        for (at, member) in self.members.iter().enumerate() {
            let accepts_stored =
                |stored: &Labels, meter: &Meter<'_>| accepts(member.shown(stored).as_ref().unwrap_or(stored), meter);
            for matchers in member.stored_selectors(&selectors).iter() {
                let search = member.querier.search(matchers, &accepts_stored, visible, budget);
                let candidate = match probe {
                    SeriesProbe::AnyIn(_) if !found.is_empty() => None,
                    SeriesProbe::AnyIn(range) => search.any(range)?,
                    SeriesProbe::Newest => search.newest()?,
                    SeriesProbe::Oldest => search.oldest()?,
                };
                found.extend(candidate.map(|(stored, summary)| (self.scoped(at, stored), summary)));
            }
        }
        Ok(match probe {
            SeriesProbe::Oldest => found.into_iter().min_by_key(|(_, summary)| summary.range.start_ms),
            _ => found.into_iter().max_by_key(|(_, summary)| summary.range.end_ms),
        })
    }

    /// The description of a metric, from the first store that has one. Only for a metric that the scope has shown.
    pub fn metadata_of(&self, metric: &str) -> Option<Metadata> {
        self.as_audience(|audience| self.queriers().find_map(|querier| querier.metadata().of_metric(metric, audience)))
    }

    /// Runs `read` with an audience that leaves out the descriptions of those clients whose series the filters hide.
    fn as_audience<T>(&self, read: impl FnOnce(Audience<'_>) -> T) -> T {
        let may_pass = |client_labels: &[u8]| self.filters.may_pass(client_labels);
        read(if self.is_filtered() { Some(&may_pass) } else { None })
    }

    pub fn now_ms(&self) -> i64 {
        self.resources.clock.now_ms()
    }

    /// The latest of the stores' [`Querier::present_ms`].
    pub fn present_ms(&self) -> i64 {
        self.queriers().map(Querier::present_ms).max().unwrap_or_else(|| self.now_ms())
    }

    /// The latest of the stores' [`Querier::latest_data_ms`].
    pub fn latest_data_ms(&self, budget: &Budget) -> Result<i64, Error> {
        let times_ms = self.queriers().map(|querier| querier.latest_data_ms(budget)).collect::<Result<Vec<_>, _>>()?;
        Ok(times_ms.into_iter().max().unwrap_or_else(|| self.now_ms()))
    }

    pub fn has_future_samples(&self) -> bool {
        self.queriers().any(Querier::has_future_samples)
    }

    pub fn may_need_rollups(&self, range: TimeRange) -> bool {
        self.queriers().any(|querier| querier.may_need_rollups(range))
    }

    /// The coarsest of the stores' [`Querier::finest_step_since`].
    pub fn finest_step_since(&self, time_ms: i64) -> Option<Step> {
        self.queriers().filter_map(|querier| querier.finest_step_since(time_ms)).max_by_key(|step| step.ms())
    }
}
