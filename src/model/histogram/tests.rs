//! Histograms for the tests of every layer, and tests of what is computed with them.

use fastrand::Rng;

use super::*;
use crate::model::varint::Reader;
use crate::model::{Bucket, Samples, TimeRange};

/// An integer histogram of schema 0 whose buckets begin at index 0.
pub fn counts(buckets: &[u64], sum: f64) -> Arc<Histogram> {
    let layout = Layout { positive: Span::covering(0..buckets.len() as i32), ..Layout::default() };
    let words = [&[buckets.iter().sum(), 0], buckets].concat();
    Arc::new(Histogram::new(Arc::new(layout), words.into(), false, sum, ResetHint::Unknown).unwrap())
}

fn any_layout(rng: &mut Rng) -> Layout {
    let mut spans = |lowest: i32| {
        let span = |nth| Span { offset: rng.i32(if nth == 0 { lowest } else { 0 }..4), length: rng.u32(..5) };
        Vec::from_iter((0..4).map(span).filter(|span| span.length < 4))
    };
    let custom = spans(0);
    let positive = spans(-9);
    let negative = spans(-9);
    if rng.u8(..4) == 0 {
        let unit = [0.25, 0.1][rng.usize(..2)];
        let custom_bounds = (-1..24).map(|nth| f64::from(nth) * unit).collect();
        return Layout { schema: CUSTOM_SCHEMA, positive: custom, custom_bounds, ..Layout::default() };
    }
    let zero_threshold = [0.0, 0.0, 2f64.powi(-128), 0.001, 0.7][rng.usize(..5)];
    Layout { schema: rng.i32(-4..=8), zero_threshold, positive, negative, custom_bounds: Arc::default() }
}

/// Valid histograms of every kind. Mostly one grows out of the one before; floats and markers lie between.
pub fn any_samples(rng: &mut Rng, len: usize) -> Samples {
    let mut samples = Samples::default();
    let mut layout = Arc::new(any_layout(rng));
    let mut is_float = rng.bool();
    let mut buckets = Vec::new();
    let unrest = [0.0, 0.03, 0.3][rng.usize(..3)];
    let most = 1u64 << rng.u32(1..48);
    for time_ms in (0..len as i64).map(|nth| 15_000 * nth) {
        match if rng.f64() < unrest { rng.u8(..8) } else { u8::MAX } {
            0 => layout = Arc::new(any_layout(rng)),
            1 => is_float = !is_float,
            2 | 3 => buckets.clear(),
            4 if !layout.is_custom() => {
                let positive = Span::covering((-3..9).filter(|_| rng.bool()));
                layout = Arc::new(Layout { positive, ..(*layout).clone() });
            }
            5 if !layout.is_custom() => {
                layout = Arc::new(Layout { schema: (layout.schema - 1).max(-4), ..(*layout).clone() });
            }
            6 => {
                samples.push(if rng.bool() { Sample::stale(time_ms) } else { Sample::new(time_ms, rng.f64()) });
                continue;
            }
            _ => {}
        }
        buckets.resize(1 + layout.buckets() as usize, 0);
        buckets.iter_mut().for_each(|count| *count += rng.u64(..most) * u64::from(rng.bool()));
        buckets[0] *= u64::from(!layout.is_custom());
        let word = |count: u64| if is_float { (count as f64 / 8.0).to_bits() } else { count };
        let words = [buckets.iter().sum()].iter().chain(&buckets).copied().map(word).collect();
        let is_odd = rng.f64() < unrest / 4.0;
        let sum = if is_odd { Sample::stale(0).value } else { f64::from(rng.i16(..)) };
        let hint = ResetHint::from_number(rng.u64(..if unrest > 0.1 { 4 } else { 3 })).unwrap();
        samples.push_histogram(time_ms, Arc::new(Histogram::new(layout.clone(), words, is_float, sum, hint).unwrap()));
    }
    samples
}

/// What `increase` comes to, worked out from the samples one by one.
fn increase(samples: &[FloatHistogram]) -> Result<FloatHistogram, Incompatible> {
    let mut samples = samples.to_vec();
    if samples[1].is_reset_after(&samples[0]) {
        let FloatHistogram { is_gauge, schema, custom_bounds, .. } = samples[1].clone();
        samples[0] = FloatHistogram { is_gauge, schema, custom_bounds, ..FloatHistogram::default() };
    }
    if samples.iter().any(|sample| sample.is_custom() != samples[0].is_custom()) {
        return Err(Incompatible::Schemas);
    }
    let mut gain = samples[samples.len() - 1].clone();
    samples.iter().for_each(|sample| gain.reduce_schema(sample.schema));
    gain.subtract(&samples[0])?;
    for pair in samples.windows(2).filter(|pair| pair[1].is_reset_after(&pair[0])) {
        gain.add(&pair[0])?;
    }
    Ok(gain)
}

#[track_caller]
pub fn assert_close(found: &FloatHistogram, wanted: &FloatHistogram, scale: f64) {
    let [mut difference, other] = [found, wanted].map(|one| FloatHistogram { zero_threshold: 0.0, ..one.clone() });
    difference.subtract(&other).unwrap();
    let is_small = |number: f64| number.abs() <= 1e-12 * scale;
    let is_close = difference.bins().all(|bin| is_small(bin.count))
        && [difference.count, difference.zero_count].into_iter().all(is_small)
        && difference.sum.abs() <= 1e-9 * wanted.sum.abs().max(scale)
        && (found.schema, found.zero_threshold) == (wanted.schema, wanted.zero_threshold);
    assert!(is_close, "{found:?} is not {wanted:?}");
}

/// Checks a run against arithmetic on the histograms that it should stand for.
#[track_caller]
pub fn assert_run(run: Option<&HistogramRun>, samples: &[HistogramSample]) {
    assert_eq!(run.map(|run| (&run.first, &run.last)), samples.first().zip(samples.last()));
    let Some(run) = run else { return };
    let floats = Vec::from_iter(samples.iter().map(|sample| sample.value.to_float()));
    let resets = floats.windows(2).filter(|pair| pair[1].is_reset_after(&pair[0])).count();
    assert_eq!((run.count, run.resets), (samples.len() as u64, resets as u64));
    assert_eq!(run.traits.has_gauge, floats.iter().any(|float| float.is_gauge));
    if samples.len() > 1 && run.increase_is_exact() {
        match (run.increase(), increase(&floats)) {
            (Ok(found), Ok(wanted)) => assert_close(&found, &wanted, floats.iter().map(|float| float.count).sum()),
            (found, wanted) => assert_eq!(found.err(), wanted.err()),
        }
    }
}

#[test]
fn runs_joined_in_any_way_give_the_samples_increase() {
    for mut rng in (0..3000).map(Rng::with_seed) {
        let len = rng.usize(1..24);
        let samples = any_samples(&mut rng, len);
        let mut cuts = [0, rng.usize(..len), rng.usize(..len), len];
        cuts.sort_unstable();
        let parts = Vec::from_iter(cuts.windows(2).map(|cut| Bucket::of_positions(&samples, cut[0]..cut[1])));
        let sample = |at| Some(HistogramSample { time_ms: samples.times[at], value: samples.histogram(at)?.clone() });
        let histograms = Vec::from_iter((0..len).filter_map(sample).filter(|sample| !sample.value.is_stale()));
        let joined = Bucket::joined(&parts);
        let whole = Bucket::of_range(&samples, TimeRange::ALL);
        assert_run(joined.histograms.as_deref(), &histograms);
        assert_eq!(joined.measurements(), samples.iter().filter(|sample| !sample.is_stale()).count() as u64);
        assert_eq!((joined.range(), joined.min_gap_ms), (whole.range(), whole.min_gap_ms));
        assert_eq!(joined.end_ms(), samples.range().end_ms);
    }
}

#[test]
fn histogram_rows_round_trip() {
    for mut rng in (0..200).map(Rng::with_seed) {
        let samples = any_samples(&mut rng, 30);
        let mut previous = None;
        for histogram in samples.histograms.iter().flatten().map(|histogram| &**histogram) {
            let mut row = Vec::new();
            histogram.put_row(previous, &mut row);
            let read = |bytes| Histogram::read_row(&mut Reader(bytes), previous, histogram.sum());
            assert_eq!(read(&row).as_ref(), Ok(histogram));
            assert!(read(&row[..row.len() - 1]).is_err());
            previous = Some(histogram);
        }
    }
}

fn float(schema: i32, zero: (f64, f64), positive: &[(i32, f64)]) -> FloatHistogram {
    let count = zero.1 + positive.iter().map(|(_, count)| count).sum::<f64>();
    let (zero_threshold, zero_count) = zero;
    FloatHistogram { schema, zero_threshold, zero_count, count, positive: positive.to_vec(), ..Default::default() }
}

#[test]
fn a_sum_has_the_coarser_schema_and_a_zero_bucket_that_cuts_no_filled_one() {
    let mut sum = float(1, (0.0, 1.0), &[(-1, 2.0), (0, 3.0), (1, 4.0), (2, 5.0), (5, 6.0)]);
    sum.add(&float(0, (0.6, 1.0), &[(0, 10.0), (2, 20.0)])).unwrap();
    assert_eq!(sum, float(0, (1.0, 17.0), &[(1, 9.0), (2, 20.0), (3, 6.0)]));
    let custom = |bound: f64| FloatHistogram { custom_bounds: [bound].into(), ..float(CUSTOM_SCHEMA, (0.0, 0.0), &[]) };
    assert_eq!(sum.add(&custom(1.0)), Err(Incompatible::Schemas));
    assert_eq!(custom(2.0).subtract(&custom(1.0)), Err(Incompatible::Bounds));
}

#[test]
fn a_reset_is_what_growing_and_joining_buckets_cannot_explain() {
    let before = float(1, (0.5, 1.0), &[(0, 2.0), (1, 3.0), (2, 4.0), (7, 0.0)]);
    for (after, is_reset) in [
        (float(1, (0.5, 1.0), &[(0, 2.0), (1, 3.0), (2, 4.0)]), false),
        (float(0, (0.5, 1.0), &[(0, 2.0), (1, 7.0)]), false),
        (float(1, (1.0, 3.0), &[(1, 3.0), (2, 4.0)]), false),
        (float(1, (0.5, 1.0), &[(0, 2.0), (1, 2.0), (2, 9.0)]), true),
        (float(1, (0.5, 1.0), &[(0, 2.0), (2, 9.0)]), true),
        (float(1, (0.5, 0.0), &[(0, 9.0), (1, 3.0), (2, 4.0)]), true),
        (float(1, (0.9, 9.0), &[(0, 9.0), (1, 3.0), (2, 4.0)]), true),
        (float(1, (0.1, 9.0), &[(0, 9.0), (1, 3.0), (2, 4.0)]), true),
        (float(2, (0.5, 9.0), &[(0, 9.0), (1, 9.0), (2, 9.0)]), true),
    ] {
        assert_eq!(after.is_reset_after(&before), is_reset, "{after:?}");
    }
}

#[test]
fn bins_rise_and_stop_at_the_zero_bucket() {
    let histogram =
        FloatHistogram { negative: vec![(0, 1.0), (2, 1.0)], ..float(0, (0.75, 1.0), &[(1024, 1.0), (1025, 1.0)]) };
    let bins = histogram.bins().map(|bin| (bin.includes_lower, bin.lower, bin.upper, bin.includes_upper));
    let expected = [
        (true, -4.0, -2.0, false),
        (true, -1.0, -0.75, false),
        (true, -0.75, 0.75, true),
        (false, 2f64.powi(1023), f64::MAX, true),
        (false, f64::MAX, f64::INFINITY, true),
    ];
    assert_eq!(Vec::from_iter(bins), expected);
    assert_eq!(
        [(-1074, 0), (-1, -4), (i32::MIN, -4)].map(|(index, schema)| bounds::upper(index, schema)),
        [5e-324, 1.0 / 65536.0, 0.0]
    );
}

#[test]
fn a_compensated_sum_is_the_plain_sum_of_any_layouts() {
    for mut rng in (0..1500).map(Rng::with_seed) {
        let samples = any_samples(&mut rng, 8);
        let mut terms = samples.histograms.iter().flatten().filter(|term| !term.is_stale()).map(|term| term.to_float());
        let Some(mut plain) = terms.next() else { continue };
        let mut sum = HistogramSum::of(&plain);
        for term in terms {
            let outcome = if rng.bool() { sum.add(&term) } else { sum.join(&HistogramSum::of(&term)) };
            let term = plain.share_bounds(&term).unwrap_or(term);
            assert_eq!(outcome, plain.add(&term));
            assert_close(&sum.divided(1.0), &plain, plain.count);
            assert_eq!(sum.divided(1.0).is_gauge, plain.is_gauge);
        }
    }
}

#[test]
fn a_compensated_sum_keeps_small_counts_beside_large_ones_as_buckets_are_joined() {
    let mut sum = HistogramSum::of(&float(1, (0.0, 0.0), &[(-4, 1e30), (1, 1e30), (2, 3.0)]));
    sum.add(&float(1, (0.0, 0.0), &[(-3, 2.0), (1, 4.0)])).unwrap();
    sum.add(&float(0, (0.5, -1e30), &[(1, -1e30)])).unwrap();
    let result = sum.divided(1.0);
    assert_eq!((result.zero_count, result.positive), (2.0, vec![(1, 7.0)]));
}

#[test]
fn the_two_trims_at_one_limit_add_up_to_the_histogram() {
    for mut rng in (0..1500).map(Rng::with_seed) {
        let Some(histogram) = any_samples(&mut rng, 1).histogram(0).map(|stored| stored.to_float()) else { continue };
        let limit = rng.choice([-1.0, 1.0]).unwrap() * rng.choice([1e-4, 0.5, 1.0, rng.clone().f64() * 2.0]).unwrap();
        let [mut below, above] = [Kept::Below(limit), Kept::Above(limit)].map(|kept| {
            let mut part = histogram.clone();
            part.trim(kept);
            part
        });
        assert!(below.bins().all(|bin| bin.count == 0.0 || bin.lower.min(0.0) <= limit), "{below:?} {limit}");
        assert!(above.bins().all(|bin| bin.count == 0.0 || bin.upper.max(0.0) >= limit), "{above:?} {limit}");
        // Adding drops any buckets inside the zero bucket.
        let [mut whole, above] = [histogram, above].map(|one| FloatHistogram { zero_threshold: 0.0, ..one });
        below.zero_threshold = 0.0;
        below.add(&above).unwrap();
        (below.sum, whole.sum) = (0.0, 0.0);
        assert_close(&below, &whole, whole.count);
    }
}

#[test]
fn a_trim_splits_negative_buckets_by_ratio_and_the_zero_bucket_evenly() {
    let trimmed = |kept| {
        let mut histogram = FloatHistogram { negative: vec![(1, 8.0)], count: 12.0, ..float(-1, (1.0, 4.0), &[]) };
        histogram.trim(kept);
        (histogram.count, (histogram.sum * 1e6).round() / 1e6)
    };
    assert_eq!(trimmed(Kept::Below(-2.0)), (4.0, -11.313708));
    assert_eq!(trimmed(Kept::Above(-0.25)), (1.0, -0.125));
    assert_eq!(trimmed(Kept::Below(-0.25)), (11.0, -17.875));
}
