//! Native histograms through remote write and read, compared with a real Prometheus that is sent the same ones.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use fastrand::Rng;
use promtier::{Labels, Sample};
use prost::Message;
use serde_json::Value;

use crate::client::{Client, PROTOBUF};
use crate::peers::peer;
use crate::process::{Process, Server};
use crate::wire::proto::histogram::{Count, ZeroCount};
use crate::wire::{self, Form, T, named, proto};

const SCRAPE_MS: i64 = 15_000;
const GAUGE: i32 = 3;

/// A service that observes log-normal latencies, a random number of them between two scrapes.
#[derive(Clone, Default)]
pub struct Service {
    name: &'static str,
    mean_observations: u32,
    /// The spread of the latencies' logarithm to base 2.
    spread: f64,
    schema: i32,
    is_float: bool,
    is_gauge: bool,
    /// Whether the service also restarts, vanishes, coarsens its schema, turns into a float, and sees negative and huge
    /// numbers.
    is_wild: bool,
    /// The counts, by sign and bucket index.
    buckets: BTreeMap<(i8, i32), u64>,
    sum: f64,
}

impl Service {
    fn new(name: &'static str, schema: i32, mean_observations: u32, spread: f64) -> Self {
        Self { name, schema, mean_observations, spread, ..Self::default() }
    }

    fn custom_bounds(&self) -> Vec<f64> {
        let bounds = [-1.0, 0.0005, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0 / 3.0, 1.0, 2.5, 10.0, 1e6];
        if self.schema == -53 { bounds.to_vec() } else { Vec::new() }
    }

    fn observe(&mut self, dice: &mut Rng) {
        let log = (0..12).map(|_| dice.f64() - 0.5).sum::<f64>() * self.spread - 4.0;
        let sign = if self.is_wild && self.schema != -53 { dice.i8(-1..=1) } else { 1 };
        let index = match self.schema {
            -53 => self.custom_bounds().partition_point(|&bound| bound < log.exp2()) as i32,
            schema => (log * f64::from(schema).exp2()).ceil() as i32 * i32::from(sign.abs()),
        };
        let weight = if self.is_wild && dice.u8(..50) == 0 { 1 << dice.u32(..46) } else { 1 };
        *self.buckets.entry((sign, index)).or_default() += weight;
        self.sum += f64::from(sign) * log.exp2();
    }

    fn histogram(&self, time_ms: i64) -> proto::Histogram {
        let side = |sign: i8| {
            let mut spans = Vec::<proto::Span>::new();
            let mut counts = Vec::new();
            let mut next = 0;
            for (&(_, index), &count) in self.buckets.range((sign, i32::MIN)..=(sign, i32::MAX)) {
                match spans.last_mut() {
                    Some(span) if index == next => span.length += 1,
                    _ => spans.push(proto::Span { offset: index - next, length: 1 }),
                }
                counts.push(count as i64);
                next = index + 1;
            }
            let differences = counts.iter().scan(0, |before, &count| Some(count - std::mem::replace(before, count)));
            match self.is_float {
                true => (spans, Vec::new(), counts.iter().map(|&count| count as f64 / 15.0).collect()),
                false => (spans, differences.collect(), Vec::new()),
            }
        };
        let (negative_spans, negative_differences, negative_counts) = side(-1);
        let (positive_spans, positive_differences, positive_counts) = side(1);
        let count = self.buckets.values().sum();
        let zeros = self.buckets.get(&(0, 0)).copied().unwrap_or(0);
        let (count, zero_count) = match self.is_float {
            true => (Count::FloatCount(count as f64 / 15.0), ZeroCount::FloatZeroCount(zeros as f64 / 15.0)),
            false => (Count::IntCount(count), ZeroCount::IntZeroCount(zeros)),
        };
        let exponential_threshold = if self.is_wild { 1e-30 } else { 2f64.powi(-128) };
        proto::Histogram {
            count: Some(count),
            sum: Some(self.sum),
            schema: self.schema,
            zero_threshold: Some(if self.schema == -53 { 0.0 } else { exponential_threshold }),
            zero_count: Some(zero_count),
            negative_spans,
            negative_differences,
            negative_counts,
            positive_spans,
            positive_differences,
            positive_counts,
            reset_hint: if self.is_gauge { GAUGE } else { 0 },
            time_ms,
            custom_bounds: self.custom_bounds(),
        }
    }

    fn scrape(&mut self, dice: &mut Rng, time_ms: i64, out: &mut proto::TimeSeries) {
        let event = if self.is_wild { dice.u8(..100) } else { u8::MAX };
        if self.is_gauge || event < 2 {
            (self.buckets, self.sum) = Default::default();
        }
        (0..16 * self.mean_observations).for_each(|_| _ = (dice.u8(..16) == 0).then(|| self.observe(dice)));
        let stale = Some(Sample::stale(0).value);
        let histogram = match event {
            2 => return out.samples.push(proto::Sample { value: Some(self.sum), time_ms }),
            3 => proto::Histogram { sum: stale, ..Self::default().histogram(time_ms) },
            4 if self.schema > -4 => {
                self.schema -= 1;
                for ((sign, index), count) in std::mem::take(&mut self.buckets) {
                    *self.buckets.entry((sign, (index + 1) >> 1)).or_default() += count;
                }
                self.histogram(time_ms)
            }
            _ => self.histogram(time_ms),
        };
        out.histograms.push(histogram.encode_to_vec());
    }
}

pub fn wild_services() -> Vec<Service> {
    let wild = |name, schema| Service { is_wild: true, ..Service::new(name, schema, 20, 1.0) };
    vec![
        wild("custom", -53),
        Service { is_float: true, ..wild("custom_float", -53) },
        Service { is_float: true, ..wild("exponential_float", 3) },
        Service { is_gauge: true, ..wild("exponential_gauge", 2) },
        wild("exponential_int", 8),
    ]
}

/// Requests of 40 scrapes each, in the order of time.
pub fn requests(mut services: Vec<Service>, scrapes: i64) -> Vec<proto::WriteRequest> {
    let mut dice = Rng::with_seed(1);
    let request = |first: i64| {
        let series = services.iter_mut().enumerate().map(|(nth, service)| {
            let labels = Labels::new([("__name__", service.name), ("n", &format!("{nth:02}"))]);
            let mut series = wire::time_series(&(labels, Vec::new()));
            (first..first + 40).for_each(|scrape| service.scrape(&mut dice, T + SCRAPE_MS * scrape, &mut series));
            series
        });
        proto::WriteRequest { series: series.collect(), ..Default::default() }
    };
    (0..scrapes).step_by(40).map(request).collect()
}

pub fn send(client: Client, request: &proto::WriteRequest) -> crate::client::Reply {
    client.post("/api/v1/write", PROTOBUF, wire::compress(request))
}

/// Sends a request in the order of time, which Prometheus needs across a series' floats and histograms.
pub fn send_in_order(holder: Client, request: &proto::WriteRequest) {
    for series in &request.series {
        let alone = || proto::TimeSeries { labels: series.labels.clone(), ..Default::default() };
        let floats =
            series.samples.iter().map(|&one| (one.time_ms, proto::TimeSeries { samples: vec![one], ..alone() }));
        let others = histograms(series)
            .into_iter()
            .map(|one| (one.time_ms, proto::TimeSeries { histograms: vec![one.encode_to_vec()], ..alone() }));
        for series in BTreeMap::from_iter(floats.chain(others)).into_values() {
            send(holder, &proto::WriteRequest { series: vec![series], ..Default::default() }).expect(204, "");
        }
    }
}

pub fn histograms(series: &proto::TimeSeries) -> Vec<proto::Histogram> {
    series.histograms.iter().map(|bytes| proto::Histogram::decode(&bytes[..]).unwrap()).collect()
}

pub fn read_all(client: Client) -> Vec<proto::TimeSeries> {
    let reply = client.ask(&[named(".+")], Form::Samples).expect(200, "");
    let plain = snap::raw::Decoder::new().decompress_vec(&reply.body).unwrap();
    proto::ReadResponse::decode(&*plain).unwrap().results.remove(0).series
}

#[test]
fn histograms_come_back_as_sent_in_whatever_order_they_came() {
    let mut server = Server::start(&[]);
    let requests = requests(wild_services(), 400);
    requests.iter().rev().chain(&requests[..2]).for_each(|request| _ = send(server.client, request).expect(204, ""));
    for _ in 0..2 {
        let found = read_all(server.client);
        assert_eq!(found.len(), requests[0].series.len());
        for (nth, found) in found.iter().enumerate() {
            let sent = || requests.iter().map(|request| &request.series[nth]);
            assert_eq!(found.samples, Vec::from_iter(sent().flat_map(|series| series.samples.clone())));
            // Compared as bytes, since a stale marker is not equal to itself.
            let bytes = |series| histograms(series).into_iter().map(|histogram| histogram.encode_to_vec());
            assert!(bytes(found).eq(sent().flat_map(bytes)), "{:?}", found.labels);
        }
        server = server.restart(&[]);
    }
}

#[test]
fn an_invalid_histogram_is_refused_alone_and_an_untrue_hint_is_not_passed_on() {
    let server = Server::start(&[]);
    let mut request = requests(vec![Service::new("m", 0, 9, 1.0)], 1).remove(0);
    let mut sent = histograms(&request.series[0]);
    sent.iter_mut().for_each(|histogram| histogram.reset_hint = 2);
    sent[5].count = Some(Count::IntCount(1));
    sent[9] = proto::Histogram { time_ms: sent[9].time_ms, ..sent[0].clone() };
    request.series[0].histograms = sent.iter().map(Message::encode_to_vec).collect();
    send(server.client, &request)
        .expect(400, &format!("histogram at {} ms is invalid: its count is 1", sent[5].time_ms));
    sent[9].reset_hint = 0;
    sent.remove(5);
    assert_eq!(histograms(&read_all(server.client)[0]), sent);
}

/// A Prometheus that takes remote write, with its data in `home/name`. Its config may refer to that name as
/// `${REPLICA}`.
pub fn prometheus(program: &str, home: &Path, name: &str, config: &str) -> (Process, Client) {
    let data = home.join(name);
    let mut command = peer(program);
    fs::write(data.with_extension("yml"), config).unwrap();
    command.arg(format!("--config.file={}", data.with_extension("yml").display()));
    command.arg(format!("--storage.tsdb.path={}", data.display())).arg("--web.listen-address=127.0.0.1:0");
    command.args([
        "--enable-feature=native-histograms,exemplar-storage,metadata-wal-records",
        "--web.enable-remote-write-receiver",
        "--web.enable-admin-api",
    ]);
    let mut process = Process::start(command.env("REPLICA", name), data.with_extension("log"));
    let client = process.ready("Listening on");
    (process, client)
}

pub fn query(client: Client, query: &str, time_ms: i64) -> Value {
    let form = form_urlencoded::Serializer::new(String::new())
        .extend_pairs([("query", query), ("time", &(time_ms / 1000).to_string())])
        .finish();
    let answer = client.post("/api/v1/query", &[("content-type", "application/x-www-form-urlencoded")], form.into());
    let answer: Value = serde_json::from_slice(&answer.expect(200, "").body).unwrap();
    assert!(answer["data"]["result"][0].is_object(), "{query}: {answer}");
    answer["data"]["result"].clone()
}

#[test]
#[ignore = "needs .ci/install-peers"]
fn prometheus_reads_what_it_would_have_stored_itself() {
    let server = Server::start(&[]);
    let (_holding, holder) = prometheus("prometheus", server.home(), "holder", "");
    for request in requests(wild_services(), 600) {
        send_in_order(holder, &request);
        send(server.client, &request).expect(204, "");
    }
    let config = format!("remote_read: [{{url: 'http://{}/api/v1/read', read_recent: true}}]", server.client.address);
    let (_reading, reader) = prometheus("prometheus", server.home(), "reader", &config);
    let end_ms = T + 600 * SCRAPE_MS;
    for name in wild_services().iter().map(|service| service.name) {
        for pattern in ["M[3h]", "M[3h:15s]", "increase(M[2m])[3h:1m]", "resets(M[10m])[3h:1m]"] {
            let [found, expected] = [reader, holder].map(|client| query(client, &pattern.replace('M', name), end_ms));
            assert!(found == expected, "{pattern} of {name}");
        }
    }
    // Prometheus 2 reads the samples form, and knows no custom buckets. It skips the first float that follows
    // histograms in an answer, so the window begins after such a float.
    let (_old, old_reader) = prometheus("prometheus2", server.home(), "old", &config);
    let counts = "histogram_count(exponential_int)[2h:15s]";
    let [found, expected] = [old_reader, holder].map(|client| query(client, counts, end_ms));
    assert!(found == expected);
}

/// The total size of the files below `path` whose paths `counts` accepts.
fn size(path: &Path, counts: &dyn Fn(&str) -> bool) -> u64 {
    match fs::read_dir(path) {
        Ok(entries) => entries.map(|entry| size(&entry.unwrap().path(), counts)).sum(),
        Err(_) => u64::from(counts(path.to_str().unwrap())) * fs::metadata(path).unwrap().len(),
    }
}

/// `--nocapture` shows the figures of `docs/senders.md`.
#[test]
#[ignore = "needs .ci/install-peers"]
fn histograms_take_no_more_room_than_in_prometheus() {
    const SERIES: usize = 8;
    const SCRAPES: i64 = 960;
    for service in [
        Service::new("quiet", 3, 1, 1.0),
        Service::new("busy", 3, 200, 1.0),
        Service::new("wide", 6, 200, 2.0),
        Service::new("custom", -53, 200, 2.0),
        Service { is_gauge: true, ..Service::new("gauge", 3, 20, 1.0) },
        Service { is_gauge: true, is_float: true, ..Service::new("float_gauge", 3, 200, 1.0) },
    ] {
        let server = Server::start(&["--enable-admin-api"]);
        let (_holding, holder) = prometheus("prometheus", server.home(), "holder", "");
        for request in requests(vec![service.clone(); SERIES], SCRAPES) {
            [holder, server.client].into_iter().for_each(|client| _ = send(client, &request).expect(204, ""));
        }
        server.client.post("/api/v1/admin/flush", &[], Vec::new()).expect(204, "");
        holder.post("/api/v1/admin/tsdb/snapshot", &[], Vec::new()).expect(200, "");
        let each = |part: &str, other: &str| {
            let bytes = size(server.home(), &|path| path.contains(part) && path.contains(other));
            bytes as f64 / (SERIES as f64 * SCRAPES as f64)
        };
        let [raw, five_minutes, hours] = ["/tier0/", "/tier1/", "/tier2/"].map(|tier| each(tier, ""));
        let chunks = each("/snapshots/", "/chunks/");
        println!("{}: {raw:.1} B a sample (tiers {five_minutes:.1}, {hours:.1}); Prometheus {chunks:.1}", service.name);
        assert!(0.0 < raw && raw <= chunks, "{}", service.name);
    }
}
