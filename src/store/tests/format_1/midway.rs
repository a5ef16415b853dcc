//! `tests/format-1-midway/`: three data folders in format version 1, each left by a crash in the middle of some work.
//!
//! Their manifests have states that exclude each other, and that the next start ends.
//!
//! - `replacing`: a compaction has put its draft in the place of a datafile, and the manifest describes the old one.
//! - `dropped`: two datafiles have become one, and the second is still there.
//! - `backfill`: after a dedup interval was set and a tier added, the first series is done in both rollup tiers.

use super::history::{END_MS, at};
use super::*;

const FOLDERS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/format-1-midway");
const NAMES: [&str; 3] = ["replacing", "dropped", "backfill"];
const SERIES: usize = 3;
const SECOND_DATAFILE: &str = "tier0/datafile-1-0000000002.ndf";
/// Of series 1, before the compaction.
const DELETED: TimeRange = TimeRange::new(at(50), at(310));

fn options() -> Options {
    let tiers = vec![Duration::from_mins(5), Duration::from_hours(1)];
    Options { tiers, retention: vec![None], ..Options::default() }
}

fn deduplicating() -> Options {
    Options { dedup_interval: Some(Duration::from_mins(1)), ..options() }
}

fn samples(number: usize, scrapes: impl Iterator<Item = i64>) -> Vec<Sample> {
    scrapes.map(|n| Sample::new(at(n), (n * n % 101 * (number as i64 + 1)) as f64)).collect()
}

/// A rig with the first 300 scrapes in compact files.
fn begun(options: Options) -> (Rig, Store) {
    let rig = Rig { disk: SimDisk::new(1), clock: ManualClock::new(END_MS), options };
    let store = rig.open();
    (0..SERIES).for_each(|number| write(&store, number, &samples(number, 1..=300)));
    store.flush().and_then(|()| store.compact()).unwrap();
    (rig, store)
}

fn after_kill(rig: &Rig, store: Store) -> Files {
    rig.kill(store);
    files_in(&rig.disk, Path::new("")).into_iter().filter(|(path, _)| !path.ends_with(".tmp")).collect()
}

/// The disk fails later and later in a compaction, until what it leaves `is_wanted`.
fn cut_compaction(is_wanted: impl Fn(&Files) -> bool) -> Files {
    let cut = |calls| {
        let (rig, store) = begun(options());
        (0..SERIES).for_each(|number| write(&store, number, &samples(number, 301..=400)));
        store.delete(&[vec![Matcher::new("n", MatchKind::Equal, "1").unwrap()]], DELETED).unwrap();
        store.flush().and_then(|()| Ok(store.core.engine.open_all_to_compaction()?)).unwrap();
        rig.disk.fail_after(calls, Fault::Lasting);
        assert!(store.compact().is_err());
        after_kill(&rig, store)
    };
    (0..).map(cut).find(is_wanted).unwrap()
}

/// The new journal follows the rename, so the datafile is the compacted one.
fn is_replacing(files: &Files) -> bool {
    let has = |name| files.contains_key(&format!("tier0/journalfile-1-0000000001.{name}"));
    census::has(files, "raw manifest: replacing") && has("njf") && !has("njfv2")
}

fn has_dropped(files: &Files) -> bool {
    census::has(files, "raw manifest: dropped") && files.contains_key(SECOND_DATAFILE)
}

fn cut_backfill() -> Files {
    let (mut rig, store) = begun(Options { tiers: vec![Duration::from_hours(1)], ..options() });
    drop(store);
    rig.options = deduplicating();
    let store = rig.open_slow();
    store.maintain().unwrap();
    after_kill(&rig, store)
}

fn open(folder: &TempDir, options: &Options) -> Store {
    let open = || Store::open_on(Arc::new(OsDisk), ManualClock::new(END_MS), folder.path(), options);
    let (store, findings) = Findings::gather(open);
    assert_eq!(findings.damage, [""; 0]);
    store.unwrap()
}

fn sound_copy(files: &Files) -> TempDir {
    let copy = copy_of(files);
    assert_eq!(Audit::of(copy.path(), &Options::default()).unwrap().findings.damage, [""; 0]);
    copy
}

/// Checks every sample, and every bucket of the series that wait for no backfill.
fn assert_values(store: &Store, expected: impl Fn(usize) -> Vec<Sample>) {
    assert_eq!(store.select(&[], TimeRange::ALL).unwrap().len(), SERIES);
    for number in 0..SERIES {
        let (series, samples) = (find(store, number).unwrap(), expected(number));
        assert_eq!(read(store, number), samples);
        if store.core.engine.backfill_from().is_none_or(|next| series.id < next) {
            values::assert_buckets(store, &series, &samples.into_iter().collect());
        }
    }
}

fn assert_compaction_goes_on(files: &Files) {
    let left = |number| samples(number, (1..=400).filter(|&n| number != 1 || !DELETED.contains(at(n))));
    let copy = sound_copy(files);
    let store = open(&copy, &options());
    assert_eq!(copy.path().join(SECOND_DATAFILE).exists(), !has_dropped(files));
    assert_values(&store, left);
    store.compact().unwrap();
    drop(store);
    assert_values(&open(&sound_copy(&load(copy.path())), &options()), left);
}

fn assert_backfill_goes_on(files: &Files) {
    for kind in
        ["raw manifest: dedup", "rollup manifest: dedup", "rollup manifest: backfill", "rollup manifest: recheck"]
    {
        assert!(census::has(files, kind), "{kind}");
    }
    let thinned = |number| samples(number, (4..=300).step_by(4));
    let copy = sound_copy(files);
    // With a retention, a tier that is filled gets a floor, and one that is only checked keeps its own.
    let store = open(&copy, &Options { retention: vec![age(DAY_MS)], ..deduplicating() });
    assert_eq!(store.core.engine.backfill_from(), Some(SeriesId(1)));
    assert_values(&store, thinned);
    store.compact().unwrap();
    drop(store);

    let store = open(&copy, &deduplicating());
    assert_eq!([1, 2].map(|tier| store.core.engine.floor_ms(tier)), [Some(at(300) - DAY_MS - 1), None]);
    assert_values(&store, thinned);
    drop(store);
    // The files themselves have been thinned.
    assert_values(&open(&copy, &options()), thinned);
}

fn assert_work_goes_on([replacing, dropped, backfill]: &[Files; 3]) {
    assert!(is_replacing(replacing) && has_dropped(dropped));
    assert_compaction_goes_on(replacing);
    assert_compaction_goes_on(dropped);
    assert_backfill_goes_on(backfill);
}

#[test]
fn every_value_is_read_and_the_work_goes_on() {
    assert_work_goes_on(&NAMES.map(|name| load(Path::new(FOLDERS).join(name))));
}

/// If `FORMAT_MIDWAY_FOLDER` names a new folder, they are saved there.
#[test]
fn so_it_is_in_new_folders() {
    let all = [cut_compaction(is_replacing), cut_compaction(has_dropped), cut_backfill()];
    if let Some(folder) = std::env::var_os("FORMAT_MIDWAY_FOLDER") {
        fs::create_dir(&folder).unwrap();
        all.iter().zip(NAMES).for_each(|(files, name)| save(files, &Path::new(&folder).join(name)));
    }
    assert_work_goes_on(&all);
}
