//! Reads and decodes the chunks in a block's files `chunks/000001` and onwards.
//!
//! ```text
//! file:   header (8 bytes) | chunks
//! chunk:  length of the data (varint) | encoding u8 | data | checksum of the encoding and the data
//! ```

use std::ops::Range;

use super::catalog::Block;
use super::file_reader::{FileReader, checked};
use super::store::{Fault, Files};
use crate::model::Sample;
use crate::prom::chunkenc::{ChunkDecoder, ChunkEncoding, ChunkError, ChunkSample};
use crate::prom::histogram;

/// The limit on the histograms of one chunk once decoded. A few bytes can stand for thousands of wide histograms.
pub const MAX_DECODED_BYTES: usize = 64 << 20;

/// The samples of one chunk: all floats, or all histograms. Its buffers serve for one chunk after another.
#[derive(Default)]
pub struct DecodedChunk {
    /// A histogram stands here as its sum, which shows whether it is a stale marker.
    pub samples: Vec<Sample>,
    messages: Vec<u8>,
    /// Where each sample's `Histogram` message is in `messages`. Empty for floats.
    message_ranges: Vec<Range<usize>>,
}

impl DecodedChunk {
    pub fn clear(&mut self) {
        self.samples.clear();
        self.messages.clear();
        self.message_ranges.clear();
    }

    pub fn has_histograms(&self) -> bool {
        !self.message_ranges.is_empty()
    }

    /// The `Histogram` message of the sample at `index`.
    pub fn histogram(&self, index: usize) -> &[u8] {
        &self.messages[self.message_ranges[index].clone()]
    }

    /// Adds the samples whose times `is_wanted` accepts. Returns false if they are too large.
    fn decode(&mut self, encoding: u8, data: &[u8], is_wanted: impl Fn(i64) -> bool) -> Result<bool, ChunkError> {
        let mut decoder = ChunkDecoder::new(ChunkEncoding::from_number(encoding.into())?, data)?;
        while let Some(sample) = decoder.next()? {
            match sample {
                ChunkSample::Float(sample) if is_wanted(sample.time_ms) => self.samples.push(sample),
                ChunkSample::Histogram { time_ms, histogram } if is_wanted(time_ms) => {
                    let start = self.messages.len();
                    histogram::encode(time_ms, &histogram, histogram.hint(), &mut self.messages);
                    self.message_ranges.push(start..self.messages.len());
                    self.samples.push(Sample::new(time_ms, histogram.sum()));
                    if self.messages.len() > MAX_DECODED_BYTES {
                        return Ok(false);
                    }
                }
                _ => {}
            }
        }
        Ok(true)
    }
}

/// Reads the chunks of one block, with one of its files open at a time.
pub struct ChunkReader<'a> {
    files: Files<'a>,
    block: &'a Block,
    /// The last file that was read, and its number from 0.
    open: Option<(u64, FileReader<'a>)>,
}

impl<'a> ChunkReader<'a> {
    pub fn new(files: Files<'a>, block: &'a Block) -> Self {
        Self { files, block, open: None }
    }

    /// Fills the empty `chunk` with the wanted samples of the chunk at `place`. After an error, `chunk` is still empty.
    pub fn read(&mut self, place: u64, is_wanted: impl Fn(i64) -> bool, chunk: &mut DecodedChunk) -> Result<(), Fault> {
        let decode = |encoding, data: &[u8]| chunk.decode(encoding, data, is_wanted);
        self.read_with(place, decode).inspect_err(|_| chunk.clear())
    }

    /// Passes the encoding and the data of the chunk at `place` to `decode`, which returns false if they are too large.
    pub fn read_with(
        &mut self,
        place: u64,
        decode: impl FnOnce(u8, &[u8]) -> Result<bool, ChunkError>,
    ) -> Result<(), Fault> {
        let (number, offset) = (place >> 32, place & u64::from(u32::MAX));
        let file = match &mut self.open {
            Some((open, file)) if *open == number => file,
            open => &mut open.insert((number, self.block.open(self.files, &format!("chunks/{:06}", number + 1))?)).1,
        };
        let record = file.locate_record(offset, 1, "chunk")?;
        let bytes = file.read(record)?;
        let what = match checked(&bytes).and_then(<[u8]>::split_first) {
            None => "fails its checksum".into(),
            Some((&encoding, data)) => match decode(encoding, data) {
                Ok(true) => return Ok(()),
                Ok(false) => format!("decodes to over {} MiB", MAX_DECODED_BYTES >> 20),
                Err(ChunkError::Malformed) => "is malformed".into(),
                Err(ChunkError::UnknownEncoding(number)) => format!("has the unknown encoding {number}"),
            },
        };
        Err(file.damage(format_args!("the chunk at byte {offset} {what}")))
    }
}
