//! Packing: which points share a page, and which pages share an extent.

use super::codec::{FULL_PAGE_HISTOGRAM_BYTES, MAX_PAGE_POINTS};
use super::format::page::{Page, PageMaker, Points};
use super::head::cut_phase;
use super::keeping::{self, MAX_KEPT_SAMPLES, SampleSource};
use crate::io::Result;
use crate::model::{Bucket, DAY_MS, Placement, Samples, SeriesId, Step, TimeRange};

/// The length of a flushed rollup page: long enough that a constant series costs next to nothing.
const BUCKETS_PER_PAGE: i64 = 128;
/// The length of a hot rollup page, which every active series holds in memory: a day or so of hourly buckets.
const BUCKETS_PER_HOT_PAGE: i64 = 32;
/// The length of a rollup page in a compacted file, where memory is no concern: a week or two of hourly buckets.
const BUCKETS_PER_LONG_PAGE: usize = 384;
/// The same for a page that may keep its samples, if those fit. At a scrape a minute it is then as long as a raw page.
const BUCKETS_PER_KEEPING_PAGE: usize = 1024;
/// An extent holds a few metrics of this many targets. With one target, a query for one metric would read an extent for
/// each; with 64, no time column would be shared.
const TARGETS_PER_EXTENT: u32 = 8;
/// A page is split at a gap that is this long and most of the page's range, so that one very late sample does not make
/// every query over the months between read it.
const SPLITTING_GAP_MS: u64 = 2 * DAY_MS as u64;

/// Makes raw pages that end where the hot pages did, at the rising times `ends_ms`, and so stay in step with their
/// target.
pub fn raw_pages(samples: &Samples, ends_ms: &[i64], maker: &mut PageMaker) -> Vec<Page> {
    let mut pages = Vec::with_capacity(ends_ms.len());
    let mut start = 0;
    for &end_ms in ends_ms {
        let end = samples.times.partition_point(|&time| time <= end_ms);
        while start < end {
            let times = &samples.times[start..end.min(start + MAX_PAGE_POINTS)];
            let len = len_before_gap(times);
            let len = len_until_full(samples.histogram_sizes(start..start + len)).unwrap_or(len);
            pages.push(maker.raw(samples, start..start + len));
            start += len;
        }
    }
    pages
}

/// How many points fill a page, if their histograms take enough memory for that.
fn len_until_full(sizes: impl Iterator<Item = usize>) -> Option<usize> {
    let mut total = 0;
    for (index, size) in sizes.enumerate() {
        total += size;
        if total >= FULL_PAGE_HISTOGRAM_BYTES {
            return Some(index + 1);
        }
    }
    None
}

/// How many of the points at these times come before a gap that splits a page. All of them if there is no such gap.
fn len_before_gap(times: &[i64]) -> usize {
    let whole_ms = times[times.len() - 1].abs_diff(times[0]);
    if whole_ms <= SPLITTING_GAP_MS {
        return times.len();
    }
    let splits = |pair: &[i64]| pair[1].abs_diff(pair[0]) > SPLITTING_GAP_MS.max(whole_ms / 2);
    times.windows(2).position(splits).map_or(times.len(), |at| at + 1)
}

/// Makes the rollup pages of one series and tier for a flush, a backfill or a delete.
pub struct RollupPacker<'a> {
    pub step: Step,
    pub placement: Placement,
    pub maker: &'a mut PageMaker,
    pub samples_in: SampleSource<'a>,
}

impl RollupPacker<'_> {
    /// Pages that are cut at the same buckets for all series of a target.
    pub fn pages(&mut self, buckets: &[Bucket]) -> Result<Vec<Page>> {
        self.pages_in_phase(buckets, cut_phase(self.placement))
    }

    /// As `pages`, for a series that stays in memory. The last page is short, and becomes the hot one.
    pub fn pages_and_hot_page(&mut self, buckets: &[Bucket]) -> Result<(Vec<Page>, Option<Page>)> {
        let number = |bucket: &Bucket| page_number(bucket, self.step, cut_phase(self.placement), BUCKETS_PER_HOT_PAGE);
        let last = buckets.last().map(number);
        let (full, hot) = buckets.split_at(buckets.partition_point(|bucket| Some(number(bucket)) < last));
        let mut pages = self.pages(full)?;
        pages.extend(self.pages(hot)?);
        let hot = pages.pop();
        Ok((pages, hot))
    }

    /// As `pages`, for buckets that are not followed by a hot page. Buckets that fit one page are not cut, since a cut
    /// would only make work for compaction.
    pub fn last_pages(&mut self, buckets: &[Bucket]) -> Result<Vec<Page>> {
        let index = |end: Option<&Bucket>| end.map_or(0, |end| self.step.index(end.end_ms()));
        let [first, last] = [buckets.first(), buckets.last()].map(index);
        let fits = last.abs_diff(first) < BUCKETS_PER_PAGE as u64;
        self.pages_in_phase(buckets, if fits { first.wrapping_neg() } else { cut_phase(self.placement) })
    }

    fn pages_in_phase(&mut self, buckets: &[Bucket], phase: i64) -> Result<Vec<Page>> {
        let step = self.step;
        let number = |bucket: &Bucket| page_number(bucket, step, phase, BUCKETS_PER_PAGE);
        let mut pages = Vec::new();
        let mut rest = buckets;
        while let Some(first) = rest.first().map(number) {
            let page;
            let len = rest.partition_point(|bucket| number(bucket) == first);
            (page, rest) = rest.split_at(len_until_full(Bucket::histogram_sizes(&rest[..len])).unwrap_or(len));
            pages.extend(keeping::pages(page, step, self.maker, self.samples_in)?);
        }
        Ok(pages)
    }
}

/// As [`RollupPacker::last_pages`], where all real samples that are known are in memory.
pub fn pages_of_known(
    buckets: &[Bucket],
    step: Step,
    placement: Placement,
    known: &Samples,
    maker: &mut PageMaker,
) -> Vec<Page> {
    let samples_in = &mut |range| Ok(known.within(range));
    RollupPacker { step, placement, maker, samples_in }.last_pages(buckets).expect("only reading samples can fail")
}

/// The number of the page that a bucket falls into, if pages have `len` buckets.
fn page_number(bucket: &Bucket, step: Step, phase: i64, len: i64) -> i64 {
    (step.index(bucket.end_ms()) + phase.rem_euclid(len)).div_euclid(len)
}

/// Long pages for buckets that have been virtual, and are folded from these samples.
pub fn materialized_pages(
    buckets: &[Bucket],
    samples: &Samples,
    step: Step,
    maker: &mut PageMaker,
) -> Result<Vec<Page>> {
    let mut samples_in = |range| Ok(samples.within(range));
    let mut pages = Vec::new();
    for page in long_rollup_cuts(buckets, step, keeping::are_slow(buckets).then_some(samples), true) {
        pages.extend(keeping::pages(page, step, maker, &mut samples_in)?);
    }
    Ok(pages)
}

/// Takes as many full pages as there are from the start of `samples`, and with `is_last` the rest too.
pub fn long_raw_pages(samples: &mut Samples, is_last: bool, maker: &mut PageMaker) -> Vec<Page> {
    let mut pages = Vec::new();
    let mut start = 0;
    loop {
        let max_len = (samples.len() - start).min(MAX_PAGE_POINTS);
        let max_len = len_until_full(samples.histogram_sizes(start..start + max_len)).unwrap_or(max_len);
        let Some(len) = long_page_len(&samples.times[start..], max_len, is_last) else { break };
        pages.push(maker.raw(samples, start..start + len));
        start += len;
    }
    if start > 0 {
        *samples = samples.within(TimeRange::ALL.after(pages[pages.len() - 1].range.end_ms));
    }
    pages
}

/// As `long_raw_pages`, for buckets. Those whose samples are in `kept` go on keeping them.
pub fn long_rollup_pages(points: &mut Points, step: Step, is_last: bool, maker: &mut PageMaker) -> Vec<Page> {
    let Points { buckets, kept, .. } = points;
    let keeps = |bucket: &Bucket| !kept.is_empty() && !kept.positions(step.span_at(bucket.end_ms())).is_empty();
    let mut pages = Vec::new();
    let mut packed = 0;
    for run in buckets.chunk_by(|a, b| keeps(a) == keeps(b) && keeping::can_share_page(a, b)) {
        let is_whole = is_last || packed + run.len() < buckets.len();
        for page in long_rollup_cuts(run, step, keeps(&run[0]).then_some(kept), is_whole) {
            let positions = kept.positions(keeping::spans(page, step));
            let fits = (1..=MAX_PAGE_POINTS).contains(&positions.len());
            pages.push(if fits { maker.kept(kept, positions) } else { maker.rollup(step, page) });
            packed += page.len();
        }
    }
    buckets.drain(..packed);
    match buckets.first() {
        Some(first) => kept.drop_before(step.span_at(first.end_ms()).start_ms),
        None => kept.clear(),
    }
    pages
}

/// Cuts as many full pages as there are from the start of `buckets`, and with `is_last` the rest too. If the pages
/// may keep the samples `kept`, those of each page fit it, unless its buckets have too many to keep.
fn long_rollup_cuts<'b>(buckets: &'b [Bucket], step: Step, kept: Option<&Samples>, is_last: bool) -> Vec<&'b [Bucket]> {
    let ends_ms = Vec::from_iter(buckets.iter().map(|bucket| step.span_at(bucket.end_ms()).end_ms));
    let mut pages = Vec::new();
    let mut start = 0;
    loop {
        let max_len = kept.zip(ends_ms.get(start)).map_or(BUCKETS_PER_LONG_PAGE, |(kept, &end_ms)| {
            let first = kept.positions(step.span_at(end_ms)).start;
            let excess_ms = kept.times.get(first + MAX_PAGE_POINTS).copied().unwrap_or(i64::MAX);
            ends_ms[start..]
                .partition_point(|&end_ms| end_ms < excess_ms)
                .clamp(MAX_PAGE_POINTS / MAX_KEPT_SAMPLES, BUCKETS_PER_KEEPING_PAGE)
        });
        let max_len = (buckets.len() - start).min(max_len);
        let max_len = len_until_full(Bucket::histogram_sizes(&buckets[start..start + max_len])).unwrap_or(max_len);
        let Some(len) = long_page_len(&ends_ms[start..], max_len, is_last) else { return pages };
        pages.push(&buckets[start..start + len]);
        start += len;
    }
}

/// How many of the points at these times make the next page, which has room for `max_len`. `None` if the page should
/// wait for more points.
///
/// A full page ends at the roundest time in its second half, so that series which began at different times fall in
/// step, and share their time columns.
fn long_page_len(times: &[i64], max_len: usize, is_last: bool) -> Option<usize> {
    let len = if times.len() > max_len {
        (max_len.div_ceil(2)..=max_len).max_by_key(|&len| ((times[len - 1] ^ times[len]) as u64).ilog2())?
    } else {
        Some(times.len()).filter(|&len| is_last && len > 0)?
    };
    Some(len_before_gap(&times[..len]))
}

/// The pages that one flush has for one tier.
#[derive(Default)]
pub struct Outbox {
    pages: Vec<OutgoingPage>,
    bytes: usize,
}

struct OutgoingPage {
    order: PageOrder,
    series: SeriesId,
    page: Page,
}

/// The sort key by which an outbox's pages are written.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct PageOrder {
    /// Tombstones come first, and so hide nothing of the same flush.
    has_points: bool,
    /// The number of the group of targets that share extents.
    cohort: u32,
    /// The page's position among those of its series, so that pages over the same time lie together.
    position: u32,
    family: u32,
    target: u32,
}

impl Outbox {
    pub fn with_capacity(pages: usize) -> Self {
        Self { pages: Vec::with_capacity(pages), bytes: 0 }
    }

    /// Adds the pages of another outbox, which has other series.
    pub fn absorb(&mut self, other: Self) {
        self.pages.extend(other.pages);
        self.bytes += other.bytes;
    }

    pub fn add(&mut self, series: SeriesId, placement: Placement, pages: Vec<Page>) {
        // Tombstones and other pages are counted apart.
        let mut counts = [0, 0];
        for page in pages {
            let position = counts[usize::from(page.is_tombstone())];
            counts[usize::from(page.is_tombstone())] += 1;
            self.bytes += size_of::<OutgoingPage>() + page.size();
            let order = PageOrder {
                has_points: !page.is_tombstone(),
                cohort: 0,
                position,
                family: placement.family,
                target: placement.target,
            };
            self.pages.push(OutgoingPage { order, series, page });
        }
    }

    pub fn size(&self) -> usize {
        self.bytes
    }

    /// The pages, with those side by side that compress well together and are read together.
    pub fn into_sorted(mut self) -> Vec<(SeriesId, Page)> {
        self.pages.sort_by_key(|page| page.order.target);
        let mut cohort = 0;
        let mut cohort_targets = 0;
        let mut job = None;
        for pages in self.pages.chunk_by_mut(|a, b| a.order.target == b.order.target) {
            let target_job = Some(Placement { target: pages[0].order.target, family: 0 }.job());
            if cohort_targets == TARGETS_PER_EXTENT || target_job != job {
                cohort += 1;
                cohort_targets = 0;
                job = target_job;
            }
            cohort_targets += 1;
            pages.iter_mut().for_each(|page| page.order.cohort = cohort);
        }
        self.pages.sort_unstable_by_key(|page| (page.order, page.series));
        self.pages.into_iter().map(|OutgoingPage { series, page, .. }| (series, page)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Sample;

    #[test]
    fn a_very_late_sample_gets_a_page_of_its_own_and_a_sparse_series_does_not() {
        let ranges = |times: &[i64]| {
            let samples = Samples::from_iter(times.iter().map(|&days| Sample::new(days * DAY_MS, 1.0)));
            let pages = raw_pages(&samples, &[i64::MAX], &mut PageMaker::default());
            Vec::from_iter(pages.iter().map(|page| (page.range.start_ms / DAY_MS, page.range.end_ms / DAY_MS)))
        };
        assert_eq!(ranges(&[-90, 0, 1, 2]), [(-90, -90), (0, 2)]);
        assert_eq!(ranges(&[0, 7, 14, 21]), [(0, 21)]);
    }

    /// Packs a bucket for each of these seconds.
    fn pack<T>(seconds: std::ops::Range<i64>, pack: impl FnOnce(&mut RollupPacker<'_>, &[Bucket]) -> Result<T>) -> T {
        let buckets = Vec::from_iter(seconds.map(|at| Bucket::of_sample(Sample::new(1000 * at, 1.0))));
        let mut packer = RollupPacker {
            step: Step::from_ms(1000).unwrap(),
            placement: Placement::default(),
            maker: &mut PageMaker::default(),
            samples_in: &mut |_| Ok(Samples::default()),
        };
        pack(&mut packer, &buckets).unwrap()
    }

    #[test]
    fn a_stopped_series_is_cut_only_if_it_needs_two_rollup_pages() {
        let pages =
            |count: i64| pack(100..100 + count, |packer, all| Ok([packer.pages(all)?, packer.last_pages(all)?]));
        assert_eq!([0, 128, 129].map(|count| pages(count).map(|pages| pages.len())), [[0, 0], [2, 1], [2, 2]]);
        let [running, stopped] = pages(129);
        assert_eq!(running, stopped, "it is cut where the other series of its target are");
    }

    #[test]
    fn a_hot_rollup_page_has_at_most_32_buckets() {
        let (pages, hot) = pack(0..224, |packer, all| packer.pages_and_hot_page(all));
        let seconds = |page: &Page| (page.range.start_ms / 1000, page.range.end_ms / 1000);
        assert_eq!(Vec::from_iter(pages.iter().chain(&hot).map(seconds)), [(0, 127), (128, 191), (192, 223)]);
    }

    #[test]
    fn long_pages_of_series_that_began_apart_fall_in_step() {
        let ends_ms = |first: i64| {
            let mut samples = Samples::from_iter((first..30_000).map(|scrape| Sample::new(15_000 * scrape, 1.0)));
            let pages = long_raw_pages(&mut samples, false, &mut PageMaker::default());
            assert!((1..=MAX_PAGE_POINTS).contains(&samples.len()));
            Vec::from_iter(pages.iter().rev().take(4).map(|page| page.range.end_ms))
        };
        assert_eq!([ends_ms(700), ends_ms(3001)], [ends_ms(0), ends_ms(0)]);
    }

    #[test]
    fn one_metric_of_many_targets_lies_in_few_extents() {
        let mut outbox = Outbox::default();
        for (target, family) in (0..64).flat_map(|target| (0..64).map(move |family| (target, family))) {
            outbox.add(
                SeriesId(family.into()),
                Placement { target, family },
                vec![Page::new(TimeRange::at(0), &[], &[])],
            );
        }
        let sorted = outbox.into_sorted();
        assert_eq!(sorted.chunks(64).filter(|extent| extent.iter().any(|(series, _)| series.0 == 9)).count(), 8);
    }
}
