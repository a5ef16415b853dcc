//! Fuzzes every reader of a data folder. An input is a byte that picks a file of a small, intact folder, and the bytes
//! that replace the file. The store may refuse to open, or fail any call, but must not panic or hang.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use super::{NOW_MS, answer_all, messages, open};
use crate::ingest::remote_write::{DecodeLimits, Version};
use crate::io::{ManualClock, OsDisk};
use crate::model::{HOUR_MS, Labels, MINUTE_MS, Sample, TierId, TimeRange};
use crate::store::{Store, WriteBatch};
use crate::{Error, Options};

fn options() -> Options {
    // A datafile is sealed after a fiftieth of the retention.
    let retention = vec![Some(Duration::from_hours(24))];
    Options { retention, ha_replica_label: Some("replica".into()), ..Options::default() }
}

fn write(store: &Store, ago_ms: i64) -> Result<(), Error> {
    store
        .appender()
        .write(&Version::V1.decode(&messages::write_v1(8, ago_ms), DecodeLimits::for_message_bytes(1 << 20))?)
        .map(drop)
}

/// Writes enough samples for two blocks of a hot page: one whose times rise, and one that stays a log.
fn write_blocks(store: &Store) {
    let sample = |nth: i64| {
        let second = if nth == 150 { 0 } else { nth };
        Sample::new(NOW_MS - 30 * MINUTE_MS + 1000 * second, (nth * nth % 7) as f64)
    };
    let labels = Labels::new([("__name__", "busy")]);
    let mut batch = WriteBatch::new();
    batch.add(&labels, (0..270).map(sample));
    store.appender().write(&batch).unwrap();
}

/// The files of a folder with sealed and open datafiles, a checkpoint, a WAL segment, an index, and the logs of
/// metadata, exemplars and replicas.
pub(super) fn intact_files(scratch: &Path) -> &'static [(PathBuf, Vec<u8>)] {
    static FILES: OnceLock<Vec<(PathBuf, Vec<u8>)>> = OnceLock::new();
    FILES.get_or_init(|| {
        let root = scratch.join("sound");
        let clock = ManualClock::new(NOW_MS - HOUR_MS);
        let reopen = || Store::open_on(Arc::new(OsDisk), clock.clone(), &root, &options()).unwrap();
        let store = reopen();
        write(&store, 2 * HOUR_MS).and_then(|()| store.flush()).unwrap();
        clock.advance(HOUR_MS);
        store.maintain().unwrap();
        write(&store, HOUR_MS).and_then(|()| store.flush()).unwrap();
        write_blocks(&store);
        write(&store, 30 * MINUTE_MS).and_then(|()| store.close()).unwrap();
        drop(store);
        // Hours that the index does not have yet, so that its log gets entries too.
        write(&reopen(), -3 * HOUR_MS).unwrap();
        let mut files = Vec::new();
        gather(&root, Path::new(""), &mut files);
        files.sort();
        files
    })
}

fn gather(root: &Path, path: &Path, files: &mut Vec<(PathBuf, Vec<u8>)>) {
    match fs::read_dir(root.join(path)) {
        Ok(entries) => entries.for_each(|entry| gather(root, &path.join(entry.unwrap().file_name()), files)),
        Err(_) => files.push((path.into(), fs::read(root.join(path)).unwrap())),
    }
}

/// Each file as it is, and again without the journals.
pub fn seeds(scratch: &Path) -> Vec<Vec<u8>> {
    let files = (0..).zip(intact_files(scratch)).filter(|(_, (_, bytes))| !bytes.is_empty());
    files.flat_map(|(nth, (_, bytes))| [0, 1].map(|is_bare| [&[nth << 1 | is_bare], &bytes[..]].concat())).collect()
}

/// Opens the folder, reads all of it, writes over it, and reads it again.
pub fn run(input: &[u8], scratch: &Path) {
    let [choice, ref bytes @ ..] = *input else { return };
    let files = intact_files(scratch);
    let root = scratch.join("data");
    for (nth, (path, intact)) in files.iter().enumerate() {
        let is_chosen = nth == usize::from(choice >> 1) % files.len();
        // Without its journals, a datafile is scanned.
        if is_chosen || choice & 1 == 0 || !path.to_string_lossy().contains("journalfile") {
            fs::create_dir_all(root.join(path).parent().unwrap()).unwrap();
            fs::write(root.join(path), if is_chosen { bytes } else { intact }).unwrap();
        }
    }
    let Ok(store) = open(&root, &options()) else { return };
    read_all(&store);
    _ = [write(&store, 2 * HOUR_MS - 1), write(&store, 0), store.maintain(), store.flush()];
    read_all(&store);
}

fn read_all(store: &Store) {
    _ = answer_all(store);
    _ = store.querier().exemplars().select(&[Vec::new()], TimeRange::ALL, &Default::default());
    store.querier().metadata().list(None);
    for series in store.querier().select(&[], TimeRange::ALL).unwrap_or_default() {
        for tier in [None, Some(TierId(1)), Some(TierId(2))] {
            _ = store
                .querier()
                .planner(&series, TimeRange::ALL, tier)
                .aggregate(TimeRange::ALL.since(NOW_MS - 125 * MINUTE_MS));
        }
    }
}
