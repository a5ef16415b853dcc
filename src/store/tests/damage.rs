//! Damage to each kind of file, and what it costs.

use super::*;

const SERIES: usize = 130;
const DATAFILE: &str = "tier0/datafile-1-0000000001.ndf";
const JOURNAL: &str = "tier0/journalfile-1-0000000001.njf";
const INDEX_JOURNAL: &str = "tier0/journalfile-1-0000000001.njfv2";

fn samples(number: usize) -> Vec<Sample> {
    let shifted = |sample: Sample| Sample::new(sample.time_ms, sample.value * (1 + number) as f64);
    noise(NOW - 5 * MINUTE_MS, NOW).into_iter().map(shifted).collect()
}

/// A stopped store whose raw tier is one datafile of three extents.
fn filled(sealed: bool) -> Rig {
    let mut rig = Rig::new(1);
    rig.options.retention = vec![age(DAY_MS)];
    let store = rig.open();
    try_write(&store, &Vec::from_iter((0..SERIES).map(|number| (number, samples(number))))).unwrap();
    store.flush().unwrap();
    rig.pass(&store, if sealed { HOUR_MS } else { 0 });
    assert_eq!(rig.files("tier0", ".njfv2").len(), usize::from(sealed));
    rig
}

/// How many series cannot be read. Those that can must be whole.
fn unreadable(store: &Store) -> usize {
    let fails = |&number: &usize| match try_read(store, number) {
        Ok(found) => {
            assert_eq!(found, samples(number));
            false
        }
        Err(error) => {
            assert!(error.kind() == ErrorKind::Damaged && error.to_string().starts_with(DATAFILE), "{error}");
            true
        }
    };
    (0..SERIES).filter(fails).count()
}

fn flip(at_percent: usize) -> impl Fn(&mut Vec<u8>) {
    move |bytes| {
        let at = (bytes.len() - 1) * at_percent / 100;
        bytes[at] ^= 0x55;
    }
}

#[test]
fn journals_and_manifests_are_rebuilt_whatever_happens_to_them() {
    for sealed in [false, true] {
        for path in [JOURNAL, INDEX_JOURNAL, "tier0/manifest", "tier2/manifest"]
            .into_iter()
            .filter(|&path| sealed || path != INDEX_JOURNAL)
        {
            for harm in 0..8 {
                let rig = filled(sealed);
                match harm {
                    0 => rig.remove(path),
                    1 => rig.disk.corrupt(path, |bytes| bytes.truncate(bytes.len() / 2)),
                    _ => rig.disk.corrupt(path, flip(20 * (harm - 2))),
                }
                if sealed && path == JOURNAL {
                    rig.remove(INDEX_JOURNAL);
                }
                let store = rig.open();
                assert_eq!(unreadable(&store), 0, "{path}, harm {harm}");
                rig.pass(&store, 5 * MINUTE_MS);
                assert_eq!(
                    rig.files("tier0", "").len(),
                    3 + usize::from(sealed || path == "tier0/manifest"),
                    "{path}, harm {harm}"
                );
            }
        }
    }
}

#[test]
fn a_damaged_extent_costs_that_extent_alone() {
    for (sealed, has_journal) in [(false, false), (false, true), (true, false), (true, true)] {
        let mut rig = filled(sealed);
        rig.disk.corrupt(DATAFILE, flip(25));
        if !has_journal {
            rig.files("tier0", "")
                .iter()
                .filter(|name| name.contains("njf"))
                .for_each(|name| rig.remove(&format!("tier0/{name}")));
        }
        assert_eq!(unreadable(&rig.open()), 64);
        rig.options.skip_damaged = true;
        let store = rig.open();
        assert_eq!((0..SERIES).filter(|&number| read(&store, number) == samples(number)).count(), SERIES - 64);
        // Late samples for the lost pages must not stop the flusher.
        (0..SERIES).for_each(|number| write(&store, number, &samples(number)));
        store.flush().unwrap();
        assert!((0..SERIES).all(|number| read(&store, number) == samples(number)));
    }
}

#[test]
fn an_extent_that_nothing_describes_any_more_is_no_silent_hole() {
    let rig = filled(false);
    rig.disk.corrupt(DATAFILE, |bytes| bytes[50] ^= 1);
    rig.remove(JOURNAL);
    assert_eq!(unreadable(&rig.open()), SERIES);
    assert_eq!(unreadable(&rig.open()), SERIES);
}

#[test]
fn a_shortened_datafile_is_damage_and_not_a_torn_tail() {
    for sealed in [false, true] {
        let rig = filled(sealed);
        rig.disk.corrupt(DATAFILE, |bytes| bytes.truncate(bytes.len() - 1));
        assert_eq!(unreadable(&rig.open()), 2);
    }
}

#[test]
fn rollups_lost_with_a_checkpoint_are_backfilled() {
    let rig = Rig::new(1);
    let store = rig.open();
    write(&store, 0, &noise(NOW - DAY_MS, NOW));
    rig.pass(&store, 5 * MINUTE_MS);
    store.close().unwrap();
    drop(store);
    rig.disk.corrupt(format!("wal/{}", rig.files("wal", ".ckp")[0]), flip(50));
    let store = rig.open();
    rig.pass(&store, 5 * MINUTE_MS);
    assert_rollups_match_raw(&store);
}

#[test]
fn an_undecodable_hot_rollup_page_is_damage_and_is_backfilled() {
    let rig = Rig::new(1);
    let store = rig.open();
    write(&store, 0, &noise(NOW - DAY_MS, NOW));
    rig.pass(&store, 5 * MINUTE_MS);
    let mut image = Vec::new();
    let mut keep = |part: &[u8]| {
        image.extend_from_slice(part);
        Ok(())
    };
    store.engine.heads().dump(&mut keep).unwrap();
    // The image ends with the values of the hourly tier's hot page.
    image.iter_mut().rev().take(20).for_each(|byte| *byte = 0xff);
    store.engine.heads().restore(store.engine.tiers().steps(), &image, NOW).unwrap();

    let mut reader = store.querier().reader(&find(&store, 0).unwrap(), TimeRange::ALL);
    reader.buckets(TierId(2), TimeRange::ALL).unwrap();
    assert!(reader.take_damage().iter().any(|damage| damage.to_string().contains("hot rollup page")));
    drop(reader);
    store.flush().unwrap();
    rig.pass(&store, 5 * MINUTE_MS);
    assert_rollups_match_raw(&store);
}

/// Checks that each rollup tier of series 0, by itself, stands for the raw samples.
fn assert_rollups_match_raw(store: &Store) {
    let series = find(store, 0).unwrap();
    let kept = read(store, 0);
    assert!(kept.len() > 4000);
    for tier in 1..=2 {
        let whole =
            store.querier().planner(&series, TimeRange::ALL, Some(TierId(tier))).aggregate(TimeRange::ALL).unwrap();
        assert_aggregates(&whole.bucket, &kept, tier);
    }
}

#[test]
fn rollups_lost_with_the_wal_or_one_of_its_records_are_backfilled() {
    for is_deleted in [true, false] {
        let rig = Rig::new(1);
        let store = rig.open();
        rig.pass(&store, 5 * MINUTE_MS);
        write(&store, 0, &noise(NOW - DAY_MS, NOW));
        write(&store, 1, &[Sample::new(NOW, 1.0)]);
        rig.pass(&store, 5 * MINUTE_MS);
        rig.kill(store);
        if is_deleted {
            rig.files("wal", "").iter().for_each(|name| rig.remove(&format!("wal/{name}")));
            rig.disk.folder().create("accept-loss-of-wal").unwrap();
        } else {
            rig.disk.corrupt(format!("wal/{}", rig.files("wal", ".wal")[0]), flip(50));
        }
        let store = rig.open();
        rig.pass(&store, 5 * MINUTE_MS);
        assert_rollups_match_raw(&store);
    }
}

#[test]
fn an_extent_that_the_disk_cannot_read_is_damage_and_stops_no_flush() {
    let rig = filled(true);
    rig.disk.break_sector(DATAFILE, 100);
    let store = rig.open();
    (0..SERIES).for_each(|number| write(&store, number, &samples(number)));
    store.flush().unwrap();
    assert_eq!(unreadable(&store), 64);
}
