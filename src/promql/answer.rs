//! The result of a query, as values. `json` writes it in the format of Prometheus's HTTP API.

use std::sync::Arc;

use super::column::{Column, Grid};
use crate::model::{Labels, Samples};
use crate::runtime::WorkerPool;

/// The result of a query, with its annotations and what it cost.
pub struct Answer {
    pub value: Value,
    /// The times at which the query was evaluated. An instant query has one.
    pub grid: Grid,
    pub warnings: Vec<String>,
    pub infos: Vec<String>,
    pub stats: Stats,
    /// The threads that may help to write the answer.
    pub(super) pool: Arc<WorkerPool>,
}

/// What a query evaluates to. A range query always gives a `Matrix`, and an instant query one of the others.
pub enum Value {
    String(String),
    Scalar(f64),
    /// Series with a point at the grid's only step, in the order that the query gave them.
    Vector(Vec<AnswerSeries<Column>>),
    /// Series with points at the grid's steps, sorted by their labels.
    Matrix(Vec<AnswerSeries<Column>>),
    /// Series whose samples have times of their own, sorted by their labels. The HTTP API calls this a matrix too.
    RangeVector(Vec<AnswerSeries<Samples>>),
}

/// One series of an answer. It has at least one point.
pub struct AnswerSeries<P> {
    pub labels: Labels,
    pub points: P,
}

/// What a query read and held.
#[derive(Clone, Debug)]
pub struct Stats {
    /// The points read from each tier: raw samples, then the buckets of each rollup tier.
    pub points_read: Vec<u64>,
    pub subquery_samples: u64,
    pub peak_memory_bytes: u64,
}

impl Stats {
    /// The points that were read, and those that subqueries made.
    pub fn total_samples(&self) -> u64 {
        self.points_read.iter().sum::<u64>() + self.subquery_samples
    }

    /// The peak of memory, as a number of values.
    pub fn peak_samples(&self) -> u64 {
        self.peak_memory_bytes / size_of::<f64>() as u64
    }
}

impl Answer {
    /// Keeps the first `limit` series, and warns if there were more.
    pub fn truncate(&mut self, limit: usize) {
        let dropped = match &mut self.value {
            Value::Vector(series) | Value::Matrix(series) => series.drain(limit.min(series.len())..).len(),
            Value::RangeVector(series) => series.drain(limit.min(series.len())..).len(),
            Value::String(_) | Value::Scalar(_) => 0,
        };
        if dropped > 0 {
            self.warnings.push("results truncated due to limit".into());
        }
    }
}
