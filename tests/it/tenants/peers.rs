//! Tenants with real Prometheus, and confinement by the real vmauth.

use super::*;
use crate::peers::{peer, start_victoria};
use crate::process::Process;

/// An item of Prometheus's `remote_write`, for one tenant.
pub fn remote_write(server: &Server, id: &str) -> String {
    format!(
        "  - url: http://{}/api/v1/push\n    name: {id}\n    headers: {{X-Scope-OrgID: {id}}}\n    \
         queue_config: {{batch_send_deadline: 200ms}}\n",
        server.client.address
    )
}

/// A Prometheus that scrapes promtier as the job `job`, with more configuration.
pub fn prometheus(server: &Server, job: &str, more: &str) -> (Process, Client) {
    let scrape = format!(
        "{{job_name: {job}, scrape_interval: 300ms, static_configs: [{{targets: ['{}']}}]}}",
        server.client.address
    );
    put_file(server, &format!("{job}.yml"), &format!("scrape_configs: [{scrape}]\n{more}"));
    let mut command = peer("prometheus");
    command.current_dir(server.home()).arg("--web.listen-address=127.0.0.1:0");
    command.args([format!("--config.file={job}.yml"), format!("--storage.tsdb.path={job}.data")]);
    let mut process = Process::start(&mut command, server.home().join(format!("{job}.log")));
    let client = process.ready("Listening on");
    (process, client)
}

#[test]
#[ignore = "needs .ci/install-peers"]
fn two_prometheus_servers_write_and_read_as_two_tenants() {
    let server = Server::start(&MULTI);
    let both = ["red", "blue"].map(|id| {
        let read = format!(
            "remote_read:\n  - url: http://{}/prometheus/api/v1/read\n    read_recent: true\n    headers: {{X-Scope-OrgID: {id}}}\n",
            server.client.address
        );
        // A series that this Prometheus can only get by remote read.
        team(&server, id).write(&[labeled(&[("__name__", "past"), ("job", id)], 1.0)]).expect(204, "");
        (id, prometheus(&server, id, &format!("remote_write:\n{}{read}", remote_write(&server, id))))
    });
    for (id, _) in &both {
        eventually("a scrape", || {
            team(&server, id).read().iter().find(|(labels, _)| labels.get("__name__") == Some("up")).map(drop)
        });
    }
    for (id, (_, client)) in &both {
        assert_eq!(team(&server, id).data("/api/v1/label/job/values"), serde_json::json!([id]));
        for params in [&[("query", "past"), ("time", "1700000000")][..], &[("query", "up")]] {
            let answer = client.api("query", params);
            let found = answer["data"]["result"].as_array().unwrap();
            assert!(found.len() == 1 && found[0]["metric"]["job"] == *id && answer["warnings"].is_null(), "{answer}");
        }
    }
    assert_eq!(nobody(&server).read(), []);
}

#[test]
#[ignore = "needs .ci/install-peers"]
fn vmauth_confines_its_users() {
    let server = Server::start(&MULTI);
    let user = |name: &str, params: &[(&str, &str)], tenant: &str| {
        let url = format!("http://{}/?{}", server.client.address, crate::client::form(params));
        format!("- {{bearer_token: {name}, url_prefix: '{url}', headers: ['X-Scope-OrgID: {tenant}']}}\n")
    };
    let users = [
        user("red", &[("extra_label", "team=red")], "shared"),
        user("blue", &[("extra_label", "team=blue")], "shared"),
        user("watcher", &[("extra_filters[]", r#"{team=~"b.*"}"#)], "shared"),
        user("stranger", &[("extra_label", "team=red")], "other"),
    ];
    put_file(&server, "vmauth.yml", &format!("users:\n{}", users.concat()));
    let mut command = peer("vmauth");
    command.current_dir(server.home()).args(["-auth.config=vmauth.yml", "-httpListenAddr=127.0.0.1:0"]);
    let (_process, client) = start_victoria(&mut command, server.home().join("vmauth.log"));
    let [red, blue, watcher, stranger] =
        ["red", "blue", "watcher", "stranger"].map(|name| Team { client, ..nobody(&server) }.with_token(name));

    let of = |id, value| labeled(&[("__name__", "m"), ("team", id)], value);
    red.write(&own(1.0)).expect(204, "");
    blue.write(&[of("red", 2.0)]).expect(204, "");
    assert_eq!([red.read(), blue.read(), watcher.read()], [[of("red", 1.0)], [of("blue", 2.0)], [of("blue", 2.0)]]);
    assert_eq!(stranger.with("x-scope-orgid", "shared").read(), []);
    for (user, wish) in [(&blue, "extra_label=team=red"), (&watcher, "extra_filters[]=%7Bteam=%22red%22%7D")] {
        let seen = user.get(&format!("/api/v1/query?query=m&time=1700000000&{wish}")).text();
        assert!(seen.contains("blue") && !seen.contains("red"), "{seen}");
    }
}
