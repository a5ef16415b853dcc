//! Turns the samples of one series into one value for each window.
//!
//! `cost` chooses the way. `samples` goes through the samples, of which `floats` computes the results for floats and
//! `mixed` those for series with histograms. `rollups` gets each window's aggregate from the tiers instead. `summary`
//! has the formulas that need only an aggregate, and `extended` the `anchored` and `smoothed` modifiers.

mod bounds;
pub mod constant;
mod cost;
mod extended;
mod floats;
mod layout;
mod marks;
mod mixed;
mod order;
mod rates;
pub mod rollups;
mod samples;
mod slide;
mod summary;
mod trend;

use std::ops::Range;

use bounds::bounds;
pub use cost::Reading;
pub use extended::Extended;
use layout::Layout;
pub use layout::LayoutCache;
pub use samples::{append, evaluate, size_bytes};

use super::annotations::{Annotation, SeriesAnnotations};
use super::column::{Column, Grid, is_present};
use super::labels;
use super::syntax::RangeFnKind;
use crate::model::{Labels, Samples, TierId, TierSteps, TimeRange, ValueShape};

/// One window for each step: `(end - range, end]`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Windows {
    pub ends: Grid,
    pub range_ms: i64,
}

impl Windows {
    #[inline]
    pub fn at(self, step: usize) -> TimeRange {
        let end_ms = self.ends.time_ms(step);
        TimeRange::new(end_ms - self.range_ms + 1, end_ms)
    }

    /// The range from the start of the first window to the end of the last.
    pub fn hull(self) -> TimeRange {
        TimeRange::new(self.at(0).start_ms, self.ends.end_ms())
    }

    /// The length of the hull.
    fn length_ms(self) -> i64 {
        self.ends.end_ms() - self.ends.start_ms + self.range_ms
    }

    /// How many of the windows differ.
    fn distinct(self) -> usize {
        if self.ends.step_ms == 0 { 1 } else { self.ends.len }
    }

    /// The windows of some of the steps.
    pub fn part(self, steps: Range<usize>) -> Self {
        Self { ends: Grid { start_ms: self.ends.time_ms(steps.start), len: steps.len(), ..self.ends }, ..self }
    }

    /// The coarsest tier in which every window ends where a bucket does.
    fn aligned_tier(self, steps: &TierSteps) -> TierId {
        steps.coarsest_while(|step| self.ends.start_ms % step.ms() == 0 && self.ends.step_ms % step.ms() == 0)
    }

    /// How many windows end by this time.
    fn ended_by(self, time_ms: i64) -> usize {
        match self.ends {
            ends if time_ms >= ends.end_ms() => ends.len,
            ends if time_ms < ends.start_ms => 0,
            ends => ((time_ms - ends.start_ms) / ends.step_ms) as usize + 1,
        }
    }
}

/// The function that reduces a window to a value. An instant selector counts as one, over the lookback window.
pub enum RangeFn {
    /// The window's last sample, unless it is a stale marker: an instant selector.
    Latest,
    /// The time of the sample that `Latest` gives, in seconds.
    LatestTime,
    /// A call of a PromQL function on a range vector.
    Function {
        function: RangeFnKind,
        /// The function's scalar arguments in their order, each with a value for every step.
        parameters: Vec<Vec<f64>>,
        /// The times of the steps, before any `offset` or `@`.
        steps: Grid,
    },
    /// A function under `anchored` or `smoothed`, which also looks at the samples next to each window.
    Extended(Extended),
}

impl RangeFn {
    /// The windows whose samples the results for `windows` depend on.
    pub fn widened(&self, windows: Windows) -> Windows {
        if let Self::Extended(extended) = self { extended.widened(windows) } else { windows }
    }

    /// Whether a window's result does not depend on the number of its step.
    pub fn is_alike_at_all_steps(&self) -> bool {
        !matches!(self, Self::Function { parameters, .. } if !parameters.is_empty())
    }

    /// The range that may be read for `windows`, in a store with these tiers.
    pub fn reach(&self, steps: &TierSteps, windows: Windows) -> TimeRange {
        if let Self::Extended(extended) = self { extended.reach(steps, windows) } else { windows.hull() }
    }

    /// Annotates a `rate` or `increase` of floats whose labels do not mark the series as a counter.
    pub fn annotate_non_counter(&self, labels: &Labels, result: &Column, annotations: &mut SeriesAnnotations) {
        let (Self::Function { function, .. } | Self::Extended(Extended { function, .. })) = self else { return };
        let is_of_counter = matches!(function, RangeFnKind::Rate | RangeFnKind::Increase);
        let is_doubtful = is_of_counter && !labels::is_counter(labels) && !labels.name().is_empty();
        if is_doubtful && result.floats.iter().copied().any(is_present) {
            annotations.add(Annotation::MaybeNotCounter);
        }
    }
}

/// Neighbouring windows, with all their samples.
#[derive(Clone, Copy)]
struct WindowBatch<'a> {
    samples: &'a Samples,
    /// What is known of the floats of all `samples`.
    shape: ValueShape,
    /// The positions of each window's samples, for at least one window. Neither the starts nor the ends ever decrease.
    bounds: &'a [Range<usize>],
    /// The layout that `bounds` are from.
    layout: &'a Layout,
    windows: Windows,
    /// The step of the batch's first window.
    first_step: usize,
}

impl WindowBatch<'_> {
    #[inline]
    fn window(&self, at: usize) -> TimeRange {
        self.windows.at(self.first_step + at)
    }

    /// The positions from the start of the first window to the end of the last.
    fn positions(&self) -> Range<usize> {
        self.bounds[0].start..self.bounds[self.bounds.len() - 1].end
    }
}
