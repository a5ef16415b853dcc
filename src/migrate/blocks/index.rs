//! Walks the series in a block's `index`, in the order of their labels. The postings are not read.
//!
//! ```text
//! file:     magic 0xBAAAD700 | version 2 | symbols | series ... | other sections | six offsets u64 | checksum
//! symbols:  length u32 | count u32 | texts, each after its length as a varint | checksum of the count and the texts
//! series:   padding to 16 bytes | length | label count | symbol numbers in pairs | chunk count | chunks | checksum
//! chunk:    start | span | reference. After the first: gap from the last end | span | change of the reference
//! ```
//!
//! Fixed numbers are big-endian, and the others are varints. A series' id is its offset divided by 16.

use bytes::Bytes;

use super::file_reader::{CHECKSUM_BYTES, FileReader, checked};
use super::store::Fault;
use crate::model::varint::{Malformed, Reader};
use crate::model::{TimeRange, labels};

const MAGIC: [u8; 4] = [0xba, 0xaa, 0xd7, 0x00];
/// The version that Prometheus has written since 2.2.
const VERSION: u8 = 2;
const SECTIONS: usize = 6;
const CONTENTS_BYTES: u64 = 8 * SECTIONS as u64 + CHECKSUM_BYTES;
const ALIGNMENT: u64 = 16;
/// The limit on the symbols, which stay in memory while their block is open.
const MAX_SYMBOLS_BYTES: u64 = 1 << 30;
/// The limit on one series' labels. It is above what a receiver takes, so that the receiver names the series.
const MAX_LABELS_BYTES: usize = 1 << 20;

/// A chunk's times, and its place in the block's chunk files.
#[derive(Clone, Copy)]
pub struct ChunkRef {
    pub range: TimeRange,
    /// The number of the file, from 0, in the high half, and the offset in the low half.
    pub place: u64,
}

/// A series' entry in the index. Its buffers serve for one series after another.
#[derive(Default)]
pub struct SeriesEntry {
    pub id: u64,
    /// In wire form.
    pub labels: Vec<u8>,
    pub chunks: Vec<ChunkRef>,
}

/// The texts of a block's label names and values.
struct Symbols {
    bytes: Bytes,
    /// Where the length of each text is in `bytes`.
    offsets: Vec<u32>,
}

impl Symbols {
    fn read(file: &FileReader<'_>, offset: u64) -> Result<Self, Fault> {
        let start = offset.saturating_add(4);
        let len = file.read_unbuffered(offset..start)?.iter().fold(0, |len, &byte| len << 8 | u64::from(byte));
        if len > MAX_SYMBOLS_BYTES {
            return Err(file.damage(format_args!("its symbols take over {} GiB", MAX_SYMBOLS_BYTES >> 30)));
        }
        let bytes = file.read_unbuffered(start..start + len + CHECKSUM_BYTES)?;
        let table = checked(&bytes).ok_or_else(|| file.damage("its symbols fail their checksum"))?;
        let offsets = Self::offsets(table).map_err(|_| file.damage("its symbols are malformed"))?;
        Ok(Self { bytes, offsets })
    }

    fn offsets(table: &[u8]) -> Result<Vec<u32>, Malformed> {
        let mut reader = Reader(table);
        let count = u32::from_be_bytes(reader.array()?);
        let next_offset = |_| {
            let offset = (table.len() - reader.0.len()) as u32;
            reader.bytes().map(|_| offset)
        };
        (0..count).map(next_offset).collect()
    }

    fn get(&self, number: usize) -> Result<&[u8], Malformed> {
        Reader(&self.bytes[*self.offsets.get(number).ok_or(Malformed)? as usize..]).bytes()
    }
}

/// A cursor over the series of one index.
pub struct IndexReader<'a> {
    file: FileReader<'a>,
    symbols: Symbols,
    /// The offsets of the section of series.
    start: u64,
    end: u64,
    /// The offset after the last entry that was read.
    position: u64,
    /// Whether the last entry failed its checksum, so that its length, and with it `position`, may be wrong.
    is_position_doubtful: bool,
}

impl<'a> IndexReader<'a> {
    pub fn open(file: FileReader<'a>) -> Result<Self, Fault> {
        match *file.read_unbuffered(0..5)? {
            [.., version] if version != VERSION => {
                return Err(file.damage(format_args!("it has the version {version}, and only {VERSION} is read")));
            }
            ref header if !header.starts_with(&MAGIC) => return Err(file.damage("it is no index of a block")),
            _ => {}
        }
        let contents_start = file.size_bytes().saturating_sub(CONTENTS_BYTES);
        let contents = file.read_unbuffered(contents_start..contents_start + CONTENTS_BYTES)?;
        let contents = checked(&contents).ok_or_else(|| file.damage("its table of contents fails its checksum"))?;
        let offsets: [u64; SECTIONS] = std::array::from_fn(|nth| u64::from_be_bytes(contents.as_chunks().0[nth]));
        let [symbols_start, start, later @ ..] = offsets;
        if start > contents_start {
            return Err(file.damage("its table of contents is malformed"));
        }
        // A section that is absent has the offset 0.
        let end = later.into_iter().filter(|&offset| offset >= start).fold(contents_start, u64::min);
        let symbols = Symbols::read(&file, symbols_start)?;
        Ok(Self { file, symbols, start, end, position: start, is_position_doubtful: false })
    }

    /// How much of the series has been read, from 0 to 1.
    pub fn fraction_read(&self) -> f64 {
        ((self.position - self.start) as f64 / (self.end - self.start).max(1) as f64).min(1.0)
    }

    /// Reads the next series into `entry`, and returns false after the last. After damage, a further call goes on with
    /// the next series if that can be found.
    pub fn next(&mut self, entry: &mut SeriesEntry) -> Result<bool, Fault> {
        let offset = self.position.next_multiple_of(ALIGNMENT);
        if offset >= self.end {
            return Ok(false);
        }
        self.position = self.end;
        let record = self.file.locate_record(offset, 0, "series")?;
        let bytes = self.file.read(record.clone())?;
        let content = checked(&bytes);
        if content.is_some() || !self.is_position_doubtful {
            self.position = record.end;
        }
        self.is_position_doubtful = content.is_none();
        let damage = |what| self.file.damage(format_args!("the series at byte {offset} {what}"));
        let mut reader = Reader(content.ok_or_else(|| damage("fails its checksum"))?);
        entry.id = offset / ALIGNMENT;
        self.read_labels(&mut reader, &mut entry.labels)
            .map_err(|_| damage("has malformed labels, or over 1 MiB of them"))?;
        read_chunk_refs(&mut reader, &mut entry.chunks).map_err(|_| damage("has a malformed list of chunks"))?;
        Ok(true)
    }

    fn read_labels(&self, reader: &mut Reader<'_>, wire: &mut Vec<u8>) -> Result<(), Malformed> {
        wire.clear();
        for _ in 0..reader.varint()? {
            let (name, value) = (self.symbols.get(reader.narrow()?)?, self.symbols.get(reader.narrow()?)?);
            if wire.len() + name.len() + value.len() > MAX_LABELS_BYTES {
                return Err(Malformed);
            }
            labels::put_label(wire, name, value);
        }
        Ok(())
    }
}

fn read_chunk_refs(reader: &mut Reader<'_>, chunks: &mut Vec<ChunkRef>) -> Result<(), Malformed> {
    chunks.clear();
    for _ in 0..reader.varint()? {
        let last = chunks.last();
        let start_ms = match last {
            None => reader.signed()?,
            Some(last) => last.range.end_ms.wrapping_add_unsigned(reader.varint()?),
        };
        let range = TimeRange::new(start_ms, start_ms.wrapping_add_unsigned(reader.varint()?));
        let place = match last {
            None => reader.varint()?,
            Some(last) => last.place.wrapping_add_signed(reader.signed()?),
        };
        chunks.push(ChunkRef { range, place });
    }
    Ok(())
}
