//! Folders and files that know their path, so that every error can name it.

use std::any::Any;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::disk::{Disk, DiskFile, Mapped};
use super::{OverlayDisk, Reporter, Result, StorageError};

/// The suffix of a file that is still being written. Such files are removed after a crash.
const UNFINISHED: &str = ".tmp";
/// The file system's own folder at the top of a volume, which only root may enter. Any folder may be a mount point.
const LOST_AND_FOUND: &str = "lost+found";

/// Adds the path and the action to an I/O error.
fn with_path<T>(path: &Path, action: &'static str, result: io::Result<T>) -> Result<T> {
    // A file in the cold store wraps a `StorageError` in the I/O error, which is passed on unchanged.
    let named = |cause| StorageError::Io { path: path.to_owned(), action, cause: Arc::new(cause) };
    result.map_err(|cause| cause.downcast().unwrap_or_else(named))
}

/// A folder on a disk. Its subfolders and files share its [`Reporter`].
#[derive(Clone)]
pub struct Folder {
    disk: Arc<dyn Disk>,
    path: PathBuf,
    reporter: Reporter,
}

impl Folder {
    /// Opens a folder, and creates it if need be.
    pub fn new(disk: Arc<dyn Disk>, path: impl Into<PathBuf>) -> Result<Self> {
        let path = path.into();
        with_path(&path, "create the folder", disk.create_folder(&path))?;
        Ok(Self { disk, path, reporter: Reporter::default() })
    }

    /// The same folder, with damage reported to `reporter`.
    pub fn reporting_to(self, reporter: &Reporter) -> Self {
        Self { reporter: reporter.clone(), ..self }
    }

    pub fn reporter(&self) -> &Reporter {
        &self.reporter
    }

    /// Reports a fault of this folder or file that the caller works around. `outcome` says what becomes of the data.
    pub fn report_fault(&self, reason: impl Into<String>, outcome: &str) {
        self.reporter.report(&self.unusable(reason), outcome);
    }

    /// Opens a folder inside this one, creating it if need be, and removes its unfinished files.
    ///
    /// Both folders are synced: a process that was killed may have left names that are visible but not yet durable.
    pub fn child(&self, name: &str) -> Result<Self> {
        let child = Self::new(self.disk.clone(), self.path.join(name))?.reporting_to(&self.reporter);
        for name in child.list()?.iter().filter(|name| name.ends_with(UNFINISHED)) {
            child.remove(name)?;
        }
        self.sync()?;
        child.sync()?;
        Ok(child)
    }

    /// Opens a folder inside this one, and durably creates it if need be. Unlike `child`, leaves its contents alone.
    pub fn create_child(&self, name: &str) -> Result<Self> {
        let child = Self::new(self.disk.clone(), self.path.join(name))?.reporting_to(&self.reporter);
        self.sync().map(|()| child)
    }

    /// A subfolder, without any disk access. If the subfolder does not exist, calls on the result fail.
    pub fn existing(&self, name: &str) -> Self {
        Self { disk: self.disk.clone(), path: self.path.join(name), reporter: self.reporter.clone() }
    }

    /// The folder that the path names as this one's parent, without any disk access.
    pub fn parent(&self) -> Self {
        Self { path: self.path.parent().unwrap_or(&self.path).into(), ..self.clone() }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The same folder behind an [`OverlayDisk`], so that changes stay in memory and never reach the disk.
    pub fn overlaid(&self) -> Self {
        Self { disk: Arc::new(OverlayDisk::new(self.disk.clone())), ..self.clone() }
    }

    /// A number that distinguishes the folder from a copy of it, such as the inode number.
    pub fn identity(&self) -> Result<u64> {
        with_path(&self.path, "look at", self.disk.identity(&self.path))
    }

    /// Whether the path still leads to the folder or file that had this identity.
    pub fn has_identity(&self, identity: u64) -> Result<bool> {
        match self.identity() {
            Err(error) if error.is_not_found() => Ok(false),
            found => Ok(found? == identity),
        }
    }

    /// Opens the folder itself, which keeps its identity from being reused.
    pub(super) fn open_handle(&self) -> Result<File> {
        Ok(File {
            inner: with_path(&self.path, "open", self.disk.open(&self.path, false))?,
            path: self.path.clone(),
            reporter: self.reporter.clone(),
        })
    }

    pub fn free_bytes(&self) -> Option<u64> {
        self.disk.free_bytes(&self.path)
    }

    /// Keeps other processes out of the folder until the guard is dropped.
    pub fn lock(&self) -> Result<Box<dyn Any + Send + Sync>> {
        let path = self.path.join("lock");
        with_path(&path, "lock", self.disk.try_lock(&path))?
            .ok_or_else(|| self.unusable("is in use by another promtier process"))
    }

    /// The names in the folder, sorted, without `lost+found`.
    pub fn list(&self) -> Result<Vec<String>> {
        let mut names = with_path(&self.path, "list", self.disk.list(&self.path))?;
        names.retain(|name| name != LOST_AND_FOUND);
        names.sort_unstable();
        Ok(names)
    }

    /// Like `list`, and empty if the folder is missing, or is a file.
    pub fn list_if_there(&self) -> Result<Vec<String>> {
        let is_absent =
            |cause: &io::Error| matches!(cause.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory);
        match self.list() {
            Err(StorageError::Io { cause, .. }) if is_absent(&cause) => Ok(Vec::new()),
            names => names,
        }
    }

    /// Like `list`, without the files that are still being written.
    pub fn finished(&self) -> Result<Vec<String>> {
        Ok(self.list()?.into_iter().filter(|name| !name.ends_with(UNFINISHED)).collect())
    }

    /// The sorted numbers of the files whose names are `prefix`, digits and `suffix`.
    pub fn numbered(&self, prefix: &str, suffix: &str) -> Result<Vec<u64>> {
        let number = |name: &String| name.strip_prefix(prefix)?.strip_suffix(suffix)?.parse::<u32>().ok();
        let mut numbers = Vec::from_iter(self.list()?.iter().filter_map(number).map(u64::from));
        numbers.sort_unstable();
        Ok(numbers)
    }

    /// Creates an empty file. Its name is durable only after `sync`.
    pub fn create(&self, name: &str) -> Result<File> {
        let path = self.path.join(name);
        Ok(File { inner: with_path(&path, "create", self.disk.create(&path))?, path, reporter: self.reporter.clone() })
    }

    pub fn open(&self, name: &str) -> Result<File> {
        let path = self.path.join(name);
        Ok(File {
            inner: with_path(&path, "open", self.disk.open(&path, false))?,
            path,
            reporter: self.reporter.clone(),
        })
    }

    pub fn open_writable(&self, name: &str) -> Result<File> {
        let path = self.path.join(name);
        Ok(File {
            inner: with_path(&path, "open", self.disk.open(&path, true))?,
            path,
            reporter: self.reporter.clone(),
        })
    }

    /// Maps a file that `replace` wrote. [`super::MappedFile`] guards against pages that cannot be read.
    pub fn map(&self, name: &str) -> Result<Mapped> {
        let path = self.path.join(name);
        with_path(&path, "map", self.disk.map(&path))
    }

    /// Removes a file, if it is there.
    pub fn remove(&self, name: &str) -> Result<()> {
        let path = self.path.join(name);
        with_path(&path, "remove", self.disk.remove(&path))
            .or_else(|error| if error.is_not_found() { Ok(()) } else { Err(error) })
    }

    /// Removes a file, or a folder with all that is in it. A crash may bring any part of the tree back.
    pub fn remove_tree(&self, name: &str) -> Result<()> {
        let child = self.existing(name);
        if !child.is_folder()? {
            return self.remove(name);
        }
        child.list()?.iter().try_for_each(|name| child.remove_tree(name))?;
        with_path(&child.path, "remove the folder", self.disk.remove_folder(&child.path))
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
        with_path(&self.path, "look at", self.disk.is_folder(&self.path))
    }

    /// Gives a file the same name in another folder, by a hard link. The link is durable once `to` is synced.
    pub fn link(&self, name: &str, to: &Self) -> Result<()> {
        let path = self.path.join(name);
        with_path(&path, "link", self.disk.link(&path, &to.path.join(name)))
    }

    /// Whether a file has another name somewhere, as in a snapshot.
    pub fn is_shared(&self, name: &str) -> Result<bool> {
        let path = self.path.join(name);
        with_path(&path, "look at", self.disk.is_shared(&path))
    }

    /// Renames a file or folder, durably.
    pub fn rename(&self, from: &str, to: &str) -> Result<()> {
        let from = self.path.join(from);
        with_path(&from, "rename", self.disk.rename(&from, &self.path.join(to)))?;
        self.sync()
    }

    /// Makes the folder's names durable.
    pub fn sync(&self) -> Result<()> {
        with_path(&self.path, "sync the folder", self.disk.sync_folder(&self.path))
    }

    /// Writes a whole file atomically and durably. After a crash or an error, the name has either the old bytes or the
    /// new.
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
            // Frees the space on a full disk. If this fails too, the next start removes the file.
            let _ = self.remove(&unfinished);
        }
        result
    }

    /// The error for bytes in one of the folder's files that fail their checks.
    pub fn damage(&self, name: &str, part: &'static str, offset: u64) -> StorageError {
        StorageError::Damaged { path: self.path.join(name), part, offset }
    }

    /// The error for a write that cannot be made durable now, but may be later.
    pub fn unwritable(&self, cause: &str) -> StorageError {
        StorageError::Io { path: self.path.clone(), action: "write", cause: Arc::new(io::Error::other(cause)) }
    }

    pub fn unusable(&self, reason: impl Into<String>) -> StorageError {
        StorageError::Unusable { path: self.path.clone(), reason: reason.into() }
    }
}

/// An open file.
pub struct File {
    inner: Box<dyn DiskFile>,
    path: PathBuf,
    reporter: Reporter,
}

impl File {
    pub(super) fn new(inner: Box<dyn DiskFile>, path: PathBuf, reporter: Reporter) -> Self {
        Self { inner, path, reporter }
    }

    pub fn reporter(&self) -> &Reporter {
        &self.reporter
    }

    /// Reports damage in this file that the caller works around. `outcome` says what becomes of the data.
    pub fn report_damage(&self, part: &'static str, offset: u64, outcome: &str) {
        self.reporter.report(&self.damage(part, offset), outcome);
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn size(&self) -> Result<u64> {
        with_path(&self.path, "get the size", self.inner.size())
    }

    /// Fills the buffer. A file that ends too soon counts as damaged.
    pub fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        match self.inner.read_at(offset, buffer) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Err(self.damage("end of the file", offset)),
            result => with_path(&self.path, "read", result),
        }
    }

    /// Reads `len` bytes, or as many as the file has from `offset` on.
    pub fn read_up_to(&self, offset: u64, len: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; self.size()?.saturating_sub(offset).min(len as u64) as usize];
        self.read_at(offset, &mut bytes)?;
        Ok(bytes)
    }

    pub fn write_at(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        with_path(&self.path, "write", self.inner.write_at(offset, bytes))
    }

    pub fn truncate(&self, size: u64) -> Result<()> {
        with_path(&self.path, "truncate", self.inner.truncate(size))
    }

    pub fn sync(&self) -> Result<()> {
        with_path(&self.path, "sync", self.inner.sync())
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
