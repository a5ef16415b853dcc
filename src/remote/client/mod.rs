//! The client's side of both protocols: asking for raw samples by remote read, and passing them on by remote write.
//!
//! Labels pass through as the bytes that they came in. The receiver judges them, and the histograms' counts.

mod answer;
mod bits;
mod chunk;
#[cfg(test)]
mod tests;

pub use answer::{Frames, read_frame, read_samples};

use super::read::RAW_ONLY;
use super::wire::{BYTES, FIXED_64, VARINT, tag};
use crate::model::{MatchKind, Matcher, Sample, TimeRange, varint};

/// A sample on its way through.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Point<'a> {
    Float(Sample),
    /// Its time, and its `Histogram` message.
    Histogram(i64, &'a [u8]),
}

impl Point<'_> {
    pub fn time_ms(self) -> i64 {
        match self {
            Self::Float(Sample { time_ms, .. }) | Self::Histogram(time_ms, _) => time_ms,
        }
    }

    fn kind(self) -> Kind {
        match self {
            Self::Float(_) => Kind::Float,
            Self::Histogram(_, message) if answer::has_float_counts(message) => Kind::FloatHistogram,
            Self::Histogram(..) => Kind::IntHistogram,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Float,
    IntHistogram,
    FloatHistogram,
}

/// Why an answer cannot be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadAnswer {
    #[error("its answer is cut short or garbled")]
    Garbled,
    #[error("its answer has a chunk in the coding {0}, and only XOR and the two of native histograms are known")]
    Coding(u64),
    #[error("its answer has a part of over {} MiB; ask for a shorter --window", MAX_MESSAGE_BYTES >> 20)]
    TooLarge,
}

impl From<varint::Malformed> for BadAnswer {
    fn from(_: varint::Malformed) -> Self {
        Self::Garbled
    }
}

/// The most that is held of an answer: a frame, which is 50 MB at most, or all of one that is not streamed.
pub const MAX_MESSAGE_BYTES: usize = 256 << 20;

/// A `ReadRequest`, compressed, with a query for each selector. It prefers the streamed form.
pub fn read_request(selectors: &[Vec<Matcher>], range: TimeRange) -> Vec<u8> {
    let [start, end] = [range.start_ms, range.end_ms].map(|time_ms| time_ms as u64);
    let mut request = Vec::new();
    for matchers in selectors {
        let (mut query, mut hints) = (Vec::new(), Vec::new());
        put_number(&mut query, 1, start);
        put_number(&mut query, 2, end);
        for matcher in matchers {
            let kind = match matcher.kind() {
                MatchKind::Equal => 0,
                MatchKind::NotEqual => 1,
                MatchKind::Regex => 2,
                MatchKind::NotRegex => 3,
            };
            let mut message = Vec::new();
            put_number(&mut message, 1, kind);
            put_bytes(&mut message, 2, matcher.name().as_bytes());
            put_bytes(&mut message, 3, matcher.text().as_bytes());
            put_bytes(&mut query, 3, &message);
        }
        put_bytes(&mut hints, 2, RAW_ONLY.as_bytes());
        // Where there are hints, Prometheus takes the range from them.
        put_number(&mut hints, 3, start);
        put_number(&mut hints, 4, end);
        put_bytes(&mut query, 4, &hints);
        put_bytes(&mut request, 1, &query);
    }
    put_bytes(&mut request, 2, &[1, 0]);
    compress(&request)
}

/// A `WriteRequest` of remote write 1.0 in the making.
#[derive(Default)]
pub struct Outbox {
    message: Vec<u8>,
    /// The last `TimeSeries`, which may still grow, and the one kind of point that it holds.
    series: Vec<u8>,
    labels_len: usize,
    kind: Option<Kind>,
}

impl Outbox {
    /// Whether the point must wait for the next request, as its series changes kind. Prometheus commits a request's
    /// samples kind by kind, and silently drops those that are then out of order.
    pub fn must_precede(&self, labels: &[u8], point: Point<'_>) -> bool {
        self.kind.is_some_and(|kind| kind != point.kind()) && self.series[..self.labels_len] == *labels
    }

    pub fn push(&mut self, labels: &[u8], point: Point<'_>) {
        let kind = Some(point.kind());
        if self.kind != kind || self.series[..self.labels_len] != *labels {
            self.end_series();
            self.series.extend_from_slice(labels);
            (self.labels_len, self.kind) = (labels.len(), kind);
        }
        match point {
            Point::Float(Sample { time_ms, value }) => {
                self.series.extend([tag(2, BYTES), 10 + varint::size(time_ms as u64) as u8, tag(1, FIXED_64)]);
                self.series.extend(value.to_le_bytes());
                put_number(&mut self.series, 2, time_ms as u64);
            }
            Point::Histogram(_, message) => put_bytes(&mut self.series, 4, message),
        }
    }

    fn end_series(&mut self) {
        if !self.series.is_empty() {
            put_bytes(&mut self.message, 1, &self.series);
        }
        self.series.clear();
        (self.labels_len, self.kind) = (0, None);
    }

    /// Before compression.
    pub fn size_bytes(&self) -> usize {
        self.message.len() + self.series.len()
    }

    /// Empties it, and returns the request's body.
    pub fn take(&mut self) -> Vec<u8> {
        self.end_series();
        let body = compress(&self.message);
        self.message.clear();
        body
    }
}

fn compress(message: &[u8]) -> Vec<u8> {
    snap::raw::Encoder::new().compress_vec(message).expect("a message is far under snappy's 4 GiB")
}

fn put_number(out: &mut Vec<u8>, field: u8, number: u64) {
    out.push(tag(field, VARINT));
    varint::put(out, number);
}

fn put_bytes(out: &mut Vec<u8>, field: u8, bytes: &[u8]) {
    out.push(tag(field, BYTES));
    varint::put_bytes(out, bytes);
}
