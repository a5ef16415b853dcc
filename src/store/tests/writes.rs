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
fn a_series_that_refused_samples_cut_into_many_parts_is_looked_up_once() {
    let store = Rig::new(1).open();
    let samples = Vec::from_iter((0..2000).map(|at| Sample::new(NOW - at + at % 2 * 3 * DAY_MS, 1.0)));
    let recorder = metrics_exporter_prometheus::PrometheusBuilder::new().build_recorder();
    let report = metrics::with_local_recorder(&recorder, || try_write(&store, &[(0, samples)]).unwrap());
    assert_eq!((report.stored_samples, report.refused_samples, read(&store, 0).len()), (1000, 1000, 1000));
    assert!(recorder.handle().render().contains("promtier_slow_inserts_total 1\n"));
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
    let (disk, clock) = (Arc::new(rig.disk.clone()), rig.clock.clone());
    let store = Store::recover(disk, clock, Path::new(""), &rig.options, super::super::write::MAX_STALL).unwrap();
    let is_full = |&round: &i64| {
        store.core.pressure() == maintenance::Pressure::Critical || try_write(&store, &heavy_batch(round)).is_err()
    };
    let (refused_round, backlog) = ((0..20).find(is_full).expect("memory is bounded"), store.core.engine.backlog());
    let (batch, started) = (heavy_batch(refused_round), std::time::Instant::now());
    let error = try_write(&store, &batch).unwrap_err();
    assert!(started.elapsed() >= Duration::from_secs(10), "it has not waited");
    assert!(error.kind() == ErrorKind::Unavailable && error.to_string().contains("cannot keep up"));
    assert_eq!(store.core.engine.backlog(), backlog);
    store.maintain().unwrap();
    try_write(&store, &batch).unwrap();
    assert_eq!(read(&store, 99).len() as i64, 8000 * (refused_round + 1));
}

#[test]
fn a_series_that_has_stopped_leaves_memory_however_often_the_store_restarts() {
    for restarts in [false, true] {
        let rig = Rig::new(1);
        let mut store = rig.open();
        write(&store, 0, &noise(NOW - HOUR_MS, NOW));
        let active = [(); 4].map(|()| {
            if restarts {
                store.close().unwrap();
                rig.kill(std::mem::replace(&mut store, Rig::new(2).open()));
                store = rig.open();
            }
            write(&store, 1, &noise(rig.clock.now_ms() - MINUTE_MS, rig.clock.now_ms()));
            rig.pass(&store, 5 * MINUTE_MS);
            store.core.engine.active_series()
        });
        assert_eq!((active, read(&store, 0)), ([2, 2, 2, 1], noise(NOW - HOUR_MS, NOW)));
    }
}

#[test]
fn a_series_that_rotation_has_flushed_leaves_memory_as_soon_as_any_other() {
    let (mut rig, start_ms) = (Rig::new(1), NOW - 3 * DAY_MS);
    rig.options.retention = vec![age(DAY_MS), None];
    let store = rig.open();
    write(&store, 0, &noise(start_ms, start_ms + MINUTE_MS));
    store.flush().unwrap();
    write(&store, 0, &noise(start_ms + MINUTE_MS, start_ms + 2 * MINUTE_MS));
    write(&store, 1, &noise(NOW - MINUTE_MS, NOW));
    rig.pass(&store, 15 * MINUTE_MS);
    assert_eq!((store.core.engine.active_series(), rig.files("tier0", ".ndf").len()), (2, 0));
    rig.pass(&store, 5 * MINUTE_MS);
    assert_eq!(store.core.engine.active_series(), 0);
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
