//! What deletes, retention filters and compaction leave on disk. The model test covers what they leave to be read.

use super::*;

fn selector(number: usize) -> Vec<Vec<Matcher>> {
    vec![vec![Matcher::new("n", MatchKind::Equal, &number.to_string()).unwrap()]]
}

fn bytes(rig: &Rig, folder: &str) -> usize {
    let folder = Folder::new(Arc::new(rig.disk.clone()), folder).unwrap();
    folder.list().unwrap().iter().map(|name| folder.open(name).unwrap().size().unwrap() as usize).sum()
}

fn tier_bytes(rig: &Rig) -> [usize; 3] {
    ["tier0", "tier1", "tier2"].map(|folder| bytes(rig, folder))
}

fn counter(start_ms: i64, end_ms: i64) -> Vec<Sample> {
    let sample = |noise: Sample| {
        Sample::new(noise.time_ms, (noise.time_ms / 1000 % 99_999) as f64 + (noise.value * 9.0).floor())
    };
    noise(start_ms, end_ms).into_iter().map(sample).collect()
}

/// Sends each request for four series and flushes it, with the files sealed now and then. Returns the compacted store.
fn compacted(rig: &Rig, requests: &[Vec<Sample>]) -> Store {
    let store = rig.open();
    for (at, request) in requests.iter().enumerate() {
        try_write(&store, &Vec::from_iter((0..4).map(|number| (number, request.clone())))).unwrap();
        store.flush().unwrap();
        if at % 8 == 7 {
            store.engine.maintenance().open_all_to_compaction().unwrap();
        }
    }
    store.compact().unwrap();
    store
}

#[test]
fn samples_in_any_order_compact_as_small_as_samples_in_order() {
    let samples = counter(NOW - DAY_MS, NOW);
    let tidy = Rig::new(1);
    compacted(&tidy, std::slice::from_ref(&samples));
    let mut shuffled = samples.clone();
    fastrand::Rng::with_seed(1).shuffle(&mut shuffled);
    let wrong = Vec::from_iter(samples.iter().map(|sample| Sample::new(sample.time_ms, 0.5)));
    for arrivals in [samples.clone(), shuffled.clone(), [wrong, shuffled].concat()] {
        let rig = Rig::new(1);
        let store = compacted(&rig, &Vec::from_iter(arrivals.chunks(240).map(<[_]>::to_vec)));
        assert_eq!(read(&store, 3), samples);
        for (found, least) in tier_bytes(&rig).into_iter().zip(tier_bytes(&tidy)) {
            assert!(found <= least + least / 20, "{found} bytes and not {least}");
        }
    }
}

#[test]
fn a_late_page_moves_into_the_file_that_has_its_neighbours() {
    let mut rig = Rig::new(1);
    rig.options.retention = vec![age(10 * DAY_MS)];
    let old = noise(NOW - 3 * DAY_MS, NOW - 2 * DAY_MS);
    let new = noise(NOW - HOUR_MS, NOW);
    let late = Vec::from_iter(old.iter().step_by(50).map(|sample| Sample::new(sample.time_ms + 1, 1.0)));
    drop(compacted(&rig, std::slice::from_ref(&old)));
    let store = rig.open();
    try_write(&store, &Vec::from_iter((0..4).map(|number| (number, [&late[..], &new].concat())))).unwrap();
    store.flush().unwrap();
    store.engine.maintenance().open_all_to_compaction().unwrap();
    // Enough late pages to be worth the work.
    for (number, sample) in late[..32].iter().enumerate() {
        write(&store, number % 4, &[Sample::new(sample.time_ms, 2.0)]);
        store.flush().unwrap();
    }
    store.compact().unwrap();
    let mut pages = store
        .querier()
        .reader(&find(&store, 0).unwrap(), TimeRange::ALL)
        .page_ranges(TierId::RAW, TimeRange::ALL)
        .unwrap();
    pages.sort_by_key(|page| page.start_ms);
    assert!(pages.is_sorted_by(|a, b| a.end_ms < b.start_ms), "{pages:?}");
    assert_eq!((rig.files("tier0", ".ndf").len(), read(&store, 0).len()), (2, old.len() + late.len() + new.len()));
}

#[test]
fn a_deleted_series_leaves_no_sample_and_no_label_text() {
    let rig = Rig::new(1);
    let secret = Labels::new([("__name__", "m"), ("n", "9"), ("user", "someone-private")]);
    let store = compacted(&rig, &[noise(NOW - HOUR_MS, NOW)]);
    let before = tier_bytes(&rig);
    let mut batch = WriteBatch::new();
    batch.add(&secret, noise(NOW - DAY_MS, NOW));
    let has_text = || {
        let holds = |bytes: &Vec<u8>| bytes.windows(7).any(|word| word == b"private");
        rig.contents("").values().any(holds)
    };
    store.appender().write(&batch).unwrap();
    assert!(has_text());
    store.delete(&selector(9), TimeRange::ALL, &Budget::default()).unwrap();
    assert_eq!(read(&store, 9), []);
    store.compact().unwrap();
    assert!(!has_text() && find(&store, 9).is_none());
    assert!(tier_bytes(&rig).into_iter().zip(before).all(|(now, before)| now <= before + 16));

    store.appender().write(&batch).unwrap();
    rig.kill(store);
    rig.disk.cut_power();
    assert_eq!(read(&rig.open(), 9), noise(NOW - DAY_MS, NOW));
}

#[test]
fn background_compaction_applies_a_delete_also_after_a_restart() {
    let rig = Rig::new(1);
    let store = rig.open();
    (0..2).for_each(|number| write(&store, number, &noise(NOW - DAY_MS, NOW)));
    store.flush().unwrap();
    let before = bytes(&rig, "tier0");
    store.delete(&selector(1), TimeRange::ALL, &Budget::default()).unwrap();
    rig.kill(store);
    let store = rig.open();
    rig.pass(&store, 5 * MINUTE_MS);
    store.tick_compaction().unwrap();
    assert!(bytes(&rig, "tier0") < before * 6 / 10 && find(&store, 1).is_none() && find(&store, 0).is_some());
}

#[test]
fn a_bucket_that_a_delete_cuts_keeps_what_finer_tiers_have_of_it() {
    let mut rig = Rig::new(1);
    let samples = noise(NOW - 3 * DAY_MS, NOW - 3 * DAY_MS + HOUR_MS);
    rig.options.retention = vec![age(DAY_MS), None];
    let store = compacted(&rig, std::slice::from_ref(&samples));
    write(&store, 1, &[Sample::new(NOW, 1.0)]);
    rig.pass(&store, 5 * MINUTE_MS);
    assert_eq!(rig.files("tier0", ".ndf"), [""; 0]);
    store.delete(&selector(0), TimeRange::at(samples[30].time_ms), &Budget::default()).unwrap();
    for tier in 1..=2 {
        let whole = store
            .querier()
            .planner(&find(&store, 0).unwrap(), TimeRange::ALL, Some(TierId(tier)))
            .aggregate(TimeRange::ALL);
        assert_aggregates(&whole.unwrap().bucket, &[&samples[..20], &samples[40..]].concat(), tier);
    }
}

#[test]
fn a_filter_downsamples_its_series_and_is_remembered_when_it_goes() {
    let mut rig = Rig::new(1);
    let samples = noise(NOW - 2 * DAY_MS, NOW);
    let other = Vec::from_iter(samples.iter().map(|sample| Sample::new(sample.time_ms, sample.value.sqrt())));
    let store = rig.open();
    try_write(&store, &[(0, samples.clone()), (1, other)]).unwrap();
    store.flush().and_then(|()| store.compact()).unwrap();
    drop(store);
    let before = tier_bytes(&rig);
    let odd = vec![Matcher::new("instance", MatchKind::Equal, "1").unwrap()];
    rig.options.retention_filters = vec![RetentionFilter::new(odd, vec![age(HOUR_MS), age(DAY_MS), None])];
    let store = rig.open();
    let thinned = read(&store, 1);
    assert_eq!((read(&store, 0).len(), thinned.len() / 10), (samples.len(), (2 * 24 + 2 * 12 * 23 + 240) / 10));
    store.tick_compaction().unwrap();
    // The 5-minute tier was virtual, and now has a day of one series.
    let shares = [(0, 0), (1, 0), (2, 2)].map(|(tier, of)| 100 * tier_bytes(&rig)[tier] / before[of]);
    assert!(shares[0] <= 60 && (3..=12).contains(&shares[1]) && shares[2] == 100, "{shares:?}");
    assert_eq!(store.engine.retention().floor_ms(TierId::RAW), None, "the other series have lost nothing");
    drop(store);

    rig.options.retention_filters.clear();
    let store = rig.open();
    assert_eq!((read(&store, 0), read(&store, 1)), (samples, thinned));
}

#[test]
fn a_sample_that_no_tier_would_keep_under_its_filter_is_refused() {
    let mut rig = Rig::new(1);
    rig.options.retention_filters = vec![RetentionFilter::new(selector(1).remove(0), vec![age(DAY_MS)])];
    let samples = vec![Sample::new(NOW - 2 * DAY_MS, 1.0), Sample::new(NOW, 1.0)];
    let report = try_write(&rig.open(), &[(0, samples.clone()), (1, samples)]).unwrap();
    assert!(report.stored_samples == 3 && report.refusal.unwrap().contains("--retention-filter"));
}

#[test]
fn a_new_dedup_interval_thins_the_files_and_the_rollups() {
    let mut rig = Rig::new(1);
    let samples = noise(NOW - DAY_MS, NOW);
    drop(compacted(&rig, std::slice::from_ref(&samples)));
    let before = bytes(&rig, "tier0");
    rig.options.dedup_interval = age(MINUTE_MS);
    rig.open().compact().unwrap();
    rig.options.dedup_interval = None;
    let store = rig.open();
    let kept = Vec::from_iter(samples.into_iter().skip(3).step_by(4));
    store.compact().unwrap();
    assert!(read(&store, 0) == kept && bytes(&rig, "tier0") < before / 3);
    let mut planner = store.querier().planner(&find(&store, 0).unwrap(), TimeRange::ALL, None);
    assert_aggregates(&planner.aggregate(TimeRange::ALL).unwrap().bucket, &kept, "the whole day");
    assert_eq!(planner.points_read(), [0, 0, 24]);
}

#[test]
fn a_new_dedup_interval_that_shows_another_sample_of_a_pair_changes_the_rollups() {
    let mut rig = Rig::new(1);
    rig.options.dedup_interval = age(1000);
    // The pair lies inside its bucket, whose count and ends stay as they are.
    let sent = [(2500, 1.0), (7803, 394.26), (8130, 375.3), (22_500, 500.0)];
    let sent = Vec::from(sent.map(|(offset_ms, value)| Sample::new(NOW - HOUR_MS + offset_ms, value)));
    let before = read(&compacted(&rig, &[sent]), 0);
    rig.options.dedup_interval = age(5000);
    let store = rig.open();
    store.compact().unwrap();
    let after = read(&store, 0);
    assert!(before.len() == 3 && after.len() == 3 && before != after, "{before:?}, {after:?}");
    let mut reader = store.querier().reader(&find(&store, 0).unwrap(), TimeRange::ALL);
    for (tier, _) in reader.steps().rollups() {
        assert_aggregates(&Bucket::joined(&reader.buckets(tier, TimeRange::ALL).unwrap()), &after, tier);
    }
}

#[test]
fn a_delete_brings_back_no_sample_that_a_wider_dedup_interval_hides() {
    let mut rig = Rig::new(1);
    let samples = noise(NOW - HOUR_MS, NOW);
    drop(compacted(&rig, std::slice::from_ref(&samples)));
    rig.options.dedup_interval = age(MINUTE_MS);
    let store = rig.open();
    let deleted = TimeRange::new(NOW - 30 * MINUTE_MS - 10_000, NOW - 20 * MINUTE_MS + 20_000);
    let mut left = read(&store, 0);
    left.retain(|sample| !deleted.contains(sample.time_ms));
    store.delete(&selector(0), deleted, &Budget::default()).unwrap();
    assert_eq!((left.len(), read(&store, 0)), (49, left.clone()));
    store.compact().unwrap();
    assert_eq!(read(&store, 0), left);
    let mut planner = store.querier().planner(&find(&store, 0).unwrap(), TimeRange::ALL, None);
    assert_aggregates(&planner.aggregate(TimeRange::ALL).unwrap().bucket, &left, "the hour");
}

/// Counts index entries, which is where the time went, so that the test does not depend on the machine's speed.
#[test]
fn the_work_of_compacting_a_sparse_series_grows_in_step_with_it() {
    let entries_read = |days: i64| {
        let store = Rig::new(1).open();
        let samples = Vec::from_iter((-days..0).map(|day| Sample::new(NOW + day * DAY_MS, day as f64)));
        write(&store, 0, &samples);
        store.flush().unwrap();
        let before = store.engine.tiers().index_entries_read();
        store.compact().unwrap();
        let entries = store.engine.tiers().index_entries_read() - before;
        assert_eq!(read(&store, 0), samples);
        entries
    };
    let one_year = entries_read(365);
    let ten_years = entries_read(3650);
    assert!(ten_years < 15 * one_year, "{one_year} entries for one year, and {ten_years} for ten");
}

#[test]
fn a_reader_keeps_its_files_while_compaction_replaces_them() {
    let mut rig = Rig::new(1);
    let samples = noise(NOW - HOUR_MS, NOW);
    rig.options.page_cache_bytes = 0;
    let store = compacted(&rig, std::slice::from_ref(&samples));
    let mut reader = store.querier().reader(&find(&store, 0).unwrap(), TimeRange::ALL);
    store.delete(&selector(0), TimeRange::ALL, &Budget::default()).and_then(|_| store.compact()).unwrap();
    // More files than stay open, so that only the reader can keep the old one within reach.
    for minute in 0..rig.disk.open_file_limit() as i64 / 4 {
        write(&store, 2, &[Sample::new(NOW + minute * MINUTE_MS, 1.0)]);
        store.flush().unwrap();
        store.engine.maintenance().open_all_to_compaction().unwrap();
        read(&store, 2);
    }
    let mut found = Samples::default();
    reader.samples(TimeRange::ALL, &mut found).unwrap();
    assert_eq!((Vec::from_iter(found.iter()), read(&store, 1)), (samples.clone(), samples));
}

#[test]
fn damage_is_not_compacted_away_unless_it_is_deleted() {
    let rig = Rig::new(1);
    let store = rig.open();
    for _ in 0..2 {
        write(&store, 0, &noise(rig.clock.now_ms() - MINUTE_MS, rig.clock.now_ms()));
        store.flush().unwrap();
        rig.clock.advance(MINUTE_MS);
    }
    drop(store);
    rig.disk.corrupt("tier0/datafile-1-0000000001.ndf", |bytes| *bytes.last_mut().unwrap() ^= 1);
    let store = rig.open();
    let error = store.compact().unwrap_err();
    assert!(error.kind() == ErrorKind::Damaged && error.to_string().contains("datafile-1-0000000001.ndf"), "{error}");
    assert!(store.tick_compaction().is_ok() && try_read(&store, 0).is_err());
    store.delete(&selector(0), TimeRange::ALL, &Budget::default()).and_then(|_| store.compact()).unwrap();
    assert_eq!(rig.files("tier0", ".ndf"), [""; 0]);
}
