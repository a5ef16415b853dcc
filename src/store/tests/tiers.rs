//! Rollups, the planner, retention, rotation and churn.

use super::*;

/// A store with three days of one series, of which it keeps one day raw and has dropped the rest.
fn aged_store() -> (Rig, Store, Vec<Sample>) {
    let mut rig = Rig::new(1);
    rig.options.retention = vec![age(DAY_MS), None];
    let store = rig.open();
    let samples = noise(NOW, NOW + 3 * DAY_MS);
    for hour in samples.chunks(240) {
        rig.pass(&store, HOUR_MS);
        write(&store, 0, hour);
    }
    (rig, store, samples)
}

fn aggregate(store: &Store, window: TimeRange, only_tier: Option<usize>) -> (read::Aggregate, Vec<u64>) {
    let mut planner = store.querier().planner(&find(store, 0).unwrap(), window, only_tier.map(TierId));
    (planner.aggregate(window).unwrap(), planner.points_read().to_vec())
}

fn within(samples: &[Sample], window: TimeRange) -> Vec<Sample> {
    samples.iter().copied().filter(|sample| window.contains(sample.time_ms)).collect()
}

#[test]
fn a_window_reads_the_coarsest_tier_and_finer_ones_only_at_its_edges() {
    let mut rig = Rig::new(1);
    // Buckets of 40 samples are stored, and not virtual.
    rig.options.tiers = vec![Duration::from_mins(10), Duration::from_hours(1)];
    let store = rig.open();
    let samples = noise(NOW - 10 * DAY_MS, NOW);
    write(&store, 0, &samples);
    store.flush().unwrap();
    let days = TimeRange::new(NOW - 9 * DAY_MS + 1, NOW - DAY_MS);
    for (window, points) in [
        (days, [0, 0, 192]),
        // One scrape into the bucket before: its last sample is at hand, and its smallest gap proves that it is alone.
        (TimeRange::new(days.start_ms - 15_000, days.end_ms), [0, 0, 193]),
        (TimeRange::new(days.start_ms - 15_001, days.end_ms), [2, 1, 193]),
        (TimeRange::new(days.start_ms - 10 * MINUTE_MS, days.end_ms + 7 * MINUTE_MS), [28, 2, 194]),
    ] {
        let (aggregate, points_read) = aggregate(&store, window, None);
        assert_aggregates(&aggregate.bucket, &within(&samples, window), window);
        assert_eq!((aggregate.is_exact, points_read), (true, points.to_vec()));
    }
}

#[test]
fn past_the_raw_retention_whole_buckets_are_exact_and_cut_ones_say_that_they_are_not() {
    let (rig, store, samples) = aged_store();
    assert!(rig.files("tier0", ".ndf")[0].as_str() > "datafile-1-0000000002");
    let window = TimeRange::new(NOW + 5 * MINUTE_MS + 1, NOW + 3 * DAY_MS - 123_456);
    let (whole, _) = aggregate(&store, window, None);
    assert!(whole.is_exact);
    assert_aggregates(&whole.bucket, &within(&samples, window), window);
    let (cut, _) = aggregate(&store, window.since(NOW + 7 * MINUTE_MS), None);
    assert!(!cut.is_exact);
    assert_eq!(cut.bucket.count, within(&samples, window.since(NOW + 7 * MINUTE_MS)).len() as u64);
    assert!(
        store.querier().may_need_rollups(window)
            && !store.querier().may_need_rollups(window.since(NOW + 2 * DAY_MS + 1))
    );
}

#[test]
fn once_raw_samples_are_gone_a_sample_inside_a_bucket_is_a_resend_and_one_outside_extends_it() {
    let (_rig, store, samples) = aged_store();
    let inside = Sample::new(NOW + 20_000, 100.0);
    let outside = Sample::new(NOW + 1000, 200.0);
    write(&store, 0, &[inside, outside]);
    for _ in ["hot", "flushed"] {
        for (tier, step_ms) in [(1, 5 * MINUTE_MS), (2, HOUR_MS)] {
            let window = TimeRange::new(NOW + 1, NOW + step_ms);
            let wanted = [vec![outside], within(&samples, window)].concat();
            assert_aggregates(&aggregate(&store, window, Some(tier)).0.bucket, &wanted, tier);
        }
        store.flush().unwrap();
    }
}

#[test]
fn a_late_sample_is_folded_in_before_its_raw_neighbours_are_dropped() {
    let mut rig = Rig::new(1);
    rig.options.retention = vec![age(HOUR_MS), None];
    let store = rig.open();
    let mut samples = noise(NOW - HOUR_MS, NOW);
    write(&store, 0, &samples);
    store.flush().unwrap();
    samples[100].value = 9.0;
    write(&store, 0, &samples[100..=100]);
    rig.clock.advance(2 * HOUR_MS);
    write(&store, 1, &[Sample::new(NOW + 2 * HOUR_MS, 1.0)]);
    store.maintain().unwrap();
    assert!(!rig.files("tier0", ".ndf").contains(&"datafile-1-0000000001.ndf".to_owned()));
    rig.kill(store);
    rig.disk.cut_power();
    assert_aggregates(
        &aggregate(&rig.open(), TimeRange::new(NOW - HOUR_MS + 1, NOW), None).0.bucket,
        &samples,
        "the hour",
    );
}

#[test]
fn a_clock_that_jumps_ahead_erases_nothing() {
    let (rig, store, _) = aged_store();
    let before = read(&store, 0);
    rig.clock.advance(5000 * DAY_MS);
    rig.pass(&store, 2 * HOUR_MS);
    assert_eq!(read(&store, 0), before);
}

#[test]
fn a_sample_taken_while_the_clock_was_ahead_keeps_only_its_own_file() {
    let mut rig = Rig::new(1);
    rig.options.retention = vec![age(DAY_MS)];
    let store = rig.open();
    write(&store, 0, &[Sample::new(NOW, 1.0)]);
    rig.clock.advance(3650 * DAY_MS);
    write(&store, 0, &[Sample::new(rig.clock.now_ms(), 1.0)]);
    rig.clock.advance(-3650 * DAY_MS);
    for _ in 0..72 {
        store.flush().unwrap();
        rig.pass(&store, HOUR_MS);
        write(&store, 1, &[Sample::new(rig.clock.now_ms(), 1.0)]);
    }
    assert_eq!(rig.files("tier0", ".ndf").len(), 1 + 24);
}

#[test]
fn a_quota_drops_the_oldest_files_but_not_under_a_reader() {
    let mut rig = Rig::new(1);
    rig.options.disk_quota = vec![Some(1 << 20), None];
    rig.options.page_cache_bytes = 0;
    let store = rig.open();
    let samples = noise(NOW - 80 * DAY_MS, NOW);
    let (early, late) = samples.split_at(80_000);
    write(&store, 0, early);
    store.flush().unwrap();
    let mut reader = store.querier().reader(&find(&store, 0).unwrap(), TimeRange::ALL);
    for part in late.chunks(50_000) {
        write(&store, 0, part);
        rig.pass(&store, 5 * MINUTE_MS);
    }
    let mut held = crate::model::Samples::default();
    reader.samples(TimeRange::ALL, &mut held).unwrap();
    assert!(held.iter().eq(early.iter().copied()));
    drop(reader);
    let size = |name: &String| (*rig.disk.map(&Path::new("tier0").join(name)).unwrap()).as_ref().len();
    assert!((1 << 19..=1 << 20).contains(&rig.files("tier0", "").iter().map(size).sum::<usize>()));
    let found = read(&store, 0);
    assert!(
        found.ends_with(&samples[samples.len() - 60_000..])
            && found[0] == samples[0]
            && found.len() < samples.len() / 2
    );
    assert_aggregates(&aggregate(&store, TimeRange::ALL, None).0.bucket, &samples, "everything");
}

#[test]
fn files_deleted_by_hand_are_made_up_for_by_the_other_tiers() {
    for tier in ["tier0", "tier1", "tier2"] {
        let mut rig = Rig::new(1);
        rig.options.tiers = vec![Duration::from_mins(10), Duration::from_hours(1)];
        let store = rig.open();
        let samples = noise(NOW - DAY_MS, NOW);
        write(&store, 0, &samples);
        store.flush().unwrap();
        drop(store);
        rig.remove(&format!("{tier}/datafile-1-0000000001.ndf"));
        let store = rig.open();
        assert_eq!(rig.files(tier, ""), ["manifest"]);
        for window in [TimeRange::ALL, TimeRange::new(NOW - 10 * MINUTE_MS + 1, NOW)] {
            assert_aggregates(&aggregate(&store, window, None).0.bucket, &within(&samples, window), tier);
        }
    }
}

#[test]
fn an_added_tier_is_backfilled_and_a_forgotten_one_is_not_given_up_silently() {
    let (mut rig, store, samples) = aged_store();
    drop(store);
    rig.options.tiers = [1, 5, 60, 1440].map(Duration::from_mins).into();
    let store = rig.open();
    rig.pass(&store, 5 * MINUTE_MS);
    assert_eq!(store.engine.tiers().backfill_from(), None);
    let last_hours = TimeRange::new(NOW + 60 * HOUR_MS + 1, NOW + 3 * DAY_MS);
    for (tier, window) in [(1, last_hours), (2, TimeRange::ALL), (3, TimeRange::ALL), (4, TimeRange::ALL)] {
        assert_aggregates(&aggregate(&store, window, Some(tier)).0.bucket, &within(&samples, window), tier);
    }
    store.flush().unwrap();
    drop(store);
    rig.options.tiers.remove(1);
    assert!(rig.try_open().err().unwrap().to_string().starts_with("tier2: holds a tier with the step 5m"));
}

#[test]
fn a_series_that_stops_leaves_memory_and_one_that_expires_leaves_the_index() {
    let mut rig = Rig::new(1);
    rig.options.retention = vec![age(DAY_MS)];
    let store = rig.open();
    let samples = noise(NOW - HOUR_MS, NOW);
    write(&store, 0, &samples);
    rig.pass(&store, 15 * MINUTE_MS);
    assert_eq!(store.engine.heads().series(), 1);
    rig.pass(&store, 5 * MINUTE_MS);
    assert_eq!((store.engine.heads().series(), read(&store, 0)), (0, samples));
    for _ in 0..72 {
        rig.pass(&store, HOUR_MS);
        write(&store, 1, &[Sample::new(rig.clock.now_ms(), 1.0)]);
    }
    assert_eq!((find(&store, 0), store.index.stats().series), (None, 1));
}

#[test]
fn open_files_stay_under_a_quarter_of_the_limit() {
    let mut rig = Rig::new(1);
    rig.options.retention = vec![age(4 * DAY_MS)];
    let store = rig.open();
    for _ in 0..40 {
        rig.pass(&store, 2 * HOUR_MS);
        write(&store, 0, &[Sample::new(rig.clock.now_ms(), 1.0)]);
        store.flush().unwrap();
    }
    assert_eq!((rig.files("tier0", ".ndf").len(), read(&store, 0).len()), (40, 40));
    assert!(rig.disk.open_files() as u64 <= rig.disk.open_file_limit() / 4, "{}", rig.disk.open_files());
}

#[test]
fn a_tier_that_was_restored_one_level_too_deep_stops_the_start_and_is_kept() {
    let rig = Rig::new(1);
    let nested = rig.disk.folder().child("tier1").and_then(|tier| tier.child("tier1")).unwrap();
    nested.replace("datafile", b"the only copy").unwrap();
    let error = rig.try_open().err().unwrap().to_string();
    assert!(error.contains("holds no tier, but the folder tier1"), "{error}");
    assert_eq!(nested.list().unwrap(), ["datafile"]);
}
