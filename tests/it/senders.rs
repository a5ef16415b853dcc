//! What senders add to plain remote write 1.0: version 2.0, metadata, exemplars, zstd, and replica labels.

use promtier::Labels;
use prost::Message;

use crate::client::{Client, PROTOBUF, Reply};
use crate::process::Server;
use crate::wire::{self, Form, T, named, proto, series};

mod v2 {
    include!(concat!(env!("OUT_DIR"), "/io.prometheus.write.v2.rs"));
}

const WRITE: &str = "/api/v1/write";
const VERSION_2: (&str, &str) = ("content-type", "application/x-protobuf;proto=io.prometheus.write.v2.Request");
const SYMBOLS: [&str; 8] = ["", "__name__", "m", "replica", "a", "b", "trace_id", "Some help."];

fn send_v2(client: Client, series: Vec<v2::TimeSeries>) -> Reply {
    client.post(WRITE, &[VERSION_2], wire::compress(&v2::Request { symbols: SYMBOLS.map(Vec::from).into(), series }))
}

fn v2_series(label_refs: &[u64], times_ms: &[i64]) -> v2::TimeSeries {
    let sample = |&time_ms| v2::Sample { value: Some(1.0), time_ms, start_time_ms: T - 5000 };
    v2::TimeSeries {
        label_refs: label_refs.into(),
        samples: times_ms.iter().map(sample).collect(),
        ..Default::default()
    }
}

fn written(reply: Reply) -> [Option<u64>; 3] {
    let count = |kind| reply.headers.get(format!("x-prometheus-remote-write-{kind}-written"));
    ["samples", "histograms", "exemplars"].map(|kind| count(kind).map(|count| count.to_str().unwrap().parse().unwrap()))
}

#[test]
fn every_answer_to_remote_write_2_counts_what_was_written() {
    let server = Server::start(&[]);
    let client = server.client;
    let exemplar = v2::Exemplar { label_refs: vec![6, 4], value: Some(1.0), time_ms: T };
    let good = vec![
        v2_series(&[1, 2], &[T, T + 1, T + 2]),
        v2::TimeSeries { histograms: vec![vec![8, 1, 48, 1, 120, 5]], ..v2_series(&[1, 4], &[]) },
        v2::TimeSeries { exemplars: vec![exemplar; 2], ..v2_series(&[1, 5], &[]) },
        v2::TimeSeries {
            metadata: Some(v2::Metadata { kind: 1, help_ref: 7, unit_ref: 0 }),
            ..v2_series(&[1, 6], &[])
        },
    ];
    let and = |bad| [good.clone(), vec![bad]].concat();
    assert_eq!(written(send_v2(client, and(v2_series(&[1, 8], &[T]))).expect(400, "symbol")), [Some(0); 3]);
    assert_eq!(written(send_v2(client, and(v2_series(&[1], &[T]))).expect(400, "odd")), [Some(0); 3]);
    assert_eq!(
        written(client.post(WRITE, &[VERSION_2, ("content-encoding", "gzip")], vec![]).expect(415, "")),
        [Some(0); 3]
    );
    assert_eq!(client.read(named(".+"), Form::Samples), []);

    assert_eq!(written(send_v2(client, good.clone()).expect(204, "")), [3, 1, 2].map(Some));
    assert_eq!(
        written(send_v2(client, and(v2_series(&[3, 4], &[T]))).expect(400, "no metric name")),
        [3, 1, 2].map(Some)
    );
    let same = series("m", [T, T + 1, T + 2].map(|time_ms| (time_ms, 1.0)));
    assert_eq!(written(client.write(std::slice::from_ref(&same)).expect(204, "")), [None; 3]);
    assert_eq!(client.read(named("m"), Form::Samples), [same]);

    let server = server.restart(&[]);
    assert_eq!(
        ["promtier_exemplars", "promtier_metadata_entries"].map(|name| server.client.metric(name)),
        [Some(1.0); 2]
    );
}

#[test]
fn remote_write_1_carries_metadata_and_exemplars() {
    let server = Server::start(&[]);
    let exemplar = proto::Exemplar { labels: vec![], value: Some(1.0), time_ms: T }.encode_to_vec();
    let request = proto::WriteRequest {
        series: vec![proto::TimeSeries { exemplars: vec![exemplar], ..wire::time_series(&series("m", [])) }],
        metadata: vec![proto::MetricMetadata { kind: 1, family: "m".into(), ..Default::default() }],
    };
    server.client.post(WRITE, PROTOBUF, wire::compress(&request)).expect(204, "");
    let server = server.restart(&[]);
    assert_eq!(
        ["promtier_exemplars", "promtier_metadata_entries"].map(|name| server.client.metric(name)),
        [Some(1.0); 2]
    );
}

#[test]
fn zstd_is_offered_to_vmagent_and_accepted_within_max_write_size() {
    let server = Server::start(&["--max-write-size", "64KiB"]);
    let probe = "/api/v1/write?get_vm_proto_version=1";
    for client in server.clients() {
        assert_eq!(client.post(probe, PROTOBUF, vec![]).expect(200, "").text(), "1");
        assert_eq!(client.get(probe).expect(200, "").text(), "1");
    }
    let request = |count| {
        let sent = series("m", (0..count).map(|at| (T + at, 1.0)));
        (proto::WriteRequest { series: vec![wire::time_series(&sent)], metadata: vec![] }.encode_to_vec(), sent)
    };
    // With the size in the frame's header, and without.
    type Compress = fn(&[u8]) -> Vec<u8>;
    let compressors: [Compress; 2] =
        [|plain| zstd::bulk::compress(plain, 0).unwrap(), |plain| zstd::stream::encode_all(plain, 0).unwrap()];
    for (compress, count) in compressors.into_iter().zip([2000, 3000]) {
        // A request with a body is a write, even with the probe's URL.
        let send = |plain: &[u8]| server.client.post(probe, &[("content-encoding", "zstd")], compress(plain));
        let (plain, sent) = request(count);
        send(&plain).expect(204, "");
        send(&request(4000).0).expect(400, "--max-write-size");
        assert_eq!(server.client.read(named("m"), Form::Samples), [sent]);
    }
}

#[test]
fn a_standby_gets_204_with_its_header_and_stays_a_standby_over_a_restart() {
    let flags = ["--ha-replica-label", "replica"];
    let server = Server::start(&flags);
    assert_eq!(
        written(send_v2(server.client, vec![v2_series(&[1, 2, 3, 4], &[T])]).expect(204, "")),
        [1, 0, 0].map(Some)
    );
    let server = server.restart(&flags);
    // The labels come in another order, as they may from vmagent.
    let standby = v2::TimeSeries {
        histograms: vec![proto::Histogram { time_ms: T + 2000, ..Default::default() }.encode_to_vec()],
        exemplars: vec![v2::Exemplar::default()],
        ..v2_series(&[3, 5, 1, 2], &[T + 1000, T + 16_000])
    };
    let reply = send_v2(server.client, vec![standby]).expect(204, "");
    assert_eq!(reply.headers["x-promtier-standby-samples"], "3");
    assert_eq!((written(reply), server.client.metric("promtier_exemplars")), ([2, 1, 1].map(Some), Some(0.0)));
    let (_, late) = series("m", [(T + 46_000, 2.0)]);
    server.client.write(&[(Labels::new([("__name__", "m"), ("replica", "b")]), late)]).expect(204, "");
    assert_eq!(server.client.read(named("m"), Form::Samples), [series("m", [(T, 1.0), (T + 46_000, 2.0)])]);
    assert_eq!(server.client.metric("promtier_ha_failovers_total"), Some(1.0));
}
