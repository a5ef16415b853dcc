//! Range queries from their text to their JSON, over flushed pages and with warm caches.

use std::cell::LazyCell;

use criterion::Criterion;
use promtier::internals::parts::query_range;
use promtier::internals::{ManualClock, open_with_clock};
use promtier::{Labels, Options, Sample, Store, TimeRange, WriteBatch};
use tempfile::TempDir;

use crate::{SCRAPE_MS, START_MS};

const HOUR_MS: i64 = 3_600_000;
const HOURS: i64 = 24;
const END_MS: i64 = START_MS + HOURS * HOUR_MS;
const HOSTS: usize = 40;
const BOUNDS: [&str; 5] = ["0.01", "0.1", "1", "10", "+Inf"];

/// A name, the query, and the series in its answer.
type Case = (&'static str, &'static str, usize);

/// Queries over the last hour, at the scrape interval.
const RAW: [Case; 7] = [
    ("selector", "latency_bucket", HOSTS * BOUNDS.len()),
    ("sum of rates", "sum by (le) (rate(latency_bucket[5m]))", BOUNDS.len()),
    ("matching", r#"latency_bucket{le="1"} / ignoring (le) latency_bucket{le="+Inf"}"#, HOSTS),
    ("histogram_quantile", "histogram_quantile(0.9, rate(latency_bucket[5m]))", HOSTS),
    ("topk", "count(topk(5, max_over_time(temperature[5m])))", 1),
    ("quantile_over_time", "avg(quantile_over_time(0.9, temperature[10m]))", 1),
    ("subquery", "max_over_time(sum(rate(latency_bucket[1m]))[30m:1m])", 1),
];
/// Queries over all hours, at a step of one hour.
const TIERED: [Case; 2] = [
    ("rate from rollups", "sum(rate(latency_bucket[1h15s]))", 1),
    ("average from rollups", "avg(avg_over_time(temperature[1h]))", 1),
];

pub fn run(criterion: &mut Criterion) {
    let filled = LazyCell::new(filled);
    let mut group = criterion.benchmark_group("evaluator");
    for (cases, start_ms, step_ms) in [(&RAW[..], END_MS - HOUR_MS, SCRAPE_MS), (&TIERED[..], START_MS, HOUR_MS)] {
        for &(name, query, series) in cases {
            group.bench_function(name, |bencher| {
                let store = &filled.0;
                let range = TimeRange::new(start_ms, END_MS);
                let mut out = Vec::new();
                query_range(store, query, range, step_ms, &mut out).unwrap();
                assert_eq!(str::from_utf8(&out).unwrap().matches(r#""metric":"#).count(), series);
                bencher.iter(|| {
                    out.clear();
                    query_range(store, query, range, step_ms, &mut out).unwrap();
                })
            });
        }
    }
}

/// A store with a gauge and a classic histogram for each host.
fn filled() -> (Store, TempDir) {
    let folder = tempfile::tempdir().unwrap();
    let mut rng = fastrand::Rng::with_seed(1);
    let store = open_with_clock(folder.path(), &Options::default(), ManualClock::new(END_MS)).unwrap();
    for host in 0..HOSTS {
        let times_ms = (START_MS + 1 + host as i64 * 37..END_MS).step_by(SCRAPE_MS as usize);
        let instance = ("instance", &*format!("host-{host}.example.net:8080"));
        let gauge = Labels::new([("__name__", "temperature"), instance]);
        let buckets = BOUNDS.map(|bound| Labels::new([("__name__", "latency_bucket"), instance, ("le", bound)]));
        let mut batch = WriteBatch::new();
        batch.add(&gauge, times_ms.clone().map(|time_ms| Sample::new(time_ms, f64::from(rng.u16(..6000)) / 100.0)));
        let mut counts = vec![0.0; times_ms.clone().count()];
        for labels in &buckets {
            let mut in_bucket = 0.0;
            for count in &mut counts {
                in_bucket += f64::from(rng.u8(..20));
                *count += in_bucket;
            }
            batch.add(labels, times_ms.clone().zip(&counts).map(|(time_ms, &count)| Sample::new(time_ms, count)));
        }
        store.write(&batch).unwrap();
    }
    store.flush().unwrap();
    (store, folder)
}
