//! The binary on a copy of `tests/format-1/`, with the real clock. The library's tests check each value in that folder.

use std::fs;
use std::process::Command;

use crate::process::{Process, Server, run};
use crate::wire::{Form, named};

fn home_with_copy() -> tempfile::TempDir {
    let home = tempfile::tempdir().unwrap();
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/format-1");
    assert!(Command::new("cp").args(["-R", folder]).arg(home.path().join("data")).status().unwrap().success());
    home
}

#[test]
fn a_folder_in_format_1_is_verified_exported_and_served() {
    let home = home_with_copy();
    run(home.path(), &["verify"]).expect(0, "sound: ");
    run(home.path(), &["export", "--match", "square"]).expect(0, "} 1121481 1728015885");
    let mut server = Process::start(&mut Server::command(home.path()), home.path().join("log"));
    let (_, samples) = server.ready("listening on ").read(named("square"), Form::StreamedChunks).remove(0);
    assert_eq!((samples.len(), samples[1059].value), (1060, 1059.0 * 1059.0));
}

#[test]
fn every_command_refuses_a_newer_file_by_name() {
    let home = home_with_copy();
    let header = [&b"PTREPLIC"[..], &3u32.to_le_bytes()].concat();
    let checksum = crc_fast::crc32_iscsi(&header).to_le_bytes();
    fs::write(home.path().join("data/ledgers/replicas.log"), [&header[..], &checksum].concat()).unwrap();
    let refusal = "data/ledgers/replicas.log: has format version 3, and this";
    // `run` is not used here, as it would wait for ever if the server did start.
    let mut server = Process::start(&mut Server::command(home.path()), home.path().join("log"));
    assert!(server.wait().code() == Some(1) && server.log().contains(refusal));
    for command in [&["verify"][..], &["inspect"], &["export", "--skip-damaged"]] {
        assert_eq!(run(home.path(), command).expect(1, refusal).stdout, "");
    }
}
