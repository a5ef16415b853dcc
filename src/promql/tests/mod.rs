//! Tests of queries on a store with a simulated disk and clock. The language's own cases are in `tests/promql`.

mod bands;
mod bounds;
mod budget;
mod estimates;
mod extended;
mod shortcuts;
mod sources;
mod tiers;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::windows::Reading;
use super::*;
use crate::io::ManualClock;
use crate::io::sim_disk::SimDisk;
use crate::model::histogram::{FloatHistogram, Histogram};
use crate::model::{DAY_MS, HOUR_MS, Labels, Sample, Samples};
use crate::runtime::QueryLimits;
use crate::store::{Options, Scope, Store, WriteBatch};

/// The time of the simulated clock: a midnight.
const NOW: i64 = 20_000 * DAY_MS;

/// Opens a store with rollup tiers of these steps. `retention_ms` is by tier, and the tier after those has no limit.
fn open(disk: &SimDisk, steps_ms: &[i64], retention_ms: &[i64]) -> Store {
    let duration = |&ms: &i64| Duration::from_millis(ms as u64);
    let options = Options {
        tiers: steps_ms.iter().map(duration).collect(),
        retention: retention_ms.iter().map(duration).map(Some).chain([None]).collect(),
        ..Options::default()
    };
    Store::open_on(Arc::new(disk.clone()), ManualClock::new(NOW), Path::new(""), &options).unwrap()
}

fn write(store: &Store, name: &str, samples: &Samples, positions: impl IntoIterator<Item = usize>) {
    let labels = Labels::new([("__name__", name)]);
    let mut batch = WriteBatch::new();
    batch.add(&labels, []);
    for at in positions {
        match samples.histogram(at) {
            Some(histogram) => batch.push_histogram(samples.times[at], histogram.clone()),
            None => batch.push(samples.get(at)),
        }
    }
    assert_eq!(store.appender().write(&batch).unwrap().refusal, None);
}

/// A histogram of `2 * level` observations.
fn histogram(level: f64, schema: i32) -> Arc<Histogram> {
    let positive = vec![(1, 1.5 * level), (3, 0.5 * level)];
    let float = FloatHistogram { schema, count: 2.0 * level, sum: 7.0 * level, positive, ..FloatHistogram::default() };
    Arc::new(Histogram::from_float(&float).unwrap())
}

fn with_request<T>(text: &str, steps: Grid, run: impl FnOnce(Request<'_>) -> T) -> T {
    let times = Times::Range { start_ms: steps.start_ms, end_ms: steps.end_ms(), step_ms: steps.step_ms };
    let expr = parse(text).unwrap();
    run(Request { text, expr: &expr, times, lookback_ms: DEFAULT_LOOKBACK_MS, max_memory_bytes: u64::MAX })
}

fn ask(source: &dyn Source, text: &str, steps: Grid) -> Answer {
    with_request(text, steps, |request| evaluate(source, &Budget::default(), request).unwrap())
}

/// As `ask`, by one reading wherever that suffices, whatever it costs.
fn ask_by(reading: Reading, source: &dyn Source, text: &str, steps: Grid) -> Answer {
    with_request(text, steps, |request| {
        let budget = Budget::default();
        let mut context = Context::new(source, &budget, request, false);
        context.forced_reading = Some(reading);
        eval::answer(&context).unwrap()
    })
}

fn ask_rollups(source: &dyn Source, text: &str, steps: Grid) -> Answer {
    ask_by(Reading::Rollups, source, text, steps)
}

fn is_allowed(source: &dyn Source, text: &str, limits: QueryLimits) -> bool {
    let expr = parse(text).unwrap();
    let times = Times::Instant { time_ms: NOW };
    let request = Request { text, expr: &expr, times, lookback_ms: DEFAULT_LOOKBACK_MS, max_memory_bytes: u64::MAX };
    evaluate(source, &Budget::new(limits), request).is_ok()
}

/// Views of the answer to a range query that gives at most one series.
trait SingleSeries {
    /// The value at each step.
    fn points(&self) -> Vec<Option<StepValue>>;
    /// As `points`, with each histogram reduced to its count.
    fn numbers(&self) -> Vec<Option<f64>>;
    fn is_estimate(&self) -> bool;
}

impl SingleSeries for Answer {
    fn points(&self) -> Vec<Option<StepValue>> {
        let Value::Matrix(series) = &self.value else { panic!("not a range query") };
        assert!(series.len() < 2);
        (0..self.grid.len).map(|step| series.first()?.points.get(step)).collect()
    }

    fn numbers(&self) -> Vec<Option<f64>> {
        let number = |point| match point {
            StepValue::Float(value) => value,
            StepValue::Histogram(histogram) => histogram.count,
        };
        self.points().into_iter().map(|point| point.map(number)).collect()
    }

    fn is_estimate(&self) -> bool {
        self.infos.iter().any(|info| info.contains("estimate"))
    }
}
