//! What format 2 adds to the tiers and the checkpoint.
//!
//! - `tests/format-2-tiers/` has linked columns, kept samples, virtual buckets and blocks.
//! - `tests/format-2-cold/` is a cold store whose checkpoint is in layers.

use super::history::{START_MS, noise};
use super::*;

const SERIES: usize = 9;
/// The series whose buckets are smaller than its samples, so that its first two days are left as buckets alone.
const FOLDED: usize = 6;
const SLOW: usize = 7;
/// The series that is only in the checkpoint.
const RECENT: usize = 8;
const END_MS: i64 = START_MS + 6 * DAY_MS;

/// All samples of a series. The first six series move together.
fn samples(number: usize) -> Vec<Sample> {
    let (interval_ms, start_ms, end_ms) = match number {
        FOLDED => (15_000, START_MS, START_MS + 4 * DAY_MS),
        SLOW => (20 * MINUTE_MS, START_MS, END_MS),
        RECENT => (5000, END_MS - HOUR_MS, END_MS),
        _ => (2 * MINUTE_MS, START_MS, START_MS + 4 * DAY_MS),
    };
    let value = |n: i64| {
        let level = (noise(n) % 5000) as f64;
        let own = (noise(n + 1_000_000 * number as i64) % 2) as f64;
        match number {
            0 | SLOW => level,
            1 => level + own,
            2 => 9000.0 - level - own,
            3 => level * 0.1,
            4 => (level + own) * 0.1,
            5 if n % 97 == 0 => f64::INFINITY,
            5 => level + own + (noise(n + 1_000_000) % 2) as f64,
            FOLDED => own,
            _ => (15 * n) as f64,
        }
    };
    (1..=(end_ms - start_ms) / interval_ms).map(|n| Sample::new(start_ms + n * interval_ms, value(n))).collect()
}

fn generate_tiers() -> Files {
    let mut rig = Rig::new(1);
    rig.options.retention = vec![age(7 * DAY_MS / 2), None];
    let store = rig.open();
    for end_ms in [2, 4, 6].map(|days| START_MS + days * DAY_MS) {
        rig.clock.advance(end_ms - rig.clock.now_ms());
        let is_due = |sample: &Sample| sample.time_ms > end_ms - 2 * DAY_MS && sample.time_ms <= end_ms;
        for number in 0..RECENT {
            write(&store, number, &Vec::from_iter(samples(number).into_iter().filter(is_due)));
        }
        write(&store, SERIES, &[Sample::new(end_ms - DAY_MS, 1.0)]);
        if end_ms < END_MS {
            store.flush().and_then(|()| store.compact()).unwrap();
        }
    }
    // The second stretch comes newest first.
    let mut recent = samples(RECENT);
    recent[300..600].reverse();
    recent.chunks(20).for_each(|part| write(&store, RECENT, part));
    rig.clock.advance(2 * MINUTE_MS);
    store.maintain().unwrap();
    // The delete has every file compacted, however small.
    let extra = vec![Matcher::new("n", MatchKind::Equal, &SERIES.to_string()).unwrap()];
    store.delete(&[extra], TimeRange::ALL, &Budget::default()).unwrap();
    store.compact().and_then(|()| store.close()).unwrap();
    drop(store);
    files_in(&rig.disk, Path::new(""))
}

fn assert_tiers(files: &Files) {
    let copy = sound_copy(files);
    let tenant = open_sound(copy.path(), END_MS, &Options { retention: vec![None], ..Options::default() });
    let store = tenant.store();
    let tiers = store.engine.tiers();
    let raw_since_ms = START_MS + 2 * DAY_MS;
    assert_eq!(tiers.raw().view().floor_ms, Some(raw_since_ms));
    assert_eq!(tiers[TierId(1)].view().virtual_after_ms, Some(raw_since_ms));
    let keeps_in_memory = store.engine.heads().with_head(find(store, SLOW).unwrap().id, |head| {
        head.unwrap().rollups.pages(tiers.steps()).iter().flatten().any(|page| page.times()[0] == 0)
    });
    assert!(keeps_in_memory);
    for stage in ["as found", "rewritten"] {
        for number in 0..SERIES {
            let is_exact = |sample: &Sample| number != FOLDED || sample.time_ms > raw_since_ms;
            let [found, sent] = [read(store, number), samples(number)];
            assert!(found.into_iter().filter(is_exact).eq(sent.iter().copied().filter(is_exact)), "{number} {stage}");
            values::assert_buckets(store, &find(store, number).unwrap(), &sent.into_iter().collect());
        }
        store.flush().and_then(|()| store.compact()).unwrap();
    }
}

/// Each restore point adds a third of a series that stays in memory.
fn generate_cold() -> Files {
    let [cold, home] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let clock = ManualClock::new(END_MS);
    let store = Store::open_on(Arc::new(OsDisk), clock, home.path(), &cold::options(cold.path())).unwrap();
    for third in samples(RECENT).chunks(240) {
        write(&store, RECENT, third);
        store.sync_cold().unwrap();
    }
    load(cold.path())
}

fn assert_cold(files: &Files) {
    let copy = copy_of(files);
    let home = tempfile::tempdir().unwrap();
    let options = cold::options(copy.path());
    Takeover::new(home.path(), &options).unwrap().restore(None).unwrap();
    assert_eq!(read(open_sound(home.path(), END_MS, &options).store(), RECENT), samples(RECENT));
}

#[test]
fn links_kept_samples_virtual_buckets_and_blocks_are_read() {
    pinned::check("format-2-tiers", &generate_tiers(), assert_tiers);
}

#[test]
fn a_checkpoint_in_layers_is_restored() {
    pinned::check("format-2-cold", &generate_cold(), assert_cold);
}
