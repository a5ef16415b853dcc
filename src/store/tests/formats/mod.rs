//! The committed folders of each format version, which every release must read.
//!
//! `history` defines what was written to `tests/format-1/`, `generator` writes that in the present format, and `census`
//! lists the kinds of bytes that the folder has. The folders and their histories never change.

mod census;
mod cold;
mod format_2;
mod generator;
mod history;
mod midway;
mod newer;
mod switch;
mod values;

use std::collections::BTreeMap;
use std::fs;

use tempfile::TempDir;

use super::*;

const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/format-1");

/// The bytes of each file, by its path within a folder.
type Files = BTreeMap<String, Vec<u8>>;

fn files_in(disk: &dyn Disk, root: &Path) -> Files {
    let mut files = Files::new();
    let mut paths = vec![root.to_owned()];
    while let Some(path) = paths.pop() {
        if disk.is_folder(&path).unwrap() {
            let names = disk.list(&path).unwrap();
            assert!(!names.is_empty(), "git would drop the empty folder {}", path.display());
            paths.extend(names.iter().map(|name| path.join(name)));
        } else {
            let bytes = (*disk.map(&path).unwrap()).as_ref().to_vec();
            files.insert(path.strip_prefix(root).unwrap().display().to_string(), bytes);
        }
    }
    files
}

fn load(path: impl AsRef<Path>) -> Files {
    files_in(&OsDisk, path.as_ref())
}

fn save(files: &Files, folder: &Path) {
    for (path, bytes) in files {
        fs::create_dir_all(folder.join(path).parent().unwrap()).unwrap();
        fs::write(folder.join(path), bytes).unwrap();
    }
}

fn copy_of(files: &Files) -> TempDir {
    let copy = tempfile::tempdir().unwrap();
    save(files, copy.path());
    copy
}

#[test]
fn the_committed_folder_has_every_kind_of_file_page_and_record() {
    census::assert_all_kinds(&load(FOLDER));
}

#[test]
fn every_value_of_the_committed_folder_is_read_in_any_year() {
    for years in [0, 500] {
        values::assert_history(&load(FOLDER), history::END_MS + years * 365 * DAY_MS);
    }
}

#[test]
fn the_generator_repeats_itself_and_its_folder_is_read() {
    let files = generator::generate();
    assert!(generator::generate() == files);
    values::assert_history(&files, history::END_MS);
}
