//! The switch to the present format: a folder in format 1 is worked on, with faults, kills and power cuts at any call.

use super::history::{self, END_MS, Stage};
use super::*;
use crate::io::framing::format::HEADER_BYTES;

const OPERATIONS: usize = 25;

/// A rig with the committed folder on its disk.
fn rig_with_format_1(seed: u64) -> Rig {
    let rig = Rig { clock: ManualClock::new(END_MS), options: history::options(), ..Rig::new(seed) };
    for (path, bytes) in committed("format-1").iter().filter(|(path, _)| !path.starts_with("snapshots/")) {
        let (folder, name) = path.rsplit_once('/').unwrap_or(("", path));
        let root = rig.disk.folder();
        let folder = if folder.is_empty() { root } else { root.child(folder).unwrap() };
        folder.replace(name, bytes).unwrap();
    }
    rig
}

fn version(bytes: &[u8]) -> u8 {
    bytes[..HEADER_BYTES][8]
}

/// Returns how many faults have struck.
fn run(seed: u64) -> u64 {
    let mut rig = rig_with_format_1(seed);
    let mut dice = fastrand::Rng::with_seed(seed);
    let mut expected = history::outcome(&Stage::ALL);
    let mut store = None;
    for _ in 0..OPERATIONS {
        let calls = dice.choice([4, 20, 100, 400]).unwrap();
        rig.disk.fail_after(dice.u64(..calls), dice.choice([Fault::Once, Fault::Lasting, Fault::Full]).unwrap());
        let Some(open) = store.take().or_else(|| rig.try_open().ok()) else {
            rig.disk.heal();
            continue;
        };
        match dice.u8(..5) {
            0 => _ = open.flush(),
            1 => _ = open.compact(),
            2 => _ = open.maintain(),
            _ => {
                // A late or a new sample, among pages of either format.
                let labels = history::labels(dice.choice(["linear", "square", "levels", "once"]).unwrap());
                let sample = Sample::new(history::at(dice.i64(0..1100)) + dice.i64(0..2), dice.u8(..).into());
                let mut batch = WriteBatch::new();
                batch.add(&labels, [sample]);
                while open.appender().write(&batch).is_err() {
                    rig.disk.heal();
                    open.maintain().unwrap();
                }
                let samples = expected.get_mut(&labels).unwrap();
                samples.push(sample);
                samples.sort_and_dedup();
            }
        }
        rig.disk.heal();
        if dice.bool() {
            store = Some(open);
        } else {
            rig.kill(open);
            dice.bool().then(|| rig.disk.cut_power());
        }
    }
    drop(store);
    values::assert_series(&rig.open(), &expected);

    // All raw samples expire, so the rollups have to stand alone.
    rig.options.retention[0] = age(1);
    rig.options.grace_period = Duration::ZERO;
    let store = rig.open();
    write(&store, 0, &[Sample::new(END_MS, 1.0)]);
    store.flush().and_then(|()| store.compact()).and_then(|()| store.maintain()).unwrap();
    for (labels, samples) in &expected {
        let series = Series::new(labels.clone(), store.index.find(labels).unwrap());
        values::assert_buckets(&store, &series, samples);
    }
    rig.disk.crash_points()
}

#[test]
fn crashes_across_the_switch_of_formats_lose_nothing() {
    let crash_points: u64 = model::seeds("0..8").map(run).sum();
    println!("{crash_points} crash points");
    assert!(crash_points > 0);
}

#[test]
fn files_of_format_1_are_never_appended_to_and_compaction_converts_them() {
    let rig = rig_with_format_1(1);
    let datafiles = || {
        let files = ["tier0", "tier1", "tier2"].into_iter().flat_map(|tier| {
            let files = files_in(&rig.disk, Path::new(tier)).into_iter().filter(|(name, _)| name.ends_with(".ndf"));
            files.map(move |(name, bytes)| (format!("{tier}/{name}"), bytes))
        });
        Files::from_iter(files)
    };
    let before = datafiles();
    let store = rig.open();
    store.flush().unwrap();
    let (old, new): (Files, Files) = datafiles().into_iter().partition(|(_, bytes)| version(bytes) == 1);
    assert!(old == before && new.len() == 3, "{:?}", new.keys());
    store.compact().unwrap();
    assert!(datafiles().iter().any(|(path, bytes)| before.contains_key(path) && version(bytes) == 2));
    values::assert_series(&store, &history::outcome(&Stage::ALL));
}
