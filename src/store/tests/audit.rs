//! The check of a whole folder, and what a start reports about an index that has lost files.

use super::*;
use crate::io::Findings;

fn audit(rig: &Rig) -> Audit {
    let before = rig.contents("");
    let audit = Audit::on(Arc::new(rig.disk.clone()), Path::new(""), &rig.options).unwrap();
    assert!(rig.contents("") == before, "the check has changed the folder");
    audit
}

#[track_caller]
fn assert_reports(findings: &Findings, words: &str) {
    assert!(findings.damage.iter().any(|line| line.contains(words)), "expected {words:?} in {findings:?}");
}

/// Series 0 and 1 are in a sealed file, 2 in an open one, 3 in the checkpoint, and 4 and 5 in the WAL and the index's
/// log.
fn fill(rig: &Rig, store: &Store) -> Result<(), Error> {
    let add = |number| try_write(store, &[(number, noise(NOW - MINUTE_MS, NOW))]);
    add(0).and(add(1)).and(store.flush())?;
    rig.clock.advance(HOUR_MS);
    store.maintain()?;
    add(2).and(store.flush()).and(add(3))?;
    store.engine.maintenance().checkpoint_if_changed()?;
    add(4).and(add(5)).map(drop)
}

fn rig(seed: u64) -> Rig {
    let mut rig = Rig::new(seed);
    rig.options.tiers = vec![Duration::from_mins(5)];
    rig.options.retention = vec![age(DAY_MS)];
    rig
}

fn filled() -> Rig {
    let rig = rig(1);
    let store = rig.open();
    fill(&rig, &store).unwrap();
    rig.kill(store);
    rig
}

#[test]
fn the_audit_counts_the_contents_of_a_sound_folder() {
    let audit = audit(&filled());
    assert!(audit.findings.damage.is_empty() && audit.findings.notes.is_empty(), "{:?}", audit.findings);
    let files = |tier: usize| Vec::from_iter(audit.tiers[tier].files.iter().map(|file| (file.is_sealed, file.points)));
    assert_eq!((files(0), files(1)), (vec![(true, 8), (false, 4)], vec![(true, 2), (false, 1)]));
    assert_eq!((audit.series, audit.unflushed_samples), (6, 12));
    let [(name, cost)] = &audit.metrics[..] else { panic!() };
    assert!((name.as_str(), cost.samples) == ("m", 12) && cost.raw_bytes > 12.0 * 6.0, "{cost:?}");
}

#[test]
fn a_wrong_byte_anywhere_is_found_and_its_file_named() {
    let rig = filled();
    for (path, bytes) in rig.contents("") {
        // Every byte of a header and a frame, and a share of the others.
        for at in (0..bytes.len()).filter(|at| *at < 30 || at % 7 == 0 || at + 4 > bytes.len()) {
            rig.disk.corrupt(&path, |bytes| bytes[at] ^= 0x21);
            assert_reports(&audit(&rig).findings, &format!("{path}: the "));
            rig.disk.corrupt(&path, |bytes| bytes[at] ^= 0x21);
        }
    }
}

#[test]
fn a_ledger_that_this_start_would_not_read_is_checked_too() {
    let rig = filled();
    let mut bytes = crate::io::framing::format::FileKind { magic: *b"EXAMPLE\0", version: 1 }.header();
    [b"first", b"other"].iter().for_each(|payload| crate::io::framing::records::put(&mut bytes, 0, *payload));
    bytes[30] ^= 1;
    rig.disk.folder().existing("ledgers").replace("other.log", &bytes).unwrap();
    assert_reports(&audit(&rig).findings, "ledgers/other.log: the record at byte 16 is damaged");
}

#[test]
fn the_record_of_deletes_is_checked_too() {
    let rig = filled();
    let store = rig.open();
    store
        .delete(&[vec![Matcher::new("n", MatchKind::Equal, "0").unwrap()]], TimeRange::ALL, &Budget::default())
        .unwrap();
    rig.kill(store);
    assert_eq!(audit(&rig).findings.damage, [""; 0]);
    rig.disk.corrupt("ledgers/deletes", |bytes| bytes[20] ^= 1);
    assert_reports(&audit(&rig).findings, "ledgers/deletes: the record of deletes");
}

#[test]
fn a_missing_file_is_damage_if_samples_or_labels_went_with_it() {
    for (path, words) in [
        ("tier0/datafile-1-0000000001.ndf", "tier0/datafile-1-0000000001.ndf: is missing"),
        ("tier1/datafile-1-0000000002.ndf", "tier1/datafile-1-0000000002.ndf: is missing"),
        ("tier0/manifest", "tier0/manifest: is missing"),
        ("index/segment-0000000002.idx", "segment-0000000002.idx: is missing; it had the labels of 3 series"),
        ("index/segment-0000000002.idx", "index: lacks the labels of 3 series with samples from 2024-10-03T23:59:15Z"),
        ("index/recent-0000000003.log", "index: lacks the labels of 3 series"),
        ("ledgers/metadata.log", "ledgers/metadata.log: is missing"),
        ("ledgers/exemplars.log", "ledgers/exemplars.log: is missing"),
    ] {
        let rig = filled();
        rig.remove(path);
        assert_reports(&audit(&rig).findings, words);
    }
    let rig = filled();
    rig.remove("tier0/journalfile-1-0000000001.njfv2");
    let Findings { damage, notes, .. } = audit(&rig).findings;
    assert_eq!((damage.len(), notes.len()), (0, 1));
}

#[test]
fn a_wal_that_lacks_a_file_is_damage_also_before_the_first_flush() {
    let young = || {
        let rig = rig(1);
        write(&rig.open(), 0, &[Sample::new(NOW, 1.0)]);
        rig
    };
    for (rig, suffix, words) in [
        (filled(), ".wal", "wal: lacks segment-"),
        (filled(), ".ckp", "wal: lacks checkpoint-"),
        (young(), ".wal", "segment-0000000001.wal; the samples that were only there are lost"),
    ] {
        rig.files("wal", suffix).iter().for_each(|name| rig.remove(&format!("wal/{name}")));
        assert_reports(&audit(&rig).findings, words);
        let (store, at_start) = rig.reporter.gather(|| rig.open());
        assert_reports(&at_start, words);
        store.maintain().and_then(|()| store.close()).unwrap();
        drop(store);
        assert_eq!(audit(&rig).findings.damage, [""; 0]);
    }
}

#[test]
fn the_audit_finds_no_damage_after_a_kill_at_any_disk_call() {
    for calls in 0.. {
        let rig = rig(calls);
        let store = rig.open();
        rig.disk.fail_after(calls, Fault::Lasting);
        let first = [vec![Matcher::new("n", MatchKind::Equal, "0").unwrap()]];
        let outcome = fill(&rig, &store)
            .and_then(|()| store.delete(&first, TimeRange::ALL, &Budget::default()))
            .and_then(|_| store.compact());
        rig.kill(store);
        assert_eq!(audit(&rig).findings.damage, [""; 0], "after {calls} calls");
        rig.disk.cut_power();
        let (store, at_start) = rig.reporter.gather(|| rig.open());
        assert!(at_start.damage.iter().all(|line| !line.starts_with("index")), "{at_start:?}");
        store.close().unwrap();
        drop(store);
        assert_eq!(audit(&rig).findings.damage, [""; 0], "after {calls} calls and a restart");
        if outcome.is_ok() {
            break;
        }
    }
}

#[test]
fn expired_series_whose_pages_are_still_in_a_file_are_no_orphans() {
    let rig = rig(1);
    let store = rig.open();
    write(&store, 0, &[Sample::new(NOW - 20 * HOUR_MS, 1.0)]);
    // So that too little of the file expires for it to be trimmed.
    write(&store, 1, &noise(NOW - 20 * HOUR_MS, NOW));
    store.flush().unwrap();
    rig.clock.advance(12 * HOUR_MS);
    write(&store, 1, &[Sample::new(NOW + 12 * HOUR_MS, 1.0)]);
    rig.pass(&store, 10 * MINUTE_MS);
    assert!(find(&store, 0).is_none());
    rig.kill(store);
    let audit = audit(&rig);
    assert_eq!((audit.findings.damage.len(), audit.tiers[0].files[0].points), (0, 1 + 20 * 240));
}

#[test]
fn a_start_reports_what_the_index_has_lost_keeps_the_rest_and_reuses_no_id() {
    let segment = "segment-0000000002.idx";
    let log = "recent-0000000003.log";
    for (names, words, kept) in [
        (&[segment][..], "is missing; it had the labels of 3 series", 3..6),
        (&[log], "lacks the labels of the 3 newest series", 0..3),
        (&[segment, log, "manifest"], "lacks the labels of the 6 newest series", 0..0),
    ] {
        let rig = filled();
        names.iter().for_each(|name| rig.remove(&format!("index/{name}")));
        rig.disk.folder().create("accept-loss-of-index").unwrap();
        let (store, findings) = rig.reporter.gather(|| rig.open());
        assert_reports(&findings, words);
        write(&store, 9, &[Sample::new(NOW, 9.0)]);
        assert_eq!(read(&store, 9), [Sample::new(NOW, 9.0)]);
        for number in 0..6 {
            let expected = if kept.contains(&number) { noise(NOW - MINUTE_MS, NOW) } else { Vec::new() };
            assert_eq!(read(&store, number), expected);
        }
    }
}

#[test]
fn a_damaged_summary_costs_only_the_hours_of_its_segment() {
    let rig = filled();
    rig.disk.corrupt("index/segment-0000000002.idx", |bytes| bytes[20] ^= 1);
    let store = rig.open();
    write(&store, 0, &[Sample::new(NOW + DAY_MS, 1.0)]);
    assert!(store.querier().select(&[], TimeRange::at(NOW)).is_err());
    assert_eq!(store.querier().select(&[], TimeRange::at(NOW + DAY_MS)).unwrap().len(), 1);
}

#[test]
fn a_lost_extension_and_a_restored_segment_are_found() {
    let rig = filled();
    let store = rig.open();
    write(&store, 0, &[Sample::new(NOW + DAY_MS, 1.0)]);
    rig.kill(store);
    rig.remove(&format!("index/{}", rig.files("index", ".log")[0]));
    assert_reports(&audit(&rig).findings, "knows too short a life for 1 series");

    let rig = filled();
    let name = "segment-0000000002.idx";
    let bytes = rig.contents("")[&format!("index/{name}")].clone();
    rig.remove(&format!("index/{name}"));
    write(&rig.open(), 0, &[Sample::new(NOW, 1.0)]);
    rig.disk.folder().existing("index").replace(name, &bytes).unwrap();
    assert_reports(&audit(&rig).findings, "has a second, newer id for 1 series");
}
