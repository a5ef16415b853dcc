//! How often steady series are flagged, and how often a spike or a level shift is. `docs/anomalies.md` has the method
//! and the table that `cargo test --lib anomaly::accuracy -- --nocapture` prints.

use std::f64::consts::TAU;

use fastrand::Rng;

use super::classifier::{Classifier, first_hour};
use crate::model::{DAY_MS, HOUR_MS, Sample, Samples, TimeRange};

const INTERVAL_MS: i64 = 15_000;
const SEEDS: u64 = 40;
const FAULTS_PER_SEED: usize = 5;
/// A fault is hit if it or one of the next two samples is flagged.
const HIT_WITHIN_MS: i64 = 2 * INTERVAL_MS + INTERVAL_MS / 2;
/// In standard deviations of the noise.
const FAULT_SIZES: [f64; 3] = [5.0, 10.0, 20.0];

/// A kind of synthetic series.
struct Signal {
    name: &'static str,
    is_counter: bool,
    /// Gives the next level from the elapsed days and the previous level, with noise of standard deviation 1.
    level: fn(f64, f64, &mut Rng) -> f64,
}

const SIGNALS: [Signal; 7] = [
    Signal { name: "Constant", is_counter: false, level: |_, _, _| 100.0 },
    Signal { name: "Normal noise", is_counter: false, level: |_, _, rng| 100.0 + normal(rng) },
    Signal { name: "Daily wave", is_counter: false, level: |days, _, rng| 100.0 + wave(days) + normal(rng) },
    Signal { name: "Random walk", is_counter: false, level: |_, before, rng| before + normal(rng) },
    Signal { name: "Exponential noise", is_counter: false, level: |_, _, rng| 100.0 - (1.0 - rng.f64()).ln() },
    Signal { name: "Counter, steady rate", is_counter: true, level: |_, _, rng| 100.0 + normal(rng) },
    Signal { name: "Counter, daily wave", is_counter: true, level: |days, _, rng| 100.0 + wave(days) + normal(rng) },
];

fn normal(rng: &mut Rng) -> f64 {
    (-2.0 * (1.0 - rng.f64()).ln()).sqrt() * (TAU * rng.f64()).cos()
}

fn wave(days: f64) -> f64 {
    50.0 * (TAU * days).sin()
}

impl Signal {
    /// The scrapes before `end_ms`, each up to 20 ms late. `fault` gives what is added to the level of a scrape.
    fn samples(&self, seed: u64, end_ms: i64, fault: impl Fn(i64) -> f64) -> Samples {
        let mut rng = Rng::with_seed(seed);
        let mut level = 100.0;
        let mut last = Sample::default();
        Samples::from_iter((0..end_ms / INTERVAL_MS).map(|scrape| {
            let time_ms = scrape * INTERVAL_MS + rng.i64(1..=20);
            level = (self.level)(time_ms as f64 / DAY_MS as f64, level, &mut rng);
            let level = level + fault(scrape);
            let seconds = (time_ms - last.time_ms) as f64 / 1000.0;
            last = Sample::new(time_ms, if self.is_counter { last.value + level * seconds } else { level });
            last
        }))
    }

    /// How many samples in `range` are flagged, and how many are classified.
    fn count_flags(&self, classifier: &mut Classifier, samples: &Samples, mut range: TimeRange) -> (usize, u64) {
        let load = |range| {
            let mut part = Samples::default();
            part.extend_from(samples, range);
            Ok(part)
        };
        let mut flags = 0;
        let mut classified = 0;
        while !range.is_empty() {
            let result = classifier.classify(&load, self.is_counter, first_hour(range)).unwrap();
            flags += result.flags.len();
            classified += result.classified;
            range = range.after(first_hour(range).end_ms);
        }
        (flags, classified)
    }

    fn false_alarm_percent(&self, range: TimeRange) -> f64 {
        let counts = (0..SEEDS).map(|seed| {
            self.count_flags(&mut Classifier::default(), &self.samples(seed, range.end_ms, |_| 0.0), range)
        });
        let (flags, classified) = counts.fold((0, 0), |sums, counts| (sums.0 + counts.0, sums.1 + counts.1));
        100.0 * flags as f64 / classified as f64
    }

    /// Each fault is put into a separate copy of the series, at a random scrape of the second day's first hour.
    fn hit_percent(&self, size: f64, lasts: bool) -> f64 {
        let mut hits = 0;
        for seed in 0..SEEDS {
            // The copies share their first day, and so the models.
            let mut classifier = Classifier::default();
            let mut rng = Rng::with_seed(!seed);
            for _ in 0..FAULTS_PER_SEED {
                let at = DAY_MS / INTERVAL_MS + rng.i64(0..HOUR_MS / INTERVAL_MS - 3);
                let size = if rng.bool() { size } else { -size };
                let fault = |scrape| if scrape == at || (lasts && scrape > at) { size } else { 0.0 };
                let samples = self.samples(seed, DAY_MS + HOUR_MS, fault);
                let range = TimeRange::new(at * INTERVAL_MS + 1, at * INTERVAL_MS + HIT_WITHIN_MS);
                hits += usize::from(self.count_flags(&mut classifier, &samples, range).0 > 0);
            }
        }
        100.0 * hits as f64 / (SEEDS as usize * FAULTS_PER_SEED) as f64
    }
}

#[test]
fn steady_series_are_seldom_flagged_and_large_faults_nearly_always() {
    let rows = SIGNALS.each_ref().map(|signal| {
        let early = signal.false_alarm_percent(TimeRange::new(HOUR_MS + 1, 2 * HOUR_MS));
        let settled = signal.false_alarm_percent(TimeRange::new(DAY_MS + 1, 2 * DAY_MS));
        let [spikes, shifts] = [false, true].map(|lasts| FAULT_SIZES.map(|size| signal.hit_percent(size, lasts)));
        let list = |percents: [f64; 3]| percents.map(|percent| format!("{percent:.0}")).join(" / ");
        println!("| {} | {early:.2} | {settled:.3} | {} | {} |", signal.name, list(spikes), list(shifts));
        (signal.name, early, settled, spikes[2].min(shifts[2]))
    });
    for row @ (_, early, settled, hits) in rows {
        assert!(early < 2.0 && settled < 0.1 && hits > 95.0, "{row:?}");
    }
}
