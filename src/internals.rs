//! What benchmarks and fuzz targets need beyond the public interface. It may change in any release.

pub mod fuzzing;
pub mod parts;

use std::path::Path;
use std::sync::Arc;

pub use crate::io::ManualClock;
use crate::io::{Folder, OsDisk};
use crate::runtime::Resources;
use crate::tenant::Tenant;
use crate::{Error, Options, Store, WriteReport};

/// Opens a store with a manual clock. The store runs no background jobs, so call [`maintain`] instead.
pub fn open_with_clock(path: &Path, options: &Options, clock: Arc<ManualClock>) -> Result<Store, Error> {
    let resources = Resources::on(Arc::new(OsDisk), clock, options.page_cache_bytes);
    Tenant::open_unscheduled(Folder::new(Arc::new(OsDisk), path)?, options, &resources).map(Store)
}

/// Runs one tick of a store's maintenance, compaction included.
pub fn maintain(store: &Store) -> Result<(), Error> {
    let store = store.0.store();
    store.maintain().and_then(|()| store.tick_compaction())
}

/// Decodes and stores a remote write request, as the server does. `buffer` is scratch space that can be reused.
pub fn remote_write(
    store: &Store,
    content_type: &str,
    encoding: &str,
    body: &[u8],
    buffer: &mut Vec<u8>,
) -> Result<WriteReport, Error> {
    store.write(&parts::decode_write(content_type, encoding, body, buffer)?)
}
