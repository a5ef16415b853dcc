//! Criterion benchmarks of the write decoder, the codecs, the index and the evaluator, on synthetic data.
//!
//! `cargo bench --features criterion --bench parts -- [FILTER]`. Each checks its result once before it is timed.

mod codecs;
mod decoder;
mod evaluator;
mod index;

use criterion::Criterion;
use promtier::Labels;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// A midnight in 2025.
const START_MS: i64 = 1_750_032_000_000;
const SCRAPE_MS: i64 = 15_000;
/// Prometheus's default for the samples in a request.
const BATCH: usize = 2000;
const SERIES_PER_TARGET: usize = 250;
const ROUTES: usize = 5;

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    for benchmark in [decoder::run, codecs::run, index::run, evaluator::run] {
        benchmark(&mut criterion);
    }
    criterion.final_summary();
}

/// The labels of the nth series in a fleet of like targets.
fn labels(nth: usize) -> Labels {
    let target = nth / SERIES_PER_TARGET;
    let own = nth % SERIES_PER_TARGET;
    Labels::new([
        ("__name__", &*format!("app_metric_{}_total", own / ROUTES)),
        ("instance", &format!("host-{target}.example.net:8080")),
        ("job", "web"),
        ("route", &format!("/api/items/{}", own % ROUTES)),
        ("zone", &format!("z{}", target % 4)),
    ])
}
