//! What new samples do to a series' buckets.
//!
//! Flushes store the result, and queries lay it over the stored buckets to see the open ones. It depends only on the
//! new samples and on what is stored, and folding the same samples in twice changes nothing. So resends, replay after a
//! crash and a flush that is tried again need no bookkeeping.
//!
//! Samples after all that is stored extend the open bucket. Otherwise a bucket is computed afresh from the finest tier
//! that still holds all of it. Where none does, a sample between the bucket's first and last is taken for a resend, and
//! one outside extends it: a full bucket is never swapped for a partial one.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use super::dedup::{self, Dedup};
use super::stored::Stored;
use crate::model::{Bucket, HOUR_MS, Samples, Step, TimeRange};
use crate::system::Result;

pub struct Folded {
    /// By rollup tier: the buckets that are new or changed, in order.
    pub buckets: Vec<Vec<Bucket>>,
    /// The times, rising, of the new samples that change nothing in the raw tier.
    pub redundant: Vec<i64>,
    /// Where deduplication takes stored raw samples away.
    pub displaced: Vec<TimeRange>,
    /// How many samples were taken for resends because their bucket's raw samples are gone.
    pub presumed_resends: u64,
}

impl Folded {
    pub fn new(rollup_tiers: usize) -> Self {
        Self {
            buckets: vec![Vec::new(); rollup_tiers],
            redundant: Vec::new(),
            displaced: Vec::new(),
            presumed_resends: 0,
        }
    }
}

/// The grid on which late samples are dealt with: each of its cells holds whole buckets of every tier.
pub fn widest_step(steps: &[Step]) -> Step {
    steps.last().copied().or(Step::from_ms(HOUR_MS)).expect("an hour is positive")
}

/// Folds settled and thinned samples into what is stored. The result is whole only for the rollup `tiers` asked for.
pub fn fold(stored: &mut Stored<'_>, new: &Samples, tiers: RangeInclusive<usize>) -> Result<Folded> {
    let (steps, grid) = (stored.steps, widest_step(stored.steps));
    let mut folded = Folded::new(steps.len());
    let mut stored_until = None;
    for tier in 0..=steps.len() {
        stored.page_ranges(tier, grid.widen(new.range()), |page| stored_until = stored_until.max(Some(page.end_ms)))?;
    }
    let mut rest = 0..new.len();
    while let Some(&first_ms) = new.times[rest.clone()].first() {
        if Some(stored.dedup.widen(TimeRange::at(first_ms)).start_ms) > stored_until
            && let Some(open) = open_buckets(stored, tiers.clone(), first_ms, stored_until)?
        {
            for (tier, mut open) in tiers.zip(open) {
                let mut buckets = Bucket::on_grid(new, TimeRange::ALL.since(first_ms), steps[tier - 1]);
                open.append(&buckets.next().unwrap_or(Bucket::EMPTY));
                let most = new.range().end_ms.abs_diff(first_ms) / steps[tier - 1].ms() as u64 + 2;
                folded.buckets[tier - 1].reserve(most.min(rest.len() as u64) as usize);
                folded.buckets[tier - 1].extend([open].into_iter().chain(buckets));
            }
            break;
        }
        let cell = grid.span_at(first_ms);
        let mut late = Samples::default();
        late.extend_from(new, cell);
        recompute(stored, cell, &late, &mut folded)?;
        rest.start += late.len();
    }
    Ok(folded)
}

/// For each tier, the bucket that a sample after `stored_until` extends. `None` if a tier cannot vouch for it.
fn open_buckets(
    stored: &mut Stored<'_>,
    tiers: RangeInclusive<usize>,
    time_ms: i64,
    stored_until: Option<i64>,
) -> Result<Option<Vec<Bucket>>> {
    let mut open = Vec::new();
    for tier in tiers {
        let span = stored.steps[tier - 1].span_at(time_ms);
        let bucket = match stored_until.filter(|&until_ms| span.contains(until_ms)) {
            None => Some(Bucket::EMPTY),
            // It may be wrong, and from the hot page it would override what the backfill writes.
            Some(_) if stored.views[tier].is_backfilling() => None,
            Some(_) => stored.buckets(tier, span)?.pop(),
        };
        open.push(bucket);
    }
    Ok(open.into_iter().collect())
}

/// A bucket before and after the new samples, as one source has it.
struct Change {
    old: Bucket,
    new: Bucket,
    presumed_resends: u64,
}

/// Works out every bucket in `range`, which is whole cells of the widest step, from what is stored there and from the
/// `new` samples, which lie in it. With none, this fills in what a tier lacks.
pub fn recompute(stored: &mut Stored<'_>, range: TimeRange, new: &Samples, folded: &mut Folded) -> Result<()> {
    let mut old_raw = Samples::default();
    stored.samples(range, &mut old_raw)?;
    old_raw.settle();
    let mut new_raw = old_raw.clone();
    new_raw.extend_from(new, range);
    new_raw.settle();
    // After a flush that was cut short, a bucket may count a displaced sample that the raw tier has lost for good.
    let mut raw_is_whole = TimeRange::EMPTY;
    if stored.dedup.is_on() {
        stored.dedup.thin(&mut new_raw);
        folded.displaced.extend(dedup::displaced(&old_raw.times, &new_raw.times));
        if stored.damage.is_empty() {
            raw_is_whole = stored.views[0].highest_floor_ms().map_or(range, |floor_ms| range.after(floor_ms));
        }
    }
    let is_redundant = |&at: &usize| {
        let sample = new.get(at);
        let is_stored = |old_at| sample == old_raw.get(old_at) && new.histogram(at) == old_raw.histogram(old_at);
        let old_at = old_raw.times.binary_search(&sample.time_ms);
        new_raw.times.binary_search(&sample.time_ms).is_err()
            || old_at.is_ok_and(|old_at| is_stored(old_at) || !sample.replaces(old_raw.get(old_at)))
    };
    folded.redundant.extend((0..new.len()).filter(is_redundant).map(|at| new.times[at]));

    // The finer tiers' buckets, old and new, finest first.
    let mut finer = Vec::<[Vec<Bucket>; 2]>::new();
    let mut presumed_resends = 0;
    for (tier, &step) in (1..).zip(stored.steps) {
        let own = stored.buckets(tier, range)?;
        let mut changes = extended(&own, new, step, stored.dedup);
        for (rollup, [olds, news]) in finer.iter().enumerate().rev() {
            let floor_ms = stored.views[rollup + 1].highest_floor_ms();
            offer(&mut changes, step, TimeRange::EMPTY, Bucket::regrouped(news, step), |range| {
                // A bucket that reaches outside may have got its count there, in a flush that was cut short.
                let counts = |old: &&Bucket| range.covers(old.range()) || floor_ms < Some(range.start_ms);
                Bucket::joined(Bucket::overlapping(olds, range).iter().filter(counts))
            });
        }
        let news = Bucket::on_grid(&new_raw, TimeRange::ALL, step);
        offer(&mut changes, step, raw_is_whole, news, |range| Bucket::of_range(&old_raw, range));
        for change in changes.values_mut() {
            let span = step.span_at(change.new.end_ms());
            let old = Bucket::in_span(&own, span);
            // Summing in another order may move the last bit, which is no reason to write a bucket again.
            let is_same = change.new.same_as(&old) && old.min_gap_ms <= change.new.min_gap_ms;
            let is_thinned = change.new.measurements() < old.measurements();
            if is_same || (new.positions(span).is_empty() && old.covers(&change.new) && !is_thinned) {
                change.new = old;
            } else {
                folded.buckets[tier - 1].push(change.new.clone());
            }
        }
        presumed_resends = presumed_resends.max(changes.values().map(|change| change.presumed_resends).sum());
        let (mut olds, news): (Vec<_>, _) = changes.into_values().map(|change| (change.old, change.new)).unzip();
        olds.retain(|old| !old.is_empty());
        finer.push([olds, news]);
    }
    folded.presumed_resends += presumed_resends;
    Ok(())
}

/// Takes a finer source's `news` for each bucket within `whole`, or of which it held all that is known. `old_in`
/// aggregates what it held.
fn offer(
    changes: &mut BTreeMap<i64, Change>,
    step: Step,
    whole: TimeRange,
    news: impl Iterator<Item = Bucket>,
    old_in: impl Fn(TimeRange) -> Bucket,
) {
    for new in news {
        let (span, index) = (step.span_at(new.end_ms()), step.index(new.end_ms()));
        // Only what lies between the bucket's ends counts: late samples outside must not make up for lost ones inside.
        if whole.covers(span) || changes.get(&index).is_none_or(|best| old_in(best.old.range()).covers(&best.old)) {
            changes.insert(index, Change { old: old_in(span), new, presumed_resends: 0 });
        }
    }
}

/// By bucket number, what the new samples make of a tier's buckets when there is nothing finer to go by.
fn extended(own: &[Bucket], new: &Samples, step: Step, dedup: Dedup) -> BTreeMap<i64, Change> {
    let extend = |old: &Bucket| {
        let span = step.span_at(old.end_ms());
        let numbers = dedup.widen(old.measured());
        let (before, resent, after) = match old.measurements() {
            0 => (TimeRange::EMPTY, TimeRange::EMPTY, span),
            _ => (span.before(numbers.start_ms), numbers, span.after(numbers.end_ms)),
        };
        let joined = Bucket::joined(&[Bucket::of_range(new, before), old.clone(), Bucket::of_range(new, after)]);
        (
            step.index(old.end_ms()),
            Change { old: old.clone(), new: joined, presumed_resends: new.positions(resent).len() as u64 },
        )
    };
    own.iter().map(extend).collect()
}
