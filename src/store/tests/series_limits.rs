//! The limits on new series and on active ones.

use std::collections::BTreeMap;

use super::*;

/// Writes a sample to each series, and returns how many were stored and the message about the rest.
pub(super) fn offer(rig: &Rig, store: &Store, numbers: impl IntoIterator<Item = usize>) -> (u64, String) {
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

#[test]
fn active_series_never_exceed_their_limit_and_are_never_refused() {
    const LIMIT: usize = 10;
    for seed in 0..5 {
        let mut rig = Rig::new(seed);
        let mut dice = fastrand::Rng::with_seed(seed);
        rig.options.max_active_series = Some(LIMIT as u64);
        let store = rig.open();
        let mut written_ms = BTreeMap::new();
        let mut refusals = 0;
        for _ in 0..1000 {
            rig.clock.advance(MINUTE_MS + dice.i64(0..1000));
            store.tick_index().unwrap();
            let now_ms = rig.clock.now_ms();
            let within = |span_ms: i64| written_ms.values().filter(|&&at_ms| now_ms - at_ms < span_ms).count();
            let number = dice.usize(..40);
            let is_active = written_ms.get(&number).is_some_and(|at_ms| now_ms - at_ms < HOUR_MS);
            let (stored, refusal) = offer(&rig, &store, [number]);
            if stored == 1 {
                assert!(is_active || within(HOUR_MS) < LIMIT, "{seed}");
                written_ms.insert(number, now_ms);
            } else {
                assert!(!is_active && within(HOUR_MS + 2 * MINUTE_MS) >= LIMIT, "{seed}");
                assert!(refusal.contains("--max-active-series"), "{refusal}");
                refusals += 1;
            }
        }
        assert!(refusals > 100 && written_ms.len() > 2 * LIMIT, "{seed}: {refusals}");
    }
}

#[test]
fn active_series_keep_their_places_across_a_crash() {
    let mut rig = Rig::new(1);
    rig.options.max_active_series = Some(10);
    let store = rig.open();
    assert_eq!(offer(&rig, &store, 0..8).0, 8);
    // A companion takes no place.
    store.appender().flag_anomalies(&[(&find(&store, 0).unwrap(), &[rig.clock.now_ms()])]).unwrap();
    rig.kill(store);
    let store = rig.open();
    assert_eq!([offer(&rig, &store, 100..200).0, offer(&rig, &store, 0..8).0], [2, 8]);
    rig.kill(store);
    rig.clock.advance(HOUR_MS + MINUTE_MS);
    assert_eq!(offer(&rig, &rig.open(), 200..300).0, 10);
}
