//! Compacting one series: its points are read a chunk at a time, and packed into full pages.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::engine::format::page::{Page, PageMaker, Points};
use crate::engine::retention::{FilterSet, Retention};
use crate::engine::stored::Stored;
use crate::engine::tier::{CompactionJob, Tiers, View};
use crate::engine::{dedup, packing};
use crate::io::Result;
use crate::model::{Bucket, Horizon, Samples, SeriesId, Step, TierId, TimeRange};

/// How many pages are decoded together.
const PAGES_PER_CHUNK: usize = 32;
/// An upper bound on the dedup intervals that are read on either side of a chunk.
const DEDUP_MARGIN_INTERVALS: i64 = 4;

/// A time range that is read at once.
struct ReadChunk {
    range: TimeRange,
    /// About how many pages of the tier begin in the range.
    pages: usize,
}

/// The retention filter that keeps the least of a series.
#[derive(Clone, Copy)]
struct StrictestFilter {
    key: u64,
    horizon: Horizon,
}

/// The state of one series in a compaction.
pub struct SeriesCompactor<'a> {
    pub series: SeriesId,
    tier: TierId,
    step: Option<Step>,
    /// The series in the whole tier, in the files before the job's, and in the job's inputs.
    all: Stored<'a>,
    older: Stored<'a>,
    inputs: Stored<'a>,
    /// The times that are still to be read, the oldest last.
    chunks: Vec<ReadChunk>,
    pub filters: FilterSet,
    filter: Option<StrictestFilter>,
    /// The newest point that the filter removed.
    filtered_ms: Option<i64>,
    /// From the oldest sample that deduplication removed to the newest.
    pub thinned: TimeRange,
    /// Points that do not fill a page yet.
    waiting: Points,
    /// The finished pages, in the order in which they must be written.
    pub ready: VecDeque<Page>,
    /// Whether the tier keeps anything for the times read so far.
    pub has_points: bool,
}

impl<'a> SeriesCompactor<'a> {
    pub fn new(
        tiers: &'a Tiers,
        retention: &Retention,
        job: &CompactionJob,
        series: SeriesId,
        filters: FilterSet,
    ) -> Result<Self> {
        let step = tiers[job.tier].options.step;
        let mut ranges = Vec::new();
        job.inputs.pages(series, TimeRange::ALL, &mut Vec::new(), |page| {
            ranges.push(step.map_or(page.range(), |step| step.widen(page.range())));
        })?;
        ranges.sort_unstable_by_key(|range| range.start_ms);
        ranges.dedup_by(|next, kept| {
            let overlaps = kept.overlaps(*next);
            if overlaps {
                *kept = kept.hull(*next);
            }
            overlaps
        });
        let mut ready = VecDeque::new();
        if let [range] = ranges[..]
            && filters.is_empty()
            && (step.is_some() || !retention.dedup().is_on())
            && let Some(page) = only_page(job, series, range)?
        {
            ready.push_back(page);
            ranges.clear();
        }
        let mut starts_ms = Vec::new();
        let hull = ranges.iter().copied().fold(TimeRange::EMPTY, TimeRange::hull);
        job.all.pages(series, hull, &mut Vec::new(), |page| starts_ms.push(page.range().start_ms))?;
        let chunks = read_chunks(&ranges, starts_ms, step);
        // Deduplication reads a little beyond each chunk.
        let margin_ms = retention.dedup().interval_ms().saturating_mul(DEDUP_MARGIN_INTERVALS);
        let listed = TimeRange::new(hull.start_ms.saturating_sub(margin_ms), hull.end_ms.saturating_add(margin_ms));
        let stored = |files: &Arc<View>| {
            files
                .with_page_list(series, listed, chunks.len())
                .map(|files| Stored::in_files(tiers, retention.dedup(), series, &files))
        };
        let all = stored(&job.all)?;
        let older = stored(&job.older)?;
        let inputs = stored(&job.inputs)?;
        let strictest = retention.filters().strictest(filters, job.tier);
        Ok(Self {
            series,
            tier: job.tier,
            step,
            all,
            older,
            inputs,
            chunks,
            filters,
            filter: strictest
                .map(|(key, age_ms)| StrictestFilter { key, horizon: Horizon::of_age(job.present_ms, age_ms) }),
            filtered_ms: None,
            thinned: TimeRange::EMPTY,
            waiting: Points::default(),
            has_points: !ready.is_empty(),
            ready,
        })
    }

    pub fn is_done(&self) -> bool {
        self.ready.is_empty() && self.chunks.is_empty()
    }

    /// The key of the filter that removed points, and the time of the newest removed point.
    pub fn filter_floor(&self) -> Option<(u64, i64)> {
        Some((self.filter?.key, self.filtered_ms?))
    }

    /// Reads until a page is ready or the series ends. Points that only newer files have are moved into the output only
    /// if `absorbs` is set.
    pub fn fill(&mut self, absorbs: bool, maker: &mut PageMaker) -> Result<()> {
        let mut unpacked_pages = 0;
        while let Some(ReadChunk { range: chunk, pages }) =
            self.chunks.pop_if(|_| self.ready.is_empty() || unpacked_pages > 0)
        {
            match self.step {
                None => self.take_samples(chunk, absorbs)?,
                Some(step) => self.take_buckets(chunk, step, absorbs)?,
            }
            if let Some(damage) =
                [&mut self.all, &mut self.older, &mut self.inputs].into_iter().find_map(|stored| stored.damage.pop())
            {
                return Err(damage);
            }
            let is_last = self.chunks.is_empty();
            // Packing goes through all waiting points, so it is not tried after each tiny chunk of a sparse series.
            unpacked_pages += pages;
            if unpacked_pages < PAGES_PER_CHUNK && !is_last {
                continue;
            }
            unpacked_pages = 0;
            self.ready.extend(match self.step {
                None => packing::long_raw_pages(&mut self.waiting.samples, is_last, maker),
                Some(step) => packing::long_rollup_pages(&mut self.waiting, step, is_last, maker),
            });
        }
        Ok(())
    }

    /// Returns whether the retention filter lets a point at this time stay, and records the outcome.
    fn apply_filter(&mut self, time_ms: i64) -> bool {
        let is_kept = self.filter.is_none_or(|filter| time_ms >= filter.horizon.ms());
        self.filtered_ms = self.filtered_ms.max((!is_kept).then_some(time_ms));
        self.has_points |= is_kept;
        is_kept
    }

    fn take_samples(&mut self, chunk: TimeRange, absorbs: bool) -> Result<()> {
        let read = |stored: &mut Stored<'_>, range| {
            let mut samples = Samples::default();
            stored.samples(range, &mut samples)?;
            samples.sort_and_dedup();
            Ok(samples)
        };
        let dedup = self.all.dedup;
        let mut wanted = read(&mut self.all, dedup.widen(chunk))?;
        let older = read(&mut self.older, chunk)?;
        let unthinned = if dedup.is_on() { wanted.times[wanted.positions(chunk)].to_vec() } else { Vec::new() };
        dedup.thin(&mut wanted);
        self.thinned = dedup::displaced(&unthinned, &wanted.times).into_iter().fold(self.thinned, TimeRange::hull);
        wanted.retain_from(0, |time_ms| chunk.contains(time_ms) && self.apply_filter(time_ms));

        let mut same_ms = Vec::new();
        let mut shown_ms = Vec::new();
        for (old_at, old) in older.iter().enumerate() {
            let Ok(at) = wanted.times.binary_search(&old.time_ms) else { continue };
            let is_same = wanted.get(at) == old && wanted.histogram(at) == older.histogram(old_at);
            same_ms.extend(is_same.then_some(old.time_ms));
            shown_ms.extend((is_same || wanted.get(at).replaces(old)).then_some(old.time_ms));
        }
        self.ready.extend(dedup::displaced(&older.times, &shown_ms).into_iter().map(Page::tombstone));
        if !absorbs {
            let inputs = read(&mut self.inputs, chunk)?;
            wanted.retain_from(0, |time_ms| inputs.times.binary_search(&time_ms).is_ok());
        }
        wanted.remove(&same_ms);
        self.waiting.samples.extend_from(&wanted, chunk);
        Ok(())
    }

    fn take_buckets(&mut self, chunk: TimeRange, step: Step, absorbs: bool) -> Result<()> {
        let mut wanted = self.all.buckets(self.tier, chunk)?;
        let older = self.older.buckets(self.tier, chunk)?;
        wanted.retain(|bucket| self.apply_filter(bucket.end_ms()));

        let span = |bucket: &Bucket| step.span_at(bucket.end_ms());
        let ends_ms = |buckets: &[Bucket]| Vec::from_iter(buckets.iter().map(|bucket| span(bucket).end_ms));
        let hidden = dedup::displaced(&ends_ms(&older), &ends_ms(&wanted));
        self.ready.extend(hidden.into_iter().map(|range| Page::tombstone(step.widen(range))));
        if !absorbs {
            let inputs = self.inputs.buckets(self.tier, chunk)?;
            wanted.retain(|bucket| !Bucket::ending_in(&inputs, span(bucket)).is_empty());
        }
        let [mut kept, mut older_kept] = [(); 2].map(|()| Samples::default());
        self.all.kept(self.tier, chunk, &mut kept)?;
        self.older.kept(self.tier, chunk, &mut older_kept)?;
        for bucket in wanted {
            let span = span(&bucket);
            let old = Bucket::ending_in(&older, span).first();
            let is_same = old.is_some_and(|old| old.same_as(&bucket) && old.min_gap_ms <= bucket.min_gap_ms);
            if !is_same || !kept.same_in(&older_kept, span) {
                self.waiting.kept.extend_from(&kept, span);
                self.waiting.buckets.push(bucket);
            }
        }
        Ok(())
    }
}

/// Splits rising, disjoint ranges where they hold the starts of too many pages. The oldest chunk comes last.
fn read_chunks(ranges: &[TimeRange], mut starts_ms: Vec<i64>, step: Option<Step>) -> Vec<ReadChunk> {
    starts_ms.sort_unstable();
    let mut chunks = Vec::with_capacity(ranges.len());
    for mut rest in ranges.iter().copied() {
        while !rest.is_empty() {
            let later_ms = &starts_ms[starts_ms.partition_point(|&start_ms| start_ms <= rest.start_ms)..];
            let range = later_ms.get(PAGES_PER_CHUNK).map_or(rest, |&start_ms| rest.before(start_ms));
            let range = step.map_or(range, |step| step.widen(range));
            chunks.push(ReadChunk { range, pages: 1 + later_ms.partition_point(|&start_ms| start_ms <= range.end_ms) });
            rest = rest.after(range.end_ms);
        }
    }
    chunks.reverse();
    chunks
}

/// The series' page in `range`, still coded, if the whole tier has no other page there. That holds for most pages of a
/// large store.
fn only_page(job: &CompactionJob, series: SeriesId, range: TimeRange) -> Result<Option<Page>> {
    let mut count = 0;
    let mut last = None;
    let mut damage = Vec::new();
    job.all.pages(series, range, &mut damage, |page| {
        count += 1;
        last = Some(page);
    })?;
    last.filter(|page| count == 1 && damage.is_empty() && !page.is_tombstone()).map(|page| page.coded()).transpose()
}
