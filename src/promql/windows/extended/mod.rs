//! The `anchored` and `smoothed` modifiers, which measure from edge to edge of a window where a plain range
//! extrapolates.
//!
//! Both look for a sample up to the lookback before the window. `anchored` takes that sample's value for the start's.
//! `smoothed` also looks as far past the window, and interpolates at both edges. `floats` has the formulas, which need
//! only the window's aggregate and its two neighbours. So `buckets` can feed them from the tiers.

mod buckets;
mod floats;
mod histograms;

use std::ops::Range;

use super::marks::Marks;
use super::{RangeFn, WindowBatch, Windows, mixed};
use crate::error::Error;
use crate::model::{Sample, Samples, TimeRange};
use crate::promql::Result;
use crate::promql::annotations::{Annotation, SeriesAnnotations};
use crate::promql::column::{ABSENT, Column, Grid};
use crate::promql::context::Context;
use crate::promql::syntax::Extension::{self, Anchored, Smoothed};
use crate::promql::syntax::RangeFnKind::{self, *};
use floats::Neighbours;
use histograms::HistogramBatch;

/// A function of windows that a modifier extends. A `smoothed` instant selector is `Last` of windows of no length.
#[derive(Clone, Copy, Debug)]
pub struct Extended {
    pub function: RangeFnKind,
    extension: Extension,
    lookback_ms: i64,
}

impl Extended {
    /// `range_fn` under a range's modifier. Fails for a function that the modifier is not defined for.
    pub fn of_range(context: &Context<'_>, range_fn: &RangeFn, extension: Extension) -> Result<Self> {
        match (range_fn, extension) {
            (&RangeFn::Function { function: function @ (Rate | Increase | Delta), .. }, _)
            | (&RangeFn::Function { function: function @ (Resets | Changes), .. }, Anchored) => {
                Ok(Self { function, extension, lookback_ms: context.request.lookback_ms })
            }
            (_, Anchored) => {
                Err(Error::invalid("anchored modifier can only be used with: changes, delta, increase, rate, resets"))
            }
            (_, Smoothed) => Err(Error::invalid("smoothed modifier can only be used with: delta, increase, rate")),
        }
    }

    /// A selector that no function takes. `evaluate` gives the values of a `smoothed` instant selector.
    pub fn of_selector(context: &Context<'_>, extension: Extension) -> Self {
        Self { function: Last, extension, lookback_ms: context.request.lookback_ms }
    }

    fn lookahead_ms(self) -> i64 {
        if self.extension == Smoothed { self.lookback_ms } else { 0 }
    }

    /// The windows with the margins in which their neighbours are looked for.
    pub fn widened(self, windows: Windows) -> Windows {
        let ends = Grid { start_ms: windows.ends.start_ms + self.lookahead_ms(), ..windows.ends };
        Windows { ends, range_ms: self.lookback_ms + windows.range_ms + self.lookahead_ms() }
    }

    fn narrowed(self, widened: Windows) -> Windows {
        let ends = Grid { start_ms: widened.ends.start_ms - self.lookahead_ms(), ..widened.ends };
        Windows { ends, range_ms: widened.range_ms - self.lookback_ms - self.lookahead_ms() }
    }

    /// Appends a point for each window of a batch of [`Self::widened`] windows.
    pub(super) fn evaluate(
        self,
        context: &Context<'_>,
        batch: WindowBatch<'_>,
        out: &mut Column,
        annotations: &mut SeriesAnnotations,
    ) -> Result<()> {
        let samples = batch.samples;
        let windows = self.narrowed(batch.windows);
        let steps = batch.first_step..batch.first_step + batch.bounds.len();
        let insides = super::bounds(&samples.times, &batch.positions(), windows, steps.clone());
        let located = |at: usize| Located {
            window: windows.at(steps.start + at),
            inside: insides[at].clone(),
            widened: batch.bounds[at].clone(),
        };
        if matches!(self.function, Resets | Changes) {
            let events = Marks::of_pairs(batch.positions(), |at| mixed::differs(self.function, samples, at));
            out.floats.extend((0..insides.len()).map(located).map(|located| match located.inside.is_empty() {
                true => ABSENT,
                false => events.between(located.with_neighbours()).len() as f64,
            }));
            return Ok(());
        }
        let mut of_floats = Vec::with_capacity(insides.len());
        floats::aggregates(samples, &insides, |at, inside| {
            let located = located(at);
            of_floats.push(self.of_floats(inside, located.neighbours(samples), located.window));
        });
        if !samples.has_histograms() {
            out.floats.append(&mut of_floats);
            return Ok(());
        }
        let is_histogram = |at| samples.histogram(at).is_some();
        let switches = Marks::of_pairs(batch.positions(), |at| is_histogram(at) != is_histogram(at - 1));
        let histograms = HistogramBatch::new(self, samples, batch.positions());
        let mut lease = context.memory.lease(0)?;
        for (located, float) in (0..insides.len()).map(located).zip(of_floats) {
            if !switches.between(located.widened.clone()).is_empty() {
                annotations.add(Annotation::MixedKinds);
                out.push(None);
            } else if located.widened.is_empty() || !is_histogram(located.widened.start) {
                out.floats.push(float);
            } else {
                let histogram = histograms.evaluate(&located, annotations);
                lease.grow(histogram.as_ref().map_or(0, |histogram| histogram.size()))?;
                context.budget.check()?;
                out.push(histogram.map(Into::into));
            }
        }
        Ok(())
    }

    /// What a range selector shows as a whole query: the samples inside `window`, and one at each of its edges.
    /// `samples` are those of the widened window.
    pub fn with_edges(self, samples: &Samples, window: TimeRange) -> Result<Samples> {
        if samples.has_histograms() {
            return Err(Error::invalid(format!("{} modifier is not supported with histograms", self.extension.name())));
        }
        let located = Located { window, inside: samples.positions(window), widened: 0..samples.len() };
        let inside = floats::ends(samples, located.inside.clone());
        let Some((left, right)) = self.edges(&inside, located.neighbours(samples), window) else {
            return Ok(Samples::default());
        };
        let mut shown = Samples::from_iter([Sample::new(window.start_ms - 1, left)]);
        shown.extend_from(samples, window.before(window.end_ms));
        shown.push(Sample::new(window.end_ms, right));
        Ok(shown)
    }
}

/// A window, with the positions of its samples.
struct Located {
    window: TimeRange,
    inside: Range<usize>,
    /// The positions of the samples in the window and its margins.
    widened: Range<usize>,
}

impl Located {
    /// The positions of the window's samples and of the neighbours that its edges depend on.
    fn with_neighbours(&self) -> Range<usize> {
        self.inside.start.saturating_sub(1).max(self.widened.start)..(self.inside.end + 1).min(self.widened.end)
    }

    fn neighbours(&self, samples: &Samples) -> Neighbours {
        let Range { start, end } = self.with_neighbours();
        Neighbours {
            before: (start < self.inside.start).then(|| samples.get(start)),
            after: (end > self.inside.end).then(|| samples.get(end - 1)),
        }
    }
}
