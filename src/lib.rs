//! Long-term storage for Prometheus.
//!
//! The crate is mainly the `promtier` program, whose entry point is [`run_cli`]. Its store also works without a server:
//! open a [`Store`] with [`Options`], [`write`](Store::write) a [`WriteBatch`], [`select`](Store::select) series by
//! [`Matcher`]s, and [`read`](Store::read) their [`Sample`]s. `examples/embed.rs` does all four.
//!
//! PromQL, the remote protocols, native histograms, exemplars and metadata are available only through the program.

mod anomaly;
mod cli;
mod embedded;
mod engine;
mod error;
mod index;
mod ingest;
#[cfg(any(test, feature = "internals"))]
#[doc(hidden)]
pub mod internals;
mod io;
mod migrate;
mod model;
mod netdata;
mod prom;
mod promql;
mod remote_read;
mod runtime;
mod server;
mod store;
mod sync;
mod tenant;
mod thanos;

pub use cli::run_cli;
pub use embedded::Store;
pub use error::{Error, ErrorKind};
pub use model::{Labels, MatchKind, Matcher, Sample, TimeRange};
pub use store::{Options, RetentionFilter, Series, WriteBatch, WriteReport};
