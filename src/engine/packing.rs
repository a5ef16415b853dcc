//! Packing: which points share a page, and which pages share an extent.

use super::codec::{FULL_PAGE_HISTOGRAM_BYTES, MAX_PAGE_POINTS};
use super::format::page::{Page, PageMaker};
use super::head::cut_phase;
use crate::model::{Bucket, DAY_MS, Placement, Samples, SeriesId, Step, TimeRange};

/// The length of a rollup page: long enough that a constant series costs next to nothing, and short enough to keep in
/// memory while the page fills.
const BUCKETS_PER_PAGE: i64 = 128;
/// The length of a rollup page in a compacted file, where memory is no concern: a week or two of hourly buckets.
const BUCKETS_PER_LONG_PAGE: usize = 384;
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

/// Makes rollup pages, cut at the same buckets for all series of a target.
pub fn rollup_pages(buckets: &[Bucket], step: Step, placement: Placement, maker: &mut PageMaker) -> Vec<Page> {
    rollup_pages_in_phase(buckets, step, cut_phase(placement), maker)
}

/// As `rollup_pages`, for a series that leaves memory. Buckets that fit one page are not cut, since a cut would only
/// make work for compaction.
pub fn last_rollup_pages(buckets: &[Bucket], step: Step, placement: Placement, maker: &mut PageMaker) -> Vec<Page> {
    let [first, last] = [buckets.first(), buckets.last()].map(|end| end.map_or(0, |end| step.index(end.end_ms())));
    let fits = last.abs_diff(first) < BUCKETS_PER_PAGE as u64;
    rollup_pages_in_phase(buckets, step, if fits { first.wrapping_neg() } else { cut_phase(placement) }, maker)
}

fn rollup_pages_in_phase(buckets: &[Bucket], step: Step, phase: i64, maker: &mut PageMaker) -> Vec<Page> {
    let phase = phase.rem_euclid(BUCKETS_PER_PAGE);
    let page_number = |bucket: &Bucket| (step.index(bucket.end_ms()) + phase).div_euclid(BUCKETS_PER_PAGE);
    let mut pages = Vec::new();
    let mut rest = buckets;
    while let Some(number) = rest.first().map(page_number) {
        let page;
        let len = rest.partition_point(|bucket| page_number(bucket) == number);
        (page, rest) = rest.split_at(len_until_full(Bucket::histogram_sizes(&rest[..len])).unwrap_or(len));
        pages.push(maker.rollup(step, page));
    }
    pages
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
        let all = std::mem::take(samples);
        let last_ms = pages[pages.len() - 1].range.end_ms;
        samples.extend_from(&all, TimeRange::ALL.after(last_ms));
    }
    pages
}

/// As `long_raw_pages`, for buckets.
pub fn long_rollup_pages(buckets: &mut Vec<Bucket>, step: Step, is_last: bool, maker: &mut PageMaker) -> Vec<Page> {
    let ends_ms = Vec::from_iter(buckets.iter().map(|bucket| step.span_at(bucket.end_ms()).end_ms));
    let mut pages = Vec::new();
    let mut start = 0;
    loop {
        let max_len = (buckets.len() - start).min(BUCKETS_PER_LONG_PAGE);
        let max_len = len_until_full(Bucket::histogram_sizes(&buckets[start..start + max_len])).unwrap_or(max_len);
        let Some(len) = long_page_len(&ends_ms[start..], max_len, is_last) else { break };
        pages.push(maker.rollup(step, &buckets[start..start + len]));
        start += len;
    }
    buckets.drain(..start);
    pages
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

    #[test]
    fn a_stopped_series_is_cut_only_if_it_needs_two_rollup_pages() {
        let step = Step::from_ms(1000).unwrap();
        let pages = |count: i64| {
            let buckets = Vec::from_iter((100..100 + count).map(|at| Bucket::of_sample(Sample::new(1000 * at, 1.0))));
            [rollup_pages, last_rollup_pages]
                .map(|cut| cut(&buckets, step, Placement::default(), &mut PageMaker::default()))
        };
        assert_eq!([0, 128, 129].map(|count| pages(count).map(|pages| pages.len())), [[0, 0], [2, 1], [2, 2]]);
        let [running, stopped] = pages(129);
        assert_eq!(running, stopped, "it is cut where the other series of its target are");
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
