//! All that one active series has in memory: its hot page, its dirty pages, and a hot page for each rollup tier.
//!
//! Invariant: the rollups, in memory and on disk, account for every sample of the series except those in the hot and
//! dirty pages. A flush moves samples from these to a datafile and into the rollups in one step.
//!
//! Pages are cut at times that depend on the scrape target alone. So a target's pages share their time columns on disk,
//! and flushes are spread over time because targets differ.

use std::sync::Arc;

use super::flatness::Flatness;
use super::hot_page::HotPage;
use super::hot_rollups::HotRollups;
use super::shared_bytes::SharedBytes;
use super::stragglers::Stragglers;
use crate::engine::codec::MAX_PAGE_POINTS;
use crate::engine::dedup::Dedup;
use crate::model::histogram::Histogram;
use crate::model::{HOUR_MS, MINUTE_MS, Placement, Plateau, Sample, Samples, SeriesId, TimeRange};

/// A page spans the first power of two of milliseconds that holds this many scrapes.
const PAGE_SCRAPES: u64 = 1024;
/// About 37 hours. Slower series get shorter pages rather than stay in every checkpoint for weeks.
const MAX_PAGE_SPAN_MS: u64 = 1 << 27;
/// How many samples show the scrape interval well enough, even when they arrive out of order.
const SAMPLES_TO_PLAN_CUT: usize = 16;
/// Targets cut their pages at one of this many times. More would spread flushes further, but leave fewer targets to
/// share an extent.
const CUT_GROUPS: u32 = 16;

/// The fewest samples in a block of a hot page. Longer blocks are smaller for their samples, but wait in a longer log.
const BLOCK_SAMPLES: usize = 128;
/// Blocks have one of this many lengths, by their target, so that different targets code theirs at different scrapes.
const BLOCK_LENGTHS: u32 = 16;

/// How often `Head::note_sweep` is called.
pub const SWEEP_INTERVAL_MS: i64 = 5 * MINUTE_MS;
/// Three times Prometheus's lookback: by then a series has ended for its users too.
const MIN_IDLE_MS: u64 = 15 * MINUTE_MS as u64;
/// For a series whose interval is not known yet, so that hourly ones are not flushed sample by sample.
const FIRST_SAMPLE_IDLE_MS: u64 = 70 * MINUTE_MS as u64;
const MAX_IDLE_MS: u64 = 6 * HOUR_MS as u64;

/// An arbitrary number that is the same for the targets of one cut group.
pub fn cut_phase(placement: Placement) -> i64 {
    u64::from(placement.target % CUT_GROUPS).wrapping_mul(0x9e37_79b9_7f4a_7c15) as i64
}

/// One series' pages in memory, and when they are to be cut and flushed.
pub struct Head {
    pub series: SeriesId,
    pub placement: Placement,
    pub hot: HotPage,
    /// Of the hot page.
    flatness: Flatness,
    /// A sample after this time starts a new page.
    cut_after_ms: i64,
    /// Boxed, since a head seldom has any.
    dirty: Option<Box<DirtyPages>>,
    pub rollups: HotRollups,
    /// How many sweeps have passed since the last sample.
    idle_sweeps: u8,
    /// Whether the series waits for a flush.
    pub queued: bool,
    /// Whether the next flush is to write its rollups too, so that it can leave memory.
    pub draining: bool,
    /// Whether that flush is to cut the hot page first. Cutting the pages of all series at once would take memory.
    pub awaits_cut: bool,
}

/// A head's dirty pages, oldest first.
#[derive(Default)]
struct DirtyPages(Vec<HotPage>);

impl Head {
    pub fn new(series: SeriesId, placement: Placement) -> Self {
        let hot = HotPage::default();
        Self {
            series,
            placement,
            hot,
            flatness: Flatness::UNKNOWN,
            cut_after_ms: i64::MAX,
            dirty: None,
            rollups: HotRollups::default(),
            idle_sweeps: 0,
            queued: false,
            draining: false,
            awaits_cut: false,
        }
    }

    /// Whether the hot page must be cut before it takes this sample.
    #[inline]
    pub fn is_full_for(&self, sample: Sample) -> bool {
        sample.time_ms > self.cut_after_ms || self.hot.len() >= MAX_PAGE_POINTS
    }

    /// Whether the hot page is to seal a block before it takes another float.
    #[inline]
    pub fn is_due_for_block(&self) -> bool {
        self.hot.is_due_for_block(BLOCK_SAMPLES + (self.placement.target % BLOCK_LENGTHS) as usize)
    }

    /// Returns by how many bytes the hot page has grown.
    #[inline(always)]
    pub fn push(&mut self, sample: Sample, dedup: Dedup) -> usize {
        self.flatness = self.flatness.after(&self.hot, sample);
        let grown_bytes = self.hot.push(sample);
        self.note_push(dedup);
        grown_bytes
    }

    /// Cuts the hot page first if it is full.
    pub fn push_histogram(&mut self, sample: Sample, histogram: &Arc<Histogram>, dedup: Dedup) {
        if self.is_full_for(sample) || self.hot.is_full_of_histograms() {
            self.cut();
        }
        self.hot.push_histogram(sample.time_ms, histogram);
        self.flatness = Flatness::UNEVEN;
        self.note_push(dedup);
    }

    #[inline]
    fn note_push(&mut self, dedup: Dedup) {
        self.idle_sweeps = 0;
        if self.hot.len() == SAMPLES_TO_PLAN_CUT {
            self.plan_cut(dedup);
        }
    }

    /// Picks the time at which the hot page ends, if the page has enough samples to show their interval.
    pub fn plan_cut(&mut self, dedup: Dedup) {
        if self.hot.len() < SAMPLES_TO_PLAN_CUT {
            return;
        }
        let range = self.hot.range();
        let interval_ms = self.interval_ms().max(dedup.interval_ms() as u64).min(MAX_PAGE_SPAN_MS / PAGE_SCRAPES);
        let span_ms = (interval_ms * PAGE_SCRAPES).next_power_of_two() as i64;
        // A series that starts just before its target's cut skips that one, and is in step from the next.
        let earliest_ms = range.end_ms.max(range.start_ms.saturating_add(span_ms / 4));
        let wait_ms = cut_phase(self.placement).wrapping_sub(earliest_ms) & (span_ms - 1);
        self.cut_after_ms = earliest_ms.saturating_add(wait_ms);
    }

    /// The usual time between the hot page's samples. The page must have at least two.
    fn interval_ms(&self) -> u64 {
        let range = self.hot.range();
        let last_ms = self.hot.gap_ms();
        let mean_ms = range.end_ms.abs_diff(range.start_ms) / (self.hot.len() as u64 - 1);
        if mean_ms.abs_diff(last_ms) <= last_ms / 32 {
            return last_ms;
        }
        // Scrapes were missed, repeated or reordered, or two senders alternate. So each gap is measured over two
        // samples.
        let mut samples = Samples::default();
        // An undecodable block is for the flush to report.
        _ = self.hot.decode(&mut samples);
        samples.sort_and_dedup();
        let mut gaps_ms = Vec::from_iter(samples.times.windows(3).map(|times| times[2].abs_diff(times[0]) / 2));
        gaps_ms.sort_unstable();
        gaps_ms.get(gaps_ms.len() / 4).copied().unwrap_or(MAX_PAGE_SPAN_MS)
    }

    /// The samples that belong with the oldest `dirty_pages` but came after the cut, and a copy of the page that has
    /// them.
    pub fn stragglers(&self, dirty_pages: usize, dedup: Dedup) -> Option<(Stragglers, HotPage)> {
        let flushed = self.dirty()[..dirty_pages].iter().map(HotPage::range).fold(TimeRange::EMPTY, TimeRange::hull);
        let next = self.raw_pages().nth(dirty_pages)?;
        Stragglers::until(dedup.widen(flushed).last_ms()?, next).map(|stragglers| (stragglers, next.clone()))
    }

    /// Removes the oldest dirty pages and their stragglers, which a flush has written.
    pub fn remove_flushed(&mut self, dirty_pages: usize, stragglers: Option<Stragglers>) {
        let mut dirty = self.dirty.take().map(|dirty| dirty.0).unwrap_or_default().split_off(dirty_pages);
        if let Some(stragglers) = stragglers {
            stragglers.remove_from(dirty.first_mut().unwrap_or(&mut self.hot));
            dirty.retain(|page| !page.is_empty());
            self.flatness = Flatness::UNKNOWN;
        }
        self.set_dirty(dirty);
    }

    /// The raw samples in memory, if they are a plateau in the hot page and that page overlaps `range`.
    pub fn plateau(&mut self, range: TimeRange) -> Option<Plateau> {
        if self.dirty.is_some() || !self.hot.range().overlaps(range) {
            return None;
        } else if self.flatness == Flatness::UNKNOWN {
            self.flatness = Flatness::of(&self.hot);
        }
        self.flatness.plateau(&self.hot)
    }

    /// Makes the hot page dirty, unless it is empty.
    pub fn cut(&mut self) {
        self.cut_after_ms = i64::MAX;
        self.awaits_cut = false;
        if !self.hot.is_empty() {
            let dirty = &mut self.dirty.get_or_insert_default().0;
            if dirty.is_empty() {
                dirty.reserve_exact(1);
            }
            dirty.push(std::mem::take(&mut self.hot));
        }
    }

    /// Counts a sweep, and returns whether the series has been silent for long enough to have stopped.
    pub fn note_sweep(&mut self) -> bool {
        let silent_ms = u64::from(self.idle_sweeps) * SWEEP_INTERVAL_MS as u64;
        self.idle_sweeps = self.idle_sweeps.saturating_add(1);
        let limit_ms = match self.hot.gap_ms() {
            // An empty page does not mean a new series: its samples were flushed so that a datafile could be dropped.
            0 if !self.hot.is_empty() => FIRST_SAMPLE_IDLE_MS,
            gap_ms => gap_ms.saturating_mul(3).clamp(MIN_IDLE_MS, MAX_IDLE_MS),
        };
        silent_ms >= limit_ms
    }

    /// Sets the idle time, which a checkpoint does not record, to the age of the newest sample. Otherwise frequent
    /// restarts would keep every series that has ever stopped in memory.
    pub fn resume(&mut self, now_ms: i64) {
        let sweeps = now_ms.saturating_sub(self.range().end_ms) / SWEEP_INTERVAL_MS;
        self.idle_sweeps = sweeps.clamp(0, u8::MAX.into()) as u8;
    }

    pub fn dirty(&self) -> &[HotPage] {
        self.dirty.as_ref().map_or(&[], |dirty| &dirty.0)
    }

    pub fn set_dirty(&mut self, pages: Vec<HotPage>) {
        self.dirty = (!pages.is_empty()).then(|| Box::new(DirtyPages(pages)));
    }

    /// The pieces of the head that never change.
    pub(super) fn shared_bytes(&mut self) -> impl Iterator<Item = &mut SharedBytes> {
        let pages = self.dirty.iter_mut().flat_map(|dirty| &mut dirty.0).chain([&mut self.hot]);
        pages.map(HotPage::shared_bytes).chain([&mut self.rollups.0]).filter(|piece| piece.size() > 0)
    }

    /// The dirty pages and the hot one, oldest first.
    pub fn raw_pages(&self) -> impl Iterator<Item = &HotPage> {
        self.dirty().iter().chain([&self.hot]).filter(|page| !page.is_empty())
    }

    /// The memory that the head's pages take.
    pub fn page_bytes(&self) -> usize {
        self.raw_pages().map(HotPage::heap_bytes).sum::<usize>() + self.rollups.size()
    }

    /// From the oldest sample that the head's pages cover to the newest.
    pub fn range(&self) -> TimeRange {
        self.raw_pages().map(HotPage::range).chain(self.rollups.ranges()).fold(TimeRange::EMPTY, TimeRange::hull)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The times after which a series scraped every 15 s is cut.
    fn cuts(target: u32, first_scrape: i64) -> Vec<i64> {
        let mut head = Head::new(SeriesId(1), Placement { target, family: first_scrape as u32 });
        for sample in (first_scrape..6000).map(|scrape| Sample::new(15_000 * scrape, 1.0)) {
            if head.is_full_for(sample) {
                head.cut();
            }
            head.push(sample, Dedup::new(None));
        }
        head.dirty().iter().map(|page| page.range().end_ms).collect()
    }

    #[test]
    fn the_series_of_a_target_fall_in_step_and_targets_differ() {
        assert!(cuts(5, 0).ends_with(&cuts(5, 1500)) && cuts(5, 1500).len() >= 3);
        let last_cuts = std::collections::BTreeSet::from_iter((0..100).map(|target| cuts(target, 0).pop()));
        assert!(last_cuts.len() >= 12, "{last_cuts:?}");
    }
}
