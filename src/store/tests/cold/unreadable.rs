//! Restore points that the store lists, and fails to read for good.

use super::*;

fn break_object(objects: &SimObjects, broken: String) {
    objects.before_read(move |name| if name == broken { Err(io::Error::other("500")) } else { Ok(()) });
}

#[test]
fn the_copy_stands_in_for_a_point_that_cannot_be_read() {
    let (rig, objects, store) = cooled();
    drop(store);
    break_object(&objects, names(&objects, "points/").remove(0));
    assert_eq!(restored(&rig, None), old_samples());
    let store = rig.open();
    assert_eq!(read(&store, 0), old_samples());
    store.sync_cold().unwrap();
    assert_eq!(points(&objects), [3]);
}

#[test]
fn an_outage_ends_though_the_newest_point_cannot_be_read() {
    let (_rig, objects, store) = cooled();
    objects.fail_after(0, ObjectFault::Outage);
    assert_unavailable(store.sync_cold());
    objects.heal();
    break_object(&objects, names(&objects, "points/").remove(0));
    store.backup.as_ref().unwrap().tick().unwrap();
    assert_eq!(read(&store, 0), old_samples());
}

#[test]
fn a_point_is_not_given_up_while_one_of_its_objects_may_yet_be_read() {
    for (broken, garbled) in [(0, 1), (1, 0)] {
        let (rig, objects, store) = cooled();
        drop(store);
        let both = names(&objects, "points/");
        break_object(&objects, both[broken].clone());
        garble(&objects, &both[garbled]);
        assert_unavailable(rig.takeover().adopt());
    }
}

#[test]
fn a_kept_point_that_cannot_be_read_stops_only_the_deletion_of_parts() {
    let (rig, objects, store) = cooled();
    drop(store);
    let kept = names(&objects, "points/").remove(0);
    let parts = names(&objects, "current/");
    rig.takeover().adopt().unwrap();
    break_reads(&objects, kept);
    let store = rig.open();
    write(&store, 2, &[Sample::new(NOW, 1.0)]);
    store.sync_cold().unwrap();
    assert!(points(&objects) == [2, 4] && parts.iter().all(|name| names(&objects, "current/").contains(name)));
}

#[test]
fn an_adoption_after_a_damaged_point_deletes_nothing_of_the_former_owner() {
    let (rig, objects, store) = cooled();
    let mut copy = rig.other();
    copy.options.cold_read_only = true;
    copy.takeover().restore(None).unwrap();
    write(&store, 2, &old_samples());
    seal(&store);
    store.sync_cold().unwrap();
    names(&objects, "points/").iter().for_each(|name| garble(&objects, name));
    let former = names(&objects, "");
    copy.options.cold_read_only = false;
    copy.options.skip_damaged = true;
    copy.takeover().adopt().unwrap();
    copy.open().sync_cold().unwrap();
    assert!(former.iter().all(|name| names(&objects, "").contains(name)));
}
