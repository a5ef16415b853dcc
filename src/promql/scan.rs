//! Reads one selected series, and accounts for the read.

use super::annotations::{Annotation, SeriesAnnotations};
use super::context::Context;
use super::{Result, SelectedSeries};
use crate::model::TimeRange;
use crate::runtime::TierPoints;
use crate::store::{Planner, SampleSpan};

/// A planner for one series. It charges the points that it reads to the query's budget, and reports estimates and
/// damage as annotations.
pub struct SeriesScan<'q> {
    pub context: &'q Context<'q>,
    pub planner: Planner<'q>,
    /// The hull of the estimated samples, and of the starts of the estimated windows.
    estimated: TimeRange,
    points_charged: TierPoints,
}

impl<'q> SeriesScan<'q> {
    pub fn new(context: &'q Context<'q>, series: &SelectedSeries<'q>, range: TimeRange) -> Self {
        Self {
            context,
            planner: series.planner(range),
            estimated: TimeRange::EMPTY,
            points_charged: TierPoints::default(),
        }
    }

    /// As [`Planner::samples`].
    pub fn samples(&mut self, range: TimeRange) -> Result<SampleSpan> {
        let piece = self.planner.samples(range)?;
        self.charge_for(piece)
    }

    /// As [`Planner::real_samples`].
    pub fn real_samples(&mut self, range: TimeRange) -> Result<SampleSpan> {
        let piece = self.planner.real_samples(range)?;
        self.charge_for(piece)
    }

    fn charge_for(&mut self, piece: SampleSpan) -> Result<SampleSpan> {
        if !piece.is_exact {
            self.estimated = self.estimated.hull(piece.range);
            // Synthetic samples cost as much work as real ones.
            self.context.budget.spend_samples(piece.samples().len() as u64)?;
        }
        self.charge().map(|()| piece)
    }

    /// Records whether the aggregate of a window was exact.
    #[inline]
    pub fn note_window(&mut self, window: TimeRange, is_exact: bool) {
        if !is_exact {
            self.estimated = self.estimated.hull(TimeRange::at(window.start_ms));
        }
    }

    /// Charges the points read so far to the budget. Fails if the query is over its budget, timed out or cancelled.
    pub fn charge(&mut self) -> Result<()> {
        self.context.budget.spend_points(self.planner.points_read(), &mut self.points_charged)
    }

    /// Charges the remaining points, and returns how many stored points the scan has charged in all.
    pub fn finish(mut self, annotations: &mut SeriesAnnotations) -> Result<u64> {
        if !self.estimated.is_empty() {
            self.context.note_estimated(self.estimated);
            annotations.add(Annotation::Estimate);
        }
        if !self.planner.take_damage().is_empty() {
            annotations.add(Annotation::Damage);
        }
        self.context.count_points(self.planner.points_read());
        if !self.points_charged.starts_with(self.planner.points_read()) {
            self.charge()?;
        }
        Ok(self.points_charged.iter().sum())
    }
}
