//! The record of a store's recent deletes, by which a repair from a replica leaves deleted samples out.
//!
//! ```text
//! deletes: header "PTIERDLS" | whether older ones are forgotten u8 | deletes | checksum
//! delete:  start, signed varint | length in ms varint | selector as text, with its length
//! ```

use crate::io::framing::format::{self, FileKind};
use crate::io::{Folder, Result};
use crate::model::varint::{self, Malformed, Reader};
use crate::model::{Matcher, TimeRange};

const KIND: FileKind = FileKind { magic: *b"PTIERDLS", version: 2 };
const NAME: &str = "deletes";
/// The oldest deletes are forgotten beyond this size, which has room for over 10,000 usual ones.
const MAX_BYTES: usize = 1 << 20;

/// The deletes that a store has carried out, oldest first. The record stays on disk, since few requests need it.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct DeleteRecord {
    /// Each delete's selector in PromQL, and its range.
    pub deletes: Vec<(String, TimeRange)>,
    pub is_incomplete: bool,
}

impl DeleteRecord {
    pub fn load(ledgers: &Folder) -> Result<Self> {
        let loaded = KIND.load(ledgers, NAME, "record of deletes", |reader, _| Self::parse(reader))?;
        Ok(loaded.unwrap_or_else(|| Ok(Self::default())).unwrap_or_else(|damage| {
            ledgers.reporter().report(&damage, "no sample is lost, but a repair may bring deleted samples back");
            Self { deletes: Vec::new(), is_incomplete: true }
        }))
    }

    fn parse(mut reader: Reader<'_>) -> std::result::Result<Self, Malformed> {
        let mut record = Self { is_incomplete: reader.byte()? != 0, deletes: Vec::new() };
        while !reader.is_empty() {
            let range = TimeRange::read(&mut reader, 0)?;
            record.deletes.push((String::from_utf8(reader.bytes()?.into()).map_err(|_| Malformed)?, range));
        }
        Ok(record)
    }

    /// Durably adds a delete. For one caller at a time.
    pub fn add(ledgers: &Folder, selectors: &[Vec<Matcher>], range: TimeRange) -> Result<()> {
        let mut record = Self::load(ledgers)?;
        for selector in selectors.iter().map(|matchers| Matcher::print_all(matchers)) {
            record.deletes.retain(|(known, known_range)| *known != selector || !range.covers(*known_range));
            record.deletes.push((selector, range));
        }
        let mut bytes = 0;
        let fitting = record.deletes.iter().rev().take_while(|(selector, _)| {
            bytes += selector.len() + size_of::<TimeRange>();
            bytes <= MAX_BYTES
        });
        let forgotten = record.deletes.len() - fitting.count();
        let mut out = KIND.header();
        out.push((record.is_incomplete || forgotten > 0).into());
        for (selector, range) in &record.deletes[forgotten..] {
            range.put(&mut out, 0);
            varint::put_bytes(&mut out, selector.as_bytes());
        }
        format::append_checksum(&mut out, 0);
        ledgers.replace(NAME, &out)
    }
}
