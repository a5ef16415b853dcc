//! Deleting all that a removed tenant has in the cold store.

use super::claim::Claim;
use super::point::{self, RestorePoint};
use crate::error::Error;
use crate::io::{CancelToken, Folder};
use crate::runtime::Resources;
use crate::store::options::Options;

/// Deletes the objects of the closed store in `root`, unless another folder owns them. The restore points go last, so
/// that a second try finds the same owner.
pub fn empty_cold_store(
    root: &Folder,
    options: &Options,
    resources: &Resources,
    cancel: CancelToken<'_>,
) -> Result<(), Error> {
    let store = options.connect_cold(&resources.object_clients, root.reporter())?;
    let Some(store) = store.filter(|_| !options.cold_read_only) else { return Ok(()) };
    let Some(newest) = RestorePoint::newest(&store)? else { return Ok(()) };
    if let Err(error) = Claim::load(root)?.check(&store, &newest) {
        tracing::warn!("the objects of a removed tenant stay where they are: {error}");
        return Ok(());
    }
    Ok(store.delete_all(point::FOLDER, cancel)?)
}
