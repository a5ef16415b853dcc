//! Prometheus's chunk encodings, in both directions: XOR for floats, and one each for integer and float histograms.
//!
//! Every chunk starts with its number of samples, as a big-endian `u16`.

mod bits;
mod histogram;
#[cfg(test)]
pub mod tests;
mod xor;

use std::ops::Range;

use self::bits::BitReader;
use crate::model::histogram::Histogram;
use crate::model::varint::Malformed;
use crate::model::{Sample, Samples};

/// The encoding of a chunk, numbered as in Prometheus.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ChunkEncoding {
    Xor = 1,
    IntHistogram = 2,
    FloatHistogram = 3,
}

impl ChunkEncoding {
    pub fn from_number(number: u64) -> Result<Self, ChunkError> {
        let known = [Self::Xor, Self::IntHistogram, Self::FloatHistogram];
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
}

enum State {
    Floats(xor::Decoder),
    Histograms(histogram::Decoder),
}

impl<'a> ChunkDecoder<'a> {
    pub fn new(encoding: ChunkEncoding, chunk: &'a [u8]) -> Result<Self, ChunkError> {
        let mut bits = BitReader::new(chunk);
        let len = bits.take(16)?;
        // An empty chunk of histograms has no layout to read.
        let state = if encoding == ChunkEncoding::Xor || len == 0 {
            State::Floats(xor::Decoder::default())
        } else {
            State::Histograms(histogram::Decoder::new(&mut bits, encoding == ChunkEncoding::FloatHistogram)?)
        };
        Ok(Self { bits, len, decoded: 0, state })
    }

    /// Returns the next sample, or `None` after the last.
    pub fn next(&mut self) -> Result<Option<ChunkSample>, ChunkError> {
        if self.decoded == self.len {
            return Ok(None);
        }
        let index = self.decoded;
        self.decoded += 1;
        Ok(Some(match &mut self.state {
            State::Floats(decoder) => ChunkSample::Float(decoder.read(&mut self.bits, index)?),
            State::Histograms(decoder) => {
                let (time_ms, histogram) = decoder.read(&mut self.bits, index == 0)?;
                ChunkSample::Histogram { time_ms, histogram }
            }
        }))
    }
}
