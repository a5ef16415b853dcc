//! Round trips through each chunk encoding, worked examples, and malformed chunks.

use std::sync::Arc;

use proptest::collection::vec;
use proptest::prelude::*;

use super::examples::chunk_pairs;
use super::*;
use crate::model::histogram::tests::{any_samples, counts};
use crate::model::histogram::{Layout, ResetHint};
use crate::model::varint;

/// Samples of every shape that the encoders treat differently.
pub fn arbitrary_samples(seed: u64) -> Samples {
    let mut rng = fastrand::Rng::with_seed(seed);
    let starts = [i64::MIN, -50_000, 0, 1_800_000_000_000, (1 << 56) - 50_000, rng.i64(..)];
    let mut sample = Sample::new(starts[rng.usize(..starts.len())], 0.0);
    let mut samples = Samples::default();
    let mut step = 15_000i64;
    for _ in 0..rng.usize(1..600) {
        sample.value = match rng.u8(..8) {
            0 => f64::from_bits(rng.u64(..)),
            1 => f64::from_bits(sample.value.to_bits() ^ (rng.u64(..) >> rng.u32(..64) << rng.u32(..64))),
            2 => [0.0, -0.0, f64::INFINITY, Sample::stale(0).value][rng.usize(..4)],
            3 | 4 => f64::from(rng.u16(..)),
            _ => sample.value,
        };
        samples.push(sample);
        // Changes of step that sit on the borders between the widths of a chunk's time codes.
        let border = (1 << [13, 16, 19][rng.usize(..3)]) + rng.i64(-1..=1);
        step = match rng.u16(..400) {
            0 => rng.i64(1..),
            1..40 => step.saturating_add(border),
            40..80 => (step - border).max(1),
            80..120 => rng.i64(1..20_000),
            _ => step,
        };
        let Some(time_ms) = sample.time_ms.checked_add(step) else { break };
        sample.time_ms = time_ms;
    }
    samples
}

/// A reference decoder of XOR chunks, which shares no code with the codec. It panics if the chunk has bytes to spare.
pub fn reference_decode(chunk: &[u8]) -> Samples {
    let mut reader = varint::Reader(chunk);
    let count = u16::from_be_bytes(reader.array().unwrap());
    let mut time_ms = reader.signed().unwrap();
    let mut value = u64::from_be_bytes(reader.array().unwrap());
    let mut samples = Samples::from_iter([Sample::new(time_ms, f64::from_bits(value))]);
    let mut step = if count > 1 { reader.varint().unwrap() as i64 } else { 0 };
    let mut bits = reader.0.iter().flat_map(|byte| (0..8).rev().map(move |at| u64::from(byte >> at & 1)));
    let mut take = |count: u64| (0..count).fold(0, |number, _| number << 1 | bits.next().unwrap());
    let mut leading = 0;
    let mut width = 0;
    for at in 1..count {
        if at > 1 {
            let size = [0, 14, 17, 20, 64][(0..4).take_while(|_| take(1) == 1).count()];
            let change = take(size) as i64;
            let negative = (1..64).contains(&size) && change > 1 << (size - 1);
            step = step.wrapping_add(if negative { change - (1 << size) } else { change });
        }
        time_ms = time_ms.wrapping_add(step);
        if take(1) == 1 {
            if take(1) == 1 {
                leading = take(5);
                width = (take(6) + 63) % 64 + 1;
            }
            value ^= take(width) << (64 - leading - width);
        }
        samples.push(Sample::new(time_ms, f64::from_bits(value)));
    }
    assert!(bits.count() < 8, "the chunk has bytes to spare");
    samples
}

fn decode(encoding: ChunkEncoding, chunk: &[u8]) -> Result<Vec<ChunkSample>, ChunkError> {
    let mut decoder = ChunkDecoder::new(encoding, chunk)?;
    std::iter::from_fn(|| decoder.next().transpose()).collect()
}

/// A histogram as a chunk preserves it: "no reset" becomes unknown, and a stale marker loses its buckets.
fn as_decoded(time_ms: i64, sent: &Histogram) -> ChunkSample {
    let hint = if sent.hint() == ResetHint::NoReset { ResetHint::Unknown } else { sent.hint() };
    let layout = if sent.is_stale() { Arc::default() } else { Arc::new(Layout::clone(sent.layout())) };
    let words = if sent.is_stale() { &[0; Histogram::TOTALS][..] } else { sent.words() };
    let histogram = Histogram::from_checked(layout, words.into(), sent.is_float(), sent.sum(), hint);
    ChunkSample::Histogram { time_ms, histogram }
}

proptest! {
    #[test]
    fn floats_round_trip_bit_for_bit_and_a_truncated_chunk_is_malformed(seed: u64, cut: prop::sample::Index) {
        let samples = arbitrary_samples(seed);
        let mut chunk = Vec::new();
        xor::encode(&samples.times, &samples.values, &mut chunk);
        let expected = Vec::from_iter(samples.iter().map(ChunkSample::Float));
        prop_assert_eq!(decode(ChunkEncoding::Xor, &chunk), Ok(expected));
        prop_assert_eq!(decode(ChunkEncoding::Xor, &chunk[..cut.index(chunk.len())]), Err(ChunkError::Malformed));
    }

    #[test]
    fn growing_histograms_round_trip_in_one_chunk(growth in vec((0..3u64, 0..1u64 << 40, any::<f64>()), 1..40)) {
        let mut buckets = [0; 2];
        let mut histograms = Vec::new();
        for &(few, many, sum) in &growth {
            buckets = [buckets[0] + many, buckets[1] + few];
            histograms.push(Some(counts(&buckets, sum)));
        }
        let times = Vec::from_iter((0..growth.len() as i64).map(|nth| nth * nth * 1000 - 5));
        let mut chunk = Vec::new();
        prop_assert_eq!(histogram::encode(&times, &histograms, &mut chunk), times.len());
        let sent = times.iter().zip(histograms.iter().flatten());
        let expected = sent.map(|(&time_ms, sent)| ChunkSample::Histogram { time_ms, histogram: (**sent).clone() });
        prop_assert_eq!(decode(ChunkEncoding::IntHistogram, &chunk), Ok(Vec::from_iter(expected)));
    }

    #[test]
    fn a_series_of_floats_and_every_kind_of_histogram_round_trips(seed: u64) {
        let samples = any_samples(&mut fastrand::Rng::with_seed(seed), 60);
        let mut found = Vec::new();
        while found.len() < samples.len() {
            let mut chunk = Vec::new();
            let (encoding, len) = encode(&samples, found.len()..samples.len(), &mut chunk);
            let decoded = decode(encoding, &chunk).unwrap();
            prop_assert_eq!(decoded.len(), len);
            found.extend(decoded);
        }
        let expected = samples.iter().enumerate().map(|(index, sample)| match samples.histogram(index) {
            Some(histogram) => as_decoded(sample.time_ms, histogram),
            None => ChunkSample::Float(sample),
        });
        prop_assert_eq!(found, Vec::from_iter(expected));
    }

    #[test]
    fn any_bytes_decode_to_their_declared_length_or_are_malformed(
        number in 1..=6u64,
        len in 0..9u8,
        bytes in vec(prop_oneof![Just(0u8), any::<u8>()], 0..99),
    ) {
        let chunk = [&[0, len], &bytes[..]].concat();
        let outcome = decode(ChunkEncoding::from_number(number).unwrap(), &chunk).map(|samples| samples.len());
        prop_assert!([Ok(len.into()), Err(ChunkError::Malformed)].contains(&outcome));
    }
}

#[test]
fn the_newer_encodings_give_the_samples_of_the_older_ones_unless_they_are_truncated() {
    assert_eq!(chunk_pairs().count(), 12);
    for (name, [(old_encoding, old), (encoding, new)]) in chunk_pairs() {
        let expected = decode(old_encoding, &old).unwrap();
        assert!(expected.len() >= 12 && encoding as u8 == old_encoding as u8 + 3);
        assert_eq!(decode(encoding, &new), Ok(expected), "{name} as {encoding:?}");
        // Prometheus may leave an unused byte at the end.
        (0..new.len() - 1).for_each(|len| assert_eq!(decode(encoding, &new[..len]), Err(ChunkError::Malformed)));
    }
}

#[test]
fn an_xor_chunk_matches_a_worked_example() {
    let mut chunk = Vec::new();
    xor::encode(&[1, 11, 21, 30], &[2.0, 2.0, 3.0, 2.0], &mut chunk);
    assert_eq!(chunk[..12], [0, 4, 2, 0x40, 0, 0, 0, 0, 0, 0, 0, 10]);
    let bits = String::from_iter(chunk[12..].iter().map(|byte| format!("{byte:08b}")));
    assert_eq!(bits, ["0", "0", "11", "01100", "000001", "1", "10", "11111111111111", "10", "1", "00000"].concat());
}

#[test]
fn a_step_in_an_xor_chunk_may_span_all_of_time() {
    let times = [i64::MIN, i64::MAX - 1, i64::MAX];
    let mut chunk = Vec::new();
    xor::encode(&times, &[0.0; 3], &mut chunk);
    assert_eq!(reference_decode(&chunk).times, times);
    assert_eq!(
        decode(ChunkEncoding::Xor, &chunk),
        Ok(times.map(|time_ms| ChunkSample::Float(Sample::new(time_ms, 0.0))).into())
    );
}

#[test]
fn a_histogram_chunk_matches_a_worked_example() {
    let histograms = [counts(&[1, 3], 2.0), counts(&[2, 3], 2.0)].map(Some);
    let mut chunk = Vec::new();
    assert_eq!(histogram::encode(&[5, 9], &histograms, &mut chunk), 2);
    assert_eq!(chunk[..4], [0, 2, 0, 0]);
    let layout = "0 10001 10010 0 0";
    let first = format!("110000101 10100 0 {:064b} 10001 10010", 2f64.to_bits());
    let bits = String::from_iter(chunk[4..].iter().map(|byte| format!("{byte:08b}")));
    let expected = [layout, &first, "10100 10001 0 0 10001 10111"].concat().replace(' ', "");
    assert_eq!(bits, format!("{expected:0<128}"));
}

#[test]
fn a_histogram_chunk_ends_at_a_reset_a_new_layout_a_marker_and_a_float() {
    let stale = Sample::stale(0).value;
    for third in [Some(counts(&[9, 2], 0.0)), Some(counts(&[2, 3, 1], 0.0)), Some(counts(&[2, 3], stale)), None] {
        let histograms = [Some(counts(&[1, 3], 0.0)), Some(counts(&[2, 3], -1.0)), third];
        assert_eq!(histogram::encode(&[1, 2, 3], &histograms, &mut Vec::new()), 2);
    }
}
