//! What a query is charged when a part of it is evaluated a second time.

use super::*;

#[test]
fn a_retry_that_keeps_metric_names_is_charged_once() {
    let store = open(&SimDisk::new(1), &[], &[]);
    let samples = Samples::from_iter((0..10).map(|at| Sample::new(NOW - 9000 + 1000 * at, at as f64)));
    ["a", "b"].into_iter().for_each(|name| write(&store, name, &samples, 0..10));
    let query = r#"sum by (__name__) (max_over_time({__name__=~"a|b"}[1m]))"#;
    let query = format!(r#"label_replace({query}, "name", "$1", "__name__", "(.*)")"#);
    assert!(is_allowed(
        &Scope::of(store.querier()),
        &query,
        QueryLimits { series: 2, samples: 20, ..QueryLimits::default() }
    ));
    assert!(!is_allowed(&Scope::of(store.querier()), &query, QueryLimits { series: 1, ..QueryLimits::default() }));
    assert!(!is_allowed(&Scope::of(store.querier()), &query, QueryLimits { samples: 19, ..QueryLimits::default() }));
}

#[test]
fn buckets_that_give_no_answer_are_not_charged_beside_the_samples() {
    let store = open(&SimDisk::new(1), &[5 * MINUTE_MS], &[]);
    let mut samples = Samples::default();
    (0..1440).for_each(|at| samples.push_histogram(NOW - DAY_MS + MINUTE_MS * at + 1, histogram(at as f64, 0)));
    write(&store, "m", &samples, 0..samples.len());
    store.flush().unwrap();
    let allows = |samples| {
        is_allowed(
            &Scope::of(store.querier()),
            "sum_over_time(m[1d])",
            QueryLimits { samples, ..QueryLimits::default() },
        )
    };
    assert!(allows(1440) && !allows(1439));
}

#[test]
fn a_comparison_holds_only_the_series_that_pass_although_one_match_has_two() {
    let store = open(&SimDisk::new(1), &[], &[]);
    let labels = |name, host: i64, pod| Labels::new([("__name__", name), ("host", &*host.to_string()), ("pod", pod)]);
    let series = (0..200).flat_map(|host| [(labels("a", host, "new"), 0), (labels("b", host, ""), 0)]);
    let series = Vec::from_iter(series.chain([(labels("a", 0, "old"), 10 * MINUTE_MS)]));
    let mut batch = WriteBatch::new();
    series.iter().for_each(|(labels, age_ms)| batch.add(labels, [Sample::new(NOW - MINUTE_MS - age_ms, 1.0)]));
    store.appender().write(&batch).unwrap();
    let steps = Grid { start_ms: NOW - 1_000_000, step_ms: 1000, len: 1000 };
    let answer = ask(&Scope::of(store.querier()), "a > ignoring(pod) b", steps);
    assert!(answer.stats.peak_memory_bytes < 100_000, "{}", answer.stats.peak_memory_bytes);
}

#[test]
fn windows_that_are_not_constant_are_charged_their_page_once() {
    let store = open(&SimDisk::new(1), &[HOUR_MS], &[]);
    // The value changes in the middle of every other hour.
    let sample = |at: i64| Sample::new(NOW - DAY_MS + MINUTE_MS * at + 1, ((at + 90) / 120) as f64);
    write(&store, "m", &Samples::from_iter((0..1440).map(sample)), 0..1440);
    store.flush().unwrap();
    let steps = Grid { start_ms: NOW - DAY_MS + HOUR_MS, step_ms: HOUR_MS, len: 24 };
    let answer = ask_rollups(&Scope::of(store.querier()), "changes(m[1h])", steps);
    assert_eq!(answer.numbers(), [[Some(1.0), Some(0.0)]; 12].concat());
    assert!(answer.stats.points_read[0] <= 1440, "{:?}", answer.stats.points_read);
}
