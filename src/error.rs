//! The public error type. Every failure of a store has a message, and a kind from which the caller can decide what to
//! do.

/// The category of an [`Error`], which determines whether a retry can succeed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The request or a setting is invalid. A retry fails in the same way.
    Invalid,
    /// The disk or the cold store failed or fell behind, or the store is closing. A later retry may succeed.
    Unavailable,
    /// Stored data is damaged, or the data folder cannot be used: for example, a newer release wrote it, it conflicts
    /// with the settings, or another process has it open. An operator must intervene.
    Damaged,
    /// A query exceeded its timeout.
    Timeout,
    /// A query was cancelled because its client stopped waiting for the result, or by an admin.
    Cancelled,
    /// A query exceeded a limit, such as that on series or samples. A narrower query may succeed.
    Limit,
}

/// An error from a [`Store`](crate::Store), or from building one of its arguments.
///
/// `Display` gives a message for people, which names the cause and, for a storage error, the file or cold store.
/// Programs should branch on [`Error::kind`].
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
    is_disk_full: bool,
    is_cold: bool,
    is_too_large: bool,
    retry_after_s: Option<u16>,
}

impl Error {
    /// The category of the error, which determines whether a retry can succeed.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// Whether the cause is a full disk or an exhausted disk quota.
    pub(crate) fn is_disk_full(&self) -> bool {
        self.is_disk_full
    }

    /// Whether the cold store is the cause.
    pub(crate) fn is_cold(&self) -> bool {
        self.is_cold
    }

    /// Whether a message was refused for its size, and not for being malformed.
    pub(crate) fn is_too_large(&self) -> bool {
        self.is_too_large
    }

    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self {
            kind,
            message: message.into(),
            is_disk_full: false,
            is_cold: false,
            is_too_large: false,
            retry_after_s: None,
        }
    }

    /// An error of the disk or the cold store.
    pub(crate) fn of_storage(kind: ErrorKind, message: String, is_disk_full: bool, is_cold: bool) -> Self {
        Self { kind, message, is_disk_full, is_cold, is_too_large: false, retry_after_s: None }
    }

    /// Adds advice to the message.
    pub(crate) fn with_advice(self, advice: &str) -> Self {
        Self { message: format!("{}; {advice}", self.message), ..self }
    }

    pub(crate) fn invalid(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Invalid, message)
    }

    /// The error for a message that would be accepted under a higher limit.
    pub(crate) fn too_large(message: impl Into<String>) -> Self {
        Self { is_too_large: true, ..Self::invalid(message) }
    }

    /// The error for a request that can succeed after this many seconds, and no sooner.
    pub(crate) fn too_soon(message: impl Into<String>, retry_after_s: u16) -> Self {
        Self { retry_after_s: Some(retry_after_s), ..Self::unavailable(message) }
    }

    pub(crate) fn retry_after_s(&self) -> Option<u16> {
        self.retry_after_s
    }

    pub(crate) fn unavailable(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Unavailable, message)
    }
}
