//! The detector on a store: what it flags, and that this depends on the samples alone.

use std::cell::Cell;

use super::*;

const INTERVAL_MS: i64 = 15_000;

fn rig(seed: u64) -> Rig {
    let mut rig = Rig::new(seed);
    rig.options.detect_anomalies = vec![vec![Matcher::new("instance", MatchKind::Equal, "0").unwrap()]];
    rig
}

/// Moves the clock on and runs one tick, which has time for about `steps` steps. Returns how many it took.
fn try_tick(rig: &Rig, tenant: &Tenant, by_ms: i64, steps: u32) -> Result<u32, Error> {
    rig.clock.advance(by_ms);
    let taken = Cell::new(0);
    let spent = || f64::from(taken.replace(taken.get() + 1) + 1) / f64::from(steps);
    tenant.detector().unwrap().tick_with(tenant.store(), &spent).map(|()| taken.get())
}

fn tick(rig: &Rig, tenant: &Tenant) -> u32 {
    try_tick(rig, tenant, INTERVAL_MS, u32::MAX).unwrap()
}

fn flags_of(store: &Store, series: &Series) -> Vec<i64> {
    let flags =
        store.querier().anomalies(series).unwrap().map(|flags| store.querier().read(&flags, TimeRange::ALL).unwrap());
    flags.unwrap_or_default().iter().map(|flag| flag.time_ms).collect()
}

fn flags(store: &Store, number: usize) -> Vec<i64> {
    flags_of(store, &find(store, number).unwrap())
}

/// Zeros, but for a 1 at `spike_ms`.
fn flat(start_ms: i64, end_ms: i64, spike_ms: i64) -> Vec<Sample> {
    let value = |time_ms| f64::from(time_ms == spike_ms);
    noise(start_ms, end_ms).iter().map(|sample| Sample::new(sample.time_ms, value(sample.time_ms))).collect()
}

/// The nine samples whose patterns hold a spike.
fn echo(spike_ms: i64) -> Vec<i64> {
    (0..9).map(|scrape| spike_ms + scrape * INTERVAL_MS).collect()
}

#[test]
fn a_spike_in_a_selected_series_is_flagged_and_counted_in_the_tiers() {
    let rig = rig(1);
    let spike_ms = NOW - 4 * HOUR_MS + 6 * MINUTE_MS;
    let tenant = rig.try_open_tenant().unwrap();
    write(tenant.store(), 0, &flat(NOW - 6 * HOUR_MS, NOW, spike_ms));
    write(tenant.store(), 1, &flat(NOW - 6 * HOUR_MS, NOW, spike_ms));
    write(tenant.store(), 2, &flat(NOW - 6 * HOUR_MS, NOW, 0));
    tenant.store().flush().unwrap();
    tick(&rig, &tenant);
    assert_eq!([0, 1, 2].map(|number| flags(tenant.store(), number)), [echo(spike_ms), vec![], vec![]]);

    tenant.store().flush().unwrap();
    let companion = tenant.store().querier().anomalies(&find(tenant.store(), 0).unwrap()).unwrap().unwrap();
    for tier in [1, 2] {
        let buckets =
            tenant.store().querier().reader(&companion, TimeRange::ALL).buckets(TierId(tier), TimeRange::ALL).unwrap();
        assert_eq!(Vec::from_iter(buckets.iter().map(|bucket| bucket.count)), [9]);
    }
}

#[test]
fn a_counter_is_checked_for_anomalies_by_its_rate() {
    let rig = rig(1);
    let tenant = rig.try_open_tenant().unwrap();
    let [counter, gauge] = ["m_total", "m"].map(|name| Labels::new([("__name__", name), ("instance", "0")]));
    let reset_ms = NOW - 10 * MINUTE_MS;
    let since_reset = |time_ms| time_ms - if time_ms > reset_ms { reset_ms } else { NOW - DAY_MS };
    let times = (NOW - 2 * HOUR_MS..=NOW).step_by(INTERVAL_MS as usize);
    let mut batch = WriteBatch::new();
    for labels in [&counter, &gauge] {
        batch.add(labels, times.clone().map(|time_ms| Sample::new(time_ms, since_reset(time_ms) as f64 / 7.0)));
    }
    tenant.store().appender().write(&batch).unwrap();
    tick(&rig, &tenant);
    let found = tenant.store().querier().select(&[], TimeRange::ALL).unwrap();
    let counts = Vec::from_iter(found.iter().map(|series| flags_of(tenant.store(), series).len()));
    assert_eq!(counts, [8, 0], "{found:?}");
}

#[test]
fn anomaly_flags_are_the_same_however_the_samples_arrive() {
    let samples = noise(NOW, NOW + 5 * HOUR_MS);
    let expected = {
        let rig = rig(0);
        rig.clock.advance(5 * HOUR_MS);
        let tenant = rig.try_open_tenant().unwrap();
        write(tenant.store(), 0, &samples);
        tick(&rig, &tenant);
        flags(tenant.store(), 0)
    };
    assert!(expected.len() >= 3, "{expected:?}");
    for seed in 0..20 {
        let rig = rig(seed);
        let mut rng = fastrand::Rng::with_seed(seed);
        // Live, or as a backfill from long ago.
        rig.clock.advance(if seed % 2 == 0 { 0 } else { 30 * DAY_MS });
        let mut tenant = rig.try_open_tenant().unwrap();
        let mut rest = &samples[..];
        while !rest.is_empty() {
            let most = if rng.u8(..10) == 0 { 400 } else { 8 };
            let batch = rest.split_off(..rng.usize(1..most).min(rest.len())).unwrap();
            rig.clock.advance(batch.len() as i64 * INTERVAL_MS);
            write(tenant.store(), 0, batch);
            match rng.u8(..20) {
                0 => rig.kill(tenant),
                1 => tenant.close().map(|()| drop(tenant)).unwrap(),
                choice => {
                    if choice < 6 {
                        rig.disk.fail_after(0, Fault::Lasting);
                    }
                    assert!(try_tick(&rig, &tenant, 0, rng.u32(1..4)).is_ok() || choice < 6);
                    rig.disk.heal();
                    tenant.store().maintain().unwrap();
                    continue;
                }
            }
            tenant = rig.try_open_tenant().unwrap();
        }
        (0..2).for_each(|_| _ = tick(&rig, &tenant));
        assert_eq!(flags(tenant.store(), 0), expected, "seed {seed}");
    }
}

#[test]
fn history_that_is_backfilled_behind_live_samples_is_checked_for_anomalies() {
    let rig = rig(1);
    let tenant = rig.try_open_tenant().unwrap();
    write(tenant.store(), 0, &flat(NOW - HOUR_MS, NOW, 0));
    tick(&rig, &tenant);
    let spikes = [NOW - 9 * DAY_MS, NOW - 5 * DAY_MS];
    for spike_ms in spikes {
        write(tenant.store(), 0, &flat(spike_ms - HOUR_MS, spike_ms + HOUR_MS, spike_ms));
        tick(&rig, &tenant);
        // The series stops, and is no longer watched when the next part comes.
        rig.clock.advance(HOUR_MS);
        tick(&rig, &tenant);
    }
    assert_eq!(flags(tenant.store(), 0), spikes.map(echo).concat());
}

#[test]
fn a_sample_from_the_future_does_not_hide_present_anomalies() {
    let rig = rig(1);
    let tenant = rig.try_open_tenant().unwrap();
    write(tenant.store(), 0, &flat(NOW - HOUR_MS, NOW, 0));
    write(tenant.store(), 0, &[Sample::new(NOW + 2 * HOUR_MS, 0.0)]);
    for sample in flat(NOW, NOW + 5 * MINUTE_MS, NOW + MINUTE_MS) {
        tick(&rig, &tenant);
        write(tenant.store(), 0, &[sample]);
    }
    assert_eq!(flags(tenant.store(), 0), echo(NOW + MINUTE_MS));
}

#[test]
fn a_detector_tick_keeps_to_its_time_and_resumes_after_a_restart() {
    let rig = rig(1);
    let spike_ms = NOW - 2 * HOUR_MS;
    let tenant = rig.try_open_tenant().unwrap();
    write(tenant.store(), 0, &flat(NOW - 40 * HOUR_MS, NOW, spike_ms));
    assert_eq!(try_tick(&rig, &tenant, 0, 30).unwrap(), 30);
    assert_eq!(flags(tenant.store(), 0), [0; 0]);
    tenant.close().unwrap();
    drop(tenant);

    rig.clock.advance(7 * DAY_MS);
    let tenant = rig.try_open_tenant().unwrap();
    // One visit, and the ten hours that are left.
    assert_eq!(tick(&rig, &tenant), 11);
    assert_eq!(flags(tenant.store(), 0), echo(spike_ms));
}

#[test]
fn a_tick_ends_after_100_ms_and_takes_a_tenth_of_the_time_even_if_it_overruns() {
    let rig = rig(1);
    let tenant = rig.try_open_tenant().unwrap();
    write(tenant.store(), 0, &flat(NOW - 40 * HOUR_MS, NOW, 0));
    let origin = std::time::Instant::now();
    // How long a tick takes that is offered at `start_ms`, if `step_ms` pass between two looks at the stopwatch.
    let length_ms = |start_ms, step_ms| {
        let next_ms = Cell::new(start_ms);
        let now = || origin + Duration::from_millis(next_ms.replace(next_ms.get() + step_ms));
        tenant.detector().unwrap().tick_by(tenant.store(), &now).unwrap();
        next_ms.get() - step_ms - start_ms
    };
    assert_eq!([length_ms(0, 10), length_ms(1099, 10)], [110, 0]);
    assert_eq!([length_ms(1100, 300), length_ms(7099, 10), length_ms(7100, 10)], [600, 0, 110]);
}

#[test]
fn a_series_past_the_detectors_limit_waits_until_another_stops() {
    let mut rig = rig(1);
    rig.options.max_anomaly_series = 1;
    let tenant = rig.try_open_tenant().unwrap();
    let spike_ms = NOW - 10 * MINUTE_MS;
    let gauges = || {
        tick(&rig, &tenant);
        let stats = tenant.anomaly_stats().unwrap();
        [stats.watched_series, stats.left_out_series, stats.models]
    };
    for number in [0, 2] {
        write(tenant.store(), number, &flat(NOW - HOUR_MS, NOW, spike_ms));
    }
    assert_eq!(gauges(), [1, 1, 24]);
    assert_eq!([0, 2].map(|number| flags(tenant.store(), number)), [echo(spike_ms), vec![]]);

    rig.clock.advance(15 * MINUTE_MS);
    assert_eq!(gauges(), [0, 1, 0]);
    write(tenant.store(), 2, &[Sample::new(NOW + 15 * MINUTE_MS, 0.0)]);
    assert_eq!(gauges()[..2], [1, 0]);
    assert_eq!(flags(tenant.store(), 2), echo(spike_ms));
}

#[test]
fn without_a_selector_there_is_no_detector() {
    let rig = Rig::new(1);
    let tenant = rig.try_open_tenant().unwrap();
    tenant.close().unwrap();
    assert!(tenant.detector().is_none());
    assert_eq!(rig.files("ledgers", "anomalies.log"), [""; 0]);
}
