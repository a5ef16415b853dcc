//! Checksummed records, one after another behind a file header: the framing of every log.
//!
//! ```text
//! length u32 | checksum of the payload u32 | checksum of those 8 bytes, xor the record's offset u32 | payload
//! ```
//!
//! The frame's own checksum lets a reader trust the length, and find the next record after damaged bytes. Mixing in the
//! offset keeps a copy of a record, say inside a label, from being taken for a record.

use super::format::{FileKind, HEADER_BYTES, checksum};
use crate::io::{File, Result};
use crate::model::varint::Reader;

/// The size of the *frame*: the fields before a record's payload.
pub const FRAME_BYTES: usize = 12;
/// How much a reader fetches at a time.
const READ_BYTES: usize = 1 << 20;

/// Appends a record to `out`, whose first byte will lie at `out_offset` in the file. The payload is under 4 GiB.
pub fn put(out: &mut Vec<u8>, out_offset: u64, payload: &[u8]) {
    let offset = out_offset + out.len() as u64;
    let start = out.len();
    out.extend_from_slice(&(payload.len() as u32).to_le_bytes());
    out.extend_from_slice(&checksum(payload).to_le_bytes());
    let frame_sum = checksum(&out[start..]) ^ offset as u32;
    out.extend_from_slice(&frame_sum.to_le_bytes());
    out.extend_from_slice(payload);
}

/// The length of the payload behind a sound frame.
#[inline]
fn payload_len(frame: &[u8], offset: u64) -> Option<usize> {
    let mut frame = Reader(frame);
    let fields = frame.take(8).ok()?;
    let is_sound = checksum(fields) ^ offset as u32 == frame.u32().ok()?;
    is_sound.then_some(Reader(fields).u32().ok()? as usize)
}

/// The payload of the record at the start of `bytes`, which lay at `offset` in their file, if it is whole and sound.
pub fn parse(bytes: &[u8], offset: u64) -> Option<&[u8]> {
    let payload = bytes.get(FRAME_BYTES..)?.get(..payload_len(bytes, offset)?)?;
    (checksum(payload).to_le_bytes() == bytes[4..8]).then_some(payload)
}

/// Whether `bytes`, which lay at `offset` in their file, are the start of a record and end before it does.
pub fn is_cut_short(bytes: &[u8], offset: u64) -> bool {
    bytes.len() < FRAME_BYTES || payload_len(bytes, offset).is_some_and(|len| bytes.len() < FRAME_BYTES + len)
}

/// The result of scanning a log: where its records end, and which bytes were bad.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LogScan {
    /// Where the last sound record ends.
    pub end: u64,
    /// The first bad bytes that have a sound record after them: damage, or a write that a power cut kept in part.
    pub hole: Option<u64>,
    /// Whether bytes other than zeros follow the last sound record, as an interrupted write leaves them.
    pub torn_tail: bool,
}

/// Calls `visit` with the offset and payload of each sound record, skipping bad bytes. A file may be empty or lack its
/// header.
pub fn scan(file: &File, kind: FileKind, mut visit: impl FnMut(u64, &[u8]) -> Result<()>) -> Result<LogScan> {
    kind.check_header(file)?;
    let mut reader = LogReader::new(file)?;
    let mut end = HEADER_BYTES as u64;
    let mut hole = None;
    while let Some((offset, payload)) = reader.next_record(end)? {
        visit(offset, payload)?;
        hole = hole.or((offset > end).then_some(end));
        end = offset + (FRAME_BYTES + payload.len()) as u64;
    }
    Ok(LogScan { end, hole, torn_tail: reader.skip_zeros(end)? < reader.size })
}

/// A buffered reader for going through a log or a datafile from front to back.
pub struct LogReader<'a> {
    file: &'a File,
    size: u64,
    start: u64,
    bytes: Vec<u8>,
}

impl<'a> LogReader<'a> {
    pub fn new(file: &'a File) -> Result<Self> {
        Ok(Self { file, size: file.size()?, start: 0, bytes: Vec::new() })
    }

    /// The offset and payload of the first sound record at or after `offset`.
    pub fn next_record(&mut self, mut offset: u64) -> Result<Option<(u64, &[u8])>> {
        while let Some(frame) = self.get(offset, FRAME_BYTES)? {
            if let Some(len) = payload_len(frame, offset)
                && self.get(offset, FRAME_BYTES + len)?.is_some_and(|record| parse(record, offset).is_some())
            {
                return Ok(self.get(offset + FRAME_BYTES as u64, len)?.map(|payload| (offset, payload)));
            }
            // No frame is all zeros.
            offset = (offset + 1).max(self.skip_zeros(offset)?.saturating_sub(FRAME_BYTES as u64));
        }
        Ok(None)
    }

    /// The offset of the first byte from `offset` on that is not zero, or the file's size.
    fn skip_zeros(&mut self, mut offset: u64) -> Result<u64> {
        while let Some([0]) = self.get(offset, 1)? {
            offset += self.bytes[(offset - self.start) as usize..].iter().take_while(|&&byte| byte == 0).count() as u64;
        }
        Ok(offset)
    }

    /// The `len` bytes at `offset`, or `None` if the file ends before them.
    pub fn get(&mut self, offset: u64, len: usize) -> Result<Option<&[u8]>> {
        if offset + len as u64 > self.size {
            return Ok(None);
        }
        if offset < self.start || offset + len as u64 > self.start + self.bytes.len() as u64 {
            self.bytes.resize((self.size - offset).min(len.max(READ_BYTES) as u64) as usize, 0);
            self.file.read_at(offset, &mut self.bytes)?;
            self.start = offset;
        }
        Ok(Some(&self.bytes[(offset - self.start) as usize..][..len]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::io::sim_disk::SimDisk;

    const KIND: FileKind = FileKind { magic: *b"EXAMPLE\0", version: 1 };
    const PAYLOADS: [&[u8]; 3] = [b"first", b"", b"third"];

    fn log() -> Vec<u8> {
        let mut bytes = KIND.header();
        PAYLOADS.iter().for_each(|payload| put(&mut bytes, 0, payload));
        bytes
    }

    fn read(bytes: &[u8]) -> (Vec<Vec<u8>>, LogScan) {
        let file = SimDisk::new(0).folder().create("log").unwrap();
        file.write_at(0, bytes).unwrap();
        let mut found = Vec::new();
        let scan = scan(&file, KIND, |_, payload| {
            found.push(payload.to_vec());
            Ok(())
        });
        (found, scan.unwrap())
    }

    #[test]
    fn a_log_cut_at_any_byte_gives_a_prefix() {
        let bytes = log();
        for len in 0..=bytes.len() {
            let (found, scan) = read(&bytes[..len]);
            assert_eq!(found, PAYLOADS[..[33, 45, 62].iter().filter(|&&end| end <= len).count()]);
            let is_torn = bytes[..len].iter().skip(scan.end as usize).any(|&byte| byte != 0);
            assert_eq!(scan.end, [16, 33, 45, 62][found.len()]);
            assert_eq!((scan.hole, scan.torn_tail), (None, is_torn));
        }
    }

    #[test]
    fn zeros_are_padding_at_the_end_of_a_log_and_a_hole_before_a_record() {
        let mut bytes = log();
        bytes.resize(2 * READ_BYTES, 0);
        assert_eq!(read(&bytes).1, LogScan { end: 62, hole: None, torn_tail: false });
        put(&mut bytes, 0, b"");
        let (found, scan) = read(&bytes);
        assert_eq!((found.len(), scan.hole), (4, Some(62)));
    }

    #[test]
    fn a_wrong_byte_costs_its_record_alone() {
        for at in HEADER_BYTES..33 {
            let mut bytes = log();
            bytes[at] ^= 1;
            let (found, scan) = read(&bytes);
            assert_eq!(found, PAYLOADS[1..]);
            assert_eq!(scan, LogScan { end: 62, hole: Some(16), torn_tail: false });
        }
    }
}
