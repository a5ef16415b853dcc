//! Every reader of a data folder. An input is a byte that picks a file of a small, sound folder, and bytes to take its
//! place. The store may refuse to open, or fail any call, but must not panic or hang.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::time::Duration;

use super::{NOW_MS, answer_all, messages, open};
use crate::internals::open_with_clock;
use crate::model::{HOUR_MS, MINUTE_MS, TimeRange};
use crate::remote::write::{Limits, Version};
use crate::system::ManualClock;
use crate::{Error, Options, Store};

fn options() -> Options {
    // A datafile is sealed after a fiftieth of the retention.
    let retention = vec![Some(Duration::from_hours(24))];
    Options { retention, ha_replica_label: Some("replica".into()), ..Options::default() }
}

fn write(store: &Store, ago_ms: i64) -> Result<(), Error> {
    store.write(&Version::V1.decode(&messages::write_v1(8, ago_ms), Limits::for_message_bytes(1 << 20))?).map(drop)
}

/// The files of a folder with sealed and open datafiles, a checkpoint, a log segment, an index and the ledgers.
pub(super) fn sound_files(scratch: &Path) -> &'static [(PathBuf, Vec<u8>)] {
    static FILES: OnceLock<Vec<(PathBuf, Vec<u8>)>> = OnceLock::new();
    FILES.get_or_init(|| {
        let (root, clock) = (scratch.join("sound"), ManualClock::new(NOW_MS - HOUR_MS));
        let reopen = || open_with_clock(&root, &options(), clock.clone()).unwrap();
        let store = reopen();
        write(&store, 2 * HOUR_MS).and_then(|()| store.flush()).unwrap();
        clock.advance(HOUR_MS);
        store.maintain().unwrap();
        write(&store, HOUR_MS).and_then(|()| store.flush()).unwrap();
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
    let files = (0..).zip(sound_files(scratch)).filter(|(_, (_, bytes))| !bytes.is_empty());
    files.flat_map(|(nth, (_, bytes))| [0, 1].map(|is_bare| [&[nth << 1 | is_bare], &bytes[..]].concat())).collect()
}

/// Opens the folder, reads all of it, writes over it, and reads it again.
pub fn run(input: &[u8], scratch: &Path) {
    let [choice, ref bytes @ ..] = *input else { return };
    let (files, root) = (sound_files(scratch), scratch.join("data"));
    for (nth, (path, sound)) in files.iter().enumerate() {
        let is_chosen = nth == usize::from(choice >> 1) % files.len();
        // Without its journals, a datafile is surveyed.
        if is_chosen || choice & 1 == 0 || !path.to_string_lossy().contains("journalfile") {
            fs::create_dir_all(root.join(path).parent().unwrap()).unwrap();
            fs::write(root.join(path), if is_chosen { bytes } else { sound }).unwrap();
        }
    }
    let Ok(store) = open(&root, &options()) else { return };
    read_all(&store);
    _ = [write(&store, 2 * HOUR_MS - 1), write(&store, 0), store.maintain(), store.flush()];
    read_all(&store);
}

fn read_all(store: &Store) {
    _ = answer_all(store);
    _ = store.exemplars(&[Vec::new()], TimeRange::ALL, &Default::default());
    store.list_metadata(None, usize::MAX, usize::MAX);
    for series in store.select(&[], TimeRange::ALL).unwrap_or_default() {
        for tier in [None, Some(1), Some(2)] {
            _ = store.planner(&series, TimeRange::ALL, tier).aggregate(TimeRange::ALL.since(NOW_MS - 125 * MINUTE_MS));
        }
    }
}
