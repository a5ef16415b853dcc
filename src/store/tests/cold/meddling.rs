//! Files that are removed or put back by hand must not cost the cold store or a snapshot what it has.

use super::*;
use crate::model::{MetricType, SentMetadata};

const STUB: &str = "datafile-1-0000000001.stub";

fn bytes_of(rig: &Rig, folder: &str, name: &str) -> Vec<u8> {
    rig.disk.folder().existing(folder).open(name).unwrap().read_up_to(0, usize::MAX).unwrap()
}

fn put_in_raw_tier(rig: &Rig, name: &str, bytes: &[u8]) {
    rig.disk.folder().existing("tier0").replace(name, bytes).unwrap();
}

/// A stopped folder whose cold datafile has taken in series 2 since a snapshot, and has that snapshot's stub again.
fn with_an_outdated_stub() -> Rig {
    let (rig, _, store) = cooled();
    let snapshot = store.snapshot().unwrap();
    write(&store, 2, &old_samples());
    seal(&store);
    store.sync_cold().unwrap();
    drop(store);
    assert_eq!((rig.files("tier0", ".stub"), rig.local_datafiles()), (vec![STUB.into()], 0));
    put_in_raw_tier(&rig, STUB, &bytes_of(&rig, &format!("snapshots/{snapshot}/tier0"), STUB));
    rig
}

#[test]
fn a_stub_from_before_a_compaction_is_refused_and_one_from_a_restore_fits() {
    let rig = with_an_outdated_stub();
    for _ in 0..2 {
        assert!(rig.refusal().contains(&format!("tier0/{STUB}: is for another datafile")));
    }
    let mut guest = rig.other();
    guest.options.cold_read_only = true;
    guest.takeover().restore(None).unwrap();
    put_in_raw_tier(&rig, STUB, &bytes_of(&guest, "tier0", STUB));
    assert_eq!((rig.damage(), read(&rig.open(), 2)), (vec![], old_samples()));
}

#[test]
fn the_audit_names_an_outdated_stub() {
    let damage = with_an_outdated_stub().damage();
    assert!(damage[0].contains("is for another datafile") && damage[0].ends_with("was not checked"), "{damage:?}");
}

#[test]
fn starting_with_an_outdated_stub_keeps_the_earlier_restore_point() {
    let rig = with_an_outdated_stub();
    assert!(rig.refusal().contains("remove the tier's manifest"));
    rig.remove("tier0/manifest");
    let store = rig.open();
    (0..2).for_each(|_| store.sync_cold().unwrap());
    assert_eq!(read(&store, 0), old_samples());
    let mut guest = rig.other();
    guest.options.cold_read_only = true;
    guest.takeover().restore(Some(3)).unwrap();
    assert_eq!(read(&guest.open(), 2), old_samples());
}

/// A full disk may keep the manifest from saying that a file is sealed.
#[test]
fn a_manifest_that_still_lists_a_cold_datafile_as_open_does_not_contradict_its_stub() {
    let mut rig = Rig::new(0);
    rig.add_cold_store(0, 2000);
    rig.options.cold_after = vec![age(DAY_MS)];
    let store = rig.open();
    write(&store, 0, &old_samples());
    store.flush().unwrap();
    let manifest = bytes_of(&rig, "tier0", "manifest");
    write(&store, 1, &old_samples());
    seal(&store);
    store.sync_cold().unwrap();
    drop(store);
    put_in_raw_tier(&rig, "manifest", &manifest);
    assert_eq!((rig.local_datafiles(), rig.damage(), read(&rig.open(), 1)), (0, vec![], old_samples()));
}

/// Removes a file under a running store. The next point, or snapshot, must be whole, and so must the folder.
fn outlives_the_removal_of(folder: &str, suffix: &str) {
    for is_snapshot in [false, true] {
        let (mut rig, _, store) = cooled();
        let mut batch = WriteBatch::new();
        batch.metadata.push(SentMetadata { family: b"m", kind: MetricType::Gauge, help: b"Help.", unit: b"" });
        store.appender().write(&batch).unwrap();
        rig.remove(&format!("{folder}/{}", rig.files(folder, suffix)[0]));
        rig.options.cold_read_only = true;
        let (copy, findings) = rig.reporter.gather(|| {
            if is_snapshot {
                return rig.open_snapshot(&store.snapshot().unwrap());
            }
            let guest = rig.other();
            store.sync_cold().and_then(|()| guest.takeover().restore(None)).unwrap();
            guest.open()
        });
        assert_eq!((read(&copy, 0), copy.querier().metadata().list(Some("m")).len()), (old_samples(), 1));
        assert!(
            matches!(&findings.damage[..], [one] if one.contains(&format!("{suffix}: was removed"))),
            "{findings:?}"
        );
        rig.kill(store);
        assert_eq!(rig.damage(), [""; 0]);
    }
}

#[test]
fn an_index_segment_that_is_removed_under_a_running_store_is_written_again() {
    outlives_the_removal_of("index", ".idx");
}

#[test]
fn a_ledger_that_is_removed_under_a_running_store_is_written_again() {
    outlives_the_removal_of("ledgers", "metadata.log");
    outlives_the_removal_of("ledgers", "exemplars.log");
}

#[test]
fn a_stub_that_is_removed_under_a_running_store_fails_a_snapshot_and_no_point() {
    let (rig, _, store) = cooled();
    rig.remove(&format!("tier0/{STUB}"));
    assert_fails(store.snapshot(), STUB);
    store.sync_cold().unwrap();
    assert_eq!(restored(&rig, None), old_samples());
}
