//! Round trips over many kinds of series, damaged and arbitrary bytes, sizes, and pinned bytes.

use fastrand::Rng;

use super::*;
use crate::model::histogram::tests::{any_samples, counts};
use crate::model::{Sample, Samples, TimeRange};

const STALE: f64 = Sample::stale(0).value;
const START_MS: i64 = 1_700_000_000_000;

fn step(ms: i64) -> Step {
    Step::from_ms(ms).unwrap()
}

/// Encodes and decodes behind what the outputs hold already, and returns the column.
fn check_times(encoder: &mut Encoder, times: &[i64]) -> Vec<u8> {
    let mut bytes = vec![7];
    let mut back = vec![i64::MAX];
    encoder.times(times, &mut bytes);
    assert_eq!(decode_times(&bytes[1..], &mut back), Ok(()), "{times:?}");
    assert_eq!((bytes.remove(0), back[0], &back[1..]), (7, i64::MAX, times));
    bytes
}

fn check_values(encoder: &mut Encoder, values: &[f64]) -> Vec<u8> {
    let mut bytes = vec![7];
    let mut back = vec![7.0];
    encoder.values(values, &mut bytes);
    assert_eq!(decode_values(&bytes[1..], values.len(), &mut back), Ok(()), "{values:?}");
    assert_eq!((bytes.remove(0), back.remove(0)), (7, 7.0));
    assert!(back.iter().map(|v| v.to_bits()).eq(values.iter().map(|v| v.to_bits())), "{values:?}");
    bytes
}

fn check_buckets(encoder: &mut Encoder, step: Step, buckets: &[Bucket]) -> (Vec<u8>, Vec<u8>) {
    let mut shape = vec![7];
    let mut values = vec![7];
    let mut back = vec![Bucket::EMPTY];
    encoder.buckets(step, buckets, &mut shape, &mut values);
    assert_eq!(decode_buckets(step, &shape[1..], &values[1..], &mut back), Ok(()), "{buckets:?}");
    assert!(back.remove(0).is_empty());
    assert_eq!((shape.remove(0), values.remove(0), back.len()), (7, 7, buckets.len()));
    let min_gap_ms = buckets.iter().map(|bucket| bucket.min_gap_ms).min().unwrap();
    for (got, sent) in back.iter().zip(buckets) {
        assert!(got.same_as(sent) && got.min_gap_ms == min_gap_ms, "{got:?} for {sent:?}");
    }
    (shape, values)
}

fn any_len(rng: &mut Rng) -> usize {
    match rng.u8(..20) {
        0 => MAX_PAGE_POINTS,
        1..5 => rng.usize(1..1500),
        5..12 => rng.usize(1..150),
        _ => rng.usize(1..12),
    }
}

/// Of any width, with the ends of the range now and then.
fn any_int(rng: &mut Rng) -> i64 {
    if rng.u8(..16) == 0 { [i64::MIN, i64::MAX, 0, -1][rng.usize(..4)] } else { rng.i64(..) >> rng.u32(..64) }
}

fn odd_float(rng: &mut Rng) -> f64 {
    let known = [STALE, f64::NAN, -f64::NAN, f64::INFINITY, f64::NEG_INFINITY, -0.0, f64::MAX, f64::MIN, 5e-324, 4e18];
    if rng.bool() { known[rng.usize(..known.len())] } else { f64::from_bits(any_int(rng) as u64) }
}

/// Noise of some kind, summed up to twice, with a common factor and outliers.
fn any_ints(rng: &mut Rng, len: usize) -> Vec<i64> {
    let kind = rng.u8(..5);
    let shift = 63 - (rng.u32(..64) >> rng.u32(..3));
    let centre = any_int(rng) >> rng.u32(..64);
    let factor = [1, 1, 3, 1000, 4096, any_int(rng)][rng.usize(..6)];
    let busy = [1.0, 1.0, 0.4, 0.2, 0.01][rng.usize(..5)];
    let outliers = [0.0, 0.0, 0.01][rng.usize(..3)];
    let palette = Vec::from_iter((0..rng.usize(1..400)).map(|_| rng.i64(..) >> shift));
    let mut column = Vec::from_iter((0..len).map(|at| {
        let noise = match kind {
            _ if rng.f64() >= busy => 0,
            0 => rng.i64(..) >> shift,
            1 => any_int(rng) >> shift,
            2 => palette[rng.usize(..palette.len())],
            3 => palette[rng.u64(..).trailing_zeros() as usize % palette.len()],
            _ => i64::from(at % palette.len().min(9) == 0),
        };
        if rng.f64() < outliers { any_int(rng) } else { noise.wrapping_mul(factor).wrapping_add(centre) }
    }));
    for _ in 0..rng.u8(..3) {
        (1..len).for_each(|at| column[at] = column[at].wrapping_add(column[at - 1]));
    }
    column
}

fn any_values(rng: &mut Rng, len: usize) -> Vec<f64> {
    let kind = rng.u8(..8);
    let unit = 10f64.powi(rng.i32(0..12));
    let mut total = 0.0;
    let odd = [0.0, 0.0, 0.01, 0.5][rng.usize(..4)];
    let stays = [0.0, 0.0, 0.0, 0.8, 0.99, 1.0][rng.usize(..6)];
    let mut values = Vec::from_iter(any_ints(rng, len).into_iter().map(|int| match kind {
        _ if rng.f64() < odd => odd_float(rng),
        0 | 1 => int as f64,
        2 | 3 => int as f64 / unit,
        4 => f64::from(int as f32 / 7.0),
        5 => int as f64 / 7.0,
        6 => f64::from_bits(int as u64),
        _ => {
            total += (int % 100_000).abs() as f64 / unit;
            total
        }
    }));
    (1..len).filter(|_| rng.f64() < stays).for_each(|at| values[at] = values[at - 1]);
    if rng.u8(..8) == 0 {
        values[len - 1] = STALE;
    }
    values
}

/// Up to `len` of them.
fn any_times(rng: &mut Rng, len: usize) -> Vec<i64> {
    let start = any_int(rng) / 2;
    let interval = [1, 1000, 15_000][rng.usize(..3)];
    let late = [0.0, 0.05, 1.0][rng.usize(..3)];
    let missed = [0.0, 0.02, 0.6][rng.usize(..3)];
    let mut slot = 0;
    let mut times = match rng.u8(..5) {
        0 => any_ints(rng, len),
        1 => Vec::from_iter((0..len).map(|_| any_int(rng))),
        _ => Vec::from_iter((0..len).map(|_| {
            slot += if rng.f64() < missed { rng.i64(2..200) } else { 1 };
            start + slot * interval + if rng.f64() < late { rng.i64(0..40) } else { 0 }
        })),
    };
    times.sort_unstable();
    times.dedup();
    times
}

fn any_buckets(rng: &mut Rng) -> (Step, Vec<Bucket>) {
    let step = step([1, 7, 60_000, 300_000, i64::MAX][rng.usize(..5)]);
    let len = any_len(rng);
    let times = any_times(rng, len);
    let samples = Samples { values: any_values(rng, times.len()), times, ..Samples::default() };
    let mut buckets = Vec::from_iter(Bucket::on_grid(&samples, TimeRange::ALL, step));
    // The codec may not count on the fields agreeing with each other.
    let spoiled = [0.0, 0.0, 0.1, 1.0][rng.usize(..4)];
    for b in buckets.iter_mut().filter(|bucket| bucket.count > 0) {
        if rng.f64() < spoiled {
            let fields = [&mut b.sum, &mut b.min, &mut b.max, &mut b.first.value, &mut b.last.value, &mut b.reset_loss];
            let field = rng.choice(fields).unwrap();
            match rng.u8(..8) {
                0 => b.count = (any_int(rng) as u64).max(1),
                1 => b.resets = any_int(rng) as u64,
                2..5 => *field = field.next_up(),
                _ => *field = odd_float(rng),
            }
        }
    }
    (step, buckets)
}

/// Runs a property on seeded cases, all through one encoder, whose history must not show.
fn for_cases(cases: u64, mut property: impl FnMut(&mut Rng, &mut Encoder)) {
    let mut encoder = Encoder::default();
    (0..cases).for_each(|seed| property(&mut Rng::with_seed(seed), &mut encoder));
}

#[test]
fn integer_columns_round_trip() {
    for_cases(4000, |rng, encoder| {
        let len = any_len(rng);
        let column = any_ints(rng, len);
        let mut bytes = Vec::new();
        let mut back = vec![7; len];
        ints::encode(&mut encoder.scratch, &column, &mut bytes);
        assert_eq!(read_whole(&bytes, |reader| ints::decode(reader, &mut back)), Ok(()), "{column:?}");
        assert_eq!(back, column);
    });
}

#[test]
fn long_streams_have_quarters_at_every_width_and_a_wrong_start_is_rejected() {
    for_cases(200, |rng, encoder| {
        let width = rng.u32(3..64);
        let column = Vec::from_iter((0..rng.usize(1000..=MAX_PAGE_POINTS)).map(|_| rng.i64(..) >> (64 - width)));
        let mut bytes = Vec::new();
        let layout = huffman::encode(&mut encoder.scratch.huffman, &column, scratch::Effort::Quick, None, &mut bytes);
        assert!(layout == Some(huffman::Layout::Quartered));
        let mut back = vec![7; column.len()];
        let mut decode =
            |bytes: &[u8]| read_whole(bytes, |reader| huffman::decode(reader, huffman::Layout::Quartered, &mut back));
        let mut moved = bytes.clone();
        moved[0] ^= 2;
        assert!(width > 50 || decode(&moved).is_err());
        assert_eq!(decode(&bytes), Ok(()));
        assert_eq!(back, column);
    });
}

/// As for the bytes of float pages below. This column is too long to spell out.
#[test]
fn the_bytes_of_a_quartered_stream_are_pinned() {
    let bytes =
        check_values(&mut Encoder::default(), &Vec::from_iter((0..999).map(|at| f64::from(at * at * at % 101))));
    assert_eq!(
        (bytes.len(), &bytes[..8], xxhash_rust::xxh64::xxh64(&bytes, 0)),
        (811, &[32, 69, 0, 2, 246, 22, 5, 20][..], 0xd3c6_1ece_e8b1_8668)
    );
}

#[test]
fn the_integers_of_a_base_are_the_same_whether_converted_together_or_alone() {
    for_cases(2000, |rng, _| {
        let scale = scale::Scale::Decimal(rng.u8(..4));
        let near_tie =
            |rng: &mut Rng| (any_int(rng) >> 11) as f64 + rng.choice([0.0, 0.0, 0.2, 0.25, 0.5, -0.5]).unwrap();
        let values = Vec::from_iter((0..rng.usize(1..9)).map(|_| near_tie(rng)));
        let alone = values.iter().scan(0, |before, &value| {
            *before = scale.to_int(value).unwrap_or(*before);
            Some(5 - *before)
        });
        let mut column = vec![5; values.len()];
        scale.add_ints(&values, true, &mut column);
        assert_eq!(column, Vec::from_iter(alone), "{values:?}");
    });
}

#[test]
fn time_columns_round_trip_and_encode_deterministically() {
    check_times(&mut Encoder::default(), &[i64::MIN, i64::MAX]);
    check_times(&mut Encoder::default(), &[i64::MIN, i64::MIN + 1, i64::MIN + 2, -1, i64::MAX]);
    for_cases(3000, |rng, encoder| {
        let len = any_len(rng);
        let times = any_times(rng, len);
        let bytes = check_times(encoder, &times);
        assert_eq!(bytes, check_times(encoder, &times));
        assert_eq!(bytes, check_times(&mut Encoder::default(), &times));
    });
}

#[test]
fn value_columns_round_trip_and_never_grow_much() {
    for_cases(4000, |rng, encoder| {
        let len = any_len(rng);
        let values = any_values(rng, len);
        let bytes = check_values(encoder, &values);
        assert_eq!(bytes, check_values(&mut Encoder::default(), &values));
        assert!(bytes.len() <= 1 + 8 * len, "{} bytes for {values:?}", bytes.len());
    });
}

#[test]
fn thorough_columns_round_trip_and_are_never_larger() {
    let mut thorough = Encoder::thorough();
    for_cases(1500, |rng, quick| {
        let len = any_len(rng);
        let values = any_values(rng, len);
        assert!(check_values(&mut thorough, &values).len() <= check_values(quick, &values).len(), "{values:?}");
        let (step, buckets) = any_buckets(rng);
        check_buckets(&mut thorough, step, &buckets);
    });
}

#[test]
fn a_thorough_encoder_finds_frequent_values_that_a_sample_can_miss() {
    let mut most_bits = [0; 2];
    for_cases(20, |rng, quick| {
        let levels = Vec::from_iter((0..200).map(|_| f64::from(rng.u16(..))));
        let values = Vec::from_iter((0..MAX_PAGE_POINTS).map(|_| *rng.choice(&levels).unwrap()));
        for (most, encoder) in most_bits.iter_mut().zip([quick, &mut Encoder::thorough()]) {
            *most = (8 * check_values(encoder, &values).len()).div_ceil(values.len()).max(*most);
        }
    });
    // One of 200 levels takes 7.6 bits, and the list of levels adds under one more.
    assert!(most_bits[0] >= 16 && most_bits[1] == 9, "{most_bits:?}");
}

#[test]
fn bucket_pages_round_trip() {
    for_cases(3000, |rng, encoder| {
        let (step, buckets) = any_buckets(rng);
        assert_eq!(check_buckets(encoder, step, &buckets), check_buckets(&mut Encoder::default(), step, &buckets));
    });
}

fn check_histograms(encoder: &mut Encoder, samples: &Samples) -> (Vec<u8>, Vec<u8>) {
    let times = check_times(encoder, &samples.times);
    let mut values = Vec::new();
    encoder.histograms(&samples.values, &samples.histograms, &mut values);
    assert_eq!(decode_samples(&times, &values).as_ref(), Ok(samples));
    (times, values)
}

#[test]
fn histogram_pages_round_trip_and_damaged_ones_never_panic() {
    for_cases(600, |rng, encoder| {
        let len = any_len(rng).min(300);
        let step = step([15_000, 60_000, 300_000][rng.usize(..3)]);
        let samples = any_samples(rng, len);
        if samples.histograms.is_empty() {
            return;
        }
        let (times, values) = check_histograms(encoder, &samples);
        let (shape, runs) =
            check_buckets(encoder, step, &Vec::from_iter(Bucket::on_grid(&samples, TimeRange::ALL, step)));
        assert_eq!(decode_samples(&times, &values[..values.len() - 1]), Err(Malformed));
        for _ in 0..10 {
            if let Ok(back) = decode_samples(&times, &damaged(rng, &values)) {
                assert_eq!(
                    (back.values.len(), Bucket::of_range(&back, TimeRange::ALL).end_ms()),
                    (len, samples.range().end_ms)
                );
            }
            let mut buckets = Vec::new();
            if decode_buckets(step, &shape, &damaged(rng, &runs), &mut buckets).is_ok() {
                assert!(shape::is_on_grid(step, &buckets));
                Bucket::joined(&buckets).histograms.iter().for_each(|run| drop(run.increase()));
            }
        }
    });
}

#[test]
fn the_bytes_of_histograms_are_pinned() {
    let mut samples = Samples::default();
    samples.push_histogram(1, counts(&[5], 1.0));
    samples.push_histogram(2, counts(&[6, 3], 1.0));
    let kinds = [0, 0];
    let hints = [0, 0];
    let sums = [0, 2];
    let stretches = [4, 0, 0, 1, 0, 1, 0, 6, 0, 0, 1, 0, 2, 0];
    let expected = [&[0xc0][..], &kinds, &stretches, &hints, &sums, &[0, 0, 0, 0, 10, 2, 6]].concat();
    assert_eq!(check_histograms(&mut Encoder::default(), &samples).1, expected);
}

/// A few bytes changed, mostly in the headers, or all of them.
fn damaged(rng: &mut Rng, bytes: &[u8]) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    for _ in 0..rng.u8(1..4) {
        let at = rng.usize(..bytes.len()) >> rng.u32(..6);
        match rng.u8(..12) {
            0 => rng.fill(&mut bytes[at..]),
            1 => drop(bytes.splice(at..at, [0xff; 9].into_iter().chain([rng.u8(..2)]))),
            2 => bytes.insert(at, rng.u8(..)),
            3..6 => bytes[at] = rng.u8(..),
            _ => bytes[at] ^= 1 << rng.u8(..8),
        }
    }
    bytes
}

#[test]
fn damaged_bytes_give_an_error_or_a_well_formed_page() {
    let mut outcomes = [0; 2];
    let mut check = |result: Result<(), Malformed>, len: usize| {
        assert!(if result.is_ok() { is_page_size(len) } else { len == 0 });
        outcomes[usize::from(result.is_ok())] += 1;
    };
    for_cases(1000, |rng, encoder| {
        let len = any_len(rng).min(400);
        let times = check_times(encoder, &any_times(rng, len));
        let values = check_values(encoder, &any_values(rng, len));
        let (step, buckets) = any_buckets(rng);
        let (shape, rest) = check_buckets(encoder, step, &buckets[..buckets.len().min(128)]);
        for _ in 0..30 {
            let mut back = Samples::default();
            let mut buckets = Vec::new();
            check(decode_times(&damaged(rng, &times), &mut back.times), back.times.len());
            assert!(back.times.is_sorted_by(|a, b| a < b));
            let count = if rng.bool() { len } else { any_len(rng) };
            check(decode_values(&damaged(rng, &values), count, &mut back.values), back.values.len());
            assert!([0, count].contains(&back.values.len()));
            let (shape, rest) =
                if rng.bool() { (&damaged(rng, &shape), &rest) } else { (&shape, &damaged(rng, &rest)) };
            check(decode_buckets(step, shape, rest, &mut buckets), buckets.len());
            assert!(buckets.iter().map(|bucket| step.index(bucket.end_ms())).is_sorted_by(|a, b| a < b));
        }
    });
    assert!(outcomes.iter().all(|&count| count > 5000), "{outcomes:?}");
}

#[test]
fn a_truncated_column_or_trailing_bytes_are_rejected() {
    fn assert_rejected(bytes: &[u8], decode: impl Fn(&[u8]) -> Result<(), Malformed>) {
        (0..bytes.len()).for_each(|len| assert_eq!(decode(&bytes[..len]), Err(Malformed)));
        assert_eq!(decode(&[bytes, &[0]].concat()), Err(Malformed));
    }
    for_cases(200, |rng, encoder| {
        let len = any_len(rng).min(100);
        assert_rejected(&check_times(encoder, &any_times(rng, len)), |bytes| decode_times(bytes, &mut vec![]));
        assert_rejected(&check_values(encoder, &any_values(rng, len)), |bytes| decode_values(bytes, len, &mut vec![]));
        let (step, buckets) = any_buckets(rng);
        let (shape, values) = check_buckets(encoder, step, &buckets[..buckets.len().min(20)]);
        assert_rejected(&shape, |bytes| decode_buckets(step, bytes, &values, &mut vec![]));
        assert_rejected(&values, |bytes| decode_buckets(step, &shape, bytes, &mut vec![]));
    });
}

#[test]
fn counts_out_of_bounds_and_repeated_times_are_rejected() {
    assert_eq!(decode_values(&[0, 0], MAX_PAGE_POINTS, &mut vec![]), Ok(()));
    assert_eq!(decode_values(&[0, 0], MAX_PAGE_POINTS + 1, &mut vec![]), Err(Malformed));
    assert_eq!(decode_values(&[0, 0], 0, &mut vec![]), Err(Malformed));
    assert_eq!(decode_times(&[0x80, 0x80, 0x02, 0, 1], &mut vec![]), Ok(()));
    assert_eq!(decode_times(&[0x88, 0x80, 0x02, 0, 1], &mut vec![]), Err(Malformed));
    assert_eq!(decode_times(&[0x80, 0x80, 0x02, 0, 0], &mut vec![]), Err(Malformed));
}

#[test]
fn two_aggregates_in_one_grid_bucket_are_rejected() {
    let buckets = [1, 10, 11, 40].map(|time_ms| Bucket::of_sample(Sample::new(time_ms, 1.0)));
    let (shape, values) = check_buckets(&mut Encoder::default(), step(1), &buckets);
    let is_read = |step_ms| decode_buckets(step(step_ms), &shape, &values, &mut vec![]).is_ok();
    assert_eq!([2, 3, 5, 9, 10].map(is_read), [true, false, true, false, false]);
}

#[test]
fn the_column_cache_distinguishes_time_columns_with_the_same_start() {
    let mut encoder = Encoder::default();
    for times in [[0, 10, 20, 30], [0, 10, 21, 30], [0, 10, 20, 30]] {
        check_times(&mut encoder, &times);
        check_buckets(&mut encoder, step(5), &times.map(|time_ms| Bucket::of_sample(Sample::new(time_ms, 1.0))));
    }
}

/// A thousand values: each is `value` of its position and of a running total of numbers below 16.
fn series(mut value: impl FnMut(&mut Rng, usize, f64) -> f64) -> Vec<f64> {
    let mut rng = Rng::with_seed(1);
    let mut total = 1e6;
    Vec::from_iter((0..1000).map(|at| {
        total += f64::from(rng.u8(..16));
        value(&mut rng, at, total)
    }))
}

#[test]
fn values_cost_little_more_than_their_entropy() {
    let mut sum = 5000.0;
    let drifting = series(|rng, _, _| {
        sum += f64::from(rng.u16(..)) / 1e9;
        sum
    });
    let cases = [
        ("constant", 3, series(|_, _, _| 0.25)),
        ("constant NaN", 9, series(|_, _, _| f64::NAN)),
        ("constant that ends", 20, series(|_, at, _| if at < 999 { 0.25 } else { STALE })),
        ("line", 8, series(|_, at, _| 1e6 + 15.0 * at as f64)),
        ("parabola", 8, series(|_, at, _| (at * at) as f64)),
        ("staircase", 16, series(|_, at, _| (at / 12) as f64)),
        ("counter", 545, series(|_, _, total| total)),
        ("counter that resets", 560, series(|_, at, total| if at < 600 { total } else { total - 1e6 })),
        ("counter that ends", 560, series(|_, at, total| if at < 999 { total } else { STALE })),
        ("counter with NaNs", 620, series(|_, at, total| if at % 300 == 0 { f64::NAN } else { total })),
        ("hundredths", 545, series(|_, _, total| total / 100.0)),
        ("hundredths, multiplied", 680, series(|_, _, total| total * 0.01)),
        ("memory pages", 550, series(|_, _, total| total * 4096.0)),
        ("rare spikes", 70, series(|rng, _, _| if rng.u8(..50) == 0 { rng.u8(..).into() } else { 0.0 })),
        ("four odd values", 310, series(|rng, _, _| f64::from(rng.u8(2..6)).sqrt().sin())),
        ("drifting sum", 2300, drifting.clone()),
        ("drifted sum", 2300, drifting.iter().map(|sum| sum + 3.3e-10).collect()),
        ("single precision", 2950, series(|rng, _, _| (1.0 + rng.f32()).into())),
        ("noise", 6600, series(|rng, _, _| 1.0 + rng.f64())),
        ("any bits", 8001, series(|rng, _, _| f64::from_bits(rng.u64(..)))),
    ];
    let sizes = cases.map(|(name, limit, values)| (name, check_values(&mut Encoder::default(), &values).len(), limit));
    assert!(sizes.iter().all(|(_, size, limit)| size <= limit), "{sizes:?}");
}

#[test]
fn times_cost_only_their_jitter() {
    let size = |offset: &dyn Fn(&mut Rng, i64) -> i64| {
        let mut rng = Rng::with_seed(1);
        let times = Vec::from_iter((0..1000).map(|at| START_MS + 15_000 * at + offset(&mut rng, at)));
        check_times(&mut Encoder::default(), &times).len()
    };
    let cases = [
        ("steady", size(&|_, _| 0), 10),
        ("an outage", size(&|_, at| if at < 400 { 0 } else { 150_000 }), 16),
        ("a new phase", size(&|_, at| if at < 400 { 0 } else { 4321 }), 20),
        ("sometimes late", size(&|rng, _| if rng.u8(..50) == 0 { rng.i64(3..11) } else { 0 }), 60),
        ("always late", size(&|rng, _| rng.i64(0..16)), 540),
        ("always late, with outages", size(&|rng, at| rng.i64(0..16) + at / 300 * 45_000), 555),
    ];
    assert!(cases.iter().all(|(_, size, limit)| size <= limit), "{cases:?}");
}

fn rolled_up(values: Vec<f64>) -> (Vec<u8>, Vec<u8>) {
    let samples = Samples {
        times: Vec::from_iter((0..values.len() as i64).map(|at| START_MS + 15_000 * at)),
        values,
        ..Samples::default()
    };
    check_buckets(
        &mut Encoder::default(),
        step(300_000),
        &Vec::from_iter(Bucket::on_grid(&samples, TimeRange::ALL, step(300_000))),
    )
}

#[test]
fn rollups_share_their_shape_and_store_only_unpredicted_fields() {
    let cases = [
        ("constant", 2, series(|_, _, _| 0.1)),
        ("constant NaN", 9, series(|_, _, _| f64::NAN)),
        ("line", 30, series(|_, at, _| 1e6 + 15.0 * at as f64)),
        ("counter", 165, series(|_, _, total| total)),
        ("memory pages", 170, series(|_, _, total| total * 4096.0)),
        ("gauge", 375, series(|rng, _, _| 1e6 + f64::from(rng.u8(..)))),
    ];
    let shape = rolled_up(vec![0.0; 1000]).0;
    assert!(shape.len() <= 20, "{shape:?}");
    let sizes = cases.map(|(name, limit, values)| {
        let page = rolled_up(values);
        assert_eq!(page.0, shape);
        (name, page.1.len(), limit)
    });
    assert!(sizes.iter().all(|(_, size, limit)| size <= limit), "{sizes:?}");
}

#[test]
fn columns_with_equal_differences_end_in_equal_bytes() {
    let [low, high] = [0.0, 3e9].map(|base| check_values(&mut Encoder::default(), &series(|_, _, total| base + total)));
    assert!(high.ends_with(&low[8..]));
}

/// These bytes are on users' disks. Even if the encoder improves, they must still decode to the same values.
#[test]
fn the_bytes_of_float_pages_are_pinned() {
    let hex = |bytes: Vec<u8>| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
    let times = |times: &[i64]| hex(check_times(&mut Encoder::default(), times));
    let values = |values: &[f64]| hex(check_values(&mut Encoder::default(), values));
    let (shape, rest) = rolled_up(Vec::from_iter((0..70).map(|at| f64::from(at * at % 23) / 10.0).chain([STALE])));
    let frequent = |at: u32| if at.is_multiple_of(3) { 9e6 } else { f64::from(at * at * at % 7 * 1001 + at / 63) };
    let columns = [
        times(&[1000, 1015, 1030]),
        times(&[-30, -15, 2, 15, 60, 75, 90]),
        values(&[-2.5; 9]),
        values(&[STALE]),
        values(&[100.0, 104.0, 112.0, 116.0, 132.0, 136.0, 148.0, 152.0]),
        values(&[0.1, 0.2, 0.1 + 0.2, 0.4]),
        values(&[0.1f32.into(), 0.7f32.into(), (-0.3f32).into()]),
        values(&[[1.0; 20], [7.0; 20]].concat()),
        values(&Vec::from_iter((0..100).map(|at| if at % 41 == 7 { f64::from(at) } else { 0.0 }))),
        values(&Vec::from_iter((0..64).map(frequent))),
        values(&[std::f64::consts::PI, -3e200]),
        hex(shape),
        hex(rest),
    ];
    let pinned = [
        "18d00f0f",
        "3b3b0f1003898010022780",
        "0131",
        "1f020000000000f07f",
        "201dc80108040251a240",
        "41100eb390100328",
        "3e107fee66666bf999999bf4ccccd4",
        "600120020c26",
        "2030031c502101c0050e52",
        "202480d1ca0817000004ffd0ca08e9078d27caf9a404e435db1e78dbad76c79e36eb5db1e78dbac0",
        "bf182d4454fb2109408713c343a55a8fe9",
        "a90180a0abfef96298750014280019e04218987503c8",
        "8106ff101011a4a09400100e09ba92100394142400f83610160216827a10101a03e917ee281012492c8500100394",
    ];
    assert_eq!(columns, pinned);
}
