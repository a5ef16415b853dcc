//! A disk that runs short of space, or fills up, and the ways back from there.

use super::*;

/// Whether a write is taken. If not, the store must say that it is read-only.
fn takes(store: &Store, number: usize, samples: &[Sample]) -> bool {
    let refusal = try_write(store, &[(number, samples.to_vec())]).err();
    assert!(
        refusal.iter().all(|error| error.kind() == ErrorKind::Unavailable && error.to_string().contains("read-only")),
        "{refusal:?}"
    );
    refusal.is_none()
}

/// Checks that each rollup tier by itself accounts for exactly these samples.
#[track_caller]
fn assert_rollups(store: &Store, number: usize, samples: &[Sample], context: impl std::fmt::Debug) {
    let series = find(store, number).unwrap();
    for tier in 1..=store.querier().tier_steps().len() {
        let whole =
            store.querier().planner(&series, TimeRange::ALL, Some(TierId(tier))).aggregate(TimeRange::ALL).unwrap();
        assert_aggregates(&whole.bucket, samples, (&context, tier));
    }
}

/// Runs maintenance ticks, which may fail, until a write is accepted. Returns their number, or `None` if `most` are not
/// enough.
fn ticks_until_writable(rig: &Rig, store: &Store, tick_ms: i64, most: u32) -> Option<u32> {
    for ticks in 1..=most {
        rig.clock.advance(tick_ms);
        let _may_fail = store.maintain();
        if takes(store, 9, &[Sample::new(rig.clock.now_ms(), 1.0)]) {
            return Some(ticks);
        }
    }
    None
}

/// Fills the disk at the given call of writes, flushes and seals. Returns whether they ended before it.
fn fill_at(call: u64, ending: u64) -> bool {
    let mut rig = Rig::new(4 * call + ending);
    let context = (call, ending);
    // Files are sealed after half an hour, and nothing expires.
    rig.options.retention = vec![age(DAY_MS)];
    let samples = noise(NOW - HOUR_MS, NOW);
    let writes = Vec::from_iter(samples.chunks(40).zip([0, 0, 1, 0, 2, 1]));
    let mut store = rig.open();
    let mut acknowledged = Vec::new();
    rig.disk.fail_after(call, Fault::Full);
    let mut is_done = true;
    for (at, &(samples, number)) in writes.iter().enumerate() {
        acknowledged.push(takes(&store, number, samples));
        is_done &= acknowledged[at] && (at % 2 == 0 || store.flush().is_ok());
        rig.clock.advance(20 * MINUTE_MS);
        is_done &= store.maintain().is_ok();
    }
    let assert_kept = |store: &Store| {
        for (&(samples, number), _) in writes.iter().zip(&acknowledged).filter(|(_, is_acknowledged)| **is_acknowledged)
        {
            let found = read(store, number);
            assert!(samples.iter().all(|sample| found.contains(sample)), "{context:?}");
        }
    };
    assert_kept(&store);
    if is_done {
        return true;
    }
    if ending > 0 {
        if ending == 1 {
            store.close().unwrap();
        }
        drop(store);
        if ending == 2 {
            rig.disk.cut_power();
        }
        rig.disk.leave_free(0);
        store = rig.open();
        let _may_fail = store.maintain();
        assert_kept(&store);
        assert!(!takes(&store, 0, &samples[..1]));
    }

    rig.disk.heal();
    store.maintain().unwrap();
    for (&(samples, number), _) in writes.iter().zip(&acknowledged).filter(|(_, is_acknowledged)| !**is_acknowledged) {
        assert!(takes(&store, number, samples), "{context:?}");
    }
    store.flush().unwrap();
    rig.kill(store);
    rig.disk.cut_power();
    let store = rig.open();
    for number in 0..3 {
        let sent = Vec::from_iter(writes.iter().filter(|write| write.1 == number).flat_map(|write| write.0).copied());
        assert!(read(&store, number) == sent, "{context:?}");
        assert_rollups(&store, number, &sent, context);
    }
    false
}

#[test]
fn a_disk_that_fills_at_any_call_loses_nothing_stays_readable_and_comes_back() {
    // The store goes on, or is restarted on the full disk after a stop, a power cut or a kill.
    let mut calls = 0;
    loop {
        let mut have_all_finished = true;
        for ending in 0..4 {
            have_all_finished &= fill_at(calls, ending);
        }
        if have_all_finished {
            break;
        }
        calls += 1;
    }
    assert!(calls > 200, "{calls}");
}

#[test]
fn the_minimum_of_free_disk_holds_to_the_byte() {
    let mut rig = Rig::new(1);
    rig.options.min_free_disk_bytes = 5 << 20;
    let store = rig.open();
    let samples = noise(NOW - HOUR_MS, NOW);
    rig.disk.leave_free(5 << 20);
    assert!(takes(&store, 0, &samples[..100]));
    rig.disk.leave_free((5 << 20) - 1);
    assert!(try_write(&store, &[(0, samples.clone())]).unwrap_err().to_string().contains("--min-free-disk"));
    assert_eq!(read(&store, 0), samples[..100]);
    rig.disk.leave_free(5 << 20);
    assert!(takes(&store, 0, &samples));
}

/// A store on a disk without a free byte. It has flushed a file of raw samples for each of six days, and `last` is only
/// in its WAL. Its one rollup tier has no virtual buckets, which would need room.
fn full_store(last: &[Sample]) -> (Rig, Store, Vec<Sample>) {
    let mut rig = Rig::new(1);
    rig.options.tiers = vec![Duration::from_mins(5)];
    rig.options.retention = vec![age(7 * DAY_MS), None];
    rig.options.min_free_disk_bytes = 0;
    rig.clock.advance(-6 * DAY_MS);
    let store = rig.open();
    let mut samples = noise(NOW - 6 * DAY_MS, NOW);
    for day in samples.chunks(5760) {
        rig.clock.advance(DAY_MS - 4 * HOUR_MS);
        write(&store, 0, day);
        store.flush().unwrap();
        rig.clock.advance(4 * HOUR_MS);
        store.maintain().unwrap();
    }
    write(&store, 0, last);
    samples.extend(last);
    samples.sort_by_key(|sample| sample.time_ms);
    rig.disk.fail_after(0, Fault::Full);
    assert!(!takes(&store, 0, last) && rig.files("tier0", ".ndf").len() == 6);
    (rig, store, samples)
}

#[test]
fn a_restart_with_a_shorter_retention_frees_a_disk_that_takes_no_byte() {
    for cut_after_ticks in 0..4 {
        let (mut rig, store, samples) = full_store(&noise(NOW, NOW + DAY_MS));
        drop(store);
        rig.options.retention[0] = age(2 * DAY_MS);
        let store = rig.open();
        (0..cut_after_ticks).for_each(|_| _ = store.maintain());
        drop(store);
        rig.disk.cut_power();
        let store = rig.open();
        assert!(ticks_until_writable(&rig, &store, 1000, 8).is_some());
        assert_eq!(
            rig.files("tier0", ".ndf").len(),
            3 + usize::from(store.engine.maintenance().has_flushed_since_checkpoint())
        );
        assert_rollups(&store, 0, &samples, cut_after_ticks);
        // The raw tier must know what it has lost, even when it is asked to keep all again.
        drop(store);
        rig.options.retention[0] = None;
        let store = rig.open();
        let window = TimeRange::new(NOW - 6 * DAY_MS, NOW - 5 * DAY_MS - 1);
        assert!(store.engine.retention().rollups_only().overlaps(window));
    }
}

#[test]
fn a_full_disk_drops_no_file_after_a_failed_fsync_or_during_a_backfill() {
    let (mut rig, store, _) = full_store(&noise(NOW, NOW + DAY_MS));
    drop(store);
    rig.options.retention[0] = age(2 * DAY_MS);
    let store = rig.open();
    let shed = || (store.engine.maintenance().emergency_drop().ok(), rig.files("tier0", ".ndf").len());
    rig.disk.fail_after(0, Fault::Once);
    assert_eq!([shed(), shed()], [(None, 6), (Some(true), 5)]);
    store.engine.tiers().request_backfill();
    assert_eq!(shed(), (Some(false), 5));
}

#[test]
fn samples_keep_ageing_in_read_only_mode() {
    let (rig, store, samples) = full_store(&noise(NOW, NOW + MINUTE_MS));
    let ticks = ticks_until_writable(&rig, &store, 5 * MINUTE_MS, 4 * 288).unwrap();
    assert!(ticks >= 2 * 288 - 1, "the oldest file went after {ticks} ticks, before it had expired");
    assert_rollups(&store, 0, &samples, "aged");
}

#[test]
fn a_clock_jump_in_read_only_mode_ages_no_sample() {
    let (rig, store, samples) = full_store(&noise(NOW, NOW + MINUTE_MS));
    assert_eq!(ticks_until_writable(&rig, &store, 365 * DAY_MS, 3), None);
    assert!(read(&store, 0) == samples);
}

#[test]
fn a_file_that_a_late_sample_needs_stays_until_there_is_room_to_fold_that_in() {
    let (mut rig, store, samples) = full_store(&[Sample::new(NOW - 6 * DAY_MS + 20_000, 7.0)]);
    drop(store);
    rig.options.retention[0] = age(2 * DAY_MS);
    let store = rig.open();
    assert_eq!(ticks_until_writable(&rig, &store, 1000, 8), None);
    rig.disk.leave_free(20 << 10);
    store.maintain().unwrap();
    assert!(rig.files("tier0", ".ndf").len() < 6);
    assert_rollups(&store, 0, &samples, "late");
}

#[test]
fn a_file_stays_for_a_delete_that_the_full_disk_has_cut_short() {
    let range = TimeRange::new(NOW - 6 * DAY_MS + 100_000, NOW - 6 * DAY_MS + 200_000);
    let selectors = [vec![Matcher::new("n", MatchKind::Equal, "0").unwrap()]];
    let cut_short = |call| {
        let (rig, store, samples) = full_store(&noise(NOW, NOW + MINUTE_MS));
        rig.disk.heal();
        store.flush().unwrap();
        rig.disk.fail_after(call, Fault::Full);
        assert!(store.delete(&selectors, range, &Budget::default()).is_err());
        (rig.files("", "deleting").len() == 1).then_some((rig, store, samples))
    };
    let (mut rig, store, mut samples) = (0..).step_by(2).find_map(cut_short).unwrap();
    drop(store);
    rig.options.retention[0] = age(2 * DAY_MS);
    let store = rig.open();
    assert_eq!(ticks_until_writable(&rig, &store, 1000, 3), None);
    rig.disk.heal();
    store.maintain().unwrap();
    samples.retain(|sample| !range.contains(sample.time_ms));
    assert_rollups(&store, 0, &samples, "deleted");
}

#[test]
fn writes_stop_while_a_flush_and_a_checkpoint_still_fit() {
    let mut rig = Rig::new(1);
    rig.options.tiers = Vec::new();
    rig.options.min_free_disk_bytes = 0;
    let store = rig.open();
    let samples = noise(NOW - 80 * DAY_MS, NOW);
    rig.disk.leave_free(2 << 20);
    let taken = samples.chunks(5000).take_while(|part| takes(&store, 0, part)).count();
    assert!((5..40).contains(&taken), "{taken}");
    store.flush().unwrap();
    assert!(takes(&store, 0, &samples[..1]));
}
