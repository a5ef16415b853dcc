//! promtier beside real Prometheus. These tests are ignored unless asked for, and then fail if a peer is missing:
//!
//! ```text
//! .ci/install-peers && cargo test -- --ignored
//! ```

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;

use crate::client::{Client, Http};
use crate::process::{Process, Server, eventually};
use crate::wire::{Form, T, named, noise, series};

pub fn peer(name: &str) -> Command {
    let default = || std::env::home_dir().unwrap().join(".cache/promtier-peers");
    let path = std::env::var_os("PEERS").map_or_else(default, PathBuf::from).join("bin").join(name);
    assert!(path.exists(), "{} is missing; run .ci/install-peers", path.display());
    Command::new(path)
}

/// Runs Prometheus on a file of `examples/`, changed only in promtier's port and to go faster.
pub fn prometheus(program: &str, example: &str, server: &Server) -> (Process, Client) {
    prometheus_reading_at("/api/v1/read", program, example, server)
}

/// The same, with another path and query in the URL of remote read.
pub fn prometheus_reading_at(target: &str, program: &str, example: &str, server: &Server) -> (Process, Client) {
    let config = fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("examples").join(example)).unwrap();
    let config = config
        .replace("/api/v1/read", target)
        .replace("127.0.0.1:9201", &server.client.address.to_string())
        .replace("scrape_interval: 15s", "scrape_interval: 200ms")
        .replace("batch_send_deadline: 5s", "batch_send_deadline: 200ms");
    let path = server.home().join(example);
    fs::write(&path, config).unwrap();
    let mut command = peer(program);
    command.arg(format!("--config.file={}", path.display())).arg("--web.listen-address=127.0.0.1:0");
    command.arg(format!("--storage.tsdb.path={}", path.with_extension("data").display()));
    let mut process = Process::start(&mut command, path.with_extension("log"));
    let client = process.ready("Listening on");
    (process, client)
}

/// Runs vmagent in `home`. The flags must say where it listens.
pub fn vmagent<'a>(home: &Path, flags: impl IntoIterator<Item = &'a str>) -> (Process, Client) {
    start_victoria(peer("vmagent").current_dir(home).args(flags), home.join("vmagent.log"))
}

/// Starts one of VictoriaMetrics's programs, and finds its port in its log.
pub fn start_victoria(command: &mut Command, log: PathBuf) -> (Process, Client) {
    let process = Process::start(command, log);
    let address = eventually("the program's port", || {
        process.log().split_once("started server at http://")?.1.split_once('/')?.0.parse().ok()
    });
    (process, Client { address, http: Http::One })
}

/// The client that Home Assistant uses.
#[test]
#[ignore = "needs PyPI's netdata, from .ci/install-peers"]
fn the_python_client_of_netdata_works_unchanged() {
    let server = Server::start(&[]);
    let scrapes = |values: [f64; 2]| [T + 7000, T + 22_000].into_iter().zip(values);
    server
        .client
        .write(&[series("load", scrapes([1.0, 2.5])), series("jobs_total", scrapes([0.0, 45.0]))])
        .expect(204, "");
    let script = "
import asyncio, json, sys, netdata
async def main():
    client = netdata.Netdata('127.0.0.1', port=int(sys.argv[1]), timeout=60)
    await client.get_chart('load')
    await client.get_allmetrics()
    await client.get_alarms()
    await client.get_info()
    print(json.dumps([client.values, client.metrics, client.alarms, client.info]))
asyncio.run(main())";
    let output = peer("python-netdata")
        .env_clear()
        .args(["-c", script, &server.client.address.port().to_string()])
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let [values, metrics, alarms, info]: [Value; 4] = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(values["load"], 2.5);
    assert_eq!(metrics["jobs_total"]["units"], "events/s");
    assert_eq!(metrics["jobs_total"]["dimensions"]["jobs_total"]["value"], 3.0);
    assert_eq!(alarms["alarms"], serde_json::json!({}));
    assert_eq!(info["charts-count"], 2);
}

fn query_range(client: Client, query: &str, start_ms: i64, end_ms: i64) -> Value {
    let [start, end] = [start_ms, end_ms].map(|time_ms| time_ms as f64 / 1000.0);
    let form = format!("query={query}&start={start}&end={end}&step=0.5");
    let headers = [("content-type", "application/x-www-form-urlencoded")];
    let answer = client.post("/api/v1/query_range", &headers, form.into()).expect(200, "");
    let answer: Value = serde_json::from_slice(&answer.body).unwrap();
    assert!(answer["warnings"].is_null() && answer["data"]["result"][0].is_object(), "{query}: {answer}");
    answer["data"]["result"].clone()
}

fn one_writes_and_another_reads(program: &str) {
    let server = Server::start(&[]);
    let (_writing, writer) = prometheus(program, "prometheus-write.yml", &server);
    let (_reading, reader) = prometheus(program, "prometheus-read.yml", &server);
    let scrapes = eventually("forty scrapes", || {
        let (_, scrapes) = server.client.read(named("up"), Form::Samples).pop()?;
        (scrapes.len() >= 40).then_some(scrapes)
    });
    assert!(scrapes.iter().any(|scrape| scrape.value == 1.0), "Prometheus cannot scrape promtier");
    for query in [
        "{job=\"promtier\"}",
        "rate(process_cpu_seconds_total[2s])",
        "max by (code) (promtier_http_requests_total offset 1s)",
        "max_over_time(process_open_fds[2s:500ms])",
    ] {
        let [found, expected] =
            [reader, writer].map(|client| query_range(client, query, scrapes[15].time_ms, scrapes[30].time_ms));
        assert_eq!(found, expected, "{query}");
    }
    reader.get("/api/v1/series?match[]=up").expect(200, "\"job\":\"promtier\"");
}

#[test]
#[ignore = "needs .ci/install-peers"]
fn prometheus_3_writes_and_another_reads_streamed_chunks() {
    one_writes_and_another_reads("prometheus");
}

#[test]
#[ignore = "needs .ci/install-peers"]
fn prometheus_2_writes_and_another_reads_samples() {
    one_writes_and_another_reads("prometheus2");
}

#[test]
#[ignore = "needs .ci/install-peers"]
fn the_metrics_of_promtier_pass_promtool() {
    let server = Server::start(&["--enable-admin-api"]);
    server.client.write(&noise(3, 2000)).expect(204, "");
    server.client.post("/api/v1/admin/flush", &[], Vec::new()).expect(204, "");
    server.client.read(named(".+"), Form::StreamedChunks);
    let path = server.home().join("metrics");
    fs::write(&path, server.client.get("/metrics").expect(200, "promtier_").body).unwrap();
    let output = peer("promtool").args(["check", "metrics"]).stdin(fs::File::open(path).unwrap()).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}
