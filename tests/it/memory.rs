//! Under a memory limit, the server refuses work and goes on.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use promtier::{Labels, Sample};
use prost::Message;

use crate::client::{Client, PROTOBUF, Reply, form};
use crate::process::{Outcome, Server, eventually, limited, status_bytes};
use crate::wire::proto::histogram::Count;
use crate::wire::{self, FORMS, Series, T, named, proto, series};

const LIMIT_BYTES: u64 = 64 << 20;
const FLAGS: &[&str] = &["--memory-limit", "64MiB"];

/// Watches a server's resident memory besides mapped files, as a container's limit does.
struct Watch {
    is_done: Arc<AtomicBool>,
    peak_bytes: JoinHandle<u64>,
}

impl Watch {
    fn of(server: &Server) -> Self {
        let pid = server.process.id();
        let is_done = Arc::new(AtomicBool::new(false));
        let flag = is_done.clone();
        let peak_bytes = thread::spawn(move || {
            let mut peak_bytes = 0;
            while let Some(bytes) = status_bytes(pid, "RssAnon") {
                peak_bytes = peak_bytes.max(bytes);
                if flag.load(Relaxed) {
                    break;
                }
                thread::sleep(Duration::from_millis(2));
            }
            peak_bytes
        });
        Self { is_done, peak_bytes }
    }

    #[track_caller]
    fn assert_limit_held(self) {
        self.is_done.store(true, Relaxed);
        let peak_bytes = self.peak_bytes.join().unwrap();
        assert!((1..=LIMIT_BYTES).contains(&peak_bytes), "the peak was {} MiB", peak_bytes >> 20);
    }
}

/// Sends a write as a sender does: again after each 503.
fn send(client: Client, body: &[u8]) -> Reply {
    eventually("a write to be taken", || {
        let reply = client.post("/api/v1/write", PROTOBUF, body.to_vec());
        if reply.status == 503 {
            thread::sleep(Duration::from_millis(100));
            return None;
        }
        Some(reply)
    })
}

/// Series of one sample, each with a label value of its own of this width.
fn requests(numbers: Range<usize>, width: usize) -> Vec<Series> {
    let labels = |number| Labels::new([("__name__", "req"), ("id", &*format!("{number:x<width$}"))]);
    numbers.map(|number| (labels(number), vec![Sample::new(T, 1.0)])).collect()
}

/// Writes new series, a known one among them, until some are refused. Returns how many had been sent before.
fn explode(client: Client, per_write: usize, width: usize) -> usize {
    client.write(&[series("known", [(T, 0.0)])]).expect(204, "");
    let is_refused = |&first: &usize| {
        let sent = [requests(first..first + per_write, width), vec![series("known", [(T + 1, first as f64)])]].concat();
        let reply = send(client, &wire::write_request(&sent));
        reply.status != 204 && reply.expect(400, "--memory-limit has no room").status == 400
    };
    let sent = (0..200).map(|write| write * per_write).find(is_refused).expect("no series was refused");
    assert_eq!(client.read(named("known"), FORMS[0]), [series("known", [(T, 0.0), (T + 1, sent as f64)])]);
    sent
}

fn in_parallel<R: Send>(count: usize, work: impl Fn(usize) -> R + Sync) -> Vec<R> {
    let work = &work;
    thread::scope(|scope| {
        let threads = Vec::from_iter((0..count).map(|number| scope.spawn(move || work(number))));
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

/// Makes a request four times at once. Each must be refused in the limit's name.
#[track_caller]
fn assert_refused(what: &str, request: impl Fn() -> Reply + Sync) {
    for reply in in_parallel(4, |_| request()) {
        let is_refusal = [400, 422, 503].contains(&reply.status) && reply.text().contains("--memory-limit");
        assert!(is_refusal, "{what}: {} {:.200}", reply.status, reply.text());
    }
}

fn get(client: Client, route: &str, params: &[(&str, &str)]) -> Reply {
    client.get(&format!("/api/v1/{route}?{}", form(params)))
}

/// The value of an instant query, a few minutes after `T`.
fn value(client: Client, query: &str) -> String {
    let answer = client.api("query", &[("query", query), ("time", &(T / 1000 + 200).to_string())]);
    answer["data"]["result"][0]["value"][1].as_str().unwrap_or_else(|| panic!("{answer}")).into()
}

/// Kills the server, and checks that it starts within the limit.
fn crash_and_restart(server: Server) -> Server {
    let server = server.restart(FLAGS);
    // This peak also counts the program's own mapped file.
    let file_bytes = status_bytes(server.process.id(), "RssFile").unwrap();
    assert!(server.process.peak_memory_bytes() - file_bytes < LIMIT_BYTES);
    server
}

#[test]
fn a_flood_of_new_series_is_refused_and_known_ones_go_on_also_after_a_crash() {
    let server = Server::start(FLAGS);
    let watch = Watch::of(&server);
    let sent = explode(server.client, 4000, 32);
    assert!((20_000..50_000).contains(&sent), "{sent}");
    let metric = |name: &str| server.client.metric(name).unwrap();
    assert_eq!(metric("promtier_memory_limit_bytes"), LIMIT_BYTES as f64);
    assert!(metric("promtier_memory_pool_bytes{part=\"index\"}") > 1e6 && metric("promtier_memory_used_bytes") > 5e6);
    assert_eq!(metric("promtier_limit_hits_total{limit=\"memory-limit\"}"), 1.0);
    assert_refused("the list of charts", || get(server.client, "charts", &[("after", "1000000000")]));
    watch.assert_limit_held();

    let server = crash_and_restart(server);
    let watch = Watch::of(&server);
    server.client.write(&requests(0..4000, 32)).expect(204, "");
    server.client.write(&requests(100_000..110_000, 32)).expect(400, "--memory-limit");
    watch.assert_limit_held();
}

#[test]
fn long_labels_are_counted_by_their_size_in_writes_and_on_every_route() {
    let mut server = Server::start(FLAGS);
    let watch = Watch::of(&server);
    let sent = explode(server.client, 100, 16_000);
    assert!((300..700).contains(&sent), "{sent}");
    watch.assert_limit_held();

    // A run under a higher limit leaves more labels on disk than the lower limit could hold.
    server = server.restart(&["--memory-limit", "1GiB", "--enable-admin-api"]);
    (1..5).for_each(|part| _ = server.client.write(&requests(1000 * part..1000 * part + 900, 16_000)).expect(204, ""));
    server.client.post("/api/v1/admin/flush", &[], Vec::new()).expect(204, "");
    let server = crash_and_restart(server);
    let client = server.client;
    let watch = Watch::of(&server);
    let time = &(T / 1000).to_string();
    for (route, params) in [
        ("query", &[("query", "count(req)"), ("time", time)][..]),
        ("series", &[("match[]", "req")]),
        ("label/id/values", &[]),
        ("status/tsdb", &[("start", "0")]),
        ("data", &[("chart", "req")]),
        ("allmetrics", &[("after", "1000000000")]),
    ] {
        assert_refused(route, || get(client, route, params));
    }
    FORMS.into_iter().for_each(|form| assert_refused("remote read", || client.ask(&[named("req")], form)));
    assert_eq!(value(client, "count(known)"), "1");
    watch.assert_limit_held();
}

#[test]
fn queries_with_large_working_data_or_answers_are_refused_and_smaller_ones_wait_for_each_other() {
    let server = Server::start(FLAGS);
    let client = server.client;
    let watch = Watch::of(&server);
    let mut all = requests(0..900, 4);
    all.iter_mut().for_each(|(_, samples)| samples.push(Sample::new(T + 10_000_000, 1.0 / 3.0)));
    client.write(&all).expect(204, "");
    let [start, end] = [T / 1000, T / 1000 + 10_000].map(|time_s| time_s.to_string());
    let range = |query: &str, step: &str| {
        let params = [("query", query), ("start", &start), ("end", &end), ("step", step), ("lookback_delta", "1d")];
        get(client, "query_range", &params)
    };
    assert_refused("columns", || range("req", "1"));
    range("req", "6").expect(422, "--memory-limit");
    assert_refused("a subquery", || range("max_over_time(req[1d:20ms])", "100000"));
    assert_refused("a pattern", || range(&format!("req{{id=~'{}'}}", "[ab]{1000}".repeat(400)), "100000"));
    assert_refused("a table", || {
        get(client, "data", &[("chart", "req"), ("after", &start), ("before", &end), ("points", "10000")])
    });
    // These grow bit by bit, so some must start over.
    in_parallel(4, |_| range("count(sum by (id) (req))", "12").expect(200, ""));
    watch.assert_limit_held();
}

#[test]
fn many_large_writes_at_once_are_all_stored_and_survive_a_crash() {
    let flags = [FLAGS, &["--max-concurrent-writes", "16"]].concat();
    let server = Server::start(&flags);
    let client = server.client;
    let watch = Watch::of(&server);
    let noise = wire::noise(150, 1000);
    let renamed =
        |(labels, samples): &Series| (Labels::new(labels.iter().chain([("sender", "????")])), samples.clone());
    let series = noise.iter().map(|series| wire::time_series(&renamed(series))).collect();
    let message = proto::WriteRequest { series, metadata: vec![] }.encode_to_vec();
    let marker = regex::bytes::Regex::new(r"\?{4}").unwrap();
    let snappy = |message: &[u8]| snap::raw::Encoder::new().compress_vec(message).unwrap();
    let body = |sender: usize| snappy(&marker.replace_all(&message, format!("{sender:04}").as_bytes()));
    in_parallel(16, |sender| send(client, &body(sender)).expect(204, ""));
    let twice = [named("noise.*"), named("noise.*")];
    assert_refused("the samples form", || client.ask(&twice, FORMS[0]));
    send(client, &snappy(&message.repeat(4))).expect(400, "raise --memory-limit");
    watch.assert_limit_held();

    let server = crash_and_restart(server);
    assert_eq!(value(server.client, "sum(count_over_time(noise_0149[1h] offset -30m))"), "16000");
}

#[test]
fn histograms_count_by_their_size_in_memory_and_not_on_the_wire() {
    let server = Server::start(FLAGS);
    let client = server.client;
    let watch = Watch::of(&server);
    let histogram = |at: i64| proto::Histogram {
        count: Some(Count::IntCount(4000 * (at as u64 + 1))),
        positive_spans: vec![proto::Span { offset: 0, length: 4000 }],
        positive_differences: [vec![at + 1], vec![0; 3999]].concat(),
        time_ms: T + 1000 * at,
        ..Default::default()
    };
    let histograms = Vec::from_iter((0..100).map(|at| histogram(at).encode_to_vec()));
    let body = |numbers| {
        let with_histograms = |(labels, _): Series| proto::TimeSeries {
            histograms: histograms.clone(),
            ..wire::time_series(&(labels, Vec::new()))
        };
        let series = requests(numbers, 4).into_iter().map(with_histograms).collect();
        wire::compress(&proto::WriteRequest { series, metadata: vec![] })
    };
    in_parallel(8, |sender| send(client, &body(sender..sender + 1)).expect(204, ""));
    // 6 MB on the wire.
    send(client, &body(100..115)).expect(400, "--memory-limit");
    assert_refused("a range vector", || {
        get(client, "query", &[("query", "req[1h]"), ("time", &(T / 1000 + 200).to_string())])
    });
    assert_eq!(value(client, "count(req)"), "8");
    watch.assert_limit_held();
}

#[test]
fn an_rlimit_is_found_and_holds_without_a_flag() {
    for (rlimit, source) in [("-d 200000", "rlimit on data"), ("-v 600000", "rlimit on address space")] {
        let server = Server::start_limited(&[rlimit], &[]);
        assert!(server.process.log().contains(source));
        explode(server.client, 200, 16_000);
        let subquery = "max_over_time(vector(1)[1d:20ms]) + max_over_time(vector(2)[1d:20ms])";
        assert_refused(source, || get(server.client, "query", &[("query", subquery)]));
        server.client.write(&[series("known", [(T + 2, 1.0)])]).expect(204, "");
    }
}

#[test]
fn a_limit_too_small_to_run_under_stops_the_start() {
    let home = tempfile::tempdir().unwrap();
    Outcome::of(Server::command(home.path()).args(["--memory-limit", "63MiB"])).expect(2, "from 64MiB");
    let mut command = limited(&Server::command(home.path()), &["-d 80000"]);
    Outcome::of(&mut command).expect(1, "the rlimit on data leaves 30 MiB for --memory-limit");
    assert!(!home.path().join("data").exists());
}

#[test]
fn the_limit_on_active_series_names_its_flag_and_shows_in_the_metrics() {
    let server = Server::start(&["--max-active-series", "3"]);
    server.client.write(&requests(0..5, 1)).expect(400, "the 3 series that --max-active-series allows");
    server.client.write(&requests(0..3, 1)).expect(204, "");
    let names = ["hourly_active_series", "hourly_active_series_limit", "limit_hits_total{limit=\"max-active-series\"}"];
    assert_eq!(names.map(|name| server.client.metric(&format!("promtier_{name}")).unwrap()), [3.0, 3.0, 1.0]);
}
