//! Any folder may be the top of a volume, and so hold a `lost+found` that promtier may not read.

use super::*;

#[test]
fn a_restore_fills_the_top_of_a_new_volume() {
    let (rig, _, _store) = cooled();
    let successor = rig.other();
    successor.disk.mount("");
    successor.takeover().restore(None).unwrap();
    assert_eq!(read(&successor.open(), 0), old_samples());
}

#[test]
fn snapshots_may_have_a_volume_of_their_own() {
    let (rig, objects, store) = cooled();
    rig.disk.mount("snapshots");
    store.snapshot().and_then(|_| store.sync_cold()).unwrap();
    assert_eq!(points(&objects), [3]);
}

#[test]
fn each_live_folder_may_have_a_volume_of_its_own() {
    for folder in ["", "tier0", "index", "wal", "ledgers", "cold"] {
        let mut rig = Rig::new(0);
        rig.add_cold_store(0, 2000);
        rig.disk.mount(folder);
        let (store, findings) = rig.reporter.gather(|| rig.open());
        assert_eq!(findings.damage, [""; 0], "{folder}");
        write(&store, 0, &old_samples());
        store.flush().and_then(|()| store.snapshot()).and_then(|_| store.sync_cold()).unwrap();
        drop(store);
        assert_eq!((rig.damage(), restored(&rig, None)), (vec![], old_samples()), "{folder}");
    }
}
