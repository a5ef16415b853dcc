//! The loss mark. Data that a folder has lost must not vanish from the cold store too, so the last restore point from
//! before the loss is kept.
//!
//! A start repairs the manifests, so the next start could not detect the loss. The mark therefore stays on disk until a
//! restore point is made.

use super::owner::ColdStoreOwner;
use crate::io::{Folder, Result};
use crate::store::folder::CLAIM_FOLDER;

/// An empty file beside the claim.
const MARK: &str = "loss";

/// Records that the start has found something missing or damaged.
pub fn note(root: &Folder, owner: Option<&mut ColdStoreOwner>) {
    if let Some(owner) = owner {
        owner.has_loss_at_start = true;
    }
    let folder = root.existing(CLAIM_FOLDER);
    // Without that folder there has never been a restore point.
    if let Some(error) = folder.create(MARK).and_then(|_| folder.sync()).err().filter(|error| !error.is_not_found()) {
        tracing::warn!("{error}; the last restore point is kept only if this run makes another");
    }
}

pub fn is_marked(root: &Folder) -> Result<bool> {
    let opened = root.existing(CLAIM_FOLDER).open(MARK);
    opened.map(|_| true).or_else(|error| if error.is_not_found() { Ok(false) } else { Err(error) })
}

pub fn unmark(root: &Folder) -> Result<()> {
    root.existing(CLAIM_FOLDER).remove(MARK)
}
