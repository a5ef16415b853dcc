//! The index's behaviour with damaged, truncated and newer-format files.

use super::*;
use crate::io::StorageError;
use crate::io::framing::format::{self, FileKind, HEADER_BYTES};

const SUMMARY_END: usize = HEADER_BYTES + 60;

fn contents(fixture: &Fixture, name: &str) -> Vec<u8> {
    fixture.folder.open(name).unwrap().read_up_to(0, usize::MAX).unwrap()
}

fn segment_of(series: &[Labels]) -> Vec<u8> {
    let fixture = Fixture::new(0, IndexLimits::DEFAULT);
    let index = fixture.open();
    write(&index, series, NOW_MS);
    index.flush().unwrap();
    contents(&fixture, &segment::file_name(1))
}

fn body_offset(segment: &[u8]) -> usize {
    u64::from_le_bytes(segment[SUMMARY_END - 12..][..8].try_into().unwrap()) as usize
}

fn fixture_with(name: &str, bytes: &[u8]) -> Fixture {
    let fixture = Fixture::new(0, SMALL);
    fixture.folder.replace(name, bytes).unwrap();
    fixture
}

/// A log of three commits, each of one series, and where each ends.
fn log_of_three() -> (Vec<u8>, [usize; 3]) {
    let fixture = Fixture::new(0, IndexLimits::DEFAULT);
    let index = fixture.open();
    let ends = [0, 1, 2].map(|pod| {
        write(&index, &pods(pod..pod + 1), NOW_MS);
        index.stats().disk_bytes as usize
    });
    (contents(&fixture, &log::file_name(1)), ends)
}

#[test]
fn a_wrong_byte_in_a_segment_fails_selects_and_spares_the_file_unless_it_is_in_the_hash_table() {
    let name = segment::file_name(1);
    let intact = segment_of(&pods(0..10));
    for at in 0..intact.len() {
        let mut bytes = intact.clone();
        bytes[at] ^= 4;
        let fixture = fixture_with(&name, &bytes);
        let index = SeriesIndex::open_with(fixture.folder.clone(), fixture.clock.clone(), SeriesId(10), SMALL).unwrap();
        if (SUMMARY_END..body_offset(&intact)).contains(&at) {
            assert_eq!(write(&index, &pods(0..10), NOW_MS), ids_during(&index, TimeRange::ALL).unwrap());
            assert_eq!(index.stats().series, 10);
            continue;
        }
        assert_eq!(write(&index, &pods(0..1), NOW_MS + 9 * DAY_MS), [SeriesId(10)]);
        index.expire(NOW_MS + DAY_MS);
        index.flush().unwrap();
        let error = ids_during(&index, TimeRange::at(NOW_MS)).unwrap_err();
        assert!(error.is_damage() && error.to_string().contains(&name));
        let later = ids_during(&index, TimeRange::at(NOW_MS + 9 * DAY_MS));
        assert_eq!(later.ok(), (at >= SUMMARY_END).then(|| vec![SeriesId(10)]));
        assert_eq!(contents(&fixture, &name), bytes);
    }
}

#[test]
fn damage_that_a_merge_finds_stops_no_other_merge() {
    let mut bytes = segment_of(&pods(0..10));
    bytes.pop();
    let fixture = fixture_with(&segment::file_name(1), &bytes);
    let index = fixture.open();
    for pod in 20..25 {
        write(&index, &pods(pod..pod + 1), NOW_MS);
        index.flush().unwrap();
    }
    assert_eq!(segment::numbers(&fixture.folder).unwrap(), [1, 6]);
}

#[test]
fn a_log_truncated_at_any_byte_replays_its_whole_records() {
    let (bytes, ends) = log_of_three();
    for len in 0..=bytes.len() {
        let index = fixture_with(&log::file_name(1), &bytes[..len]).open();
        let whole = ends.iter().filter(|&&end| end <= len).count() as u64;
        assert_eq!(ids_during(&index, TimeRange::ALL).unwrap(), Vec::from_iter((0..whole).map(SeriesId)));
        assert_eq!(write(&index, &pods(9..10), NOW_MS), [SeriesId(whole)]);
    }
}

#[test]
fn a_corrupt_log_record_loses_no_other_record() {
    let (mut bytes, ends) = log_of_three();
    bytes[ends[1] - 1] ^= 1;
    let index = fixture_with(&log::file_name(1), &bytes).open();
    assert_eq!(ids_during(&index, TimeRange::ALL).unwrap(), [0, 2].map(SeriesId));
}

#[test]
fn a_newer_index_format_is_rejected_and_no_file_changes() {
    for (name, kind) in [(segment::file_name(2), segment::KIND), (log::file_name(2), log::KIND)] {
        let fixture = fixture_with(&name, &FileKind { version: kind.version + 1, ..kind }.header());
        fixture.folder.replace(&log::file_name(1), &log_of_three().0).unwrap();
        let files =
            || Vec::from_iter(fixture.folder.list().unwrap().into_iter().map(|name| (contents(&fixture, &name), name)));
        let before = files();
        assert!(matches!(fixture.try_open(), Err(StorageError::NewerFormat { .. })));
        assert_eq!(files(), before);
    }
}

#[test]
fn wrong_bytes_under_right_checksums_never_panic() {
    let intact = segment_of(&pods(0..40));
    let mut rng = fastrand::Rng::with_seed(0);
    let mut answered = 0;
    let body_offset = body_offset(&intact);
    for _ in 0..3000 {
        let mut bytes = intact.clone();
        for _ in 0..rng.u8(1..4) {
            let any = rng.u8(..);
            bytes[rng.usize(HEADER_BYTES..intact.len())] = rng.choice([0, 1, 64, 0xff, any, any]).unwrap();
        }
        for (start, end) in [(HEADER_BYTES, SUMMARY_END), (SUMMARY_END, body_offset), (body_offset, intact.len())] {
            let sum = format::checksum(&bytes[start..end - 4]);
            bytes[end - 4..end].copy_from_slice(&sum.to_le_bytes());
        }
        let fixture = fixture_with(&segment::file_name(1), &bytes);
        let mut log = log::KIND.header();
        crate::io::framing::records::put(&mut log, 0, &Vec::from_iter((0..rng.u8(..40)).map(|_| rng.u8(..))));
        fixture.folder.replace(&log::file_name(2), &log).unwrap();
        let index = SeriesIndex::open(fixture.folder.clone(), fixture.clock.clone(), SeriesId(0)).unwrap();
        for text in ["pod-00007", "pod-0001.*", ".*", ".*3"] {
            let found = index.select(&[matcher("pod", MatchKind::Regex, text)], TimeRange::ALL, usize::MAX);
            answered += usize::from(found.is_ok());
        }
        let _ = try_write(&index, &pods(30..50), TimeRange::at(NOW_MS));
        index.flush().unwrap();
        index.expire(NOW_MS + DAY_MS);
        index.flush().unwrap();
        index.stats();
    }
    assert!(answered > 6000, "{answered}");
}

/// If this fails, the format has changed, and its version must too.
#[test]
fn segment_and_log_bytes_are_pinned() {
    let pin = |bytes: &[u8]| (bytes.len(), xxhash_rust::xxh3::xxh3_64(bytes));
    assert_eq!(
        [pin(&segment_of(&pods(0..40))), pin(&log_of_three().0)],
        [(563, 9390924335573248649), (172, 3643021900058810094)]
    );
}
