//! Filling a rollup tier from the finer ones: after it was added or lost its manifest or its hot pages, or when the
//! dedup interval has changed.
//!
//! It goes series by series in the background, and resumes after a restart. Until it is done the tier vouches for
//! nothing, so queries work its buckets out from the finer tiers, and no datafile is dropped or compacted.

use super::files::{Place, ReadAhead};
use super::packing::{self, Outbox};
use super::page::PageMaker;
use super::rollup::{self, Folded};
use super::stored::Stored;
use super::{Engine, Tier};
use crate::model::{Bucket, Placement, Samples, SeriesId, TimeRange};
use crate::system::{Result, has_passed};

/// One call ends after this many series or bytes of pages, so that flushes and checkpoints get their turn.
const SERIES_PER_CALL: usize = 1024;
const BYTES_PER_CALL: usize = 8 << 20;
/// Or this long after its first series, whose reads from a cold store also bring what the following ones need.
const MS_PER_CALL: i64 = 1000;
/// How many buckets of the finest rollup tier are worked out together: two days of raw samples at the usual step.
const BUCKETS_PER_STRETCH: i64 = 512;
/// A stretch ends sooner where it would span more pages of one tier, as it does with wide histograms.
const PAGES_PER_STRETCH: usize = 64;

impl Engine {
    /// The next series to be backfilled, if any tier waits for that.
    pub fn backfill_from(&self) -> Option<SeriesId> {
        self.tiers.iter().filter_map(Tier::backfill_from).min()
    }

    /// Has every rollup tier checked against the finer ones.
    pub fn request_backfill(&self) {
        self.tiers[1..].iter().for_each(|tier| tier.request_backfill(false));
    }

    /// Backfills the next few series. Series that are only in memory are not met, so flush all before the first call.
    pub fn backfill(&self) -> Result<()> {
        let Some(from) = self.backfill_from() else { return Ok(()) };
        self.finish_deletion()?;
        let horizons = self.horizons();
        let mut outboxes = Vec::from_iter(self.steps.iter().map(|_| Outbox::default()));
        let (mut maker, mut next, mut damaged_until) = (PageMaker::default(), self.next_series(from)?, None);
        let waiting = Vec::from_iter((1..self.tiers.len()).filter(|&tier| self.tiers[tier].backfill_from().is_some()));
        let first = next.map_or(0, |series| series.0);
        let places = Place::all_of((first..=u64::MAX).take(SERIES_PER_CALL).map(SeriesId).collect());
        let (places, mut first_done_ms) = (Vec::from_iter(places), None);
        for _ in 0..SERIES_PER_CALL {
            let is_full = outboxes.iter().map(Outbox::size).sum::<usize>() >= BYTES_PER_CALL;
            let is_late = first_done_ms.is_some_and(|done_ms| has_passed(done_ms, self.clock.now_ms(), MS_PER_CALL));
            let Some(series) = next.filter(|_| !is_full && !is_late) else { break };
            let place = places.get((series.0 - first) as usize).cloned().unwrap_or_default();
            self.missing_buckets(series, place, &mut damaged_until, |folded| {
                for &tier in &waiting {
                    let buckets = Bucket::ending_in(&folded.buckets[tier - 1], TimeRange::ALL.since(horizons[tier]));
                    let pages = packing::rollup_pages(buckets, self.steps[tier - 1], Placement::default(), &mut maker);
                    outboxes[tier - 1].add(series, Placement::default(), pages);
                    metrics::counter!("promtier_backfilled_buckets_total", "tier" => tier.to_string())
                        .increment(buckets.len() as u64);
                }
            })?;
            first_done_ms.get_or_insert_with(|| self.clock.now_ms());
            next = series.0.checked_add(1).map_or(Ok(None), |after| self.next_series(SeriesId(after)))?;
        }
        for (tier, outbox) in (1..).zip(outboxes).filter(|(tier, _)| waiting.contains(tier)) {
            self.tiers[tier].append(&outbox.into_sorted(), self.clock.now_ms())?;
            let sources_floor_ms = self.tiers[..tier].iter().map(Tier::floor_ms).min().flatten();
            let floor_ms = sources_floor_ms.max(horizons[tier].checked_sub(1)).max(damaged_until);
            self.tiers[..tier].iter().for_each(|source| self.tiers[tier].inherit_filter_floors(&source.view()));
            self.tiers[tier].set_backfill(next, floor_ms);
            self.tiers[tier].save_manifest()?;
        }
        Ok(())
    }

    fn next_series(&self, from: SeriesId) -> Result<Option<SeriesId>> {
        let lowest = self.tiers.iter().map(|tier| tier.view().next_series(from)).collect::<Result<Vec<_>>>()?;
        Ok(lowest.into_iter().flatten().min())
    }

    /// Hands `take` the buckets of a series that its rollup tiers lack, or have less of than the finer tiers: all at
    /// once, unless their histograms take too much memory.
    fn missing_buckets(
        &self,
        series: SeriesId,
        place: Place,
        damaged_until: &mut Option<i64>,
        mut take: impl FnMut(Folded),
    ) -> Result<()> {
        let mut stored = self.memory.with_head(series, |head| Stored::new(self, series, head));
        stored.ahead = ReadAhead::new(place, TimeRange::ALL);
        let (grid, stretch_ms) = (rollup::widest_step(&self.steps), BUCKETS_PER_STRETCH * self.steps[0].ms());
        let (mut folded, mut histogram_bytes, mut rest) = (Folded::new(self.steps.len()), 0, TimeRange::ALL);
        while let Some(start_ms) = stored.next_time_ms(rest)? {
            let mut stretch = TimeRange::new(start_ms, start_ms.saturating_add(stretch_ms));
            for tier in 0..self.tiers.len() {
                let mut starts_ms = Vec::new();
                stored.page_ranges(tier, stretch, |page| starts_ms.push(page.start_ms.max(start_ms)))?;
                starts_ms.sort_unstable();
                stretch = starts_ms.get(PAGES_PER_STRETCH).map_or(stretch, |&end_ms| stretch.until(end_ms));
            }
            let (stretch, known) = (grid.widen(stretch), Vec::from_iter(folded.buckets.iter().map(Vec::len)));
            stored.damage.clear();
            rollup::recompute(&mut stored, stretch, &Samples::default(), &mut folded)?;
            *damaged_until = (*damaged_until).max((!stored.damage.is_empty()).then_some(stretch.end_ms));
            rest = rest.after(stretch.end_ms);
            let added =
                folded.buckets.iter().zip(known).flat_map(|(all, known)| Bucket::histogram_sizes(&all[known..]));
            histogram_bytes += added.sum::<usize>();
            if histogram_bytes >= BYTES_PER_CALL {
                take(std::mem::replace(&mut folded, Folded::new(self.steps.len())));
                histogram_bytes = 0;
            }
        }
        take(folded);
        Ok(())
    }
}
