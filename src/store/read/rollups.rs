//! Reading a series as its buckets, for another store.

use super::{Querier, Series, tiers};
use crate::engine::{BucketRun, FilterSet};
use crate::error::Error;
use crate::model::{PerTier, Samples, TierId, TimeRange};
use crate::runtime::{Budget, TierPoints};
use crate::store::rollup_message::RollupMessage;

/// The times at which a store has rollups, and takes them.
#[derive(Clone, Copy, Debug)]
pub struct RollupStatus {
    /// Covers all samples and buckets.
    pub held: TimeRange,
    /// Up to this time the raw tier may lack samples that the rollups have, and may not keep those that are written.
    pub raw_floor_ms: i64,
    /// No tier keeps what is older.
    pub kept_since_ms: i64,
}

impl Querier {
    pub fn rollup_status(&self) -> RollupStatus {
        let retention = self.engine.retention();
        let kept_since_ms = retention.horizons_of(FilterSet::NONE).into_iter().min().map_or(i64::MIN, |own| own.ms());
        RollupStatus {
            held: retention.seen().since(kept_since_ms),
            raw_floor_ms: retention.raw_floor_ms(),
            kept_since_ms,
        }
    }

    /// The fullest buckets of the spans that overlap `range`: for every rollup tier, or for the coarsest alone. Tiers
    /// without any are left out. Damage is an error even with `--skip-damaged`.
    pub fn rollups(
        &self,
        series: &Series,
        range: TimeRange,
        only_coarsest: bool,
        budget: &Budget,
    ) -> Result<Vec<BucketRun>, Error> {
        let mut reader = self.reader(series, range);
        let steps = reader.steps();
        let mut runs = Vec::new();
        let mut points_read = PerTier::from_iter(steps.tiers().map(|_| 0));
        let mut charged = TierPoints::default();
        let mut kept = Samples::default();
        for (tier, step) in steps.rollups().filter(|&(tier, _)| !only_coarsest || tier == steps.coarsest()) {
            let mut run = BucketRun::new(step, Vec::new());
            let mut rest = step.widen(range);
            while !rest.is_empty() {
                let mut chunk = rest;
                for source in TierId::RAW.through(tier).filter(|&source| !only_coarsest || source == tier) {
                    chunk = tiers::first_chunk(&mut reader, source, chunk)?;
                }
                let chunk = step.widen(chunk);
                run.buckets.extend(tiers::best_buckets(&mut reader, tier, chunk, &mut points_read)?);
                let expired = reader.expired_part(chunk);
                if !only_coarsest && !expired.is_empty() {
                    reader.real_samples(expired, &mut kept)?;
                    run.kept.extend_from(&kept, TimeRange::ALL);
                }
                budget.spend_points(&points_read, &mut charged)?;
                if run.size_bytes() > RollupMessage::MAX_BYTES / 4 {
                    return Err(Error::invalid(
                        "one series has too many buckets for one answer; use a shorter --window",
                    ));
                }
                rest = rest.after(chunk.end_ms);
            }
            runs.extend((!run.buckets.is_empty()).then_some(run));
        }
        reader.take_damage().into_iter().next().map_or(Ok(runs), |damage| Err(damage.into()))
    }
}
