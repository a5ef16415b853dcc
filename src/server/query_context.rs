//! The context in which a request reads the store.

use hyper::HeaderMap;

use super::app::App;
use super::http::params::Params;
use super::queries::Attempt;
use crate::model::{Matcher, TimeRange};
use crate::runtime::Budget;
use crate::store::{Lookup, Store};

/// All that a query's handler needs, once the request has been admitted and runs on a blocking thread.
pub struct QueryContext<'a> {
    pub app: &'a App,
    pub store: &'a Store,
    pub params: &'a Params,
    pub headers: &'a HeaderMap,
    /// Cancelled when the client leaves.
    pub budget: &'a Budget,
    /// This run of the query, as the list of queries and the log know it.
    pub attempt: &'a Attempt<'a>,
}

impl<'a> QueryContext<'a> {
    /// A lookup of series within this query's budget and memory limit.
    pub fn lookup(&self, selectors: &'a [Vec<Matcher>], range: TimeRange) -> Lookup<'a> {
        Lookup { selectors, range, budget: self.budget, max_memory_bytes: self.app.config.limits.query_memory_bytes }
    }
}
