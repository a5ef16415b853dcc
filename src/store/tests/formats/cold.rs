//! `tests/format-1-cold/` and `tests/format-2-owners/`: a cold store with stubs, and the last point of a former owner.

use super::*;
use crate::io::framing::format::{FileKind, NEWEST_VERSION};
use crate::model::{MetricType, SentMetadata};

pub fn options(store: &Path) -> Options {
    Options { cold_store: Some(format!("file://{}", store.display())), retention: vec![None], ..Options::default() }
}

fn samples(number: usize) -> Vec<Sample> {
    (0..50).map(|at| Sample::new(NOW + at * MINUTE_MS, (number as i64 * 1000 + at * at) as f64 / 8.0)).collect()
}

/// Series 0 is in cold datafiles. Series 1 is in open ones, and 2 in the checkpoint, of the second owner alone.
fn generate(path: &Path) {
    let options = options(path);
    let [first, second] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let open = |home: &TempDir| Store::open_on(Arc::new(OsDisk), Arc::new(SystemClock), home.path(), &options).unwrap();
    let store = open(&first);
    let mut batch = WriteBatch::new();
    batch.metadata.push(SentMetadata { family: b"m", kind: MetricType::Gauge, help: b"Help.", unit: b"" });
    store.appender().write(&batch).unwrap();
    write(&store, 0, &samples(0));
    store.flush().and_then(|()| store.compact()).and_then(|()| store.sync_cold()).unwrap();
    Takeover::new(second.path(), &options).unwrap().restore(None).unwrap();
    let store = open(&second);
    write(&store, 1, &samples(1));
    store.flush().unwrap();
    write(&store, 2, &samples(2));
    store.sync_cold().unwrap();
}

fn assert_restores(files: &Files) {
    for (point, series) in [(None, 3), (Some(2), 1)] {
        let copy = copy_of(files);
        let home = tempfile::tempdir().unwrap();
        let options = options(copy.path());
        Takeover::new(home.path(), &options).unwrap().restore(point).unwrap();
        assert_eq!(Audit::of(home.path(), &options).unwrap().findings.damage, [""; 0]);
        let store = crate::Store::open(home.path(), &options).unwrap();
        let store = store.0.store();
        assert!(
            store.engine.tiers().has_cold_files() && store.querier().metadata().list(Some("m"))[0].1[0].help == "Help."
        );
        (0..3)
            .for_each(|number| assert_eq!(read(store, number), if number < series { samples(number) } else { vec![] }));
    }
}

#[test]
fn the_restore_points_of_both_owners_are_restored() {
    assert_restores(&committed("format-1-cold"));
    let store = tempfile::tempdir().unwrap();
    generate(store.path());
    pinned::check("format-2-owners", &load(store.path()), assert_restores);
}

#[track_caller]
fn assert_refused<T>(outcome: Result<T, Error>, name: &str) {
    let message = outcome.err().expect("it was not refused").to_string();
    assert!(message.contains(&format!("/{name}: has format version {},", NEWEST_VERSION + 1)), "{message}");
}

#[test]
fn a_cold_store_that_a_newer_release_has_written_to_is_rejected() {
    let copy = copy_of(&committed("format-1-cold"));
    let [home, other] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let options = options(copy.path());
    let newer = FileKind { magic: *b"EXAMPLE\0", version: NEWEST_VERSION + 1 }.header();
    let takeover = |home| Takeover::new(home, &options).unwrap();
    takeover(home.path()).restore(None).unwrap();

    // A point that is itself in a known version, with a newer file.
    let store = Store::open_on(Arc::new(OsDisk), Arc::new(SystemClock), home.path(), &options).unwrap();
    fs::write(home.path().join("ledgers/novelty.log"), &newer).unwrap();
    store.sync_cold().unwrap();
    drop(store);
    fs::remove_file(home.path().join("ledgers/novelty.log")).unwrap();
    let before = load(copy.path());
    assert_refused(takeover(other.path()).restore(None), "ledgers/novelty.log");
    assert!(load(copy.path()) == before);

    let point = "points/00000000000000000099";
    fs::write(copy.path().join(point), FileKind { magic: *b"PTIERPNT", version: NEWEST_VERSION + 1 }.header()).unwrap();
    let before = [&copy, &home].map(|folder| load(folder.path()));
    assert_refused(crate::Store::open(home.path(), &options), point);
    assert_refused(Audit::of(home.path(), &options), point);
    assert_refused(takeover(home.path()).adopt(), point);
    assert_refused(takeover(other.path()).restore(None), point);
    assert_refused(takeover(other.path()).restore(Some(2)), point);
    assert!([&copy, &home].map(|folder| load(folder.path())) == before);
}
