//! The client against the server's encoders and against prost. `tests/it/migration.rs` holds it against Prometheus.

use proptest::prelude::*;
use prost::Message;

use super::chunk::Decoder;
use super::*;
use crate::model::Labels;
use crate::model::histogram::tests::counts;
use crate::remote::read::{arbitrary_samples, histogram_chunk, xor};
use crate::remote::{histogram, proto};

/// Each point, as a request that holds it alone.
fn decode(coding: u64, chunk: &[u8]) -> Result<Vec<Vec<u8>>, BadAnswer> {
    let (mut decoder, mut points) = (Decoder::new(coding, chunk)?, Vec::new());
    while let Some(point) = decoder.next()? {
        points.push(alone(point));
    }
    Ok(points)
}

fn alone(point: Point<'_>) -> Vec<u8> {
    let mut outbox = Outbox::default();
    outbox.push(b"", point);
    outbox.take()
}

fn frame(message: &[u8]) -> Vec<u8> {
    let mut frame = Vec::new();
    varint::put(&mut frame, message.len() as u64);
    [&frame, &crc_fast::crc32_iscsi(message).to_be_bytes()[..], message].concat()
}

proptest! {
    #[test]
    fn floats_come_back_bit_for_bit_and_a_chunk_that_is_cut_is_refused(seed: u64, cut: prop::sample::Index) {
        let (samples, mut chunk) = (arbitrary_samples(seed), Vec::new());
        xor::encode(&samples.times, &samples.values, &mut chunk);
        prop_assert_eq!(decode(1, &chunk).unwrap(), Vec::from_iter(samples.iter().map(Point::Float).map(alone)));
        prop_assert_eq!(decode(1, &chunk[..cut.index(chunk.len())]), Err(BadAnswer::Garbled));
    }

    #[test]
    fn histograms_come_back(growth in prop::collection::vec((0..3u64, 0..1u64 << 40, any::<f64>()), 1..40)) {
        let (mut buckets, mut chunk) = ([0; 2], Vec::new());
        let histograms = Vec::from_iter(growth.iter().map(|&(few, many, sum)| {
            buckets = [buckets[0] + many, buckets[1] + few];
            Some(counts(&buckets, sum))
        }));
        let times = Vec::from_iter((0..growth.len() as i64).map(|nth| nth * nth * 1000 - 5));
        prop_assert_eq!(histogram_chunk::encode(&times, &histograms, &mut chunk), times.len());
        let expected = times.iter().zip(histograms.iter().flatten()).map(|(&time_ms, own)| {
            let mut message = Vec::new();
            histogram::encode(time_ms, own, own.hint(), &mut message);
            alone(Point::Histogram(time_ms, &message))
        });
        prop_assert_eq!(decode(2, &chunk).unwrap(), Vec::from_iter(expected));
    }

    #[test]
    fn any_bytes_are_a_chunk_or_garbled(coding in 1..=3u64, count in 0..9u8, bytes in prop::collection::vec(prop_oneof![Just(0u8), any::<u8>()], 0..99)) {
        let outcome = decode(coding, &[&[0, count], &bytes[..]].concat()).map(|points| points.len());
        prop_assert!([Ok(count.into()), Err(BadAnswer::Garbled)].contains(&outcome));
    }

    #[test]
    fn frames_are_found_wherever_the_pieces_end(lens in prop::collection::vec(0..300usize, 1..6), piece_len in 1..40usize) {
        let messages = Vec::from_iter(lens.iter().map(|&len| vec![len as u8; len]));
        let stream = Vec::from_iter(messages.iter().flat_map(|message| frame(message)));
        let (mut frames, mut found) = (Frames::default(), Vec::new());
        for piece in stream.chunks(piece_len) {
            frames.push(piece);
            while let Some(message) = frames.next().unwrap() {
                found.push(message.to_vec());
            }
        }
        prop_assert_eq!((found, frames.finish()), (messages, Ok(())));
        frames.push(b"an error that Prometheus met halfway\n");
        prop_assert_eq!(frames.next().map(drop).and(frames.finish()), Err(BadAnswer::Garbled));
    }
}

#[test]
fn a_wrong_checksum_a_huge_frame_and_an_unknown_coding_are_told_apart() {
    let first = |stream: &[u8]| {
        let mut frames = Frames::default();
        frames.push(stream);
        frames.next().map(drop)
    };
    assert_eq!(first(b"\x01sum!x"), Err(BadAnswer::Garbled));
    assert_eq!(first(b"\xff\xff\xff\xff\x0f"), Err(BadAnswer::TooLarge));
    assert_eq!(decode(4, &[0, 0]), Err(BadAnswer::Coding(4)));
}

#[test]
fn an_answer_of_samples_becomes_a_write_of_the_same() {
    let series = |name: &str, histograms: Vec<Vec<u8>>| proto::TimeSeries {
        labels: vec![proto::Label { name: "__name__".into(), value: name.into() }],
        samples: Vec::from_iter(histograms.is_empty().then_some(proto::Sample { value: Some(-0.0), time_ms: -7 })),
        histograms,
        ..Default::default()
    };
    let histogram = proto::Histogram { time_ms: 9, ..Default::default() }.encode_to_vec();
    let all = vec![series("a", vec![]), series("a", vec![histogram; 2]), series("b", vec![])];
    let answer = proto::ReadResponse { results: vec![proto::QueryResult { series: all.clone() }] };
    let (mut outbox, mut seen) = (Outbox::default(), Vec::new());
    let outcome = read_samples::<BadAnswer>(&compress(&answer.encode_to_vec()), &mut |labels, point| {
        seen.push((Labels::from_canonical(labels).get("__name__").unwrap().to_owned(), point.time_ms()));
        outbox.push(labels, point);
        Ok(())
    });
    assert_eq!(outcome, Ok(()));
    assert_eq!(seen, [("a", -7), ("a", 9), ("a", 9), ("b", -7)].map(|(name, time)| (name.to_owned(), time)));
    let request = snap::raw::Decoder::new().decompress_vec(&outbox.take()).unwrap();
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
    let (mut outbox, mut seen) = (Outbox::default(), String::new());
    let outcome = read_samples::<BadAnswer>(&compress(&answer.encode_to_vec()), &mut |labels, point| {
        if outbox.must_precede(labels, point) {
            outbox.take();
            seen.push('|');
        }
        seen += &point.time_ms().to_string();
        outbox.push(labels, point);
        Ok(())
    });
    assert_eq!((outcome, &*seen), (Ok(()), "1|23|4|5|6|780|14|5|78"));
}
