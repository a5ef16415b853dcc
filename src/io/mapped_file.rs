//! Files that are read through a memory mapping.
//!
//! When the disk cannot read a page, `read` returns an error, but an access to a mapping kills the process with SIGBUS.
//! So each part of a mapped file is read with `read` before its first use. [`super::bus_error`] deals with a page that
//! fails later.

use std::ops::Range;

use super::bus_error::MARK_SUFFIX;
use super::{File, Folder, Mapped, Result, StorageError};

/// How much is read at a time. A chunk fits the processor's cache.
const CHUNK_BYTES: u64 = 256 << 10;

/// A mapped file whose pages have not been touched yet. Creating one reads nothing, however large the file is.
pub struct MappedFile {
    map: Mapped,
    folder: Folder,
    name: String,
    identity: u64,
}

impl MappedFile {
    pub fn open(folder: &Folder, name: &str) -> Result<Self> {
        let map = folder.map(name)?;
        let identity = folder.existing(name).identity()?;
        Ok(Self { map, folder: folder.clone(), name: name.into(), identity })
    }

    /// Returns the bytes in `range`, after checking that the disk can read them. `None` if the disk cannot, or if the
    /// file is shorter. The check fills the page cache, so the mapping does not read the bytes again.
    pub fn checked(&self, range: Range<usize>) -> Option<&[u8]> {
        let bytes = self.as_ref().get(range.clone())?;
        // A file that has lost its name cannot be opened, and is still sound. No other error proves damage either.
        let Ok(file) = self.folder.open(&self.name) else { return Some(bytes) };
        if !self.folder.existing(&self.name).has_identity(self.identity).unwrap_or(false) {
            return Some(bytes);
        }
        let read = read_chunks(&file, range.start as u64..range.end as u64, |_, _| Ok(()));
        (!read.is_err_and(|error| is_unreadable(&error))).then_some(bytes)
    }

    pub fn size_bytes(&self) -> usize {
        self.as_ref().len()
    }
}

/// All bytes. Only those that have passed [`MappedFile::checked`] should be touched.
impl AsRef<[u8]> for MappedFile {
    fn as_ref(&self) -> &[u8] {
        (*self.map).as_ref()
    }
}

fn is_unreadable(error: &StorageError) -> bool {
    error.is_medium_failure() || error.is_damage()
}

fn read_chunks(file: &File, range: Range<u64>, mut visit: impl FnMut(u64, &[u8]) -> Result<()>) -> Result<()> {
    let mut chunk = Vec::new();
    for offset in range.clone().step_by(CHUNK_BYTES as usize) {
        chunk.resize(CHUNK_BYTES.min(range.end - offset) as usize, 0);
        // A second try distinguishes a bad sector from a transient fault.
        file.read_at(offset, &mut chunk).or_else(|_| file.read_at(offset, &mut chunk))?;
        visit(offset, &chunk)?;
    }
    Ok(())
}

/// Reports the files in `folder` that caused a SIGBUS in an earlier run, and copies each to other blocks of the disk.
///
/// A file that cannot be read is left as it is: its first use finds the damage, and rebuilds the file or takes it out
/// of use. A readable file is kept because the fault may have been transient, and an index segment has no other copy.
pub fn rewrite_faulted(folder: &Folder) -> Result<()> {
    for mark in folder.list()? {
        let Some(name) = mark.strip_suffix(MARK_SUFFIX) else { continue };
        let damage = folder.existing(name).unusable("could not be read through its mapping, which ended the last run");
        folder.reporter().report(
            &damage,
            "the start copies the file if the disk can read it, and its checksums are checked before use",
        );
        let copied = folder.open(name).and_then(|source| {
            folder.replace_with(name, |copy| {
                read_chunks(&source, 0..source.size()?, |offset, chunk| copy.write_at(offset, chunk))
            })
        });
        match copied {
            Err(error) if error.is_disk_full() => tracing::warn!("{error}; the next start tries again"),
            Err(error) if !error.is_not_found() && !is_unreadable(&error) => return Err(error),
            _ => folder.remove(&mark)?,
        }
    }
    Ok(())
}
