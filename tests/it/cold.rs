//! The walk through `docs/cold-store.md`, on a folder and on SeaweedFS.

use std::fs;
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::Command;

use promtier::{Labels, Sample};
use rustix::process::Signal;
use serde_json::{Value, json};
use tempfile::{TempDir, TempPath};

use crate::client::{Client, Http, Reply, form};
use crate::peers::peer;
use crate::process::{Process, Server, eventually};
use crate::wire::{FORMS, Form, Series, named, series};

const HOUR_MS: i64 = 3_600_000;
const DAY_MS: i64 = 24 * HOUR_MS;
/// A midnight, at which the month of old samples ends.
const END_MS: i64 = 19_700 * DAY_MS;
pub const KEY: &str = "the-access-key";
pub const SECRET: &str = "the-secret-key";
const READS: &str = "promtier_cold_requests_total{operation=\"read\"}";

/// A data folder, and the settings that reach its cold store.
struct Node {
    home: TempDir,
    variables: Vec<(&'static str, String)>,
}

impl Node {
    fn new(variables: &[(&'static str, String)]) -> Self {
        Self { home: tempfile::tempdir().unwrap(), variables: variables.into() }
    }

    fn command(&self) -> Command {
        let mut command = Server::command(self.home.path());
        command.envs(self.variables.iter().cloned()).env("PROMTIER_COLD_AFTER", "7d");
        command.env("PROMTIER_ENABLE_ADMIN_API", "true").env("PROMTIER_LOG_LEVEL", "debug");
        command
    }

    fn start(&self) -> (Process, Client) {
        let mut process = Process::start(&mut self.command(), self.home.path().join("log"));
        let client = process.ready("listening on ");
        (process, client)
    }

    /// Runs a command to its end, checks its status and words, and returns all that it printed.
    #[track_caller]
    fn expect(&self, arguments: &[&str], status: i32, words: &str) -> String {
        let mut process = Process::start(self.command().args(arguments), self.home.path().join("output"));
        let found = process.wait().code();
        let output = process.log();
        assert!(found == Some(status) && output.contains(words), "expected {status} {words:?}, got {found:?}");
        output
    }

    fn local_datafiles(&self) -> usize {
        let tiers =
            ["tier0", "tier1", "tier2"].map(|tier| fs::read_dir(self.home.path().join("data").join(tier)).unwrap());
        tiers
            .into_iter()
            .flatten()
            .filter(|entry| entry.as_ref().unwrap().path().extension() == Some("ndf".as_ref()))
            .count()
    }
}

/// Thirty days of two metrics, in the order of their labels.
fn month(instances: usize) -> Vec<Series> {
    let mut dice = fastrand::Rng::with_seed(1);
    let times = || (1..=60 * 24).map(|at| END_MS - 30 * DAY_MS + at * HOUR_MS / 2);
    let all = ["load", "temperature"].into_iter().flat_map(|name| (0..instances).map(move |instance| (name, instance)));
    let one = |(name, instance)| {
        let labels = Labels::new([("__name__", name), ("instance", &*format!("{instance:04}")), ("job", "node")]);
        (labels, times().map(|time_ms| Sample::new(time_ms, dice.u16(..).into())).collect())
    };
    all.map(one).collect()
}

fn admin(client: Client, path: &str) -> Reply {
    client.post(&format!("/api/v1/admin/{path}"), &[], Vec::new())
}

fn month_query(client: Client) -> Reply {
    let [start, end] = [END_MS - 30 * DAY_MS + HOUR_MS, END_MS].map(|time_ms| (time_ms / 1000).to_string());
    let params = [("query", "sum(avg_over_time(load[1h]))"), ("start", &start), ("end", &end), ("step", "1h")];
    client.get(&format!("/api/v1/query_range?{}", form(&params)))
}

/// Goes through the steps of the manual. `set_up` takes the store down and brings it back. Returns the logs, and all
/// other text that a user gets to see.
pub fn walk(variables: &[(&'static str, String)], instances: usize, set_up: &dyn Fn(bool)) -> String {
    let node = Node::new(variables);
    let old = month(instances);
    let mut seen = String::new();
    let (process, client) = node.start();
    old.chunks(50).for_each(|some| drop(client.write(some).expect(204, "")));
    admin(client, "flush").expect(204, "");
    let answer = month_query(client).expect(200, "").text();
    assert_eq!(
        serde_json::from_str::<Value>(&answer).unwrap()["data"]["result"][0]["values"].as_array().unwrap().len(),
        720
    );
    eventually("the datafiles to leave", || (node.local_datafiles() == 0).then_some(()));
    Node::new(variables).expect(&[], 1, "belongs to another data folder");
    seen += &(client.get("/api/v1/status/flags").text()
        + &client.get("/").expect(200, " cold</small>").text()
        + &process.log());

    drop(process);
    set_up(false);
    let (process, client) = node.start();
    let now_ms = jiff::Timestamp::now().as_millisecond();
    let recent = [series("recent", [(now_ms, 1.0)])];
    client.write(&recent).expect(204, "");
    admin(client, "flush").expect(204, "");
    client.get("/api/v1/query?query=recent").expect(200, "\"1\"]");
    client.get("/api/v1/data?chart=recent").expect(200, "");
    seen += &month_query(client).expect(503, "the cold store").text();
    FORMS.into_iter().for_each(|form| drop(client.ask(&[named(".+")], form).expect(503, "the cold store")));
    let inside = format!("start={}&end={}", (END_MS - 3 * DAY_MS) / 1000 + 1, (END_MS - 3 * DAY_MS) / 1000 + 2);
    for path in
        ["data?chart=load", "badge.svg?chart=load", "chart?chart=load", &format!("series?match[]=load&{inside}")]
    {
        client.get(&format!("/api/v1/{path}")).expect(503, "");
    }
    admin(client, "cold/sync").expect(503, "the cold store");

    set_up(true);
    eventually("the store to be back", || (admin(client, "cold/sync").status == 204).then_some(()));
    let before = client.metric(READS).unwrap();
    assert!(month_query(client).expect(200, "").text() == answer);
    let requests = client.metric(READS).unwrap() - before;
    let pages = ["disk", "extent_cache"]
        .map(|source| client.metric(&format!("promtier_pages_read_total{{tier=\"2\",source=\"{source}\"}}")).unwrap());
    println!("a 30-day query over {instances} series read {} hourly pages in {requests} requests", pages[0] + pages[1]);
    assert!((1.0..=5.0).contains(&requests) && pages[0] + pages[1] >= instances as f64);
    assert!(
        client.metric("promtier_tier_cold_bytes{tier=\"2\"}") > Some(0.0)
            && client.metric("promtier_cold_up") == Some(1.0)
    );
    client.write(&[series("unsynced", [(now_ms, 1.0)])]).expect(204, "");
    seen += &process.log();
    drop(process);
    // The 5-minute tier is virtual, and has no datafile.
    seen += &node.expect(&["verify"], 0, "2 datafiles of");
    node.expect(&["inspect", "--files"], 0, "datafile-1-0000000001.ndf    cold");
    node.expect(&["export", "--match", "load{instance=\"0001\"}"], 0, "load{instance=\"0001\",job=\"node\"}");

    let successor = Node::new(variables);
    seen += &successor.expect(&["restore"], 0, "it holds what was acknowledged before");
    let (process, client) = successor.start();
    assert!(client.read(named(".+"), Form::StreamedChunks) == [&old[..instances], &recent, &old[instances..]].concat());
    node.expect(&[], 1, "belongs to another data folder");
    admin(client, "tsdb/delete_series?match[]=temperature").expect(204, "");
    admin(client, "tsdb/clean_tombstones").expect(204, "");
    assert!(client.read(named("load|temperature"), Form::Samples) == old[..instances]);
    drop(process);
    successor.expect(&["verify"], 0, "sound");
    node.expect(&["verify"], 0, "made by another data folder");
    seen + &node.expect(&["adopt"], 0, "now owns the cold store") + &node.expect(&["config"], 0, "cold-store = ")
}

#[test]
fn a_folder_serves_as_the_cold_store() {
    let home = tempfile::tempdir().unwrap();
    let mounted = home.path().join("mounted");
    let away = home.path().join("away");
    let set_up = |is_up| if is_up { fs::rename(&away, &mounted) } else { fs::rename(&mounted, &away) }.unwrap();
    walk(&[("PROMTIER_COLD_STORE", format!("file://{}/node", mounted.display()))], 4, &set_up);
}

#[test]
fn a_start_and_a_restore_point_sweep_what_interrupted_uploads_have_left_in_a_folder() {
    let cold = tempfile::tempdir().unwrap();
    let leftovers = ["points", "sealed", "current"].map(|folder| cold.path().join(folder).join("0123#1"));
    let leave = || {
        for path in &leftovers {
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, "half an object").unwrap();
        }
    };
    leave();
    let node = Node::new(&[("PROMTIER_COLD_STORE", format!("file://{}", cold.path().display()))]);
    let (process, client) = node.start();
    assert!(leftovers.iter().all(|path| !path.exists()));
    leave();
    admin(client, "cold/sync").expect(204, "");
    assert!(leftovers.iter().all(|path| !path.exists()) && !process.log().contains("hard links"));
}

#[test]
fn unusable_cold_store_settings_are_rejected_without_showing_credentials() {
    let endpoint = ("PROMTIER_COLD_ENDPOINT", "http://127.0.0.1:1".to_owned());
    let node = Node::new(&[endpoint]);
    node.expect(&["config", "--cold-store", "s3://bucket"], 2, "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY");
    for (flag, scheme) in [("--cold-store", "s3"), ("--cold-endpoint", "http")] {
        let output =
            node.expect(&["config", flag, &format!("{scheme}://{KEY}:{SECRET}@127.0.0.1")], 2, "without credentials");
        assert!(!output.contains(SECRET));
    }
    node.expect(&["restore"], 1, "--cold-store");
}

/// SeaweedFS with one bucket and one pair of keys, clients of its S3 service and its filer, and the sockets that it
/// would leave behind.
pub fn seaweedfs(home: &Path) -> (Process, [Client; 2], Vec<TempPath>) {
    let keys = json!([{"accessKey": KEY, "secretKey": SECRET}]);
    let identities = json!({"identities": [{"name": "promtier", "credentials": keys, "actions": ["Admin"]}]});
    fs::write(home.join("s3.json"), identities.to_string()).unwrap();
    let mut command = peer("weed");
    command.env_clear().current_dir(home).args(["server", "-s3", "-ip=127.0.0.1", "-ip.bind=127.0.0.1"]);
    command.args(["-master.telemetry=false", "-master.volumeSizeLimitMB=64", "-s3.port.iceberg=0", "-s3.port.lance=0"]);
    let paths = [("dir", ""), ("s3.config", "s3.json"), ("filer.localSocket", "filer"), ("s3.localSocket", "s3")];
    command.args(paths.map(|(flag, name)| format!("-{flag}={}", PathBuf::from_iter([home, name.as_ref()]).display())));
    let listeners = [(); 8].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let addresses = listeners.map(|listener| listener.local_addr().unwrap());
    let mut sockets = Vec::new();
    for (service, pair) in ["s3", "filer", "master", "volume"].into_iter().zip(addresses.chunks(2)) {
        sockets
            .push(TempPath::try_from_path(format!("/tmp/seaweedfs-{service}-grpc-{}.sock", pair[1].port())).unwrap());
        command
            .args([format!("-{service}.port={}", pair[0].port()), format!("-{service}.port.grpc={}", pair[1].port())]);
    }
    let process = Process::start(&mut command, home.join("log"));
    let [s3, filer] = [addresses[0], addresses[2]].map(|address| Client { address, http: Http::One });
    eventually("SeaweedFS", || s3.begin("GET", "/", &[], Vec::new()).ok());
    filer.post("/buckets/metrics/", &[], Vec::new()).expect(201, "");
    (process, [s3, filer], sockets)
}

#[test]
#[ignore = "needs SeaweedFS, from .ci/install-peers"]
fn seaweedfs_serves_as_the_cold_store() {
    let home = tempfile::tempdir().unwrap();
    let (weed, [Client { address, .. }, _], _sockets) = seaweedfs(home.path());
    let variables = |secret: &str| {
        [
            ("PROMTIER_COLD_STORE", "s3://metrics/some/node".to_owned()),
            ("PROMTIER_COLD_ENDPOINT", format!("http://{address}")),
            ("AWS_ACCESS_KEY_ID", KEY.into()),
            ("AWS_SECRET_ACCESS_KEY", secret.into()),
        ]
    };
    // A stopped store accepts connections and never answers, which is the worst way to be down.
    let mut seen = walk(&variables(SECRET), 200, &|is_up| weed.signal(if is_up { Signal::CONT } else { Signal::STOP }));
    seen += &Node::new(&variables("wrong")).expect(&["restore"], 1, "SignatureDoesNotMatch");
    assert!(!seen.contains(KEY) && !seen.contains(SECRET));
}
