//! The four messages of data points, read into one shape, and an exponential point as a native histogram.

use std::sync::Arc;

use super::attributes::MAX_ATTRIBUTES;
use super::fields::{PointError, Result, each_field};
use crate::model::MetricType;
use crate::model::histogram::{Histogram, HistogramError, Layout, ResetHint, Span};

const NANOS_PER_MS: u64 = 1_000_000;
/// The flag of a point that has no value because its series has ended.
const NO_RECORDED_VALUE: u64 = 1;
/// The width that Prometheus gives the zero bucket. SDKs send none.
const DEFAULT_ZERO_THRESHOLD: f64 = 1e-128;

/// The kind of a metric.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Gauge,
    /// A sum that only rises.
    Counter,
    /// A sum that may also fall.
    UpDownCounter,
    Histogram,
    Exponential,
    Summary,
}

impl Kind {
    pub fn metric_type(self) -> MetricType {
        match self {
            Self::Gauge | Self::UpDownCounter => MetricType::Gauge,
            Self::Counter => MetricType::Counter,
            Self::Histogram | Self::Exponential => MetricType::Histogram,
            Self::Summary => MetricType::Summary,
        }
    }

    /// The number of the field in which this kind of point has its exemplars.
    pub fn exemplar_field(self) -> Option<u64> {
        match self {
            Self::Gauge | Self::Counter | Self::UpDownCounter => Some(5),
            Self::Histogram => Some(8),
            Self::Exponential => Some(11),
            Self::Summary => None,
        }
    }
}

/// A point's fields, besides its attributes, exemplars and quantiles.
#[derive(Default)]
pub struct Point<'a> {
    pub time_ms: i64,
    pub is_stale: bool,
    pub has_exemplars: bool,
    /// A number's value, or the sum of the observations.
    pub value: Option<f64>,
    pub count: u64,
    scale: i32,
    zero_count: u64,
    zero_threshold: f64,
    /// The messages with the positive buckets and the negative ones.
    sides: [&'a [u8]; 2],
}

/// The lists of a histogram with explicit bounds, kept between points so that they are allocated once.
#[derive(Default)]
pub struct Buckets {
    pub counts: Vec<u64>,
    /// The bits of floats.
    pub bounds: Vec<u64>,
}

pub fn time_ms(nanos: u64) -> i64 {
    (nanos / NANOS_PER_MS) as i64
}

impl<'a> Point<'a> {
    /// Reads a point, adds its attributes to `attributes`, and replaces `buckets`.
    #[inline]
    pub fn read(message: &'a [u8], kind: Kind, attributes: &mut Vec<&'a [u8]>, buckets: &mut Buckets) -> Result<Self> {
        use Kind::*;
        let mut point = Self::default();
        let mut nanos = 0;
        attributes.clear();
        buckets.counts.clear();
        buckets.bounds.clear();
        each_field(message, |number, field| {
            match (kind, number) {
                (_, 3) => nanos = field.fixed()?,
                (Gauge | Counter | UpDownCounter | Summary, 7) | (Histogram, 9) | (Exponential, 1) => {
                    // One more than may be gathered shows that there are too many.
                    attributes.extend(Some(field.bytes()?).filter(|_| attributes.len() <= MAX_ATTRIBUTES));
                }
                (Gauge | Counter | UpDownCounter | Summary, 8) | (Histogram | Exponential, 10) => {
                    point.is_stale = field.varint()? & NO_RECORDED_VALUE != 0;
                }
                (Gauge | Counter | UpDownCounter, 4) | (Histogram | Exponential | Summary, 5) => {
                    point.value = Some(field.double()?);
                }
                (Gauge | Counter | UpDownCounter, 6) => point.value = Some(field.whole()?),
                (Histogram | Exponential | Summary, 4) => point.count = field.fixed()?,
                (Histogram, 6) => field.put_fixed(&mut buckets.counts)?,
                (Histogram, 7) => field.put_fixed(&mut buckets.bounds)?,
                (Exponential, 6) => point.scale = field.signed_32()?,
                (Exponential, 7) => point.zero_count = field.fixed()?,
                (Exponential, 8 | 9) => point.sides[number as usize - 8] = field.bytes()?,
                (Exponential, 14) => point.zero_threshold = field.double()?,
                _ => point.has_exemplars |= kind.exemplar_field() == Some(number),
            }
            Ok(())
        })?;
        if nanos == 0 {
            return Err(PointError::NoTime.into());
        }
        point.time_ms = time_ms(nanos);
        Ok(point)
    }

    /// An exponential point as a native histogram, without its empty buckets. `counts` is a buffer.
    pub fn native_histogram(&self, counts: &mut Vec<u64>) -> Result<Histogram> {
        let schema = self.scale.min(Layout::FINEST_SCHEMA);
        if schema < Layout::COARSEST_SCHEMA {
            return Err(PointError::Scale(self.scale).into());
        }
        let mut words = vec![self.count, self.zero_count];
        let [positive, negative] = self.sides.map(|side| put_side(side, self.scale - schema, counts, &mut words));
        let zero_threshold = if self.zero_threshold == 0.0 { DEFAULT_ZERO_THRESHOLD } else { self.zero_threshold };
        let layout = Layout { schema, zero_threshold, positive: positive?, negative: negative?, ..Layout::default() };
        let sum = self.value.unwrap_or_default();
        let histogram = Histogram::new(Arc::new(layout), words.into(), false, sum, ResetHint::Unknown);
        Ok(histogram.map_err(PointError::from)?)
    }
}

/// Appends the counts of one side to `words`, merged into a scale that is `steps` coarser, and returns their spans.
fn put_side(message: &[u8], steps: i32, counts: &mut Vec<u64>, words: &mut Vec<u64>) -> Result<Vec<Span>> {
    let mut offset = 0;
    counts.clear();
    each_field(message, |number, field| match number {
        1 => field.signed_32().map(|number| offset = number),
        2 => field.put_varints(counts),
        _ => Ok(()),
    })?;
    let mut indexes = Vec::new();
    for (sent_index, &count) in (i64::from(offset)..).zip(&*counts).filter(|&(_, &count)| count > 0) {
        // OpenTelemetry numbers a bucket by its lower bound, and Prometheus by its upper one.
        let index = i32::try_from((sent_index >> steps.min(63)) + 1);
        let index = index.map_err(|_| PointError::from(HistogramError::Offset))?;
        match words.last_mut().filter(|_| indexes.last() == Some(&index)) {
            Some(word) => *word = word.saturating_add(count),
            None => {
                indexes.push(index);
                words.push(count);
            }
        }
    }
    Ok(Span::covering(indexes))
}
