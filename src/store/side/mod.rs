//! The side stores: what is kept beside the samples, each in memory and in a ledger.

mod exemplars;
mod metadata;

pub use exemplars::ExemplarStore;
pub use metadata::MetadataStore;
