//! The grace period: what a stricter setting hides, when that is freed, and what an undo gives back.

use super::*;

const GRACE_MS: i64 = 4 * HOUR_MS;
const HISTORY: TimeRange = TimeRange::new(NOW - 3 * DAY_MS, NOW - 2 * DAY_MS);

/// A stopped store with a grace period, whose series 0 has `HISTORY` in sealed files, and whose series 1 is live.
fn with_history() -> Rig {
    let mut rig = Rig::new(0);
    rig.options.grace_period = age(GRACE_MS).unwrap();
    let store = rig.open();
    write(&store, 0, &history());
    seal(&store);
    write(&store, 1, &[Sample::new(NOW, 1.0)]);
    store.maintain().unwrap();
    rig
}

fn history() -> Vec<Sample> {
    noise(HISTORY.start_ms, HISTORY.end_ms)
}

fn seal(store: &Store) {
    store.flush().and_then(|()| store.compact()).unwrap();
}

/// Lets time pass, with every kind of background work that frees space.
fn run(rig: &Rig, store: &Store, duration_ms: i64) {
    rig.pass(store, duration_ms);
    store.compact().and_then(|()| store.maintain()).unwrap();
    store.index.flush().unwrap();
}

fn raw(store: &Store, number: usize) -> Vec<Sample> {
    let mut samples = Samples::default();
    if let Some(series) = find(store, number) {
        store.querier().reader(&series, TimeRange::ALL).samples(TimeRange::ALL, &mut samples).unwrap();
    }
    samples.iter().collect()
}

/// The number of samples that each rollup tier by itself counts.
fn counts(store: &Store, number: usize) -> Vec<u64> {
    let series = find(store, number).unwrap();
    let count = |tier| {
        store
            .querier()
            .planner(&series, TimeRange::ALL, Some(TierId(tier)))
            .aggregate(TimeRange::ALL)
            .unwrap()
            .bucket
            .count
    };
    (1..=store.engine.tiers().steps().len()).map(count).collect()
}

/// The raw samples of a series that the files of a stopped store hold. Changes nothing.
fn on_disk(rig: &Rig, number: usize) -> Vec<Sample> {
    raw(&open_read_only_on(Arc::new(rig.disk.clone()), Path::new(""), &rig.options, &rig.reporter).unwrap().0, number)
}

fn filter(age_ms: i64) -> Vec<RetentionFilter> {
    vec![RetentionFilter::new(vec![Matcher::new("n", MatchKind::Equal, "0").unwrap()], vec![age(age_ms)])]
}

type ChangeOptions = fn(&mut Options);

/// Stricter settings, each with the number of samples of `history` that it leaves.
const MISTAKES: [(ChangeOptions, usize); 3] = [
    (|options| options.retention = vec![age(6 * MINUTE_MS)], 0),
    (|options| options.retention_filters = filter(6 * MINUTE_MS), 0),
    (|options| options.dedup_interval = age(5 * MINUTE_MS), 288),
];

#[test]
fn undoing_a_stricter_setting_restores_all_data_and_the_writes_made_meanwhile() {
    for ((mistake, left), has_record) in MISTAKES.into_iter().flat_map(|mistake| [(mistake, true), (mistake, false)]) {
        let mut rig = with_history();
        let proper = rig.options.clone();
        if !has_record {
            rig.remove("ledgers/settings");
        }
        mistake(&mut rig.options);
        let store = rig.open();
        assert_eq!(read(&store, 0).len(), left);
        let late = noise(HISTORY.end_ms, HISTORY.end_ms + HOUR_MS);
        write(&store, 0, &late);
        seal(&store);
        run(&rig, &store, GRACE_MS - 5 * MINUTE_MS);
        rig.kill(store);
        rig.disk.cut_power();

        rig.options = proper;
        let store = rig.open();
        assert_eq!(store.grace.remaining_ms(), 0);
        run(&rig, &store, 2 * GRACE_MS);
        assert_eq!(raw(&store, 0), [history(), late].concat());
        assert_eq!(counts(&store, 0), [25 * 240; 2]);
    }
}

#[test]
fn hidden_data_is_freed_when_the_period_has_passed_whatever_the_restarts() {
    for (mistake, left) in MISTAKES {
        let mut rig = with_history();
        mistake(&mut rig.options);
        for _ in 0..3 {
            run(&rig, &rig.open(), GRACE_MS / 4);
            assert_eq!(on_disk(&rig, 0), history());
        }
        let store = rig.open();
        assert_eq!(store.grace.remaining_ms(), GRACE_MS / 4);
        run(&rig, &store, GRACE_MS / 4);
        assert_eq!(store.grace.remaining_ms(), 0);
        drop(store);
        assert_eq!(on_disk(&rig, 0).len(), left);
    }
}

#[test]
fn a_period_of_zero_frees_at_once_even_what_an_earlier_start_hid() {
    for (mistake, left) in MISTAKES {
        let mut rig = with_history();
        mistake(&mut rig.options);
        run(&rig, &rig.open(), HOUR_MS);
        rig.options.grace_period = Duration::ZERO;
        run(&rig, &rig.open(), 5 * MINUTE_MS);
        assert_eq!(on_disk(&rig, 0).len(), left);
    }
}

#[test]
fn rollups_obey_a_wider_dedup_interval_at_once_and_after_the_period() {
    let mut rig = with_history();
    rig.options.dedup_interval = age(MINUTE_MS);
    let store = rig.open();
    write(&store, 0, &noise(HISTORY.end_ms, HISTORY.end_ms + HOUR_MS));
    for duration_ms in [0, HOUR_MS, GRACE_MS] {
        run(&rig, &store, duration_ms);
        assert_eq!((raw(&store, 0).len(), counts(&store, 0)), (25 * 60, vec![25 * 60; 2]));
    }
}

#[test]
fn a_delete_under_a_mistyped_dedup_interval_takes_nothing_outside_its_range() {
    let mut rig = with_history();
    rig.options.dedup_interval = age(5 * MINUTE_MS);
    let deleted = TimeRange::new(HISTORY.start_ms + 7 * MINUTE_MS, HISTORY.start_ms + 73 * MINUTE_MS);
    let store = rig.open();
    store.delete(&[vec![Matcher::new("n", MatchKind::Equal, "0").unwrap()]], deleted, &Budget::default()).unwrap();
    run(&rig, &store, HOUR_MS);
    drop(store);
    rig.options.dedup_interval = None;
    let store = rig.open();
    let mut rest = history();
    rest.retain(|sample| !deleted.contains(sample.time_ms));
    assert_eq!(counts(&store, 0), [rest.len() as u64; 2]);
    assert_eq!(raw(&store, 0), rest);
}

#[test]
fn a_shorter_dedup_interval_is_stricter_unless_it_divides_the_former() {
    let mut rig = Rig::new(0);
    rig.options.grace_period = age(GRACE_MS).unwrap();
    rig.options.dedup_interval = age(15_000);
    let close = [14_000, 16_000].map(|ms| Sample::new(NOW - HOUR_MS + ms, 1.0));
    write(&rig.open(), 0, &close);
    rig.options.dedup_interval = age(10_000);
    let store = rig.open();
    seal(&store);
    assert_eq!(raw(&store, 0), close[1..]);
    drop(store);
    assert_eq!(on_disk(&rig, 0), close);
    rig.options.dedup_interval = age(5000);
    assert_eq!(rig.open().grace.remaining_ms(), 0);
}

#[test]
fn a_smaller_quota_hides_the_oldest_data_and_frees_it_after_the_period() {
    let mut rig = Rig::new(0);
    rig.options.grace_period = age(GRACE_MS).unwrap();
    rig.options.disk_quota = vec![Some(4 << 20), None];
    let store = rig.open();
    let written = noise(NOW - 50 * DAY_MS, NOW);
    for samples in written.chunks(20_000) {
        write(&store, 0, samples);
        store.flush().unwrap();
    }
    drop(store);
    rig.options.disk_quota = vec![Some(1 << 20), None];
    let store = rig.open();
    let shown = raw(&store, 0);
    assert!(!shown.is_empty() && shown.len() < written.len() / 2 && written.ends_with(&shown));
    rig.pass(&store, GRACE_MS - 5 * MINUTE_MS);
    assert_eq!(counts(&store, 0), [written.len() as u64; 2]);
    drop(store);
    assert!(on_disk(&rig, 0) == written);
    rig.pass(&rig.open(), 10 * MINUTE_MS);
    let kept = on_disk(&rig, 0);
    assert!(written.ends_with(&kept), "the newest data stays");
    assert!(kept.len().abs_diff(shown.len()) < shown.len() / 10, "{} are kept, {} were shown", kept.len(), shown.len());
}

#[test]
fn a_smaller_exemplar_store_hides_the_oldest_and_frees_them_after_the_period() {
    let mut rig = Rig::new(0);
    rig.options.grace_period = age(GRACE_MS).unwrap();
    let series = labels(0);
    let add = |store: &Store, times_ms: std::ops::Range<i64>| {
        let mut batch = WriteBatch::new();
        batch.add(&series, []);
        times_ms.for_each(|time_ms| batch.push_exemplar(Sample::new(time_ms, 1.0), |_| ()));
        store.appender().write(&batch).unwrap();
    };
    let shown = |store: &Store| {
        let found = store.querier().exemplars().select(&[vec![]], TimeRange::ALL, &Budget::default()).unwrap();
        Vec::from_iter(found.into_iter().flat_map(|(_, own)| own).map(|exemplar| exemplar.sample.time_ms))
    };
    add(&rig.open(), 0..100);
    for (duration_ms, kept) in [(HOUR_MS, 0..101), (GRACE_MS, 97..101)] {
        rig.options.exemplar_store_bytes = 1000;
        let store = rig.open();
        add(&store, 100..101);
        assert_eq!(shown(&store), [97, 98, 99, 100]);
        rig.pass(&store, duration_ms);
        drop(store);
        rig.options.exemplar_store_bytes = 1 << 20;
        assert_eq!(shown(&rig.open()), Vec::from_iter(kept));
    }
}

#[test]
fn a_second_stricter_setting_has_a_period_of_its_own() {
    let mut rig = with_history();
    let store = rig.open();
    write(&store, 2, &noise(NOW - 5 * HOUR_MS, NOW - 4 * HOUR_MS));
    seal(&store);
    drop(store);
    for retention_ms in [DAY_MS, HOUR_MS] {
        rig.options.retention = vec![age(retention_ms)];
        rig.pass(&rig.open(), GRACE_MS / 2);
    }
    assert_eq!([0, 2].map(|number| on_disk(&rig, number).len()), [0, 240]);
    rig.pass(&rig.open(), GRACE_MS / 2);
    assert_eq!(on_disk(&rig, 2), []);
}

#[test]
fn settings_follow_a_tiers_step_and_the_error_for_an_omitted_tier_suggests_them() {
    let mut rig = with_history();
    rig.options.retention = vec![age(HOUR_MS), age(DAY_MS), age(10 * DAY_MS)];
    run(&rig, &rig.open(), GRACE_MS);
    rig.options.tiers = vec![Duration::from_hours(1)];
    let refusal = rig.try_open().err().unwrap().to_string();
    assert!(refusal.contains("--retention 1h,10d "), "{refusal}");
    rig.disk.folder().rename("tier1", "given-up").unwrap();
    run(&rig, &rig.open(), GRACE_MS / 2);
    rig.options.retention = vec![age(HOUR_MS), age(10 * DAY_MS)];
    assert_eq!(counts(&rig.open(), 0), [24 * 240]);
}

#[test]
fn no_period_begins_in_a_new_folder_for_a_looser_setting_or_where_an_old_folder_hides_nothing() {
    let mut rig = Rig::new(0);
    rig.options = Options { dedup_interval: age(15_000), retention_filters: filter(DAY_MS), ..Options::default() };
    let store = rig.open();
    assert_eq!(store.grace.remaining_ms(), 0);
    write(&store, 0, &noise(NOW - HOUR_MS, NOW));
    seal(&store);
    drop(store);
    rig.remove("ledgers/settings");
    assert_eq!(rig.open().grace.remaining_ms(), 0);
    rig.options = Options { retention: vec![None], ..Options::default() };
    assert_eq!(rig.open().grace.remaining_ms(), 0);
}

#[test]
fn a_wrong_clock_does_not_end_the_grace_period() {
    let mut rig = with_history();
    rig.options.retention = vec![age(HOUR_MS)];
    let store = rig.open();
    for jump_ms in [365 * DAY_MS, -365 * DAY_MS] {
        rig.clock.advance(jump_ms);
        store.maintain().unwrap();
    }
    assert_eq!(store.grace.remaining_ms(), GRACE_MS - 5 * MINUTE_MS);
    drop(store);

    rig.clock.advance(365 * DAY_MS);
    let store = rig.open();
    store.maintain().unwrap();
    assert_eq!(store.grace.remaining_ms(), GRACE_MS / 24);
    rig.clock.advance(-365 * DAY_MS);
    store.maintain().unwrap();
    assert_eq!(store.grace.remaining_ms(), GRACE_MS - 5 * MINUTE_MS);
    drop(store);

    rig.clock.advance(HOUR_MS);
    assert_eq!(rig.open().grace.remaining_ms(), GRACE_MS - 65 * MINUTE_MS, "time while stopped counts");
    assert_eq!(on_disk(&rig, 0), history());
}

#[test]
fn a_damaged_settings_record_is_reported_and_gives_a_whole_new_grace_period() {
    let mut rig = with_history();
    rig.options.retention = vec![age(HOUR_MS)];
    rig.pass(&rig.open(), GRACE_MS / 2);
    rig.disk.corrupt("ledgers/settings", |bytes| bytes[20] ^= 1);
    let damage = || Audit::on(Arc::new(rig.disk.clone()), Path::new(""), &rig.options).unwrap().findings.damage;
    assert!(matches!(&damage()[..], [line] if line.contains("ledgers/settings")));
    assert_eq!(rig.open().grace.remaining_ms(), GRACE_MS);
    assert_eq!(damage(), [""; 0]);
}

#[test]
fn a_disk_that_is_short_of_space_ends_the_grace_period() {
    for is_full in [false, true] {
        let mut rig = with_history();
        rig.options.retention = vec![age(HOUR_MS)];
        let store = rig.open();
        run(&rig, &store, HOUR_MS);
        rig.disk.leave_free(if is_full { 0 } else { rig.options.min_free_disk_bytes - 1 });
        for _ in 0..3 {
            let _may_fail = store.maintain();
        }
        assert_eq!(store.grace.remaining_ms(), 0);
        assert_eq!(rig.files("tier0", "1.ndf"), [""; 0]);
    }
}

#[test]
fn snapshots_and_restore_points_have_the_hidden_data_and_the_record() {
    let mut rig = with_history();
    rig.add_cold_store(0, 20_000);
    rig.options.cold_after = vec![age(DAY_MS)];
    rig.open().sync_cold().unwrap();
    rig.options.retention = vec![age(HOUR_MS)];
    let store = rig.open();
    run(&rig, &store, HOUR_MS);
    store.sync_cold().and_then(|()| store.sync_cold()).unwrap();
    let path = Path::new("snapshots").join(store.snapshot().unwrap());

    rig.options.cold_read_only = true;
    let snapshot = Store::open_on(Arc::new(rig.disk.clone()), rig.clock.clone(), &path, &rig.options).unwrap();
    assert_eq!(snapshot.grace.remaining_ms(), GRACE_MS - HOUR_MS);
    let other = Rig { clock: rig.clock.clone(), options: rig.options.clone(), ..Rig::new(1) };
    Takeover::on(Arc::new(other.disk.clone()), NOW, Path::new(""), &other.options).unwrap().restore(None).unwrap();
    assert_eq!(other.open().grace.remaining_ms(), GRACE_MS - HOUR_MS);
    assert_eq!(on_disk(&other, 0), history());
}

#[test]
fn the_cold_files_of_a_tier_that_was_given_up_stay_for_the_period() {
    let mut rig = with_history();
    let objects = rig.add_cold_store(0, 20_000);
    rig.options.cold_after = vec![age(DAY_MS)];
    rig.open().sync_cold().unwrap();
    let sealed = || objects.with_objects(|all| all.keys().filter(|name| name.starts_with("sealed/")).count());
    let before = sealed();
    rig.disk.folder().rename("tier2", "given-up").unwrap();
    rig.options.tiers.pop();
    let store = rig.open();
    store.sync_cold().and_then(|()| store.sync_cold()).unwrap();
    assert_eq!(sealed(), before);
    rig.clock.advance(GRACE_MS);
    store.sync_cold().unwrap();
    assert!(sealed() < before);
}

/// Writes the ends of a bucket that is past the raw retention, lets `pause_ms` pass with a restart, and then writes the
/// rest. Returns what the rollup tiers count.
fn backfill_in_two_passes(change: ChangeOptions, pause_ms: i64) -> Vec<u64> {
    let mut rig = Rig::new(0);
    rig.options.grace_period = age(GRACE_MS).unwrap();
    change(&mut rig.options);
    let store = rig.open();
    write(&store, 1, &[Sample::new(NOW, 1.0)]);
    seal(&store);
    let samples = noise(NOW - 5 * DAY_MS, NOW - 5 * DAY_MS + 5 * MINUTE_MS);
    // These are too many for a tier to keep.
    write(&store, 0, &[&samples[..13], &samples[19..]].concat());
    seal(&store);
    rig.pass(&store, pause_ms / 2);
    rig.kill(store);
    let store = rig.open();
    write(&store, 1, &[Sample::new(rig.clock.now_ms(), 1.0)]);
    run(&rig, &store, pause_ms / 2);
    write(&store, 0, &samples[13..19]);
    seal(&store);
    counts(&store, 0)
}

#[test]
fn a_backfill_keeps_its_raw_samples_for_the_period_but_at_most_the_retention() {
    let changes: [(ChangeOptions, i64); 3] = [
        (|options| options.retention = vec![age(DAY_MS), None], GRACE_MS),
        (|options| options.retention = vec![age(HOUR_MS), None], HOUR_MS),
        (
            |options| {
                options.retention_filters = filter(DAY_MS);
                options.retention_filters[0].retention.push(None);
            },
            GRACE_MS,
        ),
    ];
    for (change, kept_ms) in changes {
        assert_eq!(backfill_in_two_passes(change, kept_ms - 10 * MINUTE_MS), [20; 2]);
        assert_eq!(backfill_in_two_passes(change, kept_ms + 20 * MINUTE_MS), [14; 2]);
    }
}

#[test]
fn a_sender_that_always_sends_old_samples_keeps_no_file_for_ever() {
    let mut rig = Rig::new(0);
    rig.options.grace_period = age(GRACE_MS).unwrap();
    rig.options.retention = vec![age(HOUR_MS), None];
    let store = rig.open();
    for _ in 0..48 {
        let now_ms = rig.clock.now_ms();
        write(&store, 0, &[Sample::new(now_ms - 5 * DAY_MS, 1.0), Sample::new(now_ms, 1.0)]);
        store.flush().unwrap();
        rig.pass(&store, 10 * MINUTE_MS);
        store.tick_compaction().unwrap();
    }
    drop(store);
    assert!(on_disk(&rig, 0).len() <= 2 * 12);
}
