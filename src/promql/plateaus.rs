//! The shortcut for the live series of a selection that have had one value in all windows, as most have. Their result
//! follows from that value, and no sample is read.

use std::sync::OnceLock;

use super::column::Column;
use super::context::Context;
use super::windows::{RangeFn, Windows, constant};
use super::{Result, SelectedSeries};
use crate::model::Plateau;
use crate::runtime::TierPoints;

/// How many neighbouring series are searched together.
const BATCH_SERIES: usize = 32;

/// The results of the series that take the shortcut, found a batch at a time when the first is asked for.
pub struct PlateauResults {
    /// Empty if the function has no shortcut.
    batches: Vec<OnceLock<Vec<Option<f64>>>>,
}

impl PlateauResults {
    pub fn new(range_fn: &RangeFn, series_count: usize) -> Self {
        let count = constant::result(range_fn, 0.0).map_or(0, |_| series_count.div_ceil(BATCH_SERIES));
        Self { batches: vec![OnceLock::new(); count] }
    }

    /// The column of the series at a position of the selection `all`, if that series takes the shortcut.
    pub fn column(
        &self,
        context: &Context<'_>,
        all: &[SelectedSeries<'_>],
        at: usize,
        range_fn: &RangeFn,
        windows: Windows,
    ) -> Result<Option<Column>> {
        let Some(batch) = self.batches.get(at / BATCH_SERIES) else { return Ok(None) };
        #[cfg(test)]
        if context.forced_reading.is_some() {
            return Ok(None);
        }
        let results = match batch.get() {
            Some(results) => results,
            None => {
                let start = at - at % BATCH_SERIES;
                let plateaus =
                    SelectedSeries::plateaus(&all[start..all.len().min(start + BATCH_SERIES)], windows.hull())?;
                // The windows in between overlap a plateau no less than one of these does.
                let ends = [0, windows.ends.len - 1].map(|step| windows.at(step));
                let fills_all = |plateau: &Plateau| ends.iter().all(|&window| plateau.fills(window));
                let filling = || plateaus.iter().map(|plateau| plateau.filter(fills_all));
                // Two threads may search one batch at once. The first to finish charges its samples.
                let mut points = 0;
                let results = batch.get_or_init(|| {
                    points = filling().flatten().map(|plateau| plateau.len_within(windows.hull())).sum();
                    filling().map(|plateau| constant::result(range_fn, plateau?.value)).collect()
                });
                context.budget.spend_points(&[points], &mut TierPoints::default())?;
                results
            }
        };
        Ok(results[at % BATCH_SERIES].map(|result| Column::repeating(result, windows.ends.len)))
    }
}
