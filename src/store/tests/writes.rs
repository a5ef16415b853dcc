//! What a write accepts, refuses and promises.

use super::*;

#[test]
fn bad_series_are_named_and_counted_and_the_rest_is_stored() {
    let mut rig = Rig::new(1);
    rig.options.retention = vec![age(DAY_MS), age(10 * DAY_MS)];
    let store = rig.open();
    let (good, nameless) = (labels(0), Labels::new([("job", "a\nb")]));
    let at = |days: i64| Sample::new(NOW + days * DAY_MS, 1.0);
    let mut batch = WriteBatch::new();
    batch.add(&nameless, [at(0), at(-1)]);
    batch.add(&good, [at(-11), at(-9), at(3), at(2)]);
    let report = store.write(&batch).unwrap();
    assert_eq!((report.stored_samples, report.refused_samples), (2, 4));
    let message =
        r#"refused {job="a\nb"}: it has no metric name; 1 more series had faults too; all other samples were stored"#;
    assert_eq!(report.refusal.unwrap(), message);
    assert_eq!(read(&store, 0), [at(-9), at(2)]);
    let refusal = |days| try_write(&store, &[(0, vec![at(days)])]).unwrap().refusal.unwrap();
    assert!(refusal(3).contains("in the future") && refusal(-11).contains("--retention"));
}

#[test]
fn any_time_in_the_past_can_be_stored() {
    let rig = Rig::new(1);
    let store = rig.open();
    let samples = [i64::MIN, i64::MIN + 1, -HOUR_MS, -1, 0, 1, NOW].map(|time_ms| Sample::new(time_ms, -0.0));
    for sample in samples.iter().rev() {
        write(&store, 0, &[*sample]);
        write(&store, 1, &samples);
        assert_eq!(read(&store, 1), samples);
        store.flush().unwrap();
    }
    assert_eq!(read(&store, 0), samples);
    let aggregate = store.planner(&find(&store, 0).unwrap(), TimeRange::ALL, None).aggregate(TimeRange::ALL).unwrap();
    assert_aggregates(&aggregate.bucket, &samples, "all of time");
}

#[test]
fn a_long_history_can_be_sent_backwards() {
    let rig = Rig::new(1);
    let (store, samples) = (rig.open(), noise(NOW - 60 * DAY_MS, NOW));
    write(&store, 0, &Vec::from_iter(samples.iter().rev().copied()));
    store.flush().unwrap();
    assert_eq!((store.core.engine.active_series(), read(&store, 0)), (0, samples));
}

#[test]
fn a_resent_request_adds_nothing_to_the_files() {
    let rig = Rig::new(1);
    let (store, samples) = (rig.open(), noise(NOW - DAY_MS, NOW));
    let sizes = [(); 2].map(|()| {
        write(&store, 0, &samples);
        store.flush().unwrap();
        ["tier0", "tier1", "tier2"].map(|tier| {
            rig.disk.map(&Path::new(tier).join(&rig.files(tier, ".ndf")[0])).map(|map| (*map).as_ref().len()).unwrap()
        })
    });
    assert_eq!(sizes[0], sizes[1]);
}

#[test]
fn a_second_store_is_turned_away_and_a_closed_one_takes_no_writes() {
    let rig = Rig::new(1);
    let store = rig.open();
    assert!(rig.try_open().err().unwrap().to_string().contains("in use"));
    write(&store, 0, &[Sample::new(NOW, 1.0)]);
    store.close().unwrap();
    assert_eq!(try_write(&store, &[(0, vec![Sample::new(NOW, 2.0)])]).unwrap_err().kind(), ErrorKind::Unavailable);
    assert_eq!(store.core.wal.size().segment_bytes, 0);
    drop(store);
    assert_eq!(read(&rig.open(), 0), [Sample::new(NOW, 1.0)]);
}

/// A batch of about 8 MB in the log and in memory.
fn heavy_batch(round: i64) -> Vec<(usize, Vec<Sample>)> {
    let samples = noise(NOW - 15_000 * 8000 * (round + 1), NOW - 15_000 * 8000 * round);
    (0..100).map(|number| (number, samples.clone())).collect()
}

#[test]
fn writers_are_turned_away_while_flushes_lag_and_welcome_again_after() {
    let rig = Rig::new(1);
    let store = rig.open();
    let refused_round =
        (0..20).find(|&round| try_write(&store, &heavy_batch(round)).is_err()).expect("memory is bounded");
    let (backlog, error) = (store.core.engine.backlog(), try_write(&store, &heavy_batch(refused_round)).unwrap_err());
    assert!(error.kind() == ErrorKind::Unavailable && error.to_string().contains("cannot keep up"));
    assert_eq!(store.core.engine.backlog(), backlog);
    store.maintain().unwrap();
    try_write(&store, &heavy_batch(refused_round)).unwrap();
    assert_eq!(read(&store, 99).len() as i64, 8000 * (refused_round + 1));
}

#[test]
fn the_log_stays_short_however_slowly_pages_fill() {
    let rig = Rig::new(1);
    let store = rig.open();
    // Pages that never fill: each round sends the same sample again.
    let batch = [(0, vec![Sample::new(NOW, 0.1); 1_000_000])];
    for _ in 0..16 {
        try_write(&store, &batch).unwrap();
        store.maintain().unwrap();
        assert!(store.core.wal.size().segment_bytes <= 64 << 20);
    }
    assert_eq!(rig.files("tier0", ".ndf"), [""; 0]);
    rig.kill(store);
    rig.disk.cut_power();
    assert_eq!(read(&rig.open(), 0), batch[0].1[..1]);
}
