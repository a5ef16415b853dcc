//! Decoding a compressed request into a batch, timed per sample.

use std::collections::HashMap;
use std::hint::black_box;

use criterion::{Criterion, Throughput};
use promtier::Options;
use promtier::internals::parts::decode_write;
use promtier::internals::{ManualClock, open_with_clock};
use prost::Message;

use crate::{BATCH, START_MS, labels};

#[allow(dead_code, reason = "the answers' messages are generated along with the requests'")]
mod v1 {
    include!(concat!(env!("OUT_DIR"), "/prometheus.rs"));
}

mod v2 {
    include!(concat!(env!("OUT_DIR"), "/io.prometheus.write.v2.rs"));
}

const V1: &str = "application/x-protobuf";
const V2: &str = "application/x-protobuf;proto=io.prometheus.write.v2.Request";

pub fn run(criterion: &mut Criterion) {
    let folder = tempfile::tempdir().unwrap();
    let store = open_with_clock(folder.path(), &Options::default(), ManualClock::new(START_MS)).unwrap();
    let snappy = |message: Vec<u8>| snap::raw::Encoder::new().compress_vec(&message).unwrap();
    let cases = [
        ("1.0 snappy", V1, "snappy", snappy(message_v1())),
        ("1.0 zstd", V1, "zstd", zstd::bulk::compress(&message_v1(), 1).unwrap()),
        ("2.0 snappy", V2, "snappy", snappy(message_v2())),
    ];
    let mut group = criterion.benchmark_group("decoder");
    let mut buffer = Vec::new();
    group.throughput(Throughput::Elements(BATCH as u64));
    for (name, content_type, encoding, body) in cases {
        let report = store.write(&decode_write(content_type, encoding, &body, &mut buffer).unwrap()).unwrap();
        assert_eq!(report.stored_samples, BATCH as u64, "{name}");
        group.bench_function(name, |bencher| {
            bencher.iter(|| drop(black_box(decode_write(content_type, encoding, &body, &mut buffer))))
        });
    }
}

fn message_v1() -> Vec<u8> {
    let series = (0..BATCH).map(|nth| v1::TimeSeries {
        labels: labels(nth).iter().map(|(name, value)| v1::Label { name: name.into(), value: value.into() }).collect(),
        samples: vec![v1::Sample { value: Some(nth as f64), time_ms: START_MS }],
        ..Default::default()
    });
    v1::WriteRequest { series: series.collect(), metadata: Vec::new() }.encode_to_vec()
}

fn message_v2() -> Vec<u8> {
    let mut symbols = vec![Vec::new()];
    let mut known = HashMap::new();
    let mut symbol = |text: &str| {
        *known.entry(text.to_owned()).or_insert_with(|| {
            symbols.push(text.into());
            symbols.len() as u64 - 1
        })
    };
    let series = Vec::from_iter((0..BATCH).map(|nth| v2::TimeSeries {
        label_refs: labels(nth).iter().flat_map(|(name, value)| [symbol(name), symbol(value)]).collect(),
        samples: vec![v2::Sample { value: Some(nth as f64), time_ms: START_MS, start_time_ms: 0 }],
        ..Default::default()
    }));
    v2::Request { symbols, series }.encode_to_vec()
}
