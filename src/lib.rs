//! Long-term storage for Prometheus.
//!
//! The crate is mainly the `promtier` program, which is [`run_cli`]. Its store also works without a server: open a
//! [`Store`] with [`Options`], [`write`](Store::write) a [`WriteBatch`], [`select`](Store::select) series by
//! [`Matcher`]s, and [`read`](Store::read) their [`Sample`]s. `examples/embed.rs` does all four.
//!
//! PromQL, the remote protocols, native histograms, exemplars and metadata are reached through the program alone.

mod cli;
mod engine;
#[cfg(any(test, feature = "internals"))]
#[doc(hidden)]
pub mod internals;
mod migrate;
mod model;
mod netdata;
mod promql;
mod registry;
mod remote;
mod server;
mod store;
mod system;
mod wal;

pub use cli::run_cli;
pub use model::{Labels, MatchKind, Matcher, Sample, TimeRange};
pub use store::{Error, ErrorKind, Options, RetentionFilter, Series, Store, WriteBatch, WriteReport};
