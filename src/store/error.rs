//! The errors that leave the store, folded into kinds that tell the caller what to do.

use crate::system::StorageError;

/// What a caller can do about an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The request or a setting is at fault, and trying again will not help.
    Invalid,
    /// The disk or the cold store failed or fell behind, or the store is closing. Try again later.
    Unavailable,
    /// Stored data is damaged, or not meant for this release or these settings. An operator must look.
    Damaged,
    /// A query ran out of time.
    Timeout,
    /// Nobody waits for the query's answer any more.
    Cancelled,
    /// A query needs more series or samples than it may have. Ask for less.
    Limit,
}

/// A failure, with a message that names its cause.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
    is_disk_full: bool,
    is_cold: bool,
}

impl Error {
    /// What can be done about it.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    pub(super) fn is_disk_full(&self) -> bool {
        self.is_disk_full
    }

    /// Whether the cold store is the cause.
    pub(crate) fn is_cold(&self) -> bool {
        self.is_cold
    }

    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into(), is_disk_full: false, is_cold: false }
    }

    pub(crate) fn invalid(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Invalid, message)
    }

    pub(crate) fn unavailable(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Unavailable, message)
    }
}

impl From<StorageError> for Error {
    fn from(error: StorageError) -> Self {
        let may_pass = matches!(error, StorageError::Io { .. } | StorageError::Cold { .. });
        let kind = if may_pass { ErrorKind::Unavailable } else { ErrorKind::Damaged };
        Self { kind, message: error.to_string(), is_disk_full: error.is_disk_full(), is_cold: error.is_cold() }
    }
}
