//! Deleting a range of some series from every tier.
//!
//! The series are flushed and a checkpoint is written first, so all samples to be deleted lie in datafiles. There,
//! tombstones hide the samples, and each bucket that an end of the range cuts is recomputed from what the finer tiers
//! keep of that bucket.
//!
//! A note on disk lets the next start finish a delete that a crash interrupted, which is safe because a delete is
//! idempotent. While the note may exist the series are not flushed, so the delete can never reach a sample that was
//! written later.
//!
//! ```text
//! note: header | start, signed varint | length in ms varint | series, each a varint from the last | checksum
//! ```

use std::collections::BTreeSet;

use super::{Completion, Maintenance};
use crate::engine::format::page::{Page, PageMaker};
use crate::engine::head::FlushScope;
use crate::engine::packing::{Outbox, RollupPacker};
use crate::engine::rollup;
use crate::engine::stored::Stored;
use crate::engine::tier::{PrefetchHint, ReadAhead};
use crate::io::framing::format::{self, FileKind};
use crate::io::{Folder, Result};
use crate::model::varint::{self, Malformed, Reader};
use crate::model::{Bucket, PerRollup, PerTier, Placement, Samples, SeriesId, Step, TierId, TimeRange};

const NOTE: FileKind = FileKind { magic: *b"PTIERDEL", version: 1 };
pub const DELETION_NOTE: &str = "deleting";
/// How many series' tombstones and buckets are written with one fsync: a few megabytes.
const SERIES_PER_BATCH: usize = 16_384;

/// A delete of one time range of some series.
pub struct Deletion {
    /// Sorted, without duplicates.
    series: Vec<SeriesId>,
    range: TimeRange,
}

impl Deletion {
    pub fn new(mut series: Vec<SeriesId>, range: TimeRange) -> Self {
        series.sort_unstable();
        series.dedup();
        Self { series, range }
    }

    /// The series, sorted and without duplicates.
    pub fn series(&self) -> &[SeriesId] {
        &self.series
    }

    fn includes(&self, series: SeriesId) -> bool {
        self.series.binary_search(&series).is_ok()
    }

    /// Loads the delete that was under way when the folder was last open, if there is one.
    pub(super) fn load(root: &Folder) -> Result<Option<Self>> {
        let note = NOTE.load(root, DELETION_NOTE, "note of a delete", |reader, _| Self::parse(reader))?;
        Ok(note.map(|note| {
            note.unwrap_or_else(|damage| {
                root.reporter().report(&damage, "the last delete may be done only in part, so repeat it");
                Self::new(Vec::new(), TimeRange::ALL)
            })
        }))
    }

    fn parse(mut reader: Reader<'_>) -> std::result::Result<Self, Malformed> {
        let range = TimeRange::read(&mut reader, 0)?;
        let mut series = Vec::new();
        let mut last = 0u64;
        while !reader.is_empty() {
            last = last.wrapping_add(reader.varint()?);
            series.push(SeriesId(last));
        }
        Ok(Self::new(series, range))
    }

    fn to_bytes(&self) -> Vec<u8> {
        let mut out = NOTE.header();
        self.range.put(&mut out, 0);
        let mut last = 0;
        for series in &self.series {
            varint::put(&mut out, series.0 - last);
            last = series.0;
        }
        format::append_checksum(&mut out, 0);
        out
    }
}

impl Maintenance {
    /// Deletes what was written before this call.
    ///
    /// After an error, either nothing is deleted, or the next flush or start finishes the work.
    pub fn delete(&mut self, deletion: Deletion) -> Result<()> {
        self.finish_deletion()?.require_done()?;
        let cells = self.cells_around(deletion.range);
        loop {
            self.heads.queue_for_flush(|head| {
                let is_reached = head.range().overlaps(cells) && deletion.includes(head.series);
                if is_reached { FlushScope::Everything } else { FlushScope::Nothing }
            });
            let flushed = self.flush(1)?;
            self.checkpoint()?;
            // Other series may keep waiting for the cold store.
            if !flushed.is_done() && self.heads.queued().iter().any(|task| deletion.includes(task.series)) {
                return flushed.require_done();
            }
            // A write just after the queuing may have filled a page, whose flush took stored buckets into memory.
            if !self.have_hot_rollups(&deletion.series, cells) {
                break;
            }
        }
        // A delete that has begun blocks its series' flushes. So what it needs from the cold store is read first, and a
        // failure keeps it from beginning.
        if self.cells_at_ends(deletion.range).into_iter().any(|cells| self.tiers.is_cold_in(cells)) {
            for (&series, hint) in deletion.series.iter().zip(PrefetchHint::all_of(deletion.series.clone())) {
                let mut stored = Stored::new(&self.tiers, self.retention.dedup(), series, None);
                stored.read_ahead = ReadAhead::new(hint, TimeRange::EMPTY);
                hidden_by_deleted(&mut stored, deletion.range)?;
                edge_buckets(&mut stored, deletion.range)?;
            }
        }
        self.deletion = Some(deletion);
        self.finish_deletion()?.require_done()
    }

    /// The times whose samples a delete of `range` has to read or change.
    fn cells_around(&self, range: TimeRange) -> TimeRange {
        self.retention.dedup().surroundings(rollup::widest_step(self.tiers.steps()).widen(range))
    }

    fn cells_at_ends(&self, range: TimeRange) -> [TimeRange; 2] {
        [range.start_ms, range.end_ms].map(|end_ms| self.cells_around(TimeRange::at(end_ms)))
    }

    /// Whether a deletion that is under way has yet to work out a bucket from what lies in these cells.
    pub(super) fn deletion_cuts(&self, cells: TimeRange) -> bool {
        let cuts = |deletion: &Deletion| self.cells_at_ends(deletion.range).iter().any(|end| end.overlaps(cells));
        self.deletion.as_ref().is_some_and(cuts)
    }

    /// Whether a deletion that is under way includes this series.
    pub(super) fn is_deleting(&self, series: SeriesId) -> bool {
        self.deletion.as_ref().is_some_and(|deletion| deletion.includes(series))
    }

    /// How many deletions have been carried out since the start.
    pub fn finished_deletions(&self) -> u64 {
        self.finished_deletions
    }

    /// Carries out the deletion that is under way, if there is one.
    pub fn finish_deletion(&mut self) -> Result<Completion> {
        let Some(deletion) = &self.deletion else { return Ok(Completion::Done) };
        let completion = Completion::of(self.apply_deletion(deletion))?;
        if completion.is_done() {
            self.deletion = None;
            self.finished_deletions += 1;
        }
        Ok(completion)
    }

    fn apply_deletion(&self, deletion: &Deletion) -> Result<()> {
        let root = self.tiers.root();
        root.replace(DELETION_NOTE, &deletion.to_bytes())?;
        deletion.series.chunks(SERIES_PER_BATCH).try_for_each(|series| self.delete_batch(series, deletion.range))?;
        self.tiers.save_manifests()?;
        root.remove(DELETION_NOTE)?;
        root.sync()
    }

    fn delete_batch(&self, all_series: &[SeriesId], range: TimeRange) -> Result<()> {
        let mut outboxes = PerTier::from_iter(self.tiers.iter().map(|_| Outbox::default()));
        let mut reached = PerTier::from_iter(self.tiers.iter().map(|_| BTreeSet::new()));
        let mut maker = PageMaker::default();
        for (&series, hint) in all_series.iter().zip(PrefetchHint::all_of(all_series.into())) {
            let mut stored = Stored::new(&self.tiers, self.retention.dedup(), series, None);
            stored.read_ahead = ReadAhead::new(hint, TimeRange::EMPTY);
            let edges = edge_buckets(&mut stored, range)?;
            let duplicates = hidden_by_deleted(&mut stored, range)?;
            for tier in outboxes.ids() {
                let step = self.tiers.steps().step_if_rollup(tier);
                let spans = step.map_or(range, |step| step.widen(range));
                let mut held = TimeRange::EMPTY;
                stored.views[tier].pages(series, spans, &mut Vec::new(), |page| {
                    reached[tier].insert(page.file_number());
                })?;
                stored.page_ranges(tier, spans, |page| held = held.hull(page))?;
                // The new edge buckets override the old ones. No tombstone may hide the old ones, since a crash could
                // come between the tombstone and the new buckets.
                let mut hidden = spans.intersect(held);
                let mut pages = Vec::new();
                if let Some(step) = step {
                    hidden = without_edges(hidden, range, step, &edges[tier].staying_ms);
                    let samples_in = &mut |spans| Ok(edges[tier].samples.within(spans));
                    let mut packer =
                        RollupPacker { step, placement: Placement::default(), maker: &mut maker, samples_in };
                    pages = packer.pages(&edges[tier].changed)?;
                } else {
                    // The duplicates' tombstones come first. Once the deleted samples are gone, a retry could not
                    // determine what those samples hid.
                    pages.extend(duplicates.iter().copied().map(Page::tombstone));
                    for &duplicate in &duplicates {
                        stored.views[TierId::RAW].pages(series, duplicate, &mut Vec::new(), |page| {
                            reached[TierId::RAW].insert(page.file_number());
                        })?;
                    }
                }
                pages.extend((!hidden.is_empty()).then(|| Page::tombstone(hidden)));
                outboxes[tier].add(series, Placement::default(), pages);
            }
        }
        for ((tier, outbox), reached) in self.tiers.iter().zip(outboxes).zip(reached) {
            tier.append(&outbox.into_sorted(), self.now_ms())?;
            tier.picker().mark_deleted(&reached);
        }
        Ok(())
    }
}

/// The stored raw samples outside `range` that only samples inside it hide. They have to be deleted with the range, in
/// the order returned.
fn hidden_by_deleted(stored: &mut Stored<'_>, range: TimeRange) -> Result<Vec<TimeRange>> {
    let dedup = stored.dedup;
    let mut samples = Samples::default();
    if !dedup.is_on() {
        return Ok(Vec::new());
    }
    let [first, last] = [range.start_ms, range.end_ms].map(|end_ms| dedup.surroundings(TimeRange::at(end_ms)));
    for part in [first, last.after(first.end_ms)].into_iter().filter(|part| !part.is_empty()) {
        let mut known = stored.bucket_ends(stored.views[TierId::RAW].highest_floor_ms(), part)?;
        stored.samples(part, &mut known)?;
        known.sort_and_dedup();
        samples.extend_from(&known, part);
    }
    Ok(dedup.revealed_by_deleting(&samples, range))
}

/// A rollup tier's buckets near the ends of a deleted range.
#[derive(Default)]
struct EdgeBuckets {
    /// The new versions of the buckets that lose some of their samples.
    changed: Vec<Bucket>,
    /// The end times of the changed buckets, and of the buckets that lose no sample.
    staying_ms: Vec<i64>,
    /// The real samples that are left near the ends.
    samples: Samples,
}

/// Removes from `hidden` the first and the last bucket span of `range`, if a bucket stays in that span.
fn without_edges(mut hidden: TimeRange, range: TimeRange, step: Step, staying_ms: &[i64]) -> TimeRange {
    let stays_in = |span: &TimeRange| staying_ms.iter().any(|&time_ms| span.contains(time_ms));
    if let Some(first) = Some(step.span_at(range.start_ms)).filter(stays_in) {
        hidden = hidden.after(first.end_ms);
    }
    if let Some(last) = Some(step.span_at(range.end_ms)).filter(stays_in) {
        hidden = hidden.before(last.start_ms);
    }
    hidden
}

/// By rollup tier, what is left of the buckets at the ends of `range`. A bucket that the range cuts keeps only what the
/// finer tiers still have outside the range.
fn edge_buckets(stored: &mut Stored<'_>, range: TimeRange) -> Result<PerRollup<EdgeBuckets>> {
    let steps = stored.steps;
    let grid = rollup::widest_step(stored.steps);
    let mut edges = PerRollup::from_iter(steps.iter().map(|_| EdgeBuckets::default()));
    let mut cells = vec![grid.span_at(range.start_ms), grid.span_at(range.end_ms)];
    cells.dedup();
    for cell in cells.into_iter().filter(|&cell| !steps.is_empty() && !range.covers(cell)) {
        let mut raw = stored.real_samples(steps.tiers().rev(), cell, &Samples::default())?;
        raw.retain_from(0, |time_ms| !range.contains(time_ms));
        let mut finer = Vec::from_iter(Bucket::on_grid(&raw, TimeRange::ALL, steps[0]));
        for ((tier, step), edges) in steps.rollups().zip(edges.iter_mut()) {
            finer = Vec::from_iter(Bucket::regrouped(&finer, step));
            edges.samples.extend_from(&raw, cell);
            // A page may keep a stale marker that lies before its bucket's first number.
            let mut deleted = Samples::default();
            stored.kept(tier, cell.intersect(range), &mut deleted)?;
            let mut fuller = Vec::new();
            for bucket in stored.buckets(tier, cell)? {
                let span = step.span_at(bucket.end_ms());
                let rest = Bucket::in_span(&finer, span);
                if !bucket.range().overlaps(range) && deleted.positions(span).is_empty() {
                    edges.staying_ms.push(bucket.end_ms());
                    fuller.extend((!rest.covers(&bucket)).then_some(bucket));
                } else if !rest.is_empty() {
                    edges.staying_ms.push(rest.end_ms());
                    edges.changed.push(rest);
                }
            }
            Bucket::overlay(&mut finer, &fuller, step);
        }
    }
    Ok(edges)
}
