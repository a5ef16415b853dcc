//! Where a series begins and ends, and how often it is scraped. Only its newest samples are read for it.

use super::Series;
use crate::engine::SeriesReader;
use crate::model::{Bucket, MINUTE_MS, Samples, Step, TimeRange};
use crate::store::{Error, Store};
use crate::system::Result;

/// The first look back from a series' end: twenty samples at the usual interval.
const TAIL_MS: i64 = 5 * MINUTE_MS;

#[derive(Clone, Debug)]
pub struct Outline {
    /// From the oldest sample that any tier has to the newest number.
    pub range: TimeRange,
    /// The last two numbers, or the last buckets where raw samples are gone. Never without a number.
    pub tail: Bucket,
    /// The median gap between the newest numbers. `None` for a single one.
    pub interval_ms: Option<i64>,
    /// Whether a stale marker follows the newest number.
    pub has_ended: bool,
    pub skipped_damage: bool,
}

impl Store {
    /// `None` if the series has no sample in `range`, or its newest is a histogram.
    pub(crate) fn outline(&self, series: &Series, range: TimeRange) -> std::result::Result<Option<Outline>, Error> {
        let mut reader = self.core.reader(series, range).expecting(&series.place, TimeRange::EMPTY);
        let mut extents = Vec::new();
        for tier in 0..=reader.steps().len() {
            let pages = reader.page_ranges(tier, range)?.into_iter().fold(TimeRange::EMPTY, TimeRange::hull);
            let extent = pages.intersect(reader.retained(tier, range));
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
        let skipped_damage = self.core.excuse_damage(reader.take_damage())?;
        runs.drain(..runs.iter().rposition(|run| run.closing_histogram().is_some()).map_or(0, |at| at + 1));
        let Some(last) = runs.last() else { return Ok(None) };
        let gap_ms = |pair: &[Bucket]| pair[1].last.time_ms.saturating_sub(pair[0].last.time_ms) / pair[1].count as i64;
        let mut gaps = Vec::from_iter(runs.windows(2).map(gap_ms));
        gaps.sort_unstable();
        let within_last = last.last.time_ms.saturating_sub(last.first.time_ms).checked_div(last.count as i64 - 1);
        Ok(Some(Outline {
            range: TimeRange::new(whole.start_ms.min(last.last.time_ms), last.last.time_ms),
            tail: Bucket::joined(&runs[runs.len().saturating_sub(2)..]),
            interval_ms: gaps.get(gaps.len().saturating_sub(1) / 2).copied().or(within_last),
            has_ended: whole.end_ms > last.last.time_ms,
            skipped_damage,
        }))
    }

    /// The steps of the rollup tiers, finest first.
    pub(crate) fn tier_steps(&self) -> &[Step] {
        self.core.engine.steps()
    }

    /// The step of the finest tier that has everything from `time_ms` on. `None` if that is the raw tier.
    pub(crate) fn finest_step_since(&self, time_ms: i64) -> Option<Step> {
        let (engine, coarsest) = (&self.core.engine, self.tier_steps().len());
        let tier = (0..coarsest).find(|&tier| engine.floor_ms(tier) < Some(time_ms)).unwrap_or(coarsest);
        Some(engine.steps()[tier.checked_sub(1)?])
    }

    /// The clock, or the time of the newest sample if that is earlier.
    pub(crate) fn present_ms(&self) -> i64 {
        self.core.engine.present_ms()
    }

    pub(crate) fn now_ms(&self) -> i64 {
        self.core.clock.now_ms()
    }
}

/// The last samples or buckets of a tier, in order: from 3 to 16, or all if there are fewer.
fn newest_runs(reader: &mut SeriesReader<'_>, tier: usize, extent: TimeRange) -> Result<Vec<Bucket>> {
    let (mut runs, mut samples) = (Vec::new(), Samples::default());
    let (mut rest, mut length_ms) = (extent, TAIL_MS);
    while runs.len() < 3 && !rest.is_empty() {
        let mut piece = rest.since(rest.end_ms.saturating_sub(length_ms));
        let wanted = 16 - runs.len();
        let is_measured = |run: &Bucket| run.measurements() > 0;
        if tier == 0 {
            reader.samples(piece, &mut samples)?;
            let singles = (0..samples.len()).rev().map(|at| Bucket::of_positions(&samples, at..at + 1));
            runs.extend(singles.filter(is_measured).take(wanted));
        } else {
            piece = reader.steps()[tier - 1].widen(piece);
            runs.extend(reader.buckets(tier, piece)?.into_iter().rev().filter(is_measured).take(wanted));
        }
        (rest, length_ms) = (rest.before(piece.start_ms), length_ms.saturating_mul(4));
    }
    runs.reverse();
    Ok(runs)
}
