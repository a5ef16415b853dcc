//! PromQL, with the answers of Prometheus 3.14.
//!
//! `syntax` parses text into a type-checked tree. `eval` turns the tree into a [`vector::Vector`]: the labels of its
//! series, computed once, and a lazy column that computes any one series' values for all steps. Functions and operators
//! wrap lazy columns, so a series is read, computed and dropped before the next; only aggregations and the [`Answer`]
//! keep columns. `select` is the only module that makes columns from the series of a [`Source`].

mod aggregate;
mod annotations;
mod answer;
mod bands;
mod column;
mod context;
mod eval;
mod functions;
mod histograms;
mod json;
mod labels;
mod math;
mod memory;
mod operators;
mod plateaus;
mod repeats;
mod scan;
mod select;
mod source;
mod syntax;
#[cfg(test)]
mod tests;
mod vector;
mod windows;

pub use answer::{Answer, AnswerSeries, Stats, Value};
pub use bands::{Band, BandSteps, Bands, evaluate_bands};
pub use column::{Grid, StepValue};
use context::Context;
pub use json::put_labels;
pub use source::{SelectedSeries, Source};
#[cfg(any(test, feature = "internals"))]
pub use syntax::parse;
pub use syntax::{
    Expr, MAX_COMPILED_PATTERNS, MAX_TIME_MS, ValueType, parse_filter_within, parse_selector, parse_selector_within,
    parse_selectors, parse_within,
};

use crate::error::Error;
use crate::model::MINUTE_MS;
use crate::runtime::Budget;

type Result<T> = std::result::Result<T, Error>;

/// How far back an instant selector looks, unless the request overrides it. The same as in Prometheus.
pub const DEFAULT_LOOKBACK_MS: i64 = 5 * MINUTE_MS;

/// The most steps in a range query, as in Prometheus. Grafana widens its step to stay within this limit.
pub const MAX_STEPS: i64 = 11_000;
/// The most steps in a subquery: over two years at 15 seconds.
pub const MAX_SUBQUERY_STEPS: i64 = 5_000_000;
/// The most selectors in a lookup. Each is a separate search, and tools that look for a list of metrics send one for each
/// metric.
pub const MAX_SELECTORS: usize = 1024;

/// A query with its parameters: everything that the answer depends on except the data. Times lie within [`MAX_TIME_MS`]
/// of 1970.
#[derive(Clone, Copy)]
pub struct Request<'q> {
    /// The text that `expr` was parsed from.
    pub text: &'q str,
    /// The parsed query. A range query must be a scalar or an instant vector.
    pub expr: &'q Expr,
    pub times: Times,
    pub lookback_ms: i64,
    pub max_memory_bytes: u64,
}

/// When a query is evaluated: at one time, or at each step of a range.
#[derive(Clone, Copy, Debug)]
pub enum Times {
    Instant { time_ms: i64 },
    Range { start_ms: i64, end_ms: i64, step_ms: i64 },
}

impl Times {
    /// The first and the last time that was asked for.
    fn ends_ms(self) -> (i64, i64) {
        match self {
            Self::Instant { time_ms } => (time_ms, time_ms),
            Self::Range { start_ms, end_ms, .. } => (start_ms, end_ms),
        }
    }

    fn span(self) -> syntax::QuerySpan {
        match self {
            Self::Instant { .. } => syntax::QuerySpan::default(),
            Self::Range { start_ms, end_ms, step_ms } => syntax::QuerySpan { step_ms, range_ms: end_ms - start_ms },
        }
    }
}

impl Request<'_> {
    /// Fails if the query's times make a duration invalid, as they make `x[step()]` in an instant query.
    pub fn check_durations(&self) -> Result<()> {
        syntax::check_durations(self.text, self.expr, self.times.span())
            .map_err(|error| Error::invalid(error.to_string()))
    }
}

/// Evaluates a query on `source`. An error of the kind `Invalid` is caused by the query, such as by a match that is not
/// unique.
pub fn evaluate(source: &dyn Source, budget: &Budget, request: Request<'_>) -> Result<Answer> {
    in_context(source, budget, request, eval::answer)
}

/// Runs `work` in a context for the request, and once more if that has made series collide.
fn in_context<T>(
    source: &dyn Source,
    budget: &Budget,
    request: Request<'_>,
    work: impl for<'q> Fn(&'q Context<'q>) -> Result<T>,
) -> Result<T> {
    request.check_durations()?;
    let spent_before = budget.spent();
    let source = &repeats::SelectOnce::new(source, request.expr);
    let context = Context::new(source, budget, request, false);
    match work(&context) {
        // Dropping metric names at once can make series collide. Prometheus has an experimental mode that keeps the
        // names to the end. That mode makes some other answers worse, so it is used only for a retry.
        Err(error) if context.names_have_clashed() => {
            budget.rewind(spent_before);
            let context = Context::new(source, budget, request, true);
            context.annotations.add(annotations::Annotation::NamesKept, "", request.expr.offset);
            work(&context).map_err(|second| if context.names_have_clashed() { error } else { second })
        }
        outcome => outcome,
    }
}
