//! The checkpoint's upload: as a layer on the last restore point's checkpoint, or as the first of new layers.

use super::ColdStoreOwner;
use crate::engine::Engine;
use crate::io::objects::{Layers, Uploader};
use crate::io::{CancelToken, Clock, File, Result, has_passed};
use crate::model::DAY_MS;

/// How long samples that have expired may stay in an earlier layer.
const MAX_AGE_MS: i64 = DAY_MS;

/// The moment at which a checkpoint's first layer was taken.
#[derive(Clone, Copy)]
pub struct LayersOrigin {
    time_ms: i64,
    finished_deletions: u64,
}

impl LayersOrigin {
    pub fn now(engine: &Engine, clock: &dyn Clock) -> Self {
        Self { time_ms: clock.now_ms(), finished_deletions: engine.maintenance().finished_deletions() }
    }

    /// Whether the layers may stay for another restore point. They hold every sample that any of their versions had.
    pub fn allows_layer_at(self, present: Self) -> bool {
        self.finished_deletions == present.finished_deletions && !has_passed(self.time_ms, present.time_ms, MAX_AGE_MS)
    }
}

/// Uploads a checkpoint, on top of the `earlier` layers if those are sound and have room. Returns `None` for a
/// checkpoint that has to be uploaded as it is, such as a damaged one.
pub fn upload(
    owner: &ColdStoreOwner,
    uploader: &mut Uploader,
    file: &File,
    earlier: Option<&Layers>,
    cancel: CancelToken<'_>,
) -> Result<Option<Layers>> {
    let is_usable = |layers: &&Layers| layers.has_room() && layers.blobs().iter().all(|blob| uploader.has(blob));
    let earlier = earlier.filter(is_usable);
    let outcome = match earlier {
        Some(earlier) => match earlier.with_file(file, uploader, cancel) {
            Err(error) if !cancel.is_cancelled() && owner.is_object_error(&error) => {
                tracing::warn!("{error}; the checkpoint is uploaded whole");
                // The new first layer may have the same bytes as the one that has failed.
                earlier.blobs().iter().flat_map(|blob| &blob.0).for_each(|&part| uploader.mark_damaged(part));
                Layers::default().with_file(file, uploader, cancel)
            }
            outcome => outcome,
        },
        None => Layers::default().with_file(file, uploader, cancel),
    };
    outcome.or_else(|error| if error.is_medium_failure() { Ok(None) } else { Err(error) })
}
