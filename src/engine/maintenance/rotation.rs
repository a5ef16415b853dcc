//! Rotation: sealing datafiles, and dropping the data that has expired or is over a tier's quota.
//!
//! Invariant: data is dropped only once the rollups have all that they need from that data. So between planning and
//! dropping, virtual buckets are materialized, the late samples for those times are flushed, and a checkpoint is
//! written. Data that is older than every raw sample in the WAL is *settled* and needs no flush and no checkpoint,
//! because no replay will fold a sample into its buckets.
//!
//! Rotation also waits for a tier's backfill, which reads the data that is due to go. But a failure of the cold store
//! must not switch the quota off, or the disk would fill.

use super::{Completion, Maintenance};
use crate::engine::retention::FilterSet;
use crate::engine::rollup::dependent_times;
use crate::engine::tier::{DropLimits, DropPlan};
use crate::io::{Result, StorageError};
use crate::model::TimeRange;

/// The data that is due to go, by tier.
struct Rotation(Vec<DropPlan>);

impl Rotation {
    fn is_empty(&self) -> bool {
        self.0.iter().all(DropPlan::is_empty)
    }

    /// Decides whether rotation proceeds without work that the cold store has failed, and leaves out the tiers that
    /// wait.
    ///
    /// A missing object does not come back, so nothing waits for one. An outage is waited for, except by a tier that is
    /// far over its quota.
    fn stop_waiting_for(&mut self, failure: &StorageError) -> bool {
        if failure.is_missing_object() {
            return true;
        }
        let is_urgent = self.0.iter().any(|plan| plan.is_urgent);
        if is_urgent {
            self.0.iter_mut().filter(|plan| !plan.is_urgent).for_each(DropPlan::clear);
        }
        is_urgent
    }
}

impl Maintenance {
    /// Seals the open datafiles that are due. A tier that fails does not keep the others from being tried.
    pub fn seal_due_files(&mut self) -> Result<()> {
        let now_ms = self.now_ms();
        let filters = self.retention.filters();
        let mut outcome = Ok(());
        let horizons = self.retention.kept_horizons(FilterSet::NONE);
        for (id, tier) in self.tiers.with_ids() {
            outcome = outcome.and(tier.seal_if_due(now_ms, horizons[id].ms(), filters.age_ms(FilterSet::ALL, id)));
        }
        outcome
    }

    /// Drops what has expired or is over a quota. `backfilled` is the outcome of this tick's backfill.
    pub fn rotate(&mut self, backfilled: &Result<Completion>) -> Result<Completion> {
        let mut rotation = Rotation(self.plan_drops(true));
        if rotation.is_empty() {
            return Completion::of(self.materialize_ahead());
        }
        if self.tiers.backfill_from().is_some() {
            let Ok(Completion::Deferred(failure)) = backfilled else { return Ok(Completion::Done) };
            if !rotation.stop_waiting_for(failure) {
                return Ok(Completion::Done);
            }
        }
        let materialized = Completion::of(self.materialize_for(&mut rotation.0[0]));
        let needs_flush = self.queue_for_rotation(&rotation);
        let flushed = if needs_flush { self.flush_and_checkpoint(1) } else { Ok(Completion::Done) };
        match &flushed {
            Ok(Completion::Done) => {}
            Ok(Completion::Deferred(failure)) => {
                if rotation.stop_waiting_for(failure) {
                    // The flush has stored all series but those that need the cold store.
                    self.checkpoint()?;
                } else {
                    self.keep_settled(&mut rotation);
                }
            }
            // Nothing can be written, so `emergency_drop` takes over.
            Err(error) if error.is_disk_full() => return flushed,
            Err(_) => self.keep_settled(&mut rotation),
        }
        Completion::all([Completion::of(self.drop_data(&rotation)), flushed, materialized])
    }

    /// Whether further ticks have a backfill, a materialization or a drop to go on with.
    pub fn has_work_left(&self) -> bool {
        self.tiers.backfill_from().is_some() || self.pass.is_some() || !Rotation(self.plan_drops(true)).is_empty()
    }

    fn plan_drops(&self, can_rewrite: bool) -> Vec<DropPlan> {
        let now_ms = self.now_ms();
        let plans = self.tiers.iter().zip(self.retention.kept_horizons(FilterSet::NONE)).map(|(tier, horizon)| {
            tier.plan_drops(DropLimits {
                now_ms,
                horizon_ms: horizon.ms(),
                quota_bytes: tier.limits.quota_bytes(),
                can_rewrite,
            })
        });
        plans.collect()
    }

    /// The number of tiers from which buckets are computed: all but the coarsest. The raw tier always counts, since its
    /// samples decide which new ones are kept.
    fn source_tiers(&self) -> usize {
        self.tiers.steps().len().max(1)
    }

    /// Queues the samples in memory whose buckets depend on data that is due to go. Returns whether a flush and a
    /// checkpoint must precede the drop.
    fn queue_for_rotation(&self, rotation: &Rotation) -> bool {
        let sources = &rotation.0[..self.source_tiers()];
        if sources.iter().all(DropPlan::is_empty) {
            return false;
        }
        let due = sources.iter().filter(|plan| !plan.is_empty());
        self.queue_overlapping(due.fold(TimeRange::EMPTY, |range, plan| range.hull(plan.range)));
        true
    }

    /// Removes from a rotation the tiers whose due data is not settled, and so has to wait for a flush and a
    /// checkpoint.
    fn keep_settled(&self, rotation: &mut Rotation) {
        let logged_from_ms = self.logged_from_ms();
        for plan in &mut rotation.0[..self.source_tiers()] {
            if !self.is_settled(plan.range, logged_from_ms) {
                plan.clear();
            }
        }
    }

    /// A lower bound on the times of the raw samples that a WAL replay would present. Walks through all heads.
    fn logged_from_ms(&self) -> i64 {
        self.heads.oldest_raw_ms().min(self.flushed_from_ms.unwrap_or(i64::MAX))
    }

    fn is_settled(&self, range: TimeRange, logged_from_ms: i64) -> bool {
        let dependent = dependent_times(self.tiers.steps(), self.retention.dedup(), range);
        dependent.end_ms < logged_from_ms && !self.deletion_cuts(dependent)
    }

    /// Drops the data. A tier that fails does not keep the others from being tried.
    fn drop_data(&self, rotation: &Rotation) -> Result<()> {
        let mut outcome = Ok(());
        for (tier, plan) in self.tiers.iter().zip(&rotation.0) {
            outcome = outcome.and(tier.dropper().drop_data(plan));
        }
        outcome
    }

    /// Rotation on a full disk: drops one settled file of each tier. Returns whether any file was dropped.
    ///
    /// One file at a time is enough, since the space that it frees may let the usual rotation do the rest.
    pub fn emergency_drop(&mut self) -> Result<bool> {
        if self.tiers.backfill_from().is_some() {
            return Ok(false);
        }
        let logged_from_ms = self.logged_from_ms();
        let mut has_dropped = false;
        for ((id, tier), plan) in self.tiers.with_ids().zip(self.plan_drops(false)) {
            let may_go = |range: TimeRange| {
                self.is_settled(range, logged_from_ms) && (!id.is_raw() || self.is_unneeded(range.end_ms))
            };
            let Some(dropped) = tier.dropper().drop_without_writing(&plan, may_go)? else { continue };
            if id.is_raw() {
                self.note_unneeded(dropped.end_ms);
            }
            has_dropped = true;
        }
        Ok(has_dropped)
    }
}
