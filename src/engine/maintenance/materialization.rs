//! Materialization: writing [virtual buckets](crate::engine::virtual_buckets) to their tiers before their raw samples
//! are freed.
//!
//! For rotation, a *pass* goes through all series of about one raw datafile, and then moves the tiers'
//! `virtual_after_ms` past that file. So the disk needs room only for the buckets of that file's time. For a retention
//! filter only the filtered series are written. Either works in slices, so that flushes can run in between.
//!
//! A bucket that is stored already is not written again, so a pass that a crash cut short simply starts over.

use std::collections::BTreeMap;

use super::Maintenance;
use crate::engine::format::page::{Page, PageMaker};
use crate::engine::packing::{self, Outbox};
use crate::engine::retention::FilterSet;
use crate::engine::stored::Stored;
use crate::engine::tier::{DropPlan, PrefetchHint, ReadAhead, Tier};
use crate::engine::virtual_buckets::{self, Expiring};
use crate::io::{Result, StorageError, has_passed};
use crate::model::{Horizon, PerTier, Placement, Samples, TierId, TimeRange};

/// A slice ends after this many series or bytes of pages, and is written with one fsync.
const SERIES_PER_SLICE: usize = 4096;
const BYTES_PER_SLICE: usize = 8 << 20;
/// A slice, and a tick's work on passes, end after this long.
const MS_PER_SLICE: i64 = 1000;
/// The buckets of the oldest raw datafile are written ahead of time once its data is at most this fraction of the tier.
const AHEAD_FRACTION: u64 = 24;
/// How many raw pages are decoded together: at most 2 MiB of floats.
const PAGES_PER_CHUNK: usize = 32;

/// The materialization of all series up to a time.
pub(super) struct Pass {
    until_ms: i64,
    /// The series that are still to be written, the next one last.
    rest: Vec<Expiring>,
}

/// What a slice has for one tier.
#[derive(Default)]
struct TierOutput {
    outbox: Outbox,
    buckets: u64,
    /// Up to these times buckets are left out, as they have expired or their samples cannot be read.
    floor_ms: Option<i64>,
    filter_floors: BTreeMap<u64, i64>,
}

impl Maintenance {
    /// By tier, the time after which new buckets may be left out: their raw samples are whole, and not about to go.
    pub(super) fn omission_starts(&self) -> PerTier<Option<i64>> {
        let raw_ms = (self.tiers.raw().view().highest_floor_ms())
            .max(self.retention.kept_horizons(FilterSet::ALL)[TierId::RAW].floor_ms())
            .max(self.expiring_until_ms);
        let start_ms = |(id, tier): (TierId, &Tier)| {
            let after_ms = tier.view().virtual_after_ms.filter(|_| id < self.tiers.steps().coarsest())?;
            Some(raw_ms.map_or(after_ms, |raw_ms| after_ms.max(self.last_dependent_ms(id, raw_ms))))
        };
        self.tiers.with_ids().map(start_ms).collect()
    }

    /// The end of a tier's last bucket that depends on the raw samples up to this time.
    fn last_dependent_ms(&self, tier: TierId, raw_ms: i64) -> i64 {
        self.tiers.steps().step(tier).widen(self.retention.dedup().context(TimeRange::at(raw_ms))).end_ms
    }

    /// The tiers that may have virtual buckets which depend on the raw samples up to this time.
    fn dependent_tiers(&self, raw_ms: i64) -> Vec<TierId> {
        let depends = |&tier: &TierId| {
            let after_ms = self.tiers[tier].view().virtual_after_ms;
            after_ms.is_some_and(|after_ms| after_ms < self.last_dependent_ms(tier, raw_ms))
        };
        self.tiers.steps().rollup_tiers().filter(depends).collect()
    }

    /// Works towards the raw tier's drop plan, and reduces the plan to the data that may go now.
    pub(super) fn materialize_for(&mut self, plan: &mut DropPlan) -> Result<()> {
        let started_ms = self.now_ms();
        let mut passed_until_ms = None;
        let mut outcome = Ok(());
        while outcome.is_ok() && !plan.is_empty() && !self.dependent_tiers(plan.last_ms()).is_empty() {
            match self.advance_pass(plan.last_ms()) {
                Ok(until_ms) => passed_until_ms = passed_until_ms.max(until_ms),
                Err(error) => outcome = Err(error),
            }
            if outcome.is_ok() && has_passed(started_ms, self.now_ms(), MS_PER_SLICE) {
                self.backpressure.wakeup.wake();
                break;
            }
        }
        // A failure of the cold store must not switch the quota off. The next pass gets its own try.
        if let Some(failure) = outcome.as_ref().err().filter(|failure| failure.is_cold() && plan.is_urgent) {
            let until_ms = self.pass.take().map_or_else(|| self.next_pass_end_ms(plan.last_ms()), |pass| pass.until_ms);
            match self.abandon(until_ms, failure) {
                Ok(()) => passed_until_ms = Some(until_ms),
                Err(error) => outcome = Err(error),
            }
        }
        plan.restrict(|until_ms| self.dependent_tiers(until_ms).is_empty(), passed_until_ms);
        outcome
    }

    /// Writes some buckets of the oldest raw datafile before the file is due, if they add little to the store. That
    /// file can then go at once, even from a disk without a free byte, and makes room for the next file's buckets.
    pub(super) fn materialize_ahead(&mut self) -> Result<()> {
        let raw = self.tiers.raw();
        let Some(first_ms) = raw.view().file_ranges().map(|range| range.end_ms).min() else { return Ok(()) };
        let can_wait = self.tiers.backfill_from().is_some() || raw.require_cold_store_up().is_err();
        if can_wait || self.dependent_tiers(first_ms).is_empty() {
            return Ok(());
        }
        match raw.view().end_of_oldest_share(AHEAD_FRACTION, self.now_ms()) {
            Some(until_ms) => self.advance_pass(until_ms).map(drop),
            None => Ok(()),
        }
    }

    /// Writes a slice of the current pass, or of a new one that ends by `wanted_ms`. Returns the time up to which raw
    /// samples may go, if that ends the pass.
    fn advance_pass(&mut self, wanted_ms: i64) -> Result<Option<i64>> {
        let mut pass = self.pass.take().map_or_else(|| self.begin_pass(wanted_ms), Ok)?;
        let written = self.materialize_slice(&mut pass.rest);
        if written.is_err() || !pass.rest.is_empty() {
            self.pass = Some(pass);
            return written.map(|()| None);
        }
        self.end_virtual_buckets(pass.until_ms).map(|()| Some(pass.until_ms))
    }

    /// The end of the oldest raw datafile that virtual buckets depend on, or `wanted_ms` if that is earlier.
    fn next_pass_end_ms(&self, wanted_ms: i64) -> i64 {
        let raw = self.tiers.raw().view();
        let ends_ms = raw.file_ranges().map(|range| range.end_ms);
        ends_ms.filter(|&end_ms| !self.dependent_tiers(end_ms).is_empty()).fold(wanted_ms, i64::min)
    }

    fn begin_pass(&mut self, wanted_ms: i64) -> Result<Pass> {
        let raw = self.tiers.raw().view();
        let until_ms = self.next_pass_end_ms(wanted_ms);
        let range = self.dependent_tiers(until_ms).into_iter().map(|tier| self.virtual_range(tier, until_ms));
        let mut damage = Vec::new();
        let series = raw.series_as_laid_out(range.fold(TimeRange::EMPTY, TimeRange::hull), &mut damage)?;
        if let Some(damage) = damage.first() {
            for tier in self.dependent_tiers(until_ms) {
                self.report_lost(tier, until_ms, damage)?;
            }
        }
        self.expiring_until_ms = self.expiring_until_ms.max(Some(until_ms));
        let rest = series.into_iter().rev().map(|series| Expiring { series, filters: FilterSet::NONE, until_ms });
        Ok(Pass { until_ms, rest: rest.collect() })
    }

    /// The spans of a tier's virtual buckets that depend on the raw samples up to this time.
    fn virtual_range(&self, tier: TierId, raw_ms: i64) -> TimeRange {
        self.tiers[tier].view().virtual_part(TimeRange::ALL.until(self.last_dependent_ms(tier, raw_ms)))
    }

    /// Records that no bucket depends on the raw samples up to this time any more.
    fn end_virtual_buckets(&self, raw_ms: i64) -> Result<()> {
        let end = |tier| self.tiers[tier].set_virtual_after(self.last_dependent_ms(tier, raw_ms));
        self.dependent_tiers(raw_ms).into_iter().try_for_each(end)
    }

    /// Gives up the virtual buckets that depend on the raw samples up to this time.
    fn abandon(&self, raw_ms: i64, cause: &StorageError) -> Result<()> {
        self.dependent_tiers(raw_ms).into_iter().try_for_each(|tier| self.report_lost(tier, raw_ms, cause))?;
        self.end_virtual_buckets(raw_ms)
    }

    /// Raises a tier's floor, because some virtual buckets of the raw samples up to this time cannot be written.
    fn report_lost(&self, tier: TierId, raw_ms: i64, cause: &StorageError) -> Result<()> {
        let floor_ms = self.last_dependent_ms(tier, raw_ms);
        if self.tiers[tier].floor_ms() < Some(floor_ms) {
            let until = TimeRange::print_time(floor_ms);
            tracing::warn!("tier {tier}: some buckets up to {until} are lost, and only coarser ones are left: {cause}");
        }
        self.tiers[tier].raise_floors(Some(floor_ms), &BTreeMap::new())
    }

    /// Whether the raw samples up to this time can go although nothing can be written: their virtual buckets have
    /// expired too.
    pub(super) fn is_unneeded(&self, raw_ms: i64) -> bool {
        let horizons = self.retention.kept_horizons(FilterSet::NONE);
        self.dependent_tiers(raw_ms).into_iter().all(|tier| horizons[tier].ms() > self.last_dependent_ms(tier, raw_ms))
    }

    /// Records the expiry of virtual buckets whose raw samples were dropped under [`Self::is_unneeded`].
    pub(super) fn note_unneeded(&self, raw_ms: i64) {
        self.dependent_tiers(raw_ms).into_iter().for_each(|tier| self.tiers[tier].note_floor(raw_ms));
    }

    /// Writes the virtual buckets of some series from the end of `rest`, and removes those series.
    pub(super) fn materialize_slice(&mut self, rest: &mut Vec<Expiring>) -> Result<()> {
        let slice = &rest[rest.len().saturating_sub(SERIES_PER_SLICE)..];
        let Some(until_ms) = slice.iter().map(|expiring| expiring.until_ms).max() else { return Ok(()) };
        self.finish_deletion()?.require_done()?;
        self.expiring_until_ms = self.expiring_until_ms.max(Some(until_ms));
        let tiers = self.dependent_tiers(until_ms);
        let mut outputs = Vec::from_iter(tiers.iter().map(|_| TierOutput::default()));
        let mut maker = PageMaker::thorough();
        let hints = PrefetchHint::all_of(slice.iter().rev().map(|expiring| expiring.series).collect());
        let mut done = 0;
        let mut first_done_ms = None;
        for (&expiring, hint) in slice.iter().rev().zip(hints) {
            let series = expiring.series;
            let dedup = self.retention.dedup();
            let mut stored = self.heads.with_head(series, |head| Stored::new(&self.tiers, dedup, series, head)).once();
            for (&tier, output) in tiers.iter().zip(&mut outputs) {
                let range = self.unexpired_range(&mut stored, tier, expiring, output)?;
                stored.read_ahead = ReadAhead::new(hint.clone(), range);
                let mut pages = Vec::new();
                match virtual_pages(&mut stored, tier, range, &mut maker, &mut pages) {
                    Ok(buckets) => output.buckets += buckets,
                    // A missing object does not come back, so nothing waits for one.
                    Err(error) if error.is_missing_object() => stored.damage.push(error),
                    Err(error) => return Err(error),
                }
                if let Some(damage) = std::mem::take(&mut stored.damage).first() {
                    self.report_lost(tier, expiring.until_ms, damage)?;
                }
                // The pages keep the order of the raw ones, so series that are read together stay together.
                output.outbox.add(series, Placement { target: 0, family: done as u32 }, pages);
            }
            done += 1;
            // The first series is not timed, since its reads from a cold store also prefetch the following ones.
            let is_late = has_passed(*first_done_ms.get_or_insert_with(|| self.now_ms()), self.now_ms(), MS_PER_SLICE);
            if is_late || outputs.iter().map(|output| output.outbox.size()).sum::<usize>() >= BYTES_PER_SLICE {
                break;
            }
        }
        for (tier, output) in tiers.into_iter().zip(outputs) {
            self.tiers[tier].raise_floors(output.floor_ms, &output.filter_floors)?;
            self.tiers[tier].append(&output.outbox.into_sorted(), self.now_ms())?;
            metrics::counter!("promtier_materialized_buckets_total", "tier" => tier.to_string())
                .increment(output.buckets);
        }
        rest.truncate(rest.len() - done);
        Ok(())
    }

    /// The spans of a series' virtual buckets that have to be written. Those that have expired from the tier as well
    /// are left out, and raise the output's floors.
    fn unexpired_range(
        &self,
        stored: &mut Stored<'_>,
        tier: TierId,
        Expiring { filters, until_ms, .. }: Expiring,
        output: &mut TierOutput,
    ) -> Result<TimeRange> {
        let range = self.virtual_range(tier, until_ms);
        let mut oldest_ms = i64::MAX;
        stored.page_ranges(TierId::RAW, range, |page| oldest_ms = oldest_ms.min(page.start_ms.max(range.start_ms)))?;
        let floor_at = |horizon: Horizon| (oldest_ms < horizon.ms()).then(|| (horizon.ms() - 1).min(range.end_ms));
        let [for_all, for_series] = [FilterSet::NONE, filters].map(|set| self.retention.kept_horizons(set)[tier]);
        output.floor_ms = output.floor_ms.max(floor_at(for_all));
        if let Some((key, _)) = self.retention.filters().strictest(filters, tier)
            && let Some(floor_ms) = floor_at(for_series)
        {
            let known_ms = output.filter_floors.entry(key).or_insert(floor_ms);
            *known_ms = floor_ms.max(*known_ms);
        }
        Ok(self.tiers.steps().step(tier).widen(for_series.retained(range)))
    }
}

/// Appends pages with the virtual buckets that a tier has in `range`, and returns how many buckets those are.
fn virtual_pages(
    stored: &mut Stored<'_>,
    tier: TierId,
    range: TimeRange,
    maker: &mut PageMaker,
    pages: &mut Vec<Page>,
) -> Result<u64> {
    let step = stored.steps.step(tier);
    let mut raw_pages = Vec::new();
    stored.page_ranges(TierId::RAW, range, |page| raw_pages.push(page))?;
    raw_pages.sort_unstable_by_key(|page| page.start_ms);
    let mut count = 0;
    let mut rest = range;
    for group in raw_pages.chunks(PAGES_PER_CHUNK) {
        let chunk = step.widen(group.iter().copied().fold(TimeRange::EMPTY, TimeRange::hull)).intersect(rest);
        if chunk.is_empty() {
            continue;
        }
        rest = rest.after(chunk.end_ms);
        let existing = stored.buckets(tier, chunk)?;
        for gap in virtual_buckets::gaps(step, chunk, &existing) {
            let samples = stored.real_samples([TierId::RAW], gap, &Samples::default())?;
            let buckets = virtual_buckets::fold(&samples, step, &existing);
            count += buckets.len() as u64;
            pages.extend(packing::materialized_pages(&buckets, &samples, step, maker)?);
        }
    }
    Ok(count)
}
