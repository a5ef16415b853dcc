//! The older samples of a hot page, in blocks that never change. `docs/format.md` has the layout, under "Checkpoint".
//!
//! A block is coded as a page on disk is, in about a fifth of its log's bytes. Readers share the blocks with the page,
//! and decode only those that their range overlaps.
//!
//! A start reads only the blocks' headers, since the checkpoint's checksums cover the rest. So decoding checks all that
//! a header claims, and may fail.

use super::stretches;
use crate::engine::codec::{self, Encoder};
use crate::model::varint::{self, Malformed, Reader};
use crate::model::{Samples, TimeRange};

/// The blocks of one page, in the order of writing.
#[derive(Clone, Copy, Default)]
pub struct Blocks<'a>(pub &'a [u8]);

/// Consecutive samples of a page.
#[derive(Clone, Copy)]
pub struct Block<'a> {
    /// From the oldest sample to the newest.
    pub range: TimeRange,
    pub len: usize,
    /// Empty if the times do not rise, which the page codec requires. `values` is then a log.
    times: &'a [u8],
    values: &'a [u8],
}

/// Makes blocks, reusing its buffers.
#[derive(Default)]
pub struct BlockCoder {
    encoder: Encoder,
    times: Vec<u8>,
    values: Vec<u8>,
}

impl BlockCoder {
    /// A block of 1 to `MAX_PAGE_POINTS` floats. It keeps their order, so `put_log` writes those that do not rise.
    pub fn code(&mut self, samples: &Samples, put_log: impl FnOnce(&mut Vec<u8>)) -> Block<'_> {
        self.times.clear();
        self.values.clear();
        let mut range = samples.range();
        if samples.times.is_sorted_by(|a, b| a < b) {
            self.encoder.times(&samples.times, &mut self.times);
            self.encoder.values(&samples.values, &mut self.values);
        } else {
            range = samples.times.iter().copied().map(TimeRange::at).fold(TimeRange::EMPTY, TimeRange::hull);
            put_log(&mut self.values);
        }
        Block { range, len: samples.len(), times: &self.times, values: &self.values }
    }
}

impl<'a> Blocks<'a> {
    /// Checks the headers of blocks from a checkpoint.
    pub fn check(self) -> Result<(), Malformed> {
        read_blocks(self.0).try_for_each(|block| block.map(drop))
    }

    pub fn iter(self) -> impl Iterator<Item = Block<'a>> {
        read_blocks(self.0).map_while(Result::ok)
    }

    /// The bytes of these blocks and one more.
    pub fn followed_by(self, block: Block<'_>) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(self.0.len() + block.times.len() + block.values.len() + 32);
        bytes.extend_from_slice(self.0);
        block.range.put(&mut bytes, self.iter().last().map_or(0, |last| last.range.end_ms));
        varint::put(&mut bytes, block.len as u64);
        varint::put_bytes(&mut bytes, block.times);
        varint::put_bytes(&mut bytes, block.values);
        bytes
    }
}

/// The items after an error mean nothing.
fn read_blocks(bytes: &[u8]) -> impl Iterator<Item = Result<Block<'_>, Malformed>> {
    let mut reader = Reader(bytes);
    let mut end_ms = 0;
    std::iter::from_fn(move || {
        let block = (!reader.is_empty()).then(|| Block::read(&mut reader, end_ms))?;
        Some(block.inspect(|block| end_ms = block.range.end_ms))
    })
}

impl<'a> Block<'a> {
    #[inline(always)]
    fn read(reader: &mut Reader<'a>, near_ms: i64) -> Result<Self, Malformed> {
        let range = TimeRange::read(reader, near_ms)?;
        let len = reader.narrow::<u16>()?.into();
        if len == 0 || range.is_empty() {
            return Err(Malformed);
        }
        Ok(Self { range, len, times: reader.bytes()?, values: reader.bytes()? })
    }

    /// Appends the samples in `range`. On an error `out` is as it was.
    pub fn decode_within(self, range: TimeRange, out: &mut Samples) -> Result<(), Malformed> {
        let start = out.len();
        if self.decode(out) != Ok((self.range, self.len)) {
            out.truncate(start);
            return Err(Malformed);
        }
        if !range.covers(self.range) && (self.times.is_empty() || !out.histograms.is_empty()) {
            out.retain_from(start, |time_ms| range.contains(time_ms));
        } else if !range.covers(self.range) {
            out.truncate(start + out.times[start..].partition_point(|&time_ms| time_ms <= range.end_ms));
            let early = start..start + out.times[start..].partition_point(|&time_ms| time_ms < range.start_ms);
            out.times.drain(early.clone());
            out.values.drain(early);
        }
        Ok(())
    }

    /// Appends all samples, and returns their range and number.
    fn decode(self, out: &mut Samples) -> Result<(TimeRange, usize), Malformed> {
        if self.times.is_empty() {
            let mut range = TimeRange::EMPTY;
            let end = stretches::walk(&[self.values], self.len, |stretch| {
                range = range.hull(stretch.range());
                stretch.append_within(TimeRange::ALL, out);
            })?;
            return Ok((range, end.len));
        }
        let start = out.len();
        codec::decode_times(self.times, &mut out.times)?;
        let len = out.len() - start;
        codec::decode_values(self.values, len, &mut out.values)?;
        if !out.histograms.is_empty() {
            out.histograms.resize(out.len(), None);
        }
        Ok((TimeRange::new(out.times[start], out.times[start + len - 1]), len))
    }
}
