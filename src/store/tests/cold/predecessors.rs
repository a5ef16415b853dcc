//! An owner that is replaced in the middle of a backup cycle.

use super::*;

/// Restores a successor and hands it to `then` during the first upload of the owner's next backup cycle, which must
/// fail. Returns the names of the objects just after `then`, and at the end.
fn replace_during_a_cycle(then: fn(&Rig, &SimObjects)) -> [Vec<String>; 2] {
    let (rig, objects, store) = cooled();
    write(&store, 2, &old_samples());
    seal(&store);
    let successor = Mutex::new(Some(rig.other()));
    let own = objects.clone();
    let then_names = Arc::new(Mutex::new(vec![]));
    let noted = then_names.clone();
    objects.before_read(move |name| {
        let successor = successor.lock().take_if(|_| name.starts_with("sealed/"));
        if let Some(successor) = successor {
            successor.takeover().restore(None).unwrap();
            then(&successor, &own);
            *noted.lock() = names(&own, "");
        }
        Ok(())
    });
    assert_fails(store.sync_cold(), "belongs to another data folder");
    let then_names = then_names.lock().clone();
    [then_names, names(&objects, "")]
}

fn only_points(mut names: Vec<String>) -> Vec<String> {
    names.retain(|name| name.starts_with("points/"));
    names
}

#[test]
fn a_fenced_owner_adds_no_restore_point_where_its_successor_has_deleted_one() {
    let [then, at_the_end] = replace_during_a_cycle(|successor, objects| {
        let sent = objects.with_objects(|all| all.clone());
        successor.open().sync_cold().unwrap();
        assert_eq!(points(objects), [2, 4]);
        // As if the upload had come after the successor's listing.
        objects.with_objects(|all| all.extend(sent.into_iter().filter(|(name, _)| name.starts_with("sealed/"))));
    });
    assert_eq!(only_points(then), only_points(at_the_end));
}

#[test]
fn a_fenced_owner_does_not_replace_a_restore_point_that_has_only_its_copy() {
    let [then, at_the_end] = replace_during_a_cycle(|_, objects| {
        objects.with_objects(|all| all.remove(&format!("points/{:020}", 3))).unwrap();
    });
    assert_eq!(only_points(then), only_points(at_the_end));
}

#[test]
fn a_fenced_owner_stops_uploading_after_a_minute() {
    let [then, at_the_end] = replace_during_a_cycle(|successor, _| successor.clock.advance(MINUTE_MS));
    assert_eq!(then, at_the_end);
}

#[test]
fn an_owner_that_is_not_replaced_finishes_a_slow_backup_cycle() {
    let (rig, objects, store) = cooled();
    let clock = rig.clock.clone();
    write(&store, 2, &old_samples());
    objects.before_read(move |_| {
        clock.advance(MINUTE_MS);
        Ok(())
    });
    store.sync_cold().unwrap();
    assert_eq!(points(&objects), [3]);
}
