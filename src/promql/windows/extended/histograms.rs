//! The formulas of `anchored` and `smoothed` for native histograms.

use std::ops::Range;

use super::{Extended, Located};
use crate::model::Samples;
use crate::model::histogram::{FloatHistogram, Histogram, Incompatible};
use crate::promql::annotations::{Annotation, SeriesAnnotations};
use crate::promql::histograms::{add, subtract};
use crate::promql::syntax::Extension;
use crate::promql::syntax::RangeFnKind::*;
use crate::promql::windows::marks::Marks;

/// The histograms of a batch, with what each window has to know of those between its edges.
pub struct HistogramBatch<'a> {
    extended: Extended,
    samples: &'a Samples,
    resets: Marks,
    /// The changes between custom and exponential buckets.
    clashes: Marks,
    gauges: Marks,
}

impl<'a> HistogramBatch<'a> {
    pub fn new(extended: Extended, samples: &'a Samples, positions: Range<usize>) -> Self {
        let pairs = |is_marked: fn(&Histogram, &Histogram) -> bool| {
            Marks::of_pairs(positions.clone(), |at| {
                samples.histogram(at).zip(samples.histogram(at - 1)).is_some_and(|(now, before)| is_marked(now, before))
            })
        };
        let is_gauge = |at| samples.histogram(at).is_some_and(|histogram| histogram.is_gauge());
        Self {
            extended,
            samples,
            resets: pairs(Histogram::falls_after),
            clashes: pairs(|now, before| now.layout().is_custom() != before.layout().is_custom()),
            gauges: Marks::new(positions.clone(), is_gauge),
        }
    }

    /// The result for a window that has only histograms in it and in its margins.
    pub fn evaluate(&self, located: &Located, annotations: &mut SeriesAnnotations) -> Option<FloatHistogram> {
        let Located { window, inside, .. } = located;
        let Range { start: first, mut end } = located.with_neighbours();
        let has_before = first < inside.start;
        let has_edges = has_before && (self.extended.function == Last || end > inside.end);
        if inside.is_empty() && !has_edges {
            return None;
        }
        if self.samples.times[inside.end - 1] == window.end_ms {
            end = inside.end;
        }
        let result = match self.clashes.between(first..end) {
            [_, ..] => Err(Incompatible::Schemas),
            [] if self.extended.function == Last => {
                let is_counter = self.gauges.among(first..end).len() < 2;
                self.value_at(window.end_ms, first..end, is_counter, annotations)
            }
            [] => self.change(located, first..end, annotations),
        };
        result.map_err(|_| annotations.add(Annotation::MixedSchemas)).ok()
    }

    /// `rate`, `increase` or `delta` from the samples at `used`.
    fn change(
        &self,
        Located { window, inside, .. }: &Located,
        used: Range<usize>,
        annotations: &mut SeriesAnnotations,
    ) -> Result<FloatHistogram, Incompatible> {
        let is_counter = self.extended.function != Delta;
        let start_ms = window.start_ms - 1;
        let left = self.value_at(start_ms, used.start..inside.start + 1, is_counter, annotations)?;
        let mut change = self.value_at(window.end_ms, inside.end - 1..used.end, is_counter, annotations)?;
        let are_gauges = left.is_gauge && change.is_gauge;
        if is_counter && !self.gauges.among(used.clone()).is_empty() {
            annotations.add(Annotation::NotCounter);
        } else if !is_counter && !are_gauges {
            annotations.add(Annotation::NotGauge);
        }
        subtract(&mut change, &left, annotations)?;
        if is_counter {
            // A value that was interpolated across a reset already counts from 0.
            let skipped = usize::from(self.interpolates(start_ms, used.start));
            for &at in self.resets.between(used.start + skipped..used.end) {
                add(&mut change, &self.histogram(at - 1), annotations)?;
            }
        }
        if self.extended.function == Rate {
            change.divide((window.end_ms - start_ms) as f64 / 1000.0);
        }
        change.is_gauge = true;
        change.compact();
        Ok(change)
    }

    fn histogram(&self, at: usize) -> FloatHistogram {
        self.samples.histogram(at).expect("the window has only histograms").to_float()
    }

    fn interpolates(&self, time_ms: i64, before: usize) -> bool {
        self.extended.extension == Extension::Smoothed && self.samples.times[before] < time_ms
    }

    /// The value at a time, from the one or two samples `around` it.
    fn value_at(
        &self,
        time_ms: i64,
        around: Range<usize>,
        is_counter: bool,
        annotations: &mut SeriesAnnotations,
    ) -> Result<FloatHistogram, Incompatible> {
        let before = self.histogram(around.start);
        if around.len() < 2 || !self.interpolates(time_ms, around.start) {
            return Ok(before);
        }
        let times = &self.samples.times[around.clone()];
        let share = (time_ms - times[0]) as f64 / (times[1] - times[0]) as f64;
        let mut value = self.histogram(around.start + 1);
        if is_counter && !self.resets.between(around).is_empty() {
            value.multiply(share);
        } else {
            subtract(&mut value, &before, annotations)?;
            value.multiply(share);
            add(&mut value, &before, annotations)?;
        }
        Ok(value)
    }
}
