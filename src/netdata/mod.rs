//! The data API in Netdata's style: charts read as tables of evenly spaced rows, and badges.
//!
//! A chart is the set of series that a selector finds, and a dimension is one of them or the sum of several. A
//! request's `window` becomes a grid of rows. A `grouping` method reduces each series to a `column`, and the columns
//! make a `table`, which a `format` or a `badge` then renders. Every call blocks, and none depends on HTTP.

mod allmetrics;
mod args;
mod badge;
mod catalog;
mod chart;
mod column;
mod escape;
mod format;
mod grouping;
mod options;
mod pattern;
mod request;
mod table;
#[cfg(test)]
mod tests;
mod window;

use std::cell::Cell;

pub use allmetrics::allmetrics;
pub use args::Args;
pub use badge::{badge, badge_of_value};
pub use catalog::{alarms, chart, charts, context, contexts, info};
pub use chart::ChartSelector;
pub use escape::markup;
pub use format::data;

use crate::model::TimeRange;
use crate::runtime::Budget;
use crate::store::Scope;

const JSON: &str = "application/json";
const TEXT: &str = "text/plain; charset=utf-8";
pub const SCRIPT: &str = "application/x-javascript; charset=utf-8";

/// The stores and limits that one request reads with, and the findings of its reads that the body has no field for.
pub struct ReadScope<'a> {
    stores: &'a Scope<'a>,
    budget: &'a Budget,
    max_memory_bytes: u64,
    on_rows: &'a dyn Fn(TimeRange, i64),
    /// Whether any value was estimated from rollups.
    pub is_estimate: Cell<bool>,
    /// Whether any read skipped damaged data.
    pub skipped_damage: Cell<bool>,
}

impl<'a> ReadScope<'a> {
    pub fn new(stores: &'a Scope<'a>, budget: &'a Budget, max_memory_bytes: u64) -> Self {
        Self {
            stores,
            budget,
            max_memory_bytes,
            on_rows: &|_, _| {},
            is_estimate: Cell::new(false),
            skipped_damage: Cell::new(false),
        }
    }

    /// Has `on_rows` called with a table's range, and its step in milliseconds, before the table is read.
    pub fn reporting_rows_to(self, on_rows: &'a dyn Fn(TimeRange, i64)) -> Self {
        Self { on_rows, ..self }
    }

    /// The times up to the server's clock. A later sample comes from a sender whose clock is fast.
    fn past(&self) -> TimeRange {
        chart::ALL_TIMES.until(self.stores.now_ms())
    }

    fn record_estimate(&self, is_estimate: bool) {
        self.is_estimate.update(|before| before || is_estimate);
    }

    fn record_damage(&self, skipped_damage: bool) {
        self.skipped_damage.update(|before| before || skipped_damage);
    }
}

/// The body of a response, with the values for its headers.
#[derive(Debug)]
pub struct Rendered {
    pub content_type: &'static str,
    pub body: Vec<u8>,
    /// The name to save the body as. Safe in a header.
    pub filename: Option<String>,
    /// After how many seconds the client should load the body again.
    pub refresh_s: Option<i64>,
}

impl Rendered {
    fn new(content_type: &'static str, body: impl Into<Vec<u8>>) -> Self {
        Self { content_type, body: body.into(), filename: None, refresh_s: None }
    }
}

/// Why a request to the data API failed.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    NotFound(String),
    #[error(transparent)]
    Store(#[from] crate::error::Error),
}

type Result<T> = std::result::Result<T, Error>;

/// The whole second `t` that holds a time. Like a row, it covers `(t - 1, t]`.
fn second_of(time_ms: i64) -> i64 {
    time_ms.div_euclid(1000) + i64::from(time_ms.rem_euclid(1000) != 0)
}
