use super::*;
use crate::io::Findings;
use crate::io::sim_disk::{Fault, SimDisk};
use crate::model::{Placement, Sample, SampleRun, SeriesId};

/// Opens the WAL, and lists what it holds: a write's time, an image part's first byte negated, or 0 for damage.
fn open(disk: &SimDisk) -> (Wal, Vec<i64>) {
    let mut found = Vec::new();
    let wal = Wal::open(disk.folder().child("wal").unwrap(), &mut |entry| {
        found.push(match entry {
            ReplayEvent::Image(part) => -i64::from(part[0]),
            ReplayEvent::Damaged => 0,
            ReplayEvent::Write(runs) => runs[0].samples[0].time_ms,
        });
        Ok(())
    });
    (wal.unwrap(), found)
}

fn open_with_findings(disk: &SimDisk) -> ((Wal, Vec<i64>), Findings) {
    let opened = open(disk);
    let findings = opened.0.folder.reporter().findings();
    (opened, findings)
}

fn write(wal: &Wal, time_ms: i64) -> Result<()> {
    let run = SampleRun {
        series: SeriesId(1),
        placement: Placement::default(),
        samples: &[Sample::new(time_ms, 1.0)],
        histogram: None,
    };
    wal.commit(wal.append(WalRecord::of(&[run])))
}

#[test]
fn concurrent_commits_all_survive_a_power_cut() {
    let disk = SimDisk::new(1);
    let (wal, _) = open(&disk);
    std::thread::scope(|scope| {
        for thread in 0..4 {
            let wal = &wal;
            scope.spawn(move || (1..=100).for_each(|n| write(wal, 100 * thread + n).unwrap()));
        }
    });
    drop(wal);
    disk.cut_power();
    let mut found = open(&disk).1;
    found.sort_unstable();
    assert_eq!(found, Vec::from_iter(1..=400));
}

#[test]
fn records_written_over_a_segments_padding_survive_any_fault_and_a_power_cut() {
    for seed in 0..40 {
        let disk = SimDisk::new(seed);
        let (wal, _) = open(&disk);
        let large = Vec::from_iter((0..60_000).map(|at| Sample::new(1 + at, 0.1)));
        let run = SampleRun { series: SeriesId(1), placement: Placement::default(), samples: &large, histogram: None };
        wal.commit(wal.append(WalRecord::of(&[run]))).unwrap();
        (2..5).for_each(|time_ms| write(&wal, time_ms).unwrap());
        let segment = wal.folder.open(&file_name(SEGMENT_NAME, 1)).unwrap();
        assert!(segment.size().unwrap() > wal.size().segment_bytes + MIN_PADDING_BYTES / 2);
        disk.fail_after(seed % 8, Fault::Lasting);
        // Groups of several writes, which span blocks.
        let group = |time_ms| {
            let samples = Vec::from_iter((0..1000).map(|at| Sample::new(time_ms + at, 0.1)));
            let run =
                SampleRun { series: SeriesId(1), placement: Placement::default(), samples: &samples, histogram: None };
            (0..4).for_each(|_| _ = wal.append(WalRecord::of(&[run])));
            wal.commit_all()
        };
        let acknowledged = (5..).take_while(|&time_ms| group(time_ms).is_ok()).last().unwrap_or(4);
        drop((segment, wal));
        disk.cut_power();
        disk.heal();
        let mut found = open(&disk).1;
        found.dedup();
        assert!([acknowledged, acknowledged + 1].iter().any(|&last| found == Vec::from_iter(1..=last)), "{found:?}");
    }
}

#[test]
fn no_write_is_acknowledged_from_a_segment_whose_fsync_failed() {
    for seed in 0..20 {
        let disk = SimDisk::new(seed);
        let (wal, _) = open(&disk);
        write(&wal, 1).unwrap();
        disk.fail_after(1, Fault::Lasting);
        assert!(write(&wal, 2).is_err() && wal.check().is_err());
        disk.heal();
        write(&wal, 3).unwrap();
        drop(wal);
        disk.cut_power();
        let mut found = open(&disk).1;
        found.dedup();
        assert_eq!(found, [1, 2, 3]);
        assert!(disk.folder().child("wal").unwrap().list().unwrap().len() > 1);
    }
}

#[test]
fn a_checkpoint_replaces_the_segments_before_it() {
    let disk = SimDisk::new(1);
    let (wal, _) = open(&disk);
    write(&wal, 1).unwrap();
    wal.checkpoint(|put| put(&[7]).and_then(|()| write(&wal, 2))).unwrap();
    assert_eq!(
        wal.folder.list().unwrap(),
        ["checkpoint-0000000002.ckp", "receipt-0000000002", "segment-0000000002.wal"]
    );
    drop(wal);
    disk.cut_power();
    assert_eq!(open(&disk).1, [-7, 2]);
}

#[test]
fn torn_and_empty_segments_do_not_stop_replay_or_later_writes() {
    let disk = SimDisk::new(1);
    let (wal, _) = open(&disk);
    (1..=2).for_each(|time| write(&wal, time).unwrap());
    disk.corrupt("wal/segment-0000000001.wal", |bytes| bytes.truncate(bytes.len() - 1));
    wal.folder.create("segment-0000000002.wal").unwrap();
    let (wal, found) = open(&disk);
    assert_eq!(found, [1]);
    write(&wal, 3).unwrap();
    assert_eq!(open(&disk).1, [1, 3]);
}

#[test]
fn a_damaged_or_shortened_checkpoint_is_noticed() {
    let flip: fn(&mut Vec<u8>) = |bytes| bytes[28] ^= 1;
    let shorten: fn(&mut Vec<u8>) = |bytes| bytes.truncate(29);
    for (damage, kept) in [(flip, -8), (shorten, -7)] {
        let disk = SimDisk::new(1);
        open(&disk).0.checkpoint(|put| put(&[7]).and_then(|()| put(&[8]))).unwrap();
        disk.corrupt("wal/checkpoint-0000000002.ckp", damage);
        assert_eq!(open(&disk).1, [kept, 0]);
    }
}

#[test]
fn a_removed_segment_or_checkpoint_is_noticed_until_the_next_checkpoint() {
    for (name, words, kept) in [
        ("segment-0000000002.wal", "wal: lacks segment-0000000002.wal; ", [-7, 0]),
        ("checkpoint-0000000002.ckp", "wal: lacks checkpoint-0000000002.ckp, or segment-0000000001.wal; ", [2, 0]),
    ] {
        let disk = SimDisk::new(1);
        let (wal, _) = open(&disk);
        write(&wal, 1).and_then(|()| wal.checkpoint(|put| put(&[7]))).unwrap();
        // After a clean stop, writes continue in the segment that was created with the checkpoint.
        write(&open(&disk).0, 2).unwrap();
        wal.folder.remove(name).unwrap();
        for _ in 0..2 {
            let ((_, found), findings) = open_with_findings(&disk);
            assert!(found == kept && findings.damage[0].starts_with(words), "{found:?} {findings:?}");
        }
        open(&disk).0.checkpoint(|put| put(&[8])).unwrap();
        assert_eq!(open(&disk).1, [-8]);
    }
}

#[test]
fn a_gap_is_damage_after_a_full_segment_and_a_note_after_one_that_ended_early() {
    let folder = SimDisk::new(1).folder();
    let report = |size_bytes| {
        folder.reporter().gather(|| replay::report_gaps(&folder, Some(4), &[(4, size_bytes), (7, 99)], &[]))
    };
    let (is_lost, full) = report(SEGMENT_BYTES);
    let (is_also_lost, early) = report(SEGMENT_BYTES - 1);
    assert!(is_lost && full.damage[0].contains("lacks segment-0000000005.wal to segment-0000000006.wal"), "{full:?}");
    assert!(!is_also_lost && early.damage.is_empty() && early.notes.len() == 1, "{early:?}");
}

#[test]
fn no_failure_of_the_disk_passes_for_a_removed_file() {
    for (calls, fault) in (0..50).flat_map(|calls| [(calls, Fault::Once), (calls, Fault::Lasting)]) {
        let disk = SimDisk::new(calls);
        let (wal, _) = open(&disk);
        disk.fail_after(calls, fault);
        _ = [write(&wal, 1), write(&wal, 2), wal.checkpoint(|put| put(&[7])), write(&wal, 3)];
        _ = wal.checkpoint(|put| {
            _ = write(&wal, 4);
            disk.heal();
            put(&[8])
        });
        disk.heal();
        write(&wal, 5).unwrap();
        drop(wal);
        disk.cut_power();
        let ((_, found), findings) = open_with_findings(&disk);
        assert!(
            found.contains(&5) && !["lacks", "has lost"].iter().any(|words| findings.damage.concat().contains(words)),
            "{calls}: {findings:?}"
        );
    }
}

/// A WAL with one write in each of the segments 1 to 3, as restarts leave it.
fn three_segments() -> SimDisk {
    let disk = SimDisk::new(1);
    (1..=3).for_each(|time_ms| write(&open(&disk).0, time_ms).unwrap());
    disk
}

#[test]
fn the_loss_of_any_segment_with_acknowledged_writes_is_reported_once_until_the_next_checkpoint() {
    for (lost, is_removed) in (1..=3).flat_map(|lost| [(lost, true), (lost, false)]) {
        let disk = three_segments();
        let name = file_name(SEGMENT_NAME, lost as u64);
        if is_removed {
            disk.folder().existing("wal").remove(&name).unwrap();
        } else {
            disk.corrupt(format!("wal/{name}"), Vec::clear);
        }
        let mut kept = Vec::from_iter((1..=3).filter(|&time_ms| time_ms != lost));
        for time_ms in 4..6 {
            let ((wal, found), findings) = open_with_findings(&disk);
            assert_eq!((found, wal.folder.reporter().damage_count()), ([&kept[..], &[0]].concat(), 1), "{findings:?}");
            assert!(findings.damage[0].contains(&name), "{findings:?}");
            write(&wal, time_ms).unwrap();
            kept.push(time_ms);
        }
        open(&disk).0.checkpoint(|put| put(&[8])).unwrap();
        assert_eq!(open(&disk).1, [-8]);
    }
}

#[test]
fn a_receipt_costs_the_first_write_no_sync_and_later_ones_no_call() {
    let disk = SimDisk::new(1);
    let (wal, _) = open(&disk);
    // Each commit has a write and an fsync. Creating a file counts as two calls.
    for (time_ms, calls) in [(1, 4), (2, 2)] {
        disk.fail_after(calls, Fault::Lasting);
        write(&wal, time_ms).unwrap();
        assert_eq!(disk.crash_points(), 0);
    }
}

#[test]
fn no_power_cut_leaves_a_receipt_without_its_segment() {
    for (calls, seed) in (0..40).flat_map(|calls| (0..10).map(move |seed| (calls, seed))) {
        let disk = SimDisk::new(seed);
        write(&open(&disk).0, 1).unwrap();
        let (wal, _) = open(&disk);
        disk.fail_after(calls, [Fault::Once, Fault::Lasting, Fault::Full][seed as usize % 3]);
        _ = [write(&wal, 2), write(&wal, 3), wal.checkpoint(|put| put(&[7])), write(&wal, 4)];
        drop(wal);
        disk.cut_power();
        disk.heal();
        let damage = open_with_findings(&disk).1.damage;
        assert!(damage.iter().all(|line| line.contains("log record")), "{calls} calls, seed {seed}: {damage:?}");
    }
}

#[test]
fn no_write_is_acknowledged_after_the_folder_is_replaced() {
    let disk = SimDisk::new(1);
    let (wal, _) = open(&disk);
    write(&wal, 1).unwrap();
    disk.folder().rename("wal", "moved").unwrap();
    let replacement = disk.folder().child("wal").unwrap();
    for outcome in [write(&wal, 2), write(&wal, 3), wal.checkpoint(|put| put(&[7]))] {
        assert!(outcome.unwrap_err().to_string().contains("removed or replaced"));
    }
    assert_eq!(replacement.list().unwrap(), [""; 0]);
}
