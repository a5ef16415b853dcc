//! Reads the small pieces of a block's file through one large buffer. The pieces are mostly asked for in the file's
//! order, so a bucket gets few requests.

use std::ops::Range;

use bytes::Bytes;

use super::store::{Fault, Files};
use crate::model::varint::Reader;

/// How much is fetched at once: enough that a request's latency hardly counts.
const BUFFER_BYTES: u64 = 2 << 20;
/// The largest chunk, and the largest entry of a series in the index. Real ones are a thousand times smaller.
const MAX_RECORD_BYTES: u64 = 16 << 20;
/// The size of the CRC-32C that ends each checked part of a block.
pub const CHECKSUM_BYTES: u64 = 4;
const MAX_VARINT_BYTES: u64 = 10;

/// One file of a block.
pub struct FileReader<'a> {
    files: Files<'a>,
    name: String,
    size_bytes: u64,
    buffer: Bytes,
    /// The offset of the buffer's first byte.
    buffer_start: u64,
}

impl<'a> FileReader<'a> {
    pub fn new(files: Files<'a>, name: String, size_bytes: u64) -> Self {
        Self { files, name, size_bytes, buffer: Bytes::new(), buffer_start: 0 }
    }

    pub fn size_bytes(&self) -> u64 {
        self.size_bytes
    }

    pub fn damage(&self, what: impl std::fmt::Display) -> Fault {
        self.files.damage(&self.name, what)
    }

    fn check_range(&self, range: &Range<u64>) -> Result<(), Fault> {
        if range.start <= range.end && range.end <= self.size_bytes {
            Ok(())
        } else {
            Err(self.damage(format_args!(
                "it is cut short: it has {} bytes, and {} are needed",
                self.size_bytes, range.end
            )))
        }
    }

    /// Reads a range that is needed once, and leaves the buffer as it is.
    pub fn read_unbuffered(&self, range: Range<u64>) -> Result<Bytes, Fault> {
        self.check_range(&range)?;
        self.files.read(&self.name, range)
    }

    pub fn read(&mut self, range: Range<u64>) -> Result<Bytes, Fault> {
        self.check_range(&range)?;
        if range.start < self.buffer_start || range.end > self.buffer_start + self.buffer.len() as u64 {
            let end = range.end.max(range.start + BUFFER_BYTES).min(self.size_bytes);
            self.buffer = self.files.read(&self.name, range.start..end)?;
            self.buffer_start = range.start;
        }
        Ok(self.buffer.slice((range.start - self.buffer_start) as usize..(range.end - self.buffer_start) as usize))
    }

    /// Finds the record at `offset`: a varint, as many bytes as that says and `extra_bytes` more, and their checksum.
    /// Returns the range of what follows the varint. `what` names the record in an error.
    pub fn locate_record(&mut self, offset: u64, extra_bytes: u64, what: &str) -> Result<Range<u64>, Fault> {
        let head = self.read(offset..(offset + MAX_VARINT_BYTES).min(self.size_bytes).max(offset + 1))?;
        let mut reader = Reader(&head);
        let len = reader.varint().ok().filter(|len| (1..=MAX_RECORD_BYTES).contains(len));
        let len =
            len.ok_or_else(|| self.damage(format_args!("the {what} at byte {offset} has an impossible length")))?;
        let start = offset + (head.len() - reader.0.len()) as u64;
        Ok(start..start + len + extra_bytes + CHECKSUM_BYTES)
    }
}

/// Strips the checksum that ends `bytes`. `None` if it does not fit the rest.
pub fn checked(bytes: &[u8]) -> Option<&[u8]> {
    let (content, checksum) = bytes.split_last_chunk()?;
    (crc_fast::crc32_iscsi(content) == u32::from_be_bytes(*checksum)).then_some(content)
}
