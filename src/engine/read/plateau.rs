//! Finds that a live series has had one value all through a range, without decoding its hot page.

use std::cmp::Reverse;

use super::ReadBasis;
use crate::engine::head::Heads;
use crate::engine::retention::{FilterSet, Retention};
use crate::engine::tier::{Caching, PageRef, PrefetchHint, ReadAhead, Tiers, View};
use crate::io::Result;
use crate::model::{Plateau, SeriesId, TierId, TimeRange};

/// The most stored pages that are looked at. Over a longer range, the rollups may be quicker.
const MAX_STORED_PAGES: usize = 3;
/// A range with more samples than this would have more pages.
const MAX_SAMPLES: u64 = 4096;

/// A search for plateaus, whose results hold only for series that no retention filter selects. The search takes several
/// series at a time, so that they share each lock, and the processor can wait for their memory side by side.
pub struct PlateauSearch<'a> {
    pub(in crate::engine) tiers: &'a Tiers,
    pub(in crate::engine) heads: &'a Heads,
    pub(in crate::engine) retention: &'a Retention,
    pub(in crate::engine) basis: &'a ReadBasis,
}

impl PlateauSearch<'_> {
    /// For each series, a plateau that has every sample which a read of `range` would show, and perhaps some outside
    /// `range`. `None` if there is no such plateau, or only a read of the samples can tell.
    pub fn find<'h>(
        &self,
        all: &[SeriesId],
        hint_of: impl Fn(usize) -> &'h PrefetchHint,
        range: TimeRange,
    ) -> Result<Vec<Option<Plateau>>> {
        let basis = Some(self.basis);
        let horizon = ReadBasis::horizons(basis, self.retention, FilterSet::NONE)[TierId::RAW];
        if self.retention.shown_dedup().is_on() || horizon.retained(range) != range {
            return Ok(vec![None; all.len()]);
        }
        let mut found = self.heads.plateaus(all, range);
        let length_ms = range.end_ms.abs_diff(range.start_ms);
        for hot in &mut found {
            hot.take_if(|hot| length_ms > MAX_SAMPLES * hot.max_gap_ms);
        }
        // A page that is flushed between the look at the heads and this view is met twice, which does no harm.
        let view = &ReadBasis::views(basis, self.tiers)[TierId::RAW];
        let candidates = Vec::from_iter((0..all.len()).filter(|&nth| found[nth].is_some()));
        let ids = Vec::from_iter(candidates.iter().map(|&nth| all[nth]));
        let mut pages = Vec::new();
        let mut damage = Vec::new();
        view.pages_of_all(&ids, range, &mut damage, |at, page| pages.push((candidates[at], page)))?;
        if view.floor_ms >= Some(range.start_ms) || !damage.is_empty() {
            return Ok(vec![None; all.len()]);
        }
        pages.sort_by_key(|&(nth, page)| (nth, Reverse(page.range().start_ms)));
        for own in pages.chunk_by(|a, b| a.0 == b.0) {
            let nth = own[0].0;
            found[nth].take_if(|_| own.len() > MAX_STORED_PAGES || own.iter().any(|(_, page)| page.is_tombstone()));
            for &(_, page) in own {
                let Some(later) = found[nth] else { break };
                found[nth] = of_page(view, page, hint_of(nth), range)?.and_then(|earlier| earlier.joined(later));
            }
        }
        Ok(found)
    }
}

/// The samples of a stored page, if they are a plateau. Damage is left to the read of the samples, which reports it.
fn of_page(view: &View, page: PageRef<'_>, hint: &PrefetchHint, range: TimeRange) -> Result<Option<Plateau>> {
    match ReadAhead::new(hint.clone(), range).read(view, page, range, Caching::Repeated) {
        Ok(points) => Ok(Plateau::of(&points.samples, page.range(), points.outline)),
        Err(error) if error.is_damage() => Ok(None),
        Err(error) => Err(error),
    }
}
