//! The data API in Netdata's style: charts read as tables of evenly spaced rows, and badges.
//!
//! A chart is the series that a selector finds, and a dimension is one of them or the sum of several. A request's
//! `window` becomes a grid of rows, each series a `column` by a `grouping` method, and the columns a `table`, which a
//! `format` or a `badge` then shows. Every call blocks, and none knows HTTP.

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
pub use badge::badge;
pub use catalog::{alarms, chart, charts, context, contexts, info};
pub use chart::Selector;
pub use escape::markup;
pub use format::data;

use crate::store::{self, Budget, Store};

const JSON: &str = "application/json";
const TEXT: &str = "text/plain; charset=utf-8";
pub const SCRIPT: &str = "application/x-javascript; charset=utf-8";

/// Where one request reads, and what it learns there that its answer's body cannot tell.
pub struct Source<'a> {
    store: &'a Store,
    budget: &'a Budget,
    max_memory_bytes: u64,
    pub is_estimate: Cell<bool>,
    pub skipped_damage: Cell<bool>,
}

impl<'a> Source<'a> {
    pub fn new(store: &'a Store, budget: &'a Budget, max_memory_bytes: u64) -> Self {
        Self { store, budget, max_memory_bytes, is_estimate: Cell::new(false), skipped_damage: Cell::new(false) }
    }

    fn note_estimate(&self, is_estimate: bool) {
        self.is_estimate.update(|before| before || is_estimate);
    }

    fn note_damage(&self, skipped_damage: bool) {
        self.skipped_damage.update(|before| before || skipped_damage);
    }
}

#[derive(Debug)]
pub struct Answer {
    pub content_type: &'static str,
    pub body: Vec<u8>,
    /// To save it as. Safe in a header.
    pub filename: Option<String>,
    pub refresh_s: Option<i64>,
}

impl Answer {
    fn new(content_type: &'static str, body: impl Into<Vec<u8>>) -> Self {
        Self { content_type, body: body.into(), filename: None, refresh_s: None }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    NotFound(String),
    #[error(transparent)]
    Store(#[from] store::Error),
}

type Result<T> = std::result::Result<T, Error>;

/// The whole second that holds a time, as rows do: `(t - 1, t]`.
fn second_of(time_ms: i64) -> i64 {
    time_ms.div_euclid(1000) + i64::from(time_ms.rem_euclid(1000) != 0)
}
