//! The messages that an import sends and receives: remote-read requests and responses, and remote-write requests.
//!
//! Labels are taken as bytes. The receiver validates them, and the histograms' counts.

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
    #[error("its answer has a chunk in the coding {0}, and only those of Prometheus 3.14 are known")]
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
        self.continue_series(labels, sample.kind());
        match sample {
            WireSample::Float(sample) => self.put_float(sample),
            WireSample::Histogram(_, message) => put_bytes(&mut self.series, 4, message),
        }
    }

    pub fn push_floats(&mut self, labels: &[u8], samples: &[Sample]) {
        self.continue_series(labels, SampleKind::Float);
        samples.iter().for_each(|&sample| self.put_float(sample));
    }

    /// Begins a new `TimeSeries`, unless the last one has these labels and this kind.
    fn continue_series(&mut self, labels: &[u8], kind: SampleKind) {
        if self.kind != Some(kind) || self.series[..self.labels_len] != *labels {
            self.end_series();
            self.series.extend_from_slice(labels);
            self.labels_len = labels.len();
            self.kind = Some(kind);
        }
    }

    #[inline]
    fn put_float(&mut self, Sample { time_ms, value }: Sample) {
        let len = 10 + varint::size(time_ms as u64) as u8;
        let mut head = [tag(2, BYTES), len, tag(1, FIXED_64), 0, 0, 0, 0, 0, 0, 0, 0, tag(2, VARINT)];
        head[3..11].copy_from_slice(&value.to_le_bytes());
        self.series.extend_from_slice(&head);
        varint::put(&mut self.series, time_ms as u64);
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

    /// Empties the builder, and returns the request, which is yet to be compressed.
    pub fn take(&mut self) -> Vec<u8> {
        self.end_series();
        let capacity = self.message.len();
        std::mem::replace(&mut self.message, Vec::with_capacity(capacity))
    }
}

pub fn compress(message: &[u8]) -> Vec<u8> {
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
