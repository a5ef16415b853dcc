//! Tests of the data API on a store with a simulated disk and clock.

mod badges;
mod churn;
mod formats;
mod future;
mod groupings;
mod listings;
mod tiers;
mod windows;

use std::path::Path;
use std::sync::Arc;

use serde_json::{Value, json};

use super::*;
use crate::io::ManualClock;
use crate::io::sim_disk::SimDisk;
use crate::model::{DAY_MS, Labels, Sample, TimeRange};
use crate::runtime::QueryLimits;
use crate::store::{Options, Store, WriteBatch};

/// 2024-10-04 00:00 UTC, in seconds.
const T: i64 = 20_000 * 86_400;

/// A store on a simulated disk, with its clock and the limits for requests.
struct Rig {
    store: Store,
    clock: Arc<ManualClock>,
    limits: QueryLimits,
}

impl Rig {
    /// The clock is at `T`.
    fn new() -> Self {
        Self::with(&Options { retention: vec![None], ..Options::default() })
    }

    fn with(options: &Options) -> Self {
        let clock = ManualClock::new(1000 * T);
        let store = Store::open_on(Arc::new(SimDisk::new(1)), clock.clone(), Path::new(""), options).unwrap();
        Self { store, clock, limits: QueryLimits::default() }
    }

    /// Writes samples, and moves the clock on to the newest of them. `series` is a name, then `k=v` for each label,
    /// separated by `;`.
    fn write(&self, series: &str, samples: impl IntoIterator<Item = Sample>) {
        let samples = Vec::from_iter(samples);
        self.clock
            .advance(samples.iter().map(|sample| sample.time_ms - self.store.querier().now_ms()).fold(0, i64::max));
        self.write_ahead(series, samples);
    }

    /// As `write`, without moving the clock.
    fn write_ahead(&self, series: &str, samples: impl IntoIterator<Item = Sample>) {
        let labels = Labels::new(series.split(';').map(|pair| pair.split_once('=').unwrap_or(("__name__", pair))));
        let mut batch = WriteBatch::new();
        batch.add(&labels, samples);
        assert_eq!(self.store.appender().write(&batch).unwrap().refusal, None);
    }

    /// The first value is at `T + 1`.
    fn each_second(&self, series: &str, values: impl IntoIterator<Item = impl Into<f64>>) {
        self.write(series, (T + 1..).zip(values).map(|(time_s, value)| Sample::new(1000 * time_s, value.into())));
    }

    /// Runs a route on a query string in which `@N` stands for `T + N`. Returns the body, and whether it is an
    /// estimate.
    fn call(
        &self,
        query: &str,
        route: impl Fn(&ReadScope<'_>, Args<'_>) -> Result<Rendered>,
    ) -> Result<(String, bool)> {
        let expand =
            |value: &str| value.strip_prefix('@').map(|offset| (T + offset.parse::<i64>().unwrap()).to_string());
        let pairs = query.split('&').filter_map(|pair| pair.split_once('='));
        let pairs = Vec::from_iter(pairs.map(|(name, value)| (name.into(), expand(value).unwrap_or(value.into()))));
        let budget = Budget::new(self.limits);
        let stores = crate::store::Scope::of(self.store.querier());
        let scope = ReadScope::new(&stores, &budget, u64::MAX);
        Ok((String::from_utf8(route(&scope, Args(&pairs))?.body).unwrap(), scope.is_estimate.get()))
    }

    fn ask(&self, query: &str) -> Result<(String, bool)> {
        self.call(query, |scope, args| data(scope, args, &selector(args)?))
    }

    fn badge(&self, query: &str) -> String {
        self.call(query, |scope, args| badge(scope, args, &selector(args)?)).unwrap().0
    }

    /// The answer of `/api/v1/chart`.
    fn description(&self, query: &str) -> Value {
        serde_json::from_str(&self.call(query, |scope, args| chart(scope, args, &selector(args)?)).unwrap().0).unwrap()
    }

    fn text(&self, query: &str) -> String {
        self.ask(query).unwrap().0
    }

    fn json(&self, query: &str) -> Value {
        serde_json::from_str(&self.text(query)).unwrap()
    }

    /// The rows, oldest first, with times from `T`.
    fn rows(&self, query: &str) -> Value {
        let mut rows = self.json(&format!("{query}&options=flip"))["data"].take();
        rows.as_array_mut().unwrap().iter_mut().for_each(|row| row[0] = json!(row[0].as_i64().unwrap() - T));
        rows
    }

    /// The first dimension, oldest first, with NaN for null.
    fn values(&self, query: &str) -> Vec<f64> {
        self.rows(query).as_array().unwrap().iter().map(|row| row[1].as_f64().unwrap_or(f64::NAN)).collect()
    }

    fn error(&self, query: &str) -> String {
        self.ask(query).unwrap_err().to_string()
    }
}

fn selector(args: Args<'_>) -> Result<ChartSelector> {
    ChartSelector::new(args, |_| Err("selectors are the server's to parse"))
}

#[track_caller]
fn assert_close(found: &[f64], wanted: &[f64], context: &str) {
    let is_close = |(a, b): (&f64, &f64)| (a - b).abs() <= 1e-9 * b.abs().max(1.0) || (a.is_nan() && b.is_nan());
    assert!(
        found.len() == wanted.len() && found.iter().zip(wanted).all(is_close),
        "{context}: {found:?} is not {wanted:?}"
    );
}
