//! The walk through `docs/backup.md`: snapshot, copy, verify, inspect and restore.

use std::fs;
use std::process::Command;

use crate::process::{Server, run};
use crate::wire::{Form, T, named, noise, series};

#[test]
fn a_snapshot_is_copied_verified_and_restored() {
    let live = Server::start(&["--enable-admin-api", "--disk-quota", "2MiB"]);
    let saved = noise(40, 2000);
    let admin = |path: &str| live.client.post(&format!("/api/v1/admin/{path}"), &[], Vec::new());
    live.client.write(&saved[..39]).expect(204, "");
    admin("flush").expect(204, "");
    live.client.write(&saved[39..]).expect(204, "");
    let answer: serde_json::Value =
        serde_json::from_slice(&admin("tsdb/snapshot").expect(200, "success").body).unwrap();
    let snapshot = format!("data/snapshots/{}", answer["data"]["name"].as_str().unwrap());
    live.client.write(&[series("later", [(T, 1.0)])]).expect(204, "");
    admin("flush").expect(204, "");

    run(live.home(), &["verify"]).expect(1, "in use by another promtier process; stop the server, or use a snapshot");
    run(live.home(), &["verify", "--data-dir", "typo"]).expect(1, "typo: is no data folder");
    assert!(!live.home().join("typo").exists());
    run(live.home(), &["verify", "--data-dir", &snapshot]).expect(0, "sound: ");
    let shown = run(live.home(), &["inspect", "--data-dir", &snapshot, "--top", "2", "--files"])
        .expect(0, "40 series, with 78000 raw samples in datafiles and 2000 in the WAL")
        .expect(0, "tier0/datafile-1-0000000001.ndf  sealed");
    assert_eq!(shown.stdout.matches("\nnoise_").count(), 2);

    let mut restored = Server::start(&[]);
    restored.stop();
    let data = restored.home().join("data");
    fs::remove_dir_all(&data).unwrap();
    assert!(Command::new("cp").arg("-r").arg(live.home().join(snapshot)).arg(&data).status().unwrap().success());
    restored = restored.restart(&[]);
    assert!(restored.client.read(named(".+"), Form::StreamedChunks) == saved);
    restored.client.post("/api/v1/admin/tsdb/snapshot", &[], Vec::new()).expect(403, "--enable-admin-api");

    restored.stop();
    let datafile = data.join("tier0/datafile-1-0000000001.ndf");
    let mut bytes = fs::read(&datafile).unwrap();
    bytes[5000] ^= 1;
    fs::write(&datafile, bytes).unwrap();
    run(restored.home(), &["verify"]).expect(1, "tier0/datafile-1-0000000001.ndf: the extent at byte 36 is damaged");
    assert!(!run(restored.home(), &["export"]).expect(1, "--skip-damaged").stdout.contains("# EOF"));
    run(restored.home(), &["export", "--skip-damaged"]).expect(0, "series lack samples in damaged files");
}
