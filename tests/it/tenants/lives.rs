//! How tenants are named, made, read together, limited in number and removed.

use serde_json::json;

use super::*;

#[test]
fn the_data_of_one_team_becomes_the_tenant_anonymous() {
    let server = Server::start(&[]);
    team(&server, "red").write(&own(1.0)).expect(204, "");
    assert_eq!(team(&server, "blue").read(), own(1.0));
    let log = server.process.log();
    assert!(log.contains("names the tenant \"red\"") && !log.contains("blue"), "{log}");

    let server = server.restart(&MULTI);
    assert_eq!(team(&server, "red").read(), []);
    team(&server, "red").write(&own(2.0)).expect(204, "");
    let server = server.restart(&MULTI);
    for (id, value) in [("anonymous", 1.0), ("red", 2.0)] {
        assert_eq!(team(&server, id).read(), own(value));
    }

    let server = server.restart(&[]);
    assert_eq!(team(&server, "red").read(), own(1.0));
    assert!(server.process.log().contains("1 more tenant(s)"));
    assert_eq!(team(&server.restart(&MULTI), "red").read(), own(2.0));
}

#[test]
fn the_paths_and_headers_of_mimir_and_thanos_are_served() {
    let server = Server::start(&MULTI);
    team(&server, "a").send("POST", "/api/v1/push", PROTOBUF, wire::write_request(&own(1.0))).expect(204, "");
    let thanos = nobody(&server).with("thanos-tenant", "b");
    thanos.send("POST", "/api/v1/receive", PROTOBUF, wire::write_request(&own(2.0))).expect(204, "");
    for (id, value) in [("a", "1"), ("b", "2")] {
        assert_eq!(
            team(&server, id).data("/prometheus/api/v1/query?query=m&time=1700000000")["result"][0]["value"][1],
            value
        );
    }
    for id in ["a", ""] {
        thanos.clone().with("x-scope-orgid", id).get("/api/v1/labels").expect(400, "must agree");
    }
}

#[test]
fn an_id_is_one_plain_folder_or_is_refused() {
    let server = Server::start(&MULTI);
    for bad in ["", "..", ".", "../x", "a/b", "a\\b", "a b", "a|", "%2e%2e", &"x".repeat(151)] {
        team(&server, bad).write(&own(1.0)).expect(400, "tenant id");
    }
    team(&server, "a|b").write(&own(1.0)).expect(400, "one tenant");
    assert!(!server.home().join("data/tenants").exists());
    let good = ["...", ".hidden", "-rf", "Tenants", "a!_*'()", "lock", "tenants", &"x".repeat(150)];
    good.iter().zip(1..).for_each(|(id, value)| _ = team(&server, id).write(&own(value.into())).expect(204, ""));
    let server = server.restart(&MULTI);
    good.iter().zip(1..).for_each(|(id, value)| assert_eq!(team(&server, id).read(), own(value.into()), "{id}"));
}

#[test]
fn several_tenants_are_read_together_under_a_label_of_their_own() {
    let server = Server::start(&MULTI);
    team(&server, "a").write(&own(1.0)).expect(204, "");
    team(&server, "b").write(&[labeled(&[("__name__", "m"), ("__tenant_id__", "a")], 2.0)]).expect(204, "");
    let both = team(&server, "b|none|a");
    let a = labeled(&[("__name__", "m"), ("__tenant_id__", "a")], 1.0);
    let b = labeled(&[("__name__", "m"), ("__tenant_id__", "b"), ("original___tenant_id__", "a")], 2.0);
    wire::FORMS.into_iter().for_each(|form| assert_eq!(both.read_in(form), [a.clone(), b.clone()]));
    assert_eq!(both.data("/api/v1/label/__tenant_id__/values"), json!(["a", "b"]));
    assert_eq!(both.data("/api/v1/labels"), json!(["__name__", "__tenant_id__", "original___tenant_id__"]));
    let query = crate::client::form(&[("query", r#"sum(m) * 10 + sum(m{__tenant_id__="a"})"#), ("time", "1700000000")]);
    assert_eq!(both.data(&format!("/api/v1/query?{query}"))["result"][0]["value"][1], "31");
}

#[test]
fn a_tenant_over_the_limit_is_refused_and_the_others_go_on() {
    let server = Server::start(&["--multi-tenant", "--max-tenants=2"]);
    for id in ["a", "b", "anonymous", "a"] {
        team(&server, id).write(&own(1.0)).expect(204, "");
    }
    team(&server, "c").write(&own(1.0)).expect(400, "--max-tenants");
    assert_eq!(team(&server, "c").read(), []);
}

#[test]
fn a_start_leaves_tenants_closed_and_a_damaged_one_fails_alone() {
    let mut server = Server::start(&MULTI);
    for id in ["a", "b", "c"] {
        team(&server, id).write(&own(1.0)).expect(204, "");
    }
    server.stop();
    fs::rename(server.home().join("data/tenants/b"), server.home().join("away")).unwrap();
    let server = server.restart(&MULTI);
    assert_eq!(nobody(&server).listed("series"), [1, 0, 1, 1]);
    assert_eq!(team(&server, "a").read(), own(1.0));
    let refusal = team(&server, "b").write(&own(2.0));
    assert!(refusal.status >= 500 && refusal.text().contains("Mount its volume"), "{refusal:?}");
    assert_eq!(nobody(&server).listed("state"), ["open", "open", "failed", "closed"]);
    assert_eq!(server.client.metric(r#"promtier_tenant_up{tenant="b"}"#), Some(0.0));
    server.client.get("/-/ready").expect(200, "");
    assert!(nobody(&server).post("/api/v1/admin/tsdb/snapshot").text().contains("is kept, and lacks 1 tenant"));
    let snapshot = fs::read_dir(server.home().join("data/snapshots")).unwrap().next().unwrap().unwrap().path();
    crate::process::run(&snapshot, &["verify", "--data-dir=."])
        .expect(1, "should hold the tenant b")
        .expect(1, "tenant c:");

    fs::rename(server.home().join("away"), server.home().join("data/tenants/b")).unwrap();
    nobody(&server).post("/-/reload").expect(200, "");
    assert_eq!(team(&server, "b").read(), own(1.0));
}

#[test]
fn a_removal_can_be_undone_until_its_grace_period_ends() {
    let server = Server::start(&MULTI);
    for id in ["a", "b"] {
        team(&server, id).write(&own(1.0)).expect(204, "");
    }
    nobody(&server).post("/api/v1/admin/tenants/none/remove").expect(404, "no tenant none");
    nobody(&server).post("/api/v1/admin/tenants/anonymous/remove").expect(400, "data folder itself");
    nobody(&server).post("/api/v1/admin/tenants/a/remove?match[]=m").expect(400, "no parameters");
    nobody(&server).post("/api/v1/admin/tenants/a/remove").expect(200, "erasedAt");
    let server = server.restart(&MULTI);
    assert!(server.process.log().contains("/api/v1/admin/tenants/a/undo_removal"));
    let restore = ["restore", "--tenant=a", "--cold-store=file:///nowhere"];
    crate::process::run(server.home(), &restore).expect(1, "the server would erase what is restored");
    assert_eq!(team(&server, "a").read(), []);
    team(&server, "a").write(&own(2.0)).expect(503, "has been removed");
    nobody(&server).post("/api/v1/admin/tenants/a/undo_removal").expect(204, "");
    assert_eq!(team(&server, "a").read(), own(1.0));

    let server = server.restart(&[&MULTI[..], &["--grace-period=0"]].concat());
    nobody(&server).post("/api/v1/admin/tenants/a/remove").expect(200, "");
    eventually("the erasure", || (nobody(&server).listed("id") == ["anonymous", "b"]).then_some(()));
    assert!(!server.home().join("data/tenants/a").exists());
    assert_eq!(team(&server, "b").read(), own(1.0));
    team(&server, "a").write(&own(3.0)).expect(204, "");
    assert_eq!(team(&server, "a").read(), own(3.0));
}
