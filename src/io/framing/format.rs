//! The header that opens every file, and the checksum that guards all contents.

use std::path::Path;

use crate::io::{File, Folder, Result, StorageError};
use crate::model::varint::{Malformed, Reader};

pub const HEADER_BYTES: usize = 16;
/// The highest version of any kind of file. All kinds share one sequence of versions, so that even a file of an unknown
/// kind can be recognised as newer.
pub const NEWEST_VERSION: u32 = 2;

/// CRC-32C. A build for fuzzing returns 0, since no mutated file would pass a real checksum.
pub fn checksum(bytes: &[u8]) -> u32 {
    if cfg!(fuzzing) { 0 } else { crc_fast::crc32_iscsi(bytes) }
}

/// Appends the checksum of `bytes[from..]`.
pub fn append_checksum(bytes: &mut Vec<u8>, from: usize) {
    let sum = checksum(&bytes[from..]);
    bytes.extend_from_slice(&sum.to_le_bytes());
}

/// The bytes before a closing checksum, if it matches them.
pub fn verified(bytes: &[u8]) -> Option<&[u8]> {
    let (body, sum) = bytes.split_last_chunk()?;
    (checksum(body) == u32::from_le_bytes(*sum)).then_some(body)
}

/// Fails if the file has a sound header, of any kind, with a version that this release does not know.
pub fn reject_newer(file: &File) -> Result<()> {
    let header = file.read_up_to(0, HEADER_BYTES).unwrap_or_default();
    match header.get(..HEADER_BYTES).and_then(verified).and_then(<[u8]>::last_chunk).copied().map(u32::from_le_bytes) {
        Some(found) if found > NEWEST_VERSION => {
            Err(StorageError::NewerFormat { path: file.path().to_owned(), found, known: NEWEST_VERSION })
        }
        _ => Ok(()),
    }
}

/// A kind of file, and its newest version. This release writes that version, and reads all older ones too.
#[derive(Clone, Copy)]
pub struct FileKind {
    pub magic: [u8; 8],
    pub version: u32,
}

impl FileKind {
    /// The magic number, the version, and their checksum.
    pub fn header(self) -> Vec<u8> {
        let mut header = [&self.magic[..], &self.version.to_le_bytes()].concat();
        append_checksum(&mut header, 0);
        header
    }

    /// Checks the header at the start of `bytes`, and returns its version. The error is `Damaged` or `NewerFormat`.
    pub fn check(self, path: &Path, bytes: &[u8]) -> Result<u32> {
        let header = bytes.get(..HEADER_BYTES).and_then(verified);
        let version = header.and_then(|header| header.strip_prefix(&self.magic)?.try_into().ok());
        match version.map(u32::from_le_bytes) {
            Some(found) if found <= self.version => Ok(found),
            Some(found) => Err(StorageError::NewerFormat { path: path.to_owned(), found, known: self.version }),
            None => Err(StorageError::Damaged { path: path.to_owned(), part: "file header", offset: 0 }),
        }
    }

    /// Reads and parses a small file that ends in a checksum of all its other bytes. Returns `None` if the file is
    /// missing. The inner error is damage, in which the file is called `what`. `parse` also gets the file's version.
    pub fn load<T>(
        self,
        folder: &Folder,
        name: &str,
        what: &'static str,
        parse: impl FnOnce(Reader<'_>, u32) -> std::result::Result<T, Malformed>,
    ) -> Result<Option<Result<T>>> {
        let file = match folder.open(name) {
            Err(error) if error.is_not_found() => return Ok(None),
            result => result?,
        };
        let version = self.check_header(&file)?.ok_or(Malformed);
        let bytes = file.read_up_to(0, usize::MAX)?;
        let body = verified(&bytes).and_then(|bytes| bytes.get(HEADER_BYTES..)).ok_or(Malformed);
        Ok(Some(body.and_then(|body| parse(Reader(body), version?)).map_err(|Malformed| file.damage(what, 0))))
    }

    /// As `load`, for a file that a store can do without. Damage is reported with its `outcome`, and gives `None`.
    pub fn load_if_sound<T>(
        self,
        folder: &Folder,
        name: &str,
        what: &'static str,
        outcome: &str,
        parse: impl FnOnce(Reader<'_>) -> std::result::Result<T, Malformed>,
    ) -> Result<Option<T>> {
        let loaded = self.load(folder, name, what, |reader, _| parse(reader))?;
        Ok(loaded.and_then(|parsed| parsed.inspect_err(|damage| folder.reporter().report(damage, outcome)).ok()))
    }

    /// Fails for a file from a newer release, and otherwise returns the file's version, or `None` if the header is
    /// damaged. This is for files whose contents have their own checksums, so that a damaged header loses no data.
    pub fn check_header(self, file: &File) -> Result<Option<u32>> {
        match self.check(file.path(), &file.read_up_to(0, HEADER_BYTES)?) {
            Err(error) if error.is_damage() => Ok(None),
            result => result.map(Some),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_checksum_is_crc32c() {
        assert_eq!(checksum(b"123456789"), 0xe306_9283);
    }

    #[test]
    fn a_reader_gets_the_version_that_the_file_has() {
        let kind = FileKind { magic: *b"EXAMPLE\0", version: 2 };
        let folder = crate::io::sim_disk::SimDisk::new(0).folder();
        for version in [1, 2] {
            let mut bytes = FileKind { version, ..kind }.header();
            append_checksum(&mut bytes, 0);
            folder.replace("f", &bytes).unwrap();
            assert_eq!(kind.check_header(&folder.open("f").unwrap()).unwrap(), Some(version));
            assert_eq!(kind.load(&folder, "f", "file", |_, found| Ok(found)).unwrap().unwrap().unwrap(), version);
        }
    }

    #[test]
    fn a_newer_version_is_told_from_damage() {
        let kind = FileKind { magic: *b"EXAMPLE\0", version: 1 };
        let check = |bytes: &[u8]| kind.check(Path::new("f"), bytes);
        assert!(check(&kind.header()).is_ok());
        assert!(matches!(
            check(&FileKind { version: 2, ..kind }.header()),
            Err(StorageError::NewerFormat { found: 2, .. })
        ));
        for at in 0..HEADER_BYTES {
            let mut header = kind.header();
            header[at] ^= 2;
            assert!(check(&header).unwrap_err().is_damage());
        }
    }
}
