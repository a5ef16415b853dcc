//! Annotations: the warnings and infos of an answer. Those that Prometheus also has use its wording, since clients
//! match on the text.

use std::collections::BTreeSet;

use super::syntax::Position;
use crate::model::Labels;
use crate::model::histogram::Incompatible;
use crate::sync::Mutex;

/// The most annotations of each level that an answer shows, as in Prometheus.
const MAX_SHOWN: usize = 10;
/// The most annotations that a query keeps. A query over many metrics may have one for each name.
const MAX_KEPT: usize = 1000;
/// The length at which a metric's name or another subject is cut off.
const MAX_SUBJECT_BYTES: usize = 256;

/// A kind of warning or info. Most have a subject, which is a metric's name unless the variant documents another.
///
/// The order matters: annotations are shown in it, and `is_warning` tests a range of variants.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Annotation {
    /// A read skipped damaged data. This variant is first, so that it is always shown.
    Damage,
    Estimate,
    NamesKept,
    /// Its subject is the number.
    BadQuantile,
    /// Its subject is the number.
    BadRatio,
    /// Its subject is the label's value and the metric's name, quoted and in words.
    BadBucketLabel,
    MixedKinds,
    MixedKindsInAggregation,
    MixedClassicAndNative,
    Layouts(Incompatible),
    /// Its subject is the operator.
    LayoutsInOperation,
    NotCounter,
    NotGauge,
    MaybeNotCounter,
    ForcedMonotonic,
    /// Its subject is the operator.
    Operands {
        left_is_histogram: bool,
        right_is_histogram: bool,
    },
    /// Its subject is the aggregation.
    HistogramInAggregation,
    HistogramsInRange,
    QuantileIsNan,
    QuantileIsSkewed,
    FractionLacksNans,
}

impl Annotation {
    fn is_warning(self) -> bool {
        self == Self::Damage || (Self::BadQuantile..=Self::NotGauge).contains(&self)
    }

    fn text(self, subject: &str) -> String {
        let about = |text: &str| format!("{text} {subject:?}");
        let named = |text: &str| format!("{text} for metric name {subject:?}");
        let kind = |is_histogram| if is_histogram { "histogram" } else { "float" };
        match self {
            Self::Damage => named("damaged data was left out of the answer"),
            Self::Estimate => named("the finer data is gone, so the answer is an estimate from rollups"),
            Self::NamesKept => {
                "metric names were kept to the end of the query, as only they tell some series apart".into()
            }
            Self::BadQuantile => format!("quantile value should be between 0 and 1, got {subject}"),
            Self::BadRatio => {
                let cap = if subject.starts_with('-') { -1 } else { 1 };
                format!("ratio value should be between -1 and 1, got {subject}, capping to {cap}")
            }
            Self::BadBucketLabel => format!("bucket label \"le\" is missing or has a malformed value of {subject}"),
            Self::MixedKinds => named("encountered a mix of histograms and floats"),
            Self::MixedKindsInAggregation => "encountered a mix of histograms and floats for aggregation".into(),
            Self::MixedClassicAndNative => named("vector contains a mix of classic and native histograms"),
            Self::Layouts(Incompatible::Schemas) => {
                named("vector contains a mix of histograms with exponential and custom buckets schemas")
            }
            Self::Layouts(Incompatible::Bounds) => named("vector contains histograms with incompatible custom buckets"),
            Self::LayoutsInOperation => format!("incompatible bucket layout encountered for binary operator {subject}"),
            Self::NotCounter => about("this native histogram metric is not a counter:"),
            Self::NotGauge => about("this native histogram metric is not a gauge:"),
            Self::MaybeNotCounter => {
                about("metric might not be a counter, name does not end in _total/_sum/_count/_bucket:")
            }
            Self::ForcedMonotonic => named(
                "input to histogram_quantile needed to be fixed for monotonicity \
                 (see https://prometheus.io/docs/prometheus/latest/querying/functions/#histogram_quantile)",
            ),
            Self::Operands { left_is_histogram, right_is_histogram } => {
                let operation = format!("{} {subject} {}", kind(left_is_histogram), kind(right_is_histogram));
                format!("incompatible sample types encountered for binary operator {subject:?}: {operation}")
            }
            Self::HistogramInAggregation => format!("ignored histogram in {subject} aggregation"),
            Self::HistogramsInRange => named("ignored histograms in a range containing both floats and histograms"),
            Self::QuantileIsNan => named("input to histogram_quantile has NaN observations, result is NaN"),
            Self::QuantileIsSkewed => {
                named("input to histogram_quantile has NaN observations, result is skewed higher")
            }
            Self::FractionLacksNans => {
                named("input to histogram_fraction has NaN observations, which are excluded from all fractions")
            }
        }
    }
}

/// The annotations of one series, gathered step by step without a lock and then added to the query's [`Annotations`].
#[derive(Default)]
pub struct SeriesAnnotations(Vec<Annotation>);

impl SeriesAnnotations {
    pub fn add(&mut self, annotation: Annotation) {
        if !self.has(annotation) {
            self.0.push(annotation);
        }
    }

    pub fn has(&self, annotation: Annotation) -> bool {
        self.0.contains(&annotation)
    }
}

/// An annotation on a part of the query. The order of the fields is the order in which annotations are shown.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Located {
    annotation: Annotation,
    /// The byte offset in the query's text.
    offset: usize,
    subject: String,
}

/// The annotations of a whole query, without duplicates. All threads of the query add to them.
#[derive(Default)]
pub struct Annotations(Mutex<BTreeSet<Located>>);

impl Annotations {
    pub fn add(&self, annotation: Annotation, subject: &str, offset: usize) {
        let subject = subject[..subject.floor_char_boundary(MAX_SUBJECT_BYTES)].to_owned();
        let mut annotations = self.0.lock();
        annotations.insert(Located { annotation, offset, subject });
        // Dropping the last in sorted order keeps the same set in whatever order the threads add to it.
        if annotations.len() > MAX_KEPT {
            annotations.pop_last();
        }
    }

    pub fn add_all(&self, annotations: SeriesAnnotations, subject: &str, offset: usize) {
        annotations.0.into_iter().for_each(|annotation| self.add(annotation, subject, offset));
    }

    /// Adds a series' annotations, with its metric's name as their subject.
    pub fn add_for_series(&self, annotations: SeriesAnnotations, series: &Labels, offset: usize) {
        annotations.0.into_iter().for_each(|annotation| self.add(annotation, series.name(), offset));
    }

    /// Adds a warning for the first of `quantiles` that lies outside 0 to 1.
    pub fn check_quantiles(&self, quantiles: &[f64], offset: usize) {
        if let Some(&bad) = quantiles.iter().find(|quantile| !(0.0..=1.0).contains(*quantile)) {
            self.add(Annotation::BadQuantile, &crate::model::float::print(bad), offset);
        }
    }

    pub fn warnings(&self, query: &str) -> Vec<String> {
        self.print("warning", query, true)
    }

    pub fn infos(&self, query: &str) -> Vec<String> {
        self.print("info", query, false)
    }

    fn print(&self, level: &str, query: &str, warnings: bool) -> Vec<String> {
        let annotations = self.0.lock();
        let wanted = Vec::from_iter(annotations.iter().filter(|located| located.annotation.is_warning() == warnings));
        let mut lines = Vec::from_iter(wanted.iter().take(MAX_SHOWN).map(|Located { annotation, offset, subject }| {
            format!("PromQL {level}: {} ({})", annotation.text(subject), Position::of(query, *offset))
        }));
        if wanted.len() > MAX_SHOWN {
            lines.push(format!("{} more {level} annotations omitted", wanted.len() - MAX_SHOWN));
        }
        lines
    }
}
