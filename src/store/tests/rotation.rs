//! Which data a tier gives up to its quota and its retention: the oldest, in whichever files it lies.

use super::*;

const QUOTA_BYTES: u64 = 1 << 20;
/// So many days of one series of [`noise`] fill about half of the quota.
const HALF_QUOTA_DAYS: i64 = 12;

fn rig_with_quota() -> Rig {
    let mut rig = Rig::new(1);
    rig.options.disk_quota = vec![Some(QUOTA_BYTES), None];
    rig
}

fn raw_bytes(rig: &Rig) -> u64 {
    let folder = rig.disk.folder().existing("tier0");
    rig.files("tier0", "").iter().map(|name| folder.open(name).unwrap().size().unwrap()).sum()
}

/// The raw samples of a series, without the ones that stand for buckets.
fn raw_samples(store: &Store, number: usize) -> Vec<Sample> {
    let mut samples = Samples::default();
    store
        .querier()
        .reader(&find(store, number).unwrap(), TimeRange::ALL)
        .samples(TimeRange::ALL, &mut samples)
        .unwrap();
    samples.iter().collect()
}

/// Writes and flushes a day of series 0 at a time. Day 0 ends now, and day 1 is the one before.
fn write_days(store: &Store, days: impl Iterator<Item = i64>) {
    for day in days {
        write(store, 0, &noise(NOW - (day + 1) * DAY_MS, NOW - day * DAY_MS));
        store.flush().and_then(|()| store.maintain()).unwrap();
    }
}

#[test]
fn a_backfill_under_a_quota_leaves_the_newest_data_in_any_order_of_writing() {
    let mut shuffled = Vec::from_iter(3..60);
    fastrand::Rng::with_seed(1).shuffle(&mut shuffled);
    for history in [Vec::from_iter((3..60).rev()), Vec::from_iter(3..60), shuffled] {
        let rig = rig_with_quota();
        let store = rig.open();
        write_days(&store, (0..3).rev());
        write_days(&store, history.iter().copied());
        assert!(raw_bytes(&rig) <= QUOTA_BYTES, "{} bytes after {history:?}", raw_bytes(&rig));
        assert!(raw_samples(&store, 0).ends_with(&noise(NOW - HALF_QUOTA_DAYS * DAY_MS, NOW)), "{history:?}");

        let whole =
            store.querier().planner(&find(&store, 0).unwrap(), TimeRange::ALL, None).aggregate(TimeRange::ALL).unwrap();
        assert_aggregates(&whole.bucket, &noise(NOW - 60 * DAY_MS, NOW), "the rollups have everything");
    }
}

#[test]
fn a_sample_from_the_future_does_not_keep_old_data_under_a_quota() {
    let rig = rig_with_quota();
    let store = rig.open();
    let future = Sample::new(NOW + 47 * HOUR_MS, 1.0);
    write(&store, 1, &[future]);
    write_days(&store, (0..60).rev());
    let kept = raw_samples(&store, 0);
    assert!(raw_bytes(&rig) <= QUOTA_BYTES && kept.len() as i64 >= HALF_QUOTA_DAYS * DAY_MS / 15_000);
    assert_eq!(kept, noise(kept[0].time_ms - 15_000, NOW));
    assert_eq!(raw_samples(&store, 1), [future]);
}

#[test]
fn a_sample_from_the_future_does_not_keep_expired_files() {
    let mut rig = Rig::new(1);
    rig.options.retention = vec![age(2 * HOUR_MS), None];
    let store = rig.open();
    let future = Sample::new(NOW + 47 * HOUR_MS, 1.0);
    write(&store, 1, &[future]);
    for _ in 0..24 {
        let start_ms = rig.clock.now_ms();
        rig.clock.advance(30 * MINUTE_MS);
        write(&store, 0, &noise(start_ms, rig.clock.now_ms()));
        store.flush().unwrap();
        rig.pass(&store, 10 * MINUTE_MS);
    }
    let oldest_ms = store.engine.maintenance().raw_files().iter().map(|file| file.range.start_ms).min().unwrap();
    assert!(oldest_ms >= rig.clock.now_ms() - 4 * HOUR_MS, "{} ms of data", rig.clock.now_ms() - oldest_ms);
    assert_eq!(raw_samples(&store, 1), [future]);
}

#[test]
fn missing_cold_objects_do_not_switch_the_quota_off() {
    let mut rig = rig_with_quota();
    let objects = rig.add_cold_store(0, 1 << 20);
    rig.options.cold_after = vec![age(50 * DAY_MS), None];
    let store = rig.open();
    write_days(&store, (55..60).rev());
    store.compact().and_then(|()| store.sync_cold()).unwrap();
    assert_eq!(rig.files("tier0", ".ndf"), [""; 0]);
    drop(store);
    objects.with_objects(|all| all.retain(|name, _| !name.starts_with("sealed/")));

    // The late sample's flush needs a lost object, and fails for as long as the object's datafile is listed.
    let store = rig.open();
    write(&store, 1, &[Sample::new(NOW, 1.0)]);
    write(&store, 0, &[Sample::new(NOW - 58 * DAY_MS + 1, 1.0)]);
    assert!(store.flush().is_err());
    for day in (0..50).rev() {
        write(&store, 2, &noise(NOW - (day + 1) * DAY_MS, NOW - day * DAY_MS));
        _ = store.flush();
        _ = store.maintain();
    }
    assert!(raw_bytes(&rig) <= QUOTA_BYTES, "{} bytes", raw_bytes(&rig));
    assert!(raw_samples(&store, 2).ends_with(&noise(NOW - HALF_QUOTA_DAYS * DAY_MS, NOW)));
}
