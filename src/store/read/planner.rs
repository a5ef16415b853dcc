//! What a series has in any window, from the coarsest tier that gives the raw samples' answer.
//!
//! A window takes the buckets that lie wholly inside it. A bucket that one of its edges cuts is opened in the next finer
//! tier, and so on down to the raw samples, unless the bucket itself proves that only its last sample is inside. Where
//! the finer tiers no longer have the bucket, the answer is an estimate: from made-up samples if the planner has been
//! given a [`Guess`], and else from counting the bucket for the window that holds its end.

use std::ops::{Range, RangeInclusive};
use std::sync::Arc;

use super::Series;
use super::blocks::Blocks;
use super::guess::Guess;
use super::queue::Queue;
use crate::engine::Points;
use crate::model::{Bucket, Samples, Step, TimeRange};
use crate::store::{Error, Store};
use crate::system::{Result, StorageError};

/// Overlapping windows of so many buckets share them through a queue. With fewer, joining them anew costs less, and the
/// most take 15 MiB: 15 years of hours.
const QUEUED_BUCKETS: RangeInclusive<i64> = 6..=1 << 17;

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
pub struct Piece {
    pub range: TimeRange,
    /// False if some are made up.
    pub is_exact: bool,
    points: Arc<Points>,
}

impl Piece {
    pub fn new(range: TimeRange, samples: Samples) -> Self {
        Self { range, is_exact: true, points: Arc::new(Points { samples, buckets: Vec::new() }) }
    }

    /// Only those in `range` count.
    pub fn samples(&self) -> &Samples {
        &self.points.samples
    }
}

/// The finest points that are left of a stretch of time.
enum Finest<'a> {
    Samples(&'a Samples, Range<usize>),
    /// And the part of its span that was asked for.
    Bucket(&'a Bucket, TimeRange),
}

pub struct Planner<'a> {
    blocks: Blocks<'a>,
    steps: &'a [Step],
    range: TimeRange,
    finest: usize,
    coarsest: usize,
    guess: Option<Guess>,
    last_window: TimeRange,
    queue: Option<Box<Queue>>,
}

impl Store {
    /// A planner for windows that lie within `range`. They are answered fastest in the order of time.
    ///
    /// With `only_tier`, which must exist, no other tier is read, even where that costs exactness.
    pub(crate) fn planner(&self, series: &Series, range: TimeRange, only_tier: Option<usize>) -> Planner<'_> {
        let reader = self.core.reader(series, range);
        let steps = reader.steps();
        let (finest, coarsest) = only_tier.map_or((0, steps.len()), |tier| (tier, tier));
        // A bucket stays while its last sample does. Where no tier outlasts the raw one, what has expired is cut off.
        let kept = reader.retained(0, range);
        let is_outlasted = (1..=steps.len()).any(|tier| reader.retained(tier, range).start_ms < kept.start_ms);
        let range = if is_outlasted || reader.floor_ms(0) >= Some(kept.start_ms) { range } else { kept };
        let blocks = Blocks::new(reader, range, only_tier.is_none());
        Planner { blocks, steps, range, finest, coarsest, guess: None, last_window: TimeRange::EMPTY, queue: None }
    }
}

impl<'a> Planner<'a> {
    /// Has estimates made from made-up samples. An aggregate may then lack a stale marker that closes its window.
    pub fn guess(&mut self, guess: Guess) {
        self.guess = Some(guess);
    }

    /// The steps of the rollup tiers, finest first.
    pub fn steps(&self) -> &'a [Step] {
        self.steps
    }

    /// Whether the raw tier has all that any tier has of the planner's range.
    pub fn has_all_samples(&self) -> bool {
        self.complete_tier(0, self.range.start_ms) == 0
    }

    /// Whether some samples in or near the range are not yet in the rollups, which must then be worked out from them.
    pub fn has_unflushed(&self) -> bool {
        self.blocks.reader.has_unflushed()
    }

    /// How many points have been read from each tier.
    pub fn points_read(&self) -> &[u64] {
        &self.blocks.points_read
    }

    /// Whether the answers since the last call passed over damage. That is an error without `--skip-damaged`.
    pub fn check_damage(&mut self, store: &Store) -> std::result::Result<bool, Error> {
        store.core.excuse_damage(self.take_damage())
    }

    /// The damage that the answers since the last call had to pass over.
    pub fn take_damage(&mut self) -> Vec<StorageError> {
        self.blocks.reader.take_damage()
    }

    #[inline]
    pub fn aggregate(&mut self, window: TimeRange) -> std::result::Result<Aggregate, Error> {
        let (window, mut aggregate) = (window.intersect(self.range), Aggregate::EMPTY);
        let length_ms = window.end_ms.saturating_sub(window.start_ms).saturating_add(1);
        let fitting = self.steps.iter().take_while(|step| step.ms() <= length_ms).count();
        let tier = self.complete_tier(fitting.clamp(self.finest, self.coarsest), window.start_ms);
        let moved_ms = window.start_ms.saturating_sub(std::mem::replace(&mut self.last_window, window).start_ms);
        if tier > 0
            && (0..length_ms / 3).contains(&moved_ms)
            && QUEUED_BUCKETS.contains(&(length_ms / self.steps[tier - 1].ms()))
        {
            self.slide(tier, window, &mut aggregate)?;
        } else {
            self.add(tier, window, &mut aggregate)?;
        }
        Ok(aggregate)
    }

    /// Some run of samples that ends with the last one in `window`, which is no stale marker unless those count. The
    /// search starts in `tier`, and is quickest if the window ends where one of its buckets does.
    pub fn latest(
        &mut self,
        window: TimeRange,
        tier: usize,
        markers_count: bool,
    ) -> std::result::Result<Aggregate, Error> {
        let (mut rest, mut found) = (window.intersect(self.range), Aggregate::EMPTY);
        for tier in tier.clamp(self.finest, self.coarsest)..=self.coarsest {
            let floor_ms = self.blocks.reader.floor_ms(tier).filter(|_| tier < self.coarsest);
            if self.find_last(
                tier,
                floor_ms.map_or(rest, |floor_ms| rest.after(floor_ms)),
                markers_count,
                &mut found,
            )? {
                break;
            }
            rest = floor_ms.map_or(TimeRange::EMPTY, |floor_ms| rest.until(floor_ms));
        }
        Ok(found)
    }

    /// The samples from the start of `range` on, as far as they come at once: perhaps not to its end, or past it. Where
    /// only buckets are left, samples are made up if there is a guess.
    pub fn samples(&mut self, range: TimeRange) -> std::result::Result<Piece, Error> {
        let wanted = range.intersect(self.range);
        if wanted.is_empty() {
            return Ok(Piece::new(range, Samples::default()));
        }
        let tier = self.complete_tier(self.finest, wanted.start_ms);
        let block = self.blocks.at(tier, wanted.start_ms)?;
        if tier == 0 {
            let range = self.range.since(wanted.start_ms).until(block.range.end_ms);
            self.blocks.points_read[0] += block.points.samples.positions(range).len() as u64;
            return Ok(Piece { range, is_exact: true, points: block.points.clone() });
        }
        let next = block.points.buckets.get(block.buckets_before(wanted.start_ms));
        let end_ms = next.map_or(i64::MAX, |next| self.steps[tier - 1].span_at(next.end_ms()).end_ms);
        let range = wanted.until(end_ms).until(block.range.end_ms).until(self.finer_floor_ms(tier));
        let (mut samples, mut is_exact, guess) = (Samples::default(), true, self.guess);
        self.descend::<Error>(tier, range, &mut |finest| {
            match finest {
                Finest::Samples(page, positions) => {
                    samples
                        .extend_from(page, TimeRange::new(page.times[positions.start], page.times[positions.end - 1]));
                }
                Finest::Bucket(bucket, part) => {
                    is_exact = false;
                    guess.into_iter().for_each(|guess| guess.put_samples(bucket, part, &mut samples));
                }
            }
            Ok(())
        })?;
        samples.settle();
        Ok(Piece { is_exact, ..Piece::new(range, samples) })
    }

    /// Visits the finest points that are left at the start of `range`, in order, and returns the rest of the range. A
    /// raw sample is a run of one. A bucket is visited if it ends in the range, though it may begin before.
    pub fn walk<E: From<Error>>(
        &mut self,
        range: TimeRange,
        visit: &mut impl FnMut(&Bucket) -> std::result::Result<(), E>,
    ) -> std::result::Result<TimeRange, E> {
        let wanted = range.intersect(self.range);
        if wanted.is_empty() {
            return Ok(wanted);
        }
        let tier = self.complete_tier(self.finest, wanted.start_ms);
        let block = self.blocks.at(tier, wanted.start_ms).map_err(Error::from)?;
        let mut piece = wanted.intersect(block.range);
        if tier > self.finest {
            piece = piece.until(self.steps[tier - 1].span_at(self.finer_floor_ms(tier)).end_ms);
        }
        self.descend(tier, piece, &mut |finest| match finest {
            Finest::Samples(page, mut positions) => {
                positions.try_for_each(|at| visit(&Bucket::of_positions(page, at..at + 1)))
            }
            Finest::Bucket(bucket, part) if bucket.end_ms() <= part.end_ms => visit(bucket),
            Finest::Bucket(..) => Ok(()),
        })?;
        Ok(wanted.after(piece.end_ms))
    }

    /// The first tier from `tier` on that has lost nothing since this time, or else the coarsest, which can be mended.
    #[inline]
    fn complete_tier(&self, tier: usize, since_ms: i64) -> usize {
        (tier..self.coarsest).find(|&tier| self.blocks.reader.floor_ms(tier) < Some(since_ms)).unwrap_or(self.coarsest)
    }

    /// The time after which some finer tier is complete.
    fn finer_floor_ms(&self, tier: usize) -> i64 {
        let floors = (self.finest..tier).map(|finer| self.blocks.reader.floor_ms(finer).unwrap_or(i64::MIN));
        floors.min().unwrap_or(i64::MAX)
    }

    /// Adds what a tier has in `window`.
    fn add(&mut self, tier: usize, window: TimeRange, aggregate: &mut Aggregate) -> Result<()> {
        let mut rest = window;
        while !rest.is_empty() {
            let block = self.blocks.at(tier, rest.start_ms)?;
            let part = rest.until(block.range.end_ms);
            rest = rest.after(block.range.end_ms);
            if tier == 0 {
                let positions = block.points.samples.positions(part);
                self.blocks.points_read[0] += positions.len() as u64;
                aggregate.bucket.append(&Bucket::of_positions(&block.points.samples, positions));
                continue;
            }
            for bucket in &block.points.buckets[block.buckets_before(part.start_ms)..] {
                let range = bucket.range();
                if part.covers(range) {
                    aggregate.bucket.append(bucket);
                } else if range.end_ms <= part.end_ms || self.may_reach(tier, range, part.end_ms) {
                    self.add_cut(tier, bucket, part, aggregate)?;
                } else {
                    break;
                }
                self.blocks.points_read[tier] += 1;
            }
        }
        Ok(())
    }

    /// Whether a bucket with samples in `range` may matter to a window that ends before they do.
    #[inline]
    fn may_reach(&self, tier: usize, range: TimeRange, end_ms: i64) -> bool {
        // A bucket does not tell of stale markers before its first number.
        range.start_ms <= end_ms
            || (self.guess.is_none() && self.steps[tier - 1].span_at(range.end_ms).start_ms <= end_ms)
    }

    /// Adds the part of a bucket that lies in `window`.
    #[inline]
    fn add_cut(&mut self, tier: usize, bucket: &Bucket, window: TimeRange, aggregate: &mut Aggregate) -> Result<()> {
        let (ends_inside, last_ms) = (bucket.end_ms() <= window.end_ms, bucket.measured().end_ms);
        if ends_inside && last_ms.saturating_sub(bucket.min_gap_ms.into()) < window.start_ms {
            match bucket.closing_histogram() {
                _ if last_ms < window.start_ms => {}
                Some(histogram) => aggregate.bucket.append(&Bucket::of_histogram(histogram.clone())),
                None => aggregate.bucket.append(&Bucket::of_sample(bucket.last)),
            }
            aggregate.bucket.stale_ms = bucket.stale_ms;
            return Ok(());
        }
        let part = window.intersect(self.steps[tier - 1].span_at(bucket.end_ms()));
        if self.can_open(tier, bucket, part)? {
            return self.add(tier - 1, part, aggregate);
        }
        aggregate.is_exact = false;
        match self.guess {
            Some(guess) => aggregate.bucket.append(&guess.part(bucket, part)),
            None if ends_inside => aggregate.bucket.append(bucket),
            None => {}
        }
        Ok(())
    }

    /// As `add`, for a window that shares most of its buckets with the one before.
    fn slide(&mut self, tier: usize, window: TimeRange, aggregate: &mut Aggregate) -> Result<()> {
        let step = self.steps[tier - 1];
        let inside = window
            .after(step.span_at(window.start_ms.saturating_sub(1)).end_ms)
            .before(step.span_at(window.end_ms.saturating_add(1)).start_ms);
        let leads_there = |queue: &Queue| {
            queue.tier == tier && queue.range.contains(inside.start_ms) && queue.range.end_ms <= inside.end_ms
        };
        let queue = self.queue.take().filter(|queue| leads_there(queue));
        let mut queue = queue.unwrap_or_else(|| Box::new(Queue::new(tier, inside.before(inside.start_ms))));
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

    /// Looks for a tier's last sample in `range`, and says whether there is one.
    fn find_last(&mut self, tier: usize, range: TimeRange, markers_count: bool, found: &mut Aggregate) -> Result<bool> {
        let end_of = |run: &Bucket| if markers_count { run.range() } else { run.measured() }.last_ms();
        let mut rest = range;
        while !rest.is_empty() {
            let block = self.blocks.at(tier, rest.end_ms)?;
            let (part, Points { samples, buckets }) = (rest.since(block.range.start_ms), &*block.points);
            rest = rest.before(block.range.start_ms);
            if let Some(at) = samples.positions(part).rfind(|&at| markers_count || !samples.get(at).is_stale()) {
                self.blocks.points_read[0] += 1;
                found.bucket = Bucket::of_positions(samples, at..at + 1);
                return Ok(true);
            }
            let Some(step) = tier.checked_sub(1).map(|rollup| self.steps[rollup]) else { continue };
            let last_span = step.span_at(part.end_ms);
            let earlier = buckets[..block.buckets_before(last_span.end_ms.saturating_add(1))].iter().rev();
            for bucket in earlier.take_while(|bucket| bucket.end_ms() >= part.start_ms) {
                self.blocks.points_read[tier] += 1;
                let cut = part.since(last_span.start_ms);
                let run = if end_of(bucket) <= Some(part.end_ms) {
                    bucket.clone()
                } else if !self.can_open(tier, bucket, cut)? {
                    found.is_exact = false;
                    self.guess.map_or(Bucket::EMPTY, |guess| guess.part(bucket, cut))
                } else if self.find_last(tier - 1, cut, markers_count, found)? {
                    return Ok(true);
                } else {
                    continue;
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
    fn descend<E: From<Error>>(
        &mut self,
        tier: usize,
        range: TimeRange,
        visit: &mut dyn FnMut(Finest<'_>) -> std::result::Result<(), E>,
    ) -> std::result::Result<(), E> {
        let mut rest = range;
        while !rest.is_empty() {
            let block = self.blocks.at(tier, rest.start_ms).map_err(Error::from)?;
            let (part, Points { samples, buckets }) = (rest.until(block.range.end_ms), &*block.points);
            rest = rest.after(block.range.end_ms);
            let positions = samples.positions(part);
            if !positions.is_empty() {
                self.blocks.points_read[0] += positions.len() as u64;
                visit(Finest::Samples(samples, positions))?;
            }
            for bucket in &buckets[block.buckets_before(part.start_ms)..] {
                let cut = part.intersect(self.steps[tier - 1].span_at(bucket.end_ms()));
                if cut.is_empty() {
                    break;
                }
                self.blocks.points_read[tier] += 1;
                if self.can_open(tier, bucket, cut).map_err(Error::from)? {
                    self.descend(tier - 1, cut, visit)?;
                } else {
                    visit(Finest::Bucket(bucket, cut))?;
                }
            }
        }
        Ok(())
    }

    /// Whether the finer tiers have all of a bucket's samples in a part of its span.
    fn can_open(&mut self, tier: usize, bucket: &Bucket, part: TimeRange) -> Result<bool> {
        if tier == self.finest || self.finer_floor_ms(tier) < part.start_ms {
            return Ok(tier > self.finest);
        }
        let mut finer = Aggregate::EMPTY;
        self.add(tier - 1, self.steps[tier - 1].span_at(bucket.end_ms()), &mut finer)?;
        Ok(finer.bucket.covers(bucket))
    }
}
