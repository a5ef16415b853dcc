//! Rewriting sealed datafiles as if their samples had arrived in order, and nothing had been deleted or replaced.
//!
//! For the times that the files have pages for, the new one holds what the whole tier says, less what the older files
//! say already. So late samples move from newer files into it, and what is overridden, deleted, filtered or thinned out
//! is left behind. Newer files repeat the same or override it as before, which is why writes, deletes and rotation can
//! go on meanwhile, and only the swap needs the tier to itself.

mod strand;

use std::collections::BTreeMap;
use std::time::Instant;

use hashbrown::HashMap;

use super::files::{Draft, Job, PAGES_PER_EXTENT};
use super::page::PageMaker;
use super::{Engine, FilterSet};
use crate::model::{SeriesId, TimeRange};
use crate::system::Result;
use strand::Strand;

/// A job that is done but for the swap.
struct Rewritten {
    draft: Draft,
    /// By a retention filter's key, the newest time that it took.
    filter_floors: BTreeMap<u64, i64>,
    /// The series that have nothing left for the files' times.
    emptied: Vec<SeriesId>,
}

/// The last step of a compaction. It takes a way to flush what is queued and write a checkpoint.
pub type Swap<'a> = dyn Fn(&mut dyn FnMut() -> Result<()>) -> Result<()> + 'a;

/// What compaction needs from the store.
pub trait Caretaker {
    /// Called between small pieces of work. It may sleep, and ends the compaction by saying no.
    fn goes_on(&self) -> bool;
    /// How much of the disk it may take for a while.
    fn spare_bytes(&self) -> u64;
    /// The retention filters of the series that have any, and may have samples in `range`.
    fn filters_in(&self, range: TimeRange) -> Result<HashMap<SeriesId, FilterSet>>;
    /// Runs `swap` while nothing else changes the files.
    fn alone(&self, swap: &Swap<'_>) -> Result<()>;
}

impl Engine {
    /// Seals the open files, and has those tried again that met damage, so that compaction reaches everything.
    pub fn open_all_to_compaction(&self) -> Result<()> {
        self.finish_deletion()?;
        self.tiers.iter().try_for_each(|tier| {
            tier.retry_stuck();
            tier.seal_now()
        })
    }

    /// Does one compaction, for one caller at a time. Returns the series that may now have no samples at all, or
    /// `None` if no compaction is due.
    ///
    /// One that meets damage fails, as it would hide the hole, and is not tried again by itself.
    pub fn compact(&self, caretaker: &dyn Caretaker) -> Result<Option<Vec<SeriesId>>> {
        if self.backfill_from().is_some() {
            return Ok(None);
        }
        let present_ms = self.present_ms();
        for (number, tier) in self.tiers.iter().enumerate() {
            tier.survey(&|| caretaker.goes_on())?;
            let needs_filtering = |range, filtered_ms| self.filters.are_due(number, range, filtered_ms, present_ms);
            if let Some(mut job) = tier.next_job(present_ms, needs_filtering)
                && let Some(room_bytes) =
                    caretaker.spare_bytes().checked_sub(job.inputs.disk_bytes() + job.inputs.cold_bytes())
            {
                job.full_bytes = job.full_bytes.min(room_bytes);
                return self.run(job, caretaker).map(Some);
            }
        }
        Ok(None)
    }

    fn run(&self, job: Job, caretaker: &dyn Caretaker) -> Result<Vec<SeriesId>> {
        let (tier, started) = (&self.tiers[job.tier], Instant::now());
        let rewritten = self.rewrite(&job, caretaker).inspect_err(|error| {
            if error.is_damage() || error.is_missing_object() {
                tier.give_up(&job);
            }
        });
        let Some(Rewritten { draft, filter_floors, emptied }) = rewritten? else { return Ok(Vec::new()) };
        caretaker.alone(&|secure| {
            // As in rotation: all that the rollups need from the samples that go must be durable first.
            if let Some(&floor_ms) = filter_floors.values().max() {
                self.release_overlapping(job.inputs.range().until(floor_ms));
                secure()?;
            }
            tier.swap(&job, &draft, &filter_floors)
        })?;
        let label = [("tier", job.tier.to_string())];
        metrics::counter!("promtier_compactions_total", &label).increment(1);
        metrics::counter!("promtier_compaction_read_bytes_total", &label).increment(job.inputs.data_bytes());
        metrics::counter!("promtier_compaction_written_bytes_total", &label).increment(draft.size());
        metrics::histogram!("promtier_compaction_duration_seconds").record(started.elapsed());
        Ok(emptied)
    }

    /// `None` if it was stopped, or there is nothing to do after all.
    fn rewrite(&self, job: &Job, caretaker: &dyn Caretaker) -> Result<Option<Rewritten>> {
        let (all_series, filters) = (series_as_laid_out(job)?, caretaker.filters_in(job.inputs.range())?);
        if job.is_for_filters && !all_series.iter().any(|series| filters.contains_key(series)) {
            self.tiers[job.tier].skip(job);
            return Ok(None);
        }
        let _local = self.tiers[job.tier].fetch_inputs(job, &|| caretaker.goes_on())?;
        let (draft, mut maker) = (self.tiers[job.tier].draft()?, PageMaker::default());
        let mut out = Rewritten { draft, filter_floors: BTreeMap::new(), emptied: Vec::new() };
        // Series that shared extents go on doing so: each round takes the next page of all that are in a group.
        for group in all_series.chunks(PAGES_PER_EXTENT) {
            let strand = |&series| Strand::new(self, job, series, filters.get(&series).copied().unwrap_or_default());
            let mut strands = group.iter().map(strand).collect::<Result<Vec<_>>>()?;
            while !strands.is_empty() {
                for strand in &mut strands {
                    strand.fill(out.draft.size() < job.full_bytes, &mut maker)?;
                    while let Some(tombstone) = strand.ready.pop_front_if(|page| page.is_tombstone()) {
                        out.draft.push(strand.series, tombstone)?;
                    }
                }
                for strand in &mut strands {
                    strand.ready.pop_front().map_or(Ok(()), |page| out.draft.push(strand.series, page))?;
                }
                for strand in strands.extract_if(.., |strand| strand.is_done()) {
                    out.emptied.extend((!strand.has_points).then_some(strand.series));
                    if let Some((key, floor_ms)) = strand.filter_floor() {
                        out.filter_floors.entry(key).and_modify(|own| *own = floor_ms.max(*own)).or_insert(floor_ms);
                    }
                }
                if !caretaker.goes_on() {
                    return Ok(None);
                }
            }
        }
        out.draft.finish()?;
        Ok(Some(out))
    }

    /// Whether a series has a page in memory or in any file, be it hidden or expired.
    pub fn holds(&self, series: SeriesId) -> Result<bool> {
        let (mut found, mut damage) = (self.memory.with_head(series, |head| head.is_some()), Vec::new());
        for tier in self.tiers.iter().rev() {
            if !found {
                tier.view().pages(series, TimeRange::ALL, &mut damage, |_| found = true)?;
            }
        }
        Ok(found || !damage.is_empty())
    }
}

/// The series in a job's files, in the order of their first extents with points.
fn series_as_laid_out(job: &Job) -> Result<Vec<SeriesId>> {
    let (mut places, mut damage, mut from) = (Vec::new(), Vec::new(), Some(SeriesId(0)));
    while let Some(series) = from.map(|from| job.inputs.next_series(from)).transpose()?.flatten() {
        let mut first = (true, u64::MAX, u32::MAX);
        job.inputs.pages(series, TimeRange::ALL, &mut damage, |page| {
            first = first.min((page.is_tombstone(), page.file_number(), page.offset()));
        })?;
        places.push((first, series));
        from = series.0.checked_add(1).filter(|_| damage.is_empty()).map(SeriesId);
    }
    // A file may be so damaged that its index has no series at all.
    job.inputs.pages(SeriesId(0), TimeRange::ALL, &mut damage, |_| ())?;
    places.sort_unstable();
    damage.pop().map_or_else(|| Ok(places.into_iter().map(|(_, series)| series).collect()), Err)
}
