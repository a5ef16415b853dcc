//! Removes single series, and their label text, after all their samples have been deleted or filtered out.
//!
//! The series are first marked as `pending_removal`. From then on a write to such a series logs its entry again,
//! outside the segments that are rewritten, so the check that follows cannot miss a sample.

use super::SeriesIndex;
use super::maintenance::rewrite_bytes;
use crate::io::Result;
use crate::model::SeriesId;
use crate::runtime::memory::Part;

impl SeriesIndex {
    /// The ids of all series in ascending order, except those in damaged segments.
    pub fn ids(&self) -> Result<Vec<SeriesId>> {
        self.freeze(|_| true)?;
        let segments = self.state.read().segments.clone();
        let mut ids = Vec::new();
        for body in segments.iter().filter_map(|segment| segment.body().ok()) {
            ids.extend((0..body.len()).map(|row| body.entry(row).id));
        }
        ids.sort_unstable();
        ids.dedup();
        Ok(ids)
    }

    /// Removes those `candidates` that `confirm` returns. `confirm` must wait for the writes in flight, and then return
    /// only the series that have no samples. Both lists are in ascending order.
    pub fn remove(&self, candidates: &[SeriesId], confirm: impl FnOnce() -> Result<Vec<SeriesId>>) -> Result<()> {
        self.freeze(|_| true)?;
        let _merging = self.merging.lock();
        let segments = {
            let mut cache = self.cache.write();
            cache.invalidate(|id| candidates.binary_search(&id).is_ok());
            let mut state = self.state.write();
            state.pending_removal.extend(candidates);
            state.segments.clone()
        };
        let removed_ids = confirm()?;
        for segment in segments.chunks(1) {
            let Ok(body) = segment[0].body() else { continue };
            if (0..body.len()).any(|row| removed_ids.binary_search(&body.entry(row).id).is_ok()) {
                // A removal cannot wait, so queries and caches have to make room for it.
                let mut lease = self.memory.lease(Part::Merges);
                lease.set(rewrite_bytes(segment));
                self.rewrite(segment, &removed_ids)?;
            }
        }
        let mut state = self.state.write();
        state.pending_removal.retain(|id| candidates.binary_search(id).is_err());
        state.pending_removal.shrink_to_fit();
        Ok(())
    }
}
