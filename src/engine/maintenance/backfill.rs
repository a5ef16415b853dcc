//! Backfill: filling a rollup tier from the finer tiers. It runs after the tier was added or lost its manifest or its
//! hot pages, and when the dedup interval has changed.
//!
//! A backfill works series by series in the background, and resumes after a restart. Until it is done the tier counts
//! as incomplete at all times, so queries compute the tier's buckets from the finer tiers, and no datafile is dropped
//! or compacted.

use super::{Completion, Maintenance};
use crate::engine::format::page::{Page, PageMaker};
use crate::engine::head::FlushScope;
use crate::engine::packing::{Outbox, RollupPacker};
use crate::engine::retention::FilterSet;
use crate::engine::rollup::{self, Folded};
use crate::engine::stored::Stored;
use crate::engine::tier::{PrefetchHint, ReadAhead, Tier};
use crate::engine::virtual_buckets::{self, Omission};
use crate::io::{Result, cores, has_passed};
use crate::model::{Bucket, PerRollup, Placement, Samples, SeriesId, TierId, TimeRange};

/// One call ends after this many series or bytes of pages, so that flushes and checkpoints can run in between.
const SERIES_PER_CALL: usize = 1024;
const BYTES_PER_CALL: usize = 8 << 20;
/// One call also ends this long after its first series. That series is not timed, since its reads from a cold store
/// also prefetch the following series.
const MS_PER_CALL: i64 = 1000;
/// How many buckets of the finest rollup tier are worked out together: two days of raw samples at the usual step.
const BUCKETS_PER_STRETCH: i64 = 512;
/// A stretch ends sooner where it would span more pages of one tier, as it does with wide histograms.
const PAGES_PER_STRETCH: usize = 64;

/// The progress of the flush that must precede a backfill, since a backfill does not see series that are only in
/// memory.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum BackfillStage {
    NotBegun,
    /// Every series is queued, and stays so until it is flushed. Queuing the series again at each retry would cut every
    /// page short.
    Queued,
    Flushed,
}

impl Maintenance {
    /// Takes a backfill one step further, if any tier waits for one.
    pub fn backfill(&mut self) -> Result<Completion> {
        if self.tiers.backfill_from().is_none() {
            return Ok(Completion::Done);
        }
        Completion::of(self.backfill_step())
    }

    fn backfill_step(&mut self) -> Result<()> {
        match self.backfill_stage {
            BackfillStage::NotBegun => {
                tracing::info!("backfilling the rollup tiers from the finer ones");
                self.heads.queue_for_flush(|_| FlushScope::Everything);
                self.backfill_stage = BackfillStage::Queued;
            }
            // The series that wait for the cold store must not make all others flush at every tick.
            BackfillStage::Queued => self.tiers.raw().require_cold_store_up()?,
            BackfillStage::Flushed => {}
        }
        if self.backfill_stage == BackfillStage::Queued {
            self.flush_and_checkpoint(cores())?.require_done()?;
            self.backfill_stage = BackfillStage::Flushed;
        }
        self.backfill_next_series()?;
        if self.tiers.backfill_from().is_some() {
            self.backpressure.wakeup.wake();
        } else {
            tracing::info!("the backfill is done");
            self.backfill_stage = BackfillStage::NotBegun;
        }
        Ok(())
    }

    /// Backfills the next few series.
    fn backfill_next_series(&mut self) -> Result<()> {
        let Some(from) = self.tiers.backfill_from() else { return Ok(()) };
        self.finish_deletion()?.require_done()?;
        let horizons = self.retention.kept_horizons(FilterSet::NONE);
        let omission_starts = self.omission_starts();
        let mut outboxes = PerRollup::from_iter(self.tiers.steps().iter().map(|_| Outbox::default()));
        let mut maker = PageMaker::default();
        let mut next = self.next_series(from)?;
        let mut damaged_until = None;
        let waiting = Vec::from_iter(
            self.tiers.steps().rollup_tiers().filter(|&tier| self.tiers[tier].backfill_from().is_some()),
        );
        let first = next.map_or(0, |series| series.0);
        let hints = PrefetchHint::all_of((first..=u64::MAX).take(SERIES_PER_CALL).map(SeriesId).collect());
        let hints = Vec::from_iter(hints);
        let mut first_done_ms = None;
        for _ in 0..SERIES_PER_CALL {
            let is_full = outboxes.iter().map(Outbox::size).sum::<usize>() >= BYTES_PER_CALL;
            let is_late = first_done_ms.is_some_and(|done_ms| has_passed(done_ms, self.now_ms(), MS_PER_CALL));
            let Some(series) = next.filter(|_| !is_full && !is_late) else { break };
            let hint = hints.get((series.0 - first) as usize).cloned().unwrap_or_default();
            self.missing_buckets(series, hint, &mut damaged_until, |stored, mut folded| {
                for &tier in &waiting {
                    let mut buckets = std::mem::take(&mut folded.buckets[tier]);
                    buckets.retain(|bucket| bucket.end_ms() >= horizons[tier].ms());
                    if let Some(after_ms) = omission_starts[tier].filter(|_| virtual_buckets::are_small(&buckets)) {
                        Omission::new(stored, tier, TimeRange::ALL, after_ms)?.apply(&mut buckets);
                    }
                    let mut packer = RollupPacker {
                        step: self.tiers.steps().step(tier),
                        placement: Placement::default(),
                        maker: &mut maker,
                        samples_in: &mut |range| stored.samples_to_keep(tier, range, &Samples::default()),
                    };
                    let mut pages = packer.pages(&buckets)?;
                    pages.extend(folded.emptied_spans(tier).map(Page::tombstone));
                    outboxes[tier].add(series, Placement::default(), pages);
                    metrics::counter!("promtier_backfilled_buckets_total", "tier" => tier.to_string())
                        .increment(buckets.len() as u64);
                }
                Ok(())
            })?;
            first_done_ms.get_or_insert_with(|| self.now_ms());
            next = series.0.checked_add(1).map_or(Ok(None), |after| self.next_series(SeriesId(after)))?;
        }
        for (tier, outbox) in outboxes.ids().zip(outboxes).filter(|(tier, _)| waiting.contains(tier)) {
            self.tiers[tier].append(&outbox.into_sorted(), self.now_ms())?;
            let sources = TierId::RAW.before(tier).map(|source| &self.tiers[source]);
            let sources_floor_ms = sources.clone().map(Tier::floor_ms).min().flatten();
            let floor_ms = sources_floor_ms.max(horizons[tier].floor_ms()).max(damaged_until);
            sources.for_each(|source| self.tiers[tier].inherit_filter_floors(&source.view()));
            self.tiers[tier].set_backfill(next, floor_ms);
            self.tiers[tier].save_manifest()?;
        }
        Ok(())
    }

    fn next_series(&self, from: SeriesId) -> Result<Option<SeriesId>> {
        let lowest = self.tiers.iter().map(|tier| tier.view().next_series(from)).collect::<Result<Vec<_>>>()?;
        Ok(lowest.into_iter().flatten().min())
    }

    /// Calls `take` with the buckets of a series that its rollup tiers lack, or have less of than the finer tiers: all
    /// at once, unless their histograms take too much memory.
    fn missing_buckets(
        &self,
        series: SeriesId,
        hint: PrefetchHint,
        damaged_until: &mut Option<i64>,
        mut take: impl FnMut(&mut Stored<'_>, Folded) -> Result<()>,
    ) -> Result<()> {
        let mut stored =
            self.heads.with_head(series, |head| Stored::new(&self.tiers, self.retention.dedup(), series, head));
        stored.read_ahead = ReadAhead::new(hint, TimeRange::ALL);
        let grid = rollup::widest_step(self.tiers.steps());
        let stretch_ms = BUCKETS_PER_STRETCH * self.tiers.steps()[0].ms();
        let mut folded = Folded::new(self.tiers.steps());
        let mut histogram_bytes = 0;
        let mut rest = TimeRange::ALL;
        while let Some(start_ms) = stored.next_time_ms(rest)? {
            let mut stretch = TimeRange::new(start_ms, start_ms.saturating_add(stretch_ms));
            for tier in self.tiers.steps().tiers() {
                let mut starts_ms = Vec::new();
                stored.page_ranges(tier, stretch, |page| starts_ms.push(page.start_ms.max(start_ms)))?;
                starts_ms.sort_unstable();
                stretch = starts_ms.get(PAGES_PER_STRETCH).map_or(stretch, |&end_ms| stretch.until(end_ms));
            }
            let stretch = grid.widen(stretch);
            let known = Vec::from_iter(folded.buckets.iter().map(Vec::len));
            stored.damage.clear();
            rollup::recompute(&mut stored, stretch, &Samples::default(), &mut folded)?;
            *damaged_until = (*damaged_until).max((!stored.damage.is_empty()).then_some(stretch.end_ms));
            rest = rest.after(stretch.end_ms);
            let added =
                folded.buckets.iter().zip(known).flat_map(|(all, known)| Bucket::histogram_sizes(&all[known..]));
            histogram_bytes += added.sum::<usize>();
            if histogram_bytes >= BYTES_PER_CALL {
                take(&mut stored, std::mem::replace(&mut folded, Folded::new(self.tiers.steps())))?;
                histogram_bytes = 0;
            }
        }
        take(&mut stored, folded)
    }
}
