//! Finding the query that hurts: the lists, the log, cancelling, and the crash file.

use std::thread::{JoinHandle, spawn};

use serde_json::{Value, json};

use crate::client::{Client, PROTOBUF, Reply, form};
use crate::process::{Outcome, Process, Server, eventually, run};
use crate::wire::{self, Form, T, named, series};

/// Takes minutes on the data of [`write_hog`].
pub const HEAVY: &str = "max_over_time(mad_over_time(hog[10m])[10m:10ms])";
const HOG_SAMPLES: i64 = 100_000;

pub fn write_hog(client: Client) {
    let mut dice = fastrand::Rng::with_seed(1);
    client.write(&[series("hog", (0..HOG_SAMPLES).map(|at| (T - 10 * at, dice.f64())))]).expect(204, "");
}

pub fn ask(client: Client, query: &str) -> Reply {
    client.get(&format!("/api/v1/query?{}", form(&[("query", query), ("time", &(T / 1000).to_string())])))
}

pub fn ask_aside(client: Client, query: &'static str) -> JoinHandle<Reply> {
    spawn(move || ask(client, query))
}

pub fn active(client: Client) -> Vec<Value> {
    client.api_by_get("status/active_queries", &[])["data"].as_array().unwrap().clone()
}

/// Waits until `count` queries are in this state, and returns them.
pub fn await_state(client: Client, state: &str, count: usize) -> Vec<Value> {
    let is_wanted = |query: &Value| query["state"] == state && query["query"] != "";
    eventually(state, || {
        Some(Vec::from_iter(active(client).into_iter().filter(is_wanted))).filter(|all| all.len() == count)
    })
}

pub fn cancel(client: Client, query: &Value) -> Reply {
    client.post(&format!("/api/v1/admin/cancel_query?id={}", query["id"]), &[], Vec::new())
}

fn events(process: &Process) -> Vec<Value> {
    let parse = |line: &str| serde_json::from_str(line).unwrap_or_else(|_| panic!("not JSON: {line}"));
    let events = Vec::<Value>::from_iter(process.log().lines().map(parse));
    assert!(events.iter().all(|event| event["level"].is_string() && event["message"].is_string()));
    events
}

fn events_with(server: &Server, words: &str) -> Vec<Value> {
    events(&server.process).into_iter().filter(|event| event["message"].as_str().unwrap().contains(words)).collect()
}

#[test]
fn a_heavy_query_is_listed_cancelled_logged_and_ranked() {
    let server = Server::start(&["--enable-admin-api", "--log-slow-queries", "1ms", "--log-format", "json"]);
    let client = server.client;
    write_hog(client);
    let heavy = ask_aside(client, HEAVY);
    let listed = eventually("points", || active(client).pop().filter(|query| query["pointsRead"] != 0));
    assert_eq!([&listed["query"], &listed["state"], &listed["route"]], [HEAVY, "running", "/api/v1/query"]);
    assert!(listed["start"] == (T / 1000) as f64 && listed["client"].as_str().unwrap().starts_with("127.0.0.1:"));
    assert_eq!(listed["tiers"][0], json!({"step": "raw", "pointsRead": listed["pointsRead"]}));

    cancel(client, &listed).expect(204, "");
    heavy.join().unwrap().expect(499, r#""canceled","error":"an admin has cancelled the query""#);
    assert!(active(client).is_empty());
    cancel(client, &listed).expect(404, "is not active");
    cancel(client, &json!({})).expect(400, "expected an id");
    let [slow] = &events_with(&server, "slow query")[..] else { panic!() };
    assert_eq!([&slow["query"], &slow["id"], &slow["client"]], [&listed["query"], &listed["id"], &listed["client"]]);
    assert!(slow["error"].as_str().unwrap().contains("an admin") && slow["start"] == "2023-11-14T22:13:20Z");

    (0..3).for_each(|_| _ = ask(client, "1").expect(200, ""));
    let top = &client.api("status/top_queries", &[("topN", "1")])["data"];
    let (by_count, by_points) = (&top["topByCount"][0], &top["topByPointsRead"][0]);
    assert!(by_count["query"] == "1" && by_count["count"] == 3 && top["topByCount"][1].is_null());
    assert!(by_points["query"] == HEAVY && by_points["failures"] == 1);
    assert_eq!(slow["points"], format!("raw={} 5m=0 1h=0", by_points["pointsRead"]));
    client.get("/api/v1/status/top_queries?topN=101").expect(400, "from 1 to 100");
    let long_form = form(&[("topN", &"1".repeat(2000))]).into_bytes();
    let as_form = [("Content-Type", "application/x-www-form-urlencoded")];
    client.post("/api/v1/status/top_queries", &as_form, long_form).expect(400, "send only topN");
}

#[test]
fn every_kind_of_read_is_known_by_its_text_times_points_and_credential() {
    let auth = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&auth, "write anyone\nread bearer s3cret\n").unwrap();
    let server = Server::start(&["--auth-file", auth.path().to_str().unwrap(), "--log-slow-queries", "1ms"]);
    let client = server.client;
    let hour_s = T / 3_600_000 * 3600;
    client.write(&[series("m", (1..=480).map(|at| (1000 * hour_s + 15_000 * at, at as f64)))]).expect(204, "");
    let token = [("authorization", "Bearer s3cret")];
    let get =
        |path: &str| client.begin("GET", path, &token, Vec::new()).and_then(Reply::collect).unwrap().expect(200, "");
    let (start, end) = (hour_s, hour_s + 7200);
    let long = format!("m{{a!='{}'}}", "x".repeat(3000));
    get(&format!("/api/v1/query_range?query=m&start={start}&end={end}&step=60&token=s3cret"));
    get(&format!("/api/v1/series?match[]=m&match[]=n&start={start}&end={end}&token=s3cret"));
    get(&format!("/api/v1/label/job/values?{}", form(&[("match[]", &long)])));
    get(&format!("/api/v1/data?chart=m&after={start}&before={end}&points=2"));
    get(&format!("/api/v1/badge.svg?chart=m&after={start}&before={end}"));
    get(&format!("/page/chart?query=m&start={}&end={end}", end - 21_600));
    let read = wire::read_request(&[named("m")], Form::StreamedChunks);
    client.post("/api/v1/read", &[PROTOBUF, &token].concat(), read).expect(200, "");

    let top = eventually("all to end", || {
        let top = serde_json::from_slice::<Value>(&get("/api/v1/status/top_queries").body).unwrap();
        top["data"]["topByCount"].as_array().filter(|all| all.len() == 7).cloned()
    });
    let cut = format!("{}…", &format!("name=job&match[]={long}")[..2048]);
    for (route, text, range_s, step_s, reads_points) in [
        ("/api/v1/query_range", "m", Some(7200), Some(60.0), true),
        ("/api/v1/series", "match[]=m&match[]=n", Some(7200), None, false),
        ("/api/v1/label/{name}/values", &cut, None, None, false),
        ("/api/v1/data", "chart=m", Some(7200), Some(3600.0), true),
        ("/api/v1/badge.svg", "chart=m", Some(7200), Some(7200.0), true),
        ("/page/chart", "m", Some(21_600), Some(60.0), true),
        ("/api/v1/read", r#"{__name__=~"m"}"#, None, None, true),
    ] {
        let entry = top.iter().find(|entry| entry["route"] == route).unwrap();
        let found = ["query", "timeRangeSeconds", "step", "credential"].map(|name| &entry[name]);
        assert_eq!(json!(found), json!([text, range_s, step_s, "line 2"]), "{route}");
        assert_eq!(entry["pointsRead"] != 0, reads_points, "{route}");
    }
    assert!(!json!(top).to_string().contains("s3cret") && !server.process.log().contains("s3cret"));
}

#[test]
fn a_query_that_ran_at_a_crash_is_named_once_and_cannot_forge_a_line() {
    let server = Server::start(&[]);
    write_hog(server.client);
    ask(server.client, "vector(12345)").expect(200, "");
    let query = form(&[("query", &format!("{HEAVY} #\r\n# ERROR forged")), ("time", &(T / 1000).to_string())]);
    let _waiting = server.client.raw(format!("GET /api/v1/query?{query} HTTP/1.1\r\n\r\n"));
    eventually("points", || active(server.client).pop().filter(|query| query["pointsRead"] != 0));
    let mut server = server;
    server.process.signal(rustix::process::Signal::KILL);
    server.process.wait();
    run(server.home(), &["verify", "--data-dir", "data"]).expect(0, "");

    let mut server = server.restart(&[]);
    let log = server.process.log();
    let [line] = Vec::from_iter(log.lines().filter(|line| line.contains("was running")))[..] else { panic!() };
    assert!(line.contains(&format!(r#"query="{HEAVY} #\r\n# ERROR forged""#)) && line.contains("client=127.0.0.1:"));
    assert_eq!(server.client.metric("promtier_interrupted_queries"), Some(1.0));
    server.stop();
    assert!(!server.home().join("data/active-queries").exists());
}

#[test]
fn each_limit_that_is_hit_is_logged_once_with_its_name() {
    let flags = ["--log-format=json", "--max-query-samples=1000", "--max-active-series=1", "--max-read-size=1KiB"];
    let server = Server::start(&flags);
    let client = server.client;
    write_hog(client);
    for number in 0..5 {
        ask(client, &format!("sum_over_time(hog[{}m])", 1 + number)).expect(422, "");
        client.write(&[series(&format!("m{number}"), [(T, 1.0)])]).expect(400, "");
        client.write(&[series(&"x".repeat(20_000 + number), [(T, 1.0)])]).expect(400, "");
        client.ask(&[named("hog")], Form::Samples).expect(400, "");
        client.get("/api/v1/query_range?query=1&start=0&end=20000&step=1").expect(400, "");
    }
    for (words, limit) in [
        ("--max-query-samples", json!("max-query-samples")),
        ("--max-active-series", json!("max-active-series")),
        ("--max-read-size", json!("max-read-size")),
        ("11,000 points", Value::Null),
        ("__name__=\"xxx", Value::Null),
    ] {
        let [event] = &events_with(&server, words)[..] else { panic!("{words}") };
        assert_eq!(event["limit"], limit);
    }
    assert_eq!(events_with(&server, "--max-query-samples")[0]["query"], "sum_over_time(hog[1m])");
    let failed = &client.api("status/top_queries", &[])["data"]["topByPointsRead"];
    assert!(
        failed.as_array().unwrap().iter().any(|entry| entry["route"] == "/api/v1/query" && entry["pointsRead"] != 0)
    );

    let _oversized = client.raw(format!("GET / HTTP/1.1\r\n{}\r\n", "x: x\r\n".repeat(101)));
    eventually("the line", || events_with(&server, "headers are over their limit").pop());
}

#[test]
fn the_errors_of_a_start_are_json_too() {
    let home = tempfile::tempdir().unwrap();
    let config = home.path().join("config");
    std::fs::write(&config, "log-format = 'json'").unwrap();
    let config = config.to_str().unwrap();
    for (flags, status, words) in [
        (&["--no-such-flag", "--log-format", "json"][..], 2, "--no-such-flag"),
        (&["--config", config, "--tiers", "x"], 2, "tiers is"),
        (&["--log-format=json", "--data-dir", config], 1, "cannot open"),
    ] {
        let output = Outcome::of(Server::command(home.path()).args(flags)).expect(status, words).stderr;
        let events = Vec::from_iter(output.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()));
        assert_eq!(events.last().unwrap()["level"], "error");
    }
}
