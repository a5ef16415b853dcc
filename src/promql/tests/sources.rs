//! Queries on a source that spans several stores.

use super::*;
use crate::model::{Matcher, TenantId, TimeRange};
use crate::store::SeriesFilters;

const STEPS: Grid = Grid { start_ms: NOW - 12 * HOUR_MS, step_ms: HOUR_MS, len: 4 };

struct Tenants {
    stores: Vec<(TenantId, Store)>,
    filters: SeriesFilters,
}

impl Tenants {
    fn scope(&self) -> Scope<'_> {
        let querier = self.stores[0].1.querier();
        let mut scope = Scope::empty(querier.resources(), querier.tier_steps(), &self.filters);
        self.stores.iter().for_each(|(id, store)| scope.add(store.querier(), Some(id)));
        scope
    }
}

/// Two tenants with a day of the same series `m`: ones and tens.
fn two_tenants() -> Tenants {
    let store = |value| {
        let store = open(&SimDisk::new(1), &[5 * MINUTE_MS, HOUR_MS], &[]);
        let samples = Samples::from_iter((0..1440).map(|at| Sample::new(NOW - DAY_MS + MINUTE_MS * at + 1, value)));
        write(&store, "m", &samples, 0..samples.len());
        store.flush().unwrap();
        store
    };
    let stores = [("a", 1.0), ("b", 10.0)].map(|(id, value)| (TenantId::parse(id).unwrap(), store(value))).into();
    Tenants { stores, filters: SeriesFilters::default() }
}

#[test]
fn an_aggregation_reads_the_rollups_of_each_store() {
    let answer = ask_rollups(&two_tenants().scope(), "sum(sum_over_time(m[1h]))", STEPS);
    assert_eq!(answer.numbers(), [Some(660.0); 4]);
    assert_eq!(answer.stats.points_read, [0, 0, 8]);
}

#[test]
fn the_label_of_the_tenant_can_be_matched_and_grouped_by() {
    let tenants = two_tenants();
    assert_eq!(ask(&tenants.scope(), r#"m{__tenant_id__="b"}"#, STEPS).numbers(), [Some(10.0); 4]);
    assert_eq!(ask(&tenants.scope(), "count(sum by (__tenant_id__) (m))", STEPS).numbers(), [Some(2.0); 4]);
}

#[test]
fn the_series_of_all_stores_count_against_one_budget() {
    let tenants = two_tenants();
    let allows = |series| is_allowed(&tenants.scope(), "m", QueryLimits { series, ..QueryLimits::default() });
    assert!(allows(2) && !allows(1));
}

#[test]
fn a_selector_that_repeats_is_selected_once() {
    struct Counted<'a>(Scope<'a>, std::sync::atomic::AtomicUsize);

    impl Source for Counted<'_> {
        fn select_series(
            &self,
            matchers: &[Matcher],
            range: TimeRange,
            budget: &Budget,
        ) -> Result<Vec<SelectedSeries<'_>>> {
            self.1.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
            self.0.select_series(matchers, range, budget)
        }

        fn tier_count(&self) -> usize {
            self.0.tier_count()
        }

        fn pool(&self) -> &Arc<crate::runtime::WorkerPool> {
            self.0.pool()
        }
    }

    let tenants = two_tenants();
    for (query, selections, value) in [
        ("sum(m) / (sum(m) + sum(m))", 1, 0.5),
        ("sum(max_over_time(m[10m]) + m)", 1, 22.0),
        ("sum(m + m offset 2h)", 2, 22.0),
        (r#"sum(m) + sum(m{__tenant_id__="a"})"#, 2, 12.0),
    ] {
        let source = Counted(tenants.scope(), 0.into());
        assert_eq!(ask(&source, query, STEPS).numbers(), [Some(value); 4], "{query}");
        assert_eq!(source.1.into_inner(), selections, "{query}");
    }
}
