//! Deltas, which the store adds up. Times are seconds from a day ago.

use super::*;
use crate::model::histogram::{Layout, ResetHint, Span};

fn time_ms(second: i64) -> i64 {
    NOW - DAY_MS + 1000 * second
}

fn try_add_to(store: &Store, series: &Labels, deltas: &[(i64, f64)]) -> Result<WriteReport, Error> {
    let mut batch = WriteBatch::new();
    for (point, &(second, amount)) in (0..).zip(deltas) {
        batch.add(series, [Sample::new(time_ms(second), amount)]);
        batch.set_origin(Origin { point: Some(point), is_delta: true });
    }
    store.appender().write(&batch)
}

#[track_caller]
fn add(store: &Store, deltas: &[(i64, f64)]) {
    let report = try_add_to(store, &labels(0), deltas).unwrap();
    assert_eq!((report.stored_samples, report.refusal), (deltas.len() as u64, None));
}

#[track_caller]
fn assert_refused(store: &Store, delta: (i64, f64), words: &str) {
    let before = read(store, 0);
    let report = try_add_to(store, &labels(0), &[delta]).unwrap();
    assert_eq!((report.stored_samples, report.refused_points), (0, 1));
    assert!(report.refusal.as_ref().unwrap().contains(words), "{report:?}");
    assert_eq!(read(store, 0), before);
}

fn totals(store: &Store) -> Vec<(i64, f64)> {
    read(store, 0).iter().map(|sample| ((sample.time_ms - time_ms(0)) / 1000, sample.value)).collect()
}

#[test]
fn deltas_count_once_in_any_order_through_resends_flushes_and_restarts() {
    for seed in 0..8 {
        let (rig, mut rng) = (Rig::new(seed), fastrand::Rng::with_seed(seed));
        let mut store = rig.open();
        let all = Vec::from_iter((0..30).map(|nth| (100 * nth, f64::from(rng.i32(-5..100)))));
        let mut sent = std::collections::BTreeMap::new();
        for _ in 0..30 {
            let request = rng.choose_multiple(all.iter().copied(), 3);
            add(&store, &request);
            sent.extend(request);
            match rng.u8(..8) {
                0 => store.flush().unwrap(),
                1 => {
                    rig.kill(store);
                    rig.disk.cut_power();
                    store = rig.open();
                }
                _ => {}
            }
            let running = sent.iter().scan(0.0, |total, (&second, amount)| {
                *total += amount;
                Some((second, *total))
            });
            assert_eq!(totals(&store), Vec::from_iter(running), "seed {seed}");
        }
    }
}

#[test]
fn a_write_that_failed_counts_once_when_it_is_sent_again() {
    let mut failures = 0;
    for (calls, is_killed) in (0..4).flat_map(|calls| [(calls, false), (calls, true)]) {
        let rig = Rig::new(calls);
        let mut store = rig.open();
        add(&store, &[(0, 1.0), (20, 100.0)]);
        rig.disk.fail_after(calls, Fault::Lasting);
        failures += u32::from(try_add_to(&store, &labels(0), &[(10, 10.0)]).is_err());
        rig.disk.heal();
        if is_killed {
            rig.kill(store);
            rig.disk.cut_power();
            store = rig.open();
        }
        rig.pass(&store, 5 * MINUTE_MS);
        add(&store, &[(10, 10.0)]);
        rig.kill(store);
        rig.disk.cut_power();
        assert_eq!(totals(&rig.open()), [(0, 1.0), (10, 11.0), (20, 111.0)]);
    }
    assert!(failures >= 4);
}

#[test]
fn writers_side_by_side_lose_no_delta() {
    let store = Rig::new(0).open();
    std::thread::scope(|scope| {
        for (writer, store) in (0..4).zip([&store; 4]) {
            scope.spawn(move || (0..50).for_each(|nth| add(store, &[(4 * nth + writer, 1.0)])));
        }
    });
    assert_eq!(totals(&store), Vec::from_iter((0..200).map(|second| (second, second as f64 + 1.0))));
}

#[test]
fn a_total_outlasts_a_stale_marker_and_days_of_silence_but_not_a_week() {
    const DAY: i64 = DAY_MS / 1000;
    let store = Rig::new(0).open();
    add(&store, &[(-20 * DAY, 1.0), (-20 * DAY, 2.0)]);
    add(&store, &[(-20 * DAY + 900, Sample::stale(0).value)]);
    store.flush().unwrap();
    add(&store, &[(-14 * DAY, 10.0)]);
    add(&store, &[(0, 100.0)]);
    let values = Vec::from_iter(read(&store, 0).iter().map(|sample| sample.value.to_string()));
    assert_eq!(values, ["3", "NaN", "13", "100"]);
}

#[test]
fn a_delta_that_cannot_be_counted_safely_is_refused() {
    let mut rig = Rig::new(0);
    rig.options.retention = vec![age(2 * DAY_MS), None];
    let store = rig.open();
    add(&store, &[(0, 0.1), (4000, 0.2), (DAY_MS / 1000 - 5000, 0.3)]);
    assert_refused(&store, (100, 1.0), "over an hour older");
    assert_refused(&store, (DAY_MS / 1000 - 5000, 0.4), "differs");
    assert_refused(&store, (DAY_MS / 1000, f64::NAN), "not a finite number");
    assert_refused(&store, (-2 * DAY_MS / 1000, 1.0), "older than the raw samples");
}

#[test]
fn a_delta_from_a_clock_that_is_ahead_does_not_keep_out_those_of_the_present() {
    const PRESENT: i64 = DAY_MS / 1000;
    let store = Rig::new(0).open();
    add(&store, &[(PRESENT + 9000, 1.0)]);
    add(&store, &[(PRESENT - 10, 2.0)]);
    assert_eq!(totals(&store), [(PRESENT - 10, 2.0), (PRESENT + 9000, 3.0)]);
}

#[test]
fn a_resent_delta_is_no_conflict_after_large_ones_have_cancelled_out() {
    let store = Rig::new(0).open();
    for delta in [(0, 1e9), (20, 0.1), (10, -1e9), (20, 0.1)] {
        add(&store, &[delta]);
    }
    assert_refused(&store, (20, 0.2), "differs");
}

#[test]
fn deduplication_neither_loses_a_delta_nor_counts_one_twice() {
    let mut rig = Rig::new(0);
    rig.options.dedup_interval = age(MINUTE_MS);
    let store = rig.open();
    for second in 1..=150 {
        add(&store, &[(second, 1.0)]);
        if second % 20 == 1 {
            store.flush().unwrap();
        }
    }
    store.flush().unwrap();
    store.compact().unwrap();
    add(&store, &[(150, 1.0)]);
    assert_refused(&store, (30, 1.0), "--dedup-interval");
    assert_refused(&store, (150, 31.0), "differs");
    assert_eq!(totals(&store), [(60, 60.0), (120, 120.0), (150, 150.0)]);

    // Reads hide the second of these, as another sender's copy of the first.
    let series = labels(1);
    for offset_ms in [0, 10, 70_000] {
        let mut batch = WriteBatch::new();
        batch.add(&series, [Sample::new(time_ms(60) + offset_ms, 1.0)]);
        batch.set_origin(Origin { point: Some(0), is_delta: true });
        store.appender().write(&batch).unwrap();
    }
    assert_eq!(Vec::from_iter(read(&store, 1).iter().map(|sample| sample.value)), [1.0, 3.0]);
}

#[test]
fn the_deltas_of_replicas_are_added_after_the_election() {
    let mut rig = Rig::new(0);
    rig.options.ha_replica_label = Some("replica".into());
    let store = rig.open();
    for second in [0, 10] {
        for (replica, offset) in [("a", 0), ("b", 3)] {
            let series = Labels::new(labels(0).iter().chain([("replica", replica)]));
            try_add_to(&store, &series, &[(second + offset, 1.0)]).unwrap();
        }
    }
    assert_eq!(totals(&store), [(0, 1.0), (10, 2.0)]);
}

#[test]
fn histograms_are_added_at_the_coarser_schema() {
    let store = Rig::new(0).open();
    let series = labels(0);
    for (second, schema, index) in [(0, 1, 4), (20, 0, 1), (10, 1, 3), (20, 0, 1), (0, 1, 4)] {
        let layout = Layout { schema, positive: Span::covering([index]), ..Layout::default() };
        let mut batch = WriteBatch::new();
        batch.add(&series, []);
        batch.set_origin(Origin { point: Some(0), is_delta: true });
        let delta = Histogram::new(layout.into(), [2, 0, 2].into(), false, 5.0, ResetHint::Unknown).unwrap();
        batch.push_histogram(time_ms(second), delta);
        assert_eq!(store.appender().write(&batch).unwrap().refusal, None);
    }
    let mut found = Samples::default();
    let stored = find(&store, 0).unwrap();
    store.querier().cursor(&stored, TimeRange::ALL, &RollupFill::Nothing).next(&mut found).unwrap();
    let shown = |own: &Arc<Histogram>| format!("{} {} {:?}", own.is_float(), own.sum(), own.to_float().positive);
    let expected = ["false 5 [(4, 2.0)]", "false 10 [(3, 2.0), (4, 2.0)]", "false 15 [(1, 2.0), (2, 4.0)]"];
    assert_eq!(Vec::from_iter(found.histograms.iter().flatten().map(shown)), expected);
}
