//! Which data folder may change a cold store, and how that passes to another.

use super::*;
use crate::model::{MetricType, SentMetadata};

#[test]
fn a_second_node_a_copy_and_a_snapshot_are_refused_and_change_nothing() {
    let (rig, objects, store) = cooled();
    let snapshot = Path::new("snapshots").join(store.snapshot().unwrap());
    let before = objects.with_objects(|all| all.clone());
    let mut second = rig.other();
    assert!(second.refusal().contains("belongs to another data folder"));

    // One that starts during an outage finds out later.
    objects.fail_after(0, ObjectFault::Outage);
    let late = second.open();
    write(&late, 5, &old_samples());
    objects.heal();
    assert!(late.sync_cold().unwrap_err().to_string().contains("belongs to another data folder"));

    second = rig.other();
    let copy = second.disk.folder().child("copy").unwrap();
    for (path, bytes) in rig.contents("") {
        match path.split_once('/') {
            Some((folder, name)) => copy.child(folder).unwrap().replace(name, &bytes).unwrap(),
            None => copy.replace(&path, &bytes).unwrap(),
        }
    }
    for (disk, path) in [(&second.disk, copy.path()), (&rig.disk, &snapshot)] {
        let open = |cold_read_only| {
            Store::open_on(
                Arc::new(disk.clone()),
                rig.clock.clone(),
                path,
                &Options { cold_read_only, ..rig.options.clone() },
            )
        };
        assert!(open(false).err().unwrap().to_string().contains("belongs to another data folder"));
        let guest = open(true).unwrap();
        delete(&guest, 0, TimeRange::ALL).and_then(|()| guest.compact()).and_then(|()| guest.sync_cold()).unwrap();
        assert_eq!(read(&guest, 1), old_samples());
    }
    assert!(objects.with_objects(|all| *all == before));

    Takeover::on(Arc::new(second.disk.clone()), NOW, copy.path(), &rig.options).unwrap().adopt().unwrap();
    Store::open_on(Arc::new(second.disk.clone()), rig.clock.clone(), copy.path(), &rig.options)
        .unwrap()
        .sync_cold()
        .unwrap();
    assert!(store.sync_cold().is_err() && read(&store, 0) == old_samples());
}

#[test]
fn a_cold_store_has_its_owner_before_the_first_upload_ends() {
    let (rig, objects, store) = sealed();
    break_reads(&objects, "sealed/".into());
    assert_unavailable(store.sync_cold());
    assert!(rig.other().refusal().contains("belongs to another data folder"));
}

#[test]
fn a_cold_store_that_has_become_empty_is_not_taken_for_a_new_one() {
    let (rig, objects, store) = cooled();
    let all = objects.with_objects(std::mem::take);
    assert!(store.sync_cold().unwrap_err().to_string().contains("has no restore point") && size(&objects) == 0);
    drop(store);
    assert!(rig.takeover().adopt().unwrap_err().to_string().contains("lacks parts of 3"));
    objects.with_objects(|empty| *empty = all);
    rig.open().sync_cold().unwrap();
}

#[test]
fn a_cold_store_without_restore_points_is_taken_only_by_adoption() {
    let (rig, objects, store) = cooled();
    drop(store);
    objects.with_objects(|all| all.retain(|name, _| !name.starts_with("points/")));
    assert!(rig.other().refusal().contains("holds data but no restore point"));
    rig.takeover().adopt().unwrap();
    rig.open().sync_cold().unwrap();
    assert_eq!(restored(&rig, None), old_samples());
}

#[test]
fn a_restored_node_and_its_predecessor_leave_each_other_alone() {
    let (mut rig, objects, store) = cooled();
    let mut batch = WriteBatch::new();
    batch.metadata.push(SentMetadata { family: b"m", kind: MetricType::Gauge, help: b"Help.", unit: b"" });
    store.appender().write(&batch).unwrap();
    write(&store, 2, &[Sample::new(NOW, 1.0)]);
    store.sync_cold().unwrap();
    write(&store, 3, &[Sample::new(NOW, 1.0)]);
    let former = [names(&objects, "sealed/"), names(&objects, "points/")].concat();

    let successor = rig.other();
    assert!(rig.takeover().restore(None).is_err());
    let restored = successor.takeover().restore(None).unwrap();
    let new = successor.open();
    assert_eq!([0, 2, 3].map(|number| read(&new, number).len()), [old_samples().len(), 1, 0]);
    assert_eq!((restored.taken_ms, new.querier().metadata().list(Some("m")).len()), (NOW, 1));

    // Each gives up what the other still has.
    delete(&new, 0, TimeRange::ALL).and_then(|()| new.compact()).and_then(|()| new.sync_cold()).unwrap();
    let before = objects.with_objects(|all| all.clone());
    assert_eq!(read(&store, 0), old_samples());
    delete(&store, 1, TimeRange::ALL).and_then(|()| store.compact()).unwrap();
    assert!(store.sync_cold().is_err() && objects.with_objects(|all| *all == before));
    drop(store);
    assert!(rig.refusal().contains("belongs to another data folder"));
    assert!(rig.takeover().restore(None).unwrap_err().to_string().contains("is not empty"));

    rig = rig.other();
    rig.options.cold_read_only = true;
    rig.takeover().restore(Some(restored.point)).unwrap();
    assert_eq!([read(&rig.open(), 0), read(&new, 1)], [old_samples(), old_samples()]);
    let still_there = || objects.with_objects(|all| former.iter().filter(|name| all.contains_key(*name)).count());
    rig.clock.advance(30 * DAY_MS - 1);
    new.sync_cold().unwrap();
    assert!(former.len() > 3 && still_there() == former.len());
    rig.clock.advance(1);
    new.sync_cold().unwrap();
    assert_eq!((still_there(), read(&new, 1)), (0, old_samples()));
}

#[test]
fn a_folder_whose_claim_is_damaged_is_refused_until_it_is_adopted() {
    let (mut rig, _, store) = cooled();
    drop(store);
    rig.disk.corrupt("cold/claim", |bytes| bytes[30] ^= 1);
    assert!(rig.damage()[0].contains("promtier adopt makes a new one"));
    assert!(rig.refusal().contains("belongs to another data folder"));
    rig.options.cold_read_only = true;
    assert_fails(rig.takeover().adopt(), "which --cold-read-only forbids");
    rig.options.cold_read_only = false;
    assert_eq!(rig.takeover().adopt().unwrap(), Some(2));
    rig.open().sync_cold().unwrap();
    assert_eq!((rig.damage(), restored(&rig, None)), (vec![], old_samples()));
}

#[test]
fn an_adoption_gives_way_to_an_owner_that_is_adding_a_point() {
    let (rig, objects, store) = cooled();
    drop(store);
    let own = objects.clone();
    let newest = names(&objects, "points/").remove(0);
    objects.before_read(move |_| {
        own.with_objects(|all| all.insert(format!("points/{:020}", 3), all[&newest].clone()));
        Ok(())
    });
    assert_fails(rig.takeover().adopt(), "its owner is alive");
}

#[test]
fn a_takeover_after_a_point_that_nobody_can_read_deletes_nothing_for_30_days() {
    let (rig, objects, store) = cooled();
    drop(store);
    rig.takeover().adopt().unwrap();
    let store = rig.open();
    write(&store, 2, &old_samples());
    seal(&store);
    store.sync_cold().unwrap();
    assert_eq!(points(&objects), [2, 4]);
    names(&objects, "points/")[2..].iter().for_each(|name| garble(&objects, name));

    let successor = rig.other();
    let former = names(&objects, "");
    successor.takeover().restore(Some(2)).unwrap();
    let new = successor.open();
    rig.clock.advance(30 * DAY_MS - 1);
    new.sync_cold().unwrap();
    assert!(former.iter().all(|name| names(&objects, "").contains(name)));
    assert_eq!(read(&store, 2), old_samples());
    rig.clock.advance(1);
    new.sync_cold().unwrap();
    assert_eq!((points(&objects), read(&new, 0)), (vec![7], old_samples()));
}
