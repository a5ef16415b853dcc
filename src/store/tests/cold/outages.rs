//! What goes on while the cold store is down, and what is tried again when.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::*;

#[test]
fn an_outage_stops_only_what_needs_old_data() {
    let (mut rig, objects, store) = cooled();
    drop(store);
    objects.fail_after(0, ObjectFault::Outage);
    rig.options.skip_damaged = true;
    let store = rig.open();
    let recent = noise(NOW - HOUR_MS, NOW);
    write(&store, 0, &recent);
    seal(&store);
    assert_eq!(store.querier().read(&find(&store, 0).unwrap(), TimeRange::ALL.since(NOW - DAY_MS)).unwrap(), recent);
    assert_unavailable(try_read(&store, 0));
    assert_unavailable(store.sync_cold());
    assert_unavailable(delete(&store, 1, OLD.until(OLD.start_ms + MINUTE_MS)));
    store.flush().unwrap();

    // A late sample waits in memory and in the WAL, and holds up no other series.
    let late = Sample::new(OLD.start_ms + 1, 7.0);
    write(&store, 1, &[late]);
    write(&store, 2, &recent);
    assert_unavailable(store.flush());
    assert_eq!(store.engine.heads().series(), 1);
    store.close().unwrap();
    drop(store);
    let store = rig.open();
    assert!(store.backup.as_ref().unwrap().tick().is_err());

    objects.heal();
    store.backup.as_ref().unwrap().tick().unwrap();
    store.flush().unwrap();
    assert_eq!(read(&store, 0), [old_samples(), recent].concat());
    assert_eq!(read(&store, 1), [vec![late], old_samples()].concat());
}

#[test]
fn a_delete_that_an_outage_interrupts_holds_up_its_own_series_alone() {
    let mut interrupted = 0;
    for calls in 0.. {
        let (mut rig, objects, store) = cooled();
        drop(store);
        rig.options.page_cache_bytes = 0;
        let store = rig.open();
        objects.fail_after(calls, ObjectFault::Outage);
        if delete(&store, 1, OLD.until(OLD.start_ms + MINUTE_MS)).is_ok() {
            break;
        }
        let later = Sample::new(NOW, 1.0);
        (0..2).for_each(|number| write(&store, number, &[later]));
        let has_begun = store.flush().is_err();
        assert_eq!(store.engine.heads().series(), usize::from(has_begun));
        interrupted += usize::from(has_begun);
        objects.heal();
        store.sync_cold().and_then(|()| store.flush()).unwrap();
        assert_eq!(read(&store, 1), [&old_samples()[if has_begun { 4 } else { 0 }..], &[later]].concat());
    }
    assert!(interrupted > 0);
}

#[test]
fn a_late_sample_that_waits_holds_up_neither_other_deletes_nor_the_end_of_read_only_mode() {
    let (rig, objects, store) = cooled();
    drop(store);
    objects.fail_after(0, ObjectFault::Outage);
    let store = rig.open();
    let late = Sample::new(OLD.start_ms + 1, 7.0);
    write(&store, 1, &[late]);
    write(&store, 2, &[Sample::new(NOW, 1.0)]);
    assert_unavailable(store.flush());
    delete(&store, 2, TimeRange::ALL).unwrap();
    assert_unavailable(delete(&store, 1, TimeRange::ALL));

    let cause = Arc::new(io::ErrorKind::StorageFull.into());
    store.disk_space.note_if_full(crate::io::StorageError::Io { path: "wal".into(), action: "write", cause }.into());
    assert!(try_write(&store, &[(3, vec![Sample::new(NOW, 1.0)])]).is_err());
    rig.clock.advance(2 * MINUTE_MS);
    assert_unavailable(store.maintain());
    write(&store, 3, &[Sample::new(NOW, 1.0)]);
    rig.kill(store);
    let store = rig.open();
    assert_eq!([read(&store, 1), read(&store, 2)], [[vec![late], old_samples()].concat(), vec![]]);
}

#[test]
fn a_cold_store_that_only_answers_listings_counts_as_down() {
    let (rig, objects, store) = cooled();
    drop(store);
    let store = rig.open();
    break_reads(&objects, String::new());
    assert_unavailable(try_read(&store, 0));
    assert!(store.backup.as_ref().unwrap().tick().is_err() && store.backup.as_ref().unwrap().owner.store.is_down());
    objects.before_read(|_| Ok(()));
    store.backup.as_ref().unwrap().tick().unwrap();
    assert_eq!(read(&store, 0), old_samples());
}

#[test]
fn no_restore_point_is_written_under_a_dropped_mount() {
    let (_rig, objects, store) = cooled();
    let mounted = objects.with_objects(|all| all.clone());
    let bare = objects.clone();
    let is_first = AtomicBool::new(true);
    objects.before_read(move |name| {
        if is_first.swap(false, Relaxed) {
            bare.with_objects(|all| all.retain(|own, _| own == name));
        }
        Ok(())
    });
    write(&store, 2, &[Sample::new(NOW, 1.0)]);
    (0..2).for_each(|_| assert_unavailable(store.sync_cold()));
    assert_eq!(points(&objects), [0; 0]);
    objects.with_objects(|all| *all = mounted);
    store.sync_cold().unwrap();
}

#[test]
fn the_pause_after_a_failure_doubles_from_2_seconds_to_5_minutes() {
    let (rig, objects, store) = cooled();
    let mounted = objects.with_objects(std::mem::take);
    let tries_after = |pause_ms| {
        rig.clock.advance(pause_ms);
        objects.fail_after(u64::MAX, ObjectFault::Refused);
        assert!(store.backup.as_ref().unwrap().tick().is_err());
        objects.heal().is_some_and(|(calls, _)| calls < u64::MAX)
    };
    assert!(tries_after(0));
    for pause_s in [2, 4, 8, 16, 32, 64, 128, 256, 300, 300] {
        assert_eq!([tries_after(1000 * pause_s - 1), tries_after(1)], [false, true], "{pause_s}");
    }

    objects.with_objects(|all| *all = mounted);
    rig.clock.advance(5 * MINUTE_MS);
    store.backup.as_ref().unwrap().tick().unwrap();
    objects.with_objects(|all| all.clear());
    assert_eq!([MINUTE_MS, 1999, 1].map(tries_after), [true, false, true]);
}
