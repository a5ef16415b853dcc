//! One series as it was at one moment, across hot, dirty and clean pages.
//!
//! A flush puts pages on disk before it takes them out of memory, and a reader copies memory before it looks at the
//! files. So a reader may meet a sample twice, which merging undoes, but never miss one.

use std::borrow::Cow;
use std::sync::Arc;

use smallvec::SmallVec;

use super::ReadBasis;
use crate::engine::format::page::{PageMaker, Points};
use crate::engine::head::{Heads, HotPage};
use crate::engine::retention::{FilterSet, Retention};
use crate::engine::rollup::{self, Folded};
use crate::engine::stored::Stored;
use crate::engine::tier::{Caching, PrefetchHint, ReadAhead, Tiers};
use crate::engine::{keeping, virtual_buckets};
use crate::io::{Result, StorageError};
use crate::model::{Bucket, Horizon, PerTier, Samples, SeriesId, Step, TierId, TierSteps, TimeRange};

/// How many raw pages are decoded together where buckets are worked out from them: at most 4 MiB of floats.
const PAGES_PER_CHUNK: usize = 64;
/// Whether virtual buckets count as keeping their samples is decided for this many at a time, as it is for a page.
const BUCKETS_PER_CELL: i64 = 128;
/// With fewer samples, one late scrape would skew a page's mean interval.
const MIN_SAMPLES_FOR_INTERVAL: usize = 4;

/// Reads the samples and buckets of one series, as they were when the reader was made.
pub struct SeriesReader<'a> {
    stored: Stored<'a>,
    /// The series' dirty and hot raw pages, oldest first. They share their blocks with the head.
    unflushed: SmallVec<[HotPage; 1]>,
    horizons: Cow<'a, PerTier<Horizon>>,
    /// The newest time from which retention filters may have removed data of the series. Empty if no filter selects the
    /// series.
    filter_floors: PerTier<Option<i64>>,
    /// Whether the stored buckets may count samples that the dedup interval hides: during the interval's grace period,
    /// and until the backfill has rewritten the buckets.
    has_unthinned_rollups: bool,
}

impl<'a> SeriesReader<'a> {
    /// A reader for a series that the retention `filters` select, within `range`.
    pub(in crate::engine) fn new(
        tiers: &'a Tiers,
        heads: &Heads,
        retention: &Retention,
        basis: Option<&'a ReadBasis>,
        series: SeriesId,
        filters: FilterSet,
        range: TimeRange,
    ) -> Self {
        let dedup = retention.shown_dedup();
        let range = dedup.context(rollup::widest_step(tiers.steps()).widen(range));
        let horizons = ReadBasis::horizons(basis, retention, filters);
        // This comes before the views are taken, since a backfill is requested before the stored interval changes.
        let is_in_grace = retention.dedup() != dedup;
        heads.with_head(series, |head| {
            let mut unflushed = SmallVec::new();
            if let Some(head) = head {
                head.raw_pages()
                    .filter(|page| page.range().overlaps(range))
                    .for_each(|page| unflushed.push(page.clone()));
            }
            let mut stored = Stored::in_views(tiers, dedup, ReadBasis::views(basis, tiers));
            stored.switch_to(series, head);
            let has_unthinned_rollups =
                is_in_grace || (dedup.is_on() && stored.views.iter().any(|view| view.is_backfilling()));
            let mut filter_floors = PerTier::default();
            if !filters.is_empty() {
                stored
                    .views
                    .iter()
                    .for_each(|view| filter_floors.push(retention.shown_filters().floor_ms(filters, view)));
            }
            Self { stored, unflushed, horizons, filter_floors, has_unthinned_rollups }
        })
    }

    /// Announces that `range` is about to be read, of this series and of those that follow it in `hint`'s selection.
    /// The cold extents among that data are then fetched in few requests.
    pub fn with_prefetch(mut self, hint: &PrefetchHint, range: TimeRange) -> Self {
        self.stored.read_ahead = ReadAhead::new(hint.clone(), range);
        self
    }

    /// Announces that the same read is likely to come again, as a dashboard's does.
    pub fn repeated(mut self) -> Self {
        self.stored.caching = Caching::Repeated;
        self
    }

    pub fn steps(&self) -> &'a TierSteps {
        self.stored.steps
    }

    /// The part of `range` that has not expired from a tier.
    pub fn retained(&self, tier: TierId, range: TimeRange) -> TimeRange {
        self.horizons[tier].retained(range)
    }

    /// A tier's floor: the newest time at which the tier may lack samples that another tier has. `None` if the tier is
    /// complete.
    pub fn floor_ms(&self, tier: TierId) -> Option<i64> {
        let filtered_ms = self.filter_floors.get(tier).copied().flatten();
        self.stored.views[tier].floor_ms.max(self.horizons[tier].floor_ms()).max(filtered_ms)
    }

    /// Whether [`Self::take_damage`] would give any.
    pub fn has_damage(&self) -> bool {
        !self.stored.damage.is_empty()
    }

    /// The damage that reads have had to skip since the last call.
    pub fn take_damage(&mut self) -> Vec<StorageError> {
        std::mem::take(&mut self.stored.damage)
    }

    /// Prepares for several reads of a tier within `range`, which then need no lookup in the datafiles' indexes.
    pub fn list_pages(&mut self, tier: TierId, range: TimeRange) -> Result<()> {
        self.stored.list_pages(tier, self.stored.dedup.context(range))
    }

    /// The ranges of a tier's pages that overlap `range`, in no order. Pages not yet flushed count for every tier, and
    /// raw pages count for a tier that may have virtual buckets of them.
    pub fn page_ranges(&mut self, tier: TierId, range: TimeRange) -> Result<Vec<TimeRange>> {
        let range = self.retained(tier, range);
        let mut ranges = Vec::new();
        self.stored.page_ranges(tier, range, |page| ranges.push(page))?;
        let virtual_part = self.stored.views[tier].virtual_part(range);
        if !virtual_part.is_empty() {
            let step = self.steps().step(tier);
            let stored = TimeRange::joined(ranges.iter().map(|&page| step.widen(page)).collect());
            let virtual_part = self.stored.views[tier].virtual_part(TimeRange::ALL);
            self.stored.page_ranges(TierId::RAW, virtual_part.intersect(range), |page| {
                let page = page.intersect(virtual_part);
                let next = stored.get(stored.partition_point(|spans| spans.end_ms < page.start_ms));
                ranges.extend(next.is_none_or(|spans| !spans.covers(page)).then_some(page));
            })?;
        }
        ranges.extend(self.unflushed.iter().map(HotPage::range).filter(|page| page.overlaps(range)));
        Ok(ranges)
    }

    /// As `page_ranges` for the raw tier, with the rollup pages that [`Self::real_samples`] looks into.
    pub fn real_page_ranges(&mut self, range: TimeRange) -> Result<Vec<TimeRange>> {
        let mut ranges = self.page_ranges(TierId::RAW, range)?;
        let expired = self.expired_part(range);
        for tier in self.steps().rollup_tiers().filter(|_| !expired.is_empty()) {
            ranges.extend(self.page_ranges(tier, expired)?);
        }
        Ok(ranges)
    }

    /// The part of `range` that lies at or below the raw tier's floor.
    pub fn expired_part(&self, range: TimeRange) -> TimeRange {
        self.floor_ms(TierId::RAW).map_or(TimeRange::EMPTY, |floor_ms| range.until(floor_ms))
    }

    /// The end of `range` in which a rollup tier may have virtual buckets and the raw tier has all samples. If that is
    /// not the whole range, it starts with a bucket of every tier.
    pub fn foldable_part(&self, tier: TierId, range: TimeRange) -> TimeRange {
        let after_ms = self.stored.views[tier]
            .virtual_after_ms
            .unwrap_or(i64::MAX)
            .max(self.floor_ms(TierId::RAW).unwrap_or(i64::MIN));
        if after_ms < range.start_ms {
            range
        } else {
            range.after(rollup::widest_step(self.steps()).span_at(after_ms).end_ms)
        }
    }

    /// Whether all of a rollup tier's buckets in `range` are virtual, so that reading them is no quicker than reading
    /// the raw samples.
    pub fn is_virtual(&mut self, tier: TierId, range: TimeRange) -> Result<bool> {
        let range = self.steps().step(tier).widen(range);
        let mut is_virtual = self.stored.views[tier].virtual_part(range) == range;
        if is_virtual {
            self.stored.page_ranges(tier, range, |_| is_virtual = false)?;
        }
        Ok(is_virtual)
    }

    /// Whether the last sample of one of a tier's pages lies in `range` and can be read. Decodes nothing.
    pub fn has_page_ending_in(&mut self, tier: TierId, range: TimeRange) -> Result<bool> {
        let range = self.retained(tier, range);
        let virtual_part = self.stored.views[tier].virtual_part(range);
        Ok(self.unflushed.iter().any(|page| range.contains(page.range().end_ms))
            || self.stored.has_page_ending_in(tier, range)?
            || (!virtual_part.is_empty() && self.stored.has_page_ending_in(TierId::RAW, virtual_part)?))
    }

    /// Whether some samples in or near the reader's range are only in memory.
    pub fn has_unflushed(&self) -> bool {
        !self.unflushed.is_empty()
    }

    /// The mean time between the samples of the newest page in memory, if that page has enough to tell.
    pub fn unflushed_interval_ms(&self) -> Option<u64> {
        let page = self.unflushed.last().filter(|page| page.len() >= MIN_SAMPLES_FOR_INTERVAL)?;
        Some(page.range().end_ms.abs_diff(page.range().start_ms) / (page.len() as u64 - 1))
    }

    /// Whether all raw samples in `range` lie in one page that is still in memory.
    pub fn has_only_one_unflushed_page(&mut self, range: TimeRange) -> Result<bool> {
        let mut is_only = self.unflushed.len() == 1;
        if is_only {
            self.stored.page_ranges(TierId::RAW, range, |_| is_only = false)?;
        }
        Ok(is_only)
    }

    /// The clean page whose points in `range` are just what `samples` or `buckets` would copy, if there is one.
    pub fn sole_page(&mut self, tier: TierId, range: TimeRange) -> Result<Option<Arc<Points>>> {
        let is_thinned = if tier.is_raw() { self.stored.dedup.is_on() } else { self.has_unthinned_rollups };
        let context = self.stored.dedup.context(range);
        let is_unflushed = self.unflushed.iter().any(|page| page.range().overlaps(context));
        if is_thinned || is_unflushed || self.retained(tier, range) != range {
            return Ok(None);
        }
        let Some(points) = self.stored.sole_page(tier, range)? else { return Ok(None) };
        let mut has_virtual = false;
        for gap in self.gaps(tier, range, &points.buckets) {
            self.stored.page_ranges(TierId::RAW, gap, |_| has_virtual = true)?;
        }
        Ok((!has_virtual).then_some(points))
    }

    /// The stretches of `range` in which a tier may have virtual buckets besides the `stored` ones.
    fn gaps(&self, tier: TierId, range: TimeRange, stored: &[Bucket]) -> Vec<TimeRange> {
        match self.stored.views[tier].virtual_part(range) {
            part if part.is_empty() => Vec::new(),
            part => virtual_buckets::gaps(self.steps().step(tier), self.steps().step(tier).widen(part), stored),
        }
    }

    /// Appends the unflushed samples in `range`, in the order of writing.
    fn unflushed(&mut self, range: TimeRange, out: &mut Samples) {
        for page in self.unflushed.iter().filter(|page| page.range().overlaps(range)) {
            if page.decode_within(range, out).is_err() {
                self.stored.damage.push(HotPage::damage(self.stored.root));
            }
        }
    }

    /// Replaces `out` with the raw samples in `range`.
    pub fn samples(&mut self, range: TimeRange, out: &mut Samples) -> Result<()> {
        out.clear();
        self.add_raw_samples(self.retained(TierId::RAW, range), out)
    }

    /// As `samples`, with those that are still stored although deduplication hides them.
    pub fn samples_before_dedup(&mut self, range: TimeRange, out: &mut Samples) -> Result<()> {
        let range = self.retained(TierId::RAW, range);
        out.clear();
        self.stored.samples(range, out)?;
        self.unflushed(range, out);
        out.sort_and_dedup();
        Ok(())
    }

    /// As `samples`, with the samples that rollup pages keep where the raw tier has lost them.
    pub fn real_samples(&mut self, range: TimeRange, out: &mut Samples) -> Result<()> {
        self.samples(range, out)?;
        let expired = self.expired_part(range);
        let mut known = Samples::default();
        let mut spans = Vec::new();
        for tier in self.steps().rollup_tiers().rev() {
            let retained = self.retained(tier, expired);
            if retained.is_empty() {
                continue;
            }
            let step = self.steps().step(tier);
            let start = known.len();
            self.stored.kept(tier, step.widen(retained), &mut known)?;
            let mut rest = &known.times[start..];
            while let Some(span) = rest.first().map(|&time_ms| step.span_at(time_ms)) {
                spans.push(span.intersect(retained));
                rest = &rest[rest.iter().take_while(|&&time_ms| time_ms <= span.end_ms).count()..];
            }
            spans.extend(self.spans_to_be_kept(step, self.stored.views[tier].virtual_part(retained))?);
        }
        spans.retain(|span| !span.is_empty());
        let spans = TimeRange::joined(spans);
        if let Some(hull) = spans.iter().copied().reduce(TimeRange::hull) {
            // Raw samples that reads no longer show may be late ones, which the kept samples do not have yet.
            self.add_raw_samples(hull, &mut known)?;
            spans.into_iter().for_each(|span| out.extend_from(&known, span));
            out.sort_and_dedup();
        }
        Ok(())
    }

    /// The parts of `range` whose virtual buckets would keep their samples if they were written now. The raw samples
    /// have expired there, but are still on disk.
    fn spans_to_be_kept(&mut self, step: Step, range: TimeRange) -> Result<Vec<TimeRange>> {
        let mut spans = Vec::new();
        let Some(grid) = step.ms().checked_mul(BUCKETS_PER_CELL).and_then(Step::from_ms).filter(|_| !range.is_empty())
        else {
            return Ok(spans);
        };
        let mut samples = Samples::default();
        self.add_raw_samples(grid.widen(range), &mut samples)?;
        let mut maker = PageMaker::default();
        let mut rest = grid.widen(range);
        while let Some(&first_ms) = samples.times[samples.positions(rest)].first() {
            let cell = grid.span_at(first_ms);
            spans.extend(keeping::would_keep(&samples, cell, step, &mut maker).then(|| cell.intersect(range)));
            rest = rest.after(cell.end_ms);
        }
        Ok(spans)
    }

    /// Merges the raw samples in `range` into `out`, expired or not, and reduces `out` to what is shown in `range`.
    fn add_raw_samples(&mut self, range: TimeRange, out: &mut Samples) -> Result<()> {
        let dedup = self.stored.dedup;
        self.stored.samples(dedup.context(range), out)?;
        self.unflushed(dedup.context(range), out);
        out.sort_and_dedup();
        let floor_ms =
            self.stored.views[TierId::RAW].floor_ms.max(self.filter_floors.get(TierId::RAW).copied().flatten());
        self.stored.show(floor_ms, out)?;
        if dedup.is_on() {
            out.retain_from(0, |time_ms| range.contains(time_ms));
        }
        Ok(())
    }

    /// The buckets of a rollup tier whose spans overlap `range`, in order, with the newest samples in them.
    pub fn buckets(&mut self, tier: TierId, range: TimeRange) -> Result<Vec<Bucket>> {
        let step = self.steps().step(tier);
        let range = self.retained(tier, step.widen(range));
        let mut buckets = self.stored.buckets(tier, range)?;
        let is_virtual = buckets.is_empty() && self.stored.views[tier].virtual_part(range) == range;
        if !is_virtual && let Some(folded) = self.changes(tier, step.widen(range))? {
            folded.remove_emptied(tier, &mut buckets);
            Bucket::overlay(&mut buckets, Bucket::ending_in(&folded.buckets[tier], step.widen(range)), step);
        }
        for gap in self.gaps(tier, range, &buckets) {
            let mut samples = Samples::default();
            self.add_raw_samples(gap, &mut samples)?;
            let folded = virtual_buckets::fold(&samples, step, &buckets);
            Bucket::overlay(&mut buckets, &folded, step);
        }
        buckets.drain(..buckets.partition_point(|bucket| bucket.end_ms() < range.start_ms));
        Ok(buckets)
    }

    /// How a rollup tier's buckets in `spans` differ from the stored buckets. `None` if they cannot differ.
    fn changes(&mut self, tier: TierId, spans: TimeRange) -> Result<Option<Folded>> {
        let dedup = self.stored.dedup;
        let grid = rollup::widest_step(self.steps());
        let mut rest = if self.has_unthinned_rollups { grid.widen(spans) } else { spans };
        let mut new = Samples::default();
        self.unflushed(dedup.context(rest), &mut new);
        new.sort_and_dedup();
        dedup.thin(&mut new);
        if !self.has_unthinned_rollups {
            return (!new.is_empty()).then(|| rollup::fold(&mut self.stored, &new, tier.through(tier))).transpose();
        }
        // The same work as the backfill will do, wherever there are raw samples.
        let mut pages = Vec::from_iter((!new.is_empty()).then(|| new.range()));
        self.stored.page_ranges(TierId::RAW, dedup.context(rest), |page| pages.push(page))?;
        pages.sort_unstable_by_key(|page| page.start_ms);
        let mut folded = Folded::new(self.steps());
        for group in pages.chunks(PAGES_PER_CHUNK) {
            let hull = group.iter().copied().fold(TimeRange::EMPTY, TimeRange::hull);
            let cells = grid.widen(dedup.context(hull)).intersect(rest);
            if !cells.is_empty() {
                rollup::recompute(&mut self.stored, cells, &new, &mut folded)?;
                rest = rest.after(cells.end_ms);
            }
        }
        Ok(Some(folded))
    }
}
