//! The names of a tier's files, and the start of a datafile. `docs/format.md` has the layout, under "Datafile".

use std::collections::BTreeSet;

use crate::io::framing::format::{FileKind, HEADER_BYTES};
use crate::io::framing::records;
use crate::io::{File, Folder, Result};
use crate::model::Step;

pub const DATAFILE: FileKind = FileKind { magic: *b"PTIERNDF", version: 2 };
/// The offset of a datafile's first extent, which follows the header and the record of the step.
pub const FIRST_EXTENT: u64 = (HEADER_BYTES + records::FRAME_BYTES + 8) as u64;

pub fn folder_name(tier: u64) -> String {
    format!("tier{tier}")
}

/// The names of a datafile, its journals and its stub.
pub struct FileNames {
    pub datafile: String,
    pub journal: String,
    pub index_journal: String,
    pub stub: String,
}

impl FileNames {
    const PARTS: [(&str, &str); 4] =
        [("datafile-1-", ".ndf"), ("journalfile-1-", ".njf"), ("journalfile-1-", ".njfv2"), ("datafile-1-", ".stub")];

    pub fn of(number: u64) -> Self {
        let [datafile, journal, index_journal, stub] =
            Self::PARTS.map(|(prefix, suffix)| format!("{prefix}{number:010}{suffix}"));
        Self { datafile, journal, index_journal, stub }
    }

    /// The numbers of a folder's datafiles, local or cold, rising.
    pub fn datafiles(folder: &Folder) -> Result<Vec<u64>> {
        let local = folder.numbered(Self::PARTS[0].0, Self::PARTS[0].1)?;
        Ok(BTreeSet::from_iter(local.into_iter().chain(Self::stubs(folder)?)).into_iter().collect())
    }

    pub fn stubs(folder: &Folder) -> Result<Vec<u64>> {
        folder.numbered(Self::PARTS[3].0, Self::PARTS[3].1)
    }

    /// The numbers of the stubs that have no datafile beside them.
    pub fn cold(folder: &Folder) -> Result<Vec<u64>> {
        let mut stubs = Self::stubs(folder)?;
        let local = folder.numbered(Self::PARTS[0].0, Self::PARTS[0].1)?;
        stubs.retain(|number| local.binary_search(number).is_err());
        Ok(stubs)
    }

    /// The numbers that any of these kinds of file has in a folder.
    pub fn in_use(folder: &Folder) -> Result<BTreeSet<u64>> {
        let lists = Self::PARTS.iter().map(|(prefix, suffix)| folder.numbered(prefix, suffix));
        Ok(lists.collect::<Result<Vec<_>>>()?.into_iter().flatten().collect())
    }

    /// Removes the files. The journals go last, since a journal without its datafile is ignored.
    pub fn remove(&self, folder: &Folder) -> Result<()> {
        [&self.stub, &self.datafile, &self.journal, &self.index_journal].iter().try_for_each(|name| folder.remove(name))
    }
}

/// The bytes before a datafile's first extent.
pub fn preamble(step: Option<Step>) -> Vec<u8> {
    let mut bytes = DATAFILE.header();
    records::put(&mut bytes, 0, &step.map_or(0, Step::ms).to_le_bytes());
    bytes
}

/// Whether a datafile has the header of format 1. Such a file is read, but never appended to.
pub fn is_format_1(file: &File) -> Result<bool> {
    Ok(DATAFILE.check_header(file)? == Some(1))
}

/// The step in a datafile's preamble, if that is sound: 0 for raw samples.
pub fn read_step_ms(file: &File) -> Result<Option<i64>> {
    let bytes = file.read_up_to(HEADER_BYTES as u64, FIRST_EXTENT as usize)?;
    Ok(records::parse(&bytes, HEADER_BYTES as u64).and_then(|step| step.try_into().ok()).map(i64::from_le_bytes))
}
