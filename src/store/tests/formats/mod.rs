//! The pinned folders of each format version, which every release must read. `docs/format.md` lists them.
//!
//! `history` defines what was written to `tests/format-1/` and `tests/format-2/`, `generator` writes that in the present
//! format, and `values` reads it back. `census` finds the kinds of bytes that a folder has, and `completeness` says which
//! it must have. The folders and their histories never change.

mod census;
mod cold;
mod completeness;
mod generator;
mod history;
mod midway;
mod newer;
mod parts;
mod switch;
mod tiers;
mod values;

use std::collections::BTreeMap;
use std::fs;

use tempfile::TempDir;

use super::*;
use crate::io::pinned::{self, Files, committed, copy_of, files_in, load};

/// The files that a store leaves on the rig's disk when it is killed, without the unfinished ones.
fn after_kill(rig: &Rig, store: impl Sized) -> Files {
    rig.kill(store);
    files_in(&rig.disk, Path::new("")).into_iter().filter(|(path, _)| !path.ends_with(".tmp")).collect()
}

/// A copy in which `verify` finds no damage.
fn sound_copy(files: &Files) -> TempDir {
    let copy = copy_of(files);
    assert_eq!(Audit::of(copy.path(), &Options::default()).unwrap().findings.damage, [""; 0]);
    copy
}

#[test]
fn every_value_of_format_1_is_read_in_any_year() {
    for years in [0, 500] {
        values::assert_history(&committed("format-1"), history::END_MS + years * 365 * DAY_MS);
    }
}

#[test]
fn the_generator_repeats_itself_and_every_value_of_format_2_is_read() {
    let files = generator::generate();
    assert!(generator::generate() == files);
    pinned::check("format-2", &files, |files| values::assert_history(files, history::END_MS));
}
