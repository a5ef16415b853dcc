//! One thing goes wrong for good, on the disk or in the store, and costs no more than itself.

use super::*;
use crate::store::backup::{Backup, ColdStoreOwner, note_loss};

fn segment(rig: &Rig) -> String {
    format!("index/{}", rig.files("index", ".idx")[0])
}

#[test]
fn a_missing_object_is_never_answered_around() {
    let (mut rig, objects, store) = cooled();
    drop(store);
    let name = raw_start(&objects).unwrap();
    objects.with_objects(|all| all.remove(&name));
    assert!(rig.damage()[0].contains("bring the object back, or remove its stub"));
    rig.options.skip_damaged = true;
    assert_unavailable(try_read(&rig.open(), 0));

    let mut successor = rig.other();
    successor.options.skip_damaged = false;
    assert!(successor.takeover().restore(None).unwrap_err().to_string().contains("--skip-damaged"));
    assert!(successor.refusal().contains("restored only in part"));
    successor.options.skip_damaged = true;
    assert_eq!(successor.takeover().restore(None).unwrap().damage.len(), 1);
    successor.remove("tier0/datafile-1-0000000001.stub");
    assert_eq!(read(&successor.open(), 0).last(), old_samples().last());
}

#[test]
fn damage_in_the_store_keeps_a_datafile_on_the_disk_and_is_found_later_too() {
    let (rig, objects, store) = sealed();
    store.sync_cold().unwrap();
    spoil(&objects, &raw_start(&objects).unwrap());
    drop(store);
    assert!(rig.damage()[0].contains("no sample is lost"));

    rig.clock.advance(10 * DAY_MS);
    let store = rig.open();
    let local = [(); 2].map(|()| store.sync_cold().map(|()| rig.local_datafiles()).unwrap());
    assert_eq!((local, read(&store, 0)), ([1, 0], old_samples()));
    drop(store);
    assert_eq!(rig.damage(), [""; 0]);
    spoil(&objects, &raw_start(&objects).unwrap());
    assert!(rig.damage()[0].contains("datafile-1-0000000001.ndf: the extent at byte 36 is damaged"));
    assert_eq!(try_read(&rig.open(), 0).unwrap_err().kind(), ErrorKind::Damaged);
}

#[test]
fn a_stub_is_all_that_a_cold_datafile_needs() {
    let (rig, _, store) = cooled();
    drop(store);
    for name in ["manifest", "journalfile-1-0000000001.njf", "journalfile-1-0000000001.njfv2"] {
        rig.remove(&format!("tier0/{name}"));
    }
    let store = rig.open();
    store.sync_cold().unwrap();
    assert_eq!(read(&store, 0), old_samples());
    drop(store);
    rig.disk.corrupt("tier1/datafile-1-0000000001.stub", |bytes| bytes[30] ^= 1);
    assert!(rig.refusal().contains("datafile-1-0000000001.stub: is damaged"));
}

#[test]
fn a_restore_point_survives_the_loss_of_either_of_its_objects() {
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
fn the_point_from_before_a_local_loss_is_kept_for_30_days() {
    let losses: [fn(&Rig); 4] = [
        |rig| rig.remove("tier0/datafile-1-0000000001.stub"),
        |rig| {
            rig.disk.folder().remove_tree("tier0").unwrap();
            rig.disk.folder().create("accept-loss-of-tier0").unwrap();
        },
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
        rig.clock.advance(30 * DAY_MS - 1);
        store.sync_cold().unwrap();
        assert_eq!((points(&objects), restored(&rig, Some(2))), (vec![2, 6], old_samples()), "{case}");
        rig.clock.advance(1);
        store.sync_cold().unwrap();
        assert_eq!(points(&objects), [7], "{case}");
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
    store.backup.as_ref().unwrap().tick().unwrap();
    assert_eq!(points(&objects), [3, 5]);
}

#[test]
fn a_part_that_cannot_be_read_is_uploaded_again() {
    let (rig, objects, store) = sealed();
    store.sync_cold().unwrap();
    break_reads(&objects, raw_start(&objects).unwrap());
    rig.clock.advance(10 * DAY_MS);
    store.backup.as_ref().unwrap().tick().unwrap();
    assert_eq!((points(&objects), rig.local_datafiles(), restored(&rig, None)), (vec![3], 0, old_samples()));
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
fn a_kept_point_that_is_damaged_stops_only_the_deletion_of_parts() {
    let (rig, objects, store) = cooled();
    drop(store);
    let kept = names(&objects, "points/");
    let parts = names(&objects, "current/");
    rig.takeover().adopt().unwrap();
    kept.iter().for_each(|name| garble(&objects, name));
    let store = rig.open();
    write(&store, 2, &[Sample::new(NOW, 1.0)]);
    store.sync_cold().unwrap();
    assert!(points(&objects) == [2, 4] && parts.iter().all(|name| names(&objects, "current/").contains(name)));
}

#[test]
fn an_uploaded_file_may_have_256_blocks_that_cannot_be_read() {
    let mut rig = Rig::new(0);
    let objects = rig.add_cold_store(0, 300 << 10);
    rig.options.tiers = vec![];
    rig.options.cold_after = vec![None];
    let store = rig.open();
    write(&store, 0, &noise(NOW - 35 * DAY_MS, NOW));
    seal(&store);
    let break_block = |block: u64| rig.disk.break_sector("tier0/datafile-1-0000000001.ndf", 4096 * block + 100);
    (0..256).for_each(break_block);
    store.sync_cold().unwrap();
    break_block(256);
    assert_fails(store.sync_cold(), "datafile-1-0000000001.ndf: cannot read");
    assert_eq!(points(&objects), [2]);
}

#[test]
fn a_loss_that_the_disk_has_no_room_to_note_still_keeps_the_point() {
    let (rig, objects, mut store) = cooled();
    let mut owner = ColdStoreOwner::open(&store.root, &rig.options, &store.resources).unwrap().unwrap();
    rig.disk.fail_after(0, Fault::Full);
    note_loss(&store.root, Some(&mut owner));
    let backup = Backup::new(owner, &store.engine, &store.index, &store.snapshots, &store.disk_space, &store.shutdown);
    store.backup = Some(backup);
    assert_eq!(rig.files("cold", "loss"), [""; 0]);
    rig.disk.heal();
    store.sync_cold().unwrap();
    assert_eq!((points(&objects), restored(&rig, Some(2))), (vec![2, 3], old_samples()));
}

#[test]
fn a_lost_datafile_is_counted_and_its_fetch_is_tried_again_after_an_hour() {
    let (mut rig, objects, store) = cooled();
    drop(store);
    let name = raw_start(&objects).unwrap();
    let bytes = objects.with_objects(|all| all.remove(&name)).unwrap();
    rig.options.cold_after = vec![None];
    let store = rig.open();
    store.sync_cold().unwrap();
    assert_eq!(store.stats().backup.unwrap().lost_datafiles, Some(1));
    objects.with_objects(|all| all.insert(name, bytes));
    let local_after = |pause_ms| {
        rig.clock.advance(pause_ms);
        store.backup.as_ref().unwrap().tick().map(|()| rig.local_datafiles()).unwrap()
    };
    assert_eq!([HOUR_MS - 1, 1].map(local_after), [2, 3]);
}

#[test]
fn an_object_that_is_cut_short_is_damage_in_the_store_and_after_its_fetch() {
    let (mut rig, objects, store) = cooled();
    drop(store);
    let name = raw_start(&objects).unwrap();
    objects.with_objects(|all| all.get_mut(&name).unwrap().truncate(1000));
    assert_eq!(try_read(&rig.open(), 0).unwrap_err().kind(), ErrorKind::Damaged);
    rig.options.cold_after = vec![None];
    let store = rig.open();
    let (synced, findings) = rig.reporter.gather(|| store.sync_cold());
    assert!(synced.is_ok() && findings.damage[0].ends_with("its datafile is fetched as it is"), "{findings:?}");
    assert_eq!((rig.local_datafiles(), try_read(&store, 0).unwrap_err().kind()), (3, ErrorKind::Damaged));
}

#[test]
fn a_damaged_stub_in_a_snapshot_or_a_stray_file_beside_it_stops_no_point() {
    let (rig, objects, store) = cooled();
    let snapshot = store.snapshot().unwrap();
    let tier = rig.disk.folder().existing(&format!("snapshots/{snapshot}/tier0"));
    tier.replace("datafile-1-0000000001.stub", b"rubbish").unwrap();
    let (synced, findings) = rig.reporter.gather(|| store.sync_cold());
    assert!(synced.is_ok() && findings.damage[0].ends_with("does not keep its datafile for it"), "{findings:?}");
    assert_eq!(points(&objects), [3]);

    // On a real disk, where listing a file is an error of its own.
    let home = tempfile::tempdir().unwrap();
    std::fs::write(home.path().join("notes.txt"), "").unwrap();
    let snapshots = Folder::new(Arc::new(OsDisk), home.path()).unwrap();
    for name in ["notes.txt", "removed"] {
        assert_eq!(crate::engine::cold_datafiles(&snapshots.existing(name)).unwrap(), []);
    }
}

#[test]
fn a_damaged_stub_beside_its_datafile_is_made_again() {
    let (rig, _, store) = sealed();
    store.sync_cold().unwrap();
    drop(store);
    rig.disk.corrupt("tier0/datafile-1-0000000001.stub", |bytes| bytes[30] ^= 1);
    rig.clock.advance(10 * DAY_MS);
    rig.open().sync_cold().unwrap();
    assert_eq!((rig.local_datafiles(), rig.damage(), read(&rig.open(), 0)), (0, vec![], old_samples()));
}
