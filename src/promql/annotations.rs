//! Annotations: the warnings and infos of an answer. Those that Prometheus also has use its wording, since clients
//! match on the text.

use std::collections::BTreeMap;

use super::syntax::Position;
use crate::model::{Labels, calendar, float};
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
    /// Its subject is the label's value and any metric name, quoted and in words.
    BadBucketLabel,
    MixedKinds,
    MixedKindsInAggregation,
    MixedClassicAndNative,
    MixedSchemas,
    /// Its subject is the operator.
    LayoutsInOperation,
    ConflictingResets(Arithmetic),
    SortInRange,
    NotCounter,
    NotGauge,
    MaybeNotCounter,
    ForcedMonotonic,
    JoinedBounds(Arithmetic),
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

/// What was being done with histograms.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Arithmetic {
    Addition,
    Subtraction,
    Aggregation,
}

impl Arithmetic {
    fn name(self) -> &'static str {
        match self {
            Self::Addition => "addition",
            Self::Subtraction => "subtraction",
            Self::Aggregation => "aggregation",
        }
    }
}

/// Where the counts of classic histograms had to be raised: the details of [`Annotation::ForcedMonotonic`].
#[derive(Clone, Copy, Debug)]
pub struct Dents {
    /// The lowest and the highest bound of a bucket that was raised.
    pub bounds: (f64, f64),
    /// The most that a count was raised by.
    pub depth: f64,
    /// The first and the last step.
    pub times_ms: (i64, i64),
    /// How many results were affected.
    pub count: u64,
}

impl Dents {
    /// Adds these to the ones that are known so far.
    pub fn add_to(self, known: &mut Option<Self>) {
        *known = Some(known.map_or(self, |known| Self {
            bounds: (known.bounds.0.min(self.bounds.0), known.bounds.1.max(self.bounds.1)),
            depth: known.depth.max(self.depth),
            times_ms: (known.times_ms.0.min(self.times_ms.0), known.times_ms.1.max(self.times_ms.1)),
            count: known.count + self.count,
        }));
    }

    fn text(self) -> String {
        let [lowest, highest] = [self.bounds.0, self.bounds.1].map(|bound| float::print_general(bound, None));
        let depth = float::print_general(self.depth, Some(2));
        let [first, last] = [self.times_ms.0, self.times_ms.1].map(|time_ms| match calendar::date_time(time_ms) {
            Some(time) => time.strftime("%FT%TZ").to_string(),
            None => (time_ms / 1000).to_string(),
        });
        let when = format!("over {} samples from {first} to {last}", self.count);
        format!(", from buckets {lowest} to {highest}, with a max diff of {depth}, {when}")
    }
}

/// The words that end some annotations, if the series has a name.
pub fn for_metric(name: &str) -> String {
    if name.is_empty() { String::new() } else { format!(" for metric name {name:?}") }
}

impl Annotation {
    fn is_warning(self) -> bool {
        self == Self::Damage || (Self::BadQuantile..=Self::NotGauge).contains(&self)
    }

    fn has_subject(self) -> bool {
        !matches!(self, Self::ConflictingResets(_) | Self::JoinedBounds(_))
    }

    fn text(self, subject: &str) -> String {
        let about = |text: &str| format!("{text} {subject:?}");
        let named = |text: &str| format!("{text} for metric name {subject:?}");
        let maybe_named = |text: &str| format!("{text}{}", for_metric(subject));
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
            Self::MixedClassicAndNative => maybe_named("vector contains a mix of classic and native histograms"),
            Self::MixedSchemas => {
                named("vector contains a mix of histograms with exponential and custom buckets schemas")
            }
            Self::ConflictingResets(during) => format!("conflicting counter resets during histogram {}", during.name()),
            Self::SortInRange => {
                "sort is ineffective for range queries since results are always ordered by labels".into()
            }
            Self::JoinedBounds(during) => format!("mismatched custom buckets were reconciled during {}", during.name()),
            Self::LayoutsInOperation => format!("incompatible bucket layout encountered for binary operator {subject}"),
            Self::NotCounter => about("this native histogram metric is not a counter:"),
            Self::NotGauge => about("this native histogram metric is not a gauge:"),
            Self::MaybeNotCounter => {
                about("metric might not be a counter, name does not end in _total/_sum/_count/_bucket:")
            }
            Self::ForcedMonotonic => maybe_named(
                "input to histogram_quantile needed to be fixed for monotonicity \
                 (see https://prometheus.io/docs/prometheus/latest/querying/functions/#histogram_quantile)",
            ),
            Self::Operands { left_is_histogram, right_is_histogram } => {
                let operation = format!("{} {subject} {}", kind(left_is_histogram), kind(right_is_histogram));
                format!("incompatible sample types encountered for binary operator {subject:?}: {operation}")
            }
            Self::HistogramInAggregation => format!("ignored histogram in {subject} aggregation"),
            Self::HistogramsInRange => named("ignored histograms in a range containing both floats and histograms"),
            Self::QuantileIsNan => maybe_named("input to histogram_quantile has NaN observations, result is NaN"),
            Self::QuantileIsSkewed => {
                maybe_named("input to histogram_quantile has NaN observations, result is skewed higher")
            }
            Self::FractionLacksNans => {
                maybe_named("input to histogram_fraction has NaN observations, which are excluded from all fractions")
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

    pub fn extend(&mut self, more: Self) {
        more.0.into_iter().for_each(|annotation| self.add(annotation));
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
pub struct Annotations(Mutex<BTreeMap<Located, Option<Dents>>>);

impl Annotations {
    pub fn add(&self, annotation: Annotation, subject: &str, offset: usize) {
        self.insert(annotation, None, subject, offset);
    }

    pub fn add_dents(&self, dents: Dents, subject: &str, offset: usize) {
        self.insert(Annotation::ForcedMonotonic, Some(dents), subject, offset);
    }

    fn insert(&self, annotation: Annotation, dents: Option<Dents>, subject: &str, offset: usize) {
        let subject = if annotation.has_subject() { subject } else { "" };
        let subject = subject[..subject.floor_char_boundary(MAX_SUBJECT_BYTES)].to_owned();
        let mut annotations = self.0.lock();
        let known = annotations.entry(Located { annotation, offset, subject }).or_default();
        dents.into_iter().for_each(|dents| dents.add_to(known));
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
            self.add(Annotation::BadQuantile, &float::print(bad), offset);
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
        let wanted =
            Vec::from_iter(annotations.iter().filter(|(located, _)| located.annotation.is_warning() == warnings));
        let mut lines = Vec::from_iter(wanted.iter().take(MAX_SHOWN).map(|(located, dents)| {
            let text = located.annotation.text(&located.subject) + &dents.map_or(String::new(), Dents::text);
            format!("PromQL {level}: {text} ({})", Position::of(query, located.offset))
        }));
        if wanted.len() > MAX_SHOWN {
            lines.push(format!("{} more {level} annotations omitted", wanted.len() - MAX_SHOWN));
        }
        lines
    }
}
