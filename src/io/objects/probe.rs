//! Finds out whether a store can create an object only if its name is free.
//!
//! Restore points are created that way, which fences a store, so that two data folders cannot both own it. S3 uses the
//! header `If-None-Match`, and a folder uses a hard link. Not every service or file system supports these.

use std::io::{self, ErrorKind};

use bytes::Bytes;

use super::Objects;
use super::client::is_transient;
use crate::io::CancelToken;

/// The probe's object. The name is fixed, so that interrupted probes leave at most one object behind.
const NAME: &str = "points/probe";

/// What a store does when it is asked to create an object only if the name is free.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ConditionalWrites {
    Work,
    /// The store overwrites an existing object.
    AreIgnored,
    /// The store accepts plain writes, and rejects conditional ones with this error.
    AreRefused(String),
}

/// Writes a small object twice, and deletes it. An error means that the probe was inconclusive.
pub fn conditional_writes(objects: &impl Objects, cancel: CancelToken<'_>) -> io::Result<ConditionalWrites> {
    let put = |must_be_new| objects.put(NAME, Bytes::from_static(b"probe"), must_be_new, cancel);
    let is_taken = |error: &io::Error| error.kind() == ErrorKind::AlreadyExists;
    // A lack of hard links shows only if the name is free.
    let first = match put(true) {
        Err(error) if is_taken(&error) => objects.delete(NAME).and_then(|()| put(true)),
        outcome => outcome,
    };
    let verdict = match first {
        // The name is also taken when the answer to an earlier try was lost.
        Err(error) if !is_taken(&error) => {
            if is_transient(&error) || cancel.is_cancelled() {
                return Err(error);
            }
            put(false)?;
            ConditionalWrites::AreRefused(error.to_string())
        }
        _ => match put(true) {
            Ok(()) => ConditionalWrites::AreIgnored,
            Err(error) if is_taken(&error) => ConditionalWrites::Work,
            Err(error) => return Err(error),
        },
    };
    objects.delete(NAME).map(|()| verdict)
}
