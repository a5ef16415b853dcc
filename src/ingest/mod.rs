//! The way in for samples: one pipeline that takes a request's body to a durable write, whatever its protocol.
//!
//! ```text
//! body -> decompress -> Protocol::decode -> Appender::begin_write -> Committer -> Appender::finish_write -> completion
//!         \___________________ the caller's thread ___________/   \__________ the "commit" thread ___________/
//! ```
//!
//! This module knows neither HTTP nor async. The caller receives the body, limits concurrency and supplies the thread.
//! A new protocol needs an implementation of [`Protocol`] here, and a route in the server.

mod buffers;
mod committer;
mod memory;
mod pipeline;
mod protocol;
pub mod remote_write;
mod size_limit;

pub use pipeline::Pipeline;
pub use protocol::Protocol;
pub use size_limit::SizeLimit;
