//! Snapshots, the cold store and the subcommands, for all tenants or a named one.

use super::*;
use crate::process::run;

const ALL: [(&str, f64); 3] = [("anonymous", 1.0), ("a", 2.0), ("b", 3.0)];

fn filled(flags: &[&str]) -> Server {
    let server = Server::start(&[&MULTI, flags].concat());
    for (id, value) in ALL {
        team(&server, id).write(&own(value)).expect(204, "");
    }
    server
}

/// The value that each of `ALL` has in a data folder.
fn values(server: &Server, folder: &str, flags: &[&str]) -> [Option<f64>; 3] {
    let folder = server.home().join(folder);
    let copy = Server::start(&[&MULTI, flags, &["--data-dir", folder.to_str().unwrap()]].concat());
    ALL.map(|(id, _)| team(&copy, id).read().pop().map(|(_, samples)| samples[0].value))
}

#[test]
fn a_snapshot_has_all_tenants_or_the_named_ones() {
    // After the restart the tenants are closed.
    let server = filled(&[]).restart(&MULTI);
    for (asker, wanted) in
        [(nobody(&server), [Some(1.0), Some(2.0), Some(3.0)]), (team(&server, "b"), [None, None, Some(3.0)])]
    {
        let answer: Value =
            serde_json::from_slice(&asker.post("/api/v1/admin/tsdb/snapshot").expect(200, "").body).unwrap();
        let folder = format!("data/snapshots/{}", answer["data"]["name"].as_str().unwrap());
        run(server.home(), &["verify", "--data-dir", &folder]).expect(0, "tenant b");
        assert_eq!(values(&server, &folder, &[]), wanted);
    }
    team(&server, "none").post("/api/v1/admin/tsdb/snapshot").expect(400, "no tenant none");
}

#[test]
fn the_subcommands_cover_all_tenants_or_a_named_one() {
    let mut server = filled(&[]);
    let home = server.home().to_owned();
    let tool = |arguments: &[&str]| run(&home, &[arguments, &["--data-dir=data", "--retention=forever"]].concat());
    tool(&["verify", "--tenant=a"]).expect(1, "in use");
    server.stop();
    for command in ["verify", "inspect"] {
        let report = tool(&[command]).expect(0, "").stdout;
        assert!(ALL.iter().all(|(id, _)| report.contains(&format!("tenant {id}:"))), "{report}");
        tool(&[command, "--tenant=none"]).expect(1, "no tenant none");
    }
    let exported = tool(&["export", "--tenant=b"]).expect(0, "").stdout;
    assert!(
        exported.contains("m 3 ") && exported.lines().filter(|line| line.starts_with('m')).count() == 1,
        "{exported}"
    );
    tool(&["export"]).expect(0, r#"m{__tenant_id__="a"} 2 "#).expect(0, r#"m{__tenant_id__="anonymous"} 1 "#);

    fs::remove_dir_all(home.join("data/tenants/a")).unwrap();
    tool(&["verify"]).expect(1, "should hold the tenant a");
    tool(&["verify", "--tenant=b"]).expect(0, "");
}

#[test]
fn the_cold_store_restores_all_tenants_or_a_named_one_and_forgets_an_erased_one() {
    let cold = tempfile::tempdir().unwrap();
    let flag = format!("--cold-store=file://{}", cold.path().display());
    let mut server = filled(&[&flag, "--grace-period=0"]);
    team(&server, "gone").write(&own(4.0)).expect(204, "");
    nobody(&server).post("/api/v1/admin/cold/sync").expect(204, "");
    nobody(&server).post("/api/v1/admin/tenants/gone/remove").expect(200, "");
    wait_for_log(&server, "erased the removed tenant");
    server.stop();

    let restore =
        |arguments: &[&str]| run(server.home(), &[&["restore", &flag, "--retention=forever"], arguments].concat());
    restore(&["--data-dir=all", "--cold-read-only"]).expect(0, "into all/tenants/b");
    assert_eq!(values(&server, "all", &[&flag, "--cold-read-only"]), [Some(1.0), Some(2.0), Some(3.0)]);
    assert!(!server.home().join("all/tenants/gone").exists());

    fs::remove_dir_all(server.home().join("data/tenants/a")).unwrap();
    restore(&["--data-dir=data", "--tenant=a"]).expect(0, "");
    assert_eq!(values(&server, "data", &[&flag]), [Some(1.0), Some(2.0), Some(3.0)]);

    for point in fs::read_dir(cold.path().join("tenants/a/points")).unwrap() {
        fs::write(point.unwrap().path(), "damaged").unwrap();
    }
    restore(&["--data-dir=rest", "--cold-read-only"])
        .expect(1, "the tenant a is not restored")
        .expect(1, "into rest/tenants/b");
}
