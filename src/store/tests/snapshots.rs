//! Snapshots: what they hold, and that neither they nor the live folder can change the other.

use std::collections::BTreeMap;

use super::*;

const SERIES: usize = 4;

impl Rig {
    pub(super) fn open_snapshot(&self, name: &str) -> Store {
        let root = self.root().unwrap().existing("snapshots").existing(name);
        Store::open(root, &self.options, &self.resources(self.clock.clone())).unwrap().0
    }

    /// The bytes of every file in the data folder at `root`, without its snapshots.
    pub(super) fn contents(&self, root: &str) -> BTreeMap<String, Vec<u8>> {
        let mut contents = BTreeMap::new();
        for folder in self.files(root, "").into_iter().filter(|name| name != "snapshots") {
            let folder = Path::new(root).join(folder);
            let mut paths = Vec::from_iter(self.disk.list(&folder).unwrap().iter().map(|name| folder.join(name)));
            paths.extend(Some(folder).filter(|path| !self.disk.is_folder(path).unwrap()));
            for path in paths {
                contents.insert(path.display().to_string(), (*self.disk.map(&path).unwrap()).as_ref().to_vec());
            }
        }
        contents
    }
}

fn write_all(store: &Store, start_ms: i64, end_ms: i64) {
    (0..SERIES).for_each(|number| write(store, number, &noise(start_ms, end_ms)));
}

fn assert_holds(store: &Store, start_ms: i64, end_ms: i64) {
    (0..SERIES).for_each(|number| assert_eq!(read(store, number), noise(start_ms, end_ms)));
}

/// A store with an hour of samples in a sealed raw file, one in an open file, and one in memory.
fn filled(seed: u64) -> (Rig, Store) {
    let mut rig = Rig::new(seed);
    rig.options.retention = vec![age(DAY_MS)];
    let store = rig.open();
    write_all(&store, NOW - 3 * HOUR_MS, NOW - 2 * HOUR_MS);
    store.flush().unwrap();
    rig.pass(&store, HOUR_MS);
    write_all(&store, NOW - 2 * HOUR_MS, NOW - HOUR_MS);
    store.flush().unwrap();
    write_all(&store, NOW - HOUR_MS, NOW);
    assert_eq!((rig.files("tier0", ".ndf").len(), rig.files("tier0", ".njfv2").len()), (2, 1));
    (rig, store)
}

#[test]
fn a_snapshot_stays_as_it_was_while_the_store_appends_fails_and_rotates() {
    let (rig, store) = filled(1);
    let name = store.snapshot().unwrap();
    let before = rig.contents(&format!("snapshots/{name}"));
    write_all(&store, NOW, NOW + HOUR_MS);
    for calls in 0..12 {
        rig.disk.fail_after(calls, Fault::Once);
        let _ = store.flush();
    }
    rig.disk.heal();
    rig.clock.advance(3 * DAY_MS);
    write_all(&store, NOW + 3 * DAY_MS - HOUR_MS, NOW + 3 * DAY_MS);
    rig.pass(&store, HOUR_MS);
    assert!(!rig.files("tier0", ".ndf").contains(&"datafile-1-0000000001.ndf".into()));
    rig.kill(store);
    rig.disk.cut_power();
    assert!(rig.contents(&format!("snapshots/{name}")) == before);
    assert_holds(&rig.open_snapshot(&name), NOW - 3 * HOUR_MS, NOW);
}

#[test]
fn a_snapshot_that_is_opened_in_place_leaves_the_live_folder_alone() {
    for loses_manifest in [false, true] {
        let (rig, store) = filled(1);
        if loses_manifest {
            store.flush().unwrap();
            rig.pass(&store, HOUR_MS);
            assert_eq!(rig.files("tier0", ".njfv2").len(), 2, "the newest file is sealed, and so shared");
        }
        let name = store.snapshot().unwrap();
        if loses_manifest {
            rig.remove(&format!("snapshots/{name}/tier0/manifest"));
        }
        let before = rig.contents("");
        let twin = rig.open_snapshot(&name);
        write_all(&twin, NOW, NOW + HOUR_MS);
        write(&twin, SERIES, &noise(NOW, NOW + HOUR_MS));
        twin.flush().unwrap();
        twin.close().unwrap();
        assert_holds(&twin, NOW - 3 * HOUR_MS, NOW + HOUR_MS);
        assert!(rig.contents("") == before);
    }
}

#[test]
fn a_fault_at_any_call_leaves_a_whole_snapshot_or_none() {
    for calls in 0.. {
        let (rig, store) = filled(calls);
        rig.disk.fail_after(calls, Fault::Lasting);
        let outcome = store.snapshot();
        rig.kill(store);
        rig.disk.cut_power();
        assert_holds(&rig.open(), NOW - 3 * HOUR_MS, NOW);
        let names = rig.files("snapshots", "");
        names.iter().for_each(|name| assert_holds(&rig.open_snapshot(name), NOW - 3 * HOUR_MS, NOW));
        if let Ok(name) = outcome {
            assert_eq!(names, [name]);
            assert!(calls > 30, "{calls}");
            break;
        }
    }
}

#[test]
fn a_snapshot_under_load_holds_all_that_was_acknowledged_before_it() {
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
    let rig = Rig::new(1);
    let acknowledged = AtomicUsize::new(0);
    let store = rig.open();
    let samples = noise(NOW - 5 * MINUTE_MS, NOW);
    let taken = std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for number in 0..200 {
                write(&store, number, &samples);
                acknowledged.store(number + 1, SeqCst);
                if number % 40 == 0 {
                    store.flush().unwrap();
                }
            }
        });
        let mut taken = Vec::new();
        for least in (5..200).step_by(17) {
            while acknowledged.load(SeqCst) < least && !writer.is_finished() {
                std::thread::yield_now();
            }
            taken.push((acknowledged.load(SeqCst), store.snapshot().unwrap()));
        }
        taken
    });
    assert!(taken.windows(2).all(|pair| pair[0].1 < pair[1].1), "names sort by age");
    for (count, name) in taken {
        let twin = rig.open_snapshot(&name);
        (0..count).for_each(|number| assert_eq!(read(&twin, number), samples));
    }
}
