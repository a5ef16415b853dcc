//! Restoring and checking a point, also while its owner replaces it.

use super::*;

#[test]
fn a_restore_that_the_owner_overtakes_begins_again() {
    for cold_read_only in [true, false] {
        let (rig, objects, store) = cooled();
        overtake(&objects, store, "current/", 1);
        let mut guest = rig.other();
        guest.options.cold_read_only = cold_read_only;
        guest.options.skip_damaged = true;
        match guest.takeover().restore(None) {
            Ok(restored) => assert_eq!((cold_read_only, restored.point, restored.damage), (true, 3, vec![])),
            Err(error) => assert!(!cold_read_only && error.to_string().contains("its owner is alive"), "{error}"),
        }
    }
}

#[test]
fn a_restore_beside_the_owner_has_three_tries() {
    let [twice, thrice] = [2, 3].map(|times| {
        let (rig, objects, store) = cooled();
        overtake(&objects, store, "points/", times);
        let mut guest = rig.other();
        guest.options.cold_read_only = true;
        guest.takeover().restore(None)
    });
    assert_eq!(twice.unwrap().point, 4);
    assert_fails(thrice, "during each of 3 tries; raise its owner's --cold-sync-interval");
}

#[test]
fn a_restore_without_a_point_to_go_by_says_so_and_leaves_the_folder_empty() {
    let (rig, objects, store) = sealed();
    let guest = rig.other();
    assert_fails(guest.takeover().restore(None), "holds no restore point");
    break_reads(&objects, "sealed/".into());
    assert_unavailable(store.sync_cold());
    assert_fails(guest.takeover().restore(None), "has no files in its restore point 1");
    assert_fails(guest.takeover().restore(Some(7)), "has no restore point 7, but only [1]");
    assert_eq!((guest.files("", ""), points(&objects)), (vec![], vec![1]));
}

#[test]
fn the_audit_names_the_file_that_a_restore_would_lack() {
    let (rig, objects, store) = cooled();
    drop(store);
    let name = names(&objects, "current/").remove(0);
    let is_named = || matches!(&rig.damage()[..], [one] if one.contains(&name) && one.contains("a restore would lack"));
    garble(&objects, &name);
    assert!(is_named());
    objects.with_objects(|all| all.remove(&name));
    assert!(is_named());
    rig.open().sync_cold().unwrap();
    assert_eq!(rig.damage(), [""; 0]);
}

#[test]
fn a_restore_point_that_is_replaced_during_an_audit_is_no_damage() {
    let (rig, objects, store) = cooled();
    let mut guest = rig.other();
    guest.options.cold_read_only = true;
    guest.takeover().restore(None).unwrap();
    overtake(&objects, store, "current/", 1);
    let findings = Audit::on(Arc::new(guest.disk), Path::new(""), &guest.options).unwrap().findings;
    let is_noted = findings.notes.iter().any(|note| note.ends_with("was replaced by its owner during the check"));
    assert!(findings.damage.is_empty() && is_noted, "{findings:?}");
}
