//! Histograms whose custom bounds change. A stored bucket takes each change for a reset, and PromQL does not.

use fastrand::Rng;

use super::*;
use crate::model::histogram::CUSTOM_SCHEMA;

const STEPS_MS: [i64; 2] = [5000, 20_000];

/// Ten minutes of a counter that observes 0.5, 1.5, 2.5 and 3.5 alike, and now and then restarts or changes its bounds.
fn random_samples(rng: &mut Rng) -> Samples {
    let mut samples = Samples::default();
    let mut bounds: &[f64] = &[1.0, 2.0, 3.0];
    let mut level = 0.0;
    for time_ms in (NOW - 10 * MINUTE_MS..NOW).step_by(1000) {
        match rng.u8(..90) {
            0 => level = 0.0,
            1 | 2 => bounds = rng.choice([&[1.0, 2.0, 3.0][..], &[2.0, 3.0], &[1.0, 2.0], &[3.0]]).unwrap(),
            _ => level += f64::from(rng.u8(..4)),
        }
        let edges = [&[0.0], bounds, &[4.0]].concat();
        let positive = (0..).zip(edges.windows(2).map(|pair| level * (pair[1] - pair[0]))).collect();
        let shape = FloatHistogram { schema: CUSTOM_SCHEMA, custom_bounds: bounds.into(), ..Default::default() };
        let histogram = FloatHistogram { count: 4.0 * level, sum: 8.0 * level, positive, ..shape };
        samples.push_histogram(time_ms, Arc::new(Histogram::from_float(&histogram).unwrap()));
    }
    samples
}

#[test]
fn a_change_of_bounds_is_no_reset_in_any_tier() {
    let mut from_buckets_alone = 0;
    for seed in 0..10 {
        let mut rng = Rng::with_seed(seed);
        let samples = random_samples(&mut rng);
        let count = |at: usize| Sample::new(samples.times[at], samples.histogram(at).unwrap().count());
        let counts = Samples::from_iter((0..samples.len()).map(count));
        let disk = SimDisk::new(seed);
        let [raw, tiered] = [open(&SimDisk::new(seed), &[], &[]), open(&disk, &STEPS_MS, &[])];
        write(&raw, "m_count", &counts, 0..counts.len());
        for store in [&raw, &tiered] {
            write(store, "m", &samples, 0..samples.len());
            store.flush().unwrap();
        }
        let cases = Vec::from_iter((0..24).map(|_| {
            let function = rng.choice(["increase", "resets", "delta"]).unwrap();
            let query = |name| format!("{function}({name}[{}s])", 20 << (seed % 3));
            let steps = Grid { start_ms: NOW - 20_000 * rng.i64(6..26), step_ms: 20_000, len: rng.usize(1..6) };
            let wanted = ask(&Scope::of(raw.querier()), &query("m"), steps);
            let of_counts = ask(&Scope::of(raw.querier()), &query("m_count"), steps).numbers();
            for (found, wanted) in wanted.numbers().into_iter().zip(of_counts) {
                assert!((found.unwrap() - wanted.unwrap()).abs() < 1e-9, "seed {seed}: {} at {steps:?}", query("m"));
            }
            (query("m"), steps, wanted)
        }));
        let is_same = |found: &Answer, wanted: &Answer| {
            format!("{:?}", found.points()) == format!("{:?}", wanted.points()) && found.infos == wanted.infos
        };
        for (text, steps, wanted) in &cases {
            assert!(
                is_same(&ask(&Scope::of(tiered.querier()), text, *steps), wanted),
                "seed {seed}: {text} at {steps:?}"
            );
        }
        drop(tiered);
        let aged = open(&disk, &STEPS_MS, &[1, 1]);
        for (text, steps, wanted) in &cases {
            let found = ask(&Scope::of(aged.querier()), text, *steps);
            assert!(found.is_estimate() || is_same(&found, wanted), "seed {seed}: {text} at {steps:?}, aged");
            from_buckets_alone += usize::from(!found.is_estimate());
        }
    }
    assert!((80..220).contains(&from_buckets_alone), "{from_buckets_alone}");
}
