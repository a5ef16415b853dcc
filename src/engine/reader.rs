//! One series as it was at one moment, across hot, dirty and clean pages.
//!
//! A flush puts pages on disk before it takes them out of memory, and a reader copies memory before it looks at the
//! files. So it may meet a sample twice, which merging undoes, but never miss one.

use std::sync::Arc;

use super::files::{Place, ReadAhead};
use super::memory::HotPage;
use super::page::Points;
use super::stored::Stored;
use super::{Engine, FilterSet, rollup};
use crate::model::{Bucket, Samples, SeriesId, Step, TimeRange};
use crate::system::{Result, StorageError};

pub struct SeriesReader<'a> {
    stored: Stored<'a>,
    /// Oldest first.
    unflushed: Vec<HotPage>,
    /// By tier: what is older has expired.
    horizons: Vec<i64>,
    /// By tier: up to this time retention filters may have cost the series data. Empty if none selects it.
    filter_floors: Vec<Option<i64>>,
}

impl Engine {
    /// A reader for a series within `range`. It keeps the files that it can see on disk, so it should not live long.
    pub fn reader(&self, series: SeriesId, filters: FilterSet, range: TimeRange) -> SeriesReader<'_> {
        let range = rollup::widest_step(&self.steps).widen(range);
        let horizons = self.horizons_of(filters);
        self.memory.with_head(series, |head| {
            let pages = head.into_iter().flat_map(|head| head.raw_pages());
            let unflushed = pages.filter(|page| page.range().overlaps(range)).cloned().collect();
            let stored = Stored::new(self, series, head);
            let views = stored.views.iter().filter(|_| !filters.is_empty());
            let filter_floors = views.map(|view| self.filters.floor_ms(filters, view)).collect();
            SeriesReader { stored, unflushed, horizons, filter_floors }
        })
    }
}

impl<'a> SeriesReader<'a> {
    /// Says that `range` is about to be read, of this series and of those after its place. What is cold of that is
    /// then fetched in few requests.
    pub fn expecting(mut self, place: &Place, range: TimeRange) -> Self {
        self.stored.ahead = ReadAhead::new(place.clone(), range);
        self
    }

    /// The steps of the rollup tiers: tier `n` has `steps()[n - 1]`.
    pub fn steps(&self) -> &'a [Step] {
        self.stored.steps
    }

    /// The part of `range` that has not expired from a tier.
    pub fn retained(&self, tier: usize, range: TimeRange) -> TimeRange {
        range.since(self.horizons[tier])
    }

    /// Up to this time a tier may lack samples that another has. `None` if it lacks none.
    pub fn floor_ms(&self, tier: usize) -> Option<i64> {
        let filtered_ms = self.filter_floors.get(tier).copied().flatten();
        self.stored.views[tier].floor_ms.max(self.horizons[tier].checked_sub(1)).max(filtered_ms)
    }

    /// The damage that reads have had to pass over since the last call.
    pub fn take_damage(&mut self) -> Vec<StorageError> {
        std::mem::take(&mut self.stored.damage)
    }

    /// The ranges of a tier's pages that overlap `range`, in no order. Pages not yet flushed count for every tier.
    pub fn page_ranges(&mut self, tier: usize, range: TimeRange) -> Result<Vec<TimeRange>> {
        let range = self.retained(tier, range);
        let mut ranges = Vec::from_iter(self.unflushed.iter().map(HotPage::range).filter(|page| page.overlaps(range)));
        self.stored.page_ranges(tier, range, |page| ranges.push(page))?;
        Ok(ranges)
    }

    /// Whether the last sample of one of a tier's pages lies in `range` and can be read. Decodes nothing.
    pub fn has_page_ending_in(&mut self, tier: usize, range: TimeRange) -> Result<bool> {
        let range = self.retained(tier, range);
        let is_unflushed = self.unflushed.iter().any(|page| range.contains(page.range().end_ms));
        Ok(is_unflushed || self.stored.has_page_ending_in(tier, range)?)
    }

    /// Whether some samples in or near the reader's range are only in memory.
    pub fn has_unflushed(&self) -> bool {
        !self.unflushed.is_empty()
    }

    /// The clean page whose points in `range` are just what `samples` or `buckets` would copy, if there is one.
    pub fn sole_page(&mut self, tier: usize, range: TimeRange) -> Result<Option<Arc<Points>>> {
        let is_thinned = tier == 0 && self.stored.dedup.is_on();
        let is_unflushed = self.unflushed.iter().any(|page| page.range().overlaps(range));
        if is_thinned || is_unflushed || self.retained(tier, range) != range {
            return Ok(None);
        }
        self.stored.sole_page(tier, range)
    }

    /// Appends the unflushed samples in `range`, in the order of writing.
    fn unflushed(&self, range: TimeRange, out: &mut Samples) {
        for page in self.unflushed.iter().filter(|page| page.range().overlaps(range)) {
            let start = out.len();
            page.decode(out);
            if !range.covers(page.range()) {
                out.retain_from(start, |time_ms| range.contains(time_ms));
            }
        }
    }

    /// Replaces `out` with the raw samples in `range`.
    pub fn samples(&mut self, range: TimeRange, out: &mut Samples) -> Result<()> {
        let range = self.retained(0, range);
        let dedup = self.stored.dedup;
        out.clear();
        self.stored.samples(dedup.widen(range), out)?;
        self.unflushed(dedup.widen(range), out);
        out.settle();
        if dedup.is_on() {
            dedup.thin(out);
            out.retain_from(0, |time_ms| range.contains(time_ms));
        }
        Ok(())
    }

    /// The buckets of a rollup tier whose spans overlap `range`, in order, with the newest samples in them.
    pub fn buckets(&mut self, tier: usize, range: TimeRange) -> Result<Vec<Bucket>> {
        let step = self.steps()[tier - 1];
        let range = self.retained(tier, step.widen(range));
        let mut buckets = self.stored.buckets(tier, range)?;
        let mut new = Samples::default();
        self.unflushed(step.widen(range), &mut new);
        new.settle();
        self.stored.dedup.thin(&mut new);
        if !new.is_empty() {
            let changed = rollup::fold(&mut self.stored, &new, tier..=tier)?.buckets.swap_remove(tier - 1);
            Bucket::overlay(&mut buckets, Bucket::ending_in(&changed, step.widen(range)), step);
        }
        buckets.drain(..buckets.partition_point(|bucket| bucket.end_ms() < range.start_ms));
        Ok(buckets)
    }
}
