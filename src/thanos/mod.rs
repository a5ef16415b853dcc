//! The reads of Thanos's gRPC services: from a request's message to the bytes of its answer.
//!
//! A node shows each series with the node's *external labels*, and without the labels that the Querier names as those of
//! *replicas*. The [`Scope`] applies both, so series, lookups and PromQL agree on what a series is called.
//!
//! This module knows neither HTTP nor async. Writes take the ingest pipeline, as `ingest::remote_write::Forwarded`.

mod extremes;
pub mod frame;
mod lookups;
mod node;
mod query;
mod series;
mod shard;
mod subject;

pub use lookups::{Exemplars, LabelNames, LabelValues, Metadata};
pub use node::Node;
pub use query::{InstantQuery, RangeQuery};
pub use series::{Progress, Series};
pub use subject::Subject;

use crate::error::Error;
use crate::model::Meter;
use crate::remote_read::proto as read_request;
use crate::runtime::Budget;
use crate::store::Scope;

#[allow(dead_code, reason = "prost generates more methods than are called")]
mod proto {
    include!(concat!(env!("OUT_DIR"), "/thanos.rs"));
}

/// The validated request of a method that reads.
pub trait Request: Sized + 'static {
    /// Decodes a message, and compiles its patterns under `meter`.
    fn decode(message: &[u8], meter: &Meter<'_>) -> Result<Self, Error>;

    fn subject(&self) -> &Subject;
}

/// A request whose answer is complete in memory before any of it is sent.
pub trait BufferedRequest: Request {
    /// The answer's messages, each in its frame.
    fn answer(&self, scope: &Scope<'_>, budget: &Budget, max_memory_bytes: u64) -> Result<Vec<u8>, Error>;
}

fn decode<M: prost::Message + Default>(message: &[u8]) -> Result<M, Error> {
    M::decode(message).map_err(|error| Error::invalid(format!("the message is malformed: {error}")))
}

/// A request's limit on its results, of which zero or less means none.
fn limit(given: i64) -> usize {
    usize::try_from(given).ok().filter(|&count| count > 0).unwrap_or(usize::MAX)
}
