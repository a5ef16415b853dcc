//! What has been flushed of one series: its pages on disk, and its hot rollup pages.
//!
//! Points that a tombstone hides are left out here, so that no caller has to handle tombstones.
//!
//! A damaged page is skipped and recorded, so that each caller can decide what a hole means for it.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::sync::Arc;

use super::dedup::Dedup;
use super::format::page::{Page, Points};
use super::head::{Head, HotRollups};
use super::series_pages::SeriesPages;
use super::tier::{Caching, ReadAhead, Tiers, View};
use crate::io::{Folder, Result, StorageError};
use crate::model::varint::Malformed;
use crate::model::{Bucket, PerTier, Samples, SeriesId, TierId, TierSteps, TimeRange};

/// The flushed pages of one series, as a fixed set of views shows them.
pub struct Stored<'a> {
    pub steps: &'a TierSteps,
    pub dedup: Dedup,
    pages: SeriesPages,
    /// The data folder, for the error about a damaged hot page.
    pub root: &'a Folder,
    pub views: Cow<'a, PerTier<Arc<View>>>,
    /// The head's hot rollup pages, and once one is needed their copies by [`TierId::rollup_index`].
    hot_rollups: (HotRollups, OnceCell<Vec<Option<Page>>>),
    /// The damage that reads have skipped.
    pub damage: Vec<StorageError>,
    pub caching: Caching,
    pub read_ahead: ReadAhead,
}

impl<'a> Stored<'a> {
    /// The series in the tiers' current views. The caller must hold the lock on `head`, so that no flush of the series
    /// ends between reading the head and taking the views.
    pub fn new(tiers: &'a Tiers, dedup: Dedup, series: SeriesId, head: Option<&Head>) -> Self {
        let mut stored = Self::in_views(tiers, dedup, Cow::Owned(tiers.views()));
        stored.switch_to(series, head);
        stored
    }

    /// The series in some files of one tier, for a single pass. The same files are read whichever tier is asked for.
    pub fn in_files(tiers: &'a Tiers, dedup: Dedup, series: SeriesId, files: &Arc<View>) -> Self {
        let mut stored = Self::in_views(tiers, dedup, Cow::Owned(tiers.iter().map(|_| files.clone()).collect())).once();
        stored.switch_to(series, None);
        stored
    }

    /// A reader on these views, which [`Self::switch_to`] points at one series after another.
    pub fn in_views(tiers: &'a Tiers, dedup: Dedup, views: Cow<'a, PerTier<Arc<View>>>) -> Self {
        Self {
            steps: tiers.steps(),
            dedup,
            pages: SeriesPages::default(),
            root: tiers.root(),
            views,
            hot_rollups: Default::default(),
            damage: Vec::new(),
            caching: Caching::Usual,
            read_ahead: ReadAhead::default(),
        }
    }

    /// Keeps the pages that are read out of the main cache, for work that will not need them again.
    pub fn once(self) -> Self {
        Self { caching: Caching::Never, ..self }
    }

    /// Switches to another series. No flush of that series may have ended since the views were taken.
    pub fn switch_to(&mut self, series: SeriesId, head: Option<&Head>) {
        self.pages.switch_to(series);
        self.damage = Vec::new();
        self.read_ahead = ReadAhead::default();
        self.hot_rollups = (head.map(|head| head.rollups.clone()).unwrap_or_default(), OnceCell::new());
    }

    /// As [`SeriesPages::list`].
    pub fn list_pages(&mut self, tier: TierId, range: TimeRange) -> Result<()> {
        self.pages.list(&self.views, tier, range)
    }

    fn hot_rollup(&self, tier: TierId) -> Option<&Page> {
        let index = tier.rollup_index()?;
        let (shared, copies) = &self.hot_rollups;
        copies.get_or_init(|| shared.pages(self.steps)).get(index)?.as_ref()
    }

    /// Visits the range of each page of a tier that overlaps `range`, less the ends that are hidden. Reads no page.
    pub fn page_ranges(&mut self, tier: TierId, range: TimeRange, mut visit: impl FnMut(TimeRange)) -> Result<()> {
        if let Some(page) = self.hot_rollup(tier).filter(|page| page.range.overlaps(range)) {
            visit(page.range);
        }
        self.pages.visible_parts(&self.views, tier, range, &mut self.damage, |_, parts| {
            visit(parts[0].hull(parts[parts.len() - 1]));
            Ok(())
        })
    }

    /// Whether a page on disk ends in `range`, at a time that no later tombstone hides.
    pub fn has_page_ending_in(&mut self, tier: TierId, range: TimeRange) -> Result<bool> {
        let mut ends_ms = Vec::new();
        self.views[tier].pages(self.pages.series, range, &mut self.damage, |page| {
            if page.is_tombstone() {
                ends_ms.retain(|&end_ms| !page.range().contains(end_ms));
            } else if range.contains(page.range().end_ms) {
                ends_ms.push(page.range().end_ms);
            }
        })?;
        Ok(!ends_ms.is_empty())
    }

    /// Visits a tier's pages in the order of writing, once for each part of `range` that no later tombstone hides.
    fn read_pages(
        &mut self,
        tier: TierId,
        range: TimeRange,
        mut visit: impl FnMut(&Arc<Points>, TimeRange),
    ) -> Result<()> {
        let mut unreadable = Vec::new();
        self.pages.visible_parts(&self.views, tier, range, &mut self.damage, |page, parts| {
            match self.read_ahead.read(&self.views[tier], page, range, self.caching) {
                Ok(points) => parts.iter().for_each(|part| visit(&points, part.intersect(range))),
                Err(error) if error.is_damage() => unreadable.push(error),
                Err(error) => return Err(error),
            }
            Ok(())
        })?;
        self.damage.append(&mut unreadable);
        Ok(())
    }

    /// The first time in `range` at which any tier has a sample or a bucket's end, or may have had one in a damaged
    /// page. Reads only the pages that begin before the range, so that a gap of any length is passed in one step.
    pub fn next_time_ms(&mut self, range: TimeRange) -> Result<Option<i64>> {
        let mut times = Vec::new();
        for tier in self.views.ids() {
            self.page_ranges(tier, range, |page| {
                times.push(if range.contains(page.start_ms) { page.start_ms } else { page.end_ms })
            })?;
            let mut add_first_times = |samples: &Samples, buckets: &[Bucket]| {
                times.extend(samples.times[samples.positions(range)].first());
                times.extend(Bucket::ending_in(buckets, range).first().map(Bucket::end_ms));
            };
            let start = range.until(range.start_ms);
            self.read_pages(tier, start, |points, _| add_first_times(&points.samples, &points.buckets))?;
            add_first_times(&Samples::default(), &self.readable_hot_points(tier).buckets);
        }
        Ok(times.into_iter().filter(|&time| range.contains(time)).min())
    }

    /// The page that has all of a tier's points in `range`, if there is just one and nothing hides any of those.
    pub fn sole_page(&mut self, tier: TierId, range: TimeRange) -> Result<Option<Arc<Points>>> {
        if self.hot_rollup(tier).is_some_and(|page| page.range.overlaps(range)) {
            return Ok(None);
        }
        let mut sole = None;
        let mut count = 0;
        let known_damage = self.damage.len();
        self.pages.visible_parts(&self.views, tier, range, &mut self.damage, |page, parts| {
            count += 1;
            sole = (count == 1 && parts[0].covers(page.range().intersect(range))).then_some(page);
            Ok(())
        })?;
        // Damage is left to the reads that copy, which may need less of the range.
        let is_intact = self.damage.len() == known_damage;
        self.damage.truncate(known_damage);
        match sole.filter(|_| is_intact).map(|page| self.read_ahead.read(&self.views[tier], page, range, self.caching))
        {
            Some(Err(error)) if error.is_damage() => Ok(None),
            read => read.transpose(),
        }
    }

    /// Appends the raw samples in `range`, in the order of writing.
    pub fn samples(&mut self, range: TimeRange, out: &mut Samples) -> Result<()> {
        self.read_pages(TierId::RAW, range, |points, part| out.extend_from(&points.samples, part))
    }

    /// Reduces sorted samples with distinct times to those that reads and rollups see, for a series that may have lost
    /// raw samples up to `floor_ms`. The result is right for a range if the samples cover its [`Dedup::context`].
    pub fn show(&mut self, floor_ms: Option<i64>, samples: &mut Samples) -> Result<()> {
        if !self.dedup.is_on() && samples.histograms.is_empty() {
            return Ok(());
        }
        self.dedup.thin(samples);
        samples.remove_withdrawals();
        samples.remove(&self.hidden_times(floor_ms, samples)?);
        Ok(())
    }

    /// As [`Dedup::hidden_times`], with the ends of buckets in place of the raw samples up to `floor_ms`.
    pub fn hidden_times(&mut self, floor_ms: Option<i64>, samples: &Samples) -> Result<Vec<i64>> {
        let dedup = self.dedup;
        let mut known = self.bucket_ends(floor_ms, dedup.context(samples.range()))?;
        if known.is_empty() {
            return Ok(dedup.hidden_times(samples));
        }
        known.extend_from(samples, TimeRange::ALL);
        known.sort_and_dedup();
        dedup.thin(&mut known);
        Ok(dedup.hidden_times(&known))
    }

    /// The first and last samples of buckets that lie in `range` and up to `floor_ms`, in no order. They go on hiding
    /// their neighbours once the raw samples are gone. None are needed without deduplication.
    pub fn bucket_ends(&mut self, floor_ms: Option<i64>, range: TimeRange) -> Result<Samples> {
        let lost = floor_ms.map_or(TimeRange::EMPTY, |floor_ms| range.until(floor_ms));
        let mut ends = Samples::default();
        if !self.dedup.is_on() || lost.is_empty() {
            return Ok(ends);
        }
        let known_damage = self.damage.len();
        for tier in self.steps.rollup_tiers() {
            for bucket in self.buckets(tier, lost)? {
                ends.extend([bucket.first, bucket.last].into_iter().filter(|_| bucket.count > 0));
                for end in bucket.histograms.iter().flat_map(|run| [&run.first, &run.last]) {
                    ends.push_histogram(end.time_ms, end.value.clone());
                }
            }
        }
        // Damage to these buckets costs no raw sample, and is left to the reads that need the buckets.
        self.damage.truncate(known_damage);
        ends.retain_from(0, |time_ms| lost.contains(time_ms));
        Ok(ends)
    }

    /// The samples in `range` that reads show, once the sorted `new` samples are written too. They come from what these
    /// tiers have or keep, and a later tier overrides an earlier one.
    pub fn real_samples(
        &mut self,
        tiers: impl IntoIterator<Item = TierId>,
        range: TimeRange,
        new: &Samples,
    ) -> Result<Samples> {
        let context = self.dedup.context(range);
        let mut samples = Samples::default();
        for tier in tiers {
            if tier.is_raw() { self.samples(context, &mut samples)? } else { self.kept(tier, context, &mut samples)? }
        }
        samples.extend_from(new, context);
        samples.sort_and_dedup();
        self.show(self.views[TierId::RAW].highest_floor_ms(), &mut samples)?;
        if self.dedup.is_on() {
            samples.retain_from(0, |time_ms| range.contains(time_ms));
        }
        Ok(samples)
    }

    /// The samples from which a write may make a rollup tier's pages. Those in the cold store are not worth a request.
    pub fn samples_to_keep(&mut self, tier: TierId, range: TimeRange, new: &Samples) -> Result<Samples> {
        let context = self.dedup.context(range);
        let is_local = |&tier: &TierId| !self.views[tier].is_cold_in(context);
        let tiers = Vec::from_iter([tier].into_iter().chain(Some(TierId::RAW).filter(is_local)));
        self.real_samples(tiers, range, new)
    }

    /// Appends the samples in `range` that a rollup tier keeps, in order.
    pub fn kept(&mut self, tier: TierId, range: TimeRange, out: &mut Samples) -> Result<()> {
        let step = self.steps.step(tier);
        let spans = step.widen(range);
        let mut pages = Vec::new();
        self.read_pages(tier, spans, |points, part| pages.push((points.clone(), part)))?;
        if self.hot_rollup(tier).is_some_and(|page| page.range.overlaps(spans)) {
            pages.push((Arc::new(self.readable_hot_points(tier)), spans));
        }
        if pages.iter().all(|(points, _)| points.kept.is_empty()) {
            return Ok(());
        }
        // Samples count only if their page has the newest version of their bucket.
        let mut versions = Vec::new();
        for (nth, (points, part)) in pages.iter().enumerate() {
            let buckets = Bucket::ending_in(&points.buckets, *part);
            versions.extend(buckets.iter().map(|bucket| (step.index(bucket.end_ms()), nth)));
        }
        versions.sort_unstable();
        let newest = Vec::from_iter(versions.chunk_by(|a, b| a.0 == b.0).map(|same| same[same.len() - 1]));
        for run in newest.chunk_by(|a, b| a.1 == b.1 && a.0 + 1 == b.0) {
            let run_spans = step.span(run[0].0).hull(step.span(run[run.len() - 1].0));
            out.extend_from(&pages[run[0].1].0.kept, run_spans.intersect(range));
        }
        Ok(())
    }

    /// The points of a rollup tier's hot page. An undecodable page can only come from a damaged checkpoint, and is
    /// reported as damage to the WAL.
    pub fn hot_points(&self, tier: TierId) -> Result<Points> {
        let Some(page) = self.hot_rollup(tier) else { return Ok(Points::default()) };
        Points::decode(Some(self.steps.step(tier)), page.times(), page.values())
            .map_err(|Malformed| self.root.damage("wal", "hot rollup page", 0))
    }

    /// As `hot_points`, but records the damage and returns no points instead of failing.
    fn readable_hot_points(&mut self, tier: TierId) -> Points {
        self.hot_points(tier).unwrap_or_else(|damage| {
            self.damage.push(damage);
            Points::default()
        })
    }

    /// The buckets of a rollup tier whose spans overlap `range`, in order.
    pub fn buckets(&mut self, tier: TierId, range: TimeRange) -> Result<Vec<Bucket>> {
        let step = self.steps.step(tier);
        let range = step.widen(range);
        let mut buckets = Vec::<Bucket>::new();
        let mut in_order = true;
        let mut add = |page: &[Bucket], part| {
            let page = Bucket::ending_in(page, part);
            if let (Some(last), Some(next)) = (buckets.last(), page.first()) {
                in_order &= step.index(last.end_ms()) < step.index(next.end_ms());
            }
            buckets.extend_from_slice(page);
        };
        self.read_pages(tier, range, |points, part| add(&points.buckets, part))?;
        if self.hot_rollup(tier).is_some_and(|page| page.range.overlaps(range)) {
            add(&self.readable_hot_points(tier).buckets, range);
        }
        if !in_order {
            Bucket::sort_and_dedup(&mut buckets, step);
        }
        Ok(buckets)
    }
}
