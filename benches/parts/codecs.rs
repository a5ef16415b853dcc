//! Coding and decoding pages, per sample or bucket, for each kind of series that takes its own path.

use criterion::{Criterion, Throughput};
use fastrand::Rng;
use promtier::Sample;
use promtier::internals::parts::Pages;

use crate::{SCRAPE_MS, START_MS};

/// An extent's worth of pages, which is too many for the branch predictor to learn.
const PAGES: u64 = 64;
const PAGE_SAMPLES: usize = 1024;
const PAGE_BUCKETS: usize = 128;
const STEP_MS: i64 = 300_000;

/// Computes a series' next value from its last.
type Walk = fn(f64, &mut Rng) -> f64;

const CONSTANT: Walk = |_, _| 1.0;
const WALKS: [(&str, Walk); 5] = [
    ("constant", CONSTANT),
    ("rare events", |last, rng| last + f64::from(rng.u8(..50) == 0)),
    ("counter", |last, rng| last + f64::from(rng.u8(20..60))),
    ("decimal gauge", |_, rng| f64::from(rng.u16(4000..6000)) / 100.0),
    ("full precision", |_, rng| rng.f64()),
];

pub fn run(criterion: &mut Criterion) {
    // The series of a target share their times, which are then coded once.
    for (name, walk) in WALKS {
        both_ways(criterion, &format!("raw, {name}"), &pages(PAGE_SAMPLES, walk, |_| 0), None, PAGE_SAMPLES);
        let samples = pages(PAGE_BUCKETS * (STEP_MS / SCRAPE_MS) as usize, walk, |_| 0);
        both_ways(criterion, &format!("rollup, {name}"), &samples, Some(STEP_MS), PAGE_BUCKETS);
    }
    both_ways(criterion, "raw, unshared times", &pages(PAGE_SAMPLES, CONSTANT, |page| page), None, PAGE_SAMPLES);
}

fn pages(samples: usize, walk: Walk, target_of: fn(u64) -> u64) -> Vec<Vec<Sample>> {
    let page = |page| {
        let mut jitter = Rng::with_seed(target_of(page));
        let mut rng = Rng::with_seed(PAGES + page);
        let mut value = 0.0;
        Vec::from_iter((0..samples as i64).map(|scrape| {
            value = walk(value, &mut rng);
            let late_ms = if jitter.u8(..20) == 0 { jitter.i64(1..30) } else { 0 };
            Sample::new(START_MS + 100 + scrape * SCRAPE_MS + late_ms, value)
        }))
    };
    (0..PAGES).map(page).collect()
}

fn both_ways(criterion: &mut Criterion, name: &str, samples: &[Vec<Sample>], step_ms: Option<i64>, points: usize) {
    let mut pages = Pages::new(samples, step_ms);
    assert_eq!(pages.decode(), samples.len() * points, "{name}");
    let mut group = criterion.benchmark_group("codecs");
    group.throughput(Throughput::Elements((samples.len() * points) as u64));
    group.bench_function(format!("encode {name}"), |bencher| bencher.iter(|| pages.encode()));
    group.bench_function(format!("decode {name}"), |bencher| bencher.iter(|| pages.decode()));
}
