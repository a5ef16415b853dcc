//! The way in for samples: one pipeline that takes a request's body to a durable write, whatever its protocol.
//!
//! ```text
//! body -> decompress -> Protocol::decode -> Intake -> Appender::begin_write -> Committer -> finish_write -> completion
//!         \________________________ the caller's thread _________________/   \______ a "commit" thread ______/
//! ```
//!
//! This module knows neither HTTP nor async. The caller receives the body, limits concurrency and supplies the thread.
//! A new protocol needs an implementation of [`Protocol`] here, and a route in the server.

mod arrivals;
mod buffers;
mod committer;
mod confinement;
mod intake;
mod memory;
pub mod otlp;
mod pipeline;
mod protocol;
mod relabel;
pub mod remote_write;
mod room;
mod sample_rate;
mod size_limit;
pub mod text;

pub use arrivals::{Recent, Rejection};
pub use confinement::Confinement;
pub use intake::{Intake, IntakeSettings, SampleCounts};
pub use pipeline::{AcceptedWrite, Destination, Pipeline};
pub use protocol::Protocol;
pub use relabel::RelabelRules;
pub use size_limit::SizeLimit;
