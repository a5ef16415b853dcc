//! The limits on one write, and on all writes together.

use std::time::{Duration, Instant};

use promtier::{Labels, Sample};
use prost::Message;

use super::{Capped, KIB, MIB, edge, now_ms, padded, snappy};
use crate::client::{PROTOBUF, Reply};
use crate::process::eventually;
use crate::wire::{self, Form, T, named, noise, proto, series};

fn send(server: &Capped, message: &[u8]) -> Reply {
    server.post("/api/v1/write", PROTOBUF, snappy(message))
}

fn message(series: proto::TimeSeries) -> Vec<u8> {
    proto::WriteRequest { series: vec![series], metadata: vec![] }.encode_to_vec()
}

/// The metric `m` with further labels, and a sample.
fn labelled(pairs: impl IntoIterator<Item = (String, String)>) -> proto::TimeSeries {
    let pairs = Vec::from_iter(pairs.into_iter().chain([("__name__".into(), "m".into())]));
    let labels = Labels::new(pairs.iter().map(|(name, value)| (name.as_str(), value.as_str())));
    wire::time_series(&(labels, vec![Sample::new(T, 1.0)]))
}

/// Labels that take this many bytes together with `__name__="m"`.
fn of_size(bytes: usize) -> proto::TimeSeries {
    let last = bytes - "__name__m".len() - 3 * 16 * KIB - 4;
    labelled(
        ["a", "b", "c", "d"]
            .into_iter()
            .zip([16 * KIB, 16 * KIB, 16 * KIB, last])
            .map(|(name, len)| (name.into(), "v".repeat(len))),
    )
}

#[test]
fn labels_are_limited_in_count_and_size() {
    let server = Capped::start(&[]);
    let write = |series| send(&server, &message(series));
    edge(128, "over 128 labels", |count| write(labelled((1..count).map(|at| (format!("l{at}"), "v".into())))));
    edge(KIB, "name is over", |len| write(labelled([("n".repeat(len), "v".into())])));
    edge(16 * KIB, "value is over", |len| write(labelled([("n".into(), "v".repeat(len))])));
    edge(64 * KIB, "bytes together", |bytes| write(of_size(bytes)));
    write(labelled([("__promtier__".into(), "v".into())])).expect(400, "reserved");
    assert_eq!(server.read(named("m"), Form::Samples).len(), 4);
}

#[test]
fn samples_too_far_ahead_or_past_the_retention_get_400() {
    let server = Capped::start(&["--retention", "1d,3d"]);
    let now_ms = now_ms();
    // In hours, less ten minutes, which leaves the clock time to move.
    let write = |sign: i64, hours: usize| {
        server.write(&[series("m", [(now_ms + sign * (hours as i64 * 3_600_000 - 600_000), 1.0)])])
    };
    edge(48, "in the future", |hours| write(1, hours));
    edge(72, "--retention", |hours| write(-1, hours));
}

#[test]
fn a_write_body_is_limited_compressed_and_decoded() {
    let server = Capped::start(&[]);
    let of_size = |bytes| padded(message(labelled([])), bytes);
    edge(32 * MIB, "--max-write-size", |bytes| send(&server, &of_size(bytes)));
    // A streamed zstd frame does not declare its decoded size.
    let zstd = |bytes| zstd::stream::encode_all(&of_size(bytes)[..], 1).unwrap();
    edge(32 * MIB, "--max-write-size", |bytes| {
        server.post("/api/v1/write", &[("content-encoding", "zstd")], zstd(bytes))
    });
    server.post("/api/v1/write", PROTOBUF, vec![0xff; 32 * MIB]).expect(400, "snappy");
    server.post("/api/v1/write", PROTOBUF, vec![0xff; 32 * MIB + 1]).expect(400, "--max-write-size");
    assert_eq!(server.hits("max-write-size"), 3.0);
}

#[test]
fn max_write_size_limits_the_samples_and_series_in_a_write() {
    let server = Capped::start(&[]);
    // A sample of the value 0 at time 0 takes two bytes.
    let with_samples = |count| message(proto::TimeSeries { samples: vec![Default::default(); count], ..labelled([]) });
    edge(32 * MIB / 8, "--max-write-size", |count| send(&server, &with_samples(count)));
    edge(32 * MIB / 32, "--max-write-size", |count| send(&server, &with_samples(1).repeat(count)));
}

#[test]
fn histograms_and_exemplars_are_limited_in_size() {
    let server = Capped::start(&[]);
    edge(16_384, "16384", |buckets| {
        let histogram = proto::Histogram {
            count: Some(proto::histogram::Count::FloatCount(buckets as f64)),
            positive_spans: vec![proto::Span { offset: 0, length: buckets as u32 }],
            positive_counts: vec![1.0; buckets],
            schema: 8,
            time_ms: T + 1,
            ..Default::default()
        };
        send(&server, &message(proto::TimeSeries { histograms: vec![histogram.encode_to_vec()], ..labelled([]) }))
    });
    let write = |histogram: proto::Histogram| {
        send(&server, &message(proto::TimeSeries { histograms: vec![histogram.encode_to_vec()], ..labelled([]) }))
    };
    let empty = || proto::Histogram { time_ms: T + 2, ..Default::default() };
    edge(16_384, "16384", |spans| {
        write(proto::Histogram { positive_spans: vec![Default::default(); spans], ..empty() })
    });
    edge(16_384, "16384", |bounds| {
        write(proto::Histogram { schema: -53, custom_bounds: (0..bounds).map(|at| at as f64).collect(), ..empty() })
    });
    let exemplar = |len| {
        let labels = vec![proto::Label { name: "trace".into(), value: "v".repeat(len) }];
        proto::Exemplar { labels, value: Some(1.0), time_ms: T }.encode_to_vec()
    };
    edge(16 * KIB, "value is over", |len| {
        send(&server, &message(proto::TimeSeries { exemplars: vec![exemplar(len)], ..labelled([]) }))
    });
    // An exemplar counts as its series' labels, their framing and 128 bytes, which here is just under 64 KiB.
    edge(4 * 32 * MIB / (64 * KIB), "--max-write-size", |count| {
        send(
            &server,
            &message(proto::TimeSeries { exemplars: vec![exemplar(1); count], ..of_size(64 * KIB - 128 - 60) }),
        )
    });
}

#[test]
fn a_full_exemplar_store_evicts_the_oldest() {
    let server = Capped::start(&["--exemplar-store-size", "1MiB"]);
    let exemplar = |at| {
        let labels = vec![proto::Label { name: "trace".into(), value: format!("{at:04}{}", "v".repeat(KIB)) }];
        proto::Exemplar { labels, value: Some(1.0), time_ms: T + at }.encode_to_vec()
    };
    send(&server, &message(proto::TimeSeries { exemplars: (0..2000).map(exemplar).collect(), ..labelled([]) }))
        .expect(204, "");
    let held_bytes = server.metric("promtier_exemplar_bytes").unwrap() as usize;
    assert!((MIB - 2 * KIB..=MIB).contains(&held_bytes), "{held_bytes}");
    let found = server.get("/api/v1/query_exemplars?query=m").text();
    assert!(found.contains("1999v") && !found.contains("0000v"));
}

#[test]
fn metadata_is_limited_in_text_length_count_and_total_size() {
    let describe = |server: &Capped, entries: Vec<(String, String)>| {
        let entry = |(family, help)| proto::MetricMetadata { family, help, ..Default::default() };
        let metadata = entries.into_iter().map(entry).collect();
        send(server, &proto::WriteRequest { series: vec![], metadata }.encode_to_vec())
    };
    let server = Capped::start(&[]);
    edge(16 * KIB, "16384", |len| describe(&server, vec![("long".into(), "h".repeat(len))]));
    edge(16 * KIB, "16384", |len| describe(&server, vec![("n".repeat(len), "h".into())]));
    edge(16 * KIB, "16384", |len| {
        let entry = proto::MetricMetadata { family: "unit".into(), unit: "u".repeat(len), ..Default::default() };
        send(&server, &proto::WriteRequest { series: vec![], metadata: vec![entry] }.encode_to_vec())
    });
    edge(256, "256 other descriptions", |count| {
        describe(&server, (0..count).map(|at| ("many".into(), at.to_string())).collect())
    });
    // An entry counts as its texts and 176 bytes.
    let server = Capped::start(&[]);
    let help = "h".repeat(16 * KIB - 176 - 5);
    edge(32 * MIB / (16 * KIB), "33554432 bytes", |count| {
        describe(&server, (0..count).map(|at| (format!("f{at:04}"), help.clone())).collect())
    });
}

#[test]
fn new_series_over_the_hourly_or_daily_limit_get_400() {
    for flag in ["max-hourly-series", "max-daily-series"] {
        let server = Capped::start(&[&format!("--{flag}"), "100"]);
        edge(100, flag, |count| server.write(&noise(count, count as i64)));
        assert!(server.read(named(".+"), Form::Samples) == noise(101, 101)[..100]);
        assert_eq!((server.hits(flag), server.metric("promtier_new_series{window=\"day\"}")), (1.0, Some(100.0)));
    }
}

#[test]
fn a_replica_group_remembers_31_changes_of_leader() {
    let server = Capped::start(&["--ha-replica-label", "replica"]);
    let is_stored = |replica, second: i64| {
        let labels = Labels::new([("__name__", "m"), ("replica", replica)]);
        server.write(&[(labels, vec![Sample::new(T + 1000 * second, 1.0)])]).expect(204, "");
        server.read(named("m"), Form::Samples)[0].1.iter().any(|sample| sample.time_ms == T + 1000 * second)
    };
    let lead = |replica, second| assert!(is_stored(replica, second) && is_stored(replica, second + 15));
    (0..32).for_each(|term| lead(["a", "b"][term % 2], 100 * term as i64));
    assert!(is_stored("a", 5));
    lead("a", 3200);
    assert!(!is_stored("a", 10) && !is_stored("b", 105) && is_stored("a", 205));
}

#[test]
fn the_anomaly_detector_keeps_to_its_series_and_cpu_budget() {
    let server = Capped::start(&["--detect-anomalies", "{__name__=~'.+'}"]);
    let now_ms = now_ms();
    // The first 20 series have a year of samples, which is work for minutes.
    let scrapes =
        |at: usize| (0..if at < 20 { 50_000 } else { 1 }).map(|ago| (now_ms - 600_000 * ago, (ago % 7) as f64));
    let sent = Vec::from_iter((0..=20_000).map(|at| series(&format!("m{at:05}"), scrapes(at))));
    server.write(&sent).expect(204, "");
    eventually("a series to be left out", || server.metric("promtier_anomaly_left_out_series").filter(|&n| n == 1.0));
    assert_eq!(server.metric("promtier_anomaly_watched_series"), Some(20_000.0));
    let started = Instant::now();
    let before = server.0.process.thread_time("anomaly");
    // The detector may overrun a time slice, and rests for it only afterwards. A busy machine can only lower the share.
    let work = Duration::from_millis(400);
    let overrun = Duration::from_millis(200);
    eventually("it to work", || (server.0.process.thread_time("anomaly") - before >= work).then_some(()));
    assert!(work - overrun <= started.elapsed() / 10, "{:?}", started.elapsed());
}

#[test]
fn writes_get_503_below_min_free_disk() {
    let server = Capped::start(&["--min-free-disk", "1000PiB"]);
    assert_eq!(server.write(&noise(1, 1)).expect(503, "--min-free-disk").headers["retry-after"], "1");
    assert_eq!(server.read(named(".+"), Form::Samples), []);
    assert_eq!((server.hits("min-free-disk"), server.metric("promtier_read_only")), (1.0, Some(1.0)));
}

#[test]
fn a_full_write_queue_answers_503() {
    let server = Capped::start(&[]);
    server.fill_queue("write", 4, 32 * MIB, || server.write(&noise(1, 1)));
}

#[test]
fn a_burst_of_the_largest_writes_queues_within_the_memory_cap() {
    let server = Capped::start(&["--queue-timeout", "1h"]);
    let body = snappy(&padded(message(labelled([])), 32 * MIB));
    // Decoded all at once, the bodies would take 1.5 GiB.
    std::thread::scope(|scope| {
        for _ in 0..48 {
            scope.spawn(|| server.post("/api/v1/write", PROTOBUF, body.clone()).expect(204, ""));
        }
    });
}
