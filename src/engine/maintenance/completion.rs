//! The outcome of work that may need the cold store.

use crate::io::{Result, StorageError};

/// How far a step of maintenance got. A failure of the cold store is an outcome and not an error, because the local
/// disk is fine and all other work can continue.
#[must_use]
#[derive(Clone, Debug)]
pub enum Completion {
    Done,
    /// The part that needs the cold store is left for a retry, because of this failure. The rest is done.
    Deferred(StorageError),
}

impl Completion {
    /// Classifies the result of work that reads datafiles: a failure of the cold store becomes a deferral.
    pub(super) fn of(result: Result<()>) -> Result<Self> {
        match result {
            Ok(()) => Ok(Self::Done),
            Err(error) if error.is_cold() => Ok(Self::Deferred(error)),
            Err(error) => Err(error),
        }
    }

    /// The outcome of several steps: the first error, or else the first deferral.
    pub fn all(steps: impl IntoIterator<Item = Result<Self>>) -> Result<Self> {
        steps.into_iter().try_fold(Self::Done, |so_far, step| Ok(so_far.and(step?)))
    }

    /// Keeps the earlier deferral of the two.
    pub fn and(self, later: Self) -> Self {
        if self.is_done() { later } else { self }
    }

    pub fn is_done(&self) -> bool {
        matches!(self, Self::Done)
    }

    /// For a caller that needs all of the work done now: a deferral becomes the cold store's error.
    pub fn require_done(self) -> Result<()> {
        match self {
            Self::Done => Ok(()),
            Self::Deferred(error) => Err(error),
        }
    }
}
