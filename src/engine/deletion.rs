//! Deleting a range of some series from every tier.
//!
//! The series are flushed and the log is cut first, so all that is to go lies in datafiles. There, tombstones hide it,
//! and each bucket that an end of the range cuts is worked out again from what the finer tiers keep of it.
//!
//! A note on disk lets a start finish what a crash cut short, which is safe because doing it twice changes nothing.
//! While the note may exist they are not flushed, so it can never reach a sample that was written later.
//!
//! ```text
//! note: header | start, signed varint | length in ms varint | series, each a varint from the last | checksum
//! ```

use std::collections::BTreeSet;

use super::files::{Place, ReadAhead};
use super::memory::{Head, Release};
use super::packing::{self, Outbox};
use super::page::{Page, PageMaker};
use super::stored::Stored;
use super::{Engine, rollup};
use crate::model::varint::{self, Malformed, Reader};
use crate::model::{Bucket, Placement, Samples, SeriesId, Step, TimeRange};
use crate::system::format::{self, FileKind};
use crate::system::{Folder, Result};

const NOTE: FileKind = FileKind { magic: *b"PTIERDEL", version: 1 };
pub const DELETION_NOTE: &str = "deleting";
/// How many series' tombstones and buckets are written with one sync: a few megabytes.
const SERIES_PER_BATCH: usize = 16_384;

pub struct Deletion {
    /// Rising.
    series: Vec<SeriesId>,
    range: TimeRange,
}

impl Deletion {
    pub fn new(mut series: Vec<SeriesId>, range: TimeRange) -> Self {
        series.sort_unstable();
        series.dedup();
        Self { series, range }
    }

    /// Rising, each once.
    pub fn series(&self) -> &[SeriesId] {
        &self.series
    }

    /// The one that was under way when the folder was last open.
    pub(super) fn load(root: &Folder) -> Result<Option<Self>> {
        let note = NOTE.load(root, DELETION_NOTE, "note of a delete", Self::parse)?;
        Ok(note.map(|note| {
            note.unwrap_or_else(|damage| {
                damage.report("the last delete may be done only in part, so repeat it");
                Self::new(Vec::new(), TimeRange::ALL)
            })
        }))
    }

    fn parse(mut reader: Reader<'_>) -> std::result::Result<Self, Malformed> {
        let (range, mut series, mut last) = (TimeRange::read(&mut reader, 0)?, Vec::new(), 0u64);
        while !reader.is_empty() {
            last = last.wrapping_add(reader.varint()?);
            series.push(SeriesId(last));
        }
        Ok(Self::new(series, range))
    }

    fn to_bytes(&self) -> Vec<u8> {
        let mut out = NOTE.header();
        self.range.put(&mut out, 0);
        self.series.iter().fold(0, |last, series| {
            varint::put(&mut out, series.0 - last);
            series.0
        });
        format::append_checksum(&mut out, 0);
        out
    }
}

impl Engine {
    /// Deletes what was written before this call. `secure` must flush what is queued and then write a checkpoint,
    /// even if some series have to wait for the cold store.
    ///
    /// After an error, either nothing is deleted, or the next flush or start finishes the work.
    pub fn delete(&self, deletion: Deletion, mut secure: impl FnMut() -> Result<()>) -> Result<()> {
        self.finish_deletion()?;
        let cells = rollup::widest_step(&self.steps).widen(deletion.range);
        let has_hot_rollups = |&series: &SeriesId| {
            let overlaps = |head: &Head| head.rollups().iter().flatten().any(|page| page.range.overlaps(cells));
            self.memory.with_head(series, |head| head.is_some_and(overlaps))
        };
        loop {
            self.memory.release(|head| {
                let is_reached = head.range().overlaps(cells) && deletion.series.binary_search(&head.series).is_ok();
                if is_reached { Release::Everything } else { Release::Nothing }
            });
            let is_own = |series| deletion.series.binary_search(&series).is_ok();
            match secure() {
                Err(error) if error.is_cold() && !self.memory.queued().iter().any(|task| is_own(task.series)) => {}
                secured => secured?,
            }
            // A write just after the release may have filled a page, whose flush took stored buckets into memory.
            if !deletion.series.iter().any(has_hot_rollups) {
                break;
            }
        }
        // A delete that has begun holds up its series' flushes, so one that the cold store would fail does not begin.
        let grid = rollup::widest_step(&self.steps);
        if [deletion.range.start_ms, deletion.range.end_ms].iter().any(|&ms| self.is_cold_in(grid.span_at(ms))) {
            for (&series, place) in deletion.series.iter().zip(Place::all_of(deletion.series.clone())) {
                let mut stored = Stored::new(self, series, None);
                stored.ahead = ReadAhead::new(place, TimeRange::EMPTY);
                edge_buckets(&mut stored, deletion.range)?;
            }
        }
        *self.deletion.lock() = Some(deletion);
        self.finish_deletion()
    }

    /// Whether a deletion that is under way has yet to work out a bucket from what lies in these cells.
    pub(super) fn deletion_cuts(&self, cells: TimeRange) -> bool {
        let pending = self.deletion.lock();
        pending
            .as_ref()
            .is_some_and(|Deletion { range, .. }| cells.contains(range.start_ms) || cells.contains(range.end_ms))
    }

    /// Whether a deletion that is under way is of this series.
    pub(super) fn is_deleting(&self, series: SeriesId) -> bool {
        self.deletion.lock().as_ref().is_some_and(|deletion| deletion.series.binary_search(&series).is_ok())
    }

    /// Carries out the deletion that is under way, if there is one.
    pub fn finish_deletion(&self) -> Result<()> {
        let mut pending = self.deletion.lock();
        let Some(deletion) = &*pending else { return Ok(()) };
        self.root.replace(DELETION_NOTE, &deletion.to_bytes())?;
        deletion.series.chunks(SERIES_PER_BATCH).try_for_each(|series| self.delete_batch(series, deletion.range))?;
        self.tiers.iter().try_for_each(|tier| tier.save_manifest())?;
        self.root.remove(DELETION_NOTE)?;
        self.root.sync()?;
        *pending = None;
        Ok(())
    }

    fn delete_batch(&self, all_series: &[SeriesId], range: TimeRange) -> Result<()> {
        let mut outboxes = Vec::from_iter(self.tiers.iter().map(|_| Outbox::default()));
        let (mut reached, mut maker) = (vec![BTreeSet::new(); self.tiers.len()], PageMaker::default());
        for (&series, place) in all_series.iter().zip(Place::all_of(all_series.into())) {
            let mut stored = Stored::new(self, series, None);
            stored.ahead = ReadAhead::new(place, TimeRange::EMPTY);
            let edges = edge_buckets(&mut stored, range)?;
            for (tier, outbox) in outboxes.iter_mut().enumerate() {
                let step = tier.checked_sub(1).map(|rollup| self.steps[rollup]);
                let (spans, mut held) = (step.map_or(range, |step| step.widen(range)), TimeRange::EMPTY);
                stored.views[tier].pages(series, spans, &mut Vec::new(), |page| {
                    reached[tier].insert(page.file_number());
                })?;
                stored.page_ranges(tier, spans, |page| held = held.hull(page))?;
                // The new edge buckets override the old ones. If a tombstone hid those, a crash could come in between.
                let (mut hidden, mut pages) = (spans.intersect(held), Vec::new());
                if let Some(step) = step {
                    hidden = without_edges(hidden, range, step, &edges[tier - 1].staying);
                    pages = packing::rollup_pages(&edges[tier - 1].changed, step, Placement::default(), &mut maker);
                }
                pages.extend((!hidden.is_empty()).then(|| Page::tombstone(hidden)));
                outbox.add(series, Placement::default(), pages);
            }
        }
        for ((tier, outbox), reached) in self.tiers.iter().zip(outboxes).zip(reached) {
            tier.append(&outbox.into_sorted(), self.clock.now_ms())?;
            tier.mark_deleted(&reached);
        }
        Ok(())
    }
}

/// A rollup tier's buckets near the ends of a deleted range.
#[derive(Clone, Default)]
struct Edges {
    /// Those that lose some of their samples, as they will be.
    changed: Vec<Bucket>,
    /// The last times of those, and of the ones that lose none.
    staying: Vec<i64>,
}

/// Takes off `hidden` the first and the last span of `range`, where a bucket stays in them.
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

/// By rollup tier, what is left of the buckets at the ends of `range`. One that it cuts keeps only what the finer tiers
/// still have outside it.
fn edge_buckets(stored: &mut Stored<'_>, range: TimeRange) -> Result<Vec<Edges>> {
    let (steps, grid) = (stored.steps, rollup::widest_step(stored.steps));
    let mut edges = vec![Edges::default(); steps.len()];
    let mut cells = vec![grid.span_at(range.start_ms), grid.span_at(range.end_ms)];
    cells.dedup();
    for cell in cells.into_iter().filter(|&cell| !steps.is_empty() && !range.covers(cell)) {
        let mut raw = Samples::default();
        stored.samples(cell, &mut raw)?;
        raw.retain_from(0, |time_ms| !range.contains(time_ms));
        raw.settle();
        stored.dedup.thin(&mut raw);
        let mut finer = Vec::from_iter(Bucket::on_grid(&raw, TimeRange::ALL, steps[0]));
        for ((tier, &step), edges) in (1..).zip(steps).zip(&mut edges) {
            finer = Vec::from_iter(Bucket::regrouped(&finer, step));
            let mut fuller = Vec::new();
            for bucket in stored.buckets(tier, cell)? {
                let rest = Bucket::in_span(&finer, step.span_at(bucket.end_ms()));
                if !bucket.range().overlaps(range) {
                    edges.staying.push(bucket.end_ms());
                    fuller.extend((!rest.covers(&bucket)).then_some(bucket));
                } else if !rest.is_empty() {
                    edges.staying.push(rest.end_ms());
                    edges.changed.push(rest);
                }
            }
            Bucket::overlay(&mut finer, &fuller, step);
        }
    }
    Ok(edges)
}
