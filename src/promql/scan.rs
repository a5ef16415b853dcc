//! Reads one selected series, and accounts for the read.

use super::annotations::{Annotation, SeriesAnnotations};
use super::context::Context;
use super::{Result, SelectedSeries};
use crate::model::TimeRange;
use crate::runtime::TierPoints;
use crate::store::{Planner, SampleSpan};

/// A short read is charged only at its end, since all threads of a query share the budget's counters. A longer read is
/// charged after this many points or pieces.
const MAX_UNCHARGED_POINTS: u64 = 4096;
const PIECES_PER_CHARGE: u64 = 4;

/// A planner for one series. It charges the points that it reads to the query's budget, and reports estimates and
/// damage as annotations.
pub struct SeriesScan<'q> {
    pub context: &'q Context<'q>,
    pub planner: Planner<'q>,
    /// The hull of the estimated samples, and of the starts of the estimated windows.
    estimated: TimeRange,
    points_charged: TierPoints,
    pieces: u64,
}

impl<'q> SeriesScan<'q> {
    pub fn new(context: &'q Context<'q>, series: &SelectedSeries<'q>, range: TimeRange) -> Self {
        Self {
            context,
            planner: series.planner(range),
            estimated: TimeRange::EMPTY,
            points_charged: TierPoints::default(),
            pieces: 0,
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
        let [read, charged] =
            [self.planner.points_read(), &self.points_charged].map(|points| points.iter().sum::<u64>());
        self.pieces += 1;
        if read - charged >= MAX_UNCHARGED_POINTS || self.pieces.is_multiple_of(PIECES_PER_CHARGE) {
            self.charge()?;
        }
        Ok(piece)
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
        if !self.points_charged.starts_with(self.planner.points_read()) {
            self.charge()?;
        }
        Ok(self.points_charged.iter().sum())
    }
}
