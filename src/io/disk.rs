//! The interface to the file system.
//!
//! promtier assumes only what POSIX promises: bytes are durable once their file is fsynced, a name is durable once its
//! folder is fsynced, and a rename is atomic. A power cut may lose anything else, or keep it in part.

use std::any::Any;
use std::io;
use std::path::Path;

/// The bytes of a file that no longer changes. They stay readable after the file is removed.
pub type Mapped = Box<dyn AsRef<[u8]> + Send + Sync>;

/// A file system: the real one, an overlay, or a simulation.
pub trait Disk: Send + Sync {
    /// Opens a file for reading and writing, empty, whether or not it existed.
    fn create(&self, path: &Path) -> io::Result<Box<dyn DiskFile>>;
    fn open(&self, path: &Path, writable: bool) -> io::Result<Box<dyn DiskFile>>;
    fn map(&self, path: &Path) -> io::Result<Mapped>;
    fn remove(&self, path: &Path) -> io::Result<()>;
    /// Renames a file or a folder.
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    /// Gives a file a second name, which must be new.
    fn link(&self, from: &Path, to: &Path) -> io::Result<()>;
    /// Whether a file has more than one name.
    fn is_shared(&self, path: &Path) -> io::Result<bool>;
    /// A number that a file or folder keeps for life, and that a copy of it has only by chance.
    fn identity(&self, path: &Path) -> io::Result<u64>;
    /// Whether the path is a folder. Symbolic links are not followed.
    fn is_folder(&self, path: &Path) -> io::Result<bool>;
    /// Creates the folder and its parents, unless they exist.
    fn create_folder(&self, path: &Path) -> io::Result<()>;
    /// Removes an empty folder.
    fn remove_folder(&self, path: &Path) -> io::Result<()>;
    /// The names of the files and folders in a folder, in any order.
    fn list(&self, path: &Path) -> io::Result<Vec<String>>;
    fn sync_folder(&self, path: &Path) -> io::Result<()>;
    /// Takes an exclusive lock until the guard is dropped or the process ends. `None` if the lock is already held.
    fn try_lock(&self, path: &Path) -> io::Result<Option<Box<dyn Any + Send + Sync>>>;
    /// The space that is left on the file system, without the reserve for root. `None` if the file system does not
    /// report it.
    fn free_bytes(&self, path: &Path) -> Option<u64>;
    /// How many files the process may have open.
    fn open_file_limit(&self) -> u64;
}

/// An open file of a [`Disk`].
pub trait DiskFile: Send + Sync {
    fn size(&self) -> io::Result<u64>;
    /// Fills the whole buffer, or fails.
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;
    /// Writes all the bytes, or fails having written any part of them.
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    fn truncate(&self, size: u64) -> io::Result<()>;
    /// Fsyncs the file's data. After a failure, the bytes written since the last successful fsync may never reach the
    /// disk, even if later fsyncs succeed.
    fn sync(&self) -> io::Result<()>;
    /// Advises the system to drop these synced bytes from its page cache.
    fn uncache(&self, offset: u64, len: u64);
}
