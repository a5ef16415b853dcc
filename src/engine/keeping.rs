//! Chooses the form of a rollup page: its buckets, or the samples that make them up.
//!
//! A bucket has up to eleven numbers, so a few samples can be smaller. A page that *keeps* them gives the same buckets,
//! and lets readers have the real samples after the raw tier has lost them.

use super::codec::MAX_PAGE_POINTS;
use super::format::page::{Page, PageMaker};
use crate::io::Result;
use crate::model::{Bucket, Samples, Step, TimeRange};

/// The most samples of a bucket that a page keeps: those of an hour at a 5-minute scrape, and one for jitter. More are
/// seldom smaller, and would be slow to read.
pub const MAX_KEPT_SAMPLES: usize = 13;
/// A page whose buckets change between few and many samples more often than this is not split, and keeps none.
const MAX_RUNS: usize = 3;
/// About this many pages share a time column or a shape.
const PAGES_PER_COLUMN: usize = 32;
/// Samples are kept even if they are larger by this fraction, which compaction wins back by linking them.
const TOLERATED_FRACTION: usize = 8;
/// A constant costs the same in both forms but for its times, and this keeps its pages from changing form by chance.
const TOLERATED_BYTES: usize = 2;

/// Gives the real samples that are known in a range, as reads show them. They need not be all.
pub type SampleSource<'a> = &'a mut dyn FnMut(TimeRange) -> Result<Samples>;

/// Whether two buckets may be in one page. A page has one smallest gap for all its buckets, and a gap of 0 would mark the
/// times of exact buckets as estimated.
pub fn can_share_page(a: &Bucket, b: &Bucket) -> bool {
    (a.min_gap_ms == 0) == (b.min_gap_ms == 0)
}

/// Codes buckets that fit one page. The result has several pages if only some of the buckets have estimated times, or can
/// keep their samples.
pub fn pages(buckets: &[Bucket], step: Step, maker: &mut PageMaker, samples_in: SampleSource<'_>) -> Result<Vec<Page>> {
    let mut all = Vec::new();
    for run in buckets.chunk_by(can_share_page) {
        all.extend(pages_of_run(run, step, maker, samples_in)?);
    }
    Ok(all)
}

fn pages_of_run(
    buckets: &[Bucket],
    step: Step,
    maker: &mut PageMaker,
    samples_in: SampleSource<'_>,
) -> Result<Vec<Page>> {
    if !are_slow(buckets) {
        return Ok(vec![maker.rollup(step, buckets)]);
    }
    // The spans between the buckets may have samples too, which are no business of this page.
    let known = samples_in(spans(buckets, step))?;
    let mut samples = Samples::default();
    buckets.iter().for_each(|bucket| samples.extend_from(&known, step.span_at(bucket.end_ms())));
    let can_keep = Vec::from_iter(buckets.iter().map(|bucket| can_keep(bucket, &samples, step)));
    if can_keep.chunk_by(|a, b| a == b).count() > MAX_RUNS {
        return Ok(vec![maker.rollup(step, buckets)]);
    }
    let mut rest = buckets;
    let pages = can_keep.chunk_by(|a, b| a == b).map(|flags| {
        let run;
        (run, rest) = rest.split_at(flags.len());
        let folded = maker.rollup(step, run);
        let positions = samples.positions(spans(run, step));
        let kept = (flags[0] && positions.len() <= MAX_PAGE_POINTS).then(|| maker.kept(&samples, positions));
        kept.filter(|kept| is_smaller(kept, &folded)).unwrap_or(folded)
    });
    Ok(pages.collect())
}

/// Whether a page for the samples in `spans` would keep them. The spans must fit one page.
pub fn would_keep(samples: &Samples, spans: TimeRange, step: Step, maker: &mut PageMaker) -> bool {
    let positions = samples.positions(spans);
    if positions.is_empty() || positions.len() > MAX_PAGE_POINTS {
        return false;
    }
    let buckets = Vec::from_iter(Bucket::on_grid(samples, spans, step));
    buckets.iter().all(|bucket| can_keep(bucket, samples, step))
        && is_smaller(&maker.kept(samples, positions), &maker.rollup(step, &buckets))
}

/// Whether most of these buckets have so few samples that a page might keep them.
pub fn are_slow(buckets: &[Bucket]) -> bool {
    let is_slow = |bucket: &&Bucket| bucket.histograms.is_none() && bucket.count <= MAX_KEPT_SAMPLES as u64;
    2 * buckets.iter().filter(is_slow).count() > buckets.len()
}

/// From the start of the first bucket's span to the end of the last's.
pub fn spans(buckets: &[Bucket], step: Step) -> TimeRange {
    step.widen(TimeRange::new(buckets[0].end_ms(), buckets[buckets.len() - 1].end_ms()))
}

/// Whether a bucket's samples are few, all floats, and all among `samples`.
fn can_keep(bucket: &Bucket, samples: &Samples, step: Step) -> bool {
    let positions = samples.positions(step.span_at(bucket.end_ms()));
    if positions.len() > MAX_KEPT_SAMPLES || samples.histograms_at(positions.clone()).iter().any(Option::is_some) {
        return false;
    }
    let folded = Bucket::of_positions(samples, positions);
    // A sum that was made in parts may differ in its last bits.
    let is_close = |a: f64, b: f64| a == b || (a.is_nan() && b.is_nan()) || (a - b).abs() <= 1e-12 * b.abs();
    is_close(folded.sum, bucket.sum)
        && is_close(folded.reset_loss, bucket.reset_loss)
        && Bucket { sum: bucket.sum, reset_loss: bucket.reset_loss, ..folded }.same_as(bucket)
}

/// Whether the page that keeps samples adds no more to its extent than the page of buckets, give or take a little.
fn is_smaller(kept: &Page, folded: &Page) -> bool {
    let cost = |page: &Page| page.values().len() + page.times().len() / PAGES_PER_COLUMN;
    cost(kept) <= cost(folded) + cost(folded) / TOLERATED_FRACTION + TOLERATED_BYTES
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::format::page::Points;
    use crate::model::Sample;

    /// How many buckets and kept samples each page has, for two samples in each of these buckets.
    fn packed(indexes: &[i64], is_known: fn(i64) -> bool) -> Vec<(usize, usize)> {
        let step = Step::from_ms(10).unwrap();
        let sample = |time_ms: i64| Sample::new(time_ms, (time_ms as f64).sqrt());
        let all = Samples::from_iter((1..=200).map(|nth| sample(5 * nth)));
        let buckets = Vec::from_iter(indexes.iter().map(|&index| Bucket::of_range(&all, step.span(index))));
        let known = &mut |_| Ok(all.iter().filter(|sample| is_known(sample.time_ms)).collect());
        let pages = pages(&buckets, step, &mut PageMaker::default(), known).unwrap();
        let decoded = pages.iter().map(|page| Points::decode(Some(step), page.times(), page.values()).unwrap());
        decoded.map(|points| (points.buckets.len(), points.kept.len())).collect()
    }

    #[test]
    fn a_page_keeps_the_samples_of_its_own_buckets_and_no_others() {
        assert_eq!(packed(&[1, 2, 3, 50, 51, 52], |_| true), [(6, 12)]);
    }

    #[test]
    fn buckets_with_more_samples_than_fit_a_page_keep_none() {
        let step = Step::from_ms(12).unwrap();
        let all = Samples::from_iter((1..=384 * 12).map(|time_ms| Sample::new(time_ms, 1.0)));
        let buckets = Vec::from_iter(Bucket::on_grid(&all, TimeRange::ALL, step));
        let maker = &mut PageMaker::default();
        assert_eq!(pages(&buckets, step, maker, &mut |_| Ok(all.clone())).unwrap(), [maker.rollup(step, &buckets)]);
    }

    #[test]
    fn exact_buckets_stay_exact_beside_one_with_estimated_times_through_a_flush_and_a_compaction() {
        let step = Step::from_ms(100).unwrap();
        let all = Samples::from_iter((1..=400).map(|time_ms| Sample::new(time_ms, 1.0)));
        let mut buckets = Vec::from_iter(Bucket::on_grid(&all, TimeRange::ALL, step));
        buckets[1].min_gap_ms = 0;
        let maker = &mut PageMaker::default();
        let flushed = pages(&buckets, step, maker, &mut |_| Ok(Samples::default())).unwrap();
        let points = &mut Points { buckets, ..Points::default() };
        for pages in [flushed, crate::engine::packing::long_rollup_pages(points, step, true, maker)] {
            let read =
                pages.iter().flat_map(|page| Points::decode(Some(step), page.times(), page.values()).unwrap().buckets);
            assert_eq!(Vec::from_iter(read.map(|bucket| bucket.has_estimated_times())), [false, true, false, false]);
        }
    }

    #[test]
    fn a_bucket_that_lacks_a_sample_keeps_none() {
        let indexes = Vec::from_iter(1..=30);
        assert_eq!(packed(&indexes, |time_ms| time_ms != 105), [(10, 20), (1, 0), (19, 38)]);
        assert_eq!(packed(&indexes, |time_ms| time_ms % 50 != 0), [(30, 0)]);
    }
}
