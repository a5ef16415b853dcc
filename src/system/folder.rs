//! Folders and files that know their path, so that every error can name it.

use std::any::Any;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::disk::{Disk, DiskFile, Mapped};
use super::{Overlay, Result, StorageError};

/// Ends the name of a file that is still being written. One that a crash left behind is removed.
const UNFINISHED: &str = ".tmp";
/// The file system's own folder at the top of a volume, which only root may enter. Any folder may be such a top.
const LOST_AND_FOUND: &str = "lost+found";

fn at<T>(path: &Path, action: &'static str, result: io::Result<T>) -> Result<T> {
    // A file in the cold store has errors of its own.
    let named = |cause| StorageError::Io { path: path.to_owned(), action, cause: Arc::new(cause) };
    result.map_err(|cause| cause.downcast().unwrap_or_else(named))
}

#[derive(Clone)]
pub struct Folder {
    disk: Arc<dyn Disk>,
    path: PathBuf,
}

impl Folder {
    /// Opens a folder, and creates it if need be.
    pub fn new(disk: Arc<dyn Disk>, path: impl Into<PathBuf>) -> Result<Self> {
        let path = path.into();
        at(&path, "create the folder", disk.create_folder(&path))?;
        Ok(Self { disk, path })
    }

    /// Opens a folder inside this one, creating it if need be, and clears away its unfinished files.
    ///
    /// Both folders are synced: a process that was killed may have left names that are visible but not yet durable.
    pub fn child(&self, name: &str) -> Result<Self> {
        let child = Self::new(self.disk.clone(), self.path.join(name))?;
        for name in child.list()?.iter().filter(|name| name.ends_with(UNFINISHED)) {
            child.remove(name)?;
        }
        self.sync()?;
        child.sync()?;
        Ok(child)
    }

    /// A folder inside this one, as it is. Using it fails if there is none.
    pub fn existing(&self, name: &str) -> Self {
        Self { disk: self.disk.clone(), path: self.path.join(name) }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The same folder, on which no call has any effect.
    pub fn overlaid(&self) -> Self {
        Self { disk: Arc::new(Overlay::new(self.disk.clone())), path: self.path.clone() }
    }

    /// Tells the folder from a copy of it.
    pub fn identity(&self) -> Result<u64> {
        at(&self.path, "look at", self.disk.identity(&self.path))
    }

    pub fn free_bytes(&self) -> Option<u64> {
        self.disk.free_bytes(&self.path)
    }

    pub fn open_file_limit(&self) -> u64 {
        self.disk.open_file_limit()
    }

    /// Keeps other processes out of the folder until the guard is dropped.
    pub fn lock(&self) -> Result<Box<dyn Any + Send + Sync>> {
        let path = self.path.join("lock");
        at(&path, "lock", self.disk.try_lock(&path))?
            .ok_or_else(|| self.refusal("is in use by another promtier process"))
    }

    /// The names in the folder, sorted, without the file system's own.
    pub fn list(&self) -> Result<Vec<String>> {
        let mut names = at(&self.path, "list", self.disk.list(&self.path))?;
        names.retain(|name| name != LOST_AND_FOUND);
        names.sort_unstable();
        Ok(names)
    }

    /// Like `list`, without the files that are still being written.
    pub fn finished(&self) -> Result<Vec<String>> {
        Ok(self.list()?.into_iter().filter(|name| !name.ends_with(UNFINISHED)).collect())
    }

    /// The numbers, rising, of the files named `prefix`, digits, `suffix`.
    pub fn numbered(&self, prefix: &str, suffix: &str) -> Result<Vec<u64>> {
        let number = |name: &String| name.strip_prefix(prefix)?.strip_suffix(suffix)?.parse::<u32>().ok();
        let mut numbers = Vec::from_iter(self.list()?.iter().filter_map(number).map(u64::from));
        numbers.sort_unstable();
        Ok(numbers)
    }

    /// Creates an empty file. Its name is durable only after `sync`.
    pub fn create(&self, name: &str) -> Result<File> {
        let path = self.path.join(name);
        Ok(File { inner: at(&path, "create", self.disk.create(&path))?, path })
    }

    pub fn open(&self, name: &str) -> Result<File> {
        let path = self.path.join(name);
        Ok(File { inner: at(&path, "open", self.disk.open(&path, false))?, path })
    }

    pub fn open_writable(&self, name: &str) -> Result<File> {
        let path = self.path.join(name);
        Ok(File { inner: at(&path, "open", self.disk.open(&path, true))?, path })
    }

    /// Maps a file that `replace` wrote.
    pub fn map(&self, name: &str) -> Result<Mapped> {
        let path = self.path.join(name);
        at(&path, "map", self.disk.map(&path))
    }

    /// Removes a file, if it is there.
    pub fn remove(&self, name: &str) -> Result<()> {
        let path = self.path.join(name);
        at(&path, "remove", self.disk.remove(&path))
            .or_else(|error| if error.is_not_found() { Ok(()) } else { Err(error) })
    }

    /// Removes a file, or a folder with all that is in it. A crash may bring any part of it back.
    pub fn remove_tree(&self, name: &str) -> Result<()> {
        let child = self.existing(name);
        if !child.is_folder()? {
            return self.remove(name);
        }
        child.list()?.iter().try_for_each(|name| child.remove_tree(name))?;
        at(&child.path, "remove the folder", self.disk.remove_folder(&child.path))
    }

    /// Makes the names in this folder and in all below it durable.
    pub fn sync_tree(&self) -> Result<()> {
        for child in self.list()?.iter().map(|name| self.existing(name)) {
            if child.is_folder()? {
                child.sync_tree()?;
            }
        }
        self.sync()
    }

    /// The first folder inside this one, if it has any.
    pub fn first_subfolder(&self) -> Result<Option<String>> {
        let if_folder = |name: String| self.existing(&name).is_folder().map(|is| is.then_some(name)).transpose();
        self.list()?.into_iter().find_map(if_folder).transpose()
    }

    fn is_folder(&self) -> Result<bool> {
        at(&self.path, "look at", self.disk.is_folder(&self.path))
    }

    /// Gives a file the same name in another folder, by a hard link. That is durable once `to` is synced.
    pub fn link(&self, name: &str, to: &Self) -> Result<()> {
        let path = self.path.join(name);
        at(&path, "link", self.disk.link(&path, &to.path.join(name)))
    }

    /// Whether a file has another name somewhere, as in a snapshot.
    pub fn is_shared(&self, name: &str) -> Result<bool> {
        let path = self.path.join(name);
        at(&path, "look at", self.disk.is_shared(&path))
    }

    /// Renames a file or folder, durably.
    pub fn rename(&self, from: &str, to: &str) -> Result<()> {
        let from = self.path.join(from);
        at(&from, "rename", self.disk.rename(&from, &self.path.join(to)))?;
        self.sync()
    }

    /// Makes the folder's names durable.
    pub fn sync(&self) -> Result<()> {
        at(&self.path, "sync the folder", self.disk.sync_folder(&self.path))
    }

    /// Puts a whole file in place, durably. After a crash or an error the name holds the old bytes or the new.
    pub fn replace(&self, name: &str, bytes: &[u8]) -> Result<()> {
        self.replace_with(name, |file| file.write_at(0, bytes))
    }

    /// Like `replace`, for a file that is written in pieces.
    pub fn replace_with<T>(&self, name: &str, write: impl FnOnce(&File) -> Result<T>) -> Result<T> {
        let unfinished = format!("{name}{UNFINISHED}");
        let result = self.create(&unfinished).and_then(|file| {
            let written = write(&file)?;
            file.sync()?;
            file.uncache(0, 0);
            self.rename(&unfinished, name)?;
            Ok(written)
        });
        if result.is_err() {
            // Gives the space back on a full disk. If this fails too, the next start removes the file.
            let _ = self.remove(&unfinished);
        }
        result
    }

    /// The error for bytes in one of the folder's files that fail their checks.
    pub fn damage(&self, name: &str, part: &'static str, offset: u64) -> StorageError {
        StorageError::Damaged { path: self.path.join(name), part, offset }
    }

    pub fn refusal(&self, reason: impl Into<String>) -> StorageError {
        StorageError::Refused { path: self.path.clone(), reason: reason.into() }
    }
}

pub struct File {
    inner: Box<dyn DiskFile>,
    path: PathBuf,
}

impl File {
    pub(super) fn new(inner: Box<dyn DiskFile>, path: PathBuf) -> Self {
        Self { inner, path }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn size(&self) -> Result<u64> {
        at(&self.path, "get the size", self.inner.size())
    }

    /// Fills the buffer. A file that ends too soon counts as damaged.
    pub fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        match self.inner.read_at(offset, buffer) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Err(self.damage("end of the file", offset)),
            result => at(&self.path, "read", result),
        }
    }

    /// Reads `len` bytes, or as many as the file has from `offset` on.
    pub fn read_up_to(&self, offset: u64, len: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; self.size()?.saturating_sub(offset).min(len as u64) as usize];
        self.read_at(offset, &mut bytes)?;
        Ok(bytes)
    }

    pub fn write_at(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        at(&self.path, "write", self.inner.write_at(offset, bytes))
    }

    pub fn truncate(&self, size: u64) -> Result<()> {
        at(&self.path, "truncate", self.inner.truncate(size))
    }

    pub fn sync(&self) -> Result<()> {
        at(&self.path, "sync", self.inner.sync())
    }

    /// Drops synced bytes from the system's page cache. A length of 0 reaches to the end of the file.
    pub fn uncache(&self, offset: u64, len: u64) {
        self.inner.uncache(offset, len);
    }

    /// The error for bytes in this file that fail their checks.
    pub fn damage(&self, part: &'static str, offset: u64) -> StorageError {
        StorageError::Damaged { path: self.path.clone(), part, offset }
    }
}
