//! Sums and differences of native histograms as PromQL has them: custom buckets are joined to the bounds that both
//! histograms share, and what went wrong becomes an annotation.

use super::annotations::{Annotation, Arithmetic, SeriesAnnotations};
use super::column::StepValue;
use super::syntax::{Action, Expr, ExprKind, HistogramPart};
use crate::model::histogram::{FloatHistogram, HistogramSum, Incompatible};

/// Adds `other`. Fails if only one of the two has custom buckets.
pub fn add(
    histogram: &mut FloatHistogram,
    other: &FloatHistogram,
    annotations: &mut SeriesAnnotations,
) -> Result<(), Incompatible> {
    let Some(other) = histogram.share_bounds(other) else { return histogram.add(other) };
    annotations.add(Annotation::JoinedBounds(Arithmetic::Addition));
    histogram.add(&other)
}

/// As [`add`], for a difference.
pub fn subtract(
    histogram: &mut FloatHistogram,
    other: &FloatHistogram,
    annotations: &mut SeriesAnnotations,
) -> Result<(), Incompatible> {
    let Some(other) = histogram.share_bounds(other) else { return histogram.subtract(other) };
    annotations.add(Annotation::JoinedBounds(Arithmetic::Subtraction));
    histogram.subtract(&other)
}

/// Whether a query warns of sums of histograms that directly follow a counter reset with others that do not. As in
/// Prometheus, that is so if it takes the count, sum or mean of stored histograms and needs none of their buckets.
pub fn minds_resets(expr: &Expr) -> bool {
    let mut open = vec![(expr, false)];
    while let Some((expr, mut takes_totals)) = open.pop() {
        match &*expr.kind {
            ExprKind::Selector(_) | ExprKind::Range { .. } if takes_totals => return true,
            ExprKind::Subquery(_) => continue,
            ExprKind::Binary(binary) if binary.op.is_trim() => continue,
            ExprKind::Call { function, .. } => match function.action {
                Action::OfHistogram(HistogramPart::Count | HistogramPart::Sum | HistogramPart::Avg) => {
                    takes_totals = true;
                }
                Action::HistogramQuantile | Action::HistogramQuantiles | Action::HistogramFraction => continue,
                _ => {}
            },
            _ => {}
        }
        open.extend(expr.kind.children().into_iter().map(|child| (child, takes_totals)));
    }
    false
}

/// The state of `sum` or `avg` of histograms.
#[derive(Clone, Debug, Default)]
pub struct HistogramTotal {
    count: u64,
    /// `None` until a histogram is added.
    sum: Option<Result<HistogramSum, Incompatible>>,
    /// Whether some histogram is known not to follow a reset, and whether some is known to.
    follows_reset: [bool; 2],
}

impl HistogramTotal {
    pub fn add(&mut self, histogram: &FloatHistogram) {
        self.count += 1;
        if let Some(follows_reset) = histogram.follows_reset {
            self.follows_reset[usize::from(follows_reset)] = true;
        }
        match &mut self.sum {
            None => self.sum = Some(Ok(HistogramSum::of(histogram))),
            Some(Ok(sum)) => {
                if let Err(clash) = sum.add(histogram) {
                    self.sum = Some(Err(clash));
                }
            }
            Some(Err(_)) => {}
        }
    }

    pub fn joined(self, later: &Self) -> Self {
        let sum = match (self.sum, &later.sum) {
            (Some(Ok(mut sum)), Some(Ok(later))) => Some(sum.join(later).map(|()| sum)),
            (None, later) | (Some(Ok(_)), later @ Some(Err(_))) => later.clone(),
            (sum, _) => sum,
        };
        let follows_reset = [0, 1].map(|at| self.follows_reset[at] || later.follows_reset[at]);
        Self { count: self.count + later.count, sum, follows_reset }
    }

    pub fn size_bytes(&self) -> usize {
        size_of::<Self>() + if let Some(Ok(sum)) = &self.sum { sum.heap_bytes() } else { 0 }
    }

    /// The sum or mean of a set whose floats gave `float`. A set of both floats and histograms has no result, and gets
    /// the annotation `mixed`.
    pub fn finish(
        &self,
        as_mean: bool,
        float: Option<f64>,
        mixed: Annotation,
        annotations: &mut SeriesAnnotations,
    ) -> Option<StepValue> {
        let annotation = match (&self.sum, float) {
            (None, _) => return float.map(StepValue::Float),
            (Some(_), Some(_)) => mixed,
            (Some(Err(_)), None) => Annotation::MixedSchemas,
            (Some(Ok(sum)), None) => {
                if sum.has_joined_bounds() {
                    annotations.add(Annotation::JoinedBounds(Arithmetic::Aggregation));
                }
                if self.follows_reset == [true; 2] {
                    annotations.add(Annotation::ConflictingResets(Arithmetic::Aggregation));
                }
                return Some(sum.divided(if as_mean { self.count as f64 } else { 1.0 }).into());
            }
        };
        annotations.add(annotation);
        None
    }
}
