//! The context in which a request reads the store.

use hyper::{HeaderMap, StatusCode};

use super::app::App;
use super::http::params::Params;
use super::telemetry::failure_log::FailedRequest;
use crate::model::{Matcher, TimeRange};
use crate::runtime::Budget;
use crate::store::{Lookup, Store};

/// All that a query's handler needs, once the request holds a permit and runs on a blocking thread.
pub struct QueryContext<'a> {
    pub app: &'a App,
    pub store: &'a Store,
    /// The route's path, as in the table of routes.
    pub route: &'static str,
    pub params: &'a Params,
    pub headers: &'a HeaderMap,
    /// Cancelled when the client leaves.
    pub budget: &'a Budget,
}

impl<'a> QueryContext<'a> {
    /// Logs why this query failed, together with its parameters.
    pub fn log_failure(&self, status: StatusCode, message: &str) {
        FailedRequest { route: self.route, status, message, params: Some(self.params) }.log();
    }

    /// A lookup of series within this query's budget and memory limit.
    pub fn lookup(&self, selectors: &'a [Vec<Matcher>], range: TimeRange) -> Lookup<'a> {
        Lookup { selectors, range, budget: self.budget, max_memory_bytes: self.app.config.limits.query_memory_bytes }
    }
}
