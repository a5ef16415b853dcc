//! The planner: aggregates a series over any window, from the coarsest tier that gives the same answer as the raw
//! samples.
//!
//! A window takes the buckets that lie wholly inside it. A bucket that one of its edges cuts is opened in the next
//! finer tier, and so on down to the raw samples, unless the bucket itself proves that only its last sample is inside.
//! Where the finer tiers no longer have the bucket, the answer is an estimate, from the estimator's synthetic samples.

use std::ops::{Range, RangeInclusive};
use std::rc::Rc;
use std::sync::Arc;

use super::blocks::Blocks;
use super::estimate::Estimate;
use super::queue::BucketQueue;
use super::scrapes::Scrapes;
use super::{Querier, Series};
use crate::engine::{Points, SeriesReader};
use crate::error::Error;
use crate::io::{Result, StorageError};
use crate::model::{Bucket, Outline, Samples, SeriesKind, TierId, TierSteps, TimeRange, ValueShape};

/// The numbers of buckets at which overlapping windows share their buckets through a queue. With fewer buckets, joining
/// them anew costs less. The upper limit takes 15 MiB, and is 15 years of hourly buckets.
const QUEUED_BUCKETS: RangeInclusive<i64> = 6..=1 << 17;
/// How many estimates are cached: those at both edges of a sliding window, in two tiers.
const CACHED_ESTIMATES: usize = 4;
/// A piece of synthetic floats ends with the bucket that brings it to this many, about as a raw page does.
const PIECE_SAMPLES: u64 = 2048;

/// The aggregate of a series' samples in one window.
#[derive(Clone, Debug)]
pub struct Aggregate {
    pub bucket: Bucket,
    /// False if an edge of the window cuts a bucket whose finer data is gone.
    pub is_exact: bool,
}

impl Aggregate {
    const EMPTY: Self = Self { bucket: Bucket::EMPTY, is_exact: true };
}

/// All samples of a series in a stretch of time.
#[derive(Clone)]
pub struct SampleSpan {
    pub range: TimeRange,
    /// False if some samples are synthetic.
    pub is_exact: bool,
    points: Arc<Points>,
}

impl SampleSpan {
    pub fn new(range: TimeRange, samples: Samples) -> Self {
        Self { range, is_exact: true, points: Arc::new(Points::of_samples(samples)) }
    }

    /// The samples. Those outside `range` must be ignored.
    pub fn samples(&self) -> &Samples {
        &self.points.samples
    }

    /// What is known of the samples as a whole.
    pub fn outline(&self) -> Outline {
        self.points.outline
    }

    /// Bytes that only a span with the same times has. Empty unless the span is a clean page.
    pub fn coded_times(&self) -> &[u8] {
        &self.points.coded_times
    }
}

/// The finest points that are left of a stretch of time.
enum Finest<'a> {
    Samples(&'a Samples, Range<usize>),
    /// An estimate, and the part of its bucket's span that was asked for.
    Estimate(&'a Estimate, TimeRange),
}

/// A bucket that has been checked against the finer tiers, which might have lacked its samples.
struct CheckedBucket {
    tier: TierId,
    end_ms: i64,
    /// `None` if the finer tiers have all of the bucket's samples.
    estimate: Option<Rc<Estimate>>,
}

/// The rollup tiers that have only virtual buckets of a series from some time on. Their buckets would be folded from
/// the raw samples, which are therefore read instead.
#[derive(Clone, Copy)]
struct VirtualTiers {
    since_ms: i64,
    /// The finest rollup tier that is not among them.
    first_stored: TierId,
}

/// Reads one series as aggregates or samples, and picks the tiers to read for each window.
pub struct Planner<'a> {
    blocks: Blocks<'a>,
    steps: &'a TierSteps,
    range: TimeRange,
    finest: TierId,
    coarsest: TierId,
    /// `None` until it is first needed.
    virtual_tiers: Option<VirtualTiers>,
    kind: SeriesKind,
    /// The cached checks, the most recently used first.
    checked: Vec<CheckedBucket>,
    last_window: TimeRange,
    queue: Option<Box<BucketQueue>>,
    /// See [`Self::keep_to_window_ends`].
    needs_only_ends: bool,
}

impl Querier {
    /// A planner for windows that lie within `range`. Windows are answered fastest in the order of time.
    ///
    /// With `only_tier`, which must exist, no other tier is read, even where that costs exactness.
    pub fn planner(&self, series: &Series, range: TimeRange, only_tier: Option<TierId>) -> Planner<'_> {
        self.planner_of(self.reader(series, range), series, range, only_tier)
    }

    /// A planner that reads through `reader`, which is for this series and range.
    #[inline]
    pub(super) fn planner_of<'a>(
        &'a self,
        reader: SeriesReader<'a>,
        series: &Series,
        range: TimeRange,
        only_tier: Option<TierId>,
    ) -> Planner<'a> {
        let reader = reader.repeated();
        let steps = reader.steps();
        let (finest, coarsest) = only_tier.map_or((TierId::RAW, steps.coarsest()), |tier| (tier, tier));
        // A bucket stays while its last sample does. Where no tier outlasts the raw tier, what has expired is cut off.
        let kept = reader.retained(TierId::RAW, range);
        let is_outlasted = steps.rollup_tiers().any(|tier| reader.retained(tier, range).start_ms < kept.start_ms);
        let range = if is_outlasted || reader.floor_ms(TierId::RAW) >= Some(kept.start_ms) { range } else { kept };
        let blocks = Blocks::new(reader, range, only_tier.is_none());
        let mut planner = Planner {
            blocks,
            steps,
            range,
            finest,
            coarsest,
            virtual_tiers: None,
            kind: SeriesKind::Unknown,
            checked: Vec::new(),
            last_window: TimeRange::EMPTY,
            queue: None,
            needs_only_ends: false,
        };
        // Only estimates depend on the kind, and looking it up takes a lock.
        if !finest.is_raw() || !planner.has_all_samples() {
            planner.kind = self.metadata.kind_of(series.labels());
        }
        planner
    }
}

impl<'a> Planner<'a> {
    /// The steps of the rollup tiers, finest first.
    pub fn steps(&self) -> &'a TierSteps {
        self.steps
    }

    /// Whether the raw tier has all that any tier has of the planner's range.
    pub fn has_all_samples(&self) -> bool {
        self.complete_tier(TierId::RAW, self.range.start_ms).is_raw()
    }

    /// Reads only the raw tier from now on, which must have all samples. An aggregate then has its count, its first and
    /// last sample and its resets, but no sum, so that a page whose values never fall need not be gone through.
    pub fn keep_to_window_ends(&mut self) {
        (self.coarsest, self.needs_only_ends) = (TierId::RAW, true);
    }

    /// The finest rollup tier that is quicker to read than the raw tier somewhere in the planner's range.
    pub fn first_stored_tier(&mut self) -> std::result::Result<TierId, Error> {
        let VirtualTiers { since_ms, first_stored } = self.virtual_tiers()?;
        Ok(if since_ms <= self.range.start_ms { first_stored } else { TierId::RAW.coarser() })
    }

    #[inline]
    fn virtual_tiers(&mut self) -> Result<VirtualTiers> {
        if let Some(known) = self.virtual_tiers {
            return Ok(known);
        }
        let mut first_stored = TierId::RAW.coarser();
        let mut part = TimeRange::EMPTY;
        if self.finest.is_raw() && first_stored < self.coarsest {
            part = self.blocks.reader.foldable_part(first_stored, self.range);
            while first_stored < self.coarsest
                && !part.is_empty()
                && self.blocks.reader.is_virtual(first_stored, part)?
            {
                first_stored = first_stored.coarser();
            }
        }
        Ok(*self.virtual_tiers.insert(VirtualTiers { since_ms: part.start_ms, first_stored }))
    }

    /// The tier to read from `since_ms` on: the tier itself, or the raw tier in place of a virtual one.
    #[inline]
    fn stored_or_raw(&mut self, tier: TierId, since_ms: i64) -> Result<TierId> {
        if tier.is_raw() || tier == self.coarsest {
            return Ok(tier);
        }
        let known = self.virtual_tiers()?;
        Ok(if tier < known.first_stored && known.since_ms <= since_ms { TierId::RAW } else { tier })
    }

    /// Whether some samples in or near the range are not yet in the rollups, so that their buckets must be computed on
    /// the fly.
    pub fn has_unflushed(&self) -> bool {
        self.blocks.reader.has_unflushed()
    }

    /// The mean time between the series' newest samples, if those are in memory and in or near the range.
    pub fn unflushed_interval_ms(&self) -> Option<u64> {
        self.blocks.reader.unflushed_interval_ms()
    }

    /// How the series is scraped, going by one of the first buckets of a rollup tier. `None` if there is none, or
    /// the tier is damaged there.
    pub fn scrapes(&mut self, tier: TierId) -> std::result::Result<Option<Scrapes>, Error> {
        if self.range.is_empty() {
            return Ok(None);
        }
        let block = self.blocks.at(tier, self.range.start_ms)?;
        let scrapes = Scrapes::of(&block.points.buckets, self.range, self.steps.step(tier));
        Ok(scrapes.filter(|_| !self.blocks.reader.has_damage()))
    }

    /// How many points have been read from each tier.
    pub fn points_read(&self) -> &[u64] {
        &self.blocks.points_read
    }

    /// Whether the answers since the last call skipped damage. Damage is an error without `--skip-damaged`.
    pub fn check_damage(&mut self, querier: &Querier) -> std::result::Result<bool, Error> {
        querier.check_damage(self.take_damage())
    }

    /// The damage that the answers since the last call had to skip.
    pub fn take_damage(&mut self) -> Vec<StorageError> {
        self.blocks.reader.take_damage()
    }

    /// The aggregate of the samples in `window`. The result may lack a stale marker that closes the window, since a
    /// bucket does not record markers before its last sample.
    #[inline]
    pub fn aggregate(&mut self, window: TimeRange) -> std::result::Result<Aggregate, Error> {
        let window = window.intersect(self.range);
        let mut aggregate = Aggregate::EMPTY;
        let length_ms = window.end_ms.saturating_sub(window.start_ms).saturating_add(1);
        let fitting = self.steps.coarsest_while(|step| step.ms() <= length_ms);
        let tier = self.complete_tier(fitting.clamp(self.finest, self.coarsest), window.start_ms);
        let tier = self.stored_or_raw(tier, window.start_ms)?;
        let moved_ms = window.start_ms.saturating_sub(self.last_window.start_ms);
        self.last_window = window;
        if !tier.is_raw()
            && (0..length_ms / 3).contains(&moved_ms)
            && QUEUED_BUCKETS.contains(&(length_ms / self.steps.step(tier).ms()))
        {
            self.slide(tier, window, &mut aggregate)?;
        } else {
            self.add(tier, window, &mut aggregate)?;
        }
        Ok(aggregate)
    }

    /// The aggregate of some run of samples that ends with the last sample in `window`. Stale markers are skipped
    /// unless `markers_count`. The search starts in `tier`, and is quickest if the window ends where a bucket of that
    /// tier does.
    pub fn latest(
        &mut self,
        window: TimeRange,
        tier: TierId,
        markers_count: bool,
    ) -> std::result::Result<Aggregate, Error> {
        let mut rest = window.intersect(self.range);
        let mut found = Aggregate::EMPTY;
        for tier in self.stored_or_raw(tier.clamp(self.finest, self.coarsest), rest.start_ms)?.through(self.coarsest) {
            let floor_ms = self.blocks.reader.floor_ms(tier).filter(|_| tier < self.coarsest);
            let complete = floor_ms.map_or(rest, |floor_ms| rest.after(floor_ms));
            if self.find_last(tier, complete, markers_count, &mut found)? {
                break;
            }
            rest = floor_ms.map_or(TimeRange::EMPTY, |floor_ms| rest.until(floor_ms));
        }
        Ok(found)
    }

    /// The next piece of samples from the start of `range` on. The piece may end before or after the end of `range`.
    /// Where only buckets are left, the samples are synthetic.
    pub fn samples(&mut self, range: TimeRange) -> std::result::Result<SampleSpan, Error> {
        self.piece(range, Estimate::put_samples)
    }

    /// As `samples`, but where only buckets are left, gives only the real samples that the buckets keep.
    pub fn real_samples(&mut self, range: TimeRange) -> std::result::Result<SampleSpan, Error> {
        self.piece(range, Estimate::put_real_samples)
    }

    fn piece(
        &mut self,
        range: TimeRange,
        put: fn(&Estimate, TimeRange, &mut Samples),
    ) -> std::result::Result<SampleSpan, Error> {
        let wanted = range.intersect(self.range);
        if wanted.is_empty() {
            return Ok(SampleSpan::new(range, Samples::default()));
        }
        let tier = self.complete_tier(self.finest, wanted.start_ms);
        let block = self.blocks.at(tier, wanted.start_ms)?;
        if tier.is_raw() {
            let range = self.range.since(wanted.start_ms).until(block.range.end_ms);
            self.blocks.points_read[TierId::RAW] += block.points.samples.positions(range).len() as u64;
            return Ok(SampleSpan { range, is_exact: true, points: block.points.clone() });
        }
        let mut count = 0u64;
        let is_last = |bucket: &&Bucket| {
            count = count.saturating_add(bucket.count);
            count >= PIECE_SAMPLES || bucket.histograms.is_some() || bucket.end_ms() >= wanted.end_ms
        };
        let last = block.points.buckets[block.buckets_before(wanted.start_ms)..].iter().find(is_last);
        let end_ms = last.map_or(i64::MAX, |last| self.steps.step(tier).span_at(last.end_ms()).end_ms);
        let range = wanted.until(end_ms).until(block.range.end_ms).until(self.finer_floor_ms(tier));
        let mut samples = Samples::default();
        let mut is_exact = true;
        self.descend(tier, range, &mut |finest| match finest {
            Finest::Samples(page, positions) => {
                samples.extend_from(page, TimeRange::new(page.times[positions.start], page.times[positions.end - 1]));
            }
            Finest::Estimate(estimate, part) => {
                is_exact &= estimate.is_exact();
                put(estimate, part, &mut samples);
            }
        })?;
        samples.sort_and_dedup();
        Ok(SampleSpan { is_exact, ..SampleSpan::new(range, samples) })
    }

    /// The first tier from `tier` on that has lost nothing since this time, or else the coarsest, whose gaps the finer
    /// tiers fill.
    #[inline]
    fn complete_tier(&self, tier: TierId, since_ms: i64) -> TierId {
        tier.before(self.coarsest)
            .find(|&tier| self.blocks.reader.floor_ms(tier) < Some(since_ms))
            .unwrap_or(self.coarsest)
    }

    /// The time after which some finer tier is complete.
    fn finer_floor_ms(&self, tier: TierId) -> i64 {
        let floors = self.finest.before(tier).map(|finer| self.blocks.reader.floor_ms(finer).unwrap_or(i64::MIN));
        floors.min().unwrap_or(i64::MAX)
    }

    /// Adds what a tier has in `window`.
    fn add(&mut self, tier: TierId, window: TimeRange, aggregate: &mut Aggregate) -> Result<()> {
        let mut rest = window;
        while !rest.is_empty() {
            let block = self.blocks.at(tier, rest.start_ms)?;
            let part = rest.until(block.range.end_ms);
            rest = rest.after(block.range.end_ms);
            if tier.is_raw() {
                let positions = block.points.samples.positions(part);
                self.blocks.points_read[TierId::RAW] += positions.len() as u64;
                let Points { samples, outline, .. } = &*block.points;
                let bucket = if self.needs_only_ends && outline.shape <= ValueShape::Rising && !positions.is_empty() {
                    let (first, last) = (samples.get(positions.start), samples.get(positions.end - 1));
                    let count = positions.len() as u64;
                    Bucket { count, last, max: last.value, sum: f64::NAN, min_gap_ms: 0, ..Bucket::of_sample(first) }
                } else {
                    Bucket::of_positions(samples, positions)
                };
                aggregate.bucket.append(&bucket);
                continue;
            }
            for bucket in &block.points.buckets[block.buckets_before(part.start_ms)..] {
                let range = bucket.range();
                if part.covers(range) {
                    aggregate.bucket.append(bucket);
                } else if range.start_ms <= part.end_ms {
                    self.add_cut(tier, bucket, part, aggregate)?;
                } else {
                    break;
                }
                self.blocks.points_read[tier] += 1;
            }
        }
        Ok(())
    }

    /// Adds the part of a bucket that lies in `window`.
    #[inline]
    fn add_cut(&mut self, tier: TierId, bucket: &Bucket, window: TimeRange, aggregate: &mut Aggregate) -> Result<()> {
        let ends_inside = bucket.end_ms() <= window.end_ms;
        let last_ms = bucket.measured().end_ms;
        if ends_inside && last_ms.saturating_sub(bucket.min_gap_ms.into()) < window.start_ms {
            match bucket.closing_histogram() {
                _ if last_ms < window.start_ms => {}
                Some(histogram) => aggregate.bucket.append(&Bucket::of_histogram(histogram.clone())),
                None => aggregate.bucket.append(&Bucket::of_sample(bucket.last)),
            }
            aggregate.bucket.stale_ms = bucket.stale_ms;
            return Ok(());
        }
        let part = window.intersect(self.steps.step(tier).span_at(bucket.end_ms()));
        let Some(estimate) = self.estimate_of(tier, bucket, part)? else {
            let finer = self.stored_or_raw(tier.finer(), part.start_ms)?;
            return self.add(finer, part, aggregate);
        };
        if part.start_ms <= estimate.border_ms() {
            aggregate.is_exact = false;
            aggregate.bucket.append(&estimate.aggregate(part));
        }
        self.add(tier.finer(), part.after(estimate.border_ms()), aggregate)
    }

    /// As `add`, for a window that shares most of its buckets with the one before.
    fn slide(&mut self, tier: TierId, window: TimeRange, aggregate: &mut Aggregate) -> Result<()> {
        let step = self.steps.step(tier);
        let inside = window
            .after(step.span_at(window.start_ms.saturating_sub(1)).end_ms)
            .before(step.span_at(window.end_ms.saturating_add(1)).start_ms);
        let is_reusable = |queue: &BucketQueue| {
            queue.tier == tier && queue.range.contains(inside.start_ms) && queue.range.end_ms <= inside.end_ms
        };
        let queue = self.queue.take().filter(|queue| is_reusable(queue));
        let mut queue = queue.unwrap_or_else(|| Box::new(BucketQueue::new(tier, inside.before(inside.start_ms))));
        let mut rest = inside.after(queue.range.end_ms);
        while !rest.is_empty() {
            let block = self.blocks.at(tier, rest.start_ms)?;
            let end_ms = rest.end_ms.min(block.range.end_ms);
            let new = block.points.buckets[block.buckets_before(rest.start_ms)..].iter();
            for bucket in new.take_while(|bucket| bucket.end_ms() <= end_ms) {
                queue.push(bucket);
                self.blocks.points_read[tier] += 1;
            }
            rest = rest.after(end_ms);
        }
        queue.drop_before(inside.start_ms);
        queue.range = inside;
        self.add(tier, window.before(inside.start_ms), aggregate)?;
        self.queue.insert(queue).append_to(&mut aggregate.bucket);
        self.add(tier, window.after(inside.end_ms), aggregate)
    }

    /// Looks for a tier's last sample in `range`, and returns whether there is one.
    fn find_last(
        &mut self,
        tier: TierId,
        range: TimeRange,
        markers_count: bool,
        found: &mut Aggregate,
    ) -> Result<bool> {
        let end_of = |run: &Bucket| if markers_count { run.range() } else { run.measured() }.last_ms();
        let mut rest = range;
        while !rest.is_empty() {
            let block = self.blocks.at(tier, rest.end_ms)?;
            let part = rest.since(block.range.start_ms);
            let Points { samples, buckets, .. } = &*block.points;
            rest = rest.before(block.range.start_ms);
            if let Some(at) = samples.positions(part).rfind(|&at| markers_count || !samples.get(at).is_stale()) {
                self.blocks.points_read[TierId::RAW] += 1;
                found.bucket = Bucket::of_positions(samples, at..at + 1);
                return Ok(true);
            }
            let Some(step) = self.steps.step_if_rollup(tier) else { continue };
            let last_span = step.span_at(part.end_ms);
            let earlier = buckets[..block.buckets_before(last_span.end_ms.saturating_add(1))].iter().rev();
            for bucket in earlier.take_while(|bucket| bucket.end_ms() >= part.start_ms) {
                self.blocks.points_read[tier] += 1;
                let cut = part.since(last_span.start_ms);
                let run = if end_of(bucket) <= Some(part.end_ms) {
                    bucket.clone()
                } else {
                    let estimate = self.estimate_of(tier, bucket, cut)?;
                    let finer = estimate.as_ref().map_or(cut, |estimate| cut.after(estimate.border_ms()));
                    let finer_tier = self.stored_or_raw(tier.finer(), finer.start_ms)?;
                    if self.find_last(finer_tier, finer, markers_count, found)? {
                        return Ok(true);
                    }
                    let Some(estimate) = estimate.filter(|_| finer != cut) else { continue };
                    found.is_exact = false;
                    estimate.last_sample(cut, markers_count)
                };
                if end_of(&run) >= Some(part.start_ms) {
                    found.bucket = run;
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    /// Visits the finest points that are left in `range`, in order. Samples come at least one at a time.
    fn descend(&mut self, tier: TierId, range: TimeRange, visit: &mut dyn FnMut(Finest<'_>)) -> Result<()> {
        let mut rest = range;
        while !rest.is_empty() {
            let block = self.blocks.at(tier, rest.start_ms)?;
            let part = rest.until(block.range.end_ms);
            let Points { samples, buckets, .. } = &*block.points;
            rest = rest.after(block.range.end_ms);
            let positions = samples.positions(part);
            if !positions.is_empty() {
                self.blocks.points_read[TierId::RAW] += positions.len() as u64;
                visit(Finest::Samples(samples, positions));
            }
            for bucket in &buckets[block.buckets_before(part.start_ms)..] {
                let mut cut = part.intersect(self.steps.step(tier).span_at(bucket.end_ms()));
                if cut.is_empty() {
                    break;
                }
                self.blocks.points_read[tier] += 1;
                if let Some(estimate) = self.estimate_of(tier, bucket, cut)? {
                    if cut.start_ms <= estimate.border_ms() {
                        visit(Finest::Estimate(&estimate, cut));
                    }
                    cut = cut.after(estimate.border_ms());
                }
                self.descend(tier.finer(), cut, visit)?;
            }
        }
        Ok(())
    }

    /// The estimate for the samples of a bucket that the finer tiers lack. `None` if they lack no sample in `part`,
    /// which lies in the bucket's span.
    fn estimate_of(&mut self, tier: TierId, bucket: &Bucket, part: TimeRange) -> Result<Option<Rc<Estimate>>> {
        if self.finer_floor_ms(tier) < part.start_ms {
            return Ok(None);
        }
        let end_ms = bucket.end_ms();
        match self.checked.iter().position(|checked| checked.tier == tier && checked.end_ms == end_ms) {
            Some(position) => self.checked[..=position].rotate_right(1),
            None => {
                let estimate = self.new_estimate(tier, bucket)?.map(Rc::new);
                self.checked.truncate(CACHED_ESTIMATES - 1);
                self.checked.insert(0, CheckedBucket { tier, end_ms, estimate });
            }
        }
        Ok(self.checked[0].estimate.clone())
    }

    fn new_estimate(&mut self, tier: TierId, bucket: &Bucket) -> Result<Option<Estimate>> {
        let span = self.steps.step(tier).span_at(bucket.end_ms());
        let floor_ms = self.finer_floor_ms(tier);
        if tier > self.finest && self.finer_aggregate(tier, span)?.covers(bucket) {
            return Ok(None);
        }
        if floor_ms >= span.end_ms {
            return Ok(Some(Estimate::new(bucket, &Bucket::EMPTY, i64::MAX, self.kind)));
        }
        // A finer bucket that the floor cuts may still be there, whole.
        let finer_step = self.steps.step_if_rollup(tier.finer());
        let finer_start_ms = finer_step.map_or(floor_ms + 1, |step| step.span_at(floor_ms + 1).start_ms);
        let tail = self.finer_aggregate(tier, span.since(finer_start_ms))?;
        let border_ms = floor_ms.min(tail.range().start_ms.saturating_sub(1));
        Ok(Some(Estimate::new(bucket, &tail, border_ms, self.kind)))
    }

    /// The aggregate of what the next finer tier has in `range`.
    fn finer_aggregate(&mut self, tier: TierId, range: TimeRange) -> Result<Bucket> {
        let mut finer = Aggregate::EMPTY;
        self.add(tier.finer(), range, &mut finer)?;
        Ok(finer.bucket)
    }
}
