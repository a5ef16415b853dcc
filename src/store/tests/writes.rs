//! What a write accepts, refuses and promises.

use super::*;
use crate::engine::Pressure;
use crate::engine::WalRecord;
use crate::model::{Placement, SampleRun, SeriesId};
use crate::runtime::{Lane, NextRun};

#[test]
fn bad_series_are_named_and_counted_and_the_rest_is_stored() {
    let mut rig = Rig::new(1);
    rig.options.retention = vec![age(DAY_MS), age(10 * DAY_MS)];
    let store = rig.open();
    let good = labels(0);
    let nameless = Labels::new([("job", "a\nb")]);
    let at = |days: i64| Sample::new(NOW + days * DAY_MS, 1.0);
    let mut batch = WriteBatch::new();
    batch.add(&nameless, [at(0), at(-1)]);
    batch.add(&good, [at(-11), at(-9), at(3), at(2)]);
    let report = store.appender().write(&batch).unwrap();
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
    let aggregate =
        store.querier().planner(&find(&store, 0).unwrap(), TimeRange::ALL, None).aggregate(TimeRange::ALL).unwrap();
    assert_aggregates(&aggregate.bucket, &samples, "all of time");
}

#[test]
fn a_long_history_can_be_sent_backwards() {
    let rig = Rig::new(1);
    let store = rig.open();
    let samples = noise(NOW - 60 * DAY_MS, NOW);
    write(&store, 0, &Vec::from_iter(samples.iter().rev().copied()));
    store.flush().unwrap();
    assert_eq!((store.engine.heads().series(), read(&store, 0)), (0, samples));
}

#[test]
fn a_resent_request_adds_nothing_to_the_files() {
    let rig = Rig::new(1);
    let store = rig.open();
    let samples = noise(NOW - DAY_MS, NOW);
    let sizes = [(); 2].map(|()| {
        write(&store, 0, &samples);
        store.flush().unwrap();
        Vec::from_iter(store.engine.tiers().iter().map(|tier| tier.view().data_bytes()))
    });
    assert_eq!(sizes[0], sizes[1]);
}

#[test]
fn a_second_open_of_a_folder_fails_and_a_closed_store_takes_no_writes() {
    let rig = Rig::new(1);
    let store = rig.open();
    assert!(rig.try_open().err().unwrap().to_string().contains("in use"));
    write(&store, 0, &[Sample::new(NOW, 1.0)]);
    store.close().unwrap();
    assert_eq!(try_write(&store, &[(0, vec![Sample::new(NOW, 2.0)])]).unwrap_err().kind(), ErrorKind::Unavailable);
    assert_eq!(store.engine.wal().size().segment_bytes, 0);
    drop(store);
    assert_eq!(read(&rig.open(), 0), [Sample::new(NOW, 1.0)]);
}

/// A batch of about 8 MB in the WAL and in memory.
fn heavy_batch(number: i64) -> Vec<(usize, Vec<Sample>)> {
    let samples = noise(NOW - 15_000 * 8000 * (number + 1), NOW - 15_000 * 8000 * number);
    (0..100).map(|number| (number, samples.clone())).collect()
}

#[test]
fn writes_are_rejected_while_flushes_lag_and_accepted_afterwards() {
    let rig = Rig::new(1);
    let store = rig.open();
    // Writers wait only for maintenance that is scheduled. This task does none.
    let never = NextRun { after: Duration::from_hours(1), is_wakeable: false };
    let task = store.resources().scheduler.schedule(Lane::Engine, never, move || never).unwrap();
    store.engine_wakeup().attach(&task);
    let is_full = |&number: &i64| {
        store.engine.backpressure().pressure() == Pressure::Critical || try_write(&store, &heavy_batch(number)).is_err()
    };
    let refused_number = (0..20).find(is_full).expect("memory is bounded");
    let backlog = store.engine.heads().backlog();
    let batch = heavy_batch(refused_number);
    let started = std::time::Instant::now();
    let error = try_write(&store, &batch).unwrap_err();
    assert!(started.elapsed() >= Duration::from_secs(10), "it has not waited");
    assert!(error.kind() == ErrorKind::Unavailable && error.to_string().contains("cannot keep up"));
    assert_eq!(store.engine.heads().backlog(), backlog);
    store.maintain().unwrap();
    try_write(&store, &batch).unwrap();
    assert_eq!(read(&store, 99).len() as i64, 8000 * (refused_number + 1));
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
            store.engine.heads().series()
        });
        assert_eq!((active, read(&store, 0)), ([2, 2, 2, 1], noise(NOW - HOUR_MS, NOW)));
    }
}

#[test]
fn a_series_that_rotation_has_flushed_leaves_memory_as_soon_as_any_other() {
    let mut rig = Rig::new(1);
    let start_ms = NOW - 3 * DAY_MS;
    rig.options.retention = vec![age(DAY_MS), None];
    let store = rig.open();
    write(&store, 0, &noise(start_ms, start_ms + MINUTE_MS));
    store.flush().unwrap();
    write(&store, 0, &noise(start_ms + MINUTE_MS, start_ms + 2 * MINUTE_MS));
    write(&store, 1, &noise(NOW - MINUTE_MS, NOW));
    rig.pass(&store, 15 * MINUTE_MS);
    assert_eq!((store.engine.heads().series(), rig.files("tier0", ".ndf").len()), (2, 0));
    rig.pass(&store, 5 * MINUTE_MS);
    assert_eq!(store.engine.heads().series(), 0);
}

#[test]
fn the_wal_stays_short_however_slowly_pages_fill() {
    let rig = Rig::new(1);
    let store = rig.open();
    // Pages that never fill: each pass sends the same sample again.
    let batch = [(0, vec![Sample::new(NOW, 0.1); 1_000_000])];
    for _ in 0..16 {
        try_write(&store, &batch).unwrap();
        store.maintain().unwrap();
        assert!(store.engine.wal().size().segment_bytes <= 64 << 20);
    }
    assert_eq!(rig.files("tier0", ".ndf"), [""; 0]);
    rig.kill(store);
    rig.disk.cut_power();
    assert_eq!(read(&rig.open(), 0), batch[0].1[..1]);
}

#[test]
fn a_wal_that_would_slow_the_next_start_gets_a_checkpoint_at_most_once_a_minute() {
    let rig = Rig::new(1);
    let store = rig.open();
    let wal = store.engine.wal();
    // Ten bytes each, so a little more than a MiB.
    let samples = Vec::from_iter((0..105_000).map(|nth| Sample::new(NOW + nth, 0.1)));
    let run = SampleRun { series: SeriesId(0), placement: Placement::default(), samples: &samples, histogram: None };
    let is_emptied_after = |mib, pause_ms| {
        (0..mib).for_each(|_| wal.commit(wal.append(WalRecord::of(&[run]))).unwrap());
        rig.clock.advance(pause_ms);
        store.maintain().unwrap();
        wal.size().segment_bytes == 0
    };
    store.engine.maintenance().checkpoint().unwrap();
    let emptied = [(15, MINUTE_MS), (1, 0), (16, MINUTE_MS - 1), (0, 1)].map(|(mib, ms)| is_emptied_after(mib, ms));
    assert_eq!(emptied, [false, true, false, true]);
}

#[test]
fn equal_blocks_of_neighbouring_series_are_held_once_after_a_tick_and_after_a_start() {
    let rig = Rig::new(1);
    let samples = noise(NOW - 60 * MINUTE_MS, NOW);
    let check = |store: &Store| {
        store.maintain().unwrap();
        let mut addresses = Vec::new();
        store.engine.heads().for_each(|head| addresses.extend(head.hot.block_bytes().first().map(std::ptr::from_ref)));
        assert_eq!(addresses, [addresses[0]; 2]);
        [0, 2].into_iter().for_each(|number| assert_eq!(read(store, number), samples));
    };
    let store = rig.open();
    [0, 2].into_iter().for_each(|number| write(&store, number, &samples));
    check(&store);
    let has_log_buffer = || store.engine.heads().with_head(SeriesId(0), |head| head.unwrap().hot.unfrozen_bytes() > 0);
    assert!(has_log_buffer());
    rig.clock.advance(MINUTE_MS);
    check(&store);
    assert!(!has_log_buffer());
    store.close().unwrap();
    drop(store);
    check(&rig.open());
}
