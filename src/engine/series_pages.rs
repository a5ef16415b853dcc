//! Finds the pages that one series has on disk, and the parts of them that no tombstone hides.

use std::collections::BTreeMap;
use std::sync::Arc;

use smallvec::SmallVec;

use super::tier::{PageList, PageRef, View};
use crate::io::{Result, StorageError};
use crate::model::{PerTier, SeriesId, TierId, TimeRange};

/// The lookups of one series. All calls must be given the same views.
#[derive(Default)]
pub struct SeriesPages {
    pub series: SeriesId,
    /// The pages in the tiers that [`Self::list`] was called for.
    lists: Vec<(TierId, PageList)>,
}

impl SeriesPages {
    pub fn switch_to(&mut self, series: SeriesId) {
        self.series = series;
        self.lists.clear();
    }

    /// Looks a tier's pages in `range` up once, for all later lookups within that range. A second call does nothing.
    pub fn list(&mut self, views: &PerTier<Arc<View>>, tier: TierId, range: TimeRange) -> Result<()> {
        if self.list_of(tier).is_none() {
            self.lists.extend(views[tier].page_list(self.series, range)?.map(|list| (tier, list)));
        }
        Ok(())
    }

    fn list_of(&self, tier: TierId) -> Option<&PageList> {
        self.lists.iter().find(|(listed, _)| *listed == tier).map(|(_, list)| list)
    }

    /// Visits a tier's pages that overlap `range`, in the order of writing, each with its visible parts that overlap
    /// `range`.
    pub fn visible_parts<'v>(
        &self,
        views: &'v PerTier<Arc<View>>,
        tier: TierId,
        range: TimeRange,
        damage: &mut Vec<StorageError>,
        mut visit: impl FnMut(PageRef<'v>, &[TimeRange]) -> Result<()>,
    ) -> Result<()> {
        let mut pages = SmallVec::<[PageRef<'v>; 4]>::new();
        views[tier].listed_pages(self.list_of(tier), self.series, range, damage, |page| pages.push(page))?;
        if !pages.iter().any(PageRef::is_tombstone) {
            return pages.into_iter().try_for_each(|page| visit(page, &[page.range()]));
        }
        // Walk from the newest page back. `hidden` has the disjoint ranges that later tombstones hide, as a map from start
        // to end.
        let mut hidden = BTreeMap::<i64, i64>::new();
        let mut visible = Vec::new();
        for page in pages.into_iter().rev() {
            let whole = page.range();
            let earlier =
                hidden.range(..=whole.end_ms).rev().map(|(&start_ms, &end_ms)| TimeRange::new(start_ms, end_ms));
            let holes = Vec::from_iter(earlier.take_while(|hole| hole.overlaps(whole)));
            if page.is_tombstone() {
                for hole in &holes {
                    hidden.remove(&hole.start_ms);
                }
                let joined = holes.into_iter().fold(whole, TimeRange::hull);
                hidden.insert(joined.start_ms, joined.end_ms);
                continue;
            }
            let mut parts = Vec::new();
            let mut rest = whole;
            for hole in holes.into_iter().rev() {
                parts.push(rest.before(hole.start_ms));
                rest = rest.after(hole.end_ms);
            }
            parts.push(rest);
            parts.retain(|part| part.overlaps(range));
            visible.extend((!parts.is_empty()).then_some((page, parts)));
        }
        visible.into_iter().rev().try_for_each(|(page, parts)| visit(page, &parts))
    }
}
