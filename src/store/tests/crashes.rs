//! Two crashes in a row, at every pair of points. The first leaves bytes and names that are visible but not durable,
//! and the second is a power cut, which shows whether the start in between relied on them.

use super::*;

/// Stops the disk after `first` calls of a write and `work`, and after a restart at the `second` call of a flush.
/// Returns whether `work` finished before the first crash.
fn crash_twice(seed: u64, work: fn(&Store) -> Result<(), Error>, first: u64, second: u64) -> bool {
    // The last write has its hour to itself, or replaying the others would mend its buckets.
    let rig = Rig::new(seed);
    let samples = noise(NOW - 5 * MINUTE_MS, NOW + 5 * MINUTE_MS);
    let store = rig.open();
    write(&store, 0, &samples[..10]);
    store.flush().unwrap();
    write(&store, 0, &samples[10..20]);
    rig.disk.fail_after(first, Fault::Lasting);
    let is_acknowledged = try_write(&store, &[(0, samples[20..].to_vec())]).is_ok();
    let is_done = work(&store).is_ok();
    rig.kill(store);

    let store = rig.open();
    rig.disk.fail_after(second, Fault::Lasting);
    let _may_fail = store.flush();
    rig.kill(store);
    rig.disk.cut_power();

    let store = rig.open();
    let series = find(&store, 0).unwrap();
    let found = read(&store, 0);
    assert!(found == samples || (!is_acknowledged && found == samples[..20]), "{seed}, {first}, {second}");
    for tier in 1..=2 {
        let whole =
            store.querier().planner(&series, TimeRange::ALL, Some(TierId(tier))).aggregate(TimeRange::ALL).unwrap();
        assert_aggregates(&whole.bucket, &found, (seed, first, second, tier));
    }
    is_done
}

#[test]
fn a_kill_in_a_flush_and_then_a_power_cut_lose_nothing_and_skew_nothing() {
    for first in 0.. {
        let mut has_finished = false;
        for second in 0..40 {
            has_finished |= crash_twice(40 * first + second, Store::flush, first, second);
        }
        if has_finished {
            break;
        }
    }
}

#[test]
fn a_flush_that_stops_between_tiers_swaps_no_full_bucket_for_a_partial_one() {
    for calls in 0.. {
        let mut rig = Rig::new(calls);
        let start_ms = NOW - 3 * DAY_MS;
        rig.options.retention = vec![age(DAY_MS), age(DAY_MS), None];
        let store = rig.open();
        let samples = noise(start_ms, start_ms + MINUTE_MS);
        write(&store, 0, &samples[1..]);
        store.flush().unwrap();
        write(&store, 1, &[Sample::new(NOW, 1.0)]);
        rig.pass(&store, 5 * MINUTE_MS);
        // As many as the hour has, and with its last: one that extends it, and two that it has already.
        write(&store, 0, &[samples[0], samples[1], samples[3]]);
        rig.disk.fail_after(calls, Fault::Once);
        let is_done = store.flush().is_ok();
        rig.disk.heal();
        store.flush().unwrap();
        let whole = store
            .querier()
            .planner(&find(&store, 0).unwrap(), TimeRange::ALL, Some(TierId(2)))
            .aggregate(TimeRange::ALL);
        assert_aggregates(&whole.unwrap().bucket, &samples, calls);
        if is_done {
            break;
        }
    }
}

#[test]
fn a_kill_in_a_checkpoint_and_then_a_power_cut_lose_nothing() {
    for first in 0.. {
        let mut has_finished = false;
        for seed in 0..60 {
            has_finished |= crash_twice(seed, Store::close, first, 0);
        }
        if has_finished {
            break;
        }
    }
}
