//! Requests and answers, coded by prost and snap alone, so that the server's codecs are checked against independent
//! ones.

use std::time::{SystemTime, UNIX_EPOCH};

use promtier::{Labels, Sample};
use prost::Message;
use prost::encoding::decode_varint;

use crate::client::Reply;

pub mod proto {
    include!(concat!(env!("OUT_DIR"), "/prometheus.rs"));
    include!(concat!(env!("OUT_DIR"), "/read_request.rs"));
}

pub use proto::{Form, Query};

pub const FORMS: [Form; 2] = [Form::Samples, Form::StreamedChunks];
/// The time of most test samples, in November 2023.
pub const T: i64 = 1_700_000_000_000;

pub type Series = (Labels, Vec<Sample>);

pub fn now_ms() -> i64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis() as i64
}

pub fn series(name: &str, samples: impl IntoIterator<Item = (i64, f64)>) -> Series {
    (
        Labels::new([("__name__", name)]),
        samples.into_iter().map(|(time_ms, value)| Sample::new(time_ms, value)).collect(),
    )
}

/// Series that do not compress, in the order of their labels.
pub fn noise(count: usize, samples: i64) -> Vec<Series> {
    let mut dice = fastrand::Rng::with_seed(1);
    (0..count).map(|at| series(&format!("noise_{at:04}"), (0..samples).map(|at| (T + 1000 * at, dice.f64())))).collect()
}

pub fn compress(message: &impl Message) -> Vec<u8> {
    snap::raw::Encoder::new().compress_vec(&message.encode_to_vec()).unwrap()
}

pub fn time_series((labels, samples): &Series) -> proto::TimeSeries {
    proto::TimeSeries {
        labels: labels.iter().map(|(name, value)| proto::Label { name: name.into(), value: value.into() }).collect(),
        samples: samples
            .iter()
            .map(|sample| proto::Sample { value: Some(sample.value), time_ms: sample.time_ms })
            .collect(),
        ..Default::default()
    }
}

pub fn write_request(series: &[Series]) -> Vec<u8> {
    compress(&proto::WriteRequest { series: series.iter().map(time_series).collect(), metadata: vec![] })
}

/// A query over all of time, for the metrics whose names match a pattern.
pub fn named(pattern: &str) -> Query {
    let matcher =
        proto::Matcher { kind: proto::matcher::Kind::Regex.into(), name: "__name__".into(), text: pattern.into() };
    Query { start_ms: i64::MIN, end_ms: i64::MAX, matchers: vec![matcher], hints: None }
}

pub fn read_request(queries: &[Query], form: Form) -> Vec<u8> {
    compress(&proto::ReadRequest { queries: queries.to_vec(), accepted_forms: vec![form.into()] })
}

/// The series that each query found, decoded in the form that the answer declares.
pub fn results(reply: &Reply, queries: usize) -> Vec<Vec<Series>> {
    if reply.headers["content-type"] == "application/x-protobuf" {
        assert_eq!(reply.headers["content-encoding"], "snappy");
        let plain = snap::raw::Decoder::new().decompress_vec(&reply.body).unwrap();
        let sample = |sample: &proto::Sample| Sample::new(sample.time_ms, sample.value());
        let series = |series: &proto::TimeSeries| (labels(&series.labels), series.samples.iter().map(sample).collect());
        let results = proto::ReadResponse::decode(&*plain).unwrap().results;
        return results.iter().map(|result| result.series.iter().map(series).collect()).collect();
    }
    assert_eq!(reply.headers["content-type"], "application/x-streamed-protobuf; proto=prometheus.ChunkedReadResponse");
    let mut results = vec![Vec::new(); queries];
    let mut rest = &reply.body[..];
    while !rest.is_empty() {
        let len = decode_varint(&mut rest).unwrap() as usize;
        let (checksum, message) = rest.split_off(..4 + len).unwrap().split_at(4);
        assert_eq!(checksum, crc_fast::crc32_iscsi(message).to_be_bytes());
        let frame = proto::ChunkedReadResponse::decode(message).unwrap();
        let [series] = &frame.series[..] else { panic!("a frame must have one series") };
        let samples = series.chunks.iter().flat_map(|chunk| xor_chunk(&chunk.data)).collect();
        results[frame.query_index as usize].push((labels(&series.labels), samples));
    }
    results
}

fn labels(labels: &[proto::Label]) -> Labels {
    assert!(labels.is_sorted_by_key(|label| &label.name));
    Labels::new(labels.iter().map(|label| (label.name.as_str(), label.value.as_str())))
}

pub fn xor_chunk(mut chunk: &[u8]) -> Vec<Sample> {
    use bytes::Buf;
    let count = chunk.get_u16();
    let zigzag = decode_varint(&mut chunk).unwrap();
    let mut sample = Sample::new((zigzag >> 1) as i64 ^ -((zigzag & 1) as i64), chunk.get_f64());
    let mut step = if count > 1 { decode_varint(&mut chunk).unwrap() as i64 } else { 0 };
    let mut bits = chunk.iter().flat_map(|byte| (0..8).rev().map(move |at| u64::from(byte >> at & 1)));
    let mut take = |count: u64| (0..count).fold(0, |number, _| number << 1 | bits.next().unwrap());
    let mut samples = vec![sample];
    let mut leading = 0;
    let mut width = 0;
    for at in 1..count {
        if at > 1 {
            let size = [0, 14, 17, 20, 64][(0..4).take_while(|_| take(1) == 1).count()];
            let change = take(size) as i64;
            step += if (1..64).contains(&size) && change > 1 << (size - 1) { change - (1 << size) } else { change };
        }
        sample.time_ms += step;
        if take(1) == 1 {
            if take(1) == 1 {
                leading = take(5);
                width = (take(6) + 63) % 64 + 1;
            }
            sample.value = f64::from_bits(sample.value.to_bits() ^ take(width) << (64 - leading - width));
        }
        samples.push(sample);
    }
    samples
}
