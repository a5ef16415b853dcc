//! The context in which a request reads the stores.

use hyper::HeaderMap;

use super::app::App;
use super::http::params::Params;
use super::queries::Attempt;
use super::tenancy::ReadStores;
use crate::model::{Matcher, TimeRange};
use crate::runtime::Budget;
use crate::store::{Lookup, Scope};

/// All that a query's handler needs, once the request has been admitted and runs on a blocking thread.
pub struct QueryContext<'a> {
    pub app: &'a App,
    /// The series that the request may see.
    pub scope: &'a Scope<'a>,
    /// For the figures of whole stores, which name no series.
    pub stores: &'a ReadStores,
    pub params: &'a Params,
    pub headers: &'a HeaderMap,
    /// Cancelled when the client leaves.
    pub budget: &'a Budget,
    /// This run of the query, as the list of queries and the log know it.
    pub attempt: &'a Attempt<'a>,
}

impl<'a> QueryContext<'a> {
    /// The most memory for the query's working data, and for its response.
    pub fn max_memory_bytes(&self) -> u64 {
        self.stores.limits.memory_bytes
    }

    /// A lookup of series within this query's budget and memory limit.
    pub fn lookup(&self, selectors: &'a [Vec<Matcher>], range: TimeRange) -> Lookup<'a> {
        Lookup { selectors, range, budget: self.budget, max_memory_bytes: self.max_memory_bytes() }
    }
}
