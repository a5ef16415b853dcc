//! The side stores: what is kept beside the samples, each in a file of the folder `ledgers`.

mod deletes;
mod exemplars;
mod metadata;

pub use deletes::DeleteRecord;
pub use exemplars::ExemplarStore;
pub use metadata::{Audience, MetadataStore};
