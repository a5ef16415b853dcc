//! The gate that writes pass on their way from the index into memory.

use crate::error::Error;
use crate::sync::{RwLock, rank};

/// A barrier for writes. The store uses it to wait until no write is between the index and the engine: with ids
/// resolved, but with samples that are not in memory yet.
#[derive(Default)]
pub struct WriteGate {
    /// Each write holds this lock for reading until its samples are in memory.
    is_closed: RwLock<bool, rank::WriteGate>,
}

impl WriteGate {
    /// Admits a write, which counts as under way until the guard is dropped.
    pub fn enter(&self) -> Result<impl Sized + use<'_>, Error> {
        let is_closed = self.is_closed.read();
        if *is_closed { Err(Error::unavailable("the store is closing")) } else { Ok(is_closed) }
    }

    /// Waits for the writes that are under way, and holds up further writes until the guard is dropped.
    pub fn pause(&self) -> impl Sized + use<'_> {
        self.is_closed.write()
    }

    /// Waits for the writes that are under way, and rejects all further writes.
    pub fn close(&self) {
        *self.is_closed.write() = true;
    }
}
