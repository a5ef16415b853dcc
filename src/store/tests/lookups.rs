//! Listings hold exactly the series that have something to read in their range.

use std::collections::BTreeSet;

use super::*;

fn lookup(range: TimeRange, budget: &Budget) -> Lookup<'_> {
    Lookup { selectors: &[], range, budget, max_memory_bytes: u64::MAX }
}

/// The numbers of the series in a range, on which all three kinds of lookup must agree.
fn listed(store: &Store, range: TimeRange) -> BTreeSet<usize> {
    let budget = Budget::default();
    let lookup = lookup(range, &budget);
    let values = store.querier().label_strings(lookup, LabelQuery::ValuesOf("n"), usize::MAX).unwrap();
    let series = store.querier().list_series(lookup, usize::MAX).unwrap();
    let numbers = BTreeSet::from_iter(values.iter().map(|value| value.parse().unwrap()));
    assert_eq!(BTreeSet::from_iter(series), numbers.iter().copied().map(labels).collect());
    assert_eq!(store.querier().cardinality(lookup, None).unwrap().series(), numbers.len() as u64);
    numbers
}

#[test]
fn a_series_is_listed_for_the_times_of_its_samples_in_every_tier() {
    for seed in 0..4 {
        let mut rig = Rig::new(seed);
        let mut dice = fastrand::Rng::with_seed(seed);
        let mut store = rig.open();
        // Each sample has an hour to itself, so that every tier knows its time.
        let times = Vec::from_iter((0..8).map(|_| {
            let hours = Vec::from_iter((1..240).filter(|_| dice.u8(..20) == 0));
            Vec::from_iter(hours.into_iter().map(|hour| NOW - hour * HOUR_MS - dice.i64(..=0).rem_euclid(HOUR_MS)))
        }));
        for (number, times) in times.iter().enumerate() {
            let samples = Vec::from_iter(times.iter().chain([&NOW]).map(|&time_ms| Sample::new(time_ms, 1.0)));
            write(&store, number, &samples);
        }
        let mut check = |store: &Store, gone: &[TimeRange]| {
            for _ in 0..100 {
                let start_ms = dice.choice(times.concat()).unwrap() + dice.choice([-HOUR_MS, -1, 0, 1]).unwrap();
                let range = TimeRange::new(start_ms, start_ms + dice.choice([0, 1, HOUR_MS, DAY_MS]).unwrap());
                let range = range.before(NOW);
                let is_found = |&ms: &i64| range.contains(ms) && !gone.iter().any(|gone| gone.contains(ms));
                let has_any = |&number: &usize| times[number].iter().any(is_found);
                assert_eq!(listed(store, range), (0..times.len()).filter(has_any).collect(), "seed {seed}, {range:?}");
            }
        };
        check(&store, &[]);
        store.flush().unwrap();
        check(&store, &[]);
        // In the middle of pages, which compaction then joins across the hole.
        let deleted = TimeRange::new(NOW - 5 * DAY_MS + 1234, NOW - DAY_MS - 1234);
        store
            .delete(&[vec![Matcher::new("__name__", MatchKind::Equal, "m").unwrap()]], deleted, &Budget::default())
            .unwrap();
        check(&store, &[deleted]);
        store.compact().unwrap();
        check(&store, &[deleted]);
        drop(store);
        rig.options.retention = [2, 4, 7].map(|days| age(days * DAY_MS)).into();
        store = rig.open();
        check(&store, &[deleted, TimeRange::ALL.before(NOW - 7 * DAY_MS)]);
    }
}

#[test]
fn companions_are_never_listed_and_limits_name_their_flag() {
    let store = Rig::new(1).open();
    (0..3).for_each(|number| write(&store, number, &[Sample::new(NOW, 1.0)]));
    store.appender().flag_anomalies(&[(&find(&store, 0).unwrap(), &[NOW])]).unwrap();
    // First from the index's memory, then from its files.
    for _ in 0..2 {
        let budget = Budget::new(QueryLimits { series: 2, ..QueryLimits::default() });
        let all = lookup(TimeRange::ALL, &budget);
        assert_eq!(listed(&store, TimeRange::ALL), [0, 1, 2].into());
        assert_eq!(store.querier().label_strings(all, LabelQuery::Names, 9).unwrap(), ["__name__", "instance", "n"]);
        assert!(
            store
                .querier()
                .label_strings(all, LabelQuery::ValuesOf(crate::model::labels::COMPANION), 9)
                .unwrap()
                .is_empty()
        );

        assert_eq!(store.querier().list_series(all, 2).unwrap().len(), 2);
        assert!(store.querier().list_series(all, 9).unwrap_err().to_string().contains("--max-query-series"));
        let small = Lookup { max_memory_bytes: 100, ..all };
        for error in [
            store.querier().label_strings(small, LabelQuery::Names, 9).err(),
            store.querier().cardinality(small, None).err(),
        ] {
            assert!(error.unwrap().to_string().contains("--max-query-memory"));
        }
        store.flush().unwrap();
    }
}
