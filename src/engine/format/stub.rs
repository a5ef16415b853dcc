//! Stubs: small local files that locate a sealed datafile and its journals in the cold store. `docs/format.md` has the
//! layout, under "Cold store".
//!
//! Beside its datafile, a stub is valid only if the manifest describes the same file, since compaction may have
//! replaced the datafile. A stub alone stands for the datafile, which is then *cold*. Such a stub needs no manifest,
//! but must not contradict one.

use std::io::ErrorKind;

use super::datafile::{FileNames, folder_name};
use super::journal::DatafileSummary;
use crate::io::framing::format::{self, FileKind, HEADER_BYTES};
use crate::io::objects::Blob;
use crate::io::{Folder, Result, StorageError};
use crate::model::varint::{self, Malformed, Reader};
use crate::model::{SeriesId, TimeRange};

const STUB: FileKind = FileKind { magic: *b"PTIERSTB", version: 1 };

/// The summary of an uploaded datafile, and its blobs in the cold store.
pub struct Stub {
    /// 0 for raw samples.
    pub step_ms: i64,
    pub summary: DatafileSummary,
    pub datafile: Blob,
    /// The journal and the index journal. A journal that was missing at the upload has an empty blob.
    pub journals: [Blob; 2],
}

impl Stub {
    pub fn load(folder: &Folder, name: &str) -> Result<Self> {
        let file = folder.open(name)?;
        STUB.check_header(&file)?;
        let bytes = file.read_up_to(0, usize::MAX)?;
        let body = format::verified(&bytes).and_then(|bytes| bytes.get(HEADER_BYTES..)).ok_or(Malformed);
        body.and_then(|body| Self::parse(&mut Reader(body))).map_err(|Malformed| file.damage("stub", 0))
    }

    /// Loads the stub of a cold datafile. Damage is an error, since only the stub shows what the tier would lack.
    ///
    /// `sealed` is the manifest's summary of the file, if that is certain. Compaction keeps a file's name, so a stub
    /// that was copied back from a snapshot may be for an earlier version, and the cold store would lose the current
    /// one.
    pub fn load_cold(folder: &Folder, name: &str, sealed: Option<DatafileSummary>) -> Result<Self> {
        let reason = match Self::load(folder, name) {
            Ok(stub) if sealed.is_some_and(|sealed| sealed != stub.summary) => {
                "is for another datafile than the manifest lists, such as its form before a compaction; take it from \
                 promtier restore --cold-read-only, or remove the tier's manifest to go on with this one"
            }
            Err(error) if error.is_damage() => {
                "is damaged; take it from promtier restore --cold-read-only, or remove it to give up its datafile"
            }
            loaded => return loaded,
        };
        Err(folder.existing(name).unusable(reason))
    }

    fn parse(reader: &mut Reader<'_>) -> std::result::Result<Self, Malformed> {
        let step_ms = reader.narrow()?;
        let size = reader.narrow::<u32>()?.into();
        let summary =
            DatafileSummary { size, range: TimeRange::read(reader, 0)?, highest_series: SeriesId(reader.varint()?) };
        Ok(Self {
            step_ms,
            summary,
            datafile: Blob::read(reader)?,
            journals: [Blob::read(reader)?, Blob::read(reader)?],
        })
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut out = STUB.header();
        varint::put(&mut out, self.step_ms as u64);
        varint::put(&mut out, self.summary.size);
        self.summary.range.put(&mut out, 0);
        varint::put(&mut out, self.summary.highest_series.0);
        self.blobs().for_each(|blob| blob.put(&mut out));
        format::append_checksum(&mut out, 0);
        out
    }

    pub fn blobs(&self) -> impl Iterator<Item = &Blob> {
        [&self.datafile].into_iter().chain(&self.journals)
    }
}

/// The cold datafiles of a data folder that is not open, such as a snapshot. A folder that is removed meanwhile has
/// none.
pub fn cold_datafiles(root: &Folder) -> Result<Vec<Blob>> {
    let mut blobs = Vec::new();
    for tier in unless_gone(root.numbered("tier", ""))? {
        let folder = root.existing(&folder_name(tier));
        for number in unless_gone(FileNames::cold(&folder))? {
            match Stub::load(&folder, &FileNames::of(number).stub) {
                Err(error) if error.is_damage() => {
                    root.reporter().report(&error, "the cold store does not keep its datafile for it")
                }
                stub => blobs.push(unless_gone(stub.map(|stub| stub.datafile))?),
            }
        }
    }
    Ok(blobs)
}

fn unless_gone<T: Default>(result: Result<T>) -> Result<T> {
    let kinds = [ErrorKind::NotFound, ErrorKind::NotADirectory];
    match result {
        Err(StorageError::Io { cause, .. }) if kinds.contains(&cause.kind()) => Ok(T::default()),
        result => result,
    }
}
