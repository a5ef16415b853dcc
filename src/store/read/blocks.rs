//! The points of one series in each tier, a block at a time.
//!
//! A tier is cut into blocks wherever one of its pages starts. So a block mostly is one clean page, shared with the
//! cache and never copied. Only where pages overlap, are still in memory or need buckets from finer tiers is a block
//! merged from several pages.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

use super::tiers;
use crate::engine::{Points, SeriesReader, widest_step};
use crate::io::Result;
use crate::model::{Bucket, Outline, PerTier, TierId, TimeRange};

/// How many blocks of each tier are cached: those on either side of both edges of a sliding window.
const CACHED_PER_TIER: usize = 4;

/// The most samples for which a thread keeps its spare buffers: 64 KiB.
const MAX_SPARE_SAMPLES: usize = 4096;

thread_local! {
    /// The buffers of this thread's last block of merged samples. Unlike new ones, they are in the processor's cache.
    static SPARE_POINTS: Cell<Option<Arc<Points>>> = const { Cell::new(None) };
}

/// One tier's points in a time range.
pub struct Block {
    /// The times that the block covers. In a rollup tier these are whole buckets.
    pub range: TimeRange,
    /// Points outside `range` must be ignored: they may have expired or been replaced.
    pub points: Arc<Points>,
    /// The step of a rollup tier.
    step_ms: i64,
    /// The last result of `buckets_before`.
    last_position: Cell<usize>,
    /// Whether `points` came from [`Blocks::merged_samples`], and so can be used again.
    is_reusable: bool,
}

impl Drop for Block {
    fn drop(&mut self) {
        if self.is_reusable
            && let Some(Points { samples, .. }) = Arc::get_mut(&mut self.points)
            && samples.times.capacity() <= MAX_SPARE_SAMPLES
            && samples.histograms.capacity() == 0
        {
            SPARE_POINTS.set(Some(self.points.clone()));
        }
    }
}

impl Block {
    /// How many buckets end before this time. A tier mostly has a bucket for every step, so the position is first tried
    /// as many buckets from the last result as there are steps between. A search would miss the processor's cache.
    #[inline]
    pub fn buckets_before(&self, time_ms: i64) -> usize {
        let buckets = &self.points.buckets;
        let is_before = |bucket: &Bucket| bucket.end_ms() < time_ms;
        let is_at = |position: usize| match buckets.get(position.wrapping_sub(1)..=position) {
            Some([last, first]) => is_before(last) && !is_before(first),
            _ => false,
        };
        let last = self.last_position.get().min(buckets.len().saturating_sub(1));
        let position = if is_at(last + 1) {
            last + 1
        } else {
            let steps =
                buckets.get(last).map_or(0, |bucket| time_ms.saturating_sub(bucket.end_ms()).div_euclid(self.step_ms));
            let guess = last.saturating_add_signed(steps as isize).min(buckets.len());
            [guess + 1, guess]
                .into_iter()
                .find(|&guess| is_at(guess))
                .unwrap_or_else(|| buckets.partition_point(is_before))
        };
        self.last_position.set(position);
        position
    }
}

/// The borders and the cached blocks of one tier.
#[derive(Default)]
struct TierBlocks {
    /// The times at which a new block starts, rising. `None` until the tier is first read.
    borders: Option<Vec<i64>>,
    /// The most recently used block comes first.
    cached: [Option<Rc<Block>>; CACHED_PER_TIER],
}

/// Loads and caches the blocks of one series.
pub struct Blocks<'a> {
    pub reader: SeriesReader<'a>,
    /// The range that may be read, widened to whole buckets of every tier.
    range: TimeRange,
    /// The same for the raw tier. It is widened only if buckets may have to be checked against their samples.
    raw_range: TimeRange,
    /// Whether finer tiers make up for what a tier lacks.
    merges_finer: bool,
    by_tier: PerTier<TierBlocks>,
    /// How many points have been read. Merging with finer tiers counts here, and the user of a block counts the points
    /// that it takes.
    pub points_read: PerTier<u64>,
}

impl<'a> Blocks<'a> {
    pub fn new(reader: SeriesReader<'a>, range: TimeRange, merges_finer: bool) -> Self {
        let tiers = 1 + reader.steps().len();
        let widened = widest_step(reader.steps()).widen(range);
        let raw_range = if reader.floor_ms(TierId::RAW) < Some(widened.start_ms) { range } else { widened };
        let by_tier = PerTier::defaults(tiers);
        Self { reader, range: widened, raw_range, merges_finer, by_tier, points_read: PerTier::defaults(tiers) }
    }

    /// The block of a tier that holds this time.
    #[inline]
    pub fn at(&mut self, tier: TierId, time_ms: i64) -> Result<Rc<Block>> {
        match &self.by_tier[tier].cached[0] {
            Some(block) if block.range.contains(time_ms) => Ok(block.clone()),
            _ => self.fetch(tier, time_ms),
        }
    }

    fn fetch(&mut self, tier: TierId, time_ms: i64) -> Result<Rc<Block>> {
        let holds = |block: &Option<Rc<Block>>| block.as_ref().is_some_and(|block| block.range.contains(time_ms));
        let cached = &mut self.by_tier[tier].cached;
        let position = cached.iter().position(holds);
        cached[..=position.unwrap_or(CACHED_PER_TIER - 1)].rotate_right(1);
        let block = match position.and(cached[0].take()) {
            Some(block) => block,
            None => Rc::new(self.load(tier, time_ms)?),
        };
        Ok(self.by_tier[tier].cached[0].insert(block).clone())
    }

    fn load(&mut self, tier: TierId, time_ms: i64) -> Result<Block> {
        let whole = self.range_of(tier);
        let step_ms = self.reader.steps().step_if_rollup(tier).map_or(1, |step| step.ms());
        let block =
            |range, points| Ok(Block { range, points, step_ms, last_position: Cell::default(), is_reusable: false });
        self.reader.list_pages(tier, whole)?;
        let borders = match self.by_tier[tier].borders.take() {
            Some(borders) => borders,
            None if tier.is_raw() && !self.may_be_kept(whole) && self.reader.has_only_one_unflushed_page(whole)? => {
                return self.merged_samples(whole);
            }
            None if tier.is_raw()
                && !self.may_be_kept(whole)
                && let Some(points) = self.reader.sole_page(TierId::RAW, whole)? =>
            {
                // One page has all the samples, as is usual for a short range in the past. The borders are then not
                // needed.
                return block(whole, points);
            }
            None => self.borders(tier)?,
        };
        let (earlier, later) = borders.split_at(borders.partition_point(|&border_ms| border_ms <= time_ms));
        let range = earlier.last().map_or(whole, |&border_ms| whole.since(border_ms));
        let range = later.first().map_or(range, |&border_ms| range.before(border_ms));
        self.by_tier[tier].borders = Some(borders);

        let needs_finer = !tier.is_raw() && self.merges_finer && self.reader.floor_ms(tier) >= Some(range.start_ms);
        let mut points = Points::default();
        if needs_finer {
            points.buckets = tiers::best_buckets(&mut self.reader, tier, range, &mut self.points_read)?;
        } else if tier.is_raw() && self.may_be_kept(range) {
            self.reader.real_samples(range, &mut points.samples)?;
        } else if let Some(points) = self.reader.sole_page(tier, range)? {
            return block(range, points);
        } else if !tier.is_raw() {
            points.buckets = self.reader.buckets(tier, range)?;
        } else {
            return self.merged_samples(range);
        }
        points.outline = Outline::of(&points.samples);
        block(range, Arc::new(points))
    }

    /// A block of the raw tier whose samples are decoded from memory, or copied from several pages.
    fn merged_samples(&mut self, range: TimeRange) -> Result<Block> {
        let mut points = SPARE_POINTS.take().unwrap_or_default();
        let Points { samples, outline, .. } = Arc::get_mut(&mut points).expect("spare points have no other owner");
        self.reader.samples(range, samples)?;
        *outline = Outline::of(samples);
        Ok(Block { range, points, step_ms: 1, last_position: Cell::default(), is_reusable: true })
    }

    fn range_of(&self, tier: TierId) -> TimeRange {
        if tier.is_raw() { self.raw_range } else { self.range }
    }

    /// Whether the raw tier's block for `range` takes the samples that rollup pages keep.
    fn may_be_kept(&self, range: TimeRange) -> bool {
        self.merges_finer && !self.reader.expired_part(range).is_empty()
    }

    fn page_ranges(&mut self, tier: TierId, range: TimeRange) -> Result<Vec<TimeRange>> {
        if tier.is_raw() && self.may_be_kept(range) {
            self.reader.real_page_ranges(range)
        } else {
            self.reader.page_ranges(tier, range)
        }
    }

    fn borders(&mut self, tier: TierId) -> Result<Vec<i64>> {
        let whole = self.range_of(tier);
        if tier.is_raw() && self.may_be_kept(whole) {
            self.reader.steps().rollup_tiers().try_for_each(|tier| self.reader.list_pages(tier, whole))?;
        }
        let mut pages = self.page_ranges(tier, whole)?;
        if let Some(step) = self.reader.steps().step_if_rollup(tier) {
            let incomplete = tiers::incomplete_range(&self.reader, tier, whole, step);
            if self.merges_finer && !incomplete.is_empty() {
                for finer in TierId::RAW.before(tier) {
                    pages.extend(self.page_ranges(finer, incomplete)?);
                }
                pages.extend([incomplete, whole.after(incomplete.end_ms)].into_iter().filter(|part| !part.is_empty()));
            }
            pages.iter_mut().for_each(|page| *page = step.span_at(page.start_ms));
        }
        let mut borders = Vec::from_iter(pages.into_iter().map(|page| page.start_ms));
        borders.sort_unstable();
        borders.dedup();
        // Nothing lies before the first page, so its block may as well start with the range.
        borders.drain(..borders.len().min(1));
        Ok(borders)
    }
}
