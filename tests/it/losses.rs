//! Files and folders that go away under the real binary.

use std::fs::{self, File};
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;

use rustix::process::Signal;

use crate::process::{Server, run};
use crate::wire::{Form, T, named, series};

#[test]
fn writes_get_503_as_soon_as_the_data_folder_is_removed_or_replaced() {
    let server = Server::start(&[]);
    let write = |time_ms| server.client.write(&[series("m", [(time_ms, 1.0)])]);
    let data = server.home().join("data");
    write(T).expect(204, "");
    fs::remove_dir_all(&data).unwrap();
    write(T + 1).expect(503, "removed or replaced");
    fs::create_dir_all(data.join("wal")).unwrap();
    write(T + 2).expect(503, "removed or replaced");
}

#[test]
fn sigbus_names_the_mapped_file_and_the_next_start_counts_it_as_damage() {
    let mut server = Server::start(&["--enable-admin-api"]);
    let written = [series("m", [(T, 1.0)])];
    server.client.write(&written).expect(204, "");
    server.client.post("/api/v1/admin/flush", &[], Vec::new()).expect(204, "");
    assert!(server.client.read(named("m"), Form::Samples) == written);
    let mut paths = fs::read_dir(server.home().join("data/index")).unwrap().map(|entry| entry.unwrap().path());
    let segment: PathBuf = paths.find(|path| path.extension() == Some("idx".as_ref())).unwrap();
    let bytes = fs::read(&segment).unwrap();

    // A page past the end of its file raises the same signal as one that the disk cannot read.
    File::create(&segment).unwrap();
    assert!(server.client.begin("GET", "/api/v1/series?match[]=m", &[], Vec::new()).is_err());
    assert_eq!(server.process.wait().signal(), Some(Signal::BUS.as_raw()));
    assert!(server.process.log().contains(&format!("{}: a page of this mapped file", segment.display())));

    fs::write(&segment, bytes).unwrap();
    run(server.home(), &["verify"]).expect(1, "could not be read through its mapping");
    let server = server.restart(&[]);
    assert_eq!(server.client.metric("promtier_damage_found_total{part=\"file\"}"), Some(1.0));
    assert!(server.client.read(named("m"), Form::Samples) == written);
}
