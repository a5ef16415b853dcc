//! The pinned folders under `tests/`: files that a release has written, and that every later release must read.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use super::{Disk, OsDisk};

/// The bytes of each file, by its path within a folder.
pub type Files = BTreeMap<String, Vec<u8>>;

pub fn files_in(disk: &dyn Disk, root: &Path) -> Files {
    let mut files = Files::new();
    let mut paths = vec![root.to_owned()];
    while let Some(path) = paths.pop() {
        if disk.is_folder(&path).unwrap_or_else(|error| panic!("{}: {error}", path.display())) {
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

pub fn load(path: impl AsRef<Path>) -> Files {
    files_in(&OsDisk, path.as_ref())
}

fn save(files: &Files, folder: &Path) {
    for (path, bytes) in files {
        fs::create_dir_all(folder.join(path).parent().unwrap()).unwrap();
        fs::write(folder.join(path), bytes).unwrap();
    }
}

/// A real folder with these files, which a test may change.
pub fn copy_of(files: &Files) -> TempDir {
    let copy = tempfile::tempdir().unwrap();
    save(files, copy.path());
    copy
}

/// The path of a folder below `tests/`.
pub fn path(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests").join(name)
}

/// The files of a folder below `tests/`.
pub fn committed(name: &str) -> Files {
    load(path(name))
}

/// Runs `assert_read` on the files that this release has `generated`, and on those of the pinned folder `name`.
///
/// If the variable `PIN_NEW_FOLDERS` is set and there is no such folder, the generated files become that folder.
pub fn check(name: &str, generated: &Files, assert_read: impl Fn(&Files)) {
    assert_read(generated);
    if std::env::var_os("PIN_NEW_FOLDERS").is_some() && !path(name).exists() {
        save(generated, &path(name));
    }
    assert_read(&committed(name));
}
