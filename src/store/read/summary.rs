//! Where a series begins and ends, and how often it is scraped. Only the newest samples are read.

use super::{Querier, Series};
use crate::engine::SeriesReader;
use crate::error::Error;
use crate::io::Result;
use crate::model::{Bucket, MINUTE_MS, Samples, Step, TierId, TierSteps, TimeRange};

/// How far back from a series' end the first read goes: twenty samples at the usual interval.
const TAIL_MS: i64 = 5 * MINUTE_MS;

/// A series' time range, newest values and scrape interval.
#[derive(Clone, Debug)]
pub struct SeriesSummary {
    /// From the oldest sample that any tier has to the newest number.
    pub range: TimeRange,
    /// The last two numbers, or the last buckets where raw samples are gone. Never without a number.
    pub tail: Bucket,
    /// The median gap between the newest numbers. `None` if there is only one number.
    pub interval_ms: Option<i64>,
    /// Whether a stale marker follows the newest number.
    pub has_ended: bool,
    pub skipped_damage: bool,
}

impl Querier {
    /// Summarises a series within `range`. `None` if the series has no sample there, or its newest is a histogram.
    pub fn summary(&self, series: &Series, range: TimeRange) -> std::result::Result<Option<SeriesSummary>, Error> {
        let mut reader = self.reader(series, range).with_prefetch(&series.prefetch, TimeRange::EMPTY);
        let mut extents = Vec::new();
        for tier in reader.steps().tiers() {
            let pages = reader.page_ranges(tier, range)?.into_iter().fold(TimeRange::EMPTY, TimeRange::hull);
            let mut extent = pages.intersect(reader.retained(tier, range));
            // A page that extends past the range does not show where the samples inside the range end.
            if extent.end_ms == range.end_ms {
                extent = until_last_point(&mut reader, tier, extent)?;
            }
            extents.extend((!extent.is_empty()).then_some((tier, extent)));
        }
        let whole = extents.iter().fold(TimeRange::EMPTY, |whole, &(_, extent)| whole.hull(extent));
        // A late raw page can outlive newer ones, so the finest tier need not be the one that reaches furthest.
        extents.sort_by_key(|&(tier, extent)| (extent.end_ms < whole.end_ms, tier));
        let mut runs = Vec::new();
        for (tier, extent) in extents {
            if runs.is_empty() {
                runs = newest_runs(&mut reader, tier, extent)?;
            }
        }
        let skipped_damage = self.check_damage(reader.take_damage())?;
        runs.drain(..runs.iter().rposition(|run| run.closing_histogram().is_some()).map_or(0, |at| at + 1));
        let Some(last) = runs.last() else { return Ok(None) };
        let gap_ms = |pair: &[Bucket]| pair[1].last.time_ms.saturating_sub(pair[0].last.time_ms) / pair[1].count as i64;
        let mut gaps = Vec::from_iter(runs.windows(2).map(gap_ms));
        gaps.sort_unstable();
        let within_last = last.last.time_ms.saturating_sub(last.first.time_ms).checked_div(last.count as i64 - 1);
        Ok(Some(SeriesSummary {
            range: TimeRange::new(whole.start_ms.min(last.last.time_ms), last.last.time_ms),
            tail: Bucket::joined(&runs[runs.len().saturating_sub(2)..]),
            interval_ms: gaps.get(gaps.len().saturating_sub(1) / 2).copied().or(within_last),
            has_ended: whole.end_ms > last.last.time_ms,
            skipped_damage,
        }))
    }

    /// The steps of the rollup tiers, finest first.
    pub fn tier_steps(&self) -> &TierSteps {
        self.engine.tiers().steps()
    }

    /// The step of the finest tier that has everything from `time_ms` on. `None` if that is the raw tier.
    pub fn finest_step_since(&self, time_ms: i64) -> Option<Step> {
        let engine = &self.engine;
        let coarsest = self.tier_steps().coarsest();
        let tier = TierId::RAW
            .before(coarsest)
            .find(|&tier| engine.retention().floor_ms(tier) < Some(time_ms))
            .unwrap_or(coarsest);
        self.tier_steps().step_if_rollup(tier)
    }

    /// The clock, or the time of this store's newest sample if that is earlier.
    pub fn present_ms(&self) -> i64 {
        self.now_ms().min(self.engine.retention().seen().last_ms().unwrap_or(i64::MAX))
    }

    pub fn now_ms(&self) -> i64 {
        self.resources.clock.now_ms()
    }
}

/// `extent` up to the last sample, or the last whole bucket, that a tier has in `extent`.
fn until_last_point(reader: &mut SeriesReader<'_>, tier: TierId, extent: TimeRange) -> Result<TimeRange> {
    let mut samples = Samples::default();
    let mut rest = extent;
    let mut length_ms = TAIL_MS;
    while !rest.is_empty() {
        let chunk = rest.since(rest.end_ms.saturating_sub(length_ms));
        let last_ms = if tier.is_raw() {
            reader.samples(chunk, &mut samples)?;
            samples.iter().map(|sample| sample.time_ms).next_back()
        } else {
            reader.buckets(tier, chunk)?.iter().map(Bucket::end_ms).rfind(|&end_ms| end_ms <= extent.end_ms)
        };
        if let Some(last_ms) = last_ms {
            return Ok(extent.until(last_ms));
        }
        rest = rest.before(chunk.start_ms);
        length_ms = length_ms.saturating_mul(4);
    }
    Ok(TimeRange::EMPTY)
}

/// The last samples or buckets of a tier, in order: from 3 to 16, or all if there are fewer.
fn newest_runs(reader: &mut SeriesReader<'_>, tier: TierId, extent: TimeRange) -> Result<Vec<Bucket>> {
    let mut runs = Vec::new();
    let mut samples = Samples::default();
    let mut rest = extent;
    let mut length_ms = TAIL_MS;
    while runs.len() < 3 && !rest.is_empty() {
        let mut chunk = rest.since(rest.end_ms.saturating_sub(length_ms));
        let wanted = 16 - runs.len();
        let is_measured = |run: &Bucket| run.measurements() > 0;
        if tier.is_raw() {
            reader.samples(chunk, &mut samples)?;
            let singles = (0..samples.len()).rev().map(|at| Bucket::of_positions(&samples, at..at + 1));
            runs.extend(singles.filter(is_measured).take(wanted));
        } else {
            chunk = reader.steps().step(tier).widen(chunk);
            runs.extend(reader.buckets(tier, chunk)?.into_iter().rev().filter(is_measured).take(wanted));
        }
        rest = rest.before(chunk.start_ms);
        length_ms = length_ms.saturating_mul(4);
    }
    runs.reverse();
    Ok(runs)
}
