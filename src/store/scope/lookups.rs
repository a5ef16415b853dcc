//! A scope's lookups: those of its stores, narrowed by its filters and joined.

use std::collections::{BTreeMap, BTreeSet};

use super::tenant_label::{self, shown_name, stored_name};
use super::{Member, Overlay, Scope};
use crate::error::Error;
use crate::model::{Exemplar, Labels, Metadata, TimeRange, labels};
use crate::store::read::{CardinalityStats, LabelQuery, Lookup};

/// The memory that the answer about all metadata takes, as a multiple of the stored size: a copy, a JSON tree and text.
const METADATA_COPIES: usize = 10;

impl Scope<'_> {
    /// Calls `visit` with the lookup as each store has to run it, unless the lookup excludes the store.
    fn for_each_store(
        &self,
        lookup: Lookup<'_>,
        mut visit: impl FnMut(&Member<'_>, Lookup<'_>) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let shown = self.narrow(lookup.selectors, lookup.budget)?;
        for member in &self.members {
            let selectors = &*member.stored_selectors(&shown);
            if !selectors.is_empty() {
                visit(member, Lookup { selectors, ..lookup })?;
            }
        }
        Ok(())
    }

    /// As [`Querier::list_series`](crate::store::read::Querier::list_series).
    pub fn list_series(&self, lookup: Lookup<'_>, count: usize) -> Result<Vec<Labels>, Error> {
        let mut all = Vec::new();
        self.for_each_store(lookup, |member, lookup| {
            let found = member.querier.list_series(lookup, count - all.len())?;
            all.extend(found.into_iter().map(|stored| member.shown(&stored).unwrap_or(stored)));
            Ok(())
        })?;
        all.sort();
        Ok(all)
    }

    /// As [`Querier::label_strings`](crate::store::read::Querier::label_strings).
    pub fn label_strings(&self, lookup: Lookup<'_>, query: LabelQuery<'_>, count: usize) -> Result<Vec<String>, Error> {
        let mut all = Vec::new();
        self.for_each_store(lookup, |member, lookup| {
            let stored = |query: LabelQuery<'_>, count| member.querier.label_strings(lookup, query, count);
            match (member.tenant, query) {
                (None, _) => all.extend(match &member.overlay {
                    Some(overlay) => overlaid_strings(overlay, query, count, stored)?,
                    None => stored(query, count)?,
                }),
                (Some(_), LabelQuery::Names) => {
                    let names = stored(query, usize::MAX)?;
                    all.extend(names.iter().map(|name| shown_name(name).into_owned()));
                    all.extend(names.first().map(|_| tenant_label::NAME.into()));
                }
                (Some(tenant), LabelQuery::ValuesOf(name)) => match stored_name(name) {
                    Some(name) => all.extend(stored(LabelQuery::ValuesOf(name), count)?),
                    None => all.extend(stored(LabelQuery::Names, 1)?.first().map(|_| tenant.to_string())),
                },
            }
            all.sort();
            all.dedup();
            all.truncate(count);
            Ok(())
        })?;
        Ok(all)
    }

    /// Counts series and their label pairs. With `names_only`, the pairs are just the metrics' names.
    pub fn cardinality(&self, lookup: Lookup<'_>, names_only: bool) -> Result<CardinalityStats, Error> {
        let mut all = CardinalityStats::default();
        self.for_each_store(lookup, |member, lookup| {
            let own = member.querier.cardinality(lookup, names_only.then_some(labels::NAME))?;
            let Some(tenant) = member.tenant else {
                all = own;
                return Ok(());
            };
            let shown = |(name, value, count)| (shown_name(&String::from_utf8_lossy(name)).into_owned(), value, count);
            let of_tenant =
                (!names_only).then(|| (tenant_label::NAME.into(), tenant.as_str().as_bytes(), own.series()));
            all.add_store(own.series(), own.pairs().map(shown).chain(of_tenant));
            Ok(())
        })?;
        Ok(all)
    }

    /// The exemplars in the lookup's range of the series that it selects: series by labels, exemplars by time.
    pub fn exemplars(&self, lookup: Lookup<'_>) -> Result<Vec<(Labels, Vec<Exemplar>)>, Error> {
        let mut all = Vec::new();
        // A query without a selector has no series.
        if !lookup.selectors.is_empty() {
            self.for_each_store(lookup, |member, Lookup { selectors, range, budget, .. }| {
                let found = member.querier.exemplars().select(selectors, range, budget)?;
                all.extend(found.into_iter().map(|(stored, own)| (member.shown(&stored).unwrap_or(stored), own)));
                Ok(())
            })?;
        }
        all.sort_by(|(a, _), (b, _)| a.cmp(b));
        Ok(all)
    }

    /// The descriptions of all families, or of the one named, the best first. Under filters, a family is listed only if
    /// it has a series that passes.
    pub fn metadata(&self, lookup: Lookup<'_>, family: Option<&str>) -> Result<BTreeMap<String, Vec<Metadata>>, Error> {
        let mut families = BTreeMap::<String, Vec<Metadata>>::new();
        self.for_each_store(Lookup { range: TimeRange::ALL, ..lookup }, |member, lookup| {
            let metadata = member.querier.metadata();
            if family.is_none() {
                lookup.budget.reserve(METADATA_COPIES * metadata.size_bytes())?;
            }
            let names = || member.querier.label_strings(lookup, LabelQuery::ValuesOf(labels::NAME), usize::MAX);
            let visible = self.is_filtered().then(names).transpose()?.map(BTreeSet::from_iter);
            for (name, descriptions) in self.as_audience(|audience| metadata.list_for(family, audience)) {
                let suffixes = descriptions.iter().flat_map(|description| description.kind.suffixes());
                let mut series_names = suffixes.map(|suffix| format!("{name}{suffix}")).chain([name.clone()]);
                if visible.as_ref().is_none_or(|visible| series_names.any(|name| visible.contains(&name))) {
                    let known = families.entry(name).or_default();
                    let new = Vec::from_iter(descriptions.into_iter().filter(|own| !known.contains(own)));
                    known.extend(new);
                }
            }
            Ok(())
        })?;
        Ok(families)
    }
}

/// The label names or values of a store as its overlay shows them, in any order. `stored` looks them up in the store.
fn overlaid_strings(
    overlay: &Overlay<'_>,
    query: LabelQuery<'_>,
    count: usize,
    stored: impl Fn(LabelQuery<'_>, usize) -> Result<Vec<String>, Error>,
) -> Result<Vec<String>, Error> {
    match query {
        LabelQuery::Names => {
            let mut names = stored(query, usize::MAX)?;
            if !names.is_empty() {
                names.extend(overlay.added().iter().map(|(name, _)| name.into()));
            }
            names.retain(|name| !overlay.hides(name.as_bytes()));
            Ok(names)
        }
        LabelQuery::ValuesOf(name) if overlay.hides(name.as_bytes()) => Ok(Vec::new()),
        LabelQuery::ValuesOf(name) => match overlay.added().get(name) {
            Some(value) => Ok(stored(LabelQuery::Names, 1)?.iter().map(|_| value.into()).collect()),
            None => stored(query, count),
        },
    }
}
