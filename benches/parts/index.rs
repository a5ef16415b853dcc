//! The index: resolving labels to ids, timed per series, and selecting series by matchers, timed per selection.

use std::cell::LazyCell;

use criterion::{BatchSize, Criterion, Throughput};
use promtier::MatchKind::{Equal, NotEqual, Regex};
use promtier::internals::parts::Index;
use promtier::{Labels, Matcher};
use tempfile::TempDir;

use crate::{BATCH, ROUTES, SERIES_PER_TARGET, START_MS, labels};

/// The targets have 200,000 series together, which is more than a core's cache holds.
const TARGETS: usize = 800;

/// An empty index. It comes first in the tuple, so that it is closed before its folder is removed.
fn empty() -> (Index, TempDir) {
    let folder = tempfile::tempdir().unwrap();
    (Index::open(folder.path(), START_MS).unwrap(), folder)
}

pub fn run(criterion: &mut Criterion) {
    let series = Vec::from_iter((0..TARGETS * SERIES_PER_TARGET).map(labels));
    let filled = LazyCell::new(|| {
        let (index, folder) = empty();
        assert_eq!(series.chunks(BATCH).map(|batch| index.resolve(batch).unwrap()).sum::<usize>(), series.len());
        index.flush().unwrap();
        (index, folder)
    });

    let mut group = criterion.benchmark_group("index/resolve");
    group.throughput(Throughput::Elements(BATCH as u64));
    group.bench_function("new, with the sync", |bencher| {
        bencher.iter_batched_ref(empty, |(index, _)| index.resolve(&series[..BATCH]).unwrap(), BatchSize::PerIteration)
    });
    let mut order = Vec::from_iter(0..series.len());
    fastrand::Rng::with_seed(1).shuffle(&mut order);
    let shuffled: Vec<Labels> = order.into_iter().map(labels).collect();
    for (name, series) in [("known, in order", &series), ("known, shuffled", &shuffled)] {
        let mut batches = series.chunks(BATCH).cycle();
        group.bench_function(name, |bencher| {
            let index = &filled.0;
            bencher.iter(|| index.resolve(batches.next().unwrap()).unwrap())
        });
    }
    group.finish();

    let metric = ("__name__", Equal, "app_metric_7_total");
    let host = ("instance", Equal, "host-7.example.net:8080");
    let selections = [
        ("one series", vec![metric, host, ("route", Equal, "/api/items/0")], 1),
        ("one target", vec![host], SERIES_PER_TARGET),
        ("one metric", vec![metric], TARGETS * ROUTES),
        ("negation", vec![metric, ("zone", NotEqual, "z0")], TARGETS * ROUTES * 3 / 4),
        ("regular expression", vec![metric, ("instance", Regex, r".*77\..*")], TARGETS / 100 * ROUTES),
    ];
    let mut group = criterion.benchmark_group("index/select");
    for (name, terms, expected) in selections {
        let matchers = Vec::from_iter(terms.iter().map(|&(name, kind, text)| Matcher::new(name, kind, text).unwrap()));
        group.bench_function(name, |bencher| {
            let index = &filled.0;
            assert_eq!(index.select(&matchers).unwrap(), expected);
            bencher.iter(|| index.select(&matchers).unwrap())
        });
    }
}
