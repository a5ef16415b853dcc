//! What has been flushed of one series: its pages on disk, and its hot rollup pages.
//!
//! What a tombstone hides is left out here, so that nobody else needs to know of them.
//!
//! A damaged page is left out and noted, so that each caller can decide what a hole means for it.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Engine;
use super::dedup::Dedup;
use super::files::{PageRef, ReadAhead, View};
use super::memory::Head;
use super::page::{Page, Points};
use crate::model::varint::Malformed;
use crate::model::{Bucket, Samples, SeriesId, Step, TimeRange};
use crate::system::{Result, StorageError};

pub struct Stored<'a> {
    /// Of the rollup tiers: tier `n` has `steps[n - 1]`.
    pub steps: &'a [Step],
    pub dedup: Dedup,
    series: SeriesId,
    /// By tier.
    pub views: Vec<Arc<View>>,
    /// By rollup tier, like `steps`.
    pub hot_rollups: Vec<Option<Page>>,
    pub damage: Vec<StorageError>,
    /// Whether the pages that are read stay out of the main cache.
    reads_once: bool,
    pub ahead: ReadAhead,
}

impl Engine {
    /// By tier.
    pub(super) fn views(&self) -> Vec<Arc<View>> {
        // Coarse before fine, the reverse of a flush: no bucket in view is ahead of the samples in view.
        let mut views = Vec::from_iter(self.tiers.iter().rev().map(|tier| tier.view()));
        views.reverse();
        views
    }
}

impl<'a> Stored<'a> {
    /// Takes the series' head as seen under its lock, so that no flush of it ends between that look and this one.
    pub fn new(engine: &'a Engine, series: SeriesId, head: Option<&Head>) -> Self {
        let mut stored = Self::in_views(engine, engine.views());
        stored.turn_to(series, head);
        stored
    }

    /// What some files of one tier hold, for a single pass. They answer for whichever tier is asked.
    pub fn in_files(engine: &'a Engine, series: SeriesId, files: &Arc<View>) -> Self {
        Self { series, reads_once: true, ..Self::in_views(engine, vec![files.clone(); engine.tiers.len()]) }
    }

    /// To be turned to one series after another.
    pub fn in_views(engine: &'a Engine, views: Vec<Arc<View>>) -> Self {
        let (series, hot_rollups, damage, ahead) = Default::default();
        Self { steps: &engine.steps, dedup: engine.dedup, series, views, hot_rollups, damage, reads_once: false, ahead }
    }

    /// No flush of the series may have ended since the views were taken.
    pub fn turn_to(&mut self, series: SeriesId, head: Option<&Head>) {
        (self.series, self.damage, self.ahead) = (series, Vec::new(), ReadAhead::default());
        head.map_or(&[][..], Head::rollups).clone_into(&mut self.hot_rollups);
    }

    fn hot_rollup(&self, tier: usize) -> Option<&Page> {
        self.hot_rollups.get(tier.checked_sub(1)?)?.as_ref()
    }

    /// Visits the range of each page of a tier that overlaps `range`, less the ends that are hidden. Reads no page.
    pub fn page_ranges(&mut self, tier: usize, range: TimeRange, mut visit: impl FnMut(TimeRange)) -> Result<()> {
        self.hot_rollup(tier).map(|page| page.range).filter(|own| own.overlaps(range)).map(&mut visit);
        visible_parts(&self.views[tier], self.series, range, &mut self.damage, |_, parts| {
            visit(parts[0].hull(parts[parts.len() - 1]));
            Ok(())
        })
    }

    /// Whether a page on disk ends in `range`, at a time that no tombstone hides of it.
    pub fn has_page_ending_in(&mut self, tier: usize, range: TimeRange) -> Result<bool> {
        let mut ends_ms = Vec::new();
        self.views[tier].pages(self.series, range, &mut self.damage, |page| {
            if page.is_tombstone() {
                ends_ms.retain(|&end_ms| !page.range().contains(end_ms));
            } else if range.contains(page.range().end_ms) {
                ends_ms.push(page.range().end_ms);
            }
        })?;
        Ok(!ends_ms.is_empty())
    }

    /// Visits a tier's pages in the order of writing, each with a part of `range` that no tombstone hides of it.
    fn read_pages(&mut self, tier: usize, range: TimeRange, mut visit: impl FnMut(&Points, TimeRange)) -> Result<()> {
        let mut unreadable = Vec::new();
        visible_parts(&self.views[tier], self.series, range, &mut self.damage, |page, parts| {
            match self.ahead.read(&self.views[tier], page, range, self.reads_once) {
                Ok(points) => parts.iter().for_each(|part| visit(&points, part.intersect(range))),
                Err(error) if error.is_damage() => unreadable.push(error),
                Err(error) => return Err(error),
            }
            Ok(())
        })?;
        self.damage.append(&mut unreadable);
        Ok(())
    }

    /// The first time in `range` at which any tier has a sample or a bucket's end, or may have had one in a damaged page.
    /// It reads only the pages that begin before the range, so that a gap of any length is passed in one step.
    pub fn next_time_ms(&mut self, range: TimeRange) -> Result<Option<i64>> {
        let mut times = Vec::new();
        for tier in 0..self.views.len() {
            self.page_ranges(tier, range, |page| {
                times.push(if range.contains(page.start_ms) { page.start_ms } else { page.end_ms })
            })?;
            let mut note = |samples: &Samples, buckets: &[Bucket]| {
                times.extend(samples.times[samples.positions(range)].first());
                times.extend(Bucket::ending_in(buckets, range).first().map(Bucket::end_ms));
            };
            let start = range.until(range.start_ms);
            self.read_pages(tier, start, |points, _| note(&points.samples, &points.buckets))?;
            note(&Samples::default(), &self.hot_buckets(tier));
        }
        Ok(times.into_iter().filter(|&time| range.contains(time)).min())
    }

    /// The page that has all of a tier's points in `range`, if there is just one and nothing hides any of those.
    pub fn sole_page(&mut self, tier: usize, range: TimeRange) -> Result<Option<Arc<Points>>> {
        if self.hot_rollup(tier).is_some_and(|page| page.range.overlaps(range)) {
            return Ok(None);
        }
        let (mut sole, mut count, known_damage) = (None, 0, self.damage.len());
        visible_parts(&self.views[tier], self.series, range, &mut self.damage, |page, parts| {
            count += 1;
            sole = (count == 1 && parts[0].covers(page.range().intersect(range))).then_some(page);
            Ok(())
        })?;
        // Damage is left to the reads that copy, which may need less of the range.
        let is_sound = self.damage.drain(known_damage..).len() == 0;
        match sole.filter(|_| is_sound).map(|page| self.ahead.read(&self.views[tier], page, range, false)) {
            Some(Err(error)) if error.is_damage() => Ok(None),
            read => read.transpose(),
        }
    }

    /// Appends the raw samples in `range`, in the order of writing.
    pub fn samples(&mut self, range: TimeRange, out: &mut Samples) -> Result<()> {
        self.read_pages(0, range, |points, part| out.extend_from(&points.samples, part))
    }

    /// The buckets of a rollup tier's hot page.
    pub fn hot_buckets(&self, tier: usize) -> Vec<Bucket> {
        let decode = |page: &Page| Points::decode(Some(self.steps[tier - 1]), page.times(), page.values());
        match self.hot_rollup(tier).map(decode) {
            Some(Ok(points)) => points.buckets,
            // Unreachable short of a forged checkpoint, as the page never left memory unguarded by a checksum.
            Some(Err(Malformed)) | None => Vec::new(),
        }
    }

    /// The buckets of a rollup tier whose spans overlap `range`, in order.
    pub fn buckets(&mut self, tier: usize, range: TimeRange) -> Result<Vec<Bucket>> {
        let step = self.steps[tier - 1];
        let (range, mut buckets, mut in_order) = (step.widen(range), Vec::<Bucket>::new(), true);
        let mut add = |page: &[Bucket], part| {
            let page = Bucket::ending_in(page, part);
            if let (Some(last), Some(next)) = (buckets.last(), page.first()) {
                in_order &= step.index(last.end_ms()) < step.index(next.end_ms());
            }
            buckets.extend_from_slice(page);
        };
        self.read_pages(tier, range, |points, part| add(&points.buckets, part))?;
        if self.hot_rollup(tier).is_some_and(|page| page.range.overlaps(range)) {
            add(&self.hot_buckets(tier), range);
        }
        if !in_order {
            Bucket::settle(&mut buckets, step);
        }
        Ok(buckets)
    }
}

/// The pages of a series that overlap `range`, in the order of writing, each with its parts there that are not hidden.
fn visible_parts<'v>(
    view: &'v View,
    series: SeriesId,
    range: TimeRange,
    damage: &mut Vec<StorageError>,
    mut visit: impl FnMut(PageRef<'v>, &[TimeRange]) -> Result<()>,
) -> Result<()> {
    let mut pages = Vec::new();
    view.pages(series, range, damage, |page| pages.push(page))?;
    if !pages.iter().any(PageRef::is_tombstone) {
        return pages.into_iter().try_for_each(|page| visit(page, &[page.range()]));
    }
    // From the newest page back, with what the later tombstones hide: the ends of disjoint ranges, by their starts.
    let (mut hidden, mut visible) = (BTreeMap::<i64, i64>::new(), Vec::new());
    for page in pages.into_iter().rev() {
        let whole = page.range();
        let earlier = hidden.range(..=whole.end_ms).rev().map(|(&start_ms, &end_ms)| TimeRange::new(start_ms, end_ms));
        let holes = Vec::from_iter(earlier.take_while(|hole| hole.overlaps(whole)));
        if page.is_tombstone() {
            holes.iter().for_each(|hole| _ = hidden.remove(&hole.start_ms));
            let joined = holes.into_iter().fold(whole, TimeRange::hull);
            hidden.insert(joined.start_ms, joined.end_ms);
            continue;
        }
        let (mut parts, mut rest) = (Vec::new(), whole);
        for hole in holes.into_iter().rev() {
            parts.push(rest.before(hole.start_ms));
            rest = rest.after(hole.end_ms);
        }
        parts.push(rest);
        parts.retain(|part| part.overlaps(range));
        visible.extend((!parts.is_empty()).then_some((page, parts)));
    }
    visible.into_iter().rev().try_for_each(|(page, parts)| visit(page, &parts))
}
