//! Rewrites one sealed datafile without its data up to a time.
//!
//! Unlike compaction, trimming merges nothing. It copies the remaining pages in their order, and decodes only those
//! that the time cuts through.
//!
//! Invariant: trimming brings no deleted or replaced sample back. Wherever an earlier file still has a page of a
//! series, the series' pages and tombstones stay. That is rare, since a cut goes through the files in the order of
//! writing.

use std::sync::Arc;

use super::Tier;
use super::output::CompactionOutput;
use super::view::{FileEntry, PageRef, View};
use crate::engine::format::index::ExtentSpan;
use crate::engine::format::page::{Page, PageMaker};
use crate::io::{CancelToken, Result};
use crate::model::{Bucket, SeriesId, TimeRange};

/// Differs from the name of a compaction's output, which may be written at the same time. Start-up removes files that
/// end in `.tmp`.
const OUTPUT_NAME: &str = "trimmed.tmp";
/// A cold file is downloaded first if more of its extents than this stay. Otherwise each takes one request.
const MAX_COLD_READS: usize = 16;

/// What a trim keeps of a file's pages, and what it removes.
pub(super) struct TrimPlan {
    /// In the order of writing. A page that loses its middle is listed twice.
    kept: Vec<KeptRange>,
    /// From the oldest removed sample to the newest.
    pub removed: TimeRange,
}

/// The points of one page that lie in `range`, and stay.
struct KeptRange {
    series: SeriesId,
    span: ExtentSpan,
    range: TimeRange,
}

impl TrimPlan {
    /// Plans a trim up to `until_ms`, from indexes alone. `earlier` are the files before `entry`. In a rollup tier
    /// `until_ms` ends a bucket.
    pub fn of(tier: &Tier, entry: &FileEntry, earlier: &[FileEntry], until_ms: i64) -> Result<Self> {
        let old = TimeRange::ALL.until(until_ms);
        let own_range = tier.whole_buckets(entry.summary.range).intersect(old);
        let overlapping = earlier.iter().filter(|other| other.summary.range.overlaps(own_range));
        let earlier = View { files: overlapping.cloned().collect(), ..View::default() };
        let mut trim_plan = Self { kept: Vec::new(), removed: TimeRange::EMPTY };
        if earlier.files.is_empty() && entry.summary.range.end_ms <= until_ms {
            trim_plan.removed = entry.summary.range;
            return Ok(trim_plan);
        }

        let own = View { files: vec![entry.clone()], ..View::default() };
        let mut damage = Vec::new();
        // A file may be so damaged that its index has no series at all.
        own.pages(SeriesId(0), TimeRange::ALL, &mut damage, |_| ())?;
        if let Some(damage) = damage.pop() {
            return Err(damage);
        }
        let mut from = Some(SeriesId(0));
        while let Some(series) = from.map(|from| own.next_series(from)).transpose()?.flatten() {
            let mut guarded = TimeRange::EMPTY;
            earlier.pages(series, own_range, &mut Vec::new(), |page| {
                if !page.is_tombstone() {
                    guarded = guarded.hull(tier.whole_buckets(page.range()).intersect(old));
                }
            })?;
            own.pages(series, TimeRange::ALL, &mut Vec::new(), |page| trim_plan.add(page, until_ms, guarded))?;
            from = series.0.checked_add(1).map(SeriesId);
        }
        trim_plan.kept.sort_by_key(|kept| kept.span.offset);
        Ok(trim_plan)
    }

    /// Keeps what a page has after `until_ms`, or in `guarded`, which ends at that time or before.
    fn add(&mut self, page: PageRef<'_>, until_ms: i64, guarded: TimeRange) {
        let old = page.range().until(until_ms);
        let recent = page.range().after(until_ms);
        let kept = old.intersect(guarded);
        let is_whole = old.is_empty() || kept == old;
        for range in if is_whole { [page.range(), TimeRange::EMPTY] } else { [kept, recent] } {
            if !range.is_empty() {
                self.kept.push(KeptRange { series: page.series, span: page.span, range });
            }
        }
        if !is_whole {
            let removed = if kept.is_empty() { old } else { old.without(kept).fold(TimeRange::EMPTY, TimeRange::hull) };
            self.removed = self.removed.hull(removed);
        }
    }

    pub fn keeps_nothing(&self) -> bool {
        self.kept.is_empty()
    }
}

/// Rewrites a tier's sealed files without their oldest data.
#[derive(Clone, Copy)]
pub(super) struct Trimmer<'a> {
    pub(super) tier: &'a Tier,
}

impl Trimmer<'_> {
    /// Replaces a sealed file with what the plan keeps, and raises the floor. Returns the new file, or `None` if no
    /// points are kept, in which case the caller has to drop the file.
    pub(super) fn trim(self, entry: &FileEntry, trim_plan: &TrimPlan) -> Result<Option<FileEntry>> {
        let extents = trim_plan.kept.chunk_by(|a, b| a.span.offset == b.span.offset).count();
        if entry.file.is_cold() && extents > MAX_COLD_READS {
            match self.tier.offloader().fetch(entry, CancelToken::NEVER) {
                // The missing object may hold only data that the trim removes.
                Err(error) if error.is_missing_object() => {}
                fetched => fetched?,
            }
        }
        let mut output = self.tier.create_output_named(OUTPUT_NAME)?;
        let mut maker = PageMaker::default();
        for kept in &trim_plan.kept {
            if let Some(page) = self.page_of(entry, kept, &mut maker)? {
                output.push_in_order(kept.series, page)?;
            }
        }
        output.finish()?;
        if output.is_empty() { Ok(None) } else { self.swap_trimmed(entry, &output, trim_plan.removed).map(Some) }
    }

    /// The page to write for a kept range, or `None` if the range has no points.
    fn page_of(self, entry: &FileEntry, kept: &KeptRange, maker: &mut PageMaker) -> Result<Option<Page>> {
        let page = PageRef { file: &entry.file, series: kept.series, span: kept.span };
        if page.is_tombstone() {
            return Ok(Some(Page::tombstone(kept.range)));
        }
        if kept.range == page.range() {
            return page.coded().map(Some);
        }
        let points = page.read(super::Caching::Never, &mut || Ok(None))?;
        Ok(match self.tier.options.step {
            None => {
                let positions = points.samples.positions(kept.range);
                (!positions.is_empty()).then(|| maker.raw(&points.samples, positions))
            }
            Some(step) => {
                let buckets = Bucket::ending_in(&points.buckets, kept.range);
                let [Some(first), Some(last)] = [buckets.first(), buckets.last()] else { return Ok(None) };
                let positions = points.kept.positions(step.widen(TimeRange::new(first.end_ms(), last.end_ms())));
                Some(if positions.is_empty() {
                    maker.rollup(step, buckets)
                } else {
                    maker.kept(&points.kept, positions)
                })
            }
        })
    }

    fn swap_trimmed(self, entry: &FileEntry, output: &CompactionOutput, removed: TimeRange) -> Result<FileEntry> {
        let state = &mut *self.tier.state.lock();
        let at = state.files.iter().position(|own| Arc::ptr_eq(&own.file, &entry.file));
        let at = at.expect("only the holder of the maintenance lock removes or replaces files");
        let mut compaction = state.files[at].compaction;
        compaction.is_compacted &= !compaction.replacing;
        // Scoring the file again lets compaction merge a small remainder with its neighbours.
        compaction.is_scored &= output.size() > super::picker::SMALL_FILE_BYTES;
        self.tier.install(state, at, output, &[], compaction, |manifest| {
            manifest.floor_ms = manifest.floor_ms.max(removed.last_ms());
        })?;
        Ok(state.files[at].clone())
    }
}
