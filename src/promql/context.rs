//! The state of one evaluation.

use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, Ordering::Relaxed};

use super::annotations::Annotations;
use super::memory::QueryMemory;
use super::syntax::{At, DurationExpr, Shift};
use super::windows::{LayoutCache, Windows};
use super::{Grid, Request, Result, Source, Stats, Times, histograms};
use crate::model::TimeRange;
use crate::runtime::{Budget, TierPoints, WorkerPool};

/// The inputs, accounts and annotations of one evaluation, shared by all its threads.
pub struct Context<'q> {
    pub source: &'q dyn Source,
    pub pool: &'q WorkerPool,
    pub budget: &'q Budget,
    pub request: Request<'q>,
    /// Whether metric names are dropped at the end of the query, and not by the operation that drops them.
    pub delays_name_removal: bool,
    /// Whether selected histograms have to say if they follow a reset.
    pub minds_resets: bool,
    pub annotations: Annotations,
    pub memory: QueryMemory<'q>,
    pub layouts: LayoutCache,
    /// The points that the budget had counted before this evaluation.
    points_before: TierPoints,
    subquery_samples: AtomicU64,
    /// The start and the end of the stored times for which samples were estimated.
    estimated_ms: [AtomicI64; 2],
    names_have_clashed: AtomicBool,
    /// The reading to try whatever it costs, and without the shortcut for plateaus.
    #[cfg(test)]
    pub forced_reading: Option<super::windows::Reading>,
}

impl<'q> Context<'q> {
    pub fn new(source: &'q dyn Source, budget: &'q Budget, request: Request<'q>, delays_name_removal: bool) -> Self {
        Self {
            source,
            pool: source.pool(),
            budget,
            request,
            delays_name_removal,
            minds_resets: histograms::minds_resets(request.expr),
            annotations: Annotations::default(),
            memory: QueryMemory::new(budget, request.max_memory_bytes),
            layouts: LayoutCache::default(),
            points_before: budget.usage().points,
            subquery_samples: 0.into(),
            estimated_ms: [i64::MAX.into(), i64::MIN.into()],
            names_have_clashed: false.into(),
            #[cfg(test)]
            forced_reading: None,
        }
    }

    /// The steps of the whole query.
    pub fn grid(&self) -> Grid {
        match self.request.times {
            Times::Instant { time_ms } => Grid { start_ms: time_ms, step_ms: 0, len: 1 },
            Times::Range { start_ms, end_ms, step_ms } => {
                Grid { start_ms, step_ms, len: ((end_ms - start_ms) / step_ms) as usize + 1 }
            }
        }
    }

    /// The steps of `grid` with the `@` and `offset` of a selector or subquery applied.
    pub fn shifted(&self, grid: Grid, shift: &Shift) -> Grid {
        let fixed_ms = shift.at.map(|at| match (at, self.request.times) {
            (At::Time { ms }, _) | (_, Times::Instant { time_ms: ms }) => ms,
            (At::Start, Times::Range { start_ms, .. }) => start_ms,
            (At::End, Times::Range { end_ms, .. }) => end_ms,
        });
        let grid = fixed_ms.map_or(grid, |start_ms| Grid { start_ms, step_ms: 0, ..grid });
        Grid { start_ms: grid.start_ms - shift.offset.as_ref().map_or(0, |offset| self.duration_ms(offset)), ..grid }
    }

    /// The windows of a range selector or subquery at the steps of `grid`.
    pub fn windows(&self, grid: Grid, shift: &Shift, range: &DurationExpr) -> Windows {
        Windows { ends: self.shifted(grid, shift), range_ms: self.duration_ms(range) }
    }

    pub fn duration_ms(&self, duration: &DurationExpr) -> i64 {
        duration.ms(self.request.times.span())
    }

    /// Charges a subquery's values to the budget. Fails if the query is over its budget, timed out or cancelled.
    pub fn spend_subquery_samples(&self, count: usize) -> Result<()> {
        self.subquery_samples.fetch_add(count as u64, Relaxed);
        self.budget.spend_samples(count as u64)
    }

    pub fn note_estimated(&self, range: TimeRange) {
        self.estimated_ms[0].fetch_min(range.start_ms, Relaxed);
        self.estimated_ms[1].fetch_max(range.end_ms, Relaxed);
    }

    /// The hull of the stored times for which samples were estimated.
    pub fn estimated(&self) -> TimeRange {
        TimeRange::new(self.estimated_ms[0].load(Relaxed), self.estimated_ms[1].load(Relaxed))
    }

    pub fn stats(&self) -> Stats {
        let points = self.budget.usage().points.into_iter().zip(self.points_before);
        Stats {
            points_read: points.take(self.source.tier_count()).map(|(now, before)| now - before).collect(),
            subquery_samples: self.subquery_samples.load(Relaxed),
            peak_memory_bytes: self.memory.peak_bytes(),
        }
    }

    /// Records that the query is failing because two series differed only in their dropped metric names.
    pub fn report_name_clash(&self) {
        self.names_have_clashed.store(true, Relaxed);
    }

    pub fn names_have_clashed(&self) -> bool {
        self.names_have_clashed.load(Relaxed)
    }
}
