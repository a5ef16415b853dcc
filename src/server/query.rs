//! What a request that reads the store works with, once it has its turn.

use hyper::HeaderMap;

use super::app::App;
use super::params::Params;
use crate::model::{Matcher, TimeRange};
use crate::store::{Budget, Lookup, Store};

pub struct Query<'a> {
    pub app: &'a App,
    pub store: &'a Store,
    pub params: &'a Params,
    pub headers: &'a HeaderMap,
    /// Cancelled when the client leaves.
    pub budget: &'a Budget,
}

impl<'a> Query<'a> {
    pub fn lookup(&self, selectors: &'a [Vec<Matcher>], range: TimeRange) -> Lookup<'a> {
        Lookup { selectors, range, budget: self.budget, max_memory_bytes: self.app.config.limits.query_memory_bytes }
    }
}
