//! Which tenants and series a request is for, and the way to their stores.

mod confinement;
mod naming;
mod stores;

pub use confinement::{EXTRA_PARAMS, confinement, confinement_key};
pub use naming::{Naming, Reach, THANOS_HEADER};
pub use stores::{ReadStores, StoreOpener};
