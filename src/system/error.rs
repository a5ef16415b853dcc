//! What can go wrong with stored files. Every error names its file.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

pub type Result<T> = std::result::Result<T, StorageError>;

/// Can be cloned, because one failed sync fails every request that waited for it.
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
    Refused { path: PathBuf, reason: String },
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
        matches!(self, Self::Io { cause, .. } if [CrossesDevices, PermissionDenied, TooManyLinks, Unsupported].contains(&cause.kind()))
    }

    /// Whether the file system, or the user's quota on it, has no room for more bytes or files.
    pub fn is_disk_full(&self) -> bool {
        use io::ErrorKind::{QuotaExceeded, StorageFull};
        matches!(self, Self::Io { cause, .. } if [StorageFull, QuotaExceeded].contains(&cause.kind()))
    }

    pub fn is_cold(&self) -> bool {
        matches!(self, Self::Cold { .. })
    }

    pub fn is_missing_object(&self) -> bool {
        matches!(self, Self::Cold { cause, .. } if cause.kind() == io::ErrorKind::NotFound)
    }

    pub fn is_damage(&self) -> bool {
        matches!(self, Self::Damaged { .. })
    }

    /// Logs and counts damage that the caller works around. `outcome` says what becomes of the data.
    pub fn report(&self, outcome: &str) {
        if super::Findings::add_damage(self, outcome) {
            return;
        }
        let part = if let Self::Damaged { part, .. } = self { part } else { "file" };
        metrics::counter!("promtier_damage_found_total", "part" => part).increment(1);
        tracing::error!("{self}; {outcome}");
    }
}
