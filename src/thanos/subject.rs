//! What a read is about, whatever its method.

use super::read_request;
use crate::error::Error;
use crate::model::labels::MAX_LABELS;
use crate::model::{Matcher, Meter, TimeRange};
use crate::promql::{self, Expr, MAX_SELECTORS};
use crate::remote_read;

/// The series and times that a request is about. The server picks the tenants by these, and lists the query.
pub struct Subject {
    /// The request's PromQL, if it has any.
    pub(super) query: String,
    /// Without selectors, the request is about all series.
    pub(super) selectors: Vec<Vec<Matcher>>,
    /// The labels that the answer leaves out.
    pub(super) replica_labels: Vec<String>,
    pub range: TimeRange,
    pub step_ms: Option<i64>,
}

impl Subject {
    pub(super) fn of_matchers(
        matchers: &[read_request::Matcher],
        range: TimeRange,
        replica_labels: Vec<String>,
        meter: &Meter<'_>,
    ) -> Result<Self, Error> {
        check_names(&replica_labels, "replica labels")?;
        let matchers = remote_read::compile_selector(matchers, meter)?;
        let selectors = Vec::from_iter((!matchers.is_empty()).then_some(matchers));
        Ok(Self { query: String::new(), selectors, replica_labels, range, step_ms: None })
    }

    /// Parses a query, and returns its tree too.
    pub(super) fn of_query(
        query: String,
        range: TimeRange,
        replica_labels: Vec<String>,
        meter: &Meter<'_>,
    ) -> Result<(Self, Expr), Error> {
        check_names(&replica_labels, "replica labels")?;
        let expr = promql::parse_within(&query, meter);
        let expr = expr.map_err(|error| Error::invalid(format!("the query is invalid: {error}")))?;
        let selectors = expr.selectors();
        if selectors.len() > MAX_SELECTORS {
            return Err(Error::invalid(format!("the query has over {MAX_SELECTORS} selectors")));
        }
        Ok((Self { query, selectors, replica_labels, range, step_ms: None }, expr))
    }

    /// The request's PromQL or selector, in parts, so that a caller need not make all of a long text.
    pub fn text_parts(&self) -> impl Iterator<Item = String> {
        let selector = self.selectors.first().filter(|_| self.query.is_empty());
        [self.query.clone()].into_iter().chain(selector.into_iter().flat_map(|own| remote_read::selector_parts(own)))
    }
}

/// Bounds a list of label names, in which each label of each series is looked up.
pub(super) fn check_names(names: &[String], what: &str) -> Result<(), Error> {
    if names.len() > MAX_LABELS {
        return Err(Error::invalid(format!("the request has over {MAX_LABELS} {what}")));
    }
    Ok(())
}
