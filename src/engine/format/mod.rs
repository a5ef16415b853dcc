//! The byte formats of a tier's files. `docs/format.md` has the layouts.
//!
//! These modules read and write bytes, and know nothing of a tier's state or of the caches.

pub mod datafile;
pub mod extent;
pub mod index;
pub mod journal;
pub mod manifest;
pub mod page;
pub mod stub;
