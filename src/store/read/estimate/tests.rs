//! Checks the synthetic samples against the buckets that they come from.
//!
//! More seeds: `ESTIMATE_SEEDS=0..1000000 cargo test --release --lib estimate::tests`

use std::ops::Range;
use std::sync::Arc;

use fastrand::Rng;

use super::*;
use crate::model::histogram::{FloatHistogram, Histogram};

const KINDS: [SeriesKind; 3] = [SeriesKind::Counter, SeriesKind::Gauge, SeriesKind::Unknown];

fn seeds() -> Range<u64> {
    let chosen = std::env::var("ESTIMATE_SEEDS").unwrap_or("0..3000".into());
    let (first, end) = chosen.split_once("..").expect("ESTIMATE_SEEDS is FIRST..END");
    first.parse().unwrap()..end.parse().unwrap()
}

fn scraped(values: impl IntoIterator<Item = f64>) -> Samples {
    (0..).zip(values).map(|(at, value)| Sample::new(15_000 * at, value)).collect()
}

fn fold(samples: &Samples) -> Bucket {
    Bucket::of_range(samples, TimeRange::ALL)
}

fn estimate(samples: &Samples, kind: SeriesKind) -> Estimate {
    Estimate::new(&fold(samples), &Bucket::EMPTY, i64::MAX, kind)
}

fn all_of(estimate: &Estimate) -> Samples {
    let mut samples = Samples::default();
    estimate.put_samples(TimeRange::ALL, &mut samples);
    samples
}

fn synthetic(values: impl IntoIterator<Item = f64>, kind: SeriesKind) -> Vec<f64> {
    all_of(&estimate(&scraped(values), kind)).values
}

fn is_near(found: f64, wanted: f64, magnitude: f64) -> bool {
    found == wanted || (found - wanted).abs() <= 1e-9 * magnitude || (found.is_nan() && wanted.is_nan())
}

/// Whether two aggregates of about `samples` agree.
fn agree(found: &Bucket, wanted: &Bucket, samples: &Samples) -> bool {
    let magnitude = samples.values.iter().map(|value| value.abs()).filter(|value| value.is_finite()).sum();
    let exact = |of: &Bucket| (of.count, of.resets, of.first, of.last, of.stale_ms);
    let of_histograms =
        |of: &Bucket| of.histograms.as_ref().map(|run| (run.count, run.resets, run.first.clone(), run.last.clone()));
    let increase = |of: &Bucket| {
        let increase = of.histograms.as_ref().and_then(|run| run.increase().ok()).unwrap_or_default();
        let bucket = |index| increase.positive.iter().find(|(own, _)| *own == index).map_or(0.0, |(_, count)| *count);
        Vec::from_iter([increase.count, increase.sum, increase.zero_count].into_iter().chain((0..8).map(bucket)))
    };
    exact(found) == exact(wanted)
        && is_near(found.min, wanted.min, 0.0)
        && is_near(found.max, wanted.max, 0.0)
        && is_near(found.sum, wanted.sum, magnitude)
        && is_near(found.reset_loss, wanted.reset_loss, magnitude)
        && of_histograms(found) == of_histograms(wanted)
        && increase(found).into_iter().zip(increase(wanted)).all(|(found, wanted)| is_near(found, wanted, magnitude))
}

#[track_caller]
fn assert_folds_back(real: &Samples, kind: SeriesKind) {
    let synthetic = all_of(&estimate(real, kind));
    assert!(synthetic.times.is_sorted_by(|a, b| a < b), "{:?}", synthetic.times);
    assert!(agree(&fold(&synthetic), &fold(real), real), "{kind:?}: {:?} became {:?}", real.values, synthetic.values);
}

/// Every series of `len` values out of `levels`.
fn every_series(levels: &[f64], len: u32) -> impl Iterator<Item = Samples> {
    let base = levels.len();
    (0..base.pow(len)).map(move |code| scraped((0..len).map(|digit| levels[code / base.pow(digit) % base])))
}

/// Counters, noise, walks, states, waves and spikes, of any size and offset, whole or not.
fn random_values(rng: &mut Rng) -> Vec<f64> {
    let len = rng.choice([1..6, 5..21, 5..21, 200..241]).map(|lens| rng.usize(lens)).unwrap();
    let scale = rng.choice([1e-12, 0.01, 1.0, 1.0, 3.0, 10.0, 1000.0, 1e9]).unwrap();
    let offset = rng.choice([0.0, 0.0, 0.0, 1.0, -40.0, 1.7e9]).unwrap();
    let shape = rng.u8(..8);
    let is_whole = rng.bool();
    let rarity = rng.choice([2, 5, 20, 100]).unwrap();
    let mut level = 100.0 * rng.f64();
    let values = (0..len).map(|at| {
        let is_event = rng.u8(..rarity) == 0;
        level = match shape {
            0 if is_event => rng.f64(),
            0 => level + rng.f64(),
            1 => rng.f64() + rng.f64(),
            2 => level + rng.f64() - 0.5,
            3 if is_event => f64::from(rng.u8(..3)),
            4 => (at as f64 / f64::from(rarity)).sin() + 0.01 * rng.f64(),
            5 => rng.f64() * if is_event { 1e4 } else { 1.0 },
            6 => level - rng.f64() + if is_event { 2.0 } else { 0.0 },
            7 if is_event => level - rng.f64(),
            _ => level,
        };
        let value = offset + scale * level;
        if is_whole { value.round() } else { value }
    });
    values.collect()
}

/// The same values at uneven times, perhaps with a stale marker at the end.
fn random_floats(rng: &mut Rng) -> Samples {
    let mut time_ms = rng.i64(-99_000..99_000);
    let jitter_ms = rng.choice([0, 20]).unwrap();
    let misses = rng.bool();
    let mut samples = Samples::default();
    for value in random_values(rng) {
        samples.push(Sample::new(time_ms + rng.i64(0..=jitter_ms), value));
        time_ms += 15_000 * if misses && rng.u8(..10) == 0 { rng.i64(2..9) } else { 1 };
    }
    samples.extend(rng.bool().then_some(Sample::stale(time_ms)));
    samples
}

/// A counter of histograms with resets and changes of schema, and perhaps some floats among them.
fn random_histograms(rng: &mut Rng) -> Samples {
    let rarity = rng.choice([4, 20, 250]).unwrap();
    let has_floats = rng.u8(..5) == 0;
    let mut samples = Samples::default();
    let mut counts = [50.0 * rng.f64().round() + 1.0; 4];
    let mut schema = 1;
    for at in 0..rng.choice([1, 2, 5, 20, 100]).unwrap() {
        if rng.u8(..rarity) == 0 {
            counts = [0.0; 4];
            schema = rng.i32(0..2);
        }
        counts.iter_mut().for_each(|count| *count += f64::from(rng.u8(1..4)));
        let count = counts.iter().sum();
        let positive = (1..).zip(counts[1..].iter().copied()).collect();
        let float =
            FloatHistogram { schema, zero_count: counts[0], count, sum: 3.0 * count, positive, ..Default::default() };
        if has_floats && rng.bool() {
            samples.push(Sample::new(15_000 * at, count));
        } else {
            samples.push_histogram(15_000 * at, Arc::new(Histogram::from_float(&float).unwrap()));
        }
    }
    samples
}

#[test]
fn every_short_series_folds_back() {
    for len in 1..=6 {
        let levels: &[f64] = if len < 6 { &[0.0, 1.0, 2.0, 5.0, 9.0] } else { &[-1.5, 0.1, 0.2, 7.0] };
        for (real, &kind) in every_series(levels, len).zip(KINDS.iter().cycle()) {
            assert_folds_back(&real, kind);
        }
    }
}

#[test]
fn every_short_series_with_nan_or_an_infinity_folds_back() {
    for odd in [f64::NAN, f64::INFINITY, f64::NEG_INFINITY] {
        for len in 1..=5 {
            every_series(&[0.0, 1.0, 2.5, odd], len).for_each(|real| assert_folds_back(&real, SeriesKind::Unknown));
        }
    }
}

#[test]
fn random_floats_fold_back() {
    for seed in seeds() {
        let mut rng = Rng::with_seed(seed);
        assert_folds_back(&random_floats(&mut rng), rng.choice(KINDS).unwrap());
    }
}

#[test]
fn random_histograms_fold_back() {
    seeds()
        .step_by(4)
        .for_each(|seed| assert_folds_back(&random_histograms(&mut Rng::with_seed(seed)), SeriesKind::Unknown));
}

#[test]
fn synthetic_samples_and_the_real_ones_after_them_fold_back_together() {
    for seed in seeds() {
        let mut rng = Rng::with_seed(seed);
        let real = if seed % 8 == 0 { random_histograms(&mut rng) } else { random_floats(&mut rng) };
        let border_ms = rng.i64(real.times[0]..=real.range().end_ms);
        let later = TimeRange::ALL.after(border_ms);
        let estimate =
            Estimate::new(&fold(&real), &Bucket::of_range(&real, later), border_ms, rng.choice(KINDS).unwrap());
        let mut joined = all_of(&estimate);
        joined.extend_from(&real, later);
        assert!(joined.times.is_sorted_by(|a, b| a < b), "seed {seed}");
        assert!(
            agree(&fold(&joined), &fold(&real), &real),
            "seed {seed}: {:?} became {:?}",
            real.values,
            joined.values
        );
    }
}

#[test]
fn few_samples_before_real_ones_that_hold_the_extremes_fold_back_or_at_least_keep_the_sum() {
    let joined = |values: &[f64]| {
        let real = scraped(values.iter().copied());
        let later = TimeRange::ALL.after(real.times[real.len() - 4]);
        let estimate =
            Estimate::new(&fold(&real), &Bucket::of_range(&real, later), later.start_ms - 1, SeriesKind::Gauge);
        let mut joined = all_of(&estimate);
        joined.extend_from(&real, later);
        (fold(&joined), fold(&real), real)
    };
    let (found, wanted, real) = joined(&[11.0, 81.1, 83.1, 41.5, 41.3, 89.4, 30.3]);
    assert!(agree(&found, &wanted, &real), "{found:?}");
    let (found, wanted, _) = joined(&[37.7, 30.4, 25.7, 94.9, 90.2, 97.9, 6.0, 7.0]);
    assert!(is_near(found.sum, wanted.sum, 100.0) && (found.min, found.max) == (wanted.min, wanted.max), "{found:?}");
}

#[test]
fn a_partial_aggregate_matches_its_samples_and_respects_the_minimum_gap() {
    for seed in seeds() {
        let mut rng = Rng::with_seed(seed);
        let real = if seed % 8 == 0 { random_histograms(&mut rng) } else { random_floats(&mut rng) };
        let estimate = estimate(&real, rng.choice(KINDS).unwrap());
        let all = all_of(&estimate);
        let [a_ms, b_ms] = [(); 2].map(|()| rng.choice(&all.times).unwrap() + rng.i64(-1..=1));
        let part = TimeRange::new(a_ms.min(b_ms), a_ms.max(b_ms));
        assert!(agree(&estimate.aggregate(part), &Bucket::of_range(&all, part), &all), "seed {seed}");
        assert!(estimate.sole_column().is_none() || fold(&all).min_gap_ms >= fold(&real).min_gap_ms, "seed {seed}");
    }
}

#[test]
fn whole_numbers_nearly_always_stay_whole() {
    let series = seeds().map(|seed| random_values(&mut Rng::with_seed(seed)));
    let is_whole = |values: &Vec<f64>| values.iter().all(|value| value.fract() == 0.0);
    let outcomes = Vec::from_iter(series.filter(is_whole).map(|real| is_whole(&synthetic(real, SeriesKind::Gauge))));
    let broken = outcomes.iter().filter(|&&stayed| !stayed).count();
    assert!(100 * broken < outcomes.len(), "{broken} of {}", outcomes.len());
}

#[test]
fn series_that_a_bucket_determines_come_back_as_they_were() {
    type Shape = fn(u32) -> f64;
    let cases: [(&str, SeriesKind, Shape); 6] = [
        ("a steady counter", SeriesKind::Counter, |at| 1e6 + 15.0 * f64::from(at)),
        ("a restart", SeriesKind::Counter, |at| 15.0 * f64::from(if at < 130 { 100_000 + at } else { at - 130 })),
        ("a restart of an unknown kind", SeriesKind::Unknown, |at| {
            15.0 * f64::from(if at < 7 { 900 + at } else { at - 7 })
        }),
        ("a counter that rose by 1", SeriesKind::Counter, |at| if at < 33 { 4.0 } else { 5.0 }),
        ("a new start time", SeriesKind::Gauge, |at| if at < 201 { 1.7e9 + 0.25 } else { 1.8e9 + 0.75 }),
        ("a target that went down", SeriesKind::Unknown, |at| f64::from(at < 120)),
    ];
    for (name, kind, value) in cases {
        assert_eq!(synthetic((0..240).map(value), kind), Vec::from_iter((0..240).map(value)), "{name}");
    }
}

#[test]
fn an_outage_is_one_stretch_of_its_true_length() {
    let values = synthetic((0..240).map(|at| f64::from(!(10..130).contains(&at))), SeriesKind::Unknown);
    let stretches = Vec::from_iter(values.chunk_by(|a, b| a == b).map(|stretch| (stretch[0], stretch.len())));
    assert!(matches!(stretches[..], [(1.0, _), (0.0, 120), (1.0, _)]), "{stretches:?}");
}

#[test]
fn a_steady_counter_stays_steady_through_missed_scrapes() {
    let mut real = scraped((0..240).map(|at| 15.0 * f64::from(at)));
    real.retain_from(0, |time_ms| !(300_000..900_000).contains(&time_ms));
    let synthetic = Vec::from_iter(all_of(&estimate(&real, SeriesKind::Counter)).iter());
    for pair in synthetic.windows(2) {
        let rate = 1000.0 * (pair[1].value - pair[0].value) / (pair[1].time_ms - pair[0].time_ms) as f64;
        assert!((rate - 1.0).abs() < 0.02, "{pair:?}");
    }
}

#[test]
fn noise_keeps_its_level_and_a_noisy_trend_its_slope() {
    for (seed, slope) in (0..20).zip([0.0, 0.5, -0.5].into_iter().cycle()) {
        let mut rng = Rng::with_seed(seed);
        let real = Vec::from_iter((0..240).map(|at| slope * f64::from(at) + (0..12).map(|_| rng.f64()).sum::<f64>()));
        let synthetic = synthetic(real.clone(), SeriesKind::Gauge);
        let allowed = if slope == 0.0 { 0.7 } else { 10.0 };
        for (found, wanted) in synthetic.chunks(40).zip(real.chunks(40)) {
            let error = (found.iter().sum::<f64>() - wanted.iter().sum::<f64>()) / 40.0;
            assert!(error.abs() < allowed, "seed {seed}: {error}");
        }
    }
}

#[test]
fn a_bucket_that_contradicts_itself_gives_samples_in_order_and_no_panic() {
    for seed in seeds() {
        let mut rng = Rng::with_seed(seed);
        let mut bucket = fold(&random_floats(&mut rng));
        let tail = if rng.bool() { Bucket::EMPTY } else { fold(&random_floats(&mut rng)) };
        let odd =
            rng.choice([f64::NAN, f64::INFINITY, f64::NEG_INFINITY, f64::MAX, f64::MIN, 0.0, -7.0, 1e30]).unwrap();
        match rng.u8(..8) {
            0 => bucket.sum = odd,
            1 => bucket.min = odd,
            2 => bucket.max = odd,
            3 => bucket.reset_loss = odd,
            4 => bucket.first.value = odd,
            5 => bucket.resets = rng.choice([0, 1, 1000, u64::MAX]).unwrap(),
            6 => bucket.count = rng.u64(0..500),
            _ => bucket.last.time_ms = bucket.first.time_ms + rng.i64(-2..9),
        }
        bucket.stale_ms = None;
        let estimate = Estimate::new(&bucket, &tail, i64::MAX, rng.choice(KINDS).unwrap());
        let synthetic = all_of(&estimate);
        assert!(synthetic.times.is_sorted_by(|a, b| a < b), "seed {seed}");
        assert_eq!(estimate.aggregate(TimeRange::ALL).count, synthetic.len() as u64, "seed {seed}");
    }
}
