//! Buckets that a tier leaves out while the raw samples exist, and samples that a tier keeps once those are gone.

use super::*;

const FIVE_MINUTES: TierId = TierId(1);
const HOURLY: TierId = TierId(2);

/// Values that do not compress, at this interval after `start_ms` and up to `end_ms`.
fn scrapes(interval_ms: i64, start_ms: i64, end_ms: i64) -> Vec<Sample> {
    let sample = |time_ms| Sample::new(time_ms, fastrand::Rng::with_seed(time_ms as u64).f64());
    (start_ms + interval_ms..=end_ms).step_by(interval_ms as usize).map(sample).collect()
}

fn tier_bytes(store: &Store, tier: TierId) -> u64 {
    store.engine.tiers()[tier].view().data_bytes()
}

/// Checks each bucket of a tier against these samples.
#[track_caller]
fn assert_tier(store: &Store, number: usize, tier: TierId, samples: &[Sample], context: impl std::fmt::Debug) {
    let mut reader = store.querier().reader(&find(store, number).unwrap(), TimeRange::ALL);
    let step = reader.steps().step(tier);
    let buckets = reader.buckets(tier, TimeRange::ALL).unwrap();
    let groups = Vec::from_iter(samples.chunk_by(|a, b| step.index(a.time_ms) == step.index(b.time_ms)));
    assert_eq!(buckets.len(), groups.len(), "series {number}, tier {tier}, {context:?}");
    buckets.iter().zip(groups).for_each(|(bucket, group)| assert_aggregates(bucket, group, (number, tier, &context)));
}

/// Two days of series at these intervals, which end a day ago, in a compact raw datafile for each half day. A further
/// series has a sample of the present.
fn filled(rig: &mut Rig, intervals_ms: &[i64]) -> (Store, Vec<Vec<Sample>>) {
    rig.options.retention = vec![age(30 * DAY_MS), None];
    let store = rig.open();
    let all = Vec::from_iter(intervals_ms.iter().map(|&ms| scrapes(ms, NOW - 3 * DAY_MS, NOW - DAY_MS)));
    for part in 0..4 {
        for (number, samples) in all.iter().enumerate() {
            write(&store, number, samples.chunks(samples.len() / 4).nth(part).unwrap());
        }
        store.flush().and_then(|()| store.compact()).unwrap();
    }
    write(&store, 9, &[Sample::new(NOW, 1.0)]);
    (store, all)
}

/// Restarts with a raw retention that the two days have passed.
fn shorten_raw_retention(rig: &mut Rig, store: Store) -> Store {
    drop(store);
    rig.options.retention = vec![age(HOUR_MS), None];
    rig.open()
}

fn has_old_raw_files(store: &Store) -> bool {
    store.engine.tiers().raw().view().range().start_ms < NOW - HOUR_MS
}

#[test]
fn a_tier_stores_no_buckets_of_few_samples_but_answers_with_them() {
    for (interval_ms, is_stored) in [(5000, true), (15_000, false), (MINUTE_MS, false)] {
        let (store, all) = filled(&mut Rig::new(1), &[interval_ms]);
        assert_eq!(tier_bytes(&store, FIVE_MINUTES) > 0, is_stored, "{interval_ms}");
        assert!(tier_bytes(&store, HOURLY) > 0);
        assert_tier(&store, 0, FIVE_MINUTES, &all[0], interval_ms);
        let mut planner = store.querier().planner(&find(&store, 0).unwrap(), TimeRange::ALL, Some(FIVE_MINUTES));
        assert_aggregates(&planner.aggregate(TimeRange::ALL).unwrap().bucket, &all[0], interval_ms);
        assert_eq!(planner.points_read(), [0, 576, 0]);
    }
}

#[test]
fn the_only_rollup_tier_stores_all_its_buckets() {
    let mut rig = Rig::new(1);
    rig.options.tiers = vec![Duration::from_mins(5)];
    let (store, _) = filled(&mut rig, &[15_000]);
    assert_eq!(store.engine.tiers()[FIVE_MINUTES].view().range().start_ms, NOW - 3 * DAY_MS + 15_000);
}

#[test]
fn a_tier_that_becomes_the_coarsest_stores_its_virtual_buckets() {
    let mut rig = Rig::new(1);
    let (store, all) = filled(&mut rig, &[15_000]);
    drop(store);
    rig.disk.folder().rename("tier2", "given-up").unwrap();
    rig.options.tiers.pop();
    rig.open().maintain().unwrap();
    rig.remove(&format!("tier0/{}", rig.files("tier0", ".ndf")[0]));
    assert_tier(&rig.open(), 0, FIVE_MINUTES, &all[0], "without a raw file");
}

#[test]
fn a_quota_that_cannot_wait_for_the_cold_store_leaves_no_hole_that_passes_for_exact() {
    let mut rig = Rig::new(1);
    let objects = rig.add_cold_store(0, 1 << 20);
    rig.options.cold_after = vec![age(DAY_MS), None];
    rig.options.retention = vec![age(30 * DAY_MS), None];
    let store = rig.open();
    // The cold file ends in the middle of a bucket, and a local one follows.
    let border_ms = NOW - 3 * DAY_MS + MINUTE_MS;
    let samples = scrapes(15_000, border_ms - DAY_MS, NOW);
    for part in [samples.partition_point(|sample| sample.time_ms <= border_ms), samples.len()] {
        (0..12).for_each(|number| write(&store, number, &Vec::from_iter(samples[..part].iter().map(shifted(number)))));
        store.flush().and_then(|()| store.compact()).and_then(|()| store.sync_cold()).unwrap();
    }
    drop(store);
    rig.options.disk_quota = vec![Some(1 << 20), None];
    let store = rig.open();
    objects.fail_after(0, crate::io::objects::simulated::ObjectFault::Outage);
    (0..5).for_each(|_| _ = store.maintain());
    assert!(tier_bytes(&store, TierId::RAW) <= 1 << 20);
    let mut planner = store.querier().planner(&find(&store, 0).unwrap(), TimeRange::ALL, None);
    for (start_ms, is_exact) in [(border_ms + MINUTE_MS, false), (border_ms + 59 * MINUTE_MS + 5 * MINUTE_MS, true)] {
        let aggregate = planner.aggregate(TimeRange::new(start_ms + 1, start_ms + 30 * MINUTE_MS)).unwrap();
        assert_eq!((aggregate.bucket.count, aggregate.is_exact), (120, is_exact));
    }
}

/// Gives each series values of its own, which compaction cannot link to another's.
fn shifted(number: usize) -> impl Fn(&Sample) -> Sample {
    move |sample| Sample::new(sample.time_ms, fastrand::Rng::with_seed(sample.value.to_bits() + number as u64).f64())
}

#[test]
fn a_series_that_changes_its_interval_has_every_bucket_once() {
    let rig = Rig::new(1);
    let store = rig.open();
    let mut all = Vec::new();
    for (hour, interval_ms) in (0..).zip([1000, 60_000, 1000, 1000, 15_000, 2000]) {
        // Each change comes in the middle of a bucket.
        let start_ms = NOW - DAY_MS + hour * HOUR_MS + 2 * MINUTE_MS;
        all.extend(scrapes(interval_ms, start_ms, start_ms + HOUR_MS));
        write(&store, 0, &scrapes(interval_ms, start_ms, start_ms + HOUR_MS));
        assert_tier(&store, 0, FIVE_MINUTES, &all, ("in memory", hour));
        store.flush().unwrap();
        assert_tier(&store, 0, FIVE_MINUTES, &all, ("flushed", hour));
    }
    // A lone late sample must reach a stored bucket too.
    all[100].value = 7.0;
    write(&store, 0, &all[100..=100]);
    store.flush().and_then(|()| store.compact()).unwrap();
    let mut planner = store.querier().planner(&find(&store, 0).unwrap(), TimeRange::ALL, Some(FIVE_MINUTES));
    assert_aggregates(&planner.aggregate(TimeRange::ALL).unwrap().bucket, &all, "compacted");
}

#[test]
fn virtual_buckets_are_written_before_a_retention_a_quota_or_a_filter_frees_their_samples() {
    let limits: [fn(&mut Options); 3] = [
        |options| options.retention = vec![age(HOUR_MS), None],
        |options| options.disk_quota = vec![Some(1 << 20), None],
        |options| {
            let all = vec![Matcher::new("__name__", MatchKind::Equal, "m").unwrap()];
            options.retention_filters = vec![RetentionFilter::new(all, vec![age(HOUR_MS), None])];
        },
    ];
    for (kind, limit) in limits.into_iter().enumerate() {
        let mut rig = Rig::new(1);
        let (store, all) = filled(&mut rig, &[1000, 15_000, MINUTE_MS]);
        assert!(tier_bytes(&store, TierId::RAW) > 1 << 20);
        drop(store);
        limit(&mut rig.options);
        let store = rig.open();
        store.maintain().and_then(|()| store.compact()).and_then(|()| store.maintain()).unwrap();
        assert!(tier_bytes(&store, TierId::RAW) <= 1 << 20, "limit {kind}");
        rig.kill(store);
        rig.disk.cut_power();
        let store = rig.open();
        (0..3).for_each(|number| assert_tier(&store, number, FIVE_MINUTES, &all[number], kind));
        assert_eq!(store.engine.retention().floor_ms(FIVE_MINUTES), None);
    }
}

#[test]
fn a_filter_materializes_only_its_own_series_and_only_what_it_keeps() {
    let odd = vec![Matcher::new("instance", MatchKind::Equal, "1").unwrap()];
    for (ages, stored) in [(vec![age(HOUR_MS), None], vec![1]), (vec![age(HOUR_MS)], vec![])] {
        let mut rig = Rig::new(1);
        let (store, _) = filled(&mut rig, &[15_000, 15_000]);
        drop(store);
        rig.options.retention_filters = vec![RetentionFilter::new(odd.clone(), ages)];
        let store = rig.open();
        let ids = [0, 1].map(|number| find(&store, number).map(|series| series.id));
        store.compact().unwrap();
        let view = store.engine.tiers()[FIVE_MINUTES].view();
        let found = view.series_as_laid_out(TimeRange::ALL, &mut Vec::new()).unwrap();
        assert_eq!(found, Vec::from_iter(stored.into_iter().filter_map(|number: usize| ids[number])));
    }
}

#[test]
fn a_crash_at_any_call_of_a_materialization_loses_no_bucket() {
    for calls in 0.. {
        let mut rig = Rig::new(calls);
        let (store, all) = filled(&mut rig, &[2 * MINUTE_MS, 30_000]);
        let store = shorten_raw_retention(&mut rig, store);
        rig.disk.fail_after(calls, Fault::Lasting);
        let is_done = store.maintain().is_ok();
        rig.kill(store);
        rig.disk.cut_power();
        let store = rig.open();
        for stage in ["after the crash", "after the retry"] {
            (0..2).for_each(|number| assert_tier(&store, number, FIVE_MINUTES, &all[number], (stage, calls)));
            store.maintain().unwrap();
        }
        assert!(!has_old_raw_files(&store));
        if is_done {
            assert!(calls > 30);
            break;
        }
    }
}

#[test]
fn a_slow_materialization_frees_one_datafile_after_another_and_takes_late_samples() {
    let mut rig = Rig::new(1);
    let (store, mut all) = filled(&mut rig, &[15_000; 3]);
    drop(shorten_raw_retention(&mut rig, store));
    let store = rig.open_slow();
    let mut datafiles = vec![rig.files("tier0", ".ndf").len()];
    for tick in 0..40 {
        // These lie in the last file, which is there for most of the ticks.
        let late = Sample::new(NOW - DAY_MS - 1 - tick * 7 * MINUTE_MS, 2.0);
        if tick < 4 {
            write(&store, 2, &[late]);
            all[2].push(late);
        }
        store.maintain().unwrap();
        datafiles.push(rig.files("tier0", ".ndf").len());
    }
    datafiles.dedup();
    assert!(datafiles.len() >= 4 && !has_old_raw_files(&store), "{datafiles:?}");
    all[2].sort_by_key(|sample| sample.time_ms);
    (0..3).for_each(|number| assert_tier(&store, number, FIVE_MINUTES, &all[number], "slow"));
}

#[test]
fn a_nearly_full_disk_frees_raw_files_one_by_one_and_a_full_one_keeps_them() {
    let mut rig = Rig::new(1);
    let (store, all) = filled(&mut rig, &[15_000; 4]);
    store.flush().unwrap();
    let file_bytes = store.engine.tiers().raw().view().first_file_bytes();
    let store = shorten_raw_retention(&mut rig, store);
    let raw_files = rig.files("tier0", ".ndf");
    rig.disk.leave_free(0);
    (0..5).for_each(|_| assert!(store.maintain().is_err()));
    assert_eq!(rig.files("tier0", ".ndf"), raw_files);

    // The buckets of all four files take more than this.
    rig.disk.leave_free(file_bytes / 2);
    (0..10).for_each(|_| _ = store.maintain());
    assert!(!has_old_raw_files(&store) && tier_bytes(&store, FIVE_MINUTES) > file_bytes / 2);
    (0..4).for_each(|number| assert_tier(&store, number, FIVE_MINUTES, &all[number], "nearly full"));
}

#[test]
fn a_store_of_many_files_frees_a_disk_that_takes_no_byte() {
    let mut rig = Rig::new(1);
    rig.options.retention = vec![age(30 * DAY_MS), None];
    rig.options.min_free_disk_bytes = 0;
    let store = rig.open();
    let samples = scrapes(30_000, NOW - 20 * DAY_MS, NOW);
    for half_day in samples.chunks(1440) {
        write(&store, 0, half_day);
        store.flush().and_then(|()| store.compact()).and_then(|()| store.maintain()).unwrap();
    }
    assert!((1..tier_bytes(&store, TierId::RAW) / 24).contains(&tier_bytes(&store, FIVE_MINUTES)));
    rig.disk.leave_free(0);
    drop(store);
    rig.options.retention[0] = age(10 * DAY_MS);
    let store = rig.open();
    (0..60).for_each(|_| _ = store.maintain());
    assert!(store.engine.tiers().raw().view().range().start_ms >= NOW - 11 * DAY_MS);
    assert_tier(&store, 0, FIVE_MINUTES, &samples, "freed");
}

#[test]
fn a_full_disk_frees_raw_files_whose_virtual_buckets_have_expired_too() {
    let mut rig = Rig::new(1);
    let (store, all) = filled(&mut rig, &[15_000]);
    store.flush().unwrap();
    drop(store);
    rig.disk.leave_free(0);
    rig.options.retention = vec![age(HOUR_MS), age(HOUR_MS), None];
    let store = rig.open();
    (0..10).for_each(|_| _ = store.maintain());
    assert!(!has_old_raw_files(&store));
    assert_tier(&store, 0, HOURLY, &all[0], "freed");
    rig.kill(store);
    rig.options.retention = vec![None];
    assert!(rig.open().engine.retention().floor_ms(FIVE_MINUTES) >= Some(NOW - DAY_MS));
}

#[test]
fn raw_files_that_are_removed_or_damaged_leave_the_hourly_tier_whole_and_no_answer_silently_short() {
    for is_removed in [true, false] {
        let mut rig = Rig::new(1);
        let (store, all) = filled(&mut rig, &[15_000]);
        store.close().unwrap();
        drop(store);
        let oldest = format!("tier0/{}", rig.files("tier0", ".ndf")[0]);
        if is_removed {
            rig.remove(&oldest);
        } else {
            rig.disk.corrupt(&oldest, |bytes| bytes[2000] ^= 1);
        }
        drop(rig.open());
        rig.options.retention = vec![age(HOUR_MS), None];
        let store = rig.open();
        store.maintain().unwrap();
        assert!(!has_old_raw_files(&store));
        assert_tier(&store, 0, HOURLY, &all[0], is_removed);
        assert_tier(&store, 0, FIVE_MINUTES, &all[0][all[0].len() / 4..], is_removed);
        let mut planner = store.querier().planner(&find(&store, 0).unwrap(), TimeRange::ALL, None);
        let lost = planner.aggregate(TimeRange::new(all[0][0].time_ms, all[0][39].time_ms)).unwrap();
        assert_eq!((lost.is_exact, lost.bucket.count), (false, 40));
    }
}

/// The samples that PromQL sees, and whether they are exact.
fn planned(store: &Store, number: usize) -> (Vec<Sample>, bool) {
    let mut rest = TimeRange::new(NOW - 3 * DAY_MS, NOW);
    let mut planner = store.querier().planner(&find(store, number).unwrap(), rest, None);
    let mut all = Samples::default();
    let mut is_exact = true;
    while !rest.is_empty() {
        let piece = planner.samples(rest).unwrap();
        all.extend_from(piece.samples(), piece.range.intersect(rest));
        is_exact &= piece.is_exact;
        rest = rest.after(piece.range.end_ms);
    }
    (all.iter().collect(), is_exact)
}

#[test]
fn slow_series_stay_exact_for_as_long_as_the_tier_that_keeps_their_samples() {
    let mut rig = Rig::new(1);
    let (store, all) = filled(&mut rig, &[15_000, 100_000, 20 * MINUTE_MS]);
    let assert_exact = |store: &Store, exact: [bool; 3], stage: &str| {
        for (number, is_exact) in exact.into_iter().enumerate() {
            assert_eq!(read(store, number) == all[number], is_exact, "series {number} {stage}");
            assert_eq!(planned(store, number) == (all[number].clone(), true), is_exact, "series {number} {stage}");
        }
    };
    let store = shorten_raw_retention(&mut rig, store);
    assert_exact(&store, [false, true, true], "with the raw samples hidden");
    store.maintain().unwrap();
    assert!(!has_old_raw_files(&store));
    assert_exact(&store, [false, true, true], "with the raw samples gone");
    store.compact().unwrap();
    assert_exact(&store, [false, true, true], "after a compaction");
    drop(store);
    rig.options.retention = vec![age(HOUR_MS), age(HOUR_MS), None];
    let store = rig.open();
    store.maintain().unwrap();
    assert_exact(&store, [false, false, true], "in the hourly tier");
}

#[test]
fn a_tier_never_takes_more_than_the_raw_samples_did() {
    for interval_ms in [15_000, 30_000, MINUTE_MS, 5 * MINUTE_MS, HOUR_MS] {
        let mut rig = Rig::new(1);
        let (store, _) = filled(&mut rig, &[interval_ms]);
        let raw_bytes = tier_bytes(&store, TierId::RAW);
        let store = shorten_raw_retention(&mut rig, store);
        store.maintain().and_then(|()| store.compact()).unwrap();
        for tier in [FIVE_MINUTES, HOURLY] {
            let bytes = tier_bytes(&store, tier);
            assert!(bytes > 0 && bytes <= raw_bytes + raw_bytes / 50, "{interval_ms}, {tier}: {bytes} of {raw_bytes}");
        }
    }
}

#[test]
fn kept_samples_follow_late_writes_and_deletes() {
    let mut rig = Rig::new(1);
    let (store, mut all) = filled(&mut rig, &[15 * MINUTE_MS]);
    let samples = &mut all[0];
    // A marker between two numbers leaves the hourly bucket as it is.
    samples.insert(6, Sample::stale(samples[5].time_ms + 1000));
    write(&store, 0, &samples[6..=6]);
    store.flush().unwrap();
    drop(store);
    rig.options.retention = vec![age(HOUR_MS), age(HOUR_MS), None];
    let store = rig.open();
    store.compact().and_then(|()| store.maintain()).unwrap();
    assert!(!has_old_raw_files(&store));
    assert_eq!(&read(&store, 0), samples);

    samples[50].value = 5.0;
    samples.insert(52, Sample::new(samples[51].time_ms + 1000, 6.0));
    write(&store, 0, &samples[50..=52]);
    assert_eq!(&read(&store, 0), samples, "in memory");
    store.flush().and_then(|()| store.compact()).unwrap();
    rig.pass(&store, 10 * MINUTE_MS);
    assert!(!has_old_raw_files(&store));
    assert_eq!(&read(&store, 0), samples, "flushed");

    let deleted = TimeRange::new(samples[70].time_ms, samples[82].time_ms);
    store.delete(&[vec![Matcher::new("n", MatchKind::Equal, "0").unwrap()]], deleted, &Budget::default()).unwrap();
    samples.drain(70..=82);
    for stage in ["deleted", "compacted"] {
        assert_eq!(&read(&store, 0), samples, "{stage}");
        assert_tier(&store, 0, HOURLY, samples, stage);
        store.compact().unwrap();
    }
}
