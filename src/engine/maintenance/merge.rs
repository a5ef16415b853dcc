//! Merging buckets from another store into the rollup tiers.
//!
//! A span's bucket is replaced only with one that has more samples, and two buckets are joined only if their times do
//! not overlap. So no sample counts twice, and merging the same buckets again changes nothing.
//!
//! The finer tiers lack the samples of such buckets, so their floors are raised first. Below a floor, readers and flushes
//! compare the tiers bucket by bucket, as they do where data has expired. The tiers are then written from fine to coarse.
//! After a crash in between, each tier still has only true buckets, and the next try completes the coarser ones.

use std::collections::{BTreeMap, HashSet};

use super::Maintenance;
use crate::engine::bucket_run::BucketRun;
use crate::engine::format::page::PageMaker;
use crate::engine::head::FlushScope;
use crate::engine::packing::{Outbox, pages_of_known};
use crate::engine::read::SeriesReader;
use crate::engine::retention::FilterSet;
use crate::engine::rollup::widest_step;
use crate::io::Result;
use crate::model::{Bucket, PerRollup, PerTier, Placement, Samples, SeriesId, TierId, TimeRange};

/// The buckets that another store has of one series.
pub struct Offer<'a> {
    pub series: SeriesId,
    pub filters: FilterSet,
    pub placement: Placement,
    /// A run serves each tier whose step is a multiple of its own.
    pub runs: &'a [BucketRun],
}

/// What a merge has done with the offered buckets.
#[derive(Clone, Copy, Debug, Default)]
pub struct MergeCounts {
    /// The stored buckets that are new or fuller, in all tiers together.
    pub changed: u64,
    /// The spans of the coarsest tier in which the offered and the stored bucket could not be added up.
    pub overlapping: u64,
    /// The offered buckets that have expired from every tier that could hold them.
    pub expired: u64,
}

/// What the merge of one series writes.
#[derive(Default)]
struct SeriesChanges {
    /// The new and the fuller buckets.
    buckets: PerRollup<Vec<Bucket>>,
    /// The real samples that are known, which a page may keep in place of their buckets.
    samples: Samples,
    /// By tier, the newest time at which the tier comes to lack samples that a coarser one has.
    floors_ms: PerTier<Option<i64>>,
    counts: MergeCounts,
}

impl Maintenance {
    /// Whether stored buckets can be compared with others. They cannot while a backfill or a grace period has yet to bring
    /// them in line with the settings.
    pub fn can_merge(&self) -> bool {
        self.tiers.backfill_from().is_none() && self.retention.dedup() == self.retention.shown_dedup()
    }

    /// Durably merges the offered buckets that end by `until_ms`, and adds to `counts`. No series may have two offers.
    pub fn merge(&mut self, mut offers: Vec<Offer<'_>>, until_ms: i64, counts: &mut MergeCounts) -> Result<()> {
        self.finish_deletion()?.require_done()?;
        // Most offers of a repair change nothing, and must cost no flush. The others are weighed again after that flush.
        let mut is_needed = Vec::new();
        for offer in &offers {
            let own = self.changes(offer, until_ms)?.counts;
            counts.overlapping += own.overlapping;
            counts.expired += own.expired;
            is_needed.push(own.changed > 0);
        }
        let mut is_needed = is_needed.into_iter();
        offers.retain(|_| is_needed.next() == Some(true));
        if offers.is_empty() {
            // The buckets may be there only in memory, after a try that failed.
            return self.wal.commit_all();
        }
        let range =
            offers.iter().fold(TimeRange::EMPTY, |all, offer| all.hull(BucketRun::hull(offer.runs))).until(until_ms);
        self.release_hot_rollups(&offers.iter().map(|offer| offer.series).collect(), range)?;

        let mut outboxes = PerRollup::from_iter(self.tiers.steps().iter().map(|_| Outbox::default()));
        let mut floors_ms = PerTier::from_iter(self.tiers.iter().map(|_| None));
        let mut maker = PageMaker::default();
        for offer in &offers {
            let changes = self.changes(offer, until_ms)?;
            for ((outbox, buckets), &step) in outboxes.iter_mut().zip(changes.buckets).zip(self.tiers.steps().iter()) {
                let pages = pages_of_known(&buckets, step, offer.placement, &changes.samples, &mut maker);
                outbox.add(offer.series, offer.placement, pages);
            }
            floors_ms.iter_mut().zip(changes.floors_ms).for_each(|(all, own)| *all = own.max(*all));
            counts.changed += changes.counts.changed;
        }
        // A joined bucket may count samples that are still on their way into the WAL.
        self.wal.commit_all()?;
        self.heads.note_seen(range);
        for (tier, floor_ms) in self.tiers.iter().zip(floors_ms) {
            tier.raise_floors(floor_ms, &BTreeMap::new())?;
        }
        for (tier, outbox) in outboxes.ids().zip(outboxes) {
            self.tiers[tier].append(&outbox.into_sorted(), self.now_ms())?;
        }
        self.tiers.save_manifests()
    }

    /// Gets the hot rollup pages of these series out of memory and out of the checkpoint, since a hot page overrides the
    /// pages on disk.
    fn release_hot_rollups(&mut self, series: &HashSet<SeriesId>, range: TimeRange) -> Result<()> {
        let cells = widest_step(self.tiers.steps()).widen(range);
        while self.have_hot_rollups(series, cells) {
            self.heads.queue_for_flush(|head| {
                if series.contains(&head.series) && head.rollups.ranges().any(|range| range.overlaps(cells)) {
                    FlushScope::Everything
                } else {
                    FlushScope::Nothing
                }
            });
            self.flush(1)?.require_done()?;
        }
        // As in a flush, datafiles never exist without a checkpoint.
        let is_outdated = self.has_stored_pages || self.has_replayed || self.wal.size().checkpoint_bytes == 0;
        if is_outdated { self.checkpoint() } else { Ok(()) }
    }

    /// Weighs an offer against what the tiers have, and writes nothing.
    fn changes(&self, offer: &Offer<'_>, until_ms: i64) -> Result<SeriesChanges> {
        let steps = self.tiers.steps();
        let range = BucketRun::hull(offer.runs).until(until_ms);
        let cells = widest_step(steps).widen(range);
        let mut reader =
            SeriesReader::new(&self.tiers, &self.heads, &self.retention, None, offer.series, offer.filters, cells);
        let mut changes =
            SeriesChanges { floors_ms: steps.tiers().map(|_| None).collect(), ..SeriesChanges::default() };
        if range.is_empty() {
            return Ok(changes);
        }
        let mut samples = Samples::default();
        reader.samples(cells, &mut samples)?;
        // The fullest buckets that the tiers so far will have.
        let mut finer = Vec::from_iter(Bucket::on_grid(&samples, TimeRange::ALL, steps[0]));
        reader.real_samples(cells, &mut samples)?;
        for run in offer.runs {
            samples.extend_from(&run.kept, cells);
            let fitting = || steps.rollups().filter(|(_, step)| step.ms() % run.step.ms() == 0);
            let is_kept = |bucket: &&Bucket| {
                fitting().any(|(tier, step)| !reader.retained(tier, step.span_at(bucket.end_ms())).is_empty())
            };
            changes.counts.expired +=
                Bucket::ending_in(&run.buckets, range).iter().filter(|own| !is_kept(own)).count() as u64;
        }
        samples.sort_and_dedup();
        for (tier, step) in steps.rollups() {
            finer = Vec::from_iter(Bucket::regrouped(&finer, step));
            let fitting = offer.runs.iter().filter(|run| step.ms() % run.step.ms() == 0);
            let regrouped = |run: &BucketRun| Bucket::regrouped(Bucket::ending_in(&run.buckets, range), step).collect();
            let offered = Vec::<Vec<Bucket>>::from_iter(fitting.map(regrouped));
            let mut own = reader.buckets(tier, cells)?;
            let mut indexes = Vec::from_iter(offered.iter().flatten().map(|bucket| step.index(bucket.end_ms())));
            indexes.sort_unstable();
            indexes.dedup();
            let mut changed = Vec::new();
            // A bucket that reads hide may still be on disk, for a grace period, and must not be overwritten unseen.
            for span in
                indexes.into_iter().map(|index| step.span(index)).filter(|&span| reader.retained(tier, span) == span)
            {
                let (stored, below) = (Bucket::in_span(&own, span), Bucket::in_span(&finer, span));
                let candidates = Vec::from_iter(offered.iter().map(|buckets| Bucket::in_span(buckets, span)));
                let contest = Contest { span, stored: &stored, below: &below, samples: &samples };
                let best = contest.fullest(&candidates);
                let is_lacking = |offered: &Bucket| {
                    let kept = best.as_ref().unwrap_or(&stored);
                    if offered.has_estimated_times() || kept.has_estimated_times() {
                        kept.measurements() < offered.measurements()
                    } else {
                        !kept.covers(offered) || !kept.covers(&stored)
                    }
                };
                changes.counts.overlapping += u64::from(tier == steps.coarsest() && candidates.iter().any(is_lacking));
                let Some(best) = best else { continue };
                if !below.covers(&best) {
                    for finer in TierId::RAW.before(tier) {
                        changes.floors_ms[finer] = changes.floors_ms[finer].max(Some(best.end_ms()));
                    }
                }
                changed.push(best);
            }
            changes.counts.changed += changed.len() as u64;
            Bucket::overlay(&mut own, &changed, step);
            own.retain(|bucket| bucket.covers(&Bucket::in_span(&finer, step.span_at(bucket.end_ms()))));
            Bucket::overlay(&mut finer, &own, step);
            changes.buckets.push(changed);
        }
        changes.samples = samples;
        // A bucket that cannot be read might be the fuller one.
        reader.take_damage().into_iter().next().map_or(Ok(changes), Err)
    }
}

/// What a store has of one span, against which offered buckets are weighed.
struct Contest<'a> {
    span: TimeRange,
    stored: &'a Bucket,
    /// What the finer tiers have. A new bucket must not leave that out, since readers take the times of a bucket for those
    /// of all its samples.
    below: &'a Bucket,
    /// The real samples that are known.
    samples: &'a Samples,
}

impl Contest<'_> {
    /// The fullest bucket that can be made, unless that is the stored one.
    fn fullest(&self, offered: &[Bucket]) -> Option<Bucket> {
        let size = |bucket: &Bucket| (bucket.measurements(), bucket.range().last_ms());
        // A whole window of Thanos's has the sample on its first border in place of the one on its last. So that window
        // adds nothing to a bucket with as many samples.
        let own = self.stored.measurements().max(self.below.measurements());
        let adds_nothing = |bucket: &Bucket| {
            let is_whole = bucket.has_estimated_times() && bucket.end_ms() == self.span.end_ms.saturating_sub(1);
            is_whole && bucket.measurements() <= own
        };
        let offered = offered.iter().filter(|bucket| !bucket.is_empty() && !adds_nothing(bucket));
        let all = Vec::from_iter(offered.map(|bucket| self.extended(bucket)).chain([self.below.clone()]));
        let mut best = None::<Bucket>;
        loop {
            let current = best.as_ref().unwrap_or(self.stored);
            let joined = all.iter().flat_map(|bucket| [current, self.below].map(|other| join(other, bucket))).flatten();
            let is_better = |new: &Bucket| {
                let ends_later = !new.has_estimated_times() && new.covers(current) && size(new) > size(current);
                new.covers(self.below) && (new.measurements() > current.measurements() || ends_later)
            };
            match all.iter().cloned().chain(joined).filter(is_better).max_by_key(size) {
                Some(better) => best = Some(better),
                None => return best,
            }
        }
    }

    /// An offered bucket with the real samples that lie before and after it. Those in between are taken for its own.
    fn extended(&self, offered: &Bucket) -> Bucket {
        let range = offered.range();
        let before = if offered.has_estimated_times() { TimeRange::EMPTY } else { self.span.before(range.start_ms) };
        let [before, after] = [before, self.span.after(range.end_ms)].map(|part| Bucket::of_range(self.samples, part));
        Bucket::joined([&before, offered, &after])
    }
}

/// `None` unless one bucket ends before the other starts. Estimated times cannot show where a bucket starts.
fn join(a: &Bucket, b: &Bucket) -> Option<Bucket> {
    let is_before = |early: &Bucket, late: &Bucket| !early.is_empty() && early.end_ms() < late.range().start_ms;
    let has_start = |late: &Bucket| !late.is_empty() && !late.has_estimated_times();
    [[a, b], [b, a]].into_iter().find(|[early, late]| has_start(late) && is_before(early, late)).map(Bucket::joined)
}
