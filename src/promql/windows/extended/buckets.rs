//! Evaluates `anchored` and `smoothed` from the tiers.
//!
//! A window's neighbours are the last sample of the bucket before it and the first of the bucket after it. So where an
//! edge lies on a tier's grid, the margin is read as whole buckets of that tier, and no finer data is needed.

use super::Extended;
use super::floats::Neighbours;
use crate::model::{Bucket, TierSteps, TimeRange};
use crate::promql::Result;
use crate::promql::column::Column;
use crate::promql::scan::SeriesScan;
use crate::promql::windows::Windows;

impl Extended {
    /// The range that evaluating these windows may read.
    pub fn reach(self, steps: &TierSteps, windows: Windows) -> TimeRange {
        let [before, after] = self.margins(steps, windows, windows.hull());
        TimeRange::new(before.start_ms, after.end_ms)
    }

    /// The margins before and after `window`, which is one of `windows` or their hull. Each is rounded up to whole
    /// buckets of the coarsest tier that has a border at that edge of every window.
    fn margins(self, steps: &TierSteps, windows: Windows, window: TimeRange) -> [TimeRange; 2] {
        let rounded = |edge_ms: i64, margin_ms: i64| {
            let tier = steps.coarsest_while(|step| edge_ms % step.ms() == 0 && windows.ends.step_ms % step.ms() == 0);
            let unit_ms = steps.step_if_rollup(tier).map_or(1, |step| step.ms());
            (margin_ms + unit_ms - 1) / unit_ms * unit_ms
        };
        let (start_ms, end_ms) = (window.start_ms - 1, window.end_ms);
        [
            TimeRange::new(window.start_ms - rounded(start_ms, self.lookback_ms), start_ms),
            TimeRange::new(end_ms + 1, end_ms + rounded(end_ms, self.lookahead_ms())),
        ]
    }

    /// The result for each window. `None` if there are histograms in or near one, and the samples must be read.
    pub(in crate::promql::windows) fn of_buckets(
        self,
        scan: &mut SeriesScan<'_>,
        windows: Windows,
    ) -> Result<Option<Column>> {
        let mut out = Vec::with_capacity(windows.ends.len);
        for step in 0..if windows.ends.step_ms == 0 { 1 } else { windows.ends.len } {
            let window = windows.at(step);
            let [before, after] = self.margins(scan.planner.steps(), windows, window);
            let parts = [aggregate(scan, before)?, aggregate(scan, window)?, aggregate(scan, after)?];
            if parts.iter().any(|part| part.histograms.is_some()) {
                return Ok(None);
            }
            let [before, inside, after] = &parts;
            let widened = self.widened(windows).at(step);
            let neighbours = Neighbours {
                before: (before.count > 0 && widened.contains(before.last.time_ms)).then_some(before.last),
                after: (after.count > 0 && widened.contains(after.first.time_ms)).then_some(after.first),
            };
            out.push(self.of_floats(inside, neighbours, window));
            scan.charge()?;
        }
        out.resize(windows.ends.len, out[0]);
        Ok(Some(out.into()))
    }
}

fn aggregate(scan: &mut SeriesScan<'_>, range: TimeRange) -> Result<Bucket> {
    if range.is_empty() {
        return Ok(Bucket::EMPTY);
    }
    let aggregate = scan.planner.aggregate(range)?;
    scan.note_window(range, aggregate.is_exact);
    Ok(aggregate.bucket)
}
