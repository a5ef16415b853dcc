//! Folding: computing how new samples change a series' buckets.
//!
//! Flushes store the result, and queries lay it over the stored buckets to see the open ones. The result depends only
//! on the new samples and on what is stored, and folding the same samples in twice changes nothing. So resends, replay
//! after a crash and a retried flush need no bookkeeping.
//!
//! Samples after all that is stored extend the open bucket. Otherwise a bucket is computed afresh from the finest tier
//! that still holds all of it, and the samples that rollup pages keep count as raw ones. Where no tier holds all, a
//! sample between the bucket's first and last is taken for a resend, and one outside extends it: a full bucket is never
//! swapped for a partial one. If the bucket's times are estimates, a sample before its first is a resend too.
//!
//! Buckets hold the samples that [`Stored::show`] leaves. So a new sample can also change a bucket next to its own, by
//! hiding a sample there, and a bucket can lose its only sample. Where raw samples are gone, the ends of their buckets
//! still hide the samples next to them.

use std::borrow::Cow;
use std::collections::BTreeMap;

use super::dedup::{self, Dedup};
use super::stored::Stored;
use crate::io::Result;
use crate::model::{Bucket, HOUR_MS, PerRollup, Sample, Samples, Step, TierId, TierRange, TierSteps, TimeRange};

/// The result of a fold: the changes to the rollup tiers, and to the raw tier where samples are redundant or displaced.
pub struct Folded {
    /// The buckets that are new or changed, in order.
    pub buckets: PerRollup<Vec<Bucket>>,
    /// The spans of the buckets that have lost all their samples, each with its tier.
    emptied: Vec<(TierId, TimeRange)>,
    /// The times, rising, of the new samples that change nothing in the raw tier.
    pub redundant: Vec<i64>,
    /// Where deduplication takes stored raw samples away.
    pub displaced: Vec<TimeRange>,
    /// How many samples were taken for resends because their bucket's raw samples are gone.
    pub presumed_resends: u64,
}

impl Folded {
    pub fn new(steps: &TierSteps) -> Self {
        Self {
            buckets: steps.rollup_tiers().map(|_| Vec::new()).collect(),
            emptied: Vec::new(),
            redundant: Vec::new(),
            displaced: Vec::new(),
            presumed_resends: 0,
        }
    }

    /// The spans of a rollup tier's buckets that have lost all their samples, and so need a tombstone.
    pub fn emptied_spans(&self, tier: TierId) -> impl Iterator<Item = TimeRange> {
        self.emptied.iter().filter(move |&&(emptied_tier, _)| emptied_tier == tier).map(|&(_, span)| span)
    }

    /// Removes the emptied buckets from a list of the tier's stored buckets.
    pub fn remove_emptied(&self, tier: TierId, buckets: &mut Vec<Bucket>) {
        self.emptied_spans(tier).for_each(|span| buckets.retain(|bucket| !span.contains(bucket.end_ms())));
    }
}

/// The grid on which late samples are dealt with: each of its cells holds whole buckets of every tier.
pub fn widest_step(steps: &[Step]) -> Step {
    steps.last().copied().or(Step::from_ms(HOUR_MS)).expect("an hour is positive")
}

/// The times of the new samples whose fold depends on the raw samples in `range`.
pub fn dependent_times(steps: &[Step], dedup: Dedup, range: TimeRange) -> TimeRange {
    dedup.context(widest_step(steps).widen(dedup.context(range)))
}

/// Folds sorted, deduplicated and thinned samples into what is stored. The result is complete only for the rollup
/// `tiers`.
pub fn fold(stored: &mut Stored<'_>, new: &Samples, tiers: TierRange) -> Result<Folded> {
    let dedup = stored.dedup;
    let grid = widest_step(stored.steps);
    let mut folded = Folded::new(stored.steps);
    let mut stored_until = None;
    for tier in stored.steps.tiers() {
        let cells = grid.widen(dedup.context(new.range()));
        stored.page_ranges(tier, cells, |page| stored_until = stored_until.max(Some(page.end_ms)))?;
    }
    // A withdrawal must not be stored, and only `recompute` reports samples as redundant.
    let may_append = !new.has_withdrawals();
    // The cells that are still to be folded.
    let mut rest = TimeRange::ALL;
    while !rest.is_empty()
        && let Some(&first_ms) = new.times[new.positions(dedup.context(rest))].first()
    {
        if may_append
            && Some(dedup.widen(TimeRange::at(first_ms)).start_ms) > stored_until
            && let Some(shown) = shown_if_appended(stored, new, first_ms, stored_until)?
            && append(stored, &shown, rest, tiers.clone(), stored_until, &mut folded)?
        {
            break;
        }
        let cell = grid.span_at(dedup.context(TimeRange::at(first_ms)).intersect(rest).start_ms);
        recompute(stored, cell, new, &mut folded)?;
        rest = rest.after(cell.end_ms);
    }
    Ok(folded)
}

/// The new samples from `first_ms` on that are shown. They come after all that is stored. `None` if they change which
/// earlier samples are shown.
fn shown_if_appended<'n>(
    stored: &mut Stored<'_>,
    new: &'n Samples,
    first_ms: i64,
    stored_until: Option<i64>,
) -> Result<Option<Cow<'n, Samples>>> {
    let dedup = stored.dedup;
    if !dedup.is_on() {
        return Ok(Some(Cow::Borrowed(new)));
    }
    let affected = dedup.context(TimeRange::at(first_ms)).before(first_ms);
    let context = dedup.context(affected).before(first_ms);
    let mut before = Samples::default();
    if stored_until >= Some(affected.start_ms) {
        stored.samples(context, &mut before)?;
    }
    before.extend_from(new, context);
    before.sort_and_dedup();
    let mut after = before.clone();
    after.extend_from(new, TimeRange::ALL.since(first_ms));
    let floor_ms = stored.views[TierId::RAW].highest_floor_ms();
    stored.show(floor_ms, &mut before)?;
    stored.show(floor_ms, &mut after)?;
    let is_unchanged = before.times[before.positions(affected)] == after.times[after.positions(affected)];
    after.drop_before(first_ms);
    Ok(is_unchanged.then_some(Cow::Owned(after)))
}

/// Extends the open buckets by the samples in `range`, which come after all that is stored. Returns false, and changes
/// nothing, if a tier's open bucket is not known.
fn append(
    stored: &mut Stored<'_>,
    shown: &Samples,
    range: TimeRange,
    tiers: TierRange,
    stored_until: Option<i64>,
    folded: &mut Folded,
) -> Result<bool> {
    let times = &shown.times[shown.positions(range)];
    let Some(&first_ms) = times.first() else { return Ok(true) };
    let Some(open) = open_buckets(stored, tiers.clone(), first_ms, stored_until)? else { return Ok(false) };
    for (tier, mut open) in tiers.zip(open) {
        let step = stored.steps.step(tier);
        let mut buckets = Bucket::on_grid(shown, range, step);
        open.append(&buckets.next().unwrap_or(Bucket::EMPTY));
        let max_buckets = shown.range().end_ms.abs_diff(first_ms) / step.ms() as u64 + 2;
        folded.buckets[tier].reserve(max_buckets.min(times.len() as u64) as usize);
        folded.buckets[tier].extend([open].into_iter().chain(buckets));
    }
    Ok(true)
}

/// For each tier, the bucket that a sample after `stored_until` extends. `None` if a tier's bucket is missing or
/// unreliable.
fn open_buckets(
    stored: &mut Stored<'_>,
    tiers: TierRange,
    time_ms: i64,
    stored_until: Option<i64>,
) -> Result<Option<Vec<Bucket>>> {
    let mut open = Vec::new();
    for tier in tiers {
        let span = stored.steps.step(tier).span_at(time_ms);
        let bucket = match stored_until.filter(|&until_ms| span.contains(until_ms)) {
            None => Some(Bucket::EMPTY),
            // The stored bucket may be wrong, and once in the hot page it would override what the backfill writes.
            Some(_) if stored.views[tier].is_backfilling() => None,
            Some(_) => stored.buckets(tier, span)?.pop(),
        };
        open.push(bucket);
    }
    Ok(open.into_iter().collect())
}

/// A tier's buckets before and after the new samples, from which the coarser tiers' buckets are computed.
struct FinerBuckets {
    olds: Vec<Bucket>,
    news: Vec<Bucket>,
}

/// A bucket before and after the new samples, as one source has it.
struct BucketChange {
    old: Bucket,
    new: Bucket,
    presumed_resends: u64,
}

/// Works out every bucket in `range`, which is whole cells of the widest step, from what is stored there and from the
/// `new` samples in and next to it. Without new samples, this fills in what a tier lacks.
pub fn recompute(stored: &mut Stored<'_>, range: TimeRange, new: &Samples, folded: &mut Folded) -> Result<()> {
    let dedup = stored.dedup;
    let context = dedup.context(range);
    let raw_floor_ms = stored.views[TierId::RAW].highest_floor_ms();
    let mut old_raw = Samples::default();
    stored.samples(context, &mut old_raw)?;
    old_raw.sort_and_dedup();
    let (mut new_raw, mut occupied_ms) = merged(&old_raw, new, context, dedup);
    let may_lose_samples = dedup.is_on() || occupied_ms.len() > new_raw.len();
    // After a flush that was cut short, a bucket may count a displaced sample that the raw tier has lost for good.
    let mut raw_is_whole = TimeRange::EMPTY;
    if may_lose_samples {
        folded.displaced.extend(dedup::displaced(&old_raw.times[old_raw.positions(range)], &new_raw.times));
        if stored.damage.is_empty() {
            raw_is_whole = raw_floor_ms.map_or(range, |floor_ms| range.after(floor_ms));
        }
    }
    let is_redundant = |&at: &usize| {
        let sample = new.get(at);
        let is_stored = |old_at| sample == old_raw.get(old_at) && new.histogram(at) == old_raw.histogram(old_at);
        let old_at = old_raw.times.binary_search(&sample.time_ms);
        new_raw.times.binary_search(&sample.time_ms).is_err()
            || old_at.is_ok_and(|old_at| is_stored(old_at) || !sample.replaces(old_raw.get(old_at)))
    };
    folded.redundant.extend(new.positions(range).filter(is_redundant).map(|at| new.times[at]));

    // Where the raw tier has lost samples, those that rollup pages keep take their place.
    let mut kept = Samples::default();
    if let Some(lost) = raw_floor_ms.map(|floor_ms| context.until(floor_ms)).filter(|lost| !lost.is_empty()) {
        stored.steps.rollup_tiers().rev().try_for_each(|tier| stored.kept(tier, lost, &mut kept))?;
    }
    if !kept.is_empty() {
        kept.extend_from(&old_raw, TimeRange::ALL);
        kept.sort_and_dedup();
        old_raw = kept;
        (new_raw, occupied_ms) = merged(&old_raw, new, context, dedup);
    }

    // From here on, only the samples that are shown count.
    let mut maybe_counted = None;
    if dedup.is_on() {
        let mut old_thinned = old_raw.clone();
        dedup.thin(&mut old_thinned);
        let mut old_hidden_ms = stored.hidden_times(raw_floor_ms, &old_thinned)?;
        let counted = maybe_counted.insert(old_raw.clone());
        old_raw.remove(&old_hidden_ms);
        // After a flush that was cut short, a bucket may still count a sample that the new ones hide.
        old_hidden_ms.retain(|&time_ms| new.positions(dedup.context(TimeRange::at(time_ms))).is_empty());
        counted.remove(&old_hidden_ms);
    }
    // After a flush that was cut short, a bucket may still end with a marker that the raw tier has withdrawn.
    if new.has_withdrawals() {
        let counted = maybe_counted.get_or_insert_with(|| old_raw.clone());
        counted
            .extend(new.withdrawal_times().into_iter().filter(|&time_ms| context.contains(time_ms)).map(Sample::stale));
        counted.sort_and_dedup();
    }
    let raw_holds_all = |span: TimeRange, bucket: &Bucket| {
        raw_is_whole.covers(span) || accounts_for(maybe_counted.as_ref().unwrap_or(&old_raw), bucket, dedup)
    };
    let hidden_ms = stored.hidden_times(raw_floor_ms, &new_raw)?;
    new_raw.remove(&hidden_ms);
    let mut new_shown = new.within(range);
    new_shown.remove_withdrawals();
    new_shown.remove(&hidden_ms);
    let new = &new_shown;

    let mut finer = PerRollup::<FinerBuckets>::default();
    let mut presumed_resends = 0;
    for (tier, step) in stored.steps.rollups() {
        let existing = stored.buckets(tier, range)?;
        let mut kept = Samples::default();
        stored.kept(tier, range, &mut kept)?;
        let mut changes = extended(&existing, new, step, stored.dedup);
        for (source, FinerBuckets { olds, news }) in finer.with_ids().rev() {
            let floor_ms = stored.views[source].highest_floor_ms();
            let old_in = |range: TimeRange| {
                // A bucket that reaches outside may have got its count there, in a flush that was cut short.
                let counts = |old: &&Bucket| range.covers(old.range()) || floor_ms < Some(range.start_ms);
                Bucket::joined(Bucket::overlapping(olds, range).iter().filter(counts))
            };
            // Only what lies between the bucket's ends counts: late samples outside must not make up for lost ones.
            let holds_all = |_, bucket: &Bucket| old_in(bucket.range()).covers(bucket);
            prefer_finer(&mut changes, step, Bucket::regrouped(news, step), old_in, holds_all);
        }
        let news = Bucket::on_grid(&new_raw, range, step);
        prefer_finer(&mut changes, step, news, |span| Bucket::of_range(&old_raw, span), raw_holds_all);
        for old in existing.iter().filter(|_| may_lose_samples) {
            let span = step.span_at(old.end_ms());
            let next_ms = occupied_ms.get(occupied_ms.partition_point(|&time_ms| time_ms < span.start_ms));
            let is_all_hidden =
                next_ms.is_some_and(|&next_ms| span.contains(next_ms)) && new_raw.positions(span).is_empty();
            if is_all_hidden && raw_holds_all(span, old) {
                let change = BucketChange { old: old.clone(), new: Bucket::EMPTY, presumed_resends: 0 };
                changes.insert(step.index(old.end_ms()), change);
                folded.emptied.push((tier, span));
            }
        }
        for change in changes.values_mut().filter(|change| !change.new.is_empty()) {
            let span = step.span_at(change.new.end_ms());
            let old = Bucket::in_span(&existing, span);
            // Summing in another order may move the last bit, which is no reason to write a bucket again.
            let is_same = change.new.same_as(&old) && old.min_gap_ms <= change.new.min_gap_ms;
            let has_lost_marker = old.stale_ms.is_some() && change.new.end_ms() < old.end_ms();
            let is_thinned = change.new.measurements() < old.measurements() || has_lost_marker;
            // A new dedup interval can exchange one sample for another at an equal count, so whole raw data decides.
            let may_know_more = old.covers(&change.new) && !is_thinned && !raw_is_whole.covers(span);
            let stays = is_same || (new.positions(span).is_empty() && may_know_more);
            if stays {
                change.new = old;
            }
            // Samples can change although their bucket does not.
            if !stays || (!kept.positions(span).is_empty() && !kept.same_in(&new_raw, span)) {
                folded.buckets[tier].push(change.new.clone());
            }
        }
        presumed_resends = presumed_resends.max(changes.values().map(|change| change.presumed_resends).sum());
        let (mut olds, mut news): (Vec<_>, Vec<_>) =
            changes.into_values().map(|change| (change.old, change.new)).unzip();
        olds.retain(|old| !old.is_empty());
        news.retain(|new| !new.is_empty());
        finer.push(FinerBuckets { olds, news });
    }
    folded.presumed_resends += presumed_resends;
    Ok(())
}

/// The samples that are stored once the `new` ones in `context` are added to the `old`, and the times that then have a
/// sample or a withdrawal.
fn merged(old: &Samples, new: &Samples, context: TimeRange, dedup: Dedup) -> (Samples, Vec<i64>) {
    let mut samples = old.clone();
    samples.extend_from(new, context);
    samples.sort_and_dedup();
    dedup.thin(&mut samples);
    let occupied_ms = samples.times.clone();
    samples.remove_withdrawals();
    (samples, occupied_ms)
}

/// Whether, judging by counts and times, `raw` has each sample of the bucket or a later one that has displaced it.
///
/// Only what lies between the bucket's ends counts: late samples outside must not make up for lost ones inside.
fn accounts_for(raw: &Samples, bucket: &Bucket, dedup: Dedup) -> bool {
    if bucket.is_empty() {
        return true;
    }
    let interval_end_ms = |time_ms| dedup.widen(TimeRange::at(time_ms)).end_ms;
    let held = Bucket::of_range(raw, TimeRange::new(bucket.range().start_ms, interval_end_ms(bucket.end_ms())));
    let starts_in_time =
        bucket.measurements() == 0 || held.measured().start_ms <= interval_end_ms(bucket.measured().start_ms);
    held.measurements() >= bucket.measurements() && starts_in_time && held.range().end_ms >= bucket.end_ms()
}

/// Takes the buckets `news`, which are computed from a finer tier, where that tier `holds_all` known samples of the
/// bucket in a span. `old_in` aggregates what the finer tier held before the new samples.
fn prefer_finer(
    changes: &mut BTreeMap<i64, BucketChange>,
    step: Step,
    news: impl Iterator<Item = Bucket>,
    old_in: impl Fn(TimeRange) -> Bucket,
    holds_all: impl Fn(TimeRange, &Bucket) -> bool,
) {
    for new in news {
        let span = step.span_at(new.end_ms());
        let index = step.index(new.end_ms());
        if changes.get(&index).is_none_or(|best| holds_all(span, &best.old)) {
            changes.insert(index, BucketChange { old: old_in(span), new, presumed_resends: 0 });
        }
    }
}

/// The times in `span` whose samples a bucket counts already.
fn counted_times(bucket: &Bucket, span: TimeRange) -> TimeRange {
    let measured = bucket.measured();
    if !bucket.has_estimated_times() {
        return measured;
    }
    // A whole window of Thanos's ends just before the border, and the next window counts a sample on that border.
    if measured.end_ms == span.end_ms.saturating_sub(1) { span } else { span.until(measured.end_ms) }
}

/// A tier's buckets extended by the new samples, by bucket number. This is the result where no finer tier is complete.
fn extended(existing: &[Bucket], new: &Samples, step: Step, dedup: Dedup) -> BTreeMap<i64, BucketChange> {
    let extend = |old: &Bucket| {
        let span = step.span_at(old.end_ms());
        let numbers = dedup.widen(counted_times(old, span));
        let (before, resent, after) = match old.measurements() {
            0 => (TimeRange::EMPTY, TimeRange::EMPTY, span),
            _ => (span.before(numbers.start_ms), numbers, span.after(numbers.end_ms)),
        };
        let joined = Bucket::joined(&[Bucket::of_range(new, before), old.clone(), Bucket::of_range(new, after)]);
        (
            step.index(old.end_ms()),
            BucketChange { old: old.clone(), new: joined, presumed_resends: new.positions(resent).len() as u64 },
        )
    };
    existing.iter().map(extend).collect()
}
