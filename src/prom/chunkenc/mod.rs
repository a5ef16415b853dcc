//! Prometheus's chunk encodings: XOR for floats, and one each for integer and float histograms. Each of the three has a
//! newer form with room for start times. All six are read, and only the older three are written, as every reader knows
//! those.

mod bits;
#[cfg(any(test, feature = "internals"))]
pub mod examples;
mod histogram;
mod start_times;
#[cfg(test)]
pub mod tests;
mod xor;
mod xor2;

use std::ops::Range;

use self::bits::BitReader;
use self::start_times::StartTimes;
use crate::model::histogram::Histogram;
use crate::model::varint::Malformed;
use crate::model::{Sample, Samples};

/// The encoding of a chunk, numbered as in Prometheus.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ChunkEncoding {
    Xor = 1,
    IntHistogram = 2,
    FloatHistogram = 3,
    Xor2 = 4,
    IntHistogramWithStarts = 5,
    FloatHistogramWithStarts = 6,
}

impl ChunkEncoding {
    pub fn from_number(number: u64) -> Result<Self, ChunkError> {
        let known = [
            Self::Xor,
            Self::IntHistogram,
            Self::FloatHistogram,
            Self::Xor2,
            Self::IntHistogramWithStarts,
            Self::FloatHistogramWithStarts,
        ];
        known.into_iter().find(|&encoding| encoding as u64 == number).ok_or(ChunkError::UnknownEncoding(number))
    }
}

/// Why a chunk cannot be decoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ChunkError {
    #[error("the chunk is truncated or malformed")]
    Malformed,
    #[error("the chunk has the unknown encoding {0}")]
    UnknownEncoding(u64),
}

impl From<Malformed> for ChunkError {
    fn from(_: Malformed) -> Self {
        Self::Malformed
    }
}

/// Appends one chunk, which holds the first sample in `range` and as many of the next ones as can share a chunk with
/// it. Returns the chunk's encoding and its number of samples. `range` must hold from 1 to 65,535 samples.
#[inline]
pub fn encode(samples: &Samples, range: Range<usize>, out: &mut Vec<u8>) -> (ChunkEncoding, usize) {
    let start = range.start;
    let times = &samples.times[range.clone()];
    let histograms = samples.histograms_at(range);
    if let Some(first) = samples.histogram(start) {
        let encoding = if first.is_float() { ChunkEncoding::FloatHistogram } else { ChunkEncoding::IntHistogram };
        (encoding, histogram::encode(times, histograms, out))
    } else {
        let len = histograms.iter().position(Option::is_some).unwrap_or(times.len());
        xor::encode(&times[..len], &samples.values[start..start + len], out);
        (ChunkEncoding::Xor, len)
    }
}

/// A sample decoded from a chunk.
#[derive(Debug, PartialEq, Eq)]
pub enum ChunkSample {
    Float(Sample),
    /// The histogram has not been validated: only its number of buckets is bounded.
    Histogram {
        time_ms: i64,
        histogram: Histogram,
    },
}

/// Decodes a chunk one sample at a time, because a few bytes may expand to thousands of wide histograms.
pub struct ChunkDecoder<'a> {
    bits: BitReader<'a>,
    len: u64,
    decoded: u64,
    state: State,
    start_times: StartTimes,
}

enum State {
    Xor(xor::Decoder),
    Xor2(xor2::Decoder),
    Histograms(histogram::Decoder),
}

impl<'a> ChunkDecoder<'a> {
    pub fn new(encoding: ChunkEncoding, chunk: &'a [u8]) -> Result<Self, ChunkError> {
        use ChunkEncoding::*;
        let mut bits = BitReader::new(chunk);
        let first_word = bits.take(16)?;
        let (len, flags, start_times) = match encoding {
            Xor => (first_word, 0, StartTimes::default()),
            Xor2 => (first_word, 0, StartTimes::read_header(&mut bits)?),
            IntHistogram | FloatHistogram if first_word == 0 => (0, 0, StartTimes::default()),
            IntHistogram | FloatHistogram => (first_word, bits.take(8)? as u8, StartTimes::default()),
            IntHistogramWithStarts | FloatHistogramWithStarts => {
                (first_word & 0x3fff, (first_word >> 8) as u8, StartTimes::read_header(&mut bits)?)
            }
        };
        let is_float = matches!(encoding, FloatHistogram | FloatHistogramWithStarts);
        let state = match encoding {
            Xor2 => State::Xor2(xor2::Decoder::default()),
            // An empty chunk of histograms has no layout to read.
            _ if encoding == Xor || len == 0 => State::Xor(xor::Decoder::default()),
            _ => State::Histograms(histogram::Decoder::new(&mut bits, flags, is_float)?),
        };
        Ok(Self { bits, len, decoded: 0, state, start_times })
    }

    /// Returns the next sample, or `None` after the last.
    #[inline]
    pub fn next(&mut self) -> Result<Option<ChunkSample>, ChunkError> {
        if self.decoded == self.len {
            return Ok(None);
        }
        let index = self.decoded;
        self.decoded += 1;
        let sample = match &mut self.state {
            State::Xor(decoder) => ChunkSample::Float(decoder.read(&mut self.bits, index)?),
            State::Xor2(decoder) => ChunkSample::Float(decoder.read(&mut self.bits, index)?),
            State::Histograms(decoder) => {
                let (time_ms, histogram) = decoder.read(&mut self.bits, index == 0)?;
                ChunkSample::Histogram { time_ms, histogram }
            }
        };
        self.start_times.skip(&mut self.bits, index)?;
        Ok(Some(sample))
    }
}
