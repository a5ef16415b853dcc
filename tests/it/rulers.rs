//! Rulers: the function that vmalert needs, passing a ruler's lists on, and the files of `examples/ruler/` with real
//! vmalert and Alertmanager.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::path::Path;

use promtier::Sample;
use serde_json::{Value, json};

use crate::client::Client;
use crate::peers::{peer, start_victoria};
use crate::process::{Outcome, Process, Server, eventually};
use crate::stand_in::stand_in;
use crate::wire::{Form, T, named, series};

const BACKUPS: &str = "/api/v1/import/prometheus/metrics/job/nightly";

#[test]
fn default_rollup_gives_the_last_sample_unless_the_series_has_ended() {
    let server = Server::start(&[]);
    let ended = series("ended", [(T, 1.0), (T + 1000, Sample::stale(0).value)]);
    server.client.write(&[series("live", [(T, 1.0), (T + 1000, 2.0)]), ended]).expect(204, "");
    let time = T / 1000 + 1800;
    let ask =
        |query| server.client.api("query", &[("query", query), ("time", &time.to_string())])["data"]["result"].take();
    let live = json!([{"metric": {"__name__": "live"}, "value": [time, "2"]}]);
    assert_eq!(ask("default_rollup({__name__=~'live|ended'}[3600s])"), live);
    assert_eq!(ask("default_rollup(live[1h:1m])"), live);
    assert_eq!(ask("default_rollup(live[10m])"), json!([]));
}

/// A ruler whose answer has the head of the request.
fn echoing_ruler() -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let head = BufReader::new(&stream).lines().map_while(Result::ok).take_while(|line| !line.is_empty());
            let body = json!({"status": "success", "data": Vec::from_iter(head)});
            _ = write!(stream, "HTTP/1.1 200 OK\r\nconnection: close\r\n\r\n{body}");
        }
    });
    url
}

#[test]
fn a_tenant_gets_the_lists_of_its_own_ruler_and_a_confined_client_gets_none() {
    let config = format!("[tenants.a]\nruler-url = \"{}/prefix/\"\n", echoing_ruler());
    let files = [("promtier.toml", &*config), ("auth", "read bearer the-token-of-a-reader\n")];
    let server = Server::start_with(&files, &["--multi-tenant", "--config=promtier.toml", "--auth-file=auth"]);
    let ask = |tenant, target: &str, form: &str| {
        let headers = [
            ("x-scope-orgid", tenant),
            ("authorization", "Bearer the-token-of-a-reader"),
            ("content-type", "application/x-www-form-urlencoded"),
        ];
        server.client.post(target, &headers, form.into())
    };
    let passed = ask("a", "/prometheus/api/v1/rules?type=alert", "file[]=a b").expect(200, "x-scope-orgid: a");
    let passed = passed.expect(200, "GET /prefix/api/v1/rules?file%5B%5D=a+b&type=alert ");
    assert!(!passed.text().contains("token"), "{passed:?}");
    ask("a", "/api/v1/alerts", "").expect(200, "GET /prefix/api/v1/alerts ");
    ask("b", "/api/v1/alerts", "").expect(200, r#""data":{"alerts":[]}"#);
    ask("a", "/api/v1/rules?extra_label=team=x", "").expect(200, r#""data":{"groups":[]}"#);
    ask("a|b", "/api/v1/rules", "").expect(400, "one tenant");
    server.client.get("/api/v1/alerts").expect(401, "");
}

#[test]
fn the_ruler_of_the_whole_server_answers_only_for_anonymous() {
    let files = [("promtier.toml", "[tenants.a]\nretention = \"1y\"\n")];
    let server =
        Server::start_with(&files, &["--multi-tenant", "--config=promtier.toml", "--ruler-url", &echoing_ruler()]);
    let ask = |tenant| server.client.post("/api/v1/alerts", &[("x-scope-orgid", tenant)], Vec::new());
    ask("anonymous").expect(200, "GET /api/v1/alerts ");
    for tenant in ["a", "b"] {
        ask(tenant).expect(200, r#""data":{"alerts":[]}"#);
        let flags = server.client.post("/api/v1/status/flags", &[("x-scope-orgid", tenant)], Vec::new());
        flags.expect(200, r#""ruler-url":"none""#);
    }
}

#[test]
fn a_ruler_that_fails_is_named_with_the_cause() {
    let server = Server::start_with(
        &[("promtier.toml", "ruler-url = \"none\"")],
        &["--config=promtier.toml", "--enable-admin-api"],
    );
    for (url, status, words) in [
        (stand_in(|_| (200, "text/html", "<html>".into())), 502, "no list in JSON"),
        (stand_in(|_| (401, "text/plain", "who?".into())), 502, "401"),
        (stand_in(|_| (400, "text/plain", "bad type".into())), 400, "bad type"),
        (stand_in(|_| (200, "application/json", vec![b'{'; 17 << 20])), 502, "over 16777216 bytes"),
        (echoing_ruler().replace("http:", "https:"), 502, "cannot be reached"),
        (format!("http://{}", server.client.address), 502, "names a promtier"),
    ] {
        fs::write(server.home().join("promtier.toml"), format!("ruler-url = \"{url}\"")).unwrap();
        assert!(server.client.post("/-/reload", &[], Vec::new()).status < 300);
        server.client.get("/api/v1/rules").expect(status, words).expect(status, r#""status":"error""#);
    }
}

fn example(name: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("examples/ruler").join(name)).unwrap()
}

/// Runs vmalert with the example's flags and rules, changed only in their ports and to go faster.
fn vmalert(server: &Server, alertmanager: Client) -> (Process, Client) {
    let rules = example("rules.yml").replace("interval: 5s", "interval: 1s").replace("for: 10s", "for: 2s");
    fs::write(server.home().join("rules.yml"), rules).unwrap();
    let flags = example("vmalert.flags")
        .replace("127.0.0.1:8880", "127.0.0.1:0")
        .replace("127.0.0.1:9201", &server.client.address.to_string())
        .replace("127.0.0.1:9093", &alertmanager.address.to_string());
    let mut command = peer("vmalert");
    command.current_dir(server.home()).args(flags.lines().filter(|line| line.starts_with('-')));
    let (process, client) = start_victoria(
        command.args(["-rule=rules.yml", "-remoteWrite.flushInterval=200ms"]),
        server.home().join("vmalert.log"),
    );
    fs::write(server.home().join("promtier.toml"), format!("ruler-url = \"http://{}\"", client.address)).unwrap();
    assert!(server.client.post("/-/reload", &[], Vec::new()).status < 300);
    (process, client)
}

#[test]
#[ignore = "needs vmalert and Alertmanager, from .ci/install-peers"]
fn an_alert_reaches_alertmanager_and_keeps_its_start_through_a_restart_of_vmalert() {
    let files = [("promtier.toml", "ruler-url = \"none\""), ("alertmanager.yml", &*example("alertmanager.yml"))];
    let server = Server::start_with(&files, &["--config=promtier.toml", "--enable-admin-api"]);
    let mut command = peer("alertmanager");
    command.current_dir(server.home()).args(["--config.file=alertmanager.yml", "--storage.path=alertmanager"]);
    command.args(["--web.listen-address=127.0.0.1:0", "--cluster.listen-address="]);
    let mut process = Process::start(&mut command, server.home().join("alertmanager.log"));
    let alertmanager = process.ready("Listening on");
    server.client.post(BACKUPS, &[], "backup_ok 0".into()).expect(200, "");

    let first = vmalert(&server, alertmanager);
    let summary = "The last backup of nightly has failed.";
    eventually("the alert", || alertmanager.get("/api/v2/alerts").text().contains(summary).then_some(()));
    server.client.get("/api/v1/rules?type=record").expect(200, "job:backup_bytes:sum");
    let active_since = || -> Value { server.client.api_by_get("alerts", &[])["data"]["alerts"][0]["activeAt"].clone() };
    let since = eventually("the alert's start", || Some(active_since()).filter(Value::is_string));
    eventually("the alert's state", || server.client.read(named("ALERTS_FOR_STATE"), Form::Samples).pop());
    drop(first);
    let _second = vmalert(&server, alertmanager);
    eventually("the same start", || (active_since() == since).then_some(()));
}

#[test]
#[ignore = "needs vmalert, from .ci/install-peers"]
fn a_replay_fills_a_recording_rule_back_in_time() {
    const START_MS: i64 = 1_704_067_200_000;
    let server = Server::start_with(&[("rules.yml", &example("rules.yml"))], &[]);
    let backups = format!("backup_bytes{{db=\"a\"}} 5 {START_MS}\nbackup_bytes{{db=\"b\"}} 2 {}", START_MS + 300_000);
    server.client.post(BACKUPS, &[], backups.into()).expect(200, "");
    let mut command = peer("vmalert");
    command.current_dir(server.home()).args(["-rule=rules.yml", "-replay.disableProgressBar"]);
    command.args(["datasource", "remoteWrite"].map(|role| format!("-{role}.url=http://{}", server.client.address)));
    command.args(["-replay.timeFrom=2024-01-01T00:00:00Z", "-replay.timeTo=2024-01-01T00:10:00Z"]);
    Outcome::of(&mut command).expect(0, "");
    let (_, recorded) = server.client.read(named("job:backup_bytes:sum"), Form::Samples).remove(0);
    let expected = (0..=120).map(|step| Sample::new(START_MS + 5000 * step, if step < 60 { 5.0 } else { 7.0 }));
    assert_eq!(recorded, Vec::from_iter(expected));
}
