//! The messages that an import sends and receives: remote-read requests and responses, and remote-write requests.
//!
//! Labels pass through as the bytes that they came in. The receiver validates them, and the histograms' counts.

mod response;
#[cfg(test)]
mod tests;

pub use response::{FrameReader, read_frame, read_samples};

use crate::model::{MatchKind, Matcher, Sample, TimeRange, varint};
use crate::prom::chunkenc::ChunkError;
use crate::prom::wire::{BYTES, FIXED_64, VARINT, tag};
use crate::remote_read::RAW_ONLY;

/// A sample in the form that a write request needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WireSample<'a> {
    Float(Sample),
    /// A time, and the encoded `Histogram` message.
    Histogram(i64, &'a [u8]),
}

impl WireSample<'_> {
    pub fn time_ms(self) -> i64 {
        match self {
            Self::Float(Sample { time_ms, .. }) | Self::Histogram(time_ms, _) => time_ms,
        }
    }

    fn kind(self) -> SampleKind {
        match self {
            Self::Float(_) => SampleKind::Float,
            Self::Histogram(_, message) if response::has_float_counts(message) => SampleKind::FloatHistogram,
            Self::Histogram(..) => SampleKind::IntHistogram,
        }
    }
}

/// The kinds of sample that Prometheus commits separately.
#[derive(Clone, Copy, PartialEq, Eq)]
enum SampleKind {
    Float,
    IntHistogram,
    FloatHistogram,
}

/// Why a remote-read response cannot be decoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ResponseError {
    #[error("its answer is cut short or garbled")]
    Garbled,
    #[error("its answer has a chunk in the coding {0}, and only XOR and the two of native histograms are known")]
    UnknownEncoding(u64),
    #[error("its answer has a part of over {} MiB; ask for a shorter --window", MAX_MESSAGE_BYTES >> 20)]
    TooLarge,
}

impl From<varint::Malformed> for ResponseError {
    fn from(_: varint::Malformed) -> Self {
        Self::Garbled
    }
}

impl From<ChunkError> for ResponseError {
    fn from(error: ChunkError) -> Self {
        match error {
            ChunkError::Malformed => Self::Garbled,
            ChunkError::UnknownEncoding(number) => Self::UnknownEncoding(number),
        }
    }
}

/// The limit on a message in memory: one frame, which Prometheus keeps under 50 MB, or the whole of a response that is
/// not streamed.
pub const MAX_MESSAGE_BYTES: usize = 256 << 20;

/// A `ReadRequest`, compressed, with a query for each selector. It prefers the streamed form.
pub fn read_request(selectors: &[Vec<Matcher>], range: TimeRange) -> Vec<u8> {
    let [start, end] = [range.start_ms, range.end_ms].map(|time_ms| time_ms as u64);
    let mut request = Vec::new();
    for matchers in selectors {
        let mut query = Vec::new();
        let mut hints = Vec::new();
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

/// Builds a `WriteRequest` of remote write 1.0, one sample at a time.
#[derive(Default)]
pub struct WriteRequestBuilder {
    message: Vec<u8>,
    /// The last `TimeSeries`, which may still grow. It starts with `labels_len` bytes of labels, and holds samples of
    /// one `kind`.
    series: Vec<u8>,
    labels_len: usize,
    kind: Option<SampleKind>,
}

impl WriteRequestBuilder {
    /// Whether the request must be sent before this sample is added, because its series changes kind. Prometheus
    /// commits a request's samples kind by kind, and silently drops those that are then out of order.
    pub fn must_flush_before(&self, labels: &[u8], sample: WireSample<'_>) -> bool {
        self.kind.is_some_and(|kind| kind != sample.kind()) && self.series[..self.labels_len] == *labels
    }

    pub fn push(&mut self, labels: &[u8], sample: WireSample<'_>) {
        let kind = Some(sample.kind());
        if self.kind != kind || self.series[..self.labels_len] != *labels {
            self.end_series();
            self.series.extend_from_slice(labels);
            self.labels_len = labels.len();
            self.kind = kind;
        }
        match sample {
            WireSample::Float(Sample { time_ms, value }) => {
                self.series.extend([tag(2, BYTES), 10 + varint::size(time_ms as u64) as u8, tag(1, FIXED_64)]);
                self.series.extend(value.to_le_bytes());
                put_number(&mut self.series, 2, time_ms as u64);
            }
            WireSample::Histogram(_, message) => put_bytes(&mut self.series, 4, message),
        }
    }

    fn end_series(&mut self) {
        if !self.series.is_empty() {
            put_bytes(&mut self.message, 1, &self.series);
        }
        self.series.clear();
        self.labels_len = 0;
        self.kind = None;
    }

    /// The request's size before compression.
    pub fn size_bytes(&self) -> usize {
        self.message.len() + self.series.len()
    }

    /// Empties the builder, and returns the compressed request.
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
