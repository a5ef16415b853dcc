//! Queries on a source that spans several stores.

use super::*;
use crate::model::{Matcher, TimeRange};
use crate::runtime::WorkerPool;

const TENANT: &str = "tenant";
const STEPS: Grid = Grid { start_ms: NOW - 12 * HOUR_MS, step_ms: HOUR_MS, len: 4 };

/// Named stores. Each series gets its store's name in the label [`TENANT`].
struct Tenants(Vec<(&'static str, Store)>);

impl Source for Tenants {
    fn select_series(
        &self,
        matchers: &[Matcher],
        range: TimeRange,
        budget: &Budget,
    ) -> Result<Vec<SelectedSeries<'_>>> {
        let (on_tenant, on_stored): (Vec<_>, Vec<_>) =
            matchers.iter().cloned().partition(|matcher| matcher.name() == TENANT);
        let mut selected = Vec::new();
        for (tenant, store) in &self.0 {
            if on_tenant.iter().all(|matcher| matcher.matches(tenant.as_bytes())) {
                for series in store.querier().select_series(&on_stored, range, budget)? {
                    let relabeled = Some(labels::with(series.labels(), TENANT, tenant));
                    selected.push(SelectedSeries { relabeled, ..series });
                }
            }
        }
        Ok(selected)
    }

    fn tier_count(&self) -> usize {
        self.0.iter().map(|(_, store)| store.querier().tier_count()).max().unwrap_or(1)
    }

    fn pool(&self) -> &Arc<WorkerPool> {
        self.0[0].1.querier().pool()
    }
}

/// Two tenants with a day of the same series `m`: ones in a store without rollups, and tens in a store with two tiers
/// of them.
fn two_tenants() -> Tenants {
    let store = |steps_ms: &[i64], value| {
        let store = open(&SimDisk::new(1), steps_ms, &[]);
        let samples = Samples::from_iter((0..1440).map(|at| Sample::new(NOW - DAY_MS + MINUTE_MS * at + 1, value)));
        write(&store, "m", &samples, 0..samples.len());
        store.flush().unwrap();
        store
    };
    Tenants(vec![("a", store(&[], 1.0)), ("b", store(&[5 * MINUTE_MS, HOUR_MS], 10.0))])
}

#[test]
fn an_aggregation_spans_stores_with_different_numbers_of_tiers() {
    let answer = ask_rollups(&two_tenants(), "sum(sum_over_time(m[1h]))", STEPS);
    assert_eq!(answer.numbers(), [Some(660.0); 4]);
    // The first store has only raw samples to give, and the second gives hourly buckets.
    assert_eq!(answer.stats.points_read, [240, 0, 4]);
}

#[test]
fn a_label_that_a_source_adds_can_be_matched_and_grouped_by() {
    let tenants = two_tenants();
    assert_eq!(ask(&tenants, r#"m{tenant="b"}"#, STEPS).numbers(), [Some(10.0); 4]);
    assert_eq!(ask(&tenants, "count(sum by (tenant) (m))", STEPS).numbers(), [Some(2.0); 4]);
}

#[test]
fn the_series_of_all_stores_count_against_one_budget() {
    let tenants = two_tenants();
    let allows = |series| is_allowed(&tenants, "m", QueryLimits { series, ..QueryLimits::default() });
    assert!(allows(2) && !allows(1));
}

#[test]
fn a_selector_that_repeats_is_selected_once() {
    struct Counted(Tenants, std::sync::atomic::AtomicUsize);

    impl Source for Counted {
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

    for (query, selections, value) in [
        ("sum(m) / (sum(m) + sum(m))", 1, 0.5),
        ("sum(max_over_time(m[10m]) + m)", 1, 22.0),
        ("sum(m + m offset 2h)", 2, 22.0),
        (r#"sum(m) + sum(m{tenant="a"})"#, 2, 12.0),
    ] {
        let source = Counted(two_tenants(), 0.into());
        assert_eq!(ask(&source, query, STEPS).numbers(), [Some(value); 4], "{query}");
        assert_eq!(source.1.into_inner(), selections, "{query}");
    }
}
