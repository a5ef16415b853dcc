//! The warnings and infos of an answer. Those that Prometheus has are worded as there, since clients match on them.

use std::collections::BTreeSet;

use parking_lot::Mutex;

use super::syntax::Place;
use crate::model::Labels;
use crate::model::histogram::Incompatible;

/// Of each level, as in Prometheus.
const MAX_SHOWN: usize = 10;
/// A query over many metrics may have a note for each name.
const MAX_KEPT: usize = 1000;
/// Of a metric's name or another subject.
const MAX_SUBJECT_BYTES: usize = 256;

/// Most have a subject, which is a metric's name unless said otherwise.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Note {
    /// About damage that a read passed over. It comes first, so that it is always shown.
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

impl Note {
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

/// The notes on one series, gathered step by step without a lock.
#[derive(Default)]
pub struct Remarks(Vec<Note>);

impl Remarks {
    pub fn add(&mut self, note: Note) {
        if !self.has(note) {
            self.0.push(note);
        }
    }

    pub fn has(&self, note: Note) -> bool {
        self.0.contains(&note)
    }
}

/// Each note with its subject and the byte of the query that it is about.
#[derive(Default)]
pub struct Notes(Mutex<BTreeSet<(Note, usize, String)>>);

impl Notes {
    pub fn add(&self, note: Note, subject: &str, offset: usize) {
        let entry = (note, offset, subject[..subject.floor_char_boundary(MAX_SUBJECT_BYTES)].to_owned());
        let mut notes = self.0.lock();
        // The same ones are kept in whatever order they come.
        if notes.insert(entry) && notes.len() > MAX_KEPT {
            notes.pop_last();
        }
    }

    pub fn add_all(&self, remarks: Remarks, subject: &str, offset: usize) {
        remarks.0.into_iter().for_each(|note| self.add(note, subject, offset));
    }

    /// Adds remarks whose subject is a series' metric.
    pub fn add_about(&self, remarks: Remarks, series: &Labels, offset: usize) {
        remarks.0.into_iter().for_each(|note| self.add(note, series.name(), offset));
    }

    /// Warns of the first value of a parameter that is not a quantile.
    pub fn check_quantiles(&self, quantiles: &[f64], offset: usize) {
        if let Some(&bad) = quantiles.iter().find(|quantile| !(0.0..=1.0).contains(*quantile)) {
            self.add(Note::BadQuantile, &crate::model::float::print(bad), offset);
        }
    }

    pub fn warnings(&self, query: &str) -> Vec<String> {
        self.print("warning", query, true)
    }

    pub fn infos(&self, query: &str) -> Vec<String> {
        self.print("info", query, false)
    }

    fn print(&self, level: &str, query: &str, warnings: bool) -> Vec<String> {
        let notes = self.0.lock();
        let mut wanted = notes.iter().filter(|(note, ..)| note.is_warning() == warnings);
        let mut lines = Vec::from_iter(wanted.by_ref().take(MAX_SHOWN).map(|(note, offset, subject)| {
            format!("PromQL {level}: {} ({})", note.text(subject), Place::of(query, *offset))
        }));
        lines.extend(
            Some(wanted.count())
                .filter(|&more| more > 0)
                .map(|more| format!("{more} more {level} annotations omitted")),
        );
        lines
    }
}
