//! What a query is charged when a part of it is evaluated a second time.

use super::*;

#[test]
fn a_retry_that_keeps_metric_names_is_charged_once() {
    let store = open(&SimDisk::new(1), &[], &[]);
    let samples = Samples::from_iter((0..10).map(|at| Sample::new(NOW - 9000 + 1000 * at, at as f64)));
    ["a", "b"].into_iter().for_each(|name| write(&store, name, &samples, 0..10));
    let query = r#"sum by (__name__) (max_over_time({__name__=~"a|b"}[1m]))"#;
    let query = format!(r#"label_replace({query}, "name", "$1", "__name__", "(.*)")"#);
    assert!(is_allowed(store.querier(), &query, QueryLimits { series: 2, samples: 20, ..QueryLimits::default() }));
    assert!(!is_allowed(store.querier(), &query, QueryLimits { series: 1, ..QueryLimits::default() }));
    assert!(!is_allowed(store.querier(), &query, QueryLimits { samples: 19, ..QueryLimits::default() }));
}

#[test]
fn buckets_that_give_no_answer_are_not_charged_beside_the_samples() {
    let store = open(&SimDisk::new(1), &[5 * MINUTE_MS], &[]);
    let mut samples = Samples::default();
    (0..1440).for_each(|at| samples.push_histogram(NOW - DAY_MS + MINUTE_MS * at + 1, histogram(at as f64, 0)));
    write(&store, "m", &samples, 0..samples.len());
    store.flush().unwrap();
    let allows = |samples| {
        is_allowed(store.querier(), "sum_over_time(m[1d])", QueryLimits { samples, ..QueryLimits::default() })
    };
    assert!(allows(1440) && !allows(1439));
}
