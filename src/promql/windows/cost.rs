//! Chooses, for one series, between reading its samples and reading its buckets.
//!
//! A read decodes whole pages. So buckets save nothing once the windows' edges lead into every raw page, as they do
//! when a chart's step is shorter than a page and cuts the buckets. Costs are in units of one decoded raw sample.

use super::rollups::Need;
use super::{RangeFn, Windows};
use crate::model::{TierId, TierSteps};
use crate::promql::Result;
use crate::promql::syntax::RangeFnKind::{Delta, Increase, Rate};
use crate::store::{Planner, Scrapes};

/// The usual number of points in a raw page, and in a rollup page.
const PAGE_SAMPLES: f64 = 2048.0;
const PAGE_BUCKETS: f64 = 256.0;
/// The cost of decoding a bucket.
const BUCKET_COST: f64 = 12.0;
/// The cost of a window from samples and from buckets, and of an edge that cuts a bucket.
const SAMPLES_WINDOW_COST: f64 = 3.0;
const BUCKETS_WINDOW_COST: f64 = 20.0;
const CUT_COST: f64 = 50.0;
/// A page in memory holds the samples of about this many of the finest buckets. Its rollups have to be computed from
/// all those samples.
const UNFLUSHED_BUCKETS: i64 = 72;
/// Estimating one window costs more than making up this many samples.
const SYNTHETIC_SAMPLES_PER_WINDOW: i64 = 32;
/// From this many samples in each window and step on, most windows would be copied together from two pages.
const MIN_SAMPLES_FOR_ENDS: i64 = 256;

/// How the windows of a series are read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reading {
    Samples,
    /// As aggregates, from the tiers that fit.
    Rollups,
    /// As aggregates of raw pages, of which mostly only the samples at each window's ends are looked at.
    WindowEnds,
}

impl Reading {
    /// The quickest reading that gives the answer. The rollups must suffice for the function, and be quicker than
    /// samples or be all that is left of some samples.
    pub fn choose(planner: &mut Planner<'_>, range_fn: &RangeFn, windows: Windows) -> Result<Self> {
        let steps = planner.steps();
        let (Some(need), Some(finest)) = (Need::of(range_fn), steps.first()) else { return Ok(Self::Samples) };
        let length_ms = windows.length_ms();
        let count = windows.distinct() as i64;
        if !planner.has_all_samples() {
            // Windows on a tier's grid may be exact from its buckets.
            if windows.ends.step_ms % finest.ms() == 0 {
                return Ok(Self::Rollups);
            }
            let scrapes = planner.scrapes(steps.coarsest())?.filter(|scrapes| !scrapes.has_histograms);
            let are_few = |scrapes: Scrapes| length_ms / scrapes.interval_ms <= SYNTHETIC_SAMPLES_PER_WINDOW * count;
            return Ok(if scrapes.is_some_and(are_few) { Self::Samples } else { Self::Rollups });
        }
        let may_gain = |tier: TierId| {
            let step_ms = steps.step(tier).ms();
            length_ms / step_ms >= (count - 1).max(1) && (windows.range_ms >= step_ms || need.is_of_end())
        };
        // The later conditions take lookups, which the earlier ones spare short queries.
        if !may_gain(TierId::RAW.coarser()) || (length_ms / finest.ms() <= UNFLUSHED_BUCKETS && planner.has_unflushed())
        {
            return Ok(Self::Samples);
        }
        let is_sparse = |interval_ms: u64| interval_ms as f64 * BUCKET_COST > finest.ms() as f64;
        if planner.unflushed_interval_ms().is_some_and(is_sparse) && !steps.rollup_tiers().skip(1).any(may_gain) {
            // Only the finest tier fits the windows, and its buckets cost more than the few samples that they hold.
            return Ok(Self::Samples);
        }
        let first_stored = planner.first_stored_tier()?;
        if !may_gain(first_stored) {
            return Ok(Self::Samples);
        }
        let fitting = steps.coarsest_while(|step| step.ms() <= windows.range_ms);
        let tier = if need.is_of_end() { windows.aligned_tier(steps) } else { fitting }.max(first_stored);
        let Some(scrapes) = planner.scrapes(tier)? else { return Ok(Self::Rollups) };
        let costs = Costs { steps, windows, need, scrapes, first_stored };
        if (need != Need::Constants || scrapes.is_constant) && costs.of_buckets(tier) < costs.of_samples() {
            return Ok(Self::Rollups);
        }
        let Windows { ends, range_ms } = windows;
        let are_long = range_ms.min(ends.step_ms) / scrapes.interval_ms >= MIN_SAMPLES_FOR_ENDS;
        // A page in which a counter is reset is gone through for each window, so they must not overlap much.
        let takes_ends = are_long && range_ms / 2 <= ends.step_ms && Self::ends_suffice(range_fn);
        Ok(if takes_ends { Self::WindowEnds } else { Self::Samples })
    }

    /// Whether [`Self::WindowEnds`] can give the function's results.
    pub fn ends_suffice(range_fn: &RangeFn) -> bool {
        match range_fn {
            RangeFn::Function { function: Rate | Increase | Delta, .. } => true,
            RangeFn::Extended(_) => false,
            _ => Need::of(range_fn).is_some_and(Need::is_of_end),
        }
    }
}

/// What the cost of reading one series follows from.
struct Costs<'a> {
    steps: &'a TierSteps,
    windows: Windows,
    need: Need,
    scrapes: Scrapes,
    first_stored: TierId,
}

impl Costs<'_> {
    fn count(&self) -> f64 {
        self.windows.distinct() as f64
    }

    /// The time from one point of a tier to the next.
    fn spacing_ms(&self, tier: TierId) -> f64 {
        self.steps.step_if_rollup(tier).map_or(0, |step| step.ms()).max(self.scrapes.interval_ms) as f64
    }

    /// The cost of decoding the pages of a tier that hold `reach_ms` of each window.
    fn of_pages(&self, tier: TierId, reach_ms: i64) -> f64 {
        let (page, cost) = if tier.is_raw() { (PAGE_SAMPLES, 1.0) } else { (PAGE_BUCKETS, BUCKET_COST) };
        let points = |ms: i64| ms as f64 / self.spacing_ms(tier) + page;
        let moved_ms = self.windows.length_ms() - self.windows.range_ms;
        cost * points(moved_ms + reach_ms).min(self.count() * points(reach_ms))
    }

    fn of_samples(&self) -> f64 {
        self.of_pages(TierId::RAW, self.windows.range_ms) + self.count() * SAMPLES_WINDOW_COST
    }

    /// The cost of taking the windows' insides from `tier`.
    fn of_buckets(&self, tier: TierId) -> f64 {
        let Windows { ends, range_ms } = self.windows;
        let at_end = match self.need {
            Need::LastTwo if !self.scrapes.is_constant => TierId::RAW,
            _ => self.windows.aligned_tier(self.steps),
        };
        // A bucket is not opened if only its last sample is inside, as with Grafana's `$__rate_interval`.
        let at_start = self.steps.coarsest_while(|step| {
            let overhang_ms = (range_ms - ends.start_ms).rem_euclid(step.ms());
            self.need.is_of_end() || (ends.step_ms % step.ms() == 0 && overhang_ms <= self.scrapes.last_sample_reach_ms)
        });
        let of_edge = |aligned: TierId| -> f64 {
            let finest = if aligned < self.first_stored { TierId::RAW } else { aligned };
            let opened = finest.before(tier).filter(|finer| finer.is_raw() || *finer >= self.first_stored);
            let cost = |finer: TierId| {
                let cut_points = self.spacing_ms(finer.coarser().max(self.first_stored)) / self.spacing_ms(finer) / 2.0;
                self.of_pages(finer, 0) + self.count() * (CUT_COST + cut_points)
            };
            opened.map(cost).sum()
        };
        let inside = self.of_pages(tier, if self.need.is_of_end() { 0 } else { range_ms });
        inside + self.count() * BUCKETS_WINDOW_COST + of_edge(at_start) + of_edge(at_end)
    }
}
