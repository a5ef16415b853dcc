//! Staging files in a `file://` store.
//!
//! An upload is written as `NAME#NUMBER`, and then renamed or linked. A crash leaves that file behind, and the
//! `object_store` crate neither lists nor deletes such names.

use std::io::{self, ErrorKind};
use std::path::Path;

/// Removes the staging files in `folder`, which may be missing, and returns their number.
pub fn sweep(folder: &Path) -> io::Result<u64> {
    let entries = match std::fs::read_dir(folder) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(0),
        entries => entries?,
    };
    let mut removed = 0;
    for entry in entries {
        let entry = entry?;
        if entry.file_name().to_str().is_some_and(is_staging_name) && entry.file_type()?.is_file() {
            match std::fs::remove_file(entry.path()) {
                Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
                _ => removed += 1,
            }
        }
    }
    Ok(removed)
}

fn is_staging_name(name: &str) -> bool {
    let is_number = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    name.split_once('#').is_some_and(|(_, suffix)| is_number(suffix))
}
