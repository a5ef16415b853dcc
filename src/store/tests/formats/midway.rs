//! `tests/format-1-midway/` and `tests/format-2-midway/`: three data folders each, left by a crash in the middle of some
//! work.
//!
//! Their manifests have states that exclude each other, and that the next start ends.
//!
//! - `replacing`: a compaction has replaced a datafile with its output, and the manifest describes the old one.
//! - `dropped`: two datafiles have become one, and the second is still there.
//! - `backfill`: after a dedup interval was set and a tier added, the first series is done in both rollup tiers.

use super::census::Census;
use super::history::{END_MS, at};
use super::*;

const SERIES: usize = 3;
const SECOND_DATAFILE: &str = "tier0/datafile-1-0000000002.ndf";
/// Of series 1, before the compaction.
const DELETED: TimeRange = TimeRange::new(at(50), at(310));

fn options() -> Options {
    let tiers = vec![Duration::from_mins(5), Duration::from_hours(1)];
    Options { tiers, retention: vec![None], ..Options::default() }
}

fn deduplicating() -> Options {
    Options { dedup_interval: Some(Duration::from_mins(1)), grace_period: Duration::ZERO, ..options() }
}

fn samples(number: usize, scrapes: impl Iterator<Item = i64>) -> Vec<Sample> {
    scrapes.map(|n| Sample::new(at(n), (n * n % 101 * (number as i64 + 1)) as f64)).collect()
}

/// A rig with the first 300 scrapes in compact files.
fn begun(options: Options) -> (Rig, Store) {
    let rig = Rig { clock: ManualClock::new(END_MS), options, ..Rig::new(1) };
    let store = rig.open();
    (0..SERIES).for_each(|number| write(&store, number, &samples(number, 1..=300)));
    store.flush().and_then(|()| store.compact()).unwrap();
    (rig, store)
}

/// The disk fails later and later in a compaction, until what it leaves `is_wanted`.
fn cut_compaction(is_wanted: impl Fn(&Files) -> bool) -> Files {
    let cut = |calls| {
        let (rig, store) = begun(options());
        (0..SERIES).for_each(|number| write(&store, number, &samples(number, 301..=400)));
        store.delete(&[vec![Matcher::new("n", MatchKind::Equal, "1").unwrap()]], DELETED, &Budget::default()).unwrap();
        store.flush().and_then(|()| Ok(store.engine.maintenance().open_all_to_compaction()?)).unwrap();
        rig.disk.fail_after(calls, Fault::Lasting);
        assert!(store.compact().is_err());
        after_kill(&rig, store)
    };
    (0..).map(cut).find(is_wanted).unwrap()
}

/// The new journal follows the rename, so the datafile is the compacted one.
fn is_replacing(files: &Files) -> bool {
    let has = |name| files.contains_key(&format!("tier0/journalfile-1-0000000001.{name}"));
    Census::of(files).has("raw manifest: replacing") && has("njf") && !has("njfv2")
}

fn has_dropped(files: &Files) -> bool {
    Census::of(files).has("raw manifest: dropped") && files.contains_key(SECOND_DATAFILE)
}

fn cut_backfill() -> Files {
    let (mut rig, store) = begun(Options { tiers: vec![Duration::from_hours(1)], ..options() });
    drop(store);
    rig.options = deduplicating();
    let store = rig.open_slow();
    store.maintain().unwrap();
    after_kill(&rig, store)
}

fn open(folder: &TempDir, options: &Options) -> Arc<Store> {
    open_sound(folder.path(), END_MS, options).store().clone()
}

/// Checks every sample, and every bucket of the series that wait for no backfill.
fn assert_values(store: &Store, expected: impl Fn(usize) -> Vec<Sample>) {
    assert_eq!(store.querier().select(&[], TimeRange::ALL).unwrap().len(), SERIES);
    for number in 0..SERIES {
        let series = find(store, number).unwrap();
        let samples = expected(number);
        assert_eq!(read(store, number), samples);
        if store.engine.tiers().backfill_from().is_none_or(|next| series.id < next) {
            values::assert_buckets(store, &series, &samples.into_iter().collect());
        }
    }
}

fn assert_compaction_resumes(files: &Files) {
    let left = |number| samples(number, (1..=400).filter(|&n| number != 1 || !DELETED.contains(at(n))));
    let copy = sound_copy(files);
    let store = open(&copy, &options());
    assert_eq!(copy.path().join(SECOND_DATAFILE).exists(), !has_dropped(files));
    assert_values(&store, left);
    store.compact().unwrap();
    drop(store);
    assert_values(&open(&sound_copy(&load(copy.path())), &options()), left);
}

fn assert_backfill_resumes(files: &Files) {
    for kind in
        ["raw manifest: dedup", "rollup manifest: dedup", "rollup manifest: backfill", "rollup manifest: recheck"]
    {
        assert!(Census::of(files).has(kind), "{kind}");
    }
    let thinned = |number| samples(number, (4..=300).step_by(4));
    let copy = sound_copy(files);
    // With a retention, a tier that is filled gets a floor, and one that is only checked keeps its own.
    let store = open(&copy, &Options { retention: vec![age(DAY_MS)], ..deduplicating() });
    assert_eq!(store.engine.tiers().backfill_from(), Some(SeriesId(1)));
    assert_values(&store, thinned);
    store.compact().unwrap();
    drop(store);

    let store = open(&copy, &deduplicating());
    assert_eq!([1, 2].map(|tier| store.engine.retention().floor_ms(TierId(tier))), [Some(at(300) - DAY_MS - 1), None]);
    assert_values(&store, thinned);
    drop(store);
    // The files themselves have been thinned.
    assert_values(&open(&copy, &options()), thinned);
}

/// Checks the folder of this name in both formats.
fn check(name: &str, generated: &Files, assert_read: impl Fn(&Files)) {
    assert_read(&committed(&format!("format-1-midway/{name}")));
    pinned::check(&format!("format-2-midway/{name}"), generated, assert_read);
}

#[test]
fn an_interrupted_compaction_is_read_and_resumes() {
    for (name, is_wanted) in [("replacing", is_replacing as fn(&Files) -> bool), ("dropped", has_dropped)] {
        check(name, &cut_compaction(is_wanted), |files| {
            assert!(is_wanted(files));
            assert_compaction_resumes(files);
        });
    }
}

#[test]
fn an_interrupted_backfill_is_read_and_resumes() {
    check("backfill", &cut_backfill(), assert_backfill_resumes);
}
