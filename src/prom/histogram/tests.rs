//! Tests encoding and decoding against the code that prost generates, and each validation error.

use std::sync::Arc;

use prost::Message;

use super::*;
use crate::model::histogram::tests::any_samples;
use crate::model::histogram::{CUSTOM_SCHEMA, Histogram, HistogramError, MAX_BUCKETS};
use crate::prom::proto;
use crate::prom::proto::histogram::Count;

type Outcome = Result<(i64, Arc<Histogram>), HistogramError>;

fn decoded(message: &[u8]) -> Option<Outcome> {
    let DecodedHistogram { time_ms, histogram } = decode(message).ok()?;
    Some(histogram.map(|histogram| (time_ms, Arc::new(histogram))))
}

#[test]
fn histograms_round_trip_through_prost_and_damaged_ones_decode_as_in_prost() {
    for mut rng in (0..300).map(fastrand::Rng::with_seed) {
        for histogram in any_samples(&mut rng, 10).histograms.into_iter().flatten() {
            let time_ms = rng.i64(..);
            let mut message = Vec::new();
            encode(time_ms, &histogram, histogram.hint(), &mut message);
            let by_prost = |message: &[u8]| proto::Histogram::decode(message).ok().map(|read| read.encode_to_vec());
            assert_eq!(decoded(&by_prost(&message).unwrap()), Some(Ok((time_ms, histogram))));

            let at = rng.usize(..message.len());
            message[at] ^= 1 << rng.u8(..8);
            if let Some(outcome) = decoded(&message) {
                assert_eq!(decoded(&by_prost(&message).unwrap()).unwrap().ok(), outcome.ok());
            }
        }
    }
}

fn spans(spans: &[(i32, u32)]) -> Vec<proto::Span> {
    spans.iter().map(|&(offset, length)| proto::Span { offset, length }).collect()
}

/// Decodes a valid message, of two buckets with counts of 2 and 1, after applying `change` to it.
fn changed(change: impl FnOnce(&mut proto::Histogram)) -> Outcome {
    let count = Some(Count::IntCount(3));
    let positive_spans = spans(&[(0, 1), (1, 1)]);
    let mut message =
        proto::Histogram { count, positive_spans, positive_differences: vec![2, -1], ..Default::default() };
    change(&mut message);
    decoded(&message.encode_to_vec()).unwrap()
}

#[test]
fn each_kind_of_invalid_histogram_gets_its_own_error() {
    use HistogramError as E;
    let error_after = |change: &dyn Fn(&mut proto::Histogram)| changed(change).err();
    assert_eq!(error_after(&|_| {}), None);
    assert_eq!(error_after(&|h| h.schema = -5), Some(E::Schema(-5)));
    assert_eq!(error_after(&|h| h.schema = 53), Some(E::Schema(53)));
    assert_eq!(error_after(&|h| h.positive_spans[1].length = 2), Some(E::Spans { spans: 3, counts: 2 }));
    assert_eq!(
        error_after(&|h| h.negative_spans = spans(&[(0, u32::MAX)])),
        Some(E::Spans { spans: u32::MAX.into(), counts: 0 })
    );
    assert_eq!(error_after(&|h| h.positive_spans[1].offset = -1), Some(E::Offset));
    assert_eq!(error_after(&|h| h.positive_spans[1].offset = i32::MAX), Some(E::Offset));
    assert_eq!(error_after(&|h| h.positive_differences[1] = -3), Some(E::NegativeCount));
    assert_eq!(
        error_after(&|h| (h.count, h.positive_counts) = (Some(Count::FloatCount(0.0)), vec![1.0, -1.0])),
        Some(E::NegativeCount)
    );
    assert_eq!(
        error_after(&|h| (h.count, h.positive_counts) = (Some(Count::FloatCount(-2.0)), vec![1.0, 1.0])),
        Some(E::NegativeCount)
    );
    assert_eq!(error_after(&|h| h.count = Some(Count::IntCount(4))), Some(E::Count { count: 4, in_buckets: 3 }));
    assert_eq!(error_after(&|h| (h.count, h.sum) = (Some(Count::IntCount(4)), Some(f64::NAN))), None);
    assert_eq!(error_after(&|h| (h.count, h.sum) = (None, Some(f64::NAN))), Some(E::Count { count: 0, in_buckets: 3 }));
    assert_eq!(error_after(&|h| h.zero_threshold = Some(f64::NAN)), Some(E::ZeroThreshold));
    assert_eq!(error_after(&|h| h.reset_hint = 4), Some(E::Hint));
    assert_eq!(error_after(&|h| h.custom_bounds = vec![1.0]), Some(E::ExponentialWithBounds));
    assert_eq!(error_after(&|h| h.positive_differences = vec![0; 2 * MAX_BUCKETS]), Some(E::TooWide));
    let custom = |bounds: &[f64]| error_after(&|h| (h.schema, h.custom_bounds) = (CUSTOM_SCHEMA, bounds.to_vec()));
    assert_eq!(custom(&[1.0, 2.0]), None);
    for bounds in [&[1.0][..], &[1.0, 1.0], &[1.0, f64::INFINITY], &[f64::NAN, 1.0]] {
        assert_eq!(custom(bounds), Some(E::CustomBounds), "{bounds:?}");
    }
    assert_eq!(error_after(&|h| (h.schema, h.zero_threshold) = (CUSTOM_SCHEMA, Some(0.1))), Some(E::CustomWithZero));
}

#[test]
fn a_reserved_schema_is_reduced_to_the_finest_in_use() {
    let (_, histogram) = changed(|h| (h.schema, h.positive_spans[0].offset) = (10, 5)).unwrap();
    assert_eq!((histogram.layout().schema, histogram.to_float().positive), (8, vec![(2, 3.0)]));
}
