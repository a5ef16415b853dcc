//! Compaction: rewriting sealed datafiles as if their samples had arrived in order, and nothing had been deleted or
//! replaced.
//!
//! A compaction merges the data of all the tier's files for the times at which its inputs have pages, and drops what an
//! older file already holds. So late samples move from newer files into the output, and whatever is overridden,
//! deleted, filtered or thinned out is left behind. Newer files repeat or override the output just as they did the
//! inputs. Writes, deletes and rotation can therefore run meanwhile, and only the swap needs the maintenance lock.

mod series;

use std::collections::BTreeMap;
use std::time::Instant;

use hashbrown::HashMap;

use super::format::extent::MAX_PAGES as PAGES_PER_EXTENT;
use super::format::page::PageMaker;
use super::retention::{FilterSet, Retention};
use super::tier::{CompactionJob, CompactionOutput, Tier, Tiers};
use super::virtual_buckets::Expiring;
use crate::io::{CancelToken, Result};
use crate::model::{SeriesId, TimeRange};
use series::SeriesCompactor;

/// A compaction that has been picked. The caller runs [`Self::rewrite`], and then commits the result under the
/// maintenance lock.
pub struct Compaction<'a> {
    tiers: &'a Tiers,
    retention: &'a Retention,
    job: CompactionJob,
    started: Instant,
}

/// A compaction that is done but for the swap of the files.
pub struct Rewritten<'a> {
    compaction: &'a Compaction<'a>,
    output: CompactionOutput,
    /// By a retention filter's key, the time of the newest point that the filter removed.
    filter_floors: BTreeMap<u64, i64>,
    /// The series that have nothing left for the files' times.
    emptied: Vec<SeriesId>,
    /// From the oldest sample that deduplication removed to the newest.
    thinned: TimeRange,
    /// The raw samples that the filters removed, unless their virtual buckets have been written since.
    pub(super) expiring: Vec<Expiring>,
}

impl<'a> Compaction<'a> {
    /// The next compaction that is due, and whose inputs fit into `spare_bytes`. None is due during a backfill.
    pub(super) fn pick(
        tiers: &'a Tiers,
        retention: &'a Retention,
        spare_bytes: impl Fn() -> u64,
        cancel: CancelToken<'_>,
    ) -> Result<Option<Self>> {
        if tiers.backfill_from().is_some() {
            return Ok(None);
        }
        let present_ms = retention.present_ms();
        let filters = retention.filters();
        for (id, tier) in tiers.with_ids() {
            tier.picker().score_new_files(cancel)?;
            let needs_filtering = |range, filtered_ms| filters.are_due(id, range, filtered_ms, present_ms);
            if let Some(mut job) = tier.picker().next_job(present_ms, needs_filtering)
                && let Some(room_bytes) = spare_bytes().checked_sub(job.inputs.disk_bytes() + job.inputs.cold_bytes())
            {
                job.full_bytes = job.full_bytes.min(room_bytes);
                return Ok(Some(Self { tiers, retention, job, started: Instant::now() }));
            }
        }
        Ok(None)
    }

    fn tier(&self) -> &'a Tier {
        &self.tiers[self.job.tier]
    }

    /// From the oldest sample of the input files to the newest.
    pub fn range(&self) -> TimeRange {
        self.job.inputs.range()
    }

    /// Keeps the picker from choosing these files again, after damage that a retry would meet too.
    pub fn mark_stuck(&self) {
        self.tier().picker().mark_stuck(&self.job);
    }

    /// Writes the output file. `filters` has the retention filters of the series that have any within [`Self::range`].
    ///
    /// Returns `None` if cancelled, or if there is nothing to do after all. Damage in the inputs is an error, because
    /// the output would hide the hole.
    pub fn rewrite(
        &self,
        filters: &HashMap<SeriesId, FilterSet>,
        cancel: CancelToken<'_>,
    ) -> Result<Option<Rewritten<'_>>> {
        let job = &self.job;
        let mut damage = Vec::new();
        let all_series = job.inputs.series_as_laid_out(TimeRange::ALL, &mut damage)?;
        damage.pop().map_or(Ok(()), Err)?;
        if job.is_for_filters && !all_series.iter().any(|series| filters.contains_key(series)) {
            self.tier().picker().mark_filtered(job);
            return Ok(None);
        }
        let _fetched_inputs = self.tier().offloader().fetch_inputs(job, cancel)?;
        let mut output = self.tier().create_output()?;
        let mut maker = PageMaker::thorough();
        let mut filter_floors = BTreeMap::<u64, i64>::new();
        let mut emptied = Vec::new();
        let mut thinned = TimeRange::EMPTY;
        let mut expiring = Vec::new();
        // Series that shared extents keep sharing them: each pass writes the next page of every series in the group.
        for group in all_series.chunks(PAGES_PER_EXTENT) {
            let compactor = |&series| {
                SeriesCompactor::new(
                    self.tiers,
                    self.retention,
                    job,
                    series,
                    filters.get(&series).copied().unwrap_or_default(),
                )
            };
            let mut compactors = group.iter().map(compactor).collect::<Result<Vec<_>>>()?;
            while !compactors.is_empty() {
                for compactor in &mut compactors {
                    compactor.fill(output.size() < job.full_bytes, &mut maker)?;
                    while let Some(tombstone) = compactor.ready.pop_front_if(|page| page.is_tombstone()) {
                        output.push(compactor.series, tombstone)?;
                    }
                }
                for compactor in &mut compactors {
                    compactor.ready.pop_front().map_or(Ok(()), |page| output.push(compactor.series, page))?;
                }
                for compactor in compactors.extract_if(.., |compactor| compactor.is_done()) {
                    emptied.extend((!compactor.has_points).then_some(compactor.series));
                    thinned = thinned.hull(compactor.thinned);
                    if let Some((key, floor_ms)) = compactor.filter_floor() {
                        let SeriesCompactor { series, filters, .. } = compactor;
                        expiring.extend(job.tier.is_raw().then_some(Expiring { series, filters, until_ms: floor_ms }));
                        filter_floors
                            .entry(key)
                            .and_modify(|known_ms| *known_ms = floor_ms.max(*known_ms))
                            .or_insert(floor_ms);
                    }
                }
                if cancel.is_cancelled() {
                    return Ok(None);
                }
            }
        }
        output.finish()?;
        expiring.reverse();
        Ok(Some(Rewritten { compaction: self, output, filter_floors, emptied, thinned, expiring }))
    }
}

impl Rewritten<'_> {
    /// The times from which retention filters have removed samples, if they have removed any.
    pub(super) fn filtered(&self) -> Option<TimeRange> {
        self.filter_floors.values().max().map(|&floor_ms| self.compaction.range().until(floor_ms))
    }

    /// Replaces the inputs with the output. Returns the series that may now have no samples at all.
    pub(super) fn swap(self) -> Result<Vec<SeriesId>> {
        let Compaction { job, started, .. } = self.compaction;
        if self.compaction.tier().swap(job, &self.output, &self.filter_floors)? {
            log_drops(job, &self.output, self.filtered(), self.thinned);
        }
        let label = [("tier", job.tier.to_string())];
        metrics::counter!("promtier_compactions_total", &label).increment(1);
        metrics::counter!("promtier_compaction_read_bytes_total", &label).increment(job.inputs.data_bytes());
        metrics::counter!("promtier_compaction_written_bytes_total", &label).increment(self.output.size());
        metrics::histogram!("promtier_compaction_duration_seconds").record(started.elapsed());
        Ok(self.emptied)
    }
}

/// Logs the data that a compaction left out because of a setting. The bytes include what merging has saved.
fn log_drops(job: &CompactionJob, output: &CompactionOutput, filtered: Option<TimeRange>, thinned: TimeRange) {
    let tier = job.tier;
    let bytes = job.inputs.data_bytes().saturating_sub(output.size());
    for (range, flag) in [(filtered.unwrap_or(TimeRange::EMPTY), "--retention-filter"), (thinned, "--dedup-interval")] {
        if !range.is_empty() {
            tracing::info!(
                "tier {tier}: dropped data from {range} for {flag}, in a compaction that freed {bytes} bytes"
            );
        }
    }
}
