//! Tests the client against the server's encoders and prost. `tests/it/migration.rs` tests it against Prometheus.

use proptest::prelude::*;
use prost::Message;

use super::*;
use crate::model::Labels;
use crate::model::histogram::tests::counts;
use crate::prom::chunkenc::tests::arbitrary_samples;
use crate::prom::{chunkenc, histogram, proto};

/// Reads a frame with one chunk, and returns each sample as a write request of its own.
fn read_chunk(encoding: u64, data: &[u8]) -> Result<Vec<Vec<u8>>, ResponseError> {
    let chunk = proto::Chunk { coding: encoding as i32, data: data.to_vec(), ..Default::default() };
    let series = vec![proto::ChunkedSeries { labels: vec![], chunks: vec![chunk] }];
    let message = proto::ChunkedReadResponse { series, query_index: 0 }.encode_to_vec();
    let mut requests = Vec::new();
    read_frame::<ResponseError>(&message, &mut |_, sample| {
        requests.push(request_with_only(sample));
        Ok(())
    })?;
    Ok(requests)
}

fn request_with_only(sample: WireSample<'_>) -> Vec<u8> {
    let mut builder = WriteRequestBuilder::default();
    builder.push(b"", sample);
    builder.take()
}

fn frame(message: &[u8]) -> Vec<u8> {
    let mut frame = Vec::new();
    varint::put(&mut frame, message.len() as u64);
    [&frame, &crc_fast::crc32_iscsi(message).to_be_bytes()[..], message].concat()
}

proptest! {
    #[test]
    fn a_chunk_becomes_writes_of_the_same_samples_unless_it_is_truncated(seed: u64, cut: prop::sample::Index) {
        let mut samples = arbitrary_samples(seed);
        let mut chunk = Vec::new();
        chunkenc::encode(&samples, 0..samples.len(), &mut chunk);
        let expected = Vec::from_iter(samples.iter().map(WireSample::Float).map(request_with_only));
        prop_assert_eq!(read_chunk(1, &chunk), Ok(expected));
        prop_assert_eq!(read_chunk(1, &chunk[..cut.index(chunk.len())]), Err(ResponseError::Garbled));

        let sent = counts(&[seed >> 24, 3], f64::from_bits(seed));
        samples = Default::default();
        samples.push_histogram(-5, sent.clone());
        chunk.clear();
        chunkenc::encode(&samples, 0..1, &mut chunk);
        let mut message = Vec::new();
        histogram::encode(-5, &sent, sent.hint(), &mut message);
        prop_assert_eq!(read_chunk(2, &chunk), Ok(vec![request_with_only(WireSample::Histogram(-5, &message))]));
    }

    #[test]
    fn frames_are_found_wherever_the_pieces_end(
        lens in prop::collection::vec(0..300usize, 1..6),
        piece_len in 1..40usize,
    ) {
        let messages = Vec::from_iter(lens.iter().map(|&len| vec![len as u8; len]));
        let stream = Vec::from_iter(messages.iter().flat_map(|message| frame(message)));
        let mut frames = FrameReader::default();
        let mut found = Vec::new();
        for piece in stream.chunks(piece_len) {
            frames.push(piece);
            while let Some(message) = frames.next().unwrap() {
                found.push(message.to_vec());
            }
        }
        prop_assert_eq!((found, frames.finish()), (messages, Ok(())));
        frames.push(b"an error that Prometheus met halfway\n");
        prop_assert_eq!(frames.next().map(drop).and(frames.finish()), Err(ResponseError::Garbled));
    }
}

#[test]
fn a_wrong_checksum_a_huge_frame_and_an_unknown_encoding_get_different_errors() {
    let first = |stream: &[u8]| {
        let mut frames = FrameReader::default();
        frames.push(stream);
        frames.next().map(drop)
    };
    assert_eq!(first(b"\x01sum!x"), Err(ResponseError::Garbled));
    assert_eq!(first(b"\xff\xff\xff\xff\x0f"), Err(ResponseError::TooLarge));
    assert_eq!(read_chunk(7, &[0, 0]), Err(ResponseError::UnknownEncoding(7)));
}

#[test]
fn a_frame_may_hold_the_newer_encodings() {
    for (name, chunks) in chunkenc::examples::chunk_pairs() {
        let [old, new] = chunks.map(|(encoding, chunk)| read_chunk(encoding as u64, &chunk).unwrap());
        assert!(!new.is_empty() && new == old, "{name}");
    }
}

#[test]
fn a_response_of_samples_becomes_a_write_of_the_same_series() {
    let series = |name: &str, histograms: Vec<Vec<u8>>| proto::TimeSeries {
        labels: vec![proto::Label { name: "__name__".into(), value: name.into() }],
        samples: Vec::from_iter(histograms.is_empty().then_some(proto::Sample { value: Some(-0.0), time_ms: -7 })),
        histograms,
        ..Default::default()
    };
    let histogram = proto::Histogram { time_ms: 9, ..Default::default() }.encode_to_vec();
    let all = vec![series("a", vec![]), series("a", vec![histogram; 2]), series("b", vec![])];
    let answer = proto::ReadResponse { results: vec![proto::QueryResult { series: all.clone() }] };
    let mut builder = WriteRequestBuilder::default();
    let mut seen = Vec::new();
    let outcome = read_samples::<ResponseError>(&compress(&answer.encode_to_vec()), &mut |labels, sample| {
        seen.push((Labels::from_canonical(labels).get("__name__").unwrap().to_owned(), sample.time_ms()));
        builder.push(labels, sample);
        Ok(())
    });
    assert_eq!(outcome, Ok(()));
    assert_eq!(seen, [("a", -7), ("a", 9), ("a", 9), ("b", -7)].map(|(name, time)| (name.to_owned(), time)));
    let request = builder.take();
    assert_eq!(request, proto::WriteRequest { series: all, metadata: vec![] }.encode_to_vec());
}

#[test]
fn a_mixed_series_is_walked_in_order_and_each_change_of_kind_ends_a_request() {
    use proto::histogram::Count::{FloatCount, IntCount};
    let histogram = |(time_ms, count)| proto::Histogram { time_ms, count: Some(count), ..Default::default() };
    let histograms = [(1, IntCount(0)), (4, IntCount(0)), (5, FloatCount(0.0)), (7, IntCount(0)), (8, IntCount(0))];
    let mixed = |name: &str, times: &[i64]| proto::TimeSeries {
        labels: vec![proto::Label { name: "__name__".into(), value: name.into() }],
        samples: times.iter().map(|&time_ms| proto::Sample { value: Some(1.0), time_ms }).collect(),
        histograms: histograms.map(|one| histogram(one).encode_to_vec()).into(),
        ..Default::default()
    };
    let series = vec![mixed("a", &[2, 3, 6]), mixed("b", &[0])];
    let answer = proto::ReadResponse { results: vec![proto::QueryResult { series }] };
    let mut builder = WriteRequestBuilder::default();
    let mut seen = String::new();
    let outcome = read_samples::<ResponseError>(&compress(&answer.encode_to_vec()), &mut |labels, sample| {
        if builder.must_flush_before(labels, sample) {
            builder.take();
            seen.push('|');
        }
        seen += &sample.time_ms().to_string();
        builder.push(labels, sample);
        Ok(())
    });
    assert_eq!((outcome, &*seen), (Ok(()), "1|23|4|5|6|780|14|5|78"));
}
