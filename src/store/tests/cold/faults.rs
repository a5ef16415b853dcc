//! One thing goes wrong for good, on the disk or in the store, and costs no more than itself.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::*;

fn names(objects: &SimObjects, folder: &str) -> Vec<String> {
    objects.with_objects(|all| all.keys().filter(|name| name.starts_with(folder)).cloned().collect())
}

fn points(objects: &SimObjects) -> Vec<u64> {
    names(objects, "points/").iter().filter_map(|name| name["points/".len()..].parse().ok()).collect()
}

fn garble(objects: &SimObjects, name: &str) {
    objects.with_objects(|all| all.insert(name.into(), "rubbish".into())).unwrap();
}

fn break_reads(objects: &SimObjects, prefix: String) {
    objects
        .before_read(move |name| if name.starts_with(&prefix) { Err(io::ErrorKind::TimedOut.into()) } else { Ok(()) });
}

/// Series 0, as a restore has it.
fn restored(rig: &Rig, point: Option<u64>) -> Vec<Sample> {
    let mut guest = rig.other();
    guest.options.cold_read_only = true;
    guest.takeover().restore(point).unwrap();
    read(&guest.open(), 0)
}

/// A store whose series 0 is in datafiles that are sealed, and not yet uploaded or old.
fn sealed() -> (Rig, SimObjects, Store) {
    let mut rig = Rig::new(0);
    let objects = rig.add_cold_store(0, 2000);
    rig.options.cold_after = vec![age(10 * DAY_MS)];
    let store = rig.open();
    write(&store, 0, &old_samples());
    seal(&store);
    (rig, objects, store)
}

fn segment(rig: &Rig) -> String {
    format!("index/{}", rig.files("index", ".idx")[0])
}

#[test]
fn sealed_datafiles_have_a_folder_of_their_own() {
    let (_, objects, store) = cooled();
    let before = names(&objects, "sealed/");
    write(&store, 2, &[Sample::new(NOW, 1.0)]);
    store.flush().and_then(|()| store.sync_cold()).unwrap();
    assert!(before.len() > 3 && names(&objects, "sealed/") == before);
}

#[test]
fn a_point_outlives_either_of_its_objects() {
    for at in 0..2 {
        let (rig, objects, _store) = cooled();
        let name = &names(&objects, "points/")[at];
        garble(&objects, name);
        assert_eq!(restored(&rig, None), old_samples());
        objects.with_objects(|all| all.remove(name));
        assert_eq!(restored(&rig, None), old_samples());
    }
}

#[test]
fn the_point_from_before_a_local_loss_is_kept_for_a_month() {
    let losses: [fn(&Rig); 4] = [
        |rig| rig.remove("tier0/datafile-1-0000000001.stub"),
        |rig| rig.disk.folder().remove_tree("tier0").unwrap(),
        |rig| rig.remove(&segment(rig)),
        |rig| rig.disk.corrupt(segment(rig), |bytes| *bytes.last_mut().unwrap() ^= 1),
    ];
    for (case, lose) in losses.into_iter().enumerate() {
        let (rig, objects, store) = cooled();
        drop(store);
        lose(&rig);
        drop(rig.open());
        let store = rig.open();
        (0..3).for_each(|_| store.sync_cold().unwrap());
        assert_eq!(points(&objects), [2, 5], "{case}");
        assert_eq!(restored(&rig, Some(2)), old_samples(), "{case}");
        rig.clock.advance(31 * DAY_MS);
        store.sync_cold().unwrap();
        assert_eq!(points(&objects), [6], "{case}");
    }
}

#[test]
fn a_bad_sector_stops_no_point_and_keeps_its_datafile_on_the_disk() {
    let (rig, objects, store) = sealed();
    rig.disk.break_sector("tier0/datafile-1-0000000001.ndf", 2100);
    rig.clock.advance(10 * DAY_MS);
    (0..2).for_each(|_| store.sync_cold().unwrap());
    assert_eq!((points(&objects), rig.local_datafiles()), (vec![3], 1));
    rig.disk.break_sector(segment(&rig), 20);
    (0..2).for_each(|_| store.sync_cold().unwrap());
    rig.clock.advance(MINUTE_MS);
    store.core.tend_cold().unwrap();
    assert_eq!(points(&objects), [3, 5]);
}

#[test]
fn a_part_that_cannot_be_read_is_uploaded_again() {
    let (rig, objects, store) = sealed();
    store.sync_cold().unwrap();
    break_reads(&objects, raw_start(&objects).unwrap());
    rig.clock.advance(10 * DAY_MS);
    store.core.tend_cold().unwrap();
    assert_eq!((points(&objects), rig.local_datafiles(), restored(&rig, None)), (vec![3], 0, old_samples()));
}

#[test]
fn a_turn_of_backfill_ends_when_it_has_taken_long() {
    /// Each step takes as long as with a slow store.
    struct Racing(Arc<ManualClock>);
    impl Clock for Racing {
        fn now_ms(&self) -> i64 {
            self.0.advance(2000);
            self.0.now_ms()
        }
    }
    let mut rig = Rig::new(0);
    rig.options.tiers = vec![];
    let store = rig.open();
    (0..2).for_each(|number| write(&store, number, &old_samples()));
    seal(&store);
    drop(store);
    rig.options.tiers = vec![Duration::from_hours(1)];
    let store = Store::open_on(Arc::new(rig.disk), Arc::new(Racing(rig.clock)), Path::new(""), &rig.options).unwrap();
    let is_done = [(); 2].map(|()| store.maintain().map(|()| store.core.engine.backfill_from().is_none()).unwrap());
    assert_eq!(is_done, [false, true]);
    let whole = store.planner(&find(&store, 1).unwrap(), OLD, Some(1)).aggregate(OLD).unwrap();
    assert_aggregates(&whole.bucket, &old_samples(), ());
}

#[test]
fn a_store_without_points_is_taken_only_by_adoption() {
    let (rig, objects, store) = cooled();
    drop(store);
    objects.with_objects(|all| all.retain(|name, _| !name.starts_with("points/")));
    assert!(rig.other().refusal().contains("holds data but no restore point"));
    rig.takeover().adopt().unwrap();
    rig.open().sync_cold().unwrap();
    assert_eq!(restored(&rig, None), old_samples());
}

#[test]
fn a_store_has_its_owner_before_the_first_upload_ends() {
    let (rig, objects, store) = sealed();
    break_reads(&objects, "sealed/".into());
    assert_unavailable(store.sync_cold());
    assert!(rig.other().refusal().contains("belongs to another data folder"));
}

#[test]
fn a_late_sample_that_waits_holds_up_neither_other_deletes_nor_the_end_of_read_only_mode() {
    let (rig, objects, store) = cooled();
    drop(store);
    objects.fail_after(0, Mishap::Outage);
    let (store, late) = (rig.open(), Sample::new(OLD.start_ms + 1, 7.0));
    write(&store, 1, &[late]);
    write(&store, 2, &[Sample::new(NOW, 1.0)]);
    assert_unavailable(store.flush());
    delete(&store, 2, TimeRange::ALL).unwrap();
    assert_unavailable(delete(&store, 1, TimeRange::ALL));

    let cause = Arc::new(io::ErrorKind::StorageFull.into());
    store.core.note_if_full(crate::system::StorageError::Io { path: "wal".into(), action: "write", cause }.into());
    assert!(try_write(&store, &[(3, vec![Sample::new(NOW, 1.0)])]).is_err());
    rig.clock.advance(2 * MINUTE_MS);
    assert_unavailable(store.maintain());
    write(&store, 3, &[Sample::new(NOW, 1.0)]);
    rig.kill(store);
    let store = rig.open();
    assert_eq!([read(&store, 1), read(&store, 2)], [[vec![late], old_samples()].concat(), vec![]]);
}

#[test]
fn a_store_that_only_lists_stays_down() {
    let (rig, objects, store) = cooled();
    drop(store);
    let store = rig.open();
    break_reads(&objects, String::new());
    assert_unavailable(try_read(&store, 0));
    assert!(store.core.tend_cold().is_err() && store.core.cold.as_ref().unwrap().store.is_down());
    objects.before_read(|_| Ok(()));
    store.core.tend_cold().unwrap();
    assert_eq!(read(&store, 0), old_samples());
}

#[test]
fn fetching_passes_over_a_lost_datafile() {
    let (mut rig, objects, store) = cooled();
    drop(store);
    let name = raw_start(&objects).unwrap();
    objects.with_objects(|all| all.remove(&name));
    rig.options.cold_after = vec![None];
    rig.open().sync_cold().unwrap();
    assert_eq!(rig.local_datafiles(), 2);
}

#[test]
fn fetching_leaves_a_fifth_of_the_room() {
    let (mut rig, _, store) = cooled();
    drop(store);
    rig.options.cold_after = vec![None];
    let store = rig.open();
    let fetch = |spare_bytes| store.core.engine.fetch_next(spare_bytes, &mut Default::default(), &|| true).unwrap();
    assert!(fetch(1 << 30));
    let raw_bytes = rig.disk.folder().existing("tier0").open("datafile-1-0000000001.ndf").unwrap().size().unwrap();
    assert!(!fetch(raw_bytes / 4) && fetch(raw_bytes));
}

#[test]
fn a_restore_that_the_owner_overtakes_begins_again() {
    for cold_read_only in [true, false] {
        let (rig, objects, store) = cooled();
        let is_first = AtomicBool::new(true);
        objects.before_read(move |name| {
            if name.starts_with("current/") && is_first.swap(false, Relaxed) {
                write(&store, 2, &[Sample::new(NOW, 1.0)]);
                store.sync_cold().unwrap();
            }
            Ok(())
        });
        let mut guest = rig.other();
        (guest.options.cold_read_only, guest.options.skip_damaged) = (cold_read_only, true);
        match guest.takeover().restore(None) {
            Ok(restored) => assert_eq!((cold_read_only, restored.point, restored.damage), (true, 3, vec![])),
            Err(error) => assert!(!cold_read_only && error.to_string().contains("its owner is alive"), "{error}"),
        }
    }
}

#[test]
fn no_point_lands_under_a_mount_that_has_dropped() {
    let (_rig, objects, store) = cooled();
    let (mounted, bare, is_first) = (objects.with_objects(|all| all.clone()), objects.clone(), AtomicBool::new(true));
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
fn a_kept_point_that_is_damaged_stops_only_the_deletion_of_parts() {
    let (rig, objects, store) = cooled();
    drop(store);
    let (kept, parts) = (names(&objects, "points/"), names(&objects, "current/"));
    rig.takeover().adopt().unwrap();
    kept.iter().for_each(|name| garble(&objects, name));
    let store = rig.open();
    write(&store, 2, &[Sample::new(NOW, 1.0)]);
    store.sync_cold().unwrap();
    assert!(points(&objects) == [2, 4] && parts.iter().all(|name| names(&objects, "current/").contains(name)));
}
