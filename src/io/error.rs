//! Errors of the disk and the cold store. Every error names its file or store.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use crate::error::{Error, ErrorKind};

pub type Result<T> = std::result::Result<T, StorageError>;

/// A failure of the disk or the cold store, or a fault in stored data. It is `Clone` because one failed fsync fails
/// every request that waited for that fsync.
#[derive(Clone, Debug, thiserror::Error)]
pub enum StorageError {
    #[error("{path}: cannot {action}: {cause}")]
    Io { path: PathBuf, action: &'static str, cause: Arc<io::Error> },
    #[error("{path}: the {part} at byte {offset} is damaged")]
    Damaged { path: PathBuf, part: &'static str, offset: u64 },
    #[error("{path}: has format version {found}, and this promtier reads up to {known}; use a newer release")]
    NewerFormat { path: PathBuf, found: u32, known: u32 },
    #[error("the cold store {url}: cannot {action}: {cause}")]
    Cold { url: String, action: &'static str, cause: Arc<io::Error> },
    /// The folder is sound, but cannot be used as asked.
    #[error("{path}: {reason}")]
    Unusable { path: PathBuf, reason: String },
}

impl StorageError {
    pub fn is_not_found(&self) -> bool {
        matches!(self, Self::Io { cause, .. } if cause.kind() == io::ErrorKind::NotFound)
    }

    /// Whether the medium failed: a bad sector, or bytes that the file system's own checksums reject.
    pub fn is_medium_failure(&self) -> bool {
        matches!(self, Self::Io { cause, .. } if rustix::io::Errno::from_io_error(cause) == Some(rustix::io::Errno::IO))
    }

    /// Whether a hard link failed because the file system has none, or the two folders are on different ones.
    pub fn is_unsupported_link(&self) -> bool {
        use io::ErrorKind::{CrossesDevices, PermissionDenied, TooManyLinks, Unsupported};
        let kinds = [CrossesDevices, PermissionDenied, TooManyLinks, Unsupported];
        matches!(self, Self::Io { cause, .. } if kinds.contains(&cause.kind()))
    }

    /// Whether the file system, or the user's quota on it, has no room for more bytes or files.
    pub fn is_disk_full(&self) -> bool {
        use io::ErrorKind::{QuotaExceeded, StorageFull};
        matches!(self, Self::Io { cause, .. } if [StorageFull, QuotaExceeded].contains(&cause.kind()))
    }

    /// Whether a request to the cold store failed.
    pub fn is_cold(&self) -> bool {
        matches!(self, Self::Cold { .. })
    }

    pub fn is_missing_object(&self) -> bool {
        matches!(self, Self::Cold { cause, .. } if cause.kind() == io::ErrorKind::NotFound)
    }

    pub fn is_damage(&self) -> bool {
        matches!(self, Self::Damaged { .. })
    }
}

impl From<StorageError> for Error {
    fn from(error: StorageError) -> Self {
        let is_transient = matches!(error, StorageError::Io { .. } | StorageError::Cold { .. });
        let kind = if is_transient { ErrorKind::Unavailable } else { ErrorKind::Damaged };
        Self::of_storage(kind, error.to_string(), error.is_disk_full(), error.is_cold())
    }
}
