//! What a data folder has lost must not be lost from the cold store too, so the last point from before is kept.
//!
//! A start puts its manifests right, and the next would find nothing amiss. So it leaves a mark until a point is made.

use super::{Cold, claim};
use crate::system::{Folder, Result};

/// An empty file beside the claim.
const MARK: &str = "loss";

/// Says that the start has found something missing or damaged.
pub fn note(root: &Folder, cold: Option<&Cold>) {
    cold.iter().for_each(|cold| cold.state.lock().has_loss = true);
    let folder = root.existing(claim::FOLDER);
    // Without that folder there has never been a point.
    if let Some(error) = folder.create(MARK).and_then(|_| folder.sync()).err().filter(|error| !error.is_not_found()) {
        tracing::warn!("{error}; the last restore point is kept only if this run makes another");
    }
}

pub fn is_marked(root: &Folder) -> Result<bool> {
    let opened = root.existing(claim::FOLDER).open(MARK);
    opened.map(|_| true).or_else(|error| if error.is_not_found() { Ok(false) } else { Err(error) })
}

pub fn unmark(root: &Folder) -> Result<()> {
    root.existing(claim::FOLDER).remove(MARK)
}
