//! The limits on new series.

use std::collections::BTreeMap;

use super::*;

/// Writes a sample to each series, and returns how many were stored and the message about the rest.
fn offer(rig: &Rig, store: &Store, numbers: impl IntoIterator<Item = usize>) -> (u64, String) {
    let sample = Sample::new(rig.clock.now_ms(), 1.0);
    let report = try_write(store, &Vec::from_iter(numbers.into_iter().map(|number| (number, vec![sample])))).unwrap();
    (report.stored_samples, report.refusal.unwrap_or_default())
}

#[test]
fn at_the_series_limit_known_series_are_stored_and_rejected_ones_leave_no_trace() {
    let mut rig = Rig::new(1);
    assert_eq!(offer(&rig, &rig.open(), 0..2000).0, 2000);
    rig.options.max_hourly_series = Some(1500);
    rig.options.max_daily_series = Some(1600);
    let store = rig.open();
    let (stored, refusal) = offer(&rig, &store, (0..3501).rev());
    assert!(stored == 3500 && refusal.contains("1500 new series that --max-hourly-series"), "{stored}: {refusal}");
    assert!(find(&store, 2000).is_none());
    store.appender().flag_anomalies(&[(&find(&store, 0).unwrap(), &[NOW])]).unwrap();
    assert!(store.querier().anomalies(&find(&store, 0).unwrap()).unwrap().is_some(), "companions are exempt");

    rig.clock.advance(HOUR_MS + MINUTE_MS);
    let (stored, refusal) = offer(&rig, &store, 0..4000);
    assert!(stored == 3600 && refusal.contains("--max-daily-series"), "{stored}: {refusal}");
    rig.clock.advance(DAY_MS);
    assert_eq!(offer(&rig, &store, 0..4000), (4000, String::new()));
}

#[test]
fn no_window_exceeds_its_limit_on_new_series_or_rejects_early() {
    for seed in 0..10 {
        let mut rig = Rig::new(seed);
        let mut dice = fastrand::Rng::with_seed(seed);
        rig.options.max_hourly_series = Some(7);
        rig.options.max_daily_series = Some(60);
        let store = rig.open();
        let mut created = BTreeMap::new();
        let mut next = 0;
        for _ in 0..200 {
            rig.clock.advance(dice.i64(1..40 * MINUTE_MS));
            let now_ms = rig.clock.now_ms();
            let wanted = dice.usize(1..5);
            let stored = offer(&rig, &store, next..next + wanted).0;
            next += wanted;
            created.insert(now_ms, stored);
            let within = |span_ms: i64| created.range(now_ms - span_ms..).map(|(_, count)| count).sum::<u64>();
            assert!(within(HOUR_MS) <= 7 && within(DAY_MS) <= 60, "{seed}");
            let is_spent = within(HOUR_MS + MINUTE_MS) >= 7 || within(DAY_MS + MINUTE_MS) >= 60;
            assert!(stored == wanted as u64 || is_spent, "{seed}");
        }
    }
}
